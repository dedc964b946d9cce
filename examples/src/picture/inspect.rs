//! Refuses a bad picture from its structure alone, in the time that it takes to read the file.
//!
//! Decoders allocate what a header claims, and paint the missing part of a short JPEG grey. So the
//! chunks or segments are walked to their end first, and the claim is held against the data there
//! is. The xtask includes this file too, to refuse a picture before it builds anything.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

/// The most pixels along one side.
const MAX_SIDE: u64 = 65_535;
/// The most pixels in all.
const MAX_PIXELS: u64 = 16_384 * 16_384;
const MAX_FILE_BYTES: u64 = 4 << 30;
/// No deflate stream grows by more than this.
const MAX_DEFLATE_RATIO: u64 = 1032;

const PNG: &[u8] = b"\x89PNG\r\n\x1a\n";
const JPEG: &[u8] = b"\xff\xd8\xff";
const TRUNCATED: &str = "the file is truncated";

/// Formats that people have, by the place and the bytes of their signature.
const OTHERS: &[(usize, &[u8], &str)] = &[
    (0, b"GIF8", "a GIF"),
    (8, b"WEBP", "a WebP picture"),
    (0, b"BM", "a BMP"),
    (0, b"II*\0", "a TIFF or a raw photograph"),
    (0, b"MM\0*", "a TIFF or a raw photograph"),
    (4, b"ftypavif", "an AVIF picture"),
    (4, b"ftyphei", "a HEIC picture"),
    (4, b"ftypmif1", "a HEIF picture"),
    (4, b"jP  ", "a JPEG 2000 picture"),
    (4, b"JXL ", "a JPEG XL picture"),
    (0, b"\xff\x0a", "a JPEG XL picture"),
    (0, b"8BPS", "a Photoshop document"),
    (0, b"%PDF", "a PDF"),
    (0, b"<", "SVG, HTML or other markup"),
    (0, b"version https://", "a Git LFS pointer"),
];

/// The bytes of a file whose structure is sound.
pub enum Encoded {
    /// A PNG.
    Png(Vec<u8>),
    /// A JPEG, up to its end marker.
    Jpeg(Vec<u8>),
}

/// How every refusal starts. The name is quoted, so the message stays one line.
pub fn refusal(path: &Path) -> String {
    format!("cannot open {path:?}")
}

/// Reads a PNG or a JPEG, whatever its name says.
pub fn read(path: &Path) -> Result<Encoded> {
    ensure!(!path.is_dir(), "it is a folder");
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
    (&mut file).take(16).read_to_end(&mut bytes)?;
    ensure!(!bytes.is_empty(), "the file is empty");
    if !bytes.starts_with(PNG) && !bytes.starts_with(JPEG) {
        ensure!(
            !PNG.starts_with(&bytes) && !JPEG.starts_with(&bytes),
            TRUNCATED
        );
        ensure!(
            !bytes.starts_with(&PNG[..4]),
            "the PNG is damaged, as by a transfer in text mode"
        );
        let signed = |at: usize, signature| {
            bytes
                .get(at..)
                .is_some_and(|rest| rest.starts_with(signature))
        };
        match OTHERS.iter().find(|other| signed(other.0, other.1)) {
            Some((.., name)) => bail!("it is {name}, not a PNG or a JPEG"),
            None => bail!("it is not a PNG or a JPEG"),
        }
    }
    ensure!(
        file.metadata()?.len() <= MAX_FILE_BYTES,
        "the file is past the limit of {} GiB",
        MAX_FILE_BYTES >> 30
    );
    file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
    if bytes.starts_with(PNG) {
        check_png(&bytes[PNG.len()..])?;
        Ok(Encoded::Png(bytes))
    } else {
        let trailing = check_jpeg(&bytes[2..])?;
        bytes.truncate(bytes.len() - trailing);
        // A marker may be padded with more of its first byte.
        while bytes.pop_if(|byte| *byte == 0xff).is_some() {}
        Ok(Encoded::Jpeg(bytes))
    }
}

fn take<'a>(bytes: &mut &'a [u8], count: u64) -> Result<&'a [u8]> {
    bytes
        .split_off(..usize::try_from(count)?)
        .context(TRUNCATED)
}

fn big_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// What a header promises.
struct Claim {
    size: [u64; 2],
    /// No encoder could store the picture in fewer.
    least_bytes: u64,
}

impl Claim {
    fn new([width, height]: [u64; 2], least_bytes: impl FnOnce() -> u64) -> Result<Self> {
        ensure!(
            width > 0 && height > 0,
            "it has no pixels: its size is {width} x {height}"
        );
        ensure!(
            width.max(height) <= MAX_SIDE && width * height <= MAX_PIXELS,
            "it is too large: {width} x {height} is past the limit of {MAX_SIDE} pixels a side and {MAX_PIXELS} in all"
        );
        Ok(Self {
            size: [width, height],
            least_bytes: least_bytes(),
        })
    }

    fn check(&self, data: u64) -> Result<()> {
        let [width, height] = self.size;
        ensure!(
            data >= self.least_bytes.max(1),
            "it is damaged: {data} bytes of data cannot hold the {width} x {height} pixels that it claims"
        );
        Ok(())
    }
}

fn check_png(mut rest: &[u8]) -> Result<()> {
    let (mut claim, mut data) = (None, 0);
    loop {
        let length = big_endian(take(&mut rest, 4)?);
        let (kind, body) = (take(&mut rest, 4)?, take(&mut rest, length)?);
        take(&mut rest, 4)?;
        match kind {
            b"IHDR" if length == 13 => {
                let size = [big_endian(&body[..4]), big_endian(&body[4..8])];
                let channels = match body[9] {
                    2 => 3,
                    4 => 2,
                    6 => 4,
                    _ => 1,
                };
                let bits = channels * u64::from(body[8]);
                claim = Some(Claim::new(size, || {
                    size[0] * size[1] * bits / 8 / MAX_DEFLATE_RATIO
                })?);
            }
            b"CgBI" => bail!("it is in Apple's private variant of PNG"),
            b"IDAT" => data += length,
            b"IEND" => return claim.context("the PNG has no header")?.check(data),
            _ => {}
        }
    }
}

/// Gives the number of bytes from the end marker on.
fn check_jpeg(mut rest: &[u8]) -> Result<usize> {
    let (mut claim, mut data) = (None::<Claim>, 0);
    loop {
        // Coded data holds 0xff only before a zero or a restart marker.
        let is_marker =
            |pair: &[u8]| pair[0] == 0xff && !matches!(pair[1], 0 | 1 | 0xd0..=0xd8 | 0xff);
        let coded = rest.windows(2).position(is_marker).context(TRUNCATED)? as u64;
        data += coded;
        take(&mut rest, coded + 1)?;
        let marker = take(&mut rest, 1)?[0];
        if marker == 0xd9 {
            claim.context("the JPEG has no frame")?.check(data)?;
            return Ok(rest.len() + 2);
        }
        let length = big_endian(take(&mut rest, 2)?);
        let body = take(&mut rest, length.saturating_sub(2))?;
        match marker {
            0xc0..=0xc2 if body.len() >= 9 => {
                ensure!(
                    body[0] == 8,
                    "it is a {}-bit JPEG, and only 8-bit ones are supported",
                    body[0]
                );
                let size = [big_endian(&body[3..5]), big_endian(&body[1..3])];
                // A block takes a code for its mean and, unless it is progressive, one to end it.
                let bits = if marker == 0xc2 { 1 } else { 2 };
                claim = Some(Claim::new(size, || size[0] * size[1] / 64 * bits / 8)?);
            }
            0xc3 | 0xc5..=0xc7 => {
                bail!("it is a lossless or hierarchical JPEG, which is not supported")
            }
            0xc9..=0xcf => bail!("it is an arithmetic-coded JPEG, which is not supported"),
            _ => {}
        }
    }
}
