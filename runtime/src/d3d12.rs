//! Direct3D 12's form of the mapping calls.
//!
//! A reserved resource is a [`TiledBuffer`](crate::TiledBuffer) or a [`TiledImage`](crate::TiledImage),
//! a heap is a [`TilePool`], and a fence is a timeline semaphore. The structs and the flag values
//! are those of [`d3d11`](crate::d3d11), and so are the NULL defaults. `GetResourceTiling` is
//! [`Resource::tiling`], and `CopyTiles` and `ExecuteCommandLists` are calls of the [`Context`].
//!
//! Direct3D 12 gives `D3D12_TILE_MAPPING_FLAG_NO_HAZARD` no meaning, so port it as no flag.
//! [`MappingFlags::NO_OVERWRITE`] has the same value, and is Direct3D 11's promise here too.

use ash::vk;
use tilebind_model::TILE_BYTES;
use tilebind_model::d3d11::MappingArrays;
use tilebind_model::error::{Argument, Result, counted, require};
use tilebind_model::ids::TileCoord;
use tilebind_model::limits::MAX_POOL_TILES;
use tilebind_model::model::PoolRule;
use tilebind_model::region::{MappingFlags, Region, TileRange};

use crate::context::{Context, Tiles};
use crate::device::Device;
use crate::pool::TilePool;
use crate::queue::semaphore_info;
use crate::resource::Resource;

/// `CreateHeap`: a pool of at least one byte, rounded up to whole tiles. They hold arbitrary data, as
/// with `D3D12_HEAP_FLAG_CREATE_NOT_ZEROED`, and any resource may map them.
pub fn create_heap(device: &Device, name: &str, bytes: u64) -> Result<TilePool> {
    counted(
        Argument::new("bytes"),
        bytes,
        u64::from(MAX_POOL_TILES) * TILE_BYTES,
    )?;
    device.create_pool(name, bytes.div_ceil(TILE_BYTES) as u32)
}

/// `ID3D12CommandQueue`'s mapping calls. They share one order with the calls of the [`Context`].
///
/// A resource may map any number of heaps at once, so naming a new heap unmaps nothing. A heap may be
/// dropped while tiles point to it.
#[derive(Clone, Debug)]
pub struct CommandQueue {
    context: Context,
}

impl CommandQueue {
    /// The queue of `context`'s device.
    pub fn new(context: &Context) -> Self {
        Self {
            context: context.clone(),
        }
    }

    /// As [`Context::update_tile_mappings`], but tiles outside `regions` never change.
    pub fn update_tile_mappings(
        &self,
        resource: &Resource,
        regions: &[Region],
        heap: Option<&TilePool>,
        ranges: &[TileRange],
        flags: MappingFlags,
    ) -> Result<()> {
        self.context.map(
            PoolRule::Many,
            resource,
            Tiles::Typed(regions, ranges),
            heap,
            flags,
        )
    }

    /// As [`update_tile_mappings`](Self::update_tile_mappings), from Direct3D's parallel arrays.
    pub fn update_tile_mappings_from_arrays(
        &self,
        resource: &Resource,
        heap: Option<&TilePool>,
        arrays: &MappingArrays<'_>,
        flags: MappingFlags,
    ) -> Result<()> {
        self.context
            .map(PoolRule::Many, resource, Tiles::Arrays(arrays), heap, flags)
    }

    /// As [`Context::copy_tile_mappings`], but tiles outside the destination region never change.
    pub fn copy_tile_mappings(
        &self,
        dest: &Resource,
        dest_start: TileCoord,
        source: &Resource,
        source_region: Region,
        flags: MappingFlags,
    ) -> Result<()> {
        self.context.copy_map(
            PoolRule::Many,
            (dest, dest_start),
            (source, source_region),
            flags,
        )
    }

    /// `Wait`: flushes, and holds back all later binds and work until `fence` reaches `value`. The
    /// host does not wait.
    ///
    /// # Safety
    /// `fence` must be a timeline semaphore of this device that lives until the wait is over. It must
    /// reach `value` without the help of later work on this queue, and before the device is dropped.
    pub unsafe fn wait(&self, fence: vk::Semaphore, value: u64) -> Result<()> {
        // SAFETY: passed on to the caller.
        unsafe { self.fence(fence, value, true) }
    }

    /// `Signal`: flushes, and sets `fence` to `value` once all earlier binds and work are done.
    ///
    /// # Safety
    /// `fence` must be a timeline semaphore of this device that lives until then, and `value` must be
    /// above every value that it has or has been promised.
    pub unsafe fn signal(&self, fence: vk::Semaphore, value: u64) -> Result<()> {
        // SAFETY: passed on to the caller.
        unsafe { self.fence(fence, value, false) }
    }

    /// Makes an empty submission that also waits on, or also signals, `fence`.
    unsafe fn fence(&self, fence: vk::Semaphore, value: u64, wait: bool) -> Result<()> {
        require(
            fence != vk::Semaphore::null(),
            Argument::new("fence"),
            "is null",
        )?;
        let shared = &self.context.shared;
        let (queue, fence) = (shared.vulkan.queue.raw, semaphore_info(fence, value));
        let mut sender = shared.flush()?;
        sender.submit(queue, |submission| {
            let (mut waits, count) = ([fence; 3], submission.waits().len());
            waits[..count].copy_from_slice(submission.waits());
            let signals = [submission.signal(), fence];
            let info = vk::SubmitInfo2::default()
                .wait_semaphore_infos(&waits[..count + usize::from(wait)])
                .signal_semaphore_infos(&signals[..1 + usize::from(!wait)]);
            // SAFETY: the caller vouches for the fence, and the queue is ours while the sender is locked.
            unsafe {
                shared
                    .vulkan
                    .device
                    .queue_submit2(queue, &[info], vk::Fence::null())
            }
        })?;
        if wait {
            sender.close_gate();
        }
        Ok(())
    }
}
