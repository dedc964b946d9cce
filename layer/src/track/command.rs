//! Commands, as far as they concern sparse resources.

use std::ops::Range;
use std::sync::Arc;

use ash::vk::{self, AccessFlags2 as Flags, PipelineStageFlags2 as Stages};

use super::sync::{self, Scope};
use super::{Resource, Shaders};

/// A recorded command.
#[derive(Clone, Debug)]
pub struct Command {
    /// The Vulkan function, for messages.
    pub name: &'static str,
    pub action: Action,
}

/// What a command does. One Vulkan command may come as several, such as a render pass's start
/// after its dependencies.
#[derive(Clone, Debug)]
pub enum Action {
    /// A copy, blit, resolve, fill, update or clear that touches a sparse resource.
    Transfer(Vec<Access>),
    /// Every draw, sparse or not. It also renders to the targets of the current pass.
    Draw(Work),
    /// A dispatch that may touch a sparse resource.
    Dispatch(Work),
    /// Starts a render pass or a dynamic rendering.
    BeginPass(Pass),
    NextSubpass(Pass),
    /// `vkCmdClearAttachments`, on the targets of the current pass.
    ClearTargets(Vec<Clear>),
    EndPass {
        /// The pass resumes in a later `BeginPass`.
        suspends: bool,
    },
    /// A pipeline barrier, or a render pass's dependencies and layout transitions.
    Barrier(Vec<Dependency>),
    SetEvent {
        event: vk::Event,
        stages: Stages,
    },
    ResetEvent(vk::Event),
    /// The first scope of the dependencies ends where the events were set.
    WaitEvents {
        events: Vec<vk::Event>,
        dependencies: Vec<Dependency>,
    },
    /// Runs secondary command buffers, whose recordings are complete.
    Execute(Vec<vk::CommandBuffer>),
}

/// What a draw or a dispatch touches, attachments aside.
#[derive(Clone, Debug, Default)]
pub struct Work {
    /// Vertex, index, indirect and transform-feedback buffers.
    pub buffers: Vec<Access>,
    /// The same `Arc` for as long as the pipeline and the descriptor sets stay bound. `None`
    /// where they cannot reach a sparse resource.
    pub shaders: Option<Arc<Shaders>>,
}

/// A box of texels in a range of subresources.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Texels {
    /// Within the image's levels.
    pub levels: Range<u32>,
    /// Within the image's layers.
    pub layers: Range<u32>,
    /// Along x, y and z. It may pass the edge of a level, where it ends.
    pub bounds: [Range<u32>; 3],
}

impl Texels {
    /// The bounds of a whole level, whatever its size.
    pub const EVERYWHERE: [Range<u32>; 3] = [0..u32::MAX, 0..u32::MAX, 0..u32::MAX];

    pub fn bounds(offset: vk::Offset3D, extent: vk::Extent3D) -> [Range<u32>; 3] {
        let span = |start: i32, length: u32| {
            let start = start.max(0) as u32;
            start..start.saturating_add(length)
        };
        [
            span(offset.x, extent.width),
            span(offset.y, extent.height),
            span(offset.z, extent.depth),
        ]
    }

    pub fn rectangle(rectangle: vk::Rect2D) -> [Range<u32>; 3] {
        let vk::Offset2D { x, y } = rectangle.offset;
        Self::bounds(vk::Offset3D { x, y, z: 0 }, rectangle.extent.into())
    }
}

/// A part of a resource.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Region {
    /// Within the buffer's size.
    Bytes(Range<u64>),
    Texels(Texels),
}

/// How much of its region an access is known to touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reach {
    /// Every byte or texel: transfers, clears, indices and indirect parameters.
    Exact,
    /// Any part: a descriptor that a shader uses, or a render area.
    Declared,
    /// Perhaps nothing: a descriptor picked at run time, or a buffer bound with no known end.
    Possible,
}

/// A read or a write of a sparse resource.
#[derive(Clone, Debug)]
pub struct Access {
    pub resource: Arc<Resource>,
    pub region: Region,
    /// Single stages and single kinds of access, never the flags that stand for several.
    pub scope: Scope,
    pub reach: Reach,
}

impl Access {
    pub fn writes(&self) -> bool {
        self.scope.access.intersects(sync::WRITES)
    }

    pub fn reads(&self) -> bool {
        self.scope.access.intersects(!sync::WRITES)
    }
}

/// One subpass, or one dynamic rendering.
#[derive(Clone, Debug, Default)]
pub struct Pass {
    /// The sparse attachments. With multiview there is one for each view.
    pub targets: Vec<Target>,
    /// How many attachments are rendered to, sparse or not.
    pub attachments: usize,
    /// It continues a suspended pass, so nothing is loaded.
    pub resumes: bool,
}

/// What an attachment is to a pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Color(u32),
    Depth,
    /// Written whole when the pass ends.
    Resolve,
    /// Read by the fragment shader.
    Input,
}

/// A sparse attachment of a pass.
#[derive(Clone, Debug)]
pub struct Target {
    pub resource: Arc<Resource>,
    /// The render area, in the layers that are rendered.
    pub area: Texels,
    pub role: Role,
    /// `LOAD` where an earlier subpass has used the attachment already.
    pub load: vk::AttachmentLoadOp,
    /// Its layout forbids writes.
    pub read_only: bool,
    pub multiview: bool,
}

/// One rectangle of one attachment in `vkCmdClearAttachments`.
#[derive(Clone, Debug)]
pub struct Clear {
    pub role: Role,
    pub rectangle: vk::Rect2D,
    /// Counted from the attachment's first layer.
    pub layers: Range<u32>,
}

impl Target {
    fn access(&self, area: Texels, reads: bool, writes: bool, reach: Reach) -> Access {
        let (stages, read, write) = match self.role {
            Role::Color(_) | Role::Resolve => (
                Stages::COLOR_ATTACHMENT_OUTPUT,
                Flags::COLOR_ATTACHMENT_READ,
                Flags::COLOR_ATTACHMENT_WRITE,
            ),
            Role::Depth => (
                Stages::EARLY_FRAGMENT_TESTS | Stages::LATE_FRAGMENT_TESTS,
                Flags::DEPTH_STENCIL_ATTACHMENT_READ,
                Flags::DEPTH_STENCIL_ATTACHMENT_WRITE,
            ),
            Role::Input => (
                Stages::FRAGMENT_SHADER,
                Flags::INPUT_ATTACHMENT_READ,
                Flags::NONE,
            ),
        };
        let only = |wanted: bool, flags: Flags| if wanted { flags } else { Flags::NONE };
        Access {
            resource: self.resource.clone(),
            region: Region::Texels(area),
            scope: Scope::new(stages, only(reads, read) | only(writes, write)),
            reach,
        }
    }

    /// The write of a load operation that clears.
    pub fn load_clear(&self) -> Option<Access> {
        (self.load == vk::AttachmentLoadOp::CLEAR)
            .then(|| self.access(self.area.clone(), false, true, Reach::Exact))
    }

    /// What a draw does to this target.
    pub fn draw(&self) -> Option<Access> {
        (self.role != Role::Resolve)
            .then(|| self.access(self.area.clone(), true, !self.read_only, Reach::Declared))
    }

    /// What the end of the pass does to this target.
    pub fn resolve(&self) -> Option<Access> {
        (self.role == Role::Resolve)
            .then(|| self.access(self.area.clone(), false, true, Reach::Exact))
    }

    /// The read of the whole area, as by a load operation or a resolve from this target.
    pub fn read(&self) -> Access {
        self.access(self.area.clone(), true, false, Reach::Declared)
    }

    /// What `clear` does to this target.
    pub fn clear(&self, clear: &Clear) -> Option<Access> {
        let mut area = self.area.clone();
        area.bounds = Texels::rectangle(clear.rectangle);
        if !self.multiview {
            let Range { start, end } = area.layers;
            let layer = |index: u32| start.saturating_add(index).min(end);
            area.layers = layer(clear.layers.start)..layer(clear.layers.end);
        }
        (clear.role == self.role).then(|| self.access(area, false, true, Reach::Exact))
    }
}

/// One memory, buffer or image barrier, or one subpass dependency, with its flags as given.
#[derive(Clone, Debug)]
pub struct Dependency {
    pub source: Scope,
    pub destination: Scope,
    /// The part of a sparse resource that its accesses are limited to. A barrier on any other
    /// resource comes with no accesses, since it only orders execution.
    pub only: Option<(Arc<Resource>, Region)>,
    /// The old and the new layout of `only`, where they differ.
    pub transition: Option<(vk::ImageLayout, vk::ImageLayout)>,
}
