//! A device with shorthands for sparse resources. It destroys all that it made when dropped.
//!
//! Images rest in `GENERAL`. Methods that take a command buffer only record; the others also
//! submit and wait.

mod shaders;
mod transfers;

use std::cell::{OnceCell, RefCell};
use std::ops::Deref;

use ash::vk;
use tilebind_tests::gpu::{EMULATION, KHRONOS};
use tilebind_tests::{Fixture, Gpu, GpuDesc};

pub use shaders::{Bindings, Pass, Push};
pub use transfers::{Area, assert_same, pattern, solid, words};

pub const TILE: u64 = 65_536;
/// The side of a 32-bit tile.
pub const SIDE: u32 = 128;
pub const RGBA: vk::Format = vk::Format::R8G8B8A8_UNORM;
pub const GENERAL: vk::ImageLayout = vk::ImageLayout::GENERAL;
pub const SPARSE: vk::ImageCreateFlags = vk::ImageCreateFlags::from_raw(0b111);
pub const SECONDS: u64 = 1_000_000_000;

/// A pool and a tile of it, or NULL.
pub type Place = Option<(vk::DeviceMemory, u64)>;
type Cleanup = Box<dyn FnOnce(&ash::Device)>;

#[derive(Clone, Copy)]
pub struct Image {
    pub raw: vk::Image,
    pub info: vk::ImageCreateInfo<'static>,
}

impl Image {
    pub fn aspect(&self) -> vk::ImageAspectFlags {
        match self.info.format {
            vk::Format::D16_UNORM | vk::Format::D32_SFLOAT => vk::ImageAspectFlags::DEPTH,
            _ => vk::ImageAspectFlags::COLOR,
        }
    }

    pub fn range(&self) -> vk::ImageSubresourceRange {
        vk::ImageSubresourceRange::default()
            .aspect_mask(self.aspect())
            .level_count(self.info.mip_levels)
            .layer_count(self.info.array_layers)
    }
}

/// A partly resident image for transfers and sampling.
pub fn texture(
    format: vk::Format,
    [width, height, depth]: [u32; 3],
) -> vk::ImageCreateInfo<'static> {
    use vk::ImageUsageFlags as Usage;
    vk::ImageCreateInfo::default()
        .flags(SPARSE)
        .image_type(if depth > 1 {
            vk::ImageType::TYPE_3D
        } else {
            vk::ImageType::TYPE_2D
        })
        .format(format)
        .extent(vk::Extent3D {
            width,
            height,
            depth,
        })
        .mip_levels(1)
        .array_layers(1)
        .samples(vk::SampleCountFlags::TYPE_1)
        .usage(Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::SAMPLED)
}

/// A partly resident colour image of so many tiles, for every use.
pub fn surface(across: u32, down: u32) -> vk::ImageCreateInfo<'static> {
    let info = texture(RGBA, [across * SIDE, down * SIDE, 1]);
    info.usage(info.usage | vk::ImageUsageFlags::STORAGE | vk::ImageUsageFlags::COLOR_ATTACHMENT)
}

/// A partly resident depth attachment of so many tiles.
pub fn depth_surface(across: u32, down: u32) -> vk::ImageCreateInfo<'static> {
    let info = texture(vk::Format::D32_SFLOAT, [across * SIDE, down * SIDE, 1]);
    info.usage(info.usage | vk::ImageUsageFlags::DEPTH_STENCIL_ATTACHMENT)
}

pub struct Rig {
    pub gpu: Gpu,
    cleanups: RefCell<Vec<(u64, Cleanup)>>,
    layouts: OnceCell<shaders::Layouts>,
}

impl Deref for Rig {
    type Target = ash::Device;

    fn deref(&self) -> &ash::Device {
        &self.gpu.device
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            unsafe { self.device_wait_idle() }.unwrap();
            self.cleanups
                .take()
                .into_iter()
                .rev()
                .for_each(|(_, cleanup)| cleanup(self));
        }
    }
}

impl Rig {
    pub fn new(fixture: &Fixture) -> Self {
        Self::with(fixture, GpuDesc::default())
    }

    pub fn with(fixture: &Fixture, mut desc: GpuDesc) -> Self {
        desc.hazardous = true;
        if fixture.target.name.ends_with("checked-below") {
            desc.layers = Some(vec![EMULATION, KHRONOS]);
        }
        Self {
            gpu: Gpu::new(fixture, &desc),
            cleanups: Default::default(),
            layouts: OnceCell::new(),
        }
    }

    /// Takes charge of a new object.
    pub fn own<T: vk::Handle + Copy + 'static>(
        &self,
        created: ash::prelude::VkResult<T>,
        destroy: unsafe fn(&ash::Device, T, Option<&vk::AllocationCallbacks>),
    ) -> T {
        let handle = created.unwrap();
        let cleanup =
            Box::new(move |device: &ash::Device| unsafe { destroy(device, handle, None) });
        self.cleanups.borrow_mut().push((handle.as_raw(), cleanup));
        handle
    }

    /// Destroys an object now.
    pub fn destroy(&self, handle: impl vk::Handle) {
        let (mut cleanups, handle) = (self.cleanups.borrow_mut(), handle.as_raw());
        let index = cleanups
            .iter()
            .rposition(|entry| entry.0 == handle)
            .unwrap();
        cleanups.remove(index).1(self);
    }

    pub fn memory(&self, size: u64) -> vk::DeviceMemory {
        let mut flags =
            vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        let info = vk::MemoryAllocateInfo::default()
            .allocation_size(size)
            .push_next(&mut flags);
        self.own(
            unsafe { self.allocate_memory(&info, None) },
            ash::Device::free_memory,
        )
    }

    pub fn pool(&self, tiles: u64) -> vk::DeviceMemory {
        self.memory(tiles * TILE)
    }

    pub fn buffer_with(&self, size: u64, flags: vk::BufferCreateFlags) -> vk::Buffer {
        let usage =
            vk::BufferUsageFlags::from_raw(0x1ff) | vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS;
        let info = vk::BufferCreateInfo::default()
            .flags(flags)
            .size(size)
            .usage(usage);
        self.own(
            unsafe { self.create_buffer(&info, None) },
            ash::Device::destroy_buffer,
        )
    }

    /// A partly resident buffer, for every use, with one tile for each of `places`.
    pub fn buffer(&self, places: &[Place]) -> vk::Buffer {
        let buffer = self.buffer_with(
            places.len() as u64 * TILE,
            vk::BufferCreateFlags::from_raw(0b111),
        );
        (0..)
            .zip(places)
            .for_each(|(tile, &place)| self.map_buffer(buffer, tile, place));
        buffer
    }

    /// An image in `UNDEFINED`, with memory if it is dense.
    pub fn new_image(&self, info: vk::ImageCreateInfo<'static>) -> Image {
        let raw = self.own(
            unsafe { self.create_image(&info, None) },
            ash::Device::destroy_image,
        );
        if !info.flags.contains(vk::ImageCreateFlags::SPARSE_BINDING) {
            let memory = self.memory(unsafe { self.get_image_memory_requirements(raw) }.size);
            unsafe { self.bind_image_memory(raw, memory, 0) }.unwrap();
        }
        Image { raw, info }
    }

    /// An image in `GENERAL`.
    pub fn image(&self, info: vk::ImageCreateInfo<'static>) -> Image {
        let image = self.new_image(info);
        self.run(|commands| self.transition(commands, &image, vk::ImageLayout::UNDEFINED, GENERAL));
        image
    }

    pub fn dense(&self, info: vk::ImageCreateInfo<'static>) -> Image {
        self.image(info.flags(info.flags & !SPARSE))
    }

    /// An image whose first row of tiles is mapped to `places`.
    pub fn mapped(&self, info: vk::ImageCreateInfo<'static>, places: &[Place]) -> Image {
        let image = self.image(info);
        (0..)
            .zip(places)
            .for_each(|(x, &place)| self.map(&image, Area::tile(x, 0), place));
        image
    }

    /// A [`surface`] with one tile for each of `places`.
    pub fn strip(&self, places: &[Place]) -> Image {
        self.mapped(surface(places.len() as u32, 1), places)
    }

    pub fn requirements(&self, image: &Image) -> Vec<vk::SparseImageMemoryRequirements> {
        unsafe { self.get_image_sparse_memory_requirements(image.raw) }
    }

    pub fn fence(&self) -> vk::Fence {
        self.own(
            unsafe { self.create_fence(&Default::default(), None) },
            ash::Device::destroy_fence,
        )
    }

    pub fn wait(&self, fence: vk::Fence) {
        unsafe { self.wait_for_fences(&[fence], true, 60 * SECONDS) }.unwrap();
    }

    pub fn semaphore(&self, kind: vk::SemaphoreType) -> vk::Semaphore {
        let mut kind = vk::SemaphoreTypeCreateInfo::default().semaphore_type(kind);
        let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
        self.own(
            unsafe { self.create_semaphore(&info, None) },
            ash::Device::destroy_semaphore,
        )
    }

    /// Binds, and waits on the host.
    pub fn bind(&self, info: vk::BindSparseInfo) {
        let fence = self.fence();
        unsafe { self.queue_bind_sparse(self.gpu.sparse_queue.raw, &[info], fence) }.unwrap();
        self.wait(fence);
        self.destroy(fence);
    }

    pub fn map_buffer(&self, buffer: vk::Buffer, tile: u64, place: Place) {
        let binds = [memory_bind(tile * TILE, TILE, place)];
        let lists = [vk::SparseBufferMemoryBindInfo::default()
            .buffer(buffer)
            .binds(&binds)];
        self.bind(vk::BindSparseInfo::default().buffer_binds(&lists));
    }

    pub fn map_opaque(&self, image: &Image, bind: vk::SparseMemoryBind) {
        let binds = [bind];
        let lists = [vk::SparseImageOpaqueMemoryBindInfo::default()
            .image(image.raw)
            .binds(&binds)];
        self.bind(vk::BindSparseInfo::default().image_opaque_binds(&lists));
    }

    pub fn map(&self, image: &Image, area: Area, place: Place) {
        let binds = [image_bind(image, area, place)];
        let lists = [vk::SparseImageMemoryBindInfo::default()
            .image(image.raw)
            .binds(&binds)];
        self.bind(vk::BindSparseInfo::default().image_binds(&lists));
    }

    /// Maps between semaphores, and does not wait.
    pub fn map_between(
        &self,
        (image, area, place): (&Image, Area, Place),
        waits: &[Point],
        signals: &[Point],
        fence: vk::Fence,
    ) {
        let binds = [image_bind(image, area, place)];
        let lists = [vk::SparseImageMemoryBindInfo::default()
            .image(image.raw)
            .binds(&binds)];
        let ((waits, wait_values), (signals, signal_values)) = (split(waits), split(signals));
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&signal_values);
        let info = vk::BindSparseInfo::default()
            .wait_semaphores(&waits)
            .image_binds(&lists)
            .signal_semaphores(&signals)
            .push_next(&mut values);
        unsafe { self.queue_bind_sparse(self.gpu.sparse_queue.raw, &[info], fence) }.unwrap();
    }

    pub fn command_pool(&self) -> vk::CommandPool {
        let info = vk::CommandPoolCreateInfo::default()
            .flags(vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER);
        self.own(
            unsafe { self.create_command_pool(&info, None) },
            ash::Device::destroy_command_pool,
        )
    }

    pub fn allocate(
        &self,
        pool: vk::CommandPool,
        level: vk::CommandBufferLevel,
    ) -> vk::CommandBuffer {
        let info = vk::CommandBufferAllocateInfo::default()
            .command_pool(pool)
            .level(level)
            .command_buffer_count(1);
        unsafe { self.allocate_command_buffers(&info) }.unwrap()[0]
    }

    /// Records into `commands`, as a secondary command buffer would with `begin`.
    pub fn record_into<T>(
        &self,
        commands: vk::CommandBuffer,
        begin: vk::CommandBufferBeginInfo,
        body: impl FnOnce(vk::CommandBuffer) -> T,
    ) -> T {
        unsafe { self.begin_command_buffer(commands, &begin) }.unwrap();
        let result = body(commands);
        unsafe { self.end_command_buffer(commands) }.unwrap();
        result
    }

    /// A primary command buffer, which ends by making its writes visible to the host.
    pub fn record<T>(&self, body: impl FnOnce(vk::CommandBuffer) -> T) -> (vk::CommandBuffer, T) {
        use vk::{AccessFlags2 as Access, PipelineStageFlags2 as Stage};
        let commands = self.allocate(self.command_pool(), vk::CommandBufferLevel::PRIMARY);
        let result = self.record_into(commands, Default::default(), |commands| {
            let result = body(commands);
            self.barrier_between(
                commands,
                (Stage::ALL_COMMANDS, Access::MEMORY_WRITE),
                (Stage::HOST, Access::HOST_READ),
            );
            result
        });
        (commands, result)
    }

    /// Submits between semaphores, and does not wait.
    pub fn submit(
        &self,
        commands: &[vk::CommandBuffer],
        waits: &[Point],
        signals: &[Point],
    ) -> vk::Fence {
        let ((waits, wait_values), (signals, signal_values)) = (split(waits), split(signals));
        let stages = vec![vk::PipelineStageFlags::ALL_COMMANDS; waits.len()];
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&signal_values);
        let info = vk::SubmitInfo::default()
            .wait_semaphores(&waits)
            .wait_dst_stage_mask(&stages)
            .command_buffers(commands)
            .signal_semaphores(&signals)
            .push_next(&mut values);
        let fence = self.fence();
        unsafe { self.queue_submit(self.gpu.queue.raw, &[info], fence) }.unwrap();
        fence
    }

    pub fn execute(&self, commands: vk::CommandBuffer) {
        self.wait(self.submit(&[commands], &[], &[]));
    }

    pub fn run<T>(&self, body: impl FnOnce(vk::CommandBuffer) -> T) -> T {
        let (commands, result) = self.record(body);
        self.execute(commands);
        result
    }

    pub fn barrier_between(&self, commands: vk::CommandBuffer, source: Scope, destination: Scope) {
        let barriers = [vk::MemoryBarrier2::default()
            .src_stage_mask(source.0)
            .src_access_mask(source.1)
            .dst_stage_mask(destination.0)
            .dst_access_mask(destination.1)];
        unsafe {
            self.cmd_pipeline_barrier2(
                commands,
                &vk::DependencyInfo::default().memory_barriers(&barriers),
            )
        };
    }

    /// A barrier between everything and everything.
    pub fn barrier(&self, commands: vk::CommandBuffer) {
        self.barrier_between(commands, EVERYTHING, EVERYTHING);
    }

    pub fn transition(
        &self,
        commands: vk::CommandBuffer,
        image: &Image,
        old: vk::ImageLayout,
        new: vk::ImageLayout,
    ) {
        let (all, any) = (
            vk::PipelineStageFlags::ALL_COMMANDS,
            vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE,
        );
        let barrier = vk::ImageMemoryBarrier::default()
            .src_access_mask(any)
            .dst_access_mask(any)
            .old_layout(old)
            .new_layout(new)
            .image(image.raw)
            .subresource_range(image.range());
        unsafe {
            self.cmd_pipeline_barrier(commands, all, all, Default::default(), &[], &[], &[barrier])
        };
    }
}

pub type Scope = (vk::PipelineStageFlags2, vk::AccessFlags2);
pub const EVERYTHING: Scope = (
    vk::PipelineStageFlags2::ALL_COMMANDS,
    vk::AccessFlags2::from_raw(
        vk::AccessFlags2::MEMORY_READ.as_raw() | vk::AccessFlags2::MEMORY_WRITE.as_raw(),
    ),
);

/// A semaphore, with a value if it is a timeline.
pub type Point = (vk::Semaphore, u64);

fn split(points: &[Point]) -> (Vec<vk::Semaphore>, Vec<u64>) {
    points.iter().copied().unzip()
}

pub fn memory_bind(offset: u64, size: u64, place: Place) -> vk::SparseMemoryBind {
    let (memory, tile) = place.unwrap_or_default();
    vk::SparseMemoryBind::default()
        .resource_offset(offset)
        .size(size)
        .memory(memory)
        .memory_offset(tile * TILE)
}

pub fn image_bind(image: &Image, area: Area, place: Place) -> vk::SparseImageMemoryBind {
    let (memory, tile) = place.unwrap_or_default();
    vk::SparseImageMemoryBind {
        subresource: vk::ImageSubresource {
            aspect_mask: image.aspect(),
            mip_level: area.level,
            array_layer: area.layer,
        },
        offset: area.offset(),
        extent: area.extent(),
        memory,
        memory_offset: tile * TILE,
        flags: Default::default(),
    }
}

/// Tiles of one pool; a negative index is NULL.
pub fn places<const N: usize>(pool: vk::DeviceMemory, tiles: [i64; N]) -> [Place; N] {
    tiles.map(|tile| Some((pool, u64::try_from(tile).ok()?)))
}

/// Takes the messages so far, which must be one with this id that contains `text`.
#[track_caller]
pub fn expect_message(fixture: &Fixture, id: &str, text: &str) {
    let messages = fixture.take_messages();
    assert!(
        matches!(&messages[..], [message] if message.id == id && message.text.contains(text)),
        "{messages:?}"
    );
}
