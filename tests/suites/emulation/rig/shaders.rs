//! Dispatches and draws. Every shader shares one pipeline layout.

use ash::vk::{self, DescriptorType as Type, ShaderStageFlags as Stage};

use super::transfers::{Staging, clear_value};
use super::{Area, GENERAL, Image, Rig};

/// The SPIR-V of a file in `shaders/`.
#[macro_export]
macro_rules! shader {
    ($name:literal) => {
        &include_bytes!(concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/suites/emulation/shaders/",
            $name,
            ".spv"
        ))[..]
    };
}

const TYPES: [Type; 6] = [
    Type::COMBINED_IMAGE_SAMPLER,
    Type::STORAGE_IMAGE,
    Type::STORAGE_BUFFER,
    Type::STORAGE_BUFFER,
    Type::UNIFORM_TEXEL_BUFFER,
    Type::STORAGE_TEXEL_BUFFER,
];

#[derive(Clone, Copy)]
pub struct Layouts {
    set: vk::DescriptorSetLayout,
    pub pipeline: vk::PipelineLayout,
}

/// The push constants.
#[derive(Clone, Copy, Default)]
pub struct Push {
    pub area: [u32; 4],
    pub value: u32,
    pub depth: f32,
}

impl Push {
    pub fn new(area: Area, value: u32) -> Self {
        Self {
            area: [area.origin[0], area.origin[1], area.size[0], area.size[1]],
            value,
            depth: 0.0,
        }
    }
}

/// The descriptors, in the order of their bindings. Null ones are not written.
#[derive(Clone, Copy, Default)]
pub struct Bindings {
    pub sampled: vk::ImageView,
    pub storage: vk::ImageView,
    pub source: vk::Buffer,
    pub target: vk::Buffer,
    pub source_texels: vk::BufferView,
    pub target_texels: vk::BufferView,
}

/// A pipeline and its bind point.
pub type Program = (vk::PipelineBindPoint, vk::Pipeline);

/// One pass over level 0 of some attachments.
#[derive(Clone, Copy, Default)]
pub struct Pass<'a> {
    pub color: Option<&'a Image>,
    pub depth: Option<&'a Image>,
    pub resolve: Option<&'a Image>,
    pub area: Area,
    /// The words that the load operations clear colour and depth to.
    pub clear: Option<u32>,
    /// Set by [`Rig::with_render_pass`]; otherwise rendering is dynamic.
    pub render_pass: vk::RenderPass,
    pub subpass: u32,
    pub flags: vk::RenderingFlags,
}

impl<'a> Pass<'a> {
    pub fn on(image: &'a Image, area: Area) -> Self {
        match image.aspect() {
            vk::ImageAspectFlags::DEPTH => Self {
                depth: Some(image),
                area,
                ..Self::default()
            },
            _ => Self {
                color: Some(image),
                area,
                ..Self::default()
            },
        }
    }

    pub fn clearing(self, word: u32) -> Self {
        Self {
            clear: Some(word),
            ..self
        }
    }

    fn images(&self) -> impl Iterator<Item = &'a Image> + use<'a> {
        [self.color, self.depth, self.resolve].into_iter().flatten()
    }

    fn load(&self) -> vk::AttachmentLoadOp {
        self.clear
            .map_or(vk::AttachmentLoadOp::LOAD, |_| vk::AttachmentLoadOp::CLEAR)
    }

    pub fn samples(&self) -> vk::SampleCountFlags {
        self.images().next().unwrap().info.samples
    }
}

impl Rig {
    pub fn layouts(&self) -> Layouts {
        *self
            .layouts
            .get_or_init(|| self.make_layouts(Default::default(), Default::default()))
    }

    /// Makes the shared layout with these flags. Call it before anything uses the layout.
    pub fn use_layout(
        &self,
        flags: vk::DescriptorSetLayoutCreateFlags,
        binding: vk::DescriptorBindingFlags,
    ) {
        assert!(self.layouts.set(self.make_layouts(flags, binding)).is_ok());
    }

    fn make_layouts(
        &self,
        flags: vk::DescriptorSetLayoutCreateFlags,
        binding: vk::DescriptorBindingFlags,
    ) -> Layouts {
        let bindings = (0..).zip(TYPES).map(|(binding, kind)| {
            vk::DescriptorSetLayoutBinding::default()
                .binding(binding)
                .descriptor_type(kind)
                .descriptor_count(1)
                .stage_flags(Stage::ALL)
        });
        let (bindings, each) = (bindings.collect::<Vec<_>>(), [binding; TYPES.len()]);
        let mut each =
            vk::DescriptorSetLayoutBindingFlagsCreateInfo::default().binding_flags(&each);
        let info = vk::DescriptorSetLayoutCreateInfo::default()
            .flags(flags)
            .bindings(&bindings)
            .push_next(&mut each);
        self.layouts_from(&info)
    }

    /// Makes the shared layout one of `count` like bindings, and returns an empty set of it.
    pub fn use_descriptors(&self, kind: Type, stages: Stage, count: u32) -> vk::DescriptorSet {
        let binding = vk::DescriptorSetLayoutBinding::default()
            .descriptor_type(kind)
            .descriptor_count(1)
            .stage_flags(stages);
        let bindings = Vec::from_iter((0..count).map(|index| binding.binding(index)));
        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        assert!(self.layouts.set(self.layouts_from(&info)).is_ok());
        self.empty_set(&vec![kind; count as usize])
    }

    fn layouts_from(&self, info: &vk::DescriptorSetLayoutCreateInfo) -> Layouts {
        let set = self.own(
            unsafe { self.create_descriptor_set_layout(info, None) },
            ash::Device::destroy_descriptor_set_layout,
        );
        let (sets, ranges) = (
            [set],
            [vk::PushConstantRange {
                stage_flags: Stage::ALL,
                offset: 0,
                size: 24,
            }],
        );
        let info = vk::PipelineLayoutCreateInfo::default()
            .set_layouts(&sets)
            .push_constant_ranges(&ranges);
        let pipeline = self.own(
            unsafe { self.create_pipeline_layout(&info, None) },
            ash::Device::destroy_pipeline_layout,
        );
        Layouts { set, pipeline }
    }

    pub fn view_of(
        &self,
        image: &Image,
        kind: vk::ImageViewType,
        range: vk::ImageSubresourceRange,
    ) -> vk::ImageView {
        let info = vk::ImageViewCreateInfo::default()
            .image(image.raw)
            .view_type(kind)
            .format(image.info.format)
            .subresource_range(range);
        self.own(
            unsafe { self.create_image_view(&info, None) },
            ash::Device::destroy_image_view,
        )
    }

    /// A view of one subresource.
    pub fn view(&self, image: &Image, area: Area) -> vk::ImageView {
        let range = image
            .range()
            .base_mip_level(area.level)
            .level_count(1)
            .base_array_layer(area.layer)
            .layer_count(1);
        self.view_of(image, vk::ImageViewType::TYPE_2D, range)
    }

    pub fn texel_view(&self, buffer: vk::Buffer) -> vk::BufferView {
        let info = vk::BufferViewCreateInfo::default()
            .buffer(buffer)
            .format(vk::Format::R32_UINT)
            .range(vk::WHOLE_SIZE);
        self.own(
            unsafe { self.create_buffer_view(&info, None) },
            ash::Device::destroy_buffer_view,
        )
    }

    /// Calls `apply` with the writes that give `set` these descriptors.
    pub fn writes(
        &self,
        set: vk::DescriptorSet,
        bindings: Bindings,
        apply: impl FnOnce(&[vk::WriteDescriptorSet]),
    ) {
        use vk::Handle;
        let linear = vk::SamplerCreateInfo::default()
            .mag_filter(vk::Filter::LINEAR)
            .min_filter(vk::Filter::LINEAR);
        let sampler = self.own(
            unsafe { self.create_sampler(&linear, None) },
            ash::Device::destroy_sampler,
        );
        let images = [bindings.sampled, bindings.storage].map(|image_view| {
            [vk::DescriptorImageInfo {
                sampler,
                image_view,
                image_layout: GENERAL,
            }]
        });
        let buffers = [bindings.source, bindings.target].map(|buffer| {
            [vk::DescriptorBufferInfo {
                buffer,
                offset: 0,
                range: vk::WHOLE_SIZE,
            }]
        });
        let texels = [[bindings.source_texels], [bindings.target_texels]];
        let writes = (0..TYPES.len()).filter_map(|index| {
            let write = vk::WriteDescriptorSet::default()
                .dst_set(set)
                .dst_binding(index as u32)
                .descriptor_type(TYPES[index]);
            let (image, buffer, texel) =
                (&images[index % 2], &buffers[index % 2], &texels[index % 2]);
            match index / 2 {
                0 => (!image[0].image_view.is_null()).then(|| write.image_info(image)),
                1 => (!buffer[0].buffer.is_null()).then(|| write.buffer_info(buffer)),
                _ => (!texel[0].is_null()).then(|| write.texel_buffer_view(texel)),
            }
        });
        apply(&writes.collect::<Vec<_>>());
    }

    pub fn update(&self, set: vk::DescriptorSet, bindings: Bindings) {
        self.writes(set, bindings, |writes| unsafe {
            self.update_descriptor_sets(writes, &[])
        });
    }

    pub fn set(&self, bindings: Bindings) -> vk::DescriptorSet {
        let set = self.empty_set(&TYPES);
        self.update(set, bindings);
        set
    }

    fn empty_set(&self, types: &[Type]) -> vk::DescriptorSet {
        let sizes = Vec::from_iter(types.iter().map(|&ty| vk::DescriptorPoolSize {
            ty,
            descriptor_count: 1,
        }));
        let info = vk::DescriptorPoolCreateInfo::default()
            .flags(vk::DescriptorPoolCreateFlags::UPDATE_AFTER_BIND)
            .max_sets(1)
            .pool_sizes(&sizes);
        let pool = self.own(
            unsafe { self.create_descriptor_pool(&info, None) },
            ash::Device::destroy_descriptor_pool,
        );
        let layouts = [self.layouts().set];
        let info = vk::DescriptorSetAllocateInfo::default()
            .descriptor_pool(pool)
            .set_layouts(&layouts);
        unsafe { self.allocate_descriptor_sets(&info) }.unwrap()[0]
    }

    pub fn set_layout(&self) -> vk::DescriptorSetLayout {
        self.layouts().set
    }

    fn stage(&self, stage: Stage, code: &[u8]) -> vk::PipelineShaderStageCreateInfo<'static> {
        let code = super::words(code);
        let module = unsafe {
            self.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(&code), None)
        };
        let module = self.own(module, ash::Device::destroy_shader_module);
        vk::PipelineShaderStageCreateInfo::default()
            .stage(stage)
            .module(module)
            .name(c"main")
    }

    pub fn compute(&self, code: &[u8]) -> Program {
        let info = vk::ComputePipelineCreateInfo::default()
            .stage(self.stage(Stage::COMPUTE, code))
            .layout(self.layouts().pipeline);
        let created = unsafe { self.create_compute_pipelines(Default::default(), &[info], None) };
        (
            vk::PipelineBindPoint::COMPUTE,
            self.own(Ok(created.unwrap()[0]), ash::Device::destroy_pipeline),
        )
    }

    /// A pipeline for `pass`, whose depth test is `LESS`. With `points` it reads one vertex buffer.
    pub fn graphics(&self, pass: &Pass, fragment: &[u8], points: bool) -> Program {
        let vertex = if points {
            shader!("points.vert")
        } else {
            shader!("fill.vert")
        };
        let mut stages = vec![self.stage(Stage::VERTEX, vertex)];
        stages.extend(pass.color.map(|_| self.stage(Stage::FRAGMENT, fragment)));
        let bindings = [vk::VertexInputBindingDescription::default().stride(4)];
        let attributes =
            [vk::VertexInputAttributeDescription::default().format(vk::Format::R32_UINT)];
        let input = vk::PipelineVertexInputStateCreateInfo::default()
            .vertex_binding_descriptions(&bindings[..points.into()])
            .vertex_attribute_descriptions(&attributes[..points.into()]);
        let topology = if points {
            vk::PrimitiveTopology::POINT_LIST
        } else {
            vk::PrimitiveTopology::TRIANGLE_LIST
        };
        let assembly = vk::PipelineInputAssemblyStateCreateInfo::default().topology(topology);
        let viewport = vk::PipelineViewportStateCreateInfo::default()
            .viewport_count(1)
            .scissor_count(1);
        let raster = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0);
        let samples =
            vk::PipelineMultisampleStateCreateInfo::default().rasterization_samples(pass.samples());
        let depth = vk::PipelineDepthStencilStateCreateInfo::default()
            .depth_test_enable(pass.depth.is_some())
            .depth_write_enable(true)
            .depth_compare_op(vk::CompareOp::LESS);
        let colors: Vec<_> = pass.color.iter().map(|image| image.info.format).collect();
        let blends = vec![
            vk::PipelineColorBlendAttachmentState::default()
                .color_write_mask(vk::ColorComponentFlags::RGBA);
            colors.len()
        ];
        let blend = vk::PipelineColorBlendStateCreateInfo::default().attachments(&blends);
        let dynamic = vk::PipelineDynamicStateCreateInfo::default()
            .dynamic_states(&[vk::DynamicState::VIEWPORT, vk::DynamicState::SCISSOR]);
        let mut rendering = vk::PipelineRenderingCreateInfo::default()
            .color_attachment_formats(&colors)
            .depth_attachment_format(
                pass.depth
                    .map_or(vk::Format::UNDEFINED, |image| image.info.format),
            );
        let mut info = vk::GraphicsPipelineCreateInfo::default()
            .stages(&stages)
            .vertex_input_state(&input)
            .input_assembly_state(&assembly)
            .viewport_state(&viewport)
            .rasterization_state(&raster)
            .multisample_state(&samples)
            .depth_stencil_state(&depth)
            .color_blend_state(&blend)
            .dynamic_state(&dynamic)
            .layout(self.layouts().pipeline)
            .render_pass(pass.render_pass)
            .subpass(pass.subpass);
        if pass.render_pass == vk::RenderPass::null() {
            info = info.push_next(&mut rendering);
        }
        let created = unsafe { self.create_graphics_pipelines(Default::default(), &[info], None) };
        (
            vk::PipelineBindPoint::GRAPHICS,
            self.own(Ok(created.unwrap()[0]), ash::Device::destroy_pipeline),
        )
    }

    pub fn push(&self, commands: vk::CommandBuffer, push: Push) {
        let words = push
            .area
            .into_iter()
            .chain([push.value, push.depth.to_bits()]);
        let bytes: Vec<_> = words.flat_map(u32::to_le_bytes).collect();
        unsafe {
            self.cmd_push_constants(commands, self.layouts().pipeline, Stage::ALL, 0, &bytes)
        };
    }

    /// Binds all that a dispatch or a draw needs.
    pub fn prepare(
        &self,
        commands: vk::CommandBuffer,
        (point, pipeline): Program,
        set: vk::DescriptorSet,
        push: Push,
    ) {
        unsafe {
            self.cmd_bind_pipeline(commands, point, pipeline);
            self.cmd_bind_descriptor_sets(commands, point, self.layouts().pipeline, 0, &[set], &[]);
        }
        self.push(commands, push);
    }

    pub fn dispatch(
        &self,
        commands: vk::CommandBuffer,
        code: &[u8],
        bindings: Bindings,
        push: Push,
        [x, y]: [u32; 2],
    ) {
        self.prepare(commands, self.compute(code), self.set(bindings), push);
        unsafe { self.cmd_dispatch(commands, x, y, 1) };
    }

    /// Reads an area through a sampler, as 8-bit RGBA.
    pub fn sample(&self, commands: vk::CommandBuffer, image: &Image, area: Area) -> Staging {
        let results = self.results((area.size[0] * area.size[1] * 4) as usize);
        let bindings = Bindings {
            sampled: self.view(image, area),
            target: results.raw,
            ..Bindings::default()
        };
        self.dispatch(
            commands,
            shader!("sample.comp"),
            bindings,
            Push::new(area, 0),
            [area.size[0], area.size[1]],
        );
        results
    }

    /// Draws what a fragment shader makes of a sampled view, from `origin` on, and returns a corner.
    pub fn shade(
        &self,
        commands: vk::CommandBuffer,
        fragment: &[u8],
        sampled: vk::ImageView,
        origin: [u32; 2],
    ) -> Staging {
        let (target, corner) = (
            self.dense(super::surface(1, 1)),
            Area::new([0, 0], [16, 16]),
        );
        let (pass, set) = (
            Pass::on(&target, corner),
            self.set(Bindings {
                sampled,
                ..Bindings::default()
            }),
        );
        self.render(commands, &pass, || {
            self.prepare(
                commands,
                self.graphics(&pass, fragment, false),
                set,
                Push::new(Area::new(origin, [0, 0]), 0),
            );
            self.aim(commands, corner);
            unsafe { self.cmd_draw(commands, 3, 1, 0, 0) };
        });
        self.barrier(commands);
        self.download(commands, &target, corner)
    }

    /// Writes a word over an area, through a storage view of the whole subresource.
    pub fn store(&self, commands: vk::CommandBuffer, image: &Image, area: Area, word: u32) {
        let bindings = Bindings {
            storage: self.view(image, area),
            ..Bindings::default()
        };
        self.dispatch(
            commands,
            shader!("store.comp"),
            bindings,
            Push::new(area, word),
            [area.size[0], area.size[1]],
        );
    }

    /// The same pass as a render pass object.
    pub fn with_render_pass<'a>(&self, pass: Pass<'a>) -> Pass<'a> {
        let attachments = pass.images().map(|image| {
            vk::AttachmentDescription::default()
                .format(image.info.format)
                .samples(image.info.samples)
                .load_op(pass.load())
                .stencil_load_op(vk::AttachmentLoadOp::DONT_CARE)
                .initial_layout(GENERAL)
                .final_layout(GENERAL)
        });
        let attachments: Vec<_> = attachments.collect();
        let mut references = (0..).map(|attachment| vk::AttachmentReference {
            attachment,
            layout: GENERAL,
        });
        let [color, depth, resolve] = [pass.color, pass.depth, pass.resolve]
            .map(|image| image.and_then(|_| references.next()));
        let mut subpass = vk::SubpassDescription::default().color_attachments(color.as_slice());
        if let Some(depth) = &depth {
            subpass = subpass.depth_stencil_attachment(depth);
        }
        if resolve.is_some() {
            subpass = subpass.resolve_attachments(resolve.as_slice());
        }
        let subpasses = [subpass];
        let info = vk::RenderPassCreateInfo::default()
            .attachments(&attachments)
            .subpasses(&subpasses);
        Pass {
            render_pass: self.own(
                unsafe { self.create_render_pass(&info, None) },
                ash::Device::destroy_render_pass,
            ),
            ..pass
        }
    }

    /// Records a pass around `body`.
    pub fn render(&self, commands: vk::CommandBuffer, pass: &Pass, body: impl FnOnce()) {
        let clear = |image| clear_value(image, pass.clear.unwrap_or(0));
        let views: Vec<_> = pass
            .images()
            .map(|image| self.view(image, pass.area))
            .collect();
        if pass.render_pass == vk::RenderPass::null() {
            let attachment = |image, view| {
                vk::RenderingAttachmentInfo::default()
                    .image_view(view)
                    .image_layout(GENERAL)
                    .load_op(pass.load())
                    .clear_value(clear(image))
            };
            let mut color = pass.color.map(|image| attachment(image, views[0]));
            if let Some(color) = color.as_mut().filter(|_| pass.resolve.is_some()) {
                *color = color
                    .resolve_mode(vk::ResolveModeFlags::AVERAGE)
                    .resolve_image_view(views[views.len() - 1])
                    .resolve_image_layout(GENERAL);
            }
            let depth = pass
                .depth
                .map(|image| attachment(image, views[color.iter().len()]))
                .unwrap_or_default();
            let info = vk::RenderingInfo::default()
                .flags(pass.flags)
                .render_area(pass.area.rectangle())
                .layer_count(1)
                .color_attachments(color.as_slice())
                .depth_attachment(&depth);
            unsafe { self.cmd_begin_rendering(commands, &info) };
            body();
            return unsafe { self.cmd_end_rendering(commands) };
        }
        let [width, height, _] = Area::all(pass.images().next().unwrap(), pass.area.level, 0).size;
        let info = vk::FramebufferCreateInfo::default()
            .render_pass(pass.render_pass)
            .attachments(&views)
            .width(width)
            .height(height)
            .layers(1);
        let framebuffer = self.own(
            unsafe { self.create_framebuffer(&info, None) },
            ash::Device::destroy_framebuffer,
        );
        let clears: Vec<_> = pass.images().map(clear).collect();
        let info = vk::RenderPassBeginInfo::default()
            .render_pass(pass.render_pass)
            .framebuffer(framebuffer)
            .render_area(pass.area.rectangle())
            .clear_values(&clears);
        let secondaries = pass
            .flags
            .contains(vk::RenderingFlags::CONTENTS_SECONDARY_COMMAND_BUFFERS);
        unsafe {
            self.cmd_begin_render_pass(
                commands,
                &info,
                vk::SubpassContents::from_raw(secondaries.into()),
            )
        };
        body();
        unsafe { self.cmd_end_render_pass(commands) };
    }

    /// Sets the viewport and the scissor.
    pub fn aim(&self, commands: vk::CommandBuffer, area: Area) {
        let ([x, y, _], [width, height, _]) =
            (area.origin.map(|n| n as f32), area.size.map(|n| n as f32));
        unsafe {
            self.cmd_set_viewport(
                commands,
                0,
                &[vk::Viewport {
                    x,
                    y,
                    width,
                    height,
                    min_depth: 0.0,
                    max_depth: 1.0,
                }],
            );
            self.cmd_set_scissor(commands, 0, &[area.rectangle()]);
        }
    }

    /// Inside `pass`, draws over an area at a depth of 0.25.
    pub fn fill(&self, commands: vk::CommandBuffer, pass: &Pass, area: Area, word: u32) {
        let (point, pipeline) = self.graphics(pass, shader!("fill.frag"), false);
        unsafe { self.cmd_bind_pipeline(commands, point, pipeline) };
        self.push(
            commands,
            Push {
                value: word,
                depth: 0.25,
                ..Push::default()
            },
        );
        self.aim(commands, area);
        unsafe { self.cmd_draw(commands, 3, 1, 0, 0) };
    }

    /// A pass with one draw.
    pub fn draw(&self, commands: vk::CommandBuffer, pass: &Pass, area: Area, word: u32) {
        self.render(commands, pass, || self.fill(commands, pass, area, word));
    }

    /// Inside a pass, clears an area of its attachment `image`.
    pub fn clear_attachment(
        &self,
        commands: vk::CommandBuffer,
        image: &Image,
        area: Area,
        word: u32,
    ) {
        let attachment = vk::ClearAttachment {
            aspect_mask: image.aspect(),
            color_attachment: 0,
            clear_value: clear_value(image, word),
        };
        let rectangle = vk::ClearRect {
            rect: area.rectangle(),
            base_array_layer: 0,
            layer_count: 1,
        };
        unsafe { self.cmd_clear_attachments(commands, &[attachment], &[rectangle]) };
    }
}
