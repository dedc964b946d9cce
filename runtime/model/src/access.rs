//! Stages and accesses, as a barrier names them.

use std::ops::{BitOr, BitOrAssign};

use ash::vk::{AccessFlags2 as A, PipelineStageFlags2 as S};

/// How a command reaches a resource: in which stages, and with which kinds of access.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Access {
    /// The pipeline stages.
    pub stages: S,
    /// The kinds of access.
    pub mask: A,
}

const WRITES: A = A::from_raw(
    A::SHADER_WRITE.as_raw()
        | A::SHADER_STORAGE_WRITE.as_raw()
        | A::COLOR_ATTACHMENT_WRITE.as_raw()
        | A::DEPTH_STENCIL_ATTACHMENT_WRITE.as_raw()
        | A::TRANSFER_WRITE.as_raw()
        | A::HOST_WRITE.as_raw()
        | A::MEMORY_WRITE.as_raw()
        | A::TRANSFORM_FEEDBACK_WRITE_EXT.as_raw()
        | A::TRANSFORM_FEEDBACK_COUNTER_WRITE_EXT.as_raw()
        | A::ACCELERATION_STRUCTURE_WRITE_KHR.as_raw(),
);

impl Access {
    /// The source of a copy or a blit.
    pub const TRANSFER_READ: Self = Self::new(S::ALL_TRANSFER, A::TRANSFER_READ);
    /// The destination of a copy, a blit or a clear command.
    pub const TRANSFER_WRITE: Self = Self::new(S::ALL_TRANSFER, A::TRANSFER_WRITE);
    /// Sampling in a fragment shader.
    pub const FRAGMENT_SAMPLE: Self = Self::new(S::FRAGMENT_SHADER, A::SHADER_SAMPLED_READ);
    /// Sampling in a compute shader.
    pub const COMPUTE_SAMPLE: Self = Self::new(S::COMPUTE_SHADER, A::SHADER_SAMPLED_READ);
    /// A storage read in a compute shader.
    pub const COMPUTE_READ: Self = Self::new(S::COMPUTE_SHADER, A::SHADER_STORAGE_READ);
    /// A storage write in a compute shader.
    pub const COMPUTE_WRITE: Self = Self::new(S::COMPUTE_SHADER, A::SHADER_STORAGE_WRITE);

    pub(crate) const ANY: Self = Self::new(
        S::ALL_COMMANDS,
        A::from_raw(A::MEMORY_READ.as_raw() | A::MEMORY_WRITE.as_raw()),
    );
    pub(crate) const HOST_READ: Self = Self::new(S::HOST, A::HOST_READ);

    /// An access of these kinds in these stages.
    pub const fn new(stages: S, mask: A) -> Self {
        Self { stages, mask }
    }

    /// Drawing to an attachment with this aspect.
    pub(crate) fn attachment(aspect: ash::vk::ImageAspectFlags) -> Self {
        if aspect == ash::vk::ImageAspectFlags::DEPTH {
            Self::new(
                S::EARLY_FRAGMENT_TESTS | S::LATE_FRAGMENT_TESTS,
                A::DEPTH_STENCIL_ATTACHMENT_READ | A::DEPTH_STENCIL_ATTACHMENT_WRITE,
            )
        } else {
            Self::new(
                S::COLOR_ATTACHMENT_OUTPUT,
                A::COLOR_ATTACHMENT_READ | A::COLOR_ATTACHMENT_WRITE,
            )
        }
    }

    /// Whether any kind of access is a write.
    pub fn writes(self) -> bool {
        self.mask.intersects(WRITES)
    }

    /// Whether any kind of access is a read.
    pub fn reads(self) -> bool {
        !WRITES.contains(self.mask)
    }

    /// Whether this is the write of a copy or a clear command, which covers all that it names.
    pub(crate) fn is_copy_write(self) -> bool {
        self.mask == A::TRANSFER_WRITE
    }

    /// The part that a barrier's first scope needs: reads only have to finish.
    pub(crate) fn as_source(self) -> Self {
        Self::new(self.stages, self.mask & WRITES)
    }

    /// Whether a barrier scope of `self` surely includes `other`.
    pub(crate) fn covers(self, other: Self) -> bool {
        let mut mask = self.mask;
        if mask.contains(A::MEMORY_WRITE) {
            mask |= WRITES;
        }
        if mask.contains(A::MEMORY_READ) {
            mask |= !WRITES;
        }
        mask.contains(other.mask)
            && (self.stages.contains(S::ALL_COMMANDS) || self.stages.contains(other.stages))
    }
}

impl BitOr for Access {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self::new(self.stages | other.stages, self.mask | other.mask)
    }
}

impl BitOrAssign for Access {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}
