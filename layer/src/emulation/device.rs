//! Creates the driver's device, without the features and the queue family that are the layer's.

use std::ffi::c_void;
use std::mem::transmute;

use ash::vk::{self, StructureType as Tag};
use ash::{ext, khr, prelude::VkResult};

use super::driver::Driver;
use super::family::{self, Family};
use super::pages::{self, Blank};
use super::queries::sparse_features;
use super::queue::Queues;
use super::{Emulation, Emulator, LIMIT};
use crate::loader::ffi::{array, find, find_mut, links};
use crate::loader::messages::Message;
use crate::loader::{DeviceChain, Instance};

/// Each of SwiftShader's 4,096 allocations holds a file open. The usual limit is 1,024.
const OPEN_FILES: u64 = 8192;

type Function = unsafe extern "system" fn();

/// Copies a chain as far as its `VkPhysicalDeviceFeatures2`, so that the program's own, which may
/// be in read-only memory, is not written. Returns `None` if an unknown structure comes first.
///
/// # Safety
/// `next` is a valid chain.
unsafe fn copy_to_features(next: *const c_void) -> Option<Vec<Vec<u64>>> {
    let mut copies: Vec<Vec<u64>> = Vec::new();
    // SAFETY: the caller's promise, and each tag names a structure of that size.
    unsafe {
        for (tag, link) in links(next) {
            let size = match tag {
                Tag::LOADER_DEVICE_CREATE_INFO => 4 * size_of::<usize>(),
                Tag::PHYSICAL_DEVICE_FEATURES_2 => size_of::<vk::PhysicalDeviceFeatures2<'_>>(),
                Tag::PHYSICAL_DEVICE_VULKAN_1_1_FEATURES => {
                    size_of::<vk::PhysicalDeviceVulkan11Features<'_>>()
                }
                Tag::PHYSICAL_DEVICE_VULKAN_1_2_FEATURES => {
                    size_of::<vk::PhysicalDeviceVulkan12Features<'_>>()
                }
                Tag::PHYSICAL_DEVICE_VULKAN_1_3_FEATURES => {
                    size_of::<vk::PhysicalDeviceVulkan13Features<'_>>()
                }
                _ => return None,
            };
            let mut copy = vec![0_u64; size.div_ceil(8)];
            link.cast::<u8>().copy_to(copy.as_mut_ptr().cast(), size);
            if let Some(previous) = copies.last_mut() {
                (*previous.as_mut_ptr().cast::<vk::BaseOutStructure<'_>>()).p_next =
                    copy.as_mut_ptr().cast();
            }
            copies.push(copy);
            if tag == Tag::PHYSICAL_DEVICE_FEATURES_2 {
                return Some(copies);
            }
        }
    }
    None
}

/// Calls `create` with `features` in place of those in `info`.
///
/// # Safety
/// `info` is valid.
unsafe fn with_features<T>(
    mut info: vk::DeviceCreateInfo<'_>,
    features: vk::PhysicalDeviceFeatures,
    create: impl FnOnce(&vk::DeviceCreateInfo<'_>) -> T,
) -> T {
    // SAFETY: the caller's promise. A structure of the program's is put back as it was.
    unsafe {
        let mut copies = copy_to_features(info.p_next);
        if let Some(first) = copies.as_mut().and_then(|copies| copies.first_mut()) {
            info.p_next = first.as_mut_ptr().cast();
        }
        let Some(chained) = find_mut::<vk::PhysicalDeviceFeatures2<'_>>(info.p_next.cast_mut())
        else {
            return create(&vk::DeviceCreateInfo {
                p_enabled_features: &features,
                ..info
            });
        };
        let chained = &raw mut chained.features;
        let original = chained.replace(features);
        let result = create(&info);
        chained.write(original);
        result
    }
}

/// The body of [`Layer::create_device`](crate::loader::Layer::create_device).
///
/// # Safety
/// `info` is valid.
pub unsafe fn create(
    instance: &Instance<Emulation>,
    physical: vk::PhysicalDevice,
    driver: &'static Driver,
    info: &vk::DeviceCreateInfo<'_>,
    chain: &mut DeviceChain<'_>,
) -> VkResult<Option<Emulator>> {
    let config = instance.config;
    // SAFETY: the caller's promise.
    let (mut features, queues, offered) = unsafe {
        let chained =
            find::<vk::PhysicalDeviceFeatures2<'_>>(info.p_next).map(|chained| &chained.features);
        (
            chained
                .or(info.p_enabled_features.as_ref())
                .copied()
                .unwrap_or_default(),
            array(info.p_queue_create_infos, info.queue_create_info_count),
            instance
                .next
                .enumerate_device_extension_properties(physical)?,
        )
    };
    let mut wanted = config.separate_queue;
    for (feature, provided) in sparse_features(&mut features) {
        match (std::mem::take(feature) != vk::FALSE, provided) {
            (true, false) => return Err(vk::Result::ERROR_FEATURE_NOT_PRESENT),
            (enabled, _) => wanted |= enabled,
        }
    }
    if !wanted {
        // SAFETY: the caller's promise.
        return unsafe { chain.create(info, &[]) }.map(|_| None);
    }

    let offers = |name| {
        offered
            .iter()
            .any(|extension| extension.extension_name_as_c_str() == Ok(name))
    };
    let mut extensions = vec![khr::external_memory::NAME, ext::external_memory_host::NAME];
    if driver.memory == vk::ExternalMemoryHandleTypeFlags::OPAQUE_FD {
        extensions.push(khr::external_memory_fd::NAME);
        pages::allow_open_files(OPEN_FILES);
    }
    if let Some(missing) = extensions.iter().find(|name| !offers(name)) {
        let text = format!("vkCreateDevice fails: emulation needs the driver to have {missing:?}.");
        instance.messenger.send(&Message::error(LIMIT, text));
        return Err(vk::Result::ERROR_FEATURE_NOT_PRESENT);
    }
    // For the only query that may be made about the layout of an image in optimal tiling.
    let layouts = [
        ext::host_image_copy::NAME,
        khr::copy_commands2::NAME,
        khr::format_feature_flags2::NAME,
    ];
    if layouts.into_iter().all(offers) {
        extensions.extend(layouts);
    }
    let real = queues
        .iter()
        .find(|queue| queue.queue_family_index != family::INDEX);
    let real = [real
        .copied()
        .unwrap_or(vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0]))];

    // SAFETY: the device has a queue in family 0, and each function has the type of its name.
    unsafe {
        let device = with_features(info.queue_create_infos(&real), features, |info| {
            chain.create(info, &extensions)
        })?;
        let queue = match real[0].flags.is_empty() {
            true => device.get_device_queue(0, 0),
            false => {
                device.get_device_queue2(&vk::DeviceQueueInfo2::default().flags(real[0].flags))
            }
        };
        let set_loader_data = chain.set_loader_data;
        set_loader_data(device.handle(), vk::Handle::as_raw(queue) as _).result()?;
        let blank = |seed| Blank::new(seed).map_err(|_| vk::Result::ERROR_OUT_OF_HOST_MEMORY);
        Ok(Some(Emulator {
            config,
            driver,
            set_loader_data,
            subresource_layout: (chain.function("vkGetImageSubresourceLayout2"))
                .map(|f| transmute::<Function, vk::PFN_vkGetImageSubresourceLayout2KHR>(f)),
            end_conditional_rendering: (chain.function("vkCmdEndConditionalRendering"))
                .map(|f| transmute::<Function, vk::PFN_vkCmdEndConditionalRenderingEXT>(f)),
            blank: blank(config.non_strict.then_some(config.seed))?,
            zeros: blank(None)?,
            family: config
                .separate_queue
                .then(|| Family::new(device.handle(), set_loader_data))
                .transpose()?,
            tracker: Default::default(),
            resources: Default::default(),
            pools: Default::default(),
            twins: Default::default(),
            foreign_commands: Default::default(),
            touched: Default::default(),
            // Last, because nothing may fail once the worker runs.
            queues: Queues::open(
                &device,
                instance.messenger.clone(),
                config,
                driver,
                set_loader_data,
                queue,
            )?,
        }))
    }
}
