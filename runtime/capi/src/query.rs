//! Looking at pools and resources

use std::ffi::c_char;

use tilebind::{Result, TileIndex, Tiling, vk};

use crate::base::*;
use crate::edge::{Growable, Handle, In, List, Object, Out, ensure, invalid};
use crate::report::call;
use crate::resource::*;
use crate::types::*;

/// `StartTileIndexInOverallResource` of a packed subresource.
pub const TILEBIND_PACKED_TILE: u32 = 0xffff_ffff;

/// The packed mips of each layer.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_PACKED_MIP_DESC {
    NumStandardMips: u8,
    NumPackedMips: u8,
    /// Map all of them or none.
    NumTilesForPackedMips: u32,
    /// In the first layer.
    StartTileIndexInOverallResource: u32,
}

/// A tile's extent. A buffer's texel is a byte. All zeros if every mip is packed.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_TILE_SHAPE {
    WidthInTexels: u32,
    HeightInTexels: u32,
    DepthInTexels: u32,
}

/// The tiles of one subresource.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_SUBRESOURCE_TILING {
    WidthInTiles: u32,
    HeightInTiles: u16,
    DepthInTiles: u16,
    StartTileIndexInOverallResource: u32,
}

/// A pool or a heap.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_POOL_INFO {
    StructSize: u32,
    NumTiles: u32,
    /// Never 0. It tells the pools of one device apart, also after their release.
    Id: u64,
    /// Valid for as long as the handle.
    pName: In<c_char>,
}

/// A resource. Do not destroy its Vulkan object or bind memory to it.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_RESOURCE_INFO {
    StructSize: u32,
    /// A `TILEBIND_RESOURCE_DIMENSION_` value.
    Dimension: u32,
    /// Never 0. It tells the resources of one device apart, also after their release.
    Id: u64,
    /// Null for an image.
    Buffer: vk::Buffer,
    /// Null for a buffer.
    Image: vk::Image,
    /// In texels, or a buffer's size in bytes.
    Width: u64,
    Height: u32,
    Depth: u32,
    MipLevels: u32,
    ArraySize: u32,
    SampleCount: u32,
    /// This and the next three are 0 for a buffer.
    Format: vk::Format,
    ImageUsage: vk::ImageUsageFlags,
    ImageFlags: vk::ImageCreateFlags,
    Layout: vk::ImageLayout,
    /// Whether the driver packs all layers' mips together. Then map the packed tiles of all or none.
    PackedMipsSharedByLayers: TILEBIND_BOOL,
    /// Valid for as long as the handle.
    pName: In<c_char>,
}

// SAFETY: each is `repr(C)`, starts with its size, and holds integers and pointers that may be NULL.
unsafe impl Growable for TILEBIND_POOL_INFO {}
// SAFETY: as above.
unsafe impl Growable for TILEBIND_RESOURCE_INFO {}

/// Any output may be NULL, the last only if no tilings are asked for. `*pNumSubresourceTilings` is
/// how many to get, and becomes how many there were.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetResourceTiling(
    pDevice: Handle<TilebindDevice>,
    pTiledResource: Handle<TilebindResource>,
    pNumTilesForEntireResource: Out<u32>,
    pPackedMipDesc: Out<TILEBIND_PACKED_MIP_DESC>,
    pStandardTileShapeForNonPackedMips: Out<TILEBIND_TILE_SHAPE>,
    pNumSubresourceTilings: Out<u32>,
    FirstSubresourceTilingToGet: u32,
    pSubresourceTilingsForNonPackedMips: Out<TILEBIND_SUBRESOURCE_TILING>,
) -> TILEBIND_RESULT {
    call(|| {
        let (context, resource) = (pDevice.context()?, pTiledResource.get("pTiledResource")?);
        ensure(
            context.owns_resource(resource),
            "pTiledResource",
            "belongs to another device",
        )?;
        report(
            resource.tiling(),
            pNumTilesForEntireResource,
            pPackedMipDesc,
            pStandardTileShapeForNonPackedMips,
            pNumSubresourceTilings,
            FirstSubresourceTilingToGet,
            pSubresourceTilingsForNonPackedMips,
        )
    })
}

/// The tiling that an image would have, or the error that creating it would give.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetImageTiling(
    pDevice: Handle<TilebindDevice>,
    pDesc: In<TILEBIND_IMAGE_DESC>,
    pNumTilesForEntireResource: Out<u32>,
    pPackedMipDesc: Out<TILEBIND_PACKED_MIP_DESC>,
    pStandardTileShapeForNonPackedMips: Out<TILEBIND_TILE_SHAPE>,
    pNumSubresourceTilings: Out<u32>,
    FirstSubresourceTilingToGet: u32,
    pSubresourceTilingsForNonPackedMips: Out<TILEBIND_SUBRESOURCE_TILING>,
) -> TILEBIND_RESULT {
    call(|| {
        report(
            &pDevice
                .get()?
                .image_tiling(&pDesc.grown("pDesc")?.decode()?)?,
            pNumTilesForEntireResource,
            pPackedMipDesc,
            pStandardTileShapeForNonPackedMips,
            pNumSubresourceTilings,
            FirstSubresourceTilingToGet,
            pSubresourceTilingsForNonPackedMips,
        )
    })
}

/// Describes a pool or a heap.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetPoolInfo(
    pPool: Handle<TilebindPool>,
    pInfo: Out<TILEBIND_POOL_INFO>,
) -> TILEBIND_RESULT {
    call(|| {
        let Object::Pool { pool, name, .. } = pPool.object("pPool")? else {
            return Err(invalid("pPool", "is not a tile pool or a heap"));
        };
        let info = TILEBIND_POOL_INFO {
            StructSize: 0,
            NumTiles: pool.tiles(),
            Id: pool.id().into(),
            pName: In::lend(name),
        };
        pInfo.set_grown("pInfo", info)
    })
}

/// Describes a resource, and gives its Vulkan handle.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetResourceInfo(
    pResource: Handle<TilebindResource>,
    pInfo: Out<TILEBIND_RESOURCE_INFO>,
) -> TILEBIND_RESULT {
    call(|| {
        let resource = pResource.get("pResource")?;
        let (tiling, [width, height, depth]) = (
            resource.tiling(),
            resource.tiling().subresource_box(0)?.extent,
        );
        let mut info = TILEBIND_RESOURCE_INFO {
            StructSize: 0,
            Dimension: TILEBIND_RESOURCE_DIMENSION_BUFFER,
            Id: resource.id().into(),
            Buffer: vk::Buffer::null(),
            Image: vk::Image::null(),
            Width: width,
            Height: height as u32,
            Depth: depth as u32,
            MipLevels: tiling.mips(),
            ArraySize: tiling.layers(),
            SampleCount: 1,
            Format: vk::Format::UNDEFINED,
            ImageUsage: vk::ImageUsageFlags::empty(),
            ImageFlags: vk::ImageCreateFlags::empty(),
            Layout: vk::ImageLayout::UNDEFINED,
            PackedMipsSharedByLayers: tiling
                .packed_mips()
                .is_some_and(|packed| packed.shared_by_layers)
                .into(),
            pName: In::lend(c""),
        };
        match pResource.object("pResource")? {
            Object::Buffer(buffer, name) => {
                (info.Buffer, info.pName) = (buffer.raw(), In::lend(name))
            }
            Object::Image(image, name) => {
                let desc = image.desc();
                info.Dimension = match desc.image_type {
                    vk::ImageType::TYPE_3D => TILEBIND_RESOURCE_DIMENSION_TEXTURE3D,
                    _ => TILEBIND_RESOURCE_DIMENSION_TEXTURE2D,
                };
                (info.Image, info.pName) = (image.raw(), In::lend(name));
                (info.SampleCount, info.Format) = (desc.samples.as_raw(), desc.format);
                (info.ImageUsage, info.ImageFlags, info.Layout) =
                    (desc.usage, desc.flags, desc.layout);
            }
            _ => {}
        }
        pInfo.set_grown("pInfo", info)
    })
}

/// Where a tile points after every call so far.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetTileMapping(
    pResource: Handle<TilebindResource>,
    pCoordinate: In<TILEBIND_TILED_RESOURCE_COORDINATE>,
    pMapping: Out<TILEBIND_MAPPING>,
) -> TILEBIND_RESULT {
    call(|| {
        let mapping = pResource
            .get("pResource")?
            .mapping(pCoordinate.get("pCoordinate")?.into())?;
        pMapping
            .required("pMapping")?
            .set(mapping.map(Into::into).unwrap_or_default());
        Ok(())
    })
}

/// The resource tiles that map a pool tile. `*pCount` is the room in `pTiles`, which may be NULL,
/// and becomes the number that there are, also if that is more.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetPoolTileUsers(
    pPool: Handle<TilebindPool>,
    PoolTile: u32,
    pCount: Out<u32>,
    pTiles: Out<TILEBIND_RESOURCE_TILE>,
) -> TILEBIND_RESULT {
    call(|| {
        let list = List::new(pCount.required("pCount")?, pTiles.optional("pTiles")?)?;
        list.set(
            pPool
                .get("pPool")?
                .users(tilebind::PoolTile(PoolTile))?
                .iter()
                .map(Into::into),
        );
        Ok(())
    })
}

/// The stale tiles that an area of a target touches; NULL for all of it. `pCount` is as in
/// `tilebindGetPoolTileUsers`.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetStaleTiles(
    pImage: Handle<TilebindResource>,
    pArea: In<TILEBIND_AREA>,
    pCount: Out<u32>,
    pTiles: Out<TILEBIND_TILED_RESOURCE_COORDINATE>,
) -> TILEBIND_RESULT {
    call(|| {
        let list = List::new(pCount.required("pCount")?, pTiles.optional("pTiles")?)?;
        let tiles = pImage.image("pImage")?.stale_tiles(pArea.area("pArea")?)?;
        list.set(tiles.into_iter().map(Into::into));
        Ok(())
    })
}

/// A tile's index in its resource as a whole.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetTileIndex(
    pResource: Handle<TilebindResource>,
    pCoordinate: In<TILEBIND_TILED_RESOURCE_COORDINATE>,
    pIndex: Out<u32>,
) -> TILEBIND_RESULT {
    call(|| {
        let index = pResource
            .get("pResource")?
            .tiling()
            .index_of(pCoordinate.get("pCoordinate")?.into())?;
        pIndex.required("pIndex").map(|slot| slot.set(index.0))
    })
}

/// The position of the tile with this index.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetTileCoordinate(
    pResource: Handle<TilebindResource>,
    Index: u32,
    pCoordinate: Out<TILEBIND_TILED_RESOURCE_COORDINATE>,
) -> TILEBIND_RESULT {
    call(|| {
        let coord = pResource
            .get("pResource")?
            .tiling()
            .coord_of(TileIndex(Index))?;
        pCoordinate
            .required("pCoordinate")
            .map(|slot| slot.set(coord.into()))
    })
}

/// The box that is all of a subresource.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetSubresourceBox(
    pResource: Handle<TilebindResource>,
    Subresource: u32,
    pTexels: Out<TILEBIND_TEXEL_BOX>,
) -> TILEBIND_RESULT {
    call(|| {
        let texels = pResource
            .get("pResource")?
            .tiling()
            .subresource_box(Subresource)?;
        pTexels
            .required("pTexels")
            .map(|slot| slot.set(texels.into()))
    })
}

/// The size of a box of texels with no gaps between its rows.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetTexelBytes(
    pResource: Handle<TilebindResource>,
    pTexels: In<TILEBIND_TEXEL_BOX>,
    pBytes: Out<u64>,
) -> TILEBIND_RESULT {
    call(|| {
        let bytes = pResource
            .get("pResource")?
            .tiling()
            .bytes_in(pTexels.get("pTexels")?.into())?;
        pBytes.required("pBytes").map(|slot| slot.set(bytes))
    })
}

fn report(
    tiling: &Tiling,
    total: Out<u32>,
    packed: Out<TILEBIND_PACKED_MIP_DESC>,
    shape: Out<TILEBIND_TILE_SHAPE>,
    count: Out<u32>,
    first: u32,
    tilings: Out<TILEBIND_SUBRESOURCE_TILING>,
) -> Result<()> {
    let total = total.optional("pNumTilesForEntireResource")?;
    let packed = packed.optional("pPackedMipDesc")?;
    let shape = shape.optional("pStandardTileShapeForNonPackedMips")?;
    let count = count.optional("pNumSubresourceTilings")?;
    let subresources = tiling.mips() * tiling.layers();
    let found = count.get().min(subresources.saturating_sub(first));
    if found > 0 {
        let each = (first..subresources).map(|subresource| {
            let (tiles, first) = tiling
                .subresource(subresource)
                .map_or(([0; 3], TILEBIND_PACKED_TILE), |one| {
                    (one.tiles, one.first.0)
                });
            // No device has an image that is 65,536 tiles high or deep.
            TILEBIND_SUBRESOURCE_TILING {
                WidthInTiles: tiles[0],
                HeightInTiles: tiles[1] as u16,
                DepthInTiles: tiles[2] as u16,
                StartTileIndexInOverallResource: first,
            }
        });
        tilings
            .required("pSubresourceTilingsForNonPackedMips")?
            .fill(found, each);
    }
    count.set(found);
    total.set(tiling.tile_count());
    let tail = tiling.packed_mips();
    packed.set(TILEBIND_PACKED_MIP_DESC {
        NumStandardMips: tiling.standard_mips() as u8,
        NumPackedMips: tail.map_or(0, |tail| tail.mips as u8),
        NumTilesForPackedMips: tail.map_or(0, |tail| tail.tiles),
        StartTileIndexInOverallResource: tail.map_or(0, |tail| tail.first.0),
    });
    let [WidthInTexels, HeightInTexels, DepthInTexels] = tiling.tile_shape();
    shape.set(TILEBIND_TILE_SHAPE {
        WidthInTexels,
        HeightInTexels,
        DepthInTexels,
    });
    Ok(())
}
