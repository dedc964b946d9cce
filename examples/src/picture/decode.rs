//! From a file's bytes to its samples, and what its metadata says of them.

use std::io::{Cursor, Read};

use anyhow::{Context, Result, anyhow, ensure};
use moxcms::{Chromaticity, CicpProfile, ColorPrimaries, ColorProfile, XyY, curve_from_gamma};

/// A picture as it is stored.
pub struct Samples {
    pub size: [usize; 2],
    /// Row after row, with the channels of a pixel together.
    pub bytes: Vec<u8>,
    /// 1 for grey, 3 for RGB, 4 for CMYK as amounts of ink.
    pub colours: usize,
    pub alpha: bool,
    /// Whether a sample is two bytes, big-endian.
    pub wide: bool,
    /// `None` for sRGB.
    pub profile: Option<ColorProfile>,
    /// EXIF's, from 1 to 8.
    pub orientation: u32,
}

fn damaged(kind: &str, error: impl ToString) -> anyhow::Error {
    let text = error.to_string();
    let words: Vec<_> = text.split_whitespace().collect();
    anyhow!("the {kind} is damaged or truncated: {}", words.join(" "))
}

pub fn png(file: &[u8]) -> Result<Samples> {
    let damaged = |error| damaged("PNG", error);
    let mut decoder = png::Decoder::new(Cursor::new(file));
    decoder.set_transformations(png::Transformations::EXPAND);
    decoder.set_ignore_text_chunk(true);
    let mut reader = decoder.read_info().map_err(damaged)?;
    let mut bytes = vec![0; reader.output_buffer_size().context("it is too large")?];
    let frame = reader.next_frame(&mut bytes).map_err(damaged)?;
    // EXIF may follow the pixels. Damage there costs only the orientation.
    let _ = reader.finish();
    let (info, channels) = (reader.info(), frame.color_type.samples());
    let colours = if channels < 3 { 1 } else { 3 };
    bytes.truncate(frame.buffer_size());
    Ok(Samples {
        size: [frame.width as usize, frame.height as usize],
        bytes,
        colours,
        alpha: channels > colours,
        wide: frame.bit_depth == png::BitDepth::Sixteen,
        profile: png_profile(info),
        orientation: info
            .exif_metadata
            .as_deref()
            .and_then(orientation)
            .unwrap_or(1),
    })
}

/// Follows PNG's order of precedence: cICP, iCCP, sRGB, then cHRM and gAMA.
fn png_profile(info: &png::Info<'_>) -> Option<ColorProfile> {
    let coded = info.coding_independent_code_points.and_then(|points| {
        Some(ColorProfile::new_from_cicp(CicpProfile {
            color_primaries: points.color_primaries.try_into().ok()?,
            transfer_characteristics: points.transfer_function.try_into().ok()?,
            matrix_coefficients: points.matrix_coefficients.try_into().ok()?,
            full_range: points.is_video_full_range_image,
        }))
    });
    if let Some(profile) = coded.or_else(|| embedded(info.icc_profile.as_deref()?)) {
        return Some(profile);
    }
    // Writers that mean sRGB say 1/2.2.
    let gamma = info.gama_chunk.map(|gamma| 1.0 / gamma.into_value());
    let gamma = gamma.filter(|gamma| gamma.is_finite() && (gamma - 2.2).abs() > 0.02);
    if info.srgb.is_some() || (gamma.is_none() && info.chrm_chunk.is_none()) {
        return None;
    }
    let mut profile = ColorProfile::new_srgb();
    profile.cicp = None;
    if let Some(points) = info.chrm_chunk {
        let [white, red, green, blue] = [points.white, points.red, points.green, points.blue]
            .map(|(x, y)| Chromaticity::new(x.into_value(), y.into_value()));
        profile.update_rgb_colorimetry(
            XyY::new(white.x.into(), white.y.into(), 1.0),
            ColorPrimaries { red, green, blue },
        );
    }
    if let Some(curve) = gamma.map(curve_from_gamma) {
        (profile.red_trc, profile.green_trc, profile.blue_trc) =
            (Some(curve.clone()), Some(curve.clone()), Some(curve));
    }
    Some(profile)
}

fn embedded(icc: &[u8]) -> Option<ColorProfile> {
    ColorProfile::new_from_slice(icc)
        .inspect_err(|_| super::colour::ignore_profile())
        .ok()
}

/// `file` stops short of its end marker.
pub fn jpeg(file: &[u8]) -> Result<Samples> {
    // A decoder that meets the end marker early makes up the rest of the picture. So bits that are
    // no Huffman code go before the marker. A whole picture never reads them.
    let ending = [[0xff, 0].repeat(32), vec![0xff, 0xd9]].concat();
    let mut decoder = jpeg_decoder::Decoder::new(file.chain(&*ending));
    let bytes = decoder.decode().map_err(|error| match error {
        jpeg_decoder::Error::Unsupported(feature) => {
            anyhow!("the JPEG has an unsupported feature: {feature:?}")
        }
        jpeg_decoder::Error::Format(cause) => damaged("JPEG", cause),
        error => damaged("JPEG", error),
    })?;
    let info = decoder.info().context("the JPEG has no frame")?;
    let (size, colours) = (
        [info.width, info.height].map(usize::from),
        info.pixel_format.pixel_bytes(),
    );
    ensure!(
        bytes.len() == size[0] * size[1] * colours,
        "the JPEG is damaged: its channels do not match its header"
    );
    Ok(Samples {
        size,
        bytes,
        colours,
        alpha: false,
        wide: false,
        profile: decoder.icc_profile().as_deref().and_then(embedded),
        orientation: decoder.exif_data().and_then(orientation).unwrap_or(1),
    })
}

/// Finds the orientation tag in the first directory of a TIFF structure.
fn orientation(exif: &[u8]) -> Option<u32> {
    let exif = exif.strip_prefix(b"Exif\0\0").unwrap_or(exif);
    let number = |at: usize, length: usize| {
        let bytes = exif.get(at..at.checked_add(length)?)?.iter();
        let push = |number: u32, &byte: &u8| number << 8 | u32::from(byte);
        Some(if exif.starts_with(b"II") {
            bytes.rev().fold(0, push)
        } else {
            bytes.fold(0, push)
        })
    };
    let directory = number(4, 4)? as usize;
    let mut entries = (0..number(directory, 2)? as usize).map(|index| directory + 2 + index * 12);
    let entry = entries.find(|&entry| number(entry, 2) == Some(0x0112))?;
    let is_long = number(entry + 2, 2)? == 4;
    number(entry + 8, if is_long { 4 } else { 2 }).filter(|value| (1..=8).contains(value))
}
