//! What is bound to a command buffer, and what shaders reach through it.

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::sync::Arc;

use ash::vk::{self, AccessFlags2 as Flags, DescriptorType as Type, PipelineStageFlags2 as Stages};

use super::descriptors::{Descriptor, Set, Slot};
use super::objects::View;
use super::pipelines::Pipeline;
use super::recording::with;
use super::sync::Scope;
use super::{Access, Reach, Region, Tracking};
use crate::loader::ffi::array;
use crate::loader::util::lock;
use crate::loader::{Device, hooks};

#[derive(Clone, Debug)]
struct BoundSet {
    set: Arc<Set>,
    dynamic_offsets: Vec<u32>,
}

impl BoundSet {
    fn access(&self, slot: Slot, descriptor: &Descriptor, scope: Scope, reach: Reach) -> Access {
        let View {
            resource,
            mut region,
        } = descriptor.view.clone();
        if let Some(first) = self.set.layout.dynamic.get(&slot.0)
            && let Some(&offset) = self.dynamic_offsets.get(*first as usize + slot.1 as usize)
            && let Region::Bytes(bytes) = &region
        {
            region = resource.bytes(bytes.start + u64::from(offset), bytes.end - bytes.start);
        }
        Access {
            resource,
            region,
            scope,
            reach,
        }
    }
}

/// What a shader can do through a descriptor that it declares so.
fn flags(kind: Type, readable: bool, writable: bool) -> Flags {
    match kind {
        Type::UNIFORM_BUFFER | Type::UNIFORM_BUFFER_DYNAMIC => Flags::UNIFORM_READ,
        Type::COMBINED_IMAGE_SAMPLER | Type::SAMPLED_IMAGE | Type::UNIFORM_TEXEL_BUFFER => {
            Flags::SHADER_SAMPLED_READ
        }
        _ => match (readable, writable) {
            (true, true) => Flags::SHADER_STORAGE_READ | Flags::SHADER_STORAGE_WRITE,
            (true, false) => Flags::SHADER_STORAGE_READ,
            (false, true) => Flags::SHADER_STORAGE_WRITE,
            (false, false) => Flags::NONE,
        },
    }
}

/// A pipeline with the descriptor sets that were bound beside it.
#[derive(Debug)]
pub struct Shaders {
    pipeline: Arc<Pipeline>,
    sets: BTreeMap<u32, BoundSet>,
}

impl Shaders {
    /// The accesses through the descriptors as they are now.
    pub fn accesses(&self) -> Vec<Access> {
        let mut accesses = Vec::new();
        for (stages, used) in &self.pipeline.uses {
            let Some(bound) = self.sets.get(&used.set) else {
                continue;
            };
            let (first, last, reach) = match used.element {
                Some(element) => (element, element, Reach::Declared),
                None => (0, u32::MAX, Reach::Possible),
            };
            let descriptors = lock(&bound.set.descriptors);
            for (&slot, descriptor) in
                descriptors.range((used.binding, first)..=(used.binding, last))
            {
                let scope = Scope::new(
                    *stages,
                    flags(descriptor.kind, used.readable, used.writable),
                );
                accesses.push(bound.access(slot, descriptor, scope, reach));
            }
        }
        if !self.pipeline.unread.is_empty() {
            for bound in self.sets.values() {
                for (&slot, descriptor) in lock(&bound.set.descriptors).iter() {
                    let scope =
                        Scope::new(self.pipeline.unread, flags(descriptor.kind, true, true));
                    accesses.push(bound.access(slot, descriptor, scope, Reach::Possible));
                }
            }
        }
        accesses.retain(|access| !access.scope.access.is_empty());
        accesses
    }

    /// Whether descriptors may still change before the command buffer is submitted.
    pub fn may_change(&self) -> bool {
        self.sets.values().any(|bound| bound.set.layout.late)
    }

    /// The stages that can reach any buffer through its device address.
    pub fn address_stages(&self) -> Stages {
        self.pipeline.addresses
    }
}

/// The state of one pipeline bind point.
#[derive(Default)]
pub(super) struct BindPoint {
    pub pipeline: Option<Arc<Pipeline>>,
    sets: BTreeMap<u32, BoundSet>,
    /// The answer of [`Self::shaders`], until something else is bound.
    cached: Option<Option<Arc<Shaders>>>,
}

impl BindPoint {
    pub fn shaders(&mut self) -> Option<Arc<Shaders>> {
        let snapshot = || {
            let pipeline = self.pipeline.as_ref()?;
            let may_be_sparse = |set: &Set| set.layout.late || !lock(&set.descriptors).is_empty();
            let sets = self
                .sets
                .iter()
                .filter(|(_, bound)| may_be_sparse(&bound.set));
            let sets: BTreeMap<_, _> = sets.map(|(&index, bound)| (index, bound.clone())).collect();
            (!sets.is_empty() || !pipeline.addresses.is_empty()).then(|| {
                let pipeline = pipeline.clone();
                Arc::new(Shaders { pipeline, sets })
            })
        };
        self.cached.get_or_insert_with(snapshot).clone()
    }
}

/// Everything that is bound. Buffers are there only if they are sparse.
#[derive(Default)]
pub(super) struct Bound {
    pub graphics: BindPoint,
    pub compute: BindPoint,
    pub vertex_buffers: BTreeMap<u32, View>,
    pub feedback_buffers: BTreeMap<u32, View>,
    /// With the size of an index.
    pub index_buffer: Option<(View, u64)>,
    /// The predicate of conditional rendering.
    pub condition: Option<View>,
}

/// Changes a bind point, unless it is one that is not followed.
fn change<L: Tracking>(
    device: &Device<L>,
    commands: vk::CommandBuffer,
    point: vk::PipelineBindPoint,
    body: impl FnOnce(&mut BindPoint),
) {
    with(device, commands, |buffer| {
        let point = match point {
            vk::PipelineBindPoint::GRAPHICS => &mut buffer.bound.graphics,
            vk::PipelineBindPoint::COMPUTE => &mut buffer.bound.compute,
            _ => return,
        };
        point.cached = None;
        body(point);
    });
}

/// The bind points that a mask of shader stages stands for.
fn bind_points(stages: vk::ShaderStageFlags) -> impl Iterator<Item = vk::PipelineBindPoint> {
    use vk::ShaderStageFlags as Shader;
    let graphics = Shader::ALL_GRAPHICS | Shader::TASK_EXT | Shader::MESH_EXT;
    [
        (graphics, vk::PipelineBindPoint::GRAPHICS),
        (Shader::COMPUTE, vk::PipelineBindPoint::COMPUTE),
    ]
    .into_iter()
    .filter_map(move |(mask, point)| stages.intersects(mask).then_some(point))
}

fn bind_sets<L: Tracking>(
    device: &Device<L>,
    commands: vk::CommandBuffer,
    point: vk::PipelineBindPoint,
    first: u32,
    sets: &[vk::DescriptorSet],
    mut offsets: &[u32],
) {
    change(device, commands, point, |point| {
        for (index, &handle) in (first..=u32::MAX).zip(sets) {
            let Some(set) = L::tracker(device).descriptors.sets.get(handle) else {
                point.sets.remove(&index);
                continue;
            };
            let own;
            (own, offsets) = offsets.split_at(offsets.len().min(set.layout.dynamic_count as usize));
            point.sets.insert(
                index,
                BoundSet {
                    set,
                    dynamic_offsets: own.to_vec(),
                },
            );
        }
    });
}

/// Replaces a set of pushed descriptors by a copy that `write` has changed.
fn push<L: Tracking>(
    device: &Device<L>,
    commands: vk::CommandBuffer,
    point: vk::PipelineBindPoint,
    (layout, index): (vk::PipelineLayout, u32),
    write: impl FnOnce(&Set),
) {
    let layouts = L::tracker(device).descriptors.pipeline_layouts.get(layout);
    if let Some(layout) = layouts.and_then(|layouts| layouts.get(index as usize).cloned()) {
        change(device, commands, point, |point| {
            let set = Arc::new(Set::pushed(
                layout,
                point.sets.get(&index).map(|bound| &*bound.set),
            ));
            write(&set);
            point.sets.insert(
                index,
                BoundSet {
                    set,
                    dynamic_offsets: Vec::new(),
                },
            );
        });
    }
}

/// # Safety
/// `data` holds the descriptors that the template describes.
unsafe fn push_template<L: Tracking>(
    device: &Device<L>,
    commands: vk::CommandBuffer,
    template: vk::DescriptorUpdateTemplate,
    place: (vk::PipelineLayout, u32),
    data: *const c_void,
) {
    let tracker = L::tracker(device);
    if let Some(template) = tracker.template(template) {
        push(device, commands, template.bind_point, place, |set| {
            for entry in &template.entries {
                // SAFETY: the caller's promise.
                unsafe { tracker.update(set, entry, data) };
            }
        });
    }
}

/// A range of a buffer, if the buffer is sparse.
pub(super) fn range<L: Tracking>(
    device: &Device<L>,
    buffer: vk::Buffer,
    offset: u64,
    size: u64,
) -> Option<View> {
    let resource = L::tracker(device).buffer(buffer)?;
    let region = resource.bytes(offset, size);
    Some(View { resource, region })
}

fn bind_buffers<L: Tracking>(
    device: &Device<L>,
    commands: vk::CommandBuffer,
    table: fn(&mut Bound) -> &mut BTreeMap<u32, View>,
    first: u32,
    (buffers, offsets, sizes): (&[vk::Buffer], &[u64], &[u64]),
) {
    if !L::tracker(device).any_sparse() {
        return;
    }
    with(device, commands, |state| {
        let sizes = sizes
            .iter()
            .copied()
            .chain(std::iter::repeat(vk::WHOLE_SIZE));
        let ranges = buffers.iter().zip(offsets).zip(sizes);
        for (binding, ((&buffer, &offset), size)) in (first..=u32::MAX).zip(ranges) {
            match range(device, buffer, offset, size) {
                Some(view) => table(&mut state.bound).insert(binding, view),
                None => table(&mut state.bound).remove(&binding),
            };
        }
    });
}

fn bind_indices<L: Tracking>(
    device: &Device<L>,
    commands: vk::CommandBuffer,
    view: Option<View>,
    kind: vk::IndexType,
) {
    let size = match kind {
        vk::IndexType::UINT16 => 2,
        vk::IndexType::UINT8_KHR => 1,
        _ => 4,
    };
    with(device, commands, |state| {
        state.bound.index_buffer = view.map(|view| (view, size))
    });
}

hooks!(
    impl<L: Tracking> Device<L> {
        fn vkCmdBindPipeline(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            point: vk::PipelineBindPoint,
            pipeline: vk::Pipeline,
        ) {
            let known = L::tracker(cx).pipelines.pipelines.get(pipeline);
            change(cx, commands, point, |point| point.pipeline = known);
            next(commands, point, pipeline);
        }

        /// Shader objects are not followed; they only displace the pipeline.
        fn vkCmdBindShadersEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            count: u32,
            stages: *const vk::ShaderStageFlags,
            shaders: *const vk::ShaderEXT,
        ) {
            for point in array(stages, count).iter().copied().flat_map(bind_points) {
                change(cx, commands, point, |point| point.pipeline = None);
            }
            next(commands, count, stages, shaders);
        }

        fn vkCmdBindDescriptorSets(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            point: vk::PipelineBindPoint,
            layout: vk::PipelineLayout,
            first: u32,
            count: u32,
            sets: *const vk::DescriptorSet,
            offset_count: u32,
            offsets: *const u32,
        ) {
            bind_sets(
                cx,
                commands,
                point,
                first,
                array(sets, count),
                array(offsets, offset_count),
            );
            next(
                commands,
                point,
                layout,
                first,
                count,
                sets,
                offset_count,
                offsets,
            );
        }

        fn vkCmdBindDescriptorSets2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::BindDescriptorSetsInfoKHR<'_>,
        ) {
            let sets = array((*info).p_descriptor_sets, (*info).descriptor_set_count);
            let offsets = array((*info).p_dynamic_offsets, (*info).dynamic_offset_count);
            for point in bind_points((*info).stage_flags) {
                bind_sets(cx, commands, point, (*info).first_set, sets, offsets);
            }
            next(commands, info);
        }

        fn vkCmdPushDescriptorSet(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            point: vk::PipelineBindPoint,
            layout: vk::PipelineLayout,
            index: u32,
            count: u32,
            writes: *const vk::WriteDescriptorSet<'_>,
        ) {
            push(cx, commands, point, (layout, index), |set| {
                array(writes, count)
                    .iter()
                    .for_each(|write| L::tracker(cx).write(set, write));
            });
            next(commands, point, layout, index, count, writes);
        }

        fn vkCmdPushDescriptorSet2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::PushDescriptorSetInfoKHR<'_>,
        ) {
            let writes = array((*info).p_descriptor_writes, (*info).descriptor_write_count);
            for point in bind_points((*info).stage_flags) {
                push(cx, commands, point, ((*info).layout, (*info).set), |set| {
                    writes
                        .iter()
                        .for_each(|write| L::tracker(cx).write(set, write));
                });
            }
            next(commands, info);
        }

        fn vkCmdPushDescriptorSetWithTemplate(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            template: vk::DescriptorUpdateTemplate,
            layout: vk::PipelineLayout,
            index: u32,
            data: *const c_void,
        ) {
            push_template(cx, commands, template, (layout, index), data);
            next(commands, template, layout, index, data);
        }

        fn vkCmdPushDescriptorSetWithTemplate2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::PushDescriptorSetWithTemplateInfoKHR<'_>,
        ) {
            let (template, place) = (
                (*info).descriptor_update_template,
                ((*info).layout, (*info).set),
            );
            push_template(cx, commands, template, place, (*info).p_data);
            next(commands, info);
        }

        fn vkCmdBindVertexBuffers(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            first: u32,
            count: u32,
            buffers: *const vk::Buffer,
            offsets: *const u64,
        ) {
            let ranges = (array(buffers, count), array(offsets, count), &[][..]);
            bind_buffers(
                cx,
                commands,
                |bound| &mut bound.vertex_buffers,
                first,
                ranges,
            );
            next(commands, first, count, buffers, offsets);
        }

        fn vkCmdBindVertexBuffers2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            first: u32,
            count: u32,
            buffers: *const vk::Buffer,
            offsets: *const u64,
            sizes: *const u64,
            strides: *const u64,
        ) {
            let ranges = (
                array(buffers, count),
                array(offsets, count),
                array(sizes, count),
            );
            bind_buffers(
                cx,
                commands,
                |bound| &mut bound.vertex_buffers,
                first,
                ranges,
            );
            next(commands, first, count, buffers, offsets, sizes, strides);
        }

        fn vkCmdBindTransformFeedbackBuffersEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            first: u32,
            count: u32,
            buffers: *const vk::Buffer,
            offsets: *const u64,
            sizes: *const u64,
        ) {
            let ranges = (
                array(buffers, count),
                array(offsets, count),
                array(sizes, count),
            );
            bind_buffers(
                cx,
                commands,
                |bound| &mut bound.feedback_buffers,
                first,
                ranges,
            );
            next(commands, first, count, buffers, offsets, sizes);
        }

        fn vkCmdBindIndexBuffer(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            buffer: vk::Buffer,
            offset: u64,
            kind: vk::IndexType,
        ) {
            bind_indices(
                cx,
                commands,
                range(cx, buffer, offset, vk::WHOLE_SIZE),
                kind,
            );
            next(commands, buffer, offset, kind);
        }

        fn vkCmdBindIndexBuffer2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            buffer: vk::Buffer,
            offset: u64,
            size: u64,
            kind: vk::IndexType,
        ) {
            bind_indices(cx, commands, range(cx, buffer, offset, size), kind);
            next(commands, buffer, offset, size, kind);
        }

        fn vkCmdBeginConditionalRenderingEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::ConditionalRenderingBeginInfoEXT<'_>,
        ) {
            let condition = range(cx, (*info).buffer, (*info).offset, 4);
            with(cx, commands, |state| state.bound.condition = condition);
            next(commands, info);
        }

        fn vkCmdEndConditionalRenderingEXT(cx: _, next: _, commands: vk::CommandBuffer) {
            with(cx, commands, |state| state.bound.condition = None);
            next(commands);
        }
    }
);
