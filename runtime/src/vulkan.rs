//! The adopted device, and owners that destroy Vulkan objects when they are dropped.
//!
//! An owner is dropped only when the GPU is done with its object: either no work ever used it, or
//! it was retired through the queue.

use std::any::Any;
use std::ffi::CString;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ash::vk;
use gpu_allocator::vulkan::{
    Allocation, AllocationCreateDesc, AllocationScheme, Allocator, AllocatorCreateDesc,
};
use gpu_allocator::{AllocationError, AllocationSizes, MemoryLocation};
use tilebind_model::error::{Argument, Error, Result, at_most, require};
use tilebind_model::pools;

use crate::capabilities::{Capabilities, Requirements, missing_feature};
use crate::desc::{AdoptDesc, Queue};
use crate::quirks::{self, Quirk};
use crate::stats::{Counter, Counters};

/// Locks `mutex`. The runtime does not panic, so a poisoned lock means that a caller's closure
/// did, at a point where the data was whole.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) struct Vulkan {
    pub instance: ash::Instance,
    pub physical_device: vk::PhysicalDevice,
    pub device: ash::Device,
    pub queue: Queue,
    pub sparse_queue: Queue,
    /// The families that share resources; empty if `queue`'s has them to itself.
    pub sharing: Vec<u32>,
    pub features: vk::PhysicalDeviceFeatures,
    pub buffer_device_address: bool,
    pub limits: vk::PhysicalDeviceLimits,
    pub max_buffer_size: u64,
    pub capabilities: Capabilities,
    pub quirks: Vec<Quirk>,
    pub counters: Counters,
    pub allocator: Arc<Mutex<Allocator>>,
    debug_utils: Option<ash::ext::debug_utils::Device>,
    lost: AtomicBool,
    /// Last, so that it is dropped after the allocator.
    _owner: Option<Arc<dyn Any + Send + Sync>>,
}

impl Vulkan {
    /// # Safety
    /// As for [`Device::adopt`](crate::Device::adopt).
    pub unsafe fn adopt(desc: &AdoptDesc<'_>) -> Result<Self> {
        let &AdoptDesc {
            instance,
            physical_device,
            device,
            queue,
            sparse_queue,
            ..
        } = desc;
        let argument = Argument::new("desc");
        require(
            physical_device != vk::PhysicalDevice::null(),
            argument.dot("physical_device"),
            "is null",
        )?;
        // SAFETY: the caller vouches for the handles.
        let families = unsafe {
            Requirements::query(instance, physical_device)?;
            instance.get_physical_device_queue_family_properties(physical_device)
        };
        // SAFETY: as above.
        if unsafe { instance.get_device_proc_addr(device.handle(), c"vkQueueSubmit2".as_ptr()) }
            .is_none()
        {
            return Err(Error::Unsupported(
                "the device has no Vulkan 1.3 functions: set the instance's apiVersion to 1.3"
                    .into(),
            ));
        }
        if let Some(feature) = missing_feature(&desc.features) {
            return Err(Error::Unsupported(format!(
                "the device was created without {feature}"
            )));
        }
        let last_family = families.len() as u64 - 1;
        for (field, queue, flag) in [
            ("queue", queue, vk::QueueFlags::GRAPHICS),
            ("sparse_queue", sparse_queue, vk::QueueFlags::SPARSE_BINDING),
        ] {
            require(
                queue.raw != vk::Queue::null(),
                argument.dot(field),
                "is null",
            )?;
            at_most(argument.dot(field), queue.family, last_family)?;
            if !families[queue.family as usize].queue_flags.contains(flag) {
                return Err(Error::Unsupported(format!(
                    "the family of desc.{field} has no {flag:?}"
                )));
            }
        }
        let mut sharing = [desc.sharing_families, &[queue.family]].concat();
        sharing.sort_unstable();
        sharing.dedup();
        sharing.iter().try_for_each(|&family| {
            at_most(argument.dot("sharing_families"), family, last_family)
        })?;
        if sharing.len() == 1 {
            sharing.clear();
        }

        let mut v12 = vk::PhysicalDeviceVulkan12Properties::default();
        let mut v13 = vk::PhysicalDeviceVulkan13Properties::default();
        let mut properties = vk::PhysicalDeviceProperties2::default()
            .push_next(&mut v12)
            .push_next(&mut v13);
        // SAFETY: the device is Vulkan 1.3, so it knows these structs.
        unsafe { instance.get_physical_device_properties2(physical_device, &mut properties) };
        let properties = properties.properties;
        let mut quirks = quirks::of(v12.driver_id, properties.driver_version);
        // SAFETY: as above.
        quirks.extend(unsafe { quirks::of_layers(instance, physical_device, device.handle()) });

        Ok(Self {
            allocator: match &desc.allocator {
                Some(allocator) => Arc::clone(allocator),
                None => own_allocator(desc)?,
            },
            instance: instance.clone(),
            physical_device,
            device: device.clone(),
            queue,
            sparse_queue,
            sharing,
            features: desc.features,
            buffer_device_address: desc.buffer_device_address,
            limits: properties.limits,
            max_buffer_size: v13.max_buffer_size,
            capabilities: Capabilities::new(
                &desc.features,
                &properties,
                v12.filter_minmax_single_component_formats,
            ),
            quirks,
            counters: Counters::default(),
            debug_utils: desc
                .debug_utils
                .then(|| ash::ext::debug_utils::Device::new(instance, device)),
            lost: AtomicBool::new(false),
            _owner: desc.owner.clone(),
        })
    }

    /// Converts a Vulkan result, and remembers a lost device.
    pub fn check<T>(&self, result: Result<T, impl Into<Error>>) -> Result<T> {
        result.map_err(Into::into).inspect_err(|error| {
            self.lost.fetch_or(*error == Error::DeviceLost, Relaxed);
        })
    }

    pub fn alive(&self) -> Result<()> {
        if self.lost.load(Relaxed) {
            Err(Error::DeviceLost)
        } else {
            Ok(())
        }
    }

    pub fn sharing_mode(&self) -> vk::SharingMode {
        if self.sharing.is_empty() {
            vk::SharingMode::EXCLUSIVE
        } else {
            vk::SharingMode::CONCURRENT
        }
    }

    /// Names an object of ours for debuggers. A failure loses only the name.
    pub fn name(&self, handle: impl vk::Handle, name: &str) {
        if let Some(debug_utils) = &self.debug_utils {
            let name = CString::new(name.replace('\0', "\u{FFFD}")).unwrap_or_default();
            let info = vk::DebugUtilsObjectNameInfoEXT::default()
                .object_handle(handle)
                .object_name(&name);
            // SAFETY: the object was just made, so no other thread uses it.
            let _ = self.check(unsafe { debug_utils.set_debug_utils_object_name(&info) });
        }
    }

    /// Takes ownership of the result of a `vkCreate` call.
    pub fn own<T: Destroy>(
        self: &Arc<Self>,
        name: &str,
        created: ash::prelude::VkResult<T>,
    ) -> Result<Owned<T>> {
        let raw = self.check(created)?;
        self.name(raw, name);
        Ok(Owned {
            raw,
            vulkan: Arc::clone(self),
        })
    }

    /// Allocates memory, and counts it in `counter` while it lives.
    pub fn allocate(
        self: &Arc<Self>,
        name: &str,
        requirements: vk::MemoryRequirements,
        location: MemoryLocation,
        counter: fn(&Counters) -> &Counter,
    ) -> Result<Memory> {
        let desc = AllocationCreateDesc {
            name,
            requirements,
            location,
            // Sparse memory takes `Unknown`. It may hold images, and everything else is a buffer.
            linear: location != MemoryLocation::Unknown,
            // Vulkan forbids sparse binds to dedicated allocations.
            allocation_scheme: AllocationScheme::GpuAllocatorManaged,
        };
        let allocation = lock(&self.allocator).allocate(&desc);
        let allocation = self.check(allocation.map_err(allocation_error))?;
        let charge = self.charge(counter, requirements.size).0;
        Ok(Memory { allocation, charge })
    }

    /// Adds `bytes` to a counter until the charge is dropped. Also gives the new total.
    pub fn charge(
        self: &Arc<Self>,
        counter: fn(&Counters) -> &Counter,
        bytes: u64,
    ) -> (Charge, u64) {
        (
            Charge {
                vulkan: Arc::clone(self),
                counter,
                bytes,
            },
            counter(&self.counters).add(bytes),
        )
    }
}

fn own_allocator(desc: &AdoptDesc<'_>) -> Result<Arc<Mutex<Allocator>>> {
    // With small blocks a full chunk gets its own, which goes back to the driver when it is freed.
    const BLOCK: u64 = 16 << 20;
    let allocator = Allocator::new(&AllocatorCreateDesc {
        instance: desc.instance.clone(),
        device: desc.device.clone(),
        physical_device: desc.physical_device,
        debug_settings: Default::default(),
        buffer_device_address: desc.buffer_device_address,
        allocation_sizes: AllocationSizes::new(BLOCK, BLOCK),
    });
    Ok(Arc::new(Mutex::new(allocator.map_err(allocation_error)?)))
}

fn allocation_error(error: AllocationError) -> Error {
    match error {
        // gpu-allocator passes most Vulkan results on only as text.
        AllocationError::Internal(text) if text.contains("DEVICE_LOST") => Error::DeviceLost,
        AllocationError::FailedToMap(text) if text == vk::Result::ERROR_DEVICE_LOST.to_string() => {
            Error::DeviceLost
        }
        AllocationError::OutOfMemory
        | AllocationError::FailedToMap(_)
        | AllocationError::Internal(_) => Error::OutOfMemory,
        other => Error::Unsupported(format!("cannot allocate memory: {other}")),
    }
}

/// A share of a counter.
pub(crate) struct Charge {
    vulkan: Arc<Vulkan>,
    counter: fn(&Counters) -> &Counter,
    bytes: u64,
}

impl Drop for Charge {
    fn drop(&mut self) {
        (self.counter)(&self.vulkan.counters).subtract(self.bytes);
    }
}

/// An allocation.
pub(crate) struct Memory {
    pub allocation: Allocation,
    charge: Charge,
}

impl Memory {
    pub fn place(&self) -> pools::Memory {
        pools::Memory {
            // SAFETY: the handle is only bound to resources, within this allocation's range.
            memory: unsafe { self.allocation.memory() },
            offset: self.allocation.offset(),
        }
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        if let Err(error) =
            lock(&self.charge.vulkan.allocator).free(std::mem::take(&mut self.allocation))
        {
            tracing::error!(%error, "cannot free memory");
        }
    }
}

/// A kind of Vulkan object that the runtime makes.
pub(crate) trait Destroy: vk::Handle + Copy {
    /// # Safety
    /// The object must be `device`'s, and nothing may use it now or later.
    unsafe fn destroy(self, device: &ash::Device);
}

macro_rules! destroy {
    ($($type:ident => $function:ident),*) => {$(
        impl Destroy for vk::$type {
            unsafe fn destroy(self, device: &ash::Device) {
                // SAFETY: passed on to the caller.
                unsafe { device.$function(self, None) }
            }
        }
    )*};
}

destroy!(Buffer => destroy_buffer, Image => destroy_image, ImageView => destroy_image_view);
destroy!(Semaphore => destroy_semaphore, CommandPool => destroy_command_pool);

pub(crate) struct Owned<T: Destroy> {
    pub raw: T,
    vulkan: Arc<Vulkan>,
}

impl<T: Destroy> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: see the note at the top of this file.
        unsafe { self.raw.destroy(&self.vulkan.device) }
    }
}
