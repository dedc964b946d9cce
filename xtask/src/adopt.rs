//! Takes what a release ships as a user would, in a folder outside the checkout.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xtask::drivers::{Driver, Drivers};
use xtask::{c, shell, tools};

/// A temporary folder.
struct Outside(PathBuf);

impl Drop for Outside {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// Checks the package in `archive`, the README's Rust and the crates.
pub fn check(archive: &Path) -> Result<()> {
    let drivers = Drivers::ensure()?;
    let folder = std::env::temp_dir().join(format!("tilebind-check-{}", std::process::id()));
    fs::create_dir(&folder)?;
    let outside = Outside(folder);
    package(archive, &outside.0, &drivers).context("the package does not work")?;
    readme(&outside.0, &drivers).context("the README's Rust does not work")?;
    crates(&outside.0).context("the crates cannot be packaged")
}

/// Builds the C example with pkg-config and with CMake, and runs it under the packaged layers.
fn package(archive: &Path, outside: &Path, drivers: &Drivers) -> Result<()> {
    shell::read(
        Command::new("tar")
            .arg("-xzf")
            .arg(archive)
            .current_dir(outside),
    )?;
    let tops = fs::read_dir(outside)?.collect::<Result<Vec<_>, _>>()?;
    ensure!(tops.len() == 1, "it has {} top entries", tops.len());
    let top = tops[0].path();

    let mut pkg_config = tools::pkg_config()?;
    pkg_config.env("PKG_CONFIG_PATH", top.join("lib/pkgconfig"));
    let flags = shell::read(pkg_config.args(["--cflags", "--libs", "tilebind"]))?;
    let mut compiler = c::compiler();
    compiler
        .args(c::example_sources())
        .args(flags.split_whitespace());
    compiler
        .args(["-Xlinker", "-rpath", "-Xlinker"])
        .arg(top.join("lib"));
    c::with_vulkan(&mut compiler, drivers);
    shell::read(compiler.args(["-o", "example"]).current_dir(outside))?;

    let (headers, loader) = c::vulkan(drivers);
    let mut cmake = tools::cmake()?;
    cmake
        .arg("-S")
        .arg(c::example_folder())
        .args(["-B", "cmake", "-G", "Unix Makefiles"])
        // Make calls itself by this name, unquoted, and its full path may hold a space.
        .arg("-DCMAKE_MAKE_PROGRAM:STRING=make");
    for (name, path) in [
        ("CMAKE_PREFIX_PATH", &top),
        ("Vulkan_INCLUDE_DIR", &headers),
        ("Vulkan_LIBRARY", &loader),
    ] {
        cmake.arg(format!("-D{name}={}", path.display()));
    }
    shell::read(cmake.current_dir(outside))?;
    shell::read(
        tools::cmake()?
            .args(["--build", "cmake"])
            .current_dir(outside),
    )?;

    let layers = [
        drivers.file("../layers"),
        top.join("share/vulkan/explicit_layer.d"),
    ];
    for program in ["example", "cmake/example", "cmake/example_static"] {
        let mut example = Command::new(outside.join(program));
        drivers.configure(&mut example, &[Driver::SwiftShader])?;
        // Cargo's search path leads to the checkout's own libraries, which must not be found.
        example.env(
            "LD_LIBRARY_PATH",
            loader.parent().context("the loader has no folder")?,
        );
        example.env("VK_LAYER_PATH", std::env::join_paths(&layers)?);
        c::under_khronos(example.arg(c::example_folder())).arg("VK_LAYER_TILEBIND_both");
        let output = shell::read(&mut example)?;
        ensure!(output == c::EXAMPLE_OUTPUT, "{program} printed {output:?}");
        print!("{program}: {output}");
    }
    Ok(())
}

/// Both Rust checks build without optimisation or debug information, into one folder. It is new each
/// time, since cargo would otherwise verify a crate against an earlier archive of its dependency.
fn quick<'a>(cargo: &'a mut Command, outside: &Path) -> &'a mut Command {
    cargo
        .env("CARGO_TARGET_DIR", outside.join("target"))
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .env("CARGO_INCREMENTAL", "0")
}

/// Runs the README's first Rust block in a new crate that takes `tilebind` by a git URL.
fn readme(outside: &Path, drivers: &Drivers) -> Result<()> {
    // A repository of the files as they are now, since the checkout may have changes or no history.
    let repository = outside.join("tilebind.git");
    shell::read(
        Command::new("git")
            .args(["init", "--quiet", "--bare"])
            .arg(&repository),
    )?;
    for step in [
        "add --all",
        "-c user.name=check -c user.email= -c commit.gpgsign=false commit --no-verify --message=check",
    ] {
        let mut git = Command::new("git");
        git.env("GIT_DIR", &repository)
            .env("GIT_WORK_TREE", shell::root());
        shell::read(git.args(step.split(' ')).current_dir(shell::root()))?;
    }

    let text = fs::read_to_string(shell::root().join("README.md"))?;
    let code = c::code_blocks(&text, "rust")
        .next()
        .context("it has no Rust block")?;
    let user = outside.join("user");
    fs::create_dir_all(user.join("src"))?;
    fs::write(user.join("src/main.rs"), code)?;
    let url = format!("file://{}", repository.display());
    let manifest = format!(
        "[package]\nname = \"user\"\nedition = \"2024\"\n\n[dependencies]\ntilebind = {{ git = {url:?} }}\n\n[workspace]\n"
    );
    fs::write(user.join("Cargo.toml"), manifest)?;
    fs::copy(shell::root().join("Cargo.lock"), user.join("Cargo.lock"))?;

    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    shell::run(
        quick(&mut cargo, outside)
            .args(["build", "--quiet"])
            .current_dir(&user),
    )?;
    let mut program = Command::new(outside.join("target/debug/user"));
    drivers.configure(&mut program, &[Driver::Lavapipe])?;
    shell::run(&mut program)
}

/// `cargo package`, which also builds each crate from its archive.
fn crates(outside: &Path) -> Result<()> {
    let mut cargo = shell::cargo("package");
    for name in ["tilebind-model", "tilebind", "tilebind-capi"] {
        cargo.args(["--package", name]);
    }
    shell::run(quick(&mut cargo, outside).args(["--allow-dirty", "--quiet"]))
}
