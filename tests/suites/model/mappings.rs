use std::collections::HashMap;

use tilebind::{Error, Mapping, MappingFlags, PoolTile, Region, Result, TileCoord, TileRange};
use tilebind_model::model::PoolRule;
use tilebind_tests::random::Rng;

use crate::driver::{Driver, NoHost};

fn update(
    driver: &mut Driver,
    index: usize,
    regions: &[Region],
    pool: Option<usize>,
    ranges: &[TileRange],
) -> Result<()> {
    let resource = &mut driver.resources[index];
    let expected = resource.twin.update(
        regions,
        pool.map(|pool| (pool, driver.pools[pool].1)),
        ranges,
    );
    let pool = pool.map(|pool| driver.pools[pool].0);
    let result = driver.model.update_mappings(
        &mut NoHost,
        PoolRule::One,
        resource.id,
        regions,
        pool,
        ranges,
        MappingFlags::empty(),
    );
    assert_eq!(
        result.is_ok(),
        expected.is_some(),
        "{regions:?} {ranges:?}: {result:?}"
    );
    result
}

fn copy(driver: &mut Driver, dest: usize, start: TileCoord, source: usize, region: Region) {
    let (from, twin) = (
        driver.resources[source].id,
        driver.resources[source].twin.clone(),
    );
    let dest = &mut driver.resources[dest];
    let result = driver.model.copy_mappings(
        &mut NoHost,
        PoolRule::One,
        dest.id,
        start,
        from,
        region,
        MappingFlags::empty(),
    );
    assert_eq!(
        result.is_ok(),
        dest.twin.copy(start, &twin, region).is_some(),
        "{start:?} {region:?}: {result:?}"
    );
}

fn check_queries(driver: &Driver, rng: &mut Rng) {
    let (pool, tile) = (rng.below(2) as usize, rng.below(20));
    let (mut users, mut mapped) = (Vec::new(), 0);
    for resource in &driver.resources {
        for (&coord, &target) in resource.twin.tiles.iter().zip(&resource.twin.targets) {
            let expected = target.map(|(pool, tile)| Mapping {
                pool: driver.pools[pool].0,
                tile: PoolTile(tile),
            });
            assert_eq!(driver.model.mapping(resource.id, coord), Ok(expected));
            users.extend((target == Some((pool, tile))).then_some((resource.id, coord)));
            mapped += u64::from(target.is_some());
        }
    }
    users.sort_by_key(|user| user.0);
    let found = driver
        .model
        .users(driver.pools[pool].0, PoolTile(tile))
        .unwrap_or_default();
    assert_eq!(
        found
            .iter()
            .map(|user| (user.resource, user.coord))
            .collect::<Vec<_>>(),
        users
    );
    assert_eq!(driver.model.mapped_tiles(), mapped);
}

#[test]
fn random_calls_match_the_naive_twin() {
    let (mut accepted, mut refused) = (0, 0);
    for seed in 0..150 {
        println!("seed {seed}");
        let (rng, driver, mut known) = (&mut Rng(seed), &mut Driver::default(), HashMap::new());
        driver.model.one_bind_per_tile = rng.one_in(8);
        driver.add_pool(rng.pick(&[0, 30, 1100]));
        driver.add_pool(20);
        (0..3).for_each(|_| driver.add_random(rng));
        for _ in 0..60 {
            let index = rng.below(3) as usize;
            let twin = &driver.resources[index].twin;
            match rng.below(20) {
                0 | 1 => driver.resize(0, rng.pick(&[0, 5, 31, 64, 1024, 1030, 2100])),
                2 => {
                    driver.flush();
                    driver.drop_resource(index);
                    driver.add_random(rng);
                    known.clear();
                }
                3..7 => {
                    let source = rng.pick(&[index, index, 0, 1]);
                    let (start, region) =
                        (rng.coord(twin), rng.region(&driver.resources[source].twin));
                    copy(driver, index, start, source, region);
                }
                _ => {
                    let regions: Vec<_> = (0..rng.pick(&[0, 1, 1, 1, 2, 3]))
                        .map(|_| rng.region(twin))
                        .collect();
                    let pool =
                        rng.pick(&[Some(0), Some(0), Some(0), Some(0), Some(0), Some(1), None]);
                    let ranges =
                        rng.ranges(twin, &regions, pool.map_or(0, |pool| driver.pools[pool].1));
                    match update(driver, index, &regions, pool, &ranges) {
                        Ok(()) => accepted += 1,
                        Err(_) => refused += 1,
                    }
                }
            }
            if rng.one_in(3) {
                driver.flush();
                driver.check_bound(&mut known);
                check_queries(driver, rng);
            }
        }
        driver.flush();
        (0..3).for_each(|_| driver.drop_resource(0));
        driver
            .pools
            .iter()
            .for_each(|pool| driver.model.drop_pool(pool.0));
        driver.flush();
        assert!(driver.memory.is_empty(), "memory is left");
    }
    assert!(
        accepted > 3000 && refused > 300,
        "{accepted} accepted, {refused} refused"
    );
}

fn whole(count: u32) -> [TileRange; 1] {
    [TileRange::Pool {
        first: PoolTile(0),
        count,
    }]
}

#[test]
fn neighbours_merge_into_few_entries() {
    let driver = &mut Driver::default();
    driver.add_pool(16384);
    driver.add_image([16384, 16384, 1], 1, 1, None);
    driver.add_image([128, 128, 64], 1, 1, None);
    let id = driver.resources[0].id;

    update(driver, 0, &[Region::All], Some(0), &whole(16384)).unwrap();
    assert_eq!(driver.flush(), 16, "one for each chunk");
    update(driver, 0, &[Region::All], Some(0), &whole(16384)).unwrap();
    assert_eq!(driver.flush(), 0);
    let rest = Region::rect(TileCoord::xy(1, 0), 127, 128);
    driver
        .model
        .copy_mappings(
            &mut NoHost,
            PoolRule::One,
            id,
            TileCoord::xy(0, 0),
            id,
            rest,
            MappingFlags::empty(),
        )
        .unwrap();
    assert_eq!(driver.flush(), 128, "one for each row");
    update(
        driver,
        0,
        &[Region::All],
        None,
        &[TileRange::Null { count: 16384 }],
    )
    .unwrap();
    assert_eq!(driver.flush(), 1);
    update(driver, 1, &[Region::All], Some(0), &whole(64)).unwrap();
    assert_eq!(driver.flush(), 1, "a volume merges along z too");
}

#[test]
fn an_error_names_the_argument_the_index_and_the_limit() {
    let driver = &mut Driver::default();
    driver.add_pool(8);
    driver.add_image([512, 512, 1], 1, 1, None);
    let tile = |x| Region::tile(TileCoord::xy(x, 0));
    let mut message = |regions: &[Region], ranges: &[TileRange]| {
        update(driver, 0, regions, Some(0), ranges)
            .unwrap_err()
            .to_string()
    };

    assert_eq!(
        message(&[tile(0), tile(4)], &whole(2)),
        "regions[1].x is 4, but can be at most 3"
    );
    assert_eq!(
        message(&[Region::rect(TileCoord::xy(0, 3), 1, 2)], &whole(2)),
        "regions[0].height is 2, but can be at most 1"
    );
    assert_eq!(
        message(&[tile(0)], &whole(2)),
        "ranges.tiles is 2, but must be 1"
    );
    let ranges = [
        TileRange::Skip { count: 1 },
        TileRange::Reuse {
            tile: PoolTile(8),
            count: 1,
        },
    ];
    assert_eq!(
        message(&[tile(0), tile(1)], &ranges),
        "ranges[1].tile is 8, but can be at most 7"
    );
    assert_eq!(
        message(&[Region::All], &whole(16)),
        "ranges[0].count is 16, but can be at most 8"
    );
    assert_eq!(Error::OutOfMemory.hresult().cast_unsigned(), 0x8007_000E);
}
