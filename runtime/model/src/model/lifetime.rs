//! How pools and resources come and go.
//!
//! Dropping only marks a resource. It leaves the page table once no pending command uses it, and is
//! released once nothing that it rendered has to be saved from it.

use std::sync::Arc;

use ash::vk;

use super::{Model, Pooled, Resource};
use crate::TILE_BYTES;
use crate::binds::Handle;
use crate::commands::{Bytes, Op};
use crate::error::{Argument, Error, Result, at_most};
use crate::ids::{PoolId, ResourceId};
use crate::limits::MAX_ZERO_BACKED_TILES;
use crate::policy::{self, StalePolicy};
use crate::pools::{Memory, NewChunk, Slot};
use crate::rules::{PackedTile, TileFormat};
use crate::table::{Directory, Flag, LEAF_TILES, MAX_LEAVES, Node, Place, bits};
use crate::tiling::Tiling;

/// A resource that Vulkan has made, with nothing bound yet.
#[derive(Clone, Debug)]
pub struct ResourceDesc {
    /// Its name in errors.
    pub name: Arc<str>,
    /// Its tiling.
    pub tiling: Arc<Tiling>,
    /// Its handle.
    pub handle: Handle,
    /// The layout that an image rests in.
    pub layout: vk::ImageLayout,
    /// The policy of a target; `None` for any other resource.
    pub policy: Option<StalePolicy>,
    /// The tile to bind NULL tiles to, if any.
    pub zeros: Option<Memory>,
    /// The binds of an image's metadata.
    pub metadata: Vec<vk::SparseMemoryBind>,
}

/// What can be destroyed, resources first, once every batch sealed so far is done.
#[derive(Debug, Default)]
pub struct Released {
    /// Resources.
    pub resources: Vec<ResourceId>,
    /// Chunks of pools.
    pub chunks: Vec<Memory>,
}

impl Model {
    /// Adds an empty pool.
    pub fn create_pool(&mut self) -> PoolId {
        self.pools.create()
    }

    /// A pool's size in tiles.
    pub fn pool_tiles(&self, pool: PoolId) -> Result<u32> {
        self.pools.tiles(pool)
    }

    /// Sets a pool's size. `allocate` gives memory to the chunks that it lacks, all or none.
    pub fn resize_pool(
        &mut self,
        pool: PoolId,
        tiles: u32,
        allocate: impl FnOnce(&mut [NewChunk]) -> Result<()>,
    ) -> Result<()> {
        let mut chunks = self.pools.missing(pool, tiles)?;
        allocate(&mut chunks)?;
        self.pools.resize(pool, tiles, &chunks);
        Ok(())
    }

    /// Lets go of a pool. Its mapped tiles keep their data.
    pub fn drop_pool(&mut self, pool: PoolId) {
        self.pools.drop_pool(pool);
    }

    /// Binds `memory` to the one-tile sparse `buffer` and zeroes it, ahead of the open batch's binds.
    pub fn create_zero_tile(&mut self, buffer: vk::Buffer, memory: Memory) {
        self.open.setup.opaque.push(
            vk::SparseMemoryBind::default()
                .size(TILE_BYTES)
                .memory(memory.memory)
                .memory_offset(memory.offset),
        );
        self.open.setup.close_group(Handle::Buffer(buffer));
        self.open.before.open();
        self.open
            .before
            .ops
            .push(Op::Zero(Bytes { buffer, offset: 0 }, TILE_BYTES));
    }

    /// Adds a resource whose tiles are all NULL.
    pub fn create_resource(&mut self, desc: ResourceDesc) -> Result<ResourceId> {
        let ResourceDesc {
            name,
            tiling,
            handle,
            layout,
            policy,
            zeros,
            metadata,
        } = desc;
        let tiles = tiling.tile_count();
        if zeros.is_some() {
            at_most(
                Argument::new("desc").dot("tiles"),
                tiles,
                MAX_ZERO_BACKED_TILES,
            )?;
        }
        if let Some(policy) = policy {
            policy::check(policy, &tiling)?;
        }
        let leaves = self.reserved_leaves + u64::from(tiles.div_ceil(LEAF_TILES));
        if leaves > MAX_LEAVES {
            return Err(Error::OutOfMemory);
        }
        self.reserved_leaves = leaves;

        let resource = Resource {
            formats: self.number_formats(&tiling, policy.is_some()),
            fresh_mips: vec![0; tiling.tail.map_or(0, |_| tiling.layers as usize)],
            directory: Directory::new(tiles),
            target: policy.is_some(),
            policy: policy.unwrap_or_default(),
            pooled: Pooled::Never,
            held: Vec::new(),
            dropped: false,
            name,
            tiling,
            handle,
            layout,
            zeros,
            metadata,
        };
        let id = ResourceId(self.resources.insert(resource));
        if let Handle::Image(_) = handle {
            self.new_images.push(id);
        }
        if zeros.is_some() {
            self.bind_all_to_zeros(id, tiles);
        }
        Ok(id)
    }

    fn number_formats(&mut self, tiling: &Tiling, target: bool) -> Vec<u32> {
        let layers = tiling.layers_in_tail();
        let extent = tiling.extent.map(|side| side as u32);
        let places = (0..tiling.packed_tiles() * layers).map(|index| {
            Some(PackedTile {
                extent,
                mips: tiling.mips,
                layers,
                index,
            })
        });
        let number = |packed: Option<PackedTile>| {
            let format = TileFormat {
                dimension: tiling.dimension,
                format: tiling.format,
                samples: tiling.samples,
                target,
                packed,
            };
            *self.format_numbers.entry(format).or_insert_with(|| {
                self.formats.push(format);
                self.formats.len() as u32
            })
        };
        [None].into_iter().chain(places).map(number).collect()
    }

    fn bind_all_to_zeros(&mut self, resource: ResourceId, tiles: u32) {
        let directory = &mut self.resources[resource.0].directory;
        for tile in 0..tiles {
            let leaf = directory
                .leaf(tile)
                .unwrap_or_else(|| self.table.add_leaf(directory, Place { resource, tile }));
            let node = Node::new(leaf, tile);
            self.table[node].bound = Slot::UNKNOWN;
            self.table.set(node, Flag::Dirty, true);
        }
    }

    /// Sets what becomes of a target's stale tiles.
    pub fn set_policy(&mut self, id: ResourceId, policy: StalePolicy) -> Result<()> {
        policy::check(policy, &self.resource("image", id)?.tiling)?;
        self.resources[id.0].policy = policy;
        Ok(())
    }

    /// Lets go of a resource.
    pub fn drop_resource(&mut self, id: ResourceId) {
        if self.resource("resource", id).is_ok() {
            self.resources[id.0].dropped = true;
            self.dropped.push(id);
        }
    }

    /// Adds to `released` what no work needs beyond the batches that were taken already.
    pub fn release(&mut self, released: &mut Released) {
        if self.prepared || !self.sealed.is_empty() || !self.open.after.is_empty() {
            return;
        }
        while let Some(id) = self.dropped.pop() {
            self.evict(id);
            self.leaving.push(id);
        }
        self.forget_needless_orphans();
        if !self.orphans.is_empty() || !self.open.before.is_empty() {
            return;
        }
        for id in self.leaving.drain(..) {
            self.new_images.retain(|&image| image != id);
            self.resources.remove(id.0);
            released.resources.push(id);
        }
        if self.table.dirty.is_empty() {
            self.pools.release_spare(&mut released.chunks);
        }
    }

    /// Takes a resource out of the page table, with no bind: destroying it unbinds it.
    fn evict(&mut self, id: ResourceId) {
        let resource = &mut self.resources[id.0];
        self.reserved_leaves -= u64::from(resource.tiling.tile_count().div_ceil(LEAF_TILES));
        let leaves: Vec<u32> = resource.directory.leaves().collect();
        let mut dirty = std::mem::take(&mut self.table.dirty);
        dirty.retain(|&leaf| self.table.leaf(leaf).resource != id);
        self.table.dirty = dirty;
        let target = resource.target;
        for leaf in leaves {
            let mapped = self.table.leaf(leaf)[Flag::Mapped];
            if target {
                bits(mapped).for_each(|place| self.note_orphan(Node::new(leaf, place)));
            }
            self.table.unlink(&mut self.pools, leaf, mapped);
            self.table
                .remove_leaf(&mut self.resources[id.0].directory, leaf);
        }
    }
}
