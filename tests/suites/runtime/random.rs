//! Random mappings and copies over shared tiles, against a model that does one texel at a time.

use ash::vk;
use tilebind::{ImageDesc, MappingFlags, Region, TexelBox, TileCoord, TiledImage};
use tilebind_tests::naive::{Layout, Twin};
use tilebind_tests::random::Rng;
use tilebind_tests::{Fixture, Rig, Test, tests};

use tilebind_tests::tiles::*;

pub fn tests() -> Vec<Test> {
    tests![on everywhere(); calls_match_the_naive_model]
}

const POOL_TILES: u32 = 10;

struct World {
    images: Vec<(TiledImage, Twin)>,
    /// The texels of each tile of each pool.
    pools: [Vec<Vec<u32>>; 2],
}

fn words(bytes: &[u8]) -> Vec<u32> {
    bytes
        .chunks(4)
        .map(|word| u32::from_le_bytes(word.try_into().unwrap()))
        .collect()
}

impl World {
    /// Each texel of `texels` with the tile that holds it and its place there, row by row.
    fn texels(&self, image: usize, texels: TexelBox) -> Vec<(usize, usize)> {
        let ([left, top, _], [width, height, _]) = (
            texels.offset.map(|n| n as usize),
            texels.extent.map(|n| n as usize),
        );
        let twin = &self.images[image].1;
        let find = |x: usize, y: usize| {
            twin.find(TileCoord::new(x as u32, y as u32, 0, texels.subresource))
        };
        let grid: Vec<Vec<_>> = (0..4)
            .map(|y| (0..4).map(|x| find(x, y)).collect())
            .collect();
        let row = |y: usize| (left..left + width).map(move |x| (x, y));
        (top..top + height)
            .flat_map(row)
            .map(|(x, y)| (grid[y / 128][x / 128].unwrap(), y % 128 * 128 + x % 128))
            .collect()
    }

    fn read(&self, image: usize, texels: TexelBox) -> Vec<u32> {
        let targets = &self.images[image].1.targets;
        let texel = |(tile, at): (usize, usize)| {
            targets[tile].map_or(0, |(pool, tile)| self.pools[pool][tile as usize][at])
        };
        self.texels(image, texels).into_iter().map(texel).collect()
    }

    fn write(&mut self, image: usize, texels: TexelBox, data: &[u32]) {
        let mut writes: Vec<_> = self.texels(image, texels).into_iter().zip(data).collect();
        writes.sort_by_key(|write| write.0.0);
        for ((tile, at), &value) in writes {
            if let Some((pool, tile)) = self.images[image].1.targets[tile] {
                self.pools[pool][tile as usize][at] = value;
            }
        }
    }

    /// A random box, of `extent` if that is given and fits.
    fn random_box(
        &self,
        rng: &mut Rng,
        image: usize,
        extent: Option<[u64; 3]>,
    ) -> Option<TexelBox> {
        let tiling = self.images[image].0.tiling();
        let mut texels = tiling
            .subresource_box(rng.below(tiling.mips() * tiling.layers()))
            .unwrap();
        let grain = rng.pick(&[1, 64, 128]);
        for axis in 0..2 {
            let limit = texels.extent[axis] as u32;
            let size = extent.map_or_else(
                || grain * (1 + rng.below(limit / grain)),
                |extent| extent[axis] as u32,
            );
            texels.offset[axis] = (rng.below(limit.checked_sub(size)? / grain + 1) * grain).into();
            texels.extent[axis] = size.into();
        }
        Some(texels)
    }
}

fn calls_match_the_naive_model(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    for seed in 0..3 {
        let rng = &mut Rng(seed + fixture.target.name.bytes().map(u64::from).sum::<u64>() * 100);
        let pools = [(); 2].map(|()| rig.device.create_pool("pool", POOL_TILES).unwrap());
        let images =
            [([384, 256], 1, 1), ([256, 256], 2, 2)].map(|([width, height], mips, layers)| {
                let desc = ImageDesc::new_2d(vk::Format::R32_UINT, width, height)
                    .mips(mips)
                    .layers(layers);
                let layout = Layout {
                    extent: [width, height, 1],
                    tile: [128, 128, 1],
                    mips,
                    layers,
                    standard_mips: mips,
                    packed_tiles: 0,
                };
                (rig.device.create_image(&desc).unwrap(), Twin::new(layout))
            });
        let filler = row(&rig, POOL_TILES);
        let contents = pools.each_ref().map(|pool| {
            let bytes = rng.bytes(u64::from(POOL_TILES) * TILE as u64);
            rig.map(&filler, Region::All, pool, 0);
            rig.update_tiles(&filler, Region::All, &bytes).unwrap();
            bytes.chunks(TILE).map(words).collect()
        });
        drop(filler);
        let mut world = World {
            images: images.into(),
            pools: contents,
        };

        for step in 0..80 {
            let (image, source) = (rng.below(2) as usize, rng.below(2) as usize);
            let texels = world.random_box(rng, image, None).unwrap();
            match rng.below(16) {
                0..4 => {
                    let (resource, twin) = &mut world.images[image];
                    let (regions, pool) = (
                        [rng.region(twin), rng.region(twin)],
                        usize::from(rng.one_in(12)),
                    );
                    let ranges = rng.ranges(twin, &regions, POOL_TILES);
                    let result = rig.update_tile_mappings(
                        resource,
                        &regions,
                        Some(&pools[pool]),
                        &ranges,
                        MappingFlags::empty(),
                    );
                    assert_eq!(
                        result.ok(),
                        twin.update(&regions, Some((pool, POOL_TILES)), &ranges)
                    );
                }
                4 | 5 => {
                    let from = world.images[source].1.clone();
                    let (start, region) = (rng.coord(&world.images[image].1), rng.region(&from));
                    let result = rig.copy_tile_mappings(
                        &world.images[image].0,
                        start,
                        &world.images[source].0,
                        region,
                        MappingFlags::empty(),
                    );
                    assert_eq!(
                        result.ok(),
                        world.images[image].1.copy(start, &from, region)
                    );
                }
                6 | 7 => {
                    let (resource, twin) = &world.images[image];
                    let region = rng.region(twin);
                    let Some(tiles) = twin.walk(region) else {
                        continue;
                    };
                    let data = rng.bytes((tiles.len() * TILE) as u64);
                    rig.update_tiles(resource, region, &data).unwrap();
                    for (tile, data) in tiles.into_iter().zip(data.chunks(TILE)) {
                        if let Some((pool, tile)) = twin.targets[tile] {
                            world.pools[pool][tile as usize] = words(data);
                        }
                    }
                }
                8 | 9 => {
                    let data = rng.bytes(texels.extent[0] * texels.extent[1] * 4);
                    rig.update_texels(&world.images[image].0, texels, &data)
                        .unwrap();
                    world.write(image, texels, &words(&data));
                }
                10..14 => {
                    let Some(from) = world.random_box(rng, source, Some(texels.extent)) else {
                        continue;
                    };
                    rig.copy_region(
                        &world.images[image].0,
                        texels,
                        &world.images[source].0,
                        from,
                    )
                    .unwrap();
                    world.write(image, texels, &world.read(source, from));
                }
                14 => _ = rig.flush().unwrap(),
                _ => assert!(
                    words(&rig.read_texels(&world.images[image].0, texels).unwrap())
                        == world.read(image, texels),
                    "seed {seed}, step {step}"
                ),
            }
        }
        let reader = row(&rig, POOL_TILES);
        for (pool, expected) in pools.iter().zip(&world.pools) {
            rig.map(&reader, Region::All, pool, 0);
            assert!(
                words(&rig.read_tiles(&reader, Region::All).unwrap()) == expected.concat(),
                "seed {seed}"
            );
        }
    }
}
