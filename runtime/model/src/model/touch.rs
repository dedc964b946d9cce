//! From an area of a resource to the page-table entries that it touches.

use super::{Model, Resource};
use crate::access::Access;
use crate::ids::ResourceId;
use crate::pools::Slot;
use crate::region::Runs;
use crate::rules::Contents;
use crate::table::{Flag, Node, Place};
use crate::texels::{Part, TexelBox};

/// One command's access to one tile.
#[derive(Clone, Copy, Debug)]
pub(super) struct Touch {
    pub place: Place,
    pub node: Node,
    pub slot: Slot,
    pub access: Access,
    /// Whether a write covers all of the tile that lies inside the resource.
    pub whole: bool,
    /// Whether it covers all 64 KiB, as it cannot in an edge tile or a tail.
    pub fills: bool,
    /// Whether the tile holds packed mips.
    pub packed: bool,
    /// The subresource that it lies in, unless it names whole tiles.
    pub subresource: u32,
    /// The packed subresource that it covers whole, if any.
    pub packed_mip: Option<u32>,
    /// What a write leaves in the part that it covers.
    pub contents: Contents,
}

impl Model {
    /// Lists the tiles of `part` that have any of `flags`.
    pub(super) fn touch(
        &self,
        touches: &mut Vec<Touch>,
        id: ResourceId,
        (runs, texels): Part,
        flags: &[Flag],
        access: Access,
    ) {
        let Resource {
            directory, tiling, ..
        } = &self.resources[id.0];
        for run in runs.iter() {
            let flagged = self.table.flagged(directory, run, flags);
            touches.extend(flagged.map(|(tile, node)| {
                let packed = tiling.place_in_tail(tile).is_some();
                let inside = (access.writes() && !packed).then(|| tiling.tile_box(tile));
                let whole = texels
                    .is_none_or(|texels| inside.is_some_and(|inside| texels.contains(&inside)));
                let whole_mip =
                    |texels: &TexelBox| packed && *texels == tiling.whole(texels.subresource);
                Touch {
                    place: Place { resource: id, tile },
                    node,
                    slot: self.table[node].slot,
                    access,
                    whole,
                    fills: whole
                        && inside
                            .is_some_and(|inside| inside.extent == tiling.shape.map(u64::from)),
                    packed,
                    subresource: texels.map_or(0, |texels| texels.subresource),
                    packed_mip: texels.filter(whole_mip).map(|texels| texels.subresource),
                    contents: Contents::Any,
                }
            }));
        }
    }

    /// The tile that stands for `place`'s whole tail, or `place` itself if it is a standard tile.
    pub(super) fn leader(&self, place: Place) -> Place {
        Place {
            tile: self.unit(place).first,
            ..place
        }
    }

    /// `place`, and the rest of its tail if it is packed.
    pub(super) fn unit(&self, place: Place) -> Runs {
        let tiling = &self.resources[place.resource.0].tiling;
        match tiling.place_in_tail(place.tile) {
            Some(_) => tiling.tail_runs(place.tile / tiling.layer_tiles),
            None => Runs::single(place.tile, 1),
        }
    }
}
