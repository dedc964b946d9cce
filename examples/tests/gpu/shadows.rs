//! The virtual shadow map against a dense one that is drawn afresh for each frame.

use ash::vk;
use tilebind::Access;
use tilebind_examples::gpu::{CANVAS_FORMAT, Canvas, Frame, HostBuffer, Objects};
use tilebind_examples::scene::Scene;
use tilebind_examples::shadows::pages::{FORMAT, TILE};
use tilebind_examples::shadows::{Painter, ShadowScene};
use tilebind_tests::{Fixture, Rig, Test, matrix, tests};

use crate::assert_same;

const PAGES: u32 = 32;
const EXTENT: vk::Extent2D = vk::Extent2D {
    width: 400,
    height: 260,
};

pub fn tests() -> Vec<Test> {
    let targets = [
        matrix::SWIFTSHADER,
        matrix::FORCED_LAVAPIPE,
        matrix::HOSTILE,
    ];
    tests![on targets; frames_and_pages_match_a_dense_shadow_map]
}

fn frames_and_pages_match_a_dense_shadow_map(fixture: &Fixture) {
    let device = Rig::new(fixture).device;
    let mut scene = ShadowScene::new(&device, CANVAS_FORMAT, PAGES).unwrap();
    let (mut objects, mut canvas) = (Objects::new(&device), Canvas::new(&device, EXTENT).unwrap());
    let whole = vk::Extent2D {
        width: PAGES * TILE,
        height: PAGES * TILE,
    };
    let dense = objects
        .image(
            FORMAT,
            whole,
            1,
            scene.pages.image.desc().usage | vk::ImageUsageFlags::TRANSFER_SRC,
        )
        .unwrap();
    let mut twin = Painter::new(&device, CANVAS_FORMAT, dense, PAGES).unwrap();
    let mut row = HostBuffer::new(&device, (whole.width * TILE * 4) as usize).unwrap();

    // Forwards, back, and a jump that leaves nothing in the window.
    let times = [0.0, 0.03, 0.12, 0.25, 0.45, 0.6, 0.42, 3.0, 2.9];
    for (step, time) in times.into_iter().enumerate() {
        scene.fly(time);
        canvas.draw(|frame| scene.draw(frame, false)).unwrap();
        let (tiled, origin) = (canvas.read().unwrap(), scene.pages.origin);
        let drawn = canvas.draw(|frame| {
            frame.discard(
                dense,
                FORMAT,
                Frame::DEPTH | Access::FRAGMENT_SAMPLE | Access::TRANSFER_READ,
            );
            twin.cast(frame, origin, whole.into(), vk::AttachmentLoadOp::CLEAR);
            frame.barrier(Frame::DEPTH, Access::FRAGMENT_SAMPLE);
            twin.light(frame, &scene.camera, origin, None)
        });
        drawn.unwrap();
        assert_same(&tiled, &canvas.read().unwrap(), &format!("frame {step}"));
        // The sun is warm and the sky is blue, so the ground shows which of them lights it.
        let share = |ground: fn(&[u8]) -> bool| {
            tiled.chunks(4).filter(|pixel| ground(pixel)).count() * 100 / (tiled.len() / 4)
        };
        let (lit, shaded) = (
            share(|pixel| pixel[1] > 150),
            share(|pixel| pixel[1] < 90 && pixel[2] > pixel[0]),
        );
        assert!(
            lit > 15 && shaded > 10,
            "{lit}% in the sun and {shaded}% in the shade"
        );

        if step % 3 == 0 {
            for area in scene.pages.areas(&scene.needed) {
                let [tiled, dense] = [scene.pages.image.raw(), dense].map(|image| {
                    let copy = |frame: &Frame| {
                        frame.read_back(image, FORMAT, area, &row);
                        Ok(())
                    };
                    canvas.draw(copy).unwrap();
                    device.context().wait_idle().unwrap();
                    row.bytes().unwrap()[..(area.extent.width * TILE * 4) as usize].to_vec()
                });
                assert_same(&tiled, &dense, &format!("frame {step}, {area:?}"));
            }
        }
    }
    let (counts, stats) = (scene.pages.counts, device.stats());
    assert!(
        counts.scrolls >= 4 && counts.evicted > 50 && counts.reused > counts.drawn / 2,
        "{counts:?}"
    );
    assert!(
        stats.clears > 0 && stats.pool_bytes * 4 < scene.dense_bytes(),
        "{stats:?}"
    );
}
