//! The virtual texture.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use tilebind_examples::app::{self, Example, Options};

/// Streams a picture through a small tile pool.
#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: Options,
    /// A PNG or a JPEG; without one, a generated map of 16384 x 16384
    image: Option<PathBuf>,
}

fn main() -> ExitCode {
    let Arguments { options, image } = Arguments::parse();
    app::main(&Example::Texture(image), &options)
}
