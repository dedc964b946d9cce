//! The virtual shadow map.

use std::process::ExitCode;

use clap::Parser;
use tilebind_examples::app::{self, Example, Options};

/// Lights a town through a tiled shadow map.
#[derive(Parser)]
struct Arguments {
    #[command(flatten)]
    options: Options,
}

fn main() -> ExitCode {
    app::main(&Example::Shadows, &Arguments::parse().options)
}
