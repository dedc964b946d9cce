//! A virtual X server and a window's libraries, under `target/`, for the viewer's tests.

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

    /// Makes `command` open its windows on `display`, with the unpacked libraries.
    pub fn configure(&self, command: &mut Command, display: &str) -> Result<()> {
        let set = command
            .get_envs()
            .find(|(name, _)| *name == "LD_LIBRARY_PATH");
        let others = set
            .and_then(|(_, paths)| paths)
            .into_iter()
            .flat_map(std::env::split_paths);
        let libraries = std::env::join_paths(others.chain([self.libraries()]))?;
        command
            .env("DISPLAY", display)
            .env("LD_LIBRARY_PATH", libraries)
            .env("XKB_CONFIG_ROOT", self.root.join("usr/share/X11/xkb"))
            .env("XLOCALEDIR", self.root.join("usr/share/X11/locale"));
        Ok(())
    }

    fn libraries(&self) -> PathBuf {
        self.root
            .join(format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH))
    }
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
