//! Tiled buffers.

use std::ops::Deref;
use std::sync::Arc;

use ash::vk;
use tilebind_model::binds::Handle;
use tilebind_model::error::{Argument, Error, Result, at_most};
use tilebind_model::limits::MAX_ZERO_BACKED_TILES;
use tilebind_model::model::ResourceDesc;
use tilebind_model::{TILE_BYTES, tiling};

use crate::desc::BufferDesc;
use crate::resource::{Object, Raw, Resource, reserve_addresses};
use crate::shared::Shared;
use crate::vulkan::{Charge, Owned, Vulkan};

pub(crate) type BufferObject = (Owned<vk::Buffer>, Charge);

/// A buffer whose tiles are mapped one by one. They start out NULL.
#[derive(Debug)]
pub struct TiledBuffer {
    resource: Resource,
    raw: vk::Buffer,
    size: u64,
}

impl TiledBuffer {
    pub(crate) fn new(shared: &Arc<Shared>, desc: &BufferDesc<'_>) -> Result<Self> {
        shared.reclaim();
        let Raw {
            handle,
            requirements,
            tiling,
            addresses,
        } = create_raw(&shared.vulkan, desc)?;
        shared.sparse_memory.check(requirements)?;
        let raw = handle.raw;
        let object = Object::Buffer((handle, addresses));
        let model = ResourceDesc {
            name: desc.name.into(),
            tiling: Arc::new(tiling),
            handle: Handle::Buffer(raw),
            layout: vk::ImageLayout::GENERAL,
            policy: None,
            zeros: None,
            metadata: Vec::new(),
        };
        Ok(Self {
            resource: Resource::new(shared, model, object, desc.zero_null_tiles)?,
            raw,
            size: desc.size,
        })
    }

    /// The Vulkan buffer. Do not destroy it or bind memory to it.
    pub fn raw(&self) -> vk::Buffer {
        self.raw
    }

    /// The size that it was created with, in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }
}

impl Deref for TiledBuffer {
    type Target = Resource;

    fn deref(&self) -> &Resource {
        &self.resource
    }
}

/// Checks `desc` and makes its buffer.
pub(crate) fn create_raw(vulkan: &Arc<Vulkan>, desc: &BufferDesc<'_>) -> Result<Raw<vk::Buffer>> {
    use vk::{BufferCreateFlags as Flags, BufferUsageFlags as Usage};
    vulkan.alive()?;
    let tiling = tiling::of_buffer(desc.size)?;
    let limit = vulkan
        .max_buffer_size
        .min(vulkan.capabilities.address_space);
    at_most(
        Argument::new("desc").dot("size"),
        desc.size,
        limit - limit % TILE_BYTES,
    )?;
    if desc.zero_null_tiles {
        at_most(
            Argument::new("desc").dot("tiles"),
            tiling.tile_count(),
            MAX_ZERO_BACKED_TILES,
        )?;
    }
    let usage = desc.usage | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
    let vulkan_1_0 = Usage::from_raw((Usage::INDIRECT_BUFFER.as_raw() << 1) - 1);
    let allowed = if vulkan.buffer_device_address {
        vulkan_1_0 | Usage::SHADER_DEVICE_ADDRESS
    } else {
        vulkan_1_0
    };
    if !allowed.contains(usage) {
        return Err(Error::Unsupported(format!(
            "a tiled buffer with usage {:?}",
            usage & !allowed
        )));
    }

    let info = vk::BufferCreateInfo::default()
        .flags(Flags::SPARSE_BINDING | Flags::SPARSE_RESIDENCY | Flags::SPARSE_ALIASED)
        // Binding part of a tile crashes some drivers.
        .size(desc.size.next_multiple_of(TILE_BYTES))
        .usage(usage)
        .sharing_mode(vulkan.sharing_mode())
        .queue_family_indices(&vulkan.sharing);
    // SAFETY: the size and the usage were checked above, and the features when the device was adopted.
    unsafe {
        let addresses = reserve_addresses(vulkan, info.size)?;
        let handle = vulkan.own(desc.name, vulkan.device.create_buffer(&info, None))?;
        Ok(Raw {
            requirements: vulkan.device.get_buffer_memory_requirements(handle.raw),
            handle,
            tiling,
            addresses,
        })
    }
}
