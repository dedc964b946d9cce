//! Pipeline barriers and events, of both generations.

use ash::vk::{self, AccessFlags2 as Flags, PipelineStageFlags as Legacy};

use super::recording::record;
use super::sync::Scope;
use super::{Action, Dependency, Region, Tracker, Tracking};
use crate::loader::ffi::array;
use crate::loader::{Device, hooks};

impl Dependency {
    pub(super) fn global(source: Scope, destination: Scope) -> Self {
        Self {
            source,
            destination,
            only: None,
            transition: None,
        }
    }

    fn without_accesses(mut self) -> Self {
        (self.source.access, self.destination.access) = (Flags::NONE, Flags::NONE);
        self
    }

    fn on_buffer<L: Tracking>(
        self,
        tracker: &Tracker<L>,
        buffer: vk::Buffer,
        offset: u64,
        size: u64,
    ) -> Self {
        let Some(resource) = tracker.buffer(buffer) else {
            return self.without_accesses();
        };
        let region = resource.bytes(offset, size);
        Self {
            only: Some((resource, region)),
            ..self
        }
    }

    fn on_image<L: Tracking>(
        self,
        tracker: &Tracker<L>,
        image: vk::Image,
        range: &vk::ImageSubresourceRange,
        layouts: (vk::ImageLayout, vk::ImageLayout),
    ) -> Self {
        let resource = tracker.image(image);
        let texels = resource
            .as_ref()
            .and_then(|r| Some(r.image()?.range(range)));
        match resource.zip(texels.map(Region::Texels)) {
            None => self.without_accesses(),
            only => Self {
                only,
                transition: Some(layouts).filter(|(old, new)| old != new),
                ..self
            },
        }
    }
}

fn first_generation<L: Tracking>(
    tracker: &Tracker<L>,
    (source, destination): (Legacy, Legacy),
    memory: &[vk::MemoryBarrier<'_>],
    buffers: &[vk::BufferMemoryBarrier<'_>],
    images: &[vk::ImageMemoryBarrier<'_>],
) -> Vec<Dependency> {
    let between =
        |from, to| Dependency::global(Scope::legacy(source, from), Scope::legacy(destination, to));
    let memory = memory
        .iter()
        .map(|b| between(b.src_access_mask, b.dst_access_mask));
    let buffers = buffers.iter().map(|b| {
        between(b.src_access_mask, b.dst_access_mask).on_buffer(tracker, b.buffer, b.offset, b.size)
    });
    let images = images.iter().map(|b| {
        let layouts = (b.old_layout, b.new_layout);
        between(b.src_access_mask, b.dst_access_mask).on_image(
            tracker,
            b.image,
            &b.subresource_range,
            layouts,
        )
    });
    let mut all: Vec<_> = memory.chain(buffers).chain(images).collect();
    if all.is_empty() {
        all.push(between(vk::AccessFlags::NONE, vk::AccessFlags::NONE));
    }
    all
}

/// # Safety
/// `info` is valid.
unsafe fn second_generation<L: Tracking>(
    tracker: &Tracker<L>,
    info: &vk::DependencyInfo<'_>,
) -> Vec<Dependency> {
    macro_rules! between {
        ($barrier:ident) => {
            Dependency::global(
                Scope::new($barrier.src_stage_mask, $barrier.src_access_mask),
                Scope::new($barrier.dst_stage_mask, $barrier.dst_access_mask),
            )
        };
    }
    // SAFETY: the caller's promise.
    let (memory, buffers, images) = unsafe {
        (
            array(info.p_memory_barriers, info.memory_barrier_count),
            array(
                info.p_buffer_memory_barriers,
                info.buffer_memory_barrier_count,
            ),
            array(
                info.p_image_memory_barriers,
                info.image_memory_barrier_count,
            ),
        )
    };
    let memory = memory.iter().map(|b| between!(b));
    let buffers = buffers
        .iter()
        .map(|b| between!(b).on_buffer(tracker, b.buffer, b.offset, b.size));
    let images = images.iter().map(|b| {
        between!(b).on_image(
            tracker,
            b.image,
            &b.subresource_range,
            (b.old_layout, b.new_layout),
        )
    });
    memory.chain(buffers).chain(images).collect()
}

hooks!(
    impl<L: Tracking> Device<L> {
        fn vkCmdPipelineBarrier(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            source: Legacy,
            destination: Legacy,
            flags: vk::DependencyFlags,
            memory_count: u32,
            memory: *const vk::MemoryBarrier<'_>,
            buffer_count: u32,
            buffers: *const vk::BufferMemoryBarrier<'_>,
            image_count: u32,
            images: *const vk::ImageMemoryBarrier<'_>,
        ) {
            if L::follows_barriers(cx) {
                let dependencies = first_generation(
                    L::tracker(cx),
                    (source, destination),
                    array(memory, memory_count),
                    array(buffers, buffer_count),
                    array(images, image_count),
                );
                record(
                    cx,
                    commands,
                    "vkCmdPipelineBarrier",
                    Action::Barrier(dependencies),
                );
            }
            next(
                commands,
                source,
                destination,
                flags,
                memory_count,
                memory,
                buffer_count,
                buffers,
                image_count,
                images,
            );
        }

        fn vkCmdPipelineBarrier2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::DependencyInfo<'_>,
        ) {
            if L::follows_barriers(cx) {
                let dependencies = second_generation(L::tracker(cx), &*info);
                record(
                    cx,
                    commands,
                    "vkCmdPipelineBarrier2",
                    Action::Barrier(dependencies),
                );
            }
            next(commands, info);
        }

        fn vkCmdSetEvent(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            event: vk::Event,
            mask: Legacy,
        ) {
            let stages = Scope::legacy(mask, vk::AccessFlags::NONE).stages;
            record(
                cx,
                commands,
                "vkCmdSetEvent",
                Action::SetEvent { event, stages },
            );
            next(commands, event, mask);
        }

        fn vkCmdSetEvent2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            event: vk::Event,
            info: *const vk::DependencyInfo<'_>,
        ) {
            let dependencies = second_generation(L::tracker(cx), &*info).into_iter();
            let stages = dependencies.fold(Default::default(), |all, d| d.source.stages | all);
            record(
                cx,
                commands,
                "vkCmdSetEvent2",
                Action::SetEvent { event, stages },
            );
            next(commands, event, info);
        }

        fn vkCmdResetEvent(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            event: vk::Event,
            stages: Legacy,
        ) {
            record(cx, commands, "vkCmdResetEvent", Action::ResetEvent(event));
            next(commands, event, stages);
        }

        fn vkCmdResetEvent2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            event: vk::Event,
            stages: vk::PipelineStageFlags2,
        ) {
            record(cx, commands, "vkCmdResetEvent2", Action::ResetEvent(event));
            next(commands, event, stages);
        }

        fn vkCmdWaitEvents(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            count: u32,
            events: *const vk::Event,
            source: Legacy,
            destination: Legacy,
            memory_count: u32,
            memory: *const vk::MemoryBarrier<'_>,
            buffer_count: u32,
            buffers: *const vk::BufferMemoryBarrier<'_>,
            image_count: u32,
            images: *const vk::ImageMemoryBarrier<'_>,
        ) {
            let action = Action::WaitEvents {
                events: array(events, count).to_vec(),
                dependencies: first_generation(
                    L::tracker(cx),
                    (source, destination),
                    array(memory, memory_count),
                    array(buffers, buffer_count),
                    array(images, image_count),
                ),
            };
            record(cx, commands, "vkCmdWaitEvents", action);
            next(
                commands,
                count,
                events,
                source,
                destination,
                memory_count,
                memory,
                buffer_count,
                buffers,
                image_count,
                images,
            );
        }

        fn vkCmdWaitEvents2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            count: u32,
            events: *const vk::Event,
            infos: *const vk::DependencyInfo<'_>,
        ) {
            for (&event, info) in array(events, count).iter().zip(array(infos, count)) {
                let action = Action::WaitEvents {
                    events: vec![event],
                    dependencies: second_generation(L::tracker(cx), info),
                };
                record(cx, commands, "vkCmdWaitEvents2", action);
            }
            next(commands, count, events, infos);
        }
    }
);
