//! Ordinary Vulkan objects, destroyed together.

use std::sync::PoisonError;

use anyhow::{Context, Result};
use ash::prelude::VkResult;
use ash::vk;
use tilebind::Device;
use tilebind::gpu_allocator::MemoryLocation;
use tilebind::gpu_allocator::vulkan::{Allocation, AllocationCreateDesc, AllocationScheme};

type Destroy<T> = unsafe fn(&ash::Device, T, Option<&vk::AllocationCallbacks<'_>>);
type Destructor = Box<dyn FnOnce(&ash::Device)>;

/// Owns objects that live as long as each other. A drop waits for the device, so none belongs on
/// the frame path.
pub struct Objects {
    /// Their device.
    pub device: Device,
    destructors: Vec<Destructor>,
    allocations: Vec<Allocation>,
}

impl Objects {
    /// Owns nothing yet.
    pub fn new(device: &Device) -> Self {
        Self {
            device: device.clone(),
            destructors: Vec::new(),
            allocations: Vec::new(),
        }
    }

    /// Takes over an object that was just created.
    ///
    /// # Safety
    /// The object is this device's, `destroy` is its destructor, and nothing else destroys it.
    pub(crate) unsafe fn own<T: Copy + 'static>(
        &mut self,
        created: VkResult<T>,
        destroy: Destroy<T>,
    ) -> Result<T> {
        let raw = created?;
        // SAFETY: the caller vouches for the pair, and `drop` waits for the device first.
        self.destructors.push(Box::new(move |device| unsafe {
            destroy(device, raw, None)
        }));
        Ok(raw)
    }

    fn allocate(
        &mut self,
        requirements: vk::MemoryRequirements,
        location: MemoryLocation,
    ) -> Result<&Allocation> {
        let desc = AllocationCreateDesc {
            name: "example",
            requirements,
            location,
            linear: location != MemoryLocation::GpuOnly,
            allocation_scheme: AllocationScheme::GpuAllocatorManaged,
        };
        let mut allocator = self
            .device
            .allocator()
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        self.allocations.push(allocator.allocate(&desc)?);
        Ok(&self.allocations[self.allocations.len() - 1])
    }

    /// A dense 2D image.
    pub fn image(
        &mut self,
        format: vk::Format,
        extent: vk::Extent2D,
        mips: u32,
        usage: vk::ImageUsageFlags,
    ) -> Result<vk::Image> {
        let info = vk::ImageCreateInfo::default()
            .image_type(vk::ImageType::TYPE_2D)
            .format(format)
            .extent(extent.into())
            .mip_levels(mips)
            .array_layers(1)
            .samples(vk::SampleCountFlags::TYPE_1)
            .usage(usage);
        let device = self.device.raw().clone();
        // SAFETY: the image is new, and the memory is allocated for it.
        unsafe {
            let image = self.own(device.create_image(&info, None), ash::Device::destroy_image)?;
            let memory = self.allocate(
                device.get_image_memory_requirements(image),
                MemoryLocation::GpuOnly,
            )?;
            device.bind_image_memory(image, memory.memory(), memory.offset())?;
            Ok(image)
        }
    }

    /// A view of every mip of a 2D image, which must outlive `self`.
    pub fn view(&mut self, image: vk::Image, format: vk::Format) -> Result<vk::ImageView> {
        let info = vk::ImageViewCreateInfo::default()
            .image(image)
            .view_type(vk::ImageViewType::TYPE_2D)
            .format(format)
            .subresource_range(every_mip(format));
        let device = self.device.raw();
        // SAFETY: the view is new, and has its image's format.
        unsafe {
            self.own(
                device.create_image_view(&info, None),
                ash::Device::destroy_image_view,
            )
        }
    }
}

pub(super) fn every_mip(format: vk::Format) -> vk::ImageSubresourceRange {
    let aspect = match format {
        vk::Format::D32_SFLOAT => vk::ImageAspectFlags::DEPTH,
        _ => vk::ImageAspectFlags::COLOR,
    };
    vk::ImageSubresourceRange::default()
        .aspect_mask(aspect)
        .level_count(vk::REMAINING_MIP_LEVELS)
        .layer_count(1)
}

impl Drop for Objects {
    fn drop(&mut self) {
        // SAFETY: the queues are used from this thread alone. A lost device is idle too.
        let _ = unsafe { self.device.raw().device_wait_idle() };
        for destroy in self.destructors.drain(..).rev() {
            destroy(self.device.raw());
        }
        let mut allocator = self
            .device
            .allocator()
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        for allocation in self.allocations.drain(..) {
            let _ = allocator.free(allocation);
        }
    }
}

/// A buffer that the host reads and writes.
pub struct HostBuffer {
    /// The buffer, for storage and for transfers.
    pub raw: vk::Buffer,
    size: usize,
    objects: Objects,
}

impl HostBuffer {
    /// A buffer of `size` bytes.
    pub fn new(device: &Device, size: usize) -> Result<Self> {
        use vk::BufferUsageFlags as Usage;
        let info = vk::BufferCreateInfo::default()
            .size(size as u64)
            .usage(Usage::STORAGE_BUFFER | Usage::TRANSFER_SRC | Usage::TRANSFER_DST);
        let (mut objects, device) = (Objects::new(device), device.raw());
        // SAFETY: the buffer is new, and the memory is allocated for it.
        unsafe {
            let raw = objects.own(
                device.create_buffer(&info, None),
                ash::Device::destroy_buffer,
            )?;
            let memory = objects.allocate(
                device.get_buffer_memory_requirements(raw),
                MemoryLocation::GpuToCpu,
            )?;
            device.bind_buffer_memory(raw, memory.memory(), memory.offset())?;
            Ok(Self { raw, size, objects })
        }
    }

    /// The contents. The device must be done with them.
    pub fn bytes(&mut self) -> Result<&mut [u8]> {
        let mapped = self.objects.allocations[0].mapped_slice_mut();
        Ok(&mut mapped.context("a host buffer is not mapped")?[..self.size])
    }
}
