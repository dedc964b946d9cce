//! What writes and remaps do to what is known of tiles: the state behind [`crate::rules`].

use super::touch::Touch;
use super::transfer::Work;
use super::{Model, Resource};
use crate::error::{Argument, Result};
use crate::ids::ResourceId;
use crate::pools::Slot;
use crate::region::Region;
use crate::rules::{Contents, Incompatibility, TileFormat, Write, compatible};
use crate::table::{Flag, Node, Place};

impl Resource {
    /// Whether a packed subresource was refreshed since its tail went stale.
    pub(super) fn is_fresh(&self, subresource: u32) -> bool {
        let (mip, layer) = self.tiling.split(subresource);
        self.fresh_mips
            .get(layer as usize)
            .is_some_and(|mips| mips >> mip & 1 == 1)
    }

    /// Notes that a packed subresource was refreshed, and says whether its whole tail now is.
    fn refresh_mip(&mut self, subresource: u32) -> bool {
        let (mip, layer) = self.tiling.split(subresource);
        self.fresh_mips[layer as usize] |= 1 << mip;
        let packed = self.tiling.mips - self.tiling.standard_mips();
        self.tiling
            .tail_layers(layer)
            .all(|layer| self.fresh_mips[layer as usize].count_ones() == packed)
    }
}

impl Model {
    pub(super) fn tile_format(&self, place: Place) -> &TileFormat {
        &self.formats[self.resources[place.resource.0].format(place.tile) as usize - 1]
    }

    /// Whether what `slot` holds can be read through `place`.
    pub(super) fn readable(&self, slot: Slot, place: Place) -> Result<(), Incompatibility> {
        let state = &self.pools[slot];
        match state.format.checked_sub(1) {
            Some(written) => compatible(
                &self.formats[written as usize],
                state.contents,
                self.tile_format(place),
            ),
            None => Ok(()),
        }
    }

    /// Makes a target's tile stale. With `keep`, the runtime is the cause.
    pub(super) fn make_stale(&mut self, node: Node, keep: bool) {
        if keep && self.table.has(node, Flag::Stale) && !self.table.has(node, Flag::Keep) {
            return;
        }
        self.table.set(node, Flag::Stale, true);
        self.table.set(node, Flag::Keep, keep);
        let Place { resource, tile } = self.table.place(node);
        let Resource {
            tiling, fresh_mips, ..
        } = &mut self.resources[resource.0];
        if tiling.place_in_tail(tile).is_some() {
            let layers = tiling.tail_layers(tile / tiling.layer_tiles);
            fresh_mips[layers.start as usize..layers.end as usize].fill(0);
        }
    }

    pub(super) fn make_fresh(&mut self, node: Node) {
        self.table.set(node, Flag::Stale, false);
        self.table.set(node, Flag::Keep, false);
    }

    /// A tile has joined others on its slot, as the first in their list.
    pub(super) fn now_shared(&mut self, node: Node, slot: Slot) {
        let format = |node: Node| {
            let Place { resource, tile } = self.table.place(node);
            self.resources[resource.0].format(tile)
        };
        self.pools[slot].fussy |= format(node) != format(self.table.next(node));
    }

    /// A target's tile now points at `slot`.
    pub(super) fn target_remapped(&mut self, node: Node, slot: Slot) {
        self.make_stale(node, false);
        self.table.set(
            node,
            Flag::Behind,
            !slot.is_null() && self.pools[slot].rendered,
        );
        if !slot.is_null() {
            self.pools[slot].fussy = true;
        }
    }

    /// Applies the writes of one command. Of several to one slot, the last decides its contents.
    pub(super) fn wrote_all(&mut self, work: &mut Work, write: impl Fn(&Touch) -> Write) {
        let Work {
            touches,
            by_slot: last_writes,
            ..
        } = work;
        last_writes.clear();
        for touch in touches.iter().rev().filter(|touch| touch.access.writes()) {
            let write = write(touch);
            let resource = &mut self.resources[touch.place.resource.0];
            let whole = touch.whole
                || touch
                    .packed_mip
                    .is_some_and(|mip| write.refreshes(true) && resource.refresh_mip(mip));
            if touch.slot.is_null() {
                if write.refreshes(whole) && self.table.has(touch.node, Flag::Stale) {
                    // The write may have been dropped before it reached the device, so the tile
                    // still needs its clear. The caller has done its part, though.
                    self.table.set(touch.node, Flag::Keep, true);
                }
                continue;
            }
            self.table.set(touch.node, Flag::Behind, false);
            let last = match self.table[touch.node].is_shared() {
                true => *last_writes.entry(touch.slot).or_insert(Touch {
                    whole: write.refreshes(whole),
                    ..*touch
                }),
                false => *touch,
            };
            if last.place == touch.place {
                if write.refreshes(whole) {
                    self.make_fresh(touch.node);
                }
                self.slot_written(&Touch { whole, ..*touch }, write);
            } else if !last.whole {
                // Some of this write survives the last one, for which it came from another mapping.
                self.pools[touch.slot].contents = Contents::Any;
                if self.resources[last.place.resource.0].target {
                    self.make_stale(last.node, false);
                }
            }
        }
    }

    fn slot_written(&mut self, touch: &Touch, write: Write) {
        // A clear may leave its result in per-mapping state, just as a draw may.
        let renders = matches!(write, Write::Draw | Write::Clear);
        let others_behind = self.spoil_others(touch.node, renders, false);
        let resource = &self.resources[touch.place.resource.0];
        let state = &mut self.pools[touch.slot];
        state.contents = match touch.contents {
            Contents::Zeros if state.contents == Contents::Zeros => Contents::Zeros,
            Contents::Zeros | Contents::Solid if touch.fills => touch.contents,
            _ => Contents::Any,
        };
        state.format = resource.format(touch.place.tile);
        state.rendered = renders || others_behind || state.rendered && !touch.whole;
    }

    /// Tells the slot's other users of a write through `writer`, and says whether any is behind.
    pub(super) fn spoil_others(&mut self, writer: Node, renders: bool, keep: bool) -> bool {
        let state = self.pools[self.table[writer].slot];
        let mut node = if state.fussy { state.head } else { Node::NONE };
        let mut behind = false;
        while node != Node::NONE {
            let place = self.table.place(node);
            if compatible(
                self.tile_format(self.table.place(writer)),
                Contents::Any,
                self.tile_format(place),
            )
            .is_err()
            {
                self.table.set(node, Flag::Spoiled, true);
            }
            if node != writer && self.resources[place.resource.0].target {
                self.make_stale(node, keep);
                if renders {
                    self.table.set(node, Flag::Behind, true);
                }
                behind |= self.table.has(node, Flag::Behind);
            }
            node = self.table.next(node);
        }
        behind
    }

    /// Takes the caller's word for what the pool tiles behind `region` hold.
    pub fn declare_contents(
        &mut self,
        id: ResourceId,
        region: Region,
        contents: Contents,
    ) -> Result<()> {
        self.resource("resource", id)?;
        let resource = &self.resources[id.0];
        for run in resource
            .tiling
            .runs(Argument::new("region"), region)?
            .iter()
        {
            for (tile, node) in self
                .table
                .flagged(&resource.directory, run, &[Flag::Mapped])
            {
                let state = &mut self.pools[self.table[node].slot];
                (state.format, state.contents) = (resource.format(tile), contents);
            }
        }
        Ok(())
    }
}
