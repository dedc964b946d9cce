//! The calls that record into a renderer's command buffer.

use ash::vk;
use tilebind_model::access::Access;
use tilebind_model::commands::Commands;
use tilebind_model::error::{Argument, Result, require};
use tilebind_model::ids::{Duplicate, ResourceId};
use tilebind_model::model::{self, Model};
use tilebind_model::texels::Area;

use super::Context;
use crate::desc::setters;
use crate::image::TiledImage;
use crate::resource::Resource;
use crate::shared::{Objects, State};

/// One access that a renderer's command is about to make.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Use<'a> {
    /// The resource.
    pub resource: &'a Resource,
    /// The part of it that the command may reach.
    pub area: Area,
    /// How. An access with no read is taken to overwrite all of `area`.
    pub access: Access,
}

impl<'a> Use<'a> {
    /// An `access` to `area` of `resource`.
    pub fn new(resource: &'a Resource, area: Area, access: Access) -> Self {
        Self {
            resource,
            area,
            access,
        }
    }
}

/// A tiled attachment that a renderer is about to draw to.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RenderTarget<'a> {
    /// The image.
    pub image: &'a TiledImage,
    /// The view's mip.
    pub mip: u32,
    /// The view's first layer.
    pub first_layer: u32,
    /// The number of layers drawn to.
    pub layers: u32,
    /// Whether the renderer clears the whole render area before its first draw, by the load op or by
    /// a command. The runtime then leaves out the tiles that lie wholly inside it.
    pub cleared: bool,
}

impl<'a> RenderTarget<'a> {
    /// The first mip and layer of `image`, with its contents loaded.
    pub fn new(image: &'a TiledImage) -> Self {
        Self {
            image,
            mip: 0,
            first_layer: 0,
            layers: 1,
            cleared: false,
        }
    }

    setters! { mip: u32, first_layer: u32, layers: u32, cleared: bool }
}

/// # Preparing a renderer's commands
///
/// The renderer says what it is about to do, and the runtime records the clears, copies and barriers
/// that remaps and shared tiles make necessary. With nothing stale and nothing shared it records
/// nothing. Barriers between accesses through one and the same mapping stay the renderer's job, as
/// for any resource. No bound pipeline, descriptor or dynamic state is disturbed.
///
/// A prepared command buffer runs once, as part of the next submission. Other calls made before that
/// submission take effect ahead of it. They fail with [`Error::NotSubmitted`](crate::Error::NotSubmitted)
/// if they would remap or use a tile that it writes.
impl Context {
    /// Prepares for rendering to `area` of `targets`. Call it before the render pass begins.
    ///
    /// Stale tiles that the area touches are dealt with by each image's
    /// [`StalePolicy`](crate::StalePolicy). Duplicates inside the area are refused.
    ///
    /// # Safety
    /// * `command_buffer` is a primary one from the graphics queue's family, is recording, is
    ///   outside any render pass, and is used by no other thread during the call.
    /// * At this point in it, every tiled image is in its resting layout.
    /// * It is part of the next [`submit`](Self::submit) or [`submit_with`](Self::submit_with), and of no other.
    pub unsafe fn prepare_render(
        &self,
        command_buffer: vk::CommandBuffer,
        targets: &[RenderTarget<'_>],
        area: vk::Rect2D,
    ) -> Result<()> {
        let _span = tracing::trace_span!("prepare_render").entered();
        self.check_all("targets", targets.iter().map(|target| &**target.image))?;
        let attachments = targets.iter().map(
            |&RenderTarget {
                 image,
                 mip,
                 first_layer,
                 layers,
                 cleared,
             }| model::Attachment {
                resource: image.id(),
                mip,
                first_layer,
                layers,
                cleared,
            },
        );
        // SAFETY: passed on to the caller.
        unsafe {
            self.record(command_buffer, |model, objects, commands| {
                model.prepare_render(objects, attachments, area, commands)
            })
        }
    }

    /// Prepares for a command, or a render pass, that makes all of `uses` at once.
    ///
    /// It returns the duplicates that the command may write, two tiles for each such pool tile, and
    /// logs a warning that names them: the order of accesses to those is undefined.
    ///
    /// # Safety
    /// As for [`prepare_render`](Self::prepare_render).
    pub unsafe fn prepare_access(
        &self,
        command_buffer: vk::CommandBuffer,
        uses: &[Use<'_>],
    ) -> Result<Vec<Duplicate>> {
        let _span = tracing::trace_span!("prepare_access").entered();
        self.check_all("uses", uses.iter().map(|one| one.resource))?;
        let uses = uses.iter().map(
            |&Use {
                 resource,
                 area,
                 access,
             }| model::Use {
                resource: resource.id(),
                area,
                access,
            },
        );
        // SAFETY: passed on to the caller.
        let duplicates = unsafe {
            self.record(command_buffer, |model, objects, commands| {
                model.prepare_access(objects, uses, commands)
            })
        }?;
        if !duplicates.is_empty() {
            let named: Vec<String> = duplicates
                .iter()
                .take(4)
                .map(Duplicate::to_string)
                .collect();
            tracing::warn!(
                pool_tiles = duplicates.len(),
                "a command may write duplicates, in no defined order: {}",
                named.join("; ")
            );
        }
        Ok(duplicates)
    }

    /// `TiledResourceBarrier`, between submissions: accesses to `before` in earlier ones finish before
    /// accesses to `after` in later ones begin. `None` is every resource.
    ///
    /// Only accesses that were not prepared need it. It is left out if the two share no pool tile.
    pub fn tiled_resource_barrier(
        &self,
        before: Option<(&Resource, Area)>,
        after: Option<(&Resource, Area)>,
    ) -> Result<()> {
        let (before, after) = (self.side("before", before)?, self.side("after", after)?);
        self.shared.state()?.model.barrier(before, after, None)
    }

    /// As [`tiled_resource_barrier`](Self::tiled_resource_barrier), at this point in a command buffer.
    ///
    /// # Safety
    /// As for [`prepare_render`](Self::prepare_render).
    pub unsafe fn record_tiled_resource_barrier(
        &self,
        command_buffer: vk::CommandBuffer,
        before: Option<(&Resource, Area)>,
        after: Option<(&Resource, Area)>,
    ) -> Result<()> {
        let (before, after) = (self.side("before", before)?, self.side("after", after)?);
        // SAFETY: passed on to the caller.
        unsafe {
            self.record(command_buffer, |model, _, commands| {
                model.barrier(before, after, Some(commands))
            })
        }
    }

    fn side(
        &self,
        name: &'static str,
        side: Option<(&Resource, Area)>,
    ) -> Result<Option<(ResourceId, Area)>> {
        side.map(|(resource, area)| Ok((self.id(name, resource)?, area)))
            .transpose()
    }

    fn check_all<'a>(
        &self,
        name: &'static str,
        resources: impl Iterator<Item = &'a Resource>,
    ) -> Result<()> {
        resources.enumerate().try_for_each(|(index, resource)| {
            resource
                .id_in(&self.shared, Argument::new(name).at(index))
                .map(drop)
        })
    }

    /// Records the commands that `list` gives.
    ///
    /// # Safety
    /// As for [`prepare_render`](Self::prepare_render).
    unsafe fn record<T>(
        &self,
        buffer: vk::CommandBuffer,
        list: impl FnOnce(&mut Model, &mut Objects, &mut Commands) -> Result<T>,
    ) -> Result<T> {
        require(
            buffer != vk::CommandBuffer::null(),
            Argument::new("command_buffer"),
            "is null",
        )?;
        let State {
            model,
            objects,
            commands,
            recorder,
            ..
        } = &mut *self.shared.state()?;
        commands.clear();
        let result = list(model, objects, commands)?;
        // SAFETY: the caller vouches for the command buffer. Nothing is released while one is prepared.
        unsafe { recorder.record(&self.shared.vulkan, buffer, commands) };
        Ok(result)
    }
}
