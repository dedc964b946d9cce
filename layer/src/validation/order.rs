//! Order within one queue: what its barriers, events and semaphore waits put before each stage.
//!
//! Execution order is eager. Each stage has a clock, and a dependency joins the clocks of its
//! source stages into those of its destination stages, which makes chains come out right.
//!
//! Visibility is lazy, because it matters only where two mappings meet. Barriers go into a log,
//! which is searched for one that makes the write available and one that makes it visible.
//! Semaphores and host waits do both for every write.

use std::collections::VecDeque;
use std::sync::Arc;

use ash::vk::{AccessFlags2 as Flags, PipelineStageFlags2 as Stages};

use super::clock::{Clock, STAGE_COUNT, StageSet, Stamp};
use crate::track::sync::{Scope, with_earlier, with_later};
use crate::track::{Dependency, Region, Resource};

const MAX_LOG: usize = 1 << 14;

/// What a render pass's implicit dependencies do around an automatic layout transition.
const IMPLICIT: Scope = Scope::new(
    Stages::ALL_COMMANDS,
    Flags::from_raw(
        Flags::INPUT_ATTACHMENT_READ.as_raw()
            | Flags::COLOR_ATTACHMENT_READ.as_raw()
            | Flags::COLOR_ATTACHMENT_WRITE.as_raw()
            | Flags::DEPTH_STENCIL_ATTACHMENT_READ.as_raw()
            | Flags::DEPTH_STENCIL_ATTACHMENT_WRITE.as_raw(),
    ),
);

/// The part of a resource that a barrier is limited to. `None` is all memory.
pub type Limit = Option<(Arc<Resource>, Region)>;

struct Barrier {
    position: u64,
    /// The last position in its first scope. For an event that is where it was set.
    reach: u64,
    source: Scope,
    destination: Scope,
    limit: Limit,
}

/// The first scope of an event that is set.
#[derive(Clone, Default)]
pub struct Mark {
    pub clock: Clock,
    pub position: u64,
}

pub struct QueueOrder {
    lane: usize,
    /// Commands with no dependency between them share a position.
    position: u64,
    before: [Clock; STAGE_COUNT],
    /// What semaphore waits have made visible.
    received: Clock,
    /// What the queue's signals so far have covered; each later signal covers it too.
    signalled: Clock,
    log: VecDeque<Barrier>,
    /// Writes up to this position have lost their barriers to the log's cap.
    forgotten: u64,
}

impl QueueOrder {
    pub fn new(lane: usize) -> Self {
        Self {
            lane,
            position: 1,
            before: Default::default(),
            received: Clock::default(),
            signalled: Clock::default(),
            log: VecDeque::new(),
            forgotten: 0,
        }
    }

    /// The stamp of an access that happens now.
    pub fn stamp(&self, stages: StageSet) -> Stamp {
        Stamp {
            lane: self.lane,
            stages,
            position: self.position,
        }
    }

    fn first_scope(&self, stages: Stages) -> Clock {
        let stages = StageSet::of(with_earlier(stages));
        let mut clock = Clock::default();
        stages
            .iter()
            .for_each(|stage| clock.join(&self.before[stage]));
        clock.add(self.stamp(stages));
        clock
    }

    fn hold_back(&mut self, stages: Stages, until: &Clock) {
        for stage in StageSet::of(with_later(stages)).iter() {
            self.before[stage].join(until);
        }
    }

    pub fn wait(&mut self, stages: Stages, signal: &Clock) {
        self.hold_back(stages, signal);
        self.received.join(signal);
    }

    /// What a signal covers. It follows the waits of its own batch, which are `waited`.
    pub fn signal(&mut self, stages: Stages, waited: &Clock) -> Clock {
        let mut clock = self.set_event(stages).clock;
        clock.join(waited);
        self.signalled.join(&clock);
        self.signalled.clone()
    }

    pub fn set_event(&mut self, stages: Stages) -> Mark {
        let mark = Mark {
            clock: self.first_scope(stages),
            position: self.position,
        };
        self.position += 1;
        mark
    }

    /// Applies a pipeline barrier, or a wait for the events that `events` joins.
    pub fn barrier(&mut self, dependencies: &[Dependency], events: Option<&Mark>) {
        // The dependencies of one command do not chain with each other.
        let mut scopes: Vec<((Stages, Stages), Clock)> = Vec::new();
        for dependency in dependencies {
            let (mut source, mut destination) = (dependency.source, dependency.destination);
            let stages = (source.stages, destination.stages);
            if scopes.iter().all(|scope| scope.0 != stages) {
                let first = events.map_or_else(|| self.first_scope(stages.0), |e| e.clock.clone());
                scopes.push((stages, first));
            }
            if dependency.transition.is_some() && (source, destination) == Default::default() {
                (source, destination) = (IMPLICIT, IMPLICIT);
            }
            if !(source.access | destination.access).is_empty() {
                self.log.push_back(Barrier {
                    position: self.position,
                    reach: events.map_or(self.position, |events| events.position),
                    source: source.expanded(),
                    destination: destination.expanded(),
                    limit: dependency.only.clone(),
                });
            }
        }
        for ((_, stages), first) in scopes {
            self.hold_back(stages, &first);
        }
        self.position += 1;
        while self.log.len() > MAX_LOG {
            self.forgotten = self.log.pop_front().map_or(0, |barrier| barrier.position);
        }
    }

    /// Drops the barriers that only concern work which the host knows to be done.
    pub fn trim(&mut self, host: &Clock) {
        let now = self.stamp(StageSet::ALL);
        let done = |barrier: &Barrier| {
            let mut all = Clock::default();
            all.add(Stamp {
                position: barrier.position,
                ..now
            });
            host.contains(&all)
        };
        self.log.drain(..self.log.partition_point(done));
    }

    /// Whether `earlier` ends before the commands from now on reach `stages`.
    pub fn follows(&self, earlier: Stamp, stages: StageSet) -> bool {
        stages.iter().any(|stage| self.before[stage].has(earlier))
    }

    /// Whether a write is available, and visible to an access in `scope` if there is one.
    ///
    /// `coverage` makes a function that is fed the limits of the barriers that fit, one by one,
    /// and says when they have covered the memory in question.
    pub fn sees<F: FnMut(&Limit) -> bool>(
        &self,
        (stamp, write): (Stamp, Scope),
        scope: Option<Scope>,
        coverage: impl Fn() -> F,
    ) -> bool {
        if stamp.lane != self.lane || stamp.position <= self.forgotten || self.received.has(stamp) {
            return true;
        }
        let meets =
            |a: Scope, b: Scope| a.stages.intersects(b.stages) && a.access.intersects(b.access);
        let from = |position| {
            self.log
                .range(self.log.partition_point(|b| b.position < position)..)
        };
        let mut covered = coverage();
        let available = from(stamp.position)
            .find(|b| b.reach >= stamp.position && meets(b.source, write) && covered(&b.limit));
        let mut covered = coverage();
        available.is_some_and(|first| {
            scope.is_none_or(|scope| {
                from(stamp.position).any(|b| {
                    // Each of several limited barriers may do both for its own part.
                    (b.position >= first.position || meets(b.source, write))
                        && meets(b.destination, scope)
                        && covered(&b.limit)
                })
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// No test driver has two queues that can do work.
    #[test]
    fn order_crosses_queues_by_semaphores_and_their_stages_only() {
        let [mut a, mut b, mut c] = [0, 1, 2].map(|index| QueueOrder::new(index * STAGE_COUNT));
        let (copy, compute) = (
            StageSet::of(Stages::COPY),
            StageSet::of(Stages::COMPUTE_SHADER),
        );
        let between = |source, destination| {
            let scope = |stages| Scope::new(stages, Flags::MEMORY_WRITE);
            [Dependency {
                source: scope(source),
                destination: scope(destination),
                only: None,
                transition: None,
            }]
        };
        let before = a.stamp(copy);
        let signal = a.signal(Stages::COPY, &Clock::default());
        let after = a.stamp(copy);

        b.barrier(&between(Stages::ALL_COMMANDS, Stages::ALL_COMMANDS), None);
        assert!(!b.follows(before, copy));
        b.wait(Stages::COMPUTE_SHADER, &signal);
        assert!(b.follows(before, compute) && !b.follows(before, copy));
        b.barrier(&between(Stages::COMPUTE_SHADER, Stages::COPY), None);
        assert!(b.follows(before, copy) && !b.follows(after, copy));

        c.wait(
            Stages::ALL_COMMANDS,
            &b.signal(Stages::COPY, &Clock::default()),
        );
        assert!(c.follows(before, copy) && !c.follows(after, copy));
    }
}
