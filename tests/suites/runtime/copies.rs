use ash::vk;
use tilebind::{BufferSlice, Error, ImageDesc, Region, TILE_BYTES, TexelBox, TileCoord};
use tilebind_tests::random::Rng;
use tilebind_tests::{Fixture, Rig, Test, tests};

use tilebind_tests::tiles::*;

pub fn tests() -> Vec<Test> {
    tests![on everywhere();
        null_tiles_read_zero_and_drop_writes,
        tiles_go_both_ways_through_a_renderers_buffer,
        a_tile_is_rows_at_the_full_pitch,
        staged_uploads_skip_the_copy,
        odd_boxes_of_16_bit_depth_copy_whole,
        packed_mips_take_texels_but_not_tiles,
        bad_copies_are_refused,
    ]
}

fn null_tiles_read_zero_and_drop_writes(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.device.create_pool("pool", 8).unwrap();
    let (images, buffers) = (
        [row(&rig, 3), row(&rig, 3)],
        [buffer(&rig, 3), buffer(&rig, 3)],
    );
    for (first, [a, b]) in [
        (0, [&*images[0], &*images[1]]),
        (4, [&*buffers[0], &*buffers[1]]),
    ] {
        rig.map(a, tile(1), &pool, first);
        write(&rig, a, Region::All, &[1, 2, 3]);
        assert_eq!(tags(&rig, a), [0, 2, 0]);

        rig.map(b, run(0, 2), &pool, first + 1);
        write(&rig, b, Region::All, &[4, 5, 6]);
        rig.copy_resource(b, a).unwrap();
        assert_eq!(tags(&rig, b), [0, 2, 0]);
        rig.unmap(a, Region::All);
        assert_eq!(tags(&rig, a), [0, 0, 0]);
    }
}

fn tiles_go_both_ways_through_a_renderers_buffer(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image) = (rig.device.create_pool("pool", 4).unwrap(), row(&rig, 5));
    rig.map(&image, run(0, 4), &pool, 0);
    let host = rig.gpu.host_buffer(&[1, 2, 3, 4].map(pattern).concat());
    let from = |tile: u64| BufferSlice {
        buffer: host.raw,
        offset: tile * TILE_BYTES,
        size: (4 - tile) * TILE_BYTES,
    };
    unsafe {
        rig.copy_buffer_to_tiles(&image, run(0, 3), from(1))
            .unwrap();
        // Each of these needs what the one before left in the buffer or the image.
        rig.copy_tiles_to_buffer(from(1), &image, tile(2)).unwrap();
        rig.copy_buffer_to_tiles(&image, tile(3), from(1)).unwrap();
        rig.copy_tiles_to_buffer(from(2), &image, run(3, 2))
            .unwrap();
    }
    assert_eq!(tags(&rig, &image), [2, 3, 4, 4, 0]);
    assert_eq!(tags_of(&host.read()), [1, 4, 4, 0]);
}

fn a_tile_is_rows_at_the_full_pitch(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let image = rig
        .device
        .create_image(&ImageDesc::new_2d(vk::Format::R32_UINT, 200, 130))
        .unwrap();
    if image.tiling().standard_mips() == 0 {
        return assert!(
            fixture
                .target
                .emulation
                .is_some_and(|profile| profile.contains("aligned-mips"))
        );
    }
    let pool = rig.device.create_pool("pool", 4).unwrap();
    rig.map(&image, Region::All, &pool, 0);
    let texel = |x: u32, y: u32| if x < 200 && y < 130 { y << 16 | x } else { 0 };
    let texels: Vec<_> = (0..130)
        .flat_map(|y| (0..200).flat_map(move |x| texel(x, y).to_le_bytes()))
        .collect();
    rig.update_texels(&image, TexelBox::rect(0, [0, 0], [200, 130]), &texels)
        .unwrap();

    let column = Region::rect(TileCoord::xy(1, 0), 1, 2);
    let expected: Vec<_> = (0..256)
        .flat_map(|y| (128..256).flat_map(move |x| texel(x, y).to_le_bytes()))
        .collect();
    assert!(rig.read_tiles(&image, column).unwrap() == expected);
}

fn staged_uploads_skip_the_copy(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image) = (rig.device.create_pool("pool", 2).unwrap(), row(&rig, 2));
    rig.map(&image, Region::All, &pool, 0);
    let mut early = rig.stage(TILE_BYTES).unwrap();
    early.copy_from_slice(&pattern(1));
    write(&rig, &image, Region::All, &[8, 9]);
    rig.wait_idle().unwrap();
    write(&rig, &image, Region::All, &[6, 7]);

    assert!(matches!(
        rig.update_tiles_staged(&image, Region::All, &mut early),
        Err(Error::Mismatch { .. })
    ));
    rig.update_tiles_staged(&image, tile(0), &mut early)
        .unwrap();
    assert!(early.is_empty());
    assert_eq!(tags(&rig, &image), [1, 7]);
    drop(early);
    let before = rig.device.stats().internal_bytes;
    rig.trim();
    assert!(before - rig.device.stats().internal_bytes >= 8 << 20);
}

fn odd_boxes_of_16_bit_depth_copy_whole(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let image = rig
        .device
        .create_image(&ImageDesc::new_2d(vk::Format::D16_UNORM, 512, 256))
        .unwrap();
    let pool = rig.device.create_pool("pool", 4).unwrap();
    rig.map(&image, Region::All, &pool, 0);
    let (texels, data) = (
        TexelBox::rect(0, [251, 125], [11, 7]),
        Rng(1).bytes(11 * 7 * 2),
    );
    rig.update_texels(&image, texels, &data).unwrap();
    assert_eq!(rig.read_texels(&image, texels).unwrap(), data);
    assert_eq!(
        rig.read_texels(&image, TexelBox::rect(0, [256, 131], [2, 1]))
            .unwrap(),
        data[142..146]
    );
}

fn packed_mips_take_texels_but_not_tiles(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let image = rig
        .device
        .create_image(
            &ImageDesc::new_2d(vk::Format::R32_UINT, 256, 256)
                .all_mips()
                .layers(2),
        )
        .unwrap();
    let Some(packed) = image.tiling().packed_mips() else {
        return assert_eq!(fixture.target.emulation, None);
    };
    let error = rig.read_tiles(&image, Region::All).unwrap_err().to_string();
    assert!(error.starts_with("region holds packed mips"), "{error}");

    // Any packed subresource names its layer's packed tiles, which may lie anywhere in the pool.
    let pool = rig.device.create_pool("pool", 2 * packed.tiles).unwrap();
    let (small, mut left) = (TexelBox::rect(9 + 7, [0, 0], [2, 2]), pool.tiles());
    for (layer, x) in [1, 0]
        .into_iter()
        .flat_map(|layer| (0..packed.tiles).map(move |x| (layer, x)))
    {
        if layer == 1 && x == 1 {
            assert!(
                rig.read_texels(&image, small)
                    .unwrap_err()
                    .to_string()
                    .contains("only some")
            );
        }
        left -= 1;
        rig.map(
            &image,
            Region::tile(TileCoord::new(x, 0, 0, layer * 9 + 8)),
            &pool,
            left,
        );
    }
    rig.update_texels(&image, small, &pattern(5)[..16]).unwrap();
    rig.copy_region(&image, TexelBox::rect(6, [1, 2], [2, 2]), &image, small)
        .unwrap();
    assert_eq!(
        rig.read_texels(&image, TexelBox::rect(6, [1, 2], [2, 2]))
            .unwrap(),
        pattern(5)[..16]
    );
    assert_eq!(rig.device.stats().temporary_bytes, 0);
}

fn bad_copies_are_refused(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image, buffer) = (
        rig.device.create_pool("pool", 2).unwrap(),
        row(&rig, 2),
        buffer(&rig, 2),
    );
    let blocks = rig
        .device
        .create_image(&ImageDesc::new_2d(
            vk::Format::BC1_RGBA_UNORM_BLOCK,
            512,
            256,
        ))
        .unwrap();
    rig.map(&image, Region::All, &pool, 0);
    write(&rig, &image, Region::All, &[1, 2]);
    let host = rig.gpu.host_buffer(&pattern(3));
    let slice = |offset, size| BufferSlice {
        buffer: host.raw,
        offset,
        size,
    };
    let rect = |x, width| TexelBox::rect(0, [x, 0], [width, 4]);
    for (result, message) in [
        (
            rig.update_tiles(&image, Region::All, &pattern(3)),
            "data.len is 65536, but must be 131072",
        ),
        (
            rig.update_tiles(&image, run(1, 2), &[]),
            "region.count is 2, but can be at most 1",
        ),
        (
            rig.update_texels(&image, rect(250, 7), &[]),
            "texels.extent[0] is 7, but can be at most 6",
        ),
        (
            rig.update_texels(&blocks, rect(2, 4), &[0; 8]),
            "texels.offset[0] is 2, but must be a multiple of 4",
        ),
        (
            rig.copy_region(&image, rect(0, 4), &image, rect(0, 5)),
            "dest_box.extent[0] is 4, but must be 5",
        ),
        (
            rig.copy_resource(&image, &buffer),
            "dest differs from the source",
        ),
        (
            unsafe { rig.copy_buffer_to_tiles(&image, tile(0), slice(0, 100)) },
            "buffer.size is 100, but must be 65536",
        ),
        (
            unsafe { rig.copy_buffer_to_texels(&image, rect(0, 1), slice(2, 100)) },
            "buffer.offset is 2, but must be a multiple of 4",
        ),
    ] {
        let error = result.unwrap_err();
        assert!(error.to_string().starts_with(message), "{error}");
        assert_eq!(error.hresult().cast_unsigned(), 0x8007_0057);
    }
    assert_eq!(tags(&rig, &image), [1, 2]);
}
