//! Creating resources from Direct3D 11's descriptions
//!
//! `Usage` must be the default, `CPUAccessFlags` 0 and `pInitialData` NULL, and `MiscFlags` must have
//! `TILEBIND_RESOURCE_MISC_TILED`. An image rests in the general layout. For a name, a Vulkan format
//! or any other choice, use `tilebindCreateTiledBuffer` or `tilebindCreateImage`.

use std::ffi::c_void;

use tilebind::{BufferDesc, ImageDesc, Result, vk};

use crate::base::*;
use crate::edge::{Handle, In, Out, ensure, known_flags};
use crate::report::call;
use crate::resource::*;

/// The one usage that a tiled resource can have.
pub const TILEBIND_USAGE_DEFAULT: u32 = 0;
/// Sampled usage; for a buffer, storage and uniform texel usage.
pub const TILEBIND_BIND_SHADER_RESOURCE: u32 = 0x8;
/// Colour attachment usage. Not for buffers.
pub const TILEBIND_BIND_RENDER_TARGET: u32 = 0x20;
/// Depth attachment usage.
pub const TILEBIND_BIND_DEPTH_STENCIL: u32 = 0x40;
/// Storage usage; for a buffer, storage texel usage too.
pub const TILEBIND_BIND_UNORDERED_ACCESS: u32 = 0x80;
/// Accepted. Every image can be blitted.
pub const TILEBIND_RESOURCE_MISC_GENERATE_MIPS: u32 = 0x1;
/// Cube views can be made.
pub const TILEBIND_RESOURCE_MISC_TEXTURECUBE: u32 = 0x4;
/// Indirect usage.
pub const TILEBIND_RESOURCE_MISC_DRAWINDIRECT_ARGS: u32 = 0x10;
/// Accepted.
pub const TILEBIND_RESOURCE_MISC_BUFFER_ALLOW_RAW_VIEWS: u32 = 0x20;
/// Accepted.
pub const TILEBIND_RESOURCE_MISC_BUFFER_STRUCTURED: u32 = 0x40;
/// Accepted.
pub const TILEBIND_RESOURCE_MISC_RESOURCE_CLAMP: u32 = 0x80;
/// The resource is tiled. A pool is made by `tilebindCreateTilePool`.
pub const TILEBIND_RESOURCE_MISC_TILED: u32 = 0x4_0000;

/// `DXGI_SAMPLE_DESC`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_SAMPLE_DESC {
    pub(crate) Count: u32,
    /// 0, or 0xffffffff for the standard pattern.
    pub(crate) Quality: u32,
}

/// `D3D11_BUFFER_DESC`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_BUFFER_DESC {
    ByteWidth: u32,
    Usage: u32,
    BindFlags: u32,
    CPUAccessFlags: u32,
    MiscFlags: u32,
    StructureByteStride: u32,
}

/// `D3D11_TEXTURE2D_DESC`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_TEXTURE2D_DESC {
    Width: u32,
    Height: u32,
    MipLevels: u32,
    ArraySize: u32,
    Format: u32,
    SampleDesc: TILEBIND_SAMPLE_DESC,
    Usage: u32,
    BindFlags: u32,
    CPUAccessFlags: u32,
    MiscFlags: u32,
}

/// `D3D11_TEXTURE3D_DESC`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_TEXTURE3D_DESC {
    Width: u32,
    Height: u32,
    Depth: u32,
    MipLevels: u32,
    Format: u32,
    Usage: u32,
    BindFlags: u32,
    CPUAccessFlags: u32,
    MiscFlags: u32,
}

/// Creates a tiled buffer whose tiles are all NULL.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCreateBuffer(
    pDevice: Handle<TilebindDevice>,
    pDesc: In<TILEBIND_BUFFER_DESC>,
    pInitialData: In<c_void>,
    ppBuffer: Out<Handle<TilebindResource>>,
) -> TILEBIND_RESULT {
    call(|| {
        ppBuffer.create("ppBuffer", || {
            let (device, given) = (pDevice.get()?, pDesc.get("pDesc")?);
            require_tiled(
                given.Usage,
                given.CPUAccessFlags,
                given.MiscFlags,
                pInitialData,
            )?;
            create_buffer(device, &given.decode()?)
        })
    })
}

/// Creates a tiled 2D image whose tiles are all NULL.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCreateTexture2D(
    pDevice: Handle<TilebindDevice>,
    pDesc: In<TILEBIND_TEXTURE2D_DESC>,
    pInitialData: In<c_void>,
    ppTexture2D: Out<Handle<TilebindResource>>,
) -> TILEBIND_RESULT {
    call(|| {
        ppTexture2D.create("ppTexture2D", || {
            let (device, given) = (pDevice.get()?, pDesc.get("pDesc")?);
            require_tiled(
                given.Usage,
                given.CPUAccessFlags,
                given.MiscFlags,
                pInitialData,
            )?;
            let desc = ImageDesc::new_2d(vk::Format::UNDEFINED, given.Width, given.Height)
                .layers(given.ArraySize)
                .samples(given.SampleDesc.decode()?);
            let desc = with_flags(desc, given.BindFlags, given.MiscFlags)?;
            create_image(
                device,
                &with_mips(with_dxgi_format(desc, given.Format)?, given.MipLevels),
            )
        })
    })
}

/// Creates a tiled 3D image whose tiles are all NULL.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCreateTexture3D(
    pDevice: Handle<TilebindDevice>,
    pDesc: In<TILEBIND_TEXTURE3D_DESC>,
    pInitialData: In<c_void>,
    ppTexture3D: Out<Handle<TilebindResource>>,
) -> TILEBIND_RESULT {
    call(|| {
        ppTexture3D.create("ppTexture3D", || {
            let (device, given) = (pDevice.get()?, pDesc.get("pDesc")?);
            require_tiled(
                given.Usage,
                given.CPUAccessFlags,
                given.MiscFlags,
                pInitialData,
            )?;
            let desc = ImageDesc::new_3d(
                vk::Format::UNDEFINED,
                given.Width,
                given.Height,
                given.Depth,
            );
            let desc = with_flags(desc, given.BindFlags, given.MiscFlags)?;
            create_image(
                device,
                &with_mips(with_dxgi_format(desc, given.Format)?, given.MipLevels),
            )
        })
    })
}

fn require_tiled(usage: u32, cpu_access: u32, misc: u32, data: In<c_void>) -> Result<()> {
    ensure(
        usage == TILEBIND_USAGE_DEFAULT,
        "pDesc.Usage",
        "is not the default one",
    )?;
    ensure(cpu_access == 0, "pDesc.CPUAccessFlags", "is not 0")?;
    ensure(
        misc & TILEBIND_RESOURCE_MISC_TILED != 0,
        "pDesc.MiscFlags",
        "lacks TILED; tilebindCreateTilePool makes pools",
    )?;
    ensure(
        data.is_null(),
        "pInitialData",
        "is not NULL, but no tile is mapped yet",
    )
}

fn with_flags(mut desc: ImageDesc<'_>, bind: u32, misc: u32) -> Result<ImageDesc<'_>> {
    use vk::ImageUsageFlags as Usage;
    let allowed = TILEBIND_RESOURCE_MISC_TILED
        | TILEBIND_RESOURCE_MISC_GENERATE_MIPS
        | TILEBIND_RESOURCE_MISC_TEXTURECUBE
        | TILEBIND_RESOURCE_MISC_RESOURCE_CLAMP;
    known_flags("pDesc.MiscFlags", misc, allowed)?;
    if misc & TILEBIND_RESOURCE_MISC_TEXTURECUBE != 0 {
        desc.flags = vk::ImageCreateFlags::CUBE_COMPATIBLE;
    }
    let mut known = 0;
    desc.usage = Usage::empty();
    for (flag, usage) in [
        (TILEBIND_BIND_SHADER_RESOURCE, Usage::SAMPLED),
        (TILEBIND_BIND_RENDER_TARGET, Usage::COLOR_ATTACHMENT),
        (TILEBIND_BIND_DEPTH_STENCIL, Usage::DEPTH_STENCIL_ATTACHMENT),
        (TILEBIND_BIND_UNORDERED_ACCESS, Usage::STORAGE),
    ] {
        known |= flag;
        if bind & flag != 0 {
            desc.usage |= usage;
        }
    }
    known_flags("pDesc.BindFlags", bind, known)?;
    Ok(desc)
}

impl TILEBIND_BUFFER_DESC {
    fn decode(&self) -> Result<BufferDesc<'static>> {
        use vk::BufferUsageFlags as Usage;
        let (read, write) = (
            TILEBIND_BIND_SHADER_RESOURCE,
            TILEBIND_BIND_UNORDERED_ACCESS,
        );
        known_flags("pDesc.BindFlags", self.BindFlags, read | write)?;
        let allowed = TILEBIND_RESOURCE_MISC_TILED
            | TILEBIND_RESOURCE_MISC_DRAWINDIRECT_ARGS
            | TILEBIND_RESOURCE_MISC_BUFFER_ALLOW_RAW_VIEWS
            | TILEBIND_RESOURCE_MISC_BUFFER_STRUCTURED;
        known_flags("pDesc.MiscFlags", self.MiscFlags, allowed)?;
        let mut desc = BufferDesc::new(self.ByteWidth.into());
        for (bit, usage) in [
            (self.BindFlags & read, Usage::UNIFORM_TEXEL_BUFFER),
            (self.BindFlags & write, Usage::STORAGE_TEXEL_BUFFER),
            (
                self.MiscFlags & TILEBIND_RESOURCE_MISC_DRAWINDIRECT_ARGS,
                Usage::INDIRECT_BUFFER,
            ),
        ] {
            if bit != 0 {
                desc.usage |= usage;
            }
        }
        Ok(desc)
    }
}

impl TILEBIND_SAMPLE_DESC {
    pub(crate) fn decode(self) -> Result<vk::SampleCountFlags> {
        ensure(
            self.Count.is_power_of_two(),
            "pDesc.SampleDesc.Count",
            "is no power of two",
        )?;
        ensure(
            [0, u32::MAX].contains(&self.Quality),
            "pDesc.SampleDesc.Quality",
            "is not 0 or the standard pattern",
        )?;
        Ok(vk::SampleCountFlags::from_raw(self.Count))
    }
}
