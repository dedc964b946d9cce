//! The runtime's own limits. A device may have lower ones. Input past a limit is refused at once.

/// Tiles in one resource: 4 TiB.
pub const MAX_RESOURCE_TILES: u32 = 1 << 26;
/// Tiles in one pool: 1 TiB.
pub const MAX_POOL_TILES: u32 = 1 << 24;
/// Regions in one call.
pub const MAX_REGIONS: u32 = 1 << 22;
/// Ranges in one call.
pub const MAX_RANGES: u32 = 1 << 22;
/// Tiles in all the regions of one call together.
pub const MAX_CALL_TILES: u32 = MAX_RESOURCE_TILES;
/// Tiles in a resource whose NULL tiles are backed with zeros, since each takes a bind entry.
pub const MAX_ZERO_BACKED_TILES: u32 = 1 << 20;
/// Tiles that one copy or upload may span: 64 GiB.
pub const MAX_COPY_TILES: u32 = 1 << 20;
