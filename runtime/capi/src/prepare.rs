//! Clears and barriers for the renderer's commands
//!
//! The renderer says what it is about to do, and the runtime records the clears, copies and barriers
//! that remaps and shared tiles make necessary. `CommandBuffer` must be a primary one of the graphics
//! queue's family, recording, outside any render pass, and with every tiled image in its resting
//! layout. It must be part of the next submission through the runtime, and of no other.

use tilebind::{Access, Area, RenderTarget, Resource, Result, Use, vk};

use crate::base::*;
use crate::edge::{Growable, Handle, In, List, Out};
use crate::report::call;
use crate::types::*;

/// A tiled attachment.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_RENDER_TARGET {
    StructSize: u32,
    /// Whether the renderer clears the whole render area before its first draw.
    Cleared: TILEBIND_BOOL,
    pImage: Handle<TilebindResource>,
    Mip: u32,
    FirstLayer: u32,
    /// 0 for 1.
    NumLayers: u32,
}

/// One access that a command makes.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_USE {
    StructSize: u32,
    pResource: Handle<TilebindResource>,
    /// With `Access`, it must be valid in a barrier.
    Stages: vk::PipelineStageFlags2,
    /// An access with no read is taken to overwrite all of `Area`.
    Access: vk::AccessFlags2,
    Area: TILEBIND_AREA,
}

// SAFETY: each is `repr(C)`, starts with its size, and holds integers and pointers that may be NULL.
unsafe impl Growable for TILEBIND_RENDER_TARGET {}
// SAFETY: as above.
unsafe impl Growable for TILEBIND_USE {}

/// Prepares for a render pass. Stale tiles that the area touches are dealt with by each image's
/// policy, and duplicates inside it are refused.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCmdPrepareRender(
    pDevice: Handle<TilebindDevice>,
    CommandBuffer: vk::CommandBuffer,
    NumTargets: u32,
    pTargets: In<TILEBIND_RENDER_TARGET>,
    pRenderArea: In<vk::Rect2D>,
) -> TILEBIND_RESULT {
    call(|| {
        let (context, area) = (pDevice.context()?, pRenderArea.get("pRenderArea")?);
        let given = pTargets.grown_array("pTargets", NumTargets)?;
        let targets = given.iter().map(|target| {
            Ok(RenderTarget::new(target.pImage.image("a target's pImage")?)
                .mip(target.Mip)
                .first_layer(target.FirstLayer)
                .layers(target.NumLayers.max(1))
                .cleared(target.Cleared != 0))
        });
        let targets = targets.collect::<Result<Vec<_>>>()?;
        // SAFETY: the header gives the caller the same duties.
        unsafe { context.prepare_render(CommandBuffer, &targets, area) }
    })
}

/// Prepares for a command, or a render pass, that makes all the uses at once. It lists the
/// duplicates that the command may write, in no defined order, and logs a warning if there are any.
/// `pCount` is as in `tilebindGetPoolTileUsers`, and may be NULL if `pDuplicates` is.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCmdPrepareAccess(
    pDevice: Handle<TilebindDevice>,
    CommandBuffer: vk::CommandBuffer,
    NumUses: u32,
    pUses: In<TILEBIND_USE>,
    pCount: Out<u32>,
    pDuplicates: Out<TILEBIND_DUPLICATE>,
) -> TILEBIND_RESULT {
    call(|| {
        let (context, given) = (pDevice.context()?, pUses.grown_array("pUses", NumUses)?);
        let list = List::new(
            pCount.optional("pCount")?,
            pDuplicates.optional("pDuplicates")?,
        )?;
        let uses = given.iter().map(|one| {
            let resource = one.pResource.get("a use's pResource")?;
            Ok(Use::new(
                resource,
                one.Area.decode()?,
                Access::new(one.Stages, one.Access),
            ))
        });
        let uses = uses.collect::<Result<Vec<_>>>()?;
        // SAFETY: the header gives the caller the same duties.
        let duplicates = unsafe { context.prepare_access(CommandBuffer, &uses) }?;
        list.set(duplicates.iter().map(Into::into));
        Ok(())
    })
}

/// Accesses to the first resource in earlier submissions finish before accesses to the second in
/// later ones begin. NULL is every resource. Only accesses that were not prepared need it.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindTiledResourceBarrier(
    pDevice: Handle<TilebindDevice>,
    pBefore: Handle<TilebindResource>,
    pAfter: Handle<TilebindResource>,
) -> TILEBIND_RESULT {
    call(|| {
        let (before, after) = (
            side(&pBefore, "pBefore", Area::All)?,
            side(&pAfter, "pAfter", Area::All)?,
        );
        pDevice.context()?.tiled_resource_barrier(before, after)
    })
}

/// The same, where Direct3D would be given views. A NULL area is all of its resource.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindTiledAreaBarrier(
    pDevice: Handle<TilebindDevice>,
    pBefore: Handle<TilebindResource>,
    pBeforeArea: In<TILEBIND_AREA>,
    pAfter: Handle<TilebindResource>,
    pAfterArea: In<TILEBIND_AREA>,
) -> TILEBIND_RESULT {
    call(|| {
        let before = side(&pBefore, "pBefore", pBeforeArea.area("pBeforeArea")?)?;
        let after = side(&pAfter, "pAfter", pAfterArea.area("pAfterArea")?)?;
        pDevice.context()?.tiled_resource_barrier(before, after)
    })
}

/// The same, at this point in a command buffer.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCmdTiledAreaBarrier(
    pDevice: Handle<TilebindDevice>,
    CommandBuffer: vk::CommandBuffer,
    pBefore: Handle<TilebindResource>,
    pBeforeArea: In<TILEBIND_AREA>,
    pAfter: Handle<TilebindResource>,
    pAfterArea: In<TILEBIND_AREA>,
) -> TILEBIND_RESULT {
    call(|| {
        let before = side(&pBefore, "pBefore", pBeforeArea.area("pBeforeArea")?)?;
        let after = side(&pAfter, "pAfter", pAfterArea.area("pAfterArea")?)?;
        // SAFETY: the header gives the caller the same duties.
        unsafe {
            pDevice
                .context()?
                .record_tiled_resource_barrier(CommandBuffer, before, after)
        }
    })
}

fn side<'a>(
    resource: &'a Handle<TilebindResource>,
    name: &'static str,
    area: Area,
) -> Result<Option<(&'a Resource, Area)>> {
    resource.optional(|resource| Ok((resource.get(name)?, area)))
}
