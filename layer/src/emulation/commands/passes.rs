//! Cuts inside a render pass: it is ended before a draw, and begun again, loading, in a new segment.
//!
//! Two things call for that. A barrier or a subpass dependency after a write to a sparse resource
//! must show the write to aliases, and drop it from NULL tiles. And a depth test must read zero from
//! a NULL tile even after the same pass has cleared it or drawn to it, which shows only in the
//! pass's other attachments.
//!
//! A render pass object is ended by stepping through its remaining subpasses. It is begun again as
//! a *twin* for the current subpass, by stepping through the earlier ones.

use std::ffi::c_void;
use std::sync::Arc;

use ash::vk;

use super::state::{Replay, Saved, Sendable};
use super::{Recording, current, with};
use crate::emulation::Emulation;
use crate::loader::ffi::array;
use crate::loader::{Device, hooks};
use crate::track::{Action, Pass, Role, Target};

const LOAD: vk::AttachmentLoadOp = vk::AttachmentLoadOp::LOAD;

/// The subpass that is being recorded.
pub(super) struct Subpass {
    /// As it is when begun again.
    pass: Pass,
    /// Whether a sparse depth attachment decides what other attachments get.
    tests_depth: bool,
    /// Whether depth may have been written since the last cut.
    written: bool,
    /// How to end it and how to begin it again, where that is possible.
    reopen: Option<(Replay, Replay)>,
}

/// An instance of a render pass object that has twins.
pub(super) struct Twinned {
    twins: Arc<[vk::RenderPass]>,
    framebuffer: vk::Framebuffer,
    area: vk::Rect2D,
    clears: Vec<vk::ClearValue>,
    subpass: usize,
}

fn is_depth(target: &&Target) -> bool {
    target.role == Role::Depth && !target.read_only
}

impl Subpass {
    pub fn of(pass: &Pass) -> Self {
        let depth = pass.targets.iter().find(is_depth);
        let mut subpass = Self {
            pass: pass.clone(),
            tests_depth: depth.is_some() && pass.attachments > 1,
            written: depth.is_some_and(|depth| depth.load == vk::AttachmentLoadOp::CLEAR),
            reopen: None,
        };
        let targets = subpass.pass.targets.iter_mut();
        targets.for_each(|target| target.load = LOAD);
        subpass
    }
}

impl Recording {
    /// Follows a command inside a pass, and cuts before it if it needs that.
    pub(super) fn guard_pass(&mut self, device: &Device<Emulation>, action: &Action) {
        let written = match action {
            Action::Draw(_) => {
                self.cut_pass(device);
                true
            }
            Action::ClearTargets(clears) => clears.iter().any(|clear| clear.role == Role::Depth),
            Action::Barrier(dependencies) | Action::WaitEvents { dependencies, .. } => {
                self.fenced |= self.full && !dependencies.is_empty();
                false
            }
            Action::BeginPass(_) => {
                (self.fenced, self.twinned) = (false, None);
                false
            }
            _ => false,
        };
        if let Some(subpass) = &mut self.subpass {
            subpass.written |= written;
        }
    }

    pub(super) fn cut_pass(&mut self, device: &Device<Emulation>) {
        let fenced = std::mem::take(&mut self.fenced);
        let due = |subpass: &mut Subpass| fenced || subpass.tests_depth && subpass.written;
        let Some(mut subpass) = self.subpass.take_if(due) else {
            return;
        };
        let for_depth = std::mem::take(&mut subpass.written) && subpass.tests_depth;
        let possible = self.may_cut(device) && self.condition.is_none();
        match (
            subpass.reopen.as_ref().filter(|_| possible),
            self.segments.last_mut(),
        ) {
            (_, None) => {}
            (None, Some(segment)) => {
                if for_depth && segment.uncut_depth.is_none() {
                    segment.uncut_depth =
                        subpass.pass.targets.iter().find(is_depth).map(Target::read);
                }
            }
            (Some((end, begin)), Some(segment)) => {
                end(segment.handle);
                segment.actions.push(Action::EndPass { suspends: false });
                let (all, any) = (
                    vk::PipelineStageFlags::ALL_COMMANDS,
                    vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE,
                );
                let barriers = [vk::MemoryBarrier::default()
                    .src_access_mask(any)
                    .dst_access_mask(any)];
                // SAFETY: the segment is being recorded, and is outside a pass.
                unsafe {
                    device.next.cmd_pipeline_barrier(
                        segment.handle,
                        all,
                        all,
                        Default::default(),
                        &barriers,
                        &[],
                        &[],
                    )
                };
                self.start_segment(device);
                if let Some(segment) = self.segments.last_mut() {
                    begin(segment.handle);
                    segment
                        .actions
                        .push(Action::BeginPass(subpass.pass.clone()));
                }
                self.full = true;
            }
        }
        self.subpass = Some(subpass);
    }
}

/// Tells the subpass that has just begun how it can be reopened, if it has to know.
fn offer(
    device: &Device<Emulation>,
    commands: vk::CommandBuffer,
    reopen: impl FnOnce(&mut Option<Twinned>) -> Option<(Replay, Replay)>,
) {
    with(device, commands, |recording| {
        if let Some(subpass) = &mut recording.subpass {
            subpass.reopen = reopen(&mut recording.twinned);
        }
    });
}

/// # Safety
/// `info` is valid.
unsafe fn reopen_dynamic(
    device: &Device<Emulation>,
    info: &vk::RenderingInfo<'static>,
) -> Option<(Replay, Replay)> {
    if !info.p_next.is_null()
        || info
            .flags
            .intersects(vk::RenderingFlags::SUSPENDING | vk::RenderingFlags::RESUMING)
    {
        return None;
    }
    let lists = [
        (info.p_color_attachments, info.color_attachment_count),
        (info.p_depth_attachment, 1),
        (info.p_stencil_attachment, 1),
    ];
    let [colors, depth, stencil] = lists.map(|(first, count)| {
        // SAFETY: the caller's promise.
        let attachments = unsafe { array(first, count) }.iter();
        let loading = attachments.map(|&given| vk::RenderingAttachmentInfo {
            p_next: std::ptr::null(),
            load_op: LOAD,
            ..given
        });
        Saved::from(loading.collect::<Vec<_>>())
    });
    let (info, table) = (Sendable(*info), device.next.fp_v1_3());
    let (begin, end) = (table.cmd_begin_rendering, table.cmd_end_rendering);
    let begin = move |segment| {
        let mut info = *info.get();
        info.p_color_attachments = colors.pointer();
        (info.p_depth_attachment, info.p_stencil_attachment) = (depth.pointer(), stencil.pointer());
        // SAFETY: the program began the same rendering, but for the load operations.
        unsafe { begin(segment, &info) }
    };
    // SAFETY: the segment is inside that rendering.
    Some((
        Box::new(move |segment| unsafe { end(segment) }),
        Box::new(begin),
    ))
}

/// # Safety
/// `info` is valid.
unsafe fn begin_object(
    device: &Device<Emulation>,
    commands: vk::CommandBuffer,
    info: &vk::RenderPassBeginInfo<'_>,
    contents: vk::SubpassContents,
) {
    offer(device, commands, |twinned| {
        let twins = device.twins.get(info.render_pass);
        let twinned = twinned.insert(Twinned {
            twins: twins.filter(|_| info.p_next.is_null())?,
            framebuffer: info.framebuffer,
            area: info.render_area,
            // SAFETY: the caller's promise.
            clears: unsafe { array(info.p_clear_values, info.clear_value_count) }.to_vec(),
            subpass: 0,
        });
        twinned.reopen(device, contents)
    });
}

fn next_subpass(
    device: &Device<Emulation>,
    commands: vk::CommandBuffer,
    contents: vk::SubpassContents,
) {
    offer(device, commands, |twinned| {
        let twinned = twinned.as_mut()?;
        twinned.subpass += 1;
        twinned.reopen(device, contents)
    });
}

impl Twinned {
    fn reopen(
        &self,
        device: &Device<Emulation>,
        contents: vk::SubpassContents,
    ) -> Option<(Replay, Replay)> {
        const SKIPPED: vk::SubpassContents = vk::SubpassContents::INLINE;
        let (subpass, count) = (self.subpass, self.twins.len());
        let twin = self
            .twins
            .get(subpass)
            .filter(|twin| !vk::Handle::is_null(**twin))?;
        let (twin, framebuffer, area) = (*twin, self.framebuffer, self.area);
        let clears = self.clears.clone();
        let table = device.next.fp_v1_0();
        let (begin, step, end) = (
            table.cmd_begin_render_pass,
            table.cmd_next_subpass,
            table.cmd_end_render_pass,
        );
        let contents = move |index| if index == subpass { contents } else { SKIPPED };
        // SAFETY: the twin is compatible with the program's pass, and has as many subpasses.
        let begin = move |segment| unsafe {
            let info = vk::RenderPassBeginInfo::default()
                .render_pass(twin)
                .framebuffer(framebuffer)
                .render_area(area)
                .clear_values(&clears);
            begin(segment, &info, contents(0));
            (1..=subpass).for_each(|index| step(segment, contents(index)));
        };
        // SAFETY: the segment is inside that subpass.
        let end = move |segment| unsafe {
            (subpass + 1..count).for_each(|_| step(segment, SKIPPED));
            end(segment);
        };
        Some((Box::new(end), Box::new(begin)))
    }
}

/// Creates a render pass and, if it may have to be cut, a twin for each subpass that allows it.
/// A twin loads the attachments that have been used by then. Both generations of the create info
/// name these fields alike; `$extended` says whether a subpass has a `pNext` chain.
macro_rules! create_with_twins {
    ($cx:ident, $next:ident, $device:ident, $info:ident, $allocator:ident, $out:ident, $extended:expr) => {{
        let (result, info) = ($next($device, $info, $allocator, $out), *$info);
        let subpasses = array(info.p_subpasses, info.subpass_count);
        let tests_depth = subpasses
            .iter()
            .any(|s| s.color_attachment_count > 0 && !s.p_depth_stencil_attachment.is_null());
        let first_use = |attachment: u32| {
            subpasses.iter().position(|s| {
                let lists = [
                    array(s.p_color_attachments, s.color_attachment_count),
                    array(s.p_resolve_attachments, s.color_attachment_count),
                    array(s.p_input_attachments, s.input_attachment_count),
                    array(s.p_depth_stencil_attachment, 1),
                ];
                lists
                    .into_iter()
                    .flatten()
                    .any(|used| used.attachment == attachment)
            })
        };
        let twin = |subpass: usize| {
            // Stepping through another subpass would resolve, or clear an alias, out of turn.
            let mut sound = subpasses.iter().enumerate().all(|(index, other)| {
                index == subpass || other.p_resolve_attachments.is_null() && !$extended(other)
            });
            let mut attachments = array(info.p_attachments, info.attachment_count).to_vec();
            for (index, attachment) in (0..).zip(&mut attachments) {
                attachment.initial_layout = attachment.final_layout;
                if first_use(index) <= Some(subpass) {
                    (attachment.load_op, attachment.stencil_load_op) = (LOAD, LOAD);
                }
                let loads = [attachment.load_op, attachment.stencil_load_op];
                sound &= !(loads.contains(&vk::AttachmentLoadOp::CLEAR)
                    && attachment
                        .flags
                        .contains(vk::AttachmentDescriptionFlags::MAY_ALIAS));
            }
            // Without its twin a subpass is only not cut, which is reported where it matters.
            let (mut twin, info) = (vk::RenderPass::null(), info.attachments(&attachments));
            let made =
                sound && $next($device, &info, std::ptr::null(), &mut twin) == vk::Result::SUCCESS;
            if made { twin } else { vk::RenderPass::null() }
        };
        if result == vk::Result::SUCCESS && (tests_depth || info.dependency_count > 0) {
            $cx.twins
                .insert(*$out, (0..subpasses.len()).map(twin).collect());
        }
        result
    }};
}

hooks!(
    /// Render passes, and the commands that begin one.
    impl Device<Emulation> {
        fn vkCreateRenderPass(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::RenderPassCreateInfo<'_>,
            allocator: *const c_void,
            out: *mut vk::RenderPass,
        ) -> vk::Result {
            create_with_twins!(cx, next, device, info, allocator, out, |_| false)
        }

        fn vkCreateRenderPass2(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::RenderPassCreateInfo2<'_>,
            allocator: *const c_void,
            out: *mut vk::RenderPass,
        ) -> vk::Result {
            let extended = |subpass: &vk::SubpassDescription2<'_>| !subpass.p_next.is_null();
            create_with_twins!(cx, next, device, info, allocator, out, extended)
        }

        fn vkDestroyRenderPass(
            cx: _,
            next: _,
            device: vk::Device,
            pass: vk::RenderPass,
            allocator: *const c_void,
        ) {
            for &twin in cx.twins.remove(pass).iter().flat_map(|twins| twins.iter()) {
                next(device, twin, std::ptr::null());
            }
            next(device, pass, allocator);
        }

        fn vkCmdBeginRenderPass(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::RenderPassBeginInfo<'_>,
            contents: vk::SubpassContents,
        ) {
            begin_object(cx, commands, &*info, contents);
            next(current(cx, commands), info, contents);
        }

        fn vkCmdBeginRenderPass2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::RenderPassBeginInfo<'_>,
            subpass: *const vk::SubpassBeginInfo<'_>,
        ) {
            begin_object(cx, commands, &*info, (*subpass).contents);
            next(current(cx, commands), info, subpass);
        }

        fn vkCmdNextSubpass(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            contents: vk::SubpassContents,
        ) {
            next_subpass(cx, commands, contents);
            next(current(cx, commands), contents);
        }

        fn vkCmdNextSubpass2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            begin: *const vk::SubpassBeginInfo<'_>,
            end: *const c_void,
        ) {
            next_subpass(cx, commands, (*begin).contents);
            next(current(cx, commands), begin, end);
        }

        fn vkCmdBeginRendering(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::RenderingInfo<'static>,
        ) {
            offer(cx, commands, |_| reopen_dynamic(cx, &*info));
            next(current(cx, commands), info);
        }

        /// This state and the next end with the pass, which can therefore not be reopened.
        fn vkCmdSetRenderingAttachmentLocations(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const c_void,
        ) {
            offer(cx, commands, |_| None);
            next(current(cx, commands), info);
        }

        fn vkCmdSetRenderingInputAttachmentIndices(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const c_void,
        ) {
            offer(cx, commands, |_| None);
            next(current(cx, commands), info);
        }
    }
);
