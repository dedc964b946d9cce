//! Keeps the copies in images agreeing with the pools, around each stretch of commands.
//!
//! [`Space::prepare`] loads what a piece of a command buffer will touch, and notes what it may
//! write. Once the device has run it, [`Space::settle`] writes that back. Pieces need not be
//! settled one by one: only a write to a NULL tile or a shared one can matter to the next.
//!
//! Transfers say exactly what they write. A draw or a shader does not, so where a tile is shared
//! only the bytes that differ from the pool's are written back, and two aliases that write
//! different parts of it both keep theirs.

use std::collections::BTreeMap;

use ash::vk;

use super::geometry::Part;
use super::{Mapping, PoolTile, Space};
use crate::emulation::commands::{Kind, Piece, Step, Touch};
use crate::emulation::{METADATA, TILE, noise};
use crate::loader::messages::Message;
use crate::loader::util::FastMap;
use crate::track::{Dependency, Reach, Region, ResourceId};

/// What may have been written to one cell.
#[derive(Default)]
struct Written {
    /// Each part, and whether all of it was.
    parts: Vec<(Part, bool)>,
    /// The cell's digest beforehand, where only shaders may write it. They mostly leave a cell
    /// alone, and then its pool tile must be left alone too: it may have a new owner by now.
    digest: Option<u64>,
}

/// The writes that are not settled yet.
#[derive(Default)]
pub(super) struct Writes {
    cells: BTreeMap<(ResourceId, u32), Written>,
    /// Cells that must be wiped.
    pub null: FastMap<ResourceId, Vec<u32>>,
}

/// A subresource that the device must write, for the driver to renew what it derives from it.
pub struct Renewal {
    pub image: vk::Image,
    pub subresource: vk::ImageSubresourceLayers,
    pub layout: vk::ImageLayout,
    /// The size of the first block, and its contents.
    pub extent: vk::Extent3D,
    pub block: [u8; 16],
}

fn touches(steps: &[Step]) -> impl Iterator<Item = &Touch> {
    steps.iter().filter_map(Step::touch)
}

impl Space {
    /// Readies the pages for a piece. Returns whether it must be settled before the next one.
    pub fn prepare(&mut self, piece: &Piece, job: u64) -> bool {
        let steps = &piece.steps[..];
        self.check_inseparable(steps);
        self.check_own_stores(steps);
        piece
            .uncut_depth
            .iter()
            .for_each(|depth| self.check_uncut_depth(depth));
        let (sound, unsound): (Vec<_>, Vec<_>) = touches(steps).partition(|touch| {
            let backing = self.backings.get(&touch.access.resource.id);
            !backing.is_some_and(|backing| backing.lacks_metadata())
        });
        unsound.iter().for_each(|touch| self.scramble(touch));
        // Reads go first, for they may be of a cell that the same command overwrites.
        for writes in [false, true] {
            let touches = sound.iter().filter(|touch| touch.access.writes() == writes);
            touches.for_each(|touch| self.load(touch));
        }
        if self.config.hostile {
            self.disguise(steps, job);
            return true;
        }
        let writes = sound.iter().filter(|touch| touch.access.writes());
        writes.fold(!unsound.is_empty(), |urgent, touch| {
            self.note_write(touch) | urgent
        })
    }

    fn load(&mut self, Touch { access, kind }: &Touch) {
        let Some(backing) = self.backings.get_mut(&access.resource.id) else {
            return;
        };
        let overwrites = *kind == Kind::Transfer && access.writes() && access.reach == Reach::Exact;
        let mut null = Vec::new();
        for (cell, part) in backing.outdated_in(&access.region) {
            backing.outdated.remove(&cell);
            match backing.pool_tile(cell) {
                None => null.push(cell),
                Some(_) if overwrites && part == backing.geometry.cell(cell).whole() => {}
                Some(tile) => backing.scatter(cell, self.pools.tile(tile)),
            }
        }
        backing.wipe(null);
    }

    /// An image whose metadata is not bound reads as noise and keeps no write.
    fn scramble(&mut self, Touch { access, .. }: &Touch) {
        let Some(backing) = self.backings.get_mut(&access.resource.id) else {
            return;
        };
        if !std::mem::replace(&mut backing.reported_metadata, true) {
            let text = format!(
                "The {} is used before its metadata aspect is bound, so it reads as noise and \
                 loses writes. Bind all of its metadata first.",
                backing.resource
            );
            let objects = vec![backing.resource.object()];
            self.messages.push(Message {
                objects,
                ..Message::error(METADATA, text)
            });
        }
        let mut garbage = vec![0; TILE];
        noise::fill(&mut garbage, self.config.seed, 1);
        backing.geometry.clone().visit(&access.region, |cell, _| {
            backing.outdated.insert(cell);
            if backing.pool_tile(cell).is_some() {
                backing.scatter(cell, &garbage);
            }
        });
    }

    /// Returns whether another mapping, or a NULL tile, could show the write.
    fn note_write(&mut self, Touch { access, kind }: &Touch) -> bool {
        let id = access.resource.id;
        let Some(backing) = self.backings.get(&id) else {
            return false;
        };
        // Whether an image maps each pool tile. A tile may have thousands of users.
        let (mut urgent, mut copied) = (false, FastMap::default());
        backing.geometry.visit(&access.region, |cell, part| {
            let Some(tile) = backing.pool_tile(cell) else {
                urgent = true;
                return self.writes.null.entry(id).or_default().push(cell);
            };
            let is_copy = |user: Mapping| {
                self.backings
                    .get(&user.resource)
                    .is_some_and(|b| b.is_tiled())
            };
            if backing.is_tiled() {
                urgent |= self.users.is_shared(tile);
            } else if *copied
                .entry(tile)
                .or_insert_with(|| self.users.of(tile).any(is_copy))
            {
                urgent = true;
            } else {
                return;
            }
            let written = self.writes.cells.entry((id, cell)).or_default();
            if *kind != Kind::Shader {
                written.digest = None;
            } else if written.parts.is_empty() {
                written.digest = Some(backing.digest(cell));
            }
            let part = (part, access.reach == Reach::Exact && *kind != Kind::Clear);
            if written.parts.last() != Some(&part) {
                written.parts.push(part);
            }
        });
        urgent
    }

    /// Carries the writes of the pieces that have run to the pools, and drops those to NULL tiles.
    pub fn settle(&mut self, steps: &[&Step]) {
        if self.config.hostile {
            self.unmask(steps);
        }
        // What each shared pool tile held before any of these writes.
        let mut originals = FastMap::<PoolTile, Vec<u8>>::default();
        let mut writers = FastMap::default();
        for ((resource, index), written) in std::mem::take(&mut self.writes.cells) {
            let Some(backing) = self.backings.get(&resource) else {
                continue;
            };
            let unchanged = written
                .digest
                .is_some_and(|digest| digest == backing.digest(index));
            let Some(tile) = backing.pool_tile(index).filter(|_| !unchanged) else {
                continue;
            };
            let (shared, pool) = (self.users.is_shared(tile), self.pools.tile(tile));
            let mut changed = !backing.is_tiled();
            if backing.is_tiled() {
                let original =
                    shared.then(|| &*originals.entry(tile).or_insert_with(|| pool.to_vec()));
                let cell = backing.geometry.cell(index);
                for (part, exact) in &written.parts {
                    match original.filter(|_| !exact) {
                        None => {
                            backing.gather(index, part, pool);
                            changed = shared;
                        }
                        Some(original) => {
                            for (in_pages, in_tile) in cell.rows(part) {
                                let new = backing.pages.bytes(in_pages);
                                changed |=
                                    merge(&mut pool[in_tile.clone()], &original[in_tile], new);
                            }
                        }
                    }
                }
            }
            if changed {
                let writer = Mapping {
                    resource,
                    tile: backing.geometry.tile_of(index),
                };
                writers
                    .entry(tile)
                    .and_modify(|only| *only = None)
                    .or_insert(Some(writer));
            }
        }
        writers
            .into_iter()
            .for_each(|(tile, writer)| self.outdate_others(tile, writer));
        for (resource, cells) in std::mem::take(&mut self.writes.null) {
            if let Some(backing) = self.backings.get_mut(&resource) {
                let null = |cell: &u32| backing.pool_tile(*cell).is_none();
                backing.wipe(cells.into_iter().filter(null).collect());
            }
        }
        let dependencies = steps.iter().flat_map(|step| step.dependencies());
        dependencies.for_each(|dependency| self.follow_layout(dependency));
    }

    fn follow_layout(&mut self, dependency: &Dependency) {
        if let Some((_, layout)) = dependency.transition
            && let Some((resource, Region::Texels(texels))) = &dependency.only
            && let Some(derived) = self
                .backings
                .get_mut(&resource.id)
                .and_then(|b| b.derived.as_mut())
        {
            for layer in texels.layers.clone() {
                derived
                    .layouts
                    .extend(texels.levels.clone().map(|level| ((layer, level), layout)));
            }
        }
    }

    /// What must be renewed before `steps` run, in the layouts that hold before them.
    pub fn renewals(&mut self, steps: &[&Step]) -> Vec<Renewal> {
        let mut renewals = Vec::new();
        for Touch { access, .. } in steps.iter().filter_map(|step| step.touch()) {
            let Some(backing) = self
                .backings
                .get_mut(&access.resource.id)
                .filter(|_| access.reads())
            else {
                continue;
            };
            let (Some(derived), Some(tiling), Some(info)) = (
                &mut backing.derived,
                backing.geometry.tiling(),
                backing.resource.image(),
            ) else {
                continue;
            };
            for (layer, level) in std::mem::take(&mut derived.changed) {
                let first = crate::emulation::tiling::Position {
                    layer,
                    level,
                    at: [0; 3],
                };
                let start = backing.geometry.cell(tiling.cell(first)).in_pages.offset;
                let (mut block, len) = ([0; 16], tiling.format.block_bytes as usize);
                block[..len].copy_from_slice(backing.pages.bytes(start..start + len));
                let [width, height, _] = info
                    .level_extent(level)
                    .map(|n| n.min(tiling.format.block_side));
                renewals.push(Renewal {
                    image: vk::Handle::from_raw(backing.resource.handle),
                    subresource: vk::ImageSubresourceLayers {
                        aspect_mask: tiling.format.aspect,
                        mip_level: level,
                        base_array_layer: layer,
                        layer_count: 1,
                    },
                    layout: derived
                        .layouts
                        .get(&(layer, level))
                        .copied()
                        .unwrap_or_default(),
                    extent: vk::Extent3D {
                        width,
                        height,
                        depth: 1,
                    },
                    block,
                });
            }
        }
        renewals
    }
}

/// Stores the bytes of `new` that differ from `original`. Returns whether there were any.
fn merge(pool: &mut [u8], original: &[u8], new: &[u8]) -> bool {
    if new == original {
        return false;
    }
    if pool == original {
        pool.copy_from_slice(new);
        return true;
    }
    for ((pool, original), new) in pool.iter_mut().zip(original).zip(new) {
        if new != original {
            *pool = *new;
        }
    }
    true
}
