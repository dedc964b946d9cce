//! Cuts inside a render pass, for the sake of NULL tiles in a depth attachment.
//!
//! A depth test must read zero from a NULL tile even after the same pass has cleared it or drawn to
//! it. That shows only in the pass's other attachments. So a pass with a sparse depth attachment
//! and any other is ended before each such draw, and begun again, loading, in a new segment.

use std::ffi::c_void;

use ash::vk;

use super::state::{Replay, Saved, Sendable};
use super::{Recording, current, with};
use crate::emulation::Emulation;
use crate::loader::ffi::array;
use crate::loader::{Device, hooks};
use crate::track::{Action, Pass, Role, Target};

const LOAD: vk::AttachmentLoadOp = vk::AttachmentLoadOp::LOAD;

/// A pass whose sparse depth attachment decides what the others get.
pub(super) struct DepthPass {
    /// As it is when begun again.
    pass: Pass,
    /// Whether depth may have been written since the last cut.
    written: bool,
    /// How to end it and how to begin it again, where that is possible.
    reopen: Option<(Replay, Replay)>,
}

fn is_depth(target: &&Target) -> bool {
    target.role == Role::Depth && !target.read_only
}

impl DepthPass {
    pub fn of(pass: &Pass) -> Option<Self> {
        let depth = pass
            .targets
            .iter()
            .find(is_depth)
            .filter(|_| pass.attachments > 1)?;
        let (written, mut pass) = (depth.load == vk::AttachmentLoadOp::CLEAR, pass.clone());
        pass.targets
            .iter_mut()
            .for_each(|target| target.load = LOAD);
        Some(Self {
            pass,
            written,
            reopen: None,
        })
    }
}

impl Recording {
    /// Follows a command inside a pass, and cuts before it if it needs that.
    pub(super) fn guard_depth(&mut self, device: &Device<Emulation>, action: &Action) {
        let written = match action {
            Action::Draw(_) => {
                self.cut_pass(device);
                true
            }
            Action::ClearTargets(clears) => clears.iter().any(|clear| clear.role == Role::Depth),
            _ => false,
        };
        if let Some(depth) = &mut self.depth_pass {
            depth.written |= written;
        }
    }

    pub(super) fn cut_pass(&mut self, device: &Device<Emulation>) {
        let Some(mut depth) = self.depth_pass.take_if(|depth| depth.written) else {
            return;
        };
        depth.written = false;
        let possible = self.may_cut(device) && self.condition.is_none();
        match (
            depth.reopen.as_ref().filter(|_| possible),
            self.segments.last_mut(),
        ) {
            (_, None) => {}
            (None, Some(segment)) => {
                if segment.uncut_depth.is_none() {
                    segment.uncut_depth =
                        depth.pass.targets.iter().find(is_depth).map(Target::read);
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
                    segment.actions.push(Action::BeginPass(depth.pass.clone()));
                }
                self.full = true;
            }
        }
        self.depth_pass = Some(depth);
    }
}

/// Tells the pass that has just begun how it can be reopened, if it has to know.
fn offer(
    device: &Device<Emulation>,
    commands: vk::CommandBuffer,
    reopen: impl FnOnce() -> Option<(Replay, Replay)>,
) {
    with(device, commands, |recording| {
        if let Some(depth) = &mut recording.depth_pass {
            depth.reopen = reopen();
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

fn reopen_object(
    device: &Device<Emulation>,
    info: &vk::RenderPassBeginInfo<'_>,
    contents: vk::SubpassContents,
) -> Option<(Replay, Replay)> {
    let twin = device
        .loading_passes
        .get(info.render_pass)
        .filter(|_| info.p_next.is_null())?;
    let info = vk::RenderPassBeginInfo::default()
        .render_pass(twin)
        .framebuffer(info.framebuffer)
        .render_area(info.render_area);
    let table = device.next.fp_v1_0();
    let (begin, end) = (table.cmd_begin_render_pass, table.cmd_end_render_pass);
    // SAFETY: the twin is compatible with the program's pass, and has the one subpass.
    let begin = move |segment| unsafe { begin(segment, &info, contents) };
    // SAFETY: the segment is inside that subpass.
    Some((
        Box::new(move |segment| unsafe { end(segment) }),
        Box::new(begin),
    ))
}

/// Creates a render pass, and for one subpass with depth and colour also a twin that loads what the
/// pass itself leaves. Both generations of the create info name these fields alike.
macro_rules! create_with_twin {
    ($cx:ident, $next:ident, $device:ident, $info:ident, $allocator:ident, $out:ident) => {{
        let result = $next($device, $info, $allocator, $out);
        if let (vk::Result::SUCCESS, [subpass]) =
            (result, array((*$info).p_subpasses, (*$info).subpass_count))
            && subpass.color_attachment_count > 0
            && !subpass.p_depth_stencil_attachment.is_null()
        {
            let mut attachments = array((*$info).p_attachments, (*$info).attachment_count).to_vec();
            for attachment in &mut attachments {
                (attachment.load_op, attachment.stencil_load_op) = (LOAD, LOAD);
                attachment.initial_layout = attachment.final_layout;
            }
            // Without its twin the pass is only not cut, which is reported where it matters.
            let mut twin = vk::RenderPass::null();
            if $next(
                $device,
                &(*$info).attachments(&attachments),
                std::ptr::null(),
                &mut twin,
            ) == vk::Result::SUCCESS
            {
                $cx.loading_passes.insert(*$out, twin);
            }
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
            create_with_twin!(cx, next, device, info, allocator, out)
        }

        fn vkCreateRenderPass2(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::RenderPassCreateInfo2<'_>,
            allocator: *const c_void,
            out: *mut vk::RenderPass,
        ) -> vk::Result {
            create_with_twin!(cx, next, device, info, allocator, out)
        }

        fn vkDestroyRenderPass(
            cx: _,
            next: _,
            device: vk::Device,
            pass: vk::RenderPass,
            allocator: *const c_void,
        ) {
            if let Some(twin) = cx.loading_passes.remove(pass) {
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
            offer(cx, commands, || reopen_object(cx, &*info, contents));
            next(current(cx, commands), info, contents);
        }

        fn vkCmdBeginRenderPass2(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::RenderPassBeginInfo<'_>,
            subpass: *const vk::SubpassBeginInfo<'_>,
        ) {
            offer(cx, commands, || {
                reopen_object(cx, &*info, (*subpass).contents)
            });
            next(current(cx, commands), info, subpass);
        }

        fn vkCmdBeginRendering(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const vk::RenderingInfo<'static>,
        ) {
            offer(cx, commands, || reopen_dynamic(cx, &*info));
            next(current(cx, commands), info);
        }

        /// This state and the next end with the pass, which can therefore not be reopened.
        fn vkCmdSetRenderingAttachmentLocations(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const c_void,
        ) {
            offer(cx, commands, || None);
            next(current(cx, commands), info);
        }

        fn vkCmdSetRenderingInputAttachmentIndices(
            cx: _,
            next: _,
            commands: vk::CommandBuffer,
            info: *const c_void,
        ) {
            offer(cx, commands, || None);
            next(current(cx, commands), info);
        }
    }
);
