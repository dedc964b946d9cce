//! Mapping tiles

use tilebind::d3d11::{MappingArrays, TileRegionSize};
use tilebind::{Argument, MappingFlags, Result};
use tilebind_model::error::at_most;

use crate::base::*;
use crate::edge::{Handle, In, known_flags};
use crate::report::call;
use crate::types::*;

/// A promise that no earlier work that may still run uses the tiles being changed.
pub const TILEBIND_TILE_MAPPING_NO_OVERWRITE: u32 = 0x1;
/// The range's tiles are mapped to nothing.
pub const TILEBIND_TILE_RANGE_NULL: u32 = 0x1;
/// The range's tiles stay as they are.
pub const TILEBIND_TILE_RANGE_SKIP: u32 = 0x2;
/// The range's tiles are all mapped to one pool tile.
pub const TILEBIND_TILE_RANGE_REUSE_SINGLE_TILE: u32 = 0x4;

/// Walks the regions' tiles and the ranges' side by side, and maps each of the first to the second.
/// A resource maps one pool at a time: naming another first unmaps all its tiles.
///
/// NULL coordinates, with one region, start at the first tile. NULL sizes are one tile each or,
/// with NULL coordinates too, the whole resource. NULL range flags are 0. NULL counts are 1 each or,
/// with one range, all the tiles. The pool and the offsets may be NULL if no range needs them.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindUpdateTileMappings(
    pDevice: Handle<TilebindDevice>,
    pTiledResource: Handle<TilebindResource>,
    NumTiledResourceRegions: u32,
    pTiledResourceRegionStartCoordinates: In<TILEBIND_TILED_RESOURCE_COORDINATE>,
    pTiledResourceRegionSizes: In<TILEBIND_TILE_REGION_SIZE>,
    pTilePool: Handle<TilebindPool>,
    NumRanges: u32,
    pRangeFlags: In<u32>,
    pTilePoolStartOffsets: In<u32>,
    pRangeTileCounts: In<u32>,
    Flags: u32,
) -> TILEBIND_RESULT {
    call(|| {
        let (context, resource) = (pDevice.context()?, pTiledResource.get("pTiledResource")?);
        let (pool, flags) = (
            pTilePool.optional(|pool| pool.get("pTilePool"))?,
            flags(Flags)?,
        );
        with_arrays(
            (
                NumTiledResourceRegions,
                pTiledResourceRegionStartCoordinates,
                pTiledResourceRegionSizes.typed(),
            ),
            (
                NumRanges,
                [pRangeFlags, pTilePoolStartOffsets, pRangeTileCounts],
            ),
            |arrays| context.update_tile_mappings_from_arrays(resource, pool, arrays, flags),
        )
    })
}

/// Gives one region the mappings of another. Overlap acts as if through a temporary. If the source
/// maps another pool than the destination, all of the destination is unmapped first.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCopyTileMappings(
    pDevice: Handle<TilebindDevice>,
    pDestTiledResource: Handle<TilebindResource>,
    pDestRegionStartCoordinate: In<TILEBIND_TILED_RESOURCE_COORDINATE>,
    pSourceTiledResource: Handle<TilebindResource>,
    pSourceRegionStartCoordinate: In<TILEBIND_TILED_RESOURCE_COORDINATE>,
    pTileRegionSize: In<TILEBIND_TILE_REGION_SIZE>,
    Flags: u32,
) -> TILEBIND_RESULT {
    call(|| {
        pDevice.context()?.copy_tile_mappings(
            pDestTiledResource.get("pDestTiledResource")?,
            pDestRegionStartCoordinate
                .get("pDestRegionStartCoordinate")?
                .into(),
            pSourceTiledResource.get("pSourceTiledResource")?,
            pSourceRegionStartCoordinate.region(pTileRegionSize.typed())?,
            flags(Flags)?,
        )
    })
}

fn flags(flags: u32) -> Result<MappingFlags> {
    known_flags("Flags", flags, TILEBIND_TILE_MAPPING_NO_OVERWRITE)?;
    Ok(MappingFlags::from_bits_retain(flags))
}

/// Lends a mapping call's arrays to `map`. A count past its limit is refused before any is read.
pub(crate) fn with_arrays(
    (num_regions, coords, sizes): (
        u32,
        In<TILEBIND_TILED_RESOURCE_COORDINATE>,
        In<TileRegionSize>,
    ),
    (num_ranges, [flags, offsets, counts]): (u32, [In<u32>; 3]),
    map: impl FnOnce(&MappingArrays<'_>) -> Result<()>,
) -> Result<()> {
    at_most(
        Argument::new("num_regions"),
        num_regions,
        TILEBIND_MAX_REGIONS,
    )?;
    at_most(Argument::new("num_ranges"), num_ranges, TILEBIND_MAX_RANGES)?;
    map(&MappingArrays {
        num_regions,
        coords: coords.typed().optional_array("coords", num_regions)?,
        sizes: sizes.optional_array("sizes", num_regions)?,
        num_ranges,
        range_flags: flags.optional_array("range_flags", num_ranges)?,
        pool_offsets: offsets.optional_array("pool_offsets", num_ranges)?,
        range_counts: counts.optional_array("range_counts", num_ranges)?,
    })
}
