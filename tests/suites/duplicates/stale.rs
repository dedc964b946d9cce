//! Rendering after a mapping change, or after a write through another mapping.

use ash::vk::{self, ImageUsageFlags as Usage};
use tilebind::{
    Access, Area, ClearValue, Error, MappingFlags, Region, RenderTarget, StalePolicy, TileCoord,
    TileRange, Use,
};
use tilebind_tests::{Fixture, Test, tests};

use crate::support::*;

pub fn tests() -> Vec<Test> {
    tests![on targets();
        a_remapped_tile_is_cleared_whole,
        a_write_through_another_mapping_makes_a_tile_stale,
        depth_is_cleared,
        each_of_several_targets_is_cleared,
        any_mip_and_layer_is_cleared,
        every_layer_of_a_render_pass_is_cleared,
        packed_mips_are_cleared,
        packed_mips_that_were_copied_over_are_spared,
        a_target_in_another_layout_is_cleared,
        a_multisampled_target_is_cleared,
        only_touched_stale_tiles_are_cleared_in_merged_rectangles,
        newly_null_tiles_are_stale,
        a_whole_copy_ends_staleness_and_a_partial_one_does_not,
        a_load_op_clear_spares_the_tiles_inside_it,
        nothing_stale_records_nothing,
        preserve_keeps_the_pool_tiles_data,
        manual_lists_and_refuses,
        a_resource_that_is_no_target_is_never_cleared,
        a_prepared_tile_cannot_change_before_its_submission,
    ]
}

fn a_remapped_tile_is_cleared_whole(fixture: &Fixture) {
    both_ways(fixture, a_clear, |scene| {
        let image = scene.image(target(1), 0);
        scene.fill(&image, page(0), 1);
        scene.map(&image, tile(0), &scene.pool, 1);
        scene.on_trial(|| scene.draw(&image, SPOT, 7)).unwrap();
        scene.shows(&image, page(0), CLEAR, &[(SPOT, 7)])
    });
}

fn a_write_through_another_mapping_makes_a_tile_stale(fixture: &Fixture) {
    both_ways(fixture, a_clear, |scene| {
        let (image, other) = (scene.image(target(1), 0), scene.image(target(1), 0));
        scene.fill(&image, page(0), 1);
        assert_eq!(image.stale_tiles(Area::All).unwrap(), []);
        scene.fill(&other, [0, 0, 1, 1], 2);
        scene.on_trial(|| scene.draw(&image, SPOT, 7)).unwrap();
        scene.shows(&image, page(0), CLEAR, &[(SPOT, 7)])
    });
}

fn depth_is_cleared(fixture: &Fixture) {
    both_ways(fixture, a_clear, |scene| {
        let mut desc = target(2)
            .usage(Usage::DEPTH_STENCIL_ATTACHMENT)
            .stale_policy(StalePolicy::Clear(ClearValue::Depth(1.0)));
        desc.format = vk::Format::D32_SFLOAT;
        let (image, area, half) = (scene.image(desc, 0), [120, 8, 16, 8], 0.5_f32.to_bits());
        scene.on_trial(|| scene.draw(&image, area, half)).unwrap();
        scene.shows(&image, [0, 0, 256, 128], 1.0_f32.to_bits(), &[(area, half)])
    });
}

fn each_of_several_targets_is_cleared(fixture: &Fixture) {
    both_ways(fixture, a_clear, |scene| {
        let (first, second) = (scene.image(target(1), 0), scene.image(target(1), 1));
        second
            .set_stale_policy(StalePolicy::Clear(ClearValue::Uint([5; 4])))
            .unwrap();
        scene
            .on_trial(|| {
                scene.frame(|frame| {
                    frame.draw(
                        &[RenderTarget::new(&first), RenderTarget::new(&second)],
                        SPOT,
                        7,
                    )
                })
            })
            .unwrap();
        scene.shows(&first, page(0), CLEAR, &[(SPOT, 7)])
            && scene.shows(&second, page(0), 5, &[(SPOT, 7)])
    });
}

fn mipped(side: u32) -> tilebind::ImageDesc<'static> {
    let mut desc = target(1).layers(2);
    (desc.extent.width, desc.extent.height) = (side, side);
    desc.all_mips()
}

fn any_mip_and_layer_is_cleared(fixture: &Fixture) {
    both_ways(fixture, a_clear, |scene| {
        let image = scene.image(mipped(512).mips(2), 0);
        let (view, area) = (
            RenderTarget::new(&image).mip(1).first_layer(1),
            shifted(SPOT, 1),
        );
        scene
            .on_trial(|| scene.frame(|frame| frame.draw(&[view], area, 7)))
            .unwrap();
        let stale = image.stale_tiles(Area::All).unwrap();
        assert!(stale.len() == 39 && !stale.contains(&TileCoord::new(1, 0, 0, 3)));
        scene.read(&image, 3, page(1)) == picture(page(1), CLEAR, &[(area, 7)])
    });
}

fn every_layer_of_a_render_pass_is_cleared(fixture: &Fixture) {
    both_ways(fixture, a_clear, |scene| {
        let (image, device) = (scene.image(target(1).layers(3), 0), &scene.gpu.device);
        let general = vk::ImageLayout::GENERAL;
        let attachments = [vk::AttachmentDescription::default()
            .format(vk::Format::R32_UINT)
            .samples(vk::SampleCountFlags::TYPE_1)
            .initial_layout(general)
            .final_layout(general)];
        let colour = [vk::AttachmentReference::default().layout(general)];
        let subpasses = [vk::SubpassDescription::default().color_attachments(&colour)];
        let layers = vk::ImageSubresourceRange::default()
            .aspect_mask(vk::ImageAspectFlags::COLOR)
            .level_count(1)
            .base_array_layer(1)
            .layer_count(2);
        let view = vk::ImageViewCreateInfo::default()
            .image(image.raw())
            .view_type(vk::ImageViewType::TYPE_2D_ARRAY)
            .format(vk::Format::R32_UINT);
        unsafe {
            let pass = device
                .create_render_pass(
                    &vk::RenderPassCreateInfo::default()
                        .attachments(&attachments)
                        .subpasses(&subpasses),
                    None,
                )
                .unwrap();
            let views = [device
                .create_image_view(&view.subresource_range(layers), None)
                .unwrap()];
            let info = vk::FramebufferCreateInfo::default()
                .render_pass(pass)
                .attachments(&views)
                .width(128)
                .height(128)
                .layers(2);
            let (framebuffer, area) = (
                device.create_framebuffer(&info, None).unwrap(),
                crate::renderer::rect2d(SPOT),
            );
            scene.frame(|frame| {
                let both = RenderTarget::new(&image).first_layer(1).layers(2);
                scene
                    .on_trial(|| scene.prepare_render(frame.commands, &[both], area))
                    .unwrap();
                let begin = vk::RenderPassBeginInfo::default()
                    .render_pass(pass)
                    .framebuffer(framebuffer)
                    .render_area(area);
                let mut seven =
                    vk::ClearAttachment::default().aspect_mask(vk::ImageAspectFlags::COLOR);
                seven.clear_value.color.uint32 = [7; 4];
                device.cmd_begin_render_pass(frame.commands, &begin, vk::SubpassContents::INLINE);
                device.cmd_clear_attachments(
                    frame.commands,
                    &[seven],
                    &[vk::ClearRect::default().rect(area).layer_count(2)],
                );
                device.cmd_end_render_pass(frame.commands);
            });
            device.destroy_framebuffer(framebuffer, None);
            device.destroy_image_view(views[0], None);
            device.destroy_render_pass(pass, None);
        }
        assert_eq!(
            image.stale_tiles(Area::All).unwrap(),
            [TileCoord::default()]
        );
        (1..3).all(|layer| {
            scene.read(&image, layer, page(0)) == picture(page(0), CLEAR, &[(SPOT, 7)])
        })
    });
}

fn packed_mips_are_cleared(fixture: &Fixture) {
    both_ways(fixture, a_clear, |scene| {
        let image = scene.image(mipped(128), 0);
        scene
            .on_trial(|| {
                scene.frame(|frame| {
                    frame.draw(&[RenderTarget::new(&image).mip(1).first_layer(1)], SPOT, 7)
                })
            })
            .unwrap();
        let rest_of_tail = image.tiling().packed_mips().is_none()
            || scene.read(&image, 8 + 6, [0, 0, 2, 2]) == [CLEAR; 4];
        rest_of_tail
            && scene.read(&image, 8 + 1, [0, 0, 64, 64])
                == picture([0, 0, 64, 64], CLEAR, &[(SPOT, 7)])
    });
}

fn packed_mips_that_were_copied_over_are_spared(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let image = scene.image(mipped(128), 0);
    scene
        .update_texels(
            &image,
            image.tiling().subresource_box(2).unwrap(),
            &[3; 32 * 32 * 4],
        )
        .unwrap();
    let draw = |mip| {
        scene
            .frame(|frame| frame.draw(&[RenderTarget::new(&image).mip(mip)], SPOT, 7))
            .unwrap()
    };
    assert_eq!(clears(|| draw(2)).len(), 0);
    assert_ne!(clears(|| draw(1)).len(), 0);
    assert!(
        scene.read(&image, 2, [0, 0, 32, 32]) == picture([0, 0, 32, 32], 0x0303_0303, &[(SPOT, 7)])
    );
}

fn a_target_in_another_layout_is_cleared(fixture: &Fixture) {
    both_ways(fixture, a_clear, |scene| {
        let image = scene.image(
            target(1).layout(vk::ImageLayout::COLOR_ATTACHMENT_OPTIMAL),
            0,
        );
        scene.on_trial(|| scene.draw(&image, SPOT, 7)).unwrap();
        scene.shows(&image, page(0), CLEAR, &[(SPOT, 7)])
    });
}

fn a_multisampled_target_is_cleared(fixture: &Fixture) {
    both_ways(fixture, a_clear, |scene| {
        let desc = target(1).usage(Usage::COLOR_ATTACHMENT);
        let (image, resolved) = (
            scene.image(desc.samples(vk::SampleCountFlags::TYPE_4), 0),
            scene.image(desc, 4),
        );
        assert_eq!(
            (image.tiling().tile_shape(), image.tiling().tile_count()),
            ([64, 64, 1], 4)
        );
        assert!(matches!(
            scene.read_tiles(&image, Region::All),
            Err(Error::Unsupported(_))
        ));
        let area = [60, 60, 8, 8];
        scene.on_trial(|| scene.draw(&image, area, 7)).unwrap();
        scene.frame(|frame| unsafe {
            let uses = [
                Use::new(&image, Area::All, Access::TRANSFER_READ),
                Use::new(&resolved, Area::All, Access::TRANSFER_WRITE),
            ];
            scene.prepare_access(frame.commands, &uses).unwrap();
            frame.order(&image, Access::TRANSFER_READ);
            let layer = vk::ImageSubresourceLayers::default()
                .aspect_mask(vk::ImageAspectFlags::COLOR)
                .layer_count(1);
            let all = vk::ImageResolve::default()
                .src_subresource(layer)
                .dst_subresource(layer)
                .extent(desc.extent);
            scene.gpu.device.cmd_resolve_image(
                frame.commands,
                image.raw(),
                desc.layout,
                resolved.raw(),
                desc.layout,
                &[all],
            );
        });
        scene.shows(&resolved, page(0), CLEAR, &[(area, 7)])
    });
}

fn only_touched_stale_tiles_are_cleared_in_merged_rectangles(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let mut desc = target(5);
    (desc.extent.width, desc.extent.height) = (600, 384);
    let (image, all) = (scene.image(desc, 0), [0, 0, 600, 384]);
    scene.fill(&image, all, 1);
    scene.map(
        &image,
        Region::rect(TileCoord::xy(0, 0), 2, 3),
        &scene.pool,
        20,
    );
    scene.map(
        &image,
        Region::rect(TileCoord::xy(3, 1), 2, 1),
        &scene.pool,
        30,
    );

    let area = [100, 100, 420, 40];
    let rects = [[0, 0, 256, 256], [384, 128, 216, 128]];
    assert_eq!(clears(|| scene.draw(&image, area, 7).unwrap()), [rects]);
    assert_eq!(
        (
            scene.device.stats().clears,
            scene.device.stats().clear_rects
        ),
        (1, 2)
    );
    assert_eq!(
        image.stale_tiles(Area::All).unwrap(),
        [TileCoord::xy(0, 2), TileCoord::xy(1, 2)]
    );
    assert!(scene.shows(
        &image,
        [0, 0, 600, 256],
        1,
        &[(rects[0], CLEAR), (rects[1], CLEAR), (area, 7)]
    ));
}

fn newly_null_tiles_are_stale(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (image, all) = (
        scene.device.create_image(&target(3)).unwrap(),
        [0, 0, 384, 128],
    );
    scene.map(
        &image,
        Region::rect(TileCoord::xy(0, 0), 2, 1),
        &scene.pool,
        0,
    );
    scene.fill(&image, all, 1);
    scene.unmap(&image, Region::rect(TileCoord::xy(1, 0), 2, 1));
    assert_eq!(
        clears(|| scene.draw(&image, [8, 8, 368, 8], 7).unwrap()),
        [[page(1)]],
        "the last tile has always been NULL"
    );
    assert!(scene.shows(&image, all, 0, &[(page(0), 1), ([8, 8, 120, 8], 7)]));
}

fn a_whole_copy_ends_staleness_and_a_partial_one_does_not(fixture: &Fixture) {
    both_ways(fixture, a_clear, |scene| {
        let (image, area) = (scene.image(target(2), 0), [120, 8, 16, 8]);
        scene.fill(&image, [0, 0, 255, 128], 1);
        assert_eq!(
            clears(|| scene.on_trial(|| scene.draw(&image, area, 7)).unwrap()),
            [[page(1)]]
        );
        scene.shows(&image, [0, 0, 256, 128], CLEAR, &[(page(0), 1), (area, 7)])
    });
}

fn a_load_op_clear_spares_the_tiles_inside_it(fixture: &Fixture) {
    both_ways(fixture, a_clear, |scene| {
        let (image, area) = (scene.image(target(2), 0), [0, 0, 200, 128]);
        let draw = || {
            scene
                .frame(|frame| {
                    frame.draw_within(&[RenderTarget::new(&image).cleared(true)], area, SPOT, 7)
                })
                .unwrap()
        };
        assert_eq!(clears(|| scene.on_trial(draw)), [[page(1)]]);
        assert_eq!(image.stale_tiles(Area::All).unwrap(), []);
        scene.shows(&image, [0, 0, 256, 128], CLEAR, &[(area, 0), (SPOT, 7)])
    });
}

fn nothing_stale_records_nothing(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (image, room) = (scene.image(target(2), 0), scene.room(SPOT));
    scene.draw(&image, [0, 0, 256, 128], 1).unwrap();
    let calls = recorded(|| {
        scene.map(&image, Region::All, &scene.pool, 0);
        scene.frame(|frame| {
            frame.draw(&[RenderTarget::new(&image)], SPOT, 7).unwrap();
            frame.store(&image, page(1), 8).unwrap();
            frame.load(&image, SPOT, &room).unwrap();
        });
    });
    assert_eq!(calls, []);
    assert!(holds(&room, 7));
}

fn preserve_keeps_the_pool_tiles_data(fixture: &Fixture) {
    both_ways(fixture, a_copy, |scene| {
        let (image, other) = (
            scene.image(target(1).stale_policy(StalePolicy::Preserve), 0),
            scene.image(target(1), 1),
        );
        scene.fill(&other, page(0), 1);
        scene.fill(&other, [100, 100, 5, 5], 2);
        scene.map(&image, tile(0), &scene.pool, 1);
        scene.flush().unwrap();
        let calls = recorded(|| scene.on_trial(|| scene.draw(&image, SPOT, 7)).unwrap());
        let steps: Vec<_> = calls
            .iter()
            .filter(|call| !a_barrier(call))
            .map(a_clear)
            .collect();
        assert_eq!(steps, [false, true, false], "save, clear, restore");
        scene.shows(&image, page(0), 1, &[([100, 100, 5, 5], 2), (SPOT, 7)])
    });
}

fn manual_lists_and_refuses(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (image, area) = (
        scene.image(target(3).name("map").stale_policy(StalePolicy::Manual), 0),
        [120, 8, 16, 8],
    );
    assert_eq!(
        image
            .stale_tiles(Area::Texels(crate::renderer::texels(0, area)))
            .unwrap(),
        [TileCoord::xy(0, 0), TileCoord::xy(1, 0)]
    );
    let error = scene.draw(&image, area, 7).unwrap_err();
    assert!(
        matches!(&error, Error::StaleTiles { first, count: 2 } if first.coord == TileCoord::xy(0, 0) && &*first.name == "map"),
        "{error}"
    );

    scene.fill(&image, page(0), 1);
    scene
        .frame(|frame| {
            frame.draw_within(
                &[RenderTarget::new(&image).cleared(true)],
                page(1),
                shifted(SPOT, 1),
                2,
            )
        })
        .unwrap();
    scene.draw(&image, area, 7).unwrap();
    assert_eq!(
        (
            scene.device.stats().clears,
            image.stale_tiles(Area::All).unwrap()
        ),
        (0, vec![TileCoord::xy(2, 0)])
    );
    assert!(scene.shows(
        &image,
        [0, 0, 256, 128],
        0,
        &[(page(0), 1), (shifted(SPOT, 1), 2), (area, 7)]
    ));
}

fn a_resource_that_is_no_target_is_never_cleared(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let (image, other) = (scene.image(plain(1), 0), scene.image(plain(1), 1));
    scene.fill(&other, page(0), 1);
    scene.map(&image, tile(0), &scene.pool, 1);
    scene.frame(|frame| frame.store(&image, SPOT, 7)).unwrap();
    assert_eq!(
        (
            scene.device.stats().clears,
            image.stale_tiles(Area::All).unwrap()
        ),
        (0, vec![])
    );
    assert_eq!(
        scene.draw(&image, SPOT, 7).unwrap_err().to_string(),
        "targets[0] has no attachment usage"
    );
    assert!(scene.shows(&image, page(0), 1, &[(SPOT, 7)]));
}

fn a_prepared_tile_cannot_change_before_its_submission(fixture: &Fixture) {
    let scene = Scene::new(fixture);
    let image = scene.image(target(2), 0);
    scene.frame(|frame| {
        frame.draw(&[RenderTarget::new(&image)], SPOT, 7).unwrap();
        let unmap = scene.update_tile_mappings(&image, &[Region::All], None, &[TileRange::Null { count: 2 }], MappingFlags::empty());
        for result in [unmap, scene.update_tiles(&image, tile(0), &[0; 65536])] {
            assert!(matches!(&result, Err(Error::NotSubmitted { tile }) if tile.coord == TileCoord::xy(0, 0)), "{result:?}");
        }
        // The other tile is free to change, and a flush does no harm.
        scene.map(&image, tile(1), &scene.pool, 5);
        scene.fill(&image, page(1), 3);
        scene.flush().unwrap();
    });
    assert!(scene.shows(&image, [0, 0, 256, 128], CLEAR, &[(SPOT, 7), (page(1), 3)]));
    scene.unmap(&image, Region::All);
}
