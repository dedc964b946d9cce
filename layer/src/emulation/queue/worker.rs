//! The thread that runs jobs: it gives the driver a stretch of commands, waits for it, does the
//! host's part, and at the end gives the driver the job's signals.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use ash::{prelude::VkResult, vk};

use super::Queues;
use super::order::Order;
use super::renew::Renewer;
use super::schedule::{Job, Seen, Task};
use crate::emulation::LOST;
use crate::emulation::commands::Piece;
use crate::loader::messages::Message;
use crate::loader::util::lock;
use crate::track::submit::SemaphoreUse;

/// How often a call that ran out of memory is tried. The program's own call has returned, so there
/// is nobody to give the error to.
const ATTEMPTS: u32 = 8;

pub struct Worker {
    pub queues: Arc<Queues>,
    pub fence: vk::Fence,
    pub renewer: Option<Renewer>,
    pub order: Order,
}

fn persist(mut call: impl FnMut() -> VkResult<()>) -> VkResult<()> {
    for attempt in 1..ATTEMPTS {
        match call() {
            Err(vk::Result::ERROR_OUT_OF_HOST_MEMORY | vk::Result::ERROR_OUT_OF_DEVICE_MEMORY) => {
                std::thread::sleep(Duration::from_millis(1 << attempt));
            }
            result => return result,
        }
    }
    call()
}

impl Worker {
    /// Runs jobs until the device is destroyed or lost.
    pub fn run(&mut self) {
        let queues = self.queues.clone();
        loop {
            let mut schedule = lock(&queues.schedule);
            let (job, task, seen) = loop {
                match schedule.start() {
                    Some(started) => break started,
                    None if schedule.closing => return,
                    None => {
                        schedule = queues
                            .work
                            .wait(schedule)
                            .unwrap_or_else(PoisonError::into_inner)
                    }
                }
            };
            drop(schedule);

            let result = catch_unwind(AssertUnwindSafe(|| self.execute(&job, task, seen)));
            match result.unwrap_or(Err(vk::Result::ERROR_UNKNOWN)) {
                Ok(()) => lock(&queues.schedule).finish(&job),
                Err(error) => {
                    if error != vk::Result::ERROR_DEVICE_LOST {
                        let text = format!(
                            "Work already accepted failed with {error:?}, so the device is lost."
                        );
                        queues.messenger.send(&Message::error(LOST, text));
                    }
                    lock(&queues.schedule).lose();
                }
            }
            queues.progress.notify_all();
        }
    }

    fn execute(&mut self, job: &Job, task: Task, seen: Vec<Seen>) -> VkResult<()> {
        let queues = self.queues.clone();
        if let Task::Plain(pieces) = &task {
            let segments: Vec<_> = pieces
                .iter()
                .flat_map(|piece| piece.segments.clone())
                .collect();
            lock(&queues.schedule).unfenced = true;
            return self.submit(&job.waits, &segments, &job.signals, job.fence);
        }

        // A timeline wait is over already, unless its signal is in a batch that may still run.
        let mut schedule = lock(&queues.schedule);
        let binary = job
            .waits
            .iter()
            .any(|wait| !schedule.is_timeline(wait.semaphore));
        let must_wait = binary || !job.waits.is_empty() && std::mem::take(&mut schedule.unfenced);
        drop(schedule);
        if must_wait {
            self.submit_and_wait(&job.waits, &[])?;
        }
        if queues.hostile {
            let waits = job
                .waits
                .iter()
                .map(|wait| Seen::Semaphore(wait.semaphore, wait.value));
            queues.with_space(|space| {
                seen.into_iter()
                    .chain(waits)
                    .for_each(|seen| self.order.wait(space, seen))
            });
        }

        match task {
            Task::Binds(runs) if queues.hostile => self.order.park(job, runs),
            Task::Binds(runs) => queues.with_space(|space| space.bind(&runs)),
            Task::Commands(pieces) | Task::Plain(pieces) => self.run_pieces(job, &pieces)?,
        }

        if queues.hostile {
            let schedule = lock(&queues.schedule);
            self.order
                .signal(job, |semaphore| schedule.timelines.get(&semaphore).copied());
        }
        if job.signals.is_empty() && job.fence == vk::Fence::null() {
            return Ok(());
        }
        self.submit(&[], &[], &job.signals, job.fence)
    }

    fn run_pieces(&mut self, job: &Job, pieces: &[Piece]) -> VkResult<()> {
        let queues = self.queues.clone();
        let mut first = 0;
        for (index, piece) in pieces.iter().enumerate() {
            let urgent = queues.with_space(|space| space.prepare(piece, job.number));
            if urgent || index + 1 == pieces.len() {
                self.run_stretch(&pieces[first..=index])?;
                first = index + 1;
            }
        }
        if pieces
            .iter()
            .flat_map(|piece| &piece.steps)
            .any(|step| step.touch().is_some())
        {
            queues.with_space(|space| self.order.land_all(space));
        }
        Ok(())
    }

    fn run_stretch(&mut self, pieces: &[Piece]) -> VkResult<()> {
        let steps: Vec<_> = pieces.iter().flat_map(|piece| &piece.steps).collect();
        let mut segments = Vec::new();
        if let Some(renewer) = &self.renewer {
            let renewals = self.queues.with_space(|space| space.renewals(&steps));
            if !renewals.is_empty() {
                // SAFETY: the last stretch is over, and the images are in use by this one.
                persist(|| unsafe { renewer.record(&self.queues.device, &renewals) })?;
                segments.push(renewer.commands);
            }
        }
        segments.extend(pieces.iter().flat_map(|piece| &piece.segments));
        self.submit_and_wait(&[], &segments)?;
        self.queues.with_space(|space| space.settle(&steps));
        Ok(())
    }

    fn submit_and_wait(
        &self,
        waits: &[SemaphoreUse],
        segments: &[vk::CommandBuffer],
    ) -> VkResult<()> {
        let (device, fences) = (&self.queues.device, [self.fence]);
        self.submit(waits, segments, &[], self.fence)?;
        // SAFETY: the fence is the worker's own, and it is reset only once it has signalled.
        unsafe {
            persist(|| device.wait_for_fences(&fences, true, u64::MAX))?;
            persist(|| device.reset_fences(&fences))
        }
    }

    fn submit(
        &self,
        waits: &[SemaphoreUse],
        segments: &[vk::CommandBuffer],
        signals: &[SemaphoreUse],
        fence: vk::Fence,
    ) -> VkResult<()> {
        let split = |uses: &[SemaphoreUse]| -> (Vec<_>, Vec<_>) {
            uses.iter().map(|u| (u.semaphore, u.value)).unzip()
        };
        let ((waits, wait_values), (signals, signal_values)) = (split(waits), split(signals));
        let stages = vec![vk::PipelineStageFlags::ALL_COMMANDS; waits.len()];
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&signal_values);
        let mut info = vk::SubmitInfo::default()
            .wait_semaphores(&waits)
            .wait_dst_stage_mask(&stages)
            .command_buffers(segments)
            .signal_semaphores(&signals);
        let schedule = lock(&self.queues.schedule);
        if waits
            .iter()
            .chain(&signals)
            .any(|&semaphore| schedule.is_timeline(semaphore))
        {
            info = info.push_next(&mut values);
        }
        drop(schedule);
        // SAFETY: the program keeps these objects alive until their batch is done, and the lock
        // gives this thread the queue.
        persist(|| unsafe {
            self.queues
                .device
                .queue_submit(*lock(&self.queues.driver), &[info], fence)
        })
    }
}
