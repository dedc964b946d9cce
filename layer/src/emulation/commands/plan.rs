//! Turns the command buffers of a batch into what the host must know of them, at submission.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ash::vk::{self, AccessFlags2 as Flags, PipelineStageFlags2 as Stages};

use super::with;
use crate::emulation::Emulation;
use crate::loader::Device;
use crate::track::sync::Scope;
use crate::track::{Access, Action, Dependency, Pass, Reach, Resource, Role, Shape, Target, Work};

/// What kind of command makes an access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Transfer,
    /// A shader, or a fixed stage that reads a buffer or an attachment.
    Shader,
    /// A clear or a resolve of an attachment.
    Clear,
    /// The rendering to an attachment.
    Draw,
}

#[derive(Clone, Debug)]
pub struct Touch {
    pub access: Access,
    pub kind: Kind,
}

#[derive(Debug)]
pub enum Step {
    Touch(Touch),
    Barrier(Vec<Dependency>),
}

impl Step {
    pub fn touch(&self) -> Option<&Touch> {
        match self {
            Self::Touch(touch) => Some(touch),
            Self::Barrier(_) => None,
        }
    }

    pub fn dependencies(&self) -> &[Dependency] {
        match self {
            Self::Touch(_) => &[],
            Self::Barrier(dependencies) => dependencies,
        }
    }
}

/// Segments that must go to the driver together: one, or those that a suspended pass joins.
#[derive(Debug, Default)]
pub struct Piece {
    pub segments: Vec<vk::CommandBuffer>,
    pub steps: Vec<Step>,
    /// Depth attachments whose NULL tiles would keep a write until the end of their pass.
    pub uncut_depth: Vec<Access>,
}

struct Planner<'a> {
    device: &'a Device<Emulation>,
    pieces: Vec<Piece>,
    targets: Vec<Target>,
    /// Whether the targets have been drawn to since they were last cleared.
    drawn: bool,
    suspended: bool,
    /// The shaders already seen since the last barrier, by address.
    seen: HashSet<usize>,
}

/// The pieces of a batch, and whether the host has anything to do for them.
pub fn plan(
    device: &Device<Emulation>,
    command_buffers: &[vk::CommandBuffer],
) -> (Vec<Piece>, bool) {
    let mut planner = Planner {
        device,
        pieces: Vec::new(),
        targets: Vec::new(),
        drawn: false,
        suspended: false,
        seen: HashSet::new(),
    };
    let foreign = device.foreign_commands.load(Ordering::Relaxed) && device.tracker.any_sparse();
    let mut involved = foreign || device.config.hostile;
    for &handle in command_buffers {
        let planned = with(device, handle, |recording| {
            let touches = recording.touches && device.tracker.any_sparse();
            involved |= touches || recording.segments.len() > 1;
            for segment in &recording.segments {
                planner.begin(segment.handle);
                if let Some(piece) = planner.pieces.last_mut() {
                    piece.uncut_depth.extend(segment.uncut_depth.clone());
                }
                // A pass that touches nothing here may still suspend, or resume one that does.
                let all = touches || device.config.hostile;
                let actions = segment
                    .actions
                    .iter()
                    .filter(|a| all || matches!(a, Action::EndPass { .. }));
                actions.for_each(|action| planner.follow(action));
            }
            !recording.segments.is_empty()
        });
        if planned != Some(true) {
            planner.begin(handle);
        }
        if foreign {
            planner.anything(Stages::ALL_COMMANDS, |_| true);
        }
    }
    (planner.pieces, involved)
}

impl Planner<'_> {
    fn begin(&mut self, segment: vk::CommandBuffer) {
        self.seen.clear();
        match self.pieces.last_mut().filter(|_| self.suspended) {
            Some(piece) => piece.segments.push(segment),
            None => self.pieces.push(Piece {
                segments: vec![segment],
                ..Piece::default()
            }),
        }
    }

    fn add(&mut self, kind: Kind, accesses: impl IntoIterator<Item = Access>) {
        if let Some(piece) = self.pieces.last_mut() {
            piece.steps.extend(
                accesses
                    .into_iter()
                    .map(|access| Step::Touch(Touch { access, kind })),
            );
        }
    }

    fn on_targets(&mut self, kind: Kind, access: impl Fn(&Target) -> Option<Access>) {
        let accesses: Vec<_> = self.targets.iter().filter_map(access).collect();
        self.add(kind, accesses);
    }

    /// Adds accesses that cannot be known: any part of each such resource, read or written.
    fn anything(&mut self, stages: Stages, wanted: fn(&Resource) -> bool) {
        let scope = Scope::new(
            stages,
            Flags::SHADER_STORAGE_READ | Flags::SHADER_STORAGE_WRITE,
        )
        .expanded();
        let resources = self
            .device
            .tracker
            .resources()
            .into_iter()
            .filter(|r| wanted(r));
        let accesses = resources.map(|resource| Access {
            region: resource.whole(),
            resource,
            scope,
            reach: Reach::Possible,
        });
        self.add(Kind::Shader, accesses);
    }

    fn work(&mut self, work: &Work) {
        self.add(Kind::Shader, work.buffers.iter().cloned());
        if let Some(shaders) = &work.shaders
            && self.seen.insert(Arc::as_ptr(shaders) as usize)
        {
            self.add(Kind::Shader, shaders.accesses());
            if !shaders.address_stages().is_empty() {
                self.anything(shaders.address_stages(), |resource| {
                    let usage = vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS;
                    matches!(resource.shape, Shape::Buffer(info) if info.usage.contains(usage))
                });
            }
        }
    }

    fn enter(&mut self, pass: &Pass) {
        (self.targets, self.drawn) = (pass.targets.clone(), false);
        self.on_targets(Kind::Clear, Target::load_clear);
    }

    fn leave(&mut self) {
        // A resolve reads the multisampled attachments even if nothing was drawn.
        let multisampled = |t: &Target| t.resource.image().is_some_and(|i| i.samples.as_raw() > 1);
        self.on_targets(Kind::Shader, |target| {
            multisampled(target).then(|| target.read())
        });
        self.on_targets(Kind::Clear, Target::resolve);
        self.targets.clear();
    }

    fn follow(&mut self, action: &Action) {
        match action {
            Action::Transfer(accesses) => self.add(Kind::Transfer, accesses.iter().cloned()),
            Action::Dispatch(work) => self.work(work),
            Action::Draw(work) => {
                self.work(work);
                if !std::mem::replace(&mut self.drawn, true) {
                    self.on_targets(Kind::Shader, |t| (t.role == Role::Input).then(|| t.read()));
                    self.on_targets(Kind::Draw, |t| t.draw().filter(|_| t.role != Role::Input));
                }
            }
            Action::BeginPass(pass) => self.enter(pass),
            Action::NextSubpass(pass) => {
                self.leave();
                self.enter(pass);
            }
            Action::ClearTargets(clears) => {
                self.drawn = false;
                clears
                    .iter()
                    .for_each(|clear| self.on_targets(Kind::Clear, |target| target.clear(clear)));
            }
            Action::EndPass { suspends } => {
                self.leave();
                self.suspended = *suspends;
            }
            Action::Barrier(dependencies) | Action::WaitEvents { dependencies, .. } => {
                self.seen.clear();
                if let Some(piece) = self.pieces.last_mut().filter(|_| !dependencies.is_empty()) {
                    piece.steps.push(Step::Barrier(dependencies.clone()));
                }
            }
            Action::SetEvent { .. } | Action::ResetEvent(_) | Action::Execute(_) => {}
        }
    }
}
