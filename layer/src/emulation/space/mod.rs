//! The device's sparse address space: pools, page tables, and the copies that keep them agreeing.
//!
//! Data belongs to the memory. Every bindable allocation is a *pool* in the [`Heap`], and every
//! sparse resource is an ordinary one to the driver, bound to [`Pages`] of its own.
//!
//! - The pages of a buffer *alias* its pool tiles, so the system keeps all users agreeing.
//! - The pages of a partly resident image hold a *copy*, since a tile is not contiguous in the
//!   driver's layout. A cell is loaded before a command touches it, if it is *outdated*, and is
//!   written back after a command writes it. See [`coherence`].
//! - The pages of a NULL tile are blank, and are wiped after a command writes them.
//!
//! All of this happens on the host, while no command that touches a sparse resource is running.

mod backing;
mod coherence;
mod geometry;
mod hostile;
mod limits;
mod mask;

use std::collections::BTreeSet;
use std::io;

pub use backing::Backing;
pub use coherence::Renewal;
pub use geometry::{Geometry, Layout};

use super::config::Config;
use super::pages::{Heap, Pages};
use super::{LIMIT, TILE};
use crate::loader::messages::Message;
use crate::loader::util::FastMap;
use crate::track::ResourceId;
use backing::tile_bytes;

/// Names an allocation. Unlike a handle, it is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PoolId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PoolTile {
    pub pool: PoolId,
    pub index: u32,
}

/// A resource tile: one of the ways to reach a pool tile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Mapping {
    resource: ResourceId,
    tile: u32,
}

impl Mapping {
    const FIRST: Self = Self {
        resource: ResourceId(0),
        tile: 0,
    };
    const LAST: Self = Self {
        resource: ResourceId(u64::MAX),
        tile: u32::MAX,
    };
}

/// Consecutive resource tiles, bound to consecutive pool tiles or to nothing.
#[derive(Clone, Debug)]
pub struct Run {
    pub resource: ResourceId,
    pub tiles: std::ops::Range<u32>,
    pub first: Option<PoolTile>,
}

/// The pools. A pool's id is its offset in the heap.
#[derive(Default)]
struct Pools(FastMap<PoolId, Pages>);

impl Pools {
    fn tile(&mut self, tile: PoolTile) -> &mut [u8] {
        let pool = self.0.get_mut(&tile.pool);
        let bytes = pool.map(|pages| pages.bytes_mut(tile_bytes(tile.index..tile.index + 1)));
        // Freeing a pool unbinds its tiles, so no mapping leads to a missing one.
        bytes.unwrap_or_default()
    }
}

/// Which mappings each pool tile has.
#[derive(Default)]
struct Users(BTreeSet<(PoolTile, Mapping)>);

impl Users {
    fn of(&self, tile: PoolTile) -> impl Iterator<Item = Mapping> {
        self.0
            .range((tile, Mapping::FIRST)..=(tile, Mapping::LAST))
            .map(|user| user.1)
    }

    fn is_shared(&self, tile: PoolTile) -> bool {
        self.of(tile).nth(1).is_some()
    }
}

pub struct Space {
    config: Config,
    heap: Heap,

    pools: Pools,
    backings: FastMap<ResourceId, Backing>,
    users: Users,
    writes: coherence::Writes,
    hostile: hostile::State,
    /// To be sent once the space is unlocked.
    pub messages: Vec<Message>,
}

impl Space {
    pub fn new(config: Config) -> io::Result<Self> {
        Ok(Self {
            config,
            heap: Heap::new()?,

            pools: Default::default(),
            backings: Default::default(),
            users: Default::default(),
            writes: Default::default(),
            hostile: Default::default(),
            messages: Vec::new(),
        })
    }

    /// Makes a pool of an allocation's pages.
    pub fn add_pool(&mut self, mut pages: Pages) -> io::Result<PoolId> {
        let offset = self.heap.grow(pages.len())?;
        pages.alias(0..pages.len(), &self.heap, offset)?;
        self.pools.0.insert(PoolId(offset), pages);
        Ok(PoolId(offset))
    }

    /// Frees a pool, and returns its pages. Tiles that still map it become NULL.
    pub fn remove_pool(&mut self, pool: PoolId) -> Option<Pages> {
        let [first, last] = [0, u32::MAX].map(|index| PoolTile { pool, index });
        let users = self
            .users
            .0
            .range((first, Mapping::FIRST)..=(last, Mapping::LAST));
        let unbinds = users.map(|&(_, Mapping { resource, tile })| Run {
            resource,
            tiles: tile..tile + 1,
            first: None,
        });
        self.bind(&unbinds.collect::<Vec<_>>());
        self.hostile.forget(pool);
        let pages = self.pools.0.remove(&pool)?;
        self.heap.release(pool.0, pages.len());
        Some(pages)
    }

    pub fn add_resource(&mut self, backing: Backing) {
        self.backings.insert(backing.resource.id, backing);
    }

    /// Forgets a resource, and returns its pages. Its data stays in its pool tiles.
    pub fn remove_resource(&mut self, resource: ResourceId) -> Option<Pages> {
        let backing = self.backings.remove(&resource)?;
        for (tile, mapped) in (0..).zip(backing.table) {
            if let Some(pool_tile) = mapped {
                self.users
                    .0
                    .remove(&(pool_tile, Mapping { resource, tile }));
            }
        }
        Some(backing.pages)
    }

    /// Changes mappings, in order.
    pub fn bind(&mut self, runs: &[Run]) {
        let mut vacated = FastMap::<_, Vec<_>>::default();
        for run in runs {
            let Some(backing) = self.backings.get_mut(&run.resource) else {
                continue;
            };
            let first = run
                .first
                .filter(|first| self.pools.0.contains_key(&first.pool));
            for (step, tile) in (0..).zip(run.tiles.clone()) {
                let new = first.map(|first| PoolTile {
                    index: first.index + step,
                    ..first
                });
                let old = std::mem::replace(&mut backing.table[tile as usize], new);
                if old == new {
                    continue;
                }
                let mapping = Mapping {
                    resource: run.resource,
                    tile,
                };
                if let Some(old) = old {
                    self.users.0.remove(&(old, mapping));
                }
                self.users.0.extend(new.map(|new| (new, mapping)));

                let cells = backing
                    .geometry
                    .tiling()
                    .map_or(0..0, |tiling| tiling.cells_in(tile));
                backing.outdated.extend(cells.clone());
                if self.config.hostile {
                    backing.stale.extend(cells.clone());
                }
                if new.is_none() {
                    vacated.entry(run.resource).or_default().extend(cells);
                }
            }
            if !backing.is_tiled() {
                self.point(run.resource, run.tiles.clone(), first);
            }
        }
        // Wiping now, rather than at the next access, gives the memory back.
        for (resource, mut cells) in vacated {
            if let Some(backing) = self.backings.get_mut(&resource) {
                cells.retain(|&cell| {
                    backing.pool_tile(cell).is_none() && backing.outdated.remove(&cell)
                });
                backing.wipe(cells);
            }
        }
    }

    /// Makes tiles of a linear resource alias pool tiles, or makes them blank.
    fn point(
        &mut self,
        resource: ResourceId,
        tiles: std::ops::Range<u32>,
        first: Option<PoolTile>,
    ) {
        let Some(backing) = self.backings.get_mut(&resource) else {
            return;
        };
        let result = match first {
            Some(PoolTile { pool, index }) => {
                let offset = pool.0 + u64::from(index) * TILE as u64;
                backing
                    .pages
                    .alias(tile_bytes(tiles.clone()), &self.heap, offset)
            }
            None => backing.pages.detach(tile_bytes(tiles.clone())),
        };
        if let Err(error) = result
            && self.messages.is_empty()
        {
            let text = format!(
                "Tiles {tiles:?} of {} could not be bound: {error}. Each run of tiles in a buffer \
                 takes one memory mapping; raise vm.max_map_count.",
                backing.resource
            );
            self.messages.push(Message::error(LIMIT, text));
        }
    }

    /// Marks the copies of a pool tile outdated, but for its writer's, if it had just one.
    fn outdate_others(&mut self, tile: PoolTile, writer: Option<Mapping>) {
        for user in self.users.of(tile).filter(|&user| Some(user) != writer) {
            if let Some(backing) = self.backings.get_mut(&user.resource)
                && let Some(tiling) = backing.geometry.tiling()
            {
                backing.outdated.extend(tiling.cells_in(user.tile));
            }
        }
    }
}
