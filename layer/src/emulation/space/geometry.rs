//! Where the bytes of a cell are: among its resource's pages, and in its tile.
//!
//! A buffer's cells are its tiles, each one long row. An image's are those of its [`Tiling`].

use std::ops::Range;
use std::sync::Arc;

use crate::emulation::TILE;
use crate::emulation::tiling::{Position, Tiling};
use crate::track::{Region, Texels};

/// A box in a cell: bytes along a row, rows, and slices. Samples count as slices.
pub type Part = [Range<usize>; 3];

/// Where a box of bytes starts, and how far apart its rows and slices are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Layout {
    pub offset: usize,
    pub row: usize,
    pub slice: usize,
}

impl Layout {
    pub fn at(&self, [byte, row, slice]: [usize; 3]) -> usize {
        self.offset + byte + row * self.row + slice * self.slice
    }
}

#[derive(Clone, Debug)]
pub struct Cell {
    /// Bytes along a row, rows and slices.
    pub extent: [usize; 3],
    pub in_pages: Layout,
    pub in_tile: Layout,
}

impl Cell {
    pub fn whole(&self) -> Part {
        self.extent.map(|side| 0..side)
    }

    /// Each row of a part, as its bytes among the pages and its bytes in the tile.
    pub fn rows(
        &self,
        [bytes, rows, slices]: &Part,
    ) -> impl Iterator<Item = (Range<usize>, Range<usize>)> + use<> {
        let (start, len, rows) = (bytes.start, bytes.len(), rows.clone());
        let (in_pages, in_tile) = (self.in_pages, self.in_tile);
        let starts = slices
            .clone()
            .flat_map(move |slice| rows.clone().map(move |row| [start, row, slice]));
        starts.map(move |start| {
            let (pages, tile) = (in_pages.at(start), in_tile.at(start));
            (pages..pages + len, tile..tile + len)
        })
    }
}

#[derive(Clone, Debug)]
pub enum Geometry {
    /// A buffer, or an image that is bound only opaquely. Its pages alias its pool tiles.
    Linear { tiles: u32 },
    /// A partly resident image. Its pages hold a copy of its pool tiles, in the driver's layout.
    Tiled {
        tiling: Arc<Tiling>,
        /// By layer and level.
        subresources: Arc<[Layout]>,
    },
}

impl Geometry {
    pub fn tiling(&self) -> Option<&Tiling> {
        match self {
            Self::Linear { .. } => None,
            Self::Tiled { tiling, .. } => Some(tiling),
        }
    }

    pub fn tile_count(&self) -> u32 {
        match self {
            Self::Linear { tiles } => *tiles,
            Self::Tiled { tiling, .. } => tiling.tile_count(),
        }
    }

    pub fn tile_of(&self, cell: u32) -> u32 {
        self.tiling().map_or(cell, |tiling| tiling.place(cell).0)
    }

    pub fn cell(&self, cell: u32) -> Cell {
        let Self::Tiled {
            tiling,
            subresources,
        } = self
        else {
            let in_pages = Layout {
                offset: cell as usize * TILE,
                ..Layout::default()
            };
            return Cell {
                extent: [TILE, 1, 1],
                in_pages,
                in_tile: Layout::default(),
            };
        };
        let position = tiling.position(cell);
        let in_bytes = |[x, y, z]: [u32; 3]| {
            [x * tiling.format.block_bytes, y, z * tiling.samples].map(|n| n as usize)
        };
        let extent = in_bytes(tiling.extent(position));
        let packed = position.level >= tiling.first_packed;
        let [row, rows, _] = if packed {
            extent
        } else {
            in_bytes(tiling.shape)
        };
        let level =
            subresources[position.layer as usize * tiling.levels.len() + position.level as usize];
        let origin = in_bytes([0, 1, 2].map(|axis| position.at[axis] * tiling.shape[axis]));
        Cell {
            extent,
            in_pages: Layout {
                offset: level.at(origin),
                ..level
            },
            in_tile: Layout {
                offset: tiling.place(cell).1,
                row,
                slice: row * rows,
            },
        }
    }

    /// A region as boxes of cells. The texels of an opaque image are in no cell that we know.
    pub fn spans(&self, region: &Region) -> Vec<Span<'_>> {
        match (self, region) {
            (Self::Linear { .. }, Region::Bytes(bytes)) if !bytes.is_empty() => {
                vec![Span::Bytes(bytes.start as usize..bytes.end as usize)]
            }
            (Self::Tiled { tiling, .. }, Region::Texels(texels)) => texel_spans(tiling, texels),
            _ => Vec::new(),
        }
    }

    /// Calls `visit` with each cell that a region touches, and the part that it touches.
    pub fn visit(&self, region: &Region, mut visit: impl FnMut(u32, Part)) {
        self.spans(region)
            .iter()
            .for_each(|span| span.visit(&mut visit));
    }
}

fn texel_spans<'a>(tiling: &'a Tiling, texels: &Texels) -> Vec<Span<'a>> {
    let sides = [tiling.format.block_side, tiling.format.block_side, 1];
    let mut spans = Vec::new();
    for level in texels.levels.clone() {
        let limit = tiling.levels[level as usize].blocks;
        let blocks = [0, 1, 2].map(|axis| {
            let Range { start, end } = texels.bounds[axis];
            start / sides[axis]..if start < end {
                end.div_ceil(sides[axis]).min(limit[axis])
            } else {
                0
            }
        });
        if !blocks.iter().any(Range::is_empty) {
            let span = |layer| Span::Blocks {
                tiling,
                layer,
                level,
                blocks: blocks.clone(),
            };
            spans.extend(texels.layers.clone().map(span));
        }
    }
    spans
}

/// A range of bytes, or a box in one subresource. It is never empty.
pub enum Span<'a> {
    Bytes(Range<usize>),
    Blocks {
        tiling: &'a Tiling,
        layer: u32,
        level: u32,
        blocks: [Range<u32>; 3],
    },
}

/// The part of `range` in the `index`th piece of `size`, counted from the start of that piece.
fn clip(range: Range<usize>, index: u32, size: usize) -> Range<usize> {
    let origin = index as usize * size;
    range.start.saturating_sub(origin)..range.end.saturating_sub(origin).min(size)
}

impl Span<'_> {
    /// From the first cell that it touches to the last. Cells between may lie outside it.
    pub fn hull(&self) -> Range<u32> {
        match *self {
            Self::Bytes(ref bytes) => (bytes.start / TILE) as u32..bytes.end.div_ceil(TILE) as u32,
            Self::Blocks {
                tiling,
                layer,
                level,
                ref blocks,
            } => {
                let cell = |corner: fn(&Range<u32>) -> u32| {
                    let at = [0, 1, 2].map(|axis| corner(&blocks[axis]) / tiling.shape[axis]);
                    tiling.cell(Position { layer, level, at })
                };
                cell(|blocks| blocks.start)..cell(|blocks| blocks.end - 1) + 1
            }
        }
    }

    /// What it touches of a cell in its hull.
    pub fn part(&self, cell: u32) -> Option<Part> {
        let part = match self {
            Self::Bytes(bytes) => [clip(bytes.clone(), cell, TILE), 0..1, 0..1],
            Self::Blocks { tiling, blocks, .. } => {
                let at = tiling.position(cell).at;
                let scale = [tiling.format.block_bytes, 1, tiling.samples].map(|n| n as usize);
                [0, 1, 2].map(|axis| {
                    let blocks = blocks[axis].start as usize..blocks[axis].end as usize;
                    let blocks = clip(blocks, at[axis], tiling.shape[axis] as usize);
                    blocks.start * scale[axis]..blocks.end * scale[axis]
                })
            }
        };
        (!part.iter().any(Range::is_empty)).then_some(part)
    }

    fn visit(&self, visit: &mut impl FnMut(u32, Part)) {
        let mut cell = |cell| {
            self.part(cell)
                .into_iter()
                .for_each(|part| visit(cell, part))
        };
        match *self {
            Self::Bytes(_) => self.hull().for_each(cell),
            Self::Blocks {
                tiling,
                layer,
                level,
                ref blocks,
            } => {
                let [xs, ys, zs] = [0, 1, 2].map(|axis| {
                    let side = tiling.shape[axis];
                    blocks[axis].start / side..blocks[axis].end.div_ceil(side)
                });
                for (z, y) in zs.flat_map(|z| ys.clone().map(move |y| (z, y))) {
                    let row = tiling.cell(Position {
                        layer,
                        level,
                        at: [0, y, z],
                    });
                    xs.clone().for_each(|x| cell(row + x));
                }
            }
        }
    }
}
