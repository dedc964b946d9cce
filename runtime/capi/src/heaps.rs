//! Direct3D 12's heaps and reserved resources

use tilebind::{
    Argument, BufferDesc, ClearValue, Error, ImageDesc, Result, StalePolicy, d3d12, vk,
};
use tilebind_model::error::{at_most, equal};

use crate::base::*;
use crate::d3d11::TILEBIND_SAMPLE_DESC;
use crate::edge::{Handle, In, Out, ensure};
use crate::report::call;
use crate::resource::*;

/// Options of a heap. These are accepted and change nothing: any heap holds any resource, is
/// resident, and starts with arbitrary data. Others are unsupported.
pub type TILEBIND12_HEAP_FLAGS = u32;
/// None.
pub const TILEBIND12_HEAP_FLAG_NONE: u32 = 0;
/// Not for buffers.
pub const TILEBIND12_HEAP_FLAG_DENY_BUFFERS: u32 = 0x4;
/// Not for targets.
pub const TILEBIND12_HEAP_FLAG_DENY_RT_DS_TEXTURES: u32 = 0x40;
/// Not for other textures.
pub const TILEBIND12_HEAP_FLAG_DENY_NON_RT_DS_TEXTURES: u32 = 0x80;
/// It need not be resident yet.
pub const TILEBIND12_HEAP_FLAG_CREATE_NOT_RESIDENT: u32 = 0x800;
/// It need not start as zeros.
pub const TILEBIND12_HEAP_FLAG_CREATE_NOT_ZEROED: u32 = 0x1000;
/// For anything.
pub const TILEBIND12_HEAP_FLAG_ALLOW_ALL_BUFFERS_AND_TEXTURES: u32 = 0;
/// For buffers.
pub const TILEBIND12_HEAP_FLAG_ALLOW_ONLY_BUFFERS: u32 = 0xc0;
/// For textures that are no targets.
pub const TILEBIND12_HEAP_FLAG_ALLOW_ONLY_NON_RT_DS_TEXTURES: u32 = 0x44;
/// For targets.
pub const TILEBIND12_HEAP_FLAG_ALLOW_ONLY_RT_DS_TEXTURES: u32 = 0x84;
/// The one type of heap that there is.
pub const TILEBIND12_HEAP_TYPE_DEFAULT: u32 = 1;
/// A heap's usual alignment.
pub const TILEBIND12_DEFAULT_RESOURCE_PLACEMENT_ALIGNMENT: u32 = 65536;
/// The other alignment that a heap may have.
pub const TILEBIND12_DEFAULT_MSAA_RESOURCE_PLACEMENT_ALIGNMENT: u32 = 4_194_304;

/// Options of a resource. Others are unsupported.
pub type TILEBIND12_RESOURCE_FLAGS = u32;
/// None.
pub const TILEBIND12_RESOURCE_FLAG_NONE: u32 = 0;
/// Colour attachment usage.
pub const TILEBIND12_RESOURCE_FLAG_ALLOW_RENDER_TARGET: u32 = 0x1;
/// Depth attachment usage.
pub const TILEBIND12_RESOURCE_FLAG_ALLOW_DEPTH_STENCIL: u32 = 0x2;
/// Storage usage.
pub const TILEBIND12_RESOURCE_FLAG_ALLOW_UNORDERED_ACCESS: u32 = 0x4;
/// No sampled usage.
pub const TILEBIND12_RESOURCE_FLAG_DENY_SHADER_RESOURCE: u32 = 0x8;
/// Accepted. Sharing between queue families is set when the device is adopted.
pub const TILEBIND12_RESOURCE_FLAG_ALLOW_SIMULTANEOUS_ACCESS: u32 = 0x20;
/// A buffer.
pub const TILEBIND12_RESOURCE_DIMENSION_BUFFER: u32 = 1;
/// A 2D texture, or an array of them.
pub const TILEBIND12_RESOURCE_DIMENSION_TEXTURE2D: u32 = 3;
/// A 3D texture.
pub const TILEBIND12_RESOURCE_DIMENSION_TEXTURE3D: u32 = 4;
/// The layout of a reserved buffer.
pub const TILEBIND12_TEXTURE_LAYOUT_ROW_MAJOR: u32 = 1;
/// The layout of a reserved texture.
pub const TILEBIND12_TEXTURE_LAYOUT_64KB_UNDEFINED_SWIZZLE: u32 = 2;

/// `Type` must be the default one, the next two 0, and the masks 0 or 1.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND12_HEAP_PROPERTIES {
    Type: u32,
    CPUPageProperty: u32,
    MemoryPoolPreference: u32,
    CreationNodeMask: u32,
    VisibleNodeMask: u32,
}

/// A heap.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND12_HEAP_DESC {
    /// It is rounded up to whole tiles.
    SizeInBytes: u64,
    Properties: TILEBIND12_HEAP_PROPERTIES,
    /// 0, 64 KiB or 4 MiB.
    Alignment: u64,
    Flags: TILEBIND12_HEAP_FLAGS,
}

/// A reserved resource.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND12_RESOURCE_DESC {
    Dimension: u32,
    /// 0 or 64 KiB.
    Alignment: u64,
    Width: u64,
    Height: u32,
    DepthOrArraySize: u16,
    /// 0 for every mip.
    MipLevels: u16,
    /// A `DXGI_FORMAT`.
    Format: u32,
    SampleDesc: TILEBIND_SAMPLE_DESC,
    Layout: u32,
    Flags: TILEBIND12_RESOURCE_FLAGS,
}

/// `D3D12_CLEAR_VALUE`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND12_CLEAR_VALUE {
    /// A `DXGI_FORMAT`.
    Format: u32,
    /// The first is the depth of a depth format, where `DepthStencil.Depth` lies.
    Color: [f32; 4],
}

/// Creates a heap. Its tiles hold arbitrary data.
#[unsafe(no_mangle)]
pub extern "C" fn tilebind12CreateHeap(
    pDevice: Handle<TilebindDevice>,
    pDesc: In<TILEBIND12_HEAP_DESC>,
    ppHeap: Out<Handle<TilebindPool>>,
) -> TILEBIND_RESULT {
    call(|| {
        ppHeap.create("ppHeap", || {
            let (device, desc) = (pDevice.get()?, pDesc.get("pDesc")?);
            desc.check()?;
            Ok(pool_object(
                d3d12::create_heap(device, "heap", desc.SizeInBytes)?,
                true,
            ))
        })
    })
}

/// Creates a resource whose tiles are all NULL. An image rests in the general layout, so
/// `InitialState` is ignored. A target's stale tiles are cleared to the clear value, or to zeros
/// if that is NULL.
#[unsafe(no_mangle)]
pub extern "C" fn tilebind12CreateReservedResource(
    pDevice: Handle<TilebindDevice>,
    pDesc: In<TILEBIND12_RESOURCE_DESC>,
    _InitialState: u32,
    pOptimizedClearValue: In<TILEBIND12_CLEAR_VALUE>,
    ppResource: Out<Handle<TilebindResource>>,
) -> TILEBIND_RESULT {
    call(|| {
        ppResource.create("ppResource", || {
            let (device, desc) = (pDevice.get()?, pDesc.get("pDesc")?);
            let clear = pOptimizedClearValue.optional("pOptimizedClearValue")?;
            ensure(
                [0, 1 << 16].contains(&desc.Alignment),
                "pDesc.Alignment",
                "is not 0 or 64 KiB",
            )?;
            let supported = TILEBIND12_RESOURCE_FLAG_ALLOW_RENDER_TARGET
                | TILEBIND12_RESOURCE_FLAG_ALLOW_DEPTH_STENCIL
                | TILEBIND12_RESOURCE_FLAG_ALLOW_UNORDERED_ACCESS
                | TILEBIND12_RESOURCE_FLAG_DENY_SHADER_RESOURCE
                | TILEBIND12_RESOURCE_FLAG_ALLOW_SIMULTANEOUS_ACCESS;
            supported_flags(desc.Flags, supported)?;
            ensure(
                clear.is_none() || desc.is_target(),
                "pOptimizedClearValue",
                "is for targets only",
            )?;
            if desc.Dimension == TILEBIND12_RESOURCE_DIMENSION_BUFFER {
                create_buffer(device, &desc.buffer()?)
            } else {
                create_image(device, &desc.image(clear)?)
            }
        })
    })
}

fn supported_flags(flags: u32, supported: u32) -> Result<()> {
    match flags & !supported {
        0 => Ok(()),
        rest => Err(Error::Unsupported(format!(
            "the bits {rest:#x} of pDesc.Flags"
        ))),
    }
}

const DESC: Argument = Argument::new("pDesc");

impl TILEBIND12_HEAP_DESC {
    fn check(&self) -> Result<()> {
        let properties = self.Properties;
        if properties.Type != TILEBIND12_HEAP_TYPE_DEFAULT {
            return Err(Error::Unsupported(format!(
                "a heap of type {}",
                properties.Type
            )));
        }
        equal(
            DESC.dot("Properties.CPUPageProperty"),
            properties.CPUPageProperty,
            0_u32,
        )?;
        equal(
            DESC.dot("Properties.MemoryPoolPreference"),
            properties.MemoryPoolPreference,
            0_u32,
        )?;
        at_most(
            DESC.dot("Properties.CreationNodeMask"),
            properties.CreationNodeMask,
            1_u32,
        )?;
        at_most(
            DESC.dot("Properties.VisibleNodeMask"),
            properties.VisibleNodeMask,
            1_u32,
        )?;
        let alignments = [0, 1 << 16, 1 << 22];
        ensure(
            alignments.contains(&self.Alignment),
            "pDesc.Alignment",
            "is not 0, 64 KiB or 4 MiB",
        )?;
        let accepted = TILEBIND12_HEAP_FLAG_DENY_BUFFERS
            | TILEBIND12_HEAP_FLAG_ALLOW_ONLY_BUFFERS
            | TILEBIND12_HEAP_FLAG_CREATE_NOT_RESIDENT
            | TILEBIND12_HEAP_FLAG_CREATE_NOT_ZEROED;
        supported_flags(self.Flags, accepted)
    }
}

impl TILEBIND12_RESOURCE_DESC {
    fn has(&self, flag: u32) -> bool {
        self.Flags & flag != 0
    }

    fn is_target(&self) -> bool {
        self.has(
            TILEBIND12_RESOURCE_FLAG_ALLOW_RENDER_TARGET
                | TILEBIND12_RESOURCE_FLAG_ALLOW_DEPTH_STENCIL,
        )
    }

    fn buffer(&self) -> Result<BufferDesc<'static>> {
        use vk::BufferUsageFlags as Usage;
        for (field, value, expected) in [
            ("Height", self.Height, 1),
            ("DepthOrArraySize", self.DepthOrArraySize.into(), 1),
            ("MipLevels", self.MipLevels.into(), 1),
            ("Format", self.Format, 0),
            ("SampleDesc.Count", self.SampleDesc.Count, 1),
            ("SampleDesc.Quality", self.SampleDesc.Quality, 0),
            ("Layout", self.Layout, TILEBIND12_TEXTURE_LAYOUT_ROW_MAJOR),
        ] {
            equal(DESC.dot(field), value, expected)?;
        }
        ensure(!self.is_target(), "pDesc.Flags", "makes a buffer a target")?;
        // Direct3D 12 has no bind flags: any buffer may be read in any way.
        let mut usage = Usage::UNIFORM_TEXEL_BUFFER
            | Usage::UNIFORM_BUFFER
            | Usage::STORAGE_BUFFER
            | Usage::INDEX_BUFFER
            | Usage::VERTEX_BUFFER
            | Usage::INDIRECT_BUFFER;
        if self.has(TILEBIND12_RESOURCE_FLAG_ALLOW_UNORDERED_ACCESS) {
            usage |= Usage::STORAGE_TEXEL_BUFFER;
        }
        Ok(BufferDesc::new(self.Width)
            .name("reserved buffer")
            .usage(usage))
    }

    fn image(&self, clear: Option<TILEBIND12_CLEAR_VALUE>) -> Result<ImageDesc<'static>> {
        use vk::ImageUsageFlags as Usage;
        const STANDARD_SWIZZLE: u32 = 3;
        let image_type = image_type(self.Dimension)?;
        if self.Layout == STANDARD_SWIZZLE {
            return Err(Error::Unsupported("Vulkan has no standard swizzle".into()));
        }
        equal(
            DESC.dot("Layout"),
            self.Layout,
            TILEBIND12_TEXTURE_LAYOUT_64KB_UNDEFINED_SWIZZLE,
        )?;
        at_most(DESC.dot("Width"), self.Width, u32::MAX)?;

        let mut desc = ImageDesc::new_2d(vk::Format::UNDEFINED, self.Width as u32, self.Height)
            .name("reserved texture")
            .samples(self.SampleDesc.decode()?);
        desc.image_type = image_type;
        if image_type == vk::ImageType::TYPE_3D {
            desc.extent.depth = self.DepthOrArraySize.into();
        } else {
            desc.layers = self.DepthOrArraySize.into();
            // Direct3D 12 decides on cubes only when a view is made.
            let square = desc.extent.width == desc.extent.height;
            if square && self.SampleDesc.Count == 1 && desc.layers.is_multiple_of(6) {
                desc.flags |= vk::ImageCreateFlags::CUBE_COMPATIBLE;
            }
        }
        for (flag, usage) in [
            (
                TILEBIND12_RESOURCE_FLAG_ALLOW_RENDER_TARGET,
                Usage::COLOR_ATTACHMENT,
            ),
            (
                TILEBIND12_RESOURCE_FLAG_ALLOW_DEPTH_STENCIL,
                Usage::DEPTH_STENCIL_ATTACHMENT,
            ),
            (
                TILEBIND12_RESOURCE_FLAG_ALLOW_UNORDERED_ACCESS,
                Usage::STORAGE,
            ),
            // This one takes away what is there by default.
            (
                TILEBIND12_RESOURCE_FLAG_DENY_SHADER_RESOURCE,
                Usage::SAMPLED,
            ),
        ] {
            if self.has(flag) {
                desc.usage ^= usage;
            }
        }
        let mut desc = with_mips(with_dxgi_format(desc, self.Format)?, self.MipLevels.into());
        if let Some(clear) = clear {
            desc.stale_policy = StalePolicy::Clear(clear.decode(&mut desc)?);
        }
        Ok(desc)
    }
}

impl TILEBIND12_CLEAR_VALUE {
    /// A typeless colour target takes the value's format, since the runtime clears in the image's own.
    fn decode(self, desc: &mut ImageDesc<'_>) -> Result<ClearValue> {
        let format = tilebind::dxgi::format(self.Format).unwrap_or_default();
        let family =
            |format| tilebind_model::format::FormatInfo::of(format).map(|info| info.family);
        if desc.flags.contains(vk::ImageCreateFlags::MUTABLE_FORMAT)
            && family(format) == family(desc.format)
        {
            desc.format = format;
        }
        ensure(
            format == desc.format,
            "pOptimizedClearValue.Format",
            "does not suit the resource",
        )?;
        let name = tilebind::dxgi::name(self.Format).unwrap_or_default();
        Ok(if name.starts_with('D') {
            ClearValue::Depth(self.Color[0])
        } else if name.ends_with("_UINT") {
            ClearValue::Uint(self.Color.map(|value| value as u32))
        } else if name.ends_with("_SINT") {
            ClearValue::Int(self.Color.map(|value| value as i32))
        } else {
            ClearValue::Float(self.Color)
        })
    }
}
