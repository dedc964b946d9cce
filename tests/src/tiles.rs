//! Small resources, and tiles of recognisable data, for tests of the runtime.

#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "these act as a renderer, and the Khronos layer checks their calls"
)]

use crate::random::Rng;
use crate::spy::{self, Call};
use crate::{Rig, Target, matrix};
use ash::vk;
use tilebind::{
    BufferDesc, ImageDesc, Region, Resource, TILE_BYTES, TileCoord, TiledBuffer, TiledImage,
};

/// The size of a tile.
pub const TILE: usize = TILE_BYTES as usize;

/// Every driver, every profile of the emulation layer, and the device that presents.
pub fn everywhere() -> Vec<Target> {
    [matrix::DRIVERS, matrix::PROFILES, &[matrix::PRESENTING]].concat()
}

/// Tile `x` of the first row.
pub fn tile(x: u32) -> Region {
    Region::tile(TileCoord::xy(x, 0))
}

/// `count` tiles from `x` on.
pub fn run(x: u32, count: u32) -> Region {
    Region::Run {
        start: TileCoord::xy(x, 0),
        count,
    }
}

/// One tile of data that only this `tag` gives. Tag 0 gives zeros.
pub fn pattern(tag: u32) -> Vec<u8> {
    let mut bytes = if tag == 0 {
        vec![0; TILE]
    } else {
        Rng(tag.into()).bytes(TILE_BYTES)
    };
    bytes[..4].copy_from_slice(&tag.to_le_bytes());
    bytes
}

/// The tag of each tile of `bytes`, or `u32::MAX` for one that is no pattern.
pub fn tags_of(bytes: &[u8]) -> Vec<u32> {
    let tag = |tile: &[u8]| {
        Some(u32::from_le_bytes(tile[..4].try_into().unwrap())).filter(|&tag| tile == pattern(tag))
    };
    bytes
        .chunks(TILE)
        .map(|tile| tag(tile).unwrap_or(u32::MAX))
        .collect()
}

/// Writes the pattern of each tag to the tiles of `region`.
#[track_caller]
pub fn write(rig: &Rig, resource: &Resource, region: Region, tags: &[u32]) {
    rig.update_tiles(
        resource,
        region,
        &tags
            .iter()
            .flat_map(|&tag| pattern(tag))
            .collect::<Vec<_>>(),
    )
    .unwrap();
}

/// Reads back the tag of every tile.
#[track_caller]
pub fn tags(rig: &Rig, resource: &Resource) -> Vec<u32> {
    tags_of(&rig.read_tiles(resource, Region::All).unwrap())
}

/// A buffer of whole tiles.
pub fn buffer(rig: &Rig, tiles: u64) -> TiledBuffer {
    rig.device
        .create_buffer(&BufferDesc::new(tiles * TILE_BYTES))
        .unwrap()
}

/// An image that is one row of tiles.
pub fn row_desc(tiles: u32) -> ImageDesc<'static> {
    ImageDesc::new_2d(vk::Format::R32_UINT, tiles * 128, 128)
}

/// Creates such an image.
pub fn row(rig: &Rig, tiles: u32) -> TiledImage {
    rig.device.create_image(&row_desc(tiles)).unwrap()
}

/// Flushes, and gives the number of entries in each bind since the spy was last asked.
pub fn binds(rig: &Rig) -> Vec<usize> {
    rig.flush().unwrap();
    let entries = |call| match call {
        Call::Bind { entries, .. } => Some(entries.len()),
        _ => None,
    };
    spy::take().into_iter().filter_map(entries).collect()
}

/// A renderer's own copy of one row of whole 32-bit tiles into `buffer`, for the host to read.
pub fn raw_read(rig: &Rig, commands: vk::CommandBuffer, image: &TiledImage, buffer: vk::Buffer) {
    let subresource = vk::ImageSubresourceLayers::default()
        .aspect_mask(vk::ImageAspectFlags::COLOR)
        .layer_count(1);
    let region = |x: u32| {
        vk::BufferImageCopy::default()
            .buffer_offset(u64::from(x) * TILE_BYTES)
            .image_subresource(subresource)
            .image_offset(vk::Offset3D {
                x: x as i32 * 128,
                y: 0,
                z: 0,
            })
            .image_extent(vk::Extent3D {
                width: 128,
                height: 128,
                depth: 1,
            })
    };
    let regions: Vec<_> = (0..image.desc().extent.width / 128).map(region).collect();
    unsafe {
        rig.gpu.device.cmd_copy_image_to_buffer(
            commands,
            image.raw(),
            image.desc().layout,
            buffer,
            &regions,
        )
    };
}

/// A timeline semaphore that the host controls.
pub struct Gate<'a> {
    /// The semaphore.
    pub raw: vk::Semaphore,
    device: &'a ash::Device,
}

impl<'a> Gate<'a> {
    /// A semaphore at 0.
    pub fn new(rig: &'a Rig) -> Self {
        let mut kind =
            vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
        let raw = unsafe {
            rig.gpu.device.create_semaphore(
                &vk::SemaphoreCreateInfo::default().push_next(&mut kind),
                None,
            )
        };
        Self {
            raw: raw.unwrap(),
            device: &rig.gpu.device,
        }
    }

    /// Its value now.
    pub fn value(&self) -> u64 {
        unsafe { self.device.get_semaphore_counter_value(self.raw) }.unwrap()
    }

    /// Sets it to 1.
    pub fn open(&self) {
        unsafe {
            self.device.signal_semaphore(
                &vk::SemaphoreSignalInfo::default()
                    .semaphore(self.raw)
                    .value(1),
            )
        }
        .unwrap();
    }
}

impl Drop for Gate<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            unsafe { self.device.destroy_semaphore(self.raw, None) };
        } else if self.value() == 0 {
            self.open();
        }
    }
}
