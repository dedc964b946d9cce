//! Every kind of access reaches the memory. What is read was written through an alias, and what is
//! written is read back through one, all in one command buffer, primary or secondary.

use ash::vk;
use tilebind_tests::{Fixture, Test, tests};

use crate::rig::*;
use crate::{EVERYWHERE, shader};

const WHOLE: Area = Area {
    level: 0,
    layer: 0,
    origin: [0; 3],
    size: [SIDE, SIDE, 1],
};
/// The first 64 bytes of a tile.
const START: Area = Area {
    size: [16, 1, 1],
    ..WHOLE
};

/// Two pool tiles, each behind an image and a buffer.
struct Scene {
    rig: Rig,
    /// What the source tile holds by the time that a case runs.
    data: Vec<u8>,
    source: Image,
    target: Image,
    source_buffer: vk::Buffer,
    target_buffer: vk::Buffer,
}

/// Records its accesses, and returns what the target tile must then start with.
type Case = fn(&Scene, vk::CommandBuffer) -> Vec<u8>;

macro_rules! cases {
    ($($case:ident),* $(,)?) => { [$((stringify!($case), $case as Case)),*] };
}

pub fn tests() -> Vec<Test> {
    let cases = cases![
        copies,
        copies_of_the_second_generation,
        blits,
        fills_and_updates,
        clears,
        resolves,
        sampling,
        storage_images,
        storage_buffers,
        texel_buffers,
        device_addresses,
        indirect_dispatches,
        vertex_index_and_indirect_buffers,
        sampling_in_a_draw,
        attachment_clears,
    ];
    let mut all: Vec<_> = cases
        .into_iter()
        .map(|(name, case)| {
            Test::new(
                format!("{}::{name}", module_path!()),
                &EVERYWHERE,
                move |fixture| {
                    // Vulkan allows a dynamic rendering in a secondary command buffer, too.
                    [false, true]
                        .into_iter()
                        .for_each(|secondary| check(fixture, case, secondary));
                },
            )
        })
        .collect();
    all.extend(tests![on EVERYWHERE; attachments_in_every_kind_of_pass, a_suspended_pass_spans_command_buffers, descriptors_count_however_they_are_written]);
    all
}

/// A secondary command buffer, to be run inside `pass` if there is one.
fn secondary<T>(
    rig: &Rig,
    pass: Option<&Pass>,
    body: impl FnOnce(vk::CommandBuffer) -> T,
) -> (vk::CommandBuffer, T) {
    let commands = rig.allocate(rig.command_pool(), vk::CommandBufferLevel::SECONDARY);
    let mut rendering = vk::CommandBufferInheritanceRenderingInfo::default()
        .color_attachment_formats(&[RGBA])
        .depth_attachment_format(vk::Format::D32_SFLOAT)
        .rasterization_samples(vk::SampleCountFlags::TYPE_1);
    let (mut inheritance, mut begin) = (
        vk::CommandBufferInheritanceInfo::default(),
        vk::CommandBufferBeginInfo::default(),
    );
    if let Some(pass) = pass {
        begin.flags = vk::CommandBufferUsageFlags::RENDER_PASS_CONTINUE;
        inheritance = inheritance
            .render_pass(pass.render_pass)
            .push_next(&mut rendering);
    }
    (
        commands,
        rig.record_into(commands, begin.inheritance_info(&inheritance), body),
    )
}

fn check(fixture: &Fixture, case: Case, in_secondary: bool) {
    let rig = Rig::new(fixture);
    let [from, to] = places(rig.pool(2), [0, 1]).map(|place| [place]);
    let (writer, reader) = (rig.strip(&from), rig.strip(&to));
    let scene = Scene {
        data: pattern(1, TILE as usize),
        source: rig.strip(&from),
        target: rig.strip(&to),
        source_buffer: rig.buffer(&from),
        target_buffer: rig.buffer(&to),
        rig,
    };
    let rig = &scene.rig;
    // Every mapping has seen the old contents, and must let go of them.
    rig.write(&writer, WHOLE, 2);
    rig.write(&reader, WHOLE, 3);
    rig.run(|commands| {
        [&scene.source, &scene.target].map(|image| rig.download(commands, image, WHOLE))
    });

    let body = |commands| {
        rig.upload(commands, &writer, WHOLE, &scene.data);
        rig.barrier(commands);
        let expected = case(&scene, commands);
        rig.barrier(commands);
        (rig.download(commands, &reader, WHOLE), expected)
    };
    let (found, expected) = if in_secondary {
        let (inner, result) = secondary(rig, None, body);
        rig.run(|commands| unsafe { rig.cmd_execute_commands(commands, &[inner]) });
        result
    } else {
        rig.run(body)
    };
    assert_same(&found.get()[..expected.len()], &expected);
}

/// The source's first words, each plus one.
fn incremented(scene: &Scene) -> Vec<u8> {
    words(&scene.data[..64])
        .into_iter()
        .flat_map(|word| (word + 1).to_le_bytes())
        .collect()
}

const INCREMENT: Push = Push {
    area: [0; 4],
    value: 1,
    depth: 0.0,
};

fn copies(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    let (rig, row) = (&scene.rig, |y| Area::new([0, y], [SIDE, 1]));
    rig.copy(commands, (&scene.source, row(0)), (&scene.target, row(0)));
    rig.barrier(commands);
    rig.copy_bytes(
        commands,
        (scene.source_buffer, 512),
        (scene.target_buffer, 512),
        512,
    );
    rig.barrier(commands);
    unsafe {
        rig.cmd_copy_buffer_to_image(
            commands,
            scene.source_buffer,
            scene.target.raw,
            GENERAL,
            &[row(2).copy(&scene.target).buffer_offset(1024)],
        );
        rig.barrier(commands);
        rig.cmd_copy_image_to_buffer(
            commands,
            scene.source.raw,
            GENERAL,
            scene.target_buffer,
            &[row(3).copy(&scene.source).buffer_offset(1536)],
        );
    }
    scene.data[..2048].to_vec()
}

fn copies_of_the_second_generation(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    let (rig, layers) = (&scene.rig, WHOLE.layers(&scene.source));
    let row = |y| Area::new([0, y], [SIDE, 1]);
    let rows = |y: u32| {
        [vk::BufferImageCopy2::default()
            .buffer_offset(u64::from(y) * 512)
            .image_subresource(layers)
            .image_offset(row(y).offset())
            .image_extent(row(y).extent())]
    };
    unsafe {
        let regions = [vk::ImageCopy2::default()
            .src_subresource(layers)
            .dst_subresource(layers)
            .extent(row(0).extent())];
        let info = vk::CopyImageInfo2::default()
            .src_image(scene.source.raw)
            .src_image_layout(GENERAL)
            .dst_image(scene.target.raw)
            .dst_image_layout(GENERAL);
        rig.cmd_copy_image2(commands, &info.regions(&regions));
        rig.barrier(commands);
        let regions = [vk::BufferCopy2::default()
            .src_offset(512)
            .dst_offset(512)
            .size(512)];
        let info = vk::CopyBufferInfo2::default()
            .src_buffer(scene.source_buffer)
            .dst_buffer(scene.target_buffer);
        rig.cmd_copy_buffer2(commands, &info.regions(&regions));
        rig.barrier(commands);
        let info = vk::CopyBufferToImageInfo2::default()
            .src_buffer(scene.source_buffer)
            .dst_image(scene.target.raw)
            .dst_image_layout(GENERAL);
        rig.cmd_copy_buffer_to_image2(commands, &info.regions(&rows(2)));
        rig.barrier(commands);
        let info = vk::CopyImageToBufferInfo2::default()
            .src_image(scene.source.raw)
            .src_image_layout(GENERAL)
            .dst_buffer(scene.target_buffer);
        rig.cmd_copy_image_to_buffer2(commands, &info.regions(&rows(3)));
    }
    scene.data[..2048].to_vec()
}

fn blits(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    let (layers, corner) = (WHOLE.layers(&scene.source), |y, far: bool| vk::Offset3D {
        x: if far { 128 } else { 0 },
        y,
        z: far.into(),
    });
    let upside_down = vk::ImageBlit {
        src_subresource: layers,
        src_offsets: [corner(0, false), corner(128, true)],
        dst_subresource: layers,
        dst_offsets: [corner(128, false), corner(0, true)],
    };
    unsafe {
        scene.rig.cmd_blit_image(
            commands,
            scene.source.raw,
            GENERAL,
            scene.target.raw,
            GENERAL,
            &[upside_down],
            vk::Filter::NEAREST,
        )
    };
    scene.data.rchunks(512).flatten().copied().collect()
}

fn fills_and_updates(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    unsafe {
        scene
            .rig
            .cmd_fill_buffer(commands, scene.target_buffer, 0, 4, 0x0101_0101);
        scene
            .rig
            .cmd_update_buffer(commands, scene.target_buffer, 4, &[2, 3, 4, 5]);
    }
    vec![1, 1, 1, 1, 2, 3, 4, 5]
}

fn clears(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    scene.rig.clear(commands, &scene.target, 0x1122_3344);
    solid(0x1122_3344, WHOLE)
}

fn resolves(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    let rig = &scene.rig;
    let info = surface(1, 1).samples(vk::SampleCountFlags::TYPE_4);
    let samples = rig.dense(info.usage(info.usage & !vk::ImageUsageFlags::STORAGE));
    let (layers, top) = (WHOLE.layers(&samples), Area::new([0, 0], [SIDE, 64]));
    rig.render(
        commands,
        &Pass {
            resolve: Some(&scene.target),
            ..Pass::on(&samples, WHOLE).clearing(0x40)
        },
        || {},
    );
    rig.barrier(commands);
    rig.clear(commands, &samples, 0x80);
    rig.barrier(commands);
    let region = vk::ImageResolve::default()
        .src_subresource(layers)
        .dst_subresource(layers)
        .extent(top.extent());
    unsafe {
        rig.cmd_resolve_image(
            commands,
            samples.raw,
            GENERAL,
            scene.target.raw,
            GENERAL,
            &[region],
        )
    };
    [solid(0x80, top), solid(0x40, top)].concat()
}

fn sampling(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    let bindings = Bindings {
        sampled: scene.rig.view(&scene.source, WHOLE),
        target: scene.target_buffer,
        ..Bindings::default()
    };
    scene.rig.dispatch(
        commands,
        shader!("sample.comp"),
        bindings,
        Push::new(START, 0),
        [16, 1],
    );
    scene.data[..64].to_vec()
}

fn storage_images(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    let rig = &scene.rig;
    let bindings = Bindings {
        storage: rig.view(&scene.source, WHOLE),
        target: scene.target_buffer,
        ..Bindings::default()
    };
    rig.dispatch(
        commands,
        shader!("load.comp"),
        bindings,
        Push::new(START, 0),
        [16, 1],
    );
    rig.barrier(commands);
    rig.store(
        commands,
        &scene.target,
        Area::new([16, 0], [1, 1]),
        0x0403_0201,
    );
    [&scene.data[..64], &[1, 2, 3, 4]].concat()
}

fn storage_buffers(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    let bindings = Bindings {
        source: scene.source_buffer,
        target: scene.target_buffer,
        ..Bindings::default()
    };
    scene.rig.dispatch(
        commands,
        shader!("words.comp"),
        bindings,
        INCREMENT,
        [16, 1],
    );
    incremented(scene)
}

fn texel_buffers(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    let [source_texels, target_texels] =
        [scene.source_buffer, scene.target_buffer].map(|buffer| scene.rig.texel_view(buffer));
    let bindings = Bindings {
        source_texels,
        target_texels,
        ..Bindings::default()
    };
    scene.rig.dispatch(
        commands,
        shader!("texels.comp"),
        bindings,
        INCREMENT,
        [16, 1],
    );
    incremented(scene)
}

fn device_addresses(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    let address = |buffer| unsafe {
        scene
            .rig
            .get_buffer_device_address(&vk::BufferDeviceAddressInfo::default().buffer(buffer))
    };
    let (from, to) = (address(scene.source_buffer), address(scene.target_buffer));
    let area = [from, from >> 32, to, to >> 32].map(|half| half as u32);
    scene.rig.dispatch(
        commands,
        shader!("address.comp"),
        Bindings::default(),
        Push { area, ..INCREMENT },
        [16, 1],
    );
    incremented(scene)
}

/// Puts words at the end of the source tile, by way of the image. Returns their offset.
fn append(scene: &Scene, commands: vk::CommandBuffer, words: &[u32]) -> u64 {
    let bytes: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    scene.rig.upload(
        commands,
        &scene.source,
        Area::new([0, 127], [words.len() as u32, 1]),
        &bytes,
    );
    scene.rig.barrier(commands);
    127 * 512
}

fn indirect_dispatches(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    let (rig, offset) = (&scene.rig, append(scene, commands, &[16, 1, 1]));
    let bindings = Bindings {
        source: rig.staging(&scene.data).raw,
        target: scene.target_buffer,
        ..Bindings::default()
    };
    rig.prepare(
        commands,
        rig.compute(shader!("words.comp")),
        rig.set(bindings),
        INCREMENT,
    );
    unsafe { rig.cmd_dispatch_indirect(commands, scene.source_buffer, offset) };
    incremented(scene)
}

fn vertex_index_and_indirect_buffers(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    // Five words of draw parameters, and then the indices 3 and 1.
    let (rig, offset) = (&scene.rig, append(scene, commands, &[2, 1, 0, 0, 0, 3, 1]));
    let pass = Pass::on(&scene.target, WHOLE).clearing(0);
    rig.render(commands, &pass, || unsafe {
        let (point, pipeline) = rig.graphics(&pass, shader!("fill.frag"), true);
        rig.cmd_bind_pipeline(commands, point, pipeline);
        rig.aim(commands, WHOLE);
        rig.cmd_bind_vertex_buffers(commands, 0, &[scene.source_buffer], &[0]);
        rig.cmd_bind_index_buffer(
            commands,
            scene.source_buffer,
            offset + 20,
            vk::IndexType::UINT32,
        );
        rig.cmd_draw_indexed_indirect(commands, scene.source_buffer, offset, 1, 20);
    });
    [
        &[0; 4],
        &scene.data[4..8],
        &[0; 4],
        &scene.data[12..16],
        &[0; 4],
    ]
    .concat()
}

fn sampling_in_a_draw(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    let (rig, pass) = (&scene.rig, Pass::on(&scene.target, WHOLE));
    let set = rig.set(Bindings {
        sampled: rig.view(&scene.source, WHOLE),
        ..Bindings::default()
    });
    rig.render(commands, &pass, || {
        rig.prepare(
            commands,
            rig.graphics(&pass, shader!("sample.frag"), false),
            set,
            Push::default(),
        );
        rig.aim(commands, WHOLE);
        unsafe { rig.cmd_draw(commands, 3, 1, 0, 0) };
    });
    scene.data.clone()
}

fn attachment_clears(scene: &Scene, commands: vk::CommandBuffer) -> Vec<u8> {
    let rig = &scene.rig;
    rig.render(
        commands,
        &Pass::on(&scene.target, WHOLE).clearing(1),
        || rig.clear_attachment(commands, &scene.target, START, 2),
    );
    [solid(2, START), solid(1, START)].concat()
}

fn attachments_in_every_kind_of_pass(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.pool(2);
    let [color, color_alias] = [(); 2].map(|()| rig.strip(&places(pool, [0])));
    let [depth, depth_alias] =
        [(); 2].map(|()| rig.mapped(depth_surface(1, 1), &places(pool, [1])));
    let half = Area::new([0, 0], [SIDE, 64]);
    let halves = |top: u32, bottom: u32| [solid(top, half), solid(bottom, half)].concat();
    let [near, drawn, far] = [0.125_f32, 0.25, 0.5].map(f32::to_bits);

    for (word, (object, in_secondary)) in
        (2..).zip([(false, false), (false, true), (true, false), (true, true)])
    {
        let mut pass = Pass {
            depth: Some(&depth),
            ..Pass::on(&color, WHOLE)
        };
        if object {
            pass = rig.with_render_pass(pass);
        }
        let inner = in_secondary.then(|| {
            secondary(&rig, Some(&pass), |commands| {
                rig.fill(commands, &pass, WHOLE, word)
            })
            .0
        });
        pass.flags = vk::RenderingFlags::from_raw(in_secondary.into());
        let found = rig.run(|commands| {
            // The depth test, against what the alias wrote, lets the draw through in the top half.
            rig.clear(commands, &color_alias, 1);
            rig.upload(commands, &depth_alias, WHOLE, &halves(far, near));
            rig.barrier(commands);
            rig.render(commands, &pass, || match inner {
                Some(inner) => unsafe { rig.cmd_execute_commands(commands, &[inner]) },
                None => rig.fill(commands, &pass, WHOLE, word),
            });
            rig.barrier(commands);
            [&color_alias, &depth_alias].map(|image| rig.download(commands, image, WHOLE))
        });
        assert_same(&found[0].get(), &halves(word, 1));
        assert_same(&found[1].get(), &halves(drawn, near));
    }

    let value = vk::ClearDepthStencilValue {
        depth: 0.5,
        stencil: 0,
    };
    rig.run(|commands| unsafe {
        rig.cmd_clear_depth_stencil_image(commands, depth.raw, GENERAL, &value, &[depth.range()])
    });
    assert_same(&rig.read(&depth_alias, WHOLE), &solid(far, WHOLE));
}

fn a_suspended_pass_spans_command_buffers(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let place = places(rig.pool(1), [0]);
    let (image, alias) = (rig.strip(&place), rig.strip(&place));
    let (view, pass) = (rig.view(&image, WHOLE), Pass::on(&image, WHOLE));
    let halves = [0, 64].map(|y| Area::new([0, y], [SIDE, 64]));
    let parts = [
        (vk::RenderingFlags::SUSPENDING, 0),
        (vk::RenderingFlags::RESUMING, 1),
    ]
    .map(|(flags, half)| {
        let commands = rig.allocate(rig.command_pool(), vk::CommandBufferLevel::PRIMARY);
        let colors = [vk::RenderingAttachmentInfo::default()
            .image_view(view)
            .image_layout(GENERAL)];
        let info = vk::RenderingInfo::default()
            .flags(flags)
            .render_area(WHOLE.rectangle())
            .layer_count(1)
            .color_attachments(&colors);
        rig.record_into(commands, Default::default(), |commands| unsafe {
            rig.cmd_begin_rendering(commands, &info);
            rig.fill(commands, &pass, halves[half], 1 + half as u32);
            rig.cmd_end_rendering(commands);
        });
        commands
    });
    rig.wait(rig.submit(&parts, &[], &[]));
    assert_same(
        &rig.read(&alias, WHOLE),
        &[solid(1, halves[0]), solid(2, halves[1])].concat(),
    );
}

fn descriptors_count_however_they_are_written(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    rig.use_layout(
        vk::DescriptorSetLayoutCreateFlags::UPDATE_AFTER_BIND_POOL,
        vk::DescriptorBindingFlags::UPDATE_AFTER_BIND,
    );
    let place = places(rig.pool(1), [0]);
    let (image, alias) = (rig.strip(&place), rig.strip(&place));
    let bindings = Bindings {
        storage: rig.view(&image, WHOLE),
        ..Bindings::default()
    };

    let entries = [vk::DescriptorUpdateTemplateEntry::default()
        .dst_binding(1)
        .descriptor_count(1)
        .descriptor_type(vk::DescriptorType::STORAGE_IMAGE)];
    let info = vk::DescriptorUpdateTemplateCreateInfo::default()
        .descriptor_update_entries(&entries)
        .descriptor_set_layout(rig.set_layout());
    let template = rig.own(
        unsafe { rig.create_descriptor_update_template(&info, None) },
        ash::Device::destroy_descriptor_update_template,
    );
    let writers: [&dyn Fn(vk::DescriptorSet); 3] = [
        &|set| rig.update(set, bindings),
        &|set| unsafe {
            let copy = vk::CopyDescriptorSet::default()
                .src_set(rig.set(bindings))
                .src_binding(1)
                .dst_set(set)
                .dst_binding(1)
                .descriptor_count(1);
            rig.update_descriptor_sets(&[], &[copy]);
        },
        &|set| unsafe {
            let data = vk::DescriptorImageInfo::default()
                .image_view(bindings.storage)
                .image_layout(GENERAL);
            rig.update_descriptor_set_with_template(
                set,
                template,
                std::ptr::from_ref(&data).cast(),
            );
        },
    ];
    for (word, write) in (1..).zip(writers) {
        // The set is still empty while the command buffer is recorded.
        let set = rig.set(Bindings::default());
        let (commands, found) = rig.record(|commands| {
            rig.prepare(
                commands,
                rig.compute(shader!("store.comp")),
                set,
                Push::new(START, word),
            );
            unsafe { rig.cmd_dispatch(commands, 16, 1, 1) };
            rig.barrier(commands);
            rig.download(commands, &alias, START)
        });
        write(set);
        rig.execute(commands);
        assert_same(&found.get(), &solid(word, START));
    }
}
