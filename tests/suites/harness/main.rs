//! Shows that the harness hears the Khronos layer, without which a silent run proves nothing.

use ash::vk;
use tilebind_tests::{Fixture, Rig, matrix, suite, tests, tiles};

fn main() -> std::process::ExitCode {
    let targets = [matrix::DRIVERS, &[matrix::BARE_SWIFTSHADER]].concat();
    let mut all = tests![on targets; a_missing_barrier_is_heard, a_leak_fails_the_test];
    all.extend(tests![on [matrix::PRESENTING]; a_hazard_between_submissions_is_heard_after_a_bind]);
    suite::main(all)
}

fn a_missing_barrier_is_heard(fixture: &Fixture) {
    let gpu = fixture.gpu();
    let buffer = gpu.host_buffer(&[0; 16]);
    // SAFETY: the fills race, which is the point, but stay inside the buffer.
    gpu.run(|commands| unsafe {
        gpu.device.cmd_fill_buffer(commands, buffer.raw, 0, 16, 1);
        gpu.device.cmd_fill_buffer(commands, buffer.raw, 0, 16, 2);
    });
    let ids: Vec<_> = fixture.take_messages().into_iter().map(|m| m.id).collect();
    assert_eq!(ids, ["SYNC-HAZARD-WRITE-AFTER-WRITE"]);
}

fn a_leak_fails_the_test(fixture: &Fixture) {
    let inner = Fixture::new(fixture.target);
    let gpu = inner.gpu();
    // SAFETY: a fence needs nothing but a live device.
    unsafe {
        gpu.device
            .create_fence(&vk::FenceCreateInfo::default(), None)
    }
    .unwrap();
    drop(gpu);
    assert!(inner.finish().unwrap_err().contains("VkFence"));
}

fn a_hazard_between_submissions_is_heard_after_a_bind(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, tiled) = (
        rig.device.create_pool("pool", 1).unwrap(),
        tiles::buffer(&rig, 1),
    );
    rig.map(&tiled, tilebind::Region::All, &pool, 0);
    let (device, buffer) = (&rig.gpu.device, rig.gpu.host_buffer(&[0; 16]));
    // SAFETY: the fills race, which is the point, but stay inside the buffer.
    let fill = |commands| unsafe { device.cmd_fill_buffer(commands, buffer.raw, 0, 16, 1) };
    let (commands, ()) = rig.submit_new(fill);
    rig.frame(fill);
    // SAFETY: the second frame has waited for all work.
    unsafe { device.destroy_command_pool(commands, None) };
    let ids: Vec<_> = fixture.take_messages().into_iter().map(|m| m.id).collect();
    assert_eq!(ids, ["SYNC-HAZARD-WRITE-AFTER-WRITE"]);
}
