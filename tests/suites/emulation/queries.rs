//! What the device says of itself, through every form of each query.

use ash::vk::{self, Format, ImageAspectFlags as Aspect, SampleCountFlags as Samples};
use tilebind_tests::gpu::{EMULATION, KHRONOS};
use tilebind_tests::matrix::LAVAPIPE;
use tilebind_tests::{Fixture, GpuDesc, Test, tests};

use crate::EVERYWHERE;
use crate::rig::*;

pub fn tests() -> Vec<Test> {
    let mut all = tests![on EVERYWHERE;
        features_are_those_that_work,
        block_shapes_are_standard,
        small_mips_go_into_a_tail,
        every_form_of_the_requirements_agrees,
    ];
    all.extend(tests![on EVERYWHERE[..2]; what_cannot_be_emulated_is_not_offered]);
    all.extend(tests![on [LAVAPIPE]; a_driver_with_sparse_binding_is_left_alone]);
    all
}

fn features_are_those_that_work(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (instance, physical) = (&rig.gpu.instance, rig.gpu.physical);
    let (mut features, mut properties) = Default::default();
    let mut families = [vk::QueueFamilyProperties2::default()];
    unsafe {
        instance.get_physical_device_features2(physical, &mut features);
        for f in [
            features.features,
            instance.get_physical_device_features(physical),
        ] {
            let on = [
                f.sparse_binding,
                f.sparse_residency_buffer,
                f.sparse_residency_image2_d,
                f.sparse_residency_image3_d,
                f.sparse_residency_aliased,
                f.sparse_residency4_samples,
            ];
            let off = [
                f.shader_resource_residency,
                f.shader_resource_min_lod,
                f.sparse_residency2_samples,
            ];
            assert_eq!((on, off), ([vk::TRUE; 6], [vk::FALSE; 3]));
        }
        instance.get_physical_device_properties2(physical, &mut properties);
        for p in [
            properties.properties,
            instance.get_physical_device_properties(physical),
        ] {
            let sparse = p.sparse_properties;
            let on = [
                sparse.residency_standard2_d_block_shape,
                sparse.residency_standard3_d_block_shape,
                sparse.residency_standard2_d_multisample_block_shape,
                sparse.residency_non_resident_strict,
            ];
            assert_eq!(
                (on, sparse.residency_aligned_mip_size),
                ([vk::TRUE; 4], vk::FALSE)
            );
            assert!(p.limits.sparse_address_space_size >= 1 << 31);
        }
        assert_eq!(
            instance.get_physical_device_queue_family_properties2_len(physical),
            1
        );
        instance.get_physical_device_queue_family_properties2(physical, &mut families);
        for family in [
            families[0].queue_family_properties,
            instance.get_physical_device_queue_family_properties(physical)[0],
        ] {
            assert!(
                family
                    .queue_flags
                    .contains(vk::QueueFlags::SPARSE_BINDING | vk::QueueFlags::GRAPHICS)
            );
        }
    }
}

/// A format's sparse properties, on which both forms of the query must agree.
pub fn format_properties(
    rig: &Rig,
    info: &vk::ImageCreateInfo,
) -> Vec<vk::SparseImageFormatProperties> {
    let (instance, physical) = (&rig.gpu.instance, rig.gpu.physical);
    let vk::ImageCreateInfo {
        format,
        image_type: ty,
        samples,
        usage,
        tiling,
        ..
    } = *info;
    let query = vk::PhysicalDeviceSparseImageFormatInfo2 {
        format,
        ty,
        samples,
        usage,
        tiling,
        ..Default::default()
    };
    unsafe {
        let first = instance.get_physical_device_sparse_image_format_properties(
            physical, format, ty, samples, usage, tiling,
        );
        let mut second =
            vec![
                Default::default();
                instance.get_physical_device_sparse_image_format_properties2_len(physical, &query)
            ];
        instance.get_physical_device_sparse_image_format_properties2(physical, &query, &mut second);
        let second: Vec<_> = second.iter().map(|entry| entry.properties).collect();
        assert_eq!(format!("{first:?}"), format!("{second:?}"));
        first
    }
}

fn block_shapes_are_standard(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let flat = |format| texture(format, [1024, 1024, 1]);
    let volume = |format| texture(format, [128, 128, 64]);
    for (info, aspect, [width, height, depth]) in [
        (flat(Format::R8_UNORM), Aspect::COLOR, [256, 256, 1]),
        (flat(RGBA), Aspect::COLOR, [128, 128, 1]),
        (flat(Format::R32G32B32A32_UINT), Aspect::COLOR, [64, 64, 1]),
        (
            flat(Format::BC1_RGBA_UNORM_BLOCK),
            Aspect::COLOR,
            [512, 256, 1],
        ),
        (flat(Format::BC7_UNORM_BLOCK), Aspect::COLOR, [256, 256, 1]),
        (flat(Format::D16_UNORM), Aspect::DEPTH, [256, 128, 1]),
        (flat(Format::D32_SFLOAT), Aspect::DEPTH, [128, 128, 1]),
        (
            flat(RGBA).samples(Samples::TYPE_4),
            Aspect::COLOR,
            [64, 64, 1],
        ),
        (volume(Format::R8_UNORM), Aspect::COLOR, [64, 32, 32]),
        (volume(RGBA), Aspect::COLOR, [32, 32, 16]),
    ] {
        let of_image = rig
            .requirements(&rig.new_image(info))
            .into_iter()
            .map(|r| r.format_properties);
        let answers: Vec<_> = of_image.chain(format_properties(&rig, &info)).collect();
        assert_eq!(answers.len(), 2, "{:?}", info.format);
        for answer in answers {
            assert_eq!(
                (answer.aspect_mask, answer.image_granularity),
                (
                    aspect,
                    vk::Extent3D {
                        width,
                        height,
                        depth
                    }
                )
            );
            assert!(answer.flags.is_empty());
        }
    }
}

fn small_mips_go_into_a_tail(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let tail = rig
        .requirements(&rig.new_image(texture(RGBA, [600, 512, 1]).mip_levels(10).array_layers(2)))
        [0];
    // The levels of 600, 300 and 150 texels take 20, 6 and 2 tiles.
    assert_eq!(tail.image_mip_tail_first_lod, 3);
    assert_eq!(
        [
            tail.image_mip_tail_offset,
            tail.image_mip_tail_size,
            tail.image_mip_tail_stride
        ],
        [28 * TILE, TILE, 29 * TILE]
    );
    let none = rig.requirements(&rig.new_image(surface(2, 2).mip_levels(2)))[0];
    assert_eq!(
        (none.image_mip_tail_first_lod, none.image_mip_tail_size),
        (2, 0)
    );
}

fn every_form_of_the_requirements_agrees(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let info = texture(RGBA, [600, 512, 1]).mip_levels(10).array_layers(2);
    let image = rig.new_image(info);
    let size = |needs: vk::MemoryRequirements| (needs.size, needs.alignment);
    let [mut second, mut unmade] = [vk::MemoryRequirements2::default(); 2];
    let [mut sparse, mut sparse_unmade] = [[vk::SparseImageMemoryRequirements2::default()]; 2];
    unsafe {
        let query = vk::DeviceImageMemoryRequirements::default().create_info(&info);
        rig.get_image_memory_requirements2(
            &vk::ImageMemoryRequirementsInfo2::default().image(image.raw),
            &mut second,
        );
        rig.get_device_image_memory_requirements(&query, &mut unmade);
        let all = [
            rig.get_image_memory_requirements(image.raw),
            second.memory_requirements,
            unmade.memory_requirements,
        ];
        assert_eq!(all.map(size), [(58 * TILE, TILE); 3]);

        rig.get_image_sparse_memory_requirements2(
            &vk::ImageSparseMemoryRequirementsInfo2::default().image(image.raw),
            &mut sparse,
        );
        rig.get_device_image_sparse_memory_requirements(&query, &mut sparse_unmade);
        for [answer] in [sparse, sparse_unmade] {
            assert_eq!(
                format!("{:?}", [answer.memory_requirements]),
                format!("{:?}", rig.requirements(&image))
            );
        }

        let flags = vk::BufferCreateFlags::SPARSE_BINDING;
        let buffer = rig.buffer_with(TILE + 1, flags);
        let info = vk::BufferCreateInfo::default()
            .flags(flags)
            .size(TILE + 1)
            .usage(vk::BufferUsageFlags::TRANSFER_DST);
        rig.get_buffer_memory_requirements2(
            &vk::BufferMemoryRequirementsInfo2::default().buffer(buffer),
            &mut second,
        );
        rig.get_device_buffer_memory_requirements(
            &vk::DeviceBufferMemoryRequirements::default().create_info(&info),
            &mut unmade,
        );
        let all = [
            rig.get_buffer_memory_requirements(buffer),
            second.memory_requirements,
            unmade.memory_requirements,
        ];
        assert_eq!(all.map(size), [(2 * TILE, TILE); 3]);
    }
}

fn what_cannot_be_emulated_is_not_offered(fixture: &Fixture) {
    // The program goes on to break the rules, which the Khronos layer would stop.
    let rig = Rig::with(
        fixture,
        GpuDesc {
            layers: Some(vec![EMULATION]),
            ..GpuDesc::default()
        },
    );
    for info in [
        texture(Format::D32_SFLOAT_S8_UINT, [256, 256, 1]),
        texture(RGBA, [256, 1, 1]).image_type(vk::ImageType::TYPE_1D),
        texture(RGBA, [256, 256, 1]).tiling(vk::ImageTiling::LINEAR),
    ] {
        assert!(format_properties(&rig, &info).is_empty());
        let offered = unsafe {
            rig.gpu
                .instance
                .get_physical_device_image_format_properties(
                    rig.gpu.physical,
                    info.format,
                    info.image_type,
                    info.tiling,
                    info.usage,
                    info.flags,
                )
        };
        assert_eq!(offered.err(), Some(vk::Result::ERROR_FORMAT_NOT_SUPPORTED));
        assert_eq!(
            unsafe { rig.create_image(&info, None) },
            Err(vk::Result::ERROR_FORMAT_NOT_SUPPORTED)
        );
        expect_message(fixture, "TILEBIND-emulation-limit", "vkCreateImage");
    }
    let huge = texture(Format::R32G32B32A32_UINT, [8192, 8192, 1]).array_layers(3);
    assert_eq!(
        unsafe { rig.create_image(&huge, None) },
        Err(vk::Result::ERROR_OUT_OF_DEVICE_MEMORY)
    );
    expect_message(
        fixture,
        "TILEBIND-emulation-limit",
        "the limit is 2147483648",
    );
}

fn a_driver_with_sparse_binding_is_left_alone(fixture: &Fixture) {
    let rigs = [vec![KHRONOS], vec![EMULATION, KHRONOS]].map(|layers| {
        Rig::with(
            fixture,
            GpuDesc {
                layers: Some(layers),
                ..GpuDesc::default()
            },
        )
    });
    let [without, with] = rigs.each_ref().map(|rig| {
        let tail = rig.requirements(&rig.new_image(surface(2, 2).mip_levels(9)));
        let features = unsafe {
            rig.gpu
                .instance
                .get_physical_device_features(rig.gpu.physical)
        };
        // Even the functions are those of the next layer, so this one costs nothing.
        format!("{features:?} {tail:?} {:p}", rig.fp_v1_0().cmd_draw)
    });
    assert_eq!(without, with);
}
