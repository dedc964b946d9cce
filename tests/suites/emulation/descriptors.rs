//! The less usual ways for a shader to reach a resource.

use std::ffi::c_void;
use std::sync::Mutex;

use ash::{khr, vk};
use tilebind_tests::gpu::ENTRY;
use tilebind_tests::{Fixture, GpuDesc, Test, tests};

use crate::rig::*;
use crate::{EVERYWHERE, shader};

pub fn tests() -> Vec<Test> {
    let mut all = tests![on EVERYWHERE; dynamic_offsets_pick_the_tiles];
    // SwiftShader has no pushed descriptors.
    all.extend(tests![on [EVERYWHERE[1], EVERYWHERE[3]]; a_pushed_template_counts_and_survives]);
    all.extend(
        tests![on EVERYWHERE[..2]; a_shader_that_may_read_its_store_to_a_null_tile_is_named],
    );
    all
}

const FIRST: Area = Area {
    level: 0,
    layer: 0,
    origin: [0; 3],
    size: [1; 3],
};

fn dynamic_offsets_pick_the_tiles(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let kind = vk::DescriptorType::STORAGE_BUFFER_DYNAMIC;
    let (set, pool) = (
        rig.use_descriptors(kind, vk::ShaderStageFlags::COMPUTE, 4),
        rig.pool(4),
    );
    let buffer = rig.buffer(&places(pool, [0, 1, 2, -1, 3]));
    let [writer, reader, last] = [1, 2, 3].map(|tile| rig.strip(&places(pool, [tile])));
    let whole = [vk::DescriptorBufferInfo {
        buffer,
        offset: 0,
        range: 4,
    }];
    let writes = [0, 1, 2, 3].map(|binding| {
        vk::WriteDescriptorSet::default()
            .dst_set(set)
            .dst_binding(binding)
            .descriptor_type(kind)
            .buffer_info(&whole)
    });
    unsafe { rig.update_descriptor_sets(&writes, &[]) };
    // These copies are up to date, so only a write that the layer has seen can change them.
    rig.run(|commands| [&reader, &last].map(|image| rig.download(commands, image, FIRST)));

    let found = rig.run(|commands| unsafe {
        let ((point, pipeline), layout) =
            (rig.compute(shader!("words.comp")), rig.layouts().pipeline);
        rig.cmd_bind_pipeline(commands, point, pipeline);
        rig.push(
            commands,
            Push {
                value: 1,
                ..Push::default()
            },
        );
        // The third dispatch reads the NULL tile that the second has written.
        for (source, target) in [(1, 2), (1, 3), (3, 4)] {
            let offsets = [0, 0, source, target].map(|tile| tile * TILE as u32);
            rig.cmd_bind_descriptor_sets(commands, point, layout, 0, &[set], &offsets);
            rig.clear(commands, &writer, 40);
            rig.barrier(commands);
            rig.cmd_dispatch(commands, 1, 1, 1);
            rig.barrier(commands);
        }
        [&reader, &last].map(|image| rig.download(commands, image, FIRST))
    });
    assert_eq!(found.map(|found| words(&found.get())), [[41], [1]]);
}

fn a_pushed_template_counts_and_survives(fixture: &Fixture) {
    #[repr(C)]
    struct Data(vk::DescriptorBufferInfo, vk::DescriptorImageInfo);

    let extensions = vec![khr::push_descriptor::NAME];
    let rig = Rig::with(
        fixture,
        GpuDesc {
            extensions,
            ..GpuDesc::default()
        },
    );
    rig.use_layout(
        vk::DescriptorSetLayoutCreateFlags::PUSH_DESCRIPTOR_KHR,
        Default::default(),
    );
    let (pool, layout) = (rig.pool(2), rig.layouts().pipeline);
    let [writer, source, reader] = [0, 0, 1].map(|tile| rig.strip(&places(pool, [tile])));
    let target = rig.buffer(&places(pool, [1]));
    rig.read(&reader, FIRST);

    let entries = [
        (
            1,
            vk::DescriptorType::STORAGE_IMAGE,
            std::mem::offset_of!(Data, 1),
        ),
        (3, vk::DescriptorType::STORAGE_BUFFER, 0),
    ]
    .map(|(binding, kind, offset)| {
        vk::DescriptorUpdateTemplateEntry::default()
            .dst_binding(binding)
            .descriptor_count(1)
            .descriptor_type(kind)
            .offset(offset)
    });
    let (point, pipeline) = rig.compute(shader!("load.comp"));
    let info = vk::DescriptorUpdateTemplateCreateInfo::default()
        .template_type(vk::DescriptorUpdateTemplateType::PUSH_DESCRIPTORS_KHR)
        .descriptor_update_entries(&entries)
        .pipeline_bind_point(point)
        .pipeline_layout(layout);
    let template = rig.own(
        unsafe { rig.create_descriptor_update_template(&info, None) },
        ash::Device::destroy_descriptor_update_template,
    );
    let pusher = khr::push_descriptor::Device::new(&rig.gpu.instance, &rig);
    let found = rig.run(|commands| unsafe {
        let mut data = Data(
            vk::DescriptorBufferInfo::default()
                .buffer(target)
                .range(vk::WHOLE_SIZE),
            vk::DescriptorImageInfo::default()
                .image_view(rig.view(&source, FIRST))
                .image_layout(GENERAL),
        );
        let pointer = &raw mut data;
        rig.cmd_bind_pipeline(commands, point, pipeline);
        rig.push(commands, Push::new(FIRST, 0));
        pusher.cmd_push_descriptor_set_with_template(commands, template, layout, 0, pointer.cast());
        // The data is the program's again once the call returns.
        pointer.write_bytes(0xff, 1);
        [5, 6].map(|word| {
            rig.clear(commands, &writer, word);
            rig.barrier(commands);
            rig.cmd_dispatch(commands, 1, 1, 1);
            rig.barrier(commands);
            rig.download(commands, &reader, FIRST)
        })
    });
    assert_eq!(found.map(|found| words(&found.get())), [[5], [6]]);
}

fn a_shader_that_may_read_its_store_to_a_null_tile_is_named(fixture: &Fixture) {
    unsafe extern "system" fn note(
        _: vk::DebugUtilsMessageSeverityFlagsEXT,
        _: vk::DebugUtilsMessageTypeFlagsEXT,
        data: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
        notes: *mut c_void,
    ) -> vk::Bool32 {
        let (data, notes) = unsafe { (&*data, &*notes.cast::<Mutex<Vec<String>>>()) };
        if unsafe { data.message_id_name_as_c_str() } == Some(c"TILEBIND-emulation-limit") {
            let text = unsafe { data.message_as_c_str() }
                .unwrap()
                .to_string_lossy();
            notes.lock().unwrap().push(text.into());
        }
        vk::FALSE
    }
    let (rig, notes) = (Rig::new(fixture), Mutex::new(Vec::<String>::new()));
    let info = fixture
        .messenger()
        .message_severity(vk::DebugUtilsMessageSeverityFlagsEXT::INFO)
        .pfn_user_callback(Some(note))
        .user_data((&raw const notes).cast_mut().cast());
    let debug = ash::ext::debug_utils::Instance::new(&ENTRY, &rig.gpu.instance);
    let messenger = unsafe { debug.create_debug_utils_messenger(&info, None) }.unwrap();

    let pool = rig.pool(1);
    let [mapped, null] = places(pool, [0, -1]).map(|place| rig.buffer(&[place]));
    let counts =
        [(mapped, mapped), (mapped, null), (null, null), (null, null)].map(|(source, target)| {
            let bindings = Bindings {
                source,
                target,
                ..Bindings::default()
            };
            let push = Push {
                value: 1,
                ..Push::default()
            };
            rig.run(|commands| {
                rig.dispatch(commands, shader!("words.comp"), bindings, push, [1, 1])
            });
            notes.lock().unwrap().len()
        });
    unsafe { debug.destroy_debug_utils_messenger(messenger, None) };
    assert_eq!(counts, [0, 0, 1, 1]);
    assert!(notes.lock().unwrap()[0].contains("reads back what it stored"));
    assert_eq!(rig.read_bytes(null, 0, 4), [0; 4]);
}
