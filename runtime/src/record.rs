//! Records the model's commands into a Vulkan command buffer.

use ash::vk;
use tilebind_model::access::Access;
use tilebind_model::commands::{Commands, Op, Resting};
use tilebind_model::policy::ClearValue;

use crate::vulkan::Vulkan;

const GENERAL: vk::ImageLayout = vk::ImageLayout::GENERAL;

/// Holds the lists that recording works in, so that it allocates nothing.
#[derive(Default)]
pub(crate) struct Recorder {
    transitions: Vec<vk::ImageMemoryBarrier2<'static>>,
    buffer_regions: Vec<vk::BufferCopy>,
    mixed_regions: Vec<vk::BufferImageCopy>,
    image_regions: Vec<vk::ImageCopy>,
}

impl Recorder {
    /// # Safety
    /// `buffer` must be recording, outside any render pass, on this thread alone, and from a family
    /// with graphics. The objects that `commands` names must be alive.
    pub unsafe fn record(
        &mut self,
        vulkan: &Vulkan,
        buffer: vk::CommandBuffer,
        commands: &Commands,
    ) {
        let (device, counters) = (&vulkan.device, &vulkan.counters);
        let mut done = 0;
        for run in commands.ops.chunk_by(same_copy) {
            let ends = (done == 0, done + run.len() == commands.ops.len());
            done += run.len();
            self.gather(run);
            let regions =
                self.buffer_regions.len() + self.mixed_regions.len() + self.image_regions.len();
            counters.copies.add(regions as u64);
            // SAFETY: the caller vouches for the command buffer and the handles, and the model for
            // the ranges. The first barrier has put every image into `GENERAL`.
            unsafe {
                match run[0] {
                    Op::Barrier(first, second) => {
                        self.list_transitions(commands, ends, first, second);
                        self.barrier(vulkan, buffer, first, second);
                    }
                    Op::Discard {
                        ref image,
                        mip,
                        layer,
                    } => {
                        let all = Access::new(
                            vk::PipelineStageFlags2::ALL_COMMANDS,
                            vk::AccessFlags2::MEMORY_READ | vk::AccessFlags2::MEMORY_WRITE,
                        );
                        let range = vk::ImageSubresourceRange {
                            aspect_mask: image.aspect,
                            base_mip_level: mip,
                            level_count: 1,
                            base_array_layer: layer,
                            layer_count: 1,
                        };
                        self.transitions.clear();
                        self.transitions
                            .push(transition(image, all, all).subresource_range(range));
                        self.barrier(vulkan, buffer, all, all);
                    }
                    Op::Zero(start, size) => {
                        device.cmd_fill_buffer(buffer, start.buffer, start.offset, size, 0)
                    }
                    Op::CopyBuffer(from, to, _) => {
                        device.cmd_copy_buffer(buffer, from, to, &self.buffer_regions)
                    }
                    Op::Upload(from, to, _) => device.cmd_copy_buffer_to_image(
                        buffer,
                        from,
                        to,
                        GENERAL,
                        &self.mixed_regions,
                    ),
                    Op::Download(from, to, _) => device.cmd_copy_image_to_buffer(
                        buffer,
                        from,
                        GENERAL,
                        to,
                        &self.mixed_regions,
                    ),
                    Op::CopyImage(from, to, _) => device.cmd_copy_image(
                        buffer,
                        from,
                        GENERAL,
                        to,
                        GENERAL,
                        &self.image_regions,
                    ),
                    Op::Clear {
                        view,
                        aspect,
                        value,
                        area,
                        ref rects,
                    } => {
                        let attachment = [vk::RenderingAttachmentInfo::default()
                            .image_view(view)
                            .image_layout(GENERAL)
                            .load_op(vk::AttachmentLoadOp::LOAD)
                            .store_op(vk::AttachmentStoreOp::STORE)];
                        let info = vk::RenderingInfo::default()
                            .render_area(area)
                            .layer_count(1);
                        let info = match aspect {
                            vk::ImageAspectFlags::DEPTH => info.depth_attachment(&attachment[0]),
                            _ => info.color_attachments(&attachment),
                        };
                        let clear = vk::ClearAttachment {
                            aspect_mask: aspect,
                            color_attachment: 0,
                            clear_value: clear_value(value),
                        };
                        device.cmd_begin_rendering(buffer, &info);
                        device.cmd_clear_attachments(
                            buffer,
                            &[clear],
                            &commands.rects[rects.clone()],
                        );
                        device.cmd_end_rendering(buffer);
                        counters.clears.add(1);
                        counters.clear_rects.add(rects.len() as u64);
                    }
                }
            }
        }
    }

    /// Records a memory barrier together with the listed transitions.
    ///
    /// # Safety
    /// As for [`record`](Self::record).
    unsafe fn barrier(
        &self,
        vulkan: &Vulkan,
        buffer: vk::CommandBuffer,
        first: Access,
        second: Access,
    ) {
        let memory = [vk::MemoryBarrier2::default()
            .src_stage_mask(first.stages)
            .src_access_mask(first.mask)
            .dst_stage_mask(second.stages)
            .dst_access_mask(second.mask)];
        let info = vk::DependencyInfo::default()
            .memory_barriers(&memory)
            .image_memory_barriers(&self.transitions);
        // SAFETY: passed on to the caller.
        unsafe { vulkan.device.cmd_pipeline_barrier2(buffer, &info) };
        vulkan.counters.barriers.add(1);
    }

    fn gather(&mut self, run: &[Op]) {
        self.buffer_regions.clear();
        self.mixed_regions.clear();
        self.image_regions.clear();
        for op in run {
            match *op {
                Op::CopyBuffer(.., region) => self.buffer_regions.push(region),
                Op::Upload(.., region) | Op::Download(.., region) => {
                    self.mixed_regions.push(region)
                }
                Op::CopyImage(.., region) => self.image_regions.push(region),
                _ => {}
            }
        }
    }

    fn list_transitions(
        &mut self,
        commands: &Commands,
        (opens, closes): (bool, bool),
        first: Access,
        second: Access,
    ) {
        let transition = |image: &Resting, old: vk::ImageLayout, new: vk::ImageLayout| {
            transition(image, first, second)
                .old_layout(old)
                .new_layout(new)
        };
        self.transitions.clear();
        if closes {
            let new = commands
                .new_images
                .iter()
                .map(|image| transition(image, vk::ImageLayout::UNDEFINED, image.layout));
            self.transitions.extend(
                new.chain(
                    commands
                        .borrowed
                        .iter()
                        .map(|image| transition(image, GENERAL, image.layout)),
                ),
            );
        } else if opens {
            self.transitions.extend(
                commands
                    .borrowed
                    .iter()
                    .map(|image| transition(image, image.layout, GENERAL)),
            );
        }
    }
}

/// Takes all of `image` from `UNDEFINED` to `GENERAL`.
fn transition(image: &Resting, first: Access, second: Access) -> vk::ImageMemoryBarrier2<'static> {
    let all = vk::ImageSubresourceRange::default()
        .aspect_mask(image.aspect)
        .level_count(vk::REMAINING_MIP_LEVELS)
        .layer_count(vk::REMAINING_ARRAY_LAYERS);
    vk::ImageMemoryBarrier2::default()
        .src_stage_mask(first.stages)
        .src_access_mask(first.mask)
        .dst_stage_mask(second.stages & !vk::PipelineStageFlags2::HOST)
        .dst_access_mask(second.mask & !vk::AccessFlags2::HOST_READ)
        .new_layout(GENERAL)
        .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
        .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
        .image(image.image)
        .subresource_range(all)
}

/// Whether two copies can be regions of one command.
fn same_copy(a: &Op, b: &Op) -> bool {
    match (a, b) {
        (Op::CopyBuffer(from, to, _), Op::CopyBuffer(from2, to2, _)) => (from, to) == (from2, to2),
        (Op::Upload(from, to, _), Op::Upload(from2, to2, _)) => (from, to) == (from2, to2),
        (Op::Download(from, to, _), Op::Download(from2, to2, _)) => (from, to) == (from2, to2),
        (Op::CopyImage(from, to, _), Op::CopyImage(from2, to2, _)) => (from, to) == (from2, to2),
        _ => false,
    }
}

fn clear_value(value: ClearValue) -> vk::ClearValue {
    let color = match value {
        ClearValue::Float(float32) => vk::ClearColorValue { float32 },
        ClearValue::Uint(uint32) => vk::ClearColorValue { uint32 },
        ClearValue::Int(int32) => vk::ClearColorValue { int32 },
        ClearValue::Depth(depth) => {
            return vk::ClearValue {
                depth_stencil: vk::ClearDepthStencilValue { depth, stencil: 0 },
            };
        }
        _ => vk::ClearColorValue::default(),
    };
    vk::ClearValue { color }
}
