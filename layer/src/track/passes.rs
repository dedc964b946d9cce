//! Render passes and dynamic rendering, as one sequence of [`Pass`]es and barriers.

use std::ffi::c_void;
use std::sync::Arc;

use ash::vk::{self, AttachmentLoadOp as Load, ImageLayout as Layout};

use super::objects::View;
use super::recording::{CommandBuffer, record, with};
use super::render_pass::RenderPass;
use super::{Action, Clear, Dependency, Pass, Region, Role, Target, Texels, Tracking};
use crate::loader::ffi::{array, find};
use crate::loader::util::Handles;
use crate::loader::{Device, hooks};

struct Framebuffer {
    /// Empty if the framebuffer is imageless.
    views: Vec<vk::ImageView>,
    layers: u32,
}

#[derive(Default)]
pub(super) struct Passes {
    render_passes: Handles<vk::RenderPass, Arc<RenderPass>>,
    framebuffers: Handles<vk::Framebuffer, Arc<Framebuffer>>,
}

/// The pass that a command buffer is in.
#[derive(Default)]
pub(super) enum OpenPass {
    #[default]
    None,
    Dynamic {
        suspends: bool,
    },
    Object(Instance),
}

/// A render pass instance.
pub(super) struct Instance {
    pass: Arc<RenderPass>,
    /// For each attachment, its view if that is sparse.
    views: Vec<Option<View>>,
    frame: Frame,
    subpass: usize,
}

/// The part of its attachments that a pass renders.
#[derive(Clone, Copy)]
struct Frame {
    area: vk::Rect2D,
    layers: u32,
    view_mask: u32,
}

impl Frame {
    fn add(&self, pass: &mut Pass, view: Option<&View>, role: Role, load: Load, layout: Layout) {
        pass.attachments += usize::from(matches!(role, Role::Color(_) | Role::Depth));
        let Some(View {
            resource,
            region: Region::Texels(texels),
        }) = view
        else {
            return;
        };
        let layer = |index: u32| {
            texels
                .layers
                .start
                .saturating_add(index)
                .min(texels.layers.end)
        };
        let views = (0..u32::BITS).filter(|view| self.view_mask >> view & 1 == 1);
        let layers = views.map(|view| layer(view)..layer(view + 1));
        let plain = (self.view_mask == 0).then(|| layer(0)..layer(self.layers));
        pass.targets
            .extend(layers.chain(plain).map(|layers| Target {
                resource: resource.clone(),
                area: Texels {
                    levels: texels.levels.clone(),
                    layers,
                    bounds: Texels::rectangle(self.area),
                },
                role,
                load,
                read_only: matches!(
                    layout,
                    Layout::DEPTH_STENCIL_READ_ONLY_OPTIMAL
                        | Layout::DEPTH_READ_ONLY_STENCIL_ATTACHMENT_OPTIMAL
                        | Layout::DEPTH_READ_ONLY_OPTIMAL
                        | Layout::READ_ONLY_OPTIMAL
                ),
                multiview: self.view_mask != 0,
            }));
    }
}

impl Instance {
    /// The dependencies before a subpass, or after the last, and the transitions to `layouts`.
    fn barrier(&self, before: u32, layouts: impl Iterator<Item = (usize, Layout)>) -> Action {
        let declared = self
            .pass
            .dependencies
            .iter()
            .filter(|entry| entry.0 == before);
        let transitions = layouts.filter_map(|(attachment, new)| {
            let View { resource, region } = self.views.get(attachment)?.clone()?;
            let initial = self.pass.attachments.get(attachment)?.initial_layout;
            let old = self
                .pass
                .layout_before(attachment, before as usize)
                .unwrap_or(initial);
            (old != new).then(|| Dependency {
                only: Some((resource, region)),
                transition: Some((old, new)),
                ..Dependency::global(Default::default(), Default::default())
            })
        });
        Action::Barrier(
            declared
                .map(|entry| entry.1.clone())
                .chain(transitions)
                .collect(),
        )
    }

    /// The barrier before the current subpass, and the subpass itself.
    fn enter(&self) -> (Action, Pass) {
        let mut pass = Pass::default();
        let subpass = self.pass.subpasses.get(self.subpass);
        let references = subpass.map_or(&[][..], |subpass| &subpass.references);
        let frame = Frame {
            view_mask: subpass.map_or(0, |s| s.view_mask),
            ..self.frame
        };
        for reference in references {
            let index = reference.attachment;
            let first_use = self.pass.layout_before(index, self.subpass).is_none();
            let attachment = self.pass.attachments.get(index).filter(|_| first_use);
            let load = attachment.map_or(Load::LOAD, |attachment| attachment.load);
            let view = self.views.get(index).and_then(Option::as_ref);
            frame.add(&mut pass, view, reference.role, load, reference.layout);
        }
        let layouts = references.iter().map(|r| (r.attachment, r.layout));
        (self.barrier(self.subpass as u32, layouts), pass)
    }
}

/// # Safety
/// `info` is valid.
unsafe fn begin<L: Tracking>(
    device: &Device<L>,
    state: &mut CommandBuffer<L>,
    name: &'static str,
    info: &vk::RenderPassBeginInfo<'_>,
) {
    let tracker = L::tracker(device);
    let pass = tracker.passes.render_passes.get(info.render_pass);
    let Some((pass, framebuffer)) = pass.zip(tracker.passes.framebuffers.get(info.framebuffer))
    else {
        return state.record(device, name, Action::BeginPass(Pass::default()));
    };
    // SAFETY: the caller's promise.
    let given = unsafe {
        let given = find::<vk::RenderPassAttachmentBeginInfo<'_>>(info.p_next);
        given.map_or(&[][..], |given| {
            array(given.p_attachments, given.attachment_count)
        })
    };
    let views = framebuffer.views.iter().chain(given);
    let instance = Instance {
        pass,
        views: views
            .map(|&view| tracker.objects.image_views.get(view))
            .collect(),
        frame: Frame {
            area: info.render_area,
            layers: framebuffer.layers,
            view_mask: 0,
        },
        subpass: 0,
    };
    let (barrier, pass) = instance.enter();
    state.pass = OpenPass::Object(instance);
    state.record(device, name, barrier);
    state.record(device, name, Action::BeginPass(pass));
}

fn advance<L: Tracking>(device: &Device<L>, commands: vk::CommandBuffer, name: &'static str) {
    with(device, commands, |state| {
        if let OpenPass::Object(instance) = &mut state.pass {
            instance.subpass += 1;
            let (barrier, pass) = instance.enter();
            state.record(device, name, barrier);
            state.record(device, name, Action::NextSubpass(pass));
        }
    });
}

fn end<L: Tracking>(device: &Device<L>, commands: vk::CommandBuffer, name: &'static str) {
    with(device, commands, |state| {
        let pass = std::mem::take(&mut state.pass);
        let suspends = matches!(pass, OpenPass::Dynamic { suspends: true });
        state.record(device, name, Action::EndPass { suspends });
        if let OpenPass::Object(instance) = pass {
            let layouts = instance.pass.attachments.iter().map(|a| a.final_layout);
            state.record(
                device,
                name,
                instance.barrier(vk::SUBPASS_EXTERNAL, layouts.enumerate()),
            );
        }
    });
}

/// # Safety
/// `info` is valid.
unsafe fn dynamic_pass<L: Tracking>(device: &Device<L>, info: &vk::RenderingInfo<'_>) -> Pass {
    let resumes = info.flags.contains(vk::RenderingFlags::RESUMING);
    let suspends = info.flags.contains(vk::RenderingFlags::SUSPENDING);
    let mut pass = Pass {
        resumes,
        ..Pass::default()
    };
    let frame = Frame {
        area: info.render_area,
        layers: info.layer_count,
        view_mask: info.view_mask,
    };
    // SAFETY: the caller's promise.
    let (colors, depth) = unsafe {
        let depth = info
            .p_depth_attachment
            .as_ref()
            .filter(|a| a.image_view != vk::ImageView::null());
        (
            array(info.p_color_attachments, info.color_attachment_count),
            depth.or(info.p_stencil_attachment.as_ref()),
        )
    };
    let views = &L::tracker(device).objects.image_views;
    let colors = colors.iter().zip((0..).map(Role::Color));
    for (attachment, role) in colors.chain(depth.map(|depth| (depth, Role::Depth))) {
        if attachment.image_view == vk::ImageView::null() {
            continue;
        }
        let load = if resumes {
            Load::LOAD
        } else {
            attachment.load_op
        };
        frame.add(
            &mut pass,
            views.get(attachment.image_view).as_ref(),
            role,
            load,
            attachment.image_layout,
        );
        if !attachment.resolve_mode.is_empty() && !suspends {
            let view = views.get(attachment.resolve_image_view);
            frame.add(
                &mut pass,
                view.as_ref(),
                Role::Resolve,
                Load::DONT_CARE,
                attachment.resolve_image_layout,
            );
        }
    }
    pass
}

hooks!(
    impl<L: Tracking> Device<L> {
        fn vkCreateRenderPass(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::RenderPassCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::RenderPass,
        ) -> vk::Result {
            let result = next(device, info, allocator, out);
            if result == vk::Result::SUCCESS {
                let pass = Arc::new(RenderPass::first_generation(&*info));
                L::tracker(cx).passes.render_passes.insert(*out, pass);
            }
            result
        }

        fn vkCreateRenderPass2(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::RenderPassCreateInfo2<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::RenderPass,
        ) -> vk::Result {
            let result = next(device, info, allocator, out);
            if result == vk::Result::SUCCESS {
                let pass = Arc::new(RenderPass::second_generation(&*info));
                L::tracker(cx).passes.render_passes.insert(*out, pass);
            }
            result
        }

        fn vkDestroyRenderPass(
            cx: _,
            next: _,
            device: vk::Device,
            pass: vk::RenderPass,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx).passes.render_passes.remove(pass);
            next(device, pass, allocator);
        }

        fn vkCreateFramebuffer(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::FramebufferCreateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::Framebuffer,
        ) -> vk::Result {
            let result = next(device, info, allocator, out);
            if result == vk::Result::SUCCESS {
                let imageless = (*info)
                    .flags
                    .contains(vk::FramebufferCreateFlags::IMAGELESS);
                let count = if imageless {
                    0
                } else {
                    (*info).attachment_count
                };
                let framebuffer = Framebuffer {
                    views: array((*info).p_attachments, count).to_vec(),
                    layers: (*info).layers,
                };
                L::tracker(cx)
                    .passes
                    .framebuffers
                    .insert(*out, Arc::new(framebuffer));
            }
            result
        }

        fn vkDestroyFramebuffer(
            cx: _,
            next: _,
            device: vk::Device,
            framebuffer: vk::Framebuffer,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            L::tracker(cx).passes.framebuffers.remove(framebuffer);
            next(device, framebuffer, allocator);
        }

        fn vkCmdBeginRenderPass(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::RenderPassBeginInfo<'_>,
            contents: vk::SubpassContents,
        ) {
            with(cx, commands, |state| {
                begin(cx, state, "vkCmdBeginRenderPass", &*info)
            });
            next(commands, info, contents);
        }

        fn vkCmdBeginRenderPass2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::RenderPassBeginInfo<'_>,
            subpass: *const c_void,
        ) {
            with(cx, commands, |state| {
                begin(cx, state, "vkCmdBeginRenderPass2", &*info)
            });
            next(commands, info, subpass);
        }

        fn vkCmdNextSubpass(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            contents: vk::SubpassContents,
        ) {
            advance(cx, commands, "vkCmdNextSubpass");
            next(commands, contents);
        }

        fn vkCmdNextSubpass2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            begin: *const c_void,
            end: *const c_void,
        ) {
            advance(cx, commands, "vkCmdNextSubpass2");
            next(commands, begin, end);
        }

        fn vkCmdEndRenderPass(cx: _, next: _, commands: vk::CommandBuffer) {
            end(cx, commands, "vkCmdEndRenderPass");
            next(commands);
        }

        fn vkCmdEndRenderPass2(cx: _, next: _, commands: vk::CommandBuffer, info: *const c_void) {
            end(cx, commands, "vkCmdEndRenderPass2");
            next(commands, info);
        }

        fn vkCmdBeginRendering(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::RenderingInfo<'_>,
        ) {
            with(cx, commands, |state| {
                let suspends = (*info).flags.contains(vk::RenderingFlags::SUSPENDING);
                state.pass = OpenPass::Dynamic { suspends };
                state.record(
                    cx,
                    "vkCmdBeginRendering",
                    Action::BeginPass(dynamic_pass(cx, &*info)),
                );
            });
            next(commands, info);
        }

        fn vkCmdEndRendering(cx: _, next: _, commands: vk::CommandBuffer) {
            end(cx, commands, "vkCmdEndRendering");
            next(commands);
        }

        fn vkCmdClearAttachments(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            count: u32,
            attachments: *const vk::ClearAttachment,
            rectangle_count: u32,
            rectangles: *const vk::ClearRect,
        ) {
            let clears = array(attachments, count).iter().flat_map(|attachment| {
                let color = attachment.aspect_mask.contains(vk::ImageAspectFlags::COLOR);
                let role = if color {
                    Role::Color(attachment.color_attachment)
                } else {
                    Role::Depth
                };
                array(rectangles, rectangle_count)
                    .iter()
                    .map(move |r| Clear {
                        role,
                        rectangle: r.rect,
                        layers: r.base_array_layer
                            ..r.base_array_layer.saturating_add(r.layer_count),
                    })
            });
            record(
                cx,
                commands,
                "vkCmdClearAttachments",
                Action::ClearTargets(clears.collect()),
            );
            next(commands, count, attachments, rectangle_count, rectangles);
        }
    }
);
