//! The project's commands, run as `cargo xtask COMMAND`.

mod adopt;
mod demo;
mod dist;
mod header;
mod shaders;
mod test;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use xtask::drivers::Drivers;

/// The project's commands.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Stream a picture through a small tile pool, as a virtual texture
    Demo {
        #[command(flatten)]
        options: demo::Options,
        /// A PNG or a JPEG; without one, a generated map of 16384 x 16384
        image: Option<PathBuf>,
    },
    /// Light a town through a virtual shadow map
    Shadows(demo::Options),
    /// Run every test, on every test driver
    Test {
        /// Run only the tests whose name contains this
        filter: Option<String>,
    },
    /// Run the JSON mapping cases in a folder, and judge them by read-back
    Cases {
        /// The folder
        dir: std::path::PathBuf,
        /// The driver; SwiftShader runs under the emulation layer
        #[arg(long, value_parser = ["lavapipe", "swiftshader"], default_value = "lavapipe")]
        driver: String,
    },
    /// Run the long form of the soak test
    Soak {
        /// The number of random calls on each driver
        #[arg(default_value_t = 1_000_000)]
        calls: u64,
    },
    /// Run the benchmark on lavapipe
    Bench {
        /// Print only a JSON array, with one object for each workload
        #[arg(long)]
        json: bool,
    },
    /// Unpack the software drivers under target/, as the other commands do when they need them
    Drivers,
    /// Build the Vulkan layers into target/layers/
    Layers,
    /// Build the package for C and C++ into target/dist/
    Dist {
        /// Then try it, the README's Rust and `cargo package` as a user would
        #[arg(long)]
        check: bool,
    },
    /// Generate the C API's checked-in header
    Header {
        /// Write nothing, and fail if the header is out of date
        #[arg(long)]
        check: bool,
    },
    /// Compile the GLSL shaders to their checked-in SPIR-V
    Shaders {
        /// Write nothing, and fail if any SPIR-V is out of date
        #[arg(long)]
        check: bool,
    },
}

fn run(task: Task) -> Result<ExitCode> {
    match task {
        Task::Demo { options, image } => return demo::texture(&options, image.as_deref()),
        Task::Shadows(options) => return demo::shadows(&options),
        Task::Test { filter } => test::run(filter.as_deref())?,
        Task::Cases { dir, driver } => return test::cases(&dir, &driver),
        Task::Soak { calls } => test::soak(calls)?,
        Task::Bench { json } => test::bench(json)?,
        Task::Drivers => drop(Drivers::ensure()?),
        Task::Layers => println!("{}", xtask::layers::build()?.display()),
        Task::Dist { check } => {
            let archive = dist::build()?;
            if check {
                adopt::check(&archive)?;
            }
            println!("{}", archive.display());
        }
        Task::Header { check } => header::generate(check)?,
        Task::Shaders { check } => shaders::compile(check)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    run(Task::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
