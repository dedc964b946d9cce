//! Direct3D's tiled resources for Vulkan renderers.
//!
//! A [`Device`] adopts a renderer's Vulkan device, or makes a headless one. It creates
//! [`TilePool`]s, which are memory, and [`TiledBuffer`]s and [`TiledImage`]s, which are address
//! space. Its [`Context`] maps 64 KiB tiles of the one to the other, copies data, and records the
//! clears and barriers that a renderer's own commands need.
//!
//! ```no_run
//! use tilebind::{
//!     Device, HeadlessDesc, ImageDesc, MappingFlags, PoolTile, Region, TileCoord, TileRange, vk,
//! };
//!
//! # fn main() -> tilebind::Result<()> {
//! let device = Device::headless(&HeadlessDesc::default())?;
//! let pool = device.create_pool("pool", 64)?;
//! let image = device.create_image(&ImageDesc::new_2d(vk::Format::R8G8B8A8_UNORM, 16384, 16384))?;
//!
//! let context = device.context();
//! let tile = Region::tile(TileCoord::xy(40, 7));
//! let range = TileRange::Pool { first: PoolTile(0), count: 1 };
//! context.update_tile_mappings(&image, &[tile], Some(&pool), &[range], MappingFlags::empty())?;
//! context.update_tiles(&image, tile, &[255; 65536])?;
//! assert_eq!(context.read_tiles(&image, tile)?, [255; 65536]);
//! # Ok(())
//! # }
//! ```
//!
//! Every handle is `Send` and `Sync`, and may be dropped at any time and in any order.

mod buffer;
mod capabilities;
mod context;
mod desc;
mod device;
mod headless;
mod image;
mod pool;
mod queue;
mod quirks;
mod record;
mod resource;
mod shared;
mod staging;
mod stats;
mod vulkan;

pub mod d3d12;

pub use ash::{self, vk};
pub use gpu_allocator;
pub use tilebind_model::access::Access;
pub use tilebind_model::error::{Argument, Error, Result};
pub use tilebind_model::ids::{
    Duplicate, Mapping, PoolId, PoolTile, ResourceId, ResourceTile, TileCoord, TileIndex,
};
pub use tilebind_model::policy::{ClearValue, StalePolicy};
pub use tilebind_model::region::{MappingFlags, Region, TileRange};
pub use tilebind_model::rules::{Contents, Incompatibility};
pub use tilebind_model::texels::{Area, TexelBox};
pub use tilebind_model::tiling::{PackedMips, SubresourceTiling, Tiling};
pub use tilebind_model::{TILE_BYTES, dxgi, limits};

pub use crate::buffer::TiledBuffer;
pub use crate::capabilities::{Capabilities, Requirements, Tier};
pub use crate::context::{BufferSlice, Context, RenderTarget, Use};
pub use crate::desc::{AdoptDesc, BufferDesc, ImageDesc, Queue};
pub use crate::device::Device;
pub use crate::headless::HeadlessDesc;
pub use crate::image::TiledImage;
pub use crate::pool::TilePool;
pub use crate::queue::{Submission, SyncPoint};
pub use crate::resource::Resource;
pub use crate::staging::Upload;
pub use crate::stats::Stats;

/// Direct3D 11's argument structs and parallel arrays, for code that is ported as it stands.
pub mod d3d11 {
    pub use tilebind_model::d3d11::{
        MappingArrays, TILE_RANGE_NULL, TILE_RANGE_REUSE_SINGLE_TILE, TILE_RANGE_SKIP,
        TileRegionSize,
    };
}
