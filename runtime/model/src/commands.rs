//! Commands as plain data, ready to be recorded into a Vulkan command buffer.

use std::ops::Range;

use ash::vk;

use crate::access::Access;
use crate::policy::ClearValue;
use crate::texels::TexelBox;
use crate::tiling::Tiling;

/// One command. Images are in `GENERAL` layout.
#[derive(Clone, Debug)]
pub enum Op {
    /// A global memory barrier from the first access to the second.
    Barrier(Access, Access),
    /// Zeroes this many bytes of a buffer.
    Zero(Bytes, u64),
    /// A copy from one buffer to another.
    CopyBuffer(vk::Buffer, vk::Buffer, vk::BufferCopy),
    /// A copy from a buffer to an image.
    Upload(vk::Buffer, vk::Image, vk::BufferImageCopy),
    /// A copy from an image to a buffer.
    Download(vk::Image, vk::Buffer, vk::BufferImageCopy),
    /// A copy from one image to another.
    CopyImage(vk::Image, vk::Image, vk::ImageCopy),
    /// A full barrier that takes one subresource from `UNDEFINED` to `GENERAL`.
    Discard {
        /// The image.
        image: Resting,
        /// The mip.
        mip: u32,
        /// The layer.
        layer: u32,
    },
    /// One `vkCmdClearAttachments`, in a rendering scope of its own.
    Clear {
        /// A view of one mip and one layer.
        view: vk::ImageView,
        /// Colour or depth.
        aspect: vk::ImageAspectFlags,
        /// What to clear to.
        value: ClearValue,
        /// The bounds of the rectangles.
        area: vk::Rect2D,
        /// The rectangles, in [`Commands::rects`].
        rects: Range<usize>,
    },
}

/// An image, and the layout that it rests in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Resting {
    /// The image.
    pub image: vk::Image,
    /// Colour or depth.
    pub aspect: vk::ImageAspectFlags,
    /// Its layout between commands.
    pub layout: vk::ImageLayout,
}

/// A list of commands. Unless it is a lone barrier, it starts and ends with a full one.
#[derive(Debug, Default)]
pub struct Commands {
    /// The commands.
    pub ops: Vec<Op>,
    /// The rectangles of the clears.
    pub rects: Vec<vk::ClearRect>,
    /// New images, which the last barrier takes from `UNDEFINED` to their resting layout.
    pub new_images: Vec<Resting>,
    /// Images that the first barrier takes to `GENERAL`, and the last one back to rest.
    pub borrowed: Vec<Resting>,
}

impl Commands {
    /// Whether there is nothing to record.
    pub fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    /// Empties the list and keeps its allocations.
    pub fn clear(&mut self) {
        self.ops.clear();
        self.rects.clear();
        self.new_images.clear();
        self.borrowed.clear();
    }

    /// Orders what follows after everything before it, unless the last command does already.
    pub(crate) fn full_barrier(&mut self) {
        if !matches!(self.ops.last(), Some(Op::Barrier(source, Access::ANY)) if *source == Access::ANY.as_source())
        {
            self.ops
                .push(Op::Barrier(Access::ANY.as_source(), Access::ANY));
        }
    }

    /// Orders the transfers that follow after those before, unless the last command is a barrier.
    pub(crate) fn transfer_barrier(&mut self) {
        if !matches!(self.ops.last(), Some(Op::Barrier(..))) {
            self.ops.push(Op::Barrier(
                Access::TRANSFER_WRITE,
                Access::TRANSFER_READ | Access::TRANSFER_WRITE,
            ));
        }
    }

    /// Starts the list if it is empty.
    pub(crate) fn open(&mut self) {
        if self.is_empty() {
            self.full_barrier();
        }
    }

    /// Ends a list that the runtime submits itself. The host may read what it wrote.
    pub(crate) fn close(&mut self) {
        if let Some(Op::Barrier(..)) = self.ops.last() {
            self.ops.pop();
        } else if self.is_empty() && self.new_images.is_empty() {
            return;
        }
        self.ops.push(Op::Barrier(
            Access::ANY.as_source(),
            Access::ANY | Access::HOST_READ,
        ));
    }

    pub(crate) fn borrow(&mut self, image: Resting) {
        if image.layout != vk::ImageLayout::GENERAL && !self.borrowed.contains(&image) {
            self.borrowed.push(image);
        }
    }

    /// Copies `extent` texels of `tiling`'s format.
    pub(crate) fn copy(&mut self, tiling: &Tiling, from: End, to: End, extent: [u64; 3]) {
        let [width, height, depth] = extent.map(|side| side as u32);
        let size = vk::Extent3D {
            width,
            height,
            depth,
        };
        let region = |linear: Linear, texels: Texels| {
            let side = u64::from(tiling.info.block_side);
            vk::BufferImageCopy {
                buffer_offset: linear.start.offset,
                buffer_row_length: (linear.row_pitch / u64::from(tiling.info.block_bytes) * side)
                    as u32,
                buffer_image_height: (linear.rows * side) as u32,
                image_subresource: texels.subresource,
                image_offset: texels.offset,
                image_extent: size,
            }
        };
        let op = match (from, to) {
            (End::Linear(from), End::Linear(to)) => {
                return self.copy_rows(from, to, tiling.span(extent));
            }
            (End::Linear(from), End::Image(to)) => {
                Op::Upload(from.start.buffer, to.resting.image, region(from, to))
            }
            (End::Image(from), End::Linear(to)) => {
                Op::Download(from.resting.image, to.start.buffer, region(to, from))
            }
            (End::Image(from), End::Image(to)) => Op::CopyImage(
                from.resting.image,
                to.resting.image,
                vk::ImageCopy {
                    src_subresource: from.subresource,
                    src_offset: from.offset,
                    dst_subresource: to.subresource,
                    dst_offset: to.offset,
                    extent: size,
                },
            ),
        };
        self.ops.push(op);
        for end in [from, to] {
            if let End::Image(texels) = end {
                self.borrow(texels.resting);
            }
        }
    }

    fn copy_rows(&mut self, from: Linear, to: Linear, [bytes, rows, slices]: [u64; 3]) {
        let (source, destination) = (from.start.buffer, to.start.buffer);
        for (slice, row) in (0..slices).flat_map(|slice| (0..rows).map(move |row| (slice, row))) {
            let [src_offset, dst_offset] =
                [from, to].map(|linear| linear.moved([0, row, slice]).start.offset);
            match self.ops.last_mut() {
                Some(Op::CopyBuffer(a, b, last))
                    if (*a, *b) == (source, destination)
                        && (last.src_offset + last.size, last.dst_offset + last.size)
                            == (src_offset, dst_offset) =>
                {
                    last.size += bytes;
                }
                _ => self.ops.push(Op::CopyBuffer(
                    source,
                    destination,
                    vk::BufferCopy {
                        src_offset,
                        dst_offset,
                        size: bytes,
                    },
                )),
            }
        }
    }
}

/// A place in a buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bytes {
    /// The buffer.
    pub buffer: vk::Buffer,
    /// The offset in it.
    pub offset: u64,
}

impl Bytes {
    /// Takes the next `size` bytes, and moves on to a place that suits any format.
    pub(crate) fn take(&mut self, size: u64) -> Self {
        let taken = *self;
        self.offset += Self::padded(size);
        taken
    }

    /// What [`take`](Self::take) uses up for `size` bytes.
    pub(crate) fn padded(size: u64) -> u64 {
        size.next_multiple_of(16)
    }
}

/// Texels in a buffer, row after row.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Linear {
    pub start: Bytes,
    pub row_pitch: u64,
    /// Rows from one slice to the next.
    pub rows: u64,
}

impl Linear {
    /// `extent` texels with no gaps.
    pub fn tight(start: Bytes, tiling: &Tiling, extent: [u64; 3]) -> Self {
        let [row_pitch, rows, _] = tiling.span(extent);
        Self {
            start,
            row_pitch,
            rows,
        }
    }

    /// The same layout, from so many bytes, rows and slices further on.
    pub fn moved(mut self, [bytes, rows, slices]: [u64; 3]) -> Self {
        self.start.offset += bytes + (rows + slices * self.rows) * self.row_pitch;
        self
    }
}

/// A corner in an image.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Texels {
    resting: Resting,
    subresource: vk::ImageSubresourceLayers,
    offset: vk::Offset3D,
}

impl Texels {
    pub fn new(resting: Resting, tiling: &Tiling, texels: &TexelBox) -> Self {
        let (mip_level, base_array_layer) = tiling.split(texels.subresource);
        let [x, y, z] = texels.offset.map(|offset| offset as i32);
        Self {
            resting,
            subresource: vk::ImageSubresourceLayers {
                aspect_mask: resting.aspect,
                mip_level,
                base_array_layer,
                layer_count: 1,
            },
            offset: vk::Offset3D { x, y, z },
        }
    }
}

/// One end of a copy.
#[derive(Clone, Copy, Debug)]
pub(crate) enum End {
    Linear(Linear),
    Image(Texels),
}
