//! Direct3D 11's argument structs and parallel arrays, and how they decode into the typed API.

use crate::error::{Argument, Error, Result, at_most, equal, require};
use crate::ids::{PoolTile, TileCoord};
use crate::limits::{MAX_CALL_TILES, MAX_RANGES, MAX_REGIONS};
use crate::region::{Region, TileRange};
use crate::tiling::Tiling;

/// `D3D11_TILE_RANGE_NULL`.
pub const TILE_RANGE_NULL: u32 = 1;
/// `D3D11_TILE_RANGE_SKIP`.
pub const TILE_RANGE_SKIP: u32 = 2;
/// `D3D11_TILE_RANGE_REUSE_SINGLE_TILE`.
pub const TILE_RANGE_REUSE_SINGLE_TILE: u32 = 4;

/// `D3D11_TILE_REGION_SIZE`, with its layout. Direct3D 12's is the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct TileRegionSize {
    /// The number of tiles. For a box it must be the product of the sides.
    pub num_tiles: u32,
    /// Non-zero for a box, zero for a run.
    pub use_box: i32,
    /// The box's width.
    pub width: u32,
    /// The box's height.
    pub height: u16,
    /// The box's depth.
    pub depth: u16,
}

impl TileRegionSize {
    /// The region of this size that begins at `start`.
    pub fn at(self, start: TileCoord) -> Result<Region> {
        self.decode(Argument::new("size"), start)
    }

    fn decode(self, argument: Argument, start: TileCoord) -> Result<Region> {
        if self.use_box == 0 {
            return Ok(Region::Run {
                start,
                count: self.num_tiles,
            });
        }
        let size = [self.width, self.height.into(), self.depth.into()];
        let product: u64 = size.map(u64::from).iter().product();
        equal(argument.dot("num_tiles"), self.num_tiles, product)?;
        Ok(Region::Box { start, size })
    }
}

/// The arrays of `UpdateTileMappings`, in Direct3D 11 and 12 alike. `None` is a NULL pointer.
/// An array may be longer than its count.
#[derive(Clone, Copy, Debug, Default)]
pub struct MappingArrays<'a> {
    /// The number of regions.
    pub num_regions: u32,
    /// Where each region starts. With one region, `None` is the first tile.
    pub coords: Option<&'a [TileCoord]>,
    /// Each region's size. `None` is one tile each or, with no `coords` either, the whole resource.
    pub sizes: Option<&'a [TileRegionSize]>,
    /// The number of ranges.
    pub num_ranges: u32,
    /// Each range's kind: 0 or one `TILE_RANGE_` value. `None` is 0 for all.
    pub range_flags: Option<&'a [u32]>,
    /// Each range's first pool tile. `None` will do if every range is NULL or SKIP.
    pub pool_offsets: Option<&'a [u32]>,
    /// Each range's number of tiles. `None` is one tile each or, with one range, all the regions' tiles.
    pub range_counts: Option<&'a [u32]>,
}

/// A call's regions and ranges, with the defaults filled in. Reuse one to save allocations.
#[derive(Debug, Default)]
pub struct Decoded {
    /// The regions.
    pub regions: Vec<Region>,
    /// The ranges.
    pub ranges: Vec<TileRange>,
}

impl Decoded {
    /// Replaces the contents with what `arrays` says about a resource with this `tiling`.
    pub fn decode(&mut self, tiling: &Tiling, arrays: &MappingArrays<'_>) -> Result<()> {
        at_most(
            Argument::new("num_regions"),
            arrays.num_regions,
            MAX_REGIONS,
        )?;
        at_most(Argument::new("num_ranges"), arrays.num_ranges, MAX_RANGES)?;
        let coords = array("coords", arrays.coords, arrays.num_regions)?;
        let sizes = array("sizes", arrays.sizes, arrays.num_regions)?;
        let flags = array("range_flags", arrays.range_flags, arrays.num_ranges)?;
        let offsets = array("pool_offsets", arrays.pool_offsets, arrays.num_ranges)?;
        let counts = array("range_counts", arrays.range_counts, arrays.num_ranges)?;
        require(
            coords.is_some() || arrays.num_regions <= 1,
            Argument::new("coords"),
            "is NULL, but there is more than one region",
        )?;

        self.regions.clear();
        for index in 0..arrays.num_regions as usize {
            let start = coords.map(|coords| coords[index]);
            self.regions.push(match (start, sizes) {
                (None, None) => Region::All,
                (Some(start), None) => Region::tile(start),
                (_, Some(sizes)) => sizes[index]
                    .decode(Argument::new("sizes").at(index), start.unwrap_or_default())?,
            });
        }

        self.ranges.clear();
        for index in 0..arrays.num_ranges as usize {
            let count = match counts {
                Some(counts) => counts[index],
                None if arrays.num_ranges == 1 => count_tiles(tiling, &self.regions)?,
                None => 1,
            };
            let offset = || match offsets {
                Some(offsets) => Ok(PoolTile(offsets[index])),
                None => Err(Error::Invalid {
                    argument: Argument::new("pool_offsets"),
                    reason: "is NULL, but a range maps pool tiles",
                }),
            };
            self.ranges
                .push(match flags.map_or(0, |flags| flags[index]) {
                    0 => TileRange::Pool {
                        first: offset()?,
                        count,
                    },
                    TILE_RANGE_NULL => TileRange::Null { count },
                    TILE_RANGE_SKIP => TileRange::Skip { count },
                    TILE_RANGE_REUSE_SINGLE_TILE => TileRange::Reuse {
                        tile: offset()?,
                        count,
                    },
                    _ => {
                        return Err(Error::Invalid {
                            argument: Argument::new("range_flags").at(index),
                            reason: "is not 0, NULL (1), SKIP (2) or REUSE_SINGLE_TILE (4)",
                        });
                    }
                });
        }
        Ok(())
    }
}

fn array<'a, T>(name: &'static str, array: Option<&'a [T]>, count: u32) -> Result<Option<&'a [T]>> {
    if let Some(array) = array.filter(|array| array.len() < count as usize) {
        equal(Argument::new(name).dot("len"), array.len() as u64, count)?;
    }
    Ok(array)
}

/// Checks `regions` and counts their tiles.
pub(crate) fn count_tiles(tiling: &Tiling, regions: &[Region]) -> Result<u32> {
    let argument = Argument::new("regions");
    at_most(argument.dot("len"), regions.len() as u64, MAX_REGIONS)?;
    let mut total = 0_u64;
    for (index, &region) in regions.iter().enumerate() {
        total += u64::from(tiling.runs(argument.at(index), region)?.tile_count());
    }
    at_most(argument.dot("tiles"), total, MAX_CALL_TILES)?;
    Ok(total as u32)
}
