//! The DXGI formats that can be tiled, and the Vulkan formats with the same bits.
//!
//! A typeless format gives one member of its family. `A8_UNORM` gives `R8_UNORM`, and the `X8`
//! formats give their `A8` twins, so a view of those needs a swizzle.

use ash::vk::{self, Format as F};

const FORMATS: &[(u32, &str, vk::Format)] = &[
    (1, "R32G32B32A32_TYPELESS", F::R32G32B32A32_UINT),
    (2, "R32G32B32A32_FLOAT", F::R32G32B32A32_SFLOAT),
    (3, "R32G32B32A32_UINT", F::R32G32B32A32_UINT),
    (4, "R32G32B32A32_SINT", F::R32G32B32A32_SINT),
    (9, "R16G16B16A16_TYPELESS", F::R16G16B16A16_UINT),
    (10, "R16G16B16A16_FLOAT", F::R16G16B16A16_SFLOAT),
    (11, "R16G16B16A16_UNORM", F::R16G16B16A16_UNORM),
    (12, "R16G16B16A16_UINT", F::R16G16B16A16_UINT),
    (13, "R16G16B16A16_SNORM", F::R16G16B16A16_SNORM),
    (14, "R16G16B16A16_SINT", F::R16G16B16A16_SINT),
    (15, "R32G32_TYPELESS", F::R32G32_UINT),
    (16, "R32G32_FLOAT", F::R32G32_SFLOAT),
    (17, "R32G32_UINT", F::R32G32_UINT),
    (18, "R32G32_SINT", F::R32G32_SINT),
    (23, "R10G10B10A2_TYPELESS", F::A2B10G10R10_UNORM_PACK32),
    (24, "R10G10B10A2_UNORM", F::A2B10G10R10_UNORM_PACK32),
    (25, "R10G10B10A2_UINT", F::A2B10G10R10_UINT_PACK32),
    (26, "R11G11B10_FLOAT", F::B10G11R11_UFLOAT_PACK32),
    (27, "R8G8B8A8_TYPELESS", F::R8G8B8A8_UNORM),
    (28, "R8G8B8A8_UNORM", F::R8G8B8A8_UNORM),
    (29, "R8G8B8A8_UNORM_SRGB", F::R8G8B8A8_SRGB),
    (30, "R8G8B8A8_UINT", F::R8G8B8A8_UINT),
    (31, "R8G8B8A8_SNORM", F::R8G8B8A8_SNORM),
    (32, "R8G8B8A8_SINT", F::R8G8B8A8_SINT),
    (33, "R16G16_TYPELESS", F::R16G16_UINT),
    (34, "R16G16_FLOAT", F::R16G16_SFLOAT),
    (35, "R16G16_UNORM", F::R16G16_UNORM),
    (36, "R16G16_UINT", F::R16G16_UINT),
    (37, "R16G16_SNORM", F::R16G16_SNORM),
    (38, "R16G16_SINT", F::R16G16_SINT),
    (39, "R32_TYPELESS", F::R32_UINT),
    (40, "D32_FLOAT", F::D32_SFLOAT),
    (41, "R32_FLOAT", F::R32_SFLOAT),
    (42, "R32_UINT", F::R32_UINT),
    (43, "R32_SINT", F::R32_SINT),
    (48, "R8G8_TYPELESS", F::R8G8_UNORM),
    (49, "R8G8_UNORM", F::R8G8_UNORM),
    (50, "R8G8_UINT", F::R8G8_UINT),
    (51, "R8G8_SNORM", F::R8G8_SNORM),
    (52, "R8G8_SINT", F::R8G8_SINT),
    (53, "R16_TYPELESS", F::R16_UINT),
    (54, "R16_FLOAT", F::R16_SFLOAT),
    (55, "D16_UNORM", F::D16_UNORM),
    (56, "R16_UNORM", F::R16_UNORM),
    (57, "R16_UINT", F::R16_UINT),
    (58, "R16_SNORM", F::R16_SNORM),
    (59, "R16_SINT", F::R16_SINT),
    (60, "R8_TYPELESS", F::R8_UNORM),
    (61, "R8_UNORM", F::R8_UNORM),
    (62, "R8_UINT", F::R8_UINT),
    (63, "R8_SNORM", F::R8_SNORM),
    (64, "R8_SINT", F::R8_SINT),
    (65, "A8_UNORM", F::R8_UNORM),
    (67, "R9G9B9E5_SHAREDEXP", F::E5B9G9R9_UFLOAT_PACK32),
    (70, "BC1_TYPELESS", F::BC1_RGBA_UNORM_BLOCK),
    (71, "BC1_UNORM", F::BC1_RGBA_UNORM_BLOCK),
    (72, "BC1_UNORM_SRGB", F::BC1_RGBA_SRGB_BLOCK),
    (73, "BC2_TYPELESS", F::BC2_UNORM_BLOCK),
    (74, "BC2_UNORM", F::BC2_UNORM_BLOCK),
    (75, "BC2_UNORM_SRGB", F::BC2_SRGB_BLOCK),
    (76, "BC3_TYPELESS", F::BC3_UNORM_BLOCK),
    (77, "BC3_UNORM", F::BC3_UNORM_BLOCK),
    (78, "BC3_UNORM_SRGB", F::BC3_SRGB_BLOCK),
    (79, "BC4_TYPELESS", F::BC4_UNORM_BLOCK),
    (80, "BC4_UNORM", F::BC4_UNORM_BLOCK),
    (81, "BC4_SNORM", F::BC4_SNORM_BLOCK),
    (82, "BC5_TYPELESS", F::BC5_UNORM_BLOCK),
    (83, "BC5_UNORM", F::BC5_UNORM_BLOCK),
    (84, "BC5_SNORM", F::BC5_SNORM_BLOCK),
    (85, "B5G6R5_UNORM", F::R5G6B5_UNORM_PACK16),
    (86, "B5G5R5A1_UNORM", F::A1R5G5B5_UNORM_PACK16),
    (87, "B8G8R8A8_UNORM", F::B8G8R8A8_UNORM),
    (88, "B8G8R8X8_UNORM", F::B8G8R8A8_UNORM),
    (90, "B8G8R8A8_TYPELESS", F::B8G8R8A8_UNORM),
    (91, "B8G8R8A8_UNORM_SRGB", F::B8G8R8A8_SRGB),
    (92, "B8G8R8X8_TYPELESS", F::B8G8R8A8_UNORM),
    (93, "B8G8R8X8_UNORM_SRGB", F::B8G8R8A8_SRGB),
    (94, "BC6H_TYPELESS", F::BC6H_UFLOAT_BLOCK),
    (95, "BC6H_UF16", F::BC6H_UFLOAT_BLOCK),
    (96, "BC6H_SF16", F::BC6H_SFLOAT_BLOCK),
    (97, "BC7_TYPELESS", F::BC7_UNORM_BLOCK),
    (98, "BC7_UNORM", F::BC7_UNORM_BLOCK),
    (99, "BC7_UNORM_SRGB", F::BC7_SRGB_BLOCK),
    (115, "B4G4R4A4_UNORM", F::A4R4G4B4_UNORM_PACK16),
];

/// The Vulkan format for a `DXGI_FORMAT` value; `None` if it cannot be tiled.
pub fn format(value: u32) -> Option<vk::Format> {
    FORMATS.iter().find(|row| row.0 == value).map(|row| row.2)
}

/// The Vulkan format for a name such as `BC1_UNORM`, with or without `DXGI_FORMAT_` before it.
pub fn format_named(name: &str) -> Option<vk::Format> {
    let name = name.strip_prefix("DXGI_FORMAT_").unwrap_or(name);
    FORMATS.iter().find(|row| row.1 == name).map(|row| row.2)
}

/// The name of a `DXGI_FORMAT` value that can be tiled, such as `BC1_UNORM`.
pub fn name(value: u32) -> Option<&'static str> {
    FORMATS.iter().find(|row| row.0 == value).map(|row| row.1)
}

/// Whether a `DXGI_FORMAT` value is typeless, so that views of the image choose their own format.
pub fn is_typeless(value: u32) -> bool {
    FORMATS
        .iter()
        .any(|row| row.0 == value && row.1.ends_with("_TYPELESS"))
}

#[cfg(test)]
mod tests {
    use crate::format::FormatInfo;

    #[test]
    fn each_format_has_the_size_that_its_name_spells() {
        for &(_, name, format) in super::FORMATS {
            let channels = name.split('_').next().unwrap();
            let bits = match channels {
                "BC1" | "BC4" => 64,
                _ if channels.starts_with("BC") => 128,
                _ => channels
                    .split(char::is_alphabetic)
                    .filter_map(|bits| bits.parse::<u32>().ok())
                    .sum(),
            };
            assert_eq!(
                FormatInfo::of(format).unwrap().block_bytes * 8,
                bits,
                "{name}"
            );
        }
    }
}
