//! The one error type, and the checks that raise its simplest forms.

use std::fmt;

use ash::vk;

use crate::ids::{Duplicate, ResourceTile};
use crate::rules::Incompatibility;

/// The result of a call that can be refused.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The path of an argument, such as `ranges[3].first`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Argument {
    /// The parameter's name.
    pub name: &'static str,
    /// The element, if the parameter is a list.
    pub index: Option<usize>,
    /// The field, or `""` for the whole.
    pub field: &'static str,
}

impl Argument {
    /// The parameter `name` as a whole.
    pub const fn new(name: &'static str) -> Self {
        Self {
            name,
            index: None,
            field: "",
        }
    }

    /// One element of this parameter.
    pub const fn at(self, index: usize) -> Self {
        Self {
            index: Some(index),
            ..self
        }
    }

    /// One field of this parameter or element.
    pub const fn dot(self, field: &'static str) -> Self {
        Self { field, ..self }
    }
}

impl fmt::Display for Argument {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)?;
        if let Some(index) = self.index {
            write!(f, "[{index}]")?;
        }
        if !self.field.is_empty() {
            write!(f, ".{}", self.field)?;
        }
        Ok(())
    }
}

/// Why a call was refused. A refused call has changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A number is too large.
    #[error("{argument} is {value}, but can be at most {limit}")]
    OutOfRange {
        /// Where the number is.
        argument: Argument,
        /// The number.
        value: u64,
        /// The most that it can be.
        limit: u64,
    },
    /// A number disagrees with another argument.
    #[error("{argument} is {value}, but must be {expected}")]
    Mismatch {
        /// Where the number is.
        argument: Argument,
        /// The number.
        value: u64,
        /// What the other arguments make it.
        expected: u64,
    },
    /// A number is not a multiple of what it must be.
    #[error("{argument} is {value}, but must be a multiple of {multiple}")]
    Misaligned {
        /// Where the number is.
        argument: Argument,
        /// The number.
        value: u64,
        /// What must divide it.
        multiple: u64,
    },
    /// An argument is wrong in another way.
    #[error("{argument} {reason}")]
    Invalid {
        /// The argument.
        argument: Argument,
        /// What is wrong with it. The wording may change.
        reason: &'static str,
    },
    /// Two tiles inside one render area are mapped to the same pool tile.
    #[error("cannot render: {0}, and both are inside the render area")]
    DuplicateInRenderArea(Box<Duplicate>),
    /// The render area holds stale tiles of a target whose policy is manual.
    #[error(
        "cannot render over {count} stale tiles, the first being {first}: clear or copy over them whole"
    )]
    StaleTiles {
        /// The first of them.
        first: ResourceTile,
        /// How many there are.
        count: usize,
    },
    /// A tile holds data that was written through an incompatible mapping.
    #[error(
        "{tile} holds data written through another mapping, and {reason}: write the whole tile first"
    )]
    IncompatibleRead {
        /// The tile that would be read, or written in part.
        tile: ResourceTile,
        /// How the two mappings differ.
        reason: Incompatibility,
    },
    /// A tile was rendered through a mapping that no longer exists, so its data is out of reach.
    #[error(
        "{tile} was rendered through a mapping that is gone: clear or write the whole tile first"
    )]
    RenderedMappingGone {
        /// The tile that would be read, or written in part.
        tile: ResourceTile,
    },
    /// A prepared command buffer writes this tile, and the call would take effect ahead of it.
    #[error("{tile} is in use by a prepared command buffer: submit that first")]
    NotSubmitted {
        /// The tile.
        tile: ResourceTile,
    },
    /// The device, or Vulkan, cannot do this.
    #[error("unsupported: {0}")]
    Unsupported(String),
    /// Memory or sparse address space ran out.
    #[error("out of memory")]
    OutOfMemory,
    /// The device is lost. Every later call fails like this, and everything can be dropped.
    #[error("the device is lost")]
    DeviceLost,
    /// Vulkan failed in another way.
    #[error("Vulkan failed with {0:?}")]
    Vulkan(vk::Result),
}

impl Error {
    /// The `HRESULT` that Direct3D would return.
    pub fn hresult(&self) -> i32 {
        let code: u32 = match self {
            Self::OutOfRange { .. }
            | Self::Mismatch { .. }
            | Self::Misaligned { .. }
            | Self::Invalid { .. } => 0x8007_0057, // E_INVALIDARG
            Self::DuplicateInRenderArea(_)
            | Self::StaleTiles { .. }
            | Self::IncompatibleRead { .. }
            | Self::RenderedMappingGone { .. }
            | Self::NotSubmitted { .. } => 0x887A_0001, // DXGI_ERROR_INVALID_CALL
            Self::Unsupported(_) => 0x887A_0004, // DXGI_ERROR_UNSUPPORTED
            Self::OutOfMemory => 0x8007_000E,    // E_OUTOFMEMORY
            Self::DeviceLost => 0x887A_0005,     // DXGI_ERROR_DEVICE_REMOVED
            Self::Vulkan(_) => 0x8000_4005,      // E_FAIL
        };
        code.cast_signed()
    }
}

impl From<vk::Result> for Error {
    fn from(result: vk::Result) -> Self {
        match result {
            vk::Result::ERROR_OUT_OF_HOST_MEMORY
            | vk::Result::ERROR_OUT_OF_DEVICE_MEMORY
            | vk::Result::ERROR_TOO_MANY_OBJECTS
            | vk::Result::ERROR_MEMORY_MAP_FAILED => Self::OutOfMemory,
            vk::Result::ERROR_DEVICE_LOST => Self::DeviceLost,
            other => Self::Vulkan(other),
        }
    }
}

/// Refuses a `value` above `limit`.
#[inline]
pub fn at_most(argument: Argument, value: impl Into<u64>, limit: impl Into<u64>) -> Result<()> {
    let (value, limit) = (value.into(), limit.into());
    if value > limit {
        Err(Error::OutOfRange {
            argument,
            value,
            limit,
        })
    } else {
        Ok(())
    }
}

/// Refuses a `value` of zero or above `limit`.
pub fn counted(argument: Argument, value: impl Into<u64>, limit: impl Into<u64>) -> Result<()> {
    let value = value.into();
    require(value > 0, argument, "is 0, but must be at least 1")?;
    at_most(argument, value, limit)
}

/// Refuses a `value` other than `expected`.
#[inline]
pub fn equal(argument: Argument, value: impl Into<u64>, expected: impl Into<u64>) -> Result<()> {
    let (value, expected) = (value.into(), expected.into());
    if value == expected {
        Ok(())
    } else {
        Err(Error::Mismatch {
            argument,
            value,
            expected,
        })
    }
}

/// Refuses a `value` that `multiple` does not divide.
pub fn aligned(argument: Argument, value: u64, multiple: u64) -> Result<()> {
    if value.is_multiple_of(multiple) {
        Ok(())
    } else {
        Err(Error::Misaligned {
            argument,
            value,
            multiple,
        })
    }
}

/// Refuses `argument` for `reason` unless `condition` holds.
#[inline]
pub fn require(condition: bool, argument: Argument, reason: &'static str) -> Result<()> {
    if condition {
        Ok(())
    } else {
        Err(Error::Invalid { argument, reason })
    }
}
