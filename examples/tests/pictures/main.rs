//! Pictures as people have them, and files that are no pictures.
#![allow(
    clippy::unwrap_used,
    clippy::panic,
    reason = "a panic is how a test fails"
)]

#[path = "../common/mod.rs"]
mod common;

use std::fs;

use common::{QUADRANTS, near, png, quadrants};
use jpeg_encoder::{ColorType as Jpeg, Encoder, SamplingFactor};
use png::{BitDepth, ColorType as Png};
use tilebind_examples::picture::{Picture, Source};

const SIZE: [u32; 2] = [67, 45];

fn open(test: &str, file: &[u8]) -> anyhow::Result<Picture> {
    // The name misleads on purpose.
    let path = common::folder(test).join("my photo.GIF");
    fs::write(&path, file).unwrap();
    Picture::open(&path)
}

fn jpeg(samples: &[u8], kind: Jpeg, set: impl FnOnce(&mut Encoder<&mut Vec<u8>>)) -> Vec<u8> {
    let mut file = Vec::new();
    let mut encoder = Encoder::new(&mut file, 98);
    set(&mut encoder);
    encoder
        .encode(samples, SIZE[0] as u16, SIZE[1] as u16, kind)
        .unwrap();
    file
}

/// Checks the corners, in reading order, and gives the size.
#[track_caller]
fn check<const N: usize>(
    test: &str,
    file: &[u8],
    expected: [[u8; N]; 4],
    tolerance: u8,
) -> [u32; 2] {
    let picture = open(test, file).unwrap();
    let [right, bottom] = picture.size().map(|side| side - 1);
    let corners =
        [[0, 0], [right, 0], [0, bottom], [right, bottom]].map(|at| picture.read(0, at, [1, 1])[0]);
    assert!(
        corners
            .iter()
            .zip(&expected)
            .all(|(got, expected)| near(got, expected, tolerance)),
        "{corners:?} is not {expected:?}"
    );
    picture.size()
}

#[test]
fn png_opens_in_each_colour_type_and_depth() {
    let greys = [[0], [85], [170], [255]];
    let check = |file: Vec<u8>, expected| assert_eq!(check("png", &file, expected, 0), SIZE);
    check(png(SIZE, &quadrants(SIZE, QUADRANTS), |_| {}), QUADRANTS);
    check(
        png(SIZE, &quadrants(SIZE, greys), |info| {
            info.color_type = Png::Grayscale
        }),
        greys.map(|[grey]| [grey; 3]),
    );
    let wide = QUADRANTS.map(|[red, green, blue]| [red, red ^ 7, green, green, blue, blue]);
    check(
        png(SIZE, &quadrants(SIZE, wide), |info| {
            info.bit_depth = BitDepth::Sixteen
        }),
        QUADRANTS,
    );
    let palette = png(SIZE, &quadrants(SIZE, [[0], [1], [2], [3]]), |info| {
        (info.color_type, info.palette) = (Png::Indexed, Some(QUADRANTS.concat().into()));
    });
    check(palette, QUADRANTS);
    let bits = png([2, 2], &[0x40, 0x80], |info| {
        (info.color_type, info.bit_depth) = (Png::Grayscale, BitDepth::One)
    });
    self::check("png", &bits, [[0], [255], [255], [0]], 0);
}

#[test]
fn alpha_is_multiplied_in_in_linear_light() {
    let stored = [
        [255, 0, 0, 255],
        [0, 255, 0, 0],
        [255, 255, 255, 128],
        [9, 9, 9, 255],
    ];
    let expected = [stored[0], [0; 4], [188, 188, 188, 128], stored[3]];
    check(
        "alpha",
        &png(SIZE, &quadrants(SIZE, stored), |info| {
            info.color_type = Png::Rgba
        }),
        expected,
        0,
    );
    let grey = png([2, 2], &[255, 128, 70, 0, 70, 255, 0, 255], |info| {
        info.color_type = Png::GrayscaleAlpha
    });
    check(
        "alpha",
        &grey,
        [expected[2], [0; 4], [70, 70, 70, 255], [0, 0, 0, 255]],
        0,
    );
}

#[test]
fn mips_average_light_and_keep_odd_edges() {
    let row = [0, 255, 0, 255, 40];
    let picture = open(
        "mips",
        &png([5, 1], &row, |info| info.color_type = Png::Grayscale),
    )
    .unwrap();
    let greys = picture
        .read(1, [0, 0], [4, 2])
        .into_iter()
        .map(|texel| texel[0]);
    assert_eq!(Vec::from_iter(greys), [188, 188, 40, 40].repeat(2));
}

#[test]
fn jpeg_opens_in_each_form() {
    for progressive in [false, true] {
        for sampling in [
            SamplingFactor::F_1_1,
            SamplingFactor::F_2_1,
            SamplingFactor::F_2_2,
        ] {
            let file = jpeg(&quadrants(SIZE, QUADRANTS), Jpeg::Rgb, |encoder| {
                encoder.set_progressive(progressive);
                encoder.set_sampling_factor(sampling);
            });
            assert_eq!(check("jpeg", &file, QUADRANTS, 3), SIZE);
        }
    }
    let greys = [[10], [85], [170], [250]];
    let mut file = jpeg(&quadrants(SIZE, greys), Jpeg::Luma, |encoder| {
        encoder.set_restart_interval(3)
    });
    // A marker may be padded, and phones put a video after the picture.
    file.insert(file.len() - 1, 0xff);
    file.extend(b"ftypmp42");
    check("jpeg", &file, greys.map(|[grey]| [grey; 3]), 1);

    let inks = quadrants(
        SIZE,
        [
            [0, 255, 255, 0],
            [255, 0, 0, 0],
            [0, 0, 0, 255],
            [0, 0, 255, 128],
        ],
    );
    for kind in [Jpeg::Cmyk, Jpeg::CmykAsYcck] {
        check(
            "jpeg",
            &jpeg(&inks, kind, |_| {}),
            [[255, 0, 0], [0, 255, 255], [0, 0, 0], [127, 127, 0]],
            3,
        );
    }
}

#[test]
fn every_exif_orientation_is_undone() {
    // Which stored quadrant belongs in each corner, from EXIF's table of first row and first column.
    let orders = [
        [0, 1, 2, 3],
        [1, 0, 3, 2],
        [3, 2, 1, 0],
        [2, 3, 0, 1],
        [0, 2, 1, 3],
        [2, 0, 3, 1],
        [3, 1, 2, 0],
        [1, 3, 0, 2],
    ];
    let samples = quadrants(SIZE, QUADRANTS);
    for (tag, order) in (1..).zip(orders) {
        let big = [
            b"MM\0*\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0",
            &[tag, 0, 0, 0, 0, 0, 0][..],
        ]
        .concat();
        let little = [
            b"Exif\0\0II*\0\x08\0\0\0\x01\0\x12\x01\x03\0\x01\0\0\0",
            &[tag, 0, 0, 0, 0, 0, 0, 0][..],
        ]
        .concat();
        for file in [
            png(SIZE, &samples, |info| info.exif_metadata = Some(big.into())),
            jpeg(&samples, Jpeg::Rgb, |encoder| {
                encoder.add_app_segment(1, &little).unwrap()
            }),
        ] {
            let size = check("exif", &file, order.map(|part| QUADRANTS[part]), 3);
            assert_eq!(size, if tag < 5 { SIZE } else { [SIZE[1], SIZE[0]] });
        }
    }
}

#[test]
fn colour_profiles_are_applied() {
    // sRGB's primaries and a grey, in Display P3.
    let samples = quadrants(SIZE, [[234, 51, 35], [117, 251, 76], [0, 0, 245], [128; 3]]);
    let expected = [[255, 0, 0], [0, 255, 0], [0, 0, 255], [128; 3]];
    let p3 = moxcms::ColorProfile::new_display_p3().encode().unwrap();
    check(
        "profile",
        &png(SIZE, &samples, |info| {
            info.icc_profile = Some(p3.clone().into())
        }),
        expected,
        4,
    );
    // A step in a saturated colour is many steps in its darkest channel.
    check(
        "profile",
        &jpeg(&samples, Jpeg::Rgb, |encoder| {
            encoder.add_icc_profile(&p3).unwrap()
        }),
        expected,
        16,
    );

    let linear = png([2, 2], &[0, 55, 128, 255], |info| {
        (info.color_type, info.source_gamma) = (Png::Grayscale, Some(png::ScaledFloat::new(1.0)));
    });
    check(
        "profile",
        &linear,
        [[0; 3], [128; 3], [188; 3], [255; 3]],
        1,
    );
    let unusable = png(SIZE, &quadrants(SIZE, QUADRANTS), |info| {
        info.icc_profile = Some(vec![7; 200].into())
    });
    check("profile", &unusable, QUADRANTS, 0);
}

#[track_caller]
fn refused(test: &str, file: &[u8], cause: &str) {
    let Err(error) = open(test, file) else {
        panic!("it opened, although {cause}")
    };
    let message = format!("{error:#}");
    assert!(
        message.contains(cause) && message.contains("my photo.GIF") && !message.contains('\n'),
        "{message}"
    );
}

#[test]
fn a_file_cut_anywhere_is_refused_as_truncated() {
    let samples = quadrants(SIZE, QUADRANTS);
    for file in [
        png(SIZE, &samples, |_| {}),
        jpeg(&samples, Jpeg::Rgb, |_| {}),
        jpeg(&samples, Jpeg::Rgb, |encoder| encoder.set_progressive(true)),
    ] {
        for length in (1..file.len()).step_by(13) {
            refused("cut", &file[..length], "truncated");
        }
    }
}

#[test]
fn a_bad_file_is_refused_with_its_cause() {
    let refused = |file: &[u8], cause| refused("bad", file, cause);
    refused(b"", "empty");
    refused(b"hello", "not a PNG or a JPEG");
    refused(b"RIFF\0\0\0\0WEBPVP8 ", "WebP");

    let samples = quadrants(SIZE, QUADRANTS);
    let patched = |file: &[u8], at: usize, bytes: &[u8]| {
        [&file[..at], bytes, &file[at + bytes.len()..]].concat()
    };
    let file = png(SIZE, &samples, |_| {});
    let sized = |side: u32| patched(&file, 16, &side.to_be_bytes().repeat(2));
    refused(&sized(0), "no pixels");
    refused(&sized(16_384), "cannot hold");
    refused(&sized(16_385), "too large");
    refused(&sized(u32::MAX), "too large");
    refused(&patched(&file, 60, b"noise"), "damaged");

    let file = jpeg(&samples, Jpeg::Rgb, |_| {});
    let frame = file
        .windows(2)
        .position(|pair| pair == [0xff, 0xc0])
        .unwrap();
    let sized = |side: u16| patched(&file, frame + 5, &side.to_be_bytes().repeat(2));
    refused(&sized(16_000), "cannot hold");
    refused(&sized(65_000), "too large");
    refused(&sized(150), "truncated");
    refused(
        &[&file[..file.len() - 100], &[0xff, 0xd9]].concat(),
        "truncated",
    );
    refused(&patched(&file, frame + 1, &[0xc9]), "arithmetic");
    refused(&patched(&file, frame + 4, &[12]), "12-bit");
}
