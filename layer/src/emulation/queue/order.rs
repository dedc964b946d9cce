//! Under `hostile`: which earlier jobs a job is ordered after, by semaphores and host waits alone.
//!
//! A bind signals on time, but its mappings are *parked*. They land when something waits for one
//! of its signals, or else after the next submission that touches a sparse resource, which has so
//! run against the old mappings. Nothing here depends on how fast any thread is.

use std::ops::RangeInclusive;

use ash::vk;

use super::schedule::{Job, Seen};
use crate::emulation::space::{Run, Space};

/// A signal that nothing has waited for yet, and the jobs that it stands for.
struct Signal {
    what: Seen,
    /// The least timeline value that only this signal reaches.
    ends_waits_from: u64,
    jobs: RangeInclusive<u64>,
    binds: bool,
}

#[derive(Default)]
pub struct Order {
    signals: Vec<Signal>,
    parked: Vec<(u64, vk::Queue, Vec<Run>)>,
}

impl Order {
    pub fn park(&mut self, job: &Job, runs: Vec<Run>) {
        if !runs.is_empty() {
            self.parked.push((job.number, job.queue, runs));
        }
    }

    fn land(&mut self, space: &mut Space, wanted: impl Fn(u64, vk::Queue) -> bool) {
        for (_, _, runs) in self.parked.extract_if(.., |bind| wanted(bind.0, bind.1)) {
            space.bind(&runs);
        }
    }

    pub fn land_all(&mut self, space: &mut Space) {
        self.land(space, |_, _| true);
    }

    /// Notes a job's signals. `reached` gives a timeline's value before them.
    pub fn signal(&mut self, job: &Job, reached: impl Fn(vk::Semaphore) -> Option<u64>) {
        let semaphores = job.signals.iter().map(|signal| {
            let from = reached(signal.semaphore).map_or(0, |value| value.saturating_add(1));
            (
                Seen::Semaphore(signal.semaphore, signal.value),
                from,
                job.number,
            )
        });
        let fence =
            (job.fence != vk::Fence::null()).then_some((Seen::Fence(job.fence), 0, job.call));
        for (what, ends_waits_from, first) in semaphores.chain(fence) {
            self.signals.retain(|signal| signal.what != what);
            self.signals.push(Signal {
                what,
                ends_waits_from,
                jobs: first..=job.number,
                binds: job.binds,
            });
        }
    }

    /// Takes in a wait, the host's or a job's.
    pub fn wait(&mut self, space: &mut Space, seen: Seen) {
        if let Seen::Idle(idle) = seen {
            self.land(space, |_, queue| idle.is_none_or(|idle| idle == queue));
            return space.publish(u64::MAX);
        }
        let covered = self
            .signals
            .extract_if(.., |signal| match (signal.what, seen) {
                (Seen::Semaphore(a, _), Seen::Semaphore(b, value)) => {
                    a == b && signal.ends_waits_from <= value
                }
                (what, _) => what == seen,
            });
        for signal in covered.collect::<Vec<_>>() {
            if signal.binds {
                self.land(space, |number, _| signal.jobs.contains(&number));
            } else {
                space.publish(*signal.jobs.end());
            }
        }
    }
}
