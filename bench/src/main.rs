//! `cargo xtask bench [--json]`. `docs/performance.md` says what each row measures.

mod binds;
mod floor;
mod layers;
mod report;
mod scale;

use std::process::ExitCode;
use std::sync::Arc;

use tilebind_tests::{Fixture, Gpu, GpuDesc, Rig, matrix, suite};
use xtask::drivers::Drivers;

fn main() -> ExitCode {
    let Some(drivers) = Drivers::find() else {
        eprintln!("error: the drivers are missing: run `cargo xtask bench`");
        return ExitCode::FAILURE;
    };
    if let Some(code) = suite::relaunch_with(&drivers) {
        return code;
    }
    let fixture = Fixture::new(matrix::LAVAPIPE);
    let bare = GpuDesc {
        layers: Some(Vec::new()),
        ..GpuDesc::default()
    };
    let rig = Rig::adopt(Arc::new(Gpu::new(&fixture, &bare)), |desc| desc).unwrap();

    let rows = [binds::rows(&rig), scale::rows(&rig), layers::rows()].concat();
    if std::env::args().any(|argument| argument == "--json") {
        println!("{}", report::json(&rows));
    } else {
        print!("{}", report::table(&rows));
    }
    ExitCode::SUCCESS
}
