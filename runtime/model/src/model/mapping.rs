//! `UpdateTileMappings` and `CopyTileMappings`. Both become a list of changes, applied in order.

use std::ops::Range;

use super::{Host, Model, Pooled, Resource};
use crate::d3d11::count_tiles;
use crate::error::{Argument, Error, Result, at_most, equal};
use crate::ids::{PoolId, PoolTile, ResourceId, TileCoord};
use crate::limits::MAX_RANGES;
use crate::pools::Slot;
use crate::region::{MappingFlags, Region, TileRange};
use crate::table::{Entry, Flag, LEAF_TILES, Node, Place, bits, by_leaf};

/// How many changes are prefetched at a time.
const PREFETCHED: usize = 64;

/// What a call that names a pool does to the resource's mappings into other pools.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PoolRule {
    /// Direct3D 11: it unmaps them.
    One,
    /// Direct3D 12: it leaves them.
    Many,
}

/// Consecutive tiles, and the slots that they get: `slot`, then `step` more for each.
#[derive(Clone, Debug)]
pub(super) struct Change {
    tiles: Range<u32>,
    slot: Slot,
    step: u32,
}

impl Change {
    fn slot_of(&self, tile: u32) -> Slot {
        Slot(self.slot.0 + (tile - self.tiles.start) * self.step)
    }
}

impl Model {
    /// Maps the tiles of `regions` to those of `ranges`.
    #[expect(clippy::too_many_arguments, reason = "they are Direct3D's")]
    pub fn update_mappings(
        &mut self,
        host: &mut dyn Host,
        rule: PoolRule,
        id: ResourceId,
        regions: &[Region],
        pool: Option<PoolId>,
        ranges: &[TileRange],
        flags: MappingFlags,
    ) -> Result<()> {
        let pooled = pool.map_or(Pooled::Never, Pooled::One);
        self.change(host, rule, id, flags, |model, resource, changes| {
            let tiles = count_tiles(&resource.tiling, regions)?;
            equal(
                Argument::new("ranges").dot("tiles"),
                model.count_ranges(pool, ranges)?,
                tiles,
            )?;
            let mut ranges = ranges.iter().copied();
            // The range in hand, and how much of it is used up.
            let (mut range, mut used) = (TileRange::Skip { count: 0 }, 0);
            for &region in regions {
                for mut run in resource
                    .tiling
                    .runs(Argument::new("regions"), region)?
                    .iter()
                {
                    while !run.is_empty() {
                        if used == range.count() {
                            let Some(next) = ranges.next() else { break };
                            (range, used) = (next, 0);
                            continue;
                        }
                        let most = (range.count() - used).min(run.len() as u32);
                        let count = model.list_change(
                            changes,
                            run.start..run.start + most,
                            pool,
                            range,
                            used,
                        );
                        run.start += count;
                        used += count;
                    }
                }
            }
            Ok(pooled)
        })
    }

    /// Checks `ranges` and counts their tiles.
    fn count_ranges(&self, pool: Option<PoolId>, ranges: &[TileRange]) -> Result<u64> {
        let argument = Argument::new("ranges");
        at_most(argument.dot("len"), ranges.len() as u64, MAX_RANGES)?;
        let size = pool.map(|pool| self.pools.tiles(pool)).transpose()?;
        let mut total = 0;
        for (index, &range) in ranges.iter().enumerate() {
            total += u64::from(range.count());
            let (field, PoolTile(first), count) = match range {
                TileRange::Pool {
                    first,
                    count: count @ 1..,
                } => ("first", first, count),
                TileRange::Reuse { tile, count: 1.. } => ("tile", tile, 1),
                _ => continue,
            };
            let invalid = |reason: &'static str| Error::Invalid {
                argument: argument.at(index),
                reason,
            };
            let size =
                size.ok_or_else(|| invalid("maps pool tiles, but the call names no pool"))?;
            let last = size
                .checked_sub(1)
                .ok_or_else(|| invalid("maps pool tiles, but the pool is empty"))?;
            at_most(argument.at(index).dot(field), first, last)?;
            at_most(argument.at(index).dot("count"), count, size - first)?;
        }
        Ok(total)
    }

    /// Lists the change for as many of `tiles` as lie in one chunk, and says how many those are.
    #[inline]
    fn list_change(
        &self,
        changes: &mut Vec<Change>,
        mut tiles: Range<u32>,
        pool: Option<PoolId>,
        range: TileRange,
        used: u32,
    ) -> u32 {
        // The range was checked, so its tiles are there. Were they not, NULL would do no harm.
        let locate = |tile: u32| {
            pool.and_then(|pool| self.pools.locate(pool, tile))
                .unwrap_or((Slot::NULL, 1))
        };
        let (slot, step) = match range {
            TileRange::Skip { .. } => return tiles.len() as u32,
            TileRange::Null { .. } => (Slot::NULL, 0),
            TileRange::Reuse { tile, .. } => (locate(tile.0).0, 0),
            TileRange::Pool { first, .. } => {
                let (slot, room) = locate(first.0 + used);
                tiles.end = tiles.end.min(tiles.start + room);
                (slot, 1)
            }
        };
        let count = tiles.len() as u32;
        changes.push(Change { tiles, slot, step });
        count
    }

    /// Gives the tiles from `start` on the mappings of `region` of `source`, as they were before the call.
    #[expect(clippy::too_many_arguments, reason = "they are Direct3D's")]
    pub fn copy_mappings(
        &mut self,
        host: &mut dyn Host,
        rule: PoolRule,
        id: ResourceId,
        start: TileCoord,
        source: ResourceId,
        region: Region,
        flags: MappingFlags,
    ) -> Result<()> {
        self.change(host, rule, id, flags, |model, resource, changes| {
            let source = model.resource("source", source)?;
            let from = source.tiling.runs(Argument::new("source_region"), region)?;
            let to = resource.tiling.runs(
                Argument::new("dest"),
                region.moved_to(start, from.tile_count()),
            )?;
            for (from, to) in from.iter().zip(to.iter()) {
                for part in by_leaf(from.clone()) {
                    let tile = to.start + (part.start - from.start);
                    let Some(leaf) = source.directory.leaf(part.start) else {
                        list_nulls(changes, tile..tile + part.len() as u32);
                        continue;
                    };
                    let entries = &model.table.leaf(leaf).entries;
                    let place = (part.start % LEAF_TILES) as usize;
                    list_copies(changes, tile, &entries[place..][..part.len()]);
                }
            }
            Ok(source.pooled)
        })
    }

    /// Applies the changes that `list` makes. It also says which pools they point into.
    fn change(
        &mut self,
        host: &mut dyn Host,
        rule: PoolRule,
        id: ResourceId,
        flags: MappingFlags,
        list: impl FnOnce(&Self, &Resource, &mut Vec<Change>) -> Result<Pooled>,
    ) -> Result<()> {
        at_most(
            Argument::new("flags"),
            flags.bits(),
            MappingFlags::all().bits(),
        )?;
        let mut changes = std::mem::take(&mut self.changes);
        changes.clear();
        let result = (|| {
            let resource = self.resource("resource", id)?;
            let named = list(self, resource, &mut changes)?;
            let mut promised = flags.contains(MappingFlags::NO_OVERWRITE);
            let pooled = match (resource.pooled, named, rule) {
                (old, Pooled::Never, _) => old,
                (Pooled::Never, new, _) => new,
                (old, new, _) if old == new => old,
                (.., PoolRule::Many) => Pooled::Many,
                (_, new, PoolRule::One) => {
                    changes.insert(
                        0,
                        Change {
                            tiles: 0..resource.tiling.tile_count(),
                            slot: Slot::NULL,
                            step: 0,
                        },
                    );
                    // The promise is about the call's regions, and this reaches beyond them.
                    promised = false;
                    new
                }
            };
            self.refuse_held(id, &changes)?;
            if self.changes_touched(resource, &changes) {
                self.seal(host)?;
                promised = false;
            }
            self.resources[id.0].pooled = pooled;
            let unordered = promised || self.prepared;
            if self.apply_all(id, &changes, unordered) {
                self.open.wait |= !promised || self.unasked_work;
                self.unordered_remap |= unordered;
            }
            Ok(())
        })();
        self.changes = changes;
        result
    }

    fn refuse_held(&self, id: ResourceId, changes: &[Change]) -> Result<()> {
        let resource = &self.resources[id.0];
        for (held, change) in resource
            .held
            .iter()
            .flat_map(|held| changes.iter().map(move |change| (held, change)))
        {
            let mut both = held.start.max(change.tiles.start)..held.end.min(change.tiles.end);
            if let Some(tile) = both.find(|&tile| self.slot(resource, tile) != change.slot_of(tile))
            {
                return Err(Error::NotSubmitted {
                    tile: self.named(Place { resource: id, tile }),
                });
            }
        }
        Ok(())
    }

    fn changes_touched(&self, resource: &Resource, changes: &[Change]) -> bool {
        self.discarding
            || self.table.any_touched()
                && changes.iter().any(|change| {
                    let mut touched = self.table.flagged(
                        &resource.directory,
                        change.tiles.clone(),
                        &[Flag::Touched],
                    );
                    touched.any(|(tile, node)| self.table[node].slot != change.slot_of(tile))
                })
    }

    /// Applies `changes`, and says whether they altered anything.
    fn apply_all(&mut self, id: ResourceId, changes: &[Change], unordered: bool) -> bool {
        let mut altered = false;
        for group in changes.chunks(PREFETCHED) {
            if group.len() > 1 {
                self.prefetch(id, group);
            }
            for change in group {
                for part in by_leaf(change.tiles.clone()) {
                    altered |= self.apply(id, change, part, unordered);
                }
            }
        }
        altered
    }

    /// Reads the entry and the slot that each of `changes` starts with. Scattered tiles miss the cache
    /// at both, and these reads, which nothing depends on, wait for memory side by side.
    fn prefetch(&mut self, id: ResourceId, changes: &[Change]) {
        let (mut starts, mut count) = ([(Node::NONE, Slot::NULL); PREFETCHED], 0);
        for change in changes.iter().filter(|change| !change.slot.is_null()) {
            let leaf = self.leaf_for(id, change.tiles.start);
            starts[count] = (Node::new(leaf, change.tiles.start), change.slot);
            count += 1;
        }
        let read = starts[..count].iter().fold(0, |read, &(node, slot)| {
            let watched = self.table.has(node, Flag::Watch);
            read ^ self.table[node].slot.0 ^ self.pools[slot].format ^ u32::from(watched)
        });
        std::hint::black_box(read);
    }

    /// The leaf of a tile that is about to be mapped.
    #[inline(always)]
    fn leaf_for(&mut self, resource: ResourceId, tile: u32) -> u32 {
        let directory = &mut self.resources[resource.0].directory;
        directory
            .leaf(tile)
            .unwrap_or_else(|| self.table.add_leaf(directory, Place { resource, tile }))
    }

    /// Applies the part of a change that lies in one leaf, and says whether it altered anything.
    #[inline(always)]
    fn apply(
        &mut self,
        id: ResourceId,
        change: &Change,
        part: Range<u32>,
        unordered: bool,
    ) -> bool {
        let Resource {
            directory,
            target,
            formats,
            ..
        } = &self.resources[id.0];
        let (target, one_format) = (*target, formats.len() == 1);
        let leaf = match directory.leaf(part.start) {
            Some(leaf) => leaf,
            None if change.slot.is_null() => return false,
            None => self.leaf_for(id, part.start),
        };
        let first = part.start - part.start % LEAF_TILES;
        let slot_of = |place: u32| change.slot_of(first + place);
        let entries = &self.table.leaf(leaf).entries;
        let changed = (part.start - first..part.end - first).fold(0, |changed, place| {
            changed | u64::from(entries[place as usize].slot != slot_of(place)) << place
        });
        if changed == 0 {
            return false;
        }
        let each = |places: u64| bits(places).map(|place| (Node::new(leaf, place), slot_of(place)));

        if target {
            each(changed).for_each(|(node, _)| self.note_orphan(node));
        }
        self.table.make_dirty(leaf, changed);
        self.table.unlink(&mut self.pools, leaf, changed);
        let mapped = if change.slot.is_null() { 0 } else { changed };
        let joined = self.table.link(&mut self.pools, leaf, mapped, slot_of);
        if target {
            each(changed).for_each(|(node, slot)| self.target_remapped(node, slot));
        } else {
            for (node, slot) in each(joined) {
                if !one_format || self.table.next(node).leaf() != leaf {
                    self.now_shared(node, slot);
                }
            }
        }
        if unordered {
            each(changed & self.table.leaf(leaf)[Flag::Watch])
                .for_each(|(_, slot)| self.hazards.assume_read(slot));
        }
        true
    }
}

/// Lists the changes that give the tiles from `tile` on the slots of `entries`.
fn list_copies(changes: &mut Vec<Change>, mut tile: u32, mut entries: &[Entry]) {
    while let [Entry { slot, .. }, ref rest @ ..] = *entries {
        let step = u32::from(rest.first().is_some_and(|next| slot.leads_to(next.slot, 1)));
        let follows = |(entry, index): &(&Entry, u32)| entry.slot.0 == slot.0 + index * step;
        let count = 1 + rest.iter().zip(1..).take_while(follows).count();
        let tiles = tile..tile + count as u32;
        (tile, entries) = (tiles.end, &entries[count..]);
        changes.push(Change { tiles, slot, step });
    }
}

/// Lists a change of `tiles` to NULL, as part of the last change if they continue it.
fn list_nulls(changes: &mut Vec<Change>, tiles: Range<u32>) {
    match changes.last_mut() {
        Some(last) if last.slot.is_null() && last.tiles.end == tiles.start => {
            last.tiles.end = tiles.end;
        }
        _ => changes.push(Change {
            tiles,
            slot: Slot::NULL,
            step: 0,
        }),
    }
}
