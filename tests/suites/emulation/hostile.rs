//! The `hostile` profile, both ways: each rule's broken program reads back wrong, and its nearest
//! mended twin right.

use ash::vk::{self, AccessFlags2 as Access, PipelineStageFlags2 as Stage};
use tilebind_tests::gpu::EMULATION;
use tilebind_tests::matrix::{Driver, HOSTILE};
use tilebind_tests::{Fixture, GpuDesc, Target, Test, tests};

use crate::aliases::aliases_agree_after_a_semaphore_or_an_event;
use crate::memory::bind_tails;
use crate::ordering::*;
use crate::rig::*;

pub const TARGETS: [Target; 2] = [
    HOSTILE,
    Target::emulated("hostile-checked-below", Driver::Lavapipe, "hostile"),
];

pub fn tests() -> Vec<Test> {
    tests![on TARGETS;
        a_stale_tile_loads_as_noise_until_it_is_cleared_or_copied_over,
        only_stale_tiles_that_a_draw_meets_are_spoiled,
        a_write_through_an_alias_makes_a_target_stale,
        a_stale_depth_tile_spoils_the_depth_test,
        each_packed_mip_is_stale_by_itself,
        a_rendered_tile_is_noise_to_other_mappings_until_it_is_carried,
        a_rendered_tile_survives_a_remap_only_by_copy,
        an_alias_sees_no_write_before_the_right_barrier,
        a_barrier_reaches_across_submissions_and_along_chains,
        an_unordered_write_lands_last,
        a_copy_onto_its_own_memory_needs_a_temporary,
        a_bind_that_nothing_orders_lands_late,
        noise_repeats_from_its_seed,
        aliases_agree_after_a_semaphore_or_an_event,
        a_bind_returns_at_once_and_waits_for_the_host,
        binary_semaphores_chain_binds_and_submissions,
    ]
}

const WHOLE: Area = Area {
    level: 0,
    layer: 0,
    origin: [0; 3],
    size: [SIDE, SIDE, 1],
};
const TOP: Area = Area {
    size: [SIDE, 64, 1],
    ..WHOLE
};
const BOTTOM: Area = Area {
    origin: [0, 64, 0],
    ..TOP
};

#[track_caller]
fn assert_noise(found: &[u8], instead_of: &[u8]) {
    let (found, plain) = (words(found), words(instead_of));
    let same = found.iter().zip(&plain).filter(|(a, b)| a == b).count();
    assert!(
        same == 0 && found[0] != found[1],
        "{same} words are as they would be on a kind GPU"
    );
}

/// A target whose one tile was just mapped to memory that holds the word 1.
fn stale(rig: &Rig) -> Image {
    numbered(rig).0
}

/// Draws 2 over the top half of a tile, and returns the bottom half.
fn draw_top(rig: &Rig, pass: &Pass, first: impl FnOnce(vk::CommandBuffer)) -> Vec<u8> {
    let image = pass.color.unwrap();
    rig.run(|commands| {
        rig.render(commands, pass, || {
            first(commands);
            rig.fill(commands, pass, TOP, 2);
        });
    });
    assert_same(&rig.read(image, TOP), &solid(2, TOP));
    rig.read(image, BOTTOM)
}

fn a_stale_tile_loads_as_noise_until_it_is_cleared_or_copied_over(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let ones = solid(1, BOTTOM);
    let after = |before: &dyn Fn(vk::CommandBuffer, &Image)| {
        let image = stale(&rig);
        rig.run(|commands| before(commands, &image));
        draw_top(&rig, &Pass::on(&image, WHOLE), |_| {})
    };
    let clear = |commands, image: &Image, area| {
        rig.render(commands, &Pass::on(image, WHOLE), || {
            rig.clear_attachment(commands, image, area, 1)
        })
    };
    assert_noise(&after(&|_, _| {}), &ones);
    assert_noise(
        &after(&|commands, image| clear(commands, image, BOTTOM)),
        &ones,
    );
    assert_noise(
        &after(&|commands, image| rig.upload(commands, image, BOTTOM, &ones)),
        &ones,
    );
    assert_noise(
        &after(&|commands, image| rig.store(commands, image, WHOLE, 1)),
        &ones,
    );
    assert_same(
        &after(&|commands, image| clear(commands, image, WHOLE)),
        &ones,
    );
    assert_same(
        &after(&|commands, image| rig.clear(commands, image, 1)),
        &ones,
    );
    assert_same(
        &after(&|commands, image| rig.upload(commands, image, WHOLE, &solid(1, WHOLE))),
        &ones,
    );

    // The clear may be the pass's own, in either kind of pass.
    for object in [false, true] {
        let [plain, loaded, cleared] = &[(); 3].map(|()| stale(&rig));
        let kind = |pass| {
            if object {
                rig.with_render_pass(pass)
            } else {
                pass
            }
        };
        assert_noise(
            &draw_top(&rig, &kind(Pass::on(plain, WHOLE)), |_| {}),
            &ones,
        );
        assert_same(
            &draw_top(&rig, &kind(Pass::on(loaded, WHOLE).clearing(1)), |_| {}),
            &ones,
        );
        assert_same(
            &draw_top(&rig, &kind(Pass::on(cleared, WHOLE)), |commands| {
                rig.clear_attachment(commands, cleared, WHOLE, 1)
            }),
            &ones,
        );
    }
}

fn only_stale_tiles_that_a_draw_meets_are_spoiled(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let image = rig.strip(&numbered(&rig).1);
    let (all, second) = (Area::all(&image, 0, 0), Area::tile(1, 0));
    rig.run(|commands| {
        // A pass that only clears spoils nothing, and a draw only its render area.
        rig.render(commands, &Pass::on(&image, all), || {
            rig.clear_attachment(commands, &image, WHOLE, 7)
        });
        rig.barrier(commands);
        rig.draw(
            commands,
            &Pass::on(&image, Area::new([0, 0], [2 * SIDE, SIDE])),
            TOP,
            8,
        );
    });
    assert_same(
        &rig.read(&image, WHOLE),
        &[solid(8, TOP), solid(7, BOTTOM)].concat(),
    );
    assert_noise(&rig.read(&image, second), &solid(2, WHOLE));
    assert_same(&rig.read(&image, Area::tile(2, 0)), &solid(3, WHOLE));
}

fn a_write_through_an_alias_makes_a_target_stale(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let place = places(rig.pool(1), [0]);
    let (target, alias) = (rig.strip(&place), rig.strip(&place));
    let pass = Pass::on(&target, WHOLE);
    rig.run(|commands| rig.clear(commands, &target, 1));
    // Neither a read through the alias nor a bind that changes nothing does.
    rig.read(&alias, WHOLE);
    rig.map(&target, WHOLE, place[0]);
    assert_same(&draw_top(&rig, &pass, |_| {}), &solid(1, BOTTOM));

    rig.run(|commands| rig.clear(commands, &alias, 3));
    assert_same(&rig.read(&target, WHOLE), &solid(3, WHOLE));
    assert_noise(&draw_top(&rig, &pass, |_| {}), &solid(3, BOTTOM));
}

fn a_stale_depth_tile_spoils_the_depth_test(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let far = 1_f32.to_bits();
    for mended in [false, true] {
        let place = places(rig.pool(1), [0]);
        let [depth, alias] = [(); 2].map(|()| rig.mapped(depth_surface(1, 1), &place));
        rig.run(|commands| {
            rig.upload(
                commands,
                if mended { &depth } else { &alias },
                WHOLE,
                &solid(far, WHOLE),
            );
            rig.barrier(commands);
            rig.draw(commands, &Pass::on(&depth, WHOLE), WHOLE, 0);
        });
        assert_eq!(
            rig.read(&depth, WHOLE) == solid(0.25_f32.to_bits(), WHOLE),
            mended
        );
    }
}

fn each_packed_mip_is_stale_by_itself(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let image = rig.image(surface(1, 1).mip_levels(3));
    bind_tails(&rig, &image, (rig.pool(1), 0));
    let [cleared, skipped] = [1, 2].map(|level| Area::all(&image, level, 0));
    rig.run(|commands| rig.render(commands, &Pass::on(&image, cleared).clearing(1), || {}));
    let found = [cleared, skipped].map(|area| {
        rig.run(|commands| {
            rig.draw(
                commands,
                &Pass::on(&image, area),
                Area::new([0, 0], [1, 1]),
                2,
            )
        });
        rig.read(&image, area)
    });
    assert_same(&found[0][4..], &solid(1, cleared)[4..]);
    assert_noise(&found[1][4..], &solid(0, skipped)[4..]);
}

fn a_rendered_tile_is_noise_to_other_mappings_until_it_is_carried(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let place = places(rig.pool(1), [0]);
    let (target, other, buffer) = (
        rig.strip(&[place[0], place[0]]),
        rig.strip(&place),
        rig.buffer(&place),
    );
    let twos = solid(2, WHOLE);
    let through_others = || {
        let sampled = rig
            .run(|commands| rig.sample(commands, &other, WHOLE))
            .get();
        [
            rig.read(&other, WHOLE),
            sampled,
            rig.read(&target, Area::tile(1, 0)),
            rig.read_bytes(buffer, 0, TILE),
        ]
    };
    rig.run(|commands| rig.draw(commands, &Pass::on(&target, WHOLE).clearing(1), WHOLE, 2));
    through_others()
        .iter()
        .for_each(|found| assert_noise(found, &twos));
    assert_same(&rig.read(&target, WHOLE), &twos);

    rig.run(|commands| {
        let saved = rig.download(commands, &target, WHOLE);
        rig.barrier(commands);
        unsafe {
            rig.cmd_copy_buffer_to_image(
                commands,
                saved.raw,
                other.raw,
                GENERAL,
                &[WHOLE.copy(&other)],
            )
        };
    });
    through_others()
        .iter()
        .for_each(|found| assert_same(found, &twos));

    // A clear is no rendering, and a shader may recycle a rendered tile.
    rig.run(|commands| rig.render(commands, &Pass::on(&target, WHOLE).clearing(3), || {}));
    assert_same(&rig.read(&other, WHOLE), &solid(3, WHOLE));
    rig.run(|commands| rig.draw(commands, &Pass::on(&target, WHOLE), WHOLE, 4));
    rig.run(|commands| rig.store(commands, &other, WHOLE, 4));
    through_others()
        .iter()
        .for_each(|found| assert_same(found, &solid(4, WHOLE)));
}

fn a_rendered_tile_survives_a_remap_only_by_copy(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let [place] = places(rig.pool(1), [0]);
    let (image, moved, twos) = (rig.strip(&[place, None]), Area::tile(1, 0), solid(2, WHOLE));
    rig.run(|commands| rig.draw(commands, &Pass::on(&image, WHOLE).clearing(1), WHOLE, 2));
    rig.map(&image, WHOLE, None);
    rig.map(&image, moved, place);
    let sample = || {
        rig.run(|commands| rig.sample(commands, &image, moved))
            .get()
    };
    assert_noise(&sample(), &twos);
    let saved = rig.read(&image, moved);
    rig.run(|commands| rig.upload(commands, &image, moved, &saved));
    assert_same(&sample(), &twos);
}

const COPY_WRITE: Scope = (Stage::COPY, Access::TRANSFER_WRITE);
const COPY_READ: Scope = (Stage::COPY, Access::TRANSFER_READ);
const SAMPLE: Scope = (Stage::COMPUTE_SHADER, Access::SHADER_SAMPLED_READ);

fn an_alias_sees_no_write_before_the_right_barrier(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.pool(2);
    let (writer, reader) = (rig.strip(&places(pool, [0])), rig.strip(&places(pool, [0])));
    let (buffer, texel) = (rig.buffer(&places(pool, [1, 1])), Area::new([0, 0], [1, 1]));
    // Each barrier, and whether a copy and a sampler then see the write.
    for (barrier, copied, sampled) in [
        (None, false, false),
        (Some((COPY_WRITE, COPY_READ)), true, false),
        (Some((COPY_WRITE, SAMPLE)), false, true),
        (
            Some(((Stage::COPY, Access::NONE), EVERYTHING)),
            false,
            false,
        ),
        (
            Some(((Stage::COMPUTE_SHADER, Access::MEMORY_WRITE), EVERYTHING)),
            false,
            false,
        ),
        (Some((EVERYTHING, EVERYTHING)), true, true),
    ] {
        rig.run(|commands| rig.clear(commands, &writer, 1));
        rig.write_bytes(buffer, 0, &solid(1, texel));
        let found = rig.run(|commands| {
            rig.upload(commands, &writer, texel, &solid(2, texel));
            rig.copy_bytes(
                commands,
                (rig.staging(&solid(2, texel)).raw, 0),
                (buffer, 0),
                4,
            );
            barrier.inspect(|barrier| rig.barrier_between(commands, barrier.0, barrier.1));
            [
                rig.download(commands, &reader, texel),
                rig.download_bytes(commands, buffer, TILE, 4),
                rig.sample(commands, &reader, texel),
            ]
        });
        let expected = [copied, copied, sampled].map(|sees| 1 + u32::from(sees));
        assert_eq!(
            found.map(|found| words(&found.get())[0]),
            expected,
            "{barrier:?}"
        );
        // The host's wait has ordered it since.
        assert_same(&rig.read(&reader, texel), &solid(2, texel));
        assert_same(&rig.read_bytes(buffer, TILE, 4), &solid(2, texel));
    }
}

fn a_barrier_reaches_across_submissions_and_along_chains(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let place = places(rig.pool(1), [0]);
    let (writer, reader) = (rig.strip(&place), rig.strip(&place));
    let link = (Stage::FRAGMENT_SHADER, Access::NONE);
    let chains: [(&[(Scope, Scope)], u32); 4] = [
        (&[], 1),
        (&[(COPY_WRITE, COPY_READ)], 2),
        (&[(COPY_WRITE, link), (link, COPY_READ)], 2),
        (&[(COPY_WRITE, link), (SAMPLE, COPY_READ)], 1),
    ];
    for (barriers, expected) in chains {
        rig.run(|commands| rig.clear(commands, &writer, 1));
        let (write, ()) =
            rig.record(|commands| rig.upload(commands, &writer, WHOLE, &solid(2, WHOLE)));
        let (between, ()) = rig.record(|commands| {
            barriers
                .iter()
                .for_each(|b| rig.barrier_between(commands, b.0, b.1))
        });
        let (read, word) = probe(&rig, &reader);
        let fences = [write, between, read].map(|commands| rig.submit(&[commands], &[], &[]));
        rig.wait(fences[2]);
        assert_eq!(word(), expected, "{barriers:?}");
    }
}

fn an_unordered_write_lands_last(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let place = places(rig.pool(1), [0]);
    let (first, second) = (rig.strip(&place), rig.strip(&place));
    for mended in [false, true] {
        rig.run(|commands| {
            rig.upload(commands, &first, TOP, &solid(1, TOP));
            if mended {
                rig.barrier_between(commands, COPY_WRITE, COPY_WRITE);
            }
            rig.upload(commands, &second, WHOLE, &solid(2, WHOLE));
        });
        assert_same(
            &rig.read(&second, WHOLE),
            &[solid(1 + u32::from(mended), TOP), solid(2, BOTTOM)].concat(),
        );
    }
}

fn a_copy_onto_its_own_memory_needs_a_temporary(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let place = places(rig.pool(1), [0]);
    let (source, target) = (rig.strip(&place), rig.strip(&place));
    // Two halves of a tile do not overlap.
    let data = rig.write(&source, TOP, 1);
    rig.run(|commands| rig.copy(commands, (&source, TOP), (&target, BOTTOM)));
    assert_same(&rig.read(&target, BOTTOM), &data);

    let middle = Area {
        origin: [0, 32, 0],
        ..TOP
    };
    rig.run(|commands| rig.copy(commands, (&source, TOP), (&target, middle)));
    assert_noise(
        &rig.read(&target, middle)[data.len() / 2..],
        &data[data.len() / 2..],
    );
}

fn a_bind_that_nothing_orders_lands_late(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let timeline = || rig.semaphore(vk::SemaphoreType::TIMELINE);
    let none = vk::Fence::null();
    // Each case binds pool tile 1 in place of 0, and returns what the submission waits for.
    type Change<'a> = (&'a Image, Area, Place);
    let check = |expected: u32, order: &dyn Fn(Change) -> Vec<Point>| {
        let (image, tiles) = numbered(&rig);
        let (read, word) = probe(&rig, &image);
        let waits = order((&image, WHOLE, tiles[1]));
        rig.wait(rig.submit(&[read], &waits, &[]));
        assert_eq!(word(), expected);
        rig.execute(read);
        assert_eq!(word(), 2);
    };
    // A signal that nobody waits for orders nothing.
    check(1, &|change| {
        rig.map_between(change, &[], &[(timeline(), 1)], rig.fence());
        vec![]
    });
    check(2, &|change| {
        let semaphore = timeline();
        rig.map_between(change, &[], &[(semaphore, 5)], none);
        vec![(semaphore, 4)]
    });
    // An earlier value of the same timeline.
    check(1, &|change| {
        let semaphore = timeline();
        rig.submit(&[], &[], &[(semaphore, 1)]);
        rig.map_between(change, &[(semaphore, 1)], &[(semaphore, 2)], none);
        vec![(semaphore, 1)]
    });
    // By way of another bind.
    check(2, &|change| {
        let (first, second) = ([(timeline(), 1)], [(timeline(), 1)]);
        let other = rig.strip(&[None]);
        rig.map_between(change, &[], &first, none);
        rig.map_between((&other, WHOLE, None), &first, &second, none);
        second.to_vec()
    });
    check(2, &|change| {
        rig.map_between(change, &[], &[], none);
        unsafe { rig.queue_wait_idle(rig.gpu.sparse_queue.raw) }.unwrap();
        vec![]
    });
    check(2, &|change| {
        let semaphores = [timeline()];
        rig.map_between(change, &[], &[(semaphores[0], 1)], none);
        unsafe {
            rig.wait_semaphores(
                &vk::SemaphoreWaitInfo::default()
                    .semaphores(&semaphores)
                    .values(&[1]),
                60 * SECONDS,
            )
        }
        .unwrap();
        vec![]
    });
}

fn noise_repeats_from_its_seed(fixture: &Fixture) {
    let noise = |seed: &str| {
        let rig = Rig::with(
            fixture,
            GpuDesc {
                settings: vec![(EMULATION, c"seed", seed.into())],
                ..GpuDesc::default()
            },
        );
        draw_top(&rig, &Pass::on(&stale(&rig), WHOLE), |_| {})
    };
    let first = noise("5");
    assert_same(&noise("5"), &first);
    assert_noise(&noise("6"), &first);
}
