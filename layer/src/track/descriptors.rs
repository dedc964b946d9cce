//! Descriptor sets. Only descriptors of sparse resources are kept, so most sets stay empty.

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::sync::{Arc, Mutex};

use ash::vk::{self, DescriptorType as Type};

use super::objects::View;
use super::{Tracker, Tracking};
use crate::loader::ffi::{array, find};
use crate::loader::util::{Handles, lock};
use crate::loader::{Device, hooks};

/// A binding and an array element.
pub(super) type Slot = (u32, u32);

#[derive(Debug, Default)]
pub(super) struct SetLayout {
    /// The number of descriptors in each binding.
    counts: BTreeMap<u32, u32>,
    /// For each binding with dynamic offsets, the index of its first among the set's.
    pub dynamic: BTreeMap<u32, u32>,
    pub dynamic_count: u32,
    /// Its descriptors may change between recording and submission.
    pub late: bool,
}

impl SetLayout {
    /// # Safety
    /// `info` is valid.
    unsafe fn new(info: &vk::DescriptorSetLayoutCreateInfo<'_>) -> Self {
        use vk::DescriptorBindingFlags as Flags;
        // SAFETY: the caller's promise.
        let (mut bindings, flags) = unsafe {
            let flags = find::<vk::DescriptorSetLayoutBindingFlagsCreateInfo<'_>>(info.p_next);
            let flags = flags.map_or(&[][..], |f| array(f.p_binding_flags, f.binding_count));
            (array(info.p_bindings, info.binding_count).to_vec(), flags)
        };
        let late = Flags::UPDATE_AFTER_BIND | Flags::UPDATE_UNUSED_WHILE_PENDING;
        let mut layout = Self {
            late: flags.iter().any(|flags| flags.intersects(late)),
            ..Self::default()
        };
        bindings.sort_by_key(|binding| binding.binding);
        for binding in bindings {
            layout
                .counts
                .insert(binding.binding, binding.descriptor_count);
            if let Type::UNIFORM_BUFFER_DYNAMIC | Type::STORAGE_BUFFER_DYNAMIC =
                binding.descriptor_type
            {
                layout.dynamic.insert(binding.binding, layout.dynamic_count);
                layout.dynamic_count = layout
                    .dynamic_count
                    .saturating_add(binding.descriptor_count);
            }
        }
        layout
    }

    /// The slots from `first` on. An update that overruns a binding goes on in the next.
    fn slots(&self, first: Slot) -> impl Iterator<Item = Slot> {
        let bindings = self.counts.range(first.0..);
        let mut skip = first.1;
        bindings.flat_map(move |(&binding, &count)| {
            let start = skip.min(count);
            skip -= start;
            (start..count).map(move |element| (binding, element))
        })
    }
}

#[derive(Clone, Debug)]
pub(super) struct Descriptor {
    pub view: View,
    pub kind: Type,
}

#[derive(Debug)]
pub(super) struct Set {
    pool: vk::DescriptorPool,
    pub layout: Arc<SetLayout>,
    pub descriptors: Mutex<BTreeMap<Slot, Descriptor>>,
}

impl Set {
    /// A set for pushed descriptors, which starts with those of `earlier`.
    pub fn pushed(layout: Arc<SetLayout>, earlier: Option<&Set>) -> Self {
        let earlier = earlier.filter(|set| set.pool == vk::DescriptorPool::null());
        let descriptors = earlier.map(|set| lock(&set.descriptors).clone());
        Self {
            pool: vk::DescriptorPool::null(),
            layout,
            descriptors: Mutex::new(descriptors.unwrap_or_default()),
        }
    }

    fn store(&self, first: Slot, new: impl Iterator<Item = Option<Descriptor>>) {
        let mut descriptors = lock(&self.descriptors);
        for (slot, descriptor) in self.layout.slots(first).zip(new) {
            match descriptor {
                Some(descriptor) => descriptors.insert(slot, descriptor),
                None => descriptors.remove(&slot),
            };
        }
    }
}

/// A descriptor update template.
#[derive(Debug)]
pub struct Template {
    pub entries: Vec<vk::DescriptorUpdateTemplateEntry>,
    /// Meaningful for pushed descriptors only.
    pub bind_point: vk::PipelineBindPoint,
}

#[derive(Default)]
pub(super) struct Descriptors {
    set_layouts: Handles<vk::DescriptorSetLayout, Arc<SetLayout>>,
    pub pipeline_layouts: Handles<vk::PipelineLayout, Arc<[Arc<SetLayout>]>>,
    pub sets: Handles<vk::DescriptorSet, Arc<Set>>,
    pools: Handles<vk::DescriptorPool, Arc<Mutex<Members>>>,
    pub templates: Handles<vk::DescriptorUpdateTemplate, Arc<Template>>,
}

/// The sets of a pool, so that resetting it costs no more than they are many.
type Members = std::collections::BTreeSet<vk::DescriptorSet>;

impl Descriptors {
    fn empty_pool(&self, pool: vk::DescriptorPool) {
        if let Some(members) = self.pools.remove(pool) {
            for &set in lock(&members).iter() {
                self.sets.remove(set);
            }
        }
    }
}

impl<L: Tracking> Tracker<L> {
    /// # Safety
    /// `data` points to the image info, buffer info or buffer view that `kind` calls for.
    unsafe fn descriptor(&self, kind: Type, data: *const c_void) -> Option<Descriptor> {
        // SAFETY: the caller's promise. A template's data may be unaligned.
        let view = unsafe {
            match kind {
                Type::COMBINED_IMAGE_SAMPLER | Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE => {
                    let info = data.cast::<vk::DescriptorImageInfo>().read_unaligned();
                    self.objects.image_views.get(info.image_view)?
                }
                Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => {
                    let view = data.cast::<vk::BufferView>().read_unaligned();
                    self.objects.buffer_views.get(view)?
                }
                Type::UNIFORM_BUFFER
                | Type::STORAGE_BUFFER
                | Type::UNIFORM_BUFFER_DYNAMIC
                | Type::STORAGE_BUFFER_DYNAMIC => {
                    let info = data.cast::<vk::DescriptorBufferInfo>().read_unaligned();
                    let resource = self.buffer(info.buffer)?;
                    let region = resource.bytes(info.offset, info.range);
                    View { resource, region }
                }
                // An input attachment counts as a target of its pass.
                _ => return None,
            }
        };
        Some(Descriptor { view, kind })
    }

    /// # Safety
    /// `data` holds the descriptors that `entry` describes.
    pub(super) unsafe fn update(
        &self,
        set: &Set,
        entry: &vk::DescriptorUpdateTemplateEntry,
        data: *const c_void,
    ) {
        if entry.descriptor_type == Type::INLINE_UNIFORM_BLOCK {
            return;
        }
        let descriptors = (0..entry.descriptor_count as usize).map(|index| {
            let data = data.wrapping_byte_add(entry.offset + index * entry.stride);
            // SAFETY: the caller's promise.
            unsafe { self.descriptor(entry.descriptor_type, data) }
        });
        set.store((entry.dst_binding, entry.dst_array_element), descriptors);
    }

    /// # Safety
    /// `write` is valid.
    pub(super) unsafe fn write(&self, set: &Set, write: &vk::WriteDescriptorSet<'_>) {
        let (data, stride) = match write.descriptor_type {
            Type::COMBINED_IMAGE_SAMPLER | Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE => (
                write.p_image_info.cast(),
                size_of::<vk::DescriptorImageInfo>(),
            ),
            Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => (
                write.p_texel_buffer_view.cast(),
                size_of::<vk::BufferView>(),
            ),
            _ => (
                write.p_buffer_info.cast(),
                size_of::<vk::DescriptorBufferInfo>(),
            ),
        };
        let entry = vk::DescriptorUpdateTemplateEntry {
            dst_binding: write.dst_binding,
            dst_array_element: write.dst_array_element,
            descriptor_count: write.descriptor_count,
            descriptor_type: write.descriptor_type,
            offset: 0,
            stride,
        };
        // SAFETY: a valid write has the array that its type calls for.
        unsafe { self.update(set, &entry, data) };
    }

    fn copy(&self, copy: &vk::CopyDescriptorSet<'_>) -> Option<()> {
        let sets = &self.descriptors.sets;
        let (source, target) = (sets.get(copy.src_set)?, sets.get(copy.dst_set)?);
        let slots = source
            .layout
            .slots((copy.src_binding, copy.src_array_element));
        let copied: Vec<_> = slots
            .take(copy.descriptor_count as usize)
            .map(|slot| lock(&source.descriptors).get(&slot).cloned())
            .collect();
        target.store(
            (copy.dst_binding, copy.dst_array_element),
            copied.into_iter(),
        );
        Some(())
    }
}

hooks!(
    impl<L: Tracking> Device<L> {
        fn vkCreateDescriptorSetLayout(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::DescriptorSetLayoutCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::DescriptorSetLayout,
        ) -> vk::Result {
            let result = next(device, info, allocator, out);
            if result == vk::Result::SUCCESS {
                let layout = Arc::new(SetLayout::new(&*info));
                L::tracker(cx).descriptors.set_layouts.insert(*out, layout);
            }
            result
        }

        fn vkDestroyDescriptorSetLayout(
            cx: _,
            next: _,
            device: vk::Device,
            layout: vk::DescriptorSetLayout,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx).descriptors.set_layouts.remove(layout);
            next(device, layout, allocator);
        }

        fn vkCreatePipelineLayout(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::PipelineLayoutCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::PipelineLayout,
        ) -> vk::Result {
            let result = next(device, info, allocator, out);
            if result == vk::Result::SUCCESS {
                let all = &L::tracker(cx).descriptors;
                let sets = array((*info).p_set_layouts, (*info).set_layout_count).iter();
                let sets = sets.map(|&set| all.set_layouts.get(set).unwrap_or_default());
                all.pipeline_layouts.insert(*out, sets.collect());
            }
            result
        }

        fn vkDestroyPipelineLayout(
            cx: _,
            next: _,
            device: vk::Device,
            layout: vk::PipelineLayout,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx).descriptors.pipeline_layouts.remove(layout);
            next(device, layout, allocator);
        }

        fn vkAllocateDescriptorSets(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::DescriptorSetAllocateInfo<'_>,
            out: *mut vk::DescriptorSet,
        ) -> vk::Result {
            let result = next(device, info, out);
            if result == vk::Result::SUCCESS {
                let all = &L::tracker(cx).descriptors;
                let (pool, count) = ((*info).descriptor_pool, (*info).descriptor_set_count);
                let members = all.pools.get(pool).unwrap_or_default();
                for (&handle, &layout) in array(out, count)
                    .iter()
                    .zip(array((*info).p_set_layouts, count))
                {
                    let layout = all.set_layouts.get(layout).unwrap_or_default();
                    let descriptors = Mutex::default();
                    all.sets.insert(
                        handle,
                        Arc::new(Set {
                            pool,
                            layout,
                            descriptors,
                        }),
                    );
                    lock(&members).insert(handle);
                }
                all.pools.insert(pool, members);
            }
            result
        }

        fn vkFreeDescriptorSets(
            cx: _,
            next: _,
            device: vk::Device,
            pool: vk::DescriptorPool,
            count: u32,
            sets: *const vk::DescriptorSet,
        ) -> vk::Result {
            let all = &L::tracker(cx).descriptors;
            let members = all.pools.get(pool).unwrap_or_default();
            for set in array(sets, count) {
                all.sets.remove(*set);
                lock(&members).remove(set);
            }
            next(device, pool, count, sets)
        }

        fn vkResetDescriptorPool(
            cx: _,
            next: _,
            device: vk::Device,
            pool: vk::DescriptorPool,
            flags: vk::DescriptorPoolResetFlags,
        ) -> vk::Result {
            L::tracker(cx).descriptors.empty_pool(pool);
            next(device, pool, flags)
        }

        fn vkDestroyDescriptorPool(
            cx: _,
            next: _,
            device: vk::Device,
            pool: vk::DescriptorPool,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx).descriptors.empty_pool(pool);
            next(device, pool, allocator);
        }

        fn vkUpdateDescriptorSets(
            cx: _,
            next: _,
            device: vk::Device,
            write_count: u32,
            writes: *const vk::WriteDescriptorSet<'_>,
            copy_count: u32,
            copies: *const vk::CopyDescriptorSet<'_>,
        ) {
            let tracker = L::tracker(cx);
            if tracker.any_sparse() {
                for write in array(writes, write_count) {
                    if let Some(set) = tracker.descriptors.sets.get(write.dst_set) {
                        tracker.write(&set, write);
                    }
                }
                for copy in array(copies, copy_count) {
                    tracker.copy(copy);
                }
            }
            next(device, write_count, writes, copy_count, copies);
        }

        fn vkCreateDescriptorUpdateTemplate(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::DescriptorUpdateTemplateCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::DescriptorUpdateTemplate,
        ) -> vk::Result {
            let result = next(device, info, allocator, out);
            if result == vk::Result::SUCCESS {
                let count = (*info).descriptor_update_entry_count;
                let template = Template {
                    entries: array((*info).p_descriptor_update_entries, count).to_vec(),
                    bind_point: (*info).pipeline_bind_point,
                };
                L::tracker(cx)
                    .descriptors
                    .templates
                    .insert(*out, Arc::new(template));
            }
            result
        }

        fn vkDestroyDescriptorUpdateTemplate(
            cx: _,
            next: _,
            device: vk::Device,
            template: vk::DescriptorUpdateTemplate,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx).descriptors.templates.remove(template);
            next(device, template, allocator);
        }

        fn vkUpdateDescriptorSetWithTemplate(
            cx: _,
            next: _,
            device: vk::Device,
            set: vk::DescriptorSet,
            template: vk::DescriptorUpdateTemplate,
            data: *const c_void,
        ) {
            let tracker = L::tracker(cx);
            if tracker.any_sparse()
                && let Some(set) = tracker.descriptors.sets.get(set)
                && let Some(template) = tracker.template(template)
            {
                for entry in &template.entries {
                    tracker.update(&set, entry, data);
                }
            }
            next(device, set, template, data);
        }
    }
);
