//! What tiled buffers and tiled images have in common.

use std::sync::Arc;

use ash::vk;
use tilebind_model::TILE_BYTES;
use tilebind_model::error::{Argument, Error, Result, require};
use tilebind_model::ids::{Mapping, ResourceId, TileCoord};
use tilebind_model::model::ResourceDesc;
use tilebind_model::pools;
use tilebind_model::tiling::Tiling;

use crate::buffer::{self, BufferObject};
use crate::desc::BufferDesc;
use crate::image::ImageObject;
use crate::shared::{Shared, State};
use crate::vulkan::{Charge, Destroy, Owned, Vulkan};

/// A sparse buffer or image that Vulkan has just made.
pub(crate) struct Raw<T: Destroy> {
    pub handle: Owned<T>,
    pub requirements: vk::MemoryRequirements,
    pub tiling: Tiling,
    pub addresses: Charge,
}

/// The Vulkan objects of one resource.
pub(crate) enum Object {
    Buffer(#[expect(dead_code, reason = "it is only dropped")] BufferObject),
    Image(ImageObject),
}

/// A tiled buffer or a tiled image. Both dereference to this.
///
/// After a drop, the Vulkan object lives until the work that was asked for, prepared or submitted
/// through the [`Context`](crate::Context) is done.
pub struct Resource {
    pub(crate) shared: Arc<Shared>,
    id: ResourceId,
    name: Arc<str>,
    tiling: Arc<Tiling>,
}

impl Resource {
    /// Adds a new resource to the model.
    pub(crate) fn new(
        shared: &Arc<Shared>,
        mut desc: ResourceDesc,
        object: Object,
        zero_null_tiles: bool,
    ) -> Result<Self> {
        let mut state = shared.state()?;
        if zero_null_tiles && !shared.vulkan.capabilities.strict_null_tiles {
            desc.zeros = Some(zero_tile(shared, &mut state)?);
        }
        let (name, tiling) = (Arc::clone(&desc.name), Arc::clone(&desc.tiling));
        let id = state.model.create_resource(desc)?;
        state.objects.resources.insert(id, object);
        Ok(Self {
            shared: Arc::clone(shared),
            id,
            name,
            tiling,
        })
    }

    /// The resource's identity, as a [`ResourceTile`](crate::ResourceTile) gives it.
    pub fn id(&self) -> ResourceId {
        self.id
    }

    /// The name that it was created with.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// `GetResourceTiling`.
    pub fn tiling(&self) -> &Tiling {
        &self.tiling
    }

    /// Where a tile points after every call so far; `None` for NULL.
    pub fn mapping(&self, coord: TileCoord) -> Result<Option<Mapping>> {
        self.shared.state()?.model.mapping(self.id, coord)
    }

    /// The resource's id, if it is `shared`'s.
    pub(crate) fn id_in(&self, shared: &Arc<Shared>, argument: Argument) -> Result<ResourceId> {
        require(
            Arc::ptr_eq(&self.shared, shared),
            argument,
            "belongs to another device",
        )?;
        Ok(self.id)
    }
}

impl Drop for Resource {
    fn drop(&mut self) {
        self.shared
            .state_even_if_lost()
            .model
            .drop_resource(self.id);
        self.shared.reclaim();
    }
}

impl std::fmt::Debug for Resource {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Resource")
            .field("name", &self.name)
            .field("id", &self.id)
            .finish()
    }
}

/// Takes `bytes` of the device's sparse address space. Vulkan forbids even trying to create a
/// resource that does not fit.
pub(crate) fn reserve_addresses(vulkan: &Arc<Vulkan>, bytes: u64) -> Result<Charge> {
    let (charge, total) = vulkan.charge(|counters| &counters.address_bytes, bytes);
    if total > vulkan.capabilities.address_space {
        Err(Error::OutOfMemory)
    } else {
        Ok(charge)
    }
}

/// The device's tile of zeros, made on first use.
fn zero_tile(shared: &Shared, state: &mut State) -> Result<pools::Memory> {
    if let Some((_, memory)) = &state.objects.zero_tile {
        return Ok(memory.place());
    }
    let name = "tilebind zero tile";

    let Raw {
        handle: buffer,
        addresses,
        ..
    } = buffer::create_raw(&shared.vulkan, &BufferDesc::new(TILE_BYTES).name(name))?;
    let memory = shared
        .sparse_memory
        .allocate(&shared.vulkan, name, TILE_BYTES, |counters| {
            &counters.internal_bytes
        })?;
    let place = memory.place();
    state.model.create_zero_tile(buffer.raw, place);
    state.objects.zero_tile = Some((Object::Buffer((buffer, addresses)), memory));
    Ok(place)
}
