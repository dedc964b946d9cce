//! Sends batches to the queues in order, and frees what finished work has let go of.
//!
//! Vulkan orders binds against nothing, so two timeline semaphores carry Direct3D's order. Each
//! bind signals the next value of `binds`. It waits on the one before, and on the latest value of
//! `work` unless it is NO_OVERWRITE. Each submission, the runtime's or the renderer's, waits on the
//! latest bind and signals the next value of `work`. Submissions to one queue are ordered by
//! barriers, so one waits on `work` only when the queue changes.
//!
//! Under [`Quirk::UnseenBindSignals`], an empty submission *relays* each bind: it waits on a binary
//! semaphore that the bind signals, and signals `binds` in its place.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use ash::prelude::VkResult;
use ash::vk;
use tilebind_model::binds::{Binds, Handle};
use tilebind_model::commands::Commands;
use tilebind_model::error::Result;
use tilebind_model::model::Batch;

use crate::quirks::Quirk;
use crate::record::Recorder;
use crate::shared::Garbage;
use crate::vulkan::{Owned, Vulkan};

/// A point in a device's work, which the host can [wait](crate::Context::wait) for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SyncPoint {
    binds: u64,
    work: u64,
}

impl SyncPoint {
    /// The point as plain numbers, to carry across a language boundary.
    pub const fn to_raw(self) -> [u64; 2] {
        [self.binds, self.work]
    }

    /// The point that [`to_raw`](Self::to_raw) gave these numbers for.
    pub const fn from_raw([binds, work]: [u64; 2]) -> Self {
        Self { binds, work }
    }

    pub(crate) fn includes(self, other: Self) -> bool {
        self.binds >= other.binds && self.work >= other.work
    }
}

/// The timeline semaphores that one of the renderer's own submissions must wait on and signal.
#[derive(Clone, Copy, Debug)]
pub struct Submission {
    waits: [vk::SemaphoreSubmitInfo<'static>; 2],
    wait_count: usize,
    signal: vk::SemaphoreSubmitInfo<'static>,
}

impl Submission {
    /// What to wait on. It may be nothing.
    pub fn waits(&self) -> &[vk::SemaphoreSubmitInfo<'static>] {
        &self.waits[..self.wait_count]
    }

    /// What to signal.
    pub fn signal(&self) -> vk::SemaphoreSubmitInfo<'static> {
        self.signal
    }

    /// # Safety
    /// As for `vkQueueSubmit2`.
    pub(crate) unsafe fn submit(
        &self,
        device: &ash::Device,
        queue: vk::Queue,
        buffers: &[vk::CommandBufferSubmitInfo<'_>],
    ) -> VkResult<()> {
        let info = vk::SubmitInfo2::default()
            .wait_semaphore_infos(self.waits())
            .command_buffer_infos(buffers)
            .signal_semaphore_infos(std::slice::from_ref(&self.signal));
        // SAFETY: passed on to the caller.
        unsafe { device.queue_submit2(queue, &[info], vk::Fence::null()) }
    }
}

pub(crate) fn semaphore_info(
    semaphore: vk::Semaphore,
    value: u64,
) -> vk::SemaphoreSubmitInfo<'static> {
    vk::SemaphoreSubmitInfo::default()
        .semaphore(semaphore)
        .value(value)
        .stage_mask(vk::PipelineStageFlags2::ALL_COMMANDS)
}

/// The two semaphores. They can be waited on with no lock held.
pub(crate) struct Timelines {
    vulkan: Arc<Vulkan>,
    binds: Owned<vk::Semaphore>,
    work: Owned<vk::Semaphore>,
}

impl Timelines {
    pub fn new(vulkan: &Arc<Vulkan>) -> Result<Self> {
        let create = |name: &str| {
            let mut kind =
                vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
            let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
            // SAFETY: an adopted device has timeline semaphores.
            vulkan.own(name, unsafe { vulkan.device.create_semaphore(&info, None) })
        };
        Ok(Self {
            vulkan: Arc::clone(vulkan),
            binds: create("tilebind binds")?,
            work: create("tilebind work")?,
        })
    }

    /// Says whether `point` was reached in time.
    pub fn wait(&self, point: SyncPoint, timeout: Duration) -> Result<bool> {
        let (semaphores, values) = ([self.binds.raw, self.work.raw], [point.binds, point.work]);
        let info = vk::SemaphoreWaitInfo::default()
            .semaphores(&semaphores)
            .values(&values);
        let timeout = u64::try_from(timeout.as_nanos()).unwrap_or(u64::MAX);
        // SAFETY: both semaphores are ours, and alive.
        match unsafe { self.vulkan.device.wait_semaphores(&info, timeout) } {
            Err(vk::Result::TIMEOUT) => Ok(false),
            result => self.vulkan.check(result).map(|()| true),
        }
    }

    fn reached(&self) -> Result<SyncPoint> {
        let value = |semaphore: vk::Semaphore| {
            // SAFETY: both semaphores are ours, and alive.
            let value = unsafe { self.vulkan.device.get_semaphore_counter_value(semaphore) };
            self.vulkan.check(value)
        };
        Ok(SyncPoint {
            binds: value(self.binds.raw)?,
            work: value(self.work.raw)?,
        })
    }
}

/// Everything that touches the queues. Its lock is the runtime's share of their external synchronisation.
pub(crate) struct Sender {
    vulkan: Arc<Vulkan>,
    timelines: Arc<Timelines>,
    /// The last values that were promised a signal.
    pub sent: SyncPoint,
    last_queue: vk::Queue,
    /// The value of `work` that everything from now on must wait for, even on the same queue.
    gate: u64,
    /// The relay's semaphore, and whether a bind has signalled it that is yet to be relayed.
    relay: Option<(Owned<vk::Semaphore>, bool)>,

    /// Batches that were taken from the model, and how many parts of the first were sent.
    pub unsent: VecDeque<Batch>,
    parts_sent: u8,
    /// Batches that can go back to the model.
    pub finished: Vec<Batch>,

    /// What can go once `unsent` has been sent and has run.
    pub leaving: Vec<Garbage>,
    /// A renderer's submission failed. Its retry may still need what is `leaving`.
    pub retry_expected: bool,
    retired: VecDeque<(SyncPoint, Garbage)>,

    pool: Owned<vk::CommandPool>,
    /// Each command buffer with the value of `work` that frees it, oldest first.
    buffers: VecDeque<(u64, vk::CommandBuffer)>,
    reached: SyncPoint,
    recorder: Recorder,
    pub buffer_infos: Vec<vk::CommandBufferSubmitInfo<'static>>,
    infos: BindInfos,
}

impl Sender {
    pub fn new(vulkan: &Arc<Vulkan>, timelines: &Arc<Timelines>) -> Result<Self> {
        let info = vk::CommandPoolCreateInfo::default()
            .flags(
                vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER
                    | vk::CommandPoolCreateFlags::TRANSIENT,
            )
            .queue_family_index(vulkan.queue.family);
        let relay = vulkan.quirks.contains(&Quirk::UnseenBindSignals).then(|| {
            // SAFETY: a binary semaphore needs nothing but a live device.
            vulkan.own("tilebind relay", unsafe {
                vulkan.device.create_semaphore(&Default::default(), None)
            })
        });
        Ok(Self {
            relay: relay.transpose()?.map(|semaphore| (semaphore, false)),
            // SAFETY: the family is that of an adopted queue.
            pool: vulkan.own("tilebind commands", unsafe {
                vulkan.device.create_command_pool(&info, None)
            })?,
            vulkan: Arc::clone(vulkan),
            timelines: Arc::clone(timelines),
            sent: SyncPoint::default(),
            last_queue: vulkan.queue.raw,
            gate: 0,
            unsent: VecDeque::new(),
            parts_sent: 0,
            finished: Vec::new(),
            leaving: Vec::new(),
            retry_expected: false,
            retired: VecDeque::new(),
            buffers: VecDeque::new(),
            reached: SyncPoint::default(),
            recorder: Recorder::default(),
            buffer_infos: Vec::new(),
            infos: BindInfos::default(),
        })
    }

    /// Sends every unsent batch. After a failure, the next call goes on from the part that failed.
    pub fn send(&mut self) -> Result<()> {
        while let Some(batch) = self.unsent.pop_front() {
            while self.parts_sent < 6 {
                let result = match self.parts_sent {
                    0 => self.bind(&batch.setup, false),
                    1 | 4 => self.relay(),
                    2 => self.run(&batch.before),
                    3 => self.bind(&batch.binds, batch.wait),
                    _ => self.run(&batch.after),
                };
                if result.is_err() {
                    self.unsent.push_front(batch);
                    return result;
                }
                self.parts_sent += 1;
            }
            self.parts_sent = 0;
            self.finished.push(batch);
        }
        Ok(())
    }

    fn bind(&mut self, binds: &Binds, wait: bool) -> Result<()> {
        if binds.is_empty() {
            return Ok(());
        }
        let _span =
            tracing::debug_span!("vkQueueBindSparse", entries = binds.len(), wait).entered();
        let semaphores = [self.timelines.binds.raw, self.timelines.work.raw];
        let values = [
            self.sent.binds,
            if wait { self.sent.work } else { self.gate },
        ];
        let waits = if values[1] > 0 { 2 } else { 1 };
        let relay = self.relay.as_ref().map(|relay| relay.0.raw);
        let (signalled, signal) = ([relay.unwrap_or(semaphores[0])], [self.sent.binds + 1]);
        let mut timeline = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(&values[..waits])
            .signal_semaphore_values(&signal);
        self.infos.point_to(binds);
        let info = vk::BindSparseInfo::default()
            .wait_semaphores(&semaphores[..waits])
            .signal_semaphores(&signalled)
            .buffer_binds(&self.infos.buffers)
            .image_opaque_binds(&self.infos.opaque)
            .image_binds(&self.infos.images)
            .push_next(&mut timeline);
        let vulkan = &self.vulkan;
        // SAFETY: the infos point into `binds`, whose resources and memory are retired only after
        // this batch. The queue is ours while the sender is locked.
        vulkan.check(unsafe {
            vulkan
                .device
                .queue_bind_sparse(vulkan.sparse_queue.raw, &[info], vk::Fence::null())
        })?;
        match &mut self.relay {
            Some((_, pending)) => *pending = true,
            None => self.sent.binds += 1,
        }
        vulkan.counters.bind_calls.add(1);
        vulkan.counters.bind_entries.add(binds.len() as u64);
        Ok(())
    }

    /// Signals `binds` for the last bind, if that has left it to the relay.
    pub fn relay(&mut self) -> Result<()> {
        let Some((semaphore, pending @ true)) = &mut self.relay else {
            return Ok(());
        };
        let submission = Submission {
            waits: [semaphore_info(semaphore.raw, 0); 2],
            wait_count: 1,
            signal: semaphore_info(self.timelines.binds.raw, self.sent.binds + 1),
        };
        let vulkan = &self.vulkan;
        // SAFETY: the last bind signals the semaphore. The queue is ours while the sender is locked.
        vulkan.check(unsafe { submission.submit(&vulkan.device, vulkan.sparse_queue.raw, &[]) })?;
        self.sent.binds += 1;
        *pending = false;
        Ok(())
    }

    fn run(&mut self, commands: &Commands) -> Result<()> {
        if commands.is_empty() {
            return Ok(());
        }
        let buffer = self.idle_buffer()?;
        let vulkan = Arc::clone(&self.vulkan);
        let (device, queue) = (&vulkan.device, vulkan.queue.raw);
        let begin = vk::CommandBufferBeginInfo::default()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        // SAFETY: the buffer is idle and ours. What `commands` names is retired only after this
        // batch, or is a caller's buffer that the caller keeps alive.
        unsafe {
            vulkan
                .check(device.reset_command_buffer(buffer, vk::CommandBufferResetFlags::empty()))?;
            vulkan.check(device.begin_command_buffer(buffer, &begin))?;
            self.recorder.record(&vulkan, buffer, commands);
            vulkan.check(device.end_command_buffer(buffer))?;
            let buffers = [vk::CommandBufferSubmitInfo::default().command_buffer(buffer)];
            self.submit(queue, |submission| {
                submission.submit(device, queue, &buffers)
            })?;
        }
        self.buffers.pop_front();
        self.buffers.push_back((self.sent.work, buffer));
        vulkan.counters.submissions.add(1);
        Ok(())
    }

    /// Makes sure that the first command buffer is idle, and gives it.
    fn idle_buffer(&mut self) -> Result<vk::CommandBuffer> {
        if let Some(&(busy_until, buffer)) = self.buffers.front() {
            if busy_until > self.reached.work {
                self.reached = self.timelines.reached()?;
            }
            if busy_until <= self.reached.work {
                return Ok(buffer);
            }
        }
        let info = vk::CommandBufferAllocateInfo::default()
            .command_pool(self.pool.raw)
            .command_buffer_count(1);
        // SAFETY: the pool is ours while the sender is locked.
        let buffer = self
            .vulkan
            .check(unsafe { self.vulkan.device.allocate_command_buffers(&info) })?[0];
        self.vulkan.name(buffer, "tilebind commands");
        self.buffers.push_front((0, buffer));
        Ok(buffer)
    }

    /// Gives the next place on the work timeline to `submit`, which uses it on `queue`.
    pub fn submit(
        &mut self,
        queue: vk::Queue,
        submit: impl FnOnce(&Submission) -> VkResult<()>,
    ) -> Result<()> {
        if queue != self.last_queue {
            self.close_gate();
        }
        let mut submission = Submission {
            waits: Default::default(),
            wait_count: 0,
            signal: semaphore_info(self.timelines.work.raw, self.sent.work + 1),
        };
        for (semaphore, value) in [
            (self.timelines.binds.raw, self.sent.binds),
            (self.timelines.work.raw, self.gate),
        ] {
            if value > 0 {
                submission.waits[submission.wait_count] = semaphore_info(semaphore, value);
                submission.wait_count += 1;
            }
        }
        self.vulkan.check(submit(&submission))?;
        self.sent.work += 1;
        self.last_queue = queue;
        Ok(())
    }

    /// Makes all later binds and submissions wait for the submissions so far.
    pub fn close_gate(&mut self) {
        self.gate = self.sent.work;
    }

    /// Retires what is leaving, if its work was sent, and drops what finished work has let go of.
    pub fn collect(&mut self) -> Result<()> {
        if self.unsent.is_empty() && !self.retry_expected {
            self.retired
                .extend(self.leaving.drain(..).map(|garbage| (self.sent, garbage)));
        }
        if self
            .retired
            .back()
            .is_some_and(|last| !self.reached.includes(last.0))
        {
            self.reached = self.timelines.reached()?;
        }
        while self
            .retired
            .front()
            .is_some_and(|first| self.reached.includes(first.0))
        {
            self.retired.pop_front();
        }
        Ok(())
    }
}

/// The per-resource structs of one bind.
#[derive(Default)]
struct BindInfos {
    buffers: Vec<vk::SparseBufferMemoryBindInfo<'static>>,
    opaque: Vec<vk::SparseImageOpaqueMemoryBindInfo<'static>>,
    images: Vec<vk::SparseImageMemoryBindInfo<'static>>,
}

impl BindInfos {
    /// The structs are valid only for as long as `binds` is.
    fn point_to(&mut self, binds: &Binds) {
        self.buffers.clear();
        self.opaque.clear();
        self.images.clear();
        for (handle, entries) in &binds.opaque_groups {
            let (bind_count, p_binds) =
                (entries.len() as u32, binds.opaque[entries.clone()].as_ptr());
            match *handle {
                Handle::Buffer(buffer) => self.buffers.push(vk::SparseBufferMemoryBindInfo {
                    buffer,
                    bind_count,
                    p_binds,
                    ..Default::default()
                }),
                Handle::Image(image) => self.opaque.push(vk::SparseImageOpaqueMemoryBindInfo {
                    image,
                    bind_count,
                    p_binds,
                    ..Default::default()
                }),
            }
        }
        for &(image, ref entries) in &binds.box_groups {
            let (bind_count, p_binds) =
                (entries.len() as u32, binds.boxes[entries.clone()].as_ptr());
            self.images.push(vk::SparseImageMemoryBindInfo {
                image,
                bind_count,
                p_binds,
                ..Default::default()
            });
        }
    }
}
