//! Pipelines, reduced to the descriptors and vertex buffers that they use.

use std::ffi::CStr;
use std::sync::Arc;

use ash::vk::{self, PipelineStageFlags2 as Stages, ShaderStageFlags as Shader};

use super::Tracking;
use super::spirv::{self, Module, Use};
use crate::loader::ffi::{array, find};
use crate::loader::util::Handles;
use crate::loader::{Device, hooks};

/// Each shader stage with its pipeline stage and its SPIR-V execution model.
const STAGES: [(Shader, Stages, u32); 8] = [
    (Shader::VERTEX, Stages::VERTEX_SHADER, 0),
    (
        Shader::TESSELLATION_CONTROL,
        Stages::TESSELLATION_CONTROL_SHADER,
        1,
    ),
    (
        Shader::TESSELLATION_EVALUATION,
        Stages::TESSELLATION_EVALUATION_SHADER,
        2,
    ),
    (Shader::GEOMETRY, Stages::GEOMETRY_SHADER, 3),
    (Shader::FRAGMENT, Stages::FRAGMENT_SHADER, 4),
    (Shader::COMPUTE, Stages::COMPUTE_SHADER, 5),
    (Shader::TASK_EXT, Stages::TASK_SHADER_EXT, 5364),
    (Shader::MESH_EXT, Stages::MESH_SHADER_EXT, 5365),
];

#[derive(Debug, Default)]
pub(super) struct Pipeline {
    pub uses: Vec<(Stages, Use)>,
    /// Stages whose SPIR-V could not be read. They may use anything.
    pub unread: Stages,
    /// Stages that can reach buffers through device addresses.
    pub addresses: Stages,
    /// The vertex bindings that it reads, where the pipeline says.
    pub vertex_bindings: Option<Vec<u32>>,
    /// Those of them whose strides it fixes.
    pub strides: Vec<Stride>,
}

/// How a pipeline steps through a vertex binding.
#[derive(Debug)]
pub(super) struct Stride {
    pub binding: u32,
    pub bytes: u64,
    pub per_instance: bool,
    /// From the first attribute's offset to just past the last one's.
    pub attributes: std::ops::Range<u64>,
}

#[derive(Default)]
pub(super) struct Pipelines {
    modules: Handles<vk::ShaderModule, Arc<Module>>,
    pub pipelines: Handles<vk::Pipeline, Arc<Pipeline>>,
}

/// # Safety
/// `info` is valid.
unsafe fn reflect(info: &vk::ShaderModuleCreateInfo<'_>) -> Option<Arc<Module>> {
    let words = u32::try_from(info.code_size / 4).ok();
    let words = words.filter(|_| info.p_code.is_aligned())?;
    // SAFETY: the caller's promise.
    spirv::reflect(unsafe { array(info.p_code, words) }).map(Arc::new)
}

impl Pipelines {
    /// # Safety
    /// `info` is valid.
    unsafe fn add_stage(
        &self,
        pipeline: &mut Pipeline,
        info: &vk::PipelineShaderStageCreateInfo<'_>,
    ) {
        let Some(&(_, stage, model)) = STAGES.iter().find(|row| row.0 == info.stage) else {
            return;
        };
        // SAFETY: the caller's promise.
        let (module, name) = unsafe {
            let inline = || reflect(find(info.p_next)?);
            let name = info.p_name.as_ref().map(|_| CStr::from_ptr(info.p_name));
            (
                self.modules.get(info.module).or_else(inline),
                name.unwrap_or_default(),
            )
        };
        let mut entries = module.iter().flat_map(|module| &module.entry_points);
        match entries.find(|entry| entry.model == model && entry.name == name.to_bytes()) {
            Some(entry) => pipeline
                .uses
                .extend(entry.uses.iter().map(|u| (stage, u.clone()))),
            None => pipeline.unread |= stage,
        }
        if module.is_none_or(|module| module.addresses) {
            pipeline.addresses |= stage;
        }
    }

    /// # Safety
    /// `info` is valid. State that Vulkan says is ignored may dangle, and is not read.
    unsafe fn graphics(&self, info: &vk::GraphicsPipelineCreateInfo<'_>) -> Pipeline {
        use vk::GraphicsPipelineLibraryFlagsEXT as Part;
        let mut pipeline = Pipeline::default();
        // SAFETY: the caller's promise.
        unsafe {
            let linked = find::<vk::PipelineLibraryCreateInfoKHR<'_>>(info.p_next);
            let linked = linked.map_or(&[][..], |l| array(l.p_libraries, l.library_count));
            for library in linked.iter().filter_map(|&l| self.pipelines.get(l)) {
                pipeline.uses.extend_from_slice(&library.uses);
                pipeline.unread |= library.unread;
                pipeline.addresses |= library.addresses;
            }

            let parts = find::<vk::GraphicsPipelineLibraryCreateInfoEXT<'_>>(info.p_next);
            let is_library = info.flags.contains(vk::PipelineCreateFlags::LIBRARY_KHR);
            let whole = parts.is_none() && linked.is_empty() && !is_library;
            let shaders = Part::PRE_RASTERIZATION_SHADERS | Part::FRAGMENT_SHADER;
            if !whole && !parts.is_some_and(|parts| parts.flags.intersects(shaders)) {
                return pipeline;
            }
            let stages = array(info.p_stages, info.stage_count);
            stages
                .iter()
                .for_each(|stage| self.add_stage(&mut pipeline, stage));

            let dynamic = info.p_dynamic_state.as_ref();
            let dynamic = dynamic.map_or(&[][..], |d| {
                array(d.p_dynamic_states, d.dynamic_state_count)
            });
            if whole
                && stages.iter().any(|stage| stage.stage == Shader::VERTEX)
                && !dynamic.contains(&vk::DynamicState::VERTEX_INPUT_EXT)
                && let Some(input) = info.p_vertex_input_state.as_ref()
            {
                let count = input.vertex_attribute_description_count;
                let attributes = array(input.p_vertex_attribute_descriptions, count);
                pipeline.vertex_bindings = Some(attributes.iter().map(|a| a.binding).collect());

                // A chained structure may give a binding a divisor.
                let fixed = input.p_next.is_null()
                    && !dynamic.contains(&vk::DynamicState::VERTEX_INPUT_BINDING_STRIDE);
                let count = input.vertex_binding_description_count;
                let bindings = array(input.p_vertex_binding_descriptions, count).iter();
                let strides = bindings.filter(|_| fixed).filter_map(|b| {
                    let own = attributes.iter().filter(|a| a.binding == b.binding);
                    let offsets = own.map(|a| u64::from(a.offset));
                    Some(Stride {
                        binding: b.binding,
                        bytes: b.stride.into(),
                        per_instance: b.input_rate == vk::VertexInputRate::INSTANCE,
                        attributes: offsets.clone().min()?..offsets.max()? + 1,
                    })
                });
                pipeline.strides = strides.collect();
            }
        }
        pipeline
    }

    /// Notes the pipelines that were made; a call may fail for only some.
    fn add<T>(&self, infos: &[T], handles: &[vk::Pipeline], describe: impl Fn(&T) -> Pipeline) {
        for (info, &handle) in infos.iter().zip(handles) {
            if handle != vk::Pipeline::null() {
                self.pipelines.insert(handle, Arc::new(describe(info)));
            }
        }
    }
}

hooks!(
    impl<L: Tracking> Device<L> {
        fn vkCreateShaderModule(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::ShaderModuleCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::ShaderModule,
        ) -> vk::Result {
            let result = next(device, info, allocator, out);
            if result == vk::Result::SUCCESS
                && let Some(module) = reflect(&*info)
            {
                L::tracker(cx).pipelines.modules.insert(*out, module);
            }
            result
        }

        fn vkDestroyShaderModule(
            cx: _,
            next: _,
            device: vk::Device,
            module: vk::ShaderModule,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx).pipelines.modules.remove(module);
            next(device, module, allocator);
        }

        fn vkCreateGraphicsPipelines(
            cx: _,
            next: _,
            device: vk::Device,
            cache: vk::PipelineCache,
            count: u32,
            infos: *const vk::GraphicsPipelineCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::Pipeline,
        ) -> vk::Result {
            let result = next(device, cache, count, infos, allocator, out);
            let all = &L::tracker(cx).pipelines;
            all.add(array(infos, count), array(out, count), |info| {
                all.graphics(info)
            });
            result
        }

        fn vkCreateComputePipelines(
            cx: _,
            next: _,
            device: vk::Device,
            cache: vk::PipelineCache,
            count: u32,
            infos: *const vk::ComputePipelineCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::Pipeline,
        ) -> vk::Result {
            let result = next(device, cache, count, infos, allocator, out);
            let all = &L::tracker(cx).pipelines;
            all.add(array(infos, count), array(out, count), |info| {
                let mut pipeline = Pipeline::default();
                all.add_stage(&mut pipeline, &info.stage);
                pipeline
            });
            result
        }

        fn vkDestroyPipeline(
            cx: _,
            next: _,
            device: vk::Device,
            pipeline: vk::Pipeline,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx).pipelines.pipelines.remove(pipeline);
            next(device, pipeline, allocator);
        }
    }
);
