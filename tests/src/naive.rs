//! Direct3D's mapping rules done the slow way, tile by tile, with nothing taken from the runtime.

use tilebind::{Region, TileCoord, TileRange};

/// A pool's number, and a tile in it.
pub type Target = Option<(usize, u32)>;

/// What a resource is, as far as its tiles go.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    /// The extent of the first mip.
    pub extent: [u32; 3],
    /// The extent of a tile.
    pub tile: [u32; 3],
    /// The number of mips.
    pub mips: u32,
    /// The number of layers.
    pub layers: u32,
    /// How many mips are not packed.
    pub standard_mips: u32,
    /// The packed tiles of each layer.
    pub packed_tiles: u32,
}

/// One resource.
#[derive(Clone, Debug)]
pub struct Twin {
    /// Its shape.
    pub layout: Layout,
    /// Every tile, in order.
    pub tiles: Vec<TileCoord>,
    /// Where each points.
    pub targets: Vec<Target>,
    pool: Option<usize>,
}

impl Twin {
    /// A resource with every tile NULL.
    pub fn new(layout: Layout) -> Self {
        let mut tiles = Vec::new();
        for layer in 0..layout.layers {
            for mip in 0..layout.standard_mips {
                let [width, height, depth] = [0, 1, 2].map(|axis| {
                    (layout.extent[axis] >> mip)
                        .max(1)
                        .div_ceil(layout.tile[axis])
                });
                for z in 0..depth {
                    for y in 0..height {
                        tiles.extend(
                            (0..width).map(|x| TileCoord::new(x, y, z, layer * layout.mips + mip)),
                        );
                    }
                }
            }
            tiles.extend(
                (0..layout.packed_tiles)
                    .map(|x| TileCoord::new(x, 0, 0, layer * layout.mips + layout.standard_mips)),
            );
        }
        Self {
            layout,
            targets: vec![None; tiles.len()],
            tiles,
            pool: None,
        }
    }

    /// Whether `coord` names packed mips.
    pub fn is_packed(&self, coord: TileCoord) -> bool {
        coord.subresource % self.layout.mips >= self.layout.standard_mips
    }

    /// The index of the tile at `coord`.
    pub fn find(&self, mut coord: TileCoord) -> Option<usize> {
        if self.is_packed(coord) {
            coord.subresource -= coord.subresource % self.layout.mips - self.layout.standard_mips;
        }
        self.tiles.iter().position(|&tile| tile == coord)
    }

    /// The tiles of `region` in order, or `None` if it does not fit.
    pub fn walk(&self, region: Region) -> Option<Vec<usize>> {
        match region {
            Region::All => Some((0..self.tiles.len()).collect()),
            Region::Run { start, count } => {
                let first = self.find(start)?;
                (first + count as usize <= self.tiles.len())
                    .then(|| (first..first + count as usize).collect())
            }
            Region::Box {
                start,
                size: [width, height, depth],
            } if !self.is_packed(start) => {
                let mut tiles = Vec::new();
                for z in 0..depth {
                    let (z, layer) = if self.layout.tile[2] > 1 {
                        (z, 0)
                    } else {
                        (0, z)
                    };
                    for y in 0..height {
                        for x in 0..width {
                            let subresource = start.subresource + layer * self.layout.mips;
                            tiles.push(self.find(TileCoord::new(
                                start.x + x,
                                start.y + y,
                                start.z + z,
                                subresource,
                            ))?);
                        }
                    }
                }
                Some(tiles)
            }
            _ => None,
        }
    }

    fn switch_to(&mut self, pool: Option<usize>) {
        if pool.is_some() && pool != self.pool {
            self.targets.fill(None);
            self.pool = pool;
        }
    }

    /// `UpdateTileMappings` with a pool's number and size. `None` if the call is refused.
    pub fn update(
        &mut self,
        regions: &[Region],
        pool: Option<(usize, u32)>,
        ranges: &[TileRange],
    ) -> Option<()> {
        let tiles = regions
            .iter()
            .map(|&region| self.walk(region))
            .collect::<Option<Vec<_>>>()?
            .concat();
        let in_pool = |tile: u32| {
            pool.filter(|pool| tile < pool.1)
                .map(|pool| Some((pool.0, tile)))
        };
        let mut targets = Vec::new();
        for &range in ranges {
            for step in 0..range.count() {
                targets.push(match range {
                    TileRange::Pool { first, .. } => Some(in_pool(first.0 + step)?),
                    TileRange::Reuse { tile, .. } => Some(in_pool(tile.0)?),
                    TileRange::Null { .. } => Some(None),
                    _ => None,
                });
            }
        }
        (targets.len() == tiles.len()).then_some(())?;
        self.switch_to(pool.map(|pool| pool.0));
        for (tile, target) in tiles.into_iter().zip(targets) {
            self.targets[tile] = target.unwrap_or(self.targets[tile]);
        }
        Some(())
    }

    /// `CopyTileMappings` from a snapshot of the source. `None` if the call is refused.
    pub fn copy(&mut self, start: TileCoord, source: &Self, region: Region) -> Option<()> {
        let from = source.walk(region)?;
        let to = self.walk(match region {
            Region::Box { size, .. } => Region::Box { start, size },
            _ => Region::Run {
                start,
                count: from.len() as u32,
            },
        })?;
        self.switch_to(source.pool);
        for (from, to) in from.into_iter().zip(to) {
            self.targets[to] = source.targets[from];
        }
        Some(())
    }
}
