//! The page table of a sparse resource, and the races between its binds and its uses.
//!
//! Races are found per resource, not per tile, so that NULL tiles cost nothing: each resource
//! keeps the binds and the uses that the host has not waited for, and only a pair with no order
//! is looked at tile by tile.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use ash::vk::{self, AccessFlags2 as Flags};
use tilebind_model::TILE_BYTES;
use tilebind_model::rules::Contents;

use super::cell::{Cell, Cells, Kind, Serial, Use};
use super::clock::{Clock, Stamp};
use super::finding::{Fault, Findings, Party};
use super::memory::Place;
use super::patch::Remainder;
use super::tiling::{Cover, METADATA, OPAQUE, Run, TileNumber, Tiling};
use crate::track::submit::Bind;
use crate::track::{Reach, Region, Texels};

/// How many binds, and how many uses, a resource remembers.
const MAX_RECENT: usize = 4096;
/// How many tiles of one run are counted for a message.
const MAX_COUNTED: usize = 1 << 16;

/// One entry of a bind batch: runs of tiles that take consecutive memory.
pub struct Entry {
    pub tiling: Arc<Tiling>,
    runs: Vec<Run>,
    place: Option<Place>,
    /// It binds by offset what is otherwise bound by coordinates, so nobody knows which tiles.
    scrambles: bool,
}

impl Entry {
    pub fn new(tiling: Arc<Tiling>, bind: &Bind, place: Option<Place>) -> Self {
        let small = tiling.pages_per_cell() > 1;
        let place = place.map(|place| Place {
            grain: if small { TILE_BYTES } else { 1 },
            ..place
        });
        let mut scrambles = false;
        let runs = match (bind, tiling.resource.image()) {
            (Bind::Buffer(_, bind) | Bind::Opaque(_, bind), image) => {
                let metadata = bind.flags.contains(vk::SparseMemoryBindFlags::METADATA);
                let bytes = bind.resource_offset..bind.resource_offset.saturating_add(bind.size);
                let run = tiling.span(if metadata { METADATA } else { OPAQUE }, &bytes);
                let by_coordinates = image.is_some() && tiling.residency && !metadata;
                scrambles = by_coordinates && !run.is_empty() && !tiling.is_packed(&run);
                vec![run]
            }
            (Bind::Image(_, bind), Some(info)) => {
                let vk::ImageSubresource {
                    mip_level,
                    array_layer,
                    ..
                } = bind.subresource;
                let texels = Texels {
                    levels: mip_level..mip_level.saturating_add(1).min(info.levels),
                    layers: array_layer..array_layer.saturating_add(1).min(info.layers),
                    bounds: Texels::bounds(bind.offset, bind.extent),
                };
                let mut runs = tiling.runs(&Region::Texels(texels));
                runs.retain(|run| run.start < OPAQUE);
                runs
            }
            (Bind::Image(..), None) => Vec::new(),
        };
        Self {
            tiling,
            runs,
            place,
            scrambles,
        }
    }

    /// Each run with its memory. An invalid bind ends where its memory does.
    fn placed(&self) -> impl Iterator<Item = (Run, Option<Place>)> {
        let (mut next, size) = (self.place.clone(), self.tiling.tile_bytes);
        self.runs.iter().cloned().map(move |mut run| {
            let place = next.take();
            if let Some(place) = &place {
                let room = place
                    .memory
                    .size
                    .saturating_sub(place.offset)
                    .div_ceil(size);
                run.end = run.end.min(run.start + room);
                next = Some(place.plus(run.end.saturating_sub(run.start) * size));
            }
            (run, place)
        })
    }
}

/// Reports the tiles that one batch binds twice.
pub fn check_overlap(entries: &[Entry], findings: &mut Findings) {
    let mut runs = Vec::new();
    for entry in entries {
        runs.extend(
            entry
                .placed()
                .map(|(run, place)| (&entry.tiling, run, place)),
        );
    }
    runs.sort_by_key(|(tiling, run, _)| (tiling.resource.id, run.start));
    for runs in runs.chunk_by(|a, b| Arc::ptr_eq(a.0, b.0)) {
        let (mut end, mut other) = (0, None);
        for (tiling, run, place) in runs {
            let own = place.as_ref().map(|place| (run.start, place));
            for tile in (run.start..run.end.min(end)).take(MAX_COUNTED) {
                let place = own
                    .or(other)
                    .map(|(first, p)| p.plus((tile - first) * tiling.tile_bytes));
                let again = Party::new("the same batch", "again binds", tiling, tile);
                findings.add(
                    Fault::BindOverlap,
                    [Party::bind(tiling, tile), again],
                    place.as_ref(),
                );
            }
            if run.end > end {
                (end, other) = (run.end, own);
            }
        }
    }
}

/// A tile that is mapped, or a target's that once was.
#[derive(Default)]
pub struct Tile {
    pub place: Option<Place>,
    /// When its mapping last changed.
    pub bound: Serial,
    /// When it was last cleared or copied to whole.
    pub refreshed: Serial,
    /// When a shader may last have written it.
    pub shaded: Serial,
    /// What partial clears and copies have left to do, since the change with this serial.
    pub progress: Option<Box<(Serial, Remainder)>>,
}

/// What a bind did to a run of tiles.
struct Change {
    run: Run,
    /// Of the first tile: its new memory, or else its old.
    place: Option<Place>,
    was_mapped: bool,
    /// It goes from data to other data, not to or from NULL or a tile of zeros that stands for it.
    moves: bool,
}

struct RecentBind {
    stamp: Stamp,
    changes: Vec<Change>,
}

pub struct Sparse {
    pub tiling: Arc<Tiling>,
    pub tiles: BTreeMap<TileNumber, Tile>,
    /// When an access that the layer cannot place may last have written it.
    pub maybe_written: Serial,
    /// How many of the tiles that it requires are mapped.
    present: u64,
    binds: VecDeque<RecentBind>,
    uses: VecDeque<Arc<Use>>,
}

pub fn cell<'a>(cells: &'a mut Cells, place: &Place) -> Option<&'a mut Cell> {
    let (memory, offset) = place.cell();
    Some(cells.get_mut(&memory)?.entry(offset).or_default())
}

fn remember<T>(list: &mut VecDeque<T>, item: T, done: impl Fn(&T) -> bool) {
    while list.len() >= MAX_RECENT || list.front().is_some_and(&done) {
        list.pop_front();
    }
    list.push_back(item);
}

impl Sparse {
    pub fn new(tiling: Arc<Tiling>) -> Self {
        Self {
            tiling,
            tiles: BTreeMap::new(),
            maybe_written: 0,
            present: 0,
            binds: VecDeque::new(),
            uses: VecDeque::new(),
        }
    }

    fn first_required(&self) -> TileNumber {
        if self.tiling.residency {
            METADATA
        } else {
            OPAQUE
        }
    }

    /// What a region covers of each tile in the table. Small pages that lie side by side in one
    /// cell come as one.
    pub fn covers(&self, region: &Region, mut each: impl FnMut(Cover, Option<&Place>)) {
        let (tiling, size) = (&self.tiling, self.tiling.tile_bytes);
        let mut tiles = tiling
            .runs(region)
            .into_iter()
            .flat_map(|run| self.tiles.range(run))
            .peekable();
        while let Some((&first, tile)) = tiles.next() {
            let small = tile.place.as_ref().filter(|place| place.grain > 1);
            let (Some(place), Region::Bytes(bytes)) = (small, region) else {
                tiling.cover(first, region, |cover| each(cover, tile.place.as_ref()));
                continue;
            };
            let origin = first - place.offset % place.grain / size;
            let in_line = |number: TileNumber, tile: &Tile| {
                let fits = |other: &Place| {
                    other.cell() == place.cell()
                        && other.offset % place.grain == (number - origin) * size
                };
                tile.place.as_ref().is_some_and(fits)
            };
            let mut end = first + 1;
            while tiles
                .next_if(|next| *next.0 == end && in_line(end, next.1))
                .is_some()
            {
                end += 1;
            }
            let part =
                bytes.start.max(tiling.bytes(first).start)..bytes.end.min(tiling.bytes(end).start);
            // The page at the start of the cell speaks for the others, if it is there.
            let head = self.tiles.get(&origin).filter(|head| in_line(origin, head));
            let (tile, place) =
                head.map_or((first, Some(place)), |head| (origin, head.place.as_ref()));
            tiling.cover(origin, &Region::Bytes(part), |cover| {
                each(Cover { tile, ..cover }, place)
            });
        }
    }

    /// Takes the tiles below `end` out of the layer's sight.
    pub fn forget(&mut self, end: TileNumber, cells: &mut Cells) {
        let kept = self.tiles.split_off(&end);
        for (number, tile) in std::mem::replace(&mut self.tiles, kept) {
            if let Some(cell) = tile.place.and_then(|place| cell(cells, &place)) {
                cell.unmap((self.tiling.resource.id, number));
            }
        }
    }

    fn map(
        &mut self,
        number: TileNumber,
        place: Option<Place>,
        serial: Serial,
        cells: &mut Cells,
    ) -> Change {
        let old = self.tiles.get(&number).and_then(|tile| tile.place.clone());
        let mut change = Change {
            run: number..number + 1,
            place: place.clone().or(old.clone()),
            was_mapped: old.is_some(),
            moves: false,
        };
        if old.as_ref().map(Place::key) == place.as_ref().map(Place::key) {
            return change;
        }
        let zeros = |cell: &Cell| matches!(cell.writes[..], [(_, Contents::Zeros)]);
        change.moves = old.is_some() && place.is_some();
        if let Some(cell) = old.as_ref().and_then(|old| cell(cells, old)) {
            cell.unmap((self.tiling.resource.id, number));
            change.moves &= !zeros(cell);
        }
        if let Some(cell) = place.as_ref().and_then(|new| cell(cells, new)) {
            cell.mappings += 1;
            change.moves &= !zeros(cell);
        }
        if number >= self.first_required() {
            self.present = self.present + u64::from(place.is_some()) - u64::from(old.is_some());
        }
        if place.is_some() || self.tiling.is_target() {
            self.tiles.insert(
                number,
                Tile {
                    place,
                    bound: serial,
                    ..Tile::default()
                },
            );
        } else {
            self.tiles.remove(&number);
        }
        change
    }

    /// Carries out one batch's entries for this resource. `before` is what the batch follows.
    pub fn bind(
        &mut self,
        entries: &[Entry],
        (serial, stamp, before): (Serial, Stamp, &Clock),
        host: &Clock,
        cells: &mut Cells,
        findings: &mut Findings,
    ) {
        let size = self.tiling.tile_bytes;
        let (mut changes, mut nulls) = (Vec::<Change>::new(), Vec::new());
        if entries.iter().any(|entry| entry.scrambles) {
            self.forget(OPAQUE, cells);
        }
        for (run, place) in entries
            .iter()
            .flat_map(Entry::placed)
            .filter(|(run, _)| !run.is_empty())
        {
            let numbers: Vec<_> = match place {
                Some(_) => run.clone().collect(),
                None => self.tiles.range(run.clone()).map(|tile| *tile.0).collect(),
            };
            for number in numbers {
                let place = place
                    .as_ref()
                    .map(|place| place.plus((number - run.start) * size));
                let change = self.map(number, place, serial, cells);
                match changes.last_mut() {
                    Some(last) if last.continues_in(&change, size) => last.run.end += 1,
                    _ => changes.push(change),
                }
            }
            if place.is_none() {
                nulls.push(Change {
                    run,
                    place,
                    was_mapped: false,
                    moves: false,
                });
            }
        }
        changes.append(&mut nulls);

        let bind = RecentBind { stamp, changes };
        for earlier in self
            .uses
            .iter()
            .filter(|earlier| !before.has(earlier.stamp()))
        {
            self.check_race(earlier, &[&bind], true, findings);
        }
        remember(&mut self.binds, bind, |bind| host.has(bind.stamp));
    }

    /// Checks a use against the binds so far, and keeps it for those to come.
    pub fn used(
        &mut self,
        by: &Arc<Use>,
        follows: impl Fn(Stamp) -> bool,
        host: &Clock,
        findings: &mut Findings,
    ) {
        while self.binds.front().is_some_and(|bind| host.has(bind.stamp)) {
            self.binds.pop_front();
        }
        let racing: Vec<_> = self
            .binds
            .iter()
            .filter(|bind| !follows(bind.stamp))
            .collect();
        if !racing.is_empty() {
            self.check_race(by, &racing, false, findings);
        }
        remember(&mut self.uses, by.clone(), |old| host.has(old.stamp()));
    }

    /// Reports the tiles that a use has in common with binds that it has no order against.
    ///
    /// A shader may keep away from the tiles of its view that are being streamed in or out, and
    /// real ones do. So those count only where they leave it no other tile.
    fn check_race(
        &self,
        by: &Use,
        binds: &[&RecentBind],
        work_first: bool,
        findings: &mut Findings,
    ) {
        let runs = self.tiling.runs(&by.access.region);
        let mut common = Vec::new();
        for change in binds.iter().flat_map(|bind| &bind.changes) {
            let first = runs.partition_point(|run| run.end <= change.run.start);
            let met = runs[first..]
                .iter()
                .take_while(|run| run.start < change.run.end);
            common.extend(met.map(|run| {
                (
                    change,
                    run.start.max(change.run.start)..run.end.min(change.run.end),
                )
            }));
        }
        if by.kind == Kind::Shader && self.tiling.residency {
            let mut racing: Vec<_> = common.iter().map(|(_, run)| run.clone()).collect();
            racing.sort_by_key(|run| run.start);
            let (mut racing, mut end) = (racing.into_iter().peekable(), 0);
            let tiles = runs.iter().flat_map(|run| self.tiles.range(run.clone()));
            let all = tiles
                .filter(|tile| tile.1.place.is_some())
                .all(|(&number, _)| {
                    while let Some(run) = racing.next_if(|run| run.start <= number) {
                        end = run.end.max(end);
                    }
                    number < end
                });
            let sampled = by.scope().access == Flags::SHADER_SAMPLED_READ;
            common.retain(|(change, _)| {
                let first_bind = change.place.is_some() && !work_first;
                change.moves || change.was_mapped && (all || !sampled) || first_bind && all
            });
        }
        for (change, run) in common {
            for tile in run.take(MAX_COUNTED) {
                let skip = (tile - change.run.start).saturating_mul(self.tiling.tile_bytes);
                let place = change.place.as_ref().map(|place| place.plus(skip));
                let mut parties = [Party::of(by, tile), Party::bind(&self.tiling, tile)];
                parties.rotate_left(usize::from(work_first));
                findings.explain(Fault::BindRace, parties, place.as_ref(), || {
                    format!("The work is in the stage {:?}", by.scope().stages)
                });
            }
        }
    }

    /// Reports a use of a resource that lacks a tile which it requires.
    pub fn check_bound(&self, by: &Use, findings: &mut Findings) {
        let (required, first) = (self.tiling.required, self.first_required());
        if self.present >= required || by.kind == Kind::Shader && by.access.reach == Reach::Possible
        {
            return;
        }
        let mapped = |number: &u64| {
            self.tiles
                .get(number)
                .is_some_and(|tile| tile.place.is_some())
        };
        let missing = (first..first + required)
            .find(|number| !mapped(number))
            .unwrap_or(first);
        let runs = self.tiling.runs(&by.access.region);
        let used = Party::of(by, runs.first().map_or(missing, |run| run.start));
        let absent = Party::new("vkQueueBindSparse", "has not bound", &self.tiling, missing);
        findings.explain(Fault::Unbound, [used, absent], None, || {
            format!(
                "{} of the {required} tiles that it needs are bound",
                self.present
            )
        });
    }
}

impl Change {
    fn continues_in(&self, next: &Self, tile_bytes: u64) -> bool {
        let length = (self.run.end - self.run.start) * tile_bytes;
        let end = self
            .place
            .as_ref()
            .map(|place| (place.memory.id, place.offset.saturating_add(length)));
        (self.run.end, self.was_mapped, self.moves) == (next.run.start, next.was_mapped, next.moves)
            && end == next.place.as_ref().map(Place::key)
    }
}
