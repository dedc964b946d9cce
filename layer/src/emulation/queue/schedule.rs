//! The jobs that the driver has not been given yet, and which of them may run next.
//!
//! The driver has one queue, and a batch that waits there holds up all behind it. So a job goes to
//! the driver only once everything that it waits for has gone before it.

use std::collections::VecDeque;

use ash::vk;

use crate::emulation::commands::Piece;
use crate::emulation::space::Run;
use crate::loader::util::FastMap;
use crate::track::submit::SemaphoreUse;

pub enum Task {
    /// Command buffers that the host has nothing to do for.
    Plain(Vec<Piece>),
    Commands(Vec<Piece>),
    Binds(Vec<Run>),
}

/// One batch of the program's, but for its [`Task`].
#[derive(Clone, Default)]
pub struct Job {
    /// Rises in the order of submission.
    pub number: u64,
    /// The number of the first job of the same call.
    pub call: u64,
    /// The program's queue.
    pub queue: vk::Queue,
    pub binds: bool,
    pub waits: Vec<SemaphoreUse>,
    pub signals: Vec<SemaphoreUse>,
    pub fence: vk::Fence,
}

impl Job {
    pub fn mentions(&self, semaphore: vk::Semaphore) -> bool {
        self.waits
            .iter()
            .chain(&self.signals)
            .any(|used| used.semaphore == semaphore)
    }
}

/// Something that the host has seen complete.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seen {
    /// A timeline's value, or 0 for a binary semaphore.
    Semaphore(vk::Semaphore, u64),
    Fence(vk::Fence),
    /// One queue, or all.
    Idle(Option<vk::Queue>),
}

#[derive(Default)]
pub struct Schedule {
    /// A running job stays here, without its task, until the driver has its signals.
    jobs: VecDeque<(Job, Option<Task>)>,
    submitted: u64,
    /// For each timeline semaphore, the value that it will reach without any of these jobs.
    pub timelines: FastMap<vk::Semaphore, u64>,
    /// Under `hostile`, what the host has seen, each with the first job that came after.
    seen: Vec<(u64, Seen)>,
    /// Whether the driver may still be running batches that the worker has not waited for.
    pub unfenced: bool,
    pub lost: bool,
    pub closing: bool,
}

impl Schedule {
    pub fn jobs(&self) -> impl Iterator<Item = &Job> {
        self.jobs.iter().map(|entry| &entry.0)
    }

    pub fn running(&self) -> Option<&Job> {
        self.jobs
            .iter()
            .find(|entry| entry.1.is_none())
            .map(|entry| &entry.0)
    }

    pub fn is_timeline(&self, semaphore: vk::Semaphore) -> bool {
        self.timelines.contains_key(&semaphore)
    }

    /// Whether the driver can be given these waits without blocking for ever.
    pub fn reachable(&self, waits: &[SemaphoreUse]) -> bool {
        waits.iter().all(|wait| {
            self.timelines
                .get(&wait.semaphore)
                .is_none_or(|&value| value >= wait.value)
        })
    }

    pub fn raise(&mut self, semaphore: vk::Semaphore, value: u64) {
        self.timelines
            .entry(semaphore)
            .and_modify(|reached| *reached = value.max(*reached));
    }

    /// Adds the jobs of one call.
    pub fn push(&mut self, jobs: impl Iterator<Item = (Job, Task)>) {
        let call = self.submitted;
        for (mut job, task) in jobs {
            (job.number, job.call) = (self.submitted, call);
            for used in job.waits.iter_mut().chain(&mut job.signals) {
                if !self.timelines.contains_key(&used.semaphore) {
                    used.value = 0;
                }
            }
            self.submitted += 1;
            self.jobs.push_back((job, Some(task)));
        }
    }

    /// Whether `later` must stay behind `earlier`. Binds and submissions pass each other.
    fn follows(&self, later: &Job, earlier: &Job) -> bool {
        let binary = |used: &SemaphoreUse| {
            !self.is_timeline(used.semaphore) && earlier.mentions(used.semaphore)
        };
        let higher = |signal: &SemaphoreUse| {
            earlier
                .signals
                .iter()
                .any(|lower| lower.semaphore == signal.semaphore && lower.value < signal.value)
        };
        (later.queue, later.binds) == (earlier.queue, earlier.binds)
            || later.waits.iter().chain(&later.signals).any(binary)
            || later.signals.iter().any(higher)
    }

    /// The oldest job that can run, or is running.
    pub fn ready(&self) -> Option<usize> {
        self.jobs().enumerate().position(|(index, job)| {
            self.reachable(&job.waits)
                && !self
                    .jobs()
                    .take(index)
                    .any(|earlier| self.follows(job, earlier))
        })
    }

    /// Takes the next job's task, and what the host had seen by the time that it was submitted.
    pub fn start(&mut self) -> Option<(Job, Task, Vec<Seen>)> {
        let (job, task) = self.ready().and_then(|index| self.jobs.get_mut(index))?;
        let seen = self
            .seen
            .extract_if(.., |seen| seen.0 <= job.number)
            .map(|seen| seen.1);
        Some((job.clone(), task.take()?, seen.collect()))
    }

    pub fn finish(&mut self, job: &Job) {
        if let Some(index) = self
            .jobs
            .iter()
            .position(|entry| entry.0.number == job.number)
        {
            self.jobs.remove(index);
        }
        job.signals
            .iter()
            .for_each(|signal| self.raise(signal.semaphore, signal.value));
    }

    pub fn lose(&mut self) {
        self.lost = true;
        self.jobs.clear();
    }

    pub fn see(&mut self, seen: Seen) {
        if !self.seen.contains(&(self.submitted, seen)) {
            self.seen.push((self.submitted, seen));
        }
    }

    /// A signal from the host orders all that the host has seen before the jobs that it releases.
    pub fn signal_from_host(&mut self, semaphore: vk::Semaphore, value: u64) {
        self.raise(semaphore, value);
        self.seen.iter_mut().for_each(|seen| seen.0 = 0);
    }
}
