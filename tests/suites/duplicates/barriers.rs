//! Switching between mappings that share a pool tile.

use std::sync::{Arc, Mutex};

use ash::vk;
use tilebind::{Access, Area, MappingFlags, PoolTile, Region, TileCoord, TileRange, Use};
use tilebind_tests::spy::Call;
use tilebind_tests::{Fixture, Test, tests};

use crate::support::*;

pub fn tests() -> Vec<Test> {
    tests![on targets();
        a_read_follows_a_write_with_the_real_stages,
        two_tiles_of_one_resource_get_their_barrier,
        a_barrier_reaches_back_to_an_earlier_submission,
        a_write_waits_for_a_read,
        a_no_overwrite_mapping_waits_for_earlier_reads,
        two_reads_and_disjoint_tiles_get_none,
        one_barrier_serves_every_tile_before_it,
        the_runtimes_own_copies_are_ordered,
        an_explicit_barrier_orders_unprepared_accesses,
        an_explicit_barrier_goes_between_submissions,
        an_explicit_barrier_between_disjoint_regions_is_left_out,
        storage_writes_to_duplicates_are_reported,
    ]
}

fn a_read_follows_a_write_with_the_real_stages(fixture: &Fixture) {
    both_ways(fixture, a_barrier, |scene| {
        let (writer, reader, room) = (
            scene.image(plain(1), 0),
            scene.image(plain(1), 0),
            scene.room(SPOT),
        );
        scene.frame(|frame| {
            frame.store(&writer, SPOT, 7).unwrap();
            let calls = recorded(|| scene.on_trial(|| frame.load(&reader, SPOT, &room)).unwrap());
            assert_eq!(
                calls,
                [Call::Barrier(Access::COMPUTE_WRITE, Access::COMPUTE_READ)]
            );
        });
        holds(&room, 7)
    });
}

fn two_tiles_of_one_resource_get_their_barrier(fixture: &Fixture) {
    both_ways(fixture, a_barrier, |scene| {
        let (image, room) = (scene.image(plain(2), 0), scene.room(SPOT));
        scene.reuse(&image, Region::All, &scene.pool, 0);
        scene.frame(|frame| {
            frame.store(&image, SPOT, 7).unwrap();
            // A renderer that sees two disjoint areas has no reason for a barrier of its own.
            scene.forget(&image);
            scene
                .on_trial(|| frame.load(&image, shifted(SPOT, 1), &room))
                .unwrap();
        });
        holds(&room, 7)
    });
    take_whole_view_messages(fixture, &["storage-duplicate"]);
}

fn a_barrier_reaches_back_to_an_earlier_submission(fixture: &Fixture) {
    both_ways(fixture, a_barrier, |scene| {
        let (writer, reader, room) = (
            scene.image(plain(1), 0),
            scene.image(plain(1), 0),
            scene.room(SPOT),
        );
        scene.two_frames(
            |frame| assert_eq!(frame.store(&writer, SPOT, 7), Ok(vec![])),
            |frame| scene.on_trial(|| frame.load(&reader, SPOT, &room)).unwrap(),
        );
        holds(&room, 7)
    });
}

const AFTER_READ: Call = Call::Barrier(
    Access::new(
        vk::PipelineStageFlags2::COMPUTE_SHADER,
        vk::AccessFlags2::NONE,
    ),
    Access::COMPUTE_WRITE,
);

fn a_write_waits_for_a_read(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (writer, reader, room) = (
        scene.image(plain(1), 0),
        scene.image(plain(1), 0),
        scene.room(SPOT),
    );
    scene.fill(&writer, page(0), 1);
    scene.frame(|frame| {
        frame.load(&reader, SPOT, &room).unwrap();
        assert_eq!(
            recorded(|| drop(frame.store(&writer, SPOT, 7))),
            [AFTER_READ]
        );
    });
    assert!(holds(&room, 1) && scene.shows(&reader, page(0), 1, &[(SPOT, 7)]));
}

fn a_no_overwrite_mapping_waits_for_earlier_reads(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (reader, writer, room) = (
        scene.image(plain(1), 0),
        scene.device.create_image(&plain(1)).unwrap(),
        scene.room(SPOT),
    );
    scene.fill(&reader, page(0), 1);
    scene.two_frames(
        |frame| frame.load(&reader, SPOT, &room).unwrap(),
        |frame| {
            let range = TileRange::Pool {
                first: PoolTile(0),
                count: 1,
            };
            scene
                .update_tile_mappings(
                    &writer,
                    &[Region::All],
                    Some(&scene.pool),
                    &[range],
                    MappingFlags::NO_OVERWRITE,
                )
                .unwrap();
            assert_eq!(
                recorded(|| drop(frame.store(&writer, SPOT, 7))),
                [AFTER_READ]
            );
        },
    );
    assert!(holds(&room, 1) && scene.shows(&reader, page(0), 1, &[(SPOT, 7)]));
}

fn two_reads_and_disjoint_tiles_get_none(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (first, second) = (scene.image(plain(2), 0), scene.image(plain(2), 0));
    let rooms = [(); 3].map(|()| scene.room(SPOT));
    scene.fill(&first, page(0), 1);
    scene.frame(|frame| {
        let calls = recorded(|| {
            frame.load(&first, SPOT, &rooms[0]).unwrap();
            frame.load(&second, SPOT, &rooms[1]).unwrap();
            frame
                .prepare(&first, page(1), Access::COMPUTE_WRITE)
                .unwrap();
            frame.prepare(&second, SPOT, Access::TRANSFER_READ).unwrap();
            frame.load(&first, SPOT, &rooms[2]).unwrap();
        });
        assert_eq!(calls, []);
    });
    assert!(rooms.iter().all(|room| holds(room, 1)));
}

fn one_barrier_serves_every_tile_before_it(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (writer, reader) = (scene.image(plain(3), 0), scene.image(plain(3), 0));
    let rooms = [(); 3].map(|()| scene.room(SPOT));
    scene.frame(|frame| {
        frame.store(&writer, [0, 0, 384, 128], 7).unwrap();
        assert_eq!(
            recorded(|| (0..3).for_each(|x| frame
                .load(&reader, shifted(SPOT, x), &rooms[x as usize])
                .unwrap()))
            .len(),
            1
        );
        let another_stage = recorded(|| drop(frame.prepare(&reader, SPOT, Access::TRANSFER_READ)));
        assert_eq!(
            another_stage,
            [Call::Barrier(Access::COMPUTE_WRITE, Access::TRANSFER_READ)]
        );
    });
    assert!(rooms.iter().all(|room| holds(room, 7)));
}

fn the_runtimes_own_copies_are_ordered(fixture: &Fixture) {
    let between_transfers = |call: &Call| matches!(call, Call::Barrier(Access::TRANSFER_WRITE, _));
    both_ways(fixture, between_transfers, |scene| {
        let (writer, reader) = (scene.image(plain(1), 0), scene.image(plain(1), 0));
        scene.fill(&writer, page(0), 7);
        scene.on_trial(|| scene.shows(&reader, page(0), 7, &[]))
    });
}

fn an_explicit_barrier_orders_unprepared_accesses(fixture: &Fixture) {
    for sides in 0..4 {
        both_ways(fixture, a_barrier, |scene| {
            let (writer, reader, room) = (
                scene.image(plain(1), 0),
                scene.image(plain(1), 0),
                scene.room(SPOT),
            );
            let before = (sides & 1 == 1).then_some((&*writer, Area::All));
            let after = (sides & 2 == 2).then_some((&*reader, Area::Tiles(tile(0))));
            scene.frame(|frame| {
                frame.dispatch(&writer, SPOT, 7, None);
                scene
                    .on_trial(|| unsafe {
                        scene.record_tiled_resource_barrier(frame.commands, before, after)
                    })
                    .unwrap();
                frame.dispatch(&reader, SPOT, 0, Some(&room));
            });
            holds(&room, 7)
        });
    }
}

fn an_explicit_barrier_goes_between_submissions(fixture: &Fixture) {
    both_ways(fixture, a_barrier, |scene| {
        let (writer, reader, room) = (
            scene.image(plain(1), 0),
            scene.image(plain(1), 0),
            scene.room(SPOT),
        );
        scene.two_frames(
            |frame| frame.dispatch(&writer, SPOT, 7, None),
            |frame| {
                scene
                    .tiled_resource_barrier(Some((&writer, Area::All)), None)
                    .unwrap();
                scene.on_trial(|| scene.flush()).unwrap();
                frame.dispatch(&reader, SPOT, 0, Some(&room));
            },
        );
        holds(&room, 7)
    });
}

fn an_explicit_barrier_between_disjoint_regions_is_left_out(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (first, second) = (scene.image(plain(2), 0), scene.image(plain(2), 1));
    scene.flush().unwrap();
    let barriers = |x| {
        scene
            .tiled_resource_barrier(
                Some((&first, Area::Tiles(tile(x)))),
                Some((&second, Area::All)),
            )
            .unwrap();
        recorded(|| scene.wait_idle().unwrap()).len()
    };
    assert_eq!([barriers(0), barriers(1)], [0, 1]);
}

/// Keeps the text of each warning.
struct Warnings(Arc<Mutex<String>>);

impl tracing::Subscriber for Warnings {
    fn enabled(&self, metadata: &tracing::Metadata) -> bool {
        *metadata.level() == tracing::Level::WARN
    }
    fn event(&self, event: &tracing::Event) {
        event.record(
            &mut |_: &tracing::field::Field, value: &dyn std::fmt::Debug| {
                *self.0.lock().unwrap() += &format!("{value:?} ")
            },
        );
    }
    fn new_span(&self, _: &tracing::span::Attributes) -> tracing::Id {
        tracing::Id::from_u64(1)
    }
    fn record(&self, _: &tracing::Id, _: &tracing::span::Record) {}
    fn record_follows_from(&self, _: &tracing::Id, _: &tracing::Id) {}
    fn enter(&self, _: &tracing::Id) {}
    fn exit(&self, _: &tracing::Id) {}
}

fn storage_writes_to_duplicates_are_reported(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (image, other) = (
        scene.image(plain(3).name("field"), 0),
        scene.image(plain(1), 1),
    );
    scene.map(&image, tile(2), &scene.pool, 0);
    let (all, warnings) = ([0, 0, 384, 128], Arc::default());
    scene.frame(|frame| {
        assert_eq!(frame.prepare(&image, all, Access::COMPUTE_READ), Ok(vec![]));
        let found = tracing::subscriber::with_default(Warnings(Arc::clone(&warnings)), || {
            frame.store(&image, all, 7)
        })
        .unwrap();
        let found: Vec<_> = found
            .iter()
            .map(|one| (one.first.coord, one.second.coord, one.mapping.tile))
            .collect();
        assert_eq!(
            found,
            [(TileCoord::xy(0, 0), TileCoord::xy(2, 0), PoolTile(0))]
        );

        let uses = [
            Use::new(&image, Area::Tiles(tile(1)), Access::COMPUTE_WRITE),
            Use::new(&other, Area::All, Access::COMPUTE_READ),
        ];
        let found = unsafe { scene.prepare_access(frame.commands, &uses) }.unwrap();
        assert_eq!(
            found
                .iter()
                .map(|one| one.second.resource)
                .collect::<Vec<_>>(),
            [other.id()]
        );
    });
    assert!(
        warnings
            .lock()
            .unwrap()
            .contains(r#"and tile (2, 0, 0) of subresource 0 of "field" share pool tile 0"#),
        "{warnings:?}"
    );
    assert!(scene.shows(&image, all, 7, &[]));
    take_whole_view_messages(fixture, &["storage-duplicate"]);
}
