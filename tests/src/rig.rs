//! The runtime on a test's device, with the spy beneath it.

use std::ops::Deref;
use std::sync::Arc;

use ash::vk;
use tilebind::{
    AdoptDesc, Context, Device, MappingFlags, PoolTile, Queue, Region, Resource, TilePool,
    TileRange,
};

use crate::{Fixture, Gpu, spy};

/// An adopted device. It dereferences to the context.
pub struct Rig {
    /// The runtime.
    pub device: Device,
    /// The Vulkan objects that it adopted.
    pub gpu: Arc<Gpu>,
}

impl Rig {
    /// Adopts a new device on the fixture's target.
    pub fn new(fixture: &Fixture) -> Self {
        Self::adopt(Arc::new(fixture.gpu()), |desc| desc).unwrap()
    }

    /// Adopts `gpu`, with the description that `edit` makes of the usual one.
    pub fn adopt(
        gpu: Arc<Gpu>,
        edit: impl FnOnce(AdoptDesc<'_>) -> AdoptDesc<'_>,
    ) -> tilebind::Result<Self> {
        let [queue, sparse_queue] = [gpu.queue, gpu.sparse_queue].map(|queue| Queue {
            raw: queue.raw,
            family: queue.family,
        });
        let spied = spy::device(&gpu);
        spy::take();
        // SAFETY: the device has every feature that it supports, and `owner` keeps it alive.
        let device = unsafe {
            let features = gpu.instance.get_physical_device_features(gpu.physical);
            let desc = AdoptDesc::new(&gpu.instance, gpu.physical, &spied, features, queue);
            Device::adopt(&edit(
                desc.sparse_queue(sparse_queue)
                    .debug_utils(true)
                    .owner(gpu.clone()),
            ))
        }?;
        Ok(Self { device, gpu })
    }

    /// Maps `region` to consecutive pool tiles from `first` on.
    #[track_caller]
    pub fn map(&self, resource: &Resource, region: Region, pool: &TilePool, first: u32) {
        let count = resource.tiling().tiles_in(region).unwrap();
        self.map_range(
            resource,
            region,
            Some(pool),
            TileRange::Pool {
                first: PoolTile(first),
                count,
            },
        );
    }

    /// Maps all of `region` to one pool tile.
    #[track_caller]
    pub fn reuse(&self, resource: &Resource, region: Region, pool: &TilePool, tile: u32) {
        let count = resource.tiling().tiles_in(region).unwrap();
        self.map_range(
            resource,
            region,
            Some(pool),
            TileRange::Reuse {
                tile: PoolTile(tile),
                count,
            },
        );
    }

    /// Maps `region` to NULL.
    #[track_caller]
    pub fn unmap(&self, resource: &Resource, region: Region) {
        let count = resource.tiling().tiles_in(region).unwrap();
        self.map_range(resource, region, None, TileRange::Null { count });
    }

    #[track_caller]
    fn map_range(
        &self,
        resource: &Resource,
        region: Region,
        pool: Option<&TilePool>,
        range: TileRange,
    ) {
        self.update_tile_mappings(resource, &[region], pool, &[range], MappingFlags::empty())
            .unwrap();
    }

    /// Records a command buffer as a renderer would, submits it through the context and waits.
    pub fn frame<T>(&self, record: impl FnOnce(vk::CommandBuffer) -> T) -> T {
        let (pool, result) = self.submit_new(record);
        self.wait_idle().unwrap();
        // SAFETY: the pool's one command buffer is done.
        unsafe { self.gpu.device.destroy_command_pool(pool, None) };
        result
    }

    /// As [`frame`](Self::frame), with no wait. The caller destroys the command buffer's pool.
    pub fn submit_new<T>(
        &self,
        record: impl FnOnce(vk::CommandBuffer) -> T,
    ) -> (vk::CommandPool, T) {
        let device = &self.gpu.device;
        // SAFETY: the pool is new, so nothing else uses it or its command buffer.
        unsafe {
            let info =
                vk::CommandPoolCreateInfo::default().queue_family_index(self.gpu.queue.family);
            let pool = device.create_command_pool(&info, None).unwrap();
            let info = vk::CommandBufferAllocateInfo::default()
                .command_pool(pool)
                .command_buffer_count(1);
            let commands = device.allocate_command_buffers(&info).unwrap();
            device
                .begin_command_buffer(commands[0], &Default::default())
                .unwrap();
            let result = record(commands[0]);
            device.end_command_buffer(commands[0]).unwrap();
            self.submit(&commands).unwrap();
            (pool, result)
        }
    }
}

impl Deref for Rig {
    type Target = Context;

    fn deref(&self) -> &Context {
        self.device.context()
    }
}
