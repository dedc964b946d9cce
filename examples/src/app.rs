//! What the two programs share: their options, the choice of a device, and the headless flight.

use std::ffi::c_char;
use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use ash::vk;
use tilebind::Device;

use crate::gpu::open::{self, InstanceDesc, Vulkan};
use crate::gpu::{CANVAS_FORMAT, Canvas};
use crate::output::Output;
use crate::picture::{Picture, Source, Terrain};
use crate::scene::Scene;
use crate::shadows::{self, ShadowScene};
use crate::texture::VirtualTexture;

/// The frames of the headless flight. More follow until every tile of the last is in.
const FLIGHT_FRAMES: u32 = 48;

const ADVICE: &str =
    "`cargo xtask` runs the examples on a software driver where the system has none";

/// The options of both programs.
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
    /// For the xtask: print what the system's device is good for, and exit
    #[arg(long, hide = true)]
    probe: bool,
    /// For the xtask: check the picture and the output, and exit
    #[arg(long, hide = true)]
    check: bool,
}

/// Which example runs.
pub enum Example {
    /// The virtual texture, of a picture file or of the generated map.
    Texture(Option<PathBuf>),
    /// The virtual shadow map.
    Shadows,
}

/// What a scene is made from.
pub(crate) enum Content {
    Texture(Box<dyn Source>),
    Shadows,
}

impl Content {
    pub fn into_scene(self, device: &Device, format: vk::Format) -> Result<Box<dyn Scene>> {
        Ok(match self {
            Self::Texture(source) => Box::new(VirtualTexture::new(device, format, source)?),
            Self::Shadows => Box::new(ShadowScene::new(device, format, shadows::MAP_PAGES)?),
        })
    }

    /// Opens a device that suits this content, and says which.
    pub fn open_device(
        &self,
        validate: bool,
        surface_extensions: &[*const c_char],
    ) -> Result<(ash::Entry, Device)> {
        let open = |emulate| {
            let vulkan = Vulkan::new(InstanceDesc {
                validate,
                emulate,
                surface_extensions,
            })?;
            anyhow::Ok((vulkan.adapter()?, vulkan))
        };
        let (mut adapter, mut vulkan) = open(false).or_else(|error| {
            let emulated = open(true).map_err(|_| anyhow::anyhow!("{error:#}. {ADVICE}"))?;
            eprintln!("No device has sparse residency, so the emulation layer is on.");
            anyhow::Ok(emulated)
        })?;
        if matches!(self, Self::Shadows) && !adapter.draws_into_sparse {
            eprintln!(
                "{} cannot draw into sparse images, so the emulation layer is on.",
                adapter.name
            );
            drop(vulkan);
            // SAFETY: the driver's threads ended with its instance, and this program has no other yet.
            unsafe { std::env::set_var("VK_TILEBIND_EMULATION_FORCE", "true") };
            (adapter, vulkan) =
                open(true).context("cannot turn emulation on, as `cargo xtask shadows` would")?;
        }
        eprintln!("Running on {}.", adapter.name);
        Ok((vulkan.entry.clone(), vulkan.into_device(&adapter)?))
    }
}

/// Runs an example as a program.
pub fn main(example: &Example, options: &Options) -> ExitCode {
    match run(example, options) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(example: &Example, options: &Options) -> Result<()> {
    if options.probe {
        let vulkan = Vulkan::new(InstanceDesc::default())?;
        let draws = vulkan.adapter()?.draws_into_sparse;
        return Ok(writeln!(
            std::io::stdout(),
            "{}",
            if draws { "draws" } else { "samples" }
        )?);
    }
    let (picture, default_out) = match example {
        Example::Texture(picture) => (picture.as_deref(), "frame.png"),
        Example::Shadows => (None, "shadows.png"),
    };
    let output = || {
        Output::new(
            options.out.as_deref().unwrap_or(Path::new(default_out)),
            picture,
        )
    };
    let asked = (options.headless || options.out.is_some())
        .then(output)
        .transpose()?;
    let content = match (example, picture) {
        (Example::Shadows, _) => Content::Shadows,
        (_, Some(path)) => Content::Texture(Box::new(Picture::open(path)?)),
        (_, None) => Content::Texture(Box::new(Terrain)),
    };
    if options.check {
        return Ok(());
    }
    match asked {
        Some(output) => fly(content, options.validate, &output)?,
        None => match display() {
            Ok(show) => show(content, options.validate)?,
            Err(reason) => {
                let output = output()?;
                eprintln!(
                    "There is no display ({reason}), so the last frame goes to {:?} instead.",
                    output.path()
                );
                fly(content, options.validate, &output)?;
            }
        },
    }
    ensure!(
        open::messages() == 0,
        "the validation layers raised {} messages",
        open::messages()
    );
    Ok(())
}

#[cfg(feature = "window")]
use crate::viewer::display;

#[cfg(not(feature = "window"))]
fn display() -> Result<fn(Content, bool) -> Result<()>> {
    anyhow::bail!("DISPLAY is not set, or the `window` feature is off")
}

/// Flies the camera with no window, and writes the last frame.
fn fly(content: Content, validate: bool, output: &Output) -> Result<()> {
    let (_, device) = content.open_device(validate, &[])?;
    let mut scene = content.into_scene(&device, CANVAS_FORMAT)?;
    let extent = scene.natural_extent();
    let mut canvas = Canvas::new(&device, extent)?;
    let (start, terminal, mut frames) = (Instant::now(), std::io::stderr().is_terminal(), 0);
    while frames < FLIGHT_FRAMES || !scene.settled() {
        frames += 1;
        scene.fly((f64::from(frames - 1) / f64::from(FLIGHT_FRAMES - 1)).min(1.0));
        canvas.draw(|frame| scene.draw(frame, false))?;
        if frames <= FLIGHT_FRAMES && (terminal || frames % 12 == 0) {
            let end = if terminal && frames < FLIGHT_FRAMES {
                '\r'
            } else {
                '\n'
            };
            eprint!(
                "Frame {frames:2} of {FLIGHT_FRAMES}: {:4} tiles mapped{end}",
                device.stats().mapped_tiles
            );
        }
    }
    let (pixels, seconds) = (canvas.read()?, start.elapsed().as_secs_f64());
    output.write(extent, &pixels)?;
    let vk::Extent2D { width, height } = extent;
    let text = format!(
        "Wrote {:?}, {width} x {height}, after {frames} frames in {seconds:.1} s.\n{}",
        output.path(),
        summary(&device, &*scene)
    );
    if output.is_stream() {
        // Standard output may be where the frame went.
        eprint!("{text}");
    } else {
        // The frame is written, so a closed pipe is no failure.
        let _ = std::io::stdout().write_all(text.as_bytes());
    }
    Ok(())
}

/// Bytes as MiB.
pub(crate) fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

/// The lines that a run ends with.
pub(crate) fn summary(device: &Device, scene: &dyn Scene) -> String {
    let stats = device.stats();
    let [pool, staging, dense] =
        [stats.pool_bytes, stats.internal_bytes, scene.dense_bytes()].map(mebibytes);
    let share = if pool < dense {
        format!(" ({:.1}%)", pool / dense * 100.0)
    } else {
        String::new()
    };
    format!(
        "Tiles mapped: {} now; {}\n\
         Bind calls:   {}, with {} entries\n\
         Memory:       {pool:.1} MiB of pool against {dense:.1} MiB for a dense texture{share}; {staging:.1} MiB of staging\n",
        stats.mapped_tiles,
        scene.history(),
        stats.bind_calls,
        stats.bind_entries,
    )
}
