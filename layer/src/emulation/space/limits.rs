//! Names the accesses that may go wrong because the layer could not cut a command buffer.

use ash::vk;

use super::{Mapping, PoolTile, Space};
use crate::emulation::LIMIT;
use crate::emulation::commands::{Kind, Step, Touch};
use crate::loader::messages::Message;
use crate::loader::util::FastMap;
use crate::track::{Access, Reach};

impl Space {
    /// Reports, once, a depth attachment with NULL tiles in a pass that could not be cut. It is
    /// only a note, for most such passes have nothing to show where depth is NULL.
    pub(super) fn check_uncut_depth(&mut self, depth: &Access) {
        let Some(backing) = self
            .backings
            .get_mut(&depth.resource.id)
            .filter(|b| !b.reported_depth)
        else {
            return;
        };
        let mut null = false;
        backing.geometry.visit(&depth.region, |cell, _| {
            null |= backing.pool_tile(cell).is_none()
        });
        if null {
            backing.reported_depth = true;
            let text = format!(
                "The {} has NULL tiles in the render area of a pass that the layer cannot cut. \
                 Until that pass ends, its depth test reads there what the pass wrote, not zero.",
                backing.resource
            );
            self.messages.push(Message {
                severity: vk::DebugUtilsMessageSeverityFlagsEXT::INFO,
                objects: vec![backing.resource.object()],
                ..Message::warning(LIMIT, text)
            });
        }
    }

    /// Reports a write and a later access, with a barrier between, that share a piece although
    /// the host would have to step in: they are in one render pass or under one query.
    pub(super) fn check_inseparable(&mut self, steps: &[Step]) {
        let mut rest = steps.iter();
        if !(rest.any(|step| step.touch().is_some_and(|touch| touch.access.writes()))
            && rest.any(|step| step.touch().is_none())
            && rest.any(|step| step.touch().is_some()))
        {
            return;
        }
        // A NULL tile is keyed by its mapping, any other by its pool tile.
        let (mut open, mut fenced) = (
            Vec::new(),
            FastMap::<Result<PoolTile, Mapping>, (Mapping, bool)>::default(),
        );
        for step in steps {
            let Some(Touch { access, kind }) = step.touch() else {
                fenced.extend(open.drain(..));
                continue;
            };
            let Some(backing) = self.backings.get(&access.resource.id) else {
                continue;
            };
            let mut missed = false;
            backing.geometry.visit(&access.region, |cell, _| {
                let mapping = Mapping {
                    resource: access.resource.id,
                    tile: backing.geometry.tile_of(cell),
                };
                let key = backing.pool_tile(cell).ok_or(mapping);
                missed |= fenced
                    .get(&key)
                    .is_some_and(|&(writer, is_copy)| match key {
                        Ok(_) => writer != mapping && (is_copy || backing.is_tiled()),
                        Err(_) => *kind != Kind::Draw && !access.writes(),
                    });
                if access.writes() {
                    open.push((key, (mapping, backing.is_tiled())));
                }
            });
            if missed && access.reach != Reach::Possible {
                let text = format!(
                    "The {} is accessed after a write to an alias of it or to one of its NULL \
                     tiles, with no point between where the layer can step in: both are inside one \
                     render pass or one query. The access may see the wrong data. End the pass or \
                     the query between them.",
                    backing.resource
                );
                let objects = vec![backing.resource.object()];
                return self.messages.push(Message {
                    objects,
                    ..Message::warning(LIMIT, text)
                });
            }
        }
    }
}
