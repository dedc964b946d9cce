//! A driver that only keeps track of what is bound where, and checks Vulkan's rules for binds.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use ash::vk::{self, Handle as _};
use tilebind::{Error, PoolId, ResourceId, Result, TILE_BYTES, TileCoord};
use tilebind_model::binds::{Binds, Handle};
use tilebind_model::commands::Bytes;
use tilebind_model::model::{Host, Model, Released, ResourceDesc};
use tilebind_model::tiling::{self, ImageShape, Tail, Tiling};
use tilebind_tests::naive::{Layout, Twin};
use tilebind_tests::random::Rng;

pub struct NoHost;

impl Host for NoHost {
    fn temporary(&mut self, _: u64) -> Result<Bytes> {
        Err(Error::OutOfMemory)
    }
    fn zeros(&mut self) -> Result<Bytes> {
        Err(Error::OutOfMemory)
    }
    fn view(&mut self, _: ResourceId, _: u32, _: u32) -> Result<vk::ImageView> {
        Err(Error::OutOfMemory)
    }
}

pub struct Resource {
    pub id: ResourceId,
    pub tiling: Arc<Tiling>,
    pub twin: Twin,
    handle: Handle,
    tail: Option<Tail>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Spot {
    Block(TileCoord),
    Opaque(u64),
}

impl Resource {
    /// Where Vulkan has a tile. The tiles that pad a single tail have no place.
    fn spot(&self, coord: TileCoord) -> Option<Spot> {
        let Layout {
            mips, packed_tiles, ..
        } = self.twin.layout;
        let (x, layer) = (u64::from(coord.x), u64::from(coord.subresource / mips));
        match (self.handle, self.tail) {
            (Handle::Buffer(_), _) => Some(Spot::Opaque(x * TILE_BYTES)),
            (_, Some(tail)) if self.twin.is_packed(coord) => match tail.stride {
                Some(stride) => Some(Spot::Opaque(tail.offset + layer * stride + x * TILE_BYTES)),
                None => {
                    let within = (layer * u64::from(packed_tiles) + x) * TILE_BYTES;
                    (within < tail.bytes).then_some(Spot::Opaque(tail.offset + within))
                }
            },
            _ => Some(Spot::Block(coord)),
        }
    }
}

#[derive(Default)]
pub struct Driver {
    pub model: Model,
    pub resources: Vec<Resource>,
    pub pools: Vec<(PoolId, u32)>,
    /// The size in tiles of each live allocation.
    pub memory: HashMap<vk::DeviceMemory, u32>,
    bound: HashMap<(Handle, Spot), (vk::DeviceMemory, u64)>,
    handles: u64,
}

/// Allocations start at an offset that is past 32 bits.
const BASE: u64 = 5 << 32;

impl Driver {
    pub fn add_pool(&mut self, tiles: u32) {
        self.pools.push((self.model.create_pool(), 0));
        self.resize(self.pools.len() - 1, tiles);
    }

    pub fn resize(&mut self, pool: usize, tiles: u32) {
        let allocate = |chunks: &mut [tilebind_model::pools::NewChunk]| {
            for chunk in chunks {
                self.handles += 1;
                (chunk.memory.memory, chunk.memory.offset) =
                    (vk::DeviceMemory::from_raw(self.handles), BASE);
                self.memory.insert(chunk.memory.memory, chunk.tiles);
            }
            Ok(())
        };
        self.model
            .resize_pool(self.pools[pool].0, tiles, allocate)
            .unwrap();
        self.pools[pool].1 = tiles;
    }

    pub fn add_buffer(&mut self, bytes: u32) {
        let layout = Layout {
            extent: [bytes, 1, 1],
            tile: [65536, 1, 1],
            mips: 1,
            layers: 1,
            standard_mips: 1,
            packed_tiles: 0,
        };
        self.handles += 1;
        self.add(
            Handle::Buffer(vk::Buffer::from_raw(self.handles)),
            tiling::of_buffer(bytes.into()).unwrap(),
            layout,
            None,
        );
    }

    /// Adds a 32-bit image, which is 3D if it has depth.
    pub fn add_image(&mut self, extent: [u32; 3], mips: u32, layers: u32, tail: Option<Tail>) {
        let (image_type, tile) = if extent[2] > 1 {
            (vk::ImageType::TYPE_3D, [32, 32, 16])
        } else {
            (vk::ImageType::TYPE_2D, [128, 128, 1])
        };
        let shape = ImageShape {
            image_type,
            format: vk::Format::R32_UINT,
            samples: vk::SampleCountFlags::TYPE_1,
            extent,
            mips,
            layers,
        };
        let tiling = tiling::of_image(&shape, tail).unwrap();
        let tail = tail.filter(|tail| tail.first_mip < mips && tail.bytes > 0);
        let sharers = |tail: Tail| if tail.stride.is_some() { 1 } else { layers };
        let packed_tiles = tail.map_or(0, |tail| {
            ((tail.bytes / TILE_BYTES) as u32).div_ceil(sharers(tail))
        });
        let layout = Layout {
            extent,
            tile,
            mips,
            layers,
            standard_mips: tail.map_or(mips, |tail| tail.first_mip),
            packed_tiles,
        };
        self.handles += 1;
        self.add(
            Handle::Image(vk::Image::from_raw(self.handles)),
            tiling,
            layout,
            tail,
        );
    }

    pub fn add_random(&mut self, rng: &mut Rng) {
        let (extent, layers) = match rng.below(5) {
            0 => return self.add_buffer(1 + rng.below(150 << 16)),
            1 => (
                [1 + rng.below(130), 1 + rng.below(100), 2 + rng.below(50)],
                1,
            ),
            _ => (
                [1 + rng.below(900), 1 + rng.below(700), 1],
                1 + rng.below(3),
            ),
        };
        let mips = 1 + rng.below(extent.iter().max().unwrap().ilog2() + 1);
        let stride = rng.one_in(2).then_some(100 * TILE_BYTES);
        let tail = Tail {
            first_mip: rng.below(4),
            bytes: u64::from(rng.below(5)) * TILE_BYTES,
            offset: 70 * TILE_BYTES,
            stride,
        };
        self.add_image(extent, mips, layers, Some(tail));
    }

    fn add(&mut self, handle: Handle, tiling: Tiling, layout: Layout, tail: Option<Tail>) {
        let tiling = Arc::new(tiling);
        let desc = ResourceDesc {
            name: "resource".into(),
            tiling: tiling.clone(),
            handle,
            layout: vk::ImageLayout::GENERAL,
            policy: None,
            zeros: None,
            metadata: Vec::new(),
        };
        let id = self.model.create_resource(desc).unwrap();
        self.resources.push(Resource {
            id,
            tiling,
            twin: Twin::new(layout),
            handle,
            tail,
        });
    }

    pub fn drop_resource(&mut self, index: usize) {
        let resource = self.resources.remove(index);
        self.model.drop_resource(resource.id);
    }

    /// Sends everything, and gives the number of bind entries.
    pub fn flush(&mut self) -> usize {
        let mut released = Released::default();
        self.model.release(&mut released);
        self.model.seal(&mut NoHost).unwrap();
        let mut entries = 0;
        while let Some(batch) = self.model.take_batch() {
            entries += batch.binds.len();
            self.bind(&batch.binds);
            self.model.recycle(batch);
        }
        self.model.release(&mut released);
        self.bound.retain(|key, _| {
            self.resources
                .iter()
                .any(|resource| resource.handle == key.0)
        });
        for chunk in released.chunks {
            assert!(self.memory.remove(&chunk.memory).is_some(), "freed twice");
            assert!(
                self.bound.values().all(|bound| bound.0 != chunk.memory),
                "freed while bound"
            );
        }
        entries
    }

    fn bind(&mut self, binds: &Binds) {
        let mut tiles = Vec::new();
        for (handle, entries) in &binds.opaque_groups {
            for bind in &binds.opaque[entries.clone()] {
                assert!(bind.size > 0 && bind.size % TILE_BYTES == 0);
                let steps = (0..bind.size).step_by(TILE_BYTES as usize);
                tiles.extend(steps.map(|step| {
                    (
                        *handle,
                        Spot::Opaque(bind.resource_offset + step),
                        bind.memory,
                        bind.memory_offset + step,
                    )
                }));
            }
        }
        for (image, entries) in &binds.box_groups {
            let handle = Handle::Image(*image);
            let layout = self
                .resources
                .iter()
                .find(|resource| resource.handle == handle)
                .unwrap()
                .twin
                .layout;
            for bind in &binds.boxes[entries.clone()] {
                let vk::ImageSubresource {
                    mip_level,
                    array_layer,
                    ..
                } = bind.subresource;
                let offset =
                    [bind.offset.x, bind.offset.y, bind.offset.z].map(|offset| offset as u32);
                let extent = [bind.extent.width, bind.extent.height, bind.extent.depth];
                let [xs, ys, zs] = [0, 1, 2].map(|axis| {
                    let (tile, end, limit) = (
                        layout.tile[axis],
                        offset[axis] + extent[axis],
                        (layout.extent[axis] >> mip_level).max(1),
                    );
                    assert!(
                        offset[axis] % tile == 0
                            && extent[axis] > 0
                            && (end == limit || end < limit && end % tile == 0),
                        "{bind:?}"
                    );
                    offset[axis] / tile..end.div_ceil(tile)
                });
                let mut memory_offset = bind.memory_offset;
                for z in zs {
                    for (y, x) in ys.clone().flat_map(|y| xs.clone().map(move |x| (y, x))) {
                        let coord = TileCoord::new(x, y, z, array_layer * layout.mips + mip_level);
                        tiles.push((handle, Spot::Block(coord), bind.memory, memory_offset));
                        memory_offset += TILE_BYTES;
                    }
                }
            }
        }
        let mut seen = HashSet::new();
        for (handle, spot, memory, offset) in tiles {
            assert!(
                seen.insert((handle, spot)),
                "{spot:?} is bound twice in one batch"
            );
            if memory.is_null() {
                assert!(
                    self.bound.remove(&(handle, spot)).is_some(),
                    "{spot:?} was NULL already"
                );
            } else {
                assert!(
                    (offset - BASE) / TILE_BYTES < self.memory[&memory].into(),
                    "past the allocation"
                );
                assert_ne!(
                    self.bound.insert((handle, spot), (memory, offset)),
                    Some((memory, offset)),
                    "bound there already"
                );
            }
        }
    }

    /// After a flush: tiles share memory exactly where the twins share a pool tile, and each pool tile
    /// that `known` has seen mapped all along is still where it was.
    pub fn check_bound(&self, known: &mut HashMap<(usize, u32), (vk::DeviceMemory, u64)>) {
        let (mut places, mut count) = (HashMap::new(), 0);
        for resource in &self.resources {
            for (&coord, &target) in resource.twin.tiles.iter().zip(&resource.twin.targets) {
                let Some(spot) = resource.spot(coord) else {
                    continue;
                };
                let bound = self.bound.get(&(resource.handle, spot)).copied();
                assert_eq!(bound.is_some(), target.is_some(), "{coord:?}");
                if let Some((bound, target)) = bound.zip(target) {
                    assert_eq!(
                        *places.entry(target).or_insert(bound),
                        bound,
                        "one pool tile is in two places"
                    );
                    count += 1;
                }
            }
        }
        assert_eq!(count, self.bound.len(), "something else is bound");
        assert_eq!(
            places.values().collect::<HashSet<_>>().len(),
            places.len(),
            "two pool tiles are in one place"
        );
        for (target, place) in &places {
            assert!(
                known.get(target).is_none_or(|old| old == place),
                "{target:?} has moved"
            );
        }
        *known = places;
    }
}
