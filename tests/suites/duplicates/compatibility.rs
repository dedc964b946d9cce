//! Data that crosses between resources of different kinds.

use ash::vk::{self, Format};
use tilebind::{Access, BufferDesc, Contents, Error, ImageDesc, Incompatibility, Region, Result};
use tilebind_tests::random::Rng;
use tilebind_tests::spy::Call;
use tilebind_tests::{Fixture, Test, tests};

use crate::renderer::texels;
use crate::support::*;

pub fn tests() -> Vec<Test> {
    tests![on targets();
        compatible_formats_share_data,
        an_incompatible_read_is_refused,
        zeros_are_shared_between_anything_but_targets,
        a_solid_colour_is_shared_with_packed_mips,
        a_recycled_tile_gets_its_barrier,
        recycling_in_place_gets_its_layout_transition,
        a_targets_tile_can_be_recycled_both_ways,
    ]
}

fn reason<T>(result: Result<T>) -> Option<Incompatibility> {
    match result {
        Err(Error::IncompatibleRead { reason, .. }) => Some(reason),
        other => other.map(|_| None).unwrap(),
    }
}

fn one_tile(format: Format, width: u32, height: u32) -> ImageDesc<'static> {
    ImageDesc::new_2d(format, width, height)
}

fn compatible_formats_share_data(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    for (written, read) in [
        (
            one_tile(Format::R8G8B8A8_UNORM, 128, 128),
            one_tile(Format::R8G8B8A8_UINT, 128, 128),
        ),
        (
            one_tile(Format::B8G8R8A8_UNORM, 128, 128),
            one_tile(Format::R32_UINT, 128, 128),
        ),
        (
            one_tile(Format::R32G32B32A32_UINT, 64, 64),
            one_tile(Format::BC7_UNORM_BLOCK, 256, 256),
        ),
        (
            one_tile(Format::BC1_RGBA_UNORM_BLOCK, 512, 256),
            one_tile(Format::R32G32_UINT, 128, 64),
        ),
    ] {
        let (writer, reader, data) = (
            scene.image(written, 0),
            scene.image(read, 0),
            Rng(written.format.as_raw() as u64).bytes(1 << 16),
        );
        scene.update_tiles(&writer, Region::All, &data).unwrap();
        assert!(
            scene.read_tiles(&reader, Region::All).unwrap() == data,
            "{:?}",
            read.format
        );
    }
}

fn an_incompatible_read_is_refused(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let writer = scene.image(plain(1), 0);
    scene.fill(&writer, page(0), 1);
    for (desc, expected) in [
        (
            one_tile(Format::R16_UINT, 256, 128),
            Incompatibility::Format,
        ),
        (
            ImageDesc::new_3d(Format::R32_UINT, 32, 32, 16),
            Incompatibility::Dimension,
        ),
        (target(1), Incompatibility::TargetUsage),
    ] {
        let reader = scene.image(desc, 0);
        assert_eq!(
            reason(scene.read_tiles(&reader, Region::All)),
            Some(expected)
        );
        assert_eq!(
            reason(scene.frame(|frame| frame.prepare(&reader, SPOT, Access::COMPUTE_SAMPLE))),
            Some(expected)
        );
        let part = texels(0, SPOT);
        let partial_write = scene.update_texels(
            &reader,
            part,
            &vec![0; reader.tiling().bytes_in(part).unwrap() as usize],
        );
        assert_eq!(reason(partial_write), Some(expected));
    }
    assert!(scene.shows(&writer, page(0), 1, &[]));
}

fn zeros_are_shared_between_anything_but_targets(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (image, as_target) = (scene.image(plain(1), 0), scene.image(target(1), 0));
    let buffer = scene
        .device
        .create_buffer(&BufferDesc::new(1 << 16))
        .unwrap();
    scene.map(&buffer, Region::All, &scene.pool, 0);
    scene.fill(&image, page(0), 1);
    scene
        .update_tiles(&buffer, Region::All, &[0; 1 << 16])
        .unwrap();
    assert!(scene.shows(&image, page(0), 0, &[]));
    assert_eq!(
        reason(scene.read_tiles(&as_target, Region::All)),
        Some(Incompatibility::TargetUsage)
    );

    // The runtime does not look into staging memory, so it has to be told.
    let mut upload = scene.stage(1 << 16).unwrap();
    upload.fill(0);
    scene
        .update_tiles_staged(&buffer, Region::All, &mut upload)
        .unwrap();
    assert_eq!(
        reason(scene.read_tiles(&image, Region::All)),
        Some(Incompatibility::Dimension)
    );
    scene
        .declare_contents(&buffer, Region::All, Contents::Zeros)
        .unwrap();
    assert!(scene.shows(&image, page(0), 0, &[]));
}

fn a_solid_colour_is_shared_with_packed_mips(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (writer, small) = (
        scene.image(plain(1), 0),
        scene.image(one_tile(Format::R32_UINT, 32, 32).all_mips(), 0),
    );
    scene.reuse(&small, Region::All, &scene.pool, 0);
    scene.fill(&writer, page(0), 5);
    assert_eq!(scene.read(&small, 3, [0, 0, 4, 4]), [5; 16]);
    scene.fill(&writer, SPOT, 6);
    let expected = small
        .tiling()
        .packed_mips()
        .map(|_| Incompatibility::Packing);
    assert_eq!(
        reason(scene.read_texels(&small, texels(3, [0, 0, 4, 4]))),
        expected
    );
}

fn a_recycled_tile_gets_its_barrier(fixture: &Fixture) {
    both_ways(fixture, a_barrier, |scene| {
        let (image, buffer) = (
            scene.image(plain(1), 0),
            scene
                .device
                .create_buffer(&BufferDesc::new(1 << 16))
                .unwrap(),
        );
        scene.map(&buffer, Region::All, &scene.pool, 0);
        scene.frame(|frame| unsafe {
            frame.store(&image, page(0), 1).unwrap();
            let uses = [tilebind::Use::new(
                &buffer,
                tilebind::Area::All,
                Access::TRANSFER_WRITE,
            )];
            let calls =
                recorded(|| drop(scene.on_trial(|| scene.prepare_access(frame.commands, &uses))));
            assert_eq!(
                calls,
                [Call::Barrier(Access::COMPUTE_WRITE, Access::TRANSFER_WRITE)]
            );
            scene
                .gpu
                .device
                .cmd_fill_buffer(frame.commands, buffer.raw(), 0, vk::WHOLE_SIZE, 2);
        });
        words(&scene.read_tiles(&buffer, Region::All).unwrap()) == [2; 1 << 14]
    });
}

fn a_targets_tile_can_be_recycled_both_ways(fixture: &Fixture) {
    both_ways(fixture, a_clear, |scene| {
        let (canvas, texture) = (
            scene.image(target(1), 0),
            scene.image(one_tile(Format::R8_UINT, 256, 256), 0),
        );
        scene.draw(&canvas, SPOT, 7).unwrap();
        let data = Rng(1).bytes(1 << 16);
        scene.update_tiles(&texture, Region::All, &data).unwrap();
        assert!(scene.read_tiles(&texture, Region::All).unwrap() == data);
        scene.on_trial(|| scene.draw(&canvas, SPOT, 8)).unwrap();
        scene.shows(&canvas, page(0), CLEAR, &[(SPOT, 8)])
    });
}

fn recycling_in_place_gets_its_layout_transition(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (image, buffer) = (
        scene.image(plain(3).layers(2), 0),
        scene
            .device
            .create_buffer(&BufferDesc::new(2 << 16))
            .unwrap(),
    );
    scene.map(&buffer, Region::All, &scene.pool, 4);
    let (first, second) = (Rng(1).bytes(6 << 16), Rng(2).bytes(2 << 16));
    scene.update_tiles(&image, Region::All, &first).unwrap();
    scene.update_tiles(&buffer, Region::All, &second).unwrap();
    let discards = |x| {
        let calls = recorded(|| {
            scene
                .update_tiles(
                    &image,
                    Region::tile(tilebind::TileCoord::new(x, 0, 0, 1)),
                    &first[..1 << 16],
                )
                .unwrap();
            scene.wait_idle().unwrap();
        });
        calls
            .into_iter()
            .filter(|call| matches!(call, Call::Discard(..)))
            .collect::<Vec<_>>()
    };
    assert_eq!(discards(1), [Call::Discard(0, 1)]);
    assert_eq!(
        scene.device.stats().temporary_bytes,
        2 << 16,
        "one tile of the image's, and one of the buffer's"
    );
    assert!(
        scene
            .read_tiles(&image, tilebind_tests::tiles::run(0, 5))
            .unwrap()
            == [&first[..4 << 16], &first[..1 << 16]].concat()
    );
    assert!(scene.read_tiles(&buffer, tile(1)).unwrap() == second[1 << 16..]);

    // A tile that is mapped after the other write needs none.
    let last = Region::tile(tilebind::TileCoord::new(2, 0, 0, 1));
    scene.unmap(&image, last);
    scene.flush().unwrap();
    scene.map(&image, last, &scene.pool, 5);
    assert_eq!(discards(2), []);
}
