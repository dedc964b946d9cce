//! Gives each new sparse resource its pages, or refuses it. These hooks go above `track`'s.

use std::ffi::c_void;
use std::sync::Arc;

use ash::{prelude::VkResult, vk};
use tilebind_model::TILE_BYTES;

use super::driver::{MAX_RESOURCE_BYTES, Samples};
use super::memory::allocate;
use super::queries::unsupported;
use super::space::{Backing, Geometry, Layout};
use super::tiling::Tiling;
use super::{Emulation, LIMIT};
use crate::loader::ffi::{code, find};
use crate::loader::messages::Message;
use crate::loader::{Device, hooks};
use crate::track::{BufferInfo, ImageInfo, Resource};

/// What the program's threads need to know of a sparse resource.
pub struct Emulated {
    pub resource: Arc<Resource>,
    pub geometry: Geometry,
    /// The driver's view of its pages.
    memory: vk::DeviceMemory,
}

fn refuse(
    device: &Device<Emulation>,
    function: &str,
    cause: &str,
    error: vk::Result,
) -> vk::Result {
    device.messenger.send(&Message::error(
        LIMIT,
        format!("{function} fails: {cause}."),
    ));
    error
}

fn check_size(device: &Device<Emulation>, function: &str, size: u64) -> VkResult<()> {
    if size > MAX_RESOURCE_BYTES {
        let cause = format!(
            "the sparse resource takes {size} bytes, and the limit is {MAX_RESOURCE_BYTES}"
        );
        return Err(refuse(
            device,
            function,
            &cause,
            vk::Result::ERROR_OUT_OF_DEVICE_MEMORY,
        ));
    }
    Ok(())
}

/// Makes the pages of a resource, has `bind` bind it to them, and enters it in the address space.
fn back(
    device: &Device<Emulation>,
    resource: Arc<Resource>,
    geometry: Geometry,
    needs: vk::MemoryRequirements,
    (addressable, derives): (bool, bool),
    bind: impl FnOnce(vk::DeviceMemory) -> VkResult<()>,
) -> VkResult<()> {
    let mut flags =
        vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
    let mut info = vk::MemoryAllocateInfo::default()
        .allocation_size(needs.size)
        .memory_type_index(needs.memory_type_bits.trailing_zeros());
    if addressable {
        info = info.push_next(&mut flags);
    }
    // SAFETY: the info is valid, and `release` frees the memory at the right time.
    let (memory, pages) = unsafe { allocate(device, &info, None, &device.blank) }?;
    // SAFETY: nothing uses the memory yet.
    bind(memory).inspect_err(|_| unsafe { device.next.free_memory(memory, None) })?;

    let backing = Backing::new(resource.clone(), geometry.clone(), pages, derives);
    device
        .queues
        .with_space(|space| space.add_resource(backing));
    device.resources.insert(
        resource.id,
        Arc::new(Emulated {
            resource,
            geometry,
            memory,
        }),
    );
    Ok(())
}

/// Frees what backed a resource that the driver has destroyed.
fn release(device: &Device<Emulation>, resource: Option<Arc<Resource>>) {
    if let Some(emulated) = resource.and_then(|resource| device.resources.remove(resource.id)) {
        let _pages = device
            .queues
            .with_space(|space| space.remove_resource(emulated.resource.id));
        // SAFETY: the memory's only resource is gone.
        unsafe { device.next.free_memory(emulated.memory, None) };
    }
}

fn linear(size: u64) -> Geometry {
    Geometry::Linear {
        tiles: size.div_ceil(TILE_BYTES) as u32,
    }
}

/// Asks the driver where each subresource lies in the image's `size` bytes.
///
/// # Safety
/// The image is alive.
unsafe fn subresources(
    device: &Device<Emulation>,
    image: vk::Image,
    info: &ImageInfo,
    tiling: &Tiling,
    size: u64,
) -> Option<Arc<[Layout]>> {
    let cube = info.flags.contains(vk::ImageCreateFlags::CUBE_COMPATIBLE);
    let bordered = device.driver.derives_texels && cube && !tiling.format.is_compressed();
    let block = tiling.format.block_bytes as usize;
    let all = (0..info.layers).flat_map(|layer| (0..info.levels).map(move |level| (layer, level)));
    all.map(|(array_layer, mip_level)| {
        let subresource = vk::ImageSubresource {
            aspect_mask: tiling.format.aspect,
            mip_level,
            array_layer,
        };
        // SAFETY: the caller's promise.
        let reported = unsafe {
            match device.subresource_layout {
                Some(query) => {
                    let mut out = vk::SubresourceLayout2KHR::default();
                    let which = vk::ImageSubresource2KHR::default().image_subresource(subresource);
                    query(device.next.handle(), image, &which, &mut out);
                    out.subresource_layout
                }
                None => device.next.get_image_subresource_layout(image, subresource),
            }
        };
        let slice = match (u64::from(tiling.samples), device.driver.samples) {
            (1, _) => reported.depth_pitch,
            (samples, Samples::WithinSubresource) => reported.size / samples,
            (samples, Samples::WholeImages) => size / samples,
        };
        let mut layout = Layout {
            offset: reported.offset as usize,
            row: reported.row_pitch as usize,
            slice: slice as usize,
        };
        layout.offset = layout.at(if bordered { [block, 1, 0] } else { [0; 3] });

        let [x, y, z] = tiling.levels[mip_level as usize]
            .blocks
            .map(|side| side as usize);
        let end = layout.at([x * block, y - 1, z * tiling.samples as usize - 1]);
        (layout.row >= x * block && end as u64 <= size).then_some(layout)
    })
    .collect()
}

/// # Safety
/// The image was just made from `info`.
unsafe fn back_image(
    device: &Device<Emulation>,
    image: vk::Image,
    info: &vk::ImageCreateInfo<'_>,
    resource: Arc<Resource>,
) -> VkResult<()> {
    // SAFETY: the caller's promise.
    let needs = unsafe { device.next.get_image_memory_requirements(image) };
    check_size(device, "vkCreateImage", needs.size)?;
    let mut geometry = linear(needs.size);
    if info.flags.contains(vk::ImageCreateFlags::SPARSE_RESIDENCY) {
        let info = ImageInfo::new(info);
        let tiled = Tiling::new(&info, &device.config).and_then(|tiling| {
            // SAFETY: the caller's promise.
            let subresources = unsafe { subresources(device, image, &info, &tiling, needs.size) }?;
            Some(Geometry::Tiled {
                tiling: Arc::new(tiling),
                subresources,
            })
        });
        let cause = "the driver does not lay this image out row by row";
        geometry = tiled.ok_or_else(|| {
            refuse(
                device,
                "vkCreateImage",
                cause,
                vk::Result::ERROR_FORMAT_NOT_SUPPORTED,
            )
        })?;
    }
    // SAFETY: the memory was made for the image.
    let bind = |memory| unsafe { device.next.bind_image_memory(image, memory, 0) };
    back(
        device,
        resource,
        geometry,
        needs,
        (false, device.derives_texels(info)),
        bind,
    )
}

hooks!(
    /// Creation and destruction as the program sees them.
    impl Device<Emulation> {
        fn vkCreateBuffer(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::BufferCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::Buffer,
        ) -> vk::Result {
            if !(*info)
                .flags
                .contains(vk::BufferCreateFlags::SPARSE_BINDING)
            {
                return next(device, info, allocator, out);
            }
            let create = || {
                if find::<vk::ExternalMemoryBufferCreateInfo<'_>>((*info).p_next)
                    .is_some_and(|e| !e.handle_types.is_empty())
                {
                    let cause = "sparse resources in external memory are not emulated";
                    return Err(refuse(
                        cx,
                        "vkCreateBuffer",
                        cause,
                        vk::Result::ERROR_FEATURE_NOT_PRESENT,
                    ));
                }
                check_size(cx, "vkCreateBuffer", (*info).size)?;
                next(device, info, allocator, out).result()?;
                let resource = cx.tracker.buffer(*out).ok_or(vk::Result::ERROR_UNKNOWN)?;
                let needs = cx.next.get_buffer_memory_requirements(*out);
                let addressable = BufferInfo::new(&*info)
                    .usage
                    .contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS);
                let bind = |memory| cx.next.bind_buffer_memory(*out, memory, 0);
                back(
                    cx,
                    resource.clone(),
                    linear(needs.size),
                    needs,
                    (addressable, false),
                    bind,
                )
                .inspect_err(|_| {
                    cx.tracker.forget(&resource);
                    cx.next
                        .destroy_buffer(std::mem::take(&mut *out), allocator.as_ref());
                })
            };
            code(create())
        }

        fn vkCreateImage(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::ImageCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::Image,
        ) -> vk::Result {
            let info = &*info;
            if !info.flags.contains(vk::ImageCreateFlags::SPARSE_BINDING) {
                return next(device, info, allocator, out);
            }
            let external = find::<vk::ExternalMemoryImageCreateInfo<'_>>(info.p_next)
                .is_some_and(|e| !e.handle_types.is_empty());
            let query = vk::PhysicalDeviceImageFormatInfo2::default()
                .format(info.format)
                .ty(info.image_type)
                .tiling(info.tiling)
                .usage(info.usage)
                .flags(info.flags);
            if let Some(cause) = unsupported(&query, info.samples, external) {
                return refuse(
                    cx,
                    "vkCreateImage",
                    cause,
                    vk::Result::ERROR_FORMAT_NOT_SUPPORTED,
                );
            }
            let create = || {
                next(device, info, allocator, out).result()?;
                let resource = cx.tracker.image(*out).ok_or(vk::Result::ERROR_UNKNOWN)?;
                back_image(cx, *out, info, resource.clone()).inspect_err(|_| {
                    cx.tracker.forget(&resource);
                    cx.next
                        .destroy_image(std::mem::take(&mut *out), allocator.as_ref());
                })
            };
            code(create())
        }

        fn vkDestroyBuffer(
            cx: _,
            next: _,
            device: vk::Device,
            buffer: vk::Buffer,
            allocator: *const c_void,
        ) {
            let resource = cx.tracker.buffer(buffer);
            next(device, buffer, allocator);
            release(cx, resource);
        }

        fn vkDestroyImage(
            cx: _,
            next: _,
            device: vk::Device,
            image: vk::Image,
            allocator: *const c_void,
        ) {
            let resource = cx.tracker.image(image);
            next(device, image, allocator);
            release(cx, resource);
        }
    }
);
