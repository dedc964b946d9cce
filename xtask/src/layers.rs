//! Builds the Vulkan layers and puts them where the loader can find them.

use std::env::consts::{DLL_PREFIX, DLL_SUFFIX};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::shell;

/// Puts the release library and its manifests in `target/layers/`, and returns that folder.
pub fn build() -> Result<PathBuf> {
    let mut cargo = shell::cargo("build");
    cargo.args(["--release", "--package", "tilebind-layer", "--target-dir"]);
    shell::run(cargo.arg(shell::target()))?;

    let folder = shell::target().join("layers");
    fs::create_dir_all(&folder)?;
    let library = format!("{DLL_PREFIX}tilebind_layer{DLL_SUFFIX}");
    install(&shell::target().join("release").join(library), &folder)?;
    for manifest in fs::read_dir(shell::root().join("layer/manifests"))? {
        install(&manifest?.path(), &folder)?;
    }
    Ok(folder)
}

/// Copies a file by way of a rename, which a program that has the old one loaded survives.
fn install(source: &Path, folder: &Path) -> Result<()> {
    let target = folder.join(source.file_name().unwrap_or_default());
    let partial = target.with_extension(format!("{}.partial", std::process::id()));
    fs::copy(source, &partial)
        .and_then(|_| fs::rename(&partial, &target))
        .with_context(|| format!("cannot write {}", target.display()))
}
