use ash::vk::{self, Format, ImageUsageFlags as Usage};
use tilebind::{BufferDesc, Error, ImageDesc, Region, Resource, TILE_BYTES, TexelBox, TileCoord};
use tilebind_tests::random::Rng;
use tilebind_tests::{Fixture, Rig, Test, tests};

use tilebind_tests::tiles::*;

pub fn tests() -> Vec<Test> {
    let mut all = tests![on everywhere(); a_buffer_of_any_size_holds_its_bytes, null_tiles_can_be_backed_with_zeros];
    all.extend(tests![
        bad_descriptions_are_refused,
        address_space_is_counted
    ]);
    let flat = |format| ImageDesc::new_2d(format, 600, 300).all_mips();
    let depth = |format| flat(format).usage(Usage::DEPTH_STENCIL_ATTACHMENT);
    let cube = ImageDesc::new_2d(Format::R8G8B8A8_UNORM, 128, 128)
        .all_mips()
        .layers(6)
        .flags(vk::ImageCreateFlags::CUBE_COMPATIBLE);
    for (name, desc) in [
        ("8_bits", flat(Format::R8_UINT)),
        (
            "128_bits",
            ImageDesc::new_2d(Format::R32G32B32A32_UINT, 150, 70).all_mips(),
        ),
        (
            "array",
            ImageDesc::new_2d(Format::R32_UINT, 256, 256)
                .all_mips()
                .layers(3),
        ),
        ("cube", cube),
        (
            "tiny",
            ImageDesc::new_2d(Format::R32_UINT, 5, 3)
                .all_mips()
                .layers(2),
        ),
        (
            "volume",
            ImageDesc::new_3d(Format::R32_UINT, 70, 40, 36).all_mips(),
        ),
        (
            "bc1",
            ImageDesc::new_2d(Format::BC1_RGBA_UNORM_BLOCK, 1100, 520).all_mips(),
        ),
        ("bc7", flat(Format::BC7_UNORM_BLOCK).layers(2)),
        ("d16", depth(Format::D16_UNORM)),
        ("d32", depth(Format::D32_SFLOAT)),
        (
            "resting_read_only",
            flat(Format::R16_UINT).layout(vk::ImageLayout::SHADER_READ_ONLY_OPTIMAL),
        ),
    ] {
        let name = format!("runtime::resources::every_mip_follows_its_mapping::{name}");
        all.push(Test::new(name, &everywhere(), move |fixture| {
            every_mip_follows_its_mapping(fixture, &desc)
        }));
    }
    all
}

fn subresources(resource: &Resource) -> impl Iterator<Item = TexelBox> {
    let tiling = resource.tiling();
    (0..tiling.mips() * tiling.layers())
        .map(|subresource| tiling.subresource_box(subresource).unwrap())
}

fn every_mip_follows_its_mapping(fixture: &Fixture, desc: &ImageDesc) {
    let rig = Rig::new(fixture);
    let (image, twin) = (
        rig.device.create_image(desc).unwrap(),
        rig.device.create_image(desc).unwrap(),
    );
    let pool = rig
        .device
        .create_pool("pool", image.tiling().tile_count() + 1)
        .unwrap();
    let data = |texels: TexelBox| {
        let mut bytes =
            Rng(texels.subresource.into()).bytes(image.tiling().bytes_in(texels).unwrap());
        if desc.format == Format::D32_SFLOAT {
            bytes
                .iter_mut()
                .skip(3)
                .step_by(4)
                .for_each(|top| *top = 0x3E);
        }
        bytes
    };
    rig.map(&image, Region::All, &pool, 1);
    subresources(&image)
        .for_each(|texels| rig.update_texels(&image, texels, &data(texels)).unwrap());

    // The data goes to the twin with the memory, and the image is left NULL.
    rig.copy_tile_mappings(
        &twin,
        TileCoord::default(),
        &image,
        Region::All,
        Default::default(),
    )
    .unwrap();
    rig.unmap(&image, Region::All);
    for texels in subresources(&image) {
        assert!(
            rig.read_texels(&twin, texels).unwrap() == data(texels),
            "{texels:?}"
        );
    }
    let last = subresources(&image).last().unwrap();
    assert!(
        rig.read_texels(&image, last)
            .unwrap()
            .iter()
            .all(|&byte| byte == 0)
    );
}

fn a_buffer_of_any_size_holds_its_bytes(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.device.create_pool("pool", 3).unwrap();
    for size in [1, 65_535, 65_537, 3 * 65_536] {
        let buffer = rig.device.create_buffer(&BufferDesc::new(size)).unwrap();
        assert_eq!(
            (
                u64::from(buffer.tiling().tile_count()),
                buffer.tiling().tile_shape()
            ),
            (size.div_ceil(TILE_BYTES), [65_536, 1, 1])
        );
        rig.map(&buffer, Region::All, &pool, 0);
        let (all, data) = (TexelBox::bytes(0, size), Rng(size).bytes(size));
        rig.update_texels(&buffer, all, &data).unwrap();
        assert!(rig.read_texels(&buffer, all).unwrap() == data);
    }
}

fn null_tiles_can_be_backed_with_zeros(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let pool = rig.device.create_pool("pool", 2).unwrap();
    let image = rig
        .device
        .create_image(&row_desc(4).zero_null_tiles(true))
        .unwrap();
    let entries: usize = binds(&rig).iter().sum();
    assert!(
        rig.device.capabilities().strict_null_tiles || entries >= 5,
        "the zero tile, and each NULL tile"
    );

    rig.map(&image, run(1, 2), &pool, 0);
    write(&rig, &image, Region::All, &[1, 2, 3, 4]);
    rig.unmap(&image, tile(2));
    let seen = rig.gpu.host_buffer(&[9; 4 * TILE]);
    rig.frame(|commands| raw_read(&rig, commands, &image, seen.raw));
    assert_eq!(tags_of(&seen.read()), [0, 2, 0, 0]);
    assert_eq!(image.mapping(TileCoord::xy(2, 0)), Ok(None));
}

fn bad_descriptions_are_refused(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let plain = ImageDesc::new_2d(Format::R32_UINT, 256, 256);
    let cube = plain.flags(vk::ImageCreateFlags::CUBE_COMPATIBLE);
    let depth = tilebind::StalePolicy::Clear(tilebind::ClearValue::Depth(1.0));
    for (desc, message) in [
        (ImageDesc::new_2d(Format::R32_UINT, 0, 1), "desc.width is 0"),
        (
            ImageDesc::new_2d(Format::R32_UINT, 1, 100_000),
            "desc.height is 100000, but can be at most",
        ),
        (
            ImageDesc::new_2d(Format::D24_UNORM_S8_UINT, 1, 1),
            "unsupported: format D24_UNORM_S8_UINT",
        ),
        (plain.mips(10), "desc.mips is 10, but can be at most 9"),
        (plain.layers(0), "desc.layers is 0"),
        (
            plain.samples(vk::SampleCountFlags::from_raw(3)),
            "unsupported",
        ),
        (
            cube.layers(7),
            "desc.layers is 7, but must be a multiple of 6",
        ),
        (plain.usage(Usage::TRANSIENT_ATTACHMENT), "desc.usage"),
        (
            plain.usage(Usage::STORAGE).zero_null_tiles(true),
            "desc.zero_null_tiles is for read-only",
        ),
        (
            plain.layout(vk::ImageLayout::COLOR_ATTACHMENT_OPTIMAL),
            "desc.layout",
        ),
        (
            plain.usage(Usage::COLOR_ATTACHMENT).stale_policy(depth),
            "stale_policy clears depth",
        ),
    ] {
        let error = rig.device.create_image(&desc).unwrap_err().to_string();
        assert!(error.starts_with(message), "{error}");
    }
    for size in [0, u64::MAX, 1 << 41] {
        let error = rig
            .device
            .create_buffer(&BufferDesc::new(size))
            .unwrap_err();
        assert!(error.to_string().starts_with("desc.size is"), "{error}");
    }
    assert_eq!(rig.device.stats().address_bytes, 0);
}

fn address_space_is_counted(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let desc = BufferDesc::new(1 << 29);
    let room = (rig.device.capabilities().address_space / desc.size).min(8);
    let mut buffers: Vec<_> = (0..room)
        .map(|_| rig.device.create_buffer(&desc).unwrap())
        .collect();
    assert_eq!(rig.device.stats().address_bytes, room * desc.size);
    if room < 8 {
        assert_eq!(
            rig.device.create_buffer(&desc).err(),
            Some(Error::OutOfMemory)
        );
    }
    buffers.pop();
    rig.device.create_buffer(&desc).unwrap();
}
