//! Odd programs and long ones.

use std::ffi::c_void;
use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicU32, Ordering};

use ash::vk;
use tilebind_tests::gpu::{BOTH, ENTRY, VALIDATION};
use tilebind_tests::matrix::{LAVAPIPE, SWIFTSHADER};
use tilebind_tests::{Fixture, GpuDesc, Test, tests};

use crate::rig::*;
use crate::twins::*;

pub fn tests() -> Vec<Test> {
    let mut all = tests![on TARGETS;
        faults_a_reset_pool_forgets_its_commands,
        faults_a_callback_may_wait_for_the_layer,
        faults_threads_share_a_device,
        work_may_wait_for_an_event_that_the_host_sets,
    ];
    all.extend(tests![on [SWIFTSHADER]; faults_invalid_binds_pass_through]);
    all.extend(tests![on [LAVAPIPE]; faults_a_long_run_has_flat_memory]);
    all
}

fn without_khronos(fixture: &Fixture) -> Rig {
    let layer = fixture.target.emulation.map_or(VALIDATION, |_| BOTH);
    Rig::with(
        fixture,
        GpuDesc {
            layers: Some(vec![layer]),
            ..GpuDesc::default()
        },
    )
}

fn faults_a_reset_pool_forgets_its_commands(fixture: &Fixture) {
    let rig = Rig::with(fixture, layered(fixture));
    let t = Twin::new(&rig, true);
    let (buffer, pool) = (t.bytes([0, 0, 1]), t.command_pool());
    let commands = t.allocate(pool, vk::CommandBufferLevel::PRIMARY);
    for tile in [1, 2, 1, 2] {
        t.record_into(commands, Default::default(), |c| {
            t.copy_bytes(c, (buffer, 0), (buffer, tile * TILE), 4)
        });
        t.execute(commands);
        assert_eq!(provoked(fixture).len(), usize::from(tile == 1));
        unsafe { t.reset_command_pool(pool, Default::default()) }.unwrap();
    }
}

fn faults_a_callback_may_wait_for_the_layer(fixture: &Fixture) {
    /// Has another thread make a call that takes the layer's lock.
    unsafe extern "system" fn callback(
        _: vk::DebugUtilsMessageSeverityFlagsEXT,
        _: vk::DebugUtilsMessageTypeFlagsEXT,
        _: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
        data: *mut c_void,
    ) -> vk::Bool32 {
        let (device, calls) = unsafe { &*data.cast::<(ash::Device, AtomicU32)>() };
        let call = || unsafe {
            device.destroy_fence(
                device.create_fence(&Default::default(), None).unwrap(),
                None,
            )
        };
        std::thread::scope(|scope| drop(scope.spawn(call)));
        calls.fetch_add(1, Ordering::Relaxed);
        vk::FALSE
    }
    let rig = without_khronos(fixture);
    let t = Twin::new(&rig, true);
    let mut data = (rig.gpu.device.clone(), AtomicU32::new(0));
    let info = fixture
        .messenger()
        .pfn_user_callback(Some(callback))
        .user_data((&raw mut data).cast());
    let debug = ash::ext::debug_utils::Instance::new(&ENTRY, &rig.gpu.instance);
    let messenger = unsafe { debug.create_debug_utils_messenger(&info, None) }.unwrap();
    t.paint(&t.target([0]), FIRST, None);
    unsafe { debug.destroy_debug_utils_messenger(messenger, None) };
    only_message(fixture, "stale-render");
    assert_eq!(data.1.into_inner(), 1);
}

/// One thread binds and another fills, in turns that only a timeline keeps.
fn faults_threads_share_a_device(fixture: &Fixture) {
    const ROUNDS: u64 = 200;
    let rig = without_khronos(fixture);
    let t = Twin::new(&rig, false);
    let (buffer, semaphore) = (t.bytes([-1]), t.semaphore(vk::SemaphoreType::TIMELINE));
    let (fill, ()) = t.record(|c| t.fill_bytes(c, buffer, 0, TILE));
    let (device, queue, pool) = (
        &rig.gpu.device,
        std::sync::Mutex::new(rig.gpu.queue.raw),
        t.pool,
    );
    let semaphores = [semaphore];
    let take_turns = |binds: bool| {
        for turn in (0..ROUNDS).map(|round| 2 * round + u64::from(!binds)) {
            let (now, next) = ([turn], [turn + 1]);
            let wait = vk::SemaphoreWaitInfo::default()
                .semaphores(&semaphores)
                .values(&now);
            unsafe { device.wait_semaphores(&wait, 60 * SECONDS) }.unwrap();
            let mut values =
                vk::TimelineSemaphoreSubmitInfo::default().signal_semaphore_values(&next);
            let (queue, commands) = (queue.lock().unwrap(), [fill]);
            if binds {
                let bind = [memory_bind(0, TILE, Some((pool, turn % 3)))];
                let lists = [vk::SparseBufferMemoryBindInfo::default()
                    .buffer(buffer)
                    .binds(&bind)];
                let info = vk::BindSparseInfo::default()
                    .buffer_binds(&lists)
                    .signal_semaphores(&semaphores);
                unsafe {
                    device.queue_bind_sparse(
                        *queue,
                        &[info.push_next(&mut values)],
                        vk::Fence::null(),
                    )
                }
                .unwrap();
            } else {
                let info = vk::SubmitInfo::default()
                    .command_buffers(&commands)
                    .signal_semaphores(&semaphores);
                unsafe {
                    device.queue_submit(*queue, &[info.push_next(&mut values)], vk::Fence::null())
                }
                .unwrap();
            }
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| take_turns(true));
        take_turns(false);
    });
    unsafe { device.device_wait_idle() }.unwrap();
    assert_eq!(words(&t.read_bytes(buffer, 0, 4)), [7]);
}

fn work_may_wait_for_an_event_that_the_host_sets(fixture: &Fixture) {
    use vk::PipelineStageFlags as Stage;
    let rig = without_khronos(fixture);
    let t = Twin::new(&rig, false);
    let (image, bound) = (t.plain(RGBA, [-1]), t.fence());
    let event = t.own(
        unsafe { t.create_event(&Default::default(), None) },
        ash::Device::destroy_event,
    );
    let (commands, ()) = t.record(|c| {
        unsafe { t.cmd_wait_events(c, &[event], Stage::HOST, Stage::TRANSFER, &[], &[], &[]) };
        t.clear(c, &image, 9);
    });
    t.map_between((&image, FIRST, t.at(0)), &[], &[], bound);
    let done = t.submit(&[commands], &[], &[]);
    t.wait(bound);
    unsafe { t.set_event(event) }.unwrap();
    t.wait(done);
    assert_same(&t.read(&image, FIRST), &solid(9, FIRST));
}

/// The emulation layer refuses these binds, so the driver never sees them.
fn faults_invalid_binds_pass_through(fixture: &Fixture) {
    let rig = without_khronos(fixture);
    let t = Twin::new(&rig, true);
    let (buffer, image) = (t.bytes([0]), t.plain(RGBA, [1]));
    let send = |info| unsafe {
        let _ = t.queue_bind_sparse(t.gpu.sparse_queue.raw, &[info], vk::Fence::null());
        t.device_wait_idle().unwrap();
    };
    let bad = [(u64::MAX - 1, u64::MAX), (TILE, 1 << 60), (3, 5), (0, 0)]
        .map(|(offset, size)| [memory_bind(offset, size, t.at(4))]);
    let buffers = bad.each_ref().map(|binds| {
        [vk::SparseBufferMemoryBindInfo::default()
            .buffer(buffer)
            .binds(binds)]
    });
    let opaque = bad.each_ref().map(|binds| {
        [vk::SparseImageOpaqueMemoryBindInfo::default()
            .image(image.raw)
            .binds(binds)]
    });
    let areas = [
        FIRST.of(u32::MAX, 0),
        FIRST.of(0, u32::MAX),
        Area::new([1 << 30; 2], [u32::MAX; 2]),
    ];
    let areas = areas.map(|area| [image_bind(&image, area, t.at(15))]);
    let images = areas.each_ref().map(|binds| {
        [vk::SparseImageMemoryBindInfo::default()
            .image(image.raw)
            .binds(binds)]
    });
    let info = vk::BindSparseInfo::default();
    buffers
        .iter()
        .for_each(|lists| send(info.buffer_binds(lists)));
    opaque
        .iter()
        .for_each(|lists| send(info.image_opaque_binds(lists)));
    images
        .iter()
        .for_each(|lists| send(info.image_binds(lists)));
    assert!(!fixture.take_messages().is_empty());
    t.paint(&t.target([2]), FIRST, None);
    only_message(fixture, "stale-render");
}

/// Set in a child process to the number of rounds over which it measures its memory.
const SOAK: &str = "TILEBIND_TEST_VALIDATION_SOAK";

fn faults_a_long_run_has_flat_memory(_: &Fixture) {
    let output = Command::new(std::env::current_exe().unwrap())
        .env(SOAK, "6000")
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

/// Remaps, writes and reads through aliases that come and go.
pub fn run_child() -> Option<ExitCode> {
    let rounds: u64 = std::env::var(SOAK).ok()?.parse().ok()?;
    let resident_kib = || {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let line = status
            .lines()
            .find(|line| line.starts_with("RssAnon:"))
            .unwrap();
        line.split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<i64>()
            .unwrap()
    };
    let fixture = Fixture::new(LAVAPIPE);
    let rig = without_khronos(&fixture);
    let t = Twin::new(&rig, false);
    let (a, image, results) = (t.bytes([0, 1]), t.plain(RGBA, [8]), t.results(64).raw);
    let (commands, semaphore) = (
        t.allocate(t.command_pool(), vk::CommandBufferLevel::PRIMARY),
        t.semaphore(vk::SemaphoreType::TIMELINE),
    );
    let mut start = 0;
    for round in 0..rounds {
        if round == rounds / 3 {
            start = resident_kib();
        }
        let alias = t.bytes([round as i64 % 2]);
        t.record_into(commands, Default::default(), |c| {
            t.fill_bytes(c, alias, round * 4 % TILE, 4);
            t.barrier(c);
            t.copy_bytes(c, (a, round * 4 % TILE), (results, 0), 4);
            t.clear(c, &image, 1);
        });
        let [bound, done] = [1, 2].map(|step| (semaphore, 2 * round + step));
        t.map_between(
            (&image, FIRST, t.at(8 + round % 8)),
            &[],
            &[bound],
            vk::Fence::null(),
        );
        let fence = t.submit(&[commands], &[bound], &[done]);
        t.wait(fence);
        t.destroy(fence);
        t.destroy(alias);
    }
    let added = resident_kib() - start;
    println!("{added} KiB more after {rounds} rounds");
    assert!(added < 256, "{added} KiB more");
    drop(rig);
    fixture.finish().unwrap();
    Some(ExitCode::SUCCESS)
}
