//! Version, results, limits and handles

use std::ffi::c_void;

use tilebind::limits;

use crate::edge::Handle;
use crate::report::call;

/// This header's version: major * 1000000 + minor * 1000 + patch.
pub const TILEBIND_VERSION: u32 = 1000;

/// An `HRESULT`. Failures are negative.
pub type TILEBIND_RESULT = i32;
/// Success.
pub const TILEBIND_S_OK: TILEBIND_RESULT = 0;
/// A wait ran out of time.
pub const TILEBIND_S_FALSE: TILEBIND_RESULT = 1;
/// An argument is wrong.
pub const TILEBIND_E_INVALIDARG: TILEBIND_RESULT = 0x8007_0057_u32 as i32;
/// Memory or sparse address space ran out. The call can be tried again.
pub const TILEBIND_E_OUTOFMEMORY: TILEBIND_RESULT = 0x8007_000E_u32 as i32;
/// Vulkan failed in another way.
pub const TILEBIND_E_FAIL: TILEBIND_RESULT = 0x8000_4005_u32 as i32;
/// The library has a bug. Release the device.
pub const TILEBIND_E_UNEXPECTED: TILEBIND_RESULT = 0x8000_FFFF_u32 as i32;
/// The call would break a rule for duplicate mappings, or overtake a prepared command buffer.
pub const TILEBIND_DXGI_ERROR_INVALID_CALL: TILEBIND_RESULT = 0x887A_0001_u32 as i32;
/// The device, Vulkan or this version of the library cannot do this.
pub const TILEBIND_DXGI_ERROR_UNSUPPORTED: TILEBIND_RESULT = 0x887A_0004_u32 as i32;
/// The device is lost, for good. Every handle can still be released.
pub const TILEBIND_DXGI_ERROR_DEVICE_REMOVED: TILEBIND_RESULT = 0x887A_0005_u32 as i32;

/// A `BOOL`: anything but 0 is true.
pub type TILEBIND_BOOL = i32;

/// The size of a tile.
pub const TILEBIND_TILED_RESOURCE_TILE_SIZE_IN_BYTES: u32 = 65536;
/// The most tiles in one resource.
pub const TILEBIND_MAX_RESOURCE_TILES: u32 = 0x400_0000;
/// The most tiles in one pool or heap.
pub const TILEBIND_MAX_POOL_TILES: u32 = 0x100_0000;
/// The most regions in one call.
pub const TILEBIND_MAX_REGIONS: u32 = 0x40_0000;
/// The most ranges in one call.
pub const TILEBIND_MAX_RANGES: u32 = 0x40_0000;
/// The most tiles in all the regions of one call.
pub const TILEBIND_MAX_CALL_TILES: u32 = 0x400_0000;
/// The most tiles in a resource with `ZeroNullTiles`.
pub const TILEBIND_MAX_ZERO_BACKED_TILES: u32 = 0x10_0000;
/// The most tiles that one copy or upload spans.
pub const TILEBIND_MAX_COPY_TILES: u32 = 0x10_0000;
/// The most elements in any other array: targets, uses, command buffers, layers or families.
pub const TILEBIND_MAX_LIST: u32 = 0x10_0000;

const _: () = {
    const fn number(text: &str) -> u32 {
        match u32::from_str_radix(text, 10) {
            Ok(number) => number,
            Err(_) => 0,
        }
    }
    let version = number(env!("CARGO_PKG_VERSION_MAJOR")) * 1_000_000
        + number(env!("CARGO_PKG_VERSION_MINOR")) * 1000
        + number(env!("CARGO_PKG_VERSION_PATCH"));
    assert!(TILEBIND_VERSION == version);
    assert!(TILEBIND_TILED_RESOURCE_TILE_SIZE_IN_BYTES as u64 == tilebind::TILE_BYTES);
    assert!(TILEBIND_MAX_RESOURCE_TILES == limits::MAX_RESOURCE_TILES);
    assert!(TILEBIND_MAX_POOL_TILES == limits::MAX_POOL_TILES);
    assert!(TILEBIND_MAX_REGIONS == limits::MAX_REGIONS);
    assert!(TILEBIND_MAX_RANGES == limits::MAX_RANGES);
    assert!(TILEBIND_MAX_CALL_TILES == limits::MAX_CALL_TILES);
    assert!(TILEBIND_MAX_ZERO_BACKED_TILES == limits::MAX_ZERO_BACKED_TILES);
    assert!(TILEBIND_MAX_COPY_TILES == limits::MAX_COPY_TILES);
};

/// The runtime on one Vulkan device: Direct3D 11's device and its immediate context.
pub enum TilebindDevice {}
/// Direct3D 12's command queue.
pub enum TilebindQueue {}
/// Memory for tiles: a tile pool or a heap.
pub enum TilebindPool {}
/// A tiled buffer or image: a tiled or a reserved resource.
pub enum TilebindResource {}
/// Staging memory that the caller fills.
pub enum TilebindUpload {}

/// The library's version, in the form of `TILEBIND_VERSION`.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetVersion() -> u32 {
    TILEBIND_VERSION
}

/// Adds a reference to a handle of any kind. A new handle has one.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindAddRef(pHandle: Handle<c_void>) -> TILEBIND_RESULT {
    call(|| pHandle.add_ref("pHandle"))
}

/// Gives up a reference to a handle of any kind. Handles may go in any order and at any time:
/// memory goes back once no mapping and no GPU work needs it. Releasing the last handle of a
/// device waits for the work that was sent, and discards the work that was not.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindRelease(pHandle: Handle<c_void>) -> TILEBIND_RESULT {
    call(|| pHandle.release("pHandle"))
}
