//! The work that the runtime does unasked, so that a command finds what it expects in its tiles.
//!
//! A call plans its repairs without changing anything, has the host provide for them, and only then
//! records them: the first halves of the carries, the discards, the clears, and the second halves.
//! Packed tiles are repaired a whole tail at a time.

mod carries;
mod clears;
mod discards;
mod orphans;

use self::carries::{Carry, Source};
use self::clears::Clear;
use super::{Host, Model};
use crate::access::Access;
use crate::commands::Commands;
use crate::error::Result;
use crate::hash::{Map, Set};
use crate::ids::ResourceId;
use crate::pools::Slot;
use crate::table::{Flag, Node, Place};

/// The repairs that one call needs.
#[derive(Debug, Default)]
pub(super) struct Repairs {
    carries: Vec<Carry>,
    carried: Set<Place>,
    /// Each slot's source, and how many carries read it.
    sources: Map<Slot, (Source, u32)>,
    clears: Vec<Clear>,
    cleared: Set<Place>,
    /// Subresources.
    discards: Vec<(ResourceId, u32)>,
}

impl Repairs {
    pub fn is_empty(&self) -> bool {
        self.carries.is_empty() && self.clears.is_empty() && self.discards.is_empty()
    }

    pub fn clear(&mut self) {
        self.carries.clear();
        self.carried.clear();
        self.sources.clear();
        self.clears.clear();
        self.cleared.clear();
        self.discards.clear();
    }

    /// The tiles that the repairs read or write under the present mappings.
    pub fn places(&self) -> impl Iterator<Item = Place> {
        let sources = self
            .carries
            .iter()
            .filter(|carry| !carry.from.orphaned)
            .map(|carry| carry.from.place);
        sources.chain(self.carries.iter().map(|carry| carry.to))
    }
}

impl Model {
    /// Gets the temporaries and views for `repairs`. This is their last step that can fail.
    pub(super) fn provide(&self, host: &mut dyn Host, repairs: &mut Repairs) -> Result<()> {
        if !repairs.carries.is_empty() {
            let mut room = host.temporary(
                repairs
                    .carries
                    .iter()
                    .map(|carry| self.unit_bytes(carry.to))
                    .sum(),
            )?;
            for carry in &mut repairs.carries {
                carry.saved = room.take(self.unit_bytes(carry.to));
            }
        }
        for clear in &mut repairs.clears {
            let (mip, layer) = self.resources[clear.place.resource.0]
                .tiling
                .split(clear.texels.subresource);
            clear.view = host.view(clear.place.resource, mip, layer)?;
        }
        Ok(())
    }

    /// Records `repairs` between two full barriers, and notes their effects.
    pub(super) fn repair(&mut self, repairs: &mut Repairs, commands: &mut Commands) {
        self.repairing = true;
        commands.full_barrier();
        let mut before = std::mem::take(&mut self.open.before);
        for carry in &repairs.carries {
            if carry.from.orphaned {
                before.open();
            }
            self.save(
                carry,
                if carry.from.orphaned {
                    &mut before
                } else {
                    commands
                },
            );
        }
        self.open.before = before;
        for &(id, subresource) in &repairs.discards {
            self.discard(id, subresource, commands);
        }
        if !repairs.clears.is_empty() {
            commands.full_barrier();
            self.record_clears(&mut repairs.clears, commands);
            commands.full_barrier();
        }
        repairs
            .carries
            .sort_unstable_by_key(|carry| (carry.round, carry.to.resource, carry.to.tile));
        for round in repairs.carries.chunk_by(|a, b| a.round == b.round) {
            commands.transfer_barrier();
            round.iter().for_each(|carry| self.restore(carry, commands));
        }
        commands.full_barrier();

        for carry in &repairs.carries {
            self.each_node(carry.to, |model, node| {
                model.table.set(node, Flag::Behind, false);
                // One carry to a slot has made all its other targets stale, but for its own end.
                if carry.round < 2 && !model.table[node].slot.is_null() {
                    model.spoil_others(node, false, true);
                }
            });
        }
        for &place in &repairs.cleared {
            self.each_node(place, Self::make_fresh);
        }
    }

    /// Visits the entries of `place`'s tail, or of `place` alone if it is a standard tile.
    pub(super) fn each_node(&mut self, place: Place, mut visit: impl FnMut(&mut Self, Node)) {
        for tile in self.unit(place).tiles() {
            if let Some(node) = self.resources[place.resource.0].directory.node(tile) {
                visit(self, node);
            }
        }
    }

    /// Records `repairs` among the open batch's commands.
    pub(super) fn repair_in_batch(&mut self, repairs: &mut Repairs) {
        let mut after = std::mem::take(&mut self.open.after);
        self.repair(repairs, &mut after);
        self.open.after = after;
        self.transfers.clear();
        self.discarding |= !repairs.discards.is_empty();
        for place in repairs.places() {
            self.each_node(place, |model, node| {
                model.table.set(node, Flag::Touched, true)
            });
        }
    }

    /// Records `repairs` in a renderer's command buffer.
    pub(super) fn repair_in_prepared(&mut self, repairs: &mut Repairs, commands: &mut Commands) {
        self.repair(repairs, commands);
        for place in repairs.places() {
            self.hold(place.resource, self.unit(place));
            self.each_node(place, |model, node| {
                model
                    .hazards
                    .mark(model.table[node].slot, Some(place), Access::TRANSFER_WRITE);
            });
        }
        for &(id, subresource) in &repairs.discards {
            self.hold(id, self.subresource_runs(id, subresource));
        }
        self.hazards.barrier(Access::ANY, Access::ANY);
    }
}
