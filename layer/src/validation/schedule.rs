//! Decides when each batch is replayed, and follows semaphores, fences and the host's waits.
//!
//! A batch is replayed as soon as every signal that it waits for has been, which is usually within
//! the call that submits it. So the order of replay agrees with every order that the program has
//! asked for, and the driver's speed plays no part. Submissions to one queue keep their order;
//! binds have none but that of their semaphores.
//!
//! A binary semaphore is treated as a timeline that each signal raises by one.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use ash::vk::{self, PipelineStageFlags2 as Stages};

use super::clock::{Clock, STAGE_COUNT, StageSet, Stamp};
use super::mappings::Entry;
use super::memory::Allocations;
use super::order::QueueOrder;
use super::recording::Script;
use super::replay::{Model, Replay};
use crate::loader::util::FastMap;
use crate::track::submit::SemaphoreUse;

/// How many chains of binds with no order between them are told apart.
const MAX_CHAINS: usize = 64;
/// How many batches may wait for a signal, and how many signals a semaphore remembers.
const MAX_BACKLOG: usize = 4096;

/// Names one call that submits batches.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Call(u64);

pub enum Payload {
    Commands(Script),
    /// Sorted by resource.
    Binds(Vec<Entry>),
}

pub struct Job {
    pub waits: Vec<SemaphoreUse>,
    pub payload: Payload,
    pub signals: Vec<SemaphoreUse>,
}

struct Pending {
    job: Job,
    call: Call,
    queue: vk::Queue,
    fence: vk::Fence,
    host_events: Vec<vk::Event>,
    /// It waits for a binary semaphore that is signalled outside the device.
    from_outside: bool,
    /// The driver has yet to accept it.
    held: bool,
}

#[derive(Default)]
struct Semaphore {
    timeline: bool,
    /// For a binary semaphore, how many signals were submitted, and whether the last awaits a wait.
    submitted: u64,
    unconsumed: bool,
    /// What each value covers.
    signals: BTreeMap<u64, Clock>,
}

impl Semaphore {
    fn reaching(&self, value: u64) -> Option<&Clock> {
        self.signals.range(value..).next().map(|signal| signal.1)
    }

    fn signal(&mut self, value: u64, mut clock: Clock, host: &Clock) {
        // A timeline must rise, so its lower values were signalled first.
        if let Some((_, lower)) = self
            .signals
            .range(..=value)
            .next_back()
            .filter(|_| self.timeline)
        {
            clock.join(lower);
        }
        self.signals.insert(value, clock);
        // A value that is dropped gets the answer of the next, which must then be as harmless.
        let known =
            |signals: &BTreeMap<_, _>| signals.values().nth(1).is_some_and(|c| host.contains(c));
        while self.signals.len() > MAX_BACKLOG || known(&self.signals) {
            self.signals.pop_first();
        }
    }
}

struct Queue {
    order: QueueOrder,
    /// What its binds so far cover.
    binds: Clock,
}

/// Something that the host can wait for.
#[derive(Clone, Copy)]
pub enum Goal {
    Fence(vk::Fence),
    Value(vk::Semaphore, u64),
}

pub struct Schedule {
    pub model: Model,
    queues: FastMap<vk::Queue, Queue>,
    semaphores: FastMap<vk::Semaphore, Semaphore>,
    /// What the replayed batches of each fence's call cover.
    fences: FastMap<vk::Fence, Clock>,
    /// What the latest present of each swapchain image waited for.
    presents: FastMap<(vk::SwapchainKHR, u32), Clock>,
    pending: VecDeque<Pending>,
    /// The latest bind of each chain.
    chains: VecDeque<Stamp>,
    slots: usize,
    calls: u64,
}

impl Schedule {
    pub fn new(allocations: Arc<Allocations>) -> Self {
        Self {
            model: Model::new(allocations),
            queues: FastMap::default(),
            semaphores: FastMap::default(),
            fences: FastMap::default(),
            presents: FastMap::default(),
            pending: VecDeque::new(),
            chains: VecDeque::new(),
            slots: 0,
            calls: 0,
        }
    }

    /// `initial` is a timeline's first value.
    pub fn create_semaphore(&mut self, handle: vk::Semaphore, initial: Option<u64>) {
        let signals = BTreeMap::from([(initial.unwrap_or(0), Clock::default())]);
        let semaphore = Semaphore {
            timeline: initial.is_some(),
            signals,
            ..Semaphore::default()
        };
        self.semaphores.insert(handle, semaphore);
    }

    pub fn destroy_semaphore(&mut self, handle: vk::Semaphore) {
        self.semaphores.remove(&handle);
    }

    pub fn reset_fence(&mut self, fence: vk::Fence) {
        self.fences.remove(&fence);
    }

    pub fn destroy_swapchain(&mut self, swapchain: vk::SwapchainKHR) {
        self.presents.retain(|image, _| image.0 != swapchain);
    }

    fn binary(&mut self, handle: vk::Semaphore) -> Option<&mut Semaphore> {
        self.semaphores
            .get_mut(&handle)
            .filter(|semaphore| !semaphore.timeline)
    }

    /// Takes a call's batches. Binds are held until [`Self::accepted`], because a call that fails
    /// leaves the mappings as they were.
    pub fn submit(&mut self, queue: vk::Queue, mut jobs: Vec<Job>, fence: vk::Fence) -> Call {
        self.calls += 1;
        let call = Call(self.calls);
        self.queues.entry(queue).or_insert_with(|| {
            self.slots += STAGE_COUNT;
            Queue {
                order: QueueOrder::new(self.slots - STAGE_COUNT),
                binds: Clock::default(),
            }
        });
        self.fences.remove(&fence);
        if jobs.is_empty() {
            let payload = Payload::Commands(Script::default());
            jobs.push(Job {
                waits: Vec::new(),
                payload,
                signals: Vec::new(),
            });
        }
        for mut job in jobs {
            let mut from_outside = false;
            for wait in &mut job.waits {
                if let Some(semaphore) = self.binary(wait.semaphore) {
                    from_outside |= !std::mem::take(&mut semaphore.unconsumed);
                    wait.value = semaphore.submitted;
                }
            }
            for signal in &mut job.signals {
                if let Some(semaphore) = self.binary(signal.semaphore) {
                    (semaphore.submitted, semaphore.unconsumed) = (semaphore.submitted + 1, true);
                    signal.value = semaphore.submitted;
                }
            }
            let (held, host_events) = match &job.payload {
                Payload::Commands(script) => (false, script.host_events()),
                Payload::Binds(_) => (true, Vec::new()),
            };
            self.pending.push_back(Pending {
                job,
                call,
                queue,
                fence,
                host_events,
                from_outside,
                held,
            });
        }
        self.advance();
        self.force(|schedule| schedule.pending.len() > MAX_BACKLOG);
        call
    }

    pub fn accepted(&mut self, call: Call) {
        let batches = self.pending.iter_mut().filter(|batch| batch.call == call);
        batches.for_each(|batch| batch.held = false);
        self.advance();
    }

    /// Takes back a call that failed. Commands cannot be taken out of the model, so they count
    /// as done: a retry must not clash with them.
    pub fn refused(&mut self, call: Call) {
        let (refused, kept) = self.pending.drain(..).partition(|batch| batch.call == call);
        self.pending = kept;
        for Pending { job, .. } in refused {
            for signal in &job.signals {
                if let Some(semaphore) = self.binary(signal.semaphore) {
                    semaphore.submitted -= 1;
                }
            }
        }
        self.model.host = self.everything();
    }

    /// All that was replayed so far.
    fn everything(&mut self) -> Clock {
        let mut all = self.model.host.clone();
        for queue in self.queues.values_mut() {
            all.join(&queue.order.set_event(Stages::ALL_COMMANDS).clock);
            all.join(&queue.binds);
        }
        all
    }

    /// Replays every batch that can be.
    pub fn advance(&mut self) {
        let (mut index, mut blocked) = (0, Vec::new());
        while let Some(batch) = self.pending.get(index) {
            let in_order = matches!(batch.job.payload, Payload::Commands(_));
            let reached = |wait: &SemaphoreUse| {
                self.semaphores
                    .get(&wait.semaphore)
                    .is_none_or(|s| s.reaching(wait.value).is_some())
            };
            if batch.held
                || in_order && blocked.contains(&batch.queue)
                || !batch.job.waits.iter().all(reached)
                || !batch
                    .host_events
                    .iter()
                    .all(|event| self.model.events.contains_key(event))
            {
                if in_order && !blocked.contains(&batch.queue) {
                    blocked.push(batch.queue);
                }
                index += 1;
            } else {
                self.replay(index);
                (index, blocked) = (0, Vec::new());
            }
        }
    }

    /// Replays batches whose signal the layer has not seen, for as long as `needed`. That signal
    /// came from outside the device, after who knows what.
    fn force(&mut self, needed: impl Fn(&Self) -> bool) {
        if needed(self) {
            // Another thread may see a bind end before the call that submitted it returns.
            self.pending.iter_mut().for_each(|batch| batch.held = false);
            self.advance();
        }
        while needed(self) && !self.pending.is_empty() {
            self.model.host = self.everything();
            self.replay(0);
            self.advance();
        }
    }

    fn replay(&mut self, index: usize) {
        let Some(Pending {
            job,
            queue,
            fence,
            from_outside,
            ..
        }) = self.pending.remove(index)
        else {
            return;
        };
        let outside = if from_outside {
            self.everything()
        } else {
            Clock::default()
        };
        let Some(queue) = self.queues.get_mut(&queue) else {
            return;
        };
        let mut before = self.model.host.clone();
        for wait in &job.waits {
            let mut signal = outside.clone();
            let semaphore = self.semaphores.get(&wait.semaphore);
            semaphore
                .and_then(|s| s.reaching(wait.value))
                .inspect(|clock| signal.join(clock));
            before.join(&signal);
            if let Payload::Commands(_) = job.payload {
                queue.order.wait(wait.stages, &signal);
            }
        }

        match &job.payload {
            Payload::Commands(script) => {
                queue.order.trim(&self.model.host);
                Replay::run(&mut self.model, &mut queue.order, script);
            }
            Payload::Binds(entries) => {
                let stamp = next_bind(&mut self.chains, &mut self.slots, &before);
                let Model {
                    resources,
                    cells,
                    host,
                    findings,
                    serial,
                    ..
                } = &mut self.model;
                *serial += 1;
                for entries in entries.chunk_by(|a, b| Arc::ptr_eq(&a.tiling, &b.tiling)) {
                    if let Some(sparse) = resources.get_mut(&entries[0].tiling.resource.id) {
                        sparse.bind(entries, (*serial, stamp, &before), host, cells, findings);
                    }
                }
                before.add(stamp);
                queue.binds.join(&before);
            }
        }

        let mut covered = |stages| match job.payload {
            Payload::Commands(_) => queue.order.signal(stages, &before),
            Payload::Binds(_) => before.clone(),
        };
        for signal in &job.signals {
            if let Some(semaphore) = self.semaphores.get_mut(&signal.semaphore) {
                semaphore.signal(signal.value, covered(signal.stages), &self.model.host);
            }
        }
        // A fence comes after the last batch of commands, but after every batch of binds.
        let last = || self.pending.iter().all(|batch| batch.fence != fence);
        if fence != vk::Fence::null() && (matches!(job.payload, Payload::Binds(_)) || last()) {
            self.fences
                .entry(fence)
                .or_default()
                .join(&covered(Stages::ALL_COMMANDS));
        }
    }

    pub fn host_signal(&mut self, handle: vk::Semaphore, value: u64) {
        if let Some(semaphore) = self.semaphores.get_mut(&handle) {
            semaphore.signal(value, self.model.host.clone(), &self.model.host);
        }
        self.advance();
    }

    /// What a goal covers, once all that leads to it was replayed.
    fn covered_by(&self, goal: Goal) -> Option<&Clock> {
        match goal {
            Goal::Fence(fence) if self.pending.iter().any(|batch| batch.fence == fence) => None,
            Goal::Fence(fence) => self.fences.get(&fence),
            Goal::Value(semaphore, value) => self.semaphores.get(&semaphore)?.reaching(value),
        }
    }

    /// The host has seen one of these goals reached. It has learnt only what they all cover.
    pub fn reached_any(&mut self, goals: &[Goal]) {
        let leads_to = |batch: &Pending, goal: Goal| match goal {
            Goal::Fence(fence) => batch.fence == fence,
            Goal::Value(semaphore, value) => batch
                .job
                .signals
                .iter()
                .any(|s| s.semaphore == semaphore && s.value >= value),
        };
        self.force(|schedule| {
            goals
                .iter()
                .all(|&goal| schedule.covered_by(goal).is_none())
                && schedule
                    .pending
                    .iter()
                    .any(|b| goals.iter().any(|&goal| leads_to(b, goal)))
        });
        let clocks = goals
            .iter()
            .filter_map(|&goal| self.covered_by(goal).cloned());
        match (clocks.reduce(Clock::common), goals) {
            (Some(clock), _) => self.model.host.join(&clock),
            // The value was signalled outside the device.
            (None, &[Goal::Value(semaphore, value)]) => {
                self.model.host = self.everything();
                self.host_signal(semaphore, value);
            }
            (None, _) => {}
        }
    }

    /// The host has waited for one queue, or for all.
    pub fn idle(&mut self, only: Option<vk::Queue>) {
        let chosen = |queue: vk::Queue| only.is_none_or(|only| only == queue);
        self.force(|schedule| schedule.pending.iter().any(|batch| chosen(batch.queue)));
        for (_, queue) in self.queues.iter_mut().filter(|queue| chosen(*queue.0)) {
            let done = queue
                .order
                .signal(Stages::ALL_COMMANDS, &queue.binds.clone());
            self.model.host.join(&done);
        }
    }

    pub fn present(
        &mut self,
        waits: &[vk::Semaphore],
        images: impl Iterator<Item = (vk::SwapchainKHR, u32)>,
    ) {
        let mut clock = Clock::default();
        for &wait in waits {
            if let Some(semaphore) = self.binary(wait) {
                semaphore.unconsumed = false;
                semaphore
                    .reaching(semaphore.submitted)
                    .inspect(|signal| clock.join(signal));
            }
        }
        self.presents
            .extend(images.map(|image| (image, clock.clone())));
    }

    /// An image comes back from the display after all that its last present waited for.
    pub fn acquire(
        &mut self,
        image: (vk::SwapchainKHR, u32),
        semaphore: vk::Semaphore,
        fence: vk::Fence,
    ) {
        let clock = self.presents.get(&image).cloned().unwrap_or_default();
        if let Some(semaphore) = self.semaphores.get_mut(&semaphore) {
            (semaphore.submitted, semaphore.unconsumed) = (semaphore.submitted + 1, true);
            semaphore.signal(semaphore.submitted, clock.clone(), &self.model.host);
        }
        if fence != vk::Fence::null() {
            self.fences.insert(fence, clock);
        }
    }
}

/// Stamps a bind as the next of a chain whose end it follows, or as the first of a new one.
fn next_bind(chains: &mut VecDeque<Stamp>, slots: &mut usize, before: &Clock) -> Stamp {
    let followed = chains.iter().rposition(|&end| before.has(end));
    let index = followed.or((chains.len() == MAX_CHAINS).then_some(0));
    let mut stamp = index
        .and_then(|index| chains.remove(index))
        .unwrap_or_else(|| {
            *slots += 1;
            Stamp {
                lane: *slots - 1,
                stages: StageSet::BIND,
                position: 0,
            }
        });
    stamp.position += 1;
    chains.push_back(stamp);
    stamp
}
