use std::sync::Arc;

use tilebind::{Region, TileCoord};
use tilebind_tests::spy::{self, Call};
use tilebind_tests::tiles::*;
use tilebind_tests::{Fixture, Rig, Test, matrix, tests};

pub fn tests() -> Vec<Test> {
    let targets = [
        matrix::DRIVERS,
        &[tilebind_tests::Target::profile("separate-queue")],
    ]
    .concat();
    tests![on targets; threads_share_two_devices_while_instances_come_and_go, a_slow_bind_blocks_no_call]
}

fn stream(rig: &Rig, thread: u32) {
    let pool = rig.device.create_pool("pool", 0).unwrap();
    for round in 1..=12 {
        let (image, tag) = (row(rig, 2), thread * 100 + round);
        pool.resize(2 + round % 3).unwrap();
        rig.map(&image, tile(0), &pool, round % 2);
        write(rig, &image, tile(0), &[tag]);
        rig.copy_tile_mappings(
            &image,
            TileCoord::xy(1, 0),
            &image,
            tile(0),
            Default::default(),
        )
        .unwrap();
        let seen = rig.gpu.host_buffer(&[0; 2 * TILE]);
        rig.frame(|commands| raw_read(rig, commands, &image, seen.raw));
        assert_eq!([tags_of(&seen.read()), tags(rig, &image)], [[tag; 2]; 2]);
    }
}

fn threads_share_two_devices_while_instances_come_and_go(fixture: &Fixture) {
    let rigs = [Rig::new(fixture), Rig::new(fixture)];
    std::thread::scope(|scope| {
        for (thread, rig) in (0..6).zip(rigs.iter().cycle()) {
            scope.spawn(move || stream(rig, thread));
        }
        for _ in 0..4 {
            let rig = Rig::new(fixture);
            assert_eq!(tags(&rig, &row(&rig, 1)), [0]);
        }
    });
    for rig in &rigs {
        rig.wait_idle().unwrap();
        assert_eq!(
            (
                rig.device.stats().pool_bytes,
                rig.device.stats().mapped_tiles
            ),
            (0, 0)
        );
    }
}

fn a_slow_bind_blocks_no_call(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let shared = Arc::new((
        rig.device.create_pool("pool", 2).unwrap(),
        row(&rig, 2),
        rig,
    ));
    let (pool, image, rig) = &*shared;
    rig.map(image, tile(0), pool, 0);
    let during = shared.clone();
    // The bind does not return until another thread has made its calls.
    let hold_up = move |call: &Call| {
        let (pool, image, rig) = &*during;
        if matches!(call, Call::Bind { .. }) {
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    rig.map(image, tile(1), pool, 1);
                    write(rig, image, Region::All, &[1, 2]);
                    drop(row(rig, 1));
                });
            });
        }
        false
    };
    spy::omitting(hold_up, || rig.flush()).unwrap();
    assert_eq!(tags(rig, image), [1, 2]);
}
