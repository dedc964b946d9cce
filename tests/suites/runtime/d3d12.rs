use std::time::Duration;

use tilebind::d3d11::{MappingArrays, TILE_RANGE_NULL};
use tilebind::d3d12::{self, CommandQueue};
use tilebind::{MappingFlags, PoolTile, Region, Resource, TileCoord, TilePool, TileRange};
use tilebind_tests::{Fixture, Rig, Test, tests};

use tilebind_tests::tiles::*;

pub fn tests() -> Vec<Test> {
    tests![
        a_resource_maps_several_heaps,
        a_dropped_heaps_tiles_can_be_remapped,
        a_heap_is_rounded_up_to_whole_tiles,
        null_defaults_and_copies_keep_other_heaps,
        fences_hold_back_and_follow_mappings
    ]
}

fn map(queue: &CommandQueue, resource: &Resource, x: u32, heap: &TilePool, heap_tile: u32) {
    let range = TileRange::Pool {
        first: PoolTile(heap_tile),
        count: 1,
    };
    queue
        .update_tile_mappings(
            resource,
            &[tile(x)],
            Some(heap),
            &[range],
            MappingFlags::empty(),
        )
        .unwrap();
}

fn a_resource_maps_several_heaps(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (queue, image, other) = (CommandQueue::new(&rig), row(&rig, 2), row(&rig, 3));
    let heaps = [(); 3].map(|()| rig.device.create_pool("heap", 1).unwrap());
    map(&queue, &image, 0, &heaps[0], 0);
    map(&queue, &image, 1, &heaps[1], 0);
    map(&queue, &other, 0, &heaps[2], 0);
    write(&rig, &image, Region::All, &[1, 2]);
    write(&rig, &other, tile(0), &[3]);
    queue
        .copy_tile_mappings(
            &other,
            TileCoord::xy(1, 0),
            &image,
            Region::All,
            MappingFlags::empty(),
        )
        .unwrap();
    assert_eq!(tags(&rig, &other), [3, 1, 2]);

    // Direct3D 11's call goes back to one pool.
    rig.map(&other, tile(0), &heaps[1], 0);
    assert_eq!(tags(&rig, &other), [2, 0, 0]);
}

fn a_dropped_heaps_tiles_can_be_remapped(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (queue, image) = (CommandQueue::new(&rig), row(&rig, 2));
    let (kept, dropped) = (
        rig.device.create_pool("kept", 2).unwrap(),
        rig.device.create_pool("dropped", 5).unwrap(),
    );
    map(&queue, &image, 0, &kept, 0);
    map(&queue, &image, 1, &dropped, 4);
    write(&rig, &image, Region::All, &[1, 2]);
    drop(dropped);
    map(&queue, &image, 1, &kept, 1);
    write(&rig, &image, tile(1), &[3]);
    assert_eq!(tags(&rig, &image), [1, 3]);
    assert_eq!(rig.device.stats().pool_bytes, 2 * tilebind::TILE_BYTES);
}

fn fences_hold_back_and_follow_mappings(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (queue, image, heap) = (
        CommandQueue::new(&rig),
        row(&rig, 2),
        rig.device.create_pool("heap", 1).unwrap(),
    );
    let (start, done) = (Gate::new(&rig), Gate::new(&rig));
    map(&queue, &image, 0, &heap, 0);
    write(&rig, &image, tile(0), &[1]);
    unsafe { queue.wait(start.raw, 1) }.unwrap();
    let range = TileRange::Reuse {
        tile: PoolTile(0),
        count: 1,
    };
    queue
        .update_tile_mappings(
            &image,
            &[tile(1)],
            Some(&heap),
            &[range],
            MappingFlags::NO_OVERWRITE,
        )
        .unwrap();
    unsafe { queue.signal(done.raw, 7) }.unwrap();
    let bind = tilebind_tests::spy::take()
        .into_iter()
        .rfind(|call| matches!(call, tilebind_tests::spy::Call::Bind { .. }));
    assert!(
        matches!(bind, Some(tilebind_tests::spy::Call::Bind { waits: 2, .. })),
        "no promise gets past a fence"
    );

    assert_eq!(
        (
            rig.wait(rig.flush().unwrap(), Duration::from_millis(20)),
            done.value()
        ),
        (Ok(false), 0)
    );
    start.open();
    assert_eq!((tags(&rig, &image), done.value()), (vec![1, 1], 7));
}

fn a_heap_is_rounded_up_to_whole_tiles(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (queue, image) = (CommandQueue::new(&rig), row(&rig, 1));
    let heap = |bytes| d3d12::create_heap(&rig.device, "heap", bytes);
    assert!(heap(0).is_err() && heap(u64::MAX).is_err());
    let heap = heap(tilebind::TILE_BYTES + 1).unwrap();
    map(&queue, &image, 0, &heap, 1);
    write(&rig, &image, tile(0), &[4]);
    assert_eq!((heap.tiles(), tags(&rig, &image)), (2, vec![4]));
}

fn null_defaults_and_copies_keep_other_heaps(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (queue, image, none) = (CommandQueue::new(&rig), row(&rig, 4), MappingFlags::empty());
    let heaps = [4, 1].map(|tiles| rig.device.create_pool("heap", tiles).unwrap());
    let update = |heap, arrays| {
        queue
            .update_tile_mappings_from_arrays(&image, heap, &arrays, none)
            .unwrap()
    };
    let whole = MappingArrays {
        num_regions: 1,
        num_ranges: 1,
        pool_offsets: Some(&[0]),
        ..Default::default()
    };
    update(Some(&heaps[0]), whole);
    let coords = [TileCoord::xy(1, 0), TileCoord::xy(3, 0)];
    update(
        Some(&heaps[1]),
        MappingArrays {
            coords: Some(&coords),
            ..whole
        },
    );
    write(&rig, &image, Region::All, &[1, 2, 3, 4]);

    // Overlapping tiles of two heaps, then a NULL range that names a heap.
    queue
        .copy_tile_mappings(&image, coords[0], &image, run(0, 2), none)
        .unwrap();
    assert_eq!(tags(&rig, &image), [1, 1, 2, 4]);
    update(
        Some(&heaps[1]),
        MappingArrays {
            coords: Some(&coords[1..]),
            range_flags: Some(&[TILE_RANGE_NULL]),
            ..whole
        },
    );
    assert_eq!(tags(&rig, &image), [1, 1, 2, 0]);
}
