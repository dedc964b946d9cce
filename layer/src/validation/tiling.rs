//! How a sparse resource falls into tiles, as its driver reports it.
//!
//! Tiles are numbered so that a region is a few *runs* of numbers. Tiles of the standard kind
//! come first, by layer, level, z, y and x. Tiles that are bound by their offset (a buffer's, packed
//! mips, an image without residency) count from [`OPAQUE`], and metadata from [`METADATA`].
//!
//! An image without residency is treated as packed mips from its first level on: the layer knows
//! which subresources its tiles hold together, but not which texel is in which.

use std::array::from_fn;
use std::ops::Range;
use std::sync::Arc;

use ash::vk::{self, ImageAspectFlags as Aspect};
use tilebind_model::TILE_BYTES;
use tilebind_model::format::FormatInfo;
use tilebind_model::rules::{Dimension, PackedTile, TileFormat, is_target};

use super::patch::Patch;
use crate::track::{ImageInfo, Region, Resource, Shape, Texels};

/// A tile's number within its resource.
pub type TileNumber = u64;
pub type Run = Range<TileNumber>;

pub const OPAQUE: TileNumber = 1 << 62;
pub const METADATA: TileNumber = 2 << 62;

/// The part of one tile that a region covers.
#[derive(Clone, Copy, Debug)]
pub struct Cover {
    pub tile: TileNumber,
    /// The number that a page at the start of the cell would have. Unless pages are smaller than
    /// cells, that is `tile`.
    pub origin: TileNumber,
    pub patch: Patch,
    /// It is all of the tile that lies inside the resource.
    pub whole: bool,
    /// It is in this tile for certain, not in another of the same packed mips.
    pub sure: bool,
}

/// What a tile's patches mean. Patches compare only between equal geometries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Geometry {
    Bytes,
    /// With the tile's shape in blocks.
    Blocks([u32; 3]),
    Packed(PackedTile),
}

struct Level {
    /// Its first tile within a layer.
    first: u64,
    grid: [u32; 3],
}

/// The tiles of packed mips: one block of them for each layer, or one for all.
#[derive(Default)]
struct Packed {
    first: TileNumber,
    tiles: u64,
    stride: u64,
    single: bool,
}

pub struct Tiling {
    pub resource: Arc<Resource>,
    pub tile_bytes: u64,
    /// The tiles that must be bound before any use.
    pub required: u64,
    pub residency: bool,
    /// Its aspects or planes have tiles of their own, which accesses do not tell apart.
    pub vague: bool,
    /// In texels.
    shape: [u32; 3],
    block_side: u32,
    /// The levels that are not packed.
    levels: Vec<Level>,
    layer_tiles: u64,
    packed: Packed,
}

fn sides(extent: vk::Extent3D) -> [u32; 3] {
    [extent.width, extent.height, extent.depth].map(|side| side.max(1))
}

fn cut<T: Ord + Copy>(range: &Range<T>, limits: Range<T>) -> Range<T> {
    range.start.max(limits.start)..range.end.min(limits.end)
}

fn append(runs: &mut Vec<Run>, run: Run) {
    match runs.last_mut() {
        _ if run.is_empty() => {}
        Some(last) if last.end == run.start => last.end = run.end,
        _ => runs.push(run),
    }
}

impl Tiling {
    pub fn new(
        resource: Arc<Resource>,
        memory: vk::MemoryRequirements,
        aspects: &[vk::SparseImageMemoryRequirements],
    ) -> Self {
        let tile_bytes = memory.alignment.clamp(16, 1 << 31);
        let tiles = memory.size.div_ceil(tile_bytes);
        let shape = resource.shape;
        let residency = match shape {
            Shape::Buffer(info) => info.flags.contains(vk::BufferCreateFlags::SPARSE_RESIDENCY),
            Shape::Image(info) => info.flags.contains(vk::ImageCreateFlags::SPARSE_RESIDENCY),
        };
        let mut tiling = Self {
            resource,
            tile_bytes,
            required: if residency { 0 } else { tiles },
            residency,
            vague: false,
            shape: [1; 3],
            block_side: 1,
            levels: Vec::new(),
            layer_tiles: 0,
            packed: Packed {
                first: OPAQUE,
                tiles,
                stride: 0,
                single: true,
            },
        };
        if let Shape::Image(info) = shape {
            tiling.block_side = FormatInfo::of(info.format).map_or(1, |format| format.block_side);
            if residency {
                tiling.add_aspects(&info, aspects);
            }
        }
        tiling
    }

    fn add_aspects(&mut self, info: &ImageInfo, aspects: &[vk::SparseImageMemoryRequirements]) {
        let mut data = Vec::new();
        for aspect in aspects {
            let properties = aspect.format_properties;
            let packed = Packed {
                first: OPAQUE + aspect.image_mip_tail_offset / self.tile_bytes,
                tiles: aspect.image_mip_tail_size.div_ceil(self.tile_bytes),
                stride: aspect.image_mip_tail_stride / self.tile_bytes,
                single: info.layers == 1
                    || properties
                        .flags
                        .contains(vk::SparseImageFormatFlags::SINGLE_MIPTAIL),
            };
            if properties.aspect_mask.contains(Aspect::METADATA) {
                let blocks = if packed.single { 1 } else { info.layers };
                self.required = packed.tiles.saturating_mul(blocks.into());
            } else {
                data.push((aspect, packed));
            }
        }
        let stencil =
            (vk::Format::D16_UNORM_S8_UINT..=vk::Format::D32_SFLOAT_S8_UINT).contains(&info.format);
        self.vague = data.len() != 1 || stencil;
        self.packed = Packed::default();
        let Some((aspect, packed)) = data.pop().filter(|_| !self.vague) else {
            return;
        };

        // lavapipe gives the shape of a compressed format in blocks.
        self.shape = sides(aspect.format_properties.image_granularity);
        let standard =
            FormatInfo::of(info.format).and_then(|f| f.tile_shape(info.image_type, info.samples));
        if let Some(standard) = standard.map(sides)
            && self.blocks(standard) == self.shape
        {
            self.shape = standard;
        }

        let mut levels = info.levels;
        if packed.tiles > 0 && aspect.image_mip_tail_first_lod < levels {
            (levels, self.packed) = (aspect.image_mip_tail_first_lod, packed);
        }
        for extent in (0..levels).map(|level| info.level_extent(level)) {
            let grid = from_fn(|axis| extent[axis].div_ceil(self.shape[axis]));
            self.levels.push(Level {
                first: self.layer_tiles,
                grid,
            });
            self.layer_tiles += grid.iter().copied().map(u64::from).product::<u64>();
        }
    }

    fn blocks(&self, [x, y, z]: [u32; 3]) -> [u32; 3] {
        [x.div_ceil(self.block_side), y.div_ceil(self.block_side), z]
    }

    /// The tiles of a range of bytes, counted from `base`.
    pub fn span(&self, base: TileNumber, bytes: &Range<u64>) -> Run {
        if bytes.is_empty() {
            return base..base;
        }
        base + bytes.start / self.tile_bytes..base + bytes.end.div_ceil(self.tile_bytes)
    }

    /// The tiles that a region touches, in rising order.
    pub fn runs(&self, region: &Region) -> Vec<Run> {
        let mut runs = Vec::new();
        match region {
            Region::Bytes(bytes) => append(&mut runs, self.span(OPAQUE, bytes)),
            Region::Texels(texels) if texels.bounds.iter().any(Range::is_empty) => {}
            Region::Texels(texels) => {
                for layer in texels.layers.clone() {
                    for level in cut(&texels.levels, 0..self.first_packed()) {
                        self.level_runs(layer, &self.levels[level as usize], texels, &mut runs);
                    }
                }
                if texels.levels.end > self.first_packed() && !texels.layers.is_empty() {
                    let Packed {
                        first,
                        tiles,
                        stride,
                        single,
                    } = self.packed;
                    for block in if single { 0..1 } else { texels.layers.clone() } {
                        let first = first + u64::from(block) * stride;
                        append(&mut runs, first..first + tiles);
                    }
                }
            }
        }
        runs
    }

    fn level_runs(&self, layer: u32, level: &Level, texels: &Texels, runs: &mut Vec<Run>) {
        let [x, y, z]: [Range<u64>; 3] = from_fn(|axis| {
            let (bounds, side) = (&texels.bounds[axis], self.shape[axis]);
            (bounds.start / side).into()..bounds.end.div_ceil(side).min(level.grid[axis]).into()
        });
        let [width, height, _] = level.grid.map(u64::from);
        let first = u64::from(layer) * self.layer_tiles + level.first;
        for row in z.flat_map(|z| y.clone().map(move |y| first + (z * height + y) * width)) {
            append(runs, row + x.start..row + x.end);
        }
    }

    fn first_packed(&self) -> u32 {
        self.levels.len() as u32
    }

    /// The layer, the level and the coordinates of a standard tile.
    fn locate(&self, tile: TileNumber) -> Option<(u32, u32, [u32; 3])> {
        let within = tile
            .checked_rem(self.layer_tiles)
            .filter(|_| tile < OPAQUE)?;
        let level = self
            .levels
            .iter()
            .rposition(|level| level.first <= within)?;
        let Level { first, grid } = self.levels[level];
        let (index, [width, height, _]) = (within - first, grid.map(u64::from));
        let at = [
            index % width,
            index / width % height,
            index / width / height,
        ];
        Some((
            (tile / self.layer_tiles) as u32,
            level as u32,
            at.map(|n| n as u32),
        ))
    }

    /// The layers whose packed mips a tile holds, and its place among their tiles.
    fn locate_packed(&self, info: &ImageInfo, tile: TileNumber) -> Option<(Range<u32>, u64)> {
        let Packed {
            first,
            tiles,
            stride,
            single,
        } = self.packed;
        let index = tile.checked_sub(first).filter(|_| tile < METADATA)?;
        let (layers, index) = if single {
            (0..info.layers, index)
        } else {
            let layer = u32::try_from(index.checked_div(stride)?).ok();
            let layer = layer.filter(|&layer| layer < info.layers)?;
            (layer..layer + 1, index % stride)
        };
        (index < tiles).then_some((layers, index))
    }

    /// Whether a run that is bound by offset lies within one block of packed mips, or of several.
    pub fn is_packed(&self, run: &Run) -> bool {
        let packed = |info, tile| self.locate_packed(info, tile).is_some();
        let apart = !self.packed.single && self.packed.stride != self.packed.tiles;
        self.resource.image().is_some_and(|info| {
            packed(info, run.start)
                && packed(info, run.end - 1)
                && !(apart && run.end - run.start > self.packed.tiles)
        })
    }

    /// How many of its tiles make a cell: more than one for a buffer with small pages.
    pub fn pages_per_cell(&self) -> u64 {
        match self.resource.shape {
            Shape::Buffer(_) => (TILE_BYTES / self.tile_bytes).max(1),
            Shape::Image(_) => 1,
        }
    }

    /// The bytes of a buffer in the cell with this origin.
    pub fn bytes(&self, origin: TileNumber) -> Range<u64> {
        let byte = |page: u64| page.saturating_sub(OPAQUE).saturating_mul(self.tile_bytes);
        byte(origin)..byte(origin + self.pages_per_cell())
    }

    /// The texels of a standard tile.
    pub fn texels(&self, tile: TileNumber) -> Option<Texels> {
        let (layer, level, at) = self.locate(tile)?;
        let extent = self.resource.image()?.level_extent(level);
        let bounds = from_fn(|axis| {
            let start = at[axis] * self.shape[axis];
            start..start.saturating_add(self.shape[axis]).min(extent[axis])
        });
        Some(Texels {
            levels: level..level + 1,
            layers: layer..layer + 1,
            bounds,
        })
    }

    /// The part of `bounds` within `frame`, in blocks from the frame's corner.
    fn within(&self, bounds: &[Range<u32>; 3], frame: &[Range<u32>; 3]) -> Option<[Range<u32>; 3]> {
        let common: [_; 3] = from_fn(|axis| cut(&bounds[axis], frame[axis].clone()));
        (!common.iter().any(Range::is_empty)).then(|| {
            from_fn(|axis| {
                let (side, corner) = (
                    if axis < 2 { self.block_side } else { 1 },
                    frame[axis].start,
                );
                (common[axis].start - corner) / side..(common[axis].end - corner).div_ceil(side)
            })
        })
    }

    /// What a region covers of the cell with `tile` for its origin: one patch, or one for each
    /// packed level.
    pub fn cover(&self, tile: TileNumber, region: &Region, mut each: impl FnMut(Cover)) {
        let mut emit = |patch, whole, sure| {
            each(Cover {
                tile,
                origin: tile,
                patch,
                whole,
                sure,
            })
        };
        let holds = |bounds: &[Range<u32>; 3], frame: &[Range<u32>; 3]| {
            std::iter::zip(bounds, frame).all(|(b, f)| b.start <= f.start && f.end <= b.end)
        };
        match (region, &self.resource.shape) {
            (Region::Bytes(bytes), Shape::Buffer(info)) => {
                let frame = cut(&self.bytes(tile), 0..info.size);
                let (skip, part) = (
                    OPAQUE.saturating_sub(tile) * self.tile_bytes,
                    cut(bytes, frame.clone()),
                );
                if !part.is_empty() {
                    let x = |byte| (byte - frame.start + skip) as u32;
                    let full = frame.end - frame.start >= TILE_BYTES;
                    emit(
                        Patch::new([x(part.start)..x(part.end), 0..1, 0..1], 0..1, 0..1),
                        full && part == frame,
                        true,
                    );
                }
            }
            (Region::Texels(texels), Shape::Image(_)) if tile < OPAQUE => {
                if let Some(frame) = self.texels(tile)
                    && texels.levels.contains(&frame.levels.start)
                    && texels.layers.contains(&frame.layers.start)
                    && let Some(part) = self.within(&texels.bounds, &frame.bounds)
                {
                    emit(
                        Patch::new(part, 0..1, 0..1),
                        holds(&texels.bounds, &frame.bounds),
                        true,
                    );
                }
            }
            (Region::Texels(texels), Shape::Image(info)) => {
                let Some((held, _)) = self.locate_packed(info, tile) else {
                    return;
                };
                let (layers, packed) = (
                    cut(&texels.layers, held.clone()),
                    self.first_packed()..info.levels,
                );
                let levels = cut(&texels.levels, packed.clone());
                let frame = |level| info.level_extent(level).map(|side| 0..side);
                let whole = layers == held
                    && levels == packed
                    && holds(&texels.bounds, &frame(packed.start));
                // A whole tile is one patch around all its levels.
                let count = if whole { levels.len() } else { 1 };
                for level in levels.step_by(count.max(1)).filter(|_| !layers.is_empty()) {
                    if let Some(part) = self.within(&texels.bounds, &frame(level)) {
                        let layers = layers.start - held.start..layers.end - held.start;
                        let patch = Patch::new(part, level..level + count as u32, layers);
                        emit(patch, whole, whole || self.packed.tiles == 1);
                    }
                }
            }
            _ => {}
        }
    }

    /// Everything that a tile holds.
    pub fn patches(&self, tile: TileNumber) -> Vec<Patch> {
        let mut patches = Vec::new();
        let mut add = |region| self.cover(tile, &region, |cover| patches.push(cover.patch));
        match self.resource.whole() {
            Region::Texels(all) => {
                for level in all.levels.clone() {
                    add(Region::Texels(Texels {
                        levels: level..level + 1,
                        ..all.clone()
                    }));
                }
            }
            bytes => add(bytes),
        }
        patches
    }

    pub fn geometry(&self, tile: TileNumber) -> Geometry {
        let Some(info) = self.resource.image() else {
            return Geometry::Bytes;
        };
        match self.locate_packed(info, tile) {
            None => Geometry::Blocks(self.blocks(self.shape)),
            Some((layers, index)) => Geometry::Packed(PackedTile {
                extent: sides(info.extent),
                mips: info.levels,
                layers: layers.len() as u32,
                index: index as u32,
            }),
        }
    }

    pub fn is_target(&self) -> bool {
        self.resource
            .image()
            .is_some_and(|info| is_target(info.usage))
    }

    pub fn format(&self, tile: TileNumber) -> TileFormat {
        let info = self.resource.image();
        TileFormat {
            dimension: match info.map(|info| info.image_type) {
                None => Dimension::Buffer,
                Some(vk::ImageType::TYPE_3D) => Dimension::Image3D,
                Some(_) => Dimension::Image2D,
            },
            format: info.map_or(vk::Format::UNDEFINED, |info| info.format),
            samples: info.map_or(vk::SampleCountFlags::TYPE_1, |info| info.samples),
            target: self.is_target(),
            packed: match self.geometry(tile) {
                Geometry::Packed(packed) => Some(packed),
                _ => None,
            },
        }
    }

    /// A tile as a message names it.
    pub fn describe(&self, tile: TileNumber) -> String {
        let resource = &self.resource;
        let packed = resource.image().filter(|_| self.residency);
        if let Some((layer, level, [x, y, z])) = self.locate(tile) {
            format!("tile ({x}, {y}, {z}) of mip {level}, layer {layer} of {resource}")
        } else if tile >= METADATA {
            format!("the metadata of {resource}")
        } else if let Some((layers, index)) = packed.and_then(|info| self.locate_packed(info, tile))
        {
            format!(
                "tile {index} of the packed mips of layer {} of {resource}",
                layers.start
            )
        } else {
            let (index, offset) = (
                tile.saturating_sub(OPAQUE) / self.pages_per_cell(),
                self.bytes(tile).start,
            );
            format!("tile {index} (from byte {offset}) of {resource}")
        }
    }
}
