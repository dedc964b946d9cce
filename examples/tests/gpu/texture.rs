//! The virtual texture against a dense one.

use ash::vk;
use tilebind::{Access, Device};
use tilebind_examples::gpu::{CANVAS_FORMAT, Canvas, HostBuffer, Objects};
use tilebind_examples::picture::Picture;
use tilebind_examples::scene::Scene;
use tilebind_examples::texture::stream::{FORMAT, Streamer};
use tilebind_examples::texture::{Painter, VirtualTexture};
use tilebind_tests::{Fixture, Rig, Test, matrix, tests};

use crate::{assert_same, common};

pub fn tests() -> Vec<Test> {
    let targets = [matrix::LAVAPIPE, matrix::SWIFTSHADER, matrix::HOSTILE];
    tests![on targets; frames_match_a_dense_texture]
}

/// Detail in which no two tiles are alike, around two flat bands, at an odd size.
fn picture(fixture: &Fixture) -> Picture {
    let size = [1901, 1003];
    let pixel = |x: u32, y: u32| match (x, y) {
        (..1400, 250..520) => [40, 90, 200],
        (1400.., 250..) => [220, 200, 10],
        _ => [x * 5 + y / 7, y * 3 + x / 9, (x ^ y) / 5].map(|value| value as u8),
    };
    let samples =
        Vec::from_iter((0..size[1]).flat_map(|y| (0..size[0]).flat_map(move |x| pixel(x, y))));
    let path = common::folder(&format!("dense-{}", fixture.target.name)).join("picture.png");
    std::fs::write(&path, common::png(size, &samples, |_| {})).unwrap();
    Picture::open(&path).unwrap()
}

/// An ordinary image that holds every mip of the streamer's source, put there without the runtime.
fn dense_twin(
    device: &Device,
    objects: &mut Objects,
    canvas: &mut Canvas,
    streamer: &Streamer,
) -> vk::Image {
    let desc = streamer.image.desc();
    let extent = vk::Extent2D {
        width: desc.extent.width,
        height: desc.extent.height,
    };
    let image = objects
        .image(
            FORMAT,
            extent,
            desc.mips,
            vk::ImageUsageFlags::SAMPLED | vk::ImageUsageFlags::TRANSFER_DST,
        )
        .unwrap();
    let (mut texels, mut regions) = (Vec::new(), Vec::new());
    for mip in 0..desc.mips {
        let [width, height] = [extent.width, extent.height].map(|side| (side >> mip).max(1));
        let layers = vk::ImageSubresourceLayers::default()
            .aspect_mask(vk::ImageAspectFlags::COLOR)
            .mip_level(mip)
            .layer_count(1);
        let region = vk::BufferImageCopy::default()
            .buffer_offset(texels.len() as u64 * 4)
            .image_subresource(layers);
        regions.push(region.image_extent(vk::Extent3D {
            width,
            height,
            depth: 1,
        }));
        texels.extend(streamer.source.read(mip, [0, 0], [width, height]));
    }
    let mut staging = HostBuffer::new(device, texels.len() * 4).unwrap();
    staging
        .bytes()
        .unwrap()
        .copy_from_slice(texels.as_flattened());
    let uploaded = canvas.draw(|frame| {
        frame.discard(image, FORMAT, Access::TRANSFER_WRITE);
        // SAFETY: the buffer holds every region, and its drop waits for the device.
        unsafe {
            device.raw().cmd_copy_buffer_to_image(
                frame.commands,
                staging.raw,
                image,
                vk::ImageLayout::GENERAL,
                &regions,
            )
        };
        frame.barrier(Access::TRANSFER_WRITE, Access::FRAGMENT_SAMPLE);
        Ok(())
    });
    uploaded.unwrap();
    image
}

fn frames_match_a_dense_texture(fixture: &Fixture) {
    let device = Rig::new(fixture).device;
    let mut scene =
        VirtualTexture::new(&device, CANVAS_FORMAT, Box::new(picture(fixture))).unwrap();
    // Wide enough that a jump wants more tiles than one frame maps.
    let extent = vk::Extent2D {
        width: 800,
        height: 520,
    };
    let (mut objects, mut canvas) = (Objects::new(&device), Canvas::new(&device, extent).unwrap());
    let dense = dense_twin(&device, &mut objects, &mut canvas, &scene.streamer);
    let mut twin = Painter::new(&device, CANVAS_FORMAT, &scene.streamer, dense).unwrap();

    let (mut frames, mut fallbacks) = (0, 0);
    for step in 0..=13 {
        scene.fly((f64::from(step) / 10.0).min(1.0));
        // After the flight, out to the packed mips and in past the first.
        let zoom = [0.125, 0.3, 20.0].get((step as usize).wrapping_sub(11));
        scene.zoom(extent, [500.0, 140.0], *zoom.unwrap_or(&1.0));
        loop {
            canvas.draw(|frame| scene.draw(frame, false)).unwrap();
            let (tiled, view, streamer) =
                (canvas.read().unwrap(), scene.view(extent), &scene.streamer);
            let mut dense = |whole| {
                canvas
                    .draw(|frame| twin.draw(frame, streamer, &view, &streamer.table(whole), false))
                    .unwrap();
                canvas.read().unwrap()
            };
            frames += 1;
            if scene.settled() {
                assert_same(&tiled, &dense(true), &format!("step {step}"));
                break;
            }
            assert_same(&tiled, &dense(false), &format!("step {step}, falling back"));
            fallbacks += usize::from(tiled != dense(true));
        }
    }
    let (counts, stats) = (scene.streamer.counts, device.stats());
    assert!(
        fallbacks > 0 && counts.evicted > 20 && counts.shared > 10,
        "{fallbacks} fallbacks, {counts:?}"
    );
    assert!(
        stats.bind_calls <= frames + 1,
        "{} bind calls in {frames} frames",
        stats.bind_calls
    );
    assert!(stats.pool_bytes * 2 < scene.dense_bytes(), "{stats:?}");
}
