//! A pipeline with its inputs: push constants, a table that the host writes each frame, and an image.

use std::io::Cursor;

use anyhow::Result;
use ash::vk;
use bytemuck::NoUninit;
use tilebind::Device;

use super::frames::{FRAMES_IN_FLIGHT, Frame};
use super::objects::{HostBuffer, Objects};

/// The compiled form of a file in `shaders/`.
macro_rules! spirv {
    ($name:literal) => {
        include_bytes!(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/shaders/",
            $name,
            ".spv"
        ))
    };
}
pub(crate) use spirv;

const STAGES: vk::ShaderStageFlags = vk::ShaderStageFlags::from_raw(
    vk::ShaderStageFlags::VERTEX.as_raw() | vk::ShaderStageFlags::FRAGMENT.as_raw(),
);

/// What a [`Pass`] is made from.
#[derive(Default)]
pub struct PassDesc<'a> {
    /// The vertex shader and the fragment shader.
    pub shaders: [&'a [u8]; 2],
    /// The format of the colour attachment, if there is one.
    pub colour: Option<vk::Format>,
    /// The format of the depth attachment, if there is one.
    pub depth: Option<vk::Format>,
    /// The length of the table at binding 0.
    pub table_words: usize,
    /// The image at binding 1, in `GENERAL`, and its filter.
    pub image: Option<(vk::ImageView, vk::Filter)>,
}

/// A render pass of one draw, with no vertex buffers.
pub struct Pass {
    pipeline: vk::Pipeline,
    layout: vk::PipelineLayout,
    sets: Vec<vk::DescriptorSet>,
    _objects: Objects,
    tables: Vec<HostBuffer>,
}

/// An attachment in `GENERAL` that is loaded, or else cleared to the far plane.
pub(crate) fn attachment(
    view: vk::ImageView,
    load: vk::AttachmentLoadOp,
) -> vk::RenderingAttachmentInfo<'static> {
    let depth_stencil = vk::ClearDepthStencilValue {
        depth: 1.0,
        stencil: 0,
    };
    vk::RenderingAttachmentInfo::default()
        .image_view(view)
        .image_layout(vk::ImageLayout::GENERAL)
        .load_op(load)
        .store_op(vk::AttachmentStoreOp::STORE)
        .clear_value(vk::ClearValue { depth_stencil })
}

impl Pass {
    /// Builds the pipeline, and a table and a descriptor set for each frame in flight.
    pub fn new(device: &Device, desc: &PassDesc<'_>) -> Result<Self> {
        let (mut objects, raw) = (Objects::new(device), device.raw());
        let kinds = [
            vk::DescriptorType::STORAGE_BUFFER,
            vk::DescriptorType::COMBINED_IMAGE_SAMPLER,
        ];
        let bindings = [0, 1].map(|binding| {
            vk::DescriptorSetLayoutBinding::default()
                .binding(binding)
                .descriptor_type(kinds[binding as usize])
                .descriptor_count(1)
                .stage_flags(STAGES)
        });
        let sizes = kinds.map(|ty| vk::DescriptorPoolSize {
            ty,
            descriptor_count: FRAMES_IN_FLIGHT as u32,
        });
        let constants = [vk::PushConstantRange::default()
            .stage_flags(STAGES)
            .size(128)];
        let tables =
            (0..FRAMES_IN_FLIGHT).map(|_| HostBuffer::new(device, desc.table_words.max(1) * 4));
        let tables = tables.collect::<Result<Vec<_>>>()?;

        // SAFETY: every object is new and goes to `objects`, and each info outlives its call.
        unsafe {
            let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
            let set_layout = objects.own(
                raw.create_descriptor_set_layout(&info, None),
                ash::Device::destroy_descriptor_set_layout,
            )?;
            let set_layouts = [set_layout; FRAMES_IN_FLIGHT];
            let info = vk::PipelineLayoutCreateInfo::default()
                .set_layouts(&set_layouts[..1])
                .push_constant_ranges(&constants);
            let layout = objects.own(
                raw.create_pipeline_layout(&info, None),
                ash::Device::destroy_pipeline_layout,
            )?;
            let info = vk::DescriptorPoolCreateInfo::default()
                .max_sets(FRAMES_IN_FLIGHT as u32)
                .pool_sizes(&sizes);
            let pool = objects.own(
                raw.create_descriptor_pool(&info, None),
                ash::Device::destroy_descriptor_pool,
            )?;
            let info = vk::DescriptorSetAllocateInfo::default()
                .descriptor_pool(pool)
                .set_layouts(&set_layouts);
            let sets = raw.allocate_descriptor_sets(&info)?;

            let mut image = None;
            if let Some((image_view, filter)) = desc.image {
                let info = vk::SamplerCreateInfo::default()
                    .mag_filter(filter)
                    .min_filter(filter)
                    .address_mode_u(vk::SamplerAddressMode::CLAMP_TO_EDGE)
                    .address_mode_v(vk::SamplerAddressMode::CLAMP_TO_EDGE)
                    .max_lod(vk::LOD_CLAMP_NONE);
                let sampler = objects.own(
                    raw.create_sampler(&info, None),
                    ash::Device::destroy_sampler,
                )?;
                image = Some([vk::DescriptorImageInfo {
                    sampler,
                    image_view,
                    image_layout: vk::ImageLayout::GENERAL,
                }]);
            }
            for (&set, table) in sets.iter().zip(&tables) {
                let write = |binding: u32| {
                    vk::WriteDescriptorSet::default()
                        .dst_set(set)
                        .dst_binding(binding)
                        .descriptor_type(kinds[binding as usize])
                };
                let buffer = [vk::DescriptorBufferInfo::default()
                    .buffer(table.raw)
                    .range(vk::WHOLE_SIZE)];
                let mut writes = vec![write(0).buffer_info(&buffer)];
                writes.extend(image.as_ref().map(|image| write(1).image_info(image)));
                raw.update_descriptor_sets(&writes, &[]);
            }
            Ok(Self {
                pipeline: pipeline(&mut objects, desc, layout)?,
                layout,
                sets,
                _objects: objects,
                tables,
            })
        }
    }

    /// The table that this frame's draws read.
    pub fn table(&mut self, frame: &Frame) -> Result<&mut [u32]> {
        Ok(bytemuck::cast_slice_mut(self.tables[frame.slot].bytes()?))
    }

    /// Records a pass over the render area of `rendering`, in attachments of size `extent`.
    pub(crate) fn draw(
        &self,
        frame: &Frame,
        rendering: vk::RenderingInfo<'_>,
        extent: vk::Extent2D,
        constants: &impl NoUninit,
        [vertices, instances]: [u32; 2],
    ) {
        let (device, commands) = (frame.device.raw(), frame.commands);
        let viewport = vk::Viewport::default()
            .width(extent.width as f32)
            .height(extent.height as f32)
            .max_depth(1.0);
        let graphics = vk::PipelineBindPoint::GRAPHICS;
        // SAFETY: the command buffer is recording, and a drop of the pass waits for the device.
        unsafe {
            device.cmd_begin_rendering(commands, &rendering.layer_count(1));
            device.cmd_bind_pipeline(commands, graphics, self.pipeline);
            device.cmd_bind_descriptor_sets(
                commands,
                graphics,
                self.layout,
                0,
                &[self.sets[frame.slot]],
                &[],
            );
            device.cmd_push_constants(
                commands,
                self.layout,
                STAGES,
                0,
                bytemuck::bytes_of(constants),
            );
            device.cmd_set_viewport(commands, 0, &[viewport]);
            device.cmd_set_scissor(commands, 0, &[rendering.render_area]);
            device.cmd_draw(commands, vertices, instances, 0, 0);
            device.cmd_end_rendering(commands);
        }
    }

    /// Records a pass that shades every pixel in `area` of the frame. It suits `screen.vert`.
    pub(crate) fn fill(&self, frame: &Frame, area: vk::Rect2D, constants: &impl NoUninit) {
        let colour = [attachment(frame.target, vk::AttachmentLoadOp::LOAD)];
        let rendering = vk::RenderingInfo::default()
            .render_area(area)
            .color_attachments(&colour);
        self.draw(frame, rendering, frame.extent, constants, [3, 1]);
    }
}

fn pipeline(
    objects: &mut Objects,
    desc: &PassDesc<'_>,
    layout: vk::PipelineLayout,
) -> Result<vk::Pipeline> {
    let device = objects.device.raw().clone();
    let mut stages = Vec::new();
    for (code, stage) in desc
        .shaders
        .into_iter()
        .zip([vk::ShaderStageFlags::VERTEX, vk::ShaderStageFlags::FRAGMENT])
    {
        let code = ash::util::read_spv(&mut Cursor::new(code))?;
        let info = vk::ShaderModuleCreateInfo::default().code(&code);
        // SAFETY: the code is glslang's, and the module is new.
        let module = unsafe {
            objects.own(
                device.create_shader_module(&info, None),
                ash::Device::destroy_shader_module,
            )
        }?;
        stages.push(
            vk::PipelineShaderStageCreateInfo::default()
                .stage(stage)
                .module(module)
                .name(c"main"),
        );
    }
    let input = vk::PipelineVertexInputStateCreateInfo::default();
    let assembly = vk::PipelineInputAssemblyStateCreateInfo::default()
        .topology(vk::PrimitiveTopology::TRIANGLE_LIST);
    let viewport = vk::PipelineViewportStateCreateInfo::default()
        .viewport_count(1)
        .scissor_count(1);
    let raster = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0);
    let samples = vk::PipelineMultisampleStateCreateInfo::default()
        .rasterization_samples(vk::SampleCountFlags::TYPE_1);
    let depth = vk::PipelineDepthStencilStateCreateInfo::default()
        .depth_test_enable(desc.depth.is_some())
        .depth_write_enable(desc.depth.is_some())
        .depth_compare_op(vk::CompareOp::LESS);
    let opaque = desc.colour.map(|_| {
        vk::PipelineColorBlendAttachmentState::default()
            .color_write_mask(vk::ColorComponentFlags::RGBA)
    });
    let blend = vk::PipelineColorBlendStateCreateInfo::default().attachments(opaque.as_slice());
    let dynamic = vk::PipelineDynamicStateCreateInfo::default()
        .dynamic_states(&[vk::DynamicState::VIEWPORT, vk::DynamicState::SCISSOR]);
    let mut formats = vk::PipelineRenderingCreateInfo::default()
        .color_attachment_formats(desc.colour.as_slice())
        .depth_attachment_format(desc.depth.unwrap_or_default());
    let info = vk::GraphicsPipelineCreateInfo::default()
        .stages(&stages)
        .vertex_input_state(&input)
        .input_assembly_state(&assembly)
        .viewport_state(&viewport)
        .rasterization_state(&raster)
        .multisample_state(&samples)
        .depth_stencil_state(&depth)
        .color_blend_state(&blend)
        .dynamic_state(&dynamic)
        .layout(layout)
        .push_next(&mut formats);
    // SAFETY: all that the info points to outlives the call, and the pipeline is new.
    unsafe {
        let created = device.create_graphics_pipelines(vk::PipelineCache::null(), &[info], None);
        objects.own(
            created.map(|all| all[0]).map_err(|failed| failed.1),
            ash::Device::destroy_pipeline,
        )
    }
}
