//! The device-free core of tilebind: tiling, page tables, call
//! decoding, bind planning and the duplicate-mapping rules. It names Vulkan's types and calls none
//! of its functions.
//!
//! This crate serves tilebind's runtime and layers. Only what `tilebind` re-exports is stable.
#![forbid(unsafe_code)]

pub mod access;
pub mod binds;
pub mod commands;
pub mod d3d11;
pub mod dxgi;
pub mod error;
pub mod format;
pub mod ids;
pub mod limits;
pub mod model;
pub mod policy;
pub mod pools;
pub mod region;
pub mod rules;
pub mod texels;
pub mod tiling;

mod hash;
mod hazards;
mod table;

/// The size of a tile, in bytes.
pub const TILE_BYTES: u64 = 65_536;
