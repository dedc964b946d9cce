//! Stages and accesses, with the flags that stand for several spelled out.

use ash::vk::{self, AccessFlags2 as A, PipelineStageFlags2 as S};

/// Joins flags in a constant.
macro_rules! join {
    ($type:ident: $($flag:ident)|+) => { $type::from_raw($($type::$flag.as_raw())|+) };
}

/// Every kind of access that writes.
pub const WRITES: A = join!(A: SHADER_WRITE | SHADER_STORAGE_WRITE | COLOR_ATTACHMENT_WRITE
    | DEPTH_STENCIL_ATTACHMENT_WRITE | TRANSFER_WRITE | HOST_WRITE | MEMORY_WRITE
    | TRANSFORM_FEEDBACK_WRITE_EXT | TRANSFORM_FEEDBACK_COUNTER_WRITE_EXT);

const TRANSFERS: S = join!(S: COPY | BLIT | RESOLVE | CLEAR);
const VERTEX_INPUT: S = join!(S: INDEX_INPUT | VERTEX_ATTRIBUTE_INPUT);
const PRE_RASTERIZATION: S = join!(S: VERTEX_SHADER | TESSELLATION_CONTROL_SHADER
    | TESSELLATION_EVALUATION_SHADER | GEOMETRY_SHADER | TASK_SHADER_EXT | MESH_SHADER_EXT);

/// The graphics stages, in their logical order.
const GRAPHICS: &[S] = &[
    S::DRAW_INDIRECT,
    S::INDEX_INPUT,
    S::VERTEX_ATTRIBUTE_INPUT,
    join!(S: VERTEX_SHADER | TASK_SHADER_EXT),
    S::TESSELLATION_CONTROL_SHADER,
    S::TESSELLATION_EVALUATION_SHADER,
    join!(S: GEOMETRY_SHADER | MESH_SHADER_EXT),
    S::TRANSFORM_FEEDBACK_EXT,
    S::EARLY_FRAGMENT_TESTS,
    S::FRAGMENT_SHADER,
    S::LATE_FRAGMENT_TESTS,
    S::COLOR_ATTACHMENT_OUTPUT,
];
const COMPUTE: &[S] = &[S::DRAW_INDIRECT, S::COMPUTE_SHADER];

/// Stages, and accesses in them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Scope {
    pub stages: S,
    pub access: A,
}

impl Scope {
    pub const fn new(stages: S, access: A) -> Self {
        Self { stages, access }
    }

    /// From the flags of the first generation, whose bits the second kept.
    pub fn legacy(stages: vk::PipelineStageFlags, access: vk::AccessFlags) -> Self {
        Self::new(
            S::from_raw(stages.as_raw().into()),
            A::from_raw(access.as_raw().into()),
        )
    }

    /// The same scope in single stages and single kinds of access.
    pub fn expanded(self) -> Self {
        let mut access = self.access;
        for (group, members) in [
            (A::MEMORY_READ, !WRITES),
            (A::MEMORY_WRITE, WRITES),
            (
                A::SHADER_READ,
                A::SHADER_SAMPLED_READ | A::SHADER_STORAGE_READ,
            ),
            (A::SHADER_WRITE, A::SHADER_STORAGE_WRITE),
        ] {
            if self.access.contains(group) {
                access |= members;
            }
        }
        Self::new(expand(self.stages), access)
    }

    /// Whether this scope of a barrier takes in a stage and a kind of access of `access`.
    pub fn meets(self, access: Scope) -> bool {
        let scope = self.expanded();
        scope.stages.intersects(access.stages) && scope.access.intersects(access.access)
    }
}

fn union(stages: &[S]) -> S {
    stages.iter().fold(S::NONE, |all, &stage| all | stage)
}

fn expand(stages: S) -> S {
    let groups = [
        (S::ALL_COMMANDS, !S::HOST),
        (
            S::ALL_GRAPHICS,
            union(GRAPHICS) | S::CONDITIONAL_RENDERING_EXT,
        ),
        (S::ALL_TRANSFER, TRANSFERS),
        (S::VERTEX_INPUT, VERTEX_INPUT),
        (S::PRE_RASTERIZATION_SHADERS, PRE_RASTERIZATION),
    ];
    let named = groups.iter().filter(|group| stages.contains(group.0));
    named.fold(stages, |all, group| all | group.1)
}

/// The stages that a barrier with these source stages waits for: they and the earlier ones.
pub fn with_earlier(stages: S) -> S {
    let all = stages.contains(S::BOTTOM_OF_PIPE);
    let stages = expand(if all {
        stages | S::ALL_COMMANDS
    } else {
        stages
    });
    [GRAPHICS, COMPUTE].iter().fold(stages, |all, order| {
        let last = order.iter().rposition(|&stage| stages.intersects(stage));
        all | last.map_or(S::NONE, |last| union(&order[..last]))
    })
}

/// The stages that a barrier with these destination stages holds back: they and the later ones.
pub fn with_later(stages: S) -> S {
    let all = stages.contains(S::TOP_OF_PIPE);
    let stages = expand(if all {
        stages | S::ALL_COMMANDS
    } else {
        stages
    });
    [GRAPHICS, COMPUTE].iter().fold(stages, |all, order| {
        let first = order.iter().position(|&stage| stages.intersects(stage));
        all | first.map_or(S::NONE, |first| union(&order[first + 1..]))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn group_flags_take_in_their_members_only() {
        let copy = Scope::new(S::COPY, A::TRANSFER_WRITE);
        assert!(Scope::new(S::TRANSFER, A::MEMORY_WRITE).meets(copy));
        assert!(!Scope::new(S::TRANSFER, A::MEMORY_READ).meets(copy));
        assert!(!Scope::new(S::ALL_GRAPHICS, A::MEMORY_WRITE).meets(copy));
        assert!(!Scope::new(S::BOTTOM_OF_PIPE, A::MEMORY_WRITE).meets(copy));
    }

    #[test]
    fn execution_scopes_follow_the_logical_order() {
        assert!(with_earlier(S::FRAGMENT_SHADER).contains(S::VERTEX_SHADER));
        assert!(!with_earlier(S::FRAGMENT_SHADER).intersects(S::COMPUTE_SHADER | S::COPY));
        assert!(with_later(S::VERTEX_INPUT).contains(S::COLOR_ATTACHMENT_OUTPUT));
        assert!(with_later(S::TOP_OF_PIPE).contains(S::COPY));
        assert!(!with_earlier(S::TOP_OF_PIPE).intersects(S::COPY));
    }
}
