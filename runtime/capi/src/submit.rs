//! Sending work
//!
//! Calls take effect in the order in which they are made: after every submission through the
//! runtime before them, and before the next. `pPoint` may be NULL where it is an output.

use std::time::Duration;

use tilebind::{Argument, Context, Result, SyncPoint, vk};
use tilebind_model::error::at_most;

use crate::base::*;
use crate::edge::{Handle, In, Out, UserData, ensure, invalid};
use crate::report::call;

/// A point in a device's work. All zeros is its start.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_SYNC_POINT {
    Opaque: [u64; 2],
}

/// Makes a submission that waits on `pWaits` and signals `pSignal`, besides any semaphores of its
/// own, and returns its result. It may use both adopted queues, and may not flush.
pub type TILEBIND_SUBMIT_CALLBACK = Option<
    extern "C" fn(
        pUserData: UserData,
        NumWaits: u32,
        pWaits: *const vk::SemaphoreSubmitInfo<'static>,
        pSignal: *const vk::SemaphoreSubmitInfo<'static>,
    ) -> vk::Result,
>;

/// Flushes: sends all pending work, without waiting. What a failure leaves unsent stays pending.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindFlush(
    pDevice: Handle<TilebindDevice>,
    pPoint: Out<TILEBIND_SYNC_POINT>,
) -> TILEBIND_RESULT {
    call(|| reach(pPoint, || pDevice.context()?.flush()))
}

/// Flushes, then submits to the graphics queue. The command buffers must include all that were
/// prepared since the last submission, in that order. After a failure, submit them again first.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindSubmit(
    pDevice: Handle<TilebindDevice>,
    NumCommandBuffers: u32,
    pCommandBuffers: In<vk::CommandBuffer>,
    pPoint: Out<TILEBIND_SYNC_POINT>,
) -> TILEBIND_RESULT {
    call(|| {
        reach(pPoint, || {
            submit(pDevice.context()?, NumCommandBuffers, pCommandBuffers)
        })
    })
}

/// Flushes, then calls `pfnSubmit` on this thread to make the renderer's own submission to `Queue`.
/// If that returns `VK_SUCCESS`, the submission must have been made, or be made before the next
/// flush; otherwise none may be. The rules of `tilebindSubmit` for prepared command buffers hold.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindSubmitWith(
    pDevice: Handle<TilebindDevice>,
    Queue: vk::Queue,
    pfnSubmit: TILEBIND_SUBMIT_CALLBACK,
    pUserData: UserData,
    pPoint: Out<TILEBIND_SYNC_POINT>,
) -> TILEBIND_RESULT {
    call(|| {
        // A clone, since the callback may release the handle.
        let context = pDevice.context()?.clone();
        let submit = pfnSubmit.ok_or(invalid("pfnSubmit", "is NULL"))?;
        ensure(Queue != vk::Queue::null(), "Queue", "is NULL")?;
        // SAFETY: the header gives the caller the same duties.
        reach(pPoint, || unsafe {
            context.submit_with(Queue, |submission| {
                let waits = submission.waits();
                submit(
                    pUserData,
                    waits.len() as u32,
                    waits.as_ptr(),
                    &submission.signal(),
                )
                .result()
            })
        })
    })
}

/// Waits on the host for a point of this device. `TILEBIND_S_FALSE` if the time ran out.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindWait(
    pDevice: Handle<TilebindDevice>,
    pPoint: In<TILEBIND_SYNC_POINT>,
    TimeoutInNanoseconds: u64,
) -> TILEBIND_RESULT {
    let mut late = false;
    let result = call(|| {
        let point = SyncPoint::from_raw(pPoint.get("pPoint")?.Opaque);
        late = !pDevice
            .context()?
            .wait(point, Duration::from_nanos(TimeoutInNanoseconds))?;
        Ok(())
    });
    if late { TILEBIND_S_FALSE } else { result }
}

/// Flushes, and waits on the host until all work is done.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindWaitIdle(pDevice: Handle<TilebindDevice>) -> TILEBIND_RESULT {
    call(|| pDevice.context()?.wait_idle())
}

/// Frees idle staging and temporary memory now.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindTrim(pDevice: Handle<TilebindDevice>) -> TILEBIND_RESULT {
    call(|| pDevice.context().map(Context::trim))
}

/// Gives the caller the point that `send` reaches.
fn reach(point: Out<TILEBIND_SYNC_POINT>, send: impl FnOnce() -> Result<SyncPoint>) -> Result<()> {
    let point = point.optional("pPoint")?;
    point.set(TILEBIND_SYNC_POINT {
        Opaque: send()?.to_raw(),
    });
    Ok(())
}

pub(crate) fn submit(
    context: &Context,
    count: u32,
    buffers: In<vk::CommandBuffer>,
) -> Result<SyncPoint> {
    at_most(Argument::new("NumCommandBuffers"), count, TILEBIND_MAX_LIST)?;
    let buffers = buffers.array("pCommandBuffers", count as usize)?;
    ensure(
        !buffers.contains(&vk::CommandBuffer::null()),
        "pCommandBuffers",
        "holds NULL",
    )?;
    // SAFETY: the header gives the caller the same duties.
    unsafe { context.submit(buffers) }
}
