//! A *discard* is a layout transition from `UNDEFINED`. Vulkan demands one before an image is used
//! again after an incompatible alias has written a tile that the image had bound at the time.
//!
//! It takes in the tile's whole subresource, and may overwrite all the memory bound there. So the
//! other pool tiles of that subresource are carried across it. A tile that was mapped after the
//! write needs none of this, which makes remapping the cheap way to recycle.

use ash::vk;

use super::Repairs;
use crate::access::Access;
use crate::commands::{Commands, Op};
use crate::hash::Set;
use crate::ids::ResourceId;
use crate::model::Model;
use crate::model::touch::Touch;
use crate::pools::Slot;
use crate::region::Runs;
use crate::table::{Flag, Node};

impl Model {
    /// Plans the discards for the writes that recycle a spoiled tile. The other repairs are planned already.
    pub(in crate::model) fn plan_discards(&self, repairs: &mut Repairs, touches: &[Touch]) {
        let recycles = |touch: &&Touch| {
            touch.access.writes()
                && !touch.slot.is_null()
                && self.readable(touch.slot, touch.place).is_err()
        };
        for touch in touches
            .iter()
            .filter(|touch| self.table.has(touch.node, Flag::Spoiled))
            .filter(recycles)
        {
            let resource = &self.resources[touch.place.resource.0];
            // Neither the zero tile nor multisampled tiles could be carried across.
            if resource.resting().is_some()
                && resource.zeros.is_none()
                && resource.tiling.samples == vk::SampleCountFlags::TYPE_1
            {
                let boxes = resource.tiling.boxes_of(touch.place.tile);
                repairs
                    .discards
                    .extend(boxes.map(|texels| (touch.place.resource, texels.subresource)));
            }
        }
        if repairs.discards.is_empty() {
            return;
        }
        repairs.discards.sort_unstable();
        repairs.discards.dedup();

        let rewritten =
            |touch: &&Touch| recycles(touch) || repairs.cleared.contains(&self.leader(touch.place));
        let mut settled: Set<Slot> = touches
            .iter()
            .filter(rewritten)
            .map(|touch| touch.slot)
            .collect();
        settled.extend(repairs.sources.keys());
        let mut others = Vec::new();
        for &(id, subresource) in &repairs.discards {
            self.touch(
                &mut others,
                id,
                (self.subresource_runs(id, subresource), None),
                &[Flag::Mapped],
                Access::TRANSFER_READ,
            );
        }
        for other in others
            .into_iter()
            .filter(|other| settled.insert(other.slot))
        {
            // The data may be another resource's. The mapping that sees the most of it carries it.
            let users = self.table.users(self.pools[other.slot].head);
            let readers = users.filter(|&node| {
                !self.table.has(node, Flag::Behind)
                    && self.readable(other.slot, self.table.place(node)).is_ok()
            });
            let node = readers
                .max_by_key(|&node| self.unit_bytes(self.table.place(node)))
                .unwrap_or(other.node);
            // If no mapping can read the data, nothing is lost with it.
            let _ = self.plan_intact(
                repairs,
                &Touch {
                    place: self.table.place(node),
                    node,
                    ..other
                },
                true,
            );
        }
    }

    pub(super) fn subresource_runs(&self, id: ResourceId, subresource: u32) -> Runs {
        let tiling = &self.resources[id.0].tiling;
        tiling.box_runs(tiling.whole(subresource))
    }

    pub(super) fn discard(&mut self, id: ResourceId, subresource: u32, commands: &mut Commands) {
        let (runs, resource) = (
            self.subresource_runs(id, subresource),
            &self.resources[id.0],
        );
        let Some(image) = resource.resting() else {
            return;
        };
        let (mip, layer) = resource.tiling.split(subresource);
        commands.borrow(image);
        commands.ops.push(Op::Discard { image, mip, layer });
        let spoiled = runs.iter().flat_map(|run| {
            self.table
                .flagged(&resource.directory, run, &[Flag::Spoiled])
        });
        for node in spoiled.map(|(_, node)| node).collect::<Vec<Node>>() {
            self.table.set(node, Flag::Spoiled, false);
        }
    }
}
