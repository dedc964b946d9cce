//! What tiling needs to know about a format: its block, its family and its standard tile shape.

use ash::vk::{self, Format as F};

/// The facts about a format that can be tiled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FormatInfo {
    /// Bytes in one block. A block is one texel unless the format is compressed.
    pub block_bytes: u32,
    /// Texels along each side of a block: 4 for BC formats, otherwise 1.
    pub block_side: u32,
    /// `COLOR` or `DEPTH`.
    pub aspect: vk::ImageAspectFlags,
    /// The first of the formats that differ from this one only in how the bits are read.
    /// It stands for Direct3D's typeless parent.
    pub family: vk::Format,
}

/// First format, last format and block size of each family. Vulkan numbers a family consecutively.
const FAMILIES: &[(F, F, u32)] = &[
    (F::R4G4_UNORM_PACK8, F::R4G4_UNORM_PACK8, 1),
    (F::R4G4B4A4_UNORM_PACK16, F::B4G4R4A4_UNORM_PACK16, 2),
    (F::R5G6B5_UNORM_PACK16, F::B5G6R5_UNORM_PACK16, 2),
    (F::R5G5B5A1_UNORM_PACK16, F::A1R5G5B5_UNORM_PACK16, 2),
    (F::R8_UNORM, F::R8_SRGB, 1),
    (F::R8G8_UNORM, F::R8G8_SRGB, 2),
    (F::R8G8B8A8_UNORM, F::R8G8B8A8_SRGB, 4),
    (F::B8G8R8A8_UNORM, F::B8G8R8A8_SRGB, 4),
    (F::A8B8G8R8_UNORM_PACK32, F::A8B8G8R8_SRGB_PACK32, 4),
    (F::A2R10G10B10_UNORM_PACK32, F::A2R10G10B10_SINT_PACK32, 4),
    (F::A2B10G10R10_UNORM_PACK32, F::A2B10G10R10_SINT_PACK32, 4),
    (F::R16_UNORM, F::R16_SFLOAT, 2),
    (F::R16G16_UNORM, F::R16G16_SFLOAT, 4),
    (F::R16G16B16A16_UNORM, F::R16G16B16A16_SFLOAT, 8),
    (F::R32_UINT, F::R32_SFLOAT, 4),
    (F::R32G32_UINT, F::R32G32_SFLOAT, 8),
    (F::R32G32B32A32_UINT, F::R32G32B32A32_SFLOAT, 16),
    (F::R64_UINT, F::R64_SFLOAT, 8),
    (F::R64G64_UINT, F::R64G64_SFLOAT, 16),
    (F::B10G11R11_UFLOAT_PACK32, F::B10G11R11_UFLOAT_PACK32, 4),
    (F::E5B9G9R9_UFLOAT_PACK32, F::E5B9G9R9_UFLOAT_PACK32, 4),
    (F::D16_UNORM, F::D16_UNORM, 2),
    (F::X8_D24_UNORM_PACK32, F::X8_D24_UNORM_PACK32, 4),
    (F::D32_SFLOAT, F::D32_SFLOAT, 4),
    (F::BC1_RGB_UNORM_BLOCK, F::BC1_RGBA_SRGB_BLOCK, 8),
    (F::BC2_UNORM_BLOCK, F::BC2_SRGB_BLOCK, 16),
    (F::BC3_UNORM_BLOCK, F::BC3_SRGB_BLOCK, 16),
    (F::BC4_UNORM_BLOCK, F::BC4_SNORM_BLOCK, 8),
    (F::BC5_UNORM_BLOCK, F::BC5_SNORM_BLOCK, 16),
    (F::BC6H_UFLOAT_BLOCK, F::BC6H_SFLOAT_BLOCK, 16),
    (F::BC7_UNORM_BLOCK, F::BC7_SRGB_BLOCK, 16),
    (F::A4R4G4B4_UNORM_PACK16, F::A4B4G4R4_UNORM_PACK16, 2),
];

impl FormatInfo {
    /// Returns `None` for a format that Direct3D does not tile: one with stencil, with a texel
    /// size that is no power of two, with planes, or with a compression other than BC.
    pub fn of(format: vk::Format) -> Option<Self> {
        let within = |first: F, last: F| (first..=last).contains(&format);
        let &(family, _, block_bytes) = FAMILIES.iter().find(|row| within(row.0, row.1))?;
        let compressed = within(F::BC1_RGB_UNORM_BLOCK, F::BC7_SRGB_BLOCK);
        Some(Self {
            block_bytes,
            block_side: if compressed { 4 } else { 1 },
            aspect: if within(F::D16_UNORM, F::D32_SFLOAT) {
                vk::ImageAspectFlags::DEPTH
            } else {
                vk::ImageAspectFlags::COLOR
            },
            family,
        })
    }

    /// Whether this is a BC format.
    pub fn is_compressed(&self) -> bool {
        self.block_side > 1
    }

    /// The standard tile shape in texels, on which Direct3D and Vulkan agree.
    ///
    /// Returns `None` where there is none: 1D images, multisampled 3D images, over 16 samples.
    pub fn tile_shape(
        &self,
        image_type: vk::ImageType,
        samples: vk::SampleCountFlags,
    ) -> Option<vk::Extent3D> {
        // Each doubling of the block size halves one side of the tile, in a fixed rotation.
        let size = self.block_bytes.trailing_zeros();
        let samples = samples.as_raw();
        let (width, height, depth) = match (image_type, samples) {
            (vk::ImageType::TYPE_2D, 1 | 2 | 4 | 8 | 16) => {
                let doublings = samples.trailing_zeros();
                (
                    256 >> (size / 2 + doublings.div_ceil(2)),
                    256 >> (size.div_ceil(2) + doublings / 2),
                    1,
                )
            }
            (vk::ImageType::TYPE_3D, 1) => (
                64 >> size.div_ceil(3),
                32 >> (size / 3),
                32 >> ((size + 1) / 3),
            ),
            _ => return None,
        };
        Some(vk::Extent3D {
            width: width * self.block_side,
            height: height * self.block_side,
            depth,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shape(format: F, image_type: vk::ImageType, samples: u32) -> Option<[u32; 3]> {
        let samples = vk::SampleCountFlags::from_raw(samples);
        let shape = FormatInfo::of(format)?.tile_shape(image_type, samples)?;
        Some([shape.width, shape.height, shape.depth])
    }

    #[test]
    fn tile_shapes_are_the_standard_ones() {
        let (flat, volume) = (vk::ImageType::TYPE_2D, vk::ImageType::TYPE_3D);
        for (format, in_2d, in_3d) in [
            (F::R8_UNORM, [256, 256, 1], [64, 32, 32]),
            (F::R16_UINT, [256, 128, 1], [32, 32, 32]),
            (F::R8G8B8A8_SRGB, [128, 128, 1], [32, 32, 16]),
            (F::R32G32_UINT, [128, 64, 1], [32, 16, 16]),
            (F::R32G32B32A32_SFLOAT, [64, 64, 1], [16, 16, 16]),
            (F::BC1_RGBA_UNORM_BLOCK, [512, 256, 1], [128, 64, 16]),
            (F::BC7_UNORM_BLOCK, [256, 256, 1], [64, 64, 16]),
        ] {
            assert_eq!(shape(format, flat, 1), Some(in_2d), "{format:?}");
            assert_eq!(shape(format, volume, 1), Some(in_3d), "{format:?}");
        }
        assert_eq!(shape(F::R8_UNORM, flat, 2), Some([128, 256, 1]));
        assert_eq!(shape(F::R32_UINT, flat, 4), Some([64, 64, 1]));
        assert_eq!(shape(F::R16_UINT, flat, 8), Some([64, 64, 1]));
        assert_eq!(shape(F::R32G32_UINT, flat, 16), Some([32, 16, 1]));
        assert_eq!(shape(F::R32_UINT, volume, 4), None);
        assert_eq!(shape(F::R32_UINT, vk::ImageType::TYPE_1D, 1), None);
    }

    #[test]
    fn stencil_and_three_channel_formats_are_not_tiled() {
        for format in [F::D24_UNORM_S8_UINT, F::R32G32B32_SFLOAT, F::UNDEFINED] {
            assert_eq!(FormatInfo::of(format), None);
        }
    }
}
