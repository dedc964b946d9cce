//! The software drivers, the loader, the Khronos layer and the shader tools, under `target/`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::{apt, shell};

/// Everything that is needed beyond the libraries that apt itself runs on.
const PACKAGES: &[&str] = &[
    "mesa-vulkan-drivers/bookworm-backports",
    "chromium-common",
    "libvulkan1",
    "libvulkan-dev",
    "glslang-tools",
    "spirv-tools",
    // What lavapipe links to.
    "libbsd0",
    "libdrm2",
    "libedit2",
    "libexpat1",
    "libicu72",
    "libllvm15",
    "libwayland-client0",
    "libx11-xcb1",
    "libxau6",
    "libxcb-dri3-0",
    "libxcb-present0",
    "libxcb-randr0",
    "libxcb-shm0",
    "libxcb-sync1",
    "libxcb-xfixes0",
    "libxcb1",
    "libxdmcp6",
    "libxml2",
    "libxshmfence1",
    "libz3-4",
];

const ADVICE: &str = "cannot unpack the software Vulkan drivers. That needs Debian 12 and a \
    reachable apt mirror. Elsewhere, install a Vulkan 1.3 loader and a driver with sparse \
    residency (a GPU's, or lavapipe from Mesa 25 or later: mesa-vulkan-drivers) for the demo, \
    and run the tests in a Debian 12 container";

/// The Khronos layer comes without a manifest.
const KHRONOS_MANIFEST: &str = r#"{
  "file_format_version": "1.2.0",
  "layer": {
    "name": "VK_LAYER_KHRONOS_validation",
    "type": "GLOBAL",
    "library_path": "../root/usr/lib/chromium/libVkLayer_khronos_validation.so",
    "api_version": "1.4.0",
    "implementation_version": "1",
    "description": "Khronos validation layer",
    "instance_extensions": [
      { "name": "VK_EXT_debug_utils", "spec_version": "2" },
      { "name": "VK_EXT_layer_settings", "spec_version": "2" },
      { "name": "VK_EXT_validation_features", "spec_version": "2" }
    ]
  }
}
"#;

/// A driver that runs with no GPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// Mesa's software driver. It has sparse binding.
    Lavapipe,
    /// Chromium's software driver. It has no sparse binding.
    SwiftShader,
}

impl Driver {
    /// Every driver.
    pub const ALL: [Self; 2] = [Self::Lavapipe, Self::SwiftShader];

    /// A part of `deviceName` that tells this driver from the others.
    pub fn device_name(self) -> &'static str {
        match self {
            Self::Lavapipe => "llvmpipe",
            Self::SwiftShader => "SwiftShader",
        }
    }

    fn library(self) -> String {
        match self {
            Self::Lavapipe => format!("{}/libvulkan_lvp.so", library_folder()),
            Self::SwiftShader => "root/usr/lib/chromium/libvk_swiftshader.so".to_owned(),
        }
    }

    fn manifest(self) -> String {
        format!("{self:?}.json").to_lowercase()
    }
}

fn library_folder() -> String {
    format!("root/usr/lib/{}-linux-gnu", std::env::consts::ARCH)
}

/// The unpacked drivers.
#[derive(Clone, Debug)]
pub struct Drivers {
    folder: PathBuf,
}

impl Drivers {
    /// The drivers, if they were unpacked whole from today's list of packages.
    pub fn find() -> Option<Self> {
        let folder = shell::target().join("drivers");
        let stamp = fs::read_to_string(folder.join("packages.txt")).ok()?;
        (stamp == PACKAGES.join("\n")).then_some(Self { folder })
    }

    /// The drivers, unpacked first if need be.
    pub fn ensure() -> Result<Self> {
        fs::create_dir_all(shell::target())?;
        let lock = fs::File::create(shell::target().join("drivers.lock"))?;
        lock.lock()?;
        if let Some(drivers) = Self::find() {
            return Ok(drivers);
        }
        let folder = shell::target().join("drivers");
        eprintln!(
            "Unpacking software Vulkan drivers into {}",
            folder.display()
        );
        unpack(&folder).context(ADVICE)?;
        Ok(Self { folder })
    }

    /// A file of the unpacked packages, by the path that it would have under `/`.
    pub fn file(&self, path: &str) -> PathBuf {
        self.folder.join("root").join(path)
    }

    /// Makes `command` see these `drivers`, the Khronos layer and the project's layers, and
    /// nothing of the system's.
    pub fn configure(&self, command: &mut Command, drivers: &[Driver]) -> Result<()> {
        let inherited = std::env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
        let inherited = std::env::split_paths(&inherited).filter(|path| path != Path::new(""));
        // A few packages still put their libraries under /lib.
        let folders = [library_folder(), library_folder().replace("usr/", "")];
        let libraries = folders
            .iter()
            .map(|folder| self.folder.join(folder))
            .chain(inherited);
        let manifests = drivers
            .iter()
            .map(|driver| self.folder.join(driver.manifest()));
        let layers = [self.folder.join("layers"), shell::target().join("layers")];
        command
            .env("LD_LIBRARY_PATH", std::env::join_paths(libraries)?)
            .env("VK_DRIVER_FILES", std::env::join_paths(manifests)?)
            .env("VK_LAYER_PATH", std::env::join_paths(layers)?)
            // This loader is older than VK_EXT_layer_settings, and would refuse it.
            .env("VK_LOADER_DISABLE_INST_EXT_FILTER", "1")
            .env("NODEVICE_SELECT", "1");
        Ok(())
    }
}

fn unpack(folder: &Path) -> Result<()> {
    if folder.exists() {
        fs::remove_dir_all(folder)?;
    }
    let scratch = folder.join("apt");
    apt::unpack(PACKAGES, &scratch, &folder.join("root"))?;
    fs::remove_dir_all(scratch)?;

    for driver in Driver::ALL {
        let library = driver.library();
        ensure!(folder.join(&library).is_file(), "no package held {library}");
        let manifest = format!(
            r#"{{"file_format_version": "1.0.0", "ICD": {{"library_path": "./{library}", "api_version": "1.3.0"}}}}"#
        );
        fs::write(folder.join(driver.manifest()), manifest)?;
    }
    fs::create_dir_all(folder.join("layers"))?;
    fs::write(folder.join("layers/khronos.json"), KHRONOS_MANIFEST)?;
    // Written last, so that an interrupted run starts afresh.
    fs::write(folder.join("packages.txt"), PACKAGES.join("\n"))?;
    Ok(())
}
