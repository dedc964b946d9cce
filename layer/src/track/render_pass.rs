//! Render pass objects, read from either generation of create info into one form.

use ash::vk::{self, ImageLayout as Layout};

use super::sync::Scope;
use super::{Dependency, Role};
use crate::loader::ffi::{array, find};

pub(super) struct Attachment {
    pub load: vk::AttachmentLoadOp,
    pub initial_layout: Layout,
    pub final_layout: Layout,
}

pub(super) struct Reference {
    pub attachment: usize,
    pub role: Role,
    pub layout: Layout,
}

pub(super) struct Subpass {
    pub references: Vec<Reference>,
    pub view_mask: u32,
}

pub(super) struct RenderPass {
    pub attachments: Vec<Attachment>,
    pub subpasses: Vec<Subpass>,
    /// Each with the subpass that it precedes, or `SUBPASS_EXTERNAL`. Self-dependencies are left
    /// out: they only permit a barrier.
    pub dependencies: Vec<(u32, Dependency)>,
}

/// Reads the parts that both generations name alike.
macro_rules! read {
    (
        $info:ident,
        |$index:pat_param, $subpass:ident| $extras:expr,
        |$dependency:ident| $barrier:expr
    ) => {{
        let attachments = array($info.p_attachments, $info.attachment_count).iter();
        let attachments = attachments.map(|attachment| Attachment {
            load: attachment.load_op,
            initial_layout: attachment.initial_layout,
            final_layout: attachment.final_layout,
        });

        let subpasses = array($info.p_subpasses, $info.subpass_count)
            .iter()
            .enumerate();
        let subpasses = subpasses.map(|($index, $subpass)| {
            let (view_mask, depth_resolve) = $extras;
            let count = $subpass.color_attachment_count;
            let colors = array($subpass.p_color_attachments, count)
                .iter()
                .zip((0..).map(Role::Color));
            let others = [
                (array($subpass.p_depth_stencil_attachment, 1), Role::Depth),
                (array($subpass.p_resolve_attachments, count), Role::Resolve),
                (array(depth_resolve, 1), Role::Resolve),
                (
                    array(
                        $subpass.p_input_attachments,
                        $subpass.input_attachment_count,
                    ),
                    Role::Input,
                ),
            ];
            let others = others
                .into_iter()
                .flat_map(|(list, role)| list.iter().map(move |r| (r, role)));
            let references = colors
                .chain(others)
                .filter(|(r, _)| r.attachment != vk::ATTACHMENT_UNUSED);
            let references = references.map(|(reference, role)| Reference {
                attachment: reference.attachment as usize,
                role,
                layout: reference.layout,
            });
            Subpass {
                references: references.collect(),
                view_mask,
            }
        });

        let dependencies = array($info.p_dependencies, $info.dependency_count).iter();
        let dependencies =
            dependencies
                .filter(|d| d.src_subpass != d.dst_subpass)
                .map(|$dependency| {
                    let barrier: Option<&vk::MemoryBarrier2<'_>> = $barrier;
                    let (source, destination) = match barrier {
                        Some(b) => (
                            Scope::new(b.src_stage_mask, b.src_access_mask),
                            Scope::new(b.dst_stage_mask, b.dst_access_mask),
                        ),
                        None => (
                            Scope::legacy($dependency.src_stage_mask, $dependency.src_access_mask),
                            Scope::legacy($dependency.dst_stage_mask, $dependency.dst_access_mask),
                        ),
                    };
                    (
                        $dependency.dst_subpass,
                        Dependency::global(source, destination),
                    )
                });

        RenderPass {
            attachments: attachments.collect(),
            subpasses: subpasses.collect(),
            dependencies: dependencies.collect(),
        }
    }};
}

impl RenderPass {
    /// # Safety
    /// `info` is valid.
    pub unsafe fn first_generation(info: &vk::RenderPassCreateInfo<'_>) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            let multiview = find::<vk::RenderPassMultiviewCreateInfo<'_>>(info.p_next);
            let masks = multiview.map_or(&[][..], |m| array(m.p_view_masks, m.subpass_count));
            let mask = |index: usize| masks.get(index).copied().unwrap_or(0);
            read!(
                info,
                |index, subpass| (mask(index), std::ptr::null()),
                |dependency| None
            )
        }
    }

    /// # Safety
    /// `info` is valid.
    pub unsafe fn second_generation(info: &vk::RenderPassCreateInfo2<'_>) -> Self {
        // SAFETY: the caller's promise.
        unsafe {
            let depth_resolve = |subpass: &vk::SubpassDescription2<'_>| {
                find::<vk::SubpassDescriptionDepthStencilResolve<'_>>(subpass.p_next)
                    .filter(|resolve| !resolve.depth_resolve_mode.is_empty())
                    .map_or(std::ptr::null(), |resolve| {
                        resolve.p_depth_stencil_resolve_attachment
                    })
            };
            read!(
                info,
                |_, subpass| (subpass.view_mask, depth_resolve(subpass)),
                |dependency| find(dependency.p_next)
            )
        }
    }

    /// An attachment's layout in the last subpass before `end` that uses it.
    pub fn layout_before(&self, attachment: usize, end: usize) -> Option<Layout> {
        let mut earlier = self.subpasses.iter().take(end).flat_map(|s| &s.references);
        earlier
            .rfind(|r| r.attachment == attachment)
            .map(|r| r.layout)
    }
}
