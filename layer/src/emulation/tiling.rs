//! How a partly resident image is cut into tiles.
//!
//! Every level of every layer is a grid of *cells*, each a box of the standard tile shape, cut
//! short at the level's edge. A cell of a standard level has a tile to itself, in which it lies
//! row by row at the pitches of a full cell. The cells of the packed mips lie tightly, one after
//! another, in the tiles of the tail; none crosses from one tile to the next.
//!
//! Tiles are numbered as opaque binds address them: each layer's standard tiles and then its
//! tail, or with a single tail all standard tiles and then all tails; metadata comes last.

use std::ops::Range;

use ash::vk;
use tilebind_model::TILE_BYTES;
use tilebind_model::format::FormatInfo;

use super::TILE;
use super::config::Config;
use crate::track::ImageInfo;

/// Larger than any image that a driver makes, and small enough for tile numbers to fit.
const MAX_SIDE: u32 = 1 << 15;
const MAX_TILES: u64 = 1 << 30;

#[derive(Debug)]
pub struct Level {
    /// The size in blocks.
    pub blocks: [u32; 3],
    /// The size in cells.
    pub grid: [u32; 3],
    /// The number of its first cell within a layer.
    first_cell: u32,
}

/// Where a cell is in its image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub layer: u32,
    pub level: u32,
    /// In cells.
    pub at: [u32; 3],
}

#[derive(Debug)]
pub struct Tiling {
    pub format: FormatInfo,
    /// The tile shape in blocks.
    pub shape: [u32; 3],
    pub samples: u32,
    pub levels: Vec<Level>,
    pub layers: u32,
    /// The first packed level, or the level count.
    pub first_packed: u32,
    /// In each layer.
    standard_cells: u32,
    /// For each packed cell of a layer, its tile within the layer's tail and its byte offset.
    packed_cells: Vec<(u32, usize)>,
    /// In each layer.
    tail_tiles: u32,
    config: Config,
}

/// The sparse properties of a format, or `None` if it has no standard tile shape.
pub fn format_properties(
    format: vk::Format,
    image_type: vk::ImageType,
    samples: vk::SampleCountFlags,
    config: &Config,
) -> Option<Vec<vk::SparseImageFormatProperties>> {
    let format = FormatInfo::of(format)?;
    let shape = format.tile_shape(image_type, samples)?;
    Some(aspects(format.aspect, shape, config).collect())
}

fn aspects(
    data: vk::ImageAspectFlags,
    shape: vk::Extent3D,
    config: &Config,
) -> impl Iterator<Item = vk::SparseImageFormatProperties> {
    use vk::SparseImageFormatFlags as Flags;
    let flag = |on: bool, flag| if on { flag } else { Flags::empty() };
    let single = flag(config.single_tail, Flags::SINGLE_MIPTAIL);
    let data = vk::SparseImageFormatProperties {
        aspect_mask: data,
        image_granularity: shape,
        flags: single | flag(config.aligned_mips, Flags::ALIGNED_MIP_SIZE),
    };
    let metadata = data
        .aspect_mask(vk::ImageAspectFlags::METADATA)
        .flags(single);
    std::iter::once(data).chain(config.metadata.then_some(metadata))
}

impl Tiling {
    /// Returns `None` for an image that cannot be tiled.
    pub fn new(info: &ImageInfo, config: &Config) -> Option<Self> {
        let format = FormatInfo::of(info.format)?;
        let texels = format.tile_shape(info.image_type, info.samples)?;
        let texels = [texels.width, texels.height, texels.depth];
        let sides = [format.block_side, format.block_side, 1];
        let sane = |side: &u32| *side <= MAX_SIDE;
        if !(1..=16).contains(&info.levels) || !info.level_extent(0).iter().all(sane) {
            return None;
        }
        let mut tiling = Self {
            format,
            shape: [0, 1, 2].map(|axis| texels[axis] / sides[axis]),
            samples: info.samples.as_raw(),
            levels: Vec::new(),
            layers: info.layers,
            first_packed: info.levels,
            standard_cells: 0,
            packed_cells: Vec::new(),
            tail_tiles: 0,
            config: *config,
        };

        let mut cells = 0_u64;
        for level in 0..info.levels {
            let extent = info.level_extent(level);
            let packed = |axis: usize| {
                extent[axis] < texels[axis]
                    || config.aligned_mips && !extent[axis].is_multiple_of(texels[axis])
            };
            if (0..3).any(packed) {
                tiling.first_packed = tiling.first_packed.min(level);
            }
            let blocks = [0, 1, 2].map(|axis| extent[axis].div_ceil(sides[axis]));
            let grid = [0, 1, 2].map(|axis| blocks[axis].div_ceil(tiling.shape[axis]));
            tiling.levels.push(Level {
                blocks,
                grid,
                first_cell: cells as u32,
            });
            cells += grid.iter().map(|&side| u64::from(side)).product::<u64>();
            if cells.saturating_mul(info.layers.max(1).into()) > MAX_TILES {
                return None;
            }
            if level < tiling.first_packed {
                tiling.standard_cells = cells as u32;
            }
        }
        tiling.pack_tail(cells as u32);
        Some(tiling)
    }

    fn pack_tail(&mut self, cells: u32) {
        // The unusual layouts also spread the tail, so that programs meet tails of several tiles.
        let spread = self.config.single_tail || self.config.aligned_mips;
        let mut used = TILE;
        for cell in self.standard_cells..cells {
            let position = self.position_in_layer(0, cell);
            let blocks: u32 = self.extent(position).iter().product();
            let bytes = (blocks * self.samples * self.format.block_bytes) as usize;
            let second_level = position.level == self.first_packed + 1 && position.at == [0; 3];
            if used + bytes > TILE || spread && second_level {
                self.tail_tiles += 1;
                used = 0;
            }
            self.packed_cells.push((self.tail_tiles - 1, used));
            used += bytes;
        }
    }

    fn layer_cells(&self) -> u32 {
        self.standard_cells + self.packed_cells.len() as u32
    }

    fn layer_tiles(&self) -> u32 {
        self.standard_cells + self.tail_tiles
    }

    pub fn metadata_tiles(&self) -> Range<u32> {
        let count = match (self.config.metadata, self.config.single_tail) {
            (false, _) => 0,
            (true, true) => 1,
            (true, false) => self.layers,
        };
        let first = self.layer_tiles() * self.layers;
        first..first + count
    }

    pub fn tile_count(&self) -> u32 {
        self.metadata_tiles().end
    }

    /// The first standard tile and the first tail tile of a layer.
    fn first_tiles(&self, layer: u32) -> (u32, u32) {
        if self.config.single_tail {
            let tails = self.layers * self.standard_cells;
            (layer * self.standard_cells, tails + layer * self.tail_tiles)
        } else {
            let first = layer * self.layer_tiles();
            (first, first + self.standard_cells)
        }
    }

    /// Cells are numbered by layer, level, z, y and x.
    pub fn cell(&self, Position { layer, level, at }: Position) -> u32 {
        let Level {
            grid, first_cell, ..
        } = self.levels[level as usize];
        layer * self.layer_cells() + first_cell + (at[2] * grid[1] + at[1]) * grid[0] + at[0]
    }

    pub fn position(&self, cell: u32) -> Position {
        self.position_in_layer(cell / self.layer_cells(), cell % self.layer_cells())
    }

    fn position_in_layer(&self, layer: u32, cell: u32) -> Position {
        let level = self
            .levels
            .partition_point(|level| level.first_cell <= cell)
            - 1;
        let Level {
            grid, first_cell, ..
        } = self.levels[level];
        let index = cell - first_cell;
        let at = [
            index % grid[0],
            index / grid[0] % grid[1],
            index / grid[0] / grid[1],
        ];
        Position {
            layer,
            level: level as u32,
            at,
        }
    }

    /// A cell's size in blocks.
    pub fn extent(&self, Position { level, at, .. }: Position) -> [u32; 3] {
        let blocks = self.levels[level as usize].blocks;
        [0, 1, 2].map(|axis| self.shape[axis].min(blocks[axis] - at[axis] * self.shape[axis]))
    }

    /// A cell's tile, and its byte offset there.
    pub fn place(&self, cell: u32) -> (u32, usize) {
        let (standard, tail) = self.first_tiles(cell / self.layer_cells());
        let cell = cell % self.layer_cells();
        match cell.checked_sub(self.standard_cells) {
            None => (standard + cell, 0),
            Some(packed) => {
                let (tile, offset) = self.packed_cells[packed as usize];
                (tail + tile, offset)
            }
        }
    }

    /// The cells in a tile: one, several in the tail, or none in metadata.
    pub fn cells_in(&self, tile: u32) -> Range<u32> {
        if tile >= self.metadata_tiles().start {
            return 0..0;
        }
        let tails = self.layers * self.standard_cells;
        let (layer, index) = if !self.config.single_tail {
            (tile / self.layer_tiles(), tile % self.layer_tiles())
        } else if let Some(tile) = tile.checked_sub(tails) {
            (
                tile / self.tail_tiles,
                self.standard_cells + tile % self.tail_tiles,
            )
        } else {
            (tile / self.standard_cells, tile % self.standard_cells)
        };
        let cells_before = |index: u32| match index.checked_sub(self.standard_cells) {
            None => index,
            Some(tile) => {
                self.standard_cells + self.packed_cells.partition_point(|cell| cell.0 < tile) as u32
            }
        };
        let first = layer * self.layer_cells();
        first + cells_before(index)..first + cells_before(index + 1)
    }

    /// The tile shape in texels.
    pub fn granularity(&self) -> [u32; 3] {
        let side = self.format.block_side;
        [self.shape[0] * side, self.shape[1] * side, self.shape[2]]
    }

    pub fn requirements(&self) -> Vec<vk::SparseImageMemoryRequirements> {
        let [width, height, depth] = self.granularity();
        let bytes = |tiles: u32| u64::from(tiles) * TILE_BYTES;
        let single = self.config.single_tail;
        let aspects = aspects(
            self.format.aspect,
            vk::Extent3D {
                width,
                height,
                depth,
            },
            &self.config,
        );
        let data = (
            self.first_packed,
            self.first_tiles(0).1,
            self.tail_tiles * if single { self.layers } else { 1 },
            self.layer_tiles(),
        );
        let metadata = (0, self.metadata_tiles().start, 1, 1);
        let requirements = aspects.zip([data, metadata]);
        let requirements =
            requirements.map(|(format_properties, (level, offset, size, stride))| {
                vk::SparseImageMemoryRequirements {
                    format_properties,
                    image_mip_tail_first_lod: level,
                    image_mip_tail_size: bytes(size),
                    image_mip_tail_offset: bytes(offset),
                    image_mip_tail_stride: if single { 0 } else { bytes(stride) },
                }
            });
        requirements.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_share_no_bytes_and_tiles_know_their_cells() {
        let shapes = [
            (vk::Format::R8G8B8A8_UNORM, [512, 512, 1], 10, 3),
            (vk::Format::R32G32B32A32_UINT, [1000, 300, 1], 10, 2),
            (vk::Format::R8_UNORM, [4000, 16, 1], 3, 2),
            (vk::Format::BC1_RGB_UNORM_BLOCK, [1028, 516, 1], 11, 1),
            (vk::Format::R16_UINT, [70, 64, 40], 7, 1),
            (vk::Format::D32_SFLOAT, [256, 128, 1], 1, 4),
        ];
        for ((format, [width, height, depth], levels, layers), profile) in shapes
            .into_iter()
            .flat_map(|shape| (0..8).map(move |profile| (shape, profile)))
        {
            let info = ImageInfo {
                flags: Default::default(),
                image_type: if depth > 1 {
                    vk::ImageType::TYPE_3D
                } else {
                    vk::ImageType::TYPE_2D
                },
                format,
                extent: vk::Extent3D {
                    width,
                    height,
                    depth,
                },
                levels,
                layers,
                samples: vk::SampleCountFlags::TYPE_1,
                usage: Default::default(),
            };
            let config = Config {
                single_tail: profile & 1 != 0,
                aligned_mips: profile & 2 != 0,
                metadata: profile & 4 != 0,
                ..Config::default()
            };
            let tiling = Tiling::new(&info, &config).unwrap();
            let mut cells = 0;
            for tile in 0..tiling.tile_count() {
                let mut end = 0;
                for cell in tiling.cells_in(tile) {
                    let position = tiling.position(cell);
                    assert_eq!(tiling.cell(position), cell);
                    assert_eq!(tiling.place(cell), (tile, end));
                    end += (tiling.extent(position).iter().product::<u32>()
                        * tiling.format.block_bytes) as usize;
                    cells += 1;
                }
                assert!(end <= TILE);
                assert_eq!(end == 0, tiling.metadata_tiles().contains(&tile));
            }
            assert_eq!(
                cells,
                tiling.layer_cells() * layers,
                "{format:?} {config:?}"
            );
        }
    }
}
