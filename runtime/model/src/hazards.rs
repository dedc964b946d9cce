//! Finds the barriers that accesses to one slot need.
//!
//! There are two streams of commands. The renderer orders its own accesses through one mapping, as
//! for any resource, so [`Hazards`] looks only at switches between mappings. The runtime's own
//! command buffers hold only transfers, between two full barriers, and [`Transfers`] orders them all.

use std::ops::Range;

use ash::vk;

use crate::access::Access;
use crate::hash::Map;
use crate::pools::Slot;
use crate::table::Place;

/// Accesses of one kind to one slot, merged.
#[derive(Clone, Copy, Debug)]
struct Mark {
    /// The mapping, unless there were several.
    by: Option<Place>,
    access: Access,
    /// How many barriers came before the last of them.
    barriers: u64,
    submission: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Marks {
    write: Option<Mark>,
    reads: Option<Mark>,
}

/// The renderer's accesses since the last point at which all work was ordered.
#[derive(Debug, Default)]
pub(crate) struct Hazards {
    slots: Map<Slot, Marks>,
    /// The latest barrier of each kind: its scopes and its number. Barriers are global, so one that
    /// was made for one slot serves the others.
    barriers: Vec<(Access, Access, u64)>,
    barrier_count: u64,
    /// The number of the submission that is being prepared.
    submission: u64,
    /// The reads that left no mark, because no other mapping shared their slots then.
    unmarked: Access,
}

impl Hazards {
    /// The first scope of the barrier that `access` through `place` needs, if it needs one.
    pub fn needed(&self, slot: Slot, place: Place, access: Access) -> Option<Access> {
        let marks = self.slots.get(&slot)?;
        let reads = marks.reads.filter(|_| access.writes());
        let others = [marks.write, reads]
            .into_iter()
            .flatten()
            .filter(|mark| mark.by != Some(place));
        let unordered = others.filter(|mark| {
            !self.barriers.iter().any(|&(first, second, number)| {
                number > mark.barriers && first.covers(mark.access) && second.covers(access)
            })
        });
        unordered.map(|mark| mark.access).reduce(|a, b| a | b)
    }

    pub fn barrier(&mut self, first: Access, second: Access) {
        const KINDS: usize = 32;
        self.barrier_count += 1;
        self.barriers
            .retain(|old| !(first.covers(old.0) && second.covers(old.1)));
        if self.barriers.len() == KINDS {
            self.barriers.remove(0);
        }
        self.barriers.push((first, second, self.barrier_count));
    }

    /// Notes an access for which the [`needed`](Self::needed) barrier was made.
    pub fn mark(&mut self, slot: Slot, by: Option<Place>, access: Access) {
        let (barriers, submission) = (self.barrier_count, self.submission);
        let new = Mark {
            by,
            access: access.as_source(),
            barriers,
            submission,
        };
        let merged = |old: Mark| Mark {
            by: by.filter(|_| old.by == by),
            access: old.access | new.access,
            ..new
        };
        let marks = self.slots.entry(slot).or_default();
        if access.writes() {
            // What other mappings did before the last barrier is now ordered before this write.
            let open = |old: &Mark| old.by == by || old.barriers == barriers;
            marks.write = Some(marks.write.filter(open).map_or(new, merged));
            marks.reads = marks.reads.filter(open);
        } else {
            marks.reads = Some(marks.reads.map_or(new, merged));
        }
    }

    pub fn unmarked_read(&mut self, access: Access) {
        self.unmarked.stages |= access.stages;
    }

    /// A slot gets a new user with no wait for earlier work, which may be reading it unmarked.
    pub fn assume_read(&mut self, slot: Slot) {
        if !self.unmarked.stages.is_empty() {
            self.mark(slot, None, self.unmarked);
        }
    }

    /// Whether a read through `place` may ever need a barrier against the marked writes.
    pub fn written_by_other(&self, slot: Slot, place: Place) -> bool {
        self.write(slot).is_some_and(|mark| mark.by != Some(place))
    }

    /// Whether a command buffer that is not submitted yet writes `slot`.
    pub fn written_unsubmitted(&self, slot: Slot) -> bool {
        self.write(slot)
            .is_some_and(|mark| mark.submission == self.submission)
    }

    fn write(&self, slot: Slot) -> Option<Mark> {
        self.slots.get(&slot)?.write
    }

    pub fn submitted(&mut self) {
        self.submission += 1;
    }

    /// All submitted work is now ordered before all that follows. `prepared` says whether a
    /// command buffer is among what follows.
    pub fn forget_submitted(&mut self, prepared: bool) {
        let unsubmitted = |mark: &Mark| mark.submission == self.submission;
        self.slots.retain(|_, marks| {
            *marks = Marks {
                write: marks.write.filter(unsubmitted),
                reads: marks.reads.filter(unsubmitted),
            };
            marks.write.is_some() || marks.reads.is_some()
        });
        if !prepared {
            self.unmarked = Access::default();
        }
    }
}

/// A part of one of the caller's buffers, and whether it is written.
pub(crate) type BufferUse = (vk::Buffer, Range<u64>, bool);

/// The runtime's own transfers since their last barrier.
#[derive(Debug, Default)]
pub(crate) struct Transfers {
    /// Whether each slot was written, or only read.
    slots: Map<Slot, bool>,
    buffers: Vec<BufferUse>,
}

impl Transfers {
    /// Notes the accesses of one call, and says whether a barrier must come before them.
    pub fn admit(
        &mut self,
        slots: impl Iterator<Item = (Slot, bool)> + Clone,
        buffer: Option<BufferUse>,
    ) -> bool {
        /// Past this many, a barrier is cheaper than the search.
        const BUFFERS: usize = 256;
        let clash = slots.clone().any(|(slot, write)| {
            self.slots
                .get(&slot)
                .is_some_and(|&written| written || write)
        }) || buffer.as_ref().is_some_and(|(buffer, bytes, write)| {
            self.buffers.len() == BUFFERS
                || self.buffers.iter().any(|(other, used, written)| {
                    other == buffer
                        && (*write || *written)
                        && used.start < bytes.end
                        && bytes.start < used.end
                })
        });
        if clash {
            self.clear();
        }
        for (slot, write) in slots {
            *self.slots.entry(slot).or_default() |= write;
        }
        self.buffers.extend(buffer);
        clash
    }

    pub fn clear(&mut self) {
        self.slots.clear();
        self.buffers.clear();
    }
}
