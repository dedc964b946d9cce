//! The mapping workloads, against hand-written Vulkan.

use tilebind_tests::Rig;
use tilebind_tests::workloads::{Workbench, Workload};

use crate::floor::Floor;
use crate::report::{Row, Sample, median, milliseconds};

const PAIRS: usize = 41;

pub fn rows(rig: &Rig) -> Vec<Row> {
    let (bench, floor) = (Workbench::new(rig), Floor::new(rig));
    let row = |workload: Workload| {
        let ours = || {
            let image = bench.set_up(rig, workload);
            Sample::of(|| {
                bench.run(rig, &image, workload);
                rig.wait_idle().unwrap();
            })
        };
        let mut copies = Vec::new();
        let by_hand = || {
            let sample = floor.run(&bench, workload);
            copies.push(sample.own_cpu);
            sample
        };
        let mut row = Row::measure(
            &format!("{workload:?}").to_lowercase(),
            PAIRS,
            ours,
            by_hand,
        );
        if workload == Workload::Stream {
            // The floor's own CPU is the one copy of the caller's bytes.
            row.own_cpu_ms =
                (row.own_cpu_ms - median(copies.into_iter().map(milliseconds))).max(0.0);
        }
        row
    };
    Workload::ALL.map(row).into()
}
