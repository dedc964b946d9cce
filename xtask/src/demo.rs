//! Builds an example and runs it: on the system's device if that will do, or else on lavapipe.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};
use xtask::drivers::{Driver, Drivers};
use xtask::xvfb::{self, Xvfb};
use xtask::{layers, shell};

#[expect(dead_code, reason = "only the verdict matters here")]
#[path = "../../examples/src/picture/inspect.rs"]
mod inspect;

/// The options of both examples.
#[derive(clap::Args)]
pub struct Options {
    /// Open no window: fly the camera, and write the last frame
    #[arg(long)]
    headless: bool,
    /// The PNG to write; implies --headless
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Run under the Khronos and the tilebind validation layers, and fail on any message
    #[arg(long)]
    validate: bool,
}

impl Options {
    fn opens_window(&self) -> bool {
        let has_display = cfg!(any(windows, target_os = "macos"))
            || env::var_os("DISPLAY").is_some_and(|name| !name.is_empty());
        has_display && !self.headless && self.out.is_none()
    }
}

/// Runs the virtual texture.
pub fn texture(options: &Options, image: Option<&Path>) -> Result<ExitCode> {
    if let Some(image) = image.filter(|image| !is_stream(image)) {
        inspect::read(image).with_context(|| inspect::refusal(image))?;
    }
    run("demo", options, image)
}

/// Runs the virtual shadow map.
pub fn shadows(options: &Options) -> Result<ExitCode> {
    run("shadows", options, None)
}

/// Whether a path is a pipe, which can be read only once.
fn is_stream(path: &Path) -> bool {
    path.exists() && !path.is_file() && !path.is_dir()
}

fn build(name: &str, options: &Options) -> Result<PathBuf> {
    let program = shell::target()
        .join("debug")
        .join(name)
        .with_extension(env::consts::EXE_EXTENSION);
    let mut cargo = shell::cargo("build");
    cargo
        .args([
            "--package",
            "tilebind-examples",
            "--bin",
            name,
            "--target-dir",
        ])
        .arg(shell::target());
    if !options.opens_window() {
        cargo.arg("--no-default-features");
    }
    // The first build takes long enough to need its progress.
    if program.exists() {
        cargo.arg("--quiet");
    }
    shell::run(&mut cargo)?;
    Ok(program)
}

fn run(name: &str, options: &Options, image: Option<&Path>) -> Result<ExitCode> {
    let program = build(name, options)?;
    let example = |first: Option<&str>| {
        let mut command = Command::new(&program);
        command
            .args(first)
            .args(options.headless.then_some("--headless"))
            .args(options.validate.then_some("--validate"));
        if let Some(out) = &options.out {
            let mut argument = std::ffi::OsString::from("--out=");
            argument.push(out);
            command.arg(argument);
        }
        command.arg("--").args(image);
        command
    };
    let system = shell::read(&mut example(Some("--probe"))).ok();
    let emulates = name == "shadows" && system.as_deref().map(str::trim) != Some("draws");
    let needs_layers = emulates || options.validate;

    let is_slow = needs_layers || system.is_none() && Drivers::find().is_none();
    if is_slow && !image.is_some_and(is_stream) && !example(Some("--check")).status()?.success() {
        return Ok(ExitCode::FAILURE);
    }
    let mut command = example(None);
    if system.is_none() {
        eprintln!(
            "The system has no Vulkan device with sparse residency, so a software driver stands in."
        );
        Drivers::ensure()?.configure(&mut command, &[Driver::Lavapipe])?;
    }
    if options.opens_window() && xvfb::system_lacks_window_libraries() {
        let advice =
            "a window needs the packages libx11-xcb1, libxcursor1, libxi6 and libxkbcommon-x11-0";
        Xvfb::ensure().context(advice)?.configure(&mut command)?;
    }
    if needs_layers {
        let folder = layers::build()?;
        if system.is_some() {
            // The first of these hides the second.
            let variable = if env::var_os("VK_LAYER_PATH").is_some() {
                "VK_LAYER_PATH"
            } else {
                "VK_ADD_LAYER_PATH"
            };
            let others = env::var_os(variable);
            command.env(
                variable,
                env::join_paths(
                    [folder]
                        .into_iter()
                        .chain(others.iter().flat_map(env::split_paths)),
                )?,
            );
        }
    }
    hand_over(command).with_context(|| format!("cannot run {}", program.display()))
}

/// Becomes the example, so that signals and its exit status are its own.
#[cfg(unix)]
fn hand_over(mut command: Command) -> std::io::Result<ExitCode> {
    Err(std::os::unix::process::CommandExt::exec(&mut command))
}

#[cfg(not(unix))]
fn hand_over(mut command: Command) -> std::io::Result<ExitCode> {
    Ok(ExitCode::from(u8::from(!command.status()?.success())))
}
