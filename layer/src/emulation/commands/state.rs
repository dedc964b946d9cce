//! Commands that bind or set state, which each new segment must be given again.
//!
//! They are kept in their order. One is dropped only when a later one sets all that it did, so the
//! log stays short and replaying it leaves the same state.

use std::hash::{BuildHasher, BuildHasherDefault, Hash};

use ash::vk;

use super::with;
use crate::emulation::Emulation;
use crate::loader::ffi::array;
use crate::loader::util::FastHasher;
use crate::loader::{Device, hooks};

/// Records a command again, into the given segment.
pub type Replay = Box<dyn Fn(vk::CommandBuffer) + Send>;

#[derive(Default)]
pub struct Log(Vec<(u64, Replay)>);

impl Log {
    pub fn replay(&self, segment: vk::CommandBuffer) {
        self.0.iter().for_each(|(_, replay)| replay(segment));
    }
}

/// Records a command now, and again in every later segment until another has the same `key`.
pub fn set(
    device: &Device<Emulation>,
    commands: vk::CommandBuffer,
    key: impl Hash,
    replay: impl Fn(vk::CommandBuffer) + Send + 'static,
) {
    let key = BuildHasherDefault::<FastHasher>::new().hash_one(key);
    with(device, commands, |recording| {
        replay(recording.current().unwrap_or(commands));
        recording.state.0.retain(|entry| entry.0 != key);
        recording.state.0.push((key, Box::new(replay)));
    });
}

/// Vulkan structures whose pointers are null or lead to what is kept beside them.
pub struct Sendable<T>(pub T);

// SAFETY: nothing that they point to belongs to a thread.
unsafe impl<T> Send for Sendable<T> {}

impl<T> Sendable<T> {
    pub fn get(&self) -> &T {
        &self.0
    }
}

/// A copy of an array, which stays null if it was.
pub struct Saved<T>(Sendable<Vec<T>>);

impl<T> From<Vec<T>> for Saved<T> {
    fn from(items: Vec<T>) -> Self {
        Self(Sendable(items))
    }
}

impl<T: Copy> Saved<T> {
    /// # Safety
    /// As for [`array()`].
    pub unsafe fn new(first: *const T, count: u32) -> Self {
        // SAFETY: the caller's promise.
        Self(Sendable(unsafe { array(first, count) }.to_vec()))
    }

    pub fn pointer(&self) -> *const T {
        let items = self.0.get();
        if items.is_empty() {
            std::ptr::null()
        } else {
            items.as_ptr()
        }
    }
}

type VertexBinding = vk::VertexInputBindingDescription2EXT<'static>;
type VertexAttribute = vk::VertexInputAttributeDescription2EXT<'static>;

/// `by` lists the arguments that pick which state is set, and `copy` the arrays with their lengths.
macro_rules! state {
    ($(
        $name:ident($($argument:ident: $type:ty),*)
        $(by($($key:expr),*))? $(copy($($array:ident[$count:expr]),*))?;
    )*) => {
        hooks!(impl Device<Emulation> {$(
            fn $name(cx: _, next: _, commands: vk::CommandBuffer $(, $argument: $type)*) {
                let key = (const { crate::loader::hook_key(stringify!($name)) } $($(, $key)*)?,);
                $($(let $array = Saved::new($array, $count);)*)?
                set(cx, commands, key, move |segment| {
                    $($(let $array = $array.pointer();)*)?
                    next(segment $(, $argument)*)
                })
            }
        )*});
    };
}

state! {
    vkCmdBindDescriptorSets(point: u32, layout: u64, first: u32, count: u32, sets: *const u64,
        offset_count: u32, offsets: *const u32) by(point, first, count) copy(sets[count],
        offsets[offset_count]);
    vkCmdBindIndexBuffer(buffer: u64, offset: u64, kind: u32);
    vkCmdBindIndexBuffer2(buffer: u64, offset: u64, size: u64, kind: u32);
    vkCmdBindPipeline(point: u32, pipeline: u64) by(point);
    vkCmdBindTransformFeedbackBuffersEXT(first: u32, count: u32, buffers: *const u64,
        offsets: *const u64, sizes: *const u64) by(first, count) copy(buffers[count],
        offsets[count], sizes[count]);
    vkCmdBindVertexBuffers(first: u32, count: u32, buffers: *const u64, offsets: *const u64)
        by(first, count) copy(buffers[count], offsets[count]);
    vkCmdBindVertexBuffers2(first: u32, count: u32, buffers: *const u64, offsets: *const u64,
        sizes: *const u64, strides: *const u64) by(first, count, strides.is_null())
        copy(buffers[count], offsets[count], sizes[count], strides[count]);
    vkCmdPushConstants(layout: u64, stages: u32, offset: u32, size: u32, values: *const u8)
        by(layout, stages, offset, size) copy(values[size]);
    vkCmdSetAlphaToCoverageEnableEXT(value: u32);
    vkCmdSetAlphaToOneEnableEXT(value: u32);
    vkCmdSetAttachmentFeedbackLoopEnableEXT(value: u32);
    vkCmdSetBlendConstants(constants: *const f32) copy(constants[4]);
    vkCmdSetColorBlendAdvancedEXT(first: u32, count: u32,
        values: *const vk::ColorBlendAdvancedEXT) by(first, count) copy(values[count]);
    vkCmdSetColorBlendEnableEXT(first: u32, count: u32, values: *const u32) by(first, count)
        copy(values[count]);
    vkCmdSetColorBlendEquationEXT(first: u32, count: u32,
        values: *const vk::ColorBlendEquationEXT) by(first, count) copy(values[count]);
    vkCmdSetColorWriteEnableEXT(count: u32, values: *const u32) copy(values[count]);
    vkCmdSetColorWriteMaskEXT(first: u32, count: u32, values: *const u32) by(first, count)
        copy(values[count]);
    vkCmdSetConservativeRasterizationModeEXT(value: u32);
    vkCmdSetCoverageModulationModeNV(value: u32);
    vkCmdSetCoverageModulationTableEnableNV(value: u32);
    vkCmdSetCoverageModulationTableNV(count: u32, values: *const f32) copy(values[count]);
    vkCmdSetCoverageReductionModeNV(value: u32);
    vkCmdSetCoverageToColorEnableNV(value: u32);
    vkCmdSetCoverageToColorLocationNV(value: u32);
    vkCmdSetCullMode(value: u32);
    vkCmdSetDepthBias(constant: f32, clamp: f32, slope: f32);
    vkCmdSetDepthBiasEnable(value: u32);
    vkCmdSetDepthBounds(min: f32, max: f32);
    vkCmdSetDepthBoundsTestEnable(value: u32);
    vkCmdSetDepthClampEnableEXT(value: u32);
    vkCmdSetDepthClipEnableEXT(value: u32);
    vkCmdSetDepthClipNegativeOneToOneEXT(value: u32);
    vkCmdSetDepthCompareOp(value: u32);
    vkCmdSetDepthTestEnable(value: u32);
    vkCmdSetDepthWriteEnable(value: u32);
    vkCmdSetDeviceMask(value: u32);
    vkCmdSetExtraPrimitiveOverestimationSizeEXT(size: f32);
    vkCmdSetFrontFace(value: u32);
    vkCmdSetLineRasterizationModeEXT(value: u32);
    vkCmdSetLineStipple(factor: u32, pattern: u16);
    vkCmdSetLineStippleEnableEXT(value: u32);
    vkCmdSetLineWidth(width: f32);
    vkCmdSetLogicOpEXT(value: u32);
    vkCmdSetLogicOpEnableEXT(value: u32);
    vkCmdSetPatchControlPointsEXT(value: u32);
    vkCmdSetPolygonModeEXT(value: u32);
    vkCmdSetPrimitiveRestartEnable(value: u32);
    vkCmdSetPrimitiveTopology(value: u32);
    vkCmdSetProvokingVertexModeEXT(value: u32);
    vkCmdSetRasterizationSamplesEXT(value: u32);
    vkCmdSetRasterizationStreamEXT(value: u32);
    vkCmdSetRasterizerDiscardEnable(value: u32);
    vkCmdSetRepresentativeFragmentTestEnableNV(value: u32);
    vkCmdSetSampleLocationsEnableEXT(value: u32);
    vkCmdSetSampleMaskEXT(samples: u32, mask: *const u32) copy(mask[samples.div_ceil(32)]);
    vkCmdSetScissor(first: u32, count: u32, values: *const vk::Rect2D) by(first, count)
        copy(values[count]);
    vkCmdSetScissorWithCount(count: u32, values: *const vk::Rect2D) copy(values[count]);
    vkCmdSetShadingRateImageEnableNV(value: u32);
    vkCmdSetStencilCompareMask(faces: u32, mask: u32) by(faces);
    vkCmdSetStencilOp(faces: u32, fail: u32, pass: u32, depth_fail: u32, compare: u32) by(faces);
    vkCmdSetStencilReference(faces: u32, reference: u32) by(faces);
    vkCmdSetStencilTestEnable(value: u32);
    vkCmdSetStencilWriteMask(faces: u32, mask: u32) by(faces);
    vkCmdSetTessellationDomainOriginEXT(value: u32);
    vkCmdSetVertexInputEXT(binding_count: u32, bindings: *const VertexBinding,
        attribute_count: u32, attributes: *const VertexAttribute) copy(bindings[binding_count],
        attributes[attribute_count]);
    vkCmdSetViewport(first: u32, count: u32, values: *const vk::Viewport) by(first, count)
        copy(values[count]);
    vkCmdSetViewportSwizzleNV(first: u32, count: u32, values: *const vk::ViewportSwizzleNV)
        by(first, count) copy(values[count]);
    vkCmdSetViewportWScalingEnableNV(value: u32);
    vkCmdSetViewportWithCount(count: u32, values: *const vk::Viewport) copy(values[count]);
}
