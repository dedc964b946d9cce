//! Builds the package for C and C++ programs.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xtask::shell;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Makes `target/dist/tilebind-VERSION-TARGET.tar.gz`, and returns its path.
pub fn build() -> Result<PathBuf> {
    ensure!(
        cfg!(target_os = "linux"),
        "the package is made on Linux only; `cargo build --release --package tilebind-capi` builds the libraries"
    );
    let layers = xtask::layers::build()?;
    let mut cargo = shell::cargo("build");
    cargo.args(["--release", "--package", "tilebind-capi", "--target-dir"]);
    shell::run(cargo.arg(shell::target()))?;

    let name = format!("tilebind-{VERSION}-{}", host()?);
    let dist = shell::target().join("dist");
    let top = dist.join(&name);
    if top.exists() {
        fs::remove_dir_all(&top)?;
    }
    let place = |folder: &str, source: &PathBuf| -> Result<PathBuf> {
        fs::create_dir_all(top.join(folder))?;
        Ok(top
            .join(folder)
            .join(source.file_name().unwrap_or_default()))
    };

    let (capi, release) = (
        shell::root().join("runtime/capi"),
        shell::target().join("release"),
    );
    for (folder, source) in [
        ("", shell::root().join("LICENSE")),
        ("include", capi.join("include/tilebind.h")),
        ("lib", release.join("libtilebind.so")),
        ("lib", release.join("libtilebind.a")),
        ("lib", layers.join("libtilebind_layer.so")),
    ] {
        fs::copy(&source, place(folder, &source)?)
            .with_context(|| format!("cannot copy {}", source.display()))?;
    }

    let mut texts = vec![
        ("lib/pkgconfig", capi.join("package/tilebind.pc")),
        (
            "lib/cmake/tilebind",
            capi.join("package/tilebind-config.cmake"),
        ),
        (
            "lib/cmake/tilebind",
            capi.join("package/tilebind-config-version.cmake"),
        ),
    ];
    for manifest in fs::read_dir(shell::root().join("layer/manifests"))? {
        texts.push(("share/vulkan/explicit_layer.d", manifest?.path()));
    }
    for (folder, source) in texts {
        let text = fs::read_to_string(&source)?
            .replace("@VERSION@", VERSION)
            .replace("@POINTER_BYTES@", &size_of::<usize>().to_string())
            .replace("\"./libtilebind_layer", "\"../../../lib/libtilebind_layer");
        fs::write(place(folder, &source)?, text)?;
    }

    // By way of a rename, so that a failure leaves an earlier package whole.
    let (partial, archive) = (
        format!("{name}.partial"),
        dist.join(format!("{name}.tar.gz")),
    );
    let mut tar = Command::new("tar");
    tar.args([
        "--sort=name",
        "--owner=0",
        "--group=0",
        "--numeric-owner",
        "-czf",
    ]);
    shell::read(tar.args([&partial, &name]).current_dir(&dist))?;
    fs::rename(dist.join(partial), &archive)?;
    fs::remove_dir_all(top)?;
    Ok(archive)
}

/// The target that cargo builds for by default.
fn host() -> Result<String> {
    let version = shell::read(Command::new("rustc").arg("-vV").current_dir(shell::root()))?;
    let host = version.lines().find_map(|line| line.strip_prefix("host: "));
    Ok(host.context("rustc names no host")?.to_owned())
}
