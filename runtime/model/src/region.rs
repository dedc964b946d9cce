//! Regions of resource tiles and ranges of pool tiles: the two sides of a mapping call.

use std::ops::Range;

use crate::error::{Argument, Result, at_most};
use crate::ids::{PoolTile, TileCoord};
use crate::rules::Dimension;
use crate::tiling::Tiling;

/// A set of a resource's tiles, in the order in which a call walks them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Region {
    /// Every tile of every subresource.
    All,
    /// `count` tiles along x, then y, then z, and on into the following subresources.
    Run {
        /// The first tile.
        start: TileCoord,
        /// The number of tiles.
        count: u32,
    },
    /// A box in one standard mip, walked along x, then y, then z.
    Box {
        /// The corner.
        start: TileCoord,
        /// Width, height and depth in tiles. In an array, depth steps through layers.
        size: [u32; 3],
    },
}

impl Region {
    /// The one tile at `start`.
    pub const fn tile(start: TileCoord) -> Self {
        Self::Run { start, count: 1 }
    }

    /// A box of depth 1.
    pub const fn rect(start: TileCoord, width: u32, height: u32) -> Self {
        Self::Box {
            start,
            size: [width, height, 1],
        }
    }

    /// A region of the same shape that begins at `start`.
    pub(crate) fn moved_to(self, start: TileCoord, all: u32) -> Self {
        match self {
            Self::All => Self::Run { start, count: all },
            Self::Run { count, .. } => Self::Run { start, count },
            Self::Box { size, .. } => Self::Box { start, size },
        }
    }
}

/// What the next tiles of a call's regions are mapped to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TileRange {
    /// Consecutive pool tiles.
    Pool {
        /// The first pool tile.
        first: PoolTile,
        /// The number of tiles.
        count: u32,
    },
    /// One pool tile for them all (`REUSE_SINGLE_TILE`).
    Reuse {
        /// The pool tile.
        tile: PoolTile,
        /// The number of resource tiles that share it.
        count: u32,
    },
    /// No memory.
    Null {
        /// The number of tiles.
        count: u32,
    },
    /// Whatever they are mapped to now.
    Skip {
        /// The number of tiles.
        count: u32,
    },
}

impl TileRange {
    /// The number of resource tiles that the range stands for.
    pub const fn count(self) -> u32 {
        match self {
            Self::Pool { count, .. }
            | Self::Reuse { count, .. }
            | Self::Null { count }
            | Self::Skip { count } => count,
        }
    }
}

bitflags::bitflags! {
    /// Options of a mapping call, with the values of `D3D11_TILE_MAPPING_FLAG`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct MappingFlags: u32 {
        /// A promise that no earlier work that may still run uses the tiles being changed.
        /// The bind then does not wait for that work, if every call in it makes the promise.
        const NO_OVERWRITE = 1;
    }
}

/// A checked region, as equally long runs of consecutive tile indices.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Runs {
    pub first: u32,
    pub size: [u32; 3],
    pub row_step: u32,
    pub slice_step: u32,
}

impl Runs {
    pub fn single(first: u32, count: u32) -> Self {
        Self {
            first,
            size: [count, 1, 1],
            row_step: 0,
            slice_step: 0,
        }
    }

    pub fn tile_count(self) -> u32 {
        self.size[0] * self.size[1] * self.size[2]
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Range<u32>> + Clone {
        let [width, height, depth] = self.size;
        let (mut y, mut z) = (0, 0);
        std::iter::from_fn(move || {
            let start =
                (z < depth).then(|| self.first + z * self.slice_step + y * self.row_step)?;
            (y, z) = if y + 1 < height {
                (y + 1, z)
            } else {
                (0, z + 1)
            };
            Some(start..start + width)
        })
    }

    pub fn tiles(self) -> impl Iterator<Item = u32> + Clone {
        self.iter().flatten()
    }
}

impl Tiling {
    /// Checks `region` and gives its number of tiles.
    pub fn tiles_in(&self, region: Region) -> Result<u32> {
        Ok(self.runs(Argument::new("region"), region)?.tile_count())
    }

    #[inline(always)]
    pub(crate) fn runs(&self, argument: Argument, region: Region) -> Result<Runs> {
        match region {
            Region::All => Ok(Runs::single(0, self.tile_count())),
            Region::Run { start, count } => {
                let first = self.locate(argument, start)?.0.0;
                at_most(argument.dot("count"), count, self.tile_count() - first)?;
                Ok(Runs::single(first, count))
            }
            Region::Box { start, size } => {
                let (first, grid) = self.locate(argument, start)?;
                self.require_standard(argument, start.subresource)?;
                let (slices, slice_step) = match self.dimension {
                    Dimension::Image3D => (grid[2] - start.z, grid[0] * grid[1]),
                    _ => (
                        self.layers - self.split(start.subresource).1,
                        self.layer_tiles,
                    ),
                };
                at_most(argument.dot("width"), size[0], grid[0] - start.x)?;
                at_most(argument.dot("height"), size[1], grid[1] - start.y)?;
                at_most(argument.dot("depth"), size[2], slices)?;
                let size = if size.contains(&0) { [0; 3] } else { size };
                Ok(Runs {
                    first: first.0,
                    size,
                    row_step: grid[0],
                    slice_step,
                })
            }
        }
    }

    /// The packed tiles that hold `layer`'s packed mips.
    pub(crate) fn tail_runs(&self, layer: u32) -> Runs {
        let layers = self.tail_layers(layer);
        Runs {
            first: layers.start * self.layer_tiles + self.standard_tiles,
            size: [self.packed_tiles(), layers.len() as u32, 1],
            row_step: self.layer_tiles,
            slice_step: 0,
        }
    }
}
