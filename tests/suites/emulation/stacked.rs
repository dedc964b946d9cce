//! Odd programs under both layers at once.

use std::ffi::{CStr, c_void};
use std::sync::atomic::{AtomicU32, Ordering};

use ash::vk;
use tilebind_tests::gpu::{BOTH, EMULATION, ENTRY, VALIDATION};
use tilebind_tests::{Fixture, GpuDesc, Test, tests};

use crate::rig::*;
use crate::{EVERYWHERE, guests, shader};

pub fn tests() -> Vec<Test> {
    tests![on EVERYWHERE[..2];
        faults_threads_use_many_devices_while_instances_come_and_go,
        faults_a_callback_may_wait_for_the_layers,
        faults_an_unreadable_shader_may_touch_anything_bound,
        faults_of_unknown_structures_pass_through,
        faults_old_programs_bind_too,
        faults_only_enabled_extensions_have_functions,
        faults_handles_and_pools_are_reused,
    ]
}

fn stacked(fixture: &Fixture) -> Rig {
    let layers = Some(vec![BOTH]);
    Rig::with(
        fixture,
        GpuDesc {
            layers,
            ..GpuDesc::default()
        },
    )
}

/// Writes a word through one alias, and reads it through another in the same command buffer.
fn round_trip(rig: &Rig, word: u32) {
    let place = places(rig.pool(1), [0]);
    let [writer, reader] = [(); 2].map(|()| rig.buffer(&place));
    let found = rig.run(|commands| {
        unsafe { rig.cmd_fill_buffer(commands, writer, 0, TILE, word) };
        rig.barrier(commands);
        rig.download_bytes(commands, reader, 0, 4)
    });
    assert_eq!(words(&found.get()), [word]);
}

fn faults_threads_use_many_devices_while_instances_come_and_go(fixture: &Fixture) {
    std::thread::scope(|scope| {
        for thread in 0..3 {
            scope.spawn(move || {
                let lasting = [(); 3].map(|()| stacked(fixture));
                for (round, rig) in (1..).zip(&lasting) {
                    let passing = stacked(fixture);
                    round_trip(rig, thread * 100 + round);
                    round_trip(&passing, thread * 100 + round + 50);
                }
            });
        }
    });
}

fn faults_a_callback_may_wait_for_the_layers(fixture: &Fixture) {
    /// Has another thread make calls that take the layers' locks.
    unsafe extern "system" fn callback(
        _: vk::DebugUtilsMessageSeverityFlagsEXT,
        _: vk::DebugUtilsMessageTypeFlagsEXT,
        data: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
        state: *mut c_void,
    ) -> vk::Bool32 {
        let (device, calls) = unsafe { &*state.cast::<(ash::Device, AtomicU32)>() };
        let call = || unsafe {
            let info = vk::MemoryAllocateInfo::default().allocation_size(TILE);
            device.free_memory(device.allocate_memory(&info, None).unwrap(), None);
            device.destroy_image(device.create_image(&surface(1, 1), None).unwrap(), None);
        };
        std::thread::scope(|scope| drop(scope.spawn(call)));
        let id = unsafe { (*data).message_id_name_as_c_str() }.map(CStr::to_bytes);
        let ours = id.is_some_and(|id| id.starts_with(b"TILEBIND-emulation"));
        calls.fetch_add(ours.into(), Ordering::Relaxed);
        vk::FALSE
    }
    let rig = stacked(fixture);
    let mut state = (rig.gpu.device.clone(), AtomicU32::new(0));
    let info = fixture
        .messenger()
        .pfn_user_callback(Some(callback))
        .user_data((&raw mut state).cast());
    let debug = ash::ext::debug_utils::Instance::new(&ENTRY, &rig.gpu.instance);
    let messenger = unsafe { debug.create_debug_utils_messenger(&info, None) }.unwrap();

    // One message comes from the program's thread, and one from the emulation layer's.
    let (pool, buffer) = (rig.pool(1), rig.buffer(&[None]));
    rig.map_buffer(buffer, 7, Some((pool, 0)));
    let info = vk::QueryPoolCreateInfo::default().query_count(1);
    let queries = rig.own(
        unsafe { rig.create_query_pool(&info, None) },
        ash::Device::destroy_query_pool,
    );
    rig.run(|commands| unsafe {
        rig.cmd_reset_query_pool(commands, queries, 0, 1);
        rig.cmd_begin_query(commands, queries, 0, Default::default());
        rig.cmd_fill_buffer(commands, buffer, 0, 4, 1);
        rig.barrier(commands);
        rig.download_bytes(commands, buffer, 0, 4);
        rig.cmd_end_query(commands, queries, 0);
    });
    unsafe { debug.destroy_debug_utils_messenger(messenger, None) };
    assert_eq!(state.1.into_inner(), 2, "{:?}", fixture.take_messages());
    fixture.take_messages();
}

fn faults_an_unreadable_shader_may_touch_anything_bound(fixture: &Fixture) {
    const DECORATE: u32 = 71;
    const DECORATION_GROUP: u32 = 73;
    // A decoration group is valid SPIR-V, which the reflector refuses.
    let mut code = words(shader!("store.comp"));
    let (group, mut at) = (code[3], 5);
    while code[at] & 0xffff != DECORATE {
        at += code[at] as usize >> 16;
    }
    code[3] += 1;
    code.splice(at..at, [2 << 16 | DECORATION_GROUP, group]);
    let code = Vec::from_iter(code.into_iter().flat_map(u32::to_le_bytes));

    let rig = stacked(fixture);
    let (pool, edge) = (rig.pool(1), Area::new([SIDE - 1, 0], [2, 1]));
    let [image, alias] = [(); 2].map(|()| rig.strip(&places(pool, [0, -1])));
    let bindings = Bindings {
        storage: rig.view(&image, edge),
        ..Bindings::default()
    };
    let found = rig.run(|commands| {
        rig.dispatch(commands, &code, bindings, Push::new(edge, 7), [2, 1]);
        rig.barrier(commands);
        [&image, &alias].map(|image| rig.download(commands, image, edge))
    });
    assert_eq!(found.map(|found| words(&found.get())), [[7, 0]; 2]);
}

fn faults_of_unknown_structures_pass_through(fixture: &Fixture) {
    guests::pass_unknown_structures(&stacked(fixture));
}

fn faults_old_programs_bind_too(fixture: &Fixture) {
    guests::bind_in_old_versions(fixture, [VALIDATION, EMULATION]);
}

fn faults_handles_and_pools_are_reused(fixture: &Fixture) {
    guests::reuse_command_buffers(&stacked(fixture));
}

/// The emulation layer turns this extension on for itself.
fn faults_only_enabled_extensions_have_functions(fixture: &Fixture) {
    for extensions in [vec![], vec![ash::ext::external_memory_host::NAME]] {
        let (enabled, layers) = (!extensions.is_empty(), Some(vec![BOTH]));
        let rig = Rig::with(
            fixture,
            GpuDesc {
                layers,
                extensions,
                ..GpuDesc::default()
            },
        );
        let name = c"vkGetMemoryHostPointerPropertiesEXT".as_ptr();
        let function = unsafe { rig.gpu.instance.get_device_proc_addr(rig.handle(), name) };
        assert_eq!(function.is_some(), enabled);
    }
}
