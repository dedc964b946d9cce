//! Resources and memory.

use std::ffi::c_void;
use std::sync::Arc;

use ash::vk::{self, Handle};

use crate::loader::ffi::{array, text};
use crate::loader::util::lock;
use crate::loader::{Device, hooks};
use crate::track::Resource;
use crate::validation::Validation;
use crate::validation::mappings::Sparse;
use crate::validation::memory::HostView;
use crate::validation::tiling::Tiling;

impl Device<Validation> {
    fn adopt(&self, tiling: Tiling) {
        let (id, sparse) = (tiling.resource.id, Sparse::new(Arc::new(tiling)));
        self.judge(|schedule| drop(schedule.model.resources.insert(id, sparse)));
    }

    fn forget(&self, handle: impl Handle, sparse: Option<Arc<Resource>>) {
        if self.tracker.any_sparse() {
            self.judge(|schedule| match sparse {
                Some(resource) => schedule.model.destroy(resource.id),
                None => schedule.model.dense.forget(handle),
            });
        }
    }

    /// Runs a call that maps or unmaps memory. The layer keeps off the memory meanwhile.
    fn change_view(
        &self,
        memory: vk::DeviceMemory,
        call: impl FnOnce() -> vk::Result,
        view: impl FnOnce(u64) -> HostView,
    ) -> vk::Result {
        let Some(memory) = self.allocations.memories.get(memory) else {
            return call();
        };
        let old = std::mem::replace(&mut *lock(&memory.view), HostView::Closed);
        let result = call();
        *lock(&memory.view) = if result == vk::Result::SUCCESS {
            view(memory.size)
        } else {
            old
        };
        result
    }
}

fn mapped(address: *mut c_void, offset: u64, size: u64, limit: u64) -> HostView {
    HostView::Mapped(
        address as usize,
        offset..offset.saturating_add(size).min(limit),
    )
}

hooks!(
    impl Device<Validation> {
        fn vkCreateBuffer(cx: _, next: _, device: vk::Device, info: *const c_void, allocator: *const c_void, out: *mut vk::Buffer) -> vk::Result {
            let result = next(device, info, allocator, out);
            if result == vk::Result::SUCCESS
                && let Some(resource) = cx.tracker.buffer(*out)
            {
                cx.adopt(Tiling::new(resource, cx.next.get_buffer_memory_requirements(*out), &[]));
            }
            result
        }

        fn vkCreateImage(cx: _, next: _, device: vk::Device, info: *const vk::ImageCreateInfo<'_>, allocator: *const c_void, out: *mut vk::Image) -> vk::Result {
            let result = next(device, info, allocator, out);
            if result == vk::Result::SUCCESS
                && !(*info).flags.contains(vk::ImageCreateFlags::DISJOINT)
                && let Some(resource) = cx.tracker.image(*out)
            {
                let memory = cx.next.get_image_memory_requirements(*out);
                let aspects = cx.next.get_image_sparse_memory_requirements(*out);
                cx.adopt(Tiling::new(resource, memory, &aspects));
            }
            result
        }

        fn vkDestroyBuffer(cx: _, next: _, device: vk::Device, buffer: vk::Buffer, allocator: *const c_void) {
            cx.allocations.staging.remove(buffer);
            cx.forget(buffer, cx.tracker.buffer(buffer));
            next(device, buffer, allocator);
        }

        fn vkDestroyImage(cx: _, next: _, device: vk::Device, image: vk::Image, allocator: *const c_void) {
            cx.forget(image, cx.tracker.image(image));
            next(device, image, allocator);
        }

        fn vkAllocateMemory(cx: _, next: _, device: vk::Device, info: *const vk::MemoryAllocateInfo<'_>, allocator: *const c_void, out: *mut vk::DeviceMemory) -> vk::Result {
            let result = next(device, info, allocator, out);
            if result == vk::Result::SUCCESS {
                let id = cx.allocations.allocated(*out, &*info);
                cx.judge(|schedule| drop(schedule.model.cells.insert(id, Default::default())));
            }
            result
        }

        fn vkFreeMemory(cx: _, next: _, device: vk::Device, handle: vk::DeviceMemory, allocator: *const c_void) {
            if let Some(memory) = cx.allocations.memories.remove(handle) {
                *lock(&memory.view) = HostView::Closed;
                cx.judge(|schedule| schedule.model.free(memory));
            }
            next(device, handle, allocator);
        }

        fn vkBindBufferMemory(cx: _, next: _, device: vk::Device, buffer: vk::Buffer, memory: vk::DeviceMemory, offset: u64) -> vk::Result {
            cx.allocations.bound(buffer, memory, offset);
            next(device, buffer, memory, offset)
        }

        fn vkBindBufferMemory2(cx: _, next: _, device: vk::Device, count: u32, infos: *const vk::BindBufferMemoryInfo<'_>) -> vk::Result {
            for info in array(infos, count) {
                cx.allocations.bound(info.buffer, info.memory, info.memory_offset);
            }
            next(device, count, infos)
        }

        fn vkMapMemory(cx: _, next: _, device: vk::Device, memory: vk::DeviceMemory, offset: u64, size: u64, flags: vk::MemoryMapFlags, out: *mut *mut c_void) -> vk::Result {
            let call = || next(device, memory, offset, size, flags, out);
            cx.change_view(memory, call, |limit| mapped(*out, offset, size, limit))
        }

        fn vkMapMemory2(cx: _, next: _, device: vk::Device, info: *const vk::MemoryMapInfoKHR<'_>, out: *mut *mut c_void) -> vk::Result {
            let view = |limit| mapped(*out, (*info).offset, (*info).size, limit);
            cx.change_view((*info).memory, || next(device, info, out), view)
        }

        fn vkUnmapMemory(cx: _, next: _, device: vk::Device, memory: vk::DeviceMemory) {
            let call = || {
                next(device, memory);
                vk::Result::SUCCESS
            };
            let _ = cx.change_view(memory, call, |_| HostView::Unmapped);
        }

        fn vkUnmapMemory2(cx: _, next: _, device: vk::Device, info: *const vk::MemoryUnmapInfoKHR<'_>) -> vk::Result {
            cx.change_view((*info).memory, || next(device, info), |_| HostView::Unmapped)
        }

        fn vkSetDebugUtilsObjectNameEXT(cx: _, next: _, device: vk::Device, info: *const vk::DebugUtilsObjectNameInfoEXT<'_>) -> vk::Result {
            let handle = vk::DeviceMemory::from_raw((*info).object_handle);
            if (*info).object_type == vk::ObjectType::DEVICE_MEMORY
                && let Some(memory) = cx.allocations.memories.get(handle)
            {
                *lock(&memory.name) = Some(text((*info).p_object_name)).filter(|name| !name.is_empty());
            }
            next(device, info)
        }
    }
);
