//! The environment and `vk_layer_settings.txt`. Every other test uses `VK_EXT_layer_settings`.

use std::process::{Command, ExitCode};

use ash::vk;
use tilebind_tests::gpu::ENTRY;
use tilebind_tests::matrix::LAVAPIPE;
use tilebind_tests::{Fixture, Test, tests};

pub fn tests() -> Vec<Test> {
    tests![on [LAVAPIPE]; the_environment_forces_and_picks_profiles, a_settings_file_does_too, faults_in_settings_are_named]
}

/// Set in a child process that is to describe lavapipe.
const DESCRIBE: &str = "TILEBIND_TEST_DESCRIBE";

/// A program that knows nothing of the layer. It prints whether lavapipe is strict, which it is
/// only when emulated, whether its mips are aligned, and how many queue families it has.
pub fn run_child() -> Option<ExitCode> {
    std::env::var_os(DESCRIBE)?;
    unsafe {
        let instance = ENTRY
            .create_instance(&vk::InstanceCreateInfo::default(), None)
            .unwrap();
        for physical in instance.enumerate_physical_devices().unwrap() {
            let properties = instance.get_physical_device_properties(physical);
            if properties.vendor_id == vk::VendorId::MESA.as_raw() as u32 {
                let sparse = properties.sparse_properties;
                let families = instance
                    .get_physical_device_queue_family_properties(physical)
                    .len();
                print!(
                    "{} {} {families}",
                    sparse.residency_non_resident_strict, sparse.residency_aligned_mip_size
                );
            }
        }
        instance.destroy_instance(None);
    }
    Some(ExitCode::SUCCESS)
}

/// The child's stdout and stderr, under these variables of the layer's and this settings file.
fn describe(variables: &[(&str, &str)], file: &[u8]) -> (String, String) {
    let thread = format!("{}-{:?}", std::process::id(), std::thread::current().id());
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(thread);
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join("vk_layer_settings.txt"), file).unwrap();
    let mut child = Command::new(std::env::current_exe().unwrap());
    child
        .current_dir(&folder)
        .env(DESCRIBE, "1")
        .env("VK_INSTANCE_LAYERS", "VK_LAYER_TILEBIND_emulation");
    child.envs(
        variables
            .iter()
            .map(|(name, value)| (format!("VK_TILEBIND_EMULATION_{name}"), value)),
    );
    let output = child.output().unwrap();
    std::fs::remove_dir_all(folder).unwrap();
    assert!(output.status.success());
    let stderr = String::from_utf8_lossy(&output.stderr);
    let ours: Vec<_> = stderr
        .lines()
        .filter(|line| line.contains("TILEBIND"))
        .collect();
    (String::from_utf8(output.stdout).unwrap(), ours.join("\n"))
}

fn quietly(stdout: &str) -> (String, String) {
    (stdout.into(), String::new())
}

fn the_environment_forces_and_picks_profiles(_: &Fixture) {
    assert_eq!(describe(&[], b""), quietly("0 0 1"));
    assert_eq!(describe(&[("FORCE", "true")], b""), quietly("1 0 1"));
    assert_eq!(
        describe(
            &[("FORCE", "1"), ("PROFILE", "aligned-mips, separate-queue")],
            b""
        ),
        quietly("1 1 2")
    );
}

fn a_settings_file_does_too(_: &Fixture) {
    let text =
        "\u{feff}tilebind_emulation.force = true\r\ntilebind_emulation.profile = aligned-mips \r\n";
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(describe(&[], text.as_bytes()), quietly("1 1 1"));
    assert_eq!(describe(&[], &utf16), quietly("1 1 1"));
    assert_eq!(
        describe(&[("PROFILE", "separate-queue")], text.as_bytes()),
        quietly("1 0 2")
    );
}

fn faults_in_settings_are_named(_: &Fixture) {
    let (stdout, stderr) = describe(
        &[
            ("FORCE", "true"),
            ("PROFILE", "hostle,aligned-mips"),
            ("SEAD", "1"),
        ],
        b"tilebind_emulation.seed = x",
    );
    assert_eq!(stdout, "1 1 1");
    for name in ["\"hostle\"", "VK_TILEBIND_EMULATION_SEAD", "line 1"] {
        assert!(stderr.contains(name), "{stderr}");
    }
}
