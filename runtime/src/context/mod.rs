//! The context: calls that take effect in order, and the calls that send them.

mod copy;
mod mapping;
mod prepare;

use std::sync::Arc;
use std::time::Duration;

use ash::prelude::VkResult;
use ash::vk;
use tilebind_model::error::{Argument, Result};
use tilebind_model::ids::ResourceId;

pub use self::copy::BufferSlice;
pub(crate) use self::mapping::Tiles;
pub use self::prepare::{RenderTarget, Use};
use crate::queue::{Submission, SyncPoint};
use crate::resource::Resource;
use crate::shared::Shared;
use crate::staging::Arena;

/// Direct3D's immediate context. Clones are the same context, and any thread may use it.
///
/// Calls take effect in the order in which they are made: after every submission that went through
/// [`submit`](Self::submit) or [`submit_with`](Self::submit_with) before them, and before the next.
/// They reach Vulkan at the next flush or submission. Mapping changes leave as one
/// `vkQueueBindSparse`, unless a tile is remapped after a pending command has used it.
///
/// A call succeeds whole or changes nothing.
#[derive(Clone)]
pub struct Context {
    pub(crate) shared: Arc<Shared>,
}

impl Context {
    /// Sends all pending work, and frees what finished work has let go of. It does not wait.
    ///
    /// If it fails, what was not sent stays pending, and the next flush goes on with it.
    pub fn flush(&self) -> Result<SyncPoint> {
        let _span = tracing::debug_span!("flush").entered();
        Ok(self.shared.flush()?.sent)
    }

    /// Flushes, then submits the renderer's command buffers to the graphics queue.
    ///
    /// # Safety
    /// `command_buffers` must be valid for `vkQueueSubmit2` on that queue. They must include every
    /// command buffer that was prepared since the last submission, in the order of preparation. If
    /// the call fails, submit them again before any other call.
    pub unsafe fn submit(&self, command_buffers: &[vk::CommandBuffer]) -> Result<SyncPoint> {
        let _span = tracing::debug_span!("submit").entered();
        let vulkan = &self.shared.vulkan;
        self.shared.submit(vulkan.queue.raw, |submission, infos| {
            infos.clear();
            infos.extend(
                command_buffers
                    .iter()
                    .map(|&buffer| vk::CommandBufferSubmitInfo::default().command_buffer(buffer)),
            );
            // SAFETY: the caller vouches for the command buffers.
            unsafe { submission.submit(&vulkan.device, vulkan.queue.raw, infos) }
        })
    }

    /// Flushes, then lets the renderer make a submission of its own to `queue`.
    ///
    /// No other thread flushes while `submit` runs, so it may use both adopted queues, to present
    /// for instance. Flushing from inside it is an error.
    ///
    /// # Safety
    /// If `submit` returns `Ok`, a submission to `queue` that waits on [`Submission::waits`] and
    /// signals [`Submission::signal`] must have been made, or be made before the next flush.
    /// Otherwise none may be. The rules of [`submit`](Self::submit) for prepared command buffers hold.
    pub unsafe fn submit_with(
        &self,
        queue: vk::Queue,
        submit: impl FnOnce(&Submission) -> VkResult<()>,
    ) -> Result<SyncPoint> {
        let _span = tracing::debug_span!("submit").entered();
        self.shared
            .submit(queue, |submission, _| submit(submission))
    }

    /// Waits on the host until all work up to `point` is done, and says whether it was done in time.
    /// `point` must be from this device.
    pub fn wait(&self, point: SyncPoint, timeout: Duration) -> Result<bool> {
        self.shared.wait(point, timeout)
    }

    /// Flushes, and waits on the host until all work is done.
    pub fn wait_idle(&self) -> Result<()> {
        let point = self.flush()?;
        while !self.wait(point, Duration::MAX)? {}
        Ok(())
    }

    /// Frees idle staging and temporary memory now. It is otherwise kept for 120 flushes.
    pub fn trim(&self) {
        self.shared.reclaim();
        self.shared
            .state_even_if_lost()
            .objects
            .arenas()
            .into_iter()
            .for_each(Arena::trim);
    }

    /// Whether `resource` was made by this context's device.
    pub fn owns_resource(&self, resource: &Resource) -> bool {
        self.id("resource", resource).is_ok()
    }

    /// Whether `pool` was made by this context's device.
    pub fn owns_pool(&self, pool: &crate::TilePool) -> bool {
        pool.id_in(&self.shared).is_ok()
    }

    fn id(&self, name: &'static str, resource: &Resource) -> Result<ResourceId> {
        resource.id_in(&self.shared, Argument::new(name))
    }
}

impl std::fmt::Debug for Context {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Context")
            .field("device", &self.shared.vulkan.device.handle())
            .finish()
    }
}
