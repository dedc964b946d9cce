//! Makes each fallible Vulkan call of a scenario fail in turn.

use std::sync::Arc;

use ash::vk;
use tilebind::{
    Access, Area, BufferDesc, ClearValue, Error, MappingFlags, PoolTile, Region, RenderTarget,
    Result, StalePolicy, TILE_BYTES, TexelBox, TileCoord, TileRange, Use,
};
use tilebind_tests::tiles::*;
use tilebind_tests::{Fixture, Gpu, Rig, Target, Test, matrix, spy, tests};

pub fn tests() -> Vec<Test> {
    let targets = [
        matrix::LAVAPIPE,
        Target {
            presents: true,
            ..Target::profile("metadata")
        },
    ];
    tests![on targets; each_call_can_run_out_of_memory, the_device_can_be_lost_at_each_call]
}

/// Makes a call, and makes it again if memory ran out. `check` sees the state in between.
#[track_caller]
fn checked<T>(check: &dyn Fn(), mut call: impl FnMut() -> Result<T>) -> Result<T> {
    match call() {
        Err(Error::OutOfMemory) => {
            check();
            Ok(call().expect("the retry failed"))
        }
        Err(error) if error != Error::DeviceLost => panic!("{error}"),
        result => result,
    }
}

#[track_caller]
fn retried<T>(call: impl FnMut() -> Result<T>) -> Result<T> {
    checked(&|| {}, call)
}

fn scenario(gpu: &Arc<Gpu>, commands: vk::CommandBuffer) -> Result<()> {
    let rig = retried(|| Rig::adopt(gpu.clone(), |desc| desc))?;
    work(&rig, commands).inspect_err(|_| {
        // The spy would let calls through again, but the runtime must not forget.
        spy::disarm();
        let errors = [
            rig.flush().err(),
            rig.wait_idle().err(),
            rig.device.create_pool("late", 1).err(),
            rig.device.create_image(&row_desc(1)).err(),
            rig.stage(1).err(),
        ];
        assert!(
            errors.iter().all(|error| error
                .as_ref()
                .is_some_and(|error| error.hresult().cast_unsigned() == 0x887A_0005)),
            "{errors:?}"
        );
    })
}

fn work(rig: &Rig, commands: vk::CommandBuffer) -> Result<()> {
    let (device, none) = (&rig.device, MappingFlags::empty());
    let pool = retried(|| device.create_pool("pool", 4))?;
    let map = |resource: &tilebind::Resource, region, first, count| {
        rig.update_tile_mappings(
            resource,
            &[region],
            Some(&pool),
            &[TileRange::Pool {
                first: PoolTile(first),
                count,
            }],
            none,
        )
    };
    let image = retried(|| device.create_image(&row_desc(3).zero_null_tiles(true)))?;
    retried(|| map(&image, run(0, 2), 0, 2))?;
    retried(|| rig.update_tiles(&image, run(0, 2), &[pattern(1), pattern(2)].concat()))?;

    let intact = &|| assert_eq!(tags(rig, &image), [1, 2, 0]);
    checked(intact, || rig.flush())?;
    checked(&|| assert_eq!(pool.tiles(), 4), || pool.resize(1030))?;
    let buffer = checked(intact, || {
        device.create_buffer(&BufferDesc::new(2 * TILE_BYTES))
    })?;
    checked(intact, || map(&buffer, Region::All, 1027, 2))?;
    checked(intact, || {
        rig.update_tiles(&buffer, Region::All, &[pattern(3), pattern(4)].concat())
    })?;
    checked(intact, || {
        rig.copy_tile_mappings(&buffer, TileCoord::xy(0, 0), &buffer, tile(1), none)
    })?;
    checked(intact, || {
        rig.copy_region(
            &image,
            TexelBox::rect(0, [128, 0], [256, 128]),
            &image,
            TexelBox::rect(0, [0, 0], [256, 128]),
        )
    })?;
    assert_eq!(
        tags_of(&retried(|| rig.read_tiles(&image, Region::All))?),
        [1, 1, 0]
    );

    let policy = StalePolicy::Clear(ClearValue::Uint([9; 4]));
    let desc = row_desc(2)
        .usage(vk::ImageUsageFlags::COLOR_ATTACHMENT | vk::ImageUsageFlags::SAMPLED)
        .stale_policy(policy);
    let (target, reader) = (
        retried(|| device.create_image(&desc))?,
        retried(|| device.create_image(&desc))?,
    );
    retried(|| map(&target, Region::All, 2, 2))?;
    retried(|| map(&reader, Region::All, 2, 2))?;
    unsafe {
        rig.gpu
            .device
            .begin_command_buffer(commands, &Default::default())
            .unwrap();
        let area = vk::Rect2D::default().extent(vk::Extent2D {
            width: 256,
            height: 128,
        });
        retried(|| rig.prepare_render(commands, &[RenderTarget::new(&target)], area))?;
        retried(|| {
            rig.prepare_access(
                commands,
                &[Use::new(
                    &reader,
                    Area::Tiles(tile(0)),
                    Access::FRAGMENT_SAMPLE,
                )],
            )
        })?;
        rig.gpu.device.end_command_buffer(commands).unwrap();
        retried(|| rig.submit(&[commands]))?;
    }
    // Its second tile has to be saved before it goes.
    drop(target);
    retried(|| rig.wait_idle())?;
    retried(|| pool.resize(4))?;
    assert!(
        retried(|| rig.read_tiles(&reader, Region::All))? == 9_u32.to_le_bytes().repeat(2 << 14)
    );
    assert_eq!(
        tags_of(&retried(|| rig.read_tiles(&buffer, Region::All))?),
        [4, 4]
    );
    retried(|| rig.flush())?;
    assert!(!spy::is_lost(), "the loss went unreported");
    Ok(())
}

/// Runs the scenario with each call failing in turn, and gives its outcomes. A leak would be a message.
fn fail_each_call(fixture: &Fixture, results: &[vk::Result]) -> Vec<Result<()>> {
    let (gpu, mut outcomes) = (Arc::new(fixture.gpu()), Vec::new());
    loop {
        let pool = unsafe { gpu.device.create_command_pool(&Default::default(), None) }.unwrap();
        let info = vk::CommandBufferAllocateInfo::default()
            .command_pool(pool)
            .command_buffer_count(1);
        spy::fail_after(outcomes.len(), results[outcomes.len() % results.len()]);
        let outcome = scenario(
            &gpu,
            unsafe { gpu.device.allocate_command_buffers(&info) }.unwrap()[0],
        );
        let past_the_end = spy::disarm();
        unsafe { gpu.device.destroy_command_pool(pool, None) };
        if past_the_end {
            assert!(
                outcome.is_ok() && outcomes.len() > 60,
                "{} calls",
                outcomes.len()
            );
            return outcomes;
        }
        outcomes.push(outcome);
    }
}

fn each_call_can_run_out_of_memory(fixture: &Fixture) {
    let outcomes = fail_each_call(
        fixture,
        &[
            vk::Result::ERROR_OUT_OF_DEVICE_MEMORY,
            vk::Result::ERROR_OUT_OF_HOST_MEMORY,
        ],
    );
    assert!(outcomes.iter().all(Result::is_ok));
}

fn the_device_can_be_lost_at_each_call(fixture: &Fixture) {
    let outcomes = fail_each_call(fixture, &[vk::Result::ERROR_DEVICE_LOST]);
    // The scenario checks that each loss is reported, bar those that come as its handles are dropped.
    let told = outcomes
        .iter()
        .filter(|outcome| **outcome == Err(Error::DeviceLost))
        .count();
    assert!(told > 60, "{told} of {}", outcomes.len());
}
