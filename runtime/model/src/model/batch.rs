//! Sealing the open batch: from dirty entries to a bind plan.

use super::{Host, Model};
use crate::binds::{Binds, Planner};
use crate::commands::Commands;
use crate::error::Result;
use crate::table::{Flag, bits};

/// A unit of pending work. Its four parts run in this order, and any of them may be empty.
///
/// A layout transition counts as a write to all of an image's memory, so a new image has its first
/// one in `before`, while it has no pool tile yet.
#[derive(Debug, Default)]
pub struct Batch {
    /// Binds of metadata, which must precede an image's first transition.
    pub setup: Binds,
    /// Commands that need the old mappings.
    pub before: Commands,
    /// The mapping changes.
    pub binds: Binds,
    /// Whether `binds` must wait for all earlier commands, and not only for earlier binds.
    pub wait: bool,
    /// Commands that need the new mappings.
    pub after: Commands,
}

impl Batch {
    fn is_empty(&self) -> bool {
        self.setup.is_empty()
            && self.before.is_empty()
            && self.binds.is_empty()
            && self.after.is_empty()
    }
}

impl Model {
    /// Seals the open batch, so that later calls come after it.
    pub fn seal(&mut self, host: &mut dyn Host) -> Result<()> {
        self.with_work(|model, work| model.rescue_orphans(host, work))?;
        for id in self.new_images.drain(..) {
            let image = &mut self.resources[id.0];
            self.open.setup.opaque.append(&mut image.metadata);
            self.open.setup.close_group(image.handle);
            self.open.before.new_images.extend(image.resting());
        }
        self.table.clear_touched();
        self.discarding = false;
        self.transfers.clear();
        self.plan_binds();

        let open = &mut self.open;
        open.before.close();
        open.after.close();
        open.wait = !open.binds.is_empty() && (open.wait || !open.before.is_empty());
        if open.wait || !open.before.is_empty() || !open.after.is_empty() {
            self.hazards.forget_submitted(self.prepared);
            self.unordered_remap &= self.prepared;
        }
        self.unasked_work = !open.wait && (self.unasked_work || !open.before.is_empty())
            || self.repairing
            || !open.after.borrowed.is_empty();
        self.repairing &= self.prepared;
        if !open.is_empty() {
            let next = self.spare_batches.pop().unwrap_or_default();
            self.sealed.push_back(std::mem::replace(open, next));
        }
        Ok(())
    }

    fn plan_binds(&mut self) {
        let mut dirty = std::mem::take(&mut self.table.dirty);
        dirty.sort_unstable_by_key(|&leaf| {
            (self.table.leaf(leaf).resource, self.table.leaf(leaf).first)
        });
        let mut rest = &dirty[..];
        while let Some(&first) = rest.first() {
            let id = self.table.leaf(first).resource;
            let (leaves, later) =
                rest.split_at(rest.partition_point(|&leaf| self.table.leaf(leaf).resource == id));
            rest = later;

            let resource = &mut self.resources[id.0];
            let (binds, merge) = (&mut self.open.binds, !self.one_bind_per_tile);
            let mut planner = Planner::new(
                binds,
                &self.pools,
                &resource.tiling,
                resource.handle,
                resource.zeros,
                merge,
            );
            for &index in leaves {
                let leaf = self.table.leaf_mut(index);
                for place in bits(std::mem::take(&mut leaf[Flag::Dirty])) {
                    let entry = &mut leaf.entries[place as usize];
                    if std::mem::replace(&mut entry.bound, entry.slot) != entry.slot {
                        planner.add(leaf.first + place, entry.slot);
                    }
                }
                if leaf[Flag::Mapped] | leaf[Flag::Stale] == 0 {
                    self.table.remove_leaf(&mut resource.directory, index);
                }
            }
            planner.finish();
        }
        dirty.clear();
        self.table.dirty = dirty;
    }

    /// Takes the oldest sealed batch.
    pub fn take_batch(&mut self) -> Option<Batch> {
        self.sealed.pop_front()
    }

    /// Takes back a batch that was sent, for its allocations.
    pub fn recycle(&mut self, mut batch: Batch) {
        const KEPT: usize = 8;
        if self.spare_batches.len() < KEPT {
            batch.setup.clear();
            batch.before.clear();
            batch.binds.clear();
            batch.after.clear();
            batch.wait = false;
            self.spare_batches.push(batch);
        }
    }

    /// Whether a renderer's command buffer is prepared and not yet submitted.
    pub fn is_prepared(&self) -> bool {
        self.prepared
    }

    /// The prepared command buffers follow the batches sealed so far, and precede all later calls.
    pub fn submitted(&mut self) {
        (self.prepared, self.repairing) = (false, false);
        self.hazards.submitted();
        for id in self.holders.drain(..) {
            self.resources[id.0].held.clear();
        }
    }
}
