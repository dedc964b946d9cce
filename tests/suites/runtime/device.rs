use std::sync::{Arc, Mutex};

use ash::vk;
use tilebind::gpu_allocator::vulkan::{Allocator, AllocatorCreateDesc};
use tilebind::{
    BufferDesc, Device, Error, HeadlessDesc, ImageDesc, MappingFlags, Region, Requirements,
    TILE_BYTES, Tier,
};
use tilebind_tests::{Fixture, Rig, Test, matrix, tests};

use tilebind_tests::tiles::*;

pub fn tests() -> Vec<Test> {
    let mut all = tests![
        the_format_query_agrees_with_creation,
        the_tier_follows_the_driver,
        a_renderers_allocator_holds_the_pool,
        a_missing_feature_is_named,
        handles_of_another_device_are_refused,
        objects_carry_their_names,
    ];
    all.extend(tests![on [matrix::LAVAPIPE]; a_headless_device_works]);
    all.extend(tests![on [matrix::BARE_SWIFTSHADER]; no_sparse_queue_is_unsupported]);
    all
}

fn a_headless_device_works(_: &Fixture) {
    let messages = Arc::new(Mutex::new(Vec::new()));
    let heard = messages.clone();
    let listen = move |id: &str, _: &str| heard.lock().unwrap().push(id.to_owned());
    let device = Device::headless(
        &HeadlessDesc::default()
            .validation(true)
            .messenger(Arc::new(listen)),
    )
    .unwrap();
    let (pool, image) = (
        device.create_pool("pool", 1).unwrap(),
        device.create_image(&row_desc(2)).unwrap(),
    );
    let range = tilebind::TileRange::Pool {
        first: tilebind::PoolTile(0),
        count: 1,
    };
    device
        .context()
        .update_tile_mappings(
            &image,
            &[tile(1)],
            Some(&pool),
            &[range],
            MappingFlags::empty(),
        )
        .unwrap();
    device
        .context()
        .update_tiles(&image, tile(1), &pattern(7))
        .unwrap();
    assert_eq!(
        tags_of(&device.context().read_tiles(&image, Region::All).unwrap()),
        [0, 7]
    );
    assert!(messages.lock().unwrap().is_empty());

    // The leak shows that the layer was listening.
    unsafe { device.raw().create_fence(&Default::default(), None) }.unwrap();
    drop((device, pool, image));
    assert_eq!(
        *messages.lock().unwrap(),
        ["VUID-vkDestroyDevice-device-05137"]
    );
}

fn no_sparse_queue_is_unsupported(fixture: &Fixture) {
    let gpu = Arc::new(fixture.gpu());
    let queried = unsafe { Requirements::query(&gpu.instance, gpu.physical) }.err();
    let adopted = Rig::adopt(gpu, |desc| desc).err();
    let headless = Device::headless(
        &HeadlessDesc::default()
            .device_name("SwiftShader")
            .validation(true),
    )
    .err();
    for error in [queried, adopted, headless].map(Option::unwrap) {
        assert!(
            error.to_string().starts_with("unsupported: SwiftShader"),
            "{error}"
        );
        assert!(
            error.to_string().ends_with("has no sparse binding queue"),
            "{error}"
        );
        assert_eq!(error.hresult().cast_unsigned(), 0x887A_0004);
    }
}

fn a_missing_feature_is_named(fixture: &Fixture) {
    let result = Rig::adopt(Arc::new(fixture.gpu()), |mut desc| {
        desc.features.sparse_residency_aliased = vk::FALSE;
        desc
    });
    assert_eq!(
        result.err().unwrap().to_string(),
        "unsupported: the device was created without sparseResidencyAliased"
    );
}

fn the_tier_follows_the_driver(fixture: &Fixture) {
    // Neither lavapipe nor the emulation layer has the LOD clamp that tier 2 needs.
    let capabilities = Rig::new(fixture).device.capabilities();
    assert_eq!(
        (capabilities.tier, capabilities.strict_null_tiles),
        (Tier::One, fixture.target.emulation.is_some())
    );
}

fn the_format_query_agrees_with_creation(fixture: &Fixture) {
    use vk::{ImageType as Type, ImageUsageFlags as Usage, SampleCountFlags as Samples};
    let rig = Rig::new(fixture);
    let mut supported = Vec::new();
    for format in (0..=160).map(vk::Format::from_raw) {
        for (image_type, usage, samples) in [
            (Type::TYPE_2D, Usage::SAMPLED, Samples::TYPE_1),
            (Type::TYPE_2D, Usage::STORAGE, Samples::TYPE_1),
            (Type::TYPE_2D, Usage::COLOR_ATTACHMENT, Samples::TYPE_4),
            (
                Type::TYPE_2D,
                Usage::DEPTH_STENCIL_ATTACHMENT,
                Samples::TYPE_1,
            ),
            (Type::TYPE_3D, Usage::SAMPLED, Samples::TYPE_1),
            (Type::TYPE_1D, Usage::SAMPLED, Samples::TYPE_1),
        ] {
            let mut desc = ImageDesc::new_2d(format, 300, 200)
                .usage(usage)
                .samples(samples);
            desc.image_type = image_type;
            let created = rig
                .device
                .create_image(&desc)
                .map(|image| image.tiling().clone());
            assert_eq!(rig.device.image_tiling(&desc), created);
            assert_eq!(
                rig.device
                    .supports_format(format, image_type, usage, samples),
                Ok(created.is_ok()),
                "{desc:?}: {created:?}"
            );
            supported.extend(created.is_ok().then_some((format, usage)));
        }
    }
    assert!(supported.contains(&(vk::Format::BC7_UNORM_BLOCK, Usage::SAMPLED)));
    assert!(supported.contains(&(vk::Format::D32_SFLOAT, Usage::DEPTH_STENCIL_ATTACHMENT)));
    assert!(
        !supported
            .iter()
            .any(|row| row.0 == vk::Format::D24_UNORM_S8_UINT
                || row.0 == vk::Format::R32G32B32_SFLOAT)
    );
}

fn a_renderers_allocator_holds_the_pool(fixture: &Fixture) {
    let gpu = Arc::new(fixture.gpu());
    let allocator = Allocator::new(&AllocatorCreateDesc {
        instance: gpu.instance.clone(),
        device: gpu.device.clone(),
        physical_device: gpu.physical,
        debug_settings: Default::default(),
        buffer_device_address: false,
        allocation_sizes: tilebind::gpu_allocator::AllocationSizes::new(8 << 20, 8 << 20),
    });
    let allocator = Arc::new(Mutex::new(allocator.unwrap()));
    let held = || {
        allocator
            .lock()
            .unwrap()
            .generate_report()
            .allocations
            .into_iter()
            .map(|a| (a.name, a.size))
            .collect::<Vec<_>>()
    };
    {
        let rig = Rig::adopt(gpu.clone(), |desc| desc.allocator(allocator.clone())).unwrap();
        let pools = [
            rig.device.create_pool("one", 3).unwrap(),
            rig.device.create_pool("two", 2).unwrap(),
        ];
        let mut names = held();
        names.sort();
        assert_eq!(
            names,
            [
                ("one".to_owned(), 3 * TILE_BYTES),
                ("two".to_owned(), 2 * TILE_BYTES)
            ]
        );
        let images = [row(&rig, 2), row(&rig, 2)];
        for (index, tags) in [[1, 2], [3, 4]].iter().enumerate() {
            rig.map(&images[index], Region::All, &pools[index], 0);
            write(&rig, &images[index], Region::All, tags);
        }
        assert_eq!(
            [tags(&rig, &images[0]), tags(&rig, &images[1])],
            [[1, 2], [3, 4]]
        );
    }
    assert_eq!(held(), []);
}

fn handles_of_another_device_are_refused(fixture: &Fixture) {
    let (rig, other) = (Rig::new(fixture), Rig::new(fixture));
    let (ours, theirs, pool) = (
        row(&rig, 1),
        row(&other, 1),
        other.device.create_pool("pool", 1).unwrap(),
    );
    let message = |result: Result<(), Error>| result.unwrap_err().to_string();
    assert_eq!(
        message(rig.update_tile_mappings(&ours, &[], Some(&pool), &[], MappingFlags::empty())),
        "pool belongs to another device"
    );
    assert_eq!(
        message(rig.copy_resource(&ours, &theirs)),
        "source belongs to another device"
    );
    let mut upload = other.stage(TILE_BYTES).unwrap();
    assert_eq!(
        message(rig.update_tiles_staged(&ours, Region::All, &mut upload)),
        "upload belongs to another device"
    );
}

fn objects_carry_their_names(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let buffer = rig
        .device
        .create_buffer(&BufferDesc::new(16).name("terrain\0 %s ✓"))
        .unwrap();
    // The Khronos layer quotes the name when the buffer is misused.
    rig.frame(|commands| unsafe {
        rig.gpu
            .device
            .cmd_bind_index_buffer(commands, buffer.raw(), 0, vk::IndexType::UINT16)
    });
    let messages = fixture.take_messages();
    assert_eq!(messages.len(), 1);
    assert!(
        messages[0].text.contains("terrain\u{FFFD} %s ✓"),
        "{messages:?}"
    );
}
