//! Tiles, texels and areas

use std::mem::offset_of;

use tilebind::d3d11::TileRegionSize;
use tilebind::{Area, Duplicate, Mapping, Region, ResourceTile, Result, TexelBox, TileCoord};

use crate::base::TILEBIND_BOOL;
use crate::edge::{In, invalid};

/// A tile's position, in tiles. In packed mips, `X` counts through the layer's packed tiles.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct TILEBIND_TILED_RESOURCE_COORDINATE {
    X: u32,
    Y: u32,
    Z: u32,
    /// `mip + layer * mip count`.
    Subresource: u32,
}

/// The size of a region: a run of tiles, or a box.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_TILE_REGION_SIZE {
    /// For a box it must be the product of the sides.
    NumTiles: u32,
    bUseBox: TILEBIND_BOOL,
    Width: u32,
    Height: u16,
    /// Slices of a 3D image, or layers of an array.
    Depth: u16,
}

/// A box of texels in one subresource. A buffer is one row whose texels are bytes.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_TEXEL_BOX {
    Offset: [u64; 3],
    Extent: [u64; 3],
    Subresource: u32,
}

/// The whole resource.
pub const TILEBIND_AREA_ALL: u32 = 0;
/// The tiles of `Start` and `Size`.
pub const TILEBIND_AREA_TILES: u32 = 1;
/// The mips and layers of `FirstMip` to `NumLayers`, as an image view has them.
pub const TILEBIND_AREA_SUBRESOURCES: u32 = 2;
/// The texels of `Texels`.
pub const TILEBIND_AREA_TEXELS: u32 = 3;

/// The part of a resource that a command may reach. All zeros is the whole resource.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_AREA {
    /// One `TILEBIND_AREA_` value. It says which other fields count.
    Kind: u32,
    Start: TILEBIND_TILED_RESOURCE_COORDINATE,
    Size: TILEBIND_TILE_REGION_SIZE,
    FirstMip: u32,
    NumMips: u32,
    FirstLayer: u32,
    NumLayers: u32,
    Texels: TILEBIND_TEXEL_BOX,
}

/// Where a resource tile points.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct TILEBIND_MAPPING {
    /// `TILEBIND_POOL_INFO.Id`, or 0 for a NULL tile.
    PoolId: u64,
    PoolTile: u32,
}

/// One tile of one resource.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct TILEBIND_RESOURCE_TILE {
    /// `TILEBIND_RESOURCE_INFO.Id`.
    ResourceId: u64,
    Coordinate: TILEBIND_TILED_RESOURCE_COORDINATE,
}

/// Two resource tiles that are mapped to one pool tile.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct TILEBIND_DUPLICATE {
    pub(crate) First: TILEBIND_RESOURCE_TILE,
    Second: TILEBIND_RESOURCE_TILE,
    Mapping: TILEBIND_MAPPING,
}

impl From<TILEBIND_TILED_RESOURCE_COORDINATE> for TileCoord {
    fn from(coord: TILEBIND_TILED_RESOURCE_COORDINATE) -> Self {
        Self::new(coord.X, coord.Y, coord.Z, coord.Subresource)
    }
}

impl From<TileCoord> for TILEBIND_TILED_RESOURCE_COORDINATE {
    fn from(coord: TileCoord) -> Self {
        Self {
            X: coord.x,
            Y: coord.y,
            Z: coord.z,
            Subresource: coord.subresource,
        }
    }
}

impl From<TILEBIND_TILE_REGION_SIZE> for TileRegionSize {
    fn from(size: TILEBIND_TILE_REGION_SIZE) -> Self {
        Self {
            num_tiles: size.NumTiles,
            use_box: size.bUseBox,
            width: size.Width,
            height: size.Height,
            depth: size.Depth,
        }
    }
}

impl From<TILEBIND_TEXEL_BOX> for TexelBox {
    fn from(texels: TILEBIND_TEXEL_BOX) -> Self {
        Self {
            subresource: texels.Subresource,
            offset: texels.Offset,
            extent: texels.Extent,
        }
    }
}

impl From<TexelBox> for TILEBIND_TEXEL_BOX {
    fn from(texels: TexelBox) -> Self {
        Self {
            Offset: texels.offset,
            Extent: texels.extent,
            Subresource: texels.subresource,
        }
    }
}

impl From<Mapping> for TILEBIND_MAPPING {
    fn from(mapping: Mapping) -> Self {
        Self {
            PoolId: mapping.pool.into(),
            PoolTile: mapping.tile.0,
        }
    }
}

impl From<&ResourceTile> for TILEBIND_RESOURCE_TILE {
    fn from(tile: &ResourceTile) -> Self {
        Self {
            ResourceId: tile.resource.into(),
            Coordinate: tile.coord.into(),
        }
    }
}

impl From<&Duplicate> for TILEBIND_DUPLICATE {
    fn from(duplicate: &Duplicate) -> Self {
        Self {
            First: (&duplicate.first).into(),
            Second: (&duplicate.second).into(),
            Mapping: duplicate.mapping.into(),
        }
    }
}

impl TILEBIND_AREA {
    pub(crate) fn decode(self) -> Result<Area> {
        Ok(match self.Kind {
            TILEBIND_AREA_ALL => Area::All,
            TILEBIND_AREA_TILES => {
                Area::Tiles(TileRegionSize::from(self.Size).at(self.Start.into())?)
            }
            TILEBIND_AREA_SUBRESOURCES => Area::Subresources {
                first_mip: self.FirstMip,
                mips: self.NumMips,
                first_layer: self.FirstLayer,
                layers: self.NumLayers,
            },
            TILEBIND_AREA_TEXELS => Area::Texels(self.Texels.into()),
            _ => return Err(invalid("Area.Kind", "is no TILEBIND_AREA_ value")),
        })
    }
}

impl In<TILEBIND_AREA> {
    /// NULL is the whole resource.
    pub(crate) fn area(self, name: &'static str) -> Result<Area> {
        self.optional(name)?
            .map_or(Ok(Area::All), TILEBIND_AREA::decode)
    }
}

// Arrays of these two go to the runtime as they are.
const _: () = {
    type Coord = TILEBIND_TILED_RESOURCE_COORDINATE;
    assert!(size_of::<Coord>() == size_of::<TileCoord>());
    assert!(offset_of!(Coord, Subresource) == offset_of!(TileCoord, subresource));
    type Size = TILEBIND_TILE_REGION_SIZE;
    assert!(size_of::<Size>() == size_of::<TileRegionSize>());
    assert!(offset_of!(Size, Depth) == offset_of!(TileRegionSize, depth));
};

impl In<TILEBIND_TILED_RESOURCE_COORDINATE> {
    pub(crate) fn typed(self) -> In<TileCoord> {
        // SAFETY: both are `repr(C)` structs of the same integers.
        unsafe { self.cast() }
    }

    /// The region of `size` that starts here.
    pub(crate) fn region(self, size: In<TileRegionSize>) -> Result<Region> {
        size.get("the region's size")?
            .at(self.typed().get("the region's start coordinate")?)
    }
}

impl In<TILEBIND_TILE_REGION_SIZE> {
    pub(crate) fn typed(self) -> In<TileRegionSize> {
        // SAFETY: both are `repr(C)` structs of the same integers.
        unsafe { self.cast() }
    }
}
