//! A virtual X server and a window's libraries, under `target/`, for the viewer and its tests.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::{apt, shell};

/// Everything that is needed beyond a base system.
const PACKAGES: &str = "xvfb x11-xkb-utils xkb-data libbrotli1 libbsd0 libfontenc1 libfreetype6 \
    libgl1 libglvnd0 libglx0 libpixman-1-0 libpng16-16 libunwind8 libx11-6 libx11-data libx11-xcb1 \
    libxau6 libxcb1 libxcb-xkb1 libxcursor1 libxdmcp6 libxext6 libxfixes3 libxfont2 libxi6 \
    libxkbcommon0 libxkbcommon-x11-0 libxkbfile1 libxrender1";

/// The unpacked server.
#[derive(Clone, Debug)]
pub struct Xvfb {
    root: PathBuf,
}

impl Xvfb {
    /// The server, unpacked first if need be.
    pub fn ensure() -> Result<Self> {
        let lock = fs::File::create(shell::target().join("xvfb.lock"))?;
        lock.lock()?;
        let root = shell::target().join("xvfb");
        let stamp = root.join("packages.txt");
        if fs::read_to_string(&stamp).ok().as_deref() != Some(PACKAGES) {
            unpack(&root)
                .context("cannot unpack Xvfb, which needs Debian 12 and its apt mirror")?;
            fs::write(stamp, PACKAGES)?;
        }
        Ok(Self { root })
    }

    /// A command that starts a server with no network port, and prints its display's number.
    pub fn server(&self) -> Command {
        let mut command = Command::new(self.root.join("usr/bin/Xvfb"));
        command
            .args([
                "-displayfd",
                "1",
                "-nolisten",
                "tcp",
                "-noreset",
                "-screen",
                "0",
                "1280x800x24",
                "-xkbdir",
            ])
            .arg(self.root.join("usr/share/X11/xkb"))
            .current_dir(self.root.join("usr/bin"))
            .env("LD_LIBRARY_PATH", self.libraries());
        command
    }

    /// Gives `command` the unpacked libraries and keyboard data that a window needs.
    pub fn configure(&self, command: &mut Command) -> Result<()> {
        let set = command
            .get_envs()
            .find(|(name, _)| *name == "LD_LIBRARY_PATH");
        let others = set
            .and_then(|(_, paths)| paths.map(Into::into))
            .or(std::env::var_os("LD_LIBRARY_PATH"));
        let others = others.iter().flat_map(std::env::split_paths);
        command
            .env(
                "LD_LIBRARY_PATH",
                std::env::join_paths(others.chain([self.libraries()]))?,
            )
            .env("XKB_CONFIG_ROOT", self.root.join("usr/share/X11/xkb"))
            .env("XLOCALEDIR", self.root.join("usr/share/X11/locale"));
        Ok(())
    }

    fn libraries(&self) -> PathBuf {
        library_folder(&self.root)
    }
}

fn library_folder(root: &Path) -> PathBuf {
    root.join(format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH))
}

/// Whether this is a Debian-like system that lacks a library which a window loads.
pub fn system_lacks_window_libraries() -> bool {
    let folder = library_folder(Path::new("/"));
    let needed = [
        "libX11-xcb.so.1",
        "libXcursor.so.1",
        "libXi.so.6",
        "libxkbcommon-x11.so.0",
    ];
    Path::new("/etc/debian_version").exists()
        && needed.iter().any(|name| !folder.join(name).exists())
}

fn unpack(root: &Path) -> Result<()> {
    if root.exists() {
        fs::remove_dir_all(root)?;
    }
    let scratch = root.join("apt");
    apt::unpack(&Vec::from_iter(PACKAGES.split_whitespace()), &scratch, root)?;
    fs::remove_dir_all(scratch)?;

    // The server runs xkbcomp from a folder that is compiled in, and has no option for another.
    let (server, from, to) = (root.join("usr/bin/Xvfb"), b"\0/usr/bin\0", b"\0./././//\0");
    let mut code = fs::read(&server)?;
    let at = code.windows(from.len()).position(|bytes| bytes == from);
    code[at.context("Xvfb names no folder for xkbcomp")?..][..to.len()].copy_from_slice(to);
    Ok(fs::write(server, code)?)
}
