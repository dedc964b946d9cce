//! The benchmark's workloads, on one 16384² RGBA8 texture and a 1 GiB pool. A test pins their binds.

use ash::vk;
use tilebind::{
    ImageDesc, MappingFlags, PoolTile, Region, TILE_BYTES, TileCoord, TilePool, TileRange,
    TiledImage,
};

use crate::Rig;
use crate::random::Rng;

/// The texture's side, in tiles.
pub const SIDE: u32 = 128;
/// The tiles of the texture, and of the pool.
pub const TILES: u32 = SIDE * SIDE;

/// A kind of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// Maps every tile in order.
    Whole,
    /// Maps 1,024 random tiles to random pool tiles, in one call.
    Scatter,
    /// The same in 1,024 calls.
    Calls,
    /// Maps every tile to one pool tile.
    Reuse,
    /// `Whole` again, unchanged.
    Resend,
    /// Moves a fully mapped texture's mappings one column to the left.
    Scroll,
    /// 256 times, maps one tile and updates it.
    Stream,
}

impl Workload {
    /// Every workload.
    pub const ALL: [Self; 7] = [
        Self::Whole,
        Self::Scatter,
        Self::Calls,
        Self::Reuse,
        Self::Resend,
        Self::Scroll,
        Self::Stream,
    ];

    /// Whether the texture is mapped whole beforehand.
    pub fn starts_mapped(self) -> bool {
        matches!(self, Self::Resend | Self::Scroll)
    }
}

/// What the workloads run on.
pub struct Workbench {
    /// The random tiles, and the pool tile of each.
    pub picks: Vec<(TileCoord, u32)>,
    /// The tile that `Stream` uploads.
    pub data: Vec<u8>,
    regions: Vec<Region>,
    ranges: Vec<TileRange>,
    pool: TilePool,
}

impl Workbench {
    /// Makes the pool, and picks the random tiles.
    pub fn new(rig: &Rig) -> Self {
        let rng = &mut Rng(1);
        let [tiles, pool_tiles] = [(); 2].map(|()| {
            let mut all: Vec<u32> = (0..TILES).collect();
            (0..1024).for_each(|index| {
                all.swap(index as usize, (index + rng.below(TILES - index)) as usize)
            });
            all
        });
        let picks: Vec<_> = tiles
            .iter()
            .zip(pool_tiles)
            .take(1024)
            .map(|(tile, to)| (TileCoord::xy(tile % SIDE, tile / SIDE), to))
            .collect();
        Self {
            regions: picks.iter().map(|pick| Region::tile(pick.0)).collect(),
            ranges: picks
                .iter()
                .map(|pick| TileRange::Pool {
                    first: PoolTile(pick.1),
                    count: 1,
                })
                .collect(),
            picks,
            data: rng.bytes(TILE_BYTES),
            pool: rig.device.create_pool("pool", TILES).unwrap(),
        }
    }

    /// A new texture, ready for `workload`, on an idle device.
    pub fn set_up(&self, rig: &Rig, workload: Workload) -> TiledImage {
        let image = rig
            .device
            .create_image(&ImageDesc::new_2d(
                vk::Format::R8G8B8A8_UNORM,
                SIDE * 128,
                SIDE * 128,
            ))
            .unwrap();
        if workload.starts_mapped() {
            self.run(rig, &image, Workload::Whole);
        }
        rig.wait_idle().unwrap();
        image
    }

    /// Makes the workload's calls, and does not flush.
    pub fn run(&self, rig: &Rig, image: &TiledImage, workload: Workload) {
        let flags = MappingFlags::empty();
        let map = |regions: &[Region], ranges: &[TileRange]| {
            rig.update_tile_mappings(image, regions, Some(&self.pool), ranges, flags)
                .unwrap()
        };
        let one_by_one = self.regions.chunks(1).zip(self.ranges.chunks(1));
        match workload {
            Workload::Whole | Workload::Resend => rig.map(image, Region::All, &self.pool, 0),
            Workload::Scatter => map(&self.regions, &self.ranges),
            Workload::Calls => one_by_one.for_each(|(region, range)| map(region, range)),
            Workload::Reuse => rig.reuse(image, Region::All, &self.pool, 0),
            Workload::Scroll => {
                let rest = Region::rect(TileCoord::xy(1, 0), SIDE - 1, SIDE);
                rig.copy_tile_mappings(image, TileCoord::default(), image, rest, flags)
                    .unwrap();
            }
            Workload::Stream => one_by_one.take(256).for_each(|(region, range)| {
                map(region, range);
                rig.update_tiles(image, region[0], &self.data).unwrap();
            }),
        }
    }
}
