//! Draws and dispatches.

use std::ffi::c_void;

use ash::vk::{self, AccessFlags2 as Flags, PipelineStageFlags2 as Stages};

use super::bindings::{Bound, range};
use super::objects::View;
use super::pipelines::Stride;
use super::recording::with;
use super::sync::Scope;
use super::{Access, Action, Reach, Region, Tracking, Work};
use crate::loader::{Device, hooks};

const INDIRECT: Scope = Scope::new(Stages::DRAW_INDIRECT, Flags::INDIRECT_COMMAND_READ);
const INDEX: Scope = Scope::new(Stages::INDEX_INPUT, Flags::INDEX_READ);
const VERTEX: Scope = Scope::new(Stages::VERTEX_ATTRIBUTE_INPUT, Flags::VERTEX_ATTRIBUTE_READ);
const FEEDBACK: Scope = Scope::new(
    Stages::TRANSFORM_FEEDBACK_EXT,
    Flags::TRANSFORM_FEEDBACK_WRITE_EXT,
);
const CONDITION: Scope = Scope::new(
    Stages::CONDITIONAL_RENDERING_EXT,
    Flags::CONDITIONAL_RENDERING_READ_EXT,
);

/// Where a draw's vertices come from.
#[derive(Clone, Copy)]
enum Input {
    Vertices,
    /// The first vertex and the count, then the same for instances.
    Counted([(u32, u32); 2]),
    /// The first index and the count, where the command gives them.
    Indices(Option<(u32, u32)>),
    Mesh,
}

fn access(view: &View, scope: Scope, reach: Reach) -> Access {
    let View { resource, region } = view.clone();
    Access {
        resource,
        region,
        scope,
        reach,
    }
}

/// The read of `count` structures of type `T`.
fn parameters<T, L: Tracking>(
    device: &Device<L>,
    (buffer, offset): (vk::Buffer, u64),
    count: u32,
    stride: u32,
) -> Option<Access> {
    let (size, steps) = (size_of::<T>() as u64, u64::from(count.checked_sub(1)?));
    let view = range(device, buffer, offset, steps * u64::from(stride) + size)?;
    let gapless = count == 1 || u64::from(stride) == size;
    Some(access(
        &view,
        INDIRECT,
        if gapless {
            Reach::Exact
        } else {
            Reach::Possible
        },
    ))
}

/// The reads of a count, and of at most `limit` structures of type `T`.
fn counted<T, L: Tracking>(
    device: &Device<L>,
    place: (vk::Buffer, u64),
    count: (vk::Buffer, u64),
    limit: u32,
    stride: u32,
) -> impl Iterator<Item = Access> {
    let structures = parameters::<T, L>(device, place, limit, stride);
    let structures = structures.map(|access| Access {
        reach: Reach::Possible,
        ..access
    });
    structures
        .into_iter()
        .chain(parameters::<u32, L>(device, count, 1, 0))
}

/// The part of a vertex buffer that a draw certainly reads within, where the command tells.
fn vertices(view: &View, stride: &Stride, input: Input) -> Option<Access> {
    let (Input::Counted(spans), Region::Bytes(bytes)) = (input, &view.region) else {
        return None;
    };
    let (first, count) = spans[usize::from(stride.per_instance)];
    let start = bytes.start + u64::from(first) * stride.bytes + stride.attributes.start;
    let last = u64::from(count.checked_sub(1)?) * stride.bytes;
    let region = view.resource.bytes(
        start,
        last + stride.attributes.end - stride.attributes.start,
    );
    Some(Access {
        region,
        ..access(view, VERTEX, Reach::Declared)
    })
}

fn input_buffers(bound: &Bound, input: Input, buffers: &mut Vec<Access>) {
    if let (Input::Indices(known), Some((view, size))) = (input, &bound.index_buffer) {
        let mut indices = access(view, INDEX, Reach::Possible);
        if let (Some((first, count)), Region::Bytes(bytes)) = (known, &view.region) {
            let start = bytes.start + u64::from(first) * size;
            indices.region = view.resource.bytes(start, u64::from(count) * size);
            indices.reach = Reach::Exact;
        }
        buffers.push(indices);
    }
    if !matches!(input, Input::Mesh) {
        let pipeline = bound.graphics.pipeline.as_ref();
        let used = pipeline.and_then(|pipeline| pipeline.vertex_bindings.as_ref());
        for (binding, view) in &bound.vertex_buffers {
            if used.is_none_or(|used| used.contains(binding)) {
                buffers.push(access(view, VERTEX, Reach::Possible));
                let mut strides = pipeline.iter().flat_map(|pipeline| &pipeline.strides);
                let stride = strides.find(|stride| stride.binding == *binding);
                buffers.extend(stride.and_then(|stride| vertices(view, stride, input)));
            }
        }
        let feedback = bound.feedback_buffers.values();
        buffers.extend(feedback.map(|view| access(view, FEEDBACK, Reach::Possible)));
    }
}

fn draw<L: Tracking>(
    device: &Device<L>,
    commands: vk::CommandBuffer,
    name: &'static str,
    input: Input,
    indirect: impl IntoIterator<Item = Access>,
) {
    with(device, commands, |state| {
        let bound = &mut state.bound;
        let condition = bound
            .condition
            .iter()
            .map(|view| access(view, CONDITION, Reach::Exact));
        let mut buffers = indirect.into_iter().chain(condition).collect();
        input_buffers(bound, input, &mut buffers);
        let shaders = bound.graphics.shaders();
        state.record(device, name, Action::Draw(Work { buffers, shaders }));
    });
}

fn dispatch<L: Tracking>(
    device: &Device<L>,
    commands: vk::CommandBuffer,
    name: &'static str,
    indirect: Option<Access>,
) {
    with(device, commands, |state| {
        let bound = &mut state.bound;
        let condition = bound
            .condition
            .iter()
            .map(|view| access(view, CONDITION, Reach::Exact));
        let buffers: Vec<_> = indirect.into_iter().chain(condition).collect();
        let shaders = bound.compute.shaders();
        if shaders.is_some() || !buffers.is_empty() {
            state.record(device, name, Action::Dispatch(Work { buffers, shaders }));
        }
    });
}

hooks!(
    impl<L: Tracking> Device<L> {
        fn vkCmdDraw(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            vertices: u32,
            instances: u32,
            first: u32,
            first_instance: u32,
        ) {
            draw(
                cx,
                commands,
                "vkCmdDraw",
                Input::Counted([(first, vertices), (first_instance, instances)]),
                None,
            );
            next(commands, vertices, instances, first, first_instance);
        }

        fn vkCmdDrawIndexed(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            count: u32,
            instances: u32,
            first: u32,
            offset: i32,
            first_instance: u32,
        ) {
            draw(
                cx,
                commands,
                "vkCmdDrawIndexed",
                Input::Indices(Some((first, count))),
                None,
            );
            next(commands, count, instances, first, offset, first_instance);
        }

        fn vkCmdDrawMultiEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            count: u32,
            draws: *const c_void,
            instances: u32,
            first_instance: u32,
            stride: u32,
        ) {
            draw(cx, commands, "vkCmdDrawMultiEXT", Input::Vertices, None);
            next(commands, count, draws, instances, first_instance, stride);
        }

        fn vkCmdDrawMultiIndexedEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            count: u32,
            draws: *const c_void,
            instances: u32,
            first_instance: u32,
            stride: u32,
            offset: *const i32,
        ) {
            draw(
                cx,
                commands,
                "vkCmdDrawMultiIndexedEXT",
                Input::Indices(None),
                None,
            );
            next(
                commands,
                count,
                draws,
                instances,
                first_instance,
                stride,
                offset,
            );
        }

        fn vkCmdDrawMeshTasksEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            x: u32,
            y: u32,
            z: u32,
        ) {
            draw(cx, commands, "vkCmdDrawMeshTasksEXT", Input::Mesh, None);
            next(commands, x, y, z);
        }

        fn vkCmdDrawIndirectByteCountEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            instances: u32,
            first_instance: u32,
            buffer: vk::Buffer,
            offset: u64,
            counter_offset: u32,
            stride: u32,
        ) {
            let scope = Scope::new(
                Stages::DRAW_INDIRECT,
                Flags::TRANSFORM_FEEDBACK_COUNTER_READ_EXT,
            );
            let read = range(cx, buffer, offset, 4).map(|view| access(&view, scope, Reach::Exact));
            draw(
                cx,
                commands,
                "vkCmdDrawIndirectByteCountEXT",
                Input::Vertices,
                read,
            );
            next(
                commands,
                instances,
                first_instance,
                buffer,
                offset,
                counter_offset,
                stride,
            );
        }

        fn vkCmdDrawIndirect(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            buffer: vk::Buffer,
            offset: u64,
            count: u32,
            stride: u32,
        ) {
            let read =
                parameters::<vk::DrawIndirectCommand, L>(cx, (buffer, offset), count, stride);
            draw(cx, commands, "vkCmdDrawIndirect", Input::Vertices, read);
            next(commands, buffer, offset, count, stride);
        }

        fn vkCmdDrawIndirectCount(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            buffer: vk::Buffer,
            offset: u64,
            counter: vk::Buffer,
            counter_offset: u64,
            limit: u32,
            stride: u32,
        ) {
            let (place, count) = ((buffer, offset), (counter, counter_offset));
            let reads = counted::<vk::DrawIndirectCommand, L>(cx, place, count, limit, stride);
            draw(
                cx,
                commands,
                "vkCmdDrawIndirectCount",
                Input::Vertices,
                reads,
            );
            next(
                commands,
                buffer,
                offset,
                counter,
                counter_offset,
                limit,
                stride,
            );
        }

        fn vkCmdDrawIndexedIndirect(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            buffer: vk::Buffer,
            offset: u64,
            count: u32,
            stride: u32,
        ) {
            let read = parameters::<vk::DrawIndexedIndirectCommand, L>(
                cx,
                (buffer, offset),
                count,
                stride,
            );
            draw(
                cx,
                commands,
                "vkCmdDrawIndexedIndirect",
                Input::Indices(None),
                read,
            );
            next(commands, buffer, offset, count, stride);
        }

        fn vkCmdDrawIndexedIndirectCount(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            buffer: vk::Buffer,
            offset: u64,
            counter: vk::Buffer,
            counter_offset: u64,
            limit: u32,
            stride: u32,
        ) {
            let (place, count) = ((buffer, offset), (counter, counter_offset));
            let reads =
                counted::<vk::DrawIndexedIndirectCommand, L>(cx, place, count, limit, stride);
            draw(
                cx,
                commands,
                "vkCmdDrawIndexedIndirectCount",
                Input::Indices(None),
                reads,
            );
            next(
                commands,
                buffer,
                offset,
                counter,
                counter_offset,
                limit,
                stride,
            );
        }

        fn vkCmdDrawMeshTasksIndirectEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            buffer: vk::Buffer,
            offset: u64,
            count: u32,
            stride: u32,
        ) {
            let read = parameters::<vk::DrawMeshTasksIndirectCommandEXT, L>(
                cx,
                (buffer, offset),
                count,
                stride,
            );
            draw(
                cx,
                commands,
                "vkCmdDrawMeshTasksIndirectEXT",
                Input::Mesh,
                read,
            );
            next(commands, buffer, offset, count, stride);
        }

        fn vkCmdDrawMeshTasksIndirectCountEXT(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            buffer: vk::Buffer,
            offset: u64,
            counter: vk::Buffer,
            counter_offset: u64,
            limit: u32,
            stride: u32,
        ) {
            let (place, count) = ((buffer, offset), (counter, counter_offset));
            let reads =
                counted::<vk::DrawMeshTasksIndirectCommandEXT, L>(cx, place, count, limit, stride);
            draw(
                cx,
                commands,
                "vkCmdDrawMeshTasksIndirectCountEXT",
                Input::Mesh,
                reads,
            );
            next(
                commands,
                buffer,
                offset,
                counter,
                counter_offset,
                limit,
                stride,
            );
        }

        fn vkCmdDispatch(cx: _, next: _, commands: vk::CommandBuffer, x: u32, y: u32, z: u32) {
            dispatch(cx, commands, "vkCmdDispatch", None);
            next(commands, x, y, z);
        }

        fn vkCmdDispatchBase(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            base_x: u32,
            base_y: u32,
            base_z: u32,
            x: u32,
            y: u32,
            z: u32,
        ) {
            dispatch(cx, commands, "vkCmdDispatchBase", None);
            next(commands, base_x, base_y, base_z, x, y, z);
        }

        fn vkCmdDispatchIndirect(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            buffer: vk::Buffer,
            offset: u64,
        ) {
            let read = parameters::<vk::DispatchIndirectCommand, L>(cx, (buffer, offset), 1, 0);
            dispatch(cx, commands, "vkCmdDispatchIndirect", read);
            next(commands, buffer, offset);
        }
    }
);
