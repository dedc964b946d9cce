//! Commands that open a scope which a cut must respect, and secondary command buffers.

use std::ffi::c_void;

use ash::vk;

use super::state::Sendable;
use super::{current, with};
use crate::emulation::Emulation;
use crate::loader::ffi::array;
use crate::loader::{Device, Layer, hooks};

fn count_scope(
    device: &Device<Emulation>,
    commands: vk::CommandBuffer,
    change: i32,
) -> vk::CommandBuffer {
    with(device, commands, |recording| {
        recording.open_scopes = recording.open_scopes.saturating_add_signed(change)
    });
    current(device, commands)
}

/// Labels must balance within a secondary command buffer, so its first segment gets them all.
fn for_labels(device: &Device<Emulation>, commands: vk::CommandBuffer) -> vk::CommandBuffer {
    match with(device, commands, |recording| {
        recording.origin.inherits.is_some()
    }) {
        Some(false) => current(device, commands),
        _ => commands,
    }
}

hooks!(
    /// Each command goes to the current segment unless it says otherwise.
    impl Device<Emulation> {
        fn vkCmdBeginQuery(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            pool: vk::QueryPool,
            query: u32,
            flags: u32,
        ) {
            // A query cannot span a cut, so make now the one that its first command would need.
            with(cx, commands, |recording| recording.cut(cx));
            next(count_scope(cx, commands, 1), pool, query, flags);
        }

        fn vkCmdEndQuery(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            pool: vk::QueryPool,
            query: u32,
        ) {
            next(count_scope(cx, commands, -1), pool, query);
        }

        fn vkCmdBeginQueryIndexedEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            pool: vk::QueryPool,
            query: u32,
            flags: u32,
            index: u32,
        ) {
            with(cx, commands, |recording| recording.cut(cx));
            next(count_scope(cx, commands, 1), pool, query, flags, index);
        }

        fn vkCmdEndQueryIndexedEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            pool: vk::QueryPool,
            query: u32,
            index: u32,
        ) {
            next(count_scope(cx, commands, -1), pool, query, index);
        }

        fn vkCmdBeginTransformFeedbackEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            first: u32,
            count: u32,
            buffers: *const c_void,
            offsets: *const c_void,
        ) {
            next(count_scope(cx, commands, 1), first, count, buffers, offsets);
        }

        fn vkCmdEndTransformFeedbackEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            first: u32,
            count: u32,
            buffers: *const c_void,
            offsets: *const c_void,
        ) {
            next(
                count_scope(cx, commands, -1),
                first,
                count,
                buffers,
                offsets,
            );
        }

        fn vkCmdBeginConditionalRenderingEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::ConditionalRenderingBeginInfoEXT<'static>,
        ) {
            let saved = Sendable(*info);
            with(cx, commands, |recording| {
                // The predicate may be read here already.
                recording.cut(cx);
                recording.condition = Some(Box::new(move |segment| next(segment, saved.get())));
            });
            next(current(cx, commands), info);
        }

        fn vkCmdEndConditionalRenderingEXT(cx: _, next: _, commands: vk::CommandBuffer) {
            with(cx, commands, |recording| recording.condition = None);
            next(current(cx, commands));
        }

        fn vkCmdBeginDebugUtilsLabelEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            label: *const c_void,
        ) {
            next(for_labels(cx, commands), label);
        }

        fn vkCmdEndDebugUtilsLabelEXT(cx: _, next: _, commands: vk::CommandBuffer) {
            next(for_labels(cx, commands));
        }

        /// `track` hooks this only to know that no pipeline is bound.
        fn vkCmdBindShadersEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            count: u32,
            stages: *const c_void,
            shaders: *const c_void,
        ) {
            Emulation::unhooked(cx, "vkCmdBindShadersEXT");
            next(current(cx, commands), count, stages, shaders);
        }

        fn vkCmdExecuteCommands(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            count: u32,
            secondaries: *const vk::CommandBuffer,
        ) {
            for &secondary in array(secondaries, count) {
                let recorded = with(cx, secondary, |recording| {
                    (recording.segments.clone(), recording.touches)
                });
                let (segments, touches) = recorded.unwrap_or_default();
                for segment in segments {
                    let handle = segment.handle;
                    let target = with(cx, commands, |recording| {
                        recording.inline(cx, segment, touches)
                    });
                    next(target.flatten().unwrap_or(commands), 1, &handle);
                }
            }
            // Vulkan leaves the bound state undefined here.
            with(cx, commands, |recording| {
                recording.state = Default::default()
            });
        }
    }
);
