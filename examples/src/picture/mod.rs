//! Where the virtual texture's texels come from: a picture file, or a map that is made on demand.

mod colour;
mod decode;
mod terrain;

pub mod inspect;

use std::path::Path;

use anyhow::{Context, Result, anyhow};

use self::inspect::Encoded;
pub use self::terrain::Terrain;

/// sRGB and alpha, which is multiplied in so that filters do not bleed hidden colours.
pub type Texel = [u8; 4];

/// A mip chain that can be read a rectangle at a time.
///
/// A texel of mip `n` stands for a square of 2ⁿ pixels, so odd sizes round up.
pub trait Source: Send {
    /// The width and the height of the first mip.
    fn size(&self) -> [u32; 2];

    /// The texels of a rectangle, row after row. Past its edges a mip repeats its last texels.
    fn read(&self, mip: u32, corner: [u32; 2], size: [u32; 2]) -> Vec<Texel>;

    /// The width and the height of a mip.
    fn mip_size(&self, mip: u32) -> [u32; 2] {
        self.size().map(|side| side.div_ceil(1 << mip))
    }
}

struct Mip {
    size: [usize; 2],
    texels: Vec<Texel>,
}

impl Mip {
    /// Row `y`, or the last one.
    fn row(&self, y: usize) -> &[Texel] {
        let [width, height] = self.size;
        &self.texels[y.min(height - 1) * width..][..width]
    }

    /// Undoes an EXIF orientation.
    fn upright(mut self, orientation: u32) -> Self {
        const BAND: usize = 32;
        if orientation >= 5 {
            let [width, height] = self.size;
            let mut texels = vec![[0; 4]; width * height];
            // A band of rows at a time, so that both sides stay in the cache.
            for (band, rows) in self.texels.chunks(width * BAND).enumerate() {
                for x in 0..width {
                    for (texel, row) in texels[x * height + band * BAND..]
                        .iter_mut()
                        .zip(rows.chunks_exact(width))
                    {
                        *texel = row[x];
                    }
                }
            }
            self = Self {
                size: [height, width],
                texels,
            };
        }
        if matches!(orientation, 3 | 4 | 7 | 8) {
            self.texels.reverse();
        }
        if matches!(orientation, 2 | 4 | 6 | 8) {
            self.texels
                .chunks_exact_mut(self.size[0])
                .for_each(<[_]>::reverse);
        }
        self
    }

    /// The next mip, averaged in linear light.
    fn halved(&self) -> Self {
        let colour::Curve { linear, encoded } = &*colour::SRGB;
        let mean = |[a, b]: [Texel; 2], [c, d]: [Texel; 2]| {
            let light = |i: usize| {
                linear[a[i] as usize]
                    + linear[b[i] as usize]
                    + linear[c[i] as usize]
                    + linear[d[i] as usize]
            };
            let colour = |i| encoded[light(i) as usize / 4];
            let opacity = u32::from(a[3]) + u32::from(b[3]) + u32::from(c[3]) + u32::from(d[3]);
            [colour(0), colour(1), colour(2), ((opacity + 2) / 4) as u8]
        };
        let size = self.size.map(|side| side.div_ceil(2));
        let mut texels = Vec::with_capacity(size[0] * size[1]);
        for y in 0..size[1] {
            let [upper, lower] = [self.row(y * 2).as_chunks(), self.row(y * 2 + 1).as_chunks()];
            texels.extend(
                upper
                    .0
                    .iter()
                    .zip(lower.0)
                    .map(|(&upper, &lower)| mean(upper, lower)),
            );
            texels.extend(
                upper
                    .1
                    .iter()
                    .zip(lower.1)
                    .map(|(&upper, &lower)| mean([upper; 2], [lower; 2])),
            );
        }
        Self { size, texels }
    }
}

/// A picture, upright and in sRGB, with all its mips in host memory.
pub struct Picture {
    mips: Vec<Mip>,
}

impl Picture {
    /// Reads a PNG or a JPEG. The error is one line that names the file and the cause.
    pub fn open(path: &Path) -> Result<Self> {
        let load = || {
            let samples = match inspect::read(path)? {
                Encoded::Png(file) => decode::png(&file)?,
                Encoded::Jpeg(file) => decode::jpeg(&file)?,
            };
            let mip = Mip {
                size: samples.size,
                texels: colour::texels(&samples)?,
            };
            drop(samples.bytes);
            Ok(Self::with_mips(mip.upright(samples.orientation)))
        };
        // A decoder's bug must not take the viewer down.
        let loaded = std::panic::catch_unwind(load)
            .unwrap_or_else(|_| Err(anyhow!("the decoder failed on it")));
        loaded.with_context(|| inspect::refusal(path))
    }

    fn with_mips(first: Mip) -> Self {
        let next = |mip: &Mip| (mip.texels.len() > 1).then(|| mip.halved());
        Self {
            mips: std::iter::successors(Some(first), next).collect(),
        }
    }
}

impl Source for Picture {
    fn size(&self) -> [u32; 2] {
        self.mips[0].size.map(|side| side as u32)
    }

    fn read(&self, mip: u32, corner: [u32; 2], size: [u32; 2]) -> Vec<Texel> {
        let mip = &self.mips[(mip as usize).min(self.mips.len() - 1)];
        let [[left, top], [width, height]] =
            [corner, size].map(|pair| pair.map(|value| value as usize));
        let mut texels = Vec::with_capacity(width * height);
        for y in 0..height {
            let row = mip.row(top + y);
            texels.extend_from_slice(&row[left.min(row.len())..(left + width).min(row.len())]);
            texels.resize((y + 1) * width, row[row.len() - 1]);
        }
        texels
    }
}
