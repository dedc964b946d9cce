//! Seeded random numbers, and random mapping calls.

use tilebind::{PoolTile, Region, TileCoord, TileRange};

use crate::naive::Twin;

/// SplitMix64.
#[derive(Clone, Debug)]
pub struct Rng(pub u64);

impl Rng {
    /// 64 random bits.
    pub fn bits(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        mixed ^ mixed >> 31
    }

    /// A number below `limit`, or 0 if that is 0.
    pub fn below(&mut self, limit: u32) -> u32 {
        (self.bits() % u64::from(limit.max(1))) as u32
    }

    /// True once in `times`.
    pub fn one_in(&mut self, times: u32) -> bool {
        self.below(times) == 0
    }

    /// One of `items`.
    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.below(items.len() as u32) as usize].clone()
    }

    /// `count` random bytes.
    pub fn bytes(&mut self, count: u64) -> Vec<u8> {
        let mut bytes = vec![0; count as usize];
        for chunk in bytes.chunks_mut(8) {
            chunk.copy_from_slice(&self.bits().to_le_bytes()[..chunk.len()]);
        }
        bytes
    }

    /// A tile of `twin`, or now and then a place just outside it.
    pub fn coord(&mut self, twin: &Twin) -> TileCoord {
        let mut coord = self.pick(&twin.tiles);
        match self.below(40) {
            0 => coord.x += 1,
            1 => coord.y += 1,
            2 => coord.z += 1,
            3..8 => coord.subresource += 1,
            _ => {}
        }
        coord
    }

    /// A region that mostly fits `twin`.
    pub fn region(&mut self, twin: &Twin) -> Region {
        loop {
            let start = self.coord(twin);
            let region = match self.below(12) {
                0 => Region::All,
                1..4 => Region::tile(start),
                4..8 => Region::Run {
                    start,
                    count: self.below(twin.tiles.len() as u32 + 1),
                },
                _ => Region::Box {
                    start,
                    size: [
                        1 + self.below(5),
                        1 + self.below(4),
                        1 + self.below(2) * self.below(3),
                    ],
                },
            };
            if twin.walk(region).is_some() || self.one_in(30) {
                return region;
            }
        }
    }

    /// Ranges that mostly add up to the tiles of `regions`, and mostly fit a pool of `pool_tiles`.
    pub fn ranges(&mut self, twin: &Twin, regions: &[Region], pool_tiles: u32) -> Vec<TileRange> {
        let tiles: usize = regions
            .iter()
            .filter_map(|&region| twin.walk(region))
            .map(|tiles| tiles.len())
            .sum();
        let mut left = tiles as u32 + u32::from(self.one_in(40));
        let mut ranges = Vec::new();
        while left > 0 {
            let count = if self.one_in(2) {
                left
            } else {
                self.below(left + 1)
            };
            let slack = u32::from(self.one_in(40));
            let range = match self.below(8) {
                0 => TileRange::Skip { count },
                2 | 3 if pool_tiles + slack > 0 => TileRange::Reuse {
                    tile: PoolTile(self.below(pool_tiles + slack)),
                    count,
                },
                4.. if pool_tiles > 0 => {
                    let count = count.min(pool_tiles);
                    TileRange::Pool {
                        first: PoolTile(self.below(pool_tiles - count + 1) + slack),
                        count,
                    }
                }
                _ => TileRange::Null { count },
            };
            left -= range.count();
            ranges.push(range);
        }
        ranges
    }
}
