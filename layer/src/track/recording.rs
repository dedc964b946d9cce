//! The life of command buffers, and the way from a hook to the layer.

use std::sync::{Arc, Mutex};

use ash::vk;

use super::bindings::Bound;
use super::passes::OpenPass;
use super::{Action, Command, Tracking};
use crate::loader::ffi::array;
use crate::loader::util::lock;
use crate::loader::{Device, hooks};

/// A command buffer beside its pool, which can so be read without waiting for its lock.
pub(super) type Pooled<L> = (vk::CommandPool, Arc<Mutex<CommandBuffer<L>>>);

/// A command buffer of the program's.
pub struct CommandBuffer<L: Tracking> {
    pub pool: vk::CommandPool,
    pub level: vk::CommandBufferLevel,
    pub recording: L::Recording,
    pub(super) bound: Bound,
    pub(super) pass: OpenPass,
}

impl<L: Tracking> CommandBuffer<L> {
    fn new(pool: vk::CommandPool, level: vk::CommandBufferLevel) -> Self {
        Self {
            pool,
            level,
            recording: Default::default(),
            bound: Default::default(),
            pass: Default::default(),
        }
    }

    pub(super) fn record(&mut self, device: &Device<L>, name: &'static str, action: Action) {
        L::record(device, &mut self.recording, Command { name, action });
    }
}

/// Runs `body` on a command buffer's state.
pub(super) fn with<L: Tracking>(
    device: &Device<L>,
    handle: vk::CommandBuffer,
    body: impl FnOnce(&mut CommandBuffer<L>),
) {
    if let Some(buffer) = L::tracker(device).command_buffer(handle) {
        body(&mut lock(&buffer));
    }
}

/// Hands a command to the layer.
pub(super) fn record<L: Tracking>(
    device: &Device<L>,
    handle: vk::CommandBuffer,
    name: &'static str,
    action: Action,
) {
    with(device, handle, |buffer| buffer.record(device, name, action));
}

// Resetting needs no hook: a command buffer cannot be submitted until it is begun again.
hooks!(
    impl<L: Tracking> Device<L> {
        fn vkAllocateCommandBuffers(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::CommandBufferAllocateInfo<'_>,
            out: *mut vk::CommandBuffer,
        ) -> vk::Result {
            let result = next(device, info, out);
            if result == vk::Result::SUCCESS {
                for &handle in array(out, (*info).command_buffer_count) {
                    let buffer = CommandBuffer::new((*info).command_pool, (*info).level);
                    let entry = (buffer.pool, Arc::new(Mutex::new(buffer)));
                    L::tracker(cx).command_buffers.insert(handle, entry);
                }
            }
            result
        }

        fn vkFreeCommandBuffers(
            cx: _,
            next: _,
            device: vk::Device,
            pool: vk::CommandPool,
            count: u32,
            handles: *const vk::CommandBuffer,
        ) {
            for &handle in array(handles, count) {
                L::tracker(cx).command_buffers.remove(handle);
            }
            next(device, pool, count, handles);
        }

        fn vkDestroyCommandPool(
            cx: _,
            next: _,
            device: vk::Device,
            pool: vk::CommandPool,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx)
                .command_buffers
                .retain(|entry| entry.0 != pool);
            next(device, pool, allocator);
        }

        fn vkBeginCommandBuffer(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::CommandBufferBeginInfo<'_>,
        ) -> vk::Result {
            with(cx, commands, |buffer| {
                *buffer = CommandBuffer::new(buffer.pool, buffer.level)
            });
            next(commands, info)
        }

        fn vkCmdExecuteCommands(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            count: u32,
            secondaries: *const vk::CommandBuffer,
        ) {
            with(cx, commands, |buffer| {
                let action = Action::Execute(array(secondaries, count).to_vec());
                buffer.record(cx, "vkCmdExecuteCommands", action);
                buffer.bound = Bound::default();
            });
            next(commands, count, secondaries);
        }
    }
);
