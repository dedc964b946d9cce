//! Pipeline barriers, without what the driver was never told of: the `PREINITIALIZED` layout, which
//! external memory forbids, and the added queue family. The drivers keep an image's contents
//! through any transition.

use std::borrow::Cow;
use std::ffi::c_void;

use ash::vk::{self, ImageLayout as Layout};

use super::current;
use crate::emulation::{Emulation, family};
use crate::loader::ffi::array;
use crate::loader::{Device, hooks};

/// Copies a list of barriers only if one must change. All four kinds name these fields alike.
macro_rules! rewritten {
    ($first:expr, $count:expr $(, $layout:ident)?) => {{
        let mut barriers = Cow::Borrowed(array($first, $count));
        for index in 0..barriers.len() {
            let given = barriers[index];
            let families = [given.src_queue_family_index, given.dst_queue_family_index];
            if families.contains(&family::INDEX) {
                barriers.to_mut()[index] = given
                    .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                    .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED);
            }
            $(if given.$layout == Layout::PREINITIALIZED {
                barriers.to_mut()[index].$layout = Layout::UNDEFINED;
            })?
        }
        barriers
    }};
}

hooks!(
    /// Both generations of the command.
    impl Device<Emulation> {
        fn vkCmdPipelineBarrier(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            source: u32,
            destination: u32,
            flags: u32,
            memory_count: u32,
            memory: *const c_void,
            buffer_count: u32,
            buffers: *const vk::BufferMemoryBarrier<'_>,
            image_count: u32,
            images: *const vk::ImageMemoryBarrier<'_>,
        ) {
            let buffers = rewritten!(buffers, buffer_count);
            let images = rewritten!(images, image_count, old_layout);
            next(
                current(cx, commands),
                source,
                destination,
                flags,
                memory_count,
                memory,
                buffer_count,
                buffers.as_ptr(),
                image_count,
                images.as_ptr(),
            );
        }

        fn vkCmdPipelineBarrier2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::DependencyInfo<'_>,
        ) {
            let info = *info;
            let buffers = rewritten!(
                info.p_buffer_memory_barriers,
                info.buffer_memory_barrier_count
            );
            let images = rewritten!(
                info.p_image_memory_barriers,
                info.image_memory_barrier_count,
                old_layout
            );
            next(
                current(cx, commands),
                &info
                    .buffer_memory_barriers(&buffers)
                    .image_memory_barriers(&images),
            );
        }
    }
);
