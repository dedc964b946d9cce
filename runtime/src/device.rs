//! The device: where pools and resources come from.

use std::sync::{Arc, Mutex};

use ash::vk;
use gpu_allocator::vulkan::Allocator;
use tilebind_model::error::{Error, Result};
use tilebind_model::format::FormatInfo;
use tilebind_model::tiling::Tiling;

use crate::buffer::TiledBuffer;
use crate::capabilities::Capabilities;
use crate::context::Context;
use crate::desc::{AdoptDesc, BufferDesc, ImageDesc, Queue};
use crate::image::{self, TiledImage};
use crate::pool::TilePool;
use crate::shared::Shared;
use crate::stats::Stats;
use crate::vulkan::Vulkan;

/// The runtime on one Vulkan device. Clones are the same device.
///
/// Everything made from it keeps it alive. Dropping the last such handle waits for the work that
/// was sent, and discards the work that was not.
#[derive(Clone)]
pub struct Device {
    context: Context,
}

impl Device {
    /// Adopts a renderer's device.
    ///
    /// # Safety
    /// * The handles in `desc` are valid and belong together, and its fields describe them truly.
    ///   The device has the features that [`Requirements::enable`](crate::Requirements::enable) sets.
    /// * The instance and the device outlive every handle of the runtime. [`AdoptDesc::owner`] can see to that.
    /// * Nothing else uses the two queues while a [`Context`] flushes, submits, waits for idle or
    ///   reads back, or while the last handle is dropped. The runtime touches them at no other time.
    ///
    /// Do not hold the lock of a shared allocator while calling the runtime or dropping its handles.
    pub unsafe fn adopt(desc: &AdoptDesc<'_>) -> Result<Self> {
        // SAFETY: passed on to the caller.
        let vulkan = unsafe { Vulkan::adopt(desc) }?;
        Ok(Self {
            context: Context {
                shared: Arc::new(Shared::new(vulkan, desc.one_bind_per_tile)?),
            },
        })
    }

    fn shared(&self) -> &Arc<Shared> {
        &self.context.shared
    }

    /// The device's one context.
    pub fn context(&self) -> &Context {
        &self.context
    }

    /// Creates a pool of `tiles` tiles, which may be 0.
    pub fn create_pool(&self, name: &str, tiles: u32) -> Result<TilePool> {
        TilePool::new(self.shared(), name, tiles)
    }

    /// Creates a tiled buffer.
    pub fn create_buffer(&self, desc: &BufferDesc<'_>) -> Result<TiledBuffer> {
        let _span = tracing::debug_span!("create_buffer", name = desc.name).entered();
        TiledBuffer::new(self.shared(), desc)
    }

    /// Creates a tiled image, and the memory for its metadata if the driver wants any.
    pub fn create_image(&self, desc: &ImageDesc<'_>) -> Result<TiledImage> {
        let _span = tracing::debug_span!("create_image", name = desc.name).entered();
        TiledImage::new(self.shared(), desc)
    }

    /// The tier, and how NULL tiles behave.
    pub fn capabilities(&self) -> Capabilities {
        self.shared().vulkan.capabilities
    }

    /// The tiling that `desc` would have, or the error that creating it would give. Only a lack of
    /// memory can make [`create_image`](Self::create_image) answer otherwise.
    pub fn image_tiling(&self, desc: &ImageDesc<'_>) -> Result<Tiling> {
        let raw = image::create_raw(&self.shared().vulkan, desc)?;
        self.shared().sparse_memory.check(raw.requirements)?;
        Ok(raw.tiling)
    }

    /// Whether tiled images of this kind can be created, within the device's size limits.
    pub fn supports_format(
        &self,
        format: vk::Format,
        image_type: vk::ImageType,
        usage: vk::ImageUsageFlags,
        samples: vk::SampleCountFlags,
    ) -> Result<bool> {
        let Some(extent) =
            FormatInfo::of(format).and_then(|info| info.tile_shape(image_type, samples))
        else {
            return Ok(false);
        };
        match self.image_tiling(&ImageDesc {
            image_type,
            extent,
            usage,
            samples,
            ..ImageDesc::new_2d(format, 1, 1)
        }) {
            Ok(_) => Ok(true),
            Err(Error::Unsupported(_) | Error::Invalid { .. }) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        let mapped_tiles = self.shared().state_even_if_lost().model.mapped_tiles();
        self.shared().vulkan.counters.snapshot(mapped_tiles)
    }

    /// The Vulkan instance.
    pub fn instance(&self) -> &ash::Instance {
        &self.shared().vulkan.instance
    }

    /// The physical device.
    pub fn physical_device(&self) -> vk::PhysicalDevice {
        self.shared().vulkan.physical_device
    }

    /// The Vulkan device.
    pub fn raw(&self) -> &ash::Device {
        &self.shared().vulkan.device
    }

    /// The graphics queue that the runtime submits to.
    pub fn queue(&self) -> Queue {
        self.shared().vulkan.queue
    }

    /// The allocator. Do not hold its lock while calling the runtime or dropping its handles.
    pub fn allocator(&self) -> &Mutex<Allocator> {
        &self.shared().vulkan.allocator
    }
}

impl std::fmt::Debug for Device {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Device")
            .field("raw", &self.raw().handle())
            .finish()
    }
}
