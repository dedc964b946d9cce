//! A small renderer on the runtime. It orders its accesses to each image, as for any image, and
//! knows nothing of shared tiles.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Deref;

use ash::vk;
use tilebind::d3d12::CommandQueue;
use tilebind::{Access, Area, Duplicate, RenderTarget, Result, TexelBox, TiledImage, Use};
use tilebind_tests::tiles::Gate;
use tilebind_tests::{Fixture, HostBuffer, Rig};

/// x, y, width and height.
pub type Rect = [u32; 4];

pub fn rect2d([x, y, width, height]: Rect) -> vk::Rect2D {
    vk::Rect2D {
        offset: vk::Offset2D {
            x: x as i32,
            y: y as i32,
        },
        extent: vk::Extent2D { width, height },
    }
}

pub fn texels(subresource: u32, [x, y, width, height]: Rect) -> TexelBox {
    TexelBox::rect(subresource, [x, y], [width, height])
}

macro_rules! shader {
    ($name:literal) => {
        &include_bytes!(concat!("shaders/", $name, ".spv"))[..]
    };
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Program {
    Paint {
        colours: usize,
        samples: vk::SampleCountFlags,
    },
    Store,
    Load,
}

pub struct Renderer {
    rig: Rig,
    set_layout: vk::DescriptorSetLayout,
    layout: vk::PipelineLayout,
    descriptors: vk::DescriptorPool,
    pipelines: RefCell<HashMap<Program, vk::Pipeline>>,
    views: RefCell<Vec<vk::ImageView>>,
    /// The last access to each image.
    accesses: RefCell<HashMap<vk::Image, Access>>,
}

impl Deref for Renderer {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

fn aspect(image: &TiledImage) -> vk::ImageAspectFlags {
    if image.desc().format == vk::Format::D32_SFLOAT {
        vk::ImageAspectFlags::DEPTH
    } else {
        vk::ImageAspectFlags::COLOR
    }
}

impl Renderer {
    pub fn new(fixture: &Fixture) -> Self {
        let rig = Rig::new(fixture);
        let (device, types) = (
            &rig.gpu.device,
            [
                vk::DescriptorType::STORAGE_IMAGE,
                vk::DescriptorType::STORAGE_BUFFER,
            ],
        );
        let binding = |index: u32| {
            let binding = vk::DescriptorSetLayoutBinding::default()
                .binding(index)
                .descriptor_type(types[index as usize]);
            binding
                .descriptor_count(1)
                .stage_flags(vk::ShaderStageFlags::COMPUTE)
        };
        let push = [vk::PushConstantRange::default()
            .stage_flags(vk::ShaderStageFlags::ALL)
            .size(20)];
        let sizes = types.map(|ty| vk::DescriptorPoolSize {
            ty,
            descriptor_count: 32,
        });
        unsafe {
            let set_layout = device
                .create_descriptor_set_layout(
                    &vk::DescriptorSetLayoutCreateInfo::default().bindings(&[0, 1].map(binding)),
                    None,
                )
                .unwrap();
            let layout = device
                .create_pipeline_layout(
                    &vk::PipelineLayoutCreateInfo::default()
                        .set_layouts(&[set_layout])
                        .push_constant_ranges(&push),
                    None,
                )
                .unwrap();
            let descriptors = device
                .create_descriptor_pool(
                    &vk::DescriptorPoolCreateInfo::default()
                        .max_sets(32)
                        .pool_sizes(&sizes),
                    None,
                )
                .unwrap();
            Self {
                rig,
                set_layout,
                layout,
                descriptors,
                pipelines: RefCell::default(),
                views: RefCell::default(),
                accesses: RefCell::default(),
            }
        }
    }

    /// Records and runs one command buffer.
    pub fn frame<T>(&self, record: impl FnOnce(Frame) -> T) -> T {
        let result = self.rig.frame(|commands| {
            record(Frame {
                renderer: self,
                commands,
            })
        });
        self.clean_up();
        result
    }

    /// Runs two command buffers in submissions of their own, with no wait between them. Neither starts
    /// until both are submitted, for a host that saw the first one done would have ordered them.
    pub fn two_frames(&self, first: impl FnOnce(Frame), second: impl FnOnce(Frame)) {
        let frame = |commands| Frame {
            renderer: self,
            commands,
        };
        let gate = Gate::new(&self.rig);
        unsafe { CommandQueue::new(&self.rig).wait(gate.raw, 1) }.unwrap();
        let pools = [
            self.rig.submit_new(|commands| first(frame(commands))).0,
            self.rig.submit_new(|commands| second(frame(commands))).0,
        ];
        gate.open();
        self.wait_idle().unwrap();
        for pool in pools {
            unsafe { self.gpu.device.destroy_command_pool(pool, None) };
        }
        self.clean_up();
    }

    /// Leaves out the renderer's own barrier before its next access to `image`.
    pub fn forget(&self, image: &TiledImage) {
        self.accesses.borrow_mut().remove(&image.raw());
    }

    fn clean_up(&self) {
        unsafe {
            self.views
                .take()
                .into_iter()
                .for_each(|view| self.gpu.device.destroy_image_view(view, None));
            self.gpu
                .device
                .reset_descriptor_pool(self.descriptors, Default::default())
                .unwrap();
        }
    }

    /// Draws in a frame of its own.
    pub fn draw(&self, image: &TiledImage, area: Rect, value: u32) -> Result<()> {
        self.frame(|frame| frame.draw(&[RenderTarget::new(image)], area, value))
    }

    /// Room for a shader to put the texels of `area`.
    pub fn room(&self, area: Rect) -> HostBuffer<'_> {
        self.gpu
            .host_buffer(&vec![0xEE; (area[2] * area[3] * 4) as usize])
    }

    fn view(&self, target: &RenderTarget) -> vk::ImageView {
        let range = vk::ImageSubresourceRange {
            aspect_mask: aspect(target.image),
            base_mip_level: target.mip,
            level_count: 1,
            base_array_layer: target.first_layer,
            layer_count: 1,
        };
        let info = vk::ImageViewCreateInfo::default()
            .image(target.image.raw())
            .view_type(vk::ImageViewType::TYPE_2D);
        let view = unsafe {
            self.gpu.device.create_image_view(
                &info
                    .format(target.image.desc().format)
                    .subresource_range(range),
                None,
            )
        };
        self.views.borrow_mut().push(view.unwrap());
        view.unwrap()
    }

    fn pipeline(&self, program: Program) -> vk::Pipeline {
        *self
            .pipelines
            .borrow_mut()
            .entry(program)
            .or_insert_with(|| unsafe { self.compile(program) })
    }

    unsafe fn compile(&self, program: Program) -> vk::Pipeline {
        use vk::ShaderStageFlags as Stage;
        let device = &self.gpu.device;
        let vertex = (Stage::VERTEX, shader!("paint.vert"));
        let shaders = match program {
            Program::Paint { colours: 0, .. } => vec![vertex],
            Program::Paint { colours: 1, .. } => {
                vec![vertex, (Stage::FRAGMENT, shader!("paint.frag"))]
            }
            Program::Paint { .. } => vec![vertex, (Stage::FRAGMENT, shader!("paint_two.frag"))],
            Program::Store => vec![(Stage::COMPUTE, shader!("store.comp"))],
            Program::Load => vec![(Stage::COMPUTE, shader!("load.comp"))],
        };
        let stage = |(stage, code)| {
            let code = ash::util::read_spv(&mut std::io::Cursor::new(code)).unwrap();
            let module = unsafe {
                device
                    .create_shader_module(&vk::ShaderModuleCreateInfo::default().code(&code), None)
            };
            vk::PipelineShaderStageCreateInfo::default()
                .stage(stage)
                .module(module.unwrap())
                .name(c"main")
        };
        let stages: Vec<_> = shaders.into_iter().map(stage).collect();
        let pipelines = match program {
            Program::Paint { colours, samples } => {
                let formats = &[vk::Format::R32_UINT; 2][..colours];
                let depth_format = if colours == 0 {
                    vk::Format::D32_SFLOAT
                } else {
                    vk::Format::UNDEFINED
                };
                let blend = [vk::PipelineColorBlendAttachmentState::default()
                    .color_write_mask(vk::ColorComponentFlags::R); 2];
                let depth = vk::PipelineDepthStencilStateCreateInfo::default()
                    .depth_test_enable(true)
                    .depth_write_enable(true);
                unsafe {
                    device.create_graphics_pipelines(
                        vk::PipelineCache::null(),
                        &[vk::GraphicsPipelineCreateInfo::default()
                            .stages(&stages)
                            .vertex_input_state(&Default::default())
                            .input_assembly_state(
                                &vk::PipelineInputAssemblyStateCreateInfo::default()
                                    .topology(vk::PrimitiveTopology::TRIANGLE_LIST),
                            )
                            .viewport_state(
                                &vk::PipelineViewportStateCreateInfo::default()
                                    .viewport_count(1)
                                    .scissor_count(1),
                            )
                            .rasterization_state(
                                &vk::PipelineRasterizationStateCreateInfo::default()
                                    .line_width(1.0),
                            )
                            .multisample_state(
                                &vk::PipelineMultisampleStateCreateInfo::default()
                                    .rasterization_samples(samples),
                            )
                            .depth_stencil_state(&depth.depth_compare_op(vk::CompareOp::ALWAYS))
                            .color_blend_state(
                                &vk::PipelineColorBlendStateCreateInfo::default()
                                    .attachments(&blend[..colours]),
                            )
                            .dynamic_state(
                                &vk::PipelineDynamicStateCreateInfo::default().dynamic_states(&[
                                    vk::DynamicState::VIEWPORT,
                                    vk::DynamicState::SCISSOR,
                                ]),
                            )
                            .layout(self.layout)
                            .push_next(
                                &mut vk::PipelineRenderingCreateInfo::default()
                                    .color_attachment_formats(formats)
                                    .depth_attachment_format(depth_format),
                            )],
                        None,
                    )
                }
            }
            _ => unsafe {
                device.create_compute_pipelines(
                    vk::PipelineCache::null(),
                    &[vk::ComputePipelineCreateInfo::default()
                        .stage(stages[0])
                        .layout(self.layout)],
                    None,
                )
            },
        };
        stages
            .iter()
            .for_each(|stage| unsafe { device.destroy_shader_module(stage.module, None) });
        pipelines.unwrap()[0]
    }
}

impl Drop for Renderer {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            let device = &self.gpu.device;
            unsafe {
                self.pipelines
                    .take()
                    .into_values()
                    .for_each(|pipeline| device.destroy_pipeline(pipeline, None));
                device.destroy_descriptor_pool(self.descriptors, None);
                device.destroy_pipeline_layout(self.layout, None);
                device.destroy_descriptor_set_layout(self.set_layout, None);
            }
        }
    }
}

/// A command buffer being recorded.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    renderer: &'a Renderer,
    pub commands: vk::CommandBuffer,
}

impl Frame<'_> {
    fn barrier(self, info: &vk::DependencyInfo) {
        unsafe {
            self.renderer
                .gpu
                .device
                .cmd_pipeline_barrier2(self.commands, info)
        };
    }

    /// The ordinary barrier between two accesses to one image.
    pub fn order(self, image: &TiledImage, access: Access) {
        let Some(last) = self
            .renderer
            .accesses
            .borrow_mut()
            .insert(image.raw(), access)
        else {
            return;
        };
        let desc = image.desc();
        let barrier = vk::ImageMemoryBarrier2::default()
            .src_stage_mask(last.stages)
            .src_access_mask(last.mask)
            .dst_stage_mask(access.stages)
            .dst_access_mask(access.mask)
            .old_layout(desc.layout)
            .new_layout(desc.layout)
            .image(image.raw())
            .subresource_range(
                vk::ImageSubresourceRange::default()
                    .aspect_mask(aspect(image))
                    .level_count(desc.mips)
                    .layer_count(desc.layers),
            );
        self.barrier(&vk::DependencyInfo::default().image_memory_barriers(&[barrier]));
    }

    fn bind(self, point: vk::PipelineBindPoint, program: Program, constants: [u32; 5]) {
        let (renderer, bytes) = (self.renderer, constants.map(u32::to_ne_bytes).concat());
        unsafe {
            renderer
                .gpu
                .device
                .cmd_bind_pipeline(self.commands, point, renderer.pipeline(program));
            renderer.gpu.device.cmd_push_constants(
                self.commands,
                renderer.layout,
                vk::ShaderStageFlags::ALL,
                0,
                &bytes,
            );
        }
    }

    /// Fills `area` with `value`. A target that is `cleared` is first cleared there by its load op.
    pub fn draw(self, targets: &[RenderTarget], area: Rect, value: u32) -> Result<()> {
        self.draw_within(targets, area, area, value)
    }

    /// Renders to `area`, and fills only `painted`.
    pub fn draw_within(
        self,
        targets: &[RenderTarget],
        area: Rect,
        painted: Rect,
        value: u32,
    ) -> Result<()> {
        use vk::{AccessFlags2 as A, PipelineStageFlags2 as S};
        let (renderer, device) = (self.renderer, &self.renderer.gpu.device);
        let depth = aspect(targets[0].image) == vk::ImageAspectFlags::DEPTH;
        let program = Program::Paint {
            colours: if depth { 0 } else { targets.len() },
            samples: targets[0].image.desc().samples,
        };
        let [x, y, width, height] = area.map(|side| side as f32);
        // State that is set before the runtime records must still hold after it.
        self.bind(
            vk::PipelineBindPoint::GRAPHICS,
            program,
            [value, 0, 0, 0, depth.into()],
        );
        unsafe {
            device.cmd_set_viewport(
                self.commands,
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
            device.cmd_set_scissor(self.commands, 0, &[rect2d(painted)]);
            renderer.prepare_render(self.commands, targets, rect2d(area))?;
        }

        let access = match depth {
            true => Access::new(
                S::EARLY_FRAGMENT_TESTS | S::LATE_FRAGMENT_TESTS,
                A::DEPTH_STENCIL_ATTACHMENT_READ | A::DEPTH_STENCIL_ATTACHMENT_WRITE,
            ),
            false => Access::new(
                S::COLOR_ATTACHMENT_OUTPUT,
                A::COLOR_ATTACHMENT_READ | A::COLOR_ATTACHMENT_WRITE,
            ),
        };
        let attachment = |target: &RenderTarget| {
            self.order(target.image, access);
            vk::RenderingAttachmentInfo::default()
                .image_view(renderer.view(target))
                .image_layout(target.image.desc().layout)
                .load_op(if target.cleared {
                    vk::AttachmentLoadOp::CLEAR
                } else {
                    vk::AttachmentLoadOp::LOAD
                })
        };
        let attachments: Vec<_> = targets.iter().map(attachment).collect();
        let info = vk::RenderingInfo::default()
            .render_area(rect2d(area))
            .layer_count(1);
        unsafe {
            device.cmd_begin_rendering(
                self.commands,
                &if depth {
                    info.depth_attachment(&attachments[0])
                } else {
                    info.color_attachments(&attachments)
                },
            );
            device.cmd_draw(self.commands, 3, 1, 0, 0);
            device.cmd_end_rendering(self.commands);
        }
        Ok(())
    }

    pub fn prepare(self, image: &TiledImage, area: Rect, access: Access) -> Result<Vec<Duplicate>> {
        unsafe {
            self.renderer.prepare_access(
                self.commands,
                &[Use::new(image, Area::Texels(texels(0, area)), access)],
            )
        }
    }

    /// Writes `value` over `area` from a compute shader. Its sides are multiples of 8.
    pub fn store(self, image: &TiledImage, area: Rect, value: u32) -> Result<Vec<Duplicate>> {
        let duplicates = self.prepare(image, area, Access::COMPUTE_WRITE)?;
        self.dispatch(image, area, value, None);
        Ok(duplicates)
    }

    /// Reads `area` into `room` from a compute shader.
    pub fn load(self, image: &TiledImage, area: Rect, room: &HostBuffer) -> Result<()> {
        assert_eq!(self.prepare(image, area, Access::COMPUTE_READ)?, []);
        self.dispatch(image, area, 0, Some(room));
        Ok(())
    }

    /// A store, or a load into `room`, that the runtime is not told of.
    pub fn dispatch(
        self,
        image: &TiledImage,
        [x, y, width, height]: Rect,
        value: u32,
        room: Option<&HostBuffer>,
    ) {
        let (renderer, device) = (self.renderer, &self.renderer.gpu.device);
        self.order(
            image,
            if room.is_some() {
                Access::COMPUTE_READ
            } else {
                Access::COMPUTE_WRITE
            },
        );
        self.bind(
            vk::PipelineBindPoint::COMPUTE,
            if room.is_some() {
                Program::Load
            } else {
                Program::Store
            },
            [value, x, y, width, 0],
        );
        let view = [vk::DescriptorImageInfo::default()
            .image_view(renderer.view(&RenderTarget::new(image)))
            .image_layout(vk::ImageLayout::GENERAL)];
        unsafe {
            let sets = device.allocate_descriptor_sets(
                &vk::DescriptorSetAllocateInfo::default()
                    .descriptor_pool(renderer.descriptors)
                    .set_layouts(&[renderer.set_layout]),
            );
            let sets = sets.unwrap();
            let write = vk::WriteDescriptorSet::default().dst_set(sets[0]);
            device.update_descriptor_sets(
                &[write
                    .descriptor_type(vk::DescriptorType::STORAGE_IMAGE)
                    .image_info(&view)],
                &[],
            );
            if let Some(room) = room {
                let buffer = [vk::DescriptorBufferInfo::default()
                    .buffer(room.raw)
                    .range(vk::WHOLE_SIZE)];
                device.update_descriptor_sets(
                    &[write
                        .dst_binding(1)
                        .descriptor_type(vk::DescriptorType::STORAGE_BUFFER)
                        .buffer_info(&buffer)],
                    &[],
                );
            }
            device.cmd_bind_descriptor_sets(
                self.commands,
                vk::PipelineBindPoint::COMPUTE,
                renderer.layout,
                0,
                &sets,
                &[],
            );
            device.cmd_dispatch(self.commands, width / 8, height / 8, 1);
        }
    }
}
