//! Creating pools and resources

use std::ffi::c_char;

use tilebind::{
    Argument, BufferDesc, ClearValue, Device, Error, ImageDesc, Result, StalePolicy, TILE_BYTES,
    TilePool, dxgi, vk,
};
use tilebind_model::error::{aligned, at_most};

use crate::base::*;
use crate::edge::{Growable, Handle, In, Object, Out, c_text, ensure, invalid};
use crate::report::call;

/// A buffer.
pub const TILEBIND_RESOURCE_DIMENSION_BUFFER: u32 = 1;
/// A 2D image, an array of them or a cube.
pub const TILEBIND_RESOURCE_DIMENSION_TEXTURE2D: u32 = 3;
/// A 3D image.
pub const TILEBIND_RESOURCE_DIMENSION_TEXTURE3D: u32 = 4;

/// Stale tiles are cleared to zeros.
pub const TILEBIND_STALE_CLEAR_ZERO: u32 = 0;
/// They are cleared to `Value.color.float32`, for float and normalised formats.
pub const TILEBIND_STALE_CLEAR_FLOAT: u32 = 1;
/// They are cleared to `Value.color.uint32`.
pub const TILEBIND_STALE_CLEAR_UINT: u32 = 2;
/// They are cleared to `Value.color.int32`.
pub const TILEBIND_STALE_CLEAR_INT: u32 = 3;
/// They are cleared to `Value.depthStencil.depth`.
pub const TILEBIND_STALE_CLEAR_DEPTH: u32 = 4;
/// They are saved, cleared and restored, so they keep what their pool tiles hold.
pub const TILEBIND_STALE_PRESERVE: u32 = 5;
/// Rendering is refused until the caller has cleared or copied over them.
pub const TILEBIND_STALE_MANUAL: u32 = 6;

/// What becomes of the stale tiles in a render area: those whose mapping has changed, or whose
/// memory another mapping has written.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_STALE_POLICY {
    /// One `TILEBIND_STALE_` value.
    pub(crate) Kind: u32,
    pub(crate) Value: vk::ClearValue,
}

/// A tiled buffer. Only `StructSize` and `SizeInBytes` must be set.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_TILED_BUFFER_DESC {
    StructSize: u32,
    /// 0 for a storage buffer. Both transfer usages are added.
    Usage: vk::BufferUsageFlags,
    SizeInBytes: u64,
    /// Its name in errors and in debuggers.
    pName: In<c_char>,
    /// Makes NULL tiles read zero in shaders on every driver. Only the runtime may write it then.
    ZeroNullTiles: TILEBIND_BOOL,
}

/// A tiled image. Only `StructSize`, `Width`, `Height` and one of the formats must be set.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_IMAGE_DESC {
    StructSize: u32,
    /// A `TILEBIND_RESOURCE_DIMENSION_` value; 0 for 2D.
    Dimension: u32,
    Width: u32,
    Height: u32,
    /// 0 for 1.
    Depth: u32,
    /// 0 for every mip, as in Direct3D.
    MipLevels: u32,
    /// 0 for 1. Six for each cube.
    ArraySize: u32,
    /// 0 for 1.
    SampleCount: u32,
    /// A `DXGI_FORMAT`, or 0 if `Format` is set. A typeless one makes the format mutable, or gives
    /// the depth format of its size if `Usage` has depth attachment.
    DxgiFormat: u32,
    /// Or 0 if `DxgiFormat` is set.
    Format: vk::Format,
    /// 0 for sampled. Both transfer usages are added. Attachment usage makes it a target.
    Usage: vk::ImageUsageFlags,
    /// Any of cube-compatible and mutable format.
    Flags: vk::ImageCreateFlags,
    /// The layout that it rests in whenever the runtime's commands start and end; 0 for general.
    Layout: vk::ImageLayout,
    StalePolicy: TILEBIND_STALE_POLICY,
    /// Makes NULL tiles read zero in shaders on every driver. Only the runtime may write it then.
    ZeroNullTiles: TILEBIND_BOOL,
    /// Its name in errors and in debuggers.
    pName: In<c_char>,
}

// SAFETY: each is `repr(C)`, starts with its size, and holds numbers and pointers that may be NULL.
unsafe impl Growable for TILEBIND_TILED_BUFFER_DESC {}
// SAFETY: as above.
unsafe impl Growable for TILEBIND_IMAGE_DESC {}

/// Creates a pool of whole tiles, or of none. New tiles hold arbitrary data. `pName` may be NULL.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCreateTilePool(
    pDevice: Handle<TilebindDevice>,
    SizeInBytes: u64,
    pName: In<c_char>,
    ppTilePool: Out<Handle<TilebindPool>>,
) -> TILEBIND_RESULT {
    call(|| {
        ppTilePool.create("ppTilePool", || {
            let (device, size) = (pDevice.get()?, Argument::new("SizeInBytes"));
            aligned(size, SizeInBytes, TILE_BYTES)?;
            at_most(
                size,
                SizeInBytes,
                u64::from(TILEBIND_MAX_POOL_TILES) * TILE_BYTES,
            )?;
            let tiles = (SizeInBytes / TILE_BYTES) as u32;
            Ok(pool_object(
                device.create_pool(&pName.text_or("tile pool"), tiles)?,
                false,
            ))
        })
    })
}

/// Growing keeps all contents and mappings. After a shrink no new mapping may point past the end,
/// but old ones stay usable. A heap cannot be resized.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindResizeTilePool(
    pDevice: Handle<TilebindDevice>,
    pTilePool: Handle<TilebindPool>,
    NewSizeInBytes: u64,
) -> TILEBIND_RESULT {
    call(|| {
        let (context, pool) = (pDevice.context()?, pTilePool.get("pTilePool")?);
        ensure(
            context.owns_pool(pool),
            "pTilePool",
            "belongs to another device",
        )?;
        let heap = matches!(
            pTilePool.object("pTilePool")?,
            Object::Pool { heap: true, .. }
        );
        ensure(!heap, "pTilePool", "is a heap, whose size is fixed")?;
        pool.resize_bytes(NewSizeInBytes)
    })
}

/// Creates a tiled buffer whose tiles are all NULL.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCreateTiledBuffer(
    pDevice: Handle<TilebindDevice>,
    pDesc: In<TILEBIND_TILED_BUFFER_DESC>,
    ppBuffer: Out<Handle<TilebindResource>>,
) -> TILEBIND_RESULT {
    call(|| {
        ppBuffer.create("ppBuffer", || {
            let (device, given) = (pDevice.get()?, pDesc.grown("pDesc")?);
            let name = given.pName.text_or("tiled buffer");
            let mut desc = BufferDesc::new(given.SizeInBytes)
                .name(&name)
                .zero_null_tiles(given.ZeroNullTiles != 0);
            if !given.Usage.is_empty() {
                desc.usage = given.Usage;
            }
            create_buffer(device, &desc)
        })
    })
}

/// Creates a tiled image whose tiles are all NULL. It is in its layout from the next flush on.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCreateImage(
    pDevice: Handle<TilebindDevice>,
    pDesc: In<TILEBIND_IMAGE_DESC>,
    ppImage: Out<Handle<TilebindResource>>,
) -> TILEBIND_RESULT {
    call(|| {
        ppImage.create("ppImage", || {
            let (device, given) = (pDevice.get()?, pDesc.grown("pDesc")?);
            create_image(
                device,
                &given.decode()?.name(&given.pName.text_or("tiled image")),
            )
        })
    })
}

/// Whether tiled images can have the format, dimension, usage and sample count of `pDesc`.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCheckFormatSupport(
    pDevice: Handle<TilebindDevice>,
    pDesc: In<TILEBIND_IMAGE_DESC>,
    pSupported: Out<TILEBIND_BOOL>,
) -> TILEBIND_RESULT {
    call(|| {
        let (device, supported) = (pDevice.get()?, pSupported.required("pSupported")?);
        let answer = match pDesc.grown("pDesc")?.decode() {
            Ok(desc) => {
                device.supports_format(desc.format, desc.image_type, desc.usage, desc.samples)?
            }
            Err(Error::Unsupported(_)) => false,
            Err(error) => return Err(error),
        };
        supported.set(answer.into());
        Ok(())
    })
}

/// The Vulkan format with the bits of a `DXGI_FORMAT`; `VK_FORMAT_UNDEFINED` if it cannot be tiled.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindFormatFromDxgi(DxgiFormat: u32) -> vk::Format {
    dxgi::format(DxgiFormat).unwrap_or_default()
}

/// Changes what becomes of an image's stale tiles.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindSetStalePolicy(
    pImage: Handle<TilebindResource>,
    pPolicy: In<TILEBIND_STALE_POLICY>,
) -> TILEBIND_RESULT {
    call(|| {
        pImage
            .image("pImage")?
            .set_stale_policy(pPolicy.get("pPolicy")?.decode()?)
    })
}

pub(crate) fn pool_object(pool: TilePool, heap: bool) -> Object {
    let name = c_text(pool.name());
    Object::Pool { pool, name, heap }
}

pub(crate) fn create_buffer(device: &Device, desc: &BufferDesc<'_>) -> Result<Object> {
    Ok(Object::Buffer(
        device.create_buffer(desc)?,
        c_text(desc.name),
    ))
}

pub(crate) fn create_image(device: &Device, desc: &ImageDesc<'_>) -> Result<Object> {
    Ok(Object::Image(device.create_image(desc)?, c_text(desc.name)))
}

impl TILEBIND_STALE_POLICY {
    fn decode(self) -> Result<StalePolicy> {
        // SAFETY: every member of the union is made of 32-bit numbers, for which all bits are valid.
        let words = unsafe { self.Value.color.uint32 };
        Ok(StalePolicy::Clear(match self.Kind {
            TILEBIND_STALE_CLEAR_ZERO => ClearValue::Zero,
            TILEBIND_STALE_CLEAR_FLOAT => ClearValue::Float(words.map(f32::from_bits)),
            TILEBIND_STALE_CLEAR_UINT => ClearValue::Uint(words),
            TILEBIND_STALE_CLEAR_INT => ClearValue::Int(words.map(u32::cast_signed)),
            TILEBIND_STALE_CLEAR_DEPTH => ClearValue::Depth(f32::from_bits(words[0])),
            TILEBIND_STALE_PRESERVE => return Ok(StalePolicy::Preserve),
            TILEBIND_STALE_MANUAL => return Ok(StalePolicy::Manual),
            _ => return Err(invalid("StalePolicy.Kind", "is no TILEBIND_STALE_ value")),
        }))
    }
}

impl TILEBIND_IMAGE_DESC {
    /// Everything but the name.
    pub(crate) fn decode(&self) -> Result<ImageDesc<'static>> {
        let one = (self.DxgiFormat == 0) != (self.Format == vk::Format::UNDEFINED);
        ensure(
            one,
            "pDesc",
            "must set exactly one of DxgiFormat and Format",
        )?;
        let mut desc = ImageDesc::new_2d(self.Format, self.Width, self.Height)
            .layers(self.ArraySize.max(1))
            .samples(vk::SampleCountFlags::from_raw(self.SampleCount.max(1)))
            .flags(self.Flags)
            .stale_policy(self.StalePolicy.decode()?)
            .zero_null_tiles(self.ZeroNullTiles != 0);
        desc.extent.depth = self.Depth.max(1);
        if self.Dimension != 0 {
            desc.image_type = image_type(self.Dimension)?;
        }
        if !self.Usage.is_empty() {
            desc.usage = self.Usage;
        }
        if self.Layout != vk::ImageLayout::UNDEFINED {
            desc.layout = self.Layout;
        }
        if self.DxgiFormat != 0 {
            desc = with_dxgi_format(desc, self.DxgiFormat)?;
        }
        Ok(with_mips(desc, self.MipLevels))
    }
}

/// The type for a `D3D11_RESOURCE_DIMENSION` or a `D3D12_RESOURCE_DIMENSION`.
pub(crate) fn image_type(dimension: u32) -> Result<vk::ImageType> {
    match dimension {
        TILEBIND_RESOURCE_DIMENSION_TEXTURE2D => Ok(vk::ImageType::TYPE_2D),
        TILEBIND_RESOURCE_DIMENSION_TEXTURE3D => Ok(vk::ImageType::TYPE_3D),
        _ => Err(invalid(
            "pDesc.Dimension",
            "is not one that can be tiled here",
        )),
    }
}

/// Direct3D's mip count, where 0 is as many as the image can have.
pub(crate) fn with_mips(desc: ImageDesc<'_>, mips: u32) -> ImageDesc<'_> {
    if mips == 0 && desc.samples == vk::SampleCountFlags::TYPE_1 {
        desc.all_mips()
    } else {
        desc.mips(mips.max(1))
    }
}

/// Sets the format. The usage must be set already.
pub(crate) fn with_dxgi_format(mut desc: ImageDesc<'_>, format: u32) -> Result<ImageDesc<'_>> {
    const R32_TYPELESS: u32 = 39;
    const R16_TYPELESS: u32 = 53;
    let depth = desc
        .usage
        .contains(vk::ImageUsageFlags::DEPTH_STENCIL_ATTACHMENT);
    desc.format = match format {
        R32_TYPELESS if depth => vk::Format::D32_SFLOAT,
        R16_TYPELESS if depth => vk::Format::D16_UNORM,
        _ => dxgi::format(format)
            .ok_or_else(|| Error::Unsupported(format!("DXGI format {format} cannot be tiled")))?,
    };
    if dxgi::is_typeless(format) && !depth {
        desc.flags |= vk::ImageCreateFlags::MUTABLE_FORMAT;
    }
    Ok(desc)
}
