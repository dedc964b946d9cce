//! Copying data
//!
//! In all of these a NULL tile reads zero and drops writes. Tiles lie in memory one after another,
//! 64 KiB each, in rows as long as a whole tile's; packed mips have no such layout. Texels lie row
//! after row with no gaps. A `VkBuffer` must be an untiled one with the transfer usage that the copy
//! needs, have room for the data, and live until the next flush is done.

use std::ffi::c_void;
use std::sync::Mutex;

use tilebind::{Argument, BufferSlice, Contents, Device, Region, Resource, Result, TexelBox, vk};
use tilebind_model::error::at_most;
use tilebind_model::format::FormatInfo;
use tilebind_model::model::Model;

use crate::base::*;
use crate::edge::{Handle, In, Object, Out, ensure, invalid, known_flags};
use crate::report::call;
use crate::types::*;

/// Accepted as a hint. The runtime finds hazards for itself.
pub const TILEBIND_TILE_COPY_NO_OVERWRITE: u32 = 0x1;
/// The copy goes from the buffer into the resource.
pub const TILEBIND_TILE_COPY_LINEAR_BUFFER_TO_SWIZZLED_TILED_RESOURCE: u32 = 0x2;
/// The copy goes from the resource into the buffer.
pub const TILEBIND_TILE_COPY_SWIZZLED_TILED_RESOURCE_TO_LINEAR_BUFFER: u32 = 0x4;

/// A tile holds anything.
pub const TILEBIND_CONTENTS_ANY: u32 = 0;
/// A tile holds one texel or block, repeated.
pub const TILEBIND_CONTENTS_SOLID: u32 = 1;
/// A tile is zero in every bit.
pub const TILEBIND_CONTENTS_ZEROS: u32 = 2;

/// Texels, or a buffer's bytes. The second three are just outside it. An empty box copies nothing.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_BOX {
    left: u32,
    top: u32,
    front: u32,
    right: u32,
    bottom: u32,
    back: u32,
}

/// Copies between tiles and a buffer. `Flags` must give exactly one direction.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCopyTiles(
    pDevice: Handle<TilebindDevice>,
    pTiledResource: Handle<TilebindResource>,
    pTileRegionStartCoordinate: In<TILEBIND_TILED_RESOURCE_COORDINATE>,
    pTileRegionSize: In<TILEBIND_TILE_REGION_SIZE>,
    Buffer: vk::Buffer,
    BufferStartOffsetInBytes: u64,
    Flags: u32,
) -> TILEBIND_RESULT {
    call(|| {
        let (device, resource) = (pDevice.get()?, pTiledResource.get("pTiledResource")?);
        let region = pTileRegionStartCoordinate.region(pTileRegionSize.typed())?;
        copy_tiles(
            device,
            resource,
            region,
            (Buffer, BufferStartOffsetInBytes),
            Flags,
        )
    })
}

/// Writes 64 KiB for each tile of the region. `Flags` is 0 or `TILEBIND_TILE_COPY_NO_OVERWRITE`.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindUpdateTiles(
    pDevice: Handle<TilebindDevice>,
    pDestTiledResource: Handle<TilebindResource>,
    pDestTileRegionStartCoordinate: In<TILEBIND_TILED_RESOURCE_COORDINATE>,
    pDestTileRegionSize: In<TILEBIND_TILE_REGION_SIZE>,
    pSourceTileData: In<c_void>,
    Flags: u32,
) -> TILEBIND_RESULT {
    call(|| {
        let (context, resource) = (
            pDevice.context()?,
            pDestTiledResource.get("pDestTiledResource")?,
        );
        known_flags("Flags", Flags, TILEBIND_TILE_COPY_NO_OVERWRITE)?;
        let region = pDestTileRegionStartCoordinate.region(pDestTileRegionSize.typed())?;
        let size = Model::tile_bytes(resource.tiling(), region)?;
        context.update_tiles(
            resource,
            region,
            pSourceTileData.bytes("pSourceTileData", size)?,
        )
    })
}

/// Writes a box of any mip, packed or not; NULL for all of it. A pitch counts only if there is more
/// than one row of blocks, or more than one slice.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindUpdateSubresource(
    pDevice: Handle<TilebindDevice>,
    pDstResource: Handle<TilebindResource>,
    DstSubresource: u32,
    pDstBox: In<TILEBIND_BOX>,
    pSrcData: In<c_void>,
    SrcRowPitch: u32,
    SrcDepthPitch: u32,
) -> TILEBIND_RESULT {
    call(|| {
        let (context, resource) = (pDevice.context()?, pDstResource.get("pDstResource")?);
        let Some(texels) = texel_box(
            &pDstResource,
            "pDstResource",
            DstSubresource,
            pDstBox.optional("pDstBox")?,
        )?
        else {
            return Ok(());
        };
        let size = Model::texel_bytes(resource.tiling(), texels)?;
        let (rows, slices) = (
            texels.extent[1].div_ceil(block_side(&pDstResource)),
            texels.extent[2],
        );
        let (row, row_pitch, depth_pitch) = (
            size / (rows * slices),
            u64::from(SrcRowPitch),
            u64::from(SrcDepthPitch),
        );
        ensure(
            rows == 1 || row_pitch >= row,
            "SrcRowPitch",
            "is less than a row",
        )?;
        let slice = (rows - 1) * row_pitch + row;
        ensure(
            slices == 1 || depth_pitch >= slice,
            "SrcDepthPitch",
            "is less than a slice",
        )?;
        let data = pSrcData.bytes("pSrcData", (slices - 1) * depth_pitch + slice)?;
        if data.len() as u64 == size {
            return context.update_texels(resource, texels, data);
        }
        let mut upload = context.stage(size)?;
        for (index, to) in (0..).zip(upload.chunks_exact_mut(row as usize)) {
            let start = index / rows * depth_pitch + index % rows * row_pitch;
            to.copy_from_slice(&data[start as usize..][..to.len()]);
        }
        context.update_texels_staged(resource, texels, &mut upload)
    })
}

/// Copies a box, or all of a subresource for NULL, between tiled resources of one kind and texel
/// size. It acts as if through a temporary, also when only shared mappings make the two overlap.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCopySubresourceRegion(
    pDevice: Handle<TilebindDevice>,
    pDstResource: Handle<TilebindResource>,
    DstSubresource: u32,
    DstX: u32,
    DstY: u32,
    DstZ: u32,
    pSrcResource: Handle<TilebindResource>,
    SrcSubresource: u32,
    pSrcBox: In<TILEBIND_BOX>,
) -> TILEBIND_RESULT {
    call(|| {
        let (context, dest) = (pDevice.context()?, pDstResource.get("pDstResource")?);
        let Some(from) = texel_box(
            &pSrcResource,
            "pSrcResource",
            SrcSubresource,
            pSrcBox.optional("pSrcBox")?,
        )?
        else {
            return Ok(());
        };
        let to = TexelBox {
            subresource: DstSubresource,
            offset: [DstX, DstY, DstZ].map(u64::from),
            extent: from.extent,
        };
        context.copy_region(dest, to, pSrcResource.get("pSrcResource")?, from)
    })
}

/// As `tilebindCopySubresourceRegion`, for every subresource at once.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCopyResource(
    pDevice: Handle<TilebindDevice>,
    pDstResource: Handle<TilebindResource>,
    pSrcResource: Handle<TilebindResource>,
) -> TILEBIND_RESULT {
    call(|| {
        pDevice.context()?.copy_resource(
            pDstResource.get("pDstResource")?,
            pSrcResource.get("pSrcResource")?,
        )
    })
}

/// As `tilebindCopySubresourceRegion`, between boxes of one extent that may lie past 4 GiB.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCopyRegion(
    pDevice: Handle<TilebindDevice>,
    pDstResource: Handle<TilebindResource>,
    pDstTexels: In<TILEBIND_TEXEL_BOX>,
    pSrcResource: Handle<TilebindResource>,
    pSrcTexels: In<TILEBIND_TEXEL_BOX>,
) -> TILEBIND_RESULT {
    call(|| {
        pDevice.context()?.copy_region(
            pDstResource.get("pDstResource")?,
            pDstTexels.get("pDstTexels")?.into(),
            pSrcResource.get("pSrcResource")?,
            pSrcTexels.get("pSrcTexels")?.into(),
        )
    })
}

/// As `tilebindCopyTiles`, for a box of texels.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCopyTexels(
    pDevice: Handle<TilebindDevice>,
    pResource: Handle<TilebindResource>,
    pTexels: In<TILEBIND_TEXEL_BOX>,
    Buffer: vk::Buffer,
    BufferStartOffsetInBytes: u64,
    Flags: u32,
) -> TILEBIND_RESULT {
    call(|| {
        let (device, resource) = (pDevice.get()?, pResource.get("pResource")?);
        let (texels, inward) = (pTexels.get("pTexels")?.into(), is_inward(Flags)?);
        let slice = slice(device, Buffer, BufferStartOffsetInBytes)?;
        // SAFETY: the header gives the caller the same duties.
        unsafe {
            if inward {
                device
                    .context()
                    .copy_buffer_to_texels(resource, texels, slice)
            } else {
                device
                    .context()
                    .copy_texels_to_buffer(slice, resource, texels)
            }
        }
    })
}

/// Writes a box of texels. `DataSize` must be its size.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindUpdateTexels(
    pDevice: Handle<TilebindDevice>,
    pResource: Handle<TilebindResource>,
    pTexels: In<TILEBIND_TEXEL_BOX>,
    pData: In<c_void>,
    DataSize: u64,
) -> TILEBIND_RESULT {
    call(|| {
        let (resource, texels) = (pResource.get("pResource")?, pTexels.get("pTexels")?.into());
        pDevice
            .context()?
            .update_texels(resource, texels, pData.bytes("pData", DataSize)?)
    })
}

/// Gives staging memory to fill at `*ppData`, which saves an update's copy. It may be
/// write-combined. It is the caller's until an update with it succeeds, or the handle is released.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCreateUpload(
    pDevice: Handle<TilebindDevice>,
    SizeInBytes: u64,
    ppData: Out<*mut c_void>,
    ppUpload: Out<Handle<TilebindUpload>>,
) -> TILEBIND_RESULT {
    call(|| {
        ppUpload.create("ppUpload", || {
            let data = ppData.required("ppData")?;
            data.set(std::ptr::null_mut());
            let mut upload = pDevice.context()?.stage(SizeInBytes)?;
            data.set(upload.as_mut_ptr().cast());
            Ok(Object::Upload(Mutex::new(upload)))
        })
    })
}

/// As `tilebindUpdateTiles`, from an upload of the region's size. A success leaves it empty.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindUpdateTilesStaged(
    pDevice: Handle<TilebindDevice>,
    pResource: Handle<TilebindResource>,
    pStart: In<TILEBIND_TILED_RESOURCE_COORDINATE>,
    pSize: In<TILEBIND_TILE_REGION_SIZE>,
    pUpload: Handle<TilebindUpload>,
) -> TILEBIND_RESULT {
    call(|| {
        let (resource, region) = (pResource.get("pResource")?, pStart.region(pSize.typed())?);
        pDevice
            .context()?
            .update_tiles_staged(resource, region, &mut *pUpload.lock()?)
    })
}

/// As `tilebindUpdateTexels`, from an upload of the box's size. A success leaves it empty.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindUpdateTexelsStaged(
    pDevice: Handle<TilebindDevice>,
    pResource: Handle<TilebindResource>,
    pTexels: In<TILEBIND_TEXEL_BOX>,
    pUpload: Handle<TilebindUpload>,
) -> TILEBIND_RESULT {
    call(|| {
        let (resource, texels) = (pResource.get("pResource")?, pTexels.get("pTexels")?.into());
        pDevice
            .context()?
            .update_texels_staged(resource, texels, &mut *pUpload.lock()?)
    })
}

/// Reads tiles back into `DataSize` bytes of room. It flushes and waits, so it is for tools and tests.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindReadTiles(
    pDevice: Handle<TilebindDevice>,
    pResource: Handle<TilebindResource>,
    pStart: In<TILEBIND_TILED_RESOURCE_COORDINATE>,
    pSize: In<TILEBIND_TILE_REGION_SIZE>,
    pData: Out<c_void>,
    DataSize: u64,
) -> TILEBIND_RESULT {
    call(|| {
        let (context, resource) = (pDevice.context()?, pResource.get("pResource")?);
        let region = pStart.region(pSize.typed())?;
        let needed = Model::tile_bytes(resource.tiling(), region)?;
        pData.set_bytes(DataSize, needed, || context.read_tiles(resource, region))
    })
}

/// As `tilebindReadTiles`, for a box of texels. It flushes and waits.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindReadTexels(
    pDevice: Handle<TilebindDevice>,
    pResource: Handle<TilebindResource>,
    pTexels: In<TILEBIND_TEXEL_BOX>,
    pData: Out<c_void>,
    DataSize: u64,
) -> TILEBIND_RESULT {
    call(|| {
        let (context, resource) = (pDevice.context()?, pResource.get("pResource")?);
        let texels = pTexels.get("pTexels")?.into();
        let needed = Model::texel_bytes(resource.tiling(), texels)?;
        pData.set_bytes(DataSize, needed, || context.read_texels(resource, texels))
    })
}

/// Says with a `TILEBIND_CONTENTS_` value what a region's mapped tiles hold, so that mappings of
/// other formats may share them. The runtime sees this for itself only in the data of an update.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindDeclareContents(
    pDevice: Handle<TilebindDevice>,
    pResource: Handle<TilebindResource>,
    pStart: In<TILEBIND_TILED_RESOURCE_COORDINATE>,
    pSize: In<TILEBIND_TILE_REGION_SIZE>,
    Contents: u32,
) -> TILEBIND_RESULT {
    call(|| {
        let (resource, region) = (pResource.get("pResource")?, pStart.region(pSize.typed())?);
        pDevice
            .context()?
            .declare_contents(resource, region, contents(Contents)?)
    })
}

fn contents(value: u32) -> Result<Contents> {
    match value {
        TILEBIND_CONTENTS_ANY => Ok(Contents::Any),
        TILEBIND_CONTENTS_SOLID => Ok(Contents::Solid),
        TILEBIND_CONTENTS_ZEROS => Ok(Contents::Zeros),
        _ => Err(invalid("Contents", "is no TILEBIND_CONTENTS_ value")),
    }
}

/// Whether a copy with these flags goes into the resource.
fn is_inward(flags: u32) -> Result<bool> {
    match flags & !TILEBIND_TILE_COPY_NO_OVERWRITE {
        TILEBIND_TILE_COPY_LINEAR_BUFFER_TO_SWIZZLED_TILED_RESOURCE => Ok(true),
        TILEBIND_TILE_COPY_SWIZZLED_TILED_RESOURCE_TO_LINEAR_BUFFER => Ok(false),
        _ => Err(invalid(
            "Flags",
            "must be one direction (2 or 4), with or without NO_OVERWRITE (1)",
        )),
    }
}

/// The rest of `buffer`. Vulkan tells only the size of its memory, which may be a little more.
fn slice(device: &Device, buffer: vk::Buffer, offset: u64) -> Result<BufferSlice> {
    ensure(buffer != vk::Buffer::null(), "Buffer", "is null")?;
    // SAFETY: the caller vouches that the buffer is this device's.
    let size = unsafe { device.raw().get_buffer_memory_requirements(buffer) }.size;
    at_most(Argument::new("BufferStartOffsetInBytes"), offset, size)?;
    Ok(BufferSlice {
        buffer,
        offset,
        size: size - offset,
    })
}

/// `CopyTiles`, whose flags have the same values in Direct3D 11 and 12.
pub(crate) fn copy_tiles(
    device: &Device,
    resource: &Resource,
    region: Region,
    (buffer, offset): (vk::Buffer, u64),
    flags: u32,
) -> Result<()> {
    let (inward, slice) = (is_inward(flags)?, slice(device, buffer, offset)?);
    // SAFETY: the header gives the caller the same duties.
    unsafe {
        if inward {
            device
                .context()
                .copy_buffer_to_tiles(resource, region, slice)
        } else {
            device
                .context()
                .copy_tiles_to_buffer(slice, resource, region)
        }
    }
}

fn block_side(resource: &Handle<TilebindResource>) -> u64 {
    let format = resource
        .image("")
        .ok()
        .and_then(|image| FormatInfo::of(image.desc().format));
    format.map_or(1, |format| format.block_side.into())
}

/// Direct3D's box in a subresource; `None` if it is empty.
fn texel_box(
    resource: &Handle<TilebindResource>,
    name: &'static str,
    subresource: u32,
    given: Option<TILEBIND_BOX>,
) -> Result<Option<TexelBox>> {
    let mut texels = resource.get(name)?.tiling().subresource_box(subresource)?;
    let Some(given) = given else {
        return Ok(Some(texels));
    };
    let side = block_side(resource);
    let axes = [
        (given.left, given.right, side),
        (given.top, given.bottom, side),
        (given.front, given.back, 1),
    ];
    for (axis, (start, end, side)) in axes.into_iter().enumerate() {
        let (start, mut end, edge) = (u64::from(start), u64::from(end), texels.extent[axis]);
        // Direct3D measures a compressed mip in whole blocks, and Vulkan up to its edge.
        if end == edge.next_multiple_of(side) && start < edge {
            end = edge;
        }
        (texels.offset[axis], texels.extent[axis]) = (start, end.saturating_sub(start));
    }
    Ok(Some(texels).filter(|texels| !texels.extent.contains(&0)))
}
