//! Direct3D's rules for duplicate mappings, as pure functions. The runtime keeps them and the
//! validation layer checks them.
//!
//! * A *target* is an image with colour or depth attachment usage. Hardware may keep compression
//!   state for it per mapping, not per tile of memory, which is where the rules come from.
//! * A target's tile is *stale* once its mapping changes or another mapping writes its memory.
//!   It may not be drawn to until a write [refreshes](Write::refreshes) it.
//! * A tile is *rendered* once a draw has written it. Another mapping may not read it until a
//!   write through that mapping refreshes it.
//! * Apart from all that, data crosses between two mappings only if they are [compatible].

use ash::vk::{self, Format as F};

use crate::format::FormatInfo;

/// The kind of a resource. Arrays and cubes are 2D.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Dimension {
    /// A buffer.
    Buffer,
    /// A 2D image, an array of them or a cube.
    Image2D,
    /// A 3D image.
    Image3D,
}

/// What decides the opaque layout of a tile that holds packed mips.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PackedTile {
    /// The extent of the image's first mip.
    pub extent: [u32; 3],
    /// The image's mip count.
    pub mips: u32,
    /// How many layers the tail holds.
    pub layers: u32,
    /// The tile's place in the tail.
    pub index: u32,
}

/// How one mapping lays data out in its tile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TileFormat {
    /// The resource's kind.
    pub dimension: Dimension,
    /// The image's format; `UNDEFINED` for a buffer.
    pub format: vk::Format,
    /// The image's sample count; 1 for a buffer.
    pub samples: vk::SampleCountFlags,
    /// Whether the resource is a target.
    pub target: bool,
    /// Set if the tile holds packed mips.
    pub packed: Option<PackedTile>,
}

/// What is known of a tile's data. The more is known, the more mappings can share it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Contents {
    /// Anything.
    #[default]
    Any,
    /// One texel or block, repeated over the whole tile.
    Solid,
    /// Zero in every bit of the tile.
    Zeros,
}

impl Contents {
    /// Looks at a tile's bytes, made of blocks of `block_bytes`.
    pub fn of(bytes: &[u8], block_bytes: usize) -> Self {
        match bytes.split_at_checked(block_bytes) {
            Some((first, rest)) if bytes.starts_with(rest) => {
                if first.iter().all(|&byte| byte == 0) {
                    Self::Zeros
                } else {
                    Self::Solid
                }
            }
            _ => Self::Any,
        }
    }
}

/// Why data written through one mapping cannot be read through another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Incompatibility {
    /// One resource is a target and the other is not.
    #[error("only one of them has attachment usage")]
    TargetUsage,
    /// The resources are of different kinds.
    #[error("their dimensions differ")]
    Dimension,
    /// The sample counts differ.
    #[error("their sample counts differ")]
    Samples,
    /// The formats lay texels out differently.
    #[error("their formats are not compatible")]
    Format,
    /// One holds packed mips that the other does not lay out alike, and the colour is not solid.
    #[error("their mips are packed differently and the tile is not one solid colour")]
    Packing,
}

/// Whether `contents`, written through a mapping like `writer`, can be read through one like `reader`.
pub fn compatible(
    writer: &TileFormat,
    contents: Contents,
    reader: &TileFormat,
) -> Result<(), Incompatibility> {
    if writer.target != reader.target {
        Err(Incompatibility::TargetUsage)
    } else if contents == Contents::Zeros && !writer.target {
        Ok(())
    } else if writer.dimension != reader.dimension {
        Err(Incompatibility::Dimension)
    } else if writer.samples != reader.samples {
        Err(Incompatibility::Samples)
    } else if !formats_agree(writer.format, reader.format, writer.target) {
        Err(Incompatibility::Format)
    } else if writer.packed != reader.packed && contents == Contents::Any {
        Err(Incompatibility::Packing)
    } else {
        Ok(())
    }
}

fn formats_agree(a: vk::Format, b: vk::Format, targets: bool) -> bool {
    let (Some(one), Some(other)) = (FormatInfo::of(a), FormatInfo::of(b)) else {
        return a == b;
    };
    one.family == other.family || !targets && (is_twin(one, other) || is_twin(other, one))
}

/// Whether `raw` is a plain-bits view of `format`'s blocks.
fn is_twin(format: FormatInfo, raw: FormatInfo) -> bool {
    format.block_bytes == raw.block_bytes
        && match raw.family {
            F::R16G16B16A16_UNORM | F::R32G32_UINT | F::R32G32B32A32_UINT => format.is_compressed(),
            F::R32_UINT => matches!(
                format.family,
                F::A2B10G10R10_UNORM_PACK32
                    | F::R8G8B8A8_UNORM
                    | F::A8B8G8R8_UNORM_PACK32
                    | F::B8G8R8A8_UNORM
                    | F::R16G16_UNORM
                    | F::E5B9G9R9_UFLOAT_PACK32
            ),
            _ => false,
        }
}

/// Whether an image with this usage is a target.
pub fn is_target(usage: vk::ImageUsageFlags) -> bool {
    use vk::ImageUsageFlags as Usage;
    usage.intersects(Usage::COLOR_ATTACHMENT | Usage::DEPTH_STENCIL_ATTACHMENT)
}

/// A way to write a tile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Write {
    /// A copy, blit, resolve, fill or update.
    Copy,
    /// A clear command or a load-op clear.
    Clear,
    /// A shader's store or atomic.
    Shader,
    /// A draw into an attachment.
    Draw,
}

impl Write {
    /// Whether this write ends staleness. `whole` says that it covers all of the tile that lies
    /// inside the resource.
    pub fn refreshes(self, whole: bool) -> bool {
        whole && matches!(self, Self::Copy | Self::Clear)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use {Contents::*, Incompatibility as No};

    fn image(format: F) -> TileFormat {
        let samples = vk::SampleCountFlags::TYPE_1;
        TileFormat {
            dimension: Dimension::Image2D,
            format,
            samples,
            target: false,
            packed: None,
        }
    }

    #[track_caller]
    fn check(a: TileFormat, contents: Contents, b: TileFormat, expected: Result<(), No>) {
        assert_eq!(compatible(&a, contents, &b), expected);
        assert_eq!(compatible(&b, contents, &a), expected);
    }

    #[test]
    fn duplicates_share_data_within_a_family_or_with_a_twin() {
        for (a, b, expected) in [
            (F::R8G8B8A8_UNORM, F::R8G8B8A8_UINT, Ok(())),
            (F::R8G8B8A8_UNORM, F::R32_SFLOAT, Ok(())),
            (F::R16G16_SFLOAT, F::R32_UINT, Ok(())),
            (F::BC6H_UFLOAT_BLOCK, F::R32G32B32A32_UINT, Ok(())),
            (F::BC1_RGBA_UNORM_BLOCK, F::R16G16B16A16_UINT, Ok(())),
            (
                F::BC1_RGBA_UNORM_BLOCK,
                F::R32G32B32A32_UINT,
                Err(No::Format),
            ),
            (F::BC3_UNORM_BLOCK, F::BC7_UNORM_BLOCK, Err(No::Format)),
            (F::R8G8B8A8_UNORM, F::R16G16_UNORM, Err(No::Format)),
            (F::R16G16B16A16_UINT, F::R32G32_UINT, Err(No::Format)),
        ] {
            check(image(a), Any, image(b), expected);
        }
    }

    #[test]
    fn duplicates_of_targets_need_the_same_family_and_usage() {
        let target = |format| TileFormat {
            target: true,
            ..image(format)
        };
        let rgba = target(F::R8G8B8A8_UNORM);
        check(rgba, Any, target(F::R8G8B8A8_SRGB), Ok(()));
        check(rgba, Zeros, target(F::R32_UINT), Err(No::Format));
        check(rgba, Zeros, image(rgba.format), Err(No::TargetUsage));
        let samples = vk::SampleCountFlags::TYPE_4;
        check(rgba, Any, TileFormat { samples, ..rgba }, Err(No::Samples));
    }

    #[test]
    fn duplicates_with_nothing_in_common_share_only_zeros() {
        let buffer = TileFormat {
            dimension: Dimension::Buffer,
            ..image(F::UNDEFINED)
        };
        check(buffer, Any, buffer, Ok(()));
        check(buffer, Solid, image(F::R8_UINT), Err(No::Dimension));
        check(buffer, Zeros, image(F::BC7_UNORM_BLOCK), Ok(()));
    }

    #[test]
    fn duplicates_of_packed_tiles_need_the_same_packing_or_a_solid_colour() {
        let plain = image(F::R32_UINT);
        let packed = |side| TileFormat {
            packed: Some(PackedTile {
                extent: [side, side, 1],
                mips: 5,
                layers: 1,
                index: 0,
            }),
            ..plain
        };
        check(packed(256), Any, packed(256), Ok(()));
        check(packed(256), Any, packed(200), Err(No::Packing));
        check(packed(256), Any, plain, Err(No::Packing));
        check(packed(256), Solid, plain, Ok(()));
        check(packed(256), Solid, image(F::R8_UINT), Err(No::Format));
    }

    #[test]
    fn contents_are_read_from_the_bytes() {
        assert_eq!(Contents::of(&[0; 8], 2), Zeros);
        assert_eq!(Contents::of(&[1, 2, 1, 2, 1, 2], 2), Solid);
        assert_eq!(Contents::of(&[1, 2, 1, 2, 1, 2], 1), Any);
        assert_eq!(Contents::of(&[0, 0, 0, 1], 1), Any);
    }
}
