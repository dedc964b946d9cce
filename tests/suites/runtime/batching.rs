use std::sync::Arc;

use ash::vk;
use tilebind::{ImageDesc, Region, TileCoord};
use tilebind_tests::spy::{self, Call};
use tilebind_tests::{Fixture, Rig, Test, tests};

use tilebind_tests::tiles::*;

pub fn tests() -> Vec<Test> {
    tests![
        calls_on_many_resources_leave_as_one_bind,
        a_mapping_that_ends_unchanged_sends_nothing,
        binds_move_ahead_of_commands_that_cannot_see_them,
        a_remap_of_a_used_tile_waits_its_turn,
        merging_can_be_switched_off,
        the_counters_match_the_calls,
    ]
}

fn calls_on_many_resources_leave_as_one_bind(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let image = rig
        .device
        .create_image(&ImageDesc::new_2d(vk::Format::R32_UINT, 512, 512))
        .unwrap();
    let (pool, buffer) = (rig.device.create_pool("pool", 16).unwrap(), buffer(&rig, 8));
    for index in (0..6).rev() {
        rig.map(
            &image,
            Region::tile(TileCoord::xy(1 + index % 3, 1 + index / 3)),
            &pool,
            index,
        );
        rig.map(&buffer, tile(index + 1), &pool, 8 + index);
    }
    assert_eq!(binds(&rig), [2], "one box and one run");

    // The driver fills the merged box in the order that the runtime assumes.
    write(
        &rig,
        &image,
        Region::rect(TileCoord::xy(1, 1), 3, 2),
        &[1, 2, 3, 4, 5, 6],
    );
    let probe = row(&rig, 6);
    (0..6).for_each(|x| rig.map(&probe, tile(x), &pool, 5 - x));
    assert_eq!(tags(&rig, &probe), [6, 5, 4, 3, 2, 1]);
}

fn a_mapping_that_ends_unchanged_sends_nothing(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image) = (rig.device.create_pool("pool", 4).unwrap(), row(&rig, 3));
    rig.map(&image, run(0, 2), &pool, 0);
    write(&rig, &image, run(0, 2), &[1, 2]);
    rig.map(&image, run(0, 2), &pool, 0);
    assert_eq!(binds(&rig), [1]);

    rig.map(&image, Region::All, &pool, 1);
    rig.map(&image, run(0, 2), &pool, 0);
    rig.unmap(&image, tile(2));
    rig.flush().unwrap();
    assert_eq!(spy::take(), []);
    assert_eq!(tags(&rig, &image), [1, 2, 0]);
}

fn binds_move_ahead_of_commands_that_cannot_see_them(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image) = (rig.device.create_pool("pool", 8).unwrap(), row(&rig, 5));
    write(&rig, &image, tile(4), &[9]);
    for x in 0..4 {
        rig.map(&image, tile(x), &pool, 2 * x);
        write(&rig, &image, tile(x), &[x + 1]);
    }
    // The write to this tile came while it was NULL, so it must not land.
    rig.map(&image, tile(4), &pool, 0);
    assert_eq!(binds(&rig), [5]);
    assert_eq!(tags(&rig, &image), [1, 2, 3, 4, 1]);
}

fn a_remap_of_a_used_tile_waits_its_turn(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, window, all) = (
        rig.device.create_pool("pool", 3).unwrap(),
        row(&rig, 1),
        row(&rig, 3),
    );
    for pool_tile in 0..3 {
        rig.map(&window, Region::All, &pool, pool_tile);
        write(&rig, &window, Region::All, &[pool_tile + 1]);
    }
    rig.map(&all, Region::All, &pool, 0);
    assert_eq!(binds(&rig), [1, 1, 2]);
    assert_eq!(tags(&rig, &all), [1, 2, 3]);
}

fn merging_can_be_switched_off(fixture: &Fixture) {
    let rig = Rig::adopt(Arc::new(fixture.gpu()), |desc| desc.one_bind_per_tile(true)).unwrap();
    let (pool, image) = (rig.device.create_pool("pool", 3).unwrap(), row(&rig, 3));
    rig.map(&image, Region::All, &pool, 0);
    assert_eq!(binds(&rig), [3]);
    write(&rig, &image, Region::All, &[1, 2, 3]);
    assert_eq!(tags(&rig, &image), [1, 2, 3]);
}

fn the_counters_match_the_calls(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image) = (rig.device.create_pool("pool", 4).unwrap(), row(&rig, 4));
    rig.reuse(&image, Region::All, &pool, 1);
    write(&rig, &image, tile(0), &[1]);
    rig.map(&image, run(0, 2), &pool, 2);
    write(&rig, &image, run(0, 2), &[2, 3]);
    assert_eq!(tags(&rig, &image), [2, 3, 1, 1]);

    let mut seen = [0; 5];
    for call in spy::take() {
        match call {
            Call::Bind { entries, .. } => {
                (seen[0], seen[1]) = (seen[0] + 1, seen[1] + entries.len() as u64)
            }
            Call::Submit => seen[2] += 1,
            Call::Barrier(..) => seen[3] += 1,
            Call::Copy(regions) => seen[4] += u64::from(regions),
            _ => {}
        }
    }
    let stats = rig.device.stats();
    assert_eq!(
        [
            stats.bind_calls,
            stats.bind_entries,
            stats.submissions,
            stats.barriers,
            stats.copies
        ],
        seen
    );
    assert_eq!(seen[..2], [2, 5]);
}
