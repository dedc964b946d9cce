//! Replays the commands of one batch on the model.
//!
//! A command's accesses become *touches*, one for each mapped tile. They are judged against each
//! other and against the history of their cells, and only then join that history.
//!
//! Two shortcuts keep a frame's cost apart from its number of draws. Attachments are touched by
//! the first draw only, until a clear or a dependency comes between. And a shader's read that was
//! judged earlier in the batch is only stamped anew, unless shared memory was written since.

use std::array::from_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ash::vk::{self, PipelineStageFlags2 as Stages};
use tilebind_model::rules::Contents;

use super::cell::{Cell, Cells, Kind, Serial, Trace, Use};
use super::clock::{Clock, StageSet};
use super::contents::{Dense, Window, weaker};
use super::finding::{Fault, Findings, Party};
use super::hazards::{Case, Touch, check_clashes, last_change};
use super::mappings::{Sparse, cell};
use super::memory::{Allocations, Memory, Place};
use super::order::{Mark, QueueOrder};
use super::patch::Remainder;
use super::recording::{Script, Step};
use super::tiling::Cover;
use crate::loader::util::FastMap;
use crate::track::flow::{Flow, Origin};
use crate::track::sync::Scope;
use crate::track::{Access, Action, Pass, Reach, Region, ResourceId, Role, Shape, Target, Work};

/// The device as the program has described it so far.
pub struct Model {
    pub resources: FastMap<ResourceId, Sparse>,
    pub cells: Cells,
    pub dense: Dense,
    /// The events that are set.
    pub events: FastMap<vk::Event, Mark>,
    /// What the host knows to be done.
    pub host: Clock,
    pub serial: Serial,
    pub findings: Findings,
}

impl Model {
    pub fn new(allocations: Arc<Allocations>) -> Self {
        Self {
            resources: FastMap::default(),
            cells: Cells::default(),
            dense: Dense::new(allocations),
            events: FastMap::default(),
            host: Clock::default(),
            serial: 0,
            findings: Findings::default(),
        }
    }

    pub fn destroy(&mut self, id: ResourceId) {
        if let Some(mut sparse) = self.resources.remove(&id) {
            sparse.forget(u64::MAX, &mut self.cells);
        }
    }

    /// Frees memory, which work that the host has not waited for may still access.
    pub fn free(&mut self, memory: Arc<Memory>) {
        let mut cells: Vec<_> = self
            .cells
            .remove(&memory.id)
            .into_iter()
            .flatten()
            .collect();
        cells.sort_by_key(|cell| cell.0);
        for (offset, cell) in cells {
            let reads = cell.reads.iter().map(|read| &read.trace);
            let mut traces = cell.writes.iter().map(|write| &write.0).chain(reads);
            // A shader keeps away from a tile that was streamed out beside it.
            let certain = |trace: &Trace| trace.by.kind != Kind::Shader || cell.mappings > 0;
            if let Some(trace) = traces.find(|t| certain(t) && !self.host.has(t.by.stamp())) {
                let place = Place::new(memory.clone(), offset);
                self.findings
                    .explain(Fault::FreedMemory, freed(trace), Some(&place), || {
                        "The host has not waited for that work".into()
                    });
            }
        }
    }

    fn cell(&self, place: &Place) -> Option<&Cell> {
        let (memory, offset) = place.cell();
        self.cells.get(&memory)?.get(&offset)
    }
}

fn freed(trace: &Trace) -> [Party; 2] {
    let verb = "frees the memory of";
    [
        trace.into(),
        Party::new("vkFreeMemory", verb, &trace.by.tiling, trace.cover.tile),
    ]
}

/// An access that a command is about to make.
struct Plan<'a> {
    access: Access,
    kind: Kind,
    attachment: bool,
    origin: Option<&'a Origin>,
    /// What it writes, unless its origin tells more for each tile.
    contents: Contents,
}

impl Plan<'_> {
    fn new(access: Access, kind: Kind) -> Self {
        Self {
            access,
            kind,
            attachment: false,
            origin: None,
            contents: Contents::Any,
        }
    }

    fn attachment(access: Access, kind: Kind) -> Self {
        let cleared = matches!(kind, Kind::Clear | Kind::LoadClear);
        let contents = if cleared {
            Contents::Solid
        } else {
            Contents::Any
        };
        Self {
            attachment: true,
            contents,
            ..Self::new(access, kind)
        }
    }
}

pub struct Replay<'a> {
    model: &'a mut Model,
    queue: &'a mut QueueOrder,
    targets: &'a [Target],
    subpass: Serial,
    /// Once a draw has touched the targets, those of its touches that are on shared memory.
    drawn: Option<Vec<Touch>>,
    /// The reads by shaders that need no new verdict.
    judged: FastMap<(ResourceId, Region, Scope), Arc<Use>>,
}

impl<'a> Replay<'a> {
    pub fn run(model: &'a mut Model, queue: &'a mut QueueOrder, script: &'a Script) {
        let mut replay = Self {
            model,
            queue,
            targets: &[],
            subpass: 0,
            drawn: None,
            judged: FastMap::default(),
        };
        script.steps().for_each(|step| replay.step(step));
    }

    fn step(&mut self, step: &'a Step) {
        let name = step.command.name;
        match &step.command.action {
            Action::Draw(work) => return self.work(name, work, true),
            Action::Dispatch(work) => self.work(name, work, false),
            Action::Transfer(accesses) => self.transfer(name, accesses, &step.flows),
            Action::BeginPass(pass) | Action::NextSubpass(pass) => self.begin_subpass(name, pass),
            Action::EndPass { .. } => self.end_subpass(name),
            Action::ClearTargets(clears) => {
                let accesses = self
                    .targets
                    .iter()
                    .flat_map(|t| clears.iter().filter_map(|c| t.clear(c)));
                self.perform(
                    name,
                    accesses.map(|a| Plan::attachment(a, Kind::Clear)).collect(),
                );
            }
            Action::Barrier(dependencies) => {
                if name.starts_with("vkCmdNextSubpass") {
                    self.end_subpass(name);
                }
                self.queue.barrier(dependencies, None);
            }
            Action::SetEvent { event, stages } => {
                self.model
                    .events
                    .insert(*event, self.queue.set_event(*stages));
            }
            Action::ResetEvent(event) => drop(self.model.events.remove(event)),
            Action::WaitEvents {
                events,
                dependencies,
            } => {
                let mut all = Mark::default();
                for mark in events
                    .iter()
                    .filter_map(|event| self.model.events.get(event))
                {
                    all.clock.join(&mark.clock);
                    all.position = all.position.max(mark.position);
                }
                self.queue.barrier(dependencies, Some(&all));
            }
            Action::Execute(_) => {}
        }
        self.drawn = None;
    }

    fn begin_subpass(&mut self, name: &'static str, pass: &'a Pass) {
        self.targets = &pass.targets;
        if !pass.resumes {
            self.subpass = self.model.serial + 1;
        }
        let clears = pass
            .targets
            .iter()
            .filter(|target| target.role != Role::Input);
        let clears = clears.filter_map(Target::load_clear);
        self.perform(
            name,
            clears
                .map(|a| Plan::attachment(a, Kind::LoadClear))
                .collect(),
        );
    }

    fn end_subpass(&mut self, name: &'static str) {
        let resolves = std::mem::take(&mut self.targets)
            .iter()
            .filter_map(Target::resolve);
        self.perform(
            name,
            resolves.map(|a| Plan::attachment(a, Kind::Copy)).collect(),
        );
    }

    fn transfer(&mut self, name: &'static str, accesses: &[Access], flows: &[Flow]) {
        let kind = if name.contains("Clear") || name.contains("Fill") {
            Kind::Clear
        } else {
            Kind::Copy
        };
        let mut plans: Vec<_> = accesses
            .iter()
            .map(|a| Plan::new(a.clone(), kind))
            .collect();
        if name == "vkCmdUpdateBuffer" {
            // Programs take it for a copy as often as for a clear.
            plans
                .iter_mut()
                .for_each(|plan| plan.access.scope.stages |= Stages::COPY);
        }
        for flow in flows {
            let own = &accesses[flow.accesses.clone()];
            let sparse = own
                .iter()
                .filter(|a| a.reads())
                .map(|a| self.contents(a))
                .reduce(weaker);
            for plan in &mut plans[flow.accesses.clone()] {
                plan.contents = sparse.unwrap_or_default();
                plan.origin = sparse.is_none().then_some(&flow.origin);
            }
            if !own.iter().any(Access::writes) {
                let contents = sparse.unwrap_or_else(|| self.origin(&flow.origin, None));
                let stamp = self.queue.stamp(StageSet::ALL);
                self.model.dense.write(&flow.target, contents, stamp);
            }
        }
        self.perform(name, plans);
    }

    /// What a read of a sparse resource finds. Memory that nothing has written may well be zero.
    fn contents(&self, read: &Access) -> Contents {
        let mut contents = Contents::Zeros;
        if let Some(sparse) = self.model.resources.get(&read.resource.id) {
            sparse.covers(&read.region, |cover, place| {
                if let Some(cell) = place.and_then(|place| self.model.cell(place)) {
                    let geometry = sparse.tiling.geometry(cover.tile);
                    contents = cell.contents(&cover.patch, geometry).fold(contents, weaker);
                }
            });
        }
        contents
    }

    /// What a transfer brings from outside sparse memory: all of it, or to one tile.
    fn origin(&self, origin: &Origin, tile: Option<(&Use, Cover)>) -> Contents {
        let (mut store, pitches) = match origin {
            Origin::Known(contents) => return *contents,
            Origin::Copy(store, pitches) => (store.clone(), *pitches),
        };
        let mut window = None;
        if let Some((by, cover)) = tile {
            match &by.access.region {
                Region::Bytes(all) => store.narrow(all, &by.tiling.bytes(cover.origin)),
                Region::Texels(all) => {
                    let part = by.tiling.texels(cover.tile).unwrap_or_else(|| all.clone());
                    let mut corner: [u32; 3] =
                        from_fn(|i| part.bounds[i].start.saturating_sub(all.bounds[i].start));
                    let mut size: [u32; 3] = from_fn(|i| {
                        part.bounds[i].end.min(all.bounds[i].end) - all.bounds[i].start - corner[i]
                    });
                    corner[2] += part.layers.start - all.layers.start;
                    size[2] = size[2].max(part.layers.len() as u32);
                    window = pitches.map(|pitches| Window {
                        pitches,
                        corner,
                        size,
                    });
                }
            }
        }
        self.model.dense.read(&store, window, &self.model.host)
    }

    fn work(&mut self, name: &'static str, work: &Work, draws: bool) {
        let mut plans = Vec::new();
        if draws && self.drawn.is_none() {
            for target in self.targets {
                plans.extend(match target.role {
                    Role::Input => Some(Plan::attachment(target.read(), Kind::Fetch)),
                    _ => target
                        .draw()
                        .map(|access| Plan::attachment(access, Kind::Draw)),
                });
            }
        }
        plans.extend(
            work.buffers
                .iter()
                .map(|access| Plan::new(access.clone(), Kind::Fetch)),
        );
        if let Some(shaders) = &work.shaders {
            plans.extend(
                shaders
                    .accesses()
                    .into_iter()
                    .map(|access| Plan::new(access, Kind::Shader)),
            );
            if !shaders.address_stages().is_empty() {
                self.write_anywhere();
            }
        }
        let shared = self.perform(name, plans);
        if draws {
            self.drawn.get_or_insert(shared);
        }
    }

    /// Notes that a shader may write any buffer that has a device address.
    fn write_anywhere(&mut self) {
        for sparse in self.model.resources.values_mut() {
            if let Shape::Buffer(info) = sparse.tiling.resource.shape
                && info
                    .usage
                    .contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS)
            {
                sparse.maybe_written = self.model.serial + 1;
            }
        }
    }

    /// Judges one command and applies it. Returns its touches of attachments on shared memory.
    fn perform(&mut self, name: &'static str, plans: Vec<Plan<'_>>) -> Vec<Touch> {
        self.model.serial += 1;
        // A read must be at hand to be compared with the same command's writes.
        let mut anew = plans
            .iter()
            .any(|plan| plan.kind == Kind::Shader && plan.access.writes());
        let mut touches = Vec::new();
        for plan in plans {
            let (renders, first) = (plan.kind == Kind::Draw, touches.len());
            self.touch(name, plan, anew, &mut touches);
            anew |= renders && touches[first..].iter().any(|touch: &Touch| touch.shared);
        }
        let renders = |touch: &&Touch| touch.shared && touch.trace.by.subpass.is_some();
        let attachments: Vec<_> = touches.iter().filter(renders).cloned().collect();
        if touches.iter().any(|touch| touch.shared) {
            let drawn = self
                .drawn
                .iter()
                .flatten()
                .filter(|_| touches.iter().all(|t| t.trace.by.kind != Kind::Clear));
            let clashed = check_clashes(touches.iter().chain(drawn), &mut self.model.findings);
            let unclashed = |touch: &&Touch| {
                !touch
                    .place
                    .as_ref()
                    .is_some_and(|p| clashed.contains(&p.cell()))
            };
            touches
                .iter()
                .filter(unclashed)
                .for_each(|touch| self.check(touch));
        } else {
            touches.iter().for_each(|touch| self.check(touch));
        }
        if touches
            .iter()
            .any(|touch| touch.shared && !touch.trace.by.only_reads())
        {
            self.judged.clear();
        }
        touches.into_iter().for_each(|touch| self.apply(touch));
        attachments
    }

    fn touch(
        &mut self,
        command: &'static str,
        plan: Plan<'_>,
        anew: bool,
        touches: &mut Vec<Touch>,
    ) {
        let Plan { access, kind, .. } = plan;
        let (id, stages) = (access.resource.id, StageSet::of(access.scope.stages));
        let stamp = self.queue.stamp(stages);
        let certain = access.reach != Reach::Possible;
        let key = (kind == Kind::Shader && certain && !access.writes())
            .then(|| (id, access.region.clone(), access.scope));
        if let Some(earlier) = key
            .as_ref()
            .filter(|_| !anew)
            .and_then(|key| self.judged.get(key))
        {
            return earlier.position.store(stamp.position, Ordering::Relaxed);
        }

        let Model {
            resources,
            host,
            findings,
            serial,
            ..
        } = &mut *self.model;
        let Some(sparse) = resources.get_mut(&id) else {
            return;
        };
        if !certain && access.writes() {
            sparse.maybe_written = *serial;
        }
        if !certain && sparse.tiling.required == 0 {
            return;
        }
        let by = Arc::new(Use {
            command,
            access,
            tiling: sparse.tiling.clone(),
            kind,
            serial: *serial,
            subpass: plan.attachment.then_some(self.subpass),
            lane: stamp.lane,
            stages,
            position: stamp.position.into(),
        });
        sparse.check_bound(&by, findings);
        if !certain || by.tiling.vague {
            return;
        }
        sparse.used(
            &by,
            |bind| host.has(bind) || self.queue.follows(bind, stages),
            host,
            findings,
        );
        self.judged.extend(key.map(|key| (key, by.clone())));

        let origin = plan.origin.filter(|_| by.access.writes());
        self.model.resources[&id].covers(&by.access.region, |cover, place| {
            let cell = place.and_then(|place| self.model.cell(place));
            touches.push(Touch {
                trace: Trace {
                    by: by.clone(),
                    cover,
                },
                place: place.cloned(),
                shared: cell.is_some_and(|cell| cell.mappings > 1),
                contents: origin.map_or(plan.contents, |o| self.origin(o, Some((&by, cover)))),
            });
        });
    }

    fn check(&mut self, touch: &Touch) {
        let Model {
            resources,
            cells,
            host,
            findings,
            ..
        } = &mut *self.model;
        let (id, number) = (touch.trace.mapping().0, touch.trace.cover.tile);
        let Some((sparse, tile)) = resources
            .get(&id)
            .and_then(|s| Some((s, s.tiles.get(&number)?)))
        else {
            return;
        };
        let cell = match &touch.place {
            None => None,
            Some(place) => match cells.get(&place.memory.id) {
                Some(cells) => cells.get(&place.cell().1),
                None => return findings.add(Fault::FreedMemory, freed(&touch.trace), Some(place)),
            },
        };
        let (queue, maybe_written) = (&*self.queue, sparse.maybe_written);
        Case {
            touch,
            tile,
            cell,
            maybe_written,
            queue,
            host,
        }
        .check(findings);
    }

    fn apply(
        &mut self,
        Touch {
            trace,
            place,
            contents,
            ..
        }: Touch,
    ) {
        let Model {
            resources,
            cells,
            host,
            ..
        } = &mut *self.model;
        let mut cell = place.and_then(|place| cell(cells, &place));
        if trace.by.only_reads() {
            return cell
                .into_iter()
                .for_each(|cell| cell.read(trace.clone(), host));
        }
        let (id, number) = (trace.mapping().0, trace.cover.tile);
        let Some(tile) = resources
            .get_mut(&id)
            .and_then(|sparse| sparse.tiles.get_mut(&number))
        else {
            return;
        };
        let (by, mut whole) = (&trace.by, trace.cover.whole);
        let write = by.kind.as_write();
        let (since, _) = last_change(tile, cell.as_deref(), &trace);
        if write.refreshes(true) && !whole && tile.refreshed < since {
            // Parts add up to a whole, as the rows of a copy must.
            let progress = tile.progress.take().filter(|progress| progress.0 == since);
            let fresh = || Box::new((since, Remainder::new(by.tiling.patches(trace.cover.origin))));
            let progress = tile.progress.insert(progress.unwrap_or_else(fresh));
            progress.1.cut(&trace.cover.patch);
            whole = progress.1.is_empty();
        }
        if write.refreshes(whole) {
            (tile.refreshed, tile.progress) = (by.serial, None);
        } else if by.kind == Kind::Shader {
            tile.shaded = by.serial;
        }
        if let Some(cell) = &mut cell {
            cell.write(trace.clone(), contents);
            if whole && by.kind != Kind::Draw {
                cell.replaced(&trace);
            }
        }
    }
}
