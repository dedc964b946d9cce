//! Tile pools, and the memory type that they live in.

use std::sync::Arc;

use ash::vk;
use gpu_allocator::MemoryLocation;
use tilebind_model::TILE_BYTES;
use tilebind_model::error::{Argument, Error, Result, aligned, at_most, require};
use tilebind_model::ids::{PoolId, PoolTile, ResourceTile};
use tilebind_model::limits::MAX_POOL_TILES;

use crate::desc::{BufferDesc, ImageDesc};
use crate::shared::{Shared, State};
use crate::stats::{Counter, Counters};
use crate::vulkan::{Memory, Vulkan};
use crate::{buffer, image};

/// The one memory type that every pool uses, so that any resource can map any pool.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SparseMemory {
    type_bit: u32,
    heap_bytes: u64,
}

impl SparseMemory {
    /// Picks a type that suits buffers and textures and, as far as there is one, targets too.
    pub fn choose(vulkan: &Arc<Vulkan>) -> Result<Self> {
        use vk::{Format, ImageUsageFlags as Usage, MemoryPropertyFlags as Flags};
        // SAFETY: the physical device is the instance's.
        let memory = unsafe {
            vulkan
                .instance
                .get_physical_device_memory_properties(vulkan.physical_device)
        };
        let pick = |bits: u32| {
            let allowed =
                memory
                    .memory_types_as_slice()
                    .iter()
                    .enumerate()
                    .filter(|(index, kind)| {
                        bits >> index & 1 == 1
                            && !kind
                                .property_flags
                                .intersects(Flags::LAZILY_ALLOCATED | Flags::PROTECTED)
                    });
            allowed.min_by_key(|(_, kind)| !kind.property_flags.contains(Flags::DEVICE_LOCAL))
        };

        let mut bits = buffer::create_raw(vulkan, &BufferDesc::new(TILE_BYTES))?
            .requirements
            .memory_type_bits;
        for (format, usage) in [
            (Format::R8G8B8A8_UNORM, Usage::SAMPLED),
            (
                Format::R8G8B8A8_UNORM,
                Usage::COLOR_ATTACHMENT | Usage::STORAGE,
            ),
            (Format::D32_SFLOAT, Usage::DEPTH_STENCIL_ATTACHMENT),
        ] {
            let narrowed = match image::create_raw(
                vulkan,
                &ImageDesc::new_2d(format, 128, 128).usage(usage),
            ) {
                Ok(probe) => bits & probe.requirements.memory_type_bits,
                Err(Error::Unsupported(_)) => 0,
                Err(error) => return Err(error),
            };
            if usage == Usage::SAMPLED || pick(narrowed).is_some() {
                bits = narrowed;
            }
        }
        let (index, kind) = pick(bits).ok_or_else(|| {
            Error::Unsupported("no memory type suits both sparse buffers and sparse images".into())
        })?;
        Ok(Self {
            type_bit: 1 << index,
            heap_bytes: memory.memory_heaps[kind.heap_index as usize].size,
        })
    }

    /// Refuses a resource that cannot be bound to pool tiles.
    pub fn check(&self, requirements: vk::MemoryRequirements) -> Result<()> {
        if requirements.memory_type_bits & self.type_bit != 0
            && TILE_BYTES.is_multiple_of(requirements.alignment)
        {
            return Ok(());
        }
        Err(Error::Unsupported(
            "this resource cannot be bound to 64 KiB tiles of the pools' memory type".into(),
        ))
    }

    pub fn allocate(
        &self,
        vulkan: &Arc<Vulkan>,
        name: &str,
        size: u64,
        counter: fn(&Counters) -> &Counter,
    ) -> Result<Memory> {
        let requirements = vk::MemoryRequirements {
            size,
            alignment: TILE_BYTES,
            memory_type_bits: self.type_bit,
        };
        vulkan.allocate(name, requirements, MemoryLocation::Unknown, counter)
    }
}

/// Memory for tiles: Direct3D 11's tile pool, and Direct3D 12's heap. New tiles hold arbitrary data.
///
/// After a drop, the tiles that are still mapped keep their data.
pub struct TilePool {
    shared: Arc<Shared>,
    id: PoolId,
    name: String,
}

impl TilePool {
    pub(crate) fn new(shared: &Arc<Shared>, name: &str, tiles: u32) -> Result<Self> {
        let id = shared.state()?.model.create_pool();
        let pool = Self {
            shared: Arc::clone(shared),
            id,
            name: name.to_owned(),
        };
        pool.resize(tiles)?;
        Ok(pool)
    }

    /// The pool's identity, as a [`Mapping`](crate::Mapping) gives it.
    pub fn id(&self) -> PoolId {
        self.id
    }

    /// The name that it was created with.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its size in tiles.
    pub fn tiles(&self) -> u32 {
        self.shared
            .state_even_if_lost()
            .model
            .pool_tiles(self.id)
            .unwrap_or(0)
    }

    /// `ResizeTilePool`, in tiles.
    ///
    /// Growing keeps all contents and mappings. After a shrink, no new mapping may point past the
    /// end, but old ones stay usable. Memory goes back in chunks of up to 64 MiB, each once it lies
    /// wholly past the end and nothing maps it.
    pub fn resize(&self, tiles: u32) -> Result<()> {
        let _span = tracing::debug_span!("resize_pool", name = self.name, tiles).entered();
        let Shared {
            vulkan,
            sparse_memory,
            ..
        } = &*self.shared;
        at_most(Argument::new("tiles"), tiles, MAX_POOL_TILES)?;
        let mut state = self.shared.state()?;
        if u64::from(tiles) * TILE_BYTES > sparse_memory.heap_bytes {
            return Err(Error::OutOfMemory);
        }
        let State { model, objects, .. } = &mut *state;
        model.resize_pool(self.id, tiles, |chunks| {
            let mut allocated = Vec::new();
            for chunk in chunks {
                let size = u64::from(chunk.tiles) * TILE_BYTES;
                let memory = sparse_memory
                    .allocate(vulkan, &self.name, size, |counters| &counters.pool_bytes)?;
                chunk.memory = memory.place();
                allocated.push(((chunk.memory.memory, chunk.memory.offset), memory));
            }
            objects.chunks.extend(allocated);
            Ok(())
        })?;
        drop(state);
        self.shared.reclaim();
        Ok(())
    }

    /// As [`resize`](Self::resize), in bytes as Direct3D has it. They must be whole tiles.
    pub fn resize_bytes(&self, bytes: u64) -> Result<()> {
        aligned(Argument::new("bytes"), bytes, TILE_BYTES)?;
        at_most(
            Argument::new("bytes"),
            bytes,
            u64::from(MAX_POOL_TILES) * TILE_BYTES,
        )?;
        self.resize((bytes / TILE_BYTES) as u32)
    }

    /// The resource tiles that map `tile`, after every call so far.
    pub fn users(&self, tile: PoolTile) -> Result<Vec<ResourceTile>> {
        self.shared.state()?.model.users(self.id, tile)
    }

    /// The pool's id, if it is `shared`'s.
    pub(crate) fn id_in(&self, shared: &Arc<Shared>) -> Result<PoolId> {
        require(
            Arc::ptr_eq(&self.shared, shared),
            Argument::new("pool"),
            "belongs to another device",
        )?;
        Ok(self.id)
    }
}

impl Drop for TilePool {
    fn drop(&mut self) {
        self.shared.state_even_if_lost().model.drop_pool(self.id);
        self.shared.reclaim();
    }
}

impl std::fmt::Debug for TilePool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("TilePool")
            .field("name", &self.name)
            .field("id", &self.id)
            .finish()
    }
}
