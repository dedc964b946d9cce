//! Copies with overlap, and copies into duplicates.

use tilebind::{Region, TexelBox, TiledImage};
use tilebind_tests::random::Rng;
use tilebind_tests::{Fixture, Test, tests};

use crate::renderer::texels;
use crate::support::*;

pub fn tests() -> Vec<Test> {
    tests![on targets();
        an_overlap_in_one_resource_acts_as_through_a_temporary,
        a_hidden_overlap_acts_as_through_a_temporary,
        a_hidden_overlap_of_buffers_acts_as_through_a_temporary,
        no_overlap_takes_no_temporary,
        the_last_whole_tile_wins,
        the_last_part_of_a_tile_wins,
    ]
}

fn noise(scene: &Scene, image: &TiledImage) {
    scene
        .update_tiles(
            image,
            Region::All,
            &Rng(1).bytes(u64::from(image.tiling().tile_count()) << 16),
        )
        .unwrap();
}

fn an_overlap_in_one_resource_acts_as_through_a_temporary(fixture: &Fixture) {
    both_ways(fixture, a_copy, |scene| {
        let (image, from, to) = (
            scene.image(plain(2), 0),
            [0, 0, 200, 100],
            [30, 7, 200, 100],
        );
        noise(scene, &image);
        let expected = scene.read(&image, 0, from);
        scene
            .copy_region(&image, texels(0, to), &image, texels(0, from))
            .unwrap();
        scene.on_trial(|| scene.read(&image, 0, to)) == expected
    });
}

fn a_hidden_overlap_acts_as_through_a_temporary(fixture: &Fixture) {
    both_ways(fixture, a_copy, |scene| {
        let (source, dest, all) = (
            scene.image(plain(3), 0),
            scene.image(plain(3), 1),
            [0, 0, 384, 128],
        );
        noise(scene, &source);
        let expected = scene.read(&source, 0, all);
        scene.copy_resource(&dest, &source).unwrap();
        assert_eq!(
            scene.device.stats().temporary_bytes,
            2 << 16,
            "only the tiles that are overwritten"
        );
        scene.on_trial(|| scene.read(&dest, 0, all)) == expected
    });
}

fn a_hidden_overlap_of_buffers_acts_as_through_a_temporary(fixture: &Fixture) {
    both_ways(fixture, a_copy, |scene| {
        let buffer = scene
            .device
            .create_buffer(&tilebind::BufferDesc::new(2 << 16))
            .unwrap();
        scene.reuse(&buffer, Region::All, &scene.pool, 0);
        let (from, to, data) = (
            TexelBox::bytes(3, 5000),
            TexelBox::bytes(65_536 + 10, 5000),
            Rng(1).bytes(5000),
        );
        scene.update_texels(&buffer, from, &data).unwrap();
        scene.flush().unwrap();
        scene.copy_region(&buffer, to, &buffer, from).unwrap();
        scene.on_trial(|| scene.read_texels(&buffer, to)).unwrap() == data
    });
}

fn no_overlap_takes_no_temporary(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (image, alias, apart) = (
        scene.image(plain(1), 0),
        scene.image(plain(1), 0),
        scene.image(plain(1), 1),
    );
    noise(&scene, &image);
    let [left, middle, right] = [0, 40, 80].map(|x| [x, 0, 40, 128]);
    let expected = scene.read(&image, 0, left);
    scene
        .copy_region(&image, texels(0, middle), &image, texels(0, left))
        .unwrap();
    scene
        .copy_region(&alias, texels(0, right), &image, texels(0, middle))
        .unwrap();
    scene.copy_resource(&apart, &alias).unwrap();
    assert!(scene.read(&apart, 0, right) == expected);
    assert_eq!(scene.device.stats().temporary_bytes, 0);
}

fn the_last_whole_tile_wins(fixture: &Fixture) {
    both_ways(fixture, a_copy, |scene| {
        let (source, dest) = (scene.image(plain(3), 0), scene.image(plain(3), 3));
        scene.reuse(&dest, Region::All, &scene.pool, 3);
        (0..3).for_each(|x| scene.fill(&source, page(x), x + 1));
        scene.flush().unwrap();
        scene.copy_resource(&dest, &source).unwrap();
        let calls = recorded(|| scene.on_trial(|| scene.wait_idle()).unwrap());
        assert!(
            calls.contains(&tilebind_tests::spy::Call::Copy(1)),
            "the tiles that lose are not copied"
        );
        scene.shows(&dest, [0, 0, 384, 128], 3, &[])
    });
}

fn the_last_part_of_a_tile_wins(fixture: &Fixture) {
    both_ways(fixture, a_copy, |scene| {
        let (source, dest, area) = (
            scene.image(plain(2), 0),
            scene.image(plain(2), 2),
            [40, 0, 168, 128],
        );
        scene.reuse(&dest, Region::All, &scene.pool, 2);
        (0..2).for_each(|x| scene.fill(&source, page(x), x + 1));
        scene.flush().unwrap();
        scene
            .copy_region(&dest, texels(0, area), &source, texels(0, area))
            .unwrap();
        scene.on_trial(|| scene.shows(&dest, page(0), 1, &[([0, 0, 80, 128], 2)]))
    });
}
