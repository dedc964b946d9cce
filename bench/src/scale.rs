//! The cost of changing one tile and flushing, in a large setting against a small one. The times of
//! these rows are the runtime's own CPU.

use std::sync::Arc;

use tilebind::{Region, TilePool, TiledBuffer};
use tilebind_tests::Rig;
use tilebind_tests::tiles::{buffer, run, tile};

use crate::report::{Row, Sample};

const CHANGES: u32 = 200;

/// The arguments of [`Setting::new`].
type Size = (usize, u32, u32);

struct Setting {
    rig: Rig,
    pool: TilePool,
    buffers: Vec<TiledBuffer>,
}

impl Setting {
    /// `buffers` buffers of `tiles`, all mapped, of which `sharers` in the first map pool tile 0.
    fn new(rig: &Rig, buffers: usize, tiles: u32, sharers: u32) -> Self {
        let rig = Rig::adopt(Arc::clone(&rig.gpu), |desc| desc).unwrap();
        let pool = rig.device.create_pool("pool", tiles + 1).unwrap();
        let buffers: Vec<TiledBuffer> = (0..buffers).map(|_| buffer(&rig, tiles.into())).collect();
        buffers
            .iter()
            .for_each(|buffer| rig.map(buffer, Region::All, &pool, 1));
        rig.reuse(&buffers[0], run(1, sharers), &pool, 0);
        rig.wait_idle().unwrap();
        Self { rig, pool, buffers }
    }

    fn sample(&self) -> Sample {
        let sample = Sample::of(|| {
            for change in 0..CHANGES {
                self.rig
                    .map(&self.buffers[0], tile(0), &self.pool, change % 2);
                self.rig.flush().unwrap();
            }
            self.rig.wait_idle().unwrap();
        });
        Sample {
            wall: sample.own_cpu,
            ..sample
        }
    }
}

pub fn rows(rig: &Rig) -> Vec<Row> {
    let settings = [
        ("scale-resource-size", (1, 1_600, 1), (1, 16_000, 1)),
        ("scale-resource-count", (100, 4, 1), (1_000, 4, 1)),
        ("scale-pool-tile-users", (1, 16_385, 1), (1, 16_385, 16_384)),
    ];
    let row = |(name, small, large): (&str, Size, Size)| {
        let [small, large] = [small, large]
            .map(|(buffers, tiles, sharers)| Setting::new(rig, buffers, tiles, sharers));
        Row::measure(name, 41, || large.sample(), || small.sample())
    };
    settings.map(row).into()
}
