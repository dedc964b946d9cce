//! Frames in flight, and the image that headless frames are drawn to.

use std::time::Duration;

use anyhow::Result;
use ash::vk;
use tilebind::{Access, Device, SyncPoint};

use super::objects::{HostBuffer, Objects, every_mip};

/// How many frames the host may be ahead of the device.
pub const FRAMES_IN_FLIGHT: usize = 2;
/// The format of a [`Canvas`].
pub const CANVAS_FORMAT: vk::Format = vk::Format::R8G8B8A8_SRGB;

/// A frame that is being recorded.
pub struct Frame {
    /// The device.
    pub device: Device,
    /// A primary command buffer that is recording, and is the next to be submitted.
    pub commands: vk::CommandBuffer,
    /// Picks among per-frame copies of data. The device is done with this slot's last frame.
    pub slot: usize,
    /// The colour target, in `GENERAL`.
    pub target: vk::ImageView,
    /// The target's size.
    pub extent: vk::Extent2D,
}

impl Frame {
    /// Drawing to a colour attachment.
    pub const COLOUR: Access = Access::new(
        vk::PipelineStageFlags2::COLOR_ATTACHMENT_OUTPUT,
        vk::AccessFlags2::from_raw(
            vk::AccessFlags2::COLOR_ATTACHMENT_READ.as_raw()
                | vk::AccessFlags2::COLOR_ATTACHMENT_WRITE.as_raw(),
        ),
    );
    /// Drawing to a depth attachment.
    pub const DEPTH: Access = Access::new(
        vk::PipelineStageFlags2::from_raw(
            vk::PipelineStageFlags2::EARLY_FRAGMENT_TESTS.as_raw()
                | vk::PipelineStageFlags2::LATE_FRAGMENT_TESTS.as_raw(),
        ),
        vk::AccessFlags2::from_raw(
            vk::AccessFlags2::DEPTH_STENCIL_ATTACHMENT_READ.as_raw()
                | vk::AccessFlags2::DEPTH_STENCIL_ATTACHMENT_WRITE.as_raw(),
        ),
    );

    /// Records a memory barrier.
    pub fn barrier(&self, before: Access, after: Access) {
        let barrier = [vk::MemoryBarrier2::default()
            .src_stage_mask(before.stages)
            .src_access_mask(before.mask)
            .dst_stage_mask(after.stages)
            .dst_access_mask(after.mask)];
        let info = vk::DependencyInfo::default().memory_barriers(&barrier);
        // SAFETY: the command buffer is recording, outside any pass.
        unsafe {
            self.device
                .raw()
                .cmd_pipeline_barrier2(self.commands, &info)
        };
    }

    /// Takes a dense image to `GENERAL`, dropping its contents.
    pub fn discard(&self, image: vk::Image, format: vk::Format, access: Access) {
        self.transition(
            image,
            format,
            access,
            [vk::ImageLayout::UNDEFINED, vk::ImageLayout::GENERAL],
        );
    }

    /// Changes a dense image's layout, between two accesses of the kind `access`.
    pub(crate) fn transition(
        &self,
        image: vk::Image,
        format: vk::Format,
        access: Access,
        [from, to]: [vk::ImageLayout; 2],
    ) {
        let barrier = [vk::ImageMemoryBarrier2::default()
            .src_stage_mask(access.stages)
            .src_access_mask(access.mask)
            .dst_stage_mask(access.stages)
            .dst_access_mask(access.mask)
            .old_layout(from)
            .new_layout(to)
            .image(image)
            .subresource_range(every_mip(format))];
        let info = vk::DependencyInfo::default().image_memory_barriers(&barrier);
        // SAFETY: the command buffer is recording, outside any pass.
        unsafe {
            self.device
                .raw()
                .cmd_pipeline_barrier2(self.commands, &info)
        };
    }

    /// Copies a rectangle of the first mip of an image in `GENERAL` to the start of `buffer`, for the host.
    pub fn read_back(
        &self,
        image: vk::Image,
        format: vk::Format,
        area: vk::Rect2D,
        buffer: &HostBuffer,
    ) {
        let layers = vk::ImageSubresourceLayers::default()
            .aspect_mask(every_mip(format).aspect_mask)
            .layer_count(1);
        let region = vk::BufferImageCopy::default()
            .image_subresource(layers)
            .image_offset(vk::Offset3D {
                x: area.offset.x,
                y: area.offset.y,
                z: 0,
            })
            .image_extent(area.extent.into());
        self.barrier(Self::COLOUR | Self::DEPTH, Access::TRANSFER_READ);
        // SAFETY: the command buffer is recording, and callers size the buffer for the area.
        unsafe {
            self.device.raw().cmd_copy_image_to_buffer(
                self.commands,
                image,
                vk::ImageLayout::GENERAL,
                buffer.raw,
                &[region],
            );
        }
        let host = Access::new(vk::PipelineStageFlags2::HOST, vk::AccessFlags2::HOST_READ);
        self.barrier(Access::TRANSFER_WRITE, host | Self::COLOUR | Self::DEPTH);
    }
}

/// The renderer's command buffers, used in turn.
pub struct Frames {
    objects: Objects,
    slots: Vec<(vk::CommandBuffer, SyncPoint)>,
    next: usize,
}

impl Frames {
    /// Makes a command buffer for each frame in flight.
    pub fn new(device: &Device) -> Result<Self> {
        let mut objects = Objects::new(device);
        let info = vk::CommandPoolCreateInfo::default()
            .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER)
            .queue_family_index(device.queue().family);
        // SAFETY: the pool is new, and its buffers go with it.
        let buffers = unsafe {
            let pool = objects.own(
                device.raw().create_command_pool(&info, None),
                ash::Device::destroy_command_pool,
            )?;
            let info = vk::CommandBufferAllocateInfo::default()
                .command_pool(pool)
                .command_buffer_count(FRAMES_IN_FLIGHT as u32);
            device.raw().allocate_command_buffers(&info)?
        };
        let slots = buffers
            .into_iter()
            .map(|buffer| (buffer, SyncPoint::default()))
            .collect();
        Ok(Self {
            objects,
            slots,
            next: 0,
        })
    }

    /// Waits until the next frame's slot is free, and gives it. Later frames go on running.
    pub fn next_slot(&self) -> Result<usize> {
        self.objects
            .device
            .context()
            .wait(self.slots[self.next].1, Duration::MAX)?;
        Ok(self.next)
    }

    /// Records a frame. `submit` gets the finished command buffer.
    pub(crate) fn run(
        &mut self,
        (target, extent): (vk::ImageView, vk::Extent2D),
        record: impl FnOnce(&Frame) -> Result<()>,
        submit: impl FnOnce(vk::CommandBuffer) -> tilebind::Result<SyncPoint>,
    ) -> Result<()> {
        let slot = self.next_slot()?;
        let (device, commands) = (&self.objects.device, self.slots[slot].0);
        let begin = vk::CommandBufferBeginInfo::default()
            .flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        // SAFETY: the slot's last frame is done.
        unsafe { device.raw().begin_command_buffer(commands, &begin) }?;
        record(&Frame {
            device: device.clone(),
            commands,
            slot,
            target,
            extent,
        })?;
        // SAFETY: it was begun above, and `record` ends the passes that it begins.
        unsafe { device.raw().end_command_buffer(commands) }?;
        self.slots[slot].1 = submit(commands)?;
        self.next = (slot + 1) % FRAMES_IN_FLIGHT;
        Ok(())
    }
}

/// Draws frames with no window.
pub struct Canvas {
    frames: Frames,
    image: vk::Image,
    target: (vk::ImageView, vk::Extent2D),
    pixels: HostBuffer,
}

impl Canvas {
    /// A canvas of this size.
    pub fn new(device: &Device, extent: vk::Extent2D) -> Result<Self> {
        let mut frames = Frames::new(device)?;
        let usage = vk::ImageUsageFlags::COLOR_ATTACHMENT | vk::ImageUsageFlags::TRANSFER_SRC;
        let image = frames.objects.image(CANVAS_FORMAT, extent, 1, usage)?;
        Ok(Self {
            target: (frames.objects.view(image, CANVAS_FORMAT)?, extent),
            pixels: HostBuffer::new(device, extent.width as usize * extent.height as usize * 4)?,
            frames,
            image,
        })
    }

    /// Records a frame and submits it. It does not wait for that frame.
    pub fn draw(&mut self, record: impl FnOnce(&Frame) -> Result<()>) -> Result<()> {
        let image = self.image;
        submit(&mut self.frames, self.target, |frame| {
            frame.discard(image, CANVAS_FORMAT, Frame::COLOUR);
            record(frame)
        })
    }

    /// Waits for the last frame, and gives its pixels as RGBA.
    pub fn read(&mut self) -> Result<Vec<u8>> {
        submit(&mut self.frames, self.target, |frame| {
            frame.read_back(self.image, CANVAS_FORMAT, frame.extent.into(), &self.pixels);
            Ok(())
        })?;
        self.frames.objects.device.context().wait_idle()?;
        Ok(self.pixels.bytes()?.to_vec())
    }
}

fn submit(
    frames: &mut Frames,
    target: (vk::ImageView, vk::Extent2D),
    record: impl FnOnce(&Frame) -> Result<()>,
) -> Result<()> {
    let context = frames.objects.device.context().clone();
    // SAFETY: the frame's command buffer is complete, and is the only one that was prepared.
    frames.run(target, record, |commands| unsafe {
        context.submit(&[commands])
    })
}
