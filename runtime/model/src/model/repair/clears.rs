//! Clears of stale tiles.

use ash::vk;

use super::Repairs;
use crate::commands::{Commands, Op};
use crate::model::Model;
use crate::policy::ClearValue;
use crate::table::Place;
use crate::texels::TexelBox;

#[derive(Clone, Copy, Debug)]
pub(super) struct Clear {
    pub place: Place,
    pub texels: TexelBox,
    pub value: ClearValue,
    pub view: vk::ImageView,
}

impl Model {
    /// Plans the clear of a stale tile. Of a tail it spares the fresh mips.
    pub(in crate::model) fn plan_clear(
        &self,
        repairs: &mut Repairs,
        place: Place,
        value: ClearValue,
    ) {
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

    /// One clear command for each subresource, with its tiles merged into rectangles.
    pub(super) fn record_clears(&self, clears: &mut Vec<Clear>, commands: &mut Commands) {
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
}
