//! Sparse buffers and images, their views and their names.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use ash::vk::{self, Handle};

use super::{Region, Texels, Tracker, Tracking};
use crate::loader::ffi::{find, text};
use crate::loader::messages::Object;
use crate::loader::util::{Handles, lock};
use crate::loader::{Device, hooks};

/// Names a sparse resource within its device. Unlike a handle, it is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ResourceId(pub u64);

#[derive(Clone, Copy, Debug)]
pub struct BufferInfo {
    pub flags: vk::BufferCreateFlags,
    pub size: u64,
    pub usage: vk::BufferUsageFlags,
}

impl BufferInfo {
    /// # Safety
    /// `info` has a valid chain.
    pub unsafe fn new(info: &vk::BufferCreateInfo<'_>) -> Self {
        // SAFETY: the caller's promise.
        let wide = unsafe { find::<vk::BufferUsageFlags2CreateInfoKHR<'_>>(info.p_next) };
        let usage = wide.map(|wide| vk::BufferUsageFlags::from_raw(wide.usage.as_raw() as u32));
        Self {
            flags: info.flags,
            size: info.size,
            usage: usage.unwrap_or(info.usage),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct ImageInfo {
    pub flags: vk::ImageCreateFlags,
    pub image_type: vk::ImageType,
    pub format: vk::Format,
    pub extent: vk::Extent3D,
    pub levels: u32,
    pub layers: u32,
    pub samples: vk::SampleCountFlags,
    pub usage: vk::ImageUsageFlags,
}

impl ImageInfo {
    pub fn new(info: &vk::ImageCreateInfo<'_>) -> Self {
        Self {
            flags: info.flags,
            image_type: info.image_type,
            format: info.format,
            extent: info.extent,
            levels: info.mip_levels,
            layers: info.array_layers,
            samples: info.samples,
            usage: info.usage,
        }
    }

    /// The size of a level in texels.
    pub fn level_extent(&self, level: u32) -> [u32; 3] {
        [self.extent.width, self.extent.height, self.extent.depth]
            .map(|side| side.checked_shr(level).unwrap_or(0).max(1))
    }

    /// Whole subresources.
    pub fn range(&self, range: &vk::ImageSubresourceRange) -> Texels {
        Texels {
            levels: span(range.base_mip_level, range.level_count, self.levels),
            layers: span(range.base_array_layer, range.layer_count, self.layers),
            bounds: Texels::EVERYWHERE,
        }
    }

    /// A box in some layers of one level.
    pub fn part(&self, layers: &vk::ImageSubresourceLayers, bounds: [Range<u32>; 3]) -> Texels {
        Texels {
            levels: span(layers.mip_level, 1, self.levels),
            layers: span(layers.base_array_layer, layers.layer_count, self.layers),
            bounds,
        }
    }
}

/// Cuts a range at `limit`, which also gives the `REMAINING` constants their meaning.
fn span(first: u32, count: u32, limit: u32) -> Range<u32> {
    first.min(limit)..first.saturating_add(count).min(limit)
}

#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Buffer(BufferInfo),
    Image(ImageInfo),
}

/// A sparse buffer or image. It displays as its kind, its quoted name and its handle.
#[derive(Debug)]
pub struct Resource {
    pub id: ResourceId,
    pub handle: u64,
    pub shape: Shape,
    name: Mutex<Option<String>>,
}

impl Resource {
    pub fn image(&self) -> Option<&ImageInfo> {
        match &self.shape {
            Shape::Image(info) => Some(info),
            Shape::Buffer(_) => None,
        }
    }

    /// A range of a buffer, cut at its end, which also gives `WHOLE_SIZE` its meaning.
    pub fn bytes(&self, offset: u64, size: u64) -> Region {
        let limit = match self.shape {
            Shape::Buffer(info) => info.size,
            Shape::Image(_) => 0,
        };
        Region::Bytes(offset.min(limit)..offset.saturating_add(size).min(limit))
    }

    pub fn whole(&self) -> Region {
        match self.shape {
            Shape::Buffer(info) => Region::Bytes(0..info.size),
            Shape::Image(info) => Region::Texels(Texels {
                levels: 0..info.levels,
                layers: 0..info.layers,
                bounds: Texels::EVERYWHERE,
            }),
        }
    }

    /// The resource as a message lists it.
    pub fn object(&self) -> Object {
        Object {
            kind: self
                .image()
                .map_or(vk::ObjectType::BUFFER, |_| vk::ObjectType::IMAGE),
            handle: self.handle,
            name: lock(&self.name).clone(),
        }
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = self.image().map_or("buffer", |_| "image");
        match &*lock(&self.name) {
            Some(name) => write!(f, "{kind} {name:?} ({:#x})", self.handle),
            None => write!(f, "{kind} {:#x}", self.handle),
        }
    }
}

/// The part of a sparse resource that a view or a descriptor shows.
#[derive(Clone, Debug)]
pub(super) struct View {
    pub resource: Arc<Resource>,
    pub region: Region,
}

#[derive(Default)]
pub(super) struct Objects {
    pub buffers: Handles<vk::Buffer, Arc<Resource>>,
    pub images: Handles<vk::Image, Arc<Resource>>,
    /// Of every image, since a dense image's format shapes a copy to a sparse resource.
    pub formats: Handles<vk::Image, vk::Format>,
    pub buffer_views: Handles<vk::BufferView, View>,
    pub image_views: Handles<vk::ImageView, View>,
}

impl<L: Tracking> Tracker<L> {
    fn new_resource(&self, handle: impl Handle, shape: Shape) -> Arc<Resource> {
        Arc::new(Resource {
            id: ResourceId(self.created.fetch_add(1, Ordering::Relaxed)),
            handle: handle.as_raw(),
            shape,
            name: Mutex::new(None),
        })
    }
}

hooks!(
    impl<L: Tracking> Device<L> {
        fn vkCreateBuffer(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::BufferCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::Buffer,
        ) -> vk::Result {
            let result = next(device, info, allocator, out);
            let sparse = (*info)
                .flags
                .contains(vk::BufferCreateFlags::SPARSE_BINDING);
            if result == vk::Result::SUCCESS && sparse {
                let tracker = L::tracker(cx);
                let resource = tracker.new_resource(*out, Shape::Buffer(BufferInfo::new(&*info)));
                tracker.objects.buffers.insert(*out, resource);
            }
            result
        }

        fn vkDestroyBuffer(
            cx: _,
            next: _,
            device: vk::Device,
            buffer: vk::Buffer,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx).objects.buffers.remove(buffer);
            next(device, buffer, allocator);
        }

        fn vkCreateImage(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::ImageCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::Image,
        ) -> vk::Result {
            let result = next(device, info, allocator, out);
            if result == vk::Result::SUCCESS {
                let (tracker, info) = (L::tracker(cx), ImageInfo::new(&*info));
                tracker.objects.formats.insert(*out, info.format);
                if info.flags.contains(vk::ImageCreateFlags::SPARSE_BINDING) {
                    let resource = tracker.new_resource(*out, Shape::Image(info));
                    tracker.objects.images.insert(*out, resource);
                }
            }
            result
        }

        fn vkDestroyImage(
            cx: _,
            next: _,
            device: vk::Device,
            image: vk::Image,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx).objects.images.remove(image);
            L::tracker(cx).objects.formats.remove(image);
            next(device, image, allocator);
        }

        fn vkCreateBufferView(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::BufferViewCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::BufferView,
        ) -> vk::Result {
            let result = next(device, info, allocator, out);
            let (tracker, info) = (L::tracker(cx), &*info);
            if result == vk::Result::SUCCESS
                && let Some(resource) = tracker.buffer(info.buffer)
            {
                let region = resource.bytes(info.offset, info.range);
                tracker
                    .objects
                    .buffer_views
                    .insert(*out, View { resource, region });
            }
            result
        }

        fn vkDestroyBufferView(
            cx: _,
            next: _,
            device: vk::Device,
            view: vk::BufferView,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx).objects.buffer_views.remove(view);
            next(device, view, allocator);
        }

        fn vkCreateImageView(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::ImageViewCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::ImageView,
        ) -> vk::Result {
            let result = next(device, info, allocator, out);
            let (tracker, info) = (L::tracker(cx), &*info);
            if result == vk::Result::SUCCESS
                && let Some(resource) = tracker.image(info.image)
                && let Some(image) = resource.image()
            {
                let region = Region::Texels(image.range(&info.subresource_range));
                tracker
                    .objects
                    .image_views
                    .insert(*out, View { resource, region });
            }
            result
        }

        fn vkDestroyImageView(
            cx: _,
            next: _,
            device: vk::Device,
            view: vk::ImageView,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx).objects.image_views.remove(view);
            next(device, view, allocator);
        }

        fn vkSetDebugUtilsObjectNameEXT(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::DebugUtilsObjectNameInfoEXT<'_>,
        ) -> vk::Result {
            let (tracker, handle) = (L::tracker(cx), (*info).object_handle);
            let resource = match (*info).object_type {
                vk::ObjectType::BUFFER => tracker.buffer(vk::Buffer::from_raw(handle)),
                vk::ObjectType::IMAGE => tracker.image(vk::Image::from_raw(handle)),
                _ => None,
            };
            if let Some(resource) = resource {
                let name = text((*info).p_object_name);
                *lock(&resource.name) = (!name.is_empty()).then_some(name);
            }
            next(device, info)
        }
    }
);
