//! The pages of the shadow map: which are mapped, and to what.
//!
//! The sun's rays carry each point down to the ground, which is an endless grid of *pages* of one
//! tile each. The map is a window on that grid. When the camera strays from its middle, the window
//! scrolls: `copy_tile_mappings` shifts every cached page to its new tile, and no texel is drawn again.

use std::collections::BTreeMap;

use anyhow::Result;
use ash::vk;
use tilebind::{
    ClearValue, Context, Device, ImageDesc, MappingFlags, PoolTile, Region, StalePolicy, TileCoord,
    TileRange, TiledImage,
};

use super::camera::Point;
use crate::pool::Pool;

/// The map's format.
pub const FORMAT: vk::Format = vk::Format::D32_SFLOAT;
/// The side of that format's standard tile, in texels.
pub const TILE: u32 = 128;
/// The side of a page on the ground, as in `town.glsl`.
pub(super) const PAGE: f64 = 4.0;
/// How far a shadow reaches for each unit of height, as in `town.glsl`.
pub(super) const SHEAR: [f64; 2] = [0.75, -0.5];

/// How far the shader's filter reaches, in pages, with room to spare.
const FILTER_REACH: f64 = 0.06;
/// The window scrolls once the camera is this many pages from its middle.
const SLACK: i32 = 3;

/// A page's column and row on the ground.
pub type Page = [i32; 2];

struct Cached {
    tile: PoolTile,
    /// The last frame that wanted it.
    wanted: u64,
}

/// What became of pages so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// Pages that were mapped and drawn.
    pub drawn: u64,
    /// Times that a frame found a page already drawn.
    pub reused: u64,
    /// Pages that were unmapped.
    pub evicted: u64,
    /// Times that the window moved.
    pub scrolls: u64,
}

/// A tiled depth target, and the cache of pages in it.
pub struct Pages {
    /// The shadow map.
    pub image: TiledImage,
    /// Its memory.
    pub pool: Pool,
    /// The page at its first tile.
    pub origin: Page,
    /// What became of pages so far.
    pub counts: Counts,
    context: Context,
    side: i32,
    cached: BTreeMap<Page, Cached>,
}

impl Pages {
    /// A map of `side` by `side` pages, all NULL.
    pub fn new(device: &Device, side: u32) -> Result<Self> {
        let desc = ImageDesc::new_2d(FORMAT, side * TILE, side * TILE)
            .name("shadow map")
            .usage(vk::ImageUsageFlags::DEPTH_STENCIL_ATTACHMENT | vk::ImageUsageFlags::SAMPLED)
            // A page that was just mapped is stale. The runtime clears it to the ground's depth.
            .stale_policy(StalePolicy::Clear(ClearValue::Depth(1.0)));
        Ok(Self {
            image: device.create_image(&desc)?,
            pool: Pool::new(device, "shadow pool", 0, 160)?,
            origin: [-side.cast_signed() / 2; 2],
            counts: Counts::default(),
            context: device.context().clone(),
            side: side.cast_signed(),
            cached: BTreeMap::new(),
        })
    }

    /// A page's tile, if it is inside the window.
    fn coord(&self, page: Page) -> Option<TileCoord> {
        let [x, y] = [0, 1].map(|axis| page[axis] - self.origin[axis]);
        (x.min(y) >= 0 && x.max(y) < self.side).then(|| TileCoord::xy(x as u32, y as u32))
    }

    /// Moves the window's middle to a point of the ground, unless it is near already.
    pub fn follow(&mut self, target: [f64; 2]) -> Result<()> {
        let origin = target.map(|at| (at / PAGE).floor() as i32 - self.side / 2);
        let shift = [0, 1].map(|axis| origin[axis] - self.origin[axis]);
        if shift.iter().all(|pages| pages.abs() < SLACK) {
            return Ok(());
        }
        let (side, flags) = (self.side as u32, MappingFlags::empty());
        let [width, height] = shift.map(|pages| side.saturating_sub(pages.unsigned_abs()));
        let mut entering = vec![Region::All];
        if width > 0 && height > 0 {
            let corner = |[x, y]: [i32; 2]| TileCoord::xy(x.max(0) as u32, y.max(0) as u32);
            let kept = Region::rect(corner(shift), width, height);
            self.context.copy_tile_mappings(
                &self.image,
                corner(shift.map(|pages| -pages)),
                &self.image,
                kept,
                flags,
            )?;
            // The strips that enter the window still have the mappings that were copied from them.
            let [x, y] = [(shift[0], width), (shift[1], height)]
                .map(|(pages, kept)| if pages > 0 { kept } else { 0 });
            entering = vec![
                Region::rect(TileCoord::xy(x, 0), side - width, side),
                Region::rect(TileCoord::xy(0, y), side, side - height),
            ];
        }
        let counts = entering
            .iter()
            .map(|&region| self.image.tiling().tiles_in(region));
        let null = TileRange::Null {
            count: counts.sum::<tilebind::Result<u32>>()?,
        };
        self.context
            .update_tile_mappings(&self.image, &entering, None, &[null], flags)?;

        self.origin = origin;
        self.counts.scrolls += 1;
        let left = Vec::from_iter(
            self.cached
                .keys()
                .copied()
                .filter(|&page| self.coord(page).is_none()),
        );
        left.into_iter().for_each(|page| self.forget(page));
        Ok(())
    }

    fn forget(&mut self, page: Page) {
        if let Some(cached) = self.cached.remove(&page) {
            self.pool.release(cached.tile);
            self.counts.evicted += 1;
        }
    }

    /// The pages that hold the shadows on the convex volume with these `corners`, row after row.
    pub(super) fn needed(&self, corners: &[Point]) -> Vec<Page> {
        let points = Vec::from_iter(
            corners
                .iter()
                .map(|point| [0, 1].map(|axis| (point[axis * 2] + point[1] * SHEAR[axis]) / PAGE)),
        );
        // A page misses the points' hull if it does so along an axis, or across a line through two points.
        let pairs = points.iter().enumerate().flat_map(|(index, a)| {
            points[..index]
                .iter()
                .map(move |b| [a[1] - b[1], b[0] - a[0]])
        });
        let slabs = [[1.0, 0.0], [0.0, 1.0]]
            .into_iter()
            .chain(pairs)
            .map(|[x, y]: [f64; 2]| {
                let reach = (x.abs() + y.abs()) * (0.5 + FILTER_REACH);
                let along = points.iter().map(|point| point[0] * x + point[1] * y);
                (
                    [x, y],
                    along.clone().fold(f64::MAX, f64::min) - reach
                        ..=along.fold(f64::MIN, f64::max) + reach,
                )
            });
        let slabs: Vec<_> = slabs.collect();
        let [left, top] = self.origin;
        let window =
            (top..top + self.side).flat_map(|y| (left..left + self.side).map(move |x| [x, y]));
        let touches = |page: &Page| {
            let middle = page.map(|at| f64::from(at) + 0.5);
            slabs
                .iter()
                .all(|([x, y], slab)| slab.contains(&(middle[0] * x + middle[1] * y)))
        };
        window.filter(touches).collect()
    }

    /// Maps those of the `needed` pages that are not cached, and gives them. They are yet to be drawn.
    pub(super) fn map(&mut self, needed: &[Page]) -> Result<Vec<Page>> {
        let frame = self.pool.next_frame();
        let mut missing = needed.to_vec();
        missing.retain(|page| {
            self.cached
                .get_mut(page)
                .map(|cached| cached.wanted = frame)
                .is_none()
        });
        self.counts.reused += (needed.len() - missing.len()) as u64;
        self.counts.drawn += missing.len() as u64;

        let (mut regions, mut ranges) = (Vec::new(), Vec::new());
        for &page in &missing {
            let oldest = || {
                self.cached
                    .iter()
                    .map(|(&page, cached)| (cached.wanted, page))
                    .min()
            };
            if self.pool.is_full()
                && let Some((wanted, victim)) = oldest()
                && wanted < frame
            {
                self.forget(victim);
                regions.extend(self.coord(victim).map(Region::tile));
                ranges.push(TileRange::Null { count: 1 });
            }
            let tile = self.pool.take()?;
            self.cached.insert(
                page,
                Cached {
                    tile,
                    wanted: frame,
                },
            );
            regions.extend(self.coord(page).map(Region::tile));
            ranges.push(TileRange::Pool {
                first: tile,
                count: 1,
            });
        }
        if !missing.is_empty() {
            self.context.update_tile_mappings(
                &self.image,
                &regions,
                Some(self.pool.raw()),
                &ranges,
                MappingFlags::empty(),
            )?;
        }
        Ok(missing)
    }

    /// The texels of `pages`, with neighbours in a row merged.
    pub fn areas(&self, pages: &[Page]) -> Vec<vk::Rect2D> {
        let runs = pages.chunk_by(|a, b| [a[0] + 1, a[1]] == *b).map(|run| {
            let [x, y] = [0, 1].map(|axis| (run[0][axis] - self.origin[axis]) * TILE as i32);
            vk::Rect2D {
                offset: vk::Offset2D { x, y },
                extent: vk::Extent2D {
                    width: run.len() as u32 * TILE,
                    height: TILE,
                },
            }
        });
        runs.collect()
    }

    /// The state of each tile, row after row, for the overlay.
    pub(super) fn table(&self) -> Vec<u32> {
        let mut table = vec![0; (self.side * self.side) as usize];
        for (&page, cached) in &self.cached {
            if let Some(TileCoord { x, y, .. }) = self.coord(page) {
                table[(y * self.side as u32 + x) as usize] = self.pool.state(cached.tile) as u32;
            }
        }
        table
    }
}
