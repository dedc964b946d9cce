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

    /// Reports, once, a resource that shaders both read and write with no barrier between, if it
    /// has NULL tiles or duplicates there. It is only a note: few shaders read what they store.
    pub(super) fn check_own_stores(&mut self, steps: &[Step]) {
        for stretch in steps.split(|step| step.touch().is_none()) {
            let accesses = || {
                let touches = stretch.iter().filter_map(Step::touch);
                touches
                    .filter(|t| t.kind == Kind::Shader)
                    .map(|t| &t.access)
            };
            let mut writes = FastMap::<_, Vec<_>>::default();
            for write in accesses().filter(|access| access.writes()) {
                writes.entry(write.resource.id).or_default().push(write);
            }
            for read in accesses().filter(|access| access.reads()) {
                let writes = writes.remove(&read.resource.id).unwrap_or_default();
                writes.into_iter().for_each(|write| self.check_store(write));
            }
        }
    }

    fn check_store(&mut self, store: &Access) {
        let backing = self.backings.get_mut(&store.resource.id);
        let Some(backing) = backing.filter(|backing| !backing.reported_stores) else {
            return;
        };
        let mut inexact = false;
        backing.geometry.visit(&store.region, |cell, _| {
            let copied = |tile| backing.is_tiled() && self.users.is_shared(tile);
            inexact |= backing.pool_tile(cell).is_none_or(copied);
        });
        if inexact {
            backing.reported_stores = true;
            let text = format!(
                "A shader may both write and read the {}, which has NULL or shared tiles. Until \
                 its draw or dispatch ends, it reads back what it stored to a NULL tile, and not \
                 what it stored through another mapping of an image.",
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
    /// the host would have to step in: they are under one query, or in a pass that cannot be cut.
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
            // An element that a shader picks at run time is seldom the one that was written.
            let certain = access.reach != Reach::Possible;
            if missed && (certain || !backing.reported_possible) {
                let text = format!(
                    "The {} is accessed after a write to an alias of it or to one of its NULL \
                     tiles, with no point between where the layer can step in: both are under one \
                     query, or in a render pass that it cannot cut. The access may see the wrong \
                     data. End the pass or the query between them.",
                    backing.resource
                );
                let objects = vec![backing.resource.object()];
                let mut message = Message {
                    objects,
                    ..Message::warning(LIMIT, text)
                };
                if certain {
                    return self.messages.push(message);
                }
                message.severity = vk::DebugUtilsMessageSeverityFlagsEXT::INFO;
                self.messages.push(message);
                if let Some(backing) = self.backings.get_mut(&access.resource.id) {
                    backing.reported_possible = true;
                }
            }
        }
    }
}
