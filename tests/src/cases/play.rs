//! Plays a case on a device.

use std::collections::BTreeMap;
use std::error::Error;
use std::ops::{Deref, Range};

use tilebind::d3d11::{MappingArrays, TileRegionSize};
use tilebind::{
    BufferDesc, Device, ImageDesc, MappingFlags, PoolTile, Region, Resource, TILE_BYTES, TileCoord,
    TileIndex, TilePool, TileRange, dxgi, vk,
};
use tilebind_model::format::FormatInfo;

use super::file::{self, Call, Case, Expected, Outcome};
use crate::random::Rng;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// How many tiles are filled or read at a time.
const BATCH: u32 = 64;

struct Tiled {
    resource: Box<dyn Deref<Target = Resource>>,
    format: Option<vk::Format>,
}

struct Player<'a> {
    device: &'a Device,
    pools: BTreeMap<&'a str, TilePool>,
    resources: BTreeMap<&'a str, Tiled>,
    /// What the pools are filled through.
    helper: Tiled,
}

/// Plays `case`, and says what went otherwise than it expects.
pub fn play(device: &Device, case: &Case) -> Result<()> {
    let kind = case
        .resources
        .values()
        .next()
        .ok_or("the case has no resource")?;
    let mut player = Player {
        device,
        pools: BTreeMap::new(),
        resources: BTreeMap::new(),
        helper: create(device, "helper", &helper_for(kind)?)?,
    };
    for (name, resource) in &case.resources {
        let created = create(device, name, resource)
            .map_err(|error| format!("resource {name:?}: {error}"))?;
        player.resources.insert(name, created);
    }
    for (name, &tiles) in &case.pools {
        player.pools.insert(
            name,
            device
                .create_pool(name, tiles)
                .map_err(|error| format!("pool {name:?}: {error}"))?,
        );
        player.fill(name, 0..tiles)?;
    }
    for (index, step) in case.calls.iter().enumerate() {
        let result = player
            .call(&step.call)
            .map_err(|error| format!("calls[{index}]: {error}"))?;
        if result.as_ref().map_or_else(
            |error| error.hresult().cast_unsigned(),
            |()| Outcome::Ok as u32,
        ) != step.result as u32
        {
            let got = result.map_or_else(
                |error| format!("fails: {error}"),
                |()| "succeeds".to_owned(),
            );
            return Err(format!(
                "calls[{index}] should give {:#010X}, but {got}",
                step.result as u32
            )
            .into());
        }
    }
    for name in case.resources.keys().chain(
        case.expect
            .keys()
            .filter(|name| !case.resources.contains_key(*name)),
    ) {
        let expected = case
            .expect
            .get(name)
            .ok_or_else(|| format!("nothing is expected of {name:?}"))?;
        player
            .judge(name, expected)
            .map_err(|error| format!("resource {name:?}: {error}"))?;
    }
    Ok(())
}

fn format(name: &str) -> Result<vk::Format> {
    Ok(dxgi::format_named(name.trim())
        .ok_or_else(|| format!("{name:?} is not a DXGI format that can be tiled"))?)
}

fn create(device: &Device, name: &str, resource: &file::Resource) -> Result<Tiled> {
    let desc = match *resource {
        file::Resource::Buffer { bytes } => {
            return Ok(Tiled {
                resource: Box::new(device.create_buffer(&BufferDesc::new(bytes).name(name))?),
                format: None,
            });
        }
        file::Resource::Texture2d {
            format: ref name,
            width,
            height,
            layers,
            mips,
        } => ImageDesc::new_2d(format(name)?, width, height)
            .layers(layers)
            .mips(mips),
        file::Resource::Texture3d {
            format: ref name,
            width,
            height,
            depth,
            mips,
        } => ImageDesc::new_3d(format(name)?, width, height, depth).mips(mips),
    };
    let desc = desc.name(name).usage(vk::ImageUsageFlags::empty());
    Ok(Tiled {
        resource: Box::new(device.create_image(&desc)?),
        format: Some(desc.format),
    })
}

/// A resource of the same kind and format with `BATCH` whole tiles.
fn helper_for(kind: &file::Resource) -> Result<file::Resource> {
    let shape = |name: &str, image_type: vk::ImageType| -> Result<vk::Extent3D> {
        let shape = FormatInfo::of(format(name)?)
            .and_then(|info| info.tile_shape(image_type, vk::SampleCountFlags::TYPE_1));
        Ok(shape.ok_or("the format has no tile shape")?)
    };
    Ok(match kind.clone() {
        file::Resource::Buffer { .. } => file::Resource::Buffer {
            bytes: u64::from(BATCH) * TILE_BYTES,
        },
        file::Resource::Texture2d { format, .. } => {
            let tile = shape(&format, vk::ImageType::TYPE_2D)?;
            file::Resource::Texture2d {
                format,
                width: tile.width * 8,
                height: tile.height * 8,
                layers: 1,
                mips: 1,
            }
        }
        file::Resource::Texture3d { format, .. } => {
            let tile = shape(&format, vk::ImageType::TYPE_3D)?;
            file::Resource::Texture3d {
                format,
                width: tile.width * 4,
                height: tile.height * 4,
                depth: tile.depth * 4,
                mips: 1,
            }
        }
    })
}

fn named<'a, T>(items: &'a BTreeMap<&str, T>, kind: &str, name: &str) -> Result<&'a T> {
    Ok(items
        .get(name)
        .ok_or_else(|| format!("there is no {kind} {name:?}"))?)
}

fn batches(tiles: Range<u32>) -> impl Iterator<Item = Range<u32>> {
    tiles
        .clone()
        .step_by(BATCH as usize)
        .map(move |first| first..tiles.end.min(first + BATCH))
}

impl Player<'_> {
    fn resource(&self, name: &str) -> Result<&Resource> {
        Ok(&named(&self.resources, "resource", name)?.resource)
    }

    fn pattern(&self, pool: &str, tile: u32) -> Result<Vec<u8>> {
        let pool = u64::from(named(&self.pools, "pool", pool)?.id());
        let mut bytes =
            Rng(Rng(pool).bits() ^ Rng(tile.into()).bits().rotate_left(1)).bytes(TILE_BYTES);
        if self.helper.format == Some(vk::Format::D32_SFLOAT) {
            // A depth must lie between 0 and 1.
            bytes
                .iter_mut()
                .skip(3)
                .step_by(4)
                .for_each(|top| *top = 0x3E);
        }
        Ok(bytes)
    }

    fn fill(&self, pool: &str, tiles: Range<u32>) -> Result<()> {
        let (context, helper) = (self.device.context(), &**self.helper.resource);
        for batch in batches(tiles) {
            let count = batch.len() as u32;
            let region = Region::Run {
                start: TileCoord::default(),
                count,
            };
            let range = TileRange::Pool {
                first: PoolTile(batch.start),
                count,
            };
            context.update_tile_mappings(
                helper,
                &[region],
                Some(&self.pools[pool]),
                &[range],
                MappingFlags::empty(),
            )?;
            let data = batch
                .map(|tile| self.pattern(pool, tile))
                .collect::<Result<Vec<_>>>()?;
            context.update_tiles(helper, region, &data.concat())?;
            context.update_tile_mappings(
                helper,
                &[region],
                None,
                &[TileRange::Null { count }],
                MappingFlags::empty(),
            )?;
            context.wait_idle()?;
        }
        Ok(())
    }

    /// The outer error is the case's fault, and the inner one the call's result.
    fn call(&self, call: &Call) -> Result<tilebind::Result<()>> {
        let context = self.device.context();
        Ok(match call {
            Call::UpdateTileMappings {
                resource,
                num_regions,
                coords,
                sizes,
                pool,
                num_ranges,
                range_flags,
                pool_offsets,
                range_counts,
                flags,
            } => {
                let coords: Option<Vec<TileCoord>> = coords
                    .as_ref()
                    .map(|coords| coords.iter().map(|&coord| coord.into()).collect());
                let sizes: Option<Vec<TileRegionSize>> = sizes
                    .as_ref()
                    .map(|sizes| sizes.iter().map(|&size| size.into()).collect());
                let arrays = MappingArrays {
                    num_regions: *num_regions,
                    coords: coords.as_deref(),
                    sizes: sizes.as_deref(),
                    num_ranges: *num_ranges,
                    range_flags: range_flags.as_deref(),
                    pool_offsets: pool_offsets.as_deref(),
                    range_counts: range_counts.as_deref(),
                };
                let pool = pool
                    .as_ref()
                    .map(|pool| named(&self.pools, "pool", pool))
                    .transpose()?;
                context.update_tile_mappings_from_arrays(
                    self.resource(resource)?,
                    pool,
                    &arrays,
                    MappingFlags::from_bits_retain(*flags),
                )
            }
            &Call::CopyTileMappings {
                ref dest,
                dest_coord,
                ref source,
                source_coord,
                size,
                flags,
            } => {
                let (dest, source) = (self.resource(dest)?, self.resource(source)?);
                let region = TileRegionSize::from(size).at(source_coord.into());
                region.and_then(|region| {
                    context.copy_tile_mappings(
                        dest,
                        dest_coord.into(),
                        source,
                        region,
                        MappingFlags::from_bits_retain(flags),
                    )
                })
            }
            Call::ResizeTilePool { pool: name, bytes } => {
                let pool = named(&self.pools, "pool", name)?;
                let before = pool.tiles();
                let result = pool.resize_bytes(*bytes);
                self.fill(name, before..pool.tiles())?;
                result
            }
        })
    }

    fn judge(&self, name: &str, expected: &Expected) -> Result<()> {
        let Tiled { resource, format } = named(&self.resources, "resource", name)?;
        let tiling = resource.tiling();
        if tiling.tile_count() != expected.tiles {
            return Err(format!(
                "it has {} tiles, not {}",
                tiling.tile_count(),
                expected.tiles
            )
            .into());
        }
        let mut mapped = BTreeMap::new();
        for (index, pool, tile) in &expected.mapped {
            if *index >= expected.tiles || mapped.insert(*index, (pool, *tile)).is_some() {
                return Err(format!("tile {index} is listed twice, or does not exist").into());
            }
        }
        let block = format.and_then(FormatInfo::of).map_or((1, 1), |info| {
            (info.block_side.into(), info.block_bytes.into())
        });
        for batch in batches(0..expected.tiles) {
            let region = Region::Run {
                start: tiling.coord_of(TileIndex(batch.start))?,
                count: batch.len() as u32,
            };
            let read = self.device.context().read_tiles(resource, region)?;
            for (index, read) in batch.zip(read.chunks(TILE_BYTES as usize)) {
                let (wanted, what) = match mapped.get(&index) {
                    Some(&(pool, tile)) => (
                        self.pattern(pool, tile)?,
                        format!("tile {tile} of pool {pool:?}"),
                    ),
                    None => (vec![0; read.len()], "zeros".to_owned()),
                };
                if !rows_inside(resource, index, block)?.all(|row| read[row.clone()] == wanted[row])
                {
                    return Err(format!("tile {index} does not read back as {what}").into());
                }
            }
        }
        Ok(())
    }
}

/// The bytes of a tile that lie inside its resource, for blocks of this side and size.
fn rows_inside(
    resource: &Resource,
    index: u32,
    (side, bytes): (u64, u64),
) -> Result<impl Iterator<Item = Range<usize>>> {
    let tiling = resource.tiling();
    let coord = tiling.coord_of(TileIndex(index))?;
    let (shape, extent) = (
        tiling.tile_shape().map(u64::from),
        tiling.subresource_box(coord.subresource)?.extent,
    );
    let position = [coord.x, coord.y, coord.z].map(u64::from);
    let [width, height, depth] =
        [0, 1, 2].map(|axis| shape[axis].min(extent[axis] - position[axis] * shape[axis]));
    let (pitch, rows) = (shape[0] / side * bytes, shape[1] / side);
    let starts = (0..depth)
        .flat_map(move |z| (0..height.div_ceil(side)).map(move |y| (z * rows + y) * pitch));
    Ok(starts.map(move |start| start as usize..(start + width.div_ceil(side) * bytes) as usize))
}
