//! The drivers that the layer can emulate on, and what it must know about each.
//!
//! Both run on the CPU and reach their memory through the process's own page tables, so
//! changing those changes what they see. Both store an image row by row, where
//! `vkGetImageSubresourceLayout2EXT` says, even in optimal tiling. Vulkan promises neither, so a
//! driver gets a row here only once the test suite passes on it.

use ash::vk::{self, ExternalMemoryHandleTypeFlags as Memory};
use tilebind_model::TILE_BYTES;

/// Where a multisampled image keeps each sample.
#[derive(Clone, Copy, Debug)]
pub enum Samples {
    /// One after the other within each subresource.
    WithinSubresource,
    /// In a whole copy of the image each.
    WholeImages,
}

#[derive(Debug)]
pub struct Driver {
    vendor: u32,
    pub samples: Samples,
    /// The kind of external memory that is a whole mapping, with no page committed before its use.
    /// With `HOST_ALLOCATION_EXT` the layer makes the mapping; with `OPAQUE_FD` the driver does.
    pub memory: Memory,
    /// The largest allocation that succeeds. A larger sparse resource is bound to imported host
    /// memory of this size with more pages behind it, which the driver never checks.
    pub max_allocation: u64,
    /// The driver samples a compressed image from a decoded copy, and a cube from faces with a
    /// border of one texel. It renews them only after a command has written the subresource.
    pub derives_texels: bool,
}

/// The most bytes in one sparse resource. Both drivers address texels with signed 32-bit offsets.
pub const MAX_RESOURCE_BYTES: u64 = 1 << 31;

const DRIVERS: &[Driver] = &[
    // SwiftShader 5.0.
    Driver {
        vendor: 0x1ae0,
        samples: Samples::WithinSubresource,
        // It imports host memory too, but says that no buffer or image can be bound to that.
        memory: Memory::OPAQUE_FD,
        max_allocation: (1 << 30) - TILE_BYTES,
        derives_texels: true,
    },
    // lavapipe of Mesa 25.0.
    Driver {
        vendor: vk::VendorId::MESA.as_raw() as u32,
        samples: Samples::WholeImages,
        memory: Memory::HOST_ALLOCATION_EXT,
        max_allocation: 1 << 31,
        derives_texels: false,
    },
];

impl Driver {
    pub fn of(properties: &vk::PhysicalDeviceProperties) -> Option<&'static Self> {
        let on_cpu = properties.device_type == vk::PhysicalDeviceType::CPU;
        DRIVERS
            .iter()
            .find(|driver| on_cpu && driver.vendor == properties.vendor_id)
    }
}
