//! Seeded runs of remaps and writes over shared and NULL tiles, held against a model on the host.

use tilebind_tests::{Fixture, Test, tests};

use crate::rig::*;
use crate::{EVERYWHERE, hostile};

pub fn tests() -> Vec<Test> {
    tests![on [&EVERYWHERE[..], &hostile::TARGETS].concat(); random_work_matches_a_model]
}

const POOL_TILES: u32 = 5;
/// Ten tiles across, so that pages lie between mapped ones, and ragged on both edges.
const SIZE: [u32; 2] = [9 * SIDE + 37, SIDE + 50];
const GRID: [u32; 2] = [10, 2];

struct Random(u64);

impl Random {
    fn below(&mut self, limit: u32) -> u32 {
        self.0 = self
            .0
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as u32 % limit
    }

    /// An area that mostly straddles tiles, and is never more than a tile wide or high. So it
    /// meets no texel of memory twice, even through duplicates.
    fn area(&mut self) -> Area {
        let origin = SIZE.map(|side| self.below(side));
        Area::new(
            origin,
            [0, 1].map(|axis| 1 + self.below(SIDE.min(SIZE[axis] - origin[axis]))),
        )
    }
}

struct Model {
    pool: Vec<u32>,
    /// For each image, each tile's pool tile.
    tables: [[Option<u32>; 20]; 2],
}

impl Model {
    /// Where each texel of an area is in the pool.
    fn texels(&self, image: usize, area: Area) -> Vec<Option<usize>> {
        let rows = area.origin[1]..area.origin[1] + area.size[1];
        let texels =
            rows.flat_map(|y| (area.origin[0]..area.origin[0] + area.size[0]).map(move |x| (x, y)));
        let place = |(x, y)| {
            let tile = self.tables[image][(y / SIDE * GRID[0] + x / SIDE) as usize]?;
            Some(((tile * SIDE + y % SIDE) * SIDE + x % SIDE) as usize)
        };
        texels.map(place).collect()
    }

    fn write(&mut self, image: usize, area: Area, bytes: &[u8]) {
        for (place, word) in self.texels(image, area).into_iter().zip(words(bytes)) {
            place.inspect(|&place| self.pool[place] = word);
        }
    }

    fn read(&self, image: usize, area: Area) -> Vec<u8> {
        let word = |place: Option<usize>| place.map_or(0, |place| self.pool[place]).to_le_bytes();
        self.texels(image, area)
            .into_iter()
            .flat_map(word)
            .collect()
    }
}

fn random_work_matches_a_model(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    // Draws have rules of their own under `hostile`; all else is the same there, given barriers.
    let draws = fixture.target.emulation != Some("hostile");
    let pool = rig.pool(POOL_TILES.into());
    let buffer = rig.buffer(&places(pool, [0, 1, 2, 3, 4]));
    let images =
        [(); 2].map(|()| rig.image(surface(1, 1).extent(Area::new([0, 0], SIZE).extent())));
    let first = pattern(0, (u64::from(POOL_TILES) * TILE) as usize);
    rig.write_bytes(buffer, 0, &first);
    let (mut model, mut random) = (
        Model {
            pool: words(&first),
            tables: [[None; 20]; 2],
        },
        Random(7),
    );

    for _ in 0..8 {
        for _ in 0..12 {
            let (image, x, y) = (
                random.below(2) as usize,
                random.below(GRID[0]),
                random.below(GRID[1]),
            );
            let tile = Some(random.below(POOL_TILES + 2)).filter(|&tile| tile < POOL_TILES);
            let area = Area::new(
                [x * SIDE, y * SIDE],
                [SIDE.min(SIZE[0] - x * SIDE), SIDE.min(SIZE[1] - y * SIDE)],
            );
            rig.map(&images[image], area, tile.map(|tile| (pool, tile.into())));
            model.tables[image][(y * GRID[0] + x) as usize] = tile;
        }
        let mut checks = Vec::new();
        rig.run(|commands| {
            for _ in 0..12 {
                let (index, area, word) = (
                    random.below(2) as usize,
                    random.area(),
                    random.below(u32::MAX),
                );
                let (image, mut bytes) = (&images[index], solid(word, area));
                match random.below(6) {
                    0 => rig.store(commands, image, area, word),
                    1 if draws => rig.draw(
                        commands,
                        &Pass::on(image, Area::all(image, 0, 0)),
                        area,
                        word,
                    ),
                    2 => rig.render(commands, &Pass::on(image, area).clearing(word), || {}),
                    3 => {
                        let start = random.below(model.pool.len() as u32 - 9000) as usize;
                        unsafe {
                            rig.cmd_fill_buffer(commands, buffer, start as u64 * 4, 36_000, word)
                        };
                        model.pool[start..][..9000].fill(word);
                        bytes.clear();
                    }
                    _ => {
                        bytes = pattern(word.into(), bytes.len());
                        rig.upload(commands, image, area, &bytes);
                    }
                }
                model.write(index, area, &bytes);
                rig.barrier(commands);
                let (index, area) = (random.below(2) as usize, random.area());
                checks.push((
                    rig.download(commands, &images[index], area),
                    model.read(index, area),
                ));
                rig.barrier(commands);
            }
        });
        checks
            .iter()
            .for_each(|(found, expected)| assert_same(&found.get(), expected));
        let (index, all) = (random.below(2) as usize, Area::new([0, 0], SIZE));
        assert_same(&rig.read(&images[index], all), &model.read(index, all));
    }
    assert!(words(&rig.read_bytes(buffer, 0, first.len() as u64)) == model.pool);
}
