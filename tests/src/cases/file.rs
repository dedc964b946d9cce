//! A case file's contents.

use std::collections::BTreeMap;

use serde::Deserialize;
use tilebind::TileCoord;
use tilebind::d3d11::TileRegionSize;

/// A sequence of calls, and the mappings that must result.
#[derive(Debug, Deserialize)]
pub struct Case {
    pub(super) pools: BTreeMap<String, u32>,
    pub(super) resources: BTreeMap<String, Resource>,
    pub(super) calls: Vec<Step>,
    pub(super) expect: BTreeMap<String, Expected>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub(super) enum Resource {
    Buffer {
        bytes: u64,
    },
    Texture2d {
        format: String,
        width: u32,
        height: u32,
        layers: u32,
        mips: u32,
    },
    Texture3d {
        format: String,
        width: u32,
        height: u32,
        depth: u32,
        mips: u32,
    },
}

#[derive(Debug, Deserialize)]
pub(super) struct Step {
    #[serde(flatten)]
    pub call: Call,
    pub result: Outcome,
}

#[derive(Debug, Deserialize)]
#[serde(tag = "call")]
pub(super) enum Call {
    UpdateTileMappings {
        resource: String,
        num_regions: u32,
        coords: Option<Vec<Coord>>,
        sizes: Option<Vec<Size>>,
        pool: Option<String>,
        num_ranges: u32,
        range_flags: Option<Vec<u32>>,
        pool_offsets: Option<Vec<u32>>,
        range_counts: Option<Vec<u32>>,
        flags: u32,
    },
    CopyTileMappings {
        dest: String,
        dest_coord: Coord,
        source: String,
        source_coord: Coord,
        size: Size,
        flags: u32,
    },
    ResizeTilePool {
        pool: String,
        bytes: u64,
    },
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[repr(u32)]
pub(super) enum Outcome {
    #[serde(rename = "S_OK")]
    Ok = 0,
    #[serde(rename = "E_INVALIDARG")]
    InvalidArg = 0x8007_0057,
    #[serde(rename = "E_OUTOFMEMORY")]
    OutOfMemory = 0x8007_000E,
}

#[derive(Clone, Copy, Debug, Deserialize)]
pub(super) struct Coord([u32; 4]);

impl From<Coord> for TileCoord {
    fn from(Coord([x, y, z, subresource]): Coord) -> Self {
        Self::new(x, y, z, subresource)
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Size {
    tiles: u32,
    #[serde(rename = "box")]
    sides: Option<(u32, u16, u16)>,
}

impl From<Size> for TileRegionSize {
    fn from(size: Size) -> Self {
        let (width, height, depth) = size.sides.unwrap_or_default();
        Self {
            num_tiles: size.tiles,
            use_box: size.sides.is_some().into(),
            width,
            height,
            depth,
        }
    }
}

#[derive(Debug, Deserialize)]
pub(super) struct Expected {
    pub tiles: u32,
    /// Tile index, pool and pool tile.
    pub mapped: Vec<(u32, String, u32)>,
}

/// Parses a case in UTF-8 or UTF-16, with or without a byte-order mark.
pub fn parse(bytes: &[u8]) -> Result<Case, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks::<2>();
        let text =
            char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>();
        text.ok()
            .filter(|_| rest.is_empty())
            .ok_or("the file starts like UTF-16, but is not valid UTF-16")
    };
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err("the file is UTF-32: save it as UTF-8".into());
        }
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec())
            .map_err(|error| format!("the file is not UTF-8 ({error}): save it as UTF-8"))?,
    };
    serde_json::from_str(text.trim_start_matches('\u{FEFF}'))
        .map_err(|error| format!("not a case: {error}"))
}
