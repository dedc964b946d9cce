//! Commands that leave no state behind, and so only have to reach the current segment.

use ash::vk;

use super::current;
use crate::emulation::Emulation;
use crate::loader::{Device, hooks};

// The arguments are passed on unread, so only their sizes matter.
type Handle = u64;
type Info = *const std::ffi::c_void;
type Array = *const std::ffi::c_void;

macro_rules! forward {
    ($($name:ident($($argument:ident: $type:ty),*);)*) => {
        hooks!(impl Device<Emulation> {$(
            fn $name(cx: _, next: _, commands: vk::CommandBuffer $(, $argument: $type)*) {
                next(current(cx, commands) $(, $argument)*)
            }
        )*});
    };
}

forward! {
    vkCmdBlitImage(source: Handle, from: u32, target: Handle, to: u32, count: u32, regions: Array,
        filter: u32);
    vkCmdBlitImage2(info: Info);
    vkCmdClearAttachments(count: u32, attachments: Array, rectangle_count: u32, rectangles: Array);
    vkCmdClearColorImage(image: Handle, layout: u32, value: Info, count: u32, ranges: Array);
    vkCmdClearDepthStencilImage(image: Handle, layout: u32, value: Info, count: u32, ranges: Array);
    vkCmdCopyBuffer(source: Handle, target: Handle, count: u32, regions: Array);
    vkCmdCopyBuffer2(info: Info);
    vkCmdCopyBufferToImage(buffer: Handle, image: Handle, layout: u32, count: u32, regions: Array);
    vkCmdCopyBufferToImage2(info: Info);
    vkCmdCopyImage(source: Handle, from: u32, target: Handle, to: u32, count: u32, regions: Array);
    vkCmdCopyImage2(info: Info);
    vkCmdCopyImageToBuffer(image: Handle, layout: u32, buffer: Handle, count: u32, regions: Array);
    vkCmdCopyImageToBuffer2(info: Info);
    vkCmdCopyQueryPoolResults(pool: Handle, first: u32, count: u32, buffer: Handle, offset: u64,
        stride: u64, flags: u32);
    vkCmdDebugMarkerBeginEXT(info: Info);
    vkCmdDebugMarkerEndEXT();
    vkCmdDebugMarkerInsertEXT(info: Info);
    vkCmdDispatch(x: u32, y: u32, z: u32);
    vkCmdDispatchBase(base_x: u32, base_y: u32, base_z: u32, x: u32, y: u32, z: u32);
    vkCmdDispatchIndirect(buffer: Handle, offset: u64);
    vkCmdDraw(count: u32, instances: u32, first: u32, first_instance: u32);
    vkCmdDrawIndexed(count: u32, instances: u32, first: u32, offset: i32, first_instance: u32);
    vkCmdDrawIndexedIndirect(buffer: Handle, offset: u64, count: u32, stride: u32);
    vkCmdDrawIndexedIndirectCount(buffer: Handle, offset: u64, counter: Handle, at: u64,
        limit: u32, stride: u32);
    vkCmdDrawIndirect(buffer: Handle, offset: u64, count: u32, stride: u32);
    vkCmdDrawIndirectByteCountEXT(instances: u32, first: u32, counter: Handle, at: u64,
        offset: u32, stride: u32);
    vkCmdDrawIndirectCount(buffer: Handle, offset: u64, counter: Handle, at: u64, limit: u32,
        stride: u32);
    vkCmdDrawMeshTasksEXT(x: u32, y: u32, z: u32);
    vkCmdDrawMeshTasksIndirectEXT(buffer: Handle, offset: u64, count: u32, stride: u32);
    vkCmdDrawMeshTasksIndirectCountEXT(buffer: Handle, offset: u64, counter: Handle, at: u64,
        limit: u32, stride: u32);
    vkCmdDrawMultiEXT(count: u32, draws: Array, instances: u32, first: u32, stride: u32);
    vkCmdDrawMultiIndexedEXT(count: u32, draws: Array, instances: u32, first: u32, stride: u32,
        offset: Info);
    vkCmdEndRenderPass();
    vkCmdEndRenderPass2(info: Info);
    vkCmdEndRendering();
    vkCmdFillBuffer(buffer: Handle, offset: u64, size: u64, word: u32);
    vkCmdInsertDebugUtilsLabelEXT(label: Info);
    vkCmdResetEvent(event: Handle, stages: u32);
    vkCmdResetEvent2(event: Handle, stages: u64);
    vkCmdResetQueryPool(pool: Handle, first: u32, count: u32);
    vkCmdResolveImage(source: Handle, from: u32, target: Handle, to: u32, count: u32,
        regions: Array);
    vkCmdResolveImage2(info: Info);
    vkCmdSetEvent(event: Handle, stages: u32);
    vkCmdSetEvent2(event: Handle, info: Info);
    vkCmdUpdateBuffer(buffer: Handle, offset: u64, size: u64, data: Array);
    vkCmdWaitEvents(count: u32, events: Array, source: u32, destination: u32, memory_count: u32,
        memory: Array, buffer_count: u32, buffers: Array, image_count: u32, images: Array);
    vkCmdWaitEvents2(count: u32, events: Array, infos: Array);
    vkCmdWriteTimestamp(stage: u32, pool: Handle, query: u32);
    vkCmdWriteTimestamp2(stage: u64, pool: Handle, query: u32);
    // These come with VK_KHR_maintenance6, but need descriptor buffers, which turn cutting off.
    vkCmdBindDescriptorBufferEmbeddedSamplers2EXT(info: Info);
    vkCmdSetDescriptorBufferOffsets2EXT(info: Info);
}
