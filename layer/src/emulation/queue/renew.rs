//! Makes the driver renew the texels that it derives from an image, after the host has changed it.
//!
//! The driver notices only commands, so one writes the subresource's first block with itself.

use ash::{prelude::VkResult, vk};

use crate::emulation::commands::allocate;
use crate::emulation::space::Renewal;
use crate::loader::SetLoaderData;

#[derive(Clone, Copy, Default)]
pub struct Renewer {
    pub commands: vk::CommandBuffer,
    pool: vk::CommandPool,
    /// Holds one block.
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
}

impl Renewer {
    /// # Safety
    /// The device has a queue in family 0.
    pub unsafe fn new(device: &ash::Device, set_loader_data: SetLoaderData) -> VkResult<Self> {
        let mut this = Self::default();
        // SAFETY: the caller's promise; each object is made from those before it.
        let mut create = || unsafe {
            this.pool = device.create_command_pool(&Default::default(), None)?;
            this.commands = allocate(
                device,
                set_loader_data,
                this.pool,
                vk::CommandBufferLevel::PRIMARY,
            )?;
            let usage = vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST;
            this.buffer = device
                .create_buffer(&vk::BufferCreateInfo::default().size(16).usage(usage), None)?;
            let needs = device.get_buffer_memory_requirements(this.buffer);
            let info = vk::MemoryAllocateInfo::default()
                .allocation_size(needs.size)
                .memory_type_index(needs.memory_type_bits.trailing_zeros());
            this.memory = device.allocate_memory(&info, None)?;
            device.bind_buffer_memory(this.buffer, this.memory, 0)
        };
        // SAFETY: nothing has used the objects.
        create().inspect_err(|_| unsafe { this.destroy(device) })?;
        Ok(this)
    }

    /// # Safety
    /// The command buffer is not pending.
    pub unsafe fn destroy(&self, device: &ash::Device) {
        // SAFETY: the caller's promise. Null handles are ignored.
        unsafe {
            device.destroy_command_pool(self.pool, None);
            device.destroy_buffer(self.buffer, None);
            device.free_memory(self.memory, None);
        }
    }

    /// # Safety
    /// The command buffer is not pending, and the images are alive.
    pub unsafe fn record(&self, device: &ash::Device, renewals: &[Renewal]) -> VkResult<()> {
        const WRITABLE: vk::ImageLayout = vk::ImageLayout::TRANSFER_DST_OPTIMAL;
        let (commands, all) = (self.commands, vk::PipelineStageFlags::ALL_COMMANDS);
        let any = vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE;
        let memory = [vk::MemoryBarrier::default()
            .src_access_mask(any)
            .dst_access_mask(any)];
        // SAFETY: the caller's promise.
        unsafe {
            device.reset_command_pool(self.pool, Default::default())?;
            device.begin_command_buffer(commands, &Default::default())?;
            for renewal in renewals {
                let barrier = |old, new| {
                    let range = vk::ImageSubresourceRange {
                        aspect_mask: renewal.subresource.aspect_mask,
                        base_mip_level: renewal.subresource.mip_level,
                        level_count: 1,
                        base_array_layer: renewal.subresource.base_array_layer,
                        layer_count: 1,
                    };
                    let image = vk::ImageMemoryBarrier::default()
                        .src_access_mask(any)
                        .dst_access_mask(any)
                        .old_layout(old)
                        .new_layout(new)
                        .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                        .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                        .image(renewal.image)
                        .subresource_range(range);
                    device.cmd_pipeline_barrier(
                        commands,
                        all,
                        all,
                        Default::default(),
                        &memory,
                        &[],
                        &[image],
                    );
                };
                device.cmd_update_buffer(commands, self.buffer, 0, &renewal.block);
                barrier(renewal.layout, WRITABLE);
                let region = vk::BufferImageCopy::default()
                    .image_subresource(renewal.subresource)
                    .image_extent(renewal.extent);
                device.cmd_copy_buffer_to_image(
                    commands,
                    self.buffer,
                    renewal.image,
                    WRITABLE,
                    &[region],
                );
                // No transition leads back to `UNDEFINED`, but the program's own starts from any.
                let undefined = renewal.layout == vk::ImageLayout::UNDEFINED;
                barrier(WRITABLE, if undefined { WRITABLE } else { renewal.layout });
            }
            device.end_command_buffer(commands)
        }
    }
}
