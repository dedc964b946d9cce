//! Tiles that are shared outside the render area, and within it.

use tilebind::{
    Error, MappingFlags, PoolTile, Region, RenderTarget, StalePolicy, TileCoord, TiledImage,
};
use tilebind_tests::spy::Call;
use tilebind_tests::{Fixture, Test, tests};

use crate::support::*;

pub fn tests() -> Vec<Test> {
    tests![on targets();
        a_rendered_tile_is_carried_to_a_shader_once,
        a_rendered_tile_is_carried_to_the_runtimes_copies,
        a_rendered_tile_is_carried_to_each_of_several_readers,
        rendered_packed_mips_are_carried,
        nothing_is_carried_to_a_tile_that_was_rewritten,
        a_carry_costs_the_rendering_mapping_nothing,
        a_rendered_tile_survives_a_scroll,
        a_rendered_tile_outlives_its_image,
        a_tile_whose_rendering_mapping_is_gone_is_refused,
        a_preserved_tile_survives_eviction,
        duplicates_within_the_render_area_are_refused,
    ]
}

/// The copy into the reading mapping; the one before it goes into the temporary.
fn second_copy() -> impl FnMut(&Call) -> bool {
    let mut copies = 0;
    move |call| {
        copies += u32::from(a_copy(call));
        copies == 2
    }
}

fn painted(scene: &Scene, desc: tilebind::ImageDesc) -> TiledImage {
    let image = scene.image(desc, 0);
    scene.draw(&image, SPOT, 7).unwrap();
    image
}

fn a_rendered_tile_is_carried_to_a_shader_once(fixture: &Fixture) {
    both_ways(fixture, second_copy(), |scene| {
        let (image, reader, rooms) = (
            scene.image(target(2), 0),
            scene.image(target(2), 0),
            [(); 2].map(|()| scene.room(SPOT)),
        );
        scene.frame(|frame| {
            frame
                .draw(&[RenderTarget::new(&image)], [0, 0, 256, 128], 7)
                .unwrap();
            scene
                .on_trial(|| frame.prepare(&reader, SPOT, tilebind::Access::COMPUTE_READ))
                .unwrap();
            assert_eq!(
                recorded(|| rooms
                    .iter()
                    .for_each(|room| frame.load(&reader, SPOT, room).unwrap())),
                []
            );
        });
        assert_eq!(
            scene.device.stats().temporary_bytes,
            1 << 16,
            "the other tile is never read"
        );
        rooms.iter().all(|room| holds(room, 7))
    });
    take_whole_view_messages(fixture, &["rendered-alias-read"]);
}

fn a_rendered_tile_is_carried_to_the_runtimes_copies(fixture: &Fixture) {
    both_ways(fixture, second_copy(), |scene| {
        let (_image, reader) = (painted(scene, target(1)), scene.image(target(1), 0));
        scene.on_trial(|| scene.shows(&reader, page(0), CLEAR, &[(SPOT, 7)]))
    });
}

fn a_rendered_tile_is_carried_to_each_of_several_readers(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (_image, reader) = (painted(&scene, target(1)), scene.image(target(3), 0));
    scene.reuse(&reader, Region::All, &scene.pool, 0);
    assert!(scene.shows(
        &reader,
        [0, 0, 384, 128],
        CLEAR,
        &[0, 1, 2].map(|x| (shifted(SPOT, x), 7))
    ));
}

fn rendered_packed_mips_are_carried(fixture: &Fixture) {
    both_ways(fixture, second_copy(), |scene| {
        let (image, reader) = (
            scene.image(target(1).all_mips(), 0),
            scene.image(target(1).all_mips(), 0),
        );
        scene
            .frame(|frame| frame.draw(&[RenderTarget::new(&image).mip(2)], SPOT, 7))
            .unwrap();
        scene.on_trial(|| scene.read(&reader, 2, [0, 0, 32, 32]))
            == picture([0, 0, 32, 32], CLEAR, &[(SPOT, 7)])
    });
}

fn nothing_is_carried_to_a_tile_that_was_rewritten(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (image, other) = (painted(&scene, target(1)), scene.image(target(1), 0));
    scene.fill(&other, page(0), 3);
    assert!(scene.shows(&other, page(0), 3, &[]) && scene.shows(&image, page(0), 3, &[]));
    assert_eq!(scene.device.stats().temporary_bytes, 0);
}

fn a_carry_costs_the_rendering_mapping_nothing(fixture: &Fixture) {
    both_ways(fixture, second_copy(), |scene| {
        let (image, reader, more) = (
            painted(scene, target(1)),
            scene.image(target(1), 0),
            [64, 64, 8, 8],
        );
        assert!(scene.shows(&reader, SPOT, 7, &[]));
        scene.on_trial(|| scene.draw(&image, more, 8)).unwrap();
        scene.shows(&reader, page(0), CLEAR, &[(SPOT, 7), (more, 8)])
    });
}

fn a_rendered_tile_survives_a_scroll(fixture: &Fixture) {
    for flush_first in [false, true] {
        both_ways(fixture, second_copy(), |scene| {
            let image = scene.image(target(3), 0);
            (0..3).for_each(|x| scene.draw(&image, page(x), x + 1).unwrap());
            let rest = Region::rect(TileCoord::xy(1, 0), 2, 1);
            scene
                .copy_tile_mappings(
                    &image,
                    TileCoord::xy(0, 0),
                    &image,
                    rest,
                    MappingFlags::empty(),
                )
                .unwrap();
            scene.unmap(&image, tile(2));
            scene.on_trial(|| {
                if flush_first {
                    scene.flush().unwrap();
                }
                scene.shader_sees(&image, [0, 0, 384, 128], 0, &[(page(0), 2), (page(1), 3)])
            })
        });
    }
}

fn a_rendered_tile_outlives_its_image(fixture: &Fixture) {
    both_ways(fixture, second_copy(), |scene| {
        let (image, heir) = (painted(scene, target(1)), scene.image(target(1), 0));
        drop(image);
        scene.on_trial(|| scene.wait_idle()).unwrap();
        assert_eq!(scene.device.stats().address_bytes, 1 << 16);
        scene.shader_sees(&heir, page(0), CLEAR, &[(SPOT, 7)])
    });
}

fn evict_and_return(scene: &Scene, image: &TiledImage) {
    scene.unmap(image, Region::All);
    scene.flush().unwrap();
    scene.map(image, tile(1), &scene.pool, 0);
}

fn a_tile_whose_rendering_mapping_is_gone_is_refused(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let image = painted(&scene, target(2));
    evict_and_return(&scene, &image);
    let result = scene.read_tiles(&image, Region::All);
    assert!(
        matches!(&result, Err(Error::RenderedMappingGone { tile }) if tile.coord == TileCoord::xy(1, 0))
    );
    scene.draw(&image, shifted(SPOT, 1), 8).unwrap();
    assert!(scene.shows(&image, page(1), CLEAR, &[(shifted(SPOT, 1), 8)]));
    assert_eq!(scene.device.stats().temporary_bytes, 0);
}

fn a_preserved_tile_survives_eviction(fixture: &Fixture) {
    both_ways(fixture, second_copy(), |scene| {
        let image = painted(scene, target(2));
        image.set_stale_policy(StalePolicy::Preserve).unwrap();
        scene.on_trial(|| evict_and_return(scene, &image));
        let kept = scene.shader_sees(&image, page(1), CLEAR, &[(shifted(SPOT, 1), 7)]);
        scene.draw(&image, [200, 0, 8, 8], 8).unwrap();
        kept && scene.shows(
            &image,
            page(1),
            CLEAR,
            &[(shifted(SPOT, 1), 7), ([200, 0, 8, 8], 8)],
        )
    });
}

fn duplicates_within_the_render_area_are_refused(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (image, other) = (
        scene.image(target(3).name("a"), 4),
        scene.image(target(3).name("b"), 8),
    );
    scene.map(&image, tile(2), &scene.pool, 4);
    scene.map(&other, tile(0), &scene.pool, 5);
    scene.flush().unwrap();
    scene.frame(|frame| {
        let mut errors = Vec::new();
        let calls = recorded(|| {
            errors.extend(frame.draw(&[RenderTarget::new(&image)], [127, 0, 130, 1], 7).err());
            errors.extend(frame.draw(&[RenderTarget::new(&image), RenderTarget::new(&other)], [0, 0, 256, 8], 7).err());
        });
        assert_eq!(calls, []);
        let Error::DuplicateInRenderArea(found) = &errors[0] else { panic!("{errors:?}") };
        assert_eq!((found.first.coord.x, found.second.coord.x, found.mapping.tile), (0, 2, PoolTile(4)));
        let expected = r#"tile (1, 0, 0) of subresource 0 of "a" and tile (0, 0, 0) of subresource 0 of "b" share pool tile 5"#;
        assert!(errors[1].to_string().contains(expected), "{}", errors[1]);
        // One texel less, and the duplicate is outside.
        frame.draw(&[RenderTarget::new(&image)], [127, 0, 129, 1], 7).unwrap();
    });
    assert!(scene.shows(
        &image,
        [0, 0, 384, 128],
        CLEAR,
        &[([127, 0, 129, 1], 7), ([383, 0, 1, 1], 7)]
    ));
}
