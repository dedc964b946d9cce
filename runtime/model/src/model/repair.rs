//! The work that the runtime does unasked, so that a command finds what it expects in its tiles.
//!
//! A *carry* copies a tile from one mapping, through a temporary, to a mapping of the same slot.
//! That takes rendered data to a mapping that is behind. From a mapping to itself, with a clear in
//! between, it preserves a stale tile. Packed tiles are carried and cleared a whole tail at a time.
//!
//! An *orphan* is a rendered slot that loses the mapping that could read it. Its data has to be
//! saved before the open batch's binds. A command that needs it sooner asks for that; sealing does
//! it for every orphan that some other target still maps.

use ash::vk;

use super::touch::Touch;
use super::transfer::Work;
use super::{Host, Model};
use crate::access::Access;
use crate::commands::{Bytes, Commands, End, Linear, Op};
use crate::error::{Error, Result};
use crate::hash::{Map, Set};
use crate::policy::{ClearValue, StalePolicy};
use crate::pools::Slot;
use crate::rules::{Contents, compatible};
use crate::table::{Flag, Node, Place};
use crate::texels::TexelBox;

#[derive(Clone, Copy, Debug)]
struct Source {
    place: Place,
    /// Whether it is bound only until the open batch's binds.
    orphaned: bool,
}

#[derive(Clone, Copy, Debug)]
struct Carry {
    from: Source,
    to: Place,
    /// How many earlier carries write the same slot.
    round: u32,
    saved: Bytes,
}

#[derive(Clone, Copy, Debug)]
struct Clear {
    place: Place,
    texels: TexelBox,
    value: ClearValue,
    view: vk::ImageView,
}

/// The repairs that one call needs.
#[derive(Debug, Default)]
pub(super) struct Repairs {
    carries: Vec<Carry>,
    carried: Set<Place>,
    /// Each slot's source, and how many carries read it.
    sources: Map<Slot, (Source, u32)>,
    clears: Vec<Clear>,
    cleared: Set<Place>,
}

impl Repairs {
    pub fn is_empty(&self) -> bool {
        self.carries.is_empty() && self.clears.is_empty()
    }

    pub fn clear(&mut self) {
        self.carries.clear();
        self.carried.clear();
        self.sources.clear();
        self.clears.clear();
        self.cleared.clear();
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
    /// Checks that `touch` may see its slot's data, and plans the carry if it needs one.
    /// A write that covers its tile needs neither.
    pub(super) fn plan_read(&self, repairs: &mut Repairs, touch: &Touch) -> Result<()> {
        let overwrites = !touch.access.reads();
        if touch.slot.is_null()
            || !self.table.has(touch.node, Flag::Watch)
            || overwrites && touch.whole
        {
            return Ok(());
        }
        let result = self.plan_intact(repairs, touch, false);
        // A tail can only be written piece by piece, so its first piece recycles it.
        if overwrites && touch.packed {
            Ok(())
        } else {
            result
        }
    }

    /// As `plan_read`, for any touch. With `always`, a tile that is not behind is carried to itself.
    pub(super) fn plan_intact(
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

    fn can_carry(&self, from: Place, to: Place) -> bool {
        compatible(self.tile_format(from), Contents::Any, self.tile_format(to)).is_ok()
    }

    /// A mapping through which `slot`'s rendered data can be read and copied to `reader`.
    fn source(&self, slot: Slot, reader: Place) -> Option<Source> {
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

    /// Plans the clear of a stale tile. Of a tail it spares the fresh mips, unless it is preserved.
    pub(super) fn plan_clear(&self, repairs: &mut Repairs, place: Place, value: ClearValue) {
        let (place, resource) = (self.leader(place), &self.resources[place.resource.0]);
        if repairs.cleared.insert(place) {
            let fresh = |texels: &TexelBox| {
                resource.tiling.is_packed_mip(texels.subresource)
                    && resource.is_fresh(texels.subresource)
            };
            let stale = resource
                .tiling
                .boxes_of(place.tile)
                .filter(|texels| !fresh(texels));
            repairs.clears.extend(stale.map(|texels| Clear {
                place,
                texels,
                value,
                view: vk::ImageView::null(),
            }));
        }
    }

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

    fn unit_bytes(&self, place: Place) -> u64 {
        let tiling = &self.resources[place.resource.0].tiling;
        tiling
            .boxes_of(place.tile)
            .map(|texels| Bytes::padded(tiling.span(texels.extent).iter().product()))
            .sum()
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

    /// Each box of a carry's destination, with its place in the temporary.
    fn saved_boxes(&self, carry: &Carry) -> impl Iterator<Item = (TexelBox, Linear)> {
        let tiling = &self.resources[carry.to.resource.0].tiling;
        let mut room = carry.saved;
        tiling.boxes_of(carry.to.tile).map(move |texels| {
            let start = room.take(tiling.span(texels.extent).iter().product());
            (texels, Linear::tight(start, tiling, texels.extent))
        })
    }

    fn save(&self, carry: &Carry, commands: &mut Commands) {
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

    fn restore(&self, carry: &Carry, commands: &mut Commands) {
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

    /// One clear command for each subresource and value, with its tiles merged into rectangles.
    fn record_clears(&self, clears: &mut Vec<Clear>, commands: &mut Commands) {
        for (along, across) in [(0, 1), (1, 0)] {
            let key = |clear: &Clear| {
                let TexelBox {
                    subresource,
                    offset,
                    extent,
                } = clear.texels;
                (
                    clear.place.resource,
                    subresource,
                    offset[across],
                    extent[across],
                    offset[along],
                )
            };
            clears.sort_unstable_by_key(key);
            clears.dedup_by(|next, last| {
                let (resource, subresource, offset, extent, _) = key(last);
                let joins = key(next)
                    == (
                        resource,
                        subresource,
                        offset,
                        extent,
                        last.texels.end()[along],
                    );
                if joins {
                    last.texels.extent[along] += next.texels.extent[along];
                }
                joins
            });
        }
        let rect = |TexelBox { offset, extent, .. }: TexelBox| vk::Rect2D {
            offset: vk::Offset2D {
                x: offset[0] as i32,
                y: offset[1] as i32,
            },
            extent: vk::Extent2D {
                width: extent[0] as u32,
                height: extent[1] as u32,
            },
        };
        let subresource = |clear: &Clear| (clear.place.resource, clear.texels.subresource);
        for group in clears.chunk_by(|a, b| subresource(a) == subresource(b)) {
            let Clear {
                place,
                value,
                view,
                texels: mut bounds,
            } = group[0];
            let first = commands.rects.len();
            for clear in group {
                bounds = bounds.hull(&clear.texels);
                commands.rects.push(
                    vk::ClearRect::default()
                        .rect(rect(clear.texels))
                        .layer_count(1),
                );
            }
            let resource = &self.resources[place.resource.0];
            let (aspect, rects) = (resource.tiling.info.aspect, first..commands.rects.len());
            commands.ops.push(Op::Clear {
                view,
                aspect,
                value,
                area: rect(bounds),
                rects,
            });
            resource
                .resting()
                .into_iter()
                .for_each(|image| commands.borrow(image));
        }
    }

    /// A target's tile is about to lose its slot.
    pub(super) fn note_orphan(&mut self, node: Node) {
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
    pub(super) fn forget_needless_orphans(&mut self) {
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
    pub(super) fn rescue_orphans(&mut self, host: &mut dyn Host, work: &mut Work) -> Result<()> {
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

    /// Records `repairs` among the open batch's commands.
    pub(super) fn repair_in_batch(&mut self, repairs: &mut Repairs) {
        let mut after = std::mem::take(&mut self.open.after);
        self.repair(repairs, &mut after);
        self.open.after = after;
        self.transfers.clear();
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
        self.hazards.barrier(Access::ANY, Access::ANY);
    }
}
