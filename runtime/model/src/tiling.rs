//! How a resource is cut into tiles, and how its tiles are numbered.
//!
//! Each layer has the same tiles: its standard mips in order, then its packed tiles. Vulkan keeps
//! the packed mips in a *tail*, one per layer or a single one for all. Direct3D knows only the
//! first, so a single tail's tiles are dealt out to the layers in equal shares. If they do not
//! divide evenly, the last shares end in tiles that can be mapped but bind nothing.

use ash::vk;

use crate::TILE_BYTES;
use crate::error::{Argument, Error, Result, at_most, counted, equal, require};
use crate::format::FormatInfo;
use crate::ids::{TileCoord, TileIndex};
use crate::limits::MAX_RESOURCE_TILES;
use crate::rules::Dimension;

/// The packed mips of an image, as the driver reports them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tail {
    /// The first packed mip.
    pub first_mip: u32,
    /// The size of one tail.
    pub bytes: u64,
    /// Where the first tail starts in the image's opaque range.
    pub offset: u64,
    /// From one layer's tail to the next; `None` if a single tail holds every layer.
    pub stride: Option<u64>,
}

/// What decides the tiling of an image.
#[derive(Clone, Copy, Debug)]
pub struct ImageShape {
    /// 2D or 3D.
    pub image_type: vk::ImageType,
    /// The format.
    pub format: vk::Format,
    /// The sample count.
    pub samples: vk::SampleCountFlags,
    /// The extent of the first mip.
    pub extent: [u32; 3],
    /// The number of mips.
    pub mips: u32,
    /// The number of layers.
    pub layers: u32,
}

/// The tiles of one subresource, as `D3D11_SUBRESOURCE_TILING` gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubresourceTiling {
    /// Tiles along x, y and z.
    pub tiles: [u32; 3],
    /// The first of them.
    pub first: TileIndex,
}

/// The packed mips of each layer, as `D3D11_PACKED_MIP_DESC` gives them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PackedMips {
    /// How many of the smallest mips are packed.
    pub mips: u32,
    /// How many tiles they take in each layer. Map all of them or none.
    pub tiles: u32,
    /// The first of the first layer's packed tiles.
    pub first: TileIndex,
    /// Whether the driver packs all layers together. Then map the packed tiles of every layer,
    /// or of none.
    pub shared_by_layers: bool,
}

/// How a resource is cut into tiles: what `GetResourceTiling` reports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tiling {
    pub(crate) dimension: Dimension,
    pub(crate) format: vk::Format,
    /// For a buffer, that of a format whose texel is a byte.
    pub(crate) info: FormatInfo,
    pub(crate) samples: vk::SampleCountFlags,
    pub(crate) extent: [u64; 3],
    pub(crate) mips: u32,
    pub(crate) layers: u32,
    /// The standard tile shape, also when every mip is packed.
    pub(crate) shape: [u32; 3],
    /// The first layer's standard mips.
    pub(crate) standard: Vec<SubresourceTiling>,
    pub(crate) tail: Option<Tail>,
    /// Standard tiles in each layer.
    pub(crate) standard_tiles: u32,
    /// All tiles in each layer.
    pub(crate) layer_tiles: u32,
}

/// The tiling of a buffer of `bytes`.
pub fn of_buffer(bytes: u64) -> Result<Tiling> {
    let limit = u64::from(MAX_RESOURCE_TILES) * TILE_BYTES;
    counted(Argument::new("desc").dot("size"), bytes, limit)?;
    let tiles = bytes.div_ceil(TILE_BYTES) as u32;
    Ok(Tiling {
        dimension: Dimension::Buffer,
        format: vk::Format::UNDEFINED,
        info: FormatInfo {
            block_bytes: 1,
            block_side: 1,
            aspect: vk::ImageAspectFlags::empty(),
            family: vk::Format::UNDEFINED,
        },
        samples: vk::SampleCountFlags::TYPE_1,
        extent: [bytes, 1, 1],
        mips: 1,
        layers: 1,
        shape: [TILE_BYTES as u32, 1, 1],
        standard: vec![SubresourceTiling {
            tiles: [tiles, 1, 1],
            first: TileIndex(0),
        }],
        tail: None,
        standard_tiles: tiles,
        layer_tiles: tiles,
    })
}

/// The tiling of an image. A `tail` that is empty or starts past the last mip is no tail.
pub fn of_image(image: &ImageShape, tail: Option<Tail>) -> Result<Tiling> {
    let &ImageShape {
        image_type,
        format,
        samples,
        extent,
        mips,
        layers,
    } = image;
    let desc = Argument::new("desc");
    let info = FormatInfo::of(format)
        .ok_or_else(|| Error::Unsupported(format!("format {format:?} cannot be tiled")))?;
    let shape = info.tile_shape(image_type, samples).ok_or_else(|| {
        Error::Unsupported(format!(
            "no tile shape for {image_type:?} with samples {samples:?}"
        ))
    })?;
    let volume = image_type == vk::ImageType::TYPE_3D;
    for (side, field) in extent.into_iter().zip(["width", "height", "depth"]) {
        counted(desc.dot(field), side, 1_u32 << 20)?;
    }
    let longest = extent.into_iter().fold(1, u32::max);
    let single_sampled = samples == vk::SampleCountFlags::TYPE_1;
    counted(
        desc.dot("mips"),
        mips,
        if single_sampled {
            longest.ilog2() + 1
        } else {
            1
        },
    )?;
    counted(
        desc.dot("layers"),
        layers,
        if volume { 1 } else { 1_u32 << 16 },
    )?;
    if !volume {
        equal(desc.dot("depth"), extent[2], 1_u32)?;
    }

    let mut tiling = Tiling {
        dimension: if volume {
            Dimension::Image3D
        } else {
            Dimension::Image2D
        },
        format,
        info,
        samples,
        extent: extent.map(u64::from),
        mips,
        layers,
        shape: [shape.width, shape.height, shape.depth],
        standard: Vec::new(),
        tail: tail.filter(|tail| tail.bytes > 0 && tail.first_mip < mips),
        standard_tiles: 0,
        layer_tiles: 0,
    };
    let mut count = 0_u64;
    for mip in 0..tiling.tail.map_or(mips, |tail| tail.first_mip) {
        let extent = tiling.mip_extent(mip);
        let tiles = [0, 1, 2].map(|axis| (extent[axis] as u32).div_ceil(tiling.shape[axis]));
        tiling.standard.push(SubresourceTiling {
            tiles,
            first: TileIndex(count as u32),
        });
        count += tiles.map(u64::from).iter().product::<u64>();
    }
    let packed = tiling.tail.map_or(0, |tail| {
        tail.bytes
            .div_ceil(TILE_BYTES)
            .div_ceil(tiling.layers_in_tail().into())
    });
    let total = (count + packed).saturating_mul(layers.into());
    at_most(desc.dot("tiles"), total, MAX_RESOURCE_TILES)?;
    tiling.standard_tiles = count as u32;
    tiling.layer_tiles = (count + packed) as u32;
    Ok(tiling)
}

impl Tiling {
    /// The number of tiles in the whole resource.
    pub fn tile_count(&self) -> u32 {
        self.layer_tiles * self.layers
    }

    /// A tile's extent in texels; a buffer's texel is a byte. All zeros if every mip is packed.
    pub fn tile_shape(&self) -> [u32; 3] {
        if self.standard.is_empty() {
            [0; 3]
        } else {
            self.shape
        }
    }

    /// The number of mips.
    pub fn mips(&self) -> u32 {
        self.mips
    }

    /// The number of layers.
    pub fn layers(&self) -> u32 {
        self.layers
    }

    /// The number of mips that are cut into standard tiles. The rest are packed.
    pub fn standard_mips(&self) -> u32 {
        self.standard.len() as u32
    }

    /// The packed mips, if there are any.
    pub fn packed_mips(&self) -> Option<PackedMips> {
        self.tail.map(|_| PackedMips {
            mips: self.mips - self.standard_mips(),
            tiles: self.packed_tiles(),
            first: TileIndex(self.standard_tiles),
            shared_by_layers: self.layers_in_tail() > 1,
        })
    }

    /// The tiles of subresource `mip + layer * mips()`; `None` if it is packed or does not exist.
    pub fn subresource(&self, subresource: u32) -> Option<SubresourceTiling> {
        let (mip, layer) = self.split(subresource);
        let level = self
            .standard
            .get(mip as usize)
            .filter(|_| layer < self.layers)?;
        let first = TileIndex(level.first.0 + layer * self.layer_tiles);
        Some(SubresourceTiling { first, ..*level })
    }

    /// The index of the tile at `coord`.
    pub fn index_of(&self, coord: TileCoord) -> Result<TileIndex> {
        Ok(self.locate(Argument::new("coord"), coord)?.0)
    }

    /// The position of the tile at `index`. Packed tiles name their layer's first packed mip.
    pub fn coord_of(&self, index: TileIndex) -> Result<TileCoord> {
        at_most(Argument::new("index"), index.0, self.tile_count() - 1)?;
        Ok(self.coord(index.0))
    }

    /// Checks `coord`, and gives its index and the grid that it lies in.
    #[inline(always)]
    pub(crate) fn locate(
        &self,
        argument: Argument,
        coord: TileCoord,
    ) -> Result<(TileIndex, [u32; 3])> {
        self.check_subresource(argument, coord.subresource)?;
        let (mip, layer) = self.split(coord.subresource);
        let (grid, first) = match self.standard.get(mip as usize) {
            Some(level) => (level.tiles, level.first.0),
            None => ([self.packed_tiles(), 1, 1], self.standard_tiles),
        };
        at_most(argument.dot("x"), coord.x, grid[0] - 1)?;
        at_most(argument.dot("y"), coord.y, grid[1] - 1)?;
        at_most(argument.dot("z"), coord.z, grid[2] - 1)?;
        let within = (coord.z * grid[1] + coord.y) * grid[0] + coord.x;
        Ok((TileIndex(layer * self.layer_tiles + first + within), grid))
    }

    #[inline]
    pub(crate) fn check_subresource(&self, argument: Argument, subresource: u32) -> Result<()> {
        at_most(
            argument.dot("subresource"),
            subresource,
            self.mips * self.layers - 1,
        )
    }

    pub(crate) fn require_single_sampled(&self, what: &str) -> Result<()> {
        if self.samples == vk::SampleCountFlags::TYPE_1 {
            return Ok(());
        }
        Err(Error::Unsupported(format!(
            "{what} needs a buffer, and Vulkan cannot copy between one and a multisampled image"
        )))
    }

    pub(crate) fn require_standard(&self, argument: Argument, subresource: u32) -> Result<()> {
        require(
            !self.is_packed_mip(subresource),
            argument,
            "is a box, but lies in packed mips",
        )
    }

    #[inline]
    pub(crate) fn coord(&self, tile: u32) -> TileCoord {
        let (tile, layer) = divide(tile, self.layer_tiles);
        let base = layer * self.mips;
        if tile >= self.standard_tiles {
            return TileCoord::new(
                tile - self.standard_tiles,
                0,
                0,
                base + self.standard_mips(),
            );
        }
        let mip = self.standard.partition_point(|level| level.first.0 <= tile) - 1;
        let SubresourceTiling {
            tiles: [width, height, _],
            first,
        } = self.standard[mip];
        let (x, row) = divide(tile - first.0, width);
        let (y, z) = divide(row, height);
        TileCoord::new(x, y, z, base + mip as u32)
    }

    /// The mip and the layer of a subresource.
    #[inline]
    pub(crate) fn split(&self, subresource: u32) -> (u32, u32) {
        divide(subresource, self.mips)
    }

    pub(crate) fn mip_extent(&self, mip: u32) -> [u64; 3] {
        self.extent.map(|side| (side >> mip).max(1))
    }

    pub(crate) fn is_packed_mip(&self, subresource: u32) -> bool {
        self.split(subresource).0 >= self.standard_mips()
    }

    pub(crate) fn packed_tiles(&self) -> u32 {
        self.layer_tiles - self.standard_tiles
    }

    pub(crate) fn layers_in_tail(&self) -> u32 {
        if self.tail.is_some_and(|tail| tail.stride.is_none()) {
            self.layers
        } else {
            1
        }
    }

    /// The layers that share a tail with `layer`.
    pub(crate) fn tail_layers(&self, layer: u32) -> std::ops::Range<u32> {
        if self.layers_in_tail() > 1 {
            0..self.layers
        } else {
            layer..layer + 1
        }
    }

    /// A packed tile's place in its tail; `None` for a standard tile.
    #[inline]
    pub(crate) fn place_in_tail(&self, tile: u32) -> Option<u32> {
        self.tail?;
        let (tile, layer) = divide(tile, self.layer_tiles);
        let earlier = layer - self.tail_layers(layer).start;
        Some(tile.checked_sub(self.standard_tiles)? + earlier * self.packed_tiles())
    }
}

/// The remainder and the quotient. Most quotients here are 0, and a test is cheaper than a division.
#[inline]
fn divide(value: u32, by: u32) -> (u32, u32) {
    if value < by {
        (value, 0)
    } else {
        (value % by, value / by)
    }
}
