//! What a physical device says of itself.

use std::ffi::c_void;

use ash::vk;
use tilebind_model::format::FormatInfo;

use super::driver::MAX_RESOURCE_BYTES;
use super::memory::{SPARSE_BUFFER, SPARSE_IMAGE};
use super::{Emulation, emulates, tiling};
use crate::loader::ffi::{enumerate, find};
use crate::loader::{Instance, hooks};

/// Sparse resources take addresses only, and a process has far more than this.
const ADDRESS_SPACE: u64 = 1 << 40;
/// The sample counts that both drivers have.
const SAMPLES: vk::SampleCountFlags = vk::SampleCountFlags::from_raw(0b101);

/// Every sparse feature, with whether the layer provides it.
pub fn sparse_features(features: &mut vk::PhysicalDeviceFeatures) -> [(&mut vk::Bool32, bool); 11] {
    [
        (&mut features.sparse_binding, true),
        (&mut features.sparse_residency_buffer, true),
        (&mut features.sparse_residency_image2_d, true),
        (&mut features.sparse_residency_image3_d, true),
        (&mut features.sparse_residency_aliased, true),
        (&mut features.sparse_residency4_samples, true),
        (&mut features.sparse_residency2_samples, false),
        (&mut features.sparse_residency8_samples, false),
        (&mut features.sparse_residency16_samples, false),
        (&mut features.shader_resource_residency, false),
        (&mut features.shader_resource_min_lod, false),
    ]
}

fn patch_features(
    instance: &Instance<Emulation>,
    physical: vk::PhysicalDevice,
    features: &mut vk::PhysicalDeviceFeatures,
) {
    if emulates(instance, physical).is_some() {
        sparse_features(features)
            .into_iter()
            .for_each(|(feature, provided)| *feature = provided.into());
    }
}

fn patch_properties(
    instance: &Instance<Emulation>,
    physical: vk::PhysicalDevice,
    properties: &mut vk::PhysicalDeviceProperties,
) {
    if emulates(instance, physical).is_some() {
        properties.limits.sparse_address_space_size = ADDRESS_SPACE;
        properties.sparse_properties = vk::PhysicalDeviceSparseProperties::default()
            .residency_standard2_d_block_shape(true)
            .residency_standard2_d_multisample_block_shape(true)
            .residency_standard3_d_block_shape(true)
            .residency_aligned_mip_size(instance.config.aligned_mips)
            .residency_non_resident_strict(!instance.config.non_strict);
    }
}

/// Why the layer cannot make a sparse image that the driver could make dense.
pub fn unsupported(
    info: &vk::PhysicalDeviceImageFormatInfo2<'_>,
    samples: vk::SampleCountFlags,
    external: bool,
) -> Option<&'static str> {
    let shape = || FormatInfo::of(info.format)?.tile_shape(info.ty, samples);
    Some(if external {
        "sparse resources in external memory are not emulated"
    } else if info.flags.contains(vk::ImageCreateFlags::DISJOINT) {
        "disjoint sparse images are not emulated"
    } else if info.usage.contains(vk::ImageUsageFlags::HOST_TRANSFER_EXT) {
        "host copies of sparse images are not emulated"
    } else if !info.flags.contains(vk::ImageCreateFlags::SPARSE_RESIDENCY) {
        return None;
    } else if info.tiling != vk::ImageTiling::OPTIMAL {
        "sparse residency needs optimal tiling"
    } else if info
        .flags
        .contains(vk::ImageCreateFlags::TYPE_2D_ARRAY_COMPATIBLE)
    {
        "2D views of a partly resident 3D image are not emulated"
    } else if shape().is_none() || !SAMPLES.contains(samples) {
        "this format, image type and sample count have no standard tile shape"
    } else {
        return None;
    })
}

/// Answers a query about sparse images from the driver's answer for dense ones.
///
/// # Safety
/// `ask` fills `out` when it succeeds.
unsafe fn image_format(
    info: &vk::PhysicalDeviceImageFormatInfo2<'_>,
    external: bool,
    out: *mut vk::ImageFormatProperties,
    ask: impl FnOnce(vk::ImageCreateFlags) -> vk::Result,
) -> vk::Result {
    let result = match unsupported(info, vk::SampleCountFlags::TYPE_1, external) {
        Some(_) => vk::Result::ERROR_FORMAT_NOT_SUPPORTED,
        None => ask(info.flags & !SPARSE_IMAGE),
    };
    // SAFETY: the caller's promise.
    unsafe {
        if result == vk::Result::SUCCESS {
            (*out).sample_counts &= SAMPLES;
            (*out).max_resource_size = MAX_RESOURCE_BYTES;
        } else {
            out.write(Default::default());
        }
    }
    result
}

fn sparse_format(
    instance: &Instance<Emulation>,
    physical: vk::PhysicalDevice,
    info: &vk::PhysicalDeviceSparseImageFormatInfo2<'_>,
) -> Option<Vec<vk::SparseImageFormatProperties>> {
    let vk::PhysicalDeviceSparseImageFormatInfo2 {
        format,
        ty,
        samples,
        usage,
        tiling,
        ..
    } = *info;
    let query = vk::PhysicalDeviceImageFormatInfo2 {
        format,
        ty,
        tiling,
        usage,
        flags: SPARSE_IMAGE,
        ..Default::default()
    };
    if unsupported(&query, samples, false).is_some() {
        return None;
    }
    // SAFETY: the arguments are those of the program's own query.
    let dense = unsafe {
        instance.next.get_physical_device_image_format_properties(
            physical,
            format,
            ty,
            tiling,
            usage,
            Default::default(),
        )
    };
    if !dense.ok()?.sample_counts.contains(samples) {
        return None;
    }
    tiling::format_properties(format, ty, samples, &instance.config)
}

/// The queue families: the driver's, with sparse binding in each or in one more.
fn families(
    instance: &Instance<Emulation>,
    physical: vk::PhysicalDevice,
) -> Vec<vk::QueueFamilyProperties> {
    // SAFETY: the physical device is the instance's own.
    let mut families = unsafe {
        instance
            .next
            .get_physical_device_queue_family_properties(physical)
    };
    families.truncate(1);
    let sparse = vk::QueueFlags::SPARSE_BINDING;
    for family in &mut families {
        family.queue_count = 1;
        family.queue_flags = family.queue_flags & !sparse
            | if instance.config.separate_queue {
                Default::default()
            } else {
                sparse
            };
    }
    if instance.config.separate_queue {
        families.push(
            vk::QueueFamilyProperties::default()
                .queue_flags(sparse)
                .queue_count(1),
        );
    }
    families
}

/// Whether a family is the layer's own, which cannot present.
fn is_added(instance: &Instance<Emulation>, physical: vk::PhysicalDevice, family: u32) -> bool {
    family == super::family::INDEX && emulates(instance, physical).is_some()
}

hooks!(
    /// Each query is left alone where the layer does not emulate.
    impl Instance<Emulation> {
        fn vkGetPhysicalDeviceFeatures(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            out: *mut vk::PhysicalDeviceFeatures,
        ) {
            next(physical, out);
            patch_features(cx, physical, &mut *out);
        }

        fn vkGetPhysicalDeviceFeatures2(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            out: *mut vk::PhysicalDeviceFeatures2<'_>,
        ) {
            next(physical, out);
            patch_features(cx, physical, &mut (*out).features);
        }

        fn vkGetPhysicalDeviceProperties(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            out: *mut vk::PhysicalDeviceProperties,
        ) {
            next(physical, out);
            patch_properties(cx, physical, &mut *out);
        }

        fn vkGetPhysicalDeviceProperties2(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            out: *mut vk::PhysicalDeviceProperties2<'_>,
        ) {
            next(physical, out);
            patch_properties(cx, physical, &mut (*out).properties);
        }

        fn vkGetPhysicalDeviceQueueFamilyProperties(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            count: *mut u32,
            out: *mut vk::QueueFamilyProperties,
        ) {
            match emulates(cx, physical) {
                Some(_) => enumerate(&families(cx, physical), count, out, |out, family| {
                    *out = *family
                }),
                None => next(physical, count, out),
            }
        }

        fn vkGetPhysicalDeviceQueueFamilyProperties2(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            count: *mut u32,
            out: *mut vk::QueueFamilyProperties2<'_>,
        ) {
            if emulates(cx, physical).is_none() {
                return next(physical, count, out);
            }
            enumerate(&families(cx, physical), count, out, |out, family| {
                // The driver fills in the chain, as for its own family.
                next(physical, &mut 1, out);
                out.queue_family_properties = *family;
            });
        }

        fn vkGetPhysicalDeviceImageFormatProperties(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            format: vk::Format,
            ty: vk::ImageType,
            tiling: vk::ImageTiling,
            usage: vk::ImageUsageFlags,
            flags: vk::ImageCreateFlags,
            out: *mut vk::ImageFormatProperties,
        ) -> vk::Result {
            let ask = |flags| next(physical, format, ty, tiling, usage, flags, out);
            if !flags.intersects(SPARSE_IMAGE) || emulates(cx, physical).is_none() {
                return ask(flags);
            }
            let info = vk::PhysicalDeviceImageFormatInfo2 {
                format,
                ty,
                tiling,
                usage,
                flags,
                ..Default::default()
            };
            image_format(&info, false, out, ask)
        }

        fn vkGetPhysicalDeviceImageFormatProperties2(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            info: *const vk::PhysicalDeviceImageFormatInfo2<'_>,
            out: *mut vk::ImageFormatProperties2<'_>,
        ) -> vk::Result {
            if !(*info).flags.intersects(SPARSE_IMAGE) || emulates(cx, physical).is_none() {
                return next(physical, info, out);
            }
            let external = find::<vk::PhysicalDeviceExternalImageFormatInfo<'_>>((*info).p_next);
            let external = external.is_some_and(|external| !external.handle_type.is_empty());
            let ask = |flags| next(physical, &(*info).flags(flags), out);
            image_format(
                &*info,
                external,
                &raw mut (*out).image_format_properties,
                ask,
            )
        }

        fn vkGetPhysicalDeviceSparseImageFormatProperties(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            format: vk::Format,
            ty: vk::ImageType,
            samples: vk::SampleCountFlags,
            usage: vk::ImageUsageFlags,
            tiling: vk::ImageTiling,
            count: *mut u32,
            out: *mut vk::SparseImageFormatProperties,
        ) {
            if emulates(cx, physical).is_none() {
                return next(physical, format, ty, samples, usage, tiling, count, out);
            }
            let info = vk::PhysicalDeviceSparseImageFormatInfo2 {
                format,
                ty,
                samples,
                usage,
                tiling,
                ..Default::default()
            };
            let items = sparse_format(cx, physical, &info).unwrap_or_default();
            enumerate(&items, count, out, |out, item| *out = *item);
        }

        fn vkGetPhysicalDeviceSparseImageFormatProperties2(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            info: *const vk::PhysicalDeviceSparseImageFormatInfo2<'_>,
            count: *mut u32,
            out: *mut vk::SparseImageFormatProperties2<'_>,
        ) {
            if emulates(cx, physical).is_none() {
                return next(physical, info, count, out);
            }
            let items = sparse_format(cx, physical, &*info).unwrap_or_default();
            enumerate(&items, count, out, |out, item| out.properties = *item);
        }

        fn vkGetPhysicalDeviceExternalBufferProperties(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            info: *const vk::PhysicalDeviceExternalBufferInfo<'_>,
            out: *mut vk::ExternalBufferProperties<'_>,
        ) {
            if !(*info).flags.intersects(SPARSE_BUFFER) || emulates(cx, physical).is_none() {
                return next(physical, info, out);
            }
            (*out).external_memory_properties = vk::ExternalMemoryProperties::default()
                .compatible_handle_types((*info).handle_type);
        }

        fn vkGetPhysicalDeviceSurfaceSupportKHR(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            family: u32,
            surface: vk::SurfaceKHR,
            out: *mut vk::Bool32,
        ) -> vk::Result {
            if !is_added(cx, physical, family) {
                return next(physical, family, surface, out);
            }
            *out = vk::FALSE;
            vk::Result::SUCCESS
        }

        fn vkGetPhysicalDeviceXcbPresentationSupportKHR(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            family: u32,
            connection: *mut c_void,
            visual: vk::xcb_visualid_t,
        ) -> vk::Bool32 {
            (!is_added(cx, physical, family) && next(physical, family, connection, visual) != 0)
                .into()
        }

        fn vkGetPhysicalDeviceXlibPresentationSupportKHR(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            family: u32,
            display: *mut c_void,
            visual: std::ffi::c_ulong,
        ) -> vk::Bool32 {
            (!is_added(cx, physical, family) && next(physical, family, display, visual) != 0).into()
        }

        fn vkGetPhysicalDeviceWaylandPresentationSupportKHR(
            cx: _,
            next: _,
            physical: vk::PhysicalDevice,
            family: u32,
            display: *mut c_void,
        ) -> vk::Bool32 {
            (!is_added(cx, physical, family) && next(physical, family, display) != 0).into()
        }
    }
);
