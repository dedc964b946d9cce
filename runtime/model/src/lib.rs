//! The device-free core of tilebind.
#![forbid(unsafe_code)]

pub mod format;
pub mod rules;

/// The size of a tile, in bytes.
pub const TILE_BYTES: u64 = 65_536;
