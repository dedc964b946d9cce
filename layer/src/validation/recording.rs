//! A command buffer's commands, kept until they are submitted.

use std::ops::Range;
use std::sync::Arc;

use ash::vk::{self, PipelineStageFlags2 as Stages};

use super::Validation;
use crate::loader::util::lock;
use crate::track::flow::Flow;
use crate::track::{Action, Command, Tracker, Work};

/// How deep command buffers are followed into each other.
const MAX_NESTING: u32 = 32;

#[derive(Clone)]
pub struct Step {
    pub command: Command,
    /// For a transfer, the origins of its data.
    pub flows: Vec<Flow>,
}

#[derive(Default)]
pub struct Recording(Arc<Vec<Step>>);

impl Recording {
    pub fn push(&mut self, command: Command, flows: Vec<Flow>) {
        let last = self.0.last().map(|step| &step.command.action);
        if let (Some(Action::Draw(last)), Action::Draw(work)) = (last, &command.action)
            && adds_nothing(last, work)
        {
            return;
        }
        Arc::make_mut(&mut self.0).push(Step { command, flows });
    }
}

/// Whether a draw touches only what the draw before it did.
fn adds_nothing(last: &Work, work: &Work) -> bool {
    let same = |shaders| {
        last.shaders
            .as_ref()
            .is_some_and(|l| Arc::ptr_eq(l, shaders))
    };
    work.buffers.is_empty() && work.shaders.as_ref().is_none_or(same)
}

/// The commands of a batch as they were at submission, with secondaries in their places.
#[derive(Default)]
pub struct Script(Vec<(Arc<Vec<Step>>, Range<usize>)>);

impl Script {
    pub fn new(tracker: &Tracker<Validation>, buffers: &[vk::CommandBuffer]) -> Self {
        let mut script = Self::default();
        if tracker.any_sparse() {
            script.extend(tracker, buffers, MAX_NESTING);
        }
        script
    }

    fn extend(&mut self, tracker: &Tracker<Validation>, buffers: &[vk::CommandBuffer], depth: u32) {
        for buffer in buffers.iter().filter_map(|&b| tracker.command_buffer(b)) {
            let steps = lock(&buffer).recording.0.clone();
            let mut first = 0;
            for (index, step) in steps.iter().enumerate() {
                if let Action::Execute(secondaries) = &step.command.action
                    && depth > 0
                {
                    self.0.push((steps.clone(), first..index));
                    self.extend(tracker, secondaries, depth - 1);
                    first = index + 1;
                }
            }
            self.0.push((steps.clone(), first..steps.len()));
        }
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.0.iter().flat_map(|(steps, part)| &steps[part.clone()])
    }

    /// The events that the commands expect the host to set.
    pub fn host_events(&self) -> Vec<vk::Event> {
        let (mut set, mut expected) = (Vec::new(), Vec::new());
        for step in self.steps() {
            match &step.command.action {
                Action::SetEvent { event, .. } => set.push(*event),
                Action::WaitEvents {
                    events,
                    dependencies,
                } if dependencies
                    .iter()
                    .any(|d| d.source.stages.contains(Stages::HOST)) =>
                {
                    expected.extend(events.iter().filter(|event| !set.contains(event)));
                }
                _ => {}
            }
        }
        expected
    }
}
