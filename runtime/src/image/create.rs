//! Checks an image's description against the device and makes the image. The support queries run
//! this same code, so they cannot disagree with creation.

use std::sync::Arc;

use ash::vk::{self, ImageCreateFlags as Flags, ImageLayout as Layout, ImageUsageFlags as Usage};
use tilebind_model::error::{Argument, Error, Result, aligned, at_most, equal, require};
use tilebind_model::format::FormatInfo;
use tilebind_model::limits::MAX_ZERO_BACKED_TILES;
use tilebind_model::rules::is_target;
use tilebind_model::tiling::{self, ImageShape, Tail};
use tilebind_model::{TILE_BYTES, policy};

use crate::desc::ImageDesc;
use crate::quirks::Quirk;
use crate::resource::{Raw, reserve_addresses};
use crate::vulkan::Vulkan;

const DESC: Argument = Argument::new("desc");

/// Checks `desc` and makes its image.
pub(crate) fn create_raw(vulkan: &Arc<Vulkan>, desc: &ImageDesc<'_>) -> Result<Raw<vk::Image>> {
    vulkan.alive()?;
    let &ImageDesc {
        image_type,
        format,
        extent,
        mips,
        layers,
        samples,
        ..
    } = desc;
    let shape = ImageShape {
        image_type,
        format,
        samples,
        extent: [extent.width, extent.height, extent.depth],
        mips,
        layers,
    };
    // The driver must not see nonsense, so the image is first tiled as if nothing were packed.
    let unpacked = tiling::of_image(&shape, None)?;
    let format_info = FormatInfo::of(format).ok_or_else(|| unsupported(desc, "its format"))?;
    policy::check(desc.stale_policy, &unpacked)?;
    check_use(desc, format_info)?;

    let info = vk::ImageCreateInfo::default()
        .flags(desc.flags | Flags::SPARSE_BINDING | Flags::SPARSE_RESIDENCY | Flags::SPARSE_ALIASED)
        .image_type(image_type)
        .format(format)
        .extent(extent)
        .mip_levels(mips)
        .array_layers(layers)
        .samples(samples)
        .usage(desc.usage | Usage::TRANSFER_SRC | Usage::TRANSFER_DST)
        .sharing_mode(vulkan.sharing_mode())
        .queue_family_indices(&vulkan.sharing);
    check_device(vulkan, desc, &info)?;
    let first_mip = unpacked.bytes_in(unpacked.subresource_box(0)?)?;
    let least_bytes = first_mip * u64::from(layers * samples.as_raw());
    at_most(
        DESC.dot("bytes"),
        least_bytes,
        vulkan.capabilities.address_space,
    )?;

    let mut requirements = vk::MemoryRequirements2::default();
    let query = vk::DeviceImageMemoryRequirements::default().create_info(&info);
    // SAFETY: the checks above cover the valid usage of `VkImageCreateInfo`.
    unsafe {
        vulkan
            .device
            .get_device_image_memory_requirements(&query, &mut requirements)
    };
    let bytes = requirements.memory_requirements.size.max(least_bytes);
    at_most(DESC.dot("bytes"), bytes, vulkan.capabilities.address_space)?;
    let addresses = reserve_addresses(vulkan, bytes)?;
    // SAFETY: as above, and the image fits the address space.
    let (handle, requirements, aspects) = unsafe {
        let handle = vulkan.own(desc.name, vulkan.device.create_image(&info, None))?;
        let requirements = vulkan.device.get_image_memory_requirements(handle.raw);
        let aspects = vulkan
            .device
            .get_image_sparse_memory_requirements(handle.raw);
        (handle, requirements, aspects)
    };

    let aspect = aspects.iter().find(|aspect| {
        let mask = aspect.format_properties.aspect_mask;
        mask.contains(format_info.aspect)
            || mask == vk::ImageAspectFlags::COLOR
                && vulkan.quirks.contains(&Quirk::DepthReportedAsColour)
    });
    let aspect = aspect.ok_or_else(|| unsupported(desc, "sparse residency for it"))?;
    let vk::Extent3D {
        width,
        height,
        depth,
    } = aspect.format_properties.image_granularity;
    let side = format_info.block_side;
    let standard = [width, height, depth] == unpacked.tile_shape()
        || [width * side, height * side, depth] == unpacked.tile_shape()
            && vulkan.quirks.contains(&Quirk::GranularityInBlocks);
    if !standard || !TILE_BYTES.is_multiple_of(requirements.alignment) {
        return Err(unsupported(desc, "the standard tile shape for it"));
    }

    let single = aspect
        .format_properties
        .flags
        .contains(vk::SparseImageFormatFlags::SINGLE_MIPTAIL);
    let tail = Tail {
        first_mip: aspect.image_mip_tail_first_lod,
        bytes: aspect.image_mip_tail_size,
        offset: aspect.image_mip_tail_offset,
        stride: (!single).then_some(aspect.image_mip_tail_stride),
    };
    let tiling = tiling::of_image(&shape, Some(tail))?;
    if desc.zero_null_tiles {
        at_most(
            DESC.dot("tiles"),
            tiling.tile_count(),
            MAX_ZERO_BACKED_TILES,
        )?;
    }
    Ok(Raw {
        handle,
        requirements,
        tiling,
        addresses,
    })
}

fn unsupported(desc: &ImageDesc<'_>, lack: &str) -> Error {
    let ImageDesc {
        image_type,
        format,
        usage,
        samples,
        ..
    } = desc;
    Error::Unsupported(format!(
        "a tiled {image_type:?} image of {format:?} with usage {usage:?} and {} samples: the device lacks {lack}",
        samples.as_raw()
    ))
}

/// The rules that hold on every device.
fn check_use(desc: &ImageDesc<'_>, format: FormatInfo) -> Result<()> {
    let shader = Usage::SAMPLED | Usage::INPUT_ATTACHMENT;
    let attachment = Usage::COLOR_ATTACHMENT | Usage::DEPTH_STENCIL_ATTACHMENT;
    let known = Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::STORAGE | shader | attachment;
    let usage = DESC.dot("usage");
    require(
        known.contains(desc.usage),
        usage,
        "has a bit that a tiled image cannot have",
    )?;
    require(
        (Flags::CUBE_COMPATIBLE | Flags::MUTABLE_FORMAT).contains(desc.flags),
        DESC.dot("flags"),
        "has a bit that a tiled image cannot have",
    )?;
    let foreign = if format.aspect == vk::ImageAspectFlags::DEPTH {
        Usage::COLOR_ATTACHMENT
    } else {
        Usage::DEPTH_STENCIL_ATTACHMENT
    };
    require(
        !desc.usage.intersects(foreign),
        usage,
        "has an attachment usage that does not suit the format",
    )?;
    require(
        !(desc.zero_null_tiles && desc.usage.intersects(attachment | Usage::STORAGE)),
        DESC.dot("zero_null_tiles"),
        "is for read-only images, but the usage lets shaders write this one",
    )?;

    let flat = desc.image_type == vk::ImageType::TYPE_2D;
    if is_target(desc.usage) && !flat {
        return Err(Error::Unsupported(
            "Vulkan cannot render to a sparse 3D image".into(),
        ));
    }
    if desc.flags.contains(Flags::CUBE_COMPATIBLE) {
        require(
            flat && desc.samples == vk::SampleCountFlags::TYPE_1,
            DESC.dot("flags"),
            "asks for a cube, which is 2D with one sample",
        )?;
        equal(DESC.dot("height"), desc.extent.height, desc.extent.width)?;
        aligned(DESC.dot("layers"), desc.layers.into(), 6)?;
    }

    let suits = match desc.layout {
        Layout::GENERAL | Layout::TRANSFER_SRC_OPTIMAL | Layout::TRANSFER_DST_OPTIMAL => true,
        Layout::SHADER_READ_ONLY_OPTIMAL => desc.usage.intersects(shader),
        Layout::READ_ONLY_OPTIMAL => desc
            .usage
            .intersects(shader | Usage::DEPTH_STENCIL_ATTACHMENT),
        Layout::ATTACHMENT_OPTIMAL => desc.usage.intersects(attachment),
        Layout::COLOR_ATTACHMENT_OPTIMAL => desc.usage.contains(Usage::COLOR_ATTACHMENT),
        Layout::DEPTH_STENCIL_ATTACHMENT_OPTIMAL | Layout::DEPTH_STENCIL_READ_ONLY_OPTIMAL => {
            desc.usage.contains(Usage::DEPTH_STENCIL_ATTACHMENT)
        }
        _ => false,
    };
    require(
        suits,
        DESC.dot("layout"),
        "is not one that an image with this usage can rest in",
    )
}

fn check_device(
    vulkan: &Vulkan,
    desc: &ImageDesc<'_>,
    info: &vk::ImageCreateInfo<'_>,
) -> Result<()> {
    let features = &vulkan.features;
    let (enabled, feature) = match (desc.image_type, desc.samples.as_raw()) {
        (vk::ImageType::TYPE_3D, _) => {
            (features.sparse_residency_image3_d, "sparseResidencyImage3D")
        }
        (_, 1) => (features.sparse_residency_image2_d, "sparseResidencyImage2D"),
        _ if desc.usage.contains(Usage::STORAGE)
            && features.shader_storage_image_multisample == vk::FALSE =>
        {
            (vk::FALSE, "shaderStorageImageMultisample")
        }
        (_, 2) => (
            features.sparse_residency2_samples,
            "sparseResidency2Samples",
        ),
        (_, 4) => (
            features.sparse_residency4_samples,
            "sparseResidency4Samples",
        ),
        (_, 8) => (
            features.sparse_residency8_samples,
            "sparseResidency8Samples",
        ),
        _ => (
            features.sparse_residency16_samples,
            "sparseResidency16Samples",
        ),
    };
    if enabled == vk::FALSE {
        return Err(unsupported(desc, feature));
    }

    let (instance, physical) = (&vulkan.instance, vulkan.physical_device);
    let &vk::ImageCreateInfo {
        format,
        image_type,
        tiling,
        usage,
        flags,
        samples,
        ..
    } = info;
    // SAFETY: every enum and flag was checked to be a core one.
    let most = match unsafe {
        instance.get_physical_device_image_format_properties(
            physical, format, image_type, tiling, usage, flags,
        )
    } {
        Err(vk::Result::ERROR_FORMAT_NOT_SUPPORTED) => {
            return Err(unsupported(desc, "this format for this usage"));
        }
        result => vulkan.check(result)?,
    };
    // SAFETY: as above, and the sample count is among those that the query before allowed.
    let sparse = || unsafe {
        instance.get_physical_device_sparse_image_format_properties(
            physical, format, image_type, samples, usage, tiling,
        )
    };
    if !most.sample_counts.contains(samples) || sparse().is_empty() {
        return Err(unsupported(desc, "sparse residency for it"));
    }

    let mut extent = most.max_extent;
    if usage.intersects(
        Usage::COLOR_ATTACHMENT | Usage::DEPTH_STENCIL_ATTACHMENT | Usage::INPUT_ATTACHMENT,
    ) {
        extent.width = extent.width.min(vulkan.limits.max_framebuffer_width);
        extent.height = extent.height.min(vulkan.limits.max_framebuffer_height);
    }
    at_most(DESC.dot("width"), desc.extent.width, extent.width)?;
    at_most(DESC.dot("height"), desc.extent.height, extent.height)?;
    at_most(DESC.dot("depth"), desc.extent.depth, extent.depth)?;
    at_most(DESC.dot("mips"), desc.mips, most.max_mip_levels)?;
    at_most(DESC.dot("layers"), desc.layers, most.max_array_layers)
}
