//! Random remaps, draws, copies and shader accesses over shared tiles, against a dense model.

use tilebind::{Error, Region, RenderTarget, StalePolicy, TileCoord, TiledImage};
use tilebind_tests::random::Rng;
use tilebind_tests::{Fixture, Test, tests};

use crate::renderer::{Rect, texels};
use crate::support::*;

pub fn tests() -> Vec<Test> {
    tests![on targets(); mixed_work_matches_a_dense_model]
}

const POOL_TILES: usize = 5;
/// Each image is this many tiles in a row.
const TILES: usize = 3;

#[derive(Clone, Copy, Default)]
struct Tile {
    target: Option<usize>,
    stale: bool,
}

/// Image 0 clears its stale tiles, and image 1 preserves them.
struct Dense {
    pool: Vec<Vec<u32>>,
    tiles: [[Tile; TILES]; 2],
}

fn columns([left, _, width, _]: Rect) -> std::ops::RangeInclusive<usize> {
    left as usize / 128..=(left + width - 1) as usize / 128
}

impl Dense {
    fn read(&self, image: usize, [left, top, width, height]: Rect) -> Vec<u32> {
        let texel = |x: usize, y: usize| {
            self.tiles[image][x / 128]
                .target
                .map_or(0, |tile| self.pool[tile][y * 128 + x % 128])
        };
        (top..top + height)
            .flat_map(|y| (left..left + width).map(move |x| texel(x as usize, y as usize)))
            .collect()
    }

    fn write(&mut self, image: usize, area: Rect, data: &[u32], copy: bool) {
        let [left, top, width, height] = area.map(|side| side as usize);
        for column in columns(area) {
            let Some(target) = self.tiles[image][column].target else {
                continue;
            };
            let xs = left.max(column * 128)..(left + width).min(column * 128 + 128);
            for (y, x) in (0..height).flat_map(|y| xs.clone().map(move |x| (y, x))) {
                self.pool[target][(top + y) * 128 + x % 128] = data[y * width + x - left];
            }
            let stays_stale =
                self.tiles[image][column].stale && !(copy && xs.len() * height == 128 * 128);
            self.tiles
                .iter_mut()
                .flatten()
                .filter(|tile| tile.target == Some(target))
                .for_each(|tile| tile.stale = true);
            self.tiles[image][column].stale = stays_stale;
        }
    }

    fn has_duplicates(&self, image: usize, area: Rect) -> bool {
        let targets: Vec<_> = columns(area)
            .filter_map(|column| self.tiles[image][column].target)
            .collect();
        (1..targets.len()).any(|index| targets[..index].contains(&targets[index]))
    }

    fn draw(&mut self, image: usize, area: Rect, value: u32) {
        for tile in &mut self.tiles[image][columns(area)] {
            if let Some(target) = tile
                .target
                .filter(|_| std::mem::take(&mut tile.stale) && image == 0)
            {
                self.pool[target].fill(CLEAR);
            }
        }
        self.write(image, area, &picture(area, value, &[]), false);
    }

    fn map(&mut self, image: usize, column: usize, target: Option<usize>) {
        let tile = &mut self.tiles[image][column];
        *tile = Tile {
            target,
            stale: tile.stale || tile.target != target,
        };
    }
}

fn random_area(rng: &mut Rng, size: Option<Rect>) -> Rect {
    let grain = rng.pick(&[8, 64, 128]);
    let [width, height] = size.map_or_else(
        || [256, 128].map(|most| grain * (1 + rng.below(most / grain))),
        |size| [size[2], size[3]],
    );
    [
        rng.below((TILES as u32 * 128 - width) / grain + 1) * grain,
        rng.below((128 - height) / grain + 1) * grain,
        width,
        height,
    ]
}

/// One call that goes into the runtime's own order.
fn runtime_call(scene: &Scene, images: &[TiledImage; 2], dense: &mut Dense, rng: &mut Rng) {
    let (image, source, area) = (
        rng.below(2) as usize,
        rng.below(2) as usize,
        random_area(rng, None),
    );
    match rng.below(8) {
        0..3 => {
            let (column, target) = (
                rng.below(TILES as u32),
                (!rng.one_in(6)).then(|| rng.below(POOL_TILES as u32)),
            );
            match target {
                Some(target) => scene.map(&images[image], tile(column), &scene.pool, target),
                None => scene.unmap(&images[image], tile(column)),
            }
            dense.map(image, column as usize, target.map(|target| target as usize));
        }
        3 => {
            let (from, to, before) = (rng.below(2), rng.below(2), dense.tiles[source]);
            let region = Region::rect(TileCoord::xy(from, 0), 2, 1);
            scene
                .copy_tile_mappings(
                    &images[image],
                    TileCoord::xy(to, 0),
                    &images[source],
                    region,
                    Default::default(),
                )
                .unwrap();
            (0..2).for_each(|step| {
                dense.map(
                    image,
                    (to + step) as usize,
                    before[(from + step) as usize].target,
                )
            });
        }
        4 => {
            let data = rng.bytes((area[2] * area[3] * 4).into());
            scene
                .update_texels(&images[image], texels(0, area), &data)
                .unwrap();
            dense.write(image, area, &words(&data), true);
        }
        5 => {
            let from = random_area(rng, Some(area));
            scene
                .copy_region(
                    &images[image],
                    texels(0, area),
                    &images[source],
                    texels(0, from),
                )
                .unwrap();
            dense.write(image, area, &dense.read(source, from), true);
        }
        6 => _ = scene.flush().unwrap(),
        _ => assert!(scene.read(&images[image], 0, area) == dense.read(image, area)),
    }
}

fn mixed_work_matches_a_dense_model(fixture: &Fixture) {
    // The messages are taken even where the driver is expected to fail.
    let outcome = std::panic::catch_unwind(|| mixed_work(fixture));
    let ids = [
        "storage-duplicate",
        "rendered-alias-read",
        "missing-barrier",
        "stale-render",
    ];
    take_whole_view_messages(fixture, &ids);
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

fn mixed_work(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let seeds = std::env::var("TILEBIND_SEEDS").map_or(4, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let rng = &mut Rng(seed);
        // It maps every pool tile throughout, so that no rendered tile is ever out of reach.
        let (keeper, all) = (
            scene.image(target(POOL_TILES as u32), 0),
            [0, 0, POOL_TILES as u32 * 128, 128],
        );
        scene.fill(&keeper, all, 1);
        let images = [
            target(TILES as u32),
            target(TILES as u32).stale_policy(StalePolicy::Preserve),
        ]
        .map(|desc| scene.image(desc, 0));
        let tiles = std::array::from_fn(|column| Tile {
            target: Some(column),
            stale: true,
        });
        let dense = &mut Dense {
            pool: vec![vec![1; 128 * 128]; POOL_TILES],
            tiles: [tiles; 2],
        };

        for round in 0..12 {
            (0..rng.below(6)).for_each(|_| runtime_call(&scene, &images, dense, rng));
            let mut loads = Vec::new();
            scene.frame(|frame| {
                for _ in 0..rng.below(7) {
                    let (image, area, value) = (
                        rng.below(2) as usize,
                        random_area(rng, None),
                        rng.bits() as u32,
                    );
                    match rng.below(5) {
                        0 | 1 => {
                            match frame.draw(&[RenderTarget::new(&images[image])], area, value) {
                                Ok(()) if !dense.has_duplicates(image, area) => {
                                    dense.draw(image, area, value)
                                }
                                Err(Error::DuplicateInRenderArea(_))
                                    if dense.has_duplicates(image, area) => {}
                                other => panic!("seed {seed}, round {round}: {other:?}"),
                            }
                        }
                        2 if !dense.has_duplicates(image, area) => {
                            assert_eq!(frame.store(&images[image], area, value), Ok(vec![]));
                            dense.write(image, area, &picture(area, value, &[]), false);
                        }
                        _ => {
                            let room = scene.room(area);
                            frame.load(&images[image], area, &room).unwrap();
                            loads.push((room, dense.read(image, area)));
                        }
                    }
                }
            });
            assert!(
                loads
                    .iter()
                    .all(|(room, expected)| words(&room.read()) == *expected),
                "seed {seed}, round {round}"
            );
        }
        assert!(
            words(&scene.read_tiles(&keeper, Region::All).unwrap()) == dense.pool.concat(),
            "seed {seed}"
        );
    }
}
