//! Many random calls against the naive twin. `cargo xtask soak` runs the long form.

use ash::vk;
use tilebind::{ImageDesc, MappingFlags, Region, TexelBox, TiledImage};
use tilebind_tests::naive::{Layout, Twin};
use tilebind_tests::random::Rng;
use tilebind_tests::tiles::*;
use tilebind_tests::{Fixture, Rig, Target, Test, heap, matrix, spy, tests};

pub fn tests() -> Vec<Test> {
    // The Khronos layer keeps every submission that waits for a bind, unless the bind is relayed.
    let targets = [matrix::LAVAPIPE, matrix::SWIFTSHADER].map(|target| Target {
        presents: true,
        ..target
    });
    tests![on targets; random_calls_match_the_twin_in_flat_memory]
}

const POOL_TILES: u32 = 12;

/// Only the first texel of each tile is used.
struct Soak<'a> {
    rig: &'a Rig,
    pool: tilebind::TilePool,
    images: Vec<(TiledImage, Twin)>,
    texels: [u32; POOL_TILES as usize],
    rng: Rng,
}

fn new_image(rig: &Rig, rng: &mut Rng) -> (TiledImage, Twin) {
    let (width, mips, layers) = (256 * (1 + rng.below(2)), 1 + rng.below(2), 1 + rng.below(2));
    let image = rig.device.create_image(
        &ImageDesc::new_2d(vk::Format::R32_UINT, width, 256)
            .mips(mips)
            .layers(layers),
    );
    (
        image.unwrap(),
        Twin::new(Layout {
            extent: [width, 256, 1],
            tile: [128, 128, 1],
            mips,
            layers,
            standard_mips: mips,
            packed_tiles: 0,
        }),
    )
}

impl Soak<'_> {
    /// The first texel of a random tile, and its pool tile.
    fn spot(&mut self, image: usize) -> (TexelBox, Option<usize>) {
        let twin = &self.images[image].1;
        let tile = self.rng.below(twin.tiles.len() as u32) as usize;
        let coord = twin.tiles[tile];
        (
            TexelBox::rect(coord.subresource, [coord.x * 128, coord.y * 128], [1, 1]),
            twin.targets[tile].map(|target| target.1 as usize),
        )
    }

    fn call(&mut self) {
        let (rig, none) = (self.rig, MappingFlags::empty());
        let (image, source) = (self.rng.below(3) as usize, self.rng.below(3) as usize);
        let ((spot, target), (from, origin)) = (self.spot(image), self.spot(source));
        let rng = &mut self.rng;
        match rng.below(200) {
            0 => self.images[image] = new_image(rig, rng),
            1 | 2 => _ = rig.flush().unwrap(),
            3..8 => {
                let expected = target.map_or(0, |target| self.texels[target]);
                assert_eq!(
                    rig.read_texels(&self.images[image].0, spot).unwrap(),
                    expected.to_le_bytes()
                );
            }
            8..12 => self.pool.resize(POOL_TILES + rng.below(20)).unwrap(),
            12..30 => {
                let value = rng.bits() as u32;
                rig.update_texels(&self.images[image].0, spot, &value.to_le_bytes())
                    .unwrap();
                target
                    .into_iter()
                    .for_each(|target| self.texels[target] = value);
            }
            30..40 => {
                rig.copy_region(&self.images[image].0, spot, &self.images[source].0, from)
                    .unwrap();
                let value = origin.map_or(0, |origin| self.texels[origin]);
                target
                    .into_iter()
                    .for_each(|target| self.texels[target] = value);
            }
            40..80 => {
                let twin = self.images[source].1.clone();
                let (start, region) = (rng.coord(&self.images[image].1), rng.region(&twin));
                let result = rig.copy_tile_mappings(
                    &self.images[image].0,
                    start,
                    &self.images[source].0,
                    region,
                    none,
                );
                assert_eq!(result.ok(), self.images[image].1.copy(start, &twin, region));
            }
            _ => {
                let (resource, twin) = &mut self.images[image];
                let regions = [rng.region(twin)];
                let ranges = rng.ranges(twin, &regions, POOL_TILES - 1);
                let result =
                    rig.update_tile_mappings(resource, &regions, Some(&self.pool), &ranges, none);
                assert_eq!(
                    result.ok(),
                    twin.update(&regions, Some((0, POOL_TILES)), &ranges)
                );
            }
        }
    }
}

fn resident_bytes() -> u64 {
    let status = std::fs::read_to_string("/proc/self/statm").unwrap();
    status.split(' ').nth(1).unwrap().parse::<u64>().unwrap() * 4096
}

fn random_calls_match_the_twin_in_flat_memory(fixture: &Fixture) {
    let long = std::env::var("TILEBIND_SOAK_CALLS")
        .ok()
        .map(|calls| calls.parse::<u64>().unwrap());
    let (rig, mut rng) = (Rig::new(fixture), Rng(5));
    let (pool, filler) = (
        rig.device.create_pool("pool", POOL_TILES).unwrap(),
        row(&rig, POOL_TILES),
    );
    rig.map(&filler, Region::All, &pool, 0);
    write(&rig, &filler, Region::All, &[1; POOL_TILES as usize]);
    drop(filler);
    let images = (0..3).map(|_| new_image(&rig, &mut rng)).collect();
    let mut soak = Soak {
        rig: &rig,
        pool,
        images,
        texels: [1; _],
        rng,
    };

    let half = long.unwrap_or(6000) / 2;
    let [_, (heap, resident)] = [(); 2].map(|()| {
        let before = resident_bytes();
        let usage = heap::measure(|| spy::unlogged(|| (0..half).for_each(|_| soak.call())));
        (usage.bytes, resident_bytes().saturating_sub(before))
    });
    assert!(
        heap < 128 << 10,
        "the heap grew by {heap} bytes in the second half"
    );
    // This covers the layers too, but means something only when the test has the process to itself.
    if long.is_some() {
        println!(
            "in the second half, the heap grew by {heap} bytes and resident memory by {resident}"
        );
        assert!(resident < 16 << 20);
    }
}
