//! Compiles each GLSL shader to the SPIR-V that is checked in beside it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use xtask::drivers::Drivers;
use xtask::shell;

/// Writes `NAME.STAGE.spv` for each `NAME.STAGE`; with `check`, fails where it would differ.
///
/// A shader targets Vulkan 1.0 unless it has a line such as `// target-env: vulkan1.2`.
pub fn compile(check: bool) -> Result<()> {
    let drivers = Drivers::ensure()?;
    let compiled = shell::target().join("shader.spv");
    let mut sources = Vec::new();
    collect(shell::root(), &mut sources)?;
    for source in sources {
        let text = fs::read_to_string(&source)?;
        let target = text
            .lines()
            .find_map(|line| line.strip_prefix("// target-env: "));
        let mut glslang = Command::new(drivers.file("usr/bin/glslangValidator"));
        glslang.args(["--target-env", target.unwrap_or("vulkan1.0"), "-o"]);
        shell::read(glslang.arg(&compiled).arg(&source))?;

        let mut output = source.into_os_string();
        output.push(".spv");
        let code = fs::read(&compiled)?;
        if fs::read(&output).ok().as_ref() != Some(&code) {
            ensure!(
                !check,
                "{} is out of date: run `cargo xtask shaders`",
                output.display()
            );
            fs::write(output, code)?;
        }
    }
    Ok(())
}

fn collect(folder: &Path, sources: &mut Vec<PathBuf>) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let stage = path.extension().and_then(|extension| extension.to_str());
        if path.is_dir() && !path.ends_with("target") && !path.ends_with(".git") {
            collect(&path, sources)?;
        } else if matches!(stage, Some("vert" | "frag" | "comp")) {
            sources.push(path);
        }
    }
    Ok(())
}
