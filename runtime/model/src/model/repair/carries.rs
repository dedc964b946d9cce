//! A *carry* copies a tile from one mapping, through a temporary, to a mapping of the same slot.
//! That takes rendered data to a mapping that is behind. From a mapping to itself, it preserves a
//! tile across a clear or a discard.

use super::Repairs;
use crate::commands::{Bytes, Commands, End, Linear, Op};
use crate::error::{Error, Result};
use crate::model::Model;
use crate::model::touch::Touch;
use crate::pools::Slot;
use crate::rules::{Contents, compatible};
use crate::table::{Flag, Place};
use crate::texels::TexelBox;

#[derive(Clone, Copy, Debug)]
pub(super) struct Source {
    pub place: Place,
    /// Whether it is bound only until the open batch's binds.
    pub orphaned: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Carry {
    pub from: Source,
    pub to: Place,
    /// How many earlier carries write the same slot.
    pub round: u32,
    pub saved: Bytes,
}

impl Model {
    /// Checks that `touch` may see its slot's data, and plans the carry if it needs one.
    /// A copy that covers its tile needs neither.
    pub(in crate::model) fn plan_read(&self, repairs: &mut Repairs, touch: &Touch) -> Result<()> {
        let overwrites = !touch.access.reads();
        if touch.slot.is_null()
            || !self.table.has(touch.node, Flag::Watch)
            || touch.whole && touch.access.is_copy_write()
        {
            return Ok(());
        }
        let result = self.plan_intact(repairs, touch, false);
        // A shader may skip texels, so it gets the old data where that can be had. A tail can only be
        // written piece by piece, so its first piece recycles it.
        if overwrites && (touch.whole || touch.packed) {
            Ok(())
        } else {
            result
        }
    }

    /// As `plan_read`, for any touch. With `always`, a tile that is not behind is carried to itself.
    pub(in crate::model) fn plan_intact(
        &self,
        repairs: &mut Repairs,
        touch: &Touch,
        always: bool,
    ) -> Result<()> {
        let tile = || self.named(touch.place);
        self.readable(touch.slot, touch.place)
            .map_err(|reason| Error::IncompatibleRead {
                tile: tile(),
                reason,
            })?;
        let behind = self.table.has(touch.node, Flag::Behind);
        let to = self.leader(touch.place);
        if !(behind || always) || repairs.carried.contains(&to) {
            return Ok(());
        }
        self.resources[to.resource.0]
            .tiling
            .require_single_sampled("carrying a rendered tile to another mapping")?;
        let (from, round) = match repairs.sources.get(&touch.slot) {
            _ if !behind => (
                Source {
                    place: to,
                    orphaned: false,
                },
                0,
            ),
            Some(&(source, round)) if self.can_carry(source.place, touch.place) => (source, round),
            known => {
                let source = self.source(touch.slot, touch.place);
                (
                    source.ok_or_else(|| Error::RenderedMappingGone { tile: tile() })?,
                    known.map_or(0, |known| known.1),
                )
            }
        };
        repairs.sources.insert(touch.slot, (from, round + 1));
        repairs.carried.insert(to);
        repairs.carries.push(Carry {
            from,
            to,
            round,
            saved: Bytes::default(),
        });
        Ok(())
    }

    pub(super) fn can_carry(&self, from: Place, to: Place) -> bool {
        compatible(self.tile_format(from), Contents::Any, self.tile_format(to)).is_ok()
    }

    /// A mapping through which `slot`'s rendered data can be read and copied to `reader`.
    pub(super) fn source(&self, slot: Slot, reader: Place) -> Option<Source> {
        let users = self.table.users(self.pools[slot].head);
        let live = users.filter(|&node| !self.table.has(node, Flag::Behind));
        let live = live.map(|node| Source {
            place: self.table.place(node),
            orphaned: false,
        });
        let orphan = self.orphans.get(&slot).map(|&place| Source {
            place,
            orphaned: true,
        });
        live.chain(orphan)
            .find(|source| self.can_carry(source.place, reader))
    }

    pub(super) fn unit_bytes(&self, place: Place) -> u64 {
        let tiling = &self.resources[place.resource.0].tiling;
        tiling
            .boxes_of(place.tile)
            .map(|texels| Bytes::padded(tiling.span(texels.extent).iter().product()))
            .sum()
    }

    /// Each box of a carry's destination, with its place in the temporary.
    fn saved_boxes(&self, carry: &Carry) -> impl Iterator<Item = (TexelBox, Linear)> {
        let tiling = &self.resources[carry.to.resource.0].tiling;
        let mut room = carry.saved;
        tiling.boxes_of(carry.to.tile).map(move |texels| {
            let start = room.take(tiling.span(texels.extent).iter().product());
            (texels, Linear::tight(start, tiling, texels.extent))
        })
    }

    pub(super) fn save(&self, carry: &Carry, commands: &mut Commands) {
        let source = &self.resources[carry.from.place.resource.0];
        for (from, (to, saved)) in source
            .tiling
            .boxes_of(carry.from.place.tile)
            .zip(self.saved_boxes(carry))
        {
            let extent = [0, 1, 2].map(|axis| from.extent[axis].min(to.extent[axis]));
            if extent != to.extent {
                // The source is an edge tile. What it lacks must not be left-overs of other work.
                commands
                    .ops
                    .push(Op::Zero(saved.start, self.unit_bytes(carry.to)));
                commands.transfer_barrier();
            }
            commands.copy(
                &source.tiling,
                source.end(&from),
                End::Linear(saved),
                extent,
            );
        }
    }

    pub(super) fn restore(&self, carry: &Carry, commands: &mut Commands) {
        let resource = &self.resources[carry.to.resource.0];
        for (to, saved) in self.saved_boxes(carry) {
            commands.copy(
                &resource.tiling,
                End::Linear(saved),
                resource.end(&to),
                to.extent,
            );
        }
    }
}
