//! Vector clocks, which hold the order that a program has asked for.
//!
//! A clock has one slot for each pipeline stage of each queue, and one for each chain of binds.
//! A slot holds a *position*: everything on that stage or chain up to there has happened.

use ash::vk::PipelineStageFlags2 as S;

/// Joins stages in a constant.
macro_rules! join {
    ($($flag:ident)|+) => { S::from_raw($(S::$flag.as_raw())|+) };
}

const STAGES: [S; 21] = [
    S::DRAW_INDIRECT,
    S::INDEX_INPUT,
    S::VERTEX_ATTRIBUTE_INPUT,
    S::VERTEX_SHADER,
    S::TESSELLATION_CONTROL_SHADER,
    S::TESSELLATION_EVALUATION_SHADER,
    S::GEOMETRY_SHADER,
    S::TASK_SHADER_EXT,
    S::MESH_SHADER_EXT,
    S::TRANSFORM_FEEDBACK_EXT,
    S::EARLY_FRAGMENT_TESTS,
    S::FRAGMENT_SHADER,
    S::LATE_FRAGMENT_TESTS,
    S::COLOR_ATTACHMENT_OUTPUT,
    S::COMPUTE_SHADER,
    S::COPY,
    S::BLIT,
    S::RESOLVE,
    S::CLEAR,
    S::CONDITIONAL_RENDERING_EXT,
    // No access that is followed happens in these, but dependencies can chain through them.
    join!(
        BOTTOM_OF_PIPE
            | RAY_TRACING_SHADER_KHR
            | ACCELERATION_STRUCTURE_BUILD_KHR
            | ACCELERATION_STRUCTURE_COPY_KHR
            | FRAGMENT_SHADING_RATE_ATTACHMENT_KHR
            | FRAGMENT_DENSITY_PROCESS_EXT
            | COMMAND_PREPROCESS_NV
            | MICROMAP_BUILD_EXT
            | VIDEO_DECODE_KHR
            | VIDEO_ENCODE_KHR
            | OPTICAL_FLOW_NV
    ),
];

/// The slots of one queue.
pub const STAGE_COUNT: usize = STAGES.len();

/// Some of a queue's slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StageSet(u32);

impl StageSet {
    pub const ALL: Self = Self((1 << STAGE_COUNT) - 1);
    /// The one slot of a chain of binds.
    pub const BIND: Self = Self(1);

    /// From single stages, as `track::sync` spells them out.
    pub fn of(stages: S) -> Self {
        let bit = |set, stage: &S| set << 1 | u32::from(stages.intersects(*stage));
        Self(STAGES.iter().rev().fold(0, bit))
    }

    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let index = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
            self.0 &= self.0 - 1;
            Some(index)
        })
    }
}

/// When an access or a bind happens.
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    /// The first slot of its queue, or the slot of its chain.
    pub lane: usize,
    pub stages: StageSet,
    pub position: u64,
}

/// Everything that happens before some point.
#[derive(Clone, Debug, Default)]
pub struct Clock(Vec<u64>);

impl Clock {
    /// An access that may happen in several stages has happened if any of them has, since the
    /// layer does not know which the driver uses.
    pub fn has(&self, stamp: Stamp) -> bool {
        let position = |stage| self.0.get(stamp.lane + stage).copied().unwrap_or(0);
        stamp
            .stages
            .iter()
            .any(|stage| position(stage) >= stamp.position)
    }

    pub fn add(&mut self, stamp: Stamp) {
        for slot in stamp.stages.iter().map(|stage| stamp.lane + stage) {
            self.0.resize(self.0.len().max(slot + 1), 0);
            self.0[slot] = self.0[slot].max(stamp.position);
        }
    }

    /// Adds what `other` has.
    pub fn join(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()), 0);
        std::iter::zip(&mut self.0, &other.0).for_each(|(own, &other)| *own = other.max(*own));
    }

    /// What both have.
    pub fn common(self, other: Self) -> Self {
        Self(
            std::iter::zip(self.0, other.0)
                .map(|(a, b)| a.min(b))
                .collect(),
        )
    }

    pub fn contains(&self, other: &Self) -> bool {
        let own = self.0.iter().chain(std::iter::repeat(&0));
        own.zip(&other.0).all(|(own, other)| own >= other)
    }
}
