//! Extreme and inconsistent arguments. Tests are built with overflow checks, and a wild bind or copy
//! would draw a message.

use ash::vk;
use tilebind::d3d11::{MappingArrays, TileRegionSize};
use tilebind::{
    Access, Area, BufferDesc, ImageDesc, Mapping, MappingFlags, PoolTile, Region, RenderTarget,
    Resource, Result, TexelBox, TileCoord, TileIndex, TileRange, Use,
};
use tilebind_tests::random::Rng;
use tilebind_tests::tiles::*;
use tilebind_tests::{Fixture, Rig, Test, heap, matrix, tests};

pub fn tests() -> Vec<Test> {
    tests![on [matrix::LAVAPIPE, matrix::SWIFTSHADER]; wild_calls_succeed_or_change_nothing, wild_descriptions_never_reach_the_driver, huge_calls_allocate_nothing]
}

struct Wild(Rng);

impl Wild {
    fn small(&mut self) -> u32 {
        match self.0.below(12) {
            0 => self.0.pick(&[
                u32::MAX,
                u32::MAX - 1,
                1 << 31,
                (1 << 31) - 1,
                1 << 16,
                65_535,
                1 << 26,
            ]),
            1 => self.0.pick(&[4, 5, 8, 64, 127, 128, 129, 256]),
            _ => self.0.pick(&[0, 0, 0, 0, 1, 1, 1, 2]),
        }
    }

    fn large(&mut self) -> u64 {
        if self.0.one_in(20) {
            self.0.pick(&[u64::MAX, u64::MAX - 3, 1 << 63, 1 << 32])
        } else {
            self.small().into()
        }
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.0.pick(&[0, 1, 1, 1, 1, 2]))
            .map(|_| item(self))
            .collect()
    }

    fn maybe<T>(&mut self, item: impl FnMut(&mut Self) -> T) -> Option<Vec<T>> {
        self.0.one_in(2).then(|| self.list(item))
    }

    fn coord(&mut self) -> TileCoord {
        TileCoord::new(
            self.small(),
            self.small() / 2,
            self.small() / 4,
            self.small(),
        )
    }

    fn region(&mut self) -> Region {
        match self.0.below(5) {
            0 => Region::All,
            1 | 2 => Region::Run {
                start: self.coord(),
                count: self.small(),
            },
            _ => Region::Box {
                start: self.coord(),
                size: [(); 3].map(|()| self.small()),
            },
        }
    }

    fn range(&mut self) -> TileRange {
        let (tile, count) = (PoolTile(self.small()), self.small());
        self.0.pick(&[
            TileRange::Pool { first: tile, count },
            TileRange::Reuse { tile, count },
            TileRange::Null { count },
            TileRange::Skip { count },
        ])
    }

    fn texels(&mut self) -> TexelBox {
        let extent = [self.large(), self.large().max(1), self.large() / 4 + 1];
        TexelBox {
            subresource: self.small(),
            offset: [self.large(), self.large() / 2, self.large() / 4],
            extent,
        }
    }

    fn area(&mut self) -> Area {
        let subresources = Area::Subresources {
            first_mip: self.small(),
            mips: self.small(),
            first_layer: self.small(),
            layers: self.small(),
        };
        let areas = [
            Area::All,
            Area::Tiles(self.region()),
            Area::Texels(self.texels()),
            subresources,
        ];
        self.0.pick(&areas)
    }
}

fn mappings(resource: &Resource) -> Vec<Option<Mapping>> {
    let tiling = resource.tiling();
    (0..tiling.tile_count())
        .map(|tile| {
            resource
                .mapping(tiling.coord_of(TileIndex(tile)).unwrap())
                .unwrap()
        })
        .collect()
}

fn wild_calls_succeed_or_change_nothing(fixture: &Fixture) {
    let (rig, wild) = (Rig::new(fixture), &mut Wild(Rng(8)));
    let create = |desc: ImageDesc| rig.device.create_image(&desc).unwrap();
    let target = create(
        ImageDesc::new_2d(vk::Format::R32_UINT, 200, 130)
            .mips(3)
            .layers(2)
            .usage(vk::ImageUsageFlags::COLOR_ATTACHMENT),
    );
    let volume = create(ImageDesc::new_3d(vk::Format::R32_UINT, 40, 33, 20).mips(2));
    let (blocks, buffer) = (
        create(ImageDesc::new_2d(vk::Format::BC1_RGBA_UNORM_BLOCK, 518, 258).mips(4)),
        buffer(&rig, 3),
    );
    let resources: [&Resource; 4] = [&target, &volume, &blocks, &buffer];
    let pools = [(); 4].map(|()| rig.device.create_pool("pool", 16).unwrap());
    let mut outcomes = [[0; 2]; 12];

    for round in 0..60 {
        let index = round % 4;
        let (resource, pool) = (resources[index], &pools[index]);
        rig.map(resource, Region::All, pool, 0);
        rig.frame(|commands| {
            for _ in 0..150 {
                let (kind, before, other) = (
                    wild.0.below(12) as usize,
                    mappings(resource),
                    wild.0.pick(&[resource, resource, &buffer]),
                );
                let flags = MappingFlags::from_bits_retain(wild.small() & !1);
                let data = |size: Result<u64>| vec![1; size.unwrap_or(5) as usize];
                let (region, texels) = (wild.region(), wild.texels());
                let result = match kind {
                    0 => rig.update_tile_mappings(
                        resource,
                        &wild.list(Wild::region),
                        wild.0.one_in(2).then_some(pool),
                        &wild.list(Wild::range),
                        flags,
                    ),
                    1 => {
                        let size = |wild: &mut Wild| TileRegionSize {
                            num_tiles: wild.small(),
                            use_box: wild.small() as i32,
                            width: wild.small(),
                            height: wild.small() as u16,
                            depth: wild.small() as u16,
                        };
                        let (coords, sizes, [kinds, offsets, counts]) = (
                            wild.maybe(Wild::coord),
                            wild.maybe(size),
                            [(); 3].map(|()| wild.maybe(Wild::small)),
                        );
                        let arrays = MappingArrays {
                            num_regions: wild.small(),
                            coords: coords.as_deref(),
                            sizes: sizes.as_deref(),
                            num_ranges: wild.small(),
                            range_flags: kinds.as_deref(),
                            pool_offsets: offsets.as_deref(),
                            range_counts: counts.as_deref(),
                        };
                        rig.update_tile_mappings_from_arrays(resource, Some(pool), &arrays, flags)
                    }
                    2 => rig.copy_tile_mappings(resource, wild.coord(), resource, region, flags),
                    3 => rig.update_tiles(
                        resource,
                        region,
                        &data(
                            resource
                                .tiling()
                                .tiles_in(region)
                                .map(|tiles| u64::from(tiles) << 16),
                        ),
                    ),
                    4 => rig.update_texels(
                        resource,
                        texels,
                        &data(resource.tiling().bytes_in(texels)),
                    ),
                    5 => rig.copy_region(
                        resource,
                        TexelBox {
                            extent: texels.extent,
                            ..wild.texels()
                        },
                        other,
                        texels,
                    ),
                    6 => rig.read_texels(resource, texels).map(drop),
                    7 => rig.tiled_resource_barrier(
                        Some((resource, wild.area())),
                        Some((other, wild.area())),
                    ),
                    8 => target
                        .stale_tiles(wild.area())
                        .and(pool.users(PoolTile(wild.small())))
                        .and(resource.mapping(wild.coord()))
                        .map(drop),
                    9 => rig.declare_contents(resource, region, Default::default()),
                    10 => unsafe {
                        rig.prepare_access(
                            commands,
                            &[Use::new(resource, wild.area(), Access::TRANSFER_READ)],
                        )
                    }
                    .map(drop),
                    _ => {
                        let view = RenderTarget::new(&target)
                            .mip(wild.small())
                            .first_layer(wild.small())
                            .layers(wild.small());
                        let offset = vk::Offset2D {
                            x: wild.small() as i32,
                            y: wild.small() as i32,
                        };
                        let extent = vk::Extent2D {
                            width: wild.small(),
                            height: wild.small(),
                        };
                        unsafe {
                            rig.prepare_render(commands, &[view], vk::Rect2D { offset, extent })
                        }
                    }
                };
                assert!(result.is_ok() || mappings(resource) == before, "{result:?}");
                outcomes[kind][usize::from(result.is_ok())] += 1;
            }
        });
    }
    assert!(
        outcomes.iter().flatten().all(|&count| count >= 10),
        "refused and accepted: {outcomes:?}"
    );
    // The copies into duplicates are meant.
    fixture.take_messages().iter().for_each(|message| {
        assert_eq!(
            message.id, "TILEBIND-copy-duplicate-destination",
            "{message:?}"
        )
    });
}

fn wild_descriptions_never_reach_the_driver(fixture: &Fixture) {
    let (rig, wild) = (Rig::new(fixture), &mut Wild(Rng(9)));
    let mut created = 0;
    for _ in 0..6000 {
        let format = vk::Format::from_raw(if wild.0.one_in(10) {
            wild.small()
        } else {
            wild.0.below(150)
        } as i32);
        let mut desc = ImageDesc::new_3d(
            format,
            wild.small().max(1),
            wild.small().max(1),
            wild.small() / 2 + 1,
        )
        .mips(wild.small() / 2 + 1)
        .layers(wild.small().max(1));
        desc.image_type = vk::ImageType::from_raw(wild.small().wrapping_add(1) as i32);
        desc.samples = vk::SampleCountFlags::from_raw(wild.small().max(1));
        desc.usage = vk::ImageUsageFlags::from_raw(wild.small() ^ 1 << wild.0.below(8));
        desc.flags = vk::ImageCreateFlags::from_raw(wild.small() << 3);
        desc.layout = vk::ImageLayout::from_raw(wild.small().wrapping_add(1) as i32);
        created += u32::from(rig.device.create_image(&desc).is_ok());
        let buffer =
            BufferDesc::new(wild.large()).usage(vk::BufferUsageFlags::from_raw(wild.small()));
        assert!(rig.device.create_buffer(&buffer).is_err() || buffer.size > 0);
    }
    assert!((20..3000).contains(&created), "{created}");
    assert_eq!(rig.device.stats().address_bytes, 0);
}

fn huge_calls_allocate_nothing(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image, none) = (
        rig.device.create_pool("pool", 1).unwrap(),
        row(&rig, 2),
        MappingFlags::empty(),
    );
    let (region, range) = (
        run(0, 4_000_000_000),
        TileRange::Reuse {
            tile: PoolTile(0),
            count: 4_000_000_000,
        },
    );
    let usage = heap::measure(|| {
        let errors = [
            rig.update_tile_mappings(&image, &[region], Some(&pool), &[range], none)
                .err(),
            rig.update_tile_mappings_from_arrays(
                &image,
                Some(&pool),
                &MappingArrays {
                    num_regions: 1,
                    num_ranges: u32::MAX,
                    ..Default::default()
                },
                none,
            )
            .err(),
            rig.copy_tile_mappings(&image, TileCoord::default(), &image, region, none)
                .err(),
            rig.read_tiles(&image, region).err(),
            rig.stage(u64::MAX).err(),
            pool.resize(4_000_000_000).err(),
            rig.device.create_buffer(&BufferDesc::new(u64::MAX)).err(),
        ];
        assert!(
            errors
                .iter()
                .all(|error| matches!(error, Some(tilebind::Error::OutOfRange { .. }))),
            "{errors:?}"
        );
    });
    assert_eq!(usage.allocations, 0);
}
