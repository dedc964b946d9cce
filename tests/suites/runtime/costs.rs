//! What the benchmark's workloads send, and what the runtime allocates.

use tilebind::{Access, Area, Region, Use};
use tilebind_tests::spy::{self, Call};
use tilebind_tests::workloads::{TILES, Workbench, Workload};
use tilebind_tests::{Fixture, Rig, Test, heap, matrix, tests};

use tilebind_tests::tiles::*;

pub fn tests() -> Vec<Test> {
    tests![on [matrix::LAVAPIPE]; the_workloads_send_the_fewest_binds, steady_frames_allocate_nothing]
}

fn the_workloads_send_the_fewest_binds(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let bench = Workbench::new(&rig);
    let expected: [&[usize]; 7] = [
        &[16],
        &[1024],
        &[1024],
        &[TILES as usize],
        &[],
        &[128],
        &[256],
    ];
    for (workload, expected) in Workload::ALL.into_iter().zip(expected) {
        let image = bench.set_up(&rig, workload);
        spy::take();
        bench.run(&rig, &image, workload);
        assert_eq!(binds(&rig), expected, "{workload:?}");
        if workload == Workload::Stream {
            assert!(
                rig.read_tiles(&image, Region::tile(bench.picks[255].0))
                    .unwrap()
                    == bench.data
            );
        }
        rig.wait_idle().unwrap();
    }
}

fn steady_frames_allocate_nothing(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image, alias) = (
        rig.device.create_pool("pool", 8).unwrap(),
        row(&rig, 100),
        row(&rig, 2),
    );
    let data = [pattern(1), pattern(2)].concat();
    let frame = |frame: u32| {
        let pair = run(frame * 7 % 98, 2);
        let mut usage = heap::measure(|| {
            rig.unmap(&image, Region::All);
            rig.map(&image, pair, &pool, frame % 7);
            rig.map(&alias, Region::All, &pool, frame % 7);
            rig.update_tiles(&image, pair, &data).unwrap();
            rig.flush().unwrap();
        });
        rig.frame(|commands| {
            let uses = [Use::new(&alias, Area::All, Access::FRAGMENT_SAMPLE)];
            usage.allocations +=
                heap::measure(|| drop(unsafe { rig.prepare_access(commands, &uses) }.unwrap()))
                    .allocations;
        });
        usage.allocations
    };
    assert!(
        spy::unlogged(|| (0..30).map(frame).sum::<u64>()) > 0,
        "the counter is live"
    );
    assert_eq!(spy::unlogged(|| (30..200).map(frame).sum::<u64>()), 0);
    spy::take();
    (200..220).for_each(|index| _ = frame(index));
    assert!(!spy::take().contains(&Call::Allocate));
    assert_eq!(tags(&rig, &alias), [1, 2]);
}
