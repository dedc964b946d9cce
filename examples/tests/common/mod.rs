//! Pictures and folders for the tests.

use std::fs;
use std::path::{Path, PathBuf};

/// An empty folder of this test's own.
pub fn folder(name: &str) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"))
        .join("examples")
        .join(name);
    let _ = fs::remove_dir_all(&folder);
    fs::create_dir_all(&folder).unwrap();
    folder
}

/// The colours of [`quadrants`], in reading order.
pub const QUADRANTS: [[u8; 3]; 4] = [[200, 30, 40], [20, 180, 60], [30, 50, 210], [230, 220, 90]];

/// The samples of a picture in four parts.
pub fn quadrants<const N: usize>([width, height]: [u32; 2], parts: [[u8; N]; 4]) -> Vec<u8> {
    let part =
        |x: u32, y: u32| parts[usize::from(x * 2 >= width) + 2 * usize::from(y * 2 >= height)];
    (0..height)
        .flat_map(|y| (0..width).flat_map(move |x| part(x, y)))
        .collect()
}

/// An 8-bit RGB PNG, unless `describe` says otherwise.
pub fn png(
    [width, height]: [u32; 2],
    samples: &[u8],
    describe: impl FnOnce(&mut png::Info<'_>),
) -> Vec<u8> {
    let (mut file, mut info) = (Vec::new(), png::Info::with_size(width, height));
    info.color_type = png::ColorType::Rgb;
    describe(&mut info);
    let mut encoder = png::Encoder::with_info(&mut file, info).unwrap();
    encoder.set_compression(png::Compression::Fast);
    encoder
        .write_header()
        .unwrap()
        .write_image_data(samples)
        .unwrap();
    file
}

/// Whether no channel that both have differs by more than `tolerance`.
pub fn near(a: &[u8], b: &[u8], tolerance: u8) -> bool {
    a.iter().zip(b).all(|(a, b)| a.abs_diff(*b) <= tolerance)
}
