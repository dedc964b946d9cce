use std::any::Any;
use std::sync::Arc;

use tilebind::{BufferSlice, Region, TILE_BYTES};
use tilebind_tests::tiles::*;
use tilebind_tests::{Fixture, Rig, Test, matrix, tests};

pub fn tests() -> Vec<Test> {
    tests![on [matrix::LAVAPIPE, matrix::SWIFTSHADER]; handles_drop_in_every_order]
}

fn handles_drop_in_every_order(fixture: &Fixture) {
    let gpu = Arc::new(fixture.gpu());
    for mut order in 0..120 {
        let rig = Rig::adopt(gpu.clone(), |desc| desc).unwrap();
        let (pool, image, buffer) = (
            rig.device.create_pool("pool", 3).unwrap(),
            row(&rig, 2),
            buffer(&rig, 1),
        );
        let (seen, upload) = (
            gpu.host_buffer(&[0; 2 * TILE]),
            rig.stage(TILE_BYTES).unwrap(),
        );
        rig.map(&image, Region::All, &pool, 0);
        write(&rig, &image, Region::All, &[1, 2]);
        unsafe {
            rig.copy_tiles_to_buffer(
                BufferSlice {
                    buffer: seen.raw,
                    offset: 0,
                    size: 2 * TILE_BYTES,
                },
                &image,
                Region::All,
            )
        }
        .unwrap();
        rig.flush().unwrap();
        // That is in flight, and this stays pending.
        rig.unmap(&image, tile(0));
        rig.map(&buffer, Region::All, &pool, 2);
        if order % 2 == 1 {
            write(&rig, &buffer, Region::All, &[3]);
        }

        let context = (rig.device.context().clone(), upload);
        let mut handles: Vec<Box<dyn Any>> = vec![
            Box::new(pool),
            Box::new(image),
            Box::new(buffer),
            Box::new(context),
            Box::new(rig),
        ];
        while !handles.is_empty() {
            let count = handles.len();
            drop(handles.remove(order % count));
            order /= count;
        }
        assert_eq!(
            (tags_of(&seen.read()), Arc::strong_count(&gpu)),
            (vec![1, 2], 1)
        );
    }
}
