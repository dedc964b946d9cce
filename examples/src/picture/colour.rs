//! From stored samples to texels: sRGB, with alpha multiplied in, in linear light.

use std::sync::{Arc, LazyLock};

use anyhow::Result;
use moxcms::{ColorProfile, DataColorSpace, Layout, Transform16BitExecutor, TransformOptions};

use super::Texel;
use super::decode::Samples;

/// The sRGB curve both ways, with linear light from 0 to 65535.
pub struct Curve {
    pub linear: [u32; 256],
    pub encoded: Vec<u8>,
}

pub static SRGB: LazyLock<Curve> = LazyLock::new(|| {
    let decode = |value: f32| {
        if value <= 0.04045 {
            value / 12.92
        } else {
            ((value + 0.055) / 1.055).powf(2.4)
        }
    };
    let encode = |light: f32| {
        if light <= 0.003_130_8 {
            light * 12.92
        } else {
            1.055 * light.powf(1.0 / 2.4) - 0.055
        }
    };
    Curve {
        linear: std::array::from_fn(|value| {
            (decode(value as f32 / 255.0) * 65535.0).round() as u32
        }),
        encoded: (0..=u16::MAX)
            .map(|light| (encode(f32::from(light) / 65535.0) * 255.0).round() as u8)
            .collect(),
    }
});

pub fn ignore_profile() {
    eprintln!("The picture's colour profile is unusable, so it is shown without it.");
}

/// A transform to sRGB, and the number of channels that it takes.
fn transform(samples: &Samples) -> Option<(Arc<Transform16BitExecutor>, usize)> {
    let profile = samples.profile.as_ref()?;
    let layout = match (profile.color_space, samples.colours) {
        (DataColorSpace::Gray, 1) => Some(Layout::Gray),
        (DataColorSpace::Rgb, 1 | 3) => Some(Layout::Rgb),
        (DataColorSpace::Cmyk, 4) => Some(Layout::Rgba),
        _ => None,
    };
    let transform = layout.and_then(|layout| {
        let made = profile.create_transform_16bit(
            layout,
            &ColorProfile::new_srgb(),
            Layout::Rgb,
            TransformOptions::default(),
        );
        Some((made.ok()?, layout.channels()))
    });
    if transform.is_none() {
        ignore_profile();
    }
    transform
}

/// The picture's texels, in the order in which it stores them.
pub fn texels(samples: &Samples) -> Result<Vec<Texel>> {
    let &Samples {
        size: [width, height],
        colours,
        alpha,
        wide,
        ..
    } = samples;
    let channels = colours + usize::from(alpha);
    let (transform, curve) = (transform(samples), &*SRGB);
    let narrow = |sample: u16| ((u32::from(sample) + 128) / 257) as u8;

    let mut texels: Vec<Texel> = Vec::with_capacity(width * height);
    let (mut row, mut input, mut rgb) = (Vec::new(), Vec::new(), vec![0; width * 3]);
    for stored in samples.bytes.chunks_exact(samples.bytes.len() / height) {
        let start = texels.len();
        if transform.is_none() && !wide {
            extend(&mut texels, stored, colours, alpha);
        } else {
            row.clear();
            if wide {
                row.extend(
                    stored
                        .as_chunks()
                        .0
                        .iter()
                        .map(|&pair| u16::from_be_bytes(pair)),
                );
            } else {
                row.extend(stored.iter().map(|&sample| u16::from(sample) * 257));
            }
            let bytes: Vec<u8> = row.iter().map(|&sample| narrow(sample)).collect();
            extend(&mut texels, &bytes, colours, alpha);
        }
        if let Some((transform, taken)) = &transform {
            if *taken == channels && !alpha {
                transform.transform(&row, &mut rgb)?;
            } else {
                input.clear();
                input.extend(
                    row.chunks_exact(channels).flat_map(|pixel| {
                        (0..*taken).map(|channel| pixel[channel.min(colours - 1)])
                    }),
                );
                transform.transform(&input, &mut rgb)?;
            }
            for (texel, &[red, green, blue]) in texels[start..].iter_mut().zip(rgb.as_chunks().0) {
                *texel = [narrow(red), narrow(green), narrow(blue), texel[3]];
            }
        }
        if alpha {
            for [colour @ .., opacity] in texels[start..].iter_mut().filter(|texel| texel[3] < 255)
            {
                *colour = colour.map(|value| {
                    curve.encoded
                        [(curve.linear[usize::from(value)] * u32::from(*opacity) / 255) as usize]
                });
            }
        }
    }
    Ok(texels)
}

/// Adds 8-bit pixels, taking them as sRGB and inks as ideal.
fn extend(texels: &mut Vec<Texel>, bytes: &[u8], colours: usize, alpha: bool) {
    match (colours, alpha) {
        (1, false) => texels.extend(bytes.iter().map(|&grey| [grey, grey, grey, 255])),
        (1, true) => texels.extend(
            bytes
                .as_chunks()
                .0
                .iter()
                .map(|&[grey, opacity]| [grey, grey, grey, opacity]),
        ),
        (3, false) => texels.extend(
            bytes
                .as_chunks()
                .0
                .iter()
                .map(|&[red, green, blue]| [red, green, blue, 255]),
        ),
        (3, true) => texels.extend_from_slice(bytes.as_chunks().0),
        _ => texels.extend(
            bytes
                .as_chunks()
                .0
                .iter()
                .map(|&[cyan, magenta, yellow, black]| {
                    let left = |ink: u8| ((u32::from(!ink) * u32::from(!black) + 127) / 255) as u8;
                    [left(cyan), left(magenta), left(yellow), 255]
                }),
        ),
    }
}
