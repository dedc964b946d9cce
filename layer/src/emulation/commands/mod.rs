//! Command buffers, cut into segments between which the host can step in.
//!
//! Mappings are not known while a command buffer is recorded, so the layer cuts wherever they
//! could matter: before a command or a render pass that may touch a sparse resource, once an
//! earlier one has written one. The first segment is the program's own command buffer. Each
//! further one comes from the same pool and starts with the bound state replayed. A command
//! buffer that writes no sparse resource is never cut.

mod barriers;
mod descriptors;
mod forward;
mod passes;
mod plan;
mod scoped;
mod state;

use std::sync::atomic::Ordering;

use ash::{prelude::VkResult, vk};

pub use plan::{Kind, Piece, Step, Touch, plan};

use super::Emulation;
use crate::loader::ffi::{array, code};
use crate::loader::util::lock;
use crate::loader::{Device, Hook, hooks};
use crate::track::{Access, Action, Work};

/// The hooks that send each command to the current segment. They go beneath `track`'s.
pub fn redirects() -> Vec<Hook> {
    [
        forward::hooks(),
        state::hooks(),
        descriptors::hooks(),
        scoped::hooks(),
        passes::hooks(),
        barriers::hooks(),
    ]
    .into_iter()
    .flatten()
    .collect()
}

#[derive(Clone)]
struct Segment {
    handle: vk::CommandBuffer,
    actions: Vec<Action>,
    /// A depth attachment that is tested after a write in a pass that could not be cut.
    uncut_depth: Option<Access>,
}

impl Segment {
    fn new(handle: vk::CommandBuffer) -> Self {
        Self {
            handle,
            actions: Vec::new(),
            uncut_depth: None,
        }
    }
}

/// What it takes to begin another segment.
#[derive(Clone, Copy, Default)]
struct Origin {
    pool: vk::CommandPool,
    usage: vk::CommandBufferUsageFlags,
    /// For a secondary command buffer, the queries that it may run under.
    inherits: Option<(bool, vk::QueryControlFlags, vk::QueryPipelineStatisticFlags)>,
}

/// What the layer keeps for a command buffer.
#[derive(Default)]
pub struct Recording {
    origin: Origin,
    segments: Vec<Segment>,
    state: state::Log,
    /// Begins the conditional rendering that is active.
    condition: Option<state::Replay>,
    /// Whether anything in it may touch a sparse resource.
    touches: bool,
    /// Whether the next command that touches one needs a new segment.
    full: bool,
    /// Inside a render pass, or between its suspension and its resumption.
    in_pass: bool,
    /// Whether the pass has sparse attachments, or may have.
    sparse_pass: bool,
    subpass: Option<passes::Subpass>,
    twinned: Option<passes::Twinned>,
    /// Whether a barrier has followed a write, so that the next draw needs a new segment.
    fenced: bool,
    /// How many things are open that cannot span two command buffers, such as queries.
    open_scopes: u32,
    /// A failure to cut, which `vkEndCommandBuffer` reports.
    error: Option<vk::Result>,
}

/// Whether some work may touch a sparse resource, and whether it may write one.
fn effect(Work { buffers, shaders }: &Work, device: &Device<Emulation>) -> (bool, bool) {
    let (mut touches, mut writes) = (!buffers.is_empty(), buffers.iter().any(Access::writes));
    if let Some(shaders) = shaders {
        let addresses = !shaders.address_stages().is_empty();
        // What cannot be known until submission may be any resource, even one not yet made.
        let unknown = shaders.may_change() || addresses;
        let accesses = if unknown {
            Vec::new()
        } else {
            shaders.accesses()
        };
        touches |= unknown || !accesses.is_empty();
        writes |= unknown && device.tracker.any_sparse() || accesses.iter().any(Access::writes);
    }
    (touches, writes)
}

impl Recording {
    /// Takes one command.
    pub fn record(&mut self, device: &Device<Emulation>, action: Action) {
        self.guard_pass(device, &action);
        if self.repeats(&action) {
            return;
        }
        let (touches, writes) = match &action {
            Action::Transfer(accesses) => (true, accesses.iter().any(Access::writes)),
            Action::Draw(work) | Action::Dispatch(work) => effect(work, device),
            Action::BeginPass(pass) | Action::NextSubpass(pass) => {
                self.sparse_pass = !pass.targets.is_empty();
                self.subpass = device
                    .tracker
                    .any_sparse()
                    .then(|| passes::Subpass::of(pass));
                (self.sparse_pass, self.sparse_pass)
            }
            _ => (false, false),
        };
        if touches || matches!(action, Action::BeginPass(_)) {
            self.cut(device);
        }
        if touches && !std::mem::replace(&mut self.touches, true) {
            device.touched.store(true, Ordering::Relaxed);
        }
        self.full |= writes || touches && device.config.hostile;

        let keep = match &action {
            Action::Draw(_) | Action::ClearTargets(_) => touches || self.sparse_pass,
            Action::Transfer(_) | Action::Dispatch(_) => touches,
            Action::BeginPass(_) | Action::NextSubpass(_) => {
                self.in_pass = true;
                true
            }
            Action::EndPass { suspends } => {
                (self.in_pass, self.subpass) = (*suspends, None);
                true
            }
            Action::Barrier(dependencies) | Action::WaitEvents { dependencies, .. } => {
                self.touches |= dependencies.iter().any(|d| d.transition.is_some());
                true
            }
            Action::SetEvent { .. } | Action::ResetEvent(_) | Action::Execute(_) => false,
        };
        if let Some(segment) = self.segments.last_mut().filter(|_| keep) {
            segment.actions.push(action);
        }
    }

    /// Whether a draw touches just what the one before it did.
    fn repeats(&self, action: &Action) -> bool {
        let actions = self
            .segments
            .last()
            .map_or(&[][..], |segment| &segment.actions);
        // Two are kept, for it matters to a depth test whether a draw is the only one.
        let (Action::Draw(new), [.., Action::Draw(_), Action::Draw(old)]) = (action, actions)
        else {
            return false;
        };
        let same = |(new, old)| std::sync::Arc::ptr_eq(new, old);
        new.buffers.is_empty()
            && (new.shaders.is_none()
                || new
                    .shaders
                    .as_ref()
                    .zip(old.shaders.as_ref())
                    .is_some_and(same))
    }

    /// Starts a new segment, if one is needed and Vulkan allows it here.
    fn cut(&mut self, device: &Device<Emulation>) {
        if self.full && !self.in_pass && self.may_cut(device) {
            self.start_segment(device);
        }
    }

    fn may_cut(&self, device: &Device<Emulation>) -> bool {
        self.open_scopes == 0
            && self.error.is_none()
            && !device.foreign_commands.load(Ordering::Relaxed)
    }

    fn start_segment(&mut self, device: &Device<Emulation>) {
        device.touched.store(true, Ordering::Relaxed);
        // SAFETY: the program is recording, so it holds the pool for this thread.
        match unsafe { begin_segment(device, self.origin) } {
            Ok(handle) => {
                if let Some((condition, old)) = self.condition.as_ref().zip(self.segments.last()) {
                    if let Some(end) = device.end_conditional_rendering {
                        // SAFETY: conditional rendering is active there, outside a render pass.
                        unsafe { end(old.handle) };
                    }
                    condition(handle);
                }
                self.state.replay(handle);
                self.segments.push(Segment::new(handle));
                self.full = false;
            }
            Err(error) => self.error = Some(error),
        }
    }

    /// Where commands go now.
    fn current(&self) -> Option<vk::CommandBuffer> {
        Some(self.segments.last()?.handle)
    }

    /// Takes a segment of a secondary command buffer, and returns where to execute it.
    fn inline(
        &mut self,
        device: &Device<Emulation>,
        segment: Segment,
        touches: bool,
    ) -> Option<vk::CommandBuffer> {
        if touches {
            self.cut(device);
        }
        if segment
            .actions
            .iter()
            .any(|action| matches!(action, Action::Draw(_)))
        {
            self.cut_pass(device);
        }
        // The segment runs as one, so nothing in it may cut.
        self.open_scopes += 1;
        segment
            .actions
            .into_iter()
            .for_each(|action| self.record(device, action));
        self.open_scopes -= 1;
        if let Some(last) = self
            .segments
            .last_mut()
            .filter(|_| segment.uncut_depth.is_some())
        {
            last.uncut_depth = segment.uncut_depth;
        }
        self.current()
    }
}

/// # Safety
/// No other thread uses the pool.
unsafe fn begin_segment(device: &Device<Emulation>, origin: Origin) -> VkResult<vk::CommandBuffer> {
    let level = origin
        .inherits
        .map_or(vk::CommandBufferLevel::PRIMARY, |_| {
            vk::CommandBufferLevel::SECONDARY
        });
    let (occlusion, control, statistics) = origin.inherits.unwrap_or_default();
    let inheritance = vk::CommandBufferInheritanceInfo::default()
        .occlusion_query_enable(occlusion)
        .query_flags(control)
        .pipeline_statistics(statistics);
    let info = vk::CommandBufferBeginInfo::default()
        .flags(origin.usage)
        .inheritance_info(&inheritance);
    // SAFETY: the caller's promise.
    unsafe {
        let handle = allocate(&device.next, device.set_loader_data, origin.pool, level)?;
        let begun = device.next.begin_command_buffer(handle, &info);
        begun.inspect_err(|_| device.next.free_command_buffers(origin.pool, &[handle]))?;
        Ok(handle)
    }
}

/// Allocates a command buffer that the layers beneath can dispatch on.
///
/// # Safety
/// No other thread uses the pool.
pub unsafe fn allocate(
    device: &ash::Device,
    set_loader_data: crate::loader::SetLoaderData,
    pool: vk::CommandPool,
    level: vk::CommandBufferLevel,
) -> VkResult<vk::CommandBuffer> {
    let info = vk::CommandBufferAllocateInfo::default()
        .command_pool(pool)
        .level(level)
        .command_buffer_count(1);
    // SAFETY: the caller's promise, and a command buffer is a dispatchable object.
    unsafe {
        let handle = device.allocate_command_buffers(&info)?[0];
        let adopted = set_loader_data(device.handle(), vk::Handle::as_raw(handle) as _).result();
        adopted.inspect_err(|_| device.free_command_buffers(pool, &[handle]))?;
        Ok(handle)
    }
}

/// Runs `body` on what the layer keeps for a command buffer.
fn with<T>(
    device: &Device<Emulation>,
    handle: vk::CommandBuffer,
    body: impl FnOnce(&mut Recording) -> T,
) -> Option<T> {
    let buffer = device.tracker.command_buffer(handle)?;
    Some(body(&mut lock(&buffer).recording))
}

/// Where the commands for a command buffer of the program's go now.
fn current(device: &Device<Emulation>, handle: vk::CommandBuffer) -> vk::CommandBuffer {
    if !device.touched.load(Ordering::Relaxed) {
        return handle;
    }
    with(device, handle, |recording| recording.current())
        .flatten()
        .unwrap_or(handle)
}

/// The segments after the first.
fn extras(segments: &[Segment]) -> Vec<vk::CommandBuffer> {
    segments
        .iter()
        .skip(1)
        .map(|segment| segment.handle)
        .collect()
}

/// # Safety
/// The command buffer is not pending, and no other thread uses its pool.
unsafe fn free_extras(device: &Device<Emulation>, handle: vk::CommandBuffer) {
    if let Some(recording) = with(device, handle, std::mem::take)
        && recording.segments.len() > 1
    {
        // SAFETY: the caller's promise.
        unsafe {
            device
                .next
                .free_command_buffers(recording.origin.pool, &extras(&recording.segments))
        };
    }
}

hooks!(
    /// These go above `track`'s, which forget the recording.
    impl Device<Emulation> {
        fn vkBeginCommandBuffer(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::CommandBufferBeginInfo<'_>,
        ) -> vk::Result {
            free_extras(cx, commands);
            let result = next(commands, info);
            if let Some(buffer) = cx.tracker.command_buffer(commands) {
                let mut buffer = lock(&buffer);
                let secondary = buffer.level == vk::CommandBufferLevel::SECONDARY;
                let inheritance = secondary.then(|| {
                    (*info)
                        .p_inheritance_info
                        .as_ref()
                        .copied()
                        .unwrap_or_default()
                });
                let continues = secondary
                    && (*info)
                        .flags
                        .contains(vk::CommandBufferUsageFlags::RENDER_PASS_CONTINUE);
                buffer.recording = Recording {
                    origin: Origin {
                        pool: buffer.pool,
                        usage: (*info).flags,
                        inherits: inheritance.map(|i| {
                            (
                                i.occlusion_query_enable != 0,
                                i.query_flags,
                                i.pipeline_statistics,
                            )
                        }),
                    },
                    segments: vec![Segment::new(commands)],
                    in_pass: continues,
                    sparse_pass: continues,
                    ..Recording::default()
                };
            }
            result
        }

        fn vkEndCommandBuffer(cx: _, next: _, commands: vk::CommandBuffer) -> vk::Result {
            let finish = |recording: &mut Recording| {
                recording.state = Default::default();
                (extras(&recording.segments), recording.error)
            };
            let (extras, error) = with(cx, commands, finish).unwrap_or_default();
            let results = extras
                .into_iter()
                .chain([commands])
                .map(|segment| next(segment).result());
            code(results.fold(error.map_or(Ok(()), Err), Result::and))
        }

        fn vkFreeCommandBuffers(
            cx: _,
            next: _,
            device: vk::Device,
            pool: vk::CommandPool,
            count: u32,
            handles: *const vk::CommandBuffer,
        ) {
            array(handles, count)
                .iter()
                .for_each(|&handle| free_extras(cx, handle));
            next(device, pool, count, handles);
        }
    }
);
