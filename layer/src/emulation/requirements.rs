//! The memory requirements of sparse resources, through every form of the query.

use ash::vk;
use tilebind_model::TILE_BYTES;

use super::Emulation;
use super::memory::{plain_buffer, plain_image};
use super::tiling::Tiling;
use crate::loader::ffi::{enumerate, find_mut};
use crate::loader::{Device, hooks};
use crate::track::{ImageInfo, Resource};

/// Turns the driver's requirements into a sparse resource's, of `tiles` where that is known.
fn patch(needs: &mut vk::MemoryRequirements, tiles: Option<u32>) {
    needs.size = tiles
        .map_or(needs.size.div_ceil(TILE_BYTES), u64::from)
        .saturating_mul(TILE_BYTES);
    needs.alignment = TILE_BYTES;
}

/// # Safety
/// `needs` has a valid chain.
unsafe fn patch2(needs: &mut vk::MemoryRequirements2<'_>, tiles: Option<u32>) {
    patch(&mut needs.memory_requirements, tiles);
    // SAFETY: the caller's promise.
    let dedicated = unsafe { find_mut::<vk::MemoryDedicatedRequirements<'_>>(needs.p_next) };
    if let Some(dedicated) = dedicated {
        dedicated.prefers_dedicated_allocation = vk::FALSE;
        dedicated.requires_dedicated_allocation = vk::FALSE;
    }
}

fn tile_count(device: &Device<Emulation>, resource: &Resource) -> Option<u32> {
    Some(device.resources.get(resource.id)?.geometry.tile_count())
}

fn of_image(
    device: &Device<Emulation>,
    image: vk::Image,
) -> Vec<vk::SparseImageMemoryRequirements> {
    let emulated = device
        .tracker
        .image(image)
        .and_then(|resource| device.resources.get(resource.id));
    emulated
        .and_then(|emulated| Some(emulated.geometry.tiling()?.requirements()))
        .unwrap_or_default()
}

fn tiling(device: &Device<Emulation>, info: &vk::ImageCreateInfo<'_>) -> Option<Tiling> {
    let resident = info.flags.contains(vk::ImageCreateFlags::SPARSE_RESIDENCY);
    resident.then(|| Tiling::new(&ImageInfo::new(info), &device.config))?
}

hooks!(
    /// Dense resources get the driver's answers.
    impl Device<Emulation> {
        fn vkGetBufferMemoryRequirements(
            cx: _,
            next: _,
            device: vk::Device,
            buffer: vk::Buffer,
            out: *mut vk::MemoryRequirements,
        ) {
            next(device, buffer, out);
            if cx.tracker.buffer(buffer).is_some() {
                patch(&mut *out, None);
            }
        }

        fn vkGetBufferMemoryRequirements2(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::BufferMemoryRequirementsInfo2<'_>,
            out: *mut vk::MemoryRequirements2<'_>,
        ) {
            next(device, info, out);
            if cx.tracker.buffer((*info).buffer).is_some() {
                patch2(&mut *out, None);
            }
        }

        fn vkGetDeviceBufferMemoryRequirements(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::DeviceBufferMemoryRequirements<'_>,
            out: *mut vk::MemoryRequirements2<'_>,
        ) {
            let create = &*(*info).p_create_info;
            plain_buffer(cx, create, |plain| {
                next(
                    device,
                    &vk::DeviceBufferMemoryRequirements::default().create_info(plain),
                    out,
                )
            });
            if create.flags.contains(vk::BufferCreateFlags::SPARSE_BINDING) {
                patch2(&mut *out, None);
            }
        }

        fn vkGetImageMemoryRequirements(
            cx: _,
            next: _,
            device: vk::Device,
            image: vk::Image,
            out: *mut vk::MemoryRequirements,
        ) {
            next(device, image, out);
            if let Some(resource) = cx.tracker.image(image) {
                patch(&mut *out, tile_count(cx, &resource));
            }
        }

        fn vkGetImageMemoryRequirements2(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::ImageMemoryRequirementsInfo2<'_>,
            out: *mut vk::MemoryRequirements2<'_>,
        ) {
            next(device, info, out);
            if let Some(resource) = cx.tracker.image((*info).image) {
                patch2(&mut *out, tile_count(cx, &resource));
            }
        }

        fn vkGetDeviceImageMemoryRequirements(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::DeviceImageMemoryRequirements<'_>,
            out: *mut vk::MemoryRequirements2<'_>,
        ) {
            let create = &*(*info).p_create_info;
            plain_image(cx, create, |plain| {
                let query =
                    vk::DeviceImageMemoryRequirements::default().plane_aspect((*info).plane_aspect);
                next(device, &query.create_info(plain), out);
            });
            if create.flags.contains(vk::ImageCreateFlags::SPARSE_BINDING) {
                patch2(
                    &mut *out,
                    tiling(cx, create).map(|tiling| tiling.tile_count()),
                );
            }
        }

        fn vkGetImageSparseMemoryRequirements(
            cx: _,
            _next: _,
            _device: vk::Device,
            image: vk::Image,
            count: *mut u32,
            out: *mut vk::SparseImageMemoryRequirements,
        ) {
            enumerate(&of_image(cx, image), count, out, |out, item| *out = *item);
        }

        fn vkGetImageSparseMemoryRequirements2(
            cx: _,
            _next: _,
            _device: vk::Device,
            info: *const vk::ImageSparseMemoryRequirementsInfo2<'_>,
            count: *mut u32,
            out: *mut vk::SparseImageMemoryRequirements2<'_>,
        ) {
            enumerate(&of_image(cx, (*info).image), count, out, |out, item| {
                out.memory_requirements = *item
            });
        }

        fn vkGetDeviceImageSparseMemoryRequirements(
            cx: _,
            _next: _,
            _device: vk::Device,
            info: *const vk::DeviceImageMemoryRequirements<'_>,
            count: *mut u32,
            out: *mut vk::SparseImageMemoryRequirements2<'_>,
        ) {
            let items = tiling(cx, &*(*info).p_create_info).map(|tiling| tiling.requirements());
            enumerate(&items.unwrap_or_default(), count, out, |out, item| {
                out.memory_requirements = *item
            });
        }
    }
);
