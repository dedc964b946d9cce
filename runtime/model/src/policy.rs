//! What becomes of a target's stale tiles before a draw.

use ash::vk;

use crate::error::{Argument, Result, require};
use crate::rules::Dimension;
use crate::tiling::Tiling;

/// What a clear writes. The kind must suit the image's format.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum ClearValue {
    /// Zeros, as in a NULL tile. It suits every format.
    #[default]
    Zero,
    /// For float and normalised colour formats.
    Float([f32; 4]),
    /// For unsigned integer formats.
    Uint([u32; 4]),
    /// For signed integer formats.
    Int([i32; 4]),
    /// For depth formats, from 0 to 1.
    Depth(f32),
}

/// What the runtime does with the stale tiles in a render area.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum StalePolicy {
    /// Clears them to this value.
    Clear(ClearValue),
    /// Saves, clears and restores them, so that they keep what their pool tiles hold.
    Preserve,
    /// Refuses to render until the caller has cleared or copied over them.
    Manual,
}

impl Default for StalePolicy {
    fn default() -> Self {
        Self::Clear(ClearValue::Zero)
    }
}

/// Refuses a policy that cannot be carried out on a resource with this tiling.
pub fn check(policy: StalePolicy, tiling: &Tiling) -> Result<()> {
    let argument = Argument::new("stale_policy");
    require(
        tiling.dimension != Dimension::Buffer,
        argument,
        "is for images only",
    )?;
    let depth = tiling.info.aspect == vk::ImageAspectFlags::DEPTH;
    match policy {
        StalePolicy::Manual | StalePolicy::Clear(ClearValue::Zero) => Ok(()),
        StalePolicy::Preserve => tiling.require_single_sampled("preserving stale tiles"),
        StalePolicy::Clear(ClearValue::Depth(value)) => {
            require(
                depth,
                argument,
                "clears depth, but the format is a colour format",
            )?;
            require(
                (0.0..=1.0).contains(&value),
                argument,
                "has a depth outside 0 to 1",
            )
        }
        StalePolicy::Clear(_) => require(
            !depth,
            argument,
            "clears colour, but the format is a depth format",
        ),
    }
}
