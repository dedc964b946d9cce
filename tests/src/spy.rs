//! Stands between the runtime and Vulkan: it logs calls, leaves chosen commands out, and makes
//! chosen calls fail. The runtime calls Vulkan on its caller's thread, so each thread has its own spy.
#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "each hook passes on the arguments that Vulkan's rules gave it"
)]

use std::cell::RefCell;
use std::ffi::{CStr, c_void};
use std::sync::OnceLock;
use std::time::Duration;

use ash::vk;
use tilebind::Access;

use crate::gpu::{ENTRY, Gpu};

/// A call, as it arrived at the Vulkan entry point.
#[derive(Clone, Debug, PartialEq)]
pub enum Call {
    /// `vkQueueBindSparse`.
    Bind {
        /// The memory and offset of each entry.
        entries: Vec<(vk::DeviceMemory, u64)>,
        /// The number of semaphores waited on.
        waits: u32,
    },
    /// `vkQueueSubmit2`.
    Submit,
    /// `vkCmdPipelineBarrier2`, with the scopes of its memory barrier.
    Barrier(Access, Access),
    /// `vkCmdPipelineBarrier2` that takes just this mip and layer from `UNDEFINED`.
    Discard(u32, u32),
    /// `vkCmdClearAttachments`, with each rectangle's x, y, width and height.
    Clear(Vec<[u32; 4]>),
    /// A copy command, with its number of regions.
    Copy(u32),
    /// `vkAllocateMemory`.
    Allocate,
    /// `vkWaitSemaphores`, `vkQueueWaitIdle` or `vkDeviceWaitIdle`.
    HostWait,
}

type Filter = Box<dyn FnMut(&Call) -> bool>;

#[derive(Default)]
struct Spy {
    log: Vec<Call>,
    omit: Option<Filter>,
    /// How many fallible calls are left before one fails, and how.
    fault: Option<(usize, vk::Result)>,
    lost: bool,
    /// The device that this thread spied on last.
    device: vk::Device,
    unlogged: bool,
    /// The CPU time spent in hooked calls, while that is being measured.
    beneath: Option<Duration>,
}

thread_local!(static SPY: RefCell<Spy> = RefCell::default());

/// The loader's trampolines, which serve every device.
static REAL: OnceLock<ash::Device> = OnceLock::new();

/// Takes the calls since the last time.
pub fn take() -> Vec<Call> {
    SPY.with_borrow_mut(|spy| std::mem::take(&mut spy.log))
}

/// Runs `body` with `omit` seeing every logged call. The commands that it picks never reach Vulkan.
pub fn omitting<T>(omit: impl FnMut(&Call) -> bool + 'static, body: impl FnOnce() -> T) -> T {
    SPY.with_borrow_mut(|spy| spy.omit = Some(Box::new(omit)));
    let result = body();
    SPY.with_borrow_mut(|spy| spy.omit = None);
    result
}

/// Runs `body` with no log, so that the spy allocates nothing.
pub fn unlogged<T>(body: impl FnOnce() -> T) -> T {
    SPY.with_borrow_mut(|spy| spy.unlogged = true);
    let result = body();
    SPY.with_borrow_mut(|spy| spy.unlogged = false);
    result
}

/// The CPU time that this thread spends in `body`, less that in the Vulkan calls that the spy sees.
pub fn own_cpu(body: impl FnOnce()) -> Duration {
    SPY.with_borrow_mut(|spy| spy.beneath = Some(Duration::ZERO));
    let start = thread_cpu();
    body();
    let all = thread_cpu() - start;
    all - SPY.with_borrow_mut(|spy| spy.beneath.take()).unwrap()
}

fn thread_cpu() -> Duration {
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Runs a hook's body, and charges its time to Vulkan.
fn beneath<T>(call: impl FnOnce() -> T) -> T {
    let start = SPY
        .with_borrow(|spy| spy.beneath)
        .map(|so_far| (so_far, thread_cpu()));
    let result = call();
    SPY.with_borrow_mut(|spy| {
        spy.beneath = start.map(|(so_far, start)| so_far + (thread_cpu() - start))
    });
    result
}

/// Lets `count` fallible calls through and fails the next. A lost device stays lost.
pub fn fail_after(count: usize, result: vk::Result) {
    SPY.with_borrow_mut(|spy| spy.fault = Some((count, result)));
}

/// Whether the device has been lost.
pub fn is_lost() -> bool {
    SPY.with_borrow(|spy| spy.lost)
}

/// Stops failing calls, and says whether the fault was still to come.
pub fn disarm() -> bool {
    SPY.with_borrow_mut(|spy| {
        spy.lost = false;
        spy.fault.take().is_some()
    })
}

/// Logs a call, and says whether it goes on to Vulkan.
fn log(call: impl FnOnce() -> Call) -> bool {
    SPY.with_borrow_mut(|spy| {
        if spy.unlogged {
            return true;
        }
        let call = call();

        let omitted = spy.omit.as_mut().is_some_and(|omit| omit(&call));
        spy.log.push(call);
        !omitted
    })
}

fn fault() -> Option<vk::Result> {
    SPY.with_borrow_mut(|spy| match &mut spy.fault {
        Some((0, result)) => {
            spy.lost = *result == vk::Result::ERROR_DEVICE_LOST;
            if spy.lost {
                // A lost device runs nothing any more, and the real one has to match.
                unsafe { (REAL.get().unwrap().fp_v1_0().device_wait_idle)(spy.device) }
                    .result()
                    .unwrap();
            }
            spy.fault.take().map(|fault| fault.1)
        }
        Some((count, _)) => {
            *count -= 1;
            None
        }
        None => spy.lost.then_some(vk::Result::ERROR_DEVICE_LOST),
    })
}

unsafe fn list<'a, T>(first: *const T, count: u32) -> &'a [T] {
    if count == 0 {
        &[]
    } else {
        unsafe { std::slice::from_raw_parts(first, count as usize) }
    }
}

unsafe fn bind_call(info: &vk::BindSparseInfo<'_>) -> Call {
    unsafe {
        let buffers = list(info.p_buffer_binds, info.buffer_bind_count)
            .iter()
            .flat_map(|b| list(b.p_binds, b.bind_count));
        let tails = list(info.p_image_opaque_binds, info.image_opaque_bind_count)
            .iter()
            .flat_map(|b| list(b.p_binds, b.bind_count));
        let images = list(info.p_image_binds, info.image_bind_count)
            .iter()
            .flat_map(|b| list(b.p_binds, b.bind_count));
        let opaque = buffers
            .chain(tails)
            .map(|bind| (bind.memory, bind.memory_offset));
        Call::Bind {
            entries: opaque
                .chain(images.map(|bind| (bind.memory, bind.memory_offset)))
                .collect(),
            waits: info.wait_semaphore_count,
        }
    }
}

unsafe fn barrier_call(info: &vk::DependencyInfo<'_>) -> Call {
    if let [image] = unsafe {
        list(
            info.p_image_memory_barriers,
            info.image_memory_barrier_count,
        )
    } && (image.old_layout, image.subresource_range.level_count)
        == (vk::ImageLayout::UNDEFINED, 1)
    {
        return Call::Discard(
            image.subresource_range.base_mip_level,
            image.subresource_range.base_array_layer,
        );
    }
    let barriers = unsafe { list(info.p_memory_barriers, info.memory_barrier_count) };
    let barrier = barriers.first().copied().unwrap_or_default();
    Call::Barrier(
        Access::new(barrier.src_stage_mask, barrier.src_access_mask),
        Access::new(barrier.dst_stage_mask, barrier.dst_access_mask),
    )
}

fn clear_call(rects: &[vk::ClearRect]) -> Call {
    let sides = |vk::Rect2D { offset, extent }| {
        [
            offset.x as u32,
            offset.y as u32,
            extent.width,
            extent.height,
        ]
    };
    Call::Clear(rects.iter().map(|rect| sides(rect.rect)).collect())
}

macro_rules! hooks {
    (
        fallible { $($c:literal $table:ident.$name:ident($($arg:ident: $type:ty),*) $(=> $call:expr)?;)* }
        commands { $($c2:literal $table2:ident.$name2:ident($($arg2:ident: $type2:ty),*) => $call2:expr;)* }
    ) => {
        $(unsafe extern "system" fn $name($($arg: $type),*) -> vk::Result {
            beneath(|| unsafe {
                if let Some(result) = fault() {
                    return result;
                }
                $(log(|| $call);)?
                (REAL.get().unwrap().$table().$name)($($arg),*)
            })
        })*
        $(unsafe extern "system" fn $name2($($arg2: $type2),*) {
            beneath(|| unsafe {
                if log(|| $call2) {
                    (REAL.get().unwrap().$table2().$name2)($($arg2),*)
                }
            })
        })*

        fn hook(name: &CStr) -> Option<*const c_void> {
            match name.to_str() {
                $(Ok($c) => Some($name as *const c_void),)*
                $(Ok($c2) => Some($name2 as *const c_void),)*
                _ => None,
            }
        }
    };
}

type Callbacks<'a> = *const vk::AllocationCallbacks<'a>;

hooks! {
    fallible {
        "vkQueueBindSparse" fp_v1_0.queue_bind_sparse(q: vk::Queue, n: u32, i: *const vk::BindSparseInfo<'_>, f: vk::Fence) => bind_call(&*i);
        "vkQueueSubmit2" fp_v1_3.queue_submit2(q: vk::Queue, n: u32, i: *const vk::SubmitInfo2<'_>, f: vk::Fence) => Call::Submit;
        "vkAllocateMemory" fp_v1_0.allocate_memory(d: vk::Device, i: *const vk::MemoryAllocateInfo<'_>, a: Callbacks<'_>, o: *mut vk::DeviceMemory) => Call::Allocate;
        "vkWaitSemaphores" fp_v1_2.wait_semaphores(d: vk::Device, i: *const vk::SemaphoreWaitInfo<'_>, t: u64) => Call::HostWait;
        "vkQueueWaitIdle" fp_v1_0.queue_wait_idle(q: vk::Queue) => Call::HostWait;
        "vkDeviceWaitIdle" fp_v1_0.device_wait_idle(d: vk::Device) => Call::HostWait;
        "vkGetSemaphoreCounterValue" fp_v1_2.get_semaphore_counter_value(d: vk::Device, s: vk::Semaphore, o: *mut u64);
        "vkMapMemory" fp_v1_0.map_memory(d: vk::Device, m: vk::DeviceMemory, a: u64, s: u64, f: vk::MemoryMapFlags, o: *mut *mut c_void);
        "vkBindBufferMemory" fp_v1_0.bind_buffer_memory(d: vk::Device, b: vk::Buffer, m: vk::DeviceMemory, o: u64);
        "vkCreateBuffer" fp_v1_0.create_buffer(d: vk::Device, i: *const vk::BufferCreateInfo<'_>, a: Callbacks<'_>, o: *mut vk::Buffer);
        "vkCreateImage" fp_v1_0.create_image(d: vk::Device, i: *const vk::ImageCreateInfo<'_>, a: Callbacks<'_>, o: *mut vk::Image);
        "vkCreateImageView" fp_v1_0.create_image_view(d: vk::Device, i: *const vk::ImageViewCreateInfo<'_>, a: Callbacks<'_>, o: *mut vk::ImageView);
        "vkCreateSemaphore" fp_v1_0.create_semaphore(d: vk::Device, i: *const vk::SemaphoreCreateInfo<'_>, a: Callbacks<'_>, o: *mut vk::Semaphore);
        "vkCreateCommandPool" fp_v1_0.create_command_pool(d: vk::Device, i: *const vk::CommandPoolCreateInfo<'_>, a: Callbacks<'_>, o: *mut vk::CommandPool);
        "vkAllocateCommandBuffers" fp_v1_0.allocate_command_buffers(d: vk::Device, i: *const vk::CommandBufferAllocateInfo<'_>, o: *mut vk::CommandBuffer);
        "vkResetCommandBuffer" fp_v1_0.reset_command_buffer(c: vk::CommandBuffer, f: vk::CommandBufferResetFlags);
        "vkBeginCommandBuffer" fp_v1_0.begin_command_buffer(c: vk::CommandBuffer, i: *const vk::CommandBufferBeginInfo<'_>);
        "vkEndCommandBuffer" fp_v1_0.end_command_buffer(c: vk::CommandBuffer);
    }
    commands {
        "vkCmdPipelineBarrier2" fp_v1_3.cmd_pipeline_barrier2(c: vk::CommandBuffer, i: *const vk::DependencyInfo<'_>) => barrier_call(&*i);
        "vkCmdClearAttachments" fp_v1_0.cmd_clear_attachments(c: vk::CommandBuffer, m: u32, a: *const vk::ClearAttachment, n: u32, r: *const vk::ClearRect) => clear_call(list(r, n));
        "vkCmdCopyBuffer" fp_v1_0.cmd_copy_buffer(c: vk::CommandBuffer, s: vk::Buffer, d: vk::Buffer, n: u32, r: *const vk::BufferCopy) => Call::Copy(n);
        "vkCmdCopyBufferToImage" fp_v1_0.cmd_copy_buffer_to_image(c: vk::CommandBuffer, s: vk::Buffer, d: vk::Image, l: vk::ImageLayout, n: u32, r: *const vk::BufferImageCopy) => Call::Copy(n);
        "vkCmdCopyImageToBuffer" fp_v1_0.cmd_copy_image_to_buffer(c: vk::CommandBuffer, s: vk::Image, l: vk::ImageLayout, d: vk::Buffer, n: u32, r: *const vk::BufferImageCopy) => Call::Copy(n);
        "vkCmdCopyImage" fp_v1_0.cmd_copy_image(c: vk::CommandBuffer, s: vk::Image, k: vk::ImageLayout, d: vk::Image, l: vk::ImageLayout, n: u32, r: *const vk::ImageCopy) => Call::Copy(n);
    }
}

/// `gpu`'s device, with the spy in its function table.
pub fn device(gpu: &Gpu) -> ash::Device {
    let handle = gpu.device.handle();
    SPY.with_borrow_mut(|spy| spy.device = handle);
    let trampoline = |name: &CStr| unsafe {
        ENTRY
            .get_instance_proc_addr(gpu.instance.handle(), name.as_ptr())
            .map_or(std::ptr::null(), |function| function as *const c_void)
    };
    REAL.get_or_init(|| unsafe { ash::Device::load_with(trampoline, handle) });
    unsafe {
        ash::Device::load_with(
            |name| hook(name).unwrap_or_else(|| trampoline(name)),
            handle,
        )
    }
}
