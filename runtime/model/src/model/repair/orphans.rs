//! An *orphan* is a rendered slot that loses the mapping that could read it. Its data has to be
//! saved before the open batch's binds. A command that needs it sooner asks for that; sealing does
//! it for every orphan that some other target still maps.

use ash::vk;

use super::Repairs;
use super::carries::{Carry, Source};
use crate::commands::Bytes;
use crate::error::Result;
use crate::model::transfer::Work;
use crate::model::{Host, Model};
use crate::policy::StalePolicy;
use crate::pools::Slot;
use crate::table::{Flag, Node, Place};

impl Model {
    /// A target's tile is about to lose its slot.
    pub(in crate::model) fn note_orphan(&mut self, node: Node) {
        let entry = self.table[node];
        if !entry.slot.is_null()
            && entry.slot == entry.bound
            && self.pools[entry.slot].rendered
            && !self.table.has(node, Flag::Behind)
        {
            self.orphans.insert(entry.slot, self.table.place(node));
        }
    }

    /// Where an orphan's data has to go: to a target that maps it and is behind, or, under the
    /// preserve policy, back through the leaving mapping, which makes it plain data.
    fn heir(&self, slot: Slot, orphan: Place) -> Option<Place> {
        let resource = &self.resources[orphan.resource.0];
        let copyable = resource.tiling.samples == vk::SampleCountFlags::TYPE_1;
        if !copyable
            || !self.pools.holds(slot)
            || !self.pools[slot].rendered
            || self.readable(slot, orphan).is_err()
        {
            return None;
        }
        self.source(slot, orphan).filter(|source| source.orphaned)?;
        let mut users = self
            .table
            .users(self.pools[slot].head)
            .map(|node| self.table.place(node));
        let user = users
            .find(|&user| !self.resources[user.resource.0].dropped && self.can_carry(orphan, user));
        user.or((resource.policy == StalePolicy::Preserve).then_some(orphan))
    }

    /// Forgets the orphans of dropped resources that no one is left to inherit.
    pub(in crate::model) fn forget_needless_orphans(&mut self) {
        let mut orphans = std::mem::take(&mut self.orphans);
        orphans.retain(|&slot, place| {
            let resource = &self.resources[place.resource.0];
            !resource.dropped
                || self.pools[slot].head != Node::NONE
                || resource.policy == StalePolicy::Preserve
        });
        self.orphans = orphans;
    }

    /// Saves the orphans that anything could still read.
    pub(in crate::model) fn rescue_orphans(
        &mut self,
        host: &mut dyn Host,
        work: &mut Work,
    ) -> Result<()> {
        if self.orphans.is_empty() {
            return Ok(());
        }
        let (inherited, mut settled) = (&mut work.repairs, Repairs::default());
        for (&slot, &place) in &self.orphans {
            let Some(heir) = self.heir(slot, place) else {
                continue;
            };
            let mapped = self.slot(&self.resources[heir.resource.0], heir.tile) == slot;
            let repairs = if mapped {
                &mut *inherited
            } else {
                &mut settled
            };
            let to = self.leader(heir);
            if repairs.carried.insert(to) {
                let from = Source {
                    place,
                    orphaned: true,
                };
                repairs.carries.push(Carry {
                    from,
                    to,
                    round: 0,
                    saved: Bytes::default(),
                });
            }
            if !mapped {
                work.slots.insert(slot);
            }
        }
        self.provide(host, inherited)?;
        self.provide(host, &mut settled)?;

        if !inherited.is_empty() {
            self.repair_in_batch(inherited);
        }
        if !settled.is_empty() {
            let mut before = std::mem::take(&mut self.open.before);
            before.full_barrier();
            settled
                .carries
                .iter()
                .for_each(|carry| self.save(carry, &mut before));
            before.transfer_barrier();
            settled
                .carries
                .iter()
                .for_each(|carry| self.restore(carry, &mut before));
            self.open.before = before;
            for &slot in &work.slots {
                self.pools[slot].rendered = false;
            }
        }
        self.orphans.clear();
        Ok(())
    }
}
