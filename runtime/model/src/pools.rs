//! Pools, the memory behind them, and what is known of each pool tile.
//!
//! A *chunk* is one allocation: up to [`CHUNK_TILES`] consecutive tiles of one pool. A *slot* is
//! one tile of one chunk, and is what the page table stores, so the table knows nothing of pools.
//! A chunk is *spare* once it lies wholly past its pool's end. It is released when nothing maps
//! it, and until then a growing pool takes it back.

use std::ops::{Index, IndexMut};

use ash::vk;
use slotmap::{DefaultKey, SlotMap};

use crate::TILE_BYTES;
use crate::error::{Argument, Error, Result, at_most};
use crate::ids::{Mapping, PoolId, PoolTile};
use crate::limits::MAX_POOL_TILES;
use crate::rules::Contents;
use crate::table::Node;

/// The most tiles in one chunk: 64 MiB.
pub const CHUNK_TILES: u32 = 1024;

/// A place in device memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    /// The allocation.
    pub memory: vk::DeviceMemory,
    /// The offset in it, in bytes.
    pub offset: u64,
}

/// Chunk number times [`CHUNK_TILES`], plus the tile in the chunk. There is no chunk 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Slot(pub u32);

impl Slot {
    pub const NULL: Self = Self(0);
    /// Differs from every real slot, and so forces a bind.
    pub const UNKNOWN: Self = Self(1);

    pub fn is_null(self) -> bool {
        self == Self::NULL
    }

    /// Whether `next` lies `tiles` further on in the same chunk.
    pub fn leads_to(self, next: Self, tiles: u32) -> bool {
        self.chunk() == next.chunk() && next.0.checked_sub(self.0) == Some(tiles)
    }

    fn chunk(self) -> usize {
        (self.0 / CHUNK_TILES) as usize
    }

    fn tile(self) -> u32 {
        self.0 % CHUNK_TILES
    }
}

/// What is known of one pool tile.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct SlotState {
    /// The first in the list of its users.
    pub head: Node,
    /// The layout of the last write, as an index into the model's tile formats; 0 if none is known.
    pub format: u32,
    pub contents: Contents,
    /// Something has mapped it.
    pub used: bool,
    /// A write has to visit its users, since a target may be among them or their formats may differ.
    pub fussy: bool,
    /// A new target mapping cannot read it until the data is carried across.
    pub rendered: bool,
}

#[derive(Debug, Default)]
struct Chunk {
    pool: PoolId,
    first: u32,
    memory: Memory,
    /// The number of resource tiles that map it.
    users: u64,
    slots: Vec<SlotState>,
}

impl Chunk {
    fn end(&self) -> u32 {
        self.first + self.slots.len() as u32
    }
}

#[derive(Debug, Default)]
struct Pool {
    tiles: u32,
    dropped: bool,
    /// In the order of their first tiles. Past the pool's end there may be gaps.
    chunks: Vec<u32>,
}

/// A chunk that a pool needs in order to grow.
#[derive(Clone, Copy, Debug)]
pub struct NewChunk {
    first: u32,
    /// Its size.
    pub tiles: u32,
    /// Where it lives; the caller fills this in.
    pub memory: Memory,
}

#[derive(Debug)]
pub(crate) struct Pools {
    pools: SlotMap<DefaultKey, Pool>,
    chunks: Vec<Chunk>,
    free: Vec<u32>,
    /// The pools that may have spare chunks.
    shrunk: Vec<PoolId>,
}

impl Default for Pools {
    fn default() -> Self {
        Self {
            pools: SlotMap::new(),
            chunks: vec![Chunk::default()],
            free: Vec::new(),
            shrunk: Vec::new(),
        }
    }
}

impl Pools {
    pub fn create(&mut self) -> PoolId {
        PoolId(self.pools.insert(Pool::default()))
    }

    pub fn tiles(&self, id: PoolId) -> Result<u32> {
        match self.pools.get(id.0) {
            Some(pool) if !pool.dropped => Ok(pool.tiles),
            _ => Err(Error::Invalid {
                argument: Argument::new("pool"),
                reason: "is not a pool of this device",
            }),
        }
    }

    /// The chunks that are missing below `tiles`.
    pub fn missing(&self, id: PoolId, tiles: u32) -> Result<Vec<NewChunk>> {
        self.tiles(id)?;
        at_most(Argument::new("tiles"), tiles, MAX_POOL_TILES)?;
        let chunks = self.pools[id.0]
            .chunks
            .iter()
            .map(|&chunk| &self.chunks[chunk as usize]);
        let held = chunks.map(|chunk| (chunk.first, chunk.end()));
        let (mut missing, mut first) = (Vec::new(), 0);
        for (gap_end, next) in held.chain([(MAX_POOL_TILES, MAX_POOL_TILES)]) {
            while first < gap_end.min(tiles) {
                // Growing by a quarter at least keeps a pool that creeps upward to few chunks.
                let wanted = (tiles - first).max(first / 4);
                let tiles = wanted.min(CHUNK_TILES).min(gap_end - first);
                missing.push(NewChunk {
                    first,
                    tiles,
                    memory: Memory::default(),
                });
                first += tiles;
            }
            first = next;
        }
        let room = (u32::MAX / CHUNK_TILES) as usize - self.chunks.len() + self.free.len();
        if missing.len() > room {
            Err(Error::OutOfMemory)
        } else {
            Ok(missing)
        }
    }

    /// Sets a pool's size, given the chunks that [`missing`](Self::missing) asked for.
    pub fn resize(&mut self, id: PoolId, tiles: u32, new: &[NewChunk]) {
        let pool = &mut self.pools[id.0];
        for &NewChunk {
            first,
            tiles,
            memory,
        } in new
        {
            let index = self.free.pop().unwrap_or_else(|| {
                self.chunks.push(Chunk::default());
                self.chunks.len() as u32 - 1
            });
            let slots = vec![SlotState::default(); tiles as usize];
            self.chunks[index as usize] = Chunk {
                pool: id,
                first,
                memory,
                users: 0,
                slots,
            };
            pool.chunks.push(index);
        }
        pool.chunks
            .sort_unstable_by_key(|&chunk| self.chunks[chunk as usize].first);
        if tiles <= pool.tiles && !self.shrunk.contains(&id) {
            self.shrunk.push(id);
        }
        pool.tiles = tiles;
    }

    pub fn drop_pool(&mut self, id: PoolId) {
        if self.tiles(id).is_ok() {
            self.resize(id, 0, &[]);
            self.pools[id.0].dropped = true;
        }
    }

    /// Releases the spare chunks that nothing maps. Every unmapping must have been planned.
    pub fn release_spare(&mut self, released: &mut Vec<Memory>) {
        self.shrunk.retain(|id| {
            let pool = &mut self.pools[id.0];
            let mut waiting = false;
            pool.chunks.retain(|&index| {
                let chunk = &mut self.chunks[index as usize];
                let spare = chunk.first >= pool.tiles;
                if spare && chunk.users == 0 {
                    released.push(std::mem::take(chunk).memory);
                    self.free.push(index);
                    return false;
                }
                waiting |= spare;
                true
            });
            if pool.dropped && !waiting {
                self.pools.remove(id.0);
            }
            waiting
        });
    }

    /// A pool tile's slot, and how many slots from there on are consecutive.
    #[inline]
    pub fn locate(&self, id: PoolId, tile: u32) -> Option<(Slot, u32)> {
        let chunks = &self.pools.get(id.0)?.chunks;
        let within = |&index: &u32| {
            let chunk = &self.chunks[index as usize];
            let tile = tile.checked_sub(chunk.first)?;
            let room = (chunk.slots.len() as u32).saturating_sub(tile);
            (room > 0).then(|| (Slot(index * CHUNK_TILES + tile), room))
        };
        // The guess is right unless the pool has grown in steps.
        chunks
            .get((tile / CHUNK_TILES) as usize)
            .and_then(within)
            .or_else(|| {
                let after =
                    chunks.partition_point(|&chunk| self.chunks[chunk as usize].first <= tile);
                within(&chunks[after.checked_sub(1)?])
            })
    }

    pub fn mapping(&self, slot: Slot) -> Mapping {
        let chunk = &self.chunks[slot.chunk()];
        Mapping {
            pool: chunk.pool,
            tile: PoolTile(chunk.first + slot.tile()),
        }
    }

    pub fn memory(&self, slot: Slot) -> Memory {
        let base = self.chunks[slot.chunk()].memory;
        Memory {
            offset: base.offset + u64::from(slot.tile()) * TILE_BYTES,
            ..base
        }
    }

    /// Counts one more or one fewer user of `slot`.
    #[inline]
    pub fn count_user(&mut self, slot: Slot, change: i64) -> &mut SlotState {
        let chunk = &mut self.chunks[slot.chunk()];
        chunk.users = chunk.users.wrapping_add_signed(change);
        &mut chunk.slots[slot.tile() as usize]
    }

    /// Whether `slot` still has a chunk behind it.
    pub fn holds(&self, slot: Slot) -> bool {
        (slot.tile() as usize) < self.chunks[slot.chunk()].slots.len()
    }
}

impl Index<Slot> for Pools {
    type Output = SlotState;

    fn index(&self, slot: Slot) -> &SlotState {
        &self.chunks[slot.chunk()].slots[slot.tile() as usize]
    }
}

impl IndexMut<Slot> for Pools {
    fn index_mut(&mut self, slot: Slot) -> &mut SlotState {
        &mut self.chunks[slot.chunk()].slots[slot.tile() as usize]
    }
}
