//! Mappings that share memory agree.

use ash::vk::{self, Format};
use tilebind_tests::gpu::EMULATION;
use tilebind_tests::{Fixture, GpuDesc, Test, tests};

use crate::EVERYWHERE;
use crate::rig::*;

pub fn tests() -> Vec<Test> {
    let mut all = tests![on EVERYWHERE;
        aliases_agree_after_a_barrier_in_one_command_buffer,
        aliases_agree_after_a_semaphore_or_an_event,
        aliases_inside_one_resource_agree,
        buffers_and_images_see_each_others_writes,
        compatible_formats_share_bits,
        a_thousand_duplicates_are_written_at_once,
        two_aliases_keep_their_parts_of_a_tile,
        an_idle_storage_view_leaves_reused_memory_alone,
    ];
    all.extend(tests![on EVERYWHERE[..2]; each_view_of_a_multiview_pass_reaches_its_layer]);
    all
}

fn aliases_agree_after_a_barrier_in_one_command_buffer(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (place, tile) = (places(rig.pool(1), [0]), Area::tile(0, 0));
    let images = [rig.strip(&place), rig.strip(&place)];
    let found = rig.run(|commands| {
        let turns = (0..6).map(|turn| {
            rig.upload(
                commands,
                &images[turn % 2],
                tile,
                &pattern(turn as u64, TILE as usize),
            );
            rig.barrier(commands);
            let found = rig.download(commands, &images[1 - turn % 2], tile);
            rig.barrier(commands);
            found
        });
        turns.collect::<Vec<_>>()
    });
    (0..)
        .zip(found)
        .for_each(|(turn, found)| assert_same(&found.get(), &pattern(turn, TILE as usize)));
}

pub fn aliases_agree_after_a_semaphore_or_an_event(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (place, tile) = (places(rig.pool(1), [0]), Area::tile(0, 0));
    let (writer, reader) = (rig.strip(&place), rig.strip(&place));
    for (word, kind) in [
        (1, vk::SemaphoreType::BINARY),
        (2, vk::SemaphoreType::TIMELINE),
    ] {
        let between = [(rig.semaphore(kind), 1)];
        let (write, ()) = rig.record(|commands| rig.clear(commands, &writer, word));
        let (read, found) = rig.record(|commands| rig.download(commands, &reader, tile));
        rig.submit(&[write], &[], &between);
        rig.wait(rig.submit(&[read], &between, &[]));
        assert_same(&found.get(), &solid(word, tile));
    }

    let event = rig.own(
        unsafe { rig.create_event(&Default::default(), None) },
        ash::Device::destroy_event,
    );
    let found = rig.run(|commands| unsafe {
        let stage = vk::PipelineStageFlags::TRANSFER;
        let barrier = vk::MemoryBarrier::default()
            .src_access_mask(vk::AccessFlags::TRANSFER_WRITE)
            .dst_access_mask(vk::AccessFlags::TRANSFER_READ);
        rig.clear(commands, &writer, 3);
        rig.cmd_set_event(commands, event, stage);
        rig.cmd_wait_events(commands, &[event], stage, stage, &[barrier], &[], &[]);
        rig.download(commands, &reader, tile)
    });
    assert_same(&found.get(), &solid(3, tile));
}

fn aliases_inside_one_resource_agree(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.pool(2);
    let (image, buffer) = (
        rig.strip(&places(pool, [0, 0, 0])),
        rig.buffer(&places(pool, [1, 1])),
    );
    let data = pattern(1, TILE as usize);
    let found = rig.run(|commands| {
        rig.upload(commands, &image, Area::tile(1, 0), &data);
        rig.copy_bytes(commands, (rig.staging(&data).raw, 0), (buffer, TILE), TILE);
        rig.barrier(commands);
        [
            rig.download(commands, &image, Area::tile(0, 0)),
            rig.sample(commands, &image, Area::tile(2, 0)),
            rig.download_bytes(commands, buffer, 0, TILE),
        ]
    });
    found
        .iter()
        .for_each(|found| assert_same(&found.get(), &data));
}

fn buffers_and_images_see_each_others_writes(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (place, tile) = (places(rig.pool(1), [0]), Area::tile(0, 0));
    let (image, buffer) = (rig.strip(&place), rig.buffer(&place));
    let data = rig.write(&image, tile, 1);
    let [bytes, texels] = rig.run(|commands| {
        let bytes = rig.download_bytes(commands, buffer, 0, TILE);
        rig.barrier(commands);
        unsafe { rig.cmd_fill_buffer(commands, buffer, 0, TILE, 0) };
        rig.barrier(commands);
        [bytes, rig.download(commands, &image, tile)]
    });
    assert_same(&bytes.get(), &data);
    assert_same(&texels.get(), &solid(0, tile));
}

fn compatible_formats_share_bits(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let place = Some((rig.pool(1), 0));
    let [(blocks, from), (texels, to)] = [
        (Format::BC7_UNORM_BLOCK, 256),
        (Format::R32G32B32A32_UINT, 64),
    ]
    .map(|(format, side)| {
        let (image, area) = (
            rig.image(texture(format, [side, side, 1])),
            Area::new([0, 0], [side, side]),
        );
        rig.map(&image, area, place);
        (image, area)
    });
    let data = rig.write(&blocks, from, 1);
    assert_same(&rig.read(&texels, to), &data);

    // One block becomes one texel, so this copy covers a whole tile of the compressed image.
    let source = rig.dense(texels.info);
    let data = rig.write(&source, to, 2);
    rig.run(|commands| rig.copy(commands, (&source, to), (&blocks, from)));
    assert_same(&rig.read(&texels, to), &data);
}

fn two_aliases_keep_their_parts_of_a_tile(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, tile) = (rig.pool(1), Area::tile(0, 0));
    let (a, b) = (
        rig.strip(&places(pool, [0, 0])),
        rig.strip(&places(pool, [0])),
    );
    let band = |x, index: u32| Area::new([x * SIDE, index * 32], [SIDE, 32]);
    let bands = |words: [u32; 4]| words.map(|word| solid(word, band(0, 0))).concat();
    let [first, second] = [a, b].map(|image| move |rig: &Rig| rig.read(&image, tile));

    // No barrier orders these: a copy, a shader and a draw whose render area is the whole tile.
    rig.run(|commands| rig.clear(commands, &b, 1));
    let c = rig.strip(&places(pool, [0]));
    rig.run(|commands| {
        rig.upload(commands, &a, band(0, 0), &solid(2, band(0, 0)));
        rig.store(commands, &b, band(0, 1), 3);
        rig.draw(commands, &Pass::on(&c, tile), band(0, 2), 4);
    });
    assert_same(&first(&rig), &bands([2, 3, 4, 1]));
    assert_same(&second(&rig), &bands([2, 3, 4, 1]));

    // And here both aliases are written by one pass.
    let pass = Pass::on(&a, Area::all(&a, 0, 0));
    rig.run(|commands| {
        rig.render(commands, &pass, || {
            rig.fill(commands, &pass, band(0, 0), 5);
            rig.fill(commands, &pass, band(1, 3), 6);
        });
    });
    assert_same(&first(&rig), &bands([5, 3, 4, 6]));
    assert_same(&rig.read(&a, Area::tile(1, 0)), &bands([5, 3, 4, 6]));
}

/// Programs leave evicted tiles mapped, and give their memory to something else.
fn an_idle_storage_view_leaves_reused_memory_alone(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.pool(2);
    let image = rig.strip(&places(pool, [0, 1]));
    rig.run(|commands| rig.clear(commands, &image, 1));
    let heir = rig.buffer_with(TILE, Default::default());
    unsafe { rig.bind_buffer_memory(heir, pool, TILE) }.unwrap();
    let data = pattern(1, TILE as usize);
    rig.write_bytes(heir, 0, &data);
    rig.run(|commands| rig.store(commands, &image, Area::new([0, 0], [4, 4]), 2));
    assert_same(&rig.read_bytes(heir, 0, TILE), &data);
}

fn a_thousand_duplicates_are_written_at_once(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (place, image) = (Some((rig.pool(1), 0)), rig.image(surface(32, 32)));
    let binds: Vec<_> = (0..1024)
        .map(|index| image_bind(&image, Area::tile(index % 32, index / 32), place))
        .collect();
    let lists = [vk::SparseImageMemoryBindInfo::default()
        .image(image.raw)
        .binds(&binds)];
    rig.bind(vk::BindSparseInfo::default().image_binds(&lists));
    rig.run(|commands| rig.clear(commands, &image, 3));
    assert_eq!(
        words(&rig.read_bytes(rig.buffer(&[place]), TILE - 4, 4)),
        [3]
    );
    let data = rig.write(&image, Area::tile(7, 9), 1);
    assert_same(&rig.read(&image, Area::tile(31, 31)), &data);
}

fn each_view_of_a_multiview_pass_reaches_its_layer(fixture: &Fixture) {
    // The harness does not enable multiview, which only the Khronos layer would mind.
    let rig = Rig::with(
        fixture,
        GpuDesc {
            layers: Some(vec![EMULATION]),
            ..GpuDesc::default()
        },
    );
    let (tiles, tile) = (places(rig.pool(4), [0, 1, 2, 3]), Area::tile(0, 0));
    let (image, alias) = (rig.image(surface(1, 1).array_layers(4)), rig.strip(&tiles));
    (0..)
        .zip(tiles)
        .for_each(|(layer, place)| rig.map(&image, tile.of(0, layer), place));
    let view = rig.view_of(
        &image,
        vk::ImageViewType::TYPE_2D_ARRAY,
        image.range().base_array_layer(1).layer_count(3),
    );
    let colors = [vk::RenderingAttachmentInfo::default()
        .image_view(view)
        .image_layout(GENERAL)];
    let info = vk::RenderingInfo::default()
        .render_area(tile.rectangle())
        .layer_count(1)
        .view_mask(0b101)
        .color_attachments(&colors);
    rig.run(|commands| unsafe {
        rig.clear(commands, &alias, 1);
        rig.barrier(commands);
        rig.cmd_begin_rendering(commands, &info);
        rig.clear_attachment(commands, &image, tile, 2);
        rig.cmd_end_rendering(commands);
    });
    let firsts = [0, 1, 2, 3].map(|x| words(&rig.read(&alias, Area::tile(x, 0)))[0]);
    assert_eq!(firsts, [1, 2, 1, 2]);
}
