//! Each workload as the least Vulkan that does it: one allocation, a bind list made beforehand in
//! tile order, one bind, and one wait.
#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "this is plain Vulkan on objects that live in this file"
)]

use std::cell::Cell;

use ash::vk;
use tilebind::{TILE_BYTES, TileCoord};
use tilebind_tests::workloads::{SIDE, TILES, Workbench, Workload};
use tilebind_tests::{Gpu, HostBuffer, Rig, spy};

use crate::report::Sample;

const STREAMED: usize = 256;
const COLOR: vk::ImageAspectFlags = vk::ImageAspectFlags::COLOR;

pub struct Floor<'a> {
    gpu: &'a Gpu,
    /// With the spy in it, as the runtime's is.
    device: ash::Device,
    memory: vk::DeviceMemory,
    staging: HostBuffer<'a>,
    timeline: vk::Semaphore,
    value: Cell<u64>,
    pool: vk::CommandPool,
    commands: vk::CommandBuffer,
}

fn create_image(device: &ash::Device) -> vk::Image {
    use vk::{ImageCreateFlags as Flags, ImageUsageFlags as Usage};
    let info = vk::ImageCreateInfo::default()
        .flags(Flags::SPARSE_BINDING | Flags::SPARSE_RESIDENCY | Flags::SPARSE_ALIASED)
        .image_type(vk::ImageType::TYPE_2D)
        .format(vk::Format::R8G8B8A8_UNORM)
        .extent(vk::Extent3D {
            width: SIDE * 128,
            height: SIDE * 128,
            depth: 1,
        })
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .usage(Usage::SAMPLED | Usage::TRANSFER_DST);
    unsafe { device.create_image(&info, None) }.unwrap()
}

impl<'a> Floor<'a> {
    pub fn new(rig: &'a Rig) -> Self {
        let (gpu, device) = (&*rig.gpu, spy::device(&rig.gpu));
        unsafe {
            let image = create_image(&device);
            let memory = gpu.allocate(
                device.get_image_memory_requirements(image),
                vk::MemoryPropertyFlags::DEVICE_LOCAL,
            );
            device.destroy_image(image, None);
            let mut kind =
                vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
            let timeline = device
                .create_semaphore(
                    &vk::SemaphoreCreateInfo::default().push_next(&mut kind),
                    None,
                )
                .unwrap();
            let info = vk::CommandPoolCreateInfo::default()
                .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER);
            let pool = device.create_command_pool(&info, None).unwrap();
            let info = vk::CommandBufferAllocateInfo::default()
                .command_pool(pool)
                .command_buffer_count(1);
            let commands = device.allocate_command_buffers(&info).unwrap()[0];
            let staging = gpu.host_buffer(&vec![0; STREAMED << 16]);
            Self {
                gpu,
                device,
                memory,
                staging,
                timeline,
                value: Cell::new(0),
                pool,
                commands,
            }
        }
    }

    fn binds(&self, bench: &Workbench, workload: Workload) -> Vec<vk::SparseImageMemoryBind> {
        let entry =
            |at: TileCoord, width: u32, height: u32, pool_tile: u32| vk::SparseImageMemoryBind {
                subresource: vk::ImageSubresource::default().aspect_mask(COLOR),
                offset: vk::Offset3D {
                    x: at.x as i32 * 128,
                    y: at.y as i32 * 128,
                    z: 0,
                },
                extent: vk::Extent3D {
                    width: width * 128,
                    height: height * 128,
                    depth: 1,
                },
                memory: self.memory,
                memory_offset: u64::from(pool_tile) * TILE_BYTES,
                flags: vk::SparseMemoryBindFlags::empty(),
            };
        let picked = |count: usize| {
            bench.picks[..count]
                .iter()
                .map(|pick| entry(pick.0, 1, 1, pick.1))
                .collect()
        };
        let mut binds: Vec<vk::SparseImageMemoryBind> = match workload {
            Workload::Whole => vec![entry(TileCoord::default(), SIDE, SIDE, 0)],
            Workload::Scatter | Workload::Calls => picked(bench.picks.len()),
            Workload::Reuse => (0..TILES)
                .map(|tile| entry(TileCoord::xy(tile % SIDE, tile / SIDE), 1, 1, 0))
                .collect(),
            Workload::Resend => Vec::new(),
            Workload::Scroll => (0..SIDE)
                .map(|y| entry(TileCoord::xy(0, y), SIDE - 1, 1, y * SIDE + 1))
                .collect(),
            Workload::Stream => picked(STREAMED),
        };
        binds.sort_by_key(|bind| (bind.offset.y, bind.offset.x));
        binds
    }

    fn next_value(&self) -> u64 {
        self.value.set(self.value.get() + 1);
        self.value.get()
    }

    fn bind(&self, image: vk::Image, binds: &[vk::SparseImageMemoryBind]) {
        let (images, semaphores, values) = (
            [vk::SparseImageMemoryBindInfo::default()
                .image(image)
                .binds(binds)],
            [self.timeline],
            [self.next_value()],
        );
        let mut timeline =
            vk::TimelineSemaphoreSubmitInfo::default().signal_semaphore_values(&values);
        let info = vk::BindSparseInfo::default()
            .image_binds(&images)
            .signal_semaphores(&semaphores)
            .push_next(&mut timeline);
        unsafe {
            self.device
                .queue_bind_sparse(self.gpu.queue.raw, &[info], vk::Fence::null())
        }
        .unwrap();
    }

    /// Submits what `record` records, after the last bind.
    fn submit(&self, record: impl FnOnce()) {
        let at = |value: u64| {
            [vk::SemaphoreSubmitInfo::default()
                .semaphore(self.timeline)
                .value(value)
                .stage_mask(vk::PipelineStageFlags2::ALL_COMMANDS)]
        };
        let (waits, signals) = (at(self.value.get()), at(self.next_value()));
        let buffers = [vk::CommandBufferSubmitInfo::default().command_buffer(self.commands)];
        let info = vk::SubmitInfo2::default()
            .wait_semaphore_infos(&waits)
            .command_buffer_infos(&buffers)
            .signal_semaphore_infos(&signals);
        unsafe {
            self.device
                .begin_command_buffer(self.commands, &Default::default())
                .unwrap();
            record();
            self.device.end_command_buffer(self.commands).unwrap();
            self.device
                .queue_submit2(self.gpu.queue.raw, &[info], vk::Fence::null())
                .unwrap();
        }
    }

    fn wait(&self) {
        let (semaphores, values) = ([self.timeline], [self.value.get()]);
        unsafe {
            self.device.wait_semaphores(
                &vk::SemaphoreWaitInfo::default()
                    .semaphores(&semaphores)
                    .values(&values),
                u64::MAX,
            )
        }
        .unwrap();
    }

    pub fn run(&self, bench: &Workbench, workload: Workload) -> Sample {
        let image = create_image(&self.device);
        let range = vk::ImageSubresourceRange::default()
            .aspect_mask(COLOR)
            .level_count(1)
            .layer_count(1);
        let transition = [vk::ImageMemoryBarrier2::default()
            .image(image)
            .new_layout(vk::ImageLayout::GENERAL)
            .subresource_range(range)];
        self.submit(|| unsafe {
            self.gpu.device.cmd_pipeline_barrier2(
                self.commands,
                &vk::DependencyInfo::default().image_memory_barriers(&transition),
            )
        });
        self.wait();
        if workload.starts_mapped() {
            self.bind(image, &self.binds(bench, Workload::Whole));
            self.wait();
        }
        let binds = self.binds(bench, workload);
        let copy = |(index, bind): (u64, &vk::SparseImageMemoryBind)| {
            vk::BufferImageCopy::default()
                .buffer_offset(index * TILE_BYTES)
                .image_subresource(
                    vk::ImageSubresourceLayers::default()
                        .aspect_mask(COLOR)
                        .layer_count(1),
                )
                .image_offset(bind.offset)
                .image_extent(bind.extent)
        };
        let copies: Vec<vk::BufferImageCopy> = (0..).zip(&binds).take(STREAMED).map(copy).collect();

        let sample = Sample::of(|| {
            if !binds.is_empty() {
                self.bind(image, &binds);
            }
            if workload == Workload::Stream {
                (0..STREAMED).for_each(|tile| self.staging.write(tile << 16, &bench.data));
                self.submit(|| unsafe {
                    self.device.cmd_copy_buffer_to_image(
                        self.commands,
                        self.staging.raw,
                        image,
                        vk::ImageLayout::GENERAL,
                        &copies,
                    )
                });
            }
            self.wait();
        });
        unsafe { self.device.destroy_image(image, None) };
        sample
    }
}

impl Drop for Floor<'_> {
    fn drop(&mut self) {
        unsafe {
            self.device.destroy_command_pool(self.pool, None);
            self.device.destroy_semaphore(self.timeline, None);
            self.device.free_memory(self.memory, None);
        }
    }
}
