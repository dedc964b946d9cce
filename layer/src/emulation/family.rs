//! The `separate-queue` profile's second queue family, which the driver must never hear of.

use std::ffi::c_void;
use std::sync::atomic::AtomicUsize;

use ash::prelude::VkResult;
use ash::vk::{self, Handle};

use super::Emulation;
use crate::loader::{Device, SetLoaderData, hooks};

/// The drivers have one family.
pub const INDEX: u32 = 1;

/// The family's one queue: a dispatchable object, whose only word is the loader's.
pub struct Family(Box<AtomicUsize>);

impl Family {
    /// # Safety
    /// The callback is the loader's for `device`.
    pub unsafe fn new(device: vk::Device, set_loader_data: SetLoaderData) -> VkResult<Self> {
        const LOADER_MAGIC: usize = 0x01cd_c0de;
        let word = Box::new(AtomicUsize::new(LOADER_MAGIC));
        // SAFETY: the caller's promise, and the word stays where it is.
        unsafe { set_loader_data(device, word.as_ptr().cast()) }.result()?;
        Ok(Self(word))
    }

    pub fn queue(&self) -> vk::Queue {
        vk::Queue::from_raw(self.0.as_ptr() as u64)
    }
}

/// With one real family, nothing is shared between two.
pub fn sharing(device: &Device<Emulation>, mode: vk::SharingMode) -> vk::SharingMode {
    device
        .family
        .as_ref()
        .map_or(mode, |_| vk::SharingMode::EXCLUSIVE)
}

fn queue_of(device: &Device<Emulation>, family: u32) -> Option<vk::Queue> {
    device
        .family
        .as_ref()
        .filter(|_| family == INDEX)
        .map(Family::queue)
}

/// Whether an object that the program names or tags is the added queue.
fn is_added(device: &Device<Emulation>, kind: vk::ObjectType, handle: u64) -> bool {
    kind == vk::ObjectType::QUEUE && queue_of(device, INDEX) == Some(vk::Queue::from_raw(handle))
}

hooks!(
    /// Calls that can name the added family or its queue.
    impl Device<Emulation> {
        fn vkGetDeviceQueue(
            cx: _,
            next: _,
            device: vk::Device,
            family: u32,
            index: u32,
            out: *mut vk::Queue,
        ) {
            match queue_of(cx, family) {
                Some(queue) => *out = queue,
                None => next(device, family, index, out),
            }
        }

        fn vkGetDeviceQueue2(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::DeviceQueueInfo2<'_>,
            out: *mut vk::Queue,
        ) {
            match queue_of(cx, (*info).queue_family_index) {
                Some(queue) => *out = queue,
                None => next(device, info, out),
            }
        }

        fn vkCreateCommandPool(
            _cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::CommandPoolCreateInfo<'_>,
            allocator: *const c_void,
            out: *mut vk::CommandPool,
        ) -> vk::Result {
            next(device, &(*info).queue_family_index(0), allocator, out)
        }

        fn vkCreateSwapchainKHR(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::SwapchainCreateInfoKHR<'_>,
            allocator: *const c_void,
            out: *mut vk::SwapchainKHR,
        ) -> vk::Result {
            next(
                device,
                &(*info).image_sharing_mode(sharing(cx, (*info).image_sharing_mode)),
                allocator,
                out,
            )
        }

        fn vkSetDebugUtilsObjectNameEXT(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::DebugUtilsObjectNameInfoEXT<'_>,
        ) -> vk::Result {
            match is_added(cx, (*info).object_type, (*info).object_handle) {
                true => vk::Result::SUCCESS,
                false => next(device, info),
            }
        }

        fn vkSetDebugUtilsObjectTagEXT(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::DebugUtilsObjectTagInfoEXT<'_>,
        ) -> vk::Result {
            match is_added(cx, (*info).object_type, (*info).object_handle) {
                true => vk::Result::SUCCESS,
                false => next(device, info),
            }
        }
    }
);
