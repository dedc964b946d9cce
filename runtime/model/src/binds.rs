//! Turns changed tiles into the entries of one `vkQueueBindSparse`, with neighbours merged.
//!
//! Tiles arrive in index order. They grow into runs along x, then a run joins the box before it
//! along y, and that box the one before it along z. Tiles merge only if all are NULL, or if their
//! memory is consecutive in x, y, z order, which is the order that drivers fill a box in.

use std::ops::Range;

use ash::vk;

use crate::TILE_BYTES;
use crate::pools::{Memory, Pools, Slot};
use crate::tiling::Tiling;

/// A tiled resource's Vulkan handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Handle {
    /// A buffer.
    Buffer(vk::Buffer),
    /// An image.
    Image(vk::Image),
}

/// The entries of one bind batch. Each group names its part of one of the two lists.
#[derive(Debug, Default)]
pub struct Binds {
    /// Entries for buffers, mip tails and metadata.
    pub opaque: Vec<vk::SparseMemoryBind>,
    /// Whose they are.
    pub opaque_groups: Vec<(Handle, Range<usize>)>,
    /// Entries for standard tiles of images.
    pub boxes: Vec<vk::SparseImageMemoryBind>,
    /// Whose they are.
    pub box_groups: Vec<(vk::Image, Range<usize>)>,
}

impl Binds {
    /// The number of entries.
    pub fn len(&self) -> usize {
        self.opaque.len() + self.boxes.len()
    }

    /// Whether there is nothing to bind.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn clear(&mut self) {
        self.opaque.clear();
        self.opaque_groups.clear();
        self.boxes.clear();
        self.box_groups.clear();
    }

    /// Gives the entries that are in no group yet to `handle`.
    pub(crate) fn close_group(&mut self, handle: Handle) {
        let start = self.opaque_groups.last().map_or(0, |group| group.1.end);
        if start < self.opaque.len() {
            self.opaque_groups.push((handle, start..self.opaque.len()));
        }
        let start = self.box_groups.last().map_or(0, |group| group.1.end);
        if let Handle::Image(image) = handle
            && start < self.boxes.len()
        {
            self.box_groups.push((image, start..self.boxes.len()));
        }
    }
}

/// A box of tiles in one subresource, or a run of packed or buffer tiles.
#[derive(Clone, Copy, Debug)]
struct Block {
    tile: u32,
    subresource: u32,
    start: [u32; 3],
    size: [u32; 3],
    slot: Slot,
}

/// Plans the binds of one resource.
pub(crate) struct Planner<'a> {
    binds: &'a mut Binds,
    pools: &'a Pools,
    tiling: &'a Tiling,
    handle: Handle,
    /// What NULL tiles are bound to, if anything.
    zeros: Option<Memory>,
    merge: bool,
    /// What is growing along each axis.
    growing: [Option<Block>; 3],
    /// The tile after the last that the run along x could take.
    row_end: u32,
}

impl<'a> Planner<'a> {
    pub fn new(
        binds: &'a mut Binds,
        pools: &'a Pools,
        tiling: &'a Tiling,
        handle: Handle,
        zeros: Option<Memory>,
        merge: bool,
    ) -> Self {
        Self {
            binds,
            pools,
            tiling,
            handle,
            zeros,
            merge,
            growing: [None; 3],
            row_end: 0,
        }
    }

    fn joins(&self, block: &Block, slot: Slot) -> bool {
        self.merge
            && if slot.is_null() {
                block.slot.is_null() && self.zeros.is_none()
            } else {
                block.slot.leads_to(slot, block.size.iter().product())
            }
    }

    /// Adds a tile. Tiles must come in rising order.
    #[inline]
    pub fn add(&mut self, tile: u32, slot: Slot) {
        let joins = self.growing[0]
            .as_ref()
            .is_some_and(|run| tile == run.tile + run.size[0] && self.joins(run, slot));
        match &mut self.growing {
            [Some(run), ..] if tile < self.row_end && joins => run.size[0] += 1,
            [Some(run), later @ ..] if tile < self.row_end => {
                let ended = *run;
                run.start[0] += tile - run.tile;
                (run.tile, run.size[0], run.slot) = (tile, 1, slot);
                // Another run follows it in its row, so nothing more can join it or those before it.
                if matches!(later, [None, None]) {
                    self.emit(ended);
                } else {
                    self.grow(1, ended);
                    self.end_from(1);
                }
            }
            _ => {
                let block = self.begin_row(tile, slot);
                if let Some(run) = self.growing[0].replace(block) {
                    self.grow(1, run);
                }
            }
        }
    }

    fn begin_row(&mut self, tile: u32, slot: Slot) -> Block {
        let coord = self.tiling.coord(tile);
        let level = self.tiling.subresource(coord.subresource);
        let width = level.map_or(self.tiling.packed_tiles(), |level| level.tiles[0]);
        self.row_end = tile - coord.x + width;
        let start = [coord.x, coord.y, coord.z];
        Block {
            tile,
            subresource: coord.subresource,
            start,
            size: [1; 3],
            slot,
        }
    }

    /// Joins `block` to what is growing along `axis`, or starts afresh with it.
    #[inline]
    fn grow(&mut self, axis: usize, block: Block) {
        if let Some(mut last) = self.growing[axis].filter(|last| self.joins(last, block.slot)) {
            let mut next = last.start;
            next[axis] += last.size[axis];
            let same_face = (0..3).all(|side| side == axis || last.size[side] == block.size[side]);
            if next == block.start && same_face && last.subresource == block.subresource {
                last.size[axis] += block.size[axis];
                self.growing[axis] = Some(last);
                return;
            }
        }
        if let Some(last) = self.growing[axis].replace(block) {
            self.pass_on(axis, last);
        }
    }

    #[inline]
    fn pass_on(&mut self, axis: usize, block: Block) {
        let last_axis = if self.tiling.shape[2] > 1 { 2 } else { 1 };
        if axis < last_axis {
            self.grow(axis + 1, block)
        } else {
            self.emit(block)
        }
    }

    /// Ends what is growing along `first` and the later axes.
    fn end_from(&mut self, first: usize) {
        for axis in first..3 {
            if let Some(block) = self.growing[axis].take() {
                self.pass_on(axis, block);
            }
        }
    }

    pub fn finish(mut self) {
        self.end_from(0);
        self.binds.close_group(self.handle);
    }

    #[inline(always)]
    fn emit(&mut self, block: Block) {
        let Memory {
            memory,
            offset: memory_offset,
        } = match block.slot {
            Slot::NULL => self.zeros.unwrap_or_default(),
            slot => self.pools.memory(slot),
        };
        let tiling = self.tiling;
        let (mip_level, array_layer) = tiling.split(block.subresource);
        let bytes = u64::from(block.size[0]) * TILE_BYTES;
        let flags = vk::SparseMemoryBindFlags::empty();
        let (resource_offset, size) =
            match (self.handle, tiling.tail, tiling.place_in_tail(block.tile)) {
                (Handle::Buffer(_), ..) => (u64::from(block.tile) * TILE_BYTES, bytes),
                (_, Some(tail), Some(place)) => {
                    let within = u64::from(place) * TILE_BYTES;
                    let base = tail.offset + tail.stride.unwrap_or(0) * u64::from(array_layer);
                    (base + within, bytes.min(tail.bytes.saturating_sub(within)))
                }
                _ => {
                    let limit = tiling.mip_extent(mip_level);
                    let offset = [0, 1, 2].map(|axis| block.start[axis] * tiling.shape[axis]);
                    let [width, height, depth] = [0, 1, 2].map(|axis| {
                        (block.size[axis] * tiling.shape[axis])
                            .min(limit[axis] as u32 - offset[axis])
                    });
                    let [x, y, z] = offset.map(u32::cast_signed);
                    return self.binds.boxes.push(vk::SparseImageMemoryBind {
                        subresource: vk::ImageSubresource {
                            aspect_mask: tiling.info.aspect,
                            mip_level,
                            array_layer,
                        },
                        offset: vk::Offset3D { x, y, z },
                        extent: vk::Extent3D {
                            width,
                            height,
                            depth,
                        },
                        memory,
                        memory_offset,
                        flags,
                    });
                }
            };
        if size > 0 {
            self.binds.opaque.push(vk::SparseMemoryBind {
                resource_offset,
                size,
                memory,
                memory_offset,
                flags,
            });
        }
    }
}
