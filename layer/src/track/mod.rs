//! What each command touches. Serves both layers, each of which has a [`Tracker`] per device.
//!
//! Only sparse buffers and images are followed; a command that touches none has no accesses.
//! The hooks here turn every command of interest into a [`Command`] and hand it to the layer
//! *before* it goes down the chain. Commands speak of bytes and texels, never of tiles or memory:
//! mappings hold at execution, so applying them is the layer's work at submission.
//!
//! Two things stay open until then. A draw names no attachment, because a secondary command
//! buffer may not know them: it renders to the targets of the latest [`Pass`]. And descriptors
//! may change after they are bound, so [`Shaders::accesses`] reads them when it is called.

mod barriers;
mod bindings;
mod command;
mod descriptors;
mod draws;
pub mod flow;
mod objects;
mod passes;
mod pipelines;
mod recording;
mod render_pass;
mod spirv;
pub mod submit;
pub mod sync;
mod transfers;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use ash::vk;

pub use bindings::Shaders;
pub use command::*;
pub use descriptors::Template;
pub use objects::{BufferInfo, ImageInfo, Resource, ResourceId, Shape};
pub use recording::CommandBuffer;

use crate::loader::util::Handles;
use crate::loader::{Device, Hook, Layer};

/// A layer that follows commands.
pub trait Tracking: Layer {
    /// What the layer keeps for a command buffer. It starts afresh at `vkBeginCommandBuffer`.
    type Recording: Default + Send;

    fn tracker(device: &Device<Self>) -> &Tracker<Self>;

    /// Whether the layer needs to be given pipeline barriers now.
    fn follows_barriers(_device: &Device<Self>) -> bool {
        true
    }

    /// Takes a command that is about to be recorded. The command buffer is locked meanwhile, so
    /// this must not send messages.
    fn record(device: &Device<Self>, recording: &mut Self::Recording, command: Command);

    /// Takes a transfer with the origins of its data. This sees transfers between dense
    /// resources too; [`Self::record`] does not.
    fn record_transfer(
        device: &Device<Self>,
        recording: &mut Self::Recording,
        name: &'static str,
        accesses: Vec<Access>,
        _flows: Vec<flow::Flow>,
    ) {
        if !accesses.is_empty() {
            let action = Action::Transfer(accesses);
            Self::record(device, recording, Command { name, action });
        }
    }
}

/// The hooks that feed a layer's [`Tracker`].
pub fn hooks<L: Tracking>() -> Vec<Hook> {
    let tables = [
        objects::hooks::<L>(),
        descriptors::hooks::<L>(),
        pipelines::hooks::<L>(),
        recording::hooks::<L>(),
        transfers::hooks::<L>(),
        bindings::hooks::<L>(),
        draws::hooks::<L>(),
        passes::hooks::<L>(),
        barriers::hooks::<L>(),
    ];
    tables.into_iter().flatten().collect()
}

/// The objects of one device.
pub struct Tracker<L: Tracking> {
    /// How many sparse resources were ever created.
    created: AtomicU64,
    objects: objects::Objects,
    descriptors: descriptors::Descriptors,
    pipelines: pipelines::Pipelines,
    passes: passes::Passes,
    command_buffers: Handles<vk::CommandBuffer, recording::Pooled<L>>,
}

impl<L: Tracking> Default for Tracker<L> {
    fn default() -> Self {
        Self {
            created: AtomicU64::new(0),
            objects: Default::default(),
            descriptors: Default::default(),
            pipelines: Default::default(),
            passes: Default::default(),
            command_buffers: Handles::new(),
        }
    }
}

impl<L: Tracking> Tracker<L> {
    /// Whether the program has ever made a sparse resource. Until then most hooks do nothing.
    pub fn any_sparse(&self) -> bool {
        self.created.load(Ordering::Relaxed) != 0
    }

    /// A buffer, if it is sparse.
    pub fn buffer(&self, buffer: vk::Buffer) -> Option<Arc<Resource>> {
        self.any_sparse()
            .then(|| self.objects.buffers.get(buffer))?
    }

    /// An image, if it is sparse.
    pub fn image(&self, image: vk::Image) -> Option<Arc<Resource>> {
        self.any_sparse().then(|| self.objects.images.get(image))?
    }

    /// Drops a resource that the layer destroys itself, before the program has it.
    pub fn forget(&self, resource: &Resource) {
        match resource.shape {
            Shape::Buffer(_) => self
                .objects
                .buffers
                .remove(vk::Handle::from_raw(resource.handle)),
            Shape::Image(_) => self
                .objects
                .images
                .remove(vk::Handle::from_raw(resource.handle)),
        };
    }

    /// Every sparse resource that is alive.
    pub fn resources(&self) -> Vec<Arc<Resource>> {
        [self.objects.buffers.values(), self.objects.images.values()].concat()
    }

    pub fn command_buffer(
        &self,
        handle: vk::CommandBuffer,
    ) -> Option<Arc<Mutex<CommandBuffer<L>>>> {
        Some(self.command_buffers.get(handle)?.1)
    }

    pub fn template(&self, handle: vk::DescriptorUpdateTemplate) -> Option<Arc<Template>> {
        self.descriptors.templates.get(handle)
    }
}
