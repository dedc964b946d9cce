use std::time::Duration;

use ash::vk;
use tilebind::{MappingFlags, PoolTile, Region, TileRange};
use tilebind_tests::spy::{self, Call};
use tilebind_tests::{Fixture, Rig, Test, tests};

use tilebind_tests::tiles::*;

pub fn tests() -> Vec<Test> {
    tests![on everywhere();
        calls_fall_between_a_renderers_submissions,
        no_overwrite_drops_the_wait_on_earlier_work,
        a_flush_inside_a_submission_is_refused,
        handles_can_be_dropped_with_work_in_flight,
    ]
}

/// Records each of `frames` for a renderer that submits for itself, then runs `body` with them.
fn with_frames(
    rig: &Rig,
    frames: &[&dyn Fn(vk::CommandBuffer)],
    body: impl FnOnce(&[vk::CommandBuffer]),
) {
    let device = &rig.gpu.device;
    unsafe {
        let pool = device
            .create_command_pool(
                &vk::CommandPoolCreateInfo::default().queue_family_index(rig.gpu.queue.family),
                None,
            )
            .unwrap();
        let info = vk::CommandBufferAllocateInfo::default()
            .command_pool(pool)
            .command_buffer_count(frames.len() as u32);
        let buffers = device.allocate_command_buffers(&info).unwrap();
        for (&commands, record) in buffers.iter().zip(frames) {
            device
                .begin_command_buffer(commands, &Default::default())
                .unwrap();
            record(commands);
            device.end_command_buffer(commands).unwrap();
        }
        body(&buffers);
        rig.wait_idle().unwrap();
        device.destroy_command_pool(pool, None);
    }
}

/// Submits as a renderer would, held back until `gate` opens.
fn submit_behind(rig: &Rig, gate: &Gate, commands: vk::CommandBuffer) -> tilebind::SyncPoint {
    let submit = |submission: &tilebind::Submission| {
        let gate = vk::SemaphoreSubmitInfo::default()
            .semaphore(gate.raw)
            .value(1)
            .stage_mask(vk::PipelineStageFlags2::ALL_COMMANDS);
        let (waits, signals) = (
            [submission.waits(), &[gate]].concat(),
            [submission.signal()],
        );
        let buffers = [vk::CommandBufferSubmitInfo::default().command_buffer(commands)];
        let info = vk::SubmitInfo2::default()
            .wait_semaphore_infos(&waits)
            .command_buffer_infos(&buffers)
            .signal_semaphore_infos(&signals);
        unsafe {
            rig.gpu
                .device
                .queue_submit2(rig.gpu.queue.raw, &[info], vk::Fence::null())
        }
    };
    unsafe { rig.submit_with(rig.gpu.queue.raw, submit) }.unwrap()
}

fn calls_fall_between_a_renderers_submissions(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image, gate) = (
        rig.device.create_pool("pool", 2).unwrap(),
        row(&rig, 2),
        Gate::new(&rig),
    );
    let seen = [(); 2].map(|()| rig.gpu.host_buffer(&[0; 2 * TILE]));
    let [first, second] = [0, 1].map(|frame| {
        let (rig, image, seen) = (&rig, &image, &seen);
        move |commands| raw_read(rig, commands, image, seen[frame].raw)
    });
    with_frames(&rig, &[&first, &second], |frames| {
        rig.map(&image, Region::All, &pool, 0);
        write(&rig, &image, Region::All, &[1, 2]);
        let held = submit_behind(&rig, &gate, frames[0]);
        rig.map(&image, tile(0), &pool, 1);
        rig.map(&image, tile(1), &pool, 0);
        write(&rig, &image, tile(1), &[3]);
        unsafe { rig.submit(&frames[1..]) }.unwrap();

        assert!(!spy::take().contains(&Call::HostWait));
        assert_eq!(rig.wait(held, Duration::ZERO), Ok(false));
        gate.open();
    });
    assert_eq!(
        seen.each_ref().map(|seen| tags_of(&seen.read())),
        [[1, 2], [2, 3]]
    );
}

fn no_overwrite_drops_the_wait_on_earlier_work(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image) = (rig.device.create_pool("pool", 8).unwrap(), row(&rig, 5));
    let map = |x, pool_tile, flags| {
        let range = TileRange::Pool {
            first: PoolTile(pool_tile),
            count: 1,
        };
        rig.update_tile_mappings(&image, &[tile(x)], Some(&pool), &[range], flags)
            .unwrap();
    };
    let waits_for_work = || {
        rig.flush().unwrap();
        let last = spy::take()
            .into_iter()
            .rev()
            .find(|call| matches!(call, Call::Bind { .. }));
        matches!(last, Some(Call::Bind { waits: 2, .. }))
    };
    let (promise, plain) = (MappingFlags::NO_OVERWRITE, MappingFlags::empty());

    rig.flush().unwrap();
    map(0, 0, promise);
    write(&rig, &image, tile(0), &[1]);
    assert!(
        waits_for_work(),
        "the caller cannot know of the first layout transition"
    );
    map(1, 1, promise);
    write(&rig, &image, tile(1), &[2]);
    assert!(!waits_for_work());
    map(2, 2, promise);
    map(3, 3, plain);
    assert!(waits_for_work(), "one call made no promise");
    write(&rig, &image, run(2, 2), &[3, 4]);
    map(3, 0, promise);
    assert!(
        waits_for_work(),
        "the runtime sees that the promise is broken"
    );
    map(4, 3, plain);
    assert_eq!(tags(&rig, &image), [1, 2, 3, 1, 4]);
}

fn a_flush_inside_a_submission_is_refused(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let submit = |_: &tilebind::Submission| {
        assert!(
            rig.flush()
                .unwrap_err()
                .to_string()
                .starts_with("submit may not flush")
        );
        Err(vk::Result::ERROR_OUT_OF_HOST_MEMORY)
    };
    assert_eq!(
        unsafe { rig.submit_with(rig.gpu.queue.raw, submit) },
        Err(tilebind::Error::OutOfMemory)
    );
    // The failed submission has used up no value, or this would never end.
    assert_eq!(
        rig.wait(rig.flush().unwrap(), Duration::from_secs(20)),
        Ok(true)
    );
}

fn handles_can_be_dropped_with_work_in_flight(fixture: &Fixture) {
    let rig = Rig::new(fixture);
    let (pool, image, gate) = (
        rig.device.create_pool("pool", 2).unwrap(),
        row(&rig, 2),
        Gate::new(&rig),
    );
    let (seen, heir) = (rig.gpu.host_buffer(&[0; 2 * TILE]), row(&rig, 1));
    rig.map(&image, Region::All, &pool, 0);
    write(&rig, &image, Region::All, &[1, 2]);
    let image = std::cell::RefCell::new(Some(image));
    with_frames(
        &rig,
        &[&|commands| raw_read(&rig, commands, image.borrow().as_ref().unwrap(), seen.raw)],
        |frames| {
            submit_behind(&rig, &gate, frames[0]);
            let image = image.take().unwrap();
            write(&rig, &image, tile(1), &[3]);
            rig.map(&heir, Region::All, &pool, 1);
            drop((image, pool));
            rig.flush().unwrap();
            gate.open();
        },
    );
    assert_eq!(
        (tags_of(&seen.read()), tags(&rig, &heir)),
        (vec![1, 2], vec![3])
    );
    drop(heir);
    assert_eq!(
        (
            rig.device.stats().pool_bytes,
            rig.device.stats().address_bytes
        ),
        (0, 0)
    );
}
