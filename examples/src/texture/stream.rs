//! Streams the tiles that a view needs through a small pool.
//!
//! The image is padded to powers of two. That costs only address space, and makes each tile the
//! parent of exactly four. The coarsest mips, packed ones included, are *pinned*: mapped once and
//! for good, so that there is always something to fall back to.
//!
//! Each frame makes one mapping call, which evicts the tiles that were out of view the longest and
//! maps a limited number of new ones. The pool grows only when all that it holds is in view.
//!
//! The shader learns what is resident from a table, so it never reads a NULL tile, and needs
//! neither strict NULL tiles nor residency feedback nor a LOD clamp.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use ash::vk;
use tilebind::{
    Context, Device, ImageDesc, MappingFlags, PoolTile, Region, TexelBox, TileCoord, TileRange,
    TiledImage,
};

use super::camera::View;
use crate::picture::{Source, Texel};
use crate::pool::{Pool, TileState};

/// The texture's format.
pub const FORMAT: vk::Format = vk::Format::R8G8B8A8_SRGB;
/// The side of that format's standard tile.
const TILE: u32 = 128;
/// The mips up to 256 texels are pinned.
const PINNED_MIPS: u32 = 9;
/// The most tiles that one frame maps.
const BUDGET: usize = 32;
/// The table starts with two words for each of this many mips, as in `texture.frag`.
const MAX_MIPS: usize = 17;

/// A tile's mip, row and column.
type Key = [u32; 3];

fn region([mip, y, x]: Key) -> Region {
    Region::tile(TileCoord::new(x, y, 0, mip))
}

struct Resident {
    tile: PoolTile,
    /// The last frame that wanted it.
    wanted: u64,
}

/// What became of tiles so far.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// Tiles that were mapped.
    pub mapped: u64,
    /// Of those, the ones that needed no pool tile of their own.
    pub shared: u64,
    /// Tiles that were unmapped to make room.
    pub evicted: u64,
}

/// A tiled image that holds as much of a source as is being looked at.
pub struct Streamer {
    /// The texture.
    pub image: TiledImage,
    /// Its memory.
    pub pool: Pool,
    /// Its texels.
    pub source: Box<dyn Source>,
    /// The source's mip that is the image's first. It is 0 unless the device cannot span that.
    pub base: u32,
    /// What became of tiles so far.
    pub counts: Counts,
    /// Whether the last view got every tile that it wanted.
    pub settled: bool,
    context: Context,
    first_pinned: u32,
    resident: BTreeMap<Key, Resident>,
    /// The pool tile of each flat colour.
    flats: HashMap<Texel, PoolTile>,
}

impl Streamer {
    /// Creates the image and the pool, and fills the pinned mips.
    pub fn new(device: &Device, source: Box<dyn Source>) -> Result<Self> {
        let (base, image) = create_image(device, &*source)?;
        let (tiling, context) = (image.tiling(), device.context().clone());
        let first_pinned = tiling
            .mips()
            .saturating_sub(PINNED_MIPS)
            .min(tiling.standard_mips());
        let start = TileCoord::new(0, 0, 0, first_pinned);
        let count = tiling.tile_count() - tiling.index_of(start)?.0;
        let pool = Pool::new(device, "texture pool", count, 0)?;
        let range = TileRange::Pool {
            first: PoolTile(0),
            count,
        };
        context.update_tile_mappings(
            &image,
            &[Region::Run { start, count }],
            Some(pool.raw()),
            &[range],
            MappingFlags::empty(),
        )?;

        let extent = image.desc().extent;
        for mip in first_pinned..tiling.mips() {
            let size = [extent.width, extent.height].map(|side| (side >> mip).max(1));
            let texels = source.read(base + mip, [0, 0], size);
            // Packed mips have no tile layout, so they are written as texels.
            context.update_texels(
                &image,
                TexelBox::rect(mip, [0, 0], size),
                texels.as_flattened(),
            )?;
        }
        Ok(Self {
            image,
            pool,
            source,
            base,
            counts: Counts {
                mapped: count.into(),
                ..Counts::default()
            },
            settled: false,
            context,
            first_pinned,
            resident: BTreeMap::new(),
            flats: HashMap::new(),
        })
    }

    /// The image's mip whose texels are nearest in size to the view's pixels.
    pub fn mip_for(&self, view: &View) -> u32 {
        (view.scale.log2().round() as u32)
            .saturating_sub(self.base)
            .min(self.image.tiling().mips() - 1)
    }

    /// The columns and rows of a mip's tiles that hold some of the picture.
    fn grid(&self, mip: u32) -> [u32; 2] {
        self.source
            .mip_size(self.base + mip)
            .map(|side| side.div_ceil(TILE))
    }

    /// The tiles of a mip that the view's filter may reach, from the middle outwards.
    fn visible(&self, view: &View, mip: u32) -> Vec<Key> {
        if mip >= self.first_pinned {
            return Vec::new();
        }
        let (texel, grid) = (f64::from(1 << (self.base + mip)), self.grid(mip));
        let [columns, rows] = [0, 1].map(|axis| {
            let tile = |at: f64, margin: f64| {
                (((at / texel + margin) / f64::from(TILE)) as u32).min(grid[axis] - 1)
            };
            [
                tile(view.origin[axis], -1.0),
                tile(view.at(view.frame)[axis], 1.0),
            ]
        });
        let keys =
            (rows[0]..=rows[1]).flat_map(|y| (columns[0]..=columns[1]).map(move |x| [mip, y, x]));
        let mut keys: Vec<_> = keys.collect();
        let off_centre = |at: u32, [first, last]: [u32; 2]| (at * 2).abs_diff(first + last).pow(2);
        keys.sort_by_key(|&[_, y, x]| off_centre(x, columns) + off_centre(y, rows));
        keys
    }

    /// Maps and fills tiles that `view` lacks. They take effect before the next submission.
    pub fn update(&mut self, view: &View) -> Result<()> {
        let (frame, mip) = (self.pool.next_frame(), self.mip_for(view));
        // A coarser mip comes first: it covers the view in a sixteenth of the tiles.
        let mut missing = [self.visible(view, mip + 2), self.visible(view, mip)].concat();
        missing.retain(|key| {
            self.resident
                .get_mut(key)
                .map(|resident| resident.wanted = frame)
                .is_none()
        });
        self.settled = missing.len() <= BUDGET;
        missing.truncate(BUDGET);
        if missing.is_empty() {
            return Ok(());
        }
        let mut victims = Vec::from_iter(
            self.resident
                .iter()
                .map(|(&key, resident)| (resident.wanted, key))
                .filter(|victim| victim.0 < frame),
        );
        victims.sort_unstable_by(|a, b| b.cmp(a));

        let (mut regions, mut ranges, mut uploads) = (Vec::new(), Vec::new(), Vec::new());
        let mut reused = BTreeMap::<PoolTile, Vec<Region>>::new();
        for key @ [mip, y, x] in missing {
            let texels = self
                .source
                .read(self.base + mip, [x * TILE, y * TILE], [TILE; 2]);
            let flat = texels
                .iter()
                .all(|texel| *texel == texels[0])
                .then_some(texels[0]);
            let tile = if let Some(&tile) = flat.and_then(|colour| self.flats.get(&colour)) {
                self.pool.share(tile);
                self.counts.shared += 1;
                tile
            } else {
                while self.pool.is_full()
                    && let Some((_, victim)) = victims.pop()
                {
                    self.evict(victim);
                    regions.push(region(victim));
                    ranges.push(TileRange::Null { count: 1 });
                }
                uploads.push((key, texels));
                self.pool.take()?
            };
            if let Some(colour) = flat {
                self.flats.insert(colour, tile);
                reused.entry(tile).or_default().push(region(key));
            } else {
                regions.push(region(key));
                ranges.push(TileRange::Pool {
                    first: tile,
                    count: 1,
                });
            }
            self.resident.insert(
                key,
                Resident {
                    tile,
                    wanted: frame,
                },
            );
            self.counts.mapped += 1;
        }
        for (tile, sharers) in reused {
            ranges.push(TileRange::Reuse {
                tile,
                count: sharers.len() as u32,
            });
            regions.extend(sharers);
        }

        // Frames in flight may still read the evicted tiles. The runtime has the bind wait for them.
        self.context.update_tile_mappings(
            &self.image,
            &regions,
            Some(self.pool.raw()),
            &ranges,
            MappingFlags::empty(),
        )?;
        for (key, texels) in uploads {
            self.context
                .update_tiles(&self.image, region(key), texels.as_flattened())?;
        }
        Ok(())
    }

    fn evict(&mut self, key: Key) {
        self.counts.evicted += 1;
        if let Some(Resident { tile, .. }) = self.resident.remove(&key)
            && self.pool.release(tile)
        {
            self.flats.retain(|_, flat| *flat != tile);
        }
    }

    /// The shader's table: for each mip, where its tiles start and how many make a row; then each
    /// tile's state. With `whole`, it claims that every tile is resident.
    pub fn table(&self, whole: bool) -> Vec<u32> {
        let mut table = vec![0; MAX_MIPS * 2];
        for mip in 0..self.image.tiling().mips() {
            let ([columns, rows], start) = (self.grid(mip), table.len());
            table[mip as usize * 2..][..2].copy_from_slice(&[start as u32, columns]);
            let state = if whole || mip >= self.first_pinned {
                TileState::Resident
            } else {
                TileState::Null
            };
            table.resize(start + (columns * rows) as usize, state as u32);
        }
        for (&[mip, y, x], resident) in &self.resident {
            let index = table[mip as usize * 2] + y * table[mip as usize * 2 + 1] + x;
            table[index as usize] = self.pool.state(resident.tile) as u32;
        }
        table
    }
}

/// Creates an image for the finest mip of `source` that the device can span, and says which that is.
fn create_image(device: &Device, source: &dyn Source) -> Result<(u32, TiledImage)> {
    let mut base = 0;
    loop {
        let sides = source
            .mip_size(base)
            .map(|side| side.max(TILE).next_power_of_two());
        // A thin image would have most of its mips packed.
        let longest = sides[0].max(sides[1]);
        let [width, height] = sides.map(|side| side.max(longest / 4));
        match device.create_image(
            &ImageDesc::new_2d(FORMAT, width, height)
                .all_mips()
                .name("virtual texture"),
        ) {
            Ok(image) => return Ok((base, image)),
            // Every Vulkan device spans 4096 texels, so below that size is not the trouble.
            Err(_) if longest > 4096 => base += 1,
            Err(error) => return Err(error.into()),
        }
    }
}
