//! From a file's bytes to its samples, and what its metadata says of them.

use std::io::Cursor;

use anyhow::{Context, Result, anyhow, ensure};
use moxcms::{Chromaticity, CicpProfile, ColorPrimaries, ColorProfile, XyY, curve_from_gamma};
use zune_jpeg::zune_core::bytestream::ZCursor;
use zune_jpeg::zune_core::colorspace::ColorSpace;
use zune_jpeg::zune_core::options::DecoderOptions;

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
    anyhow!("the {kind} is damaged: {}", words.join(" "))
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

pub fn jpeg(file: &[u8]) -> Result<Samples> {
    let damaged = |error| damaged("JPEG", error);
    let options = DecoderOptions::default()
        .set_max_width(usize::MAX)
        .set_max_height(usize::MAX);
    // Stray bytes between headers are harmless. In the pixels, an error means a wrong picture.
    let mut decoder = zune_jpeg::JpegDecoder::new_with_options(
        ZCursor::new(file),
        options.set_strict_mode(false),
    );
    decoder.decode_headers().map_err(damaged)?;
    let info = decoder.info().context("the JPEG has no frame")?;
    let (size, colours) = (
        [info.width, info.height].map(usize::from),
        usize::from(info.components),
    );
    let stored = decoder
        .input_colorspace()
        .context("the JPEG has no frame")?;
    ensure!(
        matches!(colours, 1 | 3 | 4),
        "it is a JPEG of {colours} channels, which is not supported"
    );
    let wanted = match colours {
        1 => ColorSpace::Luma,
        3 => ColorSpace::RGB,
        _ => stored,
    };
    decoder.set_options(
        options
            .set_strict_mode(true)
            .jpeg_set_out_colorspace(wanted),
    );
    let mut bytes = decoder.decode().map_err(damaged)?;
    ensure!(
        bytes.len() == size[0] * size[1] * colours,
        "the JPEG is damaged: its channels do not match its header"
    );
    if colours == 4 {
        for pixel in bytes.as_chunks_mut().0 {
            *pixel = inks(*pixel, stored == ColorSpace::YCCK);
        }
    }
    Ok(Samples {
        size,
        bytes,
        colours,
        alpha: false,
        wide: false,
        profile: decoder.icc_profile().as_deref().and_then(embedded),
        orientation: decoder
            .exif()
            .and_then(|exif| orientation(exif))
            .unwrap_or(1),
    })
}

/// A JPEG stores inks inverted, as Adobe began it. YCCK then codes the first three as if they
/// were the inverse of RGB.
fn inks(stored: [u8; 4], ycck: bool) -> [u8; 4] {
    if !ycck {
        return stored.map(|sample| !sample);
    }
    let (luma, blue, red) = (
        f32::from(stored[0]),
        f32::from(stored[1]) - 128.0,
        f32::from(stored[2]) - 128.0,
    );
    let [cyan, magenta, yellow] = [
        1.402 * red,
        -0.344_136 * blue - 0.714_136 * red,
        1.772 * blue,
    ]
    .map(|chroma| (luma + chroma + 0.5) as u8);
    [cyan, magenta, yellow, !stored[3]]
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
