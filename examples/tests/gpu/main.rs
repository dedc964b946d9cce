//! The examples on a device: their scenes against dense twins, their programs, and their window.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a panic is how a test fails"
)]

#[path = "../common/mod.rs"]
mod common;
mod programs;
mod shadows;
mod texture;

use std::sync::Arc;

use ash::vk;
use tilebind::{AdoptDesc, Device, Queue};
use tilebind_tests::{Fixture, suite};

fn main() -> std::process::ExitCode {
    suite::main(
        [texture::tests(), shadows::tests(), programs::tests()]
            .into_iter()
            .flatten(),
    )
}

/// The runtime on the fixture's device.
fn device(fixture: &Fixture) -> Device {
    let gpu = Arc::new(fixture.gpu());
    let [queue, sparse_queue] = [gpu.queue, gpu.sparse_queue].map(|queue| Queue {
        raw: queue.raw,
        family: queue.family,
    });
    // SAFETY: the harness enables the sparse features that the device has, and the runtime owns it from here.
    unsafe {
        let features = gpu.instance.get_physical_device_features(gpu.physical);
        let desc = AdoptDesc::new(&gpu.instance, gpu.physical, &gpu.device, features, queue);
        Device::adopt(&desc.sparse_queue(sparse_queue).owner(gpu.clone())).unwrap()
    }
}

/// Fails unless two arrays of 4-byte texels are the same.
#[track_caller]
fn assert_same(tiled: &[u8], dense: &[u8], what: &str) {
    assert_eq!(tiled.len(), dense.len());
    let wrong = tiled
        .chunks(4)
        .zip(dense.chunks(4))
        .filter(|(a, b)| a != b)
        .count();
    assert!(
        wrong == 0,
        "{what}: {wrong} of {} texels differ from the dense ones",
        dense.len() / 4
    );
}

const EXTENT: vk::Extent2D = vk::Extent2D {
    width: 400,
    height: 260,
};
