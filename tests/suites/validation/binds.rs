//! Binds against work, against each other and against the life of memory.

use ash::vk;
use tilebind_tests::matrix::{LAVAPIPE, SWIFTSHADER};
use tilebind_tests::{Target, Test};

use crate::pairs;
use crate::rig::*;
use crate::twins::*;

const QUEUES: [Target; 3] = [LAVAPIPE, SWIFTSHADER, Target::profile("separate-queue")];

pub fn tests() -> Vec<Test> {
    let mut all = pairs![(&QUEUES, &[false]);
        "bind-race": the_work_comes_first, the_bind_comes_first, another_tile_is_in_use,
            a_wait_before_its_signal, a_lower_value_of_the_timeline, binds_have_no_order_of_their_own,
            a_fence_of_work_does_not_cover_a_bind, a_host_signal_passes_on_what_the_host_knows,
            a_sampler_lets_tiles_stream_in, a_sampler_races_with_its_only_tile;
    ];
    all.extend(pairs![BOTH_PASSES; "bind-race": a_draw_uses_its_render_area;]);
    all.extend(pairs![PLAIN;
        "bind-overlap": a_range_of_a_buffer, a_tile_of_an_image;
        "freed-memory": a_tile_is_left_mapped, a_handle_is_used_again, the_work_is_not_waited_for;
        "unbound": a_buffer_without_residency, an_image_without_residency;
    ]);
    all.extend(pairs![(&[Target::profile("metadata")], &[false]); "unbound": metadata;]);
    all
}

const NO_FENCE: vk::Fence = vk::Fence::null();

fn timeline(t: &Twin) -> vk::Semaphore {
    t.semaphore(vk::SemaphoreType::TIMELINE)
}

fn reading(t: &Twin, image: &Image, area: Area) -> [vk::CommandBuffer; 1] {
    [t.record(|c| t.download(c, image, area)).0]
}

fn idle(t: &Twin) {
    unsafe { t.device_wait_idle() }.unwrap();
}

/// Lets the driver finish, which gives the program no order.
fn pause() {
    std::thread::sleep(std::time::Duration::from_millis(30));
}

fn signal(t: &Twin, (semaphore, value): Point) {
    let info = vk::SemaphoreSignalInfo::default()
        .semaphore(semaphore)
        .value(value);
    unsafe { t.signal_semaphore(&info) }.unwrap();
}

fn the_work_comes_first(t: &Twin) {
    let (image, done) = (
        t.plain(RGBA, [0]),
        (t.semaphore(vk::SemaphoreType::BINARY), 0),
    );
    t.submit(&reading(t, &image, FIRST), &[], &[done]);
    pause();
    t.map_between(
        (&image, FIRST, None),
        &[done][..t.pick(0, 1)],
        &[],
        NO_FENCE,
    );
    idle(t);
}

fn the_bind_comes_first(t: &Twin) {
    let (image, bound) = (t.plain(RGBA, [-1]), (timeline(t), 1));
    t.map_between((&image, FIRST, t.at(0)), &[], &[bound], NO_FENCE);
    pause();
    t.submit(&reading(t, &image, FIRST), &[bound][..t.pick(0, 1)], &[]);
    idle(t);
}

fn another_tile_is_in_use(t: &Twin) {
    let image = t.plain(RGBA, [0, 1]);
    t.submit(
        &reading(t, &image, Area::new([0, 0], [t.pick(SIDE + 1, SIDE), 1])),
        &[],
        &[],
    );
    pause();
    t.map(&image, SECOND, t.at(2));
    idle(t);
}

/// The work is submitted before the bind that the host later lets go.
fn a_wait_before_its_signal(t: &Twin) {
    let (image, gate, done) = (t.plain(RGBA, [0]), (timeline(t), 1), (timeline(t), 1));
    t.submit(&reading(t, &image, FIRST), &[gate], &[done]);
    t.map_between(
        (&image, FIRST, t.at(1)),
        &[t.pick(gate, done)],
        &[],
        NO_FENCE,
    );
    signal(t, gate);
    idle(t);
}

fn a_lower_value_of_the_timeline(t: &Twin) {
    let (image, semaphore) = (t.plain(RGBA, [0]), timeline(t));
    t.submit(&[], &[], &[(semaphore, 1)]);
    t.submit(&reading(t, &image, FIRST), &[], &[(semaphore, 3)]);
    pause();
    let (semaphores, values) = ([semaphore], [t.pick(1, 2)]);
    let info = vk::SemaphoreWaitInfo::default()
        .semaphores(&semaphores)
        .values(&values);
    unsafe { t.wait_semaphores(&info, 60 * SECONDS) }.unwrap();
    t.map(&image, FIRST, t.at(1));
    idle(t);
}

fn binds_have_no_order_of_their_own(t: &Twin) {
    let (image, first, second) = (t.plain(RGBA, [-1, -1]), (timeline(t), 1), (timeline(t), 1));
    t.map_between((&image, FIRST, t.at(0)), &[], &[first], NO_FENCE);
    t.map_between(
        (&image, SECOND, t.at(1)),
        &[first][..t.pick(0, 1)],
        &[second],
        NO_FENCE,
    );
    t.submit(&reading(t, &image, TWO), &[second], &[]);
    idle(t);
}

fn a_fence_of_work_does_not_cover_a_bind(t: &Twin) {
    let image = t.plain(RGBA, [-1]);
    t.map_between((&image, FIRST, t.at(0)), &[], &[], NO_FENCE);
    pause();
    t.wait(t.submit(&[], &[], &[]));
    if !t.broken {
        unsafe { t.queue_wait_idle(t.gpu.sparse_queue.raw) }.unwrap();
    }
    t.read(&image, FIRST);
    idle(t);
}

fn a_host_signal_passes_on_what_the_host_knows(t: &Twin) {
    let (image, gate, bound) = (t.plain(RGBA, [-1]), (timeline(t), 1), t.fence());
    t.map_between((&image, FIRST, t.at(0)), &[], &[], bound);
    t.submit(&reading(t, &image, FIRST), &[gate], &[]);
    if !t.broken {
        t.wait(bound);
    }
    signal(t, gate);
    idle(t);
}

fn a_sampler_lets_tiles_stream_in(t: &Twin) {
    let image = t.plain(RGBA, [0, t.pick(1, -1)]);
    t.submit(&[t.record(|c| t.sample(c, &image, FIRST)).0], &[], &[]);
    t.map(&image, SECOND, t.at(2));
    idle(t);
}

fn a_sampler_races_with_its_only_tile(t: &Twin) {
    let image = t.plain(RGBA, [t.pick(-1, 0), -1]);
    t.map_between((&image, SECOND, t.at(1)), &[], &[], NO_FENCE);
    pause();
    t.run(|c| t.sample(c, &image, FIRST));
    idle(t);
}

fn a_draw_uses_its_render_area(t: &Twin) {
    let image = t.target([0, 1]);
    let pass = t.pass(Pass::on(&image, t.pick(TWO, FIRST)).clearing(0));
    t.submit(&[t.record(|c| t.draw(c, &pass, FIRST, 1)).0], &[], &[]);
    t.map(&image, SECOND, t.at(2));
    idle(t);
}

fn a_range_of_a_buffer(t: &Twin) {
    let buffer = t.bytes([-1; 3]);
    let binds = [
        memory_bind(0, 2 * TILE, t.at(0)),
        memory_bind(t.pick(TILE, 2 * TILE), TILE, t.at(2)),
    ];
    let lists = binds.each_ref().map(|bind| {
        vk::SparseBufferMemoryBindInfo::default()
            .buffer(buffer)
            .binds(std::slice::from_ref(bind))
    });
    t.bind(vk::BindSparseInfo::default().buffer_binds(&lists));
}

fn a_tile_of_an_image(t: &Twin) {
    let image = t.image(texture(RGBA, [2 * SIDE, SIDE, 1]).array_layers(2));
    let binds = [
        image_bind(&image, TWO, None),
        image_bind(&image, SECOND.of(0, t.pick(0, 1)), t.at(0)),
    ];
    let lists = [vk::SparseImageMemoryBindInfo::default()
        .image(image.raw)
        .binds(&binds)];
    t.bind(vk::BindSparseInfo::default().image_binds(&lists));
}

fn a_tile_is_left_mapped(t: &Twin) {
    let doomed = t.pool(1);
    let buffer = t.buffer(&[t.at(0), Some((doomed, 0))]);
    t.destroy(doomed);
    t.read_bytes(buffer, 0, t.pick(TILE + 4, TILE));
}

fn a_handle_is_used_again(t: &Twin) {
    let doomed = t.pool(1);
    let image = t.strip(&[Some((doomed, 0))]);
    t.destroy(doomed);
    let successor = t.pool(1);
    if !t.broken {
        t.map(&image, FIRST, Some((successor, 0)));
    }
    t.read(&image, FIRST);
}

fn the_work_is_not_waited_for(t: &Twin) {
    let doomed = t.pool(1);
    let image = t.strip(&[Some((doomed, 0))]);
    let fence = t.submit(&reading(t, &image, FIRST), &[], &[]);
    pause();
    if !t.broken {
        t.wait(fence);
    }
    t.destroy(doomed);
    idle(t);
}

fn a_buffer_without_residency(t: &Twin) {
    let buffer = t.buffer_with(2 * TILE, vk::BufferCreateFlags::SPARSE_BINDING);
    (0..t.pick(1, 2)).for_each(|tile| t.map_buffer(buffer, tile, t.at(tile)));
    t.write_bytes(buffer, 0, &[1; 4]);
}

fn an_image_without_residency(t: &Twin) {
    let image = t.new_image(surface(2, 1).flags(vk::ImageCreateFlags::SPARSE_BINDING));
    let size = unsafe { t.get_image_memory_requirements(image.raw) }.size;
    t.map_opaque(&image, memory_bind(0, t.pick(TILE, size), t.at(0)));
    t.run(|c| t.transition(c, &image, vk::ImageLayout::UNDEFINED, GENERAL));
    t.paint(&image, LEFT, Some(0));
}

fn metadata(t: &Twin) {
    let image = t.new_image(surface(1, 1));
    let is_metadata = |r: &vk::SparseImageMemoryRequirements| {
        r.format_properties.aspect_mask == vk::ImageAspectFlags::METADATA
    };
    let needs = t
        .requirements(&image)
        .into_iter()
        .find(is_metadata)
        .unwrap();
    t.map(&image, FIRST, t.at(0));
    if !t.broken {
        let bind = memory_bind(
            needs.image_mip_tail_offset,
            needs.image_mip_tail_size,
            t.at(1),
        );
        t.map_opaque(&image, bind.flags(vk::SparseMemoryBindFlags::METADATA));
    }
    t.run(|c| {
        t.transition(c, &image, vk::ImageLayout::UNDEFINED, GENERAL);
        t.clear(c, &image, 0);
    });
}
