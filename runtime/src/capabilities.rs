//! What the runtime needs of a device, and what it offers on one.

use ash::vk;
use tilebind_model::error::{Error, Result};

/// Direct3D's tiled-resources tiers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Tier {
    /// Buffers and 2D images. Shaders may read anything from NULL tiles.
    One = 1,
    /// Also strict NULL tiles, residency feedback, LOD clamps, min/max filters and ragged standard mips.
    Two = 2,
    /// Also 3D images.
    Three = 3,
}

/// What a device offers with the features that it has enabled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// The highest tier that it meets in full. It may have parts of a higher one, such as 3D images.
    pub tier: Tier,
    /// Whether NULL tiles read zero and drop writes in the renderer's own commands and shaders.
    /// In the runtime's commands they always do.
    pub strict_null_tiles: bool,
    /// The most bytes that all tiled resources together can span.
    pub address_space: u64,
}

/// The features and queues that a renderer must create its device with.
///
/// The instance and the device must be Vulkan 1.3.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Requirements {
    /// A family with graphics. The renderer may choose another such family.
    pub graphics_family: u32,
    /// A family with sparse binding; `graphics_family` if that has it.
    pub sparse_family: u32,
    supported: vk::PhysicalDeviceFeatures,
}

impl Requirements {
    /// Looks at a physical device. Fails with [`Error::Unsupported`], naming what it lacks.
    ///
    /// # Safety
    /// `physical_device` must come from `instance`.
    pub unsafe fn query(
        instance: &ash::Instance,
        physical_device: vk::PhysicalDevice,
    ) -> Result<Self> {
        // SAFETY: the caller vouches for the handle.
        let (properties, supported, families) = unsafe {
            (
                instance.get_physical_device_properties(physical_device),
                instance.get_physical_device_features(physical_device),
                instance.get_physical_device_queue_family_properties(physical_device),
            )
        };
        let lacks = |what: &str| {
            let name = properties
                .device_name_as_c_str()
                .unwrap_or_default()
                .to_string_lossy();
            Error::Unsupported(format!("{name} has no {what}"))
        };
        let family = |flags: vk::QueueFlags| {
            let index = families
                .iter()
                .position(|family| family.queue_count > 0 && family.queue_flags.contains(flags));
            index.map(|index| index as u32)
        };
        let both = family(vk::QueueFlags::GRAPHICS | vk::QueueFlags::SPARSE_BINDING);
        let sparse_family = both
            .or(family(vk::QueueFlags::SPARSE_BINDING))
            .ok_or_else(|| lacks("sparse binding queue"))?;
        let graphics_family = both
            .or(family(vk::QueueFlags::GRAPHICS))
            .ok_or_else(|| lacks("graphics queue"))?;
        if properties.api_version < vk::API_VERSION_1_3 {
            return Err(lacks("Vulkan 1.3"));
        }
        if let Some(feature) = missing_feature(&supported) {
            return Err(lacks(feature));
        }
        if properties
            .sparse_properties
            .residency_standard2_d_block_shape
            == vk::FALSE
        {
            return Err(lacks("standard tile shapes"));
        }
        Ok(Self {
            graphics_family,
            sparse_family,
            supported,
        })
    }

    /// Turns on the features that the runtime needs, and those that it can use and the device has.
    /// It turns none off.
    pub fn enable(
        &self,
        features: &mut vk::PhysicalDeviceFeatures,
        vulkan12: &mut vk::PhysicalDeviceVulkan12Features<'_>,
        vulkan13: &mut vk::PhysicalDeviceVulkan13Features<'_>,
    ) {
        macro_rules! take {
            ($($feature:ident),*) => { $(features.$feature |= self.supported.$feature;)* };
        }
        take!(
            sparse_binding,
            sparse_residency_buffer,
            sparse_residency_image2_d,
            sparse_residency_aliased
        );
        take!(
            sparse_residency_image3_d,
            sparse_residency2_samples,
            sparse_residency4_samples
        );
        take!(
            sparse_residency8_samples,
            sparse_residency16_samples,
            texture_compression_bc
        );
        take!(shader_resource_residency, shader_resource_min_lod);
        vulkan12.timeline_semaphore = vk::TRUE;
        vulkan13.synchronization2 = vk::TRUE;
        vulkan13.dynamic_rendering = vk::TRUE;
    }
}

/// The first feature that the runtime needs and `features` lacks.
pub(crate) fn missing_feature(features: &vk::PhysicalDeviceFeatures) -> Option<&'static str> {
    let needed = [
        (features.sparse_binding, "sparseBinding"),
        (features.sparse_residency_buffer, "sparseResidencyBuffer"),
        (features.sparse_residency_image2_d, "sparseResidencyImage2D"),
        (features.sparse_residency_aliased, "sparseResidencyAliased"),
    ];
    needed
        .into_iter()
        .find(|row| row.0 == vk::FALSE)
        .map(|row| row.1)
}

impl Capabilities {
    pub(crate) fn new(
        features: &vk::PhysicalDeviceFeatures,
        properties: &vk::PhysicalDeviceProperties,
        min_max: vk::Bool32,
    ) -> Self {
        let sparse = properties.sparse_properties;
        let two = features.shader_resource_residency
            & features.shader_resource_min_lod
            & min_max
            & sparse.residency_non_resident_strict
            & !sparse.residency_aligned_mip_size;
        let three = features.sparse_residency_image3_d & sparse.residency_standard3_d_block_shape;
        Self {
            tier: match (two, three) {
                (vk::FALSE, _) => Tier::One,
                (_, vk::FALSE) => Tier::Two,
                _ => Tier::Three,
            },
            strict_null_tiles: sparse.residency_non_resident_strict == vk::TRUE,
            address_space: properties.limits.sparse_address_space_size,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tier_needs_every_one_of_its_parts() {
        let features = vk::PhysicalDeviceFeatures::default()
            .shader_resource_residency(true)
            .shader_resource_min_lod(true);
        let sparse = vk::PhysicalDeviceSparseProperties::default()
            .residency_non_resident_strict(true)
            .residency_standard3_d_block_shape(true);
        let tier = |features, sparse, min_max| {
            Capabilities::new(
                &features,
                &vk::PhysicalDeviceProperties::default().sparse_properties(sparse),
                min_max,
            )
            .tier
        };
        assert_eq!(tier(features, sparse, 1), Tier::Two);
        let features = features.sparse_residency_image3_d(true);
        assert_eq!(tier(features, sparse, 1), Tier::Three);
        assert_eq!(tier(features, sparse, 0), Tier::One);
        assert_eq!(
            tier(features.shader_resource_min_lod(false), sparse, 1),
            Tier::One
        );
        assert_eq!(
            tier(features, sparse.residency_aligned_mip_size(true), 1),
            Tier::One
        );
        assert_eq!(
            tier(features, sparse.residency_non_resident_strict(false), 1),
            Tier::One
        );
    }
}
