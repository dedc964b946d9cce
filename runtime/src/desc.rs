//! What a device, a buffer or an image is made from. Each starts from `new` and is refined by setters.

use std::any::Any;
use std::sync::{Arc, Mutex};

use ash::vk;
use gpu_allocator::vulkan::Allocator;
use tilebind_model::policy::StalePolicy;

/// One setter for each field named.
macro_rules! setters {
    ($($field:ident: $type:ty),* $(,)?) => {$(
        #[doc = concat!("Sets [`", stringify!($field), "`](#structfield.", stringify!($field), ").")]
        #[must_use]
        pub fn $field(mut self, $field: $type) -> Self {
            self.$field = $field.into();
            self
        }
    )*};
}
pub(crate) use setters;

/// A queue and its family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queue {
    /// The queue.
    pub raw: vk::Queue,
    /// The index of its family.
    pub family: u32,
}

/// A renderer's device, for [`Device::adopt`](crate::Device::adopt).
#[derive(Clone)]
#[non_exhaustive]
pub struct AdoptDesc<'a> {
    /// The instance.
    pub instance: &'a ash::Instance,
    /// The physical device.
    pub physical_device: vk::PhysicalDevice,
    /// The device.
    pub device: &'a ash::Device,
    /// The features that the device was created with.
    pub features: vk::PhysicalDeviceFeatures,
    /// A graphics queue, for the runtime's own commands.
    pub queue: Queue,
    /// The queue for binds. It is `queue` unless set.
    pub sparse_queue: Queue,
    /// Further queue families that use tiled resources. If there are any, sharing is concurrent.
    pub sharing_families: &'a [u32],
    /// The renderer's allocator. Without it, the runtime makes its own.
    pub allocator: Option<Arc<Mutex<Allocator>>>,
    /// Whether the instance has `VK_EXT_debug_utils`, so that objects get their names.
    pub debug_utils: bool,
    /// Whether the device has `bufferDeviceAddress`, and `allocator` was made for it.
    pub buffer_device_address: bool,
    /// Gives each tile a bind entry of its own, for drivers that mishandle merged ones.
    pub one_bind_per_tile: bool,
    /// Dropped after the runtime's last use of the device. Put the device's owner here, and it
    /// outlives every handle.
    pub owner: Option<Arc<dyn Any + Send + Sync>>,
}

impl<'a> AdoptDesc<'a> {
    /// A device whose graphics `queue` can also bind.
    pub fn new(
        instance: &'a ash::Instance,
        physical_device: vk::PhysicalDevice,
        device: &'a ash::Device,
        features: vk::PhysicalDeviceFeatures,
        queue: Queue,
    ) -> Self {
        Self {
            instance,
            physical_device,
            device,
            features,
            queue,
            sparse_queue: queue,
            sharing_families: &[],
            allocator: None,
            debug_utils: false,
            buffer_device_address: false,
            one_bind_per_tile: false,
            owner: None,
        }
    }

    setters! {
        sparse_queue: Queue,
        sharing_families: &'a [u32],
        allocator: Arc<Mutex<Allocator>>,
        debug_utils: bool,
        buffer_device_address: bool,
        one_bind_per_tile: bool,
        owner: Arc<dyn Any + Send + Sync>,
    }
}

/// A tiled buffer, for [`Device::create_buffer`](crate::Device::create_buffer).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct BufferDesc<'a> {
    /// Its name in errors and in debuggers.
    pub name: &'a str,
    /// Its size in bytes. The Vulkan buffer is padded to whole tiles.
    pub size: u64,
    /// Its usage, to which both transfer usages are added.
    pub usage: vk::BufferUsageFlags,
    /// Makes NULL tiles read zero in shaders on every driver. If the driver is not strict, they are
    /// all bound to one tile of zeros, so nothing but the runtime may write the buffer.
    pub zero_null_tiles: bool,
}

impl<'a> BufferDesc<'a> {
    /// A storage buffer of `size` bytes.
    pub fn new(size: u64) -> Self {
        Self {
            name: "tiled buffer",
            size,
            usage: vk::BufferUsageFlags::STORAGE_BUFFER,
            zero_null_tiles: false,
        }
    }

    setters! { name: &'a str, usage: vk::BufferUsageFlags, zero_null_tiles: bool }
}

/// A tiled image, for [`Device::create_image`](crate::Device::create_image).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ImageDesc<'a> {
    /// Its name in errors and in debuggers.
    pub name: &'a str,
    /// 2D or 3D.
    pub image_type: vk::ImageType,
    /// Its format.
    pub format: vk::Format,
    /// The extent of its first mip.
    pub extent: vk::Extent3D,
    /// The number of mips.
    pub mips: u32,
    /// The number of layers; six for each cube.
    pub layers: u32,
    /// The sample count.
    pub samples: vk::SampleCountFlags,
    /// Its usage, to which both transfer usages are added. Attachment usage makes it a *target*.
    pub usage: vk::ImageUsageFlags,
    /// Any of `CUBE_COMPATIBLE` and `MUTABLE_FORMAT`.
    pub flags: vk::ImageCreateFlags,
    /// The layout that it rests in, in every subresource, whenever the runtime's commands start and end.
    pub layout: vk::ImageLayout,
    /// What becomes of a target's stale tiles.
    pub stale_policy: StalePolicy,
    /// Makes NULL tiles read zero in shaders on every driver. If the driver is not strict, they are
    /// all bound to one tile of zeros, so the image may have no storage or attachment usage, and
    /// nothing but the runtime may write it.
    pub zero_null_tiles: bool,
}

impl<'a> ImageDesc<'a> {
    /// A sampled 2D image with one mip and one layer, that rests in `GENERAL`.
    pub fn new_2d(format: vk::Format, width: u32, height: u32) -> Self {
        Self {
            name: "tiled image",
            image_type: vk::ImageType::TYPE_2D,
            format,
            extent: vk::Extent3D {
                width,
                height,
                depth: 1,
            },
            mips: 1,
            layers: 1,
            samples: vk::SampleCountFlags::TYPE_1,
            usage: vk::ImageUsageFlags::SAMPLED,
            flags: vk::ImageCreateFlags::empty(),
            layout: vk::ImageLayout::GENERAL,
            stale_policy: StalePolicy::default(),
            zero_null_tiles: false,
        }
    }

    /// As [`new_2d`](Self::new_2d), for a 3D image.
    pub fn new_3d(format: vk::Format, width: u32, height: u32, depth: u32) -> Self {
        Self {
            image_type: vk::ImageType::TYPE_3D,
            extent: vk::Extent3D {
                width,
                height,
                depth,
            },
            ..Self::new_2d(format, width, height)
        }
    }

    /// Gives it every mip, down to one texel.
    #[must_use]
    pub fn all_mips(self) -> Self {
        let vk::Extent3D {
            width,
            height,
            depth,
        } = self.extent;
        self.mips(width.max(height).max(depth).max(1).ilog2() + 1)
    }

    setters! {
        name: &'a str,
        mips: u32,
        layers: u32,
        samples: vk::SampleCountFlags,
        usage: vk::ImageUsageFlags,
        flags: vk::ImageCreateFlags,
        layout: vk::ImageLayout,
        stale_policy: StalePolicy,
        zero_null_tiles: bool,
    }
}
