//! The state commands whose arguments are nested: pushed descriptors, and the forms of
//! `VK_KHR_maintenance6`.

use std::ffi::c_void;
use std::ptr::null;

use ash::vk::{self, DescriptorType as Type};

use super::state::{Saved, Sendable, set};
use crate::emulation::Emulation;
use crate::loader::ffi::array;
use crate::loader::{Device, hooks};

/// The size of what describes one descriptor of a type.
fn element_size(kind: Type) -> usize {
    match kind {
        Type::INLINE_UNIFORM_BLOCK => 1,
        Type::UNIFORM_TEXEL_BUFFER
        | Type::STORAGE_TEXEL_BUFFER
        | Type::ACCELERATION_STRUCTURE_KHR => size_of::<u64>(),
        // Image infos and buffer infos are the same size.
        _ => size_of::<vk::DescriptorBufferInfo>(),
    }
}

/// An aligned copy of `data`, of which only `parts` are read.
///
/// # Safety
/// Each part, an offset and a length, is readable from `data` on.
unsafe fn copy_parts(
    data: *const c_void,
    parts: impl Iterator<Item = (usize, usize)> + Clone,
) -> Vec<u64> {
    let len = parts
        .clone()
        .map(|(offset, len)| offset + len)
        .max()
        .unwrap_or(0);
    let mut copy = vec![0_u64; len.div_ceil(8)];
    for (offset, len) in parts {
        // SAFETY: the caller's promise, and the copy is long enough for every part.
        unsafe {
            data.cast::<u8>()
                .add(offset)
                .copy_to(copy.as_mut_ptr().cast::<u8>().add(offset), len)
        };
    }
    copy
}

/// Descriptor writes, with the arrays that they point to.
struct Writes {
    writes: Sendable<Vec<vk::WriteDescriptorSet<'static>>>,
    _arrays: Vec<Vec<u64>>,
}

impl Writes {
    /// # Safety
    /// The writes are valid.
    unsafe fn new(first: *const vk::WriteDescriptorSet<'static>, count: u32) -> Self {
        // SAFETY: the caller's promise.
        let mut writes = unsafe { array(first, count) }.to_vec();
        let arrays = writes.iter_mut().map(|write| {
            let data = match write.descriptor_type {
                Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => {
                    write.p_texel_buffer_view.cast()
                }
                Type::UNIFORM_BUFFER | Type::STORAGE_BUFFER => write.p_buffer_info.cast(),
                _ => write.p_image_info.cast::<c_void>(),
            };
            let len = write.descriptor_count as usize * element_size(write.descriptor_type);
            // SAFETY: a valid write has the array that its type calls for.
            let copy = unsafe {
                copy_parts(
                    data,
                    std::iter::once((0, if data.is_null() { 0 } else { len })),
                )
            };
            write.p_next = null();
            write.p_image_info = copy.as_ptr().cast();
            write.p_buffer_info = copy.as_ptr().cast();
            write.p_texel_buffer_view = copy.as_ptr().cast();
            copy
        });
        Self {
            _arrays: arrays.collect(),
            writes: Sendable(writes),
        }
    }

    fn get(&self) -> &[vk::WriteDescriptorSet<'static>] {
        self.writes.get()
    }

    /// Which descriptors they write.
    fn key(&self) -> Vec<[u32; 3]> {
        self.get()
            .iter()
            .map(|w| [w.dst_binding, w.dst_array_element, w.descriptor_count])
            .collect()
    }
}

/// # Safety
/// `data` holds the descriptors that the template describes.
unsafe fn template_data(
    device: &Device<Emulation>,
    template: vk::DescriptorUpdateTemplate,
    data: *const c_void,
) -> Vec<u64> {
    let template = device.tracker.template(template);
    let parts = template
        .iter()
        .flat_map(|template| &template.entries)
        .flat_map(|entry| {
            let size = element_size(entry.descriptor_type);
            let stride = if size == 1 { 1 } else { entry.stride };
            (0..entry.descriptor_count as usize)
                .map(move |index| (entry.offset + index * stride, size))
        });
    // SAFETY: the caller's promise.
    unsafe { copy_parts(data, parts) }
}

/// Whether no command buffer is cut any more. Writes may then hold what cannot be copied.
fn uncut(device: &Device<Emulation>) -> bool {
    device
        .foreign_commands
        .load(std::sync::atomic::Ordering::Relaxed)
}

hooks!(
    /// Each command is logged with copies of its arrays.
    impl Device<Emulation> {
        fn vkCmdPushDescriptorSet(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            point: u32,
            layout: u64,
            index: u32,
            count: u32,
            writes: *const vk::WriteDescriptorSet<'static>,
        ) {
            if uncut(cx) {
                return next(
                    super::current(cx, commands),
                    point,
                    layout,
                    index,
                    count,
                    writes,
                );
            }
            let writes = Writes::new(writes, count);
            set(
                cx,
                commands,
                ("push", point, index, writes.key()),
                move |segment| {
                    next(segment, point, layout, index, count, writes.get().as_ptr());
                },
            );
        }

        fn vkCmdPushDescriptorSet2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::PushDescriptorSetInfoKHR<'static>,
        ) {
            if uncut(cx) {
                return next(super::current(cx, commands), info);
            }
            let writes = Writes::new((*info).p_descriptor_writes, (*info).descriptor_write_count);
            let (stages, layout, index) = ((*info).stage_flags, (*info).layout, (*info).set);
            set(
                cx,
                commands,
                ("push2", stages, index, writes.key()),
                move |segment| {
                    let mut info = vk::PushDescriptorSetInfoKHR::default()
                        .stage_flags(stages)
                        .layout(layout)
                        .set(index);
                    info.descriptor_write_count = writes.get().len() as u32;
                    info.p_descriptor_writes = writes.get().as_ptr();
                    next(segment, &info);
                },
            );
        }

        fn vkCmdPushDescriptorSetWithTemplate(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            template: vk::DescriptorUpdateTemplate,
            layout: u64,
            index: u32,
            data: *const c_void,
        ) {
            let data = template_data(cx, template, data);
            set(cx, commands, ("template", template), move |segment| {
                next(segment, template, layout, index, data.as_ptr().cast());
            });
        }

        fn vkCmdPushDescriptorSetWithTemplate2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::PushDescriptorSetWithTemplateInfoKHR<'static>,
        ) {
            let template = (*info).descriptor_update_template;
            let (info, data) = (Sendable(*info), template_data(cx, template, (*info).p_data));
            set(cx, commands, ("template", template), move |segment| {
                let mut info = *info.get();
                (info.p_next, info.p_data) = (null(), data.as_ptr().cast());
                next(segment, &info);
            });
        }

        fn vkCmdBindDescriptorSets2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::BindDescriptorSetsInfoKHR<'static>,
        ) {
            let info = *info;
            let key = (
                "sets2",
                info.stage_flags,
                info.first_set,
                info.descriptor_set_count,
            );
            let sets = Saved::new(info.p_descriptor_sets, info.descriptor_set_count);
            let offsets = Saved::new(info.p_dynamic_offsets, info.dynamic_offset_count);
            let info = Sendable(info);
            set(cx, commands, key, move |segment| {
                let mut info = *info.get();
                info.p_next = null();
                (info.p_descriptor_sets, info.p_dynamic_offsets) =
                    (sets.pointer(), offsets.pointer());
                next(segment, &info);
            });
        }

        fn vkCmdPushConstants2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::PushConstantsInfoKHR<'static>,
        ) {
            let info = *info;
            let key = (
                "constants2",
                info.layout,
                info.stage_flags,
                info.offset,
                info.size,
            );
            let (values, info) = (
                Saved::new(info.p_values.cast::<u8>(), info.size),
                Sendable(info),
            );
            set(cx, commands, key, move |segment| {
                let mut info = *info.get();
                (info.p_next, info.p_values) = (null(), values.pointer().cast());
                next(segment, &info);
            });
        }
    }
);
