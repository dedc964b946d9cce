//! CMake, pkg-config, C++ and valgrind: the machine's own, or else Debian's, unpacked under `target/`.

use std::env::consts::ARCH;
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::{apt, shell};

/// CMake, make, and what they link to beyond the libraries that apt itself runs on.
const CMAKE: &str = "cmake cmake-data make libarchive13 libbrotli1 libcurl4 libexpat1 libgssapi-krb5-2 \
    libicu72 libjsoncpp25 libk5crypto3 libkeyutils1 libkrb5-3 libkrb5support0 libldap-2.5-0 libnghttp2-14 \
    libpsl5 librhash0 librtmp1 libsasl2-2 libssh2-1 libssl3 libuv1 libxml2";

/// Whether the machine has `program`. Set `TILEBIND_UNPACK_TOOLS` to act as if it had none.
fn installed(program: &str) -> bool {
    std::env::var_os("TILEBIND_UNPACK_TOOLS").is_none()
        && shell::read(Command::new(program).arg("--version")).is_ok()
}

/// Unpacks `packages` once, and gives their root.
fn unpacked(name: &str, packages: &str) -> Result<PathBuf> {
    let folder = shell::target().join("tools").join(name);
    fs::create_dir_all(&folder)?;
    let lock = fs::File::create(folder.with_extension("lock"))?;
    lock.lock()?;
    let (root, scratch, stamp) = (
        folder.join("root"),
        folder.join("apt"),
        folder.join("packages.txt"),
    );
    if fs::read_to_string(&stamp).ok().as_deref() != Some(packages) {
        fs::remove_dir_all(&folder)?;
        apt::unpack(&packages.split(' ').collect::<Vec<_>>(), &scratch, &root)
            .with_context(|| format!("{name} is not installed, and cannot be unpacked"))?;
        fs::remove_dir_all(scratch)?;
        fs::write(stamp, packages)?;
    }
    Ok(root)
}

/// An unpacked program, with its libraries and the programs beside it.
fn command(root: &Path, program: &str) -> Result<Command> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let path = [root.join("usr/bin")]
        .into_iter()
        .chain(std::env::split_paths(&path));
    let libraries =
        ["usr/lib", "lib"].map(|folder| root.join(format!("{folder}/{ARCH}-linux-gnu")));
    let mut command = Command::new(root.join("usr/bin").join(program));
    command
        .env("PATH", std::env::join_paths(path)?)
        .env("LD_LIBRARY_PATH", std::env::join_paths(libraries)?);
    Ok(command)
}

/// `cmake`, able to find `make`.
pub fn cmake() -> Result<Command> {
    if installed("cmake") && installed("make") {
        return Ok(Command::new("cmake"));
    }
    command(&unpacked("cmake", CMAKE)?, "cmake")
}

/// `pkg-config`.
pub fn pkg_config() -> Result<Command> {
    if installed("pkg-config") {
        return Ok(Command::new("pkg-config"));
    }
    command(
        &unpacked("pkg-config", "pkgconf-bin libpkgconf3")?,
        "pkgconf",
    )
}

/// A compiler for C++ code that uses no standard library.
pub fn cpp() -> Result<Command> {
    if installed("c++") {
        return Ok(Command::new("c++"));
    }
    // Rust needs `cc`, which compiles C++ once it can find that language's front end.
    let front_end = unpacked("c++", "g++-12")?.join(format!("usr/lib/gcc/{ARCH}-linux-gnu/12/"));
    let mut command = Command::new("cc");
    command.arg("-B").arg(front_end);
    Ok(command)
}

/// `valgrind` with `options`, on `program`. It may run in any folder, so give it absolute paths.
pub fn valgrind(options: &[&OsStr], program: &Path) -> Result<Command> {
    if installed("valgrind") {
        let mut command = Command::new("valgrind");
        command.args(options).arg(program);
        return Ok(command);
    }
    // Valgrind needs the dynamic linker's symbols, and the mirror may no longer have those of the
    // machine's. So the program runs on an unpacked C library, with the symbols linked in beside it.
    let root = unpacked("valgrind", "valgrind libc6 libc6-dbg")?;
    let relative = PathBuf::from(format!("lib/{ARCH}-linux-gnu"));
    let libc = root.join(&relative);
    for folder in fs::read_dir(root.join("usr/lib/debug/.build-id"))? {
        for symbols in fs::read_dir(folder?.path())? {
            let symbols = symbols?;
            let link = libc.join(symbols.file_name());
            if !link.exists() {
                fs::hard_link(symbols.path(), link)?;
            }
        }
    }
    let mut files = fs::read_dir(&libc)?.flatten();
    let linker = files.find(|file| file.file_name().to_string_lossy().starts_with("ld-linux"));
    // The linker splits its preload lists at spaces, so those paths start from `root`.
    let preload = ["libc.so.6", "libm.so.6"].map(|name| relative.join(name));
    let mut command = Command::new(root.join("usr/bin/valgrind.bin"));
    command
        .current_dir(&root)
        .env("VALGRIND_LIB", "usr/libexec/valgrind")
        .args(options)
        .arg(linker.context("libc6 holds no dynamic linker")?.path())
        .arg("--preload")
        .arg(std::env::join_paths(preload)?)
        .arg(program);
    Ok(command)
}
