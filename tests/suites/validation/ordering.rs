//! Every source of order between two accesses through different mappings.

use ash::vk::{self, AccessFlags2 as Access, PipelineStageFlags2 as Stage};
use tilebind_tests::Test;

use crate::rig::*;
use crate::twins::*;
use crate::{pairs, shader};

pub fn tests() -> Vec<Test> {
    pairs![PLAIN;
        "missing-barrier": no_barrier, the_source_stage, the_source_access, the_destination_stage,
            the_destination_access, the_first_generation, a_chain, no_chain_within_one_barrier,
            a_buffer_barrier_covers_its_range, an_image_barrier_on_another_image,
            an_event_set_too_early, an_event_of_the_second_generation, a_subpass_dependency,
            halves_of_a_tile, two_writes, a_write_after_a_read, a_write_after_a_write_was_read,
            two_tiles_of_one_resource, the_alias_is_bound_after_the_read, separate_submissions,
            the_stage_of_a_semaphore_wait, the_stage_of_a_semaphore_signal, speed_is_no_order,
            a_wait_for_any_fence, a_barrier_in_a_secondary, a_shader_reads_a_second_time,
            indirect_parameters, vertices, pages_of_the_drivers_size, an_index_picked_at_run_time;
    ]
}

const WRITE: Scope = (Stage::CLEAR, Access::TRANSFER_WRITE);
const READ: Scope = (Stage::COPY, Access::TRANSFER_READ);

/// Fills through one buffer and reads through another, with `between` in between.
fn write_then_read(t: &Twin, between: impl FnOnce(vk::CommandBuffer, vk::Buffer)) {
    let (a, b) = (t.bytes([0, 1]), t.bytes([0]));
    t.run(|c| {
        t.fill_bytes(c, a, 0, TILE);
        between(c, a);
        t.download_bytes(c, b, 0, TILE);
    });
}

fn with_barrier(t: &Twin, source: Scope, destination: Scope) {
    write_then_read(t, |c, _| {
        t.barrier_between(c, t.pick(source, WRITE), t.pick(destination, READ))
    });
}

fn no_barrier(t: &Twin) {
    write_then_read(t, |c, _| {
        if !t.broken {
            t.barrier(c);
        }
    });
}

fn the_source_stage(t: &Twin) {
    with_barrier(t, (Stage::COPY, WRITE.1), READ);
}

fn the_source_access(t: &Twin) {
    with_barrier(t, (Stage::ALL_COMMANDS, Access::MEMORY_READ), READ);
}

fn the_destination_stage(t: &Twin) {
    with_barrier(t, WRITE, (Stage::ALL_GRAPHICS, Access::MEMORY_READ));
}

fn the_destination_access(t: &Twin) {
    with_barrier(t, WRITE, (Stage::ALL_COMMANDS, Access::SHADER_READ));
}

const TRANSFER: vk::PipelineStageFlags = vk::PipelineStageFlags::TRANSFER;

fn legacy() -> [vk::MemoryBarrier<'static>; 1] {
    [vk::MemoryBarrier::default()
        .src_access_mask(vk::AccessFlags::TRANSFER_WRITE)
        .dst_access_mask(vk::AccessFlags::TRANSFER_READ)]
}

fn barrier2(source: Scope, destination: Scope) -> vk::MemoryBarrier2<'static> {
    vk::MemoryBarrier2::default()
        .src_stage_mask(source.0)
        .src_access_mask(source.1)
        .dst_stage_mask(destination.0)
        .dst_access_mask(destination.1)
}

fn the_first_generation(t: &Twin) {
    write_then_read(t, |c, _| unsafe {
        t.cmd_pipeline_barrier(
            c,
            TRANSFER,
            TRANSFER,
            Default::default(),
            &legacy()[..t.pick(0, 1)],
            &[],
            &[],
        );
    });
}

fn a_chain(t: &Twin) {
    write_then_read(t, |c, _| {
        t.barrier_between(c, WRITE, (Stage::VERTEX_SHADER, Access::NONE));
        t.barrier_between(
            c,
            (
                t.pick(Stage::COMPUTE_SHADER, Stage::FRAGMENT_SHADER),
                Access::NONE,
            ),
            READ,
        );
    });
}

fn no_chain_within_one_barrier(t: &Twin) {
    let link = (Stage::COMPUTE_SHADER, Access::NONE);
    write_then_read(t, |c, _| {
        for barriers in [barrier2(WRITE, link), barrier2(link, READ)].chunks(t.pick(2, 1)) {
            unsafe {
                t.cmd_pipeline_barrier2(c, &vk::DependencyInfo::default().memory_barriers(barriers))
            };
        }
    });
}

fn a_buffer_barrier_covers_its_range(t: &Twin) {
    write_then_read(t, |c, buffer| {
        let halves = [0, t.pick(TILE, TILE / 2)].map(|offset| {
            vk::BufferMemoryBarrier::default()
                .src_access_mask(vk::AccessFlags::TRANSFER_WRITE)
                .dst_access_mask(vk::AccessFlags::TRANSFER_READ)
                .buffer(buffer)
                .offset(offset)
                .size(TILE / 2)
        });
        unsafe {
            t.cmd_pipeline_barrier(c, TRANSFER, TRANSFER, Default::default(), &[], &halves, &[])
        };
    });
}

fn an_image_barrier_on_another_image(t: &Twin) {
    let [a, b, other] = [0, 0, 1].map(|tile| t.plain(RGBA, [tile]));
    t.run(|c| {
        t.clear(c, &a, 1);
        t.transition(c, t.pick(&other, &b), GENERAL, GENERAL);
        t.download(c, &b, FIRST);
    });
}

fn event(t: &Twin) -> vk::Event {
    t.own(
        unsafe { t.create_event(&Default::default(), None) },
        ash::Device::destroy_event,
    )
}

fn an_event_set_too_early(t: &Twin) {
    let (a, b, event) = (t.bytes([0]), t.bytes([0]), event(t));
    t.run(|c| unsafe {
        for fills in [!t.broken, t.broken] {
            if fills {
                t.fill_bytes(c, a, 0, TILE);
            } else {
                t.cmd_set_event(c, event, TRANSFER);
            }
        }
        t.cmd_wait_events(c, &[event], TRANSFER, TRANSFER, &legacy(), &[], &[]);
        t.download_bytes(c, b, 0, TILE);
    });
}

fn an_event_of_the_second_generation(t: &Twin) {
    let barriers = [barrier2(t.pick((Stage::BLIT, WRITE.1), WRITE), READ)];
    let (event, info) = (
        event(t),
        vk::DependencyInfo::default().memory_barriers(&barriers),
    );
    write_then_read(t, |c, _| unsafe {
        t.cmd_set_event2(c, event, &info);
        t.cmd_wait_events2(c, &[event], &[info]);
    });
}

fn a_subpass_dependency(t: &Twin) {
    let (image, alias) = (t.target([0]), t.target([0]));
    let attachments = [vk::AttachmentDescription::default()
        .format(RGBA)
        .samples(vk::SampleCountFlags::TYPE_1)
        .load_op(vk::AttachmentLoadOp::CLEAR)
        .initial_layout(GENERAL)
        .final_layout(GENERAL)];
    let colors = [vk::AttachmentReference {
        attachment: 0,
        layout: GENERAL,
    }];
    let subpasses = [vk::SubpassDescription::default().color_attachments(&colors)];
    let dependencies = [vk::SubpassDependency::default()
        .src_subpass(vk::SUBPASS_EXTERNAL)
        .src_stage_mask(TRANSFER)
        .src_access_mask(t.pick(vk::AccessFlags::NONE, vk::AccessFlags::TRANSFER_WRITE))
        .dst_stage_mask(vk::PipelineStageFlags::COLOR_ATTACHMENT_OUTPUT)
        .dst_access_mask(vk::AccessFlags::COLOR_ATTACHMENT_WRITE)];
    let info = vk::RenderPassCreateInfo::default()
        .attachments(&attachments)
        .subpasses(&subpasses)
        .dependencies(&dependencies);
    let render_pass = t.own(
        unsafe { t.create_render_pass(&info, None) },
        ash::Device::destroy_render_pass,
    );
    t.run(|c| {
        t.clear(c, &alias, 1);
        t.draw(
            c,
            &Pass {
                render_pass,
                ..Pass::on(&image, FIRST).clearing(0)
            },
            FIRST,
            2,
        );
    });
}

fn halves_of_a_tile(t: &Twin) {
    let (a, b) = (t.plain(RGBA, [0]), t.plain(RGBA, [0]));
    t.run(|c| {
        t.upload(c, &a, LEFT, &solid(1, LEFT));
        t.download(c, &b, Area::new([t.pick(63, 64), 0], [64, SIDE]));
    });
}

/// lavapipe's pages are smaller than a tile.
fn pages_of_the_drivers_size(t: &Twin) {
    let (a, b) = (t.bytes([0, 1, 2, 3]), t.bytes([-1; 2]));
    let page = unsafe { t.get_buffer_memory_requirements(b) }.alignment;
    let binds = [(0, 3), (1, 1)]
        .map(|(own, of_a)| memory_bind(own * page, page, t.at(0)).memory_offset(of_a * page));
    let lists = [vk::SparseBufferMemoryBindInfo::default()
        .buffer(b)
        .binds(&binds)];
    t.bind(vk::BindSparseInfo::default().buffer_binds(&lists));
    t.run(|c| {
        t.fill_bytes(c, a, 2 * page, t.pick(page + 4, page));
        t.download_bytes(c, b, 0, 2 * page);
    });
}

fn two_writes(t: &Twin) {
    let (a, b) = (t.bytes([0]), t.bytes([0]));
    t.run(|c| {
        t.fill_bytes(c, a, 0, 256);
        t.fill_bytes(c, b, t.pick(252, 256), 256);
    });
}

fn a_write_after_a_read(t: &Twin) {
    let (a, b) = (t.bytes([0]), t.bytes([0]));
    t.run(|c| {
        t.download_bytes(c, a, 0, TILE);
        t.download_bytes(c, b, 0, TILE);
        t.barrier_between(
            c,
            (t.pick(Stage::CLEAR, Stage::COPY), Access::NONE),
            (Stage::CLEAR, Access::NONE),
        );
        t.fill_bytes(c, b, 0, TILE);
    });
}

fn a_write_after_a_write_was_read(t: &Twin) {
    let (a, b) = (t.bytes([0]), t.bytes([0]));
    t.run(|c| {
        t.fill_bytes(c, a, 0, TILE);
        t.barrier_between(c, WRITE, READ);
        if !t.broken {
            t.download_bytes(c, b, 0, TILE);
        }
        t.barrier_between(c, (Stage::COPY, Access::NONE), (Stage::CLEAR, Access::NONE));
        t.fill_bytes(c, b, 0, TILE);
    });
}

fn two_tiles_of_one_resource(t: &Twin) {
    let buffer = t.bytes([0, t.pick(0, 1)]);
    t.run(|c| {
        t.fill_bytes(c, buffer, 0, TILE);
        t.download_bytes(c, buffer, TILE, TILE);
    });
}

fn the_alias_is_bound_after_the_read(t: &Twin) {
    let (a, b) = (t.plain(RGBA, [0]), t.plain(RGBA, [-1]));
    let (read, bound) = [(); 2]
        .map(|()| (t.semaphore(vk::SemaphoreType::BINARY), 0))
        .into();
    t.submit(&[t.record(|c| t.download(c, &a, FIRST)).0], &[], &[read]);
    t.map_between(
        (&b, FIRST, t.at(0)),
        &[read][..t.pick(0, 1)],
        &[bound],
        vk::Fence::null(),
    );
    t.wait(t.submit(&[t.record(|c| t.clear(c, &b, 1)).0], &[bound], &[]));
}

/// A fill through one buffer and a read through another, with no barrier at either's end.
fn apart(t: &Twin) -> [vk::CommandBuffer; 2] {
    let (a, b) = (t.bytes([0]), t.bytes([0]));
    let [fill, read] =
        [(); 2].map(|()| t.allocate(t.command_pool(), vk::CommandBufferLevel::PRIMARY));
    t.record_into(fill, Default::default(), |c| t.fill_bytes(c, a, 0, TILE));
    t.record_into(read, Default::default(), |c| {
        t.download_bytes(c, b, 0, TILE)
    });
    [fill, read]
}

fn separate_submissions(t: &Twin) {
    let ([fill, read], point) = (apart(t), (t.semaphore(vk::SemaphoreType::TIMELINE), 1));
    t.submit(&[fill], &[], &[point]);
    t.wait(t.submit(&[read], &[point][..t.pick(0, 1)], &[]));
}

fn between_stages(t: &Twin, signal: Stage, wait: Stage) {
    let semaphore = t.semaphore(vk::SemaphoreType::BINARY);
    let [fill, read] = apart(t).map(|c| [vk::CommandBufferSubmitInfo::default().command_buffer(c)]);
    let [signal, wait] = [signal, wait].map(|stage| {
        [vk::SemaphoreSubmitInfo::default()
            .semaphore(semaphore)
            .stage_mask(stage)]
    });
    let batches = [
        vk::SubmitInfo2::default()
            .command_buffer_infos(&fill)
            .signal_semaphore_infos(&signal),
        vk::SubmitInfo2::default()
            .command_buffer_infos(&read)
            .wait_semaphore_infos(&wait),
    ];
    unsafe {
        t.queue_submit2(t.gpu.queue.raw, &batches, vk::Fence::null())
            .unwrap();
        t.queue_wait_idle(t.gpu.queue.raw).unwrap();
    }
}

fn the_stage_of_a_semaphore_wait(t: &Twin) {
    between_stages(
        t,
        Stage::ALL_COMMANDS,
        t.pick(Stage::FRAGMENT_SHADER, Stage::COPY),
    );
}

fn the_stage_of_a_semaphore_signal(t: &Twin) {
    between_stages(
        t,
        t.pick(Stage::COMPUTE_SHADER, Stage::CLEAR),
        Stage::ALL_COMMANDS,
    );
}

fn speed_is_no_order(t: &Twin) {
    let [fill, read] = apart(t);
    let fence = t.submit(&[fill], &[], &[]);
    std::thread::sleep(std::time::Duration::from_millis(50));
    while !t.broken && !unsafe { t.get_fence_status(fence) }.unwrap() {}
    t.execute(read);
}

fn a_wait_for_any_fence(t: &Twin) {
    let [fill, read] = apart(t);
    let fences = [t.submit(&[], &[], &[]), t.submit(&[fill], &[], &[])];
    unsafe { t.wait_for_fences(&fences, !t.broken, 60 * SECONDS) }.unwrap();
    t.execute(read);
}

fn a_barrier_in_a_secondary(t: &Twin) {
    let inheritance = vk::CommandBufferInheritanceInfo::default();
    let begin = vk::CommandBufferBeginInfo::default().inheritance_info(&inheritance);
    let secondary = t.allocate(t.command_pool(), vk::CommandBufferLevel::SECONDARY);
    t.record_into(secondary, begin, |c| {
        t.barrier_between(c, t.pick(READ, WRITE), READ)
    });
    write_then_read(t, |c, _| unsafe { t.cmd_execute_commands(c, &[secondary]) });
}

fn a_shader_reads_a_second_time(t: &Twin) {
    let (a, b) = (t.plain(RGBA, [0]), t.plain(RGBA, [0]));
    t.run(|c| {
        t.sample(c, &a, FIRST);
        t.barrier(c);
        t.sample(c, &a, FIRST);
        if !t.broken {
            t.barrier(c);
        }
        t.clear(c, &b, 1);
    });
}

fn indirect_parameters(t: &Twin) {
    let (a, b, results) = (t.bytes([0]), t.bytes([0]), t.results(4).raw);
    t.write_bytes(a, 0, &[0; 64]);
    let set = t.set(Bindings {
        source: t.results(4).raw,
        target: results,
        ..Bindings::default()
    });
    t.run(|c| unsafe {
        t.cmd_fill_buffer(c, a, t.pick(8, 12), 4, 0);
        t.prepare(c, t.compute(shader!("words.comp")), set, Push::default());
        t.cmd_dispatch_indirect(c, b, 0);
    });
}

fn vertices(t: &Twin) {
    let (a, b, image) = (t.bytes([0]), t.bytes([0]), t.dense(surface(1, 1)));
    let pass = Pass::on(&image, FIRST);
    t.run(|c| unsafe {
        t.fill_bytes(c, a, t.pick(28, 32), 4);
        t.render(c, &pass, || {
            let (point, pipeline) = t.graphics(&pass, shader!("fill.frag"), true);
            t.cmd_bind_pipeline(c, point, pipeline);
            t.cmd_bind_vertex_buffers(c, 0, &[b], &[4]);
            t.aim(c, FIRST);
            t.cmd_draw(c, 4, 1, 3, 0);
        });
    });
}

/// The mended twin reads through an array, whose element the layer cannot know.
fn an_index_picked_at_run_time(t: &Twin) {
    let (a, b, other, results) = (t.bytes([0]), t.bytes([0]), t.bytes([1]), t.results(4).raw);
    if t.broken {
        let bindings = Bindings {
            source: b,
            target: results,
            ..Bindings::default()
        };
        return t.run(|c| {
            t.fill_bytes(c, a, 0, TILE);
            t.dispatch(c, shader!("words.comp"), bindings, Push::default(), [1, 1]);
        });
    }
    let (ty, compute) = (
        vk::DescriptorType::STORAGE_BUFFER,
        vk::ShaderStageFlags::COMPUTE,
    );
    let bindings = [(0, 2), (1, 1)].map(|(binding, count)| {
        vk::DescriptorSetLayoutBinding::default()
            .binding(binding)
            .descriptor_type(ty)
            .descriptor_count(count)
            .stage_flags(compute)
    });
    unsafe {
        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        let sets = [t.own(
            t.create_descriptor_set_layout(&info, None),
            ash::Device::destroy_descriptor_set_layout,
        )];
        let push = [vk::PushConstantRange::default()
            .stage_flags(compute)
            .size(4)];
        let info = vk::PipelineLayoutCreateInfo::default()
            .set_layouts(&sets)
            .push_constant_ranges(&push);
        let layout = t.own(
            t.create_pipeline_layout(&info, None),
            ash::Device::destroy_pipeline_layout,
        );
        let sizes = [vk::DescriptorPoolSize {
            ty,
            descriptor_count: 3,
        }];
        let info = vk::DescriptorPoolCreateInfo::default()
            .max_sets(1)
            .pool_sizes(&sizes);
        let pool = t.own(
            t.create_descriptor_pool(&info, None),
            ash::Device::destroy_descriptor_pool,
        );
        let info = vk::DescriptorSetAllocateInfo::default()
            .descriptor_pool(pool)
            .set_layouts(&sets);
        let set = t.allocate_descriptor_sets(&info).unwrap()[0];
        let buffers = [other, b, results].map(|buffer| vk::DescriptorBufferInfo {
            buffer,
            offset: 0,
            range: 4,
        });
        let write = vk::WriteDescriptorSet::default()
            .dst_set(set)
            .descriptor_type(ty)
            .buffer_info(&buffers);
        t.update_descriptor_sets(&[write], &[]);

        let code = words(include_bytes!("shaders/bindless.comp.spv"));
        let info = vk::ShaderModuleCreateInfo::default().code(&code);
        let module = t.own(
            t.create_shader_module(&info, None),
            ash::Device::destroy_shader_module,
        );
        let stage = vk::PipelineShaderStageCreateInfo::default()
            .stage(compute)
            .module(module)
            .name(c"main");
        let info = vk::ComputePipelineCreateInfo::default()
            .stage(stage)
            .layout(layout);
        let pipeline = t
            .create_compute_pipelines(Default::default(), &[info], None)
            .unwrap()[0];
        t.own(Ok(pipeline), ash::Device::destroy_pipeline);
        t.run(|c| {
            t.fill_bytes(c, a, 0, TILE);
            t.cmd_bind_pipeline(c, vk::PipelineBindPoint::COMPUTE, pipeline);
            t.cmd_bind_descriptor_sets(c, vk::PipelineBindPoint::COMPUTE, layout, 0, &[set], &[]);
            t.cmd_push_constants(c, layout, compute, 0, &[0; 4]);
            t.cmd_dispatch(c, 1, 1, 1);
        });
    }
}
