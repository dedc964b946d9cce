//! The names of pools, resources and their tiles. Each kind of index has its own type.

use std::fmt;
use std::sync::Arc;

use slotmap::{DefaultKey, Key};

/// Identifies a tiled resource among those of its device, also after it is dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ResourceId(pub(crate) DefaultKey);

/// Identifies a tile pool among those of its device, also after it is dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PoolId(pub(crate) DefaultKey);

impl From<ResourceId> for u64 {
    fn from(id: ResourceId) -> Self {
        id.0.data().as_ffi()
    }
}

impl From<PoolId> for u64 {
    fn from(id: PoolId) -> Self {
        id.0.data().as_ffi()
    }
}

/// A tile's index in a pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct PoolTile(pub u32);

/// A tile's index in its resource as a whole: x, then y, then z, then subresources in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct TileIndex(pub u32);

/// A tile's position in its resource, in tiles. It has the layout of `D3D11_TILED_RESOURCE_COORDINATE`.
///
/// In packed mips, any packed subresource of a layer names that layer's packed tiles, `x` counts
/// through them, and `y` and `z` are 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(C)]
pub struct TileCoord {
    /// The column; in a buffer, the tile.
    pub x: u32,
    /// The row.
    pub y: u32,
    /// The slice of a 3D image.
    pub z: u32,
    /// `mip + layer * mip count`.
    pub subresource: u32,
}

impl TileCoord {
    /// The tile at `x`, `y`, `z` of `subresource`.
    pub const fn new(x: u32, y: u32, z: u32, subresource: u32) -> Self {
        Self {
            x,
            y,
            z,
            subresource,
        }
    }

    /// The tile at `x`, `y` of the first subresource.
    pub const fn xy(x: u32, y: u32) -> Self {
        Self::new(x, y, 0, 0)
    }
}

/// Where a resource tile points.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Mapping {
    /// The pool.
    pub pool: PoolId,
    /// The tile in it.
    pub tile: PoolTile,
}

/// One tile of one resource.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct ResourceTile {
    /// The resource.
    pub resource: ResourceId,
    /// The resource's name.
    pub name: Arc<str>,
    /// The tile.
    pub coord: TileCoord,
}

impl fmt::Display for ResourceTile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let TileCoord {
            x,
            y,
            z,
            subresource,
        } = self.coord;
        write!(
            f,
            "tile ({x}, {y}, {z}) of subresource {subresource} of {:?}",
            self.name
        )
    }
}

/// Two resource tiles that are mapped to one pool tile.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Duplicate {
    /// The tile that comes first in the call.
    pub first: ResourceTile,
    /// The other tile.
    pub second: ResourceTile,
    /// Where both point.
    pub mapping: Mapping,
}

impl fmt::Display for Duplicate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} and {} share pool tile {}",
            self.first, self.second, self.mapping.tile.0
        )
    }
}
