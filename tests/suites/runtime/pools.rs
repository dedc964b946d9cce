use std::collections::HashSet;

use tilebind::{Error, Mapping, PoolTile, Region, TILE_BYTES, TileCoord};
use tilebind_tests::spy::{self, Call};
use tilebind_tests::{Fixture, Rig, Test, matrix, tests};

use tilebind_tests::tiles::*;

pub fn tests() -> Vec<Test> {
    let mut all = tests![
        growing_keeps_contents_and_mappings,
        a_shrunk_pool_frees_memory_once_nothing_maps_it,
        data_outlives_a_dropped_pool,
        a_pool_that_creeps_upward_stays_in_few_chunks,
        one_pool_serves_buffers_and_images,
        users_and_mappings_can_be_queried,
        a_refused_resize_changes_nothing,
    ];
    all.extend(tests![on [matrix::LAVAPIPE]; tiles_past_four_gibibytes_are_their_own]);
    all
}

fn pool_tiles(rig: &Rig) -> u64 {
    rig.wait_idle().unwrap();
    rig.device.stats().pool_bytes / TILE_BYTES
}

fn growing_keeps_contents_and_mappings(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image) = (rig.device.create_pool("pool", 0).unwrap(), row(&rig, 4));
    assert_eq!(pool_tiles(&rig), 0);
    pool.resize(2).unwrap();
    rig.map(&image, run(0, 2), &pool, 0);
    write(&rig, &image, run(0, 2), &[1, 2]);
    pool.resize(5).unwrap();
    rig.map(&image, run(2, 2), &pool, 1);
    write(&rig, &image, tile(3), &[3]);
    assert_eq!(tags(&rig, &image), [1, 2, 2, 3]);
}

fn a_shrunk_pool_frees_memory_once_nothing_maps_it(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image) = (rig.device.create_pool("pool", 4).unwrap(), row(&rig, 2));
    pool.resize(8).unwrap();
    pool.resize(12).unwrap();
    rig.map(&image, tile(0), &pool, 9);
    write(&rig, &image, tile(0), &[9]);

    pool.resize(4).unwrap();
    assert_eq!(pool_tiles(&rig), 8, "the chunk in the middle is gone");
    assert_eq!(tags(&rig, &image), [9, 0]);
    pool.resize(12).unwrap();
    assert_eq!(pool_tiles(&rig), 12);
    rig.map(&image, tile(1), &pool, 9);
    assert_eq!(
        tags(&rig, &image),
        [9, 9],
        "regrowing takes the kept chunk back"
    );

    pool.resize(0).unwrap();
    rig.unmap(&image, tile(0));
    assert_eq!(pool_tiles(&rig), 4);
    rig.unmap(&image, tile(1));
    assert_eq!(pool_tiles(&rig), 0);
}

fn data_outlives_a_dropped_pool(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image) = (rig.device.create_pool("pool", 2).unwrap(), row(&rig, 2));
    rig.map(&image, Region::All, &pool, 0);
    write(&rig, &image, Region::All, &[1, 2]);
    drop(pool);
    assert_eq!((tags(&rig, &image), pool_tiles(&rig)), (vec![1, 2], 2));
    drop(image);
    assert_eq!(
        (
            rig.device.stats().pool_bytes,
            rig.device.stats().address_bytes
        ),
        (0, 0)
    );
}

fn a_pool_that_creeps_upward_stays_in_few_chunks(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, buffer) = (
        rig.device.create_pool("pool", 0).unwrap(),
        buffer(&rig, 300),
    );
    (1..=300).for_each(|tiles| pool.resize(tiles).unwrap());
    rig.map(&buffer, Region::All, &pool, 0);
    let chunks = binds(&rig)[0];
    assert!(
        chunks <= 26 && pool_tiles(&rig) <= 375,
        "{chunks} chunks of {} tiles",
        pool_tiles(&rig)
    );
}

fn one_pool_serves_buffers_and_images(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image, buffer) = (
        rig.device.create_pool("pool", 2).unwrap(),
        row(&rig, 1),
        buffer(&rig, 1),
    );
    rig.map(&image, Region::All, &pool, 0);
    rig.map(&buffer, Region::All, &pool, 1);
    write(&rig, &image, Region::All, &[1]);
    write(&rig, &buffer, Region::All, &[2]);
    assert_eq!([tags(&rig, &image), tags(&rig, &buffer)], [[1], [2]]);
}

fn users_and_mappings_can_be_queried(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, first, second) = (
        rig.device.create_pool("pool", 4).unwrap(),
        row(&rig, 3),
        row(&rig, 1),
    );
    rig.reuse(&first, run(1, 2), &pool, 3);
    rig.map(&second, Region::All, &pool, 3);
    let users = || {
        pool.users(PoolTile(3))
            .unwrap()
            .into_iter()
            .map(|user| (user.resource, user.coord.x))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        users(),
        [(first.id(), 1), (first.id(), 2), (second.id(), 0)]
    );
    assert_eq!(first.mapping(TileCoord::xy(0, 0)), Ok(None));
    assert_eq!(
        first.mapping(TileCoord::xy(2, 0)),
        Ok(Some(Mapping {
            pool: pool.id(),
            tile: PoolTile(3)
        }))
    );
    assert_eq!(rig.device.stats().mapped_tiles, 3);
    drop(first);
    assert_eq!(users(), [(second.id(), 0)]);
    assert_eq!(
        pool.users(PoolTile(4)).unwrap_err().to_string(),
        "tile is 4, but can be at most 3"
    );
}

fn a_refused_resize_changes_nothing(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.device.create_pool("pool", 3).unwrap();
    spy::take();
    assert!(matches!(
        pool.resize_bytes(1000),
        Err(Error::Misaligned {
            value: 1000,
            multiple: 65536,
            ..
        })
    ));
    assert!(matches!(
        pool.resize(u32::MAX),
        Err(Error::OutOfRange { .. })
    ));
    assert_eq!(
        pool.resize(tilebind::limits::MAX_POOL_TILES),
        Err(Error::OutOfMemory)
    );
    assert_eq!(
        (spy::take(), pool.tiles(), pool_tiles(&rig)),
        (vec![], 3, 3)
    );
}

/// lavapipe commits memory only when it is touched.
fn tiles_past_four_gibibytes_are_their_own(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, buffer) = (
        rig.device.create_pool("pool", 65_538).unwrap(),
        buffer(&rig, 3),
    );
    for (x, pool_tile) in [(0, 0), (1, 65_536), (2, 65_535)] {
        rig.map(&buffer, tile(x), &pool, pool_tile);
    }
    write(&rig, &buffer, Region::All, &[1, 2, 3]);
    assert_eq!(tags(&rig, &buffer), [1, 2, 3]);
    let places = spy::take().into_iter().flat_map(|call| match call {
        Call::Bind { entries, .. } => entries,
        _ => Vec::new(),
    });
    assert_eq!(places.collect::<HashSet<_>>().len(), 3);
}
