//! What the driver is asked to make: ordinary buffers and images, and memory whose pages are the
//! layer's.
//!
//! Any allocation may later be bound sparsely, so each is a pool of the layer's, and external
//! memory to the driver. Every buffer and image is therefore declared fit for such memory. These
//! hooks go beneath `track`'s, which must still see the sparse flags.

use std::ffi::c_void;
use std::sync::Arc;

use ash::prelude::VkResult;
use ash::vk::{self, StructureType as Tag};
use tilebind_model::TILE_BYTES;

use super::driver::MAX_RESOURCE_BYTES;
use super::pages::{Blank, Pages};
use super::{Emulation, family};
use crate::loader::ffi::{code, find, links};
use crate::loader::{Device, hooks};

const HOST: vk::ExternalMemoryHandleTypeFlags =
    vk::ExternalMemoryHandleTypeFlags::HOST_ALLOCATION_EXT;
const NO_MEMORY: vk::Result = vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;

pub const SPARSE_BUFFER: vk::BufferCreateFlags = vk::BufferCreateFlags::from_raw(0b111);
pub const SPARSE_IMAGE: vk::ImageCreateFlags = vk::ImageCreateFlags::from_raw(0b111);

/// Calls `call` with the create info that the driver gets for a buffer.
///
/// # Safety
/// `info` is valid.
pub unsafe fn plain_buffer<T>(
    device: &Device<Emulation>,
    info: &vk::BufferCreateInfo<'_>,
    call: impl FnOnce(&vk::BufferCreateInfo<'_>) -> T,
) -> T {
    let mut external =
        vk::ExternalMemoryBufferCreateInfo::default().handle_types(device.driver.memory);
    let mut info = *info;
    info.flags &= !SPARSE_BUFFER;
    info.sharing_mode = family::sharing(device, info.sharing_mode);
    // SAFETY: the caller's promise.
    let placed = unsafe { find::<vk::ExternalMemoryBufferCreateInfo<'_>>(info.p_next) }.is_some();
    if !placed && info.size <= device.driver.max_allocation {
        external.p_next = info.p_next;
        info.p_next = (&raw const external).cast();
    }
    call(&info)
}

/// Calls `call` with the create info that the driver gets for an image.
///
/// # Safety
/// `info` is valid.
pub unsafe fn plain_image<T>(
    device: &Device<Emulation>,
    info: &vk::ImageCreateInfo<'_>,
    call: impl FnOnce(&vk::ImageCreateInfo<'_>) -> T,
) -> T {
    let mut external =
        vk::ExternalMemoryImageCreateInfo::default().handle_types(device.driver.memory);
    let mut info = *info;
    if device.derives_texels(&info) {
        info.usage |= vk::ImageUsageFlags::TRANSFER_DST;
    }
    let sparse = info.flags.intersects(SPARSE_IMAGE);
    info.flags &= !SPARSE_IMAGE;
    info.sharing_mode = family::sharing(device, info.sharing_mode);
    let has_own_memory = |(tag, _)| {
        matches!(
            tag,
            Tag::EXTERNAL_MEMORY_IMAGE_CREATE_INFO | Tag::IMAGE_SWAPCHAIN_CREATE_INFO_KHR
        )
    };
    // SAFETY: the caller's promise.
    let placed = unsafe { links(info.p_next) }.any(has_own_memory);
    // SAFETY: the caller's promise.
    let oversize = sparse && unsafe { is_oversize(device, &info) };
    // External memory allows no other, and the drivers keep an image's contents anyway.
    info.initial_layout = vk::ImageLayout::UNDEFINED;
    if !placed && !oversize {
        external.p_next = info.p_next;
        info.p_next = (&raw const external).cast();
    }
    call(&info)
}

/// Whether no allocation of the driver's can hold an image. Only a trial image tells in Vulkan 1.0.
///
/// # Safety
/// `info` is valid for the driver.
unsafe fn is_oversize(device: &Device<Emulation>, info: &vk::ImageCreateInfo<'_>) -> bool {
    let limit = device.driver.max_allocation;
    if limit >= MAX_RESOURCE_BYTES {
        return false;
    }
    // SAFETY: the caller's promise, and nothing else sees the image.
    unsafe {
        device.next.create_image(info, None).is_ok_and(|image| {
            let size = device.next.get_image_memory_requirements(image).size;
            device.next.destroy_image(image, None);
            size > limit
        })
    }
}

/// Allocates memory, in whole tiles, whose pages are blank. The memory must be freed after the
/// last use of the pages, and before they are dropped.
///
/// # Safety
/// `info` is valid, and asks for no external memory of its own.
pub unsafe fn allocate(
    device: &Device<Emulation>,
    info: &vk::MemoryAllocateInfo<'_>,
    allocator: Option<&vk::AllocationCallbacks<'_>>,
    blank: &Arc<Blank>,
) -> VkResult<(vk::DeviceMemory, Pages)> {
    let (kind, len) = (
        device.driver.memory,
        info.allocation_size.next_multiple_of(TILE_BYTES),
    );
    let size = len.min(device.driver.max_allocation);
    let allocate = |p_next: *const c_void| {
        // SAFETY: the caller's promise, and `p_next` leads on to the chain of `info`.
        unsafe {
            device.next.allocate_memory(
                &vk::MemoryAllocateInfo {
                    p_next,
                    allocation_size: size,
                    ..*info
                },
                allocator,
            )
        }
    };
    if kind == HOST || len > size {
        let pages = Pages::new(len as usize, blank).map_err(|_| NO_MEMORY)?;
        let mut import = vk::ImportMemoryHostPointerInfoEXT::default()
            .handle_type(HOST)
            .host_pointer(pages.pointer());
        import.p_next = info.p_next;
        return Ok((allocate((&raw const import).cast())?, pages));
    }
    let mut export = vk::ExportMemoryAllocateInfo::default().handle_types(kind);
    export.p_next = info.p_next;
    let memory = allocate((&raw const export).cast())?;
    // SAFETY: the driver keeps such memory mapped, at this address, until it is freed.
    unsafe {
        let pointer = device.next.map_memory(memory, 0, size, Default::default());
        let pages = pointer.map_err(|_| NO_MEMORY).and_then(|pointer| {
            device.next.unmap_memory(memory);
            Pages::replace(pointer, size as usize, blank).map_err(|_| NO_MEMORY)
        });
        Ok((
            memory,
            pages.inspect_err(|_| device.next.free_memory(memory, allocator))?,
        ))
    }
}

/// Whether an allocation can become a pool. Vulkan bars dedicated memory from sparse binds, and
/// external memory is not the layer's to place.
///
/// # Safety
/// `info` is valid.
unsafe fn is_bindable(device: &Device<Emulation>, info: &vk::MemoryAllocateInfo<'_>) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let next = info.p_next;
        (TILE_BYTES..=device.driver.max_allocation).contains(&info.allocation_size)
            && find::<vk::MemoryDedicatedAllocateInfo<'_>>(next)
                .is_none_or(|d| d.image == vk::Image::null() && d.buffer == vk::Buffer::null())
            && find::<vk::ExportMemoryAllocateInfo<'_>>(next).is_none()
            && find::<vk::ImportMemoryFdInfoKHR<'_>>(next).is_none()
            && find::<vk::ImportMemoryHostPointerInfoEXT<'_>>(next).is_none()
    }
}

hooks!(
    /// Creation as the driver sees it.
    impl Device<Emulation> {
        fn vkCreateBuffer(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::BufferCreateInfo<'_>,
            allocator: *const c_void,
            out: *mut vk::Buffer,
        ) -> vk::Result {
            plain_buffer(cx, &*info, |info| next(device, info, allocator, out))
        }

        fn vkCreateImage(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::ImageCreateInfo<'_>,
            allocator: *const c_void,
            out: *mut vk::Image,
        ) -> vk::Result {
            plain_image(cx, &*info, |info| next(device, info, allocator, out))
        }

        fn vkAllocateMemory(
            cx: _,
            next: _,
            device: vk::Device,
            info: *const vk::MemoryAllocateInfo<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut vk::DeviceMemory,
        ) -> vk::Result {
            if !is_bindable(cx, &*info) {
                return next(device, info, allocator, out);
            }
            let allocated = allocate(cx, &*info, allocator.as_ref(), &cx.zeros);
            code(allocated.and_then(|(memory, pages)| {
                let Ok(pool) = cx.queues.with_space(|space| space.add_pool(pages)) else {
                    cx.next.free_memory(memory, allocator.as_ref());
                    return Err(NO_MEMORY);
                };
                cx.pools.insert(
                    memory,
                    (pool, ((*info).allocation_size / TILE_BYTES) as u32),
                );
                *out = memory;
                Ok(())
            }))
        }

        fn vkFreeMemory(
            cx: _,
            next: _,
            device: vk::Device,
            memory: vk::DeviceMemory,
            allocator: *const c_void,
        ) {
            let pool = cx.pools.remove(memory);
            let _pages =
                pool.and_then(|pool| cx.queues.with_space(|space| space.remove_pool(pool.0)));
            next(device, memory, allocator);
        }
    }
);
