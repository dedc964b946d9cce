//! Render passes with several subpasses, and input attachments.

use ash::vk::{self, AccessFlags as Access, PipelineStageFlags as Stage};
use tilebind_tests::{Fixture, Test, tests};

use crate::rig::*;
use crate::{EVERYWHERE, shader};

pub fn tests() -> Vec<Test> {
    let mut all = tests![on EVERYWHERE;
        an_input_attachment_sees_an_alias_and_null_tiles,
        each_subpass_reaches_the_memory,
        a_later_subpass_sees_an_alias_and_null_tiles,
    ];
    all.extend(tests![on EVERYWHERE[..2]; a_pass_that_cannot_be_cut_is_named]);
    all
}

/// What the last attachment is cleared to.
const CLEARED: u32 = 0xff;

/// One pass over three images. The first subpass draws `word`, if there is one, over the first
/// image, a tile at a time with a barrier after each. The second clears the last image, and copies
/// to its top half from the input attachment with the index `input`.
fn two_subpasses(
    rig: &Rig,
    commands: vk::CommandBuffer,
    images: [&Image; 3],
    input: u32,
    word: Option<u32>,
) {
    let area = Area::all(images[0], 0, 0);
    let views = images.map(|image| rig.view(image, area));
    let mut attachments = [vk::AttachmentDescription::default()
        .flags(vk::AttachmentDescriptionFlags::MAY_ALIAS)
        .format(RGBA)
        .samples(vk::SampleCountFlags::TYPE_1)
        .initial_layout(GENERAL)
        .final_layout(GENERAL); 3];
    attachments[2] = attachments[2]
        .flags(Default::default())
        .load_op(vk::AttachmentLoadOp::CLEAR);
    let [first, read, last] = [0, input, 2].map(|attachment| {
        [vk::AttachmentReference {
            attachment,
            layout: GENERAL,
        }]
    });
    let subpass = vk::SubpassDescription::default();
    let subpasses = [
        subpass.color_attachments(&first),
        subpass.color_attachments(&last).input_attachments(&read),
    ];
    let (stage, write) = (
        Stage::COLOR_ATTACHMENT_OUTPUT,
        Access::COLOR_ATTACHMENT_WRITE,
    );
    let by_region = vk::DependencyFlags::BY_REGION;
    let within = vk::SubpassDependency::default()
        .dependency_flags(by_region)
        .src_stage_mask(stage)
        .src_access_mask(write)
        .dst_stage_mask(stage)
        .dst_access_mask(write);
    let between = within
        .dst_subpass(1)
        .dst_stage_mask(Stage::ALL_GRAPHICS)
        .dst_access_mask(Access::MEMORY_READ | Access::MEMORY_WRITE);
    let dependencies = [within, between];
    let barrier = [vk::MemoryBarrier::default()
        .src_access_mask(write)
        .dst_access_mask(write)];
    let mut clears = [vk::ClearValue::default(); 3];
    clears[2].color.float32 = [1.0, 0.0, 0.0, 0.0];
    let info = vk::RenderPassCreateInfo::default()
        .attachments(&attachments)
        .subpasses(&subpasses)
        .dependencies(&dependencies);
    let render_pass = rig.own(
        unsafe { rig.create_render_pass(&info, None) },
        ash::Device::destroy_render_pass,
    );
    let info = vk::FramebufferCreateInfo::default()
        .render_pass(render_pass)
        .attachments(&views)
        .width(area.size[0])
        .height(area.size[1])
        .layers(1);
    let framebuffer = rig.own(
        unsafe { rig.create_framebuffer(&info, None) },
        ash::Device::destroy_framebuffer,
    );

    let kind = vk::DescriptorType::INPUT_ATTACHMENT;
    let set = rig.use_descriptors(kind, vk::ShaderStageFlags::FRAGMENT, 1);
    let source = [vk::DescriptorImageInfo::default()
        .image_view(views[input as usize])
        .image_layout(GENERAL)];
    let write = vk::WriteDescriptorSet::default()
        .dst_set(set)
        .descriptor_type(kind)
        .image_info(&source);
    let begin = vk::RenderPassBeginInfo::default()
        .render_pass(render_pass)
        .framebuffer(framebuffer)
        .render_area(area.rectangle())
        .clear_values(&clears);
    let pass = |subpass| Pass {
        render_pass,
        subpass,
        ..Pass::on(images[0], area)
    };
    unsafe {
        rig.update_descriptor_sets(&[write], &[]);
        rig.cmd_begin_render_pass(commands, &begin, vk::SubpassContents::INLINE);
        if let Some(word) = word {
            for x in 0..2 {
                rig.fill(commands, &pass(0), Area::tile(x, 0), word);
                rig.cmd_pipeline_barrier(commands, stage, stage, by_region, &barrier, &[], &[]);
            }
        }
        rig.cmd_next_subpass(commands, vk::SubpassContents::INLINE);
        let copy = rig.graphics(&pass(1), shader!("input.frag"), false);
        rig.prepare(commands, copy, set, Push::default());
        rig.aim(commands, Area::new([0, 0], [2 * SIDE, SIDE / 2]));
        rig.cmd_draw(commands, 3, 1, 0, 0);
        rig.cmd_end_render_pass(commands);
    }
    rig.barrier(commands);
}

/// What a tile of the last image holds when the input attachment's holds `input`.
fn copied(input: &[u8]) -> Vec<u8> {
    let half = solid(CLEARED, Area::new([0, 0], [SIDE, SIDE / 2]));
    [&input[..half.len()], &half].concat()
}

/// Images of two tiles, on these tiles of one pool.
fn images<const N: usize>(rig: &Rig, tiles: [[i64; 2]; N]) -> [Image; N] {
    let (pool, info) = (rig.pool(6), surface(2, 1));
    let info = info.usage(info.usage | vk::ImageUsageFlags::INPUT_ATTACHMENT);
    tiles.map(|tiles| rig.mapped(info, &places(pool, tiles)))
}

fn an_input_attachment_sees_an_alias_and_null_tiles(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let [first, input, last, writer, reader] =
        images(&rig, [[0, 1], [2, -1], [3, 4], [5, 2], [4, 3]]);
    let ([left, right], data) = ([0, 1].map(|x| Area::tile(x, 0)), pattern(1, TILE as usize));
    let found = rig.run(|commands| {
        rig.clear(commands, &input, 9);
        rig.barrier(commands);
        rig.upload(commands, &writer, right, &data);
        rig.barrier(commands);
        two_subpasses(&rig, commands, [&first, &input, &last], 1, None);
        [right, left].map(|tile| rig.download(commands, &reader, tile))
    });
    assert_same(&found[0].get(), &copied(&data));
    assert_same(&found[1].get(), &copied(&solid(0, left)));
}

fn each_subpass_reaches_the_memory(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let [first, unused, last, reader] = images(&rig, [[0, 1], [2, 3], [4, -1], [1, 4]]);
    let [left, right] = [0, 1].map(|x| Area::tile(x, 0));
    let found = rig.run(|commands| {
        two_subpasses(&rig, commands, [&first, &unused, &last], 0, Some(7));
        [(&reader, left), (&reader, right), (&last, right)]
            .map(|(image, tile)| rig.download(commands, image, tile))
    });
    assert_same(&found[0].get(), &solid(7, left));
    assert_same(&found[1].get(), &copied(&solid(7, left)));
    assert_same(&found[2].get(), &solid(0, left));
}

/// The second subpass reads what the first drew: through an alias, and from a NULL tile.
fn a_later_subpass_sees_an_alias_and_null_tiles(fixture: &Fixture) {
    for (tiles, input, expected) in [([0, 1], 1, [7, 7]), ([2, -1], 0, [7, 0])] {
        let rig = Rig::new(fixture);
        let [first, alias, last] = images(&rig, [tiles, [1, 0], [3, 4]]);
        rig.run(|commands| two_subpasses(&rig, commands, [&first, &alias, &last], input, Some(7)));
        for (tile, word) in [0, 1].map(|x| Area::tile(x, 0)).into_iter().zip(expected) {
            assert_same(&rig.read(&last, tile), &copied(&solid(word, tile)));
        }
    }
}

fn a_pass_that_cannot_be_cut_is_named(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let [first, alias, last] = images(&rig, [[0, 1], [0, 1], [3, 4]]);
    let info = vk::QueryPoolCreateInfo::default().query_count(1);
    let queries = rig.own(
        unsafe { rig.create_query_pool(&info, None) },
        ash::Device::destroy_query_pool,
    );
    rig.run(|commands| unsafe {
        rig.cmd_reset_query_pool(commands, queries, 0, 1);
        rig.cmd_begin_query(commands, queries, 0, Default::default());
        two_subpasses(&rig, commands, [&first, &alias, &last], 1, Some(7));
        rig.cmd_end_query(commands, queries, 0);
    });
    expect_message(
        fixture,
        "TILEBIND-emulation-limit",
        "render pass that it cannot cut",
    );
}
