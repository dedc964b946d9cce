//! Attachments: stale tiles, duplicates, rendered tiles and feedback.

use ash::vk;
use tilebind_tests::Test;
use tilebind_tests::matrix::SWIFTSHADER;

use crate::rig::*;
use crate::twins::*;
use crate::{pairs, shader};

pub fn tests() -> Vec<Test> {
    let mut all = pairs![BOTH_PASSES;
        "stale-render": a_new_mapping_needs_a_load_op_clear, a_depth_target_too,
            clear_attachments_must_come_before_the_draw, a_clear_must_be_whole,
            a_copy_must_be_whole, a_shader_write_is_no_clear, only_the_render_area_counts,
            an_unbound_tile_is_stale, a_write_through_an_alias_makes_it_stale,
            a_second_submission_sees_the_new_mapping, a_draw_in_a_secondary,
            a_pass_without_a_draw_is_no_render;
        "duplicate-in-render-area": two_tiles_of_one_attachment, colour_and_depth;
        "rendered-alias-read": a_copy_needs_the_tile_carried_over, a_sampler_too,
            only_what_was_rendered_counts, the_rendering_mapping_may_be_gone;
        "feedback-loop": a_draw_samples_its_own_memory, only_a_used_descriptor_counts, the_view_was_read_before;
        "missing-barrier": a_clear_waits_for_a_read_through_an_alias;
    ];
    all.extend(pairs![(&[SWIFTSHADER], &[false, true]);
        "stale-render": packed_mips_are_cleared_one_by_one;
    ]);
    all
}

fn a_new_mapping_needs_a_load_op_clear(t: &Twin) {
    t.paint(&t.target([0, 1]), TWO, t.pick(None, Some(0)));
}

fn a_depth_target_too(t: &Twin) {
    let image = t.mapped(depth_surface(1, 1), &[t.at(0)]);
    t.paint(&image, FIRST, t.pick(None, Some(0)));
}

fn clear_attachments_must_come_before_the_draw(t: &Twin) {
    let image = t.target([0]);
    let pass = t.pass(Pass::on(&image, FIRST));
    t.run(|c| {
        t.render(c, &pass, || {
            if t.broken {
                t.fill(c, &pass, FIRST, 1);
            }
            t.clear_attachment(c, &image, FIRST, 0);
            t.fill(c, &pass, FIRST, 2);
        })
    });
}

fn a_clear_must_be_whole(t: &Twin) {
    let image = t.target([0]);
    let pass = t.pass(Pass::on(&image, FIRST));
    t.run(|c| {
        t.render(c, &pass, || {
            t.clear_attachment(c, &image, LEFT, 0);
            t.clear_attachment(c, &image, t.pick(LEFT, RIGHT), 0);
            t.fill(c, &pass, LEFT, 2);
        })
    });
}

fn a_copy_must_be_whole(t: &Twin) {
    let image = t.target([0]);
    t.write(&image, Area::new([0, 0], [SIDE, t.pick(SIDE - 1, SIDE)]), 1);
    t.paint(&image, FIRST, None);
}

fn a_shader_write_is_no_clear(t: &Twin) {
    let image = t.target([0]);
    t.run(|c| {
        if t.broken {
            t.store(c, &image, FIRST, 0)
        } else {
            t.clear(c, &image, 0)
        }
    });
    t.paint(&image, FIRST, None);
}

fn only_the_render_area_counts(t: &Twin) {
    let image = t.target([0, 1, -1]);
    t.paint(&image, TWO, Some(0));
    t.map(&image, FIRST, t.at(2));
    // The third tile was never bound, so its mapping has not changed.
    t.paint(
        &image,
        Area::new([t.pick(SIDE - 1, SIDE), 0], [2 * SIDE, SIDE]),
        None,
    );
}

fn an_unbound_tile_is_stale(t: &Twin) {
    let image = t.target([0, 1]);
    t.paint(&image, TWO, Some(0));
    t.map(&image, SECOND, t.pick(None, t.at(1)));
    t.paint(&image, TWO, None);
}

fn a_write_through_an_alias_makes_it_stale(t: &Twin) {
    let (image, alias) = (t.target([0]), t.target([0, 1]));
    t.paint(&image, FIRST, Some(0));
    t.write(&alias, t.pick(LEFT, SECOND), 1);
    t.paint(&image, FIRST, None);
}

fn a_second_submission_sees_the_new_mapping(t: &Twin) {
    let image = t.target([-1]);
    let pass = t.pass(Pass::on(&image, FIRST));
    let (draw, ()) = t.record(|c| t.draw(c, &pass, FIRST, 1));
    for tile in [0, 1] {
        t.map(&image, FIRST, t.at(tile));
        if tile == 0 || !t.broken {
            t.run(|c| t.clear(c, &image, 0));
        }
        t.execute(draw);
    }
}

fn a_draw_in_a_secondary(t: &Twin) {
    let image = t.target([0]);
    let flags = vk::RenderingFlags::CONTENTS_SECONDARY_COMMAND_BUFFERS;
    let pass = t.pass(Pass {
        flags,
        clear: t.pick(None, Some(0)),
        ..Pass::on(&image, FIRST)
    });
    let mut dynamic = vk::CommandBufferInheritanceRenderingInfo::default()
        .color_attachment_formats(&[RGBA])
        .rasterization_samples(vk::SampleCountFlags::TYPE_1);
    let inheritance = vk::CommandBufferInheritanceInfo::default()
        .render_pass(pass.render_pass)
        .push_next(&mut dynamic);
    let begin = vk::CommandBufferBeginInfo::default()
        .flags(vk::CommandBufferUsageFlags::RENDER_PASS_CONTINUE)
        .inheritance_info(&inheritance);
    let secondary = t.allocate(t.command_pool(), vk::CommandBufferLevel::SECONDARY);
    t.record_into(secondary, begin, |c| t.fill(c, &pass, FIRST, 1));
    t.run(|c| {
        t.render(c, &pass, || unsafe {
            t.cmd_execute_commands(c, &[secondary])
        })
    });
}

fn a_pass_without_a_draw_is_no_render(t: &Twin) {
    let image = t.target([0, 1]);
    let pass = t.pass(Pass::on(&image, TWO));
    t.run(|c| {
        t.render(c, &pass, || {
            t.clear_attachment(c, &image, FIRST, 0);
            if t.broken {
                t.fill(c, &pass, FIRST, 1);
            }
        })
    });
}

fn packed_mips_are_cleared_one_by_one(t: &Twin) {
    let image = t.image(surface(1, 1).mip_levels(4));
    let tail = t.requirements(&image)[0];
    t.map_opaque(
        &image,
        memory_bind(
            tail.image_mip_tail_offset,
            tail.image_mip_tail_size,
            t.at(0),
        ),
    );
    t.write(&image, Area::all(&image, t.pick(3, 2), 0), 1);
    t.paint(&image, Area::all(&image, 2, 0), None);
}

fn two_tiles_of_one_attachment(t: &Twin) {
    t.paint(&t.target([0, 0]), t.pick(TWO, SECOND), Some(0));
}

fn colour_and_depth(t: &Twin) {
    let (color, depth) = (
        t.target([0]),
        t.mapped(depth_surface(1, 1), &[t.at(t.pick(0, 1))]),
    );
    let pass = t.pass(Pass {
        depth: Some(&depth),
        ..Pass::on(&color, FIRST).clearing(0)
    });
    t.run(|c| t.draw(c, &pass, FIRST, 1));
}

/// Two targets on one tile, which the first has rendered. The mended twin carries it over.
fn rendered(t: &Twin) -> Image {
    let (image, alias) = (t.target([0]), t.target([0]));
    t.paint(&image, FIRST, Some(0));
    let texels = t.read(&image, FIRST);
    if !t.broken {
        t.run(|c| t.upload(c, &alias, FIRST, &texels));
    }
    alias
}

fn a_copy_needs_the_tile_carried_over(t: &Twin) {
    t.read(&rendered(t), FIRST);
}

fn a_sampler_too(t: &Twin) {
    let alias = rendered(t);
    t.run(|c| t.sample(c, &alias, FIRST));
}

fn only_what_was_rendered_counts(t: &Twin) {
    let (image, alias) = (t.target([0]), t.target([0]));
    t.write(&image, FIRST, 1);
    t.paint(&image, LEFT, None);
    t.read(&alias, t.pick(LEFT, RIGHT));
}

fn the_rendering_mapping_may_be_gone(t: &Twin) {
    let (image, alias, third) = (t.target([0]), t.target([0]), t.target([0]));
    t.paint(&image, FIRST, Some(0));
    t.destroy(image.raw);
    t.write(&alias, t.pick(LEFT, FIRST), 1);
    t.read(&third, FIRST);
}

/// Draws to pool tile 0, with a texture on `tile` bound beside `fragment`.
fn draw_beside(t: &Twin, tile: i64, fragment: &[u8]) {
    let (image, texture) = (t.target([0]), t.target([tile]));
    let set = t.set(Bindings {
        sampled: t.view(&texture, FIRST),
        ..Bindings::default()
    });
    let pass = t.pass(Pass::on(&image, FIRST).clearing(0));
    t.run(|c| {
        t.render(c, &pass, || {
            t.fill(c, &pass, FIRST, 1);
            for _ in 0..2 {
                t.prepare(c, t.graphics(&pass, fragment, false), set, Push::default());
                unsafe { t.cmd_draw(c, 3, 1, 0, 0) };
            }
        })
    });
}

fn a_draw_samples_its_own_memory(t: &Twin) {
    draw_beside(t, t.pick(0, 1), shader!("sample.frag"));
}

fn only_a_used_descriptor_counts(t: &Twin) {
    draw_beside(t, 0, t.pick(shader!("sample.frag"), shader!("fill.frag")));
}

fn the_view_was_read_before(t: &Twin) {
    let (image, texture, dense) = (
        t.target([0]),
        t.target([t.pick(0, 1)]),
        t.dense(surface(1, 1)),
    );
    let set = t.set(Bindings {
        sampled: t.view(&texture, FIRST),
        ..Bindings::default()
    });
    t.run(|c| {
        t.clear(c, &image, 0);
        for target in [&dense, &image] {
            let pass = t.pass(Pass::on(target, FIRST));
            t.barrier(c);
            t.render(c, &pass, || {
                t.prepare(
                    c,
                    t.graphics(&pass, shader!("sample.frag"), false),
                    set,
                    Push::default(),
                );
                t.aim(c, FIRST);
                unsafe { t.cmd_draw(c, 3, 1, 0, 0) };
            });
        }
    });
}

fn a_clear_waits_for_a_read_through_an_alias(t: &Twin) {
    use vk::{AccessFlags2 as Access, PipelineStageFlags2 as Stage};
    let (image, alias) = (t.target([0]), t.target([0]));
    let pass = t.pass(Pass::on(&image, FIRST).clearing(0));
    let stage = t.pick(Stage::COMPUTE_SHADER, Stage::COLOR_ATTACHMENT_OUTPUT);
    t.run(|c| {
        t.download(c, &alias, FIRST);
        t.barrier_between(c, (Stage::COPY, Access::NONE), (stage, Access::NONE));
        t.draw(c, &pass, FIRST, 1);
    });
}
