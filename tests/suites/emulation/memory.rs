//! Data belongs to the memory, and a NULL tile has none.

use ash::vk::{self, Format};
use tilebind_tests::{Fixture, Test, tests};

use crate::rig::*;
use crate::{EVERYWHERE, shader};

pub fn tests() -> Vec<Test> {
    let mut all = tests![on EVERYWHERE;
        data_follows_a_swap,
        data_outlives_an_unbind_and_its_resource,
        data_moves_between_mips_layers_and_edge_tiles,
        every_format_class_keeps_its_tiles,
        one_bind_takes_tiles_in_xyz_order,
        the_mip_tail_lives_in_its_memory,
        resources_without_residency_take_opaque_binds,
        a_buffer_shares_memory_with_the_host,
        a_remapped_compressed_image_is_decoded_again,
        a_remapped_cube_filters_across_its_faces,
        multisampled_tiles_keep_each_sample,
        null_tiles_drop_transfers,
        null_tiles_drop_shader_writes,
        null_tiles_drop_draws,
        a_depth_test_reads_zero_from_a_null_tile_within_its_pass,
        freeing_one_pool_spares_the_others,
    ];
    all.extend(tests![on EVERYWHERE[..2]; a_resource_may_be_larger_than_any_allocation]);
    all
}

static ZEROS: [u8; TILE as usize] = [0; TILE as usize];

fn data_follows_a_swap(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let [a, b, c, d] = places(rig.pool(4), [0, 1, 2, 3]);
    let (image, buffer) = (rig.strip(&[a, b]), rig.buffer(&[c, d]));
    let texels = [0, 1].map(|x| rig.write(&image, Area::tile(x, 0), x.into()));
    let bytes = pattern(7, 2 * TILE as usize);
    rig.write_bytes(buffer, 0, &bytes);
    for (tile, (for_image, for_buffer)) in (0..).zip([(b, d), (a, c)]) {
        rig.map(&image, Area::tile(tile, 0), for_image);
        rig.map_buffer(buffer, tile.into(), for_buffer);
    }
    assert_same(&rig.read(&image, Area::tile(0, 0)), &texels[1]);
    assert_same(&rig.read(&image, Area::tile(1, 0)), &texels[0]);
    let (first, second) = bytes.split_at(TILE as usize);
    assert_same(
        &rig.read_bytes(buffer, 0, 2 * TILE),
        &[second, first].concat(),
    );
}

fn data_outlives_an_unbind_and_its_resource(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let ([a, b], tile) = (places(rig.pool(2), [0, 1]), Area::tile(0, 0));
    let (image, buffer) = (rig.strip(&[a]), rig.buffer(&[b]));
    let data = rig.write(&image, tile, 1);
    rig.write_bytes(buffer, 0, &data);
    rig.map(&image, tile, None);
    rig.map_buffer(buffer, 0, None);
    assert_same(&rig.read(&image, tile), &ZEROS);
    assert_same(&rig.read_bytes(buffer, 0, TILE), &ZEROS);
    rig.map(&image, tile, a);
    assert_same(&rig.read(&image, tile), &data);

    rig.destroy(image.raw);
    rig.destroy(buffer);
    assert_same(&rig.read(&rig.strip(&[None, a]), Area::tile(1, 0)), &data);
    assert_same(&rig.read_bytes(rig.buffer(&[None, b]), TILE, TILE), &data);
}

fn data_moves_between_mips_layers_and_edge_tiles(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let [place] = places(rig.pool(4), [3]);
    let image = rig.image(texture(RGBA, [300, 270, 1]).mip_levels(2).array_layers(3));
    let (full, edge) = (
        Area::tile(0, 0).of(1, 2),
        Area::new([256, 256], [44, 14]).of(0, 1),
    );
    rig.map(&image, full, place);
    let data = rig.write(&image, full, 1);
    rig.map(&image, full, None);
    rig.map(&image, edge, place);
    let corner: Vec<_> = data
        .chunks(512)
        .take(14)
        .flat_map(|row| &row[..44 * 4])
        .copied()
        .collect();
    assert_same(&rig.read(&image, edge), &corner);

    // An edge tile writes only its own corner of the memory.
    let (mut expected, new) = (data, rig.write(&image, edge, 2));
    expected
        .chunks_mut(512)
        .zip(new.chunks(44 * 4))
        .for_each(|(row, new)| row[..new.len()].copy_from_slice(new));
    rig.map(&image, Area::tile(1, 1), place);
    assert_same(&rig.read(&image, Area::tile(1, 1)), &expected);
}

fn every_format_class_keeps_its_tiles(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let colors = [
        Format::R8_UNORM,
        Format::R16_UINT,
        RGBA,
        Format::R32G32_UINT,
        Format::R32G32B32A32_UINT,
    ];
    let others = [
        Format::BC1_RGBA_UNORM_BLOCK,
        Format::BC7_UNORM_BLOCK,
        Format::D16_UNORM,
        Format::D32_SFLOAT,
    ];
    let flat = colors
        .into_iter()
        .chain(others)
        .map(|format| texture(format, [1100, 604, 1]).array_layers(2));
    let volumes = colors.map(|format| texture(format, [133, 70, 67]));
    let pool = rig.pool(1);
    for (seed, info) in (0..).zip(flat.chain(volumes)) {
        let image = rig.image(info.mip_levels(2));
        let shape = rig.requirements(&image)[0]
            .format_properties
            .image_granularity;
        let size = [shape.width, shape.height, shape.depth];
        let first = Area {
            size,
            ..Area::default()
        }
        .of(1, info.array_layers - 1);
        let second = Area {
            origin: [size[0], size[1], if size[2] > 1 { size[2] } else { 0 }],
            size,
            ..Area::default()
        };
        rig.map(&image, first, Some((pool, 0)));
        let data = rig.write(&image, first, seed);
        rig.map(&image, first, None);
        rig.map(&image, second, Some((pool, 0)));
        assert_same(&rig.read(&image, second), &data);
        assert_same(&rig.read(&image, first), &ZEROS);
        // No byte of the tile has landed anywhere else.
        let everything = rig.read(&image, Area::all(&image, 0, 0));
        assert_eq!(
            everything.iter().filter(|&&byte| byte != 0).count(),
            data.len(),
            "{:?}",
            info.format
        );
    }
}

fn one_bind_takes_tiles_in_xyz_order(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, info) = (rig.pool(9), texture(RGBA, [96, 64, 32]));
    let (image, probe) = (rig.image(info), rig.image(info));
    let tile = |x: u32, y: u32, z: u32| Area {
        origin: [x * 32, y * 32, z * 16],
        size: [32, 32, 16],
        ..Area::default()
    };
    rig.map(
        &image,
        Area {
            size: [64, 64, 32],
            ..tile(1, 0, 0)
        },
        Some((pool, 1)),
    );
    for index in 0..8 {
        let data = rig.write(
            &image,
            tile(1 + index % 2, index / 2 % 2, index / 4),
            index.into(),
        );
        rig.map(&probe, tile(0, 0, 0), Some((pool, 1 + u64::from(index))));
        assert_same(&rig.read(&probe, tile(0, 0, 0)), &data);
    }
}

/// Binds every mip tail of an image to consecutive tiles from `first` on, and returns how many.
pub fn bind_tails(rig: &Rig, image: &Image, (pool, first): (vk::DeviceMemory, u64)) -> u64 {
    let mut next = first;
    for tail in rig.requirements(image) {
        let single = tail
            .format_properties
            .flags
            .contains(vk::SparseImageFormatFlags::SINGLE_MIPTAIL);
        let metadata = tail.format_properties.aspect_mask == vk::ImageAspectFlags::METADATA;
        for layer in (0..if single {
            1
        } else {
            image.info.array_layers.into()
        })
            .filter(|_| tail.image_mip_tail_size > 0)
        {
            let offset = tail.image_mip_tail_offset + layer * tail.image_mip_tail_stride;
            let bind = memory_bind(offset, tail.image_mip_tail_size, Some((pool, next)));
            rig.map_opaque(
                image,
                bind.flags(vk::SparseMemoryBindFlags::from_raw(metadata.into())),
            );
            next += tail.image_mip_tail_size / TILE;
        }
    }
    next - first
}

/// Writes every packed mip of one image, and reads it through another on the same memory.
pub fn the_mip_tail_lives_in_its_memory(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    for info in [
        texture(RGBA, [520, 260, 1]).mip_levels(10).array_layers(2),
        texture(Format::BC1_RGBA_UNORM_BLOCK, [1024, 512, 1]).mip_levels(11),
        texture(Format::R16_UINT, [64, 40, 33]).mip_levels(7),
    ] {
        let (pool, old, new) = (rig.pool(64), rig.new_image(info), rig.new_image(info));
        let packed = rig.requirements(&old)[0].image_mip_tail_first_lod..info.mip_levels;
        let areas: Vec<_> = packed
            .flat_map(|level| {
                (0..info.array_layers).map(move |layer| Area::all(&old, level, layer))
            })
            .collect();
        assert!(areas.len() >= 6);
        let data: Vec<_> = (0..)
            .zip(&areas)
            .map(|(seed, area)| pattern(seed, area.bytes(&old)))
            .collect();
        bind_tails(&rig, &old, (pool, 1));
        rig.run(|commands| {
            rig.transition(commands, &old, vk::ImageLayout::UNDEFINED, GENERAL);
            areas
                .iter()
                .zip(&data)
                .for_each(|(&area, data)| rig.upload(commands, &old, area, data));
        });
        rig.destroy(old.raw);
        bind_tails(&rig, &new, (pool, 1));
        let found = rig.run(|commands| {
            rig.transition(commands, &new, vk::ImageLayout::UNDEFINED, GENERAL);
            areas
                .iter()
                .map(|&area| rig.download(commands, &new, area))
                .collect::<Vec<_>>()
        });
        found
            .iter()
            .zip(&data)
            .for_each(|(found, data)| assert_same(&found.get(), data));
    }
}

fn resources_without_residency_take_opaque_binds(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.pool(16);
    let info = surface(2, 2)
        .flags(vk::ImageCreateFlags::SPARSE_BINDING | vk::ImageCreateFlags::SPARSE_ALIASED);
    let images = [(); 2].map(|()| {
        let image = rig.new_image(info);
        assert!(rig.requirements(&image).is_empty());
        for tile in 0..unsafe { rig.get_image_memory_requirements(image.raw) }.size / TILE {
            rig.map_opaque(
                &image,
                memory_bind(tile * TILE, TILE, Some((pool, 15 - 2 * tile))),
            );
        }
        rig.run(|commands| rig.transition(commands, &image, vk::ImageLayout::UNDEFINED, GENERAL));
        image
    });
    let all = Area::all(&images[0], 0, 0);
    let data = rig.write(&images[0], all, 1);
    assert_same(&rig.read(&images[1], all), &data);

    let buffer = rig.buffer_with(TILE + 100, vk::BufferCreateFlags::SPARSE_BINDING);
    rig.map_buffer(buffer, 0, Some((pool, 2)));
    rig.map_buffer(buffer, 1, Some((pool, 0)));
    rig.write_bytes(buffer, TILE - 100, &data[..200]);
    assert_same(
        &rig.read_bytes(rig.buffer(&places(pool, [0])), 0, 100),
        &data[100..200],
    );
}

fn a_buffer_shares_memory_with_the_host(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.pool(2);
    let buffer = rig.buffer(&places(pool, [1]));
    let host = unsafe { rig.map_memory(pool, TILE, TILE, Default::default()) }
        .unwrap()
        .cast::<u32>();
    unsafe { host.write(0x1234) };
    rig.run(|commands| rig.copy_bytes(commands, (buffer, 0), (buffer, 4), 4));
    assert_eq!(unsafe { host.add(1).read() }, 0x1234);
}

fn a_remapped_compressed_image_is_decoded_again(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, info) = (rig.pool(2), texture(Format::BC7_UNORM_BLOCK, [512, 256, 1]));
    let (image, twin) = (rig.image(info), rig.dense(info));
    let (left, right) = (
        Area::new([0, 0], [256, 256]),
        Area::new([256, 0], [256, 256]),
    );
    // SwiftShader decodes an image, and borders a cube, for draws only.
    let shade = |commands, image: &Image, origin| {
        rig.shade(
            commands,
            shader!("sample.frag"),
            rig.view(image, left),
            origin,
        )
    };
    let sample = |image: &Image, origin| rig.run(|commands| shade(commands, image, origin)).get();
    for (tile, area) in [(0, left), (1, right)] {
        rig.map(&image, area, Some((pool, tile)));
        rig.write(&image, area, tile);
        rig.write(&twin, area, tile);
    }
    assert_same(&sample(&image, [0, 0]), &sample(&twin, [0, 0]));
    assert_ne!(sample(&twin, [0, 0]), sample(&twin, [256, 0]));
    // The driver is shown the change in whatever layout the image has then.
    rig.run(|commands| {
        rig.transition(
            commands,
            &image,
            GENERAL,
            vk::ImageLayout::TRANSFER_SRC_OPTIMAL,
        )
    });
    rig.map(&image, left, Some((pool, 1)));
    let found = rig.run(|commands| {
        rig.transition(
            commands,
            &image,
            vk::ImageLayout::TRANSFER_SRC_OPTIMAL,
            GENERAL,
        );
        shade(commands, &image, [0, 0])
    });
    assert_same(&found.get(), &sample(&twin, [256, 0]));
}

fn a_remapped_cube_filters_across_its_faces(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, face) = (rig.pool(3), Area::tile(0, 0));
    let cube = rig.image(
        surface(1, 1)
            .array_layers(6)
            .flags(SPARSE | vk::ImageCreateFlags::CUBE_COMPATIBLE),
    );
    let painter = rig.strip(&places(pool, [0, 1, 2]));
    rig.run(|commands| {
        (0..).zip([0x20, 0x60, 0xa0]).for_each(|(x, red)| {
            rig.upload(commands, &painter, Area::tile(x, 0), &solid(red, face))
        })
    });
    let view = rig.view_of(&cube, vk::ImageViewType::CUBE, cube.range());
    let (filter, results) =
        rig.record(|commands| rig.shade(commands, shader!("cube.frag"), view, [0, 0]));
    for (plus_x, plus_z, mean) in [(0, 1, 0x40), (0, 2, 0x60), (1, 2, 0x80)] {
        rig.map(&cube, face.of(0, 0), Some((pool, plus_x)));
        rig.map(&cube, face.of(0, 4), Some((pool, plus_z)));
        rig.execute(filter);
        assert!(
            words(&results.get())[0].abs_diff(mean) <= 1,
            "{:x?}",
            results.get()
        );
    }
    let data = rig.write(&cube, face.of(0, 4), 1);
    assert_same(&rig.read(&painter, Area::tile(2, 0)), &data);
}

fn multisampled_tiles_keep_each_sample(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let usage = vk::ImageUsageFlags::COLOR_ATTACHMENT | vk::ImageUsageFlags::TRANSFER_SRC;
    let info = texture(RGBA, [150, 70, 1])
        .samples(vk::SampleCountFlags::TYPE_4)
        .array_layers(2)
        .usage(usage);
    let (pool, image, plain) = (rig.pool(1), rig.image(info), rig.dense(surface(2, 1)));
    let (old, new) = (
        Area::new([0, 0], [64, 64]),
        Area::new([64, 0], [64, 64]).of(0, 1),
    );
    let resolve = |area: Area| {
        let region = vk::ImageResolve {
            src_subresource: area.layers(&image),
            src_offset: area.offset(),
            dst_subresource: old.layers(&plain),
            dst_offset: area.offset(),
            extent: area.extent(),
        };
        rig.run(|commands| unsafe {
            rig.cmd_resolve_image(commands, image.raw, GENERAL, plain.raw, GENERAL, &[region])
        });
        rig.read(&plain, area.of(0, 0))
    };
    rig.map(&image, old, Some((pool, 0)));
    // The triangle's long edge crosses pixels, whose samples then differ.
    let pass = Pass::on(&image, old).clearing(0x20);
    rig.run(|commands| {
        rig.render(commands, &pass, || unsafe {
            let (point, pipeline) = rig.graphics(&pass, shader!("fill.frag"), false);
            rig.cmd_bind_pipeline(commands, point, pipeline);
            rig.push(commands, Push::new(old, 0xa0));
            rig.aim(commands, old);
            rig.cmd_draw(commands, 3, 1, 3, 0);
        });
    });
    let before = resolve(old);
    assert!(words(&before).iter().any(|red| (0x30..0x90).contains(red)));
    rig.map(&image, old, None);
    rig.map(&image, new, Some((pool, 0)));
    assert_same(&resolve(new), &before);
    assert_same(&resolve(old), &solid(0, old));
}

/// Has `write` put `word` all over a mapped and a NULL tile, and reads both in the same command
/// buffer and afterwards.
fn only_the_mapped_tile_keeps(
    rig: &Rig,
    image: &Image,
    word: u32,
    write: impl FnOnce(vk::CommandBuffer),
) {
    let (mapped, null) = (Area::tile(0, 0), Area::tile(1, 0));
    let found = rig.run(|commands| {
        write(commands);
        rig.barrier(commands);
        [mapped, null].map(|area| rig.download(commands, image, area))
    });
    assert_same(&found[0].get(), &solid(word, mapped));
    assert_same(&found[1].get(), &ZEROS);
    assert_same(&rig.read(image, null), &ZEROS);
}

fn null_tiles_drop_transfers(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.pool(2);
    let (image, both) = (
        rig.strip(&places(pool, [0, -1])),
        Area::new([0, 0], [256, 128]),
    );
    only_the_mapped_tile_keeps(&rig, &image, 1, |commands| {
        rig.upload(commands, &image, both, &solid(1, both))
    });
    only_the_mapped_tile_keeps(&rig, &image, 2, |commands| rig.clear(commands, &image, 2));

    let buffer = rig.buffer(&places(pool, [-1, 1, -1]));
    let found = rig.run(|commands| {
        unsafe { rig.cmd_fill_buffer(commands, buffer, 0, vk::WHOLE_SIZE, 0x0303_0303) };
        rig.barrier(commands);
        rig.download_bytes(commands, buffer, 0, 3 * TILE)
    });
    assert_same(&found.get(), &[ZEROS, [3; TILE as usize], ZEROS].concat());
}

fn null_tiles_drop_shader_writes(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.pool(2);
    let image = rig.strip(&places(pool, [0, -1]));
    only_the_mapped_tile_keeps(&rig, &image, 5, |commands| {
        rig.store(commands, &image, Area::all(&image, 0, 0), 5)
    });
    let sampled = rig.run(|commands| rig.sample(commands, &image, Area::new([127, 0], [2, 1])));
    assert_eq!(words(&sampled.get()), [5, 0]);

    // Two words across the end of the mapped tile, written and then read by shaders.
    let (buffer, results, last) = (
        rig.buffer(&places(pool, [1, -1])),
        rig.results(8),
        TILE as u32 / 4 - 1,
    );
    rig.run(|commands| {
        for (source, target, area) in [
            (rig.staging(&[7; 8]).raw, buffer, [0, last, 0, 0]),
            (buffer, results.raw, [last, 0, 0, 0]),
        ] {
            let bindings = Bindings {
                source,
                target,
                ..Bindings::default()
            };
            rig.dispatch(
                commands,
                shader!("words.comp"),
                bindings,
                Push {
                    area,
                    ..Push::default()
                },
                [2, 1],
            );
            rig.barrier(commands);
        }
    });
    assert_eq!(results.get(), [7, 7, 7, 7, 0, 0, 0, 0]);
}

fn null_tiles_drop_draws(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.pool(2);
    let color = rig.strip(&places(pool, [0, -1]));
    let depth = rig.mapped(depth_surface(2, 1), &places(pool, [1, -1]));
    let all = Area::all(&color, 0, 0);
    only_the_mapped_tile_keeps(&rig, &color, 9, |commands| {
        rig.draw(commands, &Pass::on(&color, all), all, 9)
    });
    let pass = Pass::on(&depth, all).clearing(1_f32.to_bits());
    only_the_mapped_tile_keeps(&rig, &depth, 0.25_f32.to_bits(), |commands| {
        rig.draw(commands, &pass, all, 0)
    });

    // The depth test reads 0 from the NULL tile, though a pass has cleared it to 1.
    let target = rig.dense(surface(2, 1));
    rig.run(|commands| {
        rig.clear(commands, &target, 1);
        rig.render(commands, &pass, || {});
        rig.barrier(commands);
        rig.draw(
            commands,
            &Pass {
                depth: Some(&depth),
                ..Pass::on(&target, all)
            },
            all,
            2,
        );
    });
    assert_eq!(
        words(&rig.read(&target, Area::new([127, 0], [2, 1]))),
        [2, 1]
    );
}

fn a_depth_test_reads_zero_from_a_null_tile_within_its_pass(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let depth = rig.mapped(depth_surface(2, 1), &places(rig.pool(1), [0, -1]));
    let (color, far) = (rig.dense(surface(2, 1)), 1_f32.to_bits());
    let (all, border) = (Area::all(&color, 0, 0), Area::new([127, 0], [2, 2]));
    let dynamic = Pass {
        depth: Some(&depth),
        ..Pass::on(&color, all).clearing(far)
    };
    for pass in [dynamic, rig.with_render_pass(dynamic)] {
        rig.run(|commands| {
            rig.render(commands, &pass, || {
                // One row after the load operation, and one after a clear, with the same state.
                rig.fill(commands, &pass, Area::new([0, 0], [256, 1]), 2);
                rig.clear_attachment(commands, &depth, all, far);
                rig.aim(commands, Area::new([0, 1], [256, 1]));
                unsafe { rig.cmd_draw(commands, 3, 1, 0, 0) };
            });
        });
        assert_eq!(words(&rig.read(&color, border)), [2, far, 2, far]);
        assert_eq!(
            words(&rig.read(&depth, border)),
            [far, 0, 0.25_f32.to_bits(), 0]
        );
    }
}

fn freeing_one_pool_spares_the_others(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (kept, freed) = (rig.pool(1), rig.pool(1));
    let image = rig.strip(&[Some((kept, 0)), Some((freed, 0))]);
    let data = [0, 1].map(|x| rig.write(&image, Area::tile(x, 0), x.into()));
    rig.map(&image, Area::tile(1, 0), None);
    rig.destroy(freed);
    // A new allocation may well get the old handle.
    rig.map(&image, Area::tile(1, 0), Some((rig.pool(1), 0)));
    assert_same(&rig.read(&image, Area::tile(0, 0)), &data[0]);
    assert_ne!(rig.read(&image, Area::tile(1, 0)), data[1]);
}

fn a_resource_may_be_larger_than_any_allocation(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image) = (
        rig.pool(2),
        rig.image(texture(RGBA, [16384, 16384, 1]).mip_levels(15)),
    );
    for (tile, area) in [(0, Area::tile(127, 127)), (1, Area::tile(1, 1).of(6, 0))] {
        rig.map(&image, area, Some((pool, tile)));
        let data = rig.write(&image, area, tile);
        assert_same(
            &rig.run(|commands| rig.sample(commands, &image, area)).get(),
            &data,
        );
    }
    let (buffer, end) = (
        rig.buffer_with(1 << 30, vk::BufferCreateFlags::from_raw(0b111)),
        (1 << 30) - 4,
    );
    rig.map_buffer(buffer, end / TILE, Some((pool, 0)));
    assert_same(
        &rig.read_bytes(buffer, end, 4),
        &pattern(0, TILE as usize)[TILE as usize - 4..],
    );
}
