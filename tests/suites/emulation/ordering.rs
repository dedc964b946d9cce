//! Mappings apply at execution, binds are asynchronous, and the program's state survives.

use ash::{ext, khr, vk};
use tilebind_tests::gpu::EMULATION;
use tilebind_tests::{Fixture, GpuDesc, Test, tests};

use crate::rig::*;
use crate::{EVERYWHERE, shader};

pub fn tests() -> Vec<Test> {
    let mut all = tests![on EVERYWHERE;
        a_command_buffer_sees_the_mappings_of_each_submission,
        a_bind_returns_at_once_and_waits_for_the_host,
        binary_semaphores_chain_binds_and_submissions,
        waiting_for_any_fence_ends_with_the_first,
        compute_state_survives,
        graphics_state_survives,
        a_query_keeps_its_count,
    ];
    all.extend(tests![on [EVERYWHERE[1], EVERYWHERE[3]]; pushed_descriptors_survive]);
    all.extend(tests![on [EVERYWHERE[1]]; conditions_and_newer_forms_of_binding_survive]);
    // On one queue the Khronos layer, seeing this from above, takes it for a deadlock.
    all.extend(tests![on EVERYWHERE[2..]; a_submission_may_wait_for_a_later_bind]);
    all
}

/// An image of one tile, and pool tiles that hold the words 1, 2 and 3.
pub fn numbered(rig: &Rig) -> (Image, [Place; 3]) {
    let tiles = places(rig.pool(3), [0, 1, 2]);
    let (painter, tile) = (rig.strip(&tiles), Area::tile(0, 0));
    rig.run(|commands| {
        (0..3).for_each(|x| rig.upload(commands, &painter, Area::tile(x, 0), &solid(x + 1, tile)))
    });
    (rig.strip(&tiles[..1]), tiles)
}

/// A command buffer that reads an image's first word, and a way to get it.
pub fn probe(rig: &Rig, image: &Image) -> (vk::CommandBuffer, impl Fn() -> u32 + use<>) {
    let (commands, found) =
        rig.record(|commands| rig.download(commands, image, Area::new([0, 0], [1, 1])));
    (commands, move || words(&found.get())[0])
}

fn a_command_buffer_sees_the_mappings_of_each_submission(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let ((image, tiles), tile) = (numbered(&rig), Area::tile(0, 0));
    let (read, word) = probe(&rig, &image);
    for (place, expected) in [(tiles[1], 2), (None, 0), (tiles[2], 3), (tiles[0], 1)] {
        rig.map(&image, tile, place);
        rig.execute(read);
        assert_eq!(word(), expected);
    }
    let (write, ()) = rig.record(|commands| rig.clear(commands, &image, 9));
    for place in [tiles[0], tiles[2]] {
        rig.map(&image, tile, place);
        rig.execute(write);
    }
    let firsts = tiles.map(|place| words(&rig.read_bytes(rig.buffer(&[place]), 0, 4))[0]);
    assert_eq!(firsts, [9, 2, 9]);
}

pub fn a_bind_returns_at_once_and_waits_for_the_host(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (image, tiles) = numbered(&rig);
    let (timeline, fence) = (rig.semaphore(vk::SemaphoreType::TIMELINE), rig.fence());
    let (read, word) = probe(&rig, &image);
    rig.map_between(
        (&image, Area::tile(0, 0), tiles[1]),
        &[(timeline, 1)],
        &[(timeline, 2)],
        fence,
    );
    let done = rig.submit(&[read], &[(timeline, 2)], &[(timeline, 3)]);
    unsafe {
        assert_eq!(
            rig.wait_for_fences(&[fence], true, SECONDS / 50),
            Err(vk::Result::TIMEOUT)
        );
        assert_eq!(rig.get_fence_status(done), Ok(false));
        assert_eq!(rig.get_semaphore_counter_value(timeline), Ok(0));
        rig.signal_semaphore(
            &vk::SemaphoreSignalInfo::default()
                .semaphore(timeline)
                .value(1),
        )
        .unwrap();
        rig.wait_semaphores(
            &vk::SemaphoreWaitInfo::default()
                .semaphores(&[timeline])
                .values(&[3]),
            60 * SECONDS,
        )
        .unwrap();
        assert_eq!(word(), 2);
        assert_eq!(rig.get_fence_status(fence), Ok(true));
    }
}

pub fn binary_semaphores_chain_binds_and_submissions(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (image, tiles) = numbered(&rig);
    let [bound, read] = [(); 2].map(|()| [(rig.semaphore(vk::SemaphoreType::BINARY), 0)]);
    let probes: Vec<_> = (0..12).map(|_| probe(&rig, &image)).collect();
    // Both semaphores are used again and again, and the host waits only at the end.
    rig.submit(&[], &[], &read);
    for (turn, (commands, _)) in probes.iter().enumerate() {
        rig.map_between(
            (&image, Area::tile(0, 0), tiles[turn % 3]),
            &read,
            &bound,
            vk::Fence::null(),
        );
        rig.submit(&[*commands], &bound, &read);
    }
    unsafe { rig.queue_wait_idle(rig.gpu.queue.raw) }.unwrap();
    assert_eq!(
        probes.iter().map(|probe| probe.1()).collect::<Vec<_>>(),
        [1, 2, 3].repeat(4)
    );
}

pub fn a_submission_may_wait_for_a_later_bind(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (image, tiles) = numbered(&rig);
    let (timeline, (read, word)) = (
        rig.semaphore(vk::SemaphoreType::TIMELINE),
        probe(&rig, &image),
    );
    let done = rig.submit(&[read], &[(timeline, 1)], &[]);
    rig.map_between(
        (&image, Area::tile(0, 0), tiles[2]),
        &[],
        &[(timeline, 1)],
        vk::Fence::null(),
    );
    rig.wait(done);
    assert_eq!(word(), 3);
}

fn waiting_for_any_fence_ends_with_the_first(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (image, tiles) = numbered(&rig);
    let (timeline, blocked, (read, word)) = (
        rig.semaphore(vk::SemaphoreType::TIMELINE),
        rig.fence(),
        probe(&rig, &image),
    );
    let done = rig.submit(&[read], &[], &[]);
    rig.map_between(
        (&image, Area::tile(0, 0), tiles[1]),
        &[(timeline, 1)],
        &[],
        blocked,
    );
    unsafe {
        rig.wait_for_fences(&[blocked, done], false, 60 * SECONDS)
            .unwrap();
        assert_eq!((word(), rig.get_fence_status(blocked)), (1, Ok(false)));
        rig.signal_semaphore(
            &vk::SemaphoreSignalInfo::default()
                .semaphore(timeline)
                .value(1),
        )
        .unwrap();
    }
    rig.wait(blocked);
}

/// Two aliases of a tile, and a way to make the layer step in: a write through the first.
fn interrupter(rig: &Rig) -> (Image, impl Fn(vk::CommandBuffer, u32)) {
    let place = places(rig.pool(1), [0]);
    let (writer, reader) = (rig.strip(&place), rig.strip(&place));
    let interrupt = move |commands, word| {
        rig.barrier(commands);
        rig.clear(commands, &writer, word);
        rig.barrier(commands);
    };
    (reader, interrupt)
}

fn compute_state_survives(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let ((reader, interrupt), results, area) =
        (interrupter(&rig), rig.results(8), Area::new([0, 0], [2, 1]));
    let bindings = Bindings {
        sampled: rig.view(&reader, area),
        target: results.raw,
        ..Bindings::default()
    };
    let found = rig.run(|commands| {
        // The first of each is overridden, and must stay so.
        rig.prepare(
            commands,
            rig.compute(shader!("words.comp")),
            rig.set(Bindings::default()),
            Push::new(Area::new([900, 900], [2, 1]), 7),
        );
        rig.prepare(
            commands,
            rig.compute(shader!("sample.comp")),
            rig.set(bindings),
            Push::new(area, 0),
        );
        [1, 2, 3].map(|word| {
            interrupt(commands, word);
            unsafe { rig.cmd_dispatch(commands, 2, 1, 1) };
            rig.barrier(commands);
            rig.download_bytes(commands, results.raw, 0, 8)
        })
    });
    assert_eq!(
        found.map(|found| words(&found.get())),
        [[1, 1], [2, 2], [3, 3]]
    );
}

fn graphics_state_survives(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let ((reader, interrupt), tile) = (interrupter(&rig), Area::tile(0, 0));
    let pass = Pass::on(&reader, tile);
    let (vertices, indices) = (
        rig.staging(&pattern(1, 16)),
        rig.staging(&[3, 0, 2, 0, 0, 0]),
    );
    let found = rig.run(|commands| unsafe {
        let (point, pipeline) = rig.graphics(&pass, shader!("fill.frag"), true);
        rig.cmd_bind_pipeline(commands, point, pipeline);
        rig.aim(commands, tile);
        // The scissor cuts off vertex 0.
        rig.cmd_set_scissor(commands, 0, &[Area::new([1, 0], [8, 8]).rectangle()]);
        rig.cmd_bind_vertex_buffers(commands, 0, &[vertices.raw], &[0]);
        rig.cmd_bind_index_buffer(commands, indices.raw, 0, vk::IndexType::UINT16);
        [1, 2].map(|word| {
            interrupt(commands, word);
            rig.render(commands, &pass, || {
                rig.cmd_draw_indexed(commands, 3, 1, 0, 0, 0)
            });
            rig.barrier(commands);
            rig.download(commands, &reader, Area::new([0, 0], [4, 1]))
        })
    });
    let colors = words(&vertices.get());
    assert_eq!(
        found.map(|found| words(&found.get())),
        [1, 2].map(|word| [word, word, colors[2], colors[3]])
    );
}

fn a_query_keeps_its_count(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let ((reader, interrupt), area) = (interrupter(&rig), Area::new([0, 0], [4, 4]));
    let info = vk::QueryPoolCreateInfo::default()
        .query_type(vk::QueryType::OCCLUSION)
        .query_count(1);
    let queries = rig.own(
        unsafe { rig.create_query_pool(&info, None) },
        ash::Device::destroy_query_pool,
    );
    let (commands, found) = rig.record(|commands| unsafe {
        rig.cmd_reset_query_pool(commands, queries, 0, 1);
        interrupt(commands, 1);
        rig.cmd_begin_query(commands, queries, 0, vk::QueryControlFlags::PRECISE);
        for x in [0, 4] {
            rig.draw(
                commands,
                &Pass::on(&reader, Area::tile(0, 0)),
                Area {
                    origin: [x, 0, 0],
                    ..area
                },
                2,
            );
            rig.barrier(commands);
        }
        rig.cmd_end_query(commands, queries, 0);
        rig.download(commands, &reader, Area::new([7, 0], [2, 1]))
    });
    let (done, mut count) = (rig.submit(&[commands], &[], &[]), [0_u32]);
    unsafe { rig.get_query_pool_results(queries, 0, &mut count, vk::QueryResultFlags::WAIT) }
        .unwrap();
    rig.wait(done);
    assert_eq!((count, words(&found.get())), ([32], vec![2, 1]));

    // Under a query the layer cannot step in, and says so where that matters.
    rig.run(|commands| unsafe {
        rig.cmd_reset_query_pool(commands, queries, 0, 1);
        rig.cmd_begin_query(commands, queries, 0, Default::default());
        interrupt(commands, 3);
        rig.download(commands, &reader, area);
        rig.cmd_end_query(commands, queries, 0);
    });
    expect_message(fixture, "TILEBIND-emulation-limit", "one query");
}

fn pushed_descriptors_survive(fixture: &Fixture) {
    let extensions = vec![khr::push_descriptor::NAME];
    let rig = Rig::with(
        fixture,
        GpuDesc {
            extensions,
            ..GpuDesc::default()
        },
    );
    rig.use_layout(
        vk::DescriptorSetLayoutCreateFlags::PUSH_DESCRIPTOR_KHR,
        Default::default(),
    );
    let pusher = khr::push_descriptor::Device::new(&rig.gpu.instance, &rig);
    let ((reader, interrupt), results, area) =
        (interrupter(&rig), rig.results(4), Area::new([0, 0], [1, 1]));
    rig.run(|commands| unsafe {
        let (point, pipeline) = rig.compute(shader!("sample.comp"));
        rig.cmd_bind_pipeline(commands, point, pipeline);
        rig.push(commands, Push::new(area, 0));
        for bindings in [
            Bindings {
                sampled: rig.view(&reader, area),
                ..Bindings::default()
            },
            Bindings {
                target: results.raw,
                ..Bindings::default()
            },
        ] {
            rig.writes(Default::default(), bindings, |writes| {
                pusher.cmd_push_descriptor_set(commands, point, rig.layouts().pipeline, 0, writes)
            });
        }
        interrupt(commands, 5);
        rig.cmd_dispatch(commands, 1, 1, 1);
    });
    assert_eq!(words(&results.get()), [5]);
}

fn conditions_and_newer_forms_of_binding_survive(fixture: &Fixture) {
    // The harness enables no feature of an extension, which only the Khronos layer would mind.
    let extensions = vec![khr::maintenance6::NAME, ext::conditional_rendering::NAME];
    let rig = Rig::with(
        fixture,
        GpuDesc {
            layers: Some(vec![EMULATION]),
            extensions,
            ..GpuDesc::default()
        },
    );
    let newer = khr::maintenance6::Device::new(&rig.gpu.instance, &rig);
    let conditional = ext::conditional_rendering::Device::new(&rig.gpu.instance, &rig);
    let ((reader, interrupt), area) = (interrupter(&rig), Area::new([0, 0], [1, 1]));
    let (stage, layout) = (vk::ShaderStageFlags::ALL, rig.layouts().pipeline);
    for (predicate, expected) in [(1, 6), (0, 0xeeee_eeee)] {
        let results = rig.results(4);
        let sets = [rig.set(Bindings {
            sampled: rig.view(&reader, area),
            target: results.raw,
            ..Bindings::default()
        })];
        rig.run(|commands| unsafe {
            let (point, pipeline) = rig.compute(shader!("sample.comp"));
            rig.cmd_bind_pipeline(commands, point, pipeline);
            rig.push(commands, Push::new(Area::new([900, 900], [1, 1]), 0));
            let constants = vk::PushConstantsInfoKHR::default()
                .layout(layout)
                .stage_flags(stage)
                .values(&[0; 8]);
            (newer.fp().cmd_push_constants2_khr)(commands, &constants);
            let binding = vk::BindDescriptorSetsInfoKHR::default()
                .layout(layout)
                .stage_flags(stage)
                .descriptor_sets(&sets);
            (newer.fp().cmd_bind_descriptor_sets2_khr)(commands, &binding);
            let condition = vk::ConditionalRenderingBeginInfoEXT::default()
                .buffer(rig.staging(&[predicate; 4]).raw);
            (conditional.fp().cmd_begin_conditional_rendering_ext)(commands, &condition);
            interrupt(commands, 6);
            rig.cmd_dispatch(commands, 1, 1, 1);
            (conditional.fp().cmd_end_conditional_rendering_ext)(commands);
        });
        assert_eq!(words(&results.get()), [expected]);
    }
}
