//! What a renderer's command buffer needs before it uses tiles.

use std::ops::Range;

use ash::vk;

use super::touch::Touch;
use super::transfer::Work;
use super::{Host, Model};
use crate::access::Access;
use crate::commands::{Commands, Op};
use crate::error::{Argument, Error, Result, at_most, require};
use crate::ids::{Duplicate, ResourceId};
use crate::policy::{ClearValue, StalePolicy};
use crate::region::Runs;
use crate::rules::Write;
use crate::table::Flag;
use crate::texels::{Area, Part, TexelBox};

/// One access that a command is about to make.
#[derive(Clone, Copy, Debug)]
pub struct Use {
    /// The resource.
    pub resource: ResourceId,
    /// The part of it.
    pub area: Area,
    /// The stages and kinds of access.
    pub access: Access,
}

/// One attachment that is about to be rendered to.
#[derive(Clone, Copy, Debug)]
pub struct Attachment {
    /// The image.
    pub resource: ResourceId,
    /// The view's mip.
    pub mip: u32,
    /// The view's first layer.
    pub first_layer: u32,
    /// The number of layers rendered to.
    pub layers: u32,
    /// Whether the renderer clears the whole render area before it draws.
    pub cleared: bool,
}

impl Model {
    /// Adds to `commands` what must precede a command with these `uses`, and gives the duplicates
    /// that it writes: for each pool tile, the first two.
    pub fn prepare_access(
        &mut self,
        host: &mut dyn Host,
        uses: impl Iterator<Item = Use> + Clone,
        commands: &mut Commands,
    ) -> Result<Vec<Duplicate>> {
        self.with_work(|model, work| {
            for (
                index,
                Use {
                    resource: id,
                    area,
                    access,
                },
            ) in uses.clone().enumerate()
            {
                let (argument, resource) =
                    (Argument::new("uses").at(index), model.resource("uses", id)?);
                require(
                    !access.stages.is_empty() && !access.mask.is_empty(),
                    argument.dot("access"),
                    "has no stage or no kind of access",
                )?;
                require(
                    !(access.writes() && resource.zeros.is_some()),
                    argument,
                    "writes a resource whose NULL tiles are backed with zeros",
                )?;
                let flags: &[Flag] = if access.writes() {
                    &[Flag::Mapped, Flag::Stale]
                } else {
                    &[Flag::Watch]
                };
                resource.tiling.parts(argument, area, |part| {
                    model.touch(&mut work.touches, id, part, flags, access)
                })?;
            }
            for touch in &work.touches {
                model.plan_read(&mut work.repairs, touch)?;
            }
            model.plan_discards(&mut work.repairs, &work.touches);
            let duplicates = model.duplicates(work).collect();
            model.provide(host, &mut work.repairs)?;

            model.admit(work, commands);

            model.wrote_all(work, |touch| {
                if touch.access.is_copy_write() {
                    Write::Copy
                } else {
                    Write::Shader
                }
            });
            model.unwatch(&work.touches);
            for Use {
                resource,
                area,
                access,
            } in uses
            {
                if access.writes() {
                    let tiling = model.resources[resource.0].tiling.clone();
                    tiling.parts(Argument::new("uses"), area, |(runs, _)| {
                        model.hold(resource, runs)
                    })?;
                } else {
                    model.hazards.unmarked_read(access);
                }
            }
            Ok(duplicates)
        })
    }

    /// Adds to `commands` what must precede rendering to `area` of `attachments`.
    pub fn prepare_render(
        &mut self,
        host: &mut dyn Host,
        attachments: impl Iterator<Item = Attachment> + Clone,
        area: vk::Rect2D,
        commands: &mut Commands,
    ) -> Result<()> {
        self.with_work(|model, work| {
            for (index, attachment) in attachments.clone().enumerate() {
                let aspect = model
                    .resource("targets", attachment.resource)?
                    .tiling
                    .info
                    .aspect;
                let start = work.touches.len();
                for part in model.render_parts(index, attachment, area)? {
                    model.touch(
                        &mut work.touches,
                        attachment.resource,
                        part,
                        &[Flag::Mapped, Flag::Stale],
                        Access::attachment(aspect),
                    );
                }
                // From here on, a whole touch is one that the renderer clears whole.
                for touch in work.touches[start..]
                    .iter_mut()
                    .filter(|_| !attachment.cleared)
                {
                    (touch.whole, touch.packed_mip) = (false, None);
                }
            }
            if let Some(duplicate) = model.duplicates(work).next() {
                return Err(Error::DuplicateInRenderArea(Box::new(duplicate)));
            }
            model.plan_stale(work)?;
            model.plan_discards(&mut work.repairs, &work.touches);
            model.provide(host, &mut work.repairs)?;

            model.admit(work, commands);
            model.wrote_all(work, |touch| {
                if touch.whole || touch.packed_mip.is_some() {
                    Write::Clear
                } else {
                    Write::Draw
                }
            });
            for touch in work.touches.iter().filter(|touch| touch.whole) {
                model.make_fresh(touch.node);
            }
            for (index, attachment) in attachments.enumerate() {
                for (runs, _) in model.render_parts(index, attachment, area)? {
                    model.hold(attachment.resource, runs);
                }
            }
            Ok(())
        })
    }

    /// Checks one attachment, and gives the render area in each of its layers.
    fn render_parts(
        &self,
        index: usize,
        attachment: Attachment,
        area: vk::Rect2D,
    ) -> Result<impl Iterator<Item = Part> + use<>> {
        let Attachment {
            resource,
            mip,
            first_layer,
            layers,
            ..
        } = attachment;
        let (argument, resource) = (
            Argument::new("targets").at(index),
            &self.resources[resource.0],
        );
        let tiling = resource.tiling.clone();
        require(resource.target, argument, "has no attachment usage")?;
        at_most(argument.dot("mip"), mip, tiling.mips - 1)?;
        at_most(argument.dot("first_layer"), first_layer, tiling.layers - 1)?;
        at_most(argument.dot("layers"), layers, tiling.layers - first_layer)?;
        let vk::Rect2D {
            offset: vk::Offset2D { x, y },
            extent,
        } = area;
        require(
            x >= 0 && y >= 0,
            Argument::new("area"),
            "has a negative offset",
        )?;
        let texels = TexelBox::rect(
            mip,
            [x, y].map(i32::cast_unsigned),
            [extent.width, extent.height],
        );
        tiling.check_box(Argument::new("area"), texels)?;
        Ok((first_layer..first_layer + layers).map(move |layer| {
            let texels = TexelBox {
                subresource: layer * tiling.mips + mip,
                ..texels
            };
            (tiling.box_runs(texels), Some(texels))
        }))
    }

    /// Plans what each policy asks for the stale tiles that the renderer does not clear itself.
    fn plan_stale(&self, work: &mut Work) -> Result<()> {
        let mut refused = Vec::new();
        for touch in work
            .touches
            .iter()
            .filter(|touch| !touch.whole && self.table.has(touch.node, Flag::Stale))
        {
            let resource = &self.resources[touch.place.resource.0];
            if touch.packed && (touch.packed_mip.is_some() || resource.is_fresh(touch.subresource))
            {
                // This mip is taken care of. The others in its tail must survive, if they can.
                self.plan_read(
                    &mut work.repairs,
                    &Touch {
                        access: Access::TRANSFER_WRITE,
                        ..*touch
                    },
                )?;
                continue;
            }
            let keep = self.table.has(touch.node, Flag::Keep);
            match resource.policy {
                StalePolicy::Manual if !keep => {
                    refused.push(touch.place);
                    continue;
                }
                StalePolicy::Clear(_) if !keep => {}
                _ if touch.slot.is_null() => {}
                _ => self.plan_intact(&mut work.repairs, touch, true)?,
            }
            let value = match resource.policy {
                StalePolicy::Clear(value) => value,
                _ => ClearValue::Zero,
            };
            self.plan_clear(&mut work.repairs, touch.place, value);
        }
        match refused.first() {
            Some(&first) => Err(Error::StaleTiles {
                first: self.named(first),
                count: refused.len(),
            }),
            None => Ok(()),
        }
    }

    /// For each slot that the touches reach through two mappings, one of them writing, those two.
    fn duplicates<'a>(&'a self, work: &'a mut Work) -> impl Iterator<Item = Duplicate> + 'a {
        let Work {
            touches,
            by_slot,
            slots,
            ..
        } = work;
        let shared = touches
            .iter()
            .filter(|touch| !touch.slot.is_null() && self.table[touch.node].is_shared());
        shared.filter_map(|touch| {
            let first = by_slot.entry(touch.slot).or_insert(*touch);
            if first.place == touch.place {
                first.access |= touch.access;
                return None;
            }
            ((first.access | touch.access).writes() && slots.insert(touch.slot)).then(|| {
                Duplicate {
                    first: self.named(first.place),
                    second: self.named(touch.place),
                    mapping: self.pools.mapping(touch.slot),
                }
            })
        })
    }

    /// Records the repairs, or else the barrier that the touches need, and marks the touches.
    fn admit(&mut self, work: &mut Work, commands: &mut Commands) {
        self.prepared = true;
        if !work.repairs.is_empty() {
            self.repair_in_prepared(&mut work.repairs, commands);
        }
        let mapped = work.touches.iter().filter(|touch| !touch.slot.is_null());
        let needed = mapped.clone().filter_map(|touch| {
            Some((
                self.hazards.needed(touch.slot, touch.place, touch.access)?,
                touch.access,
            ))
        });
        if let Some((first, second)) = needed.reduce(|a, b| (a.0 | b.0, a.1 | b.1)) {
            commands.ops.push(Op::Barrier(first, second));
            self.hazards.barrier(first, second);
        }
        for touch in mapped {
            self.hazards
                .mark(touch.slot, Some(touch.place), touch.access);
        }
    }

    /// Stops watching the touched tiles that now have their slots to themselves.
    fn unwatch(&mut self, touches: &[Touch]) {
        for touch in touches.iter().filter(|touch| !touch.slot.is_null()) {
            if !self.table[touch.node].is_shared()
                && !self.hazards.written_by_other(touch.slot, touch.place)
            {
                self.table.set(touch.node, Flag::Watch, false);
            }
        }
    }

    /// Refuses changes to the mappings of `runs` until the prepared command buffers are submitted.
    pub(super) fn hold(&mut self, id: ResourceId, runs: Runs) {
        let held: &mut Vec<Range<u32>> = &mut self.resources[id.0].held;
        if held.is_empty() {
            self.holders.push(id);
        }
        for run in runs.iter() {
            match held.last_mut() {
                Some(last) if (last.start..=last.end).contains(&run.start) => {
                    last.end = last.end.max(run.end)
                }
                _ => held.push(run),
            }
        }
    }

    /// `TiledResourceBarrier`. It goes into `commands`, a renderer's, or else into the open batch.
    /// It is left out if both sides are given and no pool tile can be common to them.
    pub fn barrier(
        &mut self,
        before: Option<(ResourceId, Area)>,
        after: Option<(ResourceId, Area)>,
        commands: Option<&mut Commands>,
    ) -> Result<()> {
        let disjoint = self.with_work(|model, work| {
            let mut common = false;
            for (name, side) in [("before", before), ("after", after)] {
                let Some((id, area)) = side else { continue };
                work.touches.clear();
                let touch = |part: Part| {
                    model.touch(&mut work.touches, id, part, &[Flag::Mapped], Access::ANY)
                };
                model
                    .resource(name, id)?
                    .tiling
                    .parts(Argument::new(name), area, touch)?;
                common = work
                    .touches
                    .iter()
                    .any(|touch| work.slots.contains(&touch.slot));
                work.slots
                    .extend(work.touches.iter().map(|touch| touch.slot));
            }
            Ok::<bool, Error>(before.is_some() && after.is_some() && !common)
        })?;
        // After a remap that did not wait, the first side may have used tiles that it has lost.
        if disjoint && !self.unordered_remap {
            return Ok(());
        }
        match commands {
            Some(commands) => {
                commands.full_barrier();
                self.prepared = true;
                self.hazards.barrier(Access::ANY, Access::ANY);
            }
            None => {
                self.open.after.full_barrier();
                self.transfers.clear();
            }
        }
        Ok(())
    }
}
