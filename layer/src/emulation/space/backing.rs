//! One sparse resource: its page table, and the pages that the driver sees.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use ash::vk;

use super::PoolTile;
use super::geometry::{Geometry, Part};
use crate::emulation::TILE;
use crate::emulation::pages::Pages;
use crate::loader::util::FastMap;
use crate::track::{Region, Resource};

/// The usual page. Wiping this far beside a cell frees the pages that it shares with NULL cells.
const WIPE_MARGIN: usize = 4096;

/// What it takes to make the driver renew the texels that it derives from an image's.
#[derive(Default)]
pub struct Derived {
    /// By layer and level, those whose layout is not `UNDEFINED`.
    pub layouts: FastMap<(u32, u32), vk::ImageLayout>,
    /// The layers and levels that the host has changed.
    pub changed: BTreeSet<(u32, u32)>,
}

pub struct Backing {
    pub resource: Arc<Resource>,
    pub geometry: Geometry,
    pub pages: Pages,
    pub table: Vec<Option<PoolTile>>,
    /// Cells of a tiled image whose pages do not hold what its mapping shows.
    pub outdated: BTreeSet<u32>,
    /// Under `hostile`, cells that need a clear or a copy before they are rendered to.
    pub stale: BTreeSet<u32>,
    pub derived: Option<Derived>,
    /// Which of the messages that come once for a resource have been sent.
    pub reported_metadata: bool,
    pub reported_depth: bool,
    pub reported_stores: bool,
    pub reported_possible: bool,
}

impl Backing {
    pub fn new(resource: Arc<Resource>, geometry: Geometry, pages: Pages, derives: bool) -> Self {
        Self {
            table: vec![None; geometry.tile_count() as usize],
            resource,
            geometry,
            pages,
            outdated: BTreeSet::new(),
            stale: BTreeSet::new(),
            derived: derives.then(Derived::default),
            reported_metadata: false,
            reported_depth: false,
            reported_stores: false,
            reported_possible: false,
        }
    }

    pub fn is_tiled(&self) -> bool {
        self.geometry.tiling().is_some()
    }

    pub fn pool_tile(&self, cell: u32) -> Option<PoolTile> {
        self.table[self.geometry.tile_of(cell) as usize]
    }

    pub fn lacks_metadata(&self) -> bool {
        let mut tiles = self
            .geometry
            .tiling()
            .map_or(0..0, |tiling| tiling.metadata_tiles());
        tiles.any(|tile| self.table[tile as usize].is_none())
    }

    /// The outdated cells that a region touches, at a cost that follows their number.
    pub fn outdated_in(&self, region: &Region) -> Vec<(u32, Part)> {
        let mut found = Vec::new();
        if !self.outdated.is_empty() {
            for span in self.geometry.spans(region) {
                let cells = self.outdated.range(span.hull());
                found.extend(cells.filter_map(|&cell| Some((cell, span.part(cell)?))));
            }
        }
        found
    }

    fn note_change(&mut self, cell: u32) {
        if let Some((derived, tiling)) = self.derived.as_mut().zip(self.geometry.tiling()) {
            let position = tiling.position(cell);
            derived.changed.insert((position.layer, position.level));
        }
    }

    /// Copies a cell from a tile's bytes into the pages.
    pub fn scatter(&mut self, index: u32, tile: &[u8]) {
        let cell = self.geometry.cell(index);
        for (in_pages, in_tile) in cell.rows(&cell.whole()) {
            self.pages
                .bytes_mut(in_pages)
                .copy_from_slice(&tile[in_tile]);
        }
        self.note_change(index);
    }

    /// Copies part of a cell from the pages into a tile's bytes.
    pub fn gather(&self, cell: u32, part: &Part, tile: &mut [u8]) {
        for (in_pages, in_tile) in self.geometry.cell(cell).rows(part) {
            tile[in_tile].copy_from_slice(self.pages.bytes(in_pages));
        }
    }

    /// A hash of a cell's bytes, to tell whether a shader has changed them.
    pub fn digest(&self, cell: u32) -> u64 {
        // Each step can be undone, so a change to one word always shows.
        let step = |hash: u64, word: u64| {
            (hash ^ word)
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                .rotate_left(29)
        };
        let cell = self.geometry.cell(cell);
        cell.rows(&cell.whole()).fold(0, |hash, (in_pages, _)| {
            let (words, rest) = self.pages.bytes(in_pages).as_chunks();
            let hash = words
                .iter()
                .fold(hash, |hash, word| step(hash, u64::from_ne_bytes(*word)));
            rest.iter()
                .fold(hash, |hash, &byte| step(hash, byte.into()))
        })
    }

    /// Returns NULL cells to blank, and frees their pages as far as mapped neighbours allow.
    pub fn wipe(&mut self, mut cells: Vec<u32>) {
        cells.sort_unstable();
        let (mut open, mut done) = (0..0, 0);
        let mut cells = cells.into_iter().peekable();
        while let Some(first) = cells.next() {
            if first < done {
                continue;
            }
            let (row, margin) = self.row_of(first);
            let is_null = |cell: &u32| row.contains(cell) && self.pool_tile(*cell).is_none();
            let start = (first.saturating_sub(margin)..first)
                .rev()
                .take_while(is_null)
                .last();
            let mut run = start.unwrap_or(first)..first + 1;
            let mut reach = run.end + margin;
            while is_null(&run.end) {
                while let Some(cell) = cells.next_if(|&cell| cell <= run.end) {
                    reach = cell + 1 + margin;
                }
                if run.end >= reach {
                    break;
                }
                run.end += 1;
            }
            done = run.end;

            self.note_change(first);
            for bytes in self.run_rows(&run, run == row) {
                if bytes.start != open.end {
                    self.pages.wipe(std::mem::replace(&mut open, bytes.clone()));
                }
                open.end = bytes.end;
            }
        }
        self.pages.wipe(open);
    }

    /// The cells that lie side by side with `cell`, and how many of them a page can span.
    fn row_of(&self, cell: u32) -> (Range<u32>, u32) {
        let Some(tiling) = self.geometry.tiling() else {
            return (0..self.geometry.tile_count(), 0);
        };
        let position = tiling.position(cell);
        let first = cell - position.at[0];
        let margin = WIPE_MARGIN as u32 / (tiling.shape[0] * tiling.format.block_bytes);
        (
            first..first + tiling.levels[position.level as usize].grid[0],
            margin,
        )
    }

    /// The bytes of cells that lie side by side, row by row.
    fn run_rows(
        &self,
        run: &Range<u32>,
        full_width: bool,
    ) -> impl Iterator<Item = Range<usize>> + use<> {
        let (first, last) = (
            self.geometry.cell(run.start),
            self.geometry.cell(run.end - 1),
        );
        let mut part = first.whole();
        part[0].end = last.in_pages.offset + last.extent[0] - first.in_pages.offset;
        // With the padding between them, full rows join into one range.
        let len = part[0]
            .end
            .max(if full_width { first.in_pages.row } else { 0 });
        let limit = self.pages.len();
        first
            .rows(&part)
            .map(move |(bytes, _)| bytes.start..limit.min(bytes.start + len))
    }
}

/// The bytes of some tiles of a linear resource.
pub fn tile_bytes(tiles: Range<u32>) -> Range<usize> {
    tiles.start as usize * TILE..tiles.end as usize * TILE
}
