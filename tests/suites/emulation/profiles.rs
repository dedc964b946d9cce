//! The profiles other than `hostile`.

use ash::vk::{self, SparseImageFormatFlags as Flags};
use tilebind_tests::gpu::EMULATION;
use tilebind_tests::matrix::{Driver, PROFILES};
use tilebind_tests::{Fixture, GpuDesc, Target, Test, tests};

use crate::memory::{bind_tails, the_mip_tail_lives_in_its_memory};
use crate::ordering::*;
use crate::queries::format_properties;
use crate::rig::*;

const ALL: &str = "single-tail,aligned-mips,metadata,separate-queue,non-strict,hostile";
const COMBINED: [Target; 2] = [
    Target::emulated("all-profiles", Driver::SwiftShader, ALL),
    Target::emulated("all-profiles-checked-below", Driver::Lavapipe, ALL),
];

/// One profile, on SwiftShader and, with the Khronos layer below, on lavapipe.
fn both(profile: &'static str) -> [Target; 2] {
    [
        Target::profile(profile),
        Target::emulated("lavapipe-checked-below", Driver::Lavapipe, profile),
    ]
}

pub fn tests() -> Vec<Test> {
    let lists = [
        tests![on [PROFILES, &COMBINED].concat(); the_mip_tail_lives_in_its_memory],
        tests![on both("single-tail"); one_tail_holds_all_layers],
        tests![on both("aligned-mips"); the_tail_starts_at_the_first_ragged_level],
        tests![on both("metadata"); an_image_needs_its_metadata],
        tests![on both("non-strict"); null_tiles_read_noise_and_drop_writes],
        tests![on both("separate-queue");
            only_the_added_family_binds,
            a_bind_returns_at_once_and_waits_for_the_host,
            binary_semaphores_chain_binds_and_submissions,
            a_submission_may_wait_for_a_later_bind,
        ],
    ];
    lists.into_iter().flatten().collect()
}

fn one_tail_holds_all_layers(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let image = rig.image(surface(2, 2).mip_levels(9).array_layers(3));
    let tail = rig.requirements(&image)[0];
    assert_eq!(
        [
            tail.format_properties.flags,
            format_properties(&rig, &image.info)[0].flags
        ],
        [Flags::SINGLE_MIPTAIL; 2]
    );
    assert_eq!(
        (tail.image_mip_tail_first_lod, tail.image_mip_tail_size),
        (2, 6 * TILE)
    );

    // With only its first tile bound, the rest of the tail is NULL.
    rig.map_opaque(
        &image,
        memory_bind(tail.image_mip_tail_offset, TILE, Some((rig.pool(1), 0))),
    );
    rig.run(|commands| rig.clear(commands, &image, 7));
    for (level, layer, word) in [(2, 0, 7), (3, 0, 0), (2, 1, 0)] {
        let area = Area::all(&image, level, layer);
        assert_same(&rig.read(&image, area), &solid(word, area));
    }
}

fn the_tail_starts_at_the_first_ragged_level(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let properties = unsafe {
        rig.gpu
            .instance
            .get_physical_device_properties(rig.gpu.physical)
    };
    assert_eq!(
        properties.sparse_properties.residency_aligned_mip_size,
        vk::TRUE
    );
    let image = rig.image(surface(6, 6).mip_levels(10));
    let tail = rig.requirements(&image)[0];
    assert_eq!(
        (tail.format_properties.flags, tail.image_mip_tail_first_lod),
        (Flags::ALIGNED_MIP_SIZE, 2)
    );
    assert!(bind_tails(&rig, &image, (rig.pool(8), 0)) >= 3);
    let data = rig.write(&image, Area::all(&image, 2, 0), 1);
    assert_same(
        &rig.run(|commands| rig.sample(commands, &image, Area::all(&image, 2, 0)))
            .get(),
        &data,
    );
}

fn an_image_needs_its_metadata(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, tile) = (rig.pool(3), Area::tile(0, 0));
    let image = rig.mapped(surface(1, 1).array_layers(2), &places(pool, [0]));
    let aspects: Vec<_> = rig
        .requirements(&image)
        .iter()
        .map(|r| r.format_properties.aspect_mask)
        .collect();
    assert_eq!(
        aspects,
        [vk::ImageAspectFlags::COLOR, vk::ImageAspectFlags::METADATA]
    );

    let lost = rig.write(&image, tile, 1);
    assert_ne!(rig.read(&image, tile), lost);
    expect_message(fixture, "TILEBIND-emulation-metadata", "metadata");

    assert_eq!(bind_tails(&rig, &image, (pool, 1)), 2);
    assert_ne!(rig.read(&image, tile), lost);
    let kept = rig.write(&image, tile, 2);
    assert_same(&rig.read(&image, tile), &kept);
}

fn null_tiles_read_noise_and_drop_writes(fixture: &Fixture) {
    let noise = |seed: &str| {
        let rig = Rig::with(
            fixture,
            GpuDesc {
                settings: vec![(EMULATION, c"seed", seed.into())],
                ..GpuDesc::default()
            },
        );
        let properties = unsafe {
            rig.gpu
                .instance
                .get_physical_device_properties(rig.gpu.physical)
        };
        assert_eq!(
            properties.sparse_properties.residency_non_resident_strict,
            vk::FALSE
        );
        let (pool, null) = (rig.pool(2), Area::tile(1, 0));
        let (image, buffer) = (
            rig.strip(&places(pool, [0, 1])),
            rig.buffer(&places(pool, [1])),
        );
        rig.map(&image, null, None);
        rig.map_buffer(buffer, 0, None);
        let read = || [rig.read(&image, null), rig.read_bytes(buffer, 0, TILE)].concat();
        let before = read();
        assert!(!before.contains(&0));

        rig.run(|commands| rig.clear(commands, &image, 7));
        rig.write_bytes(buffer, 0, &[0; 64]);
        assert_same(&read(), &before);
        assert_same(&rig.read(&image, Area::tile(0, 0)), &solid(7, null));
        before
    };
    assert_eq!(noise("1"), noise("1"));
    assert_ne!(noise("1"), noise("2"));
}

fn only_the_added_family_binds(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let families = unsafe {
        rig.gpu
            .instance
            .get_physical_device_queue_family_properties(rig.gpu.physical)
    };
    assert!(
        !families[0]
            .queue_flags
            .contains(vk::QueueFlags::SPARSE_BINDING)
    );
    assert_eq!(families[1].queue_flags, vk::QueueFlags::SPARSE_BINDING);
    let queue = rig.gpu.sparse_queue.raw;
    assert_ne!(queue, rig.gpu.queue.raw);

    // The queue takes all that any queue does.
    let debug = ash::ext::debug_utils::Device::new(&rig.gpu.instance, &rig);
    let fence = rig.fence();
    unsafe {
        debug
            .set_debug_utils_object_name(
                &vk::DebugUtilsObjectNameInfoEXT::default()
                    .object_handle(queue)
                    .object_name(c"binds"),
            )
            .unwrap();
        debug.queue_insert_debug_utils_label(
            queue,
            &vk::DebugUtilsLabelEXT::default().label_name(c"here"),
        );
        rig.queue_submit(queue, &[], fence).unwrap();
        rig.queue_wait_idle(queue).unwrap();
        assert_eq!(rig.get_fence_status(fence), Ok(true));
    }
    let shared = surface(1, 1)
        .sharing_mode(vk::SharingMode::CONCURRENT)
        .queue_family_indices(&[0, 1]);
    let (image, tile) = (
        rig.mapped(shared, &places(rig.pool(1), [0])),
        Area::tile(0, 0),
    );
    let data = rig.write(&image, tile, 1);
    assert_same(&rig.read(&image, tile), &data);
}
