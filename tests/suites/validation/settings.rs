//! What a message says, and what the settings do to it.

use std::path::Path;
use std::process::{Command, ExitCode};

use ash::vk;
use tilebind_tests::gpu::{ENTRY, VALIDATION};
use tilebind_tests::matrix::LAVAPIPE;
use tilebind_tests::{Fixture, Test, tests};

use crate::rig::*;
use crate::twins::*;

pub fn tests() -> Vec<Test> {
    let mut all = tests![on TARGETS;
        a_thousand_tiles_are_one_message_that_names_everything,
        ids_are_muted_and_repeats_limited,
    ];
    all.extend(tests![on [LAVAPIPE];
        stderr_stands_in_for_a_messenger,
        a_settings_file_logs_and_aborts,
        faults_in_settings_are_named,
    ]);
    all
}

fn a_thousand_tiles_are_one_message_that_names_everything(fixture: &Fixture) {
    let rig = Rig::with(fixture, layered(fixture));
    let (t, pool) = (Twin::new(&rig, true), rig.pool(1025));
    let [a, b] = [(); 2].map(|()| t.image(texture(RGBA, [33 * SIDE, 33 * SIDE, 1])));
    t.map(&a, Area::new([0, 0], [32 * SIDE; 2]), Some((pool, 1)));
    t.map(&b, Area::new([SIDE; 2], [32 * SIDE; 2]), Some((pool, 1)));
    t.name(a.raw, "albedo\n%s%n");
    t.name(b.raw, "alias");
    t.name(pool, "pool");
    t.run(|c| {
        t.clear(c, &a, 1);
        t.sample(c, &b, Area::new([0, 0], [1, 1]));
    });
    let text = only_message(fixture, "missing-barrier").text;
    for part in [
        "vkCmdDispatch reads tile (1, 1, 0) of mip 0, layer 0 of image \"alias\"",
        "vkCmdClearColorImage clears tile (0, 0, 0) of mip 0, layer 0 of image \"albedo\\n%s%n\"",
        "offset 65536 (0x10000) of memory \"pool\"",
        "1024 tiles",
        "Cure: put a barrier",
    ] {
        assert!(text.contains(part), "{part:?} is not in: {text}");
    }
}

fn ids_are_muted_and_repeats_limited(fixture: &Fixture) {
    let mut desc = layered(fixture);
    desc.settings = vec![
        (
            VALIDATION,
            c"message_id_filter",
            "TILEBIND-unbound,TILEBIND-stale-render".into(),
        ),
        (VALIDATION, c"duplicate_message_limit", "2".into()),
    ];
    let rig = Rig::with(fixture, desc);
    let t = Twin::new(&rig, true);
    let (image, buffer) = (t.target([0]), t.bytes([1, 1]));
    for _ in 0..3 {
        t.paint(&image, FIRST, None);
        t.run(|c| t.copy_bytes(c, (buffer, 0), (buffer, TILE), 4));
    }
    let ids: Vec<_> = provoked(fixture).into_iter().map(|m| m.id).collect();
    assert_eq!(ids, ["TILEBIND-copy-hidden-overlap"; 2]);
}

/// Set in a child process that is to bind a range twice.
const CHILD: &str = "TILEBIND_TEST_BIND_TWICE";

/// A Vulkan 1.0 program with no extension and no messenger, which makes one fault twice.
pub fn run_child() -> Option<ExitCode> {
    std::env::var_os(CHILD)?;
    unsafe {
        let instance = ENTRY.create_instance(&Default::default(), None).unwrap();
        let sparse = |p: &_| instance.get_physical_device_features(*p).sparse_binding == vk::TRUE;
        let physical = instance
            .enumerate_physical_devices()
            .unwrap()
            .into_iter()
            .find(sparse)
            .unwrap();
        let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
        let features = vk::PhysicalDeviceFeatures::default().sparse_binding(true);
        let info = vk::DeviceCreateInfo::default()
            .queue_create_infos(&queues)
            .enabled_features(&features);
        let device = instance.create_device(physical, &info, None).unwrap();
        let info = vk::BufferCreateInfo::default()
            .flags(vk::BufferCreateFlags::SPARSE_BINDING)
            .size(TILE)
            .usage(vk::BufferUsageFlags::TRANSFER_DST);
        let buffer = device.create_buffer(&info, None).unwrap();
        let binds = [memory_bind(0, TILE, None); 2];
        let lists = [vk::SparseBufferMemoryBindInfo::default()
            .buffer(buffer)
            .binds(&binds)];
        for _ in 0..2 {
            let info = vk::BindSparseInfo::default().buffer_binds(&lists);
            device
                .queue_bind_sparse(device.get_device_queue(0, 0), &[info], vk::Fence::null())
                .unwrap();
        }
        device.device_wait_idle().unwrap();
        device.destroy_buffer(buffer, None);
        device.destroy_device(None);
        instance.destroy_instance(None);
    }
    Some(ExitCode::SUCCESS)
}

struct Outcome {
    survived: bool,
    stderr: String,
    log: String,
}

fn child(variables: &[(&str, &str)], file: &[u8]) -> Outcome {
    let name = format!(
        "validation-{}-{:?}",
        std::process::id(),
        std::thread::current().id()
    );
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join("vk_layer_settings.txt"), file).unwrap();
    let output = Command::new(std::env::current_exe().unwrap())
        .current_dir(&folder)
        .env(CHILD, "1")
        .env("VK_INSTANCE_LAYERS", VALIDATION.to_str().unwrap())
        .envs(
            variables
                .iter()
                .map(|(name, value)| (format!("VK_TILEBIND_VALIDATION_{name}"), value)),
        )
        .output()
        .unwrap();
    let log = std::fs::read_to_string(folder.join("my log.txt")).unwrap_or_default();
    std::fs::remove_dir_all(folder).unwrap();
    Outcome {
        survived: output.status.success(),
        stderr: String::from_utf8_lossy(&output.stderr).into(),
        log,
    }
}

fn overlaps(text: &str) -> usize {
    text.matches("error: [TILEBIND-bind-overlap]").count()
}

fn stderr_stands_in_for_a_messenger(_: &Fixture) {
    for (variables, count) in [
        (&[][..], 2),
        (&[("DUPLICATE_MESSAGE_LIMIT", "1")], 1),
        (
            &[
                ("MESSAGE_ID_FILTER", "TILEBIND-bind-overlap"),
                ("ABORT_ON_ERROR", "true"),
            ],
            0,
        ),
    ] {
        let Outcome {
            survived, stderr, ..
        } = child(variables, b"");
        assert!(survived && overlaps(&stderr) == count, "{stderr}");
    }
}

fn a_settings_file_logs_and_aborts(_: &Fixture) {
    let text = "\u{feff}tilebind_validation.log_filename = my log.txt \r\n\
        tilebind_validation.abort_on_error = true\r\n";
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [text.as_bytes(), &utf16] {
        let Outcome {
            survived,
            stderr,
            log,
        } = child(&[], file);
        assert!(!survived && stderr.contains("abort_on_error"), "{stderr}");
        assert_eq!((overlaps(&log), log.lines().count()), (1, 1));
    }
}

fn faults_in_settings_are_named(_: &Fixture) {
    let variables = [
        ("MESSAGE_ID_FILTER", "TILEBIND-stale"),
        ("MUTE", "1"),
        ("LOG_FILENAME", "no/such/log"),
    ];
    let Outcome {
        survived, stderr, ..
    } = child(
        &variables,
        b"tilebind_validation.duplicate_message_limit = -1",
    );
    assert!(survived && overlaps(&stderr) == 2, "{stderr}");
    for name in [
        "\"TILEBIND-stale\"",
        "VK_TILEBIND_VALIDATION_MUTE",
        "no/such/log",
        "\"-1\"",
    ] {
        assert!(stderr.contains(name), "{name} is not in: {stderr}");
    }
}
