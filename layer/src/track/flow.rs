//! Where the data of a transfer comes from, since zeros and solid colours can be shared between
//! mappings that other data cannot.

use std::ops::Range;

use ash::vk::{self, Format as F};
use tilebind_model::format::FormatInfo;
use tilebind_model::rules::Contents;

/// One region of a transfer.
#[derive(Clone, Debug)]
pub struct Flow {
    pub origin: Origin,
    pub target: Store,
    /// Which of the command's accesses are this region's.
    pub accesses: Range<usize>,
}

#[derive(Clone, Debug)]
pub enum Origin {
    /// The command holds the data.
    Known(Contents),
    /// With the pitches of a copy from a buffer to an image.
    Copy(Store, Option<Pitches>),
}

/// One end of a transfer, sparse or dense.
#[derive(Clone, Debug)]
pub enum Store {
    Bytes(vk::Buffer, Range<u64>),
    Image(vk::Image),
}

impl Store {
    pub(super) fn bytes(buffer: vk::Buffer, offset: u64, size: u64) -> Self {
        Self::Bytes(buffer, offset..offset.saturating_add(size))
    }

    /// Narrows the source of a copy to the bytes `all` to what lands in `part`.
    pub fn narrow(&mut self, all: &Range<u64>, part: &Range<u64>) {
        if let Self::Bytes(_, bytes) = self {
            let at = |byte: u64| {
                bytes
                    .start
                    .saturating_add(byte.clamp(all.start, all.end) - all.start)
            };
            *bytes = at(part.start)..at(part.end);
        }
    }
}

/// How a buffer holds a box of texels.
#[derive(Clone, Copy, Debug)]
pub struct Pitches {
    /// The bytes of a block.
    pub block: u64,
    side: u32,
    row: u64,
    slice: u64,
}

impl Pitches {
    pub(super) fn new(region: &vk::BufferImageCopy, block: u64, side: u32) -> Self {
        let blocks = |texels: u32| u64::from(texels.div_ceil(side));
        let extent = region.image_extent;
        let row = blocks(extent.width.max(region.buffer_row_length)) * block;
        let slice = row.saturating_mul(blocks(extent.height.max(region.buffer_image_height)));
        Self {
            block,
            side,
            row,
            slice,
        }
    }

    /// Where the block that holds a texel starts.
    pub fn offset(&self, [x, y, z]: [u32; 3]) -> u64 {
        (u64::from(x / self.side) * self.block)
            .saturating_add(u64::from(y / self.side).saturating_mul(self.row))
            .saturating_add(u64::from(z).saturating_mul(self.slice))
    }

    /// The bytes from the start of a box to its end.
    pub fn span(&self, size: [u32; 3]) -> u64 {
        let last = self.offset(size.map(|side| side.saturating_sub(1)));
        last.saturating_add(self.block)
    }

    /// The offset and the length of each run of a box's bytes. Rows with no gap are one run.
    pub fn runs(self, [width, height, slices]: [u32; 3]) -> impl Iterator<Item = (u64, u64)> {
        let row = u64::from(width.div_ceil(self.side)) * self.block;
        let rows = height.div_ceil(self.side);
        let (run, rows) = if row == self.row {
            (row.saturating_mul(rows.into()), 1)
        } else {
            (row, rows)
        };
        (0..slices)
            .flat_map(move |z| (0..rows).map(move |y| (self.offset([0, y * self.side, z]), run)))
    }
}

/// What a clear to this value leaves. Channels that the format lacks do not count.
pub(super) fn color(format: F, value: [u32; 4]) -> Contents {
    let channels = match FormatInfo::of(format).map_or(format, |info| info.family) {
        F::R8_UNORM | F::R16_UNORM | F::R32_UINT | F::R64_UINT => 1,
        F::R4G4_UNORM_PACK8 | F::R8G8_UNORM | F::R16G16_UNORM | F::R32G32_UINT => 2,
        F::R5G6B5_UNORM_PACK16 | F::B10G11R11_UFLOAT_PACK32 | F::E5B9G9R9_UFLOAT_PACK32 => 3,
        _ => 4,
    };
    if value[..channels].iter().all(|&channel| channel == 0) {
        Contents::Zeros
    } else {
        Contents::Solid
    }
}
