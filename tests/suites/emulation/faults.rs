//! Failures beneath the layer. The test plays the loader: it puts the layer on top of functions of
//! its own, which fail on cue and otherwise call the real loader, with the Khronos layer in it.

use std::ffi::{CStr, c_char, c_void};
use std::mem::transmute;
use std::ptr::null;
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::sync::{LazyLock, Mutex};

use ash::prelude::VkResult;
use ash::vk::{self, Handle};
use tilebind_tests::gpu::{EMULATION, ENTRY, KHRONOS};
use tilebind_tests::{Fixture, Test, tests};

use crate::EVERYWHERE;
use crate::rig::*;

pub fn tests() -> Vec<Test> {
    tests![on EVERYWHERE[2..]; faults_in_each_call_beneath_lose_nothing, faults_that_last_lose_the_device_without_a_hang]
}

const NO_MEMORY: vk::Result = vk::Result::ERROR_OUT_OF_DEVICE_MEMORY;

/// The statics below serve one test at a time.
static TURN: Mutex<()> = Mutex::new(());
/// The call that brings this to 0 fails.
static COUNTDOWN: AtomicI64 = AtomicI64::new(-1);
/// What every `vkQueueSubmit` returns, unless it is 0.
static SUBMIT_RESULT: AtomicI32 = AtomicI32::new(0);
static INSTANCE: AtomicU64 = AtomicU64::new(0);

type Function = unsafe extern "system" fn();
type Pointer = *const c_void;

fn real(name: *const c_char) -> vk::PFN_vkVoidFunction {
    unsafe { ENTRY.get_instance_proc_addr(vk::Instance::from_raw(INSTANCE.load(SeqCst)), name) }
}

/// Defines `fallible`, which gives the failing twin of each of these functions.
macro_rules! fallible {
    ($($name:literal($($argument:ident: $type:ty),*);)*) => {
        fn fallible(name: &CStr) -> vk::PFN_vkVoidFunction {
            $(if name == $name {
                type Signature = unsafe extern "system" fn($($type),*) -> vk::Result;
                unsafe extern "system" fn twin($($argument: $type),*) -> vk::Result {
                    let lasting = SUBMIT_RESULT.load(SeqCst);
                    if $name == c"vkQueueSubmit" && lasting != 0 {
                        return vk::Result::from_raw(lasting);
                    } else if COUNTDOWN.fetch_sub(1, SeqCst) == 1 {
                        return NO_MEMORY;
                    }
                    unsafe { transmute::<Function, Signature>(real($name.as_ptr()).unwrap())($($argument),*) }
                }
                return Some(unsafe { transmute::<Signature, Function>(twin) });
            })*
            None
        }
    };
}

fallible! {
    c"vkAllocateCommandBuffers"(device: Pointer, info: Pointer, out: Pointer);
    c"vkAllocateMemory"(device: Pointer, info: Pointer, allocator: Pointer, out: Pointer);
    c"vkBeginCommandBuffer"(commands: Pointer, info: Pointer);
    c"vkBindBufferMemory"(device: Pointer, buffer: u64, memory: u64, offset: u64);
    c"vkBindImageMemory"(device: Pointer, image: u64, memory: u64, offset: u64);
    c"vkCreateBuffer"(device: Pointer, info: Pointer, allocator: Pointer, out: Pointer);
    c"vkCreateCommandPool"(device: Pointer, info: Pointer, allocator: Pointer, out: Pointer);
    c"vkCreateFence"(device: Pointer, info: Pointer, allocator: Pointer, out: Pointer);
    c"vkCreateImage"(device: Pointer, info: Pointer, allocator: Pointer, out: Pointer);
    c"vkEndCommandBuffer"(commands: Pointer);
    c"vkMapMemory"(device: Pointer, memory: u64, offset: u64, size: u64, flags: u32, out: Pointer);
    c"vkQueueSubmit"(queue: Pointer, count: u32, infos: Pointer, fence: u64);
    c"vkResetCommandPool"(device: Pointer, pool: u64, flags: u32);
    c"vkResetFences"(device: Pointer, count: u32, fences: Pointer);
    c"vkWaitForFences"(device: Pointer, count: u32, fences: Pointer, all: u32, timeout: u64);
}

unsafe extern "system" fn instance_function(
    _: vk::Instance,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    real(name)
}

unsafe extern "system" fn device_function(
    device: vk::Device,
    name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    unsafe {
        let lookup = real(c"vkGetDeviceProcAddr".as_ptr())?;
        let function = transmute::<Function, vk::PFN_vkGetDeviceProcAddr>(lookup)(device, name)?;
        fallible(CStr::from_ptr(name)).or(Some(function))
    }
}

/// The real loader has done it already.
unsafe extern "system" fn set_loader_data(_: vk::Device, _: Pointer) -> vk::Result {
    vk::Result::SUCCESS
}

/// `VkLayerInstanceCreateInfo` or `VkLayerDeviceCreateInfo`.
#[repr(C)]
struct LoaderInfo(vk::StructureType, Pointer, u32, [Pointer; 2]);

/// The layer's own entry points.
static LAYER: LazyLock<(ash::Entry, libloading::Library)> = LazyLock::new(|| unsafe {
    let path = xtask::shell::target().join("layers/libtilebind_layer.so");
    let library = libloading::Library::new(path).unwrap();
    // `VkNegotiateLayerInterface`: a tag, a chain, the version and three functions.
    let mut negotiation = [1_usize, 0, 2, 0, 0, 0];
    let negotiate = library.get::<unsafe extern "system" fn(*mut usize) -> vk::Result>(
        b"tilebind_emulation_negotiate",
    );
    assert_eq!(
        negotiate.unwrap()(negotiation.as_mut_ptr()),
        vk::Result::SUCCESS
    );
    let get_instance_proc_addr = transmute::<usize, vk::PFN_vkGetInstanceProcAddr>(negotiation[3]);
    (
        ash::Entry::from_static_fn(ash::StaticFn {
            get_instance_proc_addr,
        }),
        library,
    )
});

/// Repeats a call that has failed for the one reason that it may.
fn retry<T>(mut call: impl FnMut() -> VkResult<T>) -> T {
    call()
        .or_else(|error| {
            assert_eq!(error, NO_MEMORY);
            call()
        })
        .unwrap()
}

/// Gives `body` a way to create devices on the layer.
fn with_instance(fixture: &Fixture, body: impl FnOnce(&dyn Fn() -> VkResult<ash::Device>)) {
    let _turn = TURN.lock().unwrap_or_else(|poison| poison.into_inner());
    let mut link = [
        null(),
        instance_function as Pointer,
        device_function as Pointer,
    ];
    let link = link.as_mut_ptr().cast_const().cast();
    let force = vk::LayerSettingEXT {
        value_count: 1,
        p_values: std::ptr::from_ref(&vk::TRUE).cast(),
        ..Default::default()
    };
    let force = [force.layer_name(EMULATION).setting_name(c"force")];
    let settings = vk::LayerSettingsCreateInfoEXT::default().settings(&force);
    let mut loader = LoaderInfo(
        vk::StructureType::LOADER_INSTANCE_CREATE_INFO,
        (&raw const settings).cast(),
        0,
        [link, null()],
    );
    let (layers, extensions) = ([KHRONOS.as_ptr()], [ash::ext::debug_utils::NAME.as_ptr()]);
    let info = vk::InstanceCreateInfo {
        p_next: (&raw mut loader).cast(),
        ..Default::default()
    };
    INSTANCE.store(0, SeqCst);
    unsafe {
        // `real` needs the handle before the call returns, so the call writes it in place.
        let info = info
            .enabled_layer_names(&layers)
            .enabled_extension_names(&extensions);
        (LAYER.0.fp_v1_0().create_instance)(&info, null(), INSTANCE.as_ptr().cast())
            .result()
            .unwrap();
        let instance = ash::Instance::load(
            LAYER.0.static_fn(),
            vk::Instance::from_raw(INSTANCE.load(SeqCst)),
        );
        let debug = ash::ext::debug_utils::Instance::new(&LAYER.0, &instance);
        let messenger = debug
            .create_debug_utils_messenger(&fixture.messenger(), None)
            .unwrap();
        let physical = crate::guests::physical_device(fixture, &instance);

        body(&|| {
            let tag = vk::StructureType::LOADER_DEVICE_CREATE_INFO;
            let callback = LoaderInfo(tag, null(), 1, [set_loader_data as Pointer, null()]);
            let mut loader = LoaderInfo(tag, (&raw const callback).cast(), 0, [link, null()]);
            let features = vk::PhysicalDeviceFeatures::default().sparse_binding(true);
            let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
            let info = vk::DeviceCreateInfo {
                p_next: (&raw mut loader).cast(),
                ..Default::default()
            };
            instance.create_device(
                physical,
                &info.queue_create_infos(&queues).enabled_features(&features),
                None,
            )
        });
        debug.destroy_debug_utils_messenger(messenger, None);
        instance.destroy_instance(None);
    }
}

/// Fills a tile through a buffer, and copies a texel of it back through a cube, which on
/// SwiftShader takes commands of the layer's own. Every object is destroyed, whatever the wait says.
unsafe fn scenario(device: ash::Device) -> VkResult<u32> {
    let info = surface(1, 1)
        .array_layers(6)
        .flags(SPARSE | vk::ImageCreateFlags::CUBE_COMPATIBLE);
    let usage = vk::BufferUsageFlags::TRANSFER_DST;
    let buffer = vk::BufferCreateInfo::default()
        .flags(vk::BufferCreateFlags::SPARSE_BINDING)
        .size(2 * TILE)
        .usage(usage);
    unsafe {
        let queue = device.get_device_queue(0, 0);
        let memory = retry(|| {
            device.allocate_memory(
                &vk::MemoryAllocateInfo::default().allocation_size(2 * TILE),
                None,
            )
        });
        let image = Image {
            raw: retry(|| device.create_image(&info, None)),
            info,
        };
        let buffer = retry(|| device.create_buffer(&buffer, None));
        let (tiles, bytes) = (
            [image_bind(&image, Area::tile(0, 0), Some((memory, 1)))],
            [memory_bind(0, 2 * TILE, Some((memory, 0)))],
        );
        let images = [vk::SparseImageMemoryBindInfo::default()
            .image(image.raw)
            .binds(&tiles)];
        let buffers = [vk::SparseBufferMemoryBindInfo::default()
            .buffer(buffer)
            .binds(&bytes)];
        let binds = [vk::BindSparseInfo::default()
            .image_binds(&images)
            .buffer_binds(&buffers)];
        retry(|| device.queue_bind_sparse(queue, &binds, vk::Fence::null()));
        retry(|| device.queue_wait_idle(queue));

        let pool = retry(|| device.create_command_pool(&Default::default(), None));
        let commands = retry(|| {
            device.allocate_command_buffers(
                &vk::CommandBufferAllocateInfo::default()
                    .command_pool(pool)
                    .command_buffer_count(1),
            )
        });
        retry(|| {
            device.reset_command_pool(pool, Default::default())?;
            device.begin_command_buffer(commands[0], &Default::default())?;
            device.cmd_fill_buffer(commands[0], buffer, TILE, TILE, 7);
            let (all, any) = (
                vk::PipelineStageFlags::ALL_COMMANDS,
                vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE,
            );
            let barrier = vk::ImageMemoryBarrier::default()
                .dst_access_mask(any)
                .new_layout(GENERAL)
                .image(image.raw)
                .subresource_range(image.range());
            device.cmd_pipeline_barrier(
                commands[0],
                all,
                all,
                Default::default(),
                &[],
                &[],
                &[barrier],
            );
            device.cmd_copy_image_to_buffer(
                commands[0],
                image.raw,
                GENERAL,
                buffer,
                &[Area::new([5, 5], [1, 1]).copy(&image)],
            );
            device.end_command_buffer(commands[0])
        });
        let fence = retry(|| device.create_fence(&Default::default(), None));
        retry(|| {
            device.queue_submit(
                queue,
                &[vk::SubmitInfo::default().command_buffers(&commands)],
                fence,
            )
        });
        let wait = || device.wait_for_fences(&[fence], true, 60 * SECONDS);
        let waited = wait().or_else(|_| wait());
        let found = retry(|| device.map_memory(memory, 0, 4, Default::default()))
            .cast::<u32>()
            .read();
        assert_eq!(device.device_wait_idle(), waited);

        device.destroy_fence(fence, None);
        device.destroy_command_pool(pool, None);
        device.destroy_buffer(buffer, None);
        device.destroy_image(image.raw, None);
        device.free_memory(memory, None);
        device.destroy_device(None);
        waited.map(|()| found)
    }
}

fn faults_in_each_call_beneath_lose_nothing(fixture: &Fixture) {
    with_instance(fixture, |create| {
        for call in 1.. {
            COUNTDOWN.store(call, SeqCst);
            assert_eq!(unsafe { scenario(retry(create)) }, Ok(7), "call {call}");
            if COUNTDOWN.swap(-1, SeqCst) > 0 {
                return assert!(call > 25, "only {call} calls could fail");
            }
        }
    });
}

fn faults_that_last_lose_the_device_without_a_hang(fixture: &Fixture) {
    with_instance(fixture, |create| {
        for result in [vk::Result::ERROR_DEVICE_LOST, NO_MEMORY] {
            SUBMIT_RESULT.store(result.as_raw(), SeqCst);
            let outcome = unsafe { scenario(create().unwrap()) };
            SUBMIT_RESULT.store(0, SeqCst);
            assert_eq!(outcome, Err(vk::Result::ERROR_DEVICE_LOST));
        }
        expect_message(
            fixture,
            "TILEBIND-emulation-device-lost",
            "ERROR_OUT_OF_DEVICE_MEMORY",
        );
    });
}
