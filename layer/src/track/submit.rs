//! The batches of `vkQueueSubmit`, `vkQueueSubmit2` and `vkQueueBindSparse`, in one owned form.

use std::ffi::c_void;

use ash::vk::{self, PipelineStageFlags2 as Stages};

use crate::loader::ffi::{array, find};

/// A wait on a semaphore, or a signal of it.
#[derive(Clone, Copy, Debug)]
pub struct SemaphoreUse {
    pub semaphore: vk::Semaphore,
    /// Means nothing for a binary semaphore.
    pub value: u64,
    pub stages: Stages,
}

/// One entry of a bind batch.
#[derive(Clone, Copy, Debug)]
pub enum Bind {
    Buffer(vk::Buffer, vk::SparseMemoryBind),
    Opaque(vk::Image, vk::SparseMemoryBind),
    Image(vk::Image, vk::SparseImageMemoryBind),
}

/// A batch: command buffers or binds, between waits and signals.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub waits: Vec<SemaphoreUse>,
    pub command_buffers: Vec<vk::CommandBuffer>,
    pub binds: Vec<Bind>,
    pub signals: Vec<SemaphoreUse>,
}

impl Batch {
    /// # Safety
    /// `next` is a valid chain.
    unsafe fn between(
        waits: &[vk::Semaphore],
        signals: &[vk::Semaphore],
        next: *const c_void,
    ) -> Self {
        // SAFETY: the caller's promise.
        let (wait_values, signal_values) = unsafe {
            find::<vk::TimelineSemaphoreSubmitInfo<'_>>(next).map_or_else(Default::default, |t| {
                (
                    array(t.p_wait_semaphore_values, t.wait_semaphore_value_count),
                    array(t.p_signal_semaphore_values, t.signal_semaphore_value_count),
                )
            })
        };
        let uses = |semaphores: &[vk::Semaphore], values: &[u64]| {
            let uses = semaphores
                .iter()
                .enumerate()
                .map(|(index, &semaphore)| SemaphoreUse {
                    semaphore,
                    value: values.get(index).copied().unwrap_or(0),
                    stages: Stages::ALL_COMMANDS,
                });
            uses.collect()
        };
        Self {
            waits: uses(waits, wait_values),
            signals: uses(signals, signal_values),
            ..Self::default()
        }
    }

    /// # Safety
    /// `info` is valid.
    pub unsafe fn from_submit(info: &vk::SubmitInfo<'_>) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            let waits = array(info.p_wait_semaphores, info.wait_semaphore_count);
            let signals = array(info.p_signal_semaphores, info.signal_semaphore_count);
            let mut batch = Self::between(waits, signals, info.p_next);
            let stages = array(info.p_wait_dst_stage_mask, info.wait_semaphore_count);
            for (wait, stages) in batch.waits.iter_mut().zip(stages) {
                wait.stages = Stages::from_raw(stages.as_raw().into());
            }
            batch.command_buffers =
                array(info.p_command_buffers, info.command_buffer_count).to_vec();
            batch
        }
    }

    /// # Safety
    /// `info` is valid.
    pub unsafe fn from_submit2(info: &vk::SubmitInfo2<'_>) -> Self {
        let uses = |infos: &[vk::SemaphoreSubmitInfo<'_>]| {
            let uses = infos.iter().map(|info| SemaphoreUse {
                semaphore: info.semaphore,
                value: info.value,
                stages: info.stage_mask,
            });
            uses.collect()
        };
        // SAFETY: the caller's promise.
        unsafe {
            let buffers = array(info.p_command_buffer_infos, info.command_buffer_info_count);
            Self {
                waits: uses(array(
                    info.p_wait_semaphore_infos,
                    info.wait_semaphore_info_count,
                )),
                command_buffers: buffers.iter().map(|info| info.command_buffer).collect(),
                binds: Vec::new(),
                signals: uses(array(
                    info.p_signal_semaphore_infos,
                    info.signal_semaphore_info_count,
                )),
            }
        }
    }

    /// # Safety
    /// `info` is valid.
    pub unsafe fn from_bind(info: &vk::BindSparseInfo<'_>) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            let waits = array(info.p_wait_semaphores, info.wait_semaphore_count);
            let signals = array(info.p_signal_semaphores, info.signal_semaphore_count);
            let mut batch = Self::between(waits, signals, info.p_next);
            for list in array(info.p_buffer_binds, info.buffer_bind_count) {
                let binds = array(list.p_binds, list.bind_count).iter();
                batch
                    .binds
                    .extend(binds.map(|&bind| Bind::Buffer(list.buffer, bind)));
            }
            for list in array(info.p_image_opaque_binds, info.image_opaque_bind_count) {
                let binds = array(list.p_binds, list.bind_count).iter();
                batch
                    .binds
                    .extend(binds.map(|&bind| Bind::Opaque(list.image, bind)));
            }
            for list in array(info.p_image_binds, info.image_bind_count) {
                let binds = array(list.p_binds, list.bind_count).iter();
                batch
                    .binds
                    .extend(binds.map(|&bind| Bind::Image(list.image, bind)));
            }
            batch
        }
    }
}
