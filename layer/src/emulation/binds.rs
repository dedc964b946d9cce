//! Checks the entries of a bind batch and turns them into runs of tiles.

use ash::vk::{self, Handle};
use tilebind_model::TILE_BYTES;

use super::resources::Emulated;
use super::space::{PoolTile, Run};
use super::tiling::Position;
use super::{Emulation, INVALID_BIND};
use crate::loader::Device;
use crate::loader::messages::Message;
use crate::track::submit::Bind;

/// The runs of the valid entries. The others are left out, and the first of them is reported.
pub fn decode(device: &Device<Emulation>, binds: &[Bind]) -> Vec<Run> {
    let mut runs = Vec::with_capacity(binds.len());
    let (mut first_fault, mut faults) = (None, 0);
    for (index, bind) in binds.iter().enumerate() {
        let (resource, handle) = match *bind {
            Bind::Buffer(buffer, _) => (device.tracker.buffer(buffer), buffer.as_raw()),
            Bind::Opaque(image, _) | Bind::Image(image, _) => {
                (device.tracker.image(image), image.as_raw())
            }
        };
        let fault = match resource.and_then(|resource| device.resources.get(resource.id)) {
            None => Err(format!("{handle:#x} is no sparse resource")),
            Some(emulated) => match bind {
                Bind::Buffer(_, bind) | Bind::Opaque(_, bind) => {
                    range(device, &emulated, bind, &mut runs)
                }
                Bind::Image(_, bind) => region(device, &emulated, bind, &mut runs),
            }
            .map_err(|cause| format!("in the {}, {cause}", emulated.resource)),
        };
        if let Err(cause) = fault {
            first_fault.get_or_insert((index, cause));
            faults += 1;
        }
    }
    if let Some((index, cause)) = first_fault {
        let text = format!(
            "vkQueueBindSparse skips {faults} of a batch's {} binds. The first is bind \
             {index}: {cause}.",
            binds.len()
        );
        device.messenger.send(&Message::error(INVALID_BIND, text));
    }
    runs
}

fn in_tiles(name: &str, bytes: u64) -> Result<u64, String> {
    if !bytes.is_multiple_of(TILE_BYTES) {
        return Err(format!("{name} {bytes} is no multiple of {TILE_BYTES}"));
    }
    Ok(bytes / TILE_BYTES)
}

/// The first of `count` pool tiles, or `None` for an unbind.
fn pool_tiles(
    device: &Device<Emulation>,
    memory: vk::DeviceMemory,
    offset: u64,
    count: u64,
) -> Result<Option<PoolTile>, String> {
    if memory.is_null() {
        return Ok(None);
    }
    let (pool, tiles) = device.pools.get(memory).ok_or_else(|| {
        format!("memory {memory:?} is freed, dedicated, external or smaller than a tile")
    })?;
    let first = in_tiles("memoryOffset", offset)?;
    if first + count > tiles.into() {
        return Err(format!(
            "{count} tiles from memoryOffset {offset} pass the end of the memory, which has {tiles}"
        ));
    }
    Ok(Some(PoolTile {
        pool,
        index: first as u32,
    }))
}

fn range(
    device: &Device<Emulation>,
    emulated: &Emulated,
    bind: &vk::SparseMemoryBind,
    runs: &mut Vec<Run>,
) -> Result<(), String> {
    let (first, count) = (
        in_tiles("resourceOffset", bind.resource_offset)?,
        bind.size.div_ceil(TILE_BYTES),
    );
    let metadata = emulated
        .geometry
        .tiling()
        .map(|tiling| tiling.metadata_tiles());
    let end = emulated.geometry.tile_count();
    if first + count > end.into() {
        return Err(format!(
            "{count} tiles from resourceOffset {} pass the end, at {end} tiles",
            bind.resource_offset
        ));
    }
    let tiles = first as u32..(first + count) as u32;
    if bind.flags.contains(vk::SparseMemoryBindFlags::METADATA)
        && metadata.is_none_or(|metadata| tiles.start < metadata.start)
    {
        return Err(format!(
            "resourceOffset {} is not in the metadata's mip tail",
            bind.resource_offset
        ));
    }
    if tiles.end != end {
        in_tiles("size", bind.size)?;
    }
    let first = pool_tiles(device, bind.memory, bind.memory_offset, count)?;
    runs.extend((count > 0).then_some(Run {
        resource: emulated.resource.id,
        tiles,
        first,
    }));
    Ok(())
}

fn region(
    device: &Device<Emulation>,
    emulated: &Emulated,
    bind: &vk::SparseImageMemoryBind,
    runs: &mut Vec<Run>,
) -> Result<(), String> {
    let (tiling, info) = (emulated.geometry.tiling().zip(emulated.resource.image())).ok_or(
        "which lacks VK_IMAGE_CREATE_SPARSE_RESIDENCY_BIT, only opaque binds are possible",
    )?;
    let vk::ImageSubresource {
        aspect_mask,
        mip_level: level,
        array_layer: layer,
    } = bind.subresource;
    if aspect_mask != tiling.format.aspect {
        return Err(format!(
            "the aspect is {:?}, not {aspect_mask:?}",
            tiling.format.aspect
        ));
    } else if layer >= tiling.layers {
        return Err(format!("layer {layer} is not among the {}", tiling.layers));
    } else if level >= tiling.first_packed {
        return Err(format!(
            "level {level} is not among the {} before the mip tail",
            tiling.first_packed
        ));
    }

    let (offset, extent) = (bind.offset, bind.extent);
    let (limits, shape) = (info.level_extent(level), tiling.granularity());
    let axis = |axis: usize, start: i32, len: u32| {
        let start = u32::try_from(start)
            .ok()
            .filter(|start| start.is_multiple_of(shape[axis]))?;
        let end = start.checked_add(len)?;
        // A region that runs on to the end of an edge tile means the same as one that stops short.
        let aligned = end == limits[axis] || end.is_multiple_of(shape[axis]);
        let cells = start / shape[axis]..end.div_ceil(shape[axis]);
        (aligned && len > 0 && cells.end <= limits[axis].div_ceil(shape[axis])).then_some(cells)
    };
    let (Some(xs), Some(ys), Some(zs)) = (
        axis(0, offset.x, extent.width),
        axis(1, offset.y, extent.height),
        axis(2, offset.z, extent.depth),
    ) else {
        return Err(format!(
            "{offset:?} and {extent:?} are not whole tiles of {shape:?} in a level of {limits:?}"
        ));
    };

    let count = (xs.len() * ys.len() * zs.len()) as u64;
    let mut first = pool_tiles(device, bind.memory, bind.memory_offset, count)?;
    for (z, y) in zs.flat_map(|z| ys.clone().map(move |y| (z, y))) {
        let (start, _) = tiling.place(tiling.cell(Position {
            layer,
            level,
            at: [xs.start, y, z],
        }));
        let width = xs.end - xs.start;
        runs.push(Run {
            resource: emulated.resource.id,
            tiles: start..start + width,
            first,
        });
        first = first.map(|tile| PoolTile {
            index: tile.index + width,
            ..tile
        });
    }
    Ok(())
}
