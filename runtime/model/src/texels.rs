//! Parts of a resource that are measured in texels, and the tiles that hold them.

use crate::error::{Argument, Result, aligned, at_most};
use crate::region::{Region, Runs};
use crate::tiling::Tiling;

/// A box of texels in one subresource. A buffer is one row whose texels are bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TexelBox {
    /// `mip + layer * mip count`.
    pub subresource: u32,
    /// The corner.
    pub offset: [u64; 3],
    /// Width, height and depth.
    pub extent: [u64; 3],
}

impl TexelBox {
    /// `size` bytes of a buffer.
    pub const fn bytes(offset: u64, size: u64) -> Self {
        Self {
            subresource: 0,
            offset: [offset, 0, 0],
            extent: [size, 1, 1],
        }
    }

    /// A rectangle of a 2D subresource.
    pub const fn rect(subresource: u32, [x, y]: [u32; 2], [width, height]: [u32; 2]) -> Self {
        Self {
            subresource,
            offset: [x as u64, y as u64, 0],
            extent: [width as u64, height as u64, 1],
        }
    }

    pub(crate) fn end(&self) -> [u64; 3] {
        [0, 1, 2].map(|axis| self.offset[axis] + self.extent[axis])
    }

    pub(crate) fn contains(&self, other: &Self) -> bool {
        let (end, other_end) = (self.end(), other.end());
        self.subresource == other.subresource
            && (0..3)
                .all(|axis| self.offset[axis] <= other.offset[axis] && other_end[axis] <= end[axis])
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let (end, other_end) = (self.end(), other.end());
        self.subresource == other.subresource
            && (0..3)
                .all(|axis| self.offset[axis] < other_end[axis] && other.offset[axis] < end[axis])
    }

    /// The least box that holds both.
    pub(crate) fn hull(&self, other: &Self) -> Self {
        let offset = [0, 1, 2].map(|axis| self.offset[axis].min(other.offset[axis]));
        let extent = [0, 1, 2].map(|axis| self.end()[axis].max(other.end()[axis]) - offset[axis]);
        Self {
            offset,
            extent,
            ..*self
        }
    }

    /// The parts that a grid of `shape` cuts this box into, along x, then y, then z.
    pub(crate) fn cells(self, shape: [u32; 3]) -> impl Iterator<Item = Self> {
        let end = self.end();
        let spans = move |axis: usize| {
            let side = u64::from(shape[axis]);
            (self.offset[axis] / side..end[axis].div_ceil(side)).map(move |cell| {
                let start = self.offset[axis].max(cell * side);
                (start, end[axis].min((cell + 1) * side) - start)
            })
        };
        spans(2).flat_map(move |z| {
            spans(1).flat_map(move |y| {
                spans(0).map(move |x| Self {
                    offset: [x.0, y.0, z.0],
                    extent: [x.1, y.1, z.1],
                    ..self
                })
            })
        })
    }
}

/// The part of a resource that a command may reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Area {
    /// The whole resource.
    All,
    /// Whole tiles.
    Tiles(Region),
    /// Whole subresources, as an image view has them.
    Subresources {
        /// The first mip.
        first_mip: u32,
        /// The number of mips.
        mips: u32,
        /// The first layer.
        first_layer: u32,
        /// The number of layers.
        layers: u32,
    },
    /// Texels of one subresource, or bytes of a buffer.
    Texels(TexelBox),
}

/// Some tiles of an area, and the box that they stand for unless they are meant whole.
pub(crate) type Part = (Runs, Option<TexelBox>);

impl Tiling {
    /// The box that is all of `subresource`.
    pub fn subresource_box(&self, subresource: u32) -> Result<TexelBox> {
        at_most(
            Argument::new("subresource"),
            subresource,
            self.mips * self.layers - 1,
        )?;
        Ok(self.whole(subresource))
    }

    /// The size of `texels` with no gaps between rows.
    pub fn bytes_in(&self, texels: TexelBox) -> Result<u64> {
        self.check_blocks(Argument::new("texels"), texels)?;
        Ok(self.span(texels.extent).iter().product())
    }

    /// Bytes in a row, rows and slices of `extent`. A row of a BC format is a row of blocks.
    pub(crate) fn span(&self, [width, height, depth]: [u64; 3]) -> [u64; 3] {
        let side = u64::from(self.info.block_side);
        [
            width.div_ceil(side) * u64::from(self.info.block_bytes),
            height.div_ceil(side),
            depth,
        ]
    }

    pub(crate) fn whole(&self, subresource: u32) -> TexelBox {
        TexelBox {
            subresource,
            offset: [0; 3],
            extent: self.mip_extent(self.split(subresource).0),
        }
    }

    pub(crate) fn check_box(&self, argument: Argument, texels: TexelBox) -> Result<()> {
        self.check_subresource(argument, texels.subresource)?;
        let limit = self.whole(texels.subresource).extent;
        for (axis, fields) in AXES.into_iter().enumerate() {
            at_most(argument.dot(fields.0), texels.offset[axis], limit[axis])?;
            at_most(
                argument.dot(fields.1),
                texels.extent[axis],
                limit[axis] - texels.offset[axis],
            )?;
        }
        Ok(())
    }

    /// As `check_box`, for a copy, which cannot split a block.
    pub(crate) fn check_blocks(&self, argument: Argument, texels: TexelBox) -> Result<()> {
        self.check_box(argument, texels)?;
        let (side, limit) = (
            self.info.block_side.into(),
            self.whole(texels.subresource).extent,
        );
        for (axis, fields) in AXES.into_iter().enumerate().take(2) {
            aligned(argument.dot(fields.0), texels.offset[axis], side)?;
            if texels.end()[axis] != limit[axis] {
                aligned(argument.dot(fields.1), texels.extent[axis], side)?;
            }
        }
        Ok(())
    }

    /// The texels of a standard tile that lie inside the resource.
    pub(crate) fn tile_box(&self, tile: u32) -> TexelBox {
        let coord = self.coord(tile);
        let whole = self.whole(coord.subresource);
        let shape = self.shape.map(u64::from);
        let position = [coord.x, coord.y, coord.z];
        let offset = [0, 1, 2].map(|axis| u64::from(position[axis]) * shape[axis]);
        let extent = [0, 1, 2].map(|axis| shape[axis].min(whole.extent[axis] - offset[axis]));
        TexelBox {
            offset,
            extent,
            ..whole
        }
    }

    /// The least texels that hold all of `tile`: its own, or every packed mip in its tail.
    pub(crate) fn boxes_of(&self, tile: u32) -> impl Iterator<Item = TexelBox> {
        let packed = self.place_in_tail(tile).is_some();
        let layers = if packed {
            self.tail_layers(tile / self.layer_tiles)
        } else {
            0..0
        };
        let tail = layers.flat_map(move |layer| {
            (self.standard_mips()..self.mips).map(move |mip| self.whole(layer * self.mips + mip))
        });
        tail.chain((!packed).then(|| self.tile_box(tile)))
    }

    /// The tiles that hold any of the checked box `texels`.
    pub(crate) fn box_runs(&self, texels: TexelBox) -> Runs {
        if texels.extent.contains(&0) {
            return Runs::single(0, 0);
        }
        let Some(level) = self.subresource(texels.subresource) else {
            return self.tail_runs(self.split(texels.subresource).1);
        };
        let (shape, end) = (self.shape.map(u64::from), texels.end());
        let start = [0, 1, 2].map(|axis| (texels.offset[axis] / shape[axis]) as u32);
        let [width, height, _] = level.tiles;
        Runs {
            first: level.first.0 + (start[2] * height + start[1]) * width + start[0],
            size: [0, 1, 2].map(|axis| end[axis].div_ceil(shape[axis]) as u32 - start[axis]),
            row_step: width,
            slice_step: width * height,
        }
    }

    /// Checks `area`, then calls `visit` with each of its parts.
    pub(crate) fn parts(
        &self,
        argument: Argument,
        area: Area,
        mut visit: impl FnMut(Part),
    ) -> Result<()> {
        match area {
            Area::All => visit((self.runs(argument, Region::All)?, None)),
            Area::Tiles(region) => visit((self.runs(argument, region)?, None)),
            Area::Texels(texels) => {
                self.check_box(argument, texels)?;
                visit((self.box_runs(texels), Some(texels)));
            }
            Area::Subresources {
                first_mip,
                mips,
                first_layer,
                layers,
            } => {
                at_most(argument.dot("first_mip"), first_mip, self.mips - 1)?;
                at_most(argument.dot("mips"), mips, self.mips - first_mip)?;
                at_most(argument.dot("first_layer"), first_layer, self.layers - 1)?;
                at_most(argument.dot("layers"), layers, self.layers - first_layer)?;
                for layer in first_layer..first_layer + layers {
                    for mip in first_mip..first_mip + mips {
                        let texels = self.whole(layer * self.mips + mip);
                        visit((self.box_runs(texels), Some(texels)));
                    }
                }
            }
        }
        Ok(())
    }
}

const AXES: [(&str, &str); 3] = [
    ("offset[0]", "extent[0]"),
    ("offset[1]", "extent[1]"),
    ("offset[2]", "extent[2]"),
];
