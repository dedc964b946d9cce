//! Direct3D 12
//!
//! A heap is a `TilebindPool`, a reserved resource is a `TilebindResource`, and a fence is a timeline
//! semaphore. Every function above takes them too. A resource may map any number of heaps at once,
//! and a heap may be released while tiles point to it.

use tilebind::d3d11::TileRegionSize;
use tilebind::d3d12::CommandQueue;
use tilebind::{MappingFlags, Result, vk};

use crate::base::*;
use crate::edge::{Handle, In, Object, Out, known_flags};
use crate::query::*;
use crate::report::call;
use crate::types::*;

/// `D3D12_TILED_RESOURCE_COORDINATE`.
pub type TILEBIND12_TILED_RESOURCE_COORDINATE = TILEBIND_TILED_RESOURCE_COORDINATE;
/// `D3D12_PACKED_MIP_INFO`.
pub type TILEBIND12_PACKED_MIP_INFO = TILEBIND_PACKED_MIP_DESC;
/// `D3D12_TILE_SHAPE`.
pub type TILEBIND12_TILE_SHAPE = TILEBIND_TILE_SHAPE;
/// `D3D12_SUBRESOURCE_TILING`.
pub type TILEBIND12_SUBRESOURCE_TILING = TILEBIND_SUBRESOURCE_TILING;
/// As `TILEBIND_PACKED_TILE`.
pub const TILEBIND12_PACKED_TILE: u32 = 0xffff_ffff;
/// The size of a tile.
pub const TILEBIND12_TILED_RESOURCE_TILE_SIZE_IN_BYTES: u32 = 65536;

/// What a range is.
pub type TILEBIND12_TILE_RANGE_FLAGS = u32;
/// Consecutive heap tiles.
pub const TILEBIND12_TILE_RANGE_FLAG_NONE: u32 = 0;
/// No memory.
pub const TILEBIND12_TILE_RANGE_FLAG_NULL: u32 = 0x1;
/// Whatever the tiles are mapped to now.
pub const TILEBIND12_TILE_RANGE_FLAG_SKIP: u32 = 0x2;
/// One heap tile for them all.
pub const TILEBIND12_TILE_RANGE_FLAG_REUSE_SINGLE_TILE: u32 = 0x4;

/// Options of a mapping call.
pub type TILEBIND12_TILE_MAPPING_FLAGS = u32;
/// None.
pub const TILEBIND12_TILE_MAPPING_FLAG_NONE: u32 = 0;
/// Direct3D 12 gives it no meaning, so it is accepted and the call stays in order.
pub const TILEBIND12_TILE_MAPPING_FLAG_NO_HAZARD: u32 = 0x1;

/// Options of a copy. It needs exactly one direction.
pub type TILEBIND12_TILE_COPY_FLAGS = u32;
/// None.
pub const TILEBIND12_TILE_COPY_FLAG_NONE: u32 = 0;
/// Accepted as a hint.
pub const TILEBIND12_TILE_COPY_FLAG_NO_HAZARD: u32 = 0x1;
/// From the buffer into the resource.
pub const TILEBIND12_TILE_COPY_FLAG_LINEAR_BUFFER_TO_SWIZZLED_TILED_RESOURCE: u32 = 0x2;
/// From the resource into the buffer.
pub const TILEBIND12_TILE_COPY_FLAG_SWIZZLED_TILED_RESOURCE_TO_LINEAR_BUFFER: u32 = 0x4;

/// As `TILEBIND_TILE_REGION_SIZE`, with Direct3D 12's name for the second field.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND12_TILE_REGION_SIZE {
    NumTiles: u32,
    UseBox: TILEBIND_BOOL,
    Width: u32,
    Height: u16,
    Depth: u16,
}

/// A device's queues all share one order, with each other and with its Direct3D 11 calls.
#[unsafe(no_mangle)]
pub extern "C" fn tilebind12CreateCommandQueue(
    pDevice: Handle<TilebindDevice>,
    ppQueue: Out<Handle<TilebindQueue>>,
) -> TILEBIND_RESULT {
    call(|| {
        ppQueue.create("ppQueue", || {
            let device = pDevice.get()?;
            Ok(Object::Queue(
                CommandQueue::new(device.context()),
                device.clone(),
            ))
        })
    })
}

/// The same as `tilebindGetResourceTiling`.
#[unsafe(no_mangle)]
pub extern "C" fn tilebind12GetResourceTiling(
    pDevice: Handle<TilebindDevice>,
    pTiledResource: Handle<TilebindResource>,
    pNumTilesForEntireResource: Out<u32>,
    pPackedMipDesc: Out<TILEBIND12_PACKED_MIP_INFO>,
    pStandardTileShapeForNonPackedMips: Out<TILEBIND12_TILE_SHAPE>,
    pNumSubresourceTilings: Out<u32>,
    FirstSubresourceTilingToGet: u32,
    pSubresourceTilingsForNonPackedMips: Out<TILEBIND12_SUBRESOURCE_TILING>,
) -> TILEBIND_RESULT {
    tilebindGetResourceTiling(
        pDevice,
        pTiledResource,
        pNumTilesForEntireResource,
        pPackedMipDesc,
        pStandardTileShapeForNonPackedMips,
        pNumSubresourceTilings,
        FirstSubresourceTilingToGet,
        pSubresourceTilingsForNonPackedMips,
    )
}

/// As `tilebindUpdateTileMappings`, with its NULL defaults, but tiles outside the regions never change.
#[unsafe(no_mangle)]
pub extern "C" fn tilebind12UpdateTileMappings(
    pQueue: Handle<TilebindQueue>,
    pResource: Handle<TilebindResource>,
    NumResourceRegions: u32,
    pResourceRegionStartCoordinates: In<TILEBIND12_TILED_RESOURCE_COORDINATE>,
    pResourceRegionSizes: In<TILEBIND12_TILE_REGION_SIZE>,
    pHeap: Handle<TilebindPool>,
    NumRanges: u32,
    pRangeFlags: In<TILEBIND12_TILE_RANGE_FLAGS>,
    pHeapRangeStartOffsets: In<u32>,
    pRangeTileCounts: In<u32>,
    Flags: TILEBIND12_TILE_MAPPING_FLAGS,
) -> TILEBIND_RESULT {
    call(|| {
        let (queue, resource) = (pQueue.get()?.0, pResource.get("pResource")?);
        let (heap, flags) = (
            pHeap.optional(|heap| heap.get("pHeap"))?,
            mapping_flags(Flags)?,
        );
        crate::mapping::with_arrays(
            (
                NumResourceRegions,
                pResourceRegionStartCoordinates,
                pResourceRegionSizes.typed(),
            ),
            (
                NumRanges,
                [pRangeFlags, pHeapRangeStartOffsets, pRangeTileCounts],
            ),
            |arrays| queue.update_tile_mappings_from_arrays(resource, heap, arrays, flags),
        )
    })
}

/// As `tilebindCopyTileMappings`, but tiles outside the destination region never change.
#[unsafe(no_mangle)]
pub extern "C" fn tilebind12CopyTileMappings(
    pQueue: Handle<TilebindQueue>,
    pDstResource: Handle<TilebindResource>,
    pDstRegionStartCoordinate: In<TILEBIND12_TILED_RESOURCE_COORDINATE>,
    pSrcResource: Handle<TilebindResource>,
    pSrcRegionStartCoordinate: In<TILEBIND12_TILED_RESOURCE_COORDINATE>,
    pRegionSize: In<TILEBIND12_TILE_REGION_SIZE>,
    Flags: TILEBIND12_TILE_MAPPING_FLAGS,
) -> TILEBIND_RESULT {
    call(|| {
        pQueue.get()?.0.copy_tile_mappings(
            pDstResource.get("pDstResource")?,
            pDstRegionStartCoordinate
                .get("pDstRegionStartCoordinate")?
                .into(),
            pSrcResource.get("pSrcResource")?,
            pSrcRegionStartCoordinate.region(pRegionSize.typed())?,
            mapping_flags(Flags)?,
        )
    })
}

/// As `tilebindCopyTiles`. It takes its place on the queue, not in a command list.
#[unsafe(no_mangle)]
pub extern "C" fn tilebind12CopyTiles(
    pQueue: Handle<TilebindQueue>,
    pTiledResource: Handle<TilebindResource>,
    pTileRegionStartCoordinate: In<TILEBIND12_TILED_RESOURCE_COORDINATE>,
    pTileRegionSize: In<TILEBIND12_TILE_REGION_SIZE>,
    Buffer: vk::Buffer,
    BufferStartOffsetInBytes: u64,
    Flags: TILEBIND12_TILE_COPY_FLAGS,
) -> TILEBIND_RESULT {
    call(|| {
        let (device, resource) = (pQueue.get()?.1, pTiledResource.get("pTiledResource")?);
        let region = pTileRegionStartCoordinate.region(pTileRegionSize.typed())?;
        crate::copy::copy_tiles(
            device,
            resource,
            region,
            (Buffer, BufferStartOffsetInBytes),
            Flags,
        )
    })
}

/// As `tilebindSubmit`. It flushes.
#[unsafe(no_mangle)]
pub extern "C" fn tilebind12ExecuteCommandLists(
    pQueue: Handle<TilebindQueue>,
    NumCommandBuffers: u32,
    pCommandBuffers: In<vk::CommandBuffer>,
) -> TILEBIND_RESULT {
    call(|| {
        crate::submit::submit(
            pQueue.get()?.1.context(),
            NumCommandBuffers,
            pCommandBuffers,
        )
        .map(drop)
    })
}

/// Flushes, and holds back all later binds and work until the timeline semaphore `Fence` reaches
/// `Value`. It must get there without later work of this device's runtime, and live until then.
#[unsafe(no_mangle)]
pub extern "C" fn tilebind12Wait(
    pQueue: Handle<TilebindQueue>,
    Fence: vk::Semaphore,
    Value: u64,
) -> TILEBIND_RESULT {
    // SAFETY: the header gives the caller the same duties.
    call(|| unsafe { pQueue.get()?.0.wait(Fence, Value) })
}

/// Flushes, and sets the timeline semaphore `Fence` to `Value` once all earlier binds and work are
/// done. `Value` must be above all that it has or was promised, and it must live until then.
#[unsafe(no_mangle)]
pub extern "C" fn tilebind12Signal(
    pQueue: Handle<TilebindQueue>,
    Fence: vk::Semaphore,
    Value: u64,
) -> TILEBIND_RESULT {
    // SAFETY: the header gives the caller the same duties.
    call(|| unsafe { pQueue.get()?.0.signal(Fence, Value) })
}

impl In<TILEBIND12_TILE_REGION_SIZE> {
    fn typed(self) -> In<TileRegionSize> {
        // SAFETY: both are `repr(C)` structs of the same integers.
        unsafe { self.cast() }
    }
}

fn mapping_flags(flags: u32) -> Result<MappingFlags> {
    known_flags("Flags", flags, TILEBIND12_TILE_MAPPING_FLAG_NO_HAZARD)?;
    Ok(MappingFlags::empty())
}
