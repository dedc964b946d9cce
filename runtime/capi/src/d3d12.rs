//! Direct3D 12
//!
//! A heap is a `TilebindPool`, a reserved resource is a `TilebindResource`, and a fence is a timeline
//! semaphore. Every function above takes them too. A resource may map any number of heaps at once,
//! and a heap may be released while tiles point to it.

use tilebind::d3d11::TileRegionSize;
use tilebind::d3d12::{self, CommandQueue};
use tilebind::{
    Argument, BufferDesc, ClearValue, Error, ImageDesc, MappingFlags, Result, StalePolicy, vk,
};
use tilebind_model::error::{at_most, equal};

use crate::base::*;
use crate::edge::{Handle, In, Object, Out, ensure, known_flags};
use crate::query::*;
use crate::report::call;
use crate::resource::*;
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

/// `DXGI_SAMPLE_DESC`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND12_SAMPLE_DESC {
    Count: u32,
    /// 0, or 0xffffffff for the standard pattern.
    Quality: u32,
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
    SampleDesc: TILEBIND12_SAMPLE_DESC,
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
        let TILEBIND12_SAMPLE_DESC { Count, Quality } = self.SampleDesc;
        ensure(
            Count.is_power_of_two(),
            "pDesc.SampleDesc.Count",
            "is no power of two",
        )?;
        ensure(
            [0, u32::MAX].contains(&Quality),
            "pDesc.SampleDesc.Quality",
            "is not 0 or the standard pattern",
        )?;

        let mut desc = ImageDesc::new_2d(vk::Format::UNDEFINED, self.Width as u32, self.Height)
            .name("reserved texture")
            .samples(vk::SampleCountFlags::from_raw(Count));
        desc.image_type = image_type;
        if image_type == vk::ImageType::TYPE_3D {
            desc.extent.depth = self.DepthOrArraySize.into();
        } else {
            desc.layers = self.DepthOrArraySize.into();
            // Direct3D 12 decides on cubes only when a view is made.
            let square = desc.extent.width == desc.extent.height;
            if square && Count == 1 && desc.layers.is_multiple_of(6) {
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
