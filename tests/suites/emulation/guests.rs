//! Odd programs, and what they cost.

use std::process::{Command, ExitCode};

use ash::{khr, vk};
use tilebind_tests::gpu::{EMULATION, ENTRY, KHRONOS};
use tilebind_tests::{Fixture, GpuDesc, Target, Test, tests};

use crate::EVERYWHERE;
use crate::ordering::{numbered, probe};
use crate::rig::*;

pub fn tests() -> Vec<Test> {
    let mut all = tests![on EVERYWHERE;
        programs_for_vulkan_1_0_and_1_1_bind_too,
        command_buffers_are_reset_freed_and_reused,
        dense_resources_of_every_kind_still_work,
        a_preinitialized_image_keeps_what_the_host_wrote,
    ];
    all.extend(tests![on EVERYWHERE[..2];
        unmapped_area_costs_no_memory,
        faults_in_binds_are_named_and_change_nothing,
        faults_of_unknown_structures_pass_through,
        faults_threads_share_a_device,
    ]);
    all.extend(tests![on EVERYWHERE[..2]; every_other_command_is_known]);
    all.extend(tests![on [EVERYWHERE[1]]; an_unknown_command_is_named_and_survived]);
    all
}

/// Set in a child process, to the target that it measures memory on.
const MEASURE: &str = "TILEBIND_TEST_MEASURE";

/// Does a child's work, if this process is one.
pub fn run_child() -> Option<ExitCode> {
    if let Ok(name) = std::env::var(MEASURE) {
        measure(*EVERYWHERE.iter().find(|target| target.name == name)?);
        return Some(ExitCode::SUCCESS);
    }
    crate::settings::run_child()
}

fn unchecked(fixture: &Fixture) -> Rig {
    Rig::with(
        fixture,
        GpuDesc {
            layers: Some(vec![EMULATION]),
            ..GpuDesc::default()
        },
    )
}

/// Other tests would disturb the figure, so a process of its own takes it.
fn unmapped_area_costs_no_memory(fixture: &Fixture) {
    let output = Command::new(std::env::current_exe().unwrap())
        .env(MEASURE, fixture.target.name)
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

fn measure(target: Target) {
    let resident = || {
        let status = std::fs::read_to_string("/proc/self/smaps_rollup").unwrap();
        let line = status
            .lines()
            .find(|line| line.starts_with("Rss:"))
            .unwrap();
        line.split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<i64>()
            .unwrap()
            >> 10
    };
    let fixture = Fixture::new(target);
    let rig = unchecked(&fixture);
    let (pool, texel) = (rig.pool(16), Area::new([0, 0], [1, 1]));
    rig.write_bytes(
        rig.buffer(&places(
            pool,
            std::array::from_fn::<_, 16, _>(|tile| tile as i64),
        )),
        0,
        &pattern(1, 16 << 16),
    );
    // The first of each command loads and compiles parts of the driver.
    let exercise = |image: &Image| {
        rig.run(|commands| rig.clear(commands, image, 7));
        rig.run(|commands| rig.draw(commands, &Pass::on(image, Area::all(image, 0, 0)), texel, 8));
        words(
            &rig.run(|commands| rig.sample(commands, image, Area::new([0, 0], [2, 1])))
                .get(),
        )
    };
    exercise(&rig.strip(&[None]));

    let before = resident();
    let image = rig.image(surface(64, 64));
    for round in 0..3 {
        let tiles = (0..16).map(|index| Area::tile(index * 4 + round, index * 3 + round));
        (0..)
            .zip(tiles.clone())
            .for_each(|(tile, area)| rig.map(&image, area, Some((pool, tile))));
        assert_eq!(exercise(&image), if round == 0 { [8, 7] } else { [0, 0] });
        let added = resident() - before;
        println!("round {round}: {added} MiB");
        assert!(added < 16, "round {round} ends {added} MiB above the start");
        tiles.for_each(|area| rig.map(&image, area, None));
    }
}

/// The target's driver.
pub fn physical_device(fixture: &Fixture, instance: &ash::Instance) -> vk::PhysicalDevice {
    let mut all = unsafe { instance.enumerate_physical_devices() }
        .unwrap()
        .into_iter();
    let name = |physical| {
        format!(
            "{:?}",
            unsafe { instance.get_physical_device_properties(physical) }.device_name_as_c_str()
        )
    };
    all.find(|&physical| name(physical).contains(fixture.target.driver.device_name()))
        .unwrap()
}

fn programs_for_vulkan_1_0_and_1_1_bind_too(fixture: &Fixture) {
    let below = fixture.target.name.ends_with("checked-below");
    let layers = if below {
        [EMULATION, KHRONOS]
    } else {
        [KHRONOS, EMULATION]
    };
    bind_in_old_versions(fixture, layers);
}

pub fn bind_in_old_versions(fixture: &Fixture, layers: [&std::ffi::CStr; 2]) {
    let layers = layers.map(|name| name.as_ptr());
    for version in [vk::API_VERSION_1_0, vk::API_VERSION_1_1] {
        let force = [vk::LayerSettingEXT {
            value_count: 1,
            p_values: std::ptr::from_ref(&vk::TRUE).cast(),
            ..Default::default()
        }
        .layer_name(EMULATION)
        .setting_name(c"force")];
        let (mut settings, mut messenger) = (
            vk::LayerSettingsCreateInfoEXT::default().settings(&force),
            fixture.messenger(),
        );
        let (application, extensions) = (
            vk::ApplicationInfo::default().api_version(version),
            [ash::ext::debug_utils::NAME.as_ptr()],
        );
        let info = vk::InstanceCreateInfo::default()
            .application_info(&application)
            .enabled_layer_names(&layers)
            .enabled_extension_names(&extensions)
            .push_next(&mut settings)
            .push_next(&mut messenger);
        unsafe {
            let instance = ENTRY.create_instance(&info, None).unwrap();
            let debug = ash::ext::debug_utils::Instance::new(&ENTRY, &instance);
            let messenger = debug
                .create_debug_utils_messenger(&fixture.messenger(), None)
                .unwrap();
            let physical = physical_device(fixture, &instance);
            assert_eq!(
                fill_an_alias(&instance, physical, version),
                [0x0707_0707, 0]
            );
            debug.destroy_debug_utils_messenger(messenger, None);
            instance.destroy_instance(None);
        }
    }
}

/// In Vulkan 1.0: clears an image with a mapped and a NULL tile, and reads a texel of each into a
/// sparse buffer whose memory the host maps.
unsafe fn fill_an_alias(
    instance: &ash::Instance,
    physical: vk::PhysicalDevice,
    version: u32,
) -> [u32; 2] {
    let features = vk::PhysicalDeviceFeatures::default()
        .sparse_binding(true)
        .sparse_residency_image2_d(true)
        .sparse_residency_aliased(true);
    let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
    let mut chained = vk::PhysicalDeviceFeatures2::default().features(features);
    let mut before = vk::PhysicalDeviceMultiviewFeatures::default();
    let info = vk::DeviceCreateInfo::default().queue_create_infos(&queues);
    let info = match version {
        vk::API_VERSION_1_0 => info.enabled_features(&features),
        _ => info.push_next(&mut chained).push_next(&mut before),
    };
    unsafe {
        let device = instance.create_device(physical, &info, None).unwrap();
        assert_eq!(chained.features.sparse_binding, vk::TRUE);
        let queue = device.get_device_queue(0, 0);
        let memory = device
            .allocate_memory(
                &vk::MemoryAllocateInfo::default().allocation_size(2 * TILE),
                None,
            )
            .unwrap();
        let image = Image {
            raw: device.create_image(&surface(2, 1), None).unwrap(),
            info: surface(2, 1),
        };
        let info = vk::BufferCreateInfo::default()
            .flags(vk::BufferCreateFlags::SPARSE_BINDING)
            .size(8)
            .usage(vk::BufferUsageFlags::TRANSFER_DST);
        let buffer = device.create_buffer(&info, None).unwrap();
        assert_eq!(device.get_buffer_memory_requirements(buffer).size, TILE);
        device.get_image_sparse_memory_requirements(image.raw);
        let (tiles, bytes) = (
            [image_bind(&image, Area::tile(0, 0), Some((memory, 1)))],
            [memory_bind(0, TILE, Some((memory, 0)))],
        );
        let images = [vk::SparseImageMemoryBindInfo::default()
            .image(image.raw)
            .binds(&tiles)];
        let buffers = [vk::SparseBufferMemoryBindInfo::default()
            .buffer(buffer)
            .binds(&bytes)];
        device
            .queue_bind_sparse(
                queue,
                &[vk::BindSparseInfo::default()
                    .image_binds(&images)
                    .buffer_binds(&buffers)],
                vk::Fence::null(),
            )
            .unwrap();
        device.queue_wait_idle(queue).unwrap();

        let pool = device
            .create_command_pool(&Default::default(), None)
            .unwrap();
        let commands = device
            .allocate_command_buffers(
                &vk::CommandBufferAllocateInfo::default()
                    .command_pool(pool)
                    .command_buffer_count(1),
            )
            .unwrap();
        let barrier = |old| {
            let (all, any) = (
                vk::PipelineStageFlags::ALL_COMMANDS,
                vk::AccessFlags::MEMORY_READ | vk::AccessFlags::MEMORY_WRITE,
            );
            let barrier = vk::ImageMemoryBarrier::default()
                .src_access_mask(any)
                .dst_access_mask(any)
                .old_layout(old)
                .new_layout(GENERAL)
                .image(image.raw)
                .subresource_range(image.range());
            device.cmd_pipeline_barrier(
                commands[0],
                all,
                all,
                Default::default(),
                &[],
                &[],
                &[barrier],
            );
        };
        device
            .begin_command_buffer(commands[0], &Default::default())
            .unwrap();
        barrier(vk::ImageLayout::UNDEFINED);
        device.cmd_clear_color_image(
            commands[0],
            image.raw,
            GENERAL,
            &vk::ClearColorValue {
                float32: [7.0 / 255.0; 4],
            },
            &[image.range()],
        );
        barrier(GENERAL);
        device.cmd_copy_image_to_buffer(
            commands[0],
            image.raw,
            GENERAL,
            buffer,
            &[Area::new([127, 0], [2, 1]).copy(&image)],
        );
        device.end_command_buffer(commands[0]).unwrap();
        device
            .queue_submit(
                queue,
                &[vk::SubmitInfo::default().command_buffers(&commands)],
                vk::Fence::null(),
            )
            .unwrap();
        device.device_wait_idle().unwrap();
        let found = device
            .map_memory(memory, 0, 8, Default::default())
            .unwrap()
            .cast::<[u32; 2]>()
            .read();

        device.destroy_command_pool(pool, None);
        device.free_memory(memory, None);
        device.destroy_buffer(buffer, None);
        device.destroy_image(image.raw, None);
        device.destroy_device(None);
        found
    }
}

fn command_buffers_are_reset_freed_and_reused(fixture: &Fixture) {
    reuse_command_buffers(&Rig::new(fixture));
}

pub fn reuse_command_buffers(rig: &Rig) {
    let (place, pool, texel) = (
        places(rig.pool(1), [0]),
        rig.command_pool(),
        Area::new([0, 0], [1, 1]),
    );
    let mut commands = rig.allocate(pool, vk::CommandBufferLevel::PRIMARY);
    for word in 1..=8 {
        // New resources each time, which tend to get the old ones' handles.
        let (writer, reader) = (rig.strip(&place), rig.strip(&place));
        let body = |commands| {
            rig.clear(commands, &writer, word);
            rig.barrier(commands);
            rig.download(commands, &reader, texel)
        };
        // A recording that is abandoned halfway.
        unsafe { rig.begin_command_buffer(commands, &Default::default()) }.unwrap();
        body(commands);
        match word % 3 {
            0 => unsafe { rig.reset_command_buffer(commands, Default::default()) }.unwrap(),
            1 => unsafe {
                rig.reset_command_pool(pool, vk::CommandPoolResetFlags::RELEASE_RESOURCES)
            }
            .unwrap(),
            _ => {
                unsafe { rig.free_command_buffers(pool, &[vk::CommandBuffer::null(), commands]) };
                commands = rig.allocate(pool, vk::CommandBufferLevel::PRIMARY);
            }
        }
        let found = rig.record_into(commands, Default::default(), body);
        rig.execute(commands);
        assert_eq!(words(&found.get()), [word]);
        [writer, reader]
            .iter()
            .for_each(|image| rig.destroy(image.raw));
    }
}

fn dense_resources_of_every_kind_still_work(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let linear = texture(RGBA, [200, 200, 1]).tiling(vk::ImageTiling::LINEAR);
    for info in [
        surface(2, 2),
        depth_surface(2, 2),
        linear,
        texture(vk::Format::BC7_UNORM_BLOCK, [512, 512, 1]),
        texture(RGBA, [4, 4, 4]),
    ] {
        let image = rig.dense(info);
        let data = rig.write(&image, Area::all(&image, 0, 0), 1);
        assert_same(&rig.read(&image, Area::all(&image, 0, 0)), &data);
    }
    let buffer = rig.buffer_with(TILE, Default::default());
    let mut dedicated = vk::MemoryDedicatedAllocateInfo::default().buffer(buffer);
    let mut flags =
        vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
    let size = unsafe { rig.get_buffer_memory_requirements(buffer) }.size;
    let info = vk::MemoryAllocateInfo::default()
        .allocation_size(size)
        .push_next(&mut dedicated)
        .push_next(&mut flags);
    let memory = rig.own(
        unsafe { rig.allocate_memory(&info, None) },
        ash::Device::free_memory,
    );
    unsafe { rig.bind_buffer_memory(buffer, memory, 0) }.unwrap();
    rig.write_bytes(buffer, 8, &[1, 2, 3, 4]);
    assert_eq!(rig.read_bytes(buffer, 8, 4), [1, 2, 3, 4]);
}

fn a_preinitialized_image_keeps_what_the_host_wrote(fixture: &Fixture) {
    let (rig, layout) = (Rig::new(fixture), vk::ImageLayout::PREINITIALIZED);
    let info = texture(RGBA, [256, 256, 1])
        .flags(Default::default())
        .tiling(vk::ImageTiling::LINEAR)
        .initial_layout(layout);
    let image = Image {
        raw: rig.own(
            unsafe { rig.create_image(&info, None) },
            ash::Device::destroy_image,
        ),
        info,
    };
    unsafe {
        let memory = rig.memory(rig.get_image_memory_requirements(image.raw).size);
        rig.bind_image_memory(image.raw, memory, 0).unwrap();
        rig.map_memory(memory, 0, 4, Default::default())
            .unwrap()
            .cast::<u32>()
            .write(7);
    }
    rig.run(|commands| rig.transition(commands, &image, layout, GENERAL));
    assert_eq!(words(&rig.read(&image, Area::new([0, 0], [1, 1]))), [7]);
}

fn every_other_command_is_known(fixture: &Fixture) {
    let unknown = [
        "acceleration_structure",
        "ray_",
        "descriptor_buffer",
        "shader_object",
        "generated_commands",
        "shader_enqueue",
    ];
    let rig = unchecked(fixture);
    let offered = unsafe {
        rig.gpu
            .instance
            .enumerate_device_extension_properties(rig.gpu.physical)
    }
    .unwrap()
    .leak();
    let names = offered
        .iter()
        .map(|extension| extension.extension_name_as_c_str().unwrap());
    let extensions = names
        .filter(|name| {
            !unknown
                .iter()
                .any(|part| name.to_string_lossy().contains(part))
        })
        .collect();
    // An unknown command would raise a message, and keep these aliases apart.
    let rig = Rig::with(
        fixture,
        GpuDesc {
            layers: Some(vec![EMULATION]),
            extensions,
            ..GpuDesc::default()
        },
    );
    let image = rig.strip(&places(rig.pool(1), [0, 0]));
    let found = rig.run(|commands| {
        rig.upload(commands, &image, Area::new([0, 0], [1, 1]), &[1, 2, 3, 4]);
        rig.barrier(commands);
        rig.download(commands, &image, Area::new([SIDE, 0], [1, 1]))
    });
    assert_eq!(found.get(), [1, 2, 3, 4]);
}

fn faults_in_binds_are_named_and_change_nothing(fixture: &Fixture) {
    let rig = unchecked(fixture);
    let ((image, tiles), tile) = (numbered(&rig), Area::tile(0, 0));
    let (pool, buffer) = (tiles[0].unwrap().0, rig.buffer(&tiles[..1]));
    let name = vk::DebugUtilsObjectNameInfoEXT::default()
        .object_handle(image.raw)
        .object_name(c"two\nlines %s");
    unsafe {
        ash::ext::debug_utils::Device::new(&rig.gpu.instance, &rig)
            .set_debug_utils_object_name(&name)
    }
    .unwrap();
    let (dense, small) = (rig.dense(surface(1, 1)), rig.memory(16));

    let faults: [(&str, &dyn Fn()); 10] = [
        (r#""two\nlines %s""#, &|| {
            rig.map(&image, Area::tile(1, 0), tiles[1])
        }),
        ("not whole tiles", &|| {
            rig.map(&image, Area::new([64, 0], [64, 128]), tiles[1])
        }),
        ("not whole tiles", &|| {
            rig.map(&image, Area::new([0, 0], [u32::MAX; 2]), tiles[1])
        }),
        ("level 9", &|| rig.map(&image, tile.of(9, 0), tiles[1])),
        ("layer 1", &|| rig.map(&image, tile.of(0, 1), tiles[1])),
        ("end of the memory", &|| {
            rig.map(&image, tile, Some((pool, 1 << 40)))
        }),
        ("smaller than a tile", &|| {
            rig.map(&image, tile, Some((small, 0)))
        }),
        ("no sparse resource", &|| rig.map(&dense, tile, tiles[1])),
        ("pass the end", &|| rig.map_buffer(buffer, 1, tiles[1])),
        ("pass the end", &|| {
            rig.map_opaque(&image, memory_bind(0, u64::MAX, tiles[1]))
        }),
    ];
    let (read, word) = probe(&rig, &image);
    for (text, fault) in faults {
        fault();
        expect_message(fixture, "TILEBIND-emulation-invalid-bind", text);
        rig.execute(read);
        assert_eq!(word(), 1);
    }

    // Memory that is freed while mapped leaves NULL tiles.
    rig.destroy(pool);
    rig.execute(read);
    assert_eq!((word(), rig.read_bytes(buffer, 0, 4)), (0, vec![0; 4]));
}

fn faults_of_unknown_structures_pass_through(fixture: &Fixture) {
    pass_unknown_structures(&unchecked(fixture));
}

pub fn pass_unknown_structures(rig: &Rig) {
    static UNKNOWN: [u64; 2] = [1_999_999_000, 0];
    let p_next = UNKNOWN.as_ptr().cast();
    let (image, tile) = (
        rig.image(vk::ImageCreateInfo {
            p_next,
            ..surface(1, 1)
        }),
        Area::tile(0, 0),
    );
    let info = vk::MemoryAllocateInfo {
        p_next,
        allocation_size: TILE,
        ..Default::default()
    };
    let pool = rig.own(
        unsafe { rig.allocate_memory(&info, None) },
        ash::Device::free_memory,
    );
    let binds = [image_bind(&image, tile, Some((pool, 0)))];
    let lists = [vk::SparseImageMemoryBindInfo::default()
        .image(image.raw)
        .binds(&binds)];
    rig.bind(
        vk::BindSparseInfo {
            p_next,
            ..Default::default()
        }
        .image_binds(&lists),
    );
    let data = rig.write(&image, tile, 1);
    assert_same(&rig.read(&image, tile), &data);
}

fn faults_threads_share_a_device(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let scenes = [(); 3].map(|()| {
        let (image, tiles) = numbered(&rig);
        (
            image.raw,
            tiles.map(|place| image_bind(&image, Area::tile(0, 0), place)),
            Area::new([0, 0], [1, 1]).copy(&image),
            rig.results(4 * 20),
        )
    });
    let (device, queue) = (&rig.gpu.device, std::sync::Mutex::new(rig.gpu.queue.raw));
    std::thread::scope(|scope| {
        for (image, binds, region, results) in scenes {
            let (queue, buffer, fence) = (&queue, results.raw, rig.fence());
            let (commands, bound) = (
                rig.allocate(rig.command_pool(), vk::CommandBufferLevel::PRIMARY),
                [rig.semaphore(vk::SemaphoreType::BINARY)],
            );
            scope.spawn(move || unsafe {
                for turn in 0..20 {
                    let lists = [vk::SparseImageMemoryBindInfo::default()
                        .image(image)
                        .binds(&binds[turn % 3..][..1])];
                    let bind = vk::BindSparseInfo::default()
                        .image_binds(&lists)
                        .signal_semaphores(&bound);
                    device
                        .queue_bind_sparse(*queue.lock().unwrap(), &[bind], vk::Fence::null())
                        .unwrap();
                    device
                        .begin_command_buffer(commands, &Default::default())
                        .unwrap();
                    device.cmd_copy_image_to_buffer(
                        commands,
                        image,
                        GENERAL,
                        buffer,
                        &[region.buffer_offset(4 * turn as u64)],
                    );
                    device.end_command_buffer(commands).unwrap();
                    let (buffers, stages) = ([commands], [vk::PipelineStageFlags::TRANSFER]);
                    let submit = vk::SubmitInfo::default()
                        .wait_semaphores(&bound)
                        .wait_dst_stage_mask(&stages)
                        .command_buffers(&buffers);
                    device
                        .queue_submit(*queue.lock().unwrap(), &[submit], fence)
                        .unwrap();
                    device
                        .wait_for_fences(&[fence], true, 60 * SECONDS)
                        .unwrap();
                    device.reset_fences(&[fence]).unwrap();
                }
            });
        }
    });
    scenes
        .iter()
        .for_each(|scene| assert_eq!(words(&scene.3.get()), [1, 2, 3].repeat(7)[..20]));
}

fn an_unknown_command_is_named_and_survived(fixture: &Fixture) {
    let extensions = vec![
        khr::acceleration_structure::NAME,
        khr::deferred_host_operations::NAME,
    ];
    let rig = Rig::with(
        fixture,
        GpuDesc {
            extensions,
            ..GpuDesc::default()
        },
    );
    expect_message(fixture, "TILEBIND-emulation-limit", "AccelerationStructure");
    let (place, tile) = (places(rig.pool(1), [0]), Area::tile(0, 0));
    let (writer, reader) = (rig.strip(&place), rig.strip(&place));
    let data = rig.write(&writer, tile, 1);
    assert_same(&rig.read(&reader, tile), &data);
}
