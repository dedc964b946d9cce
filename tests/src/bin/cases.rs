//! `cargo xtask cases DIR --driver NAME`. The xtask unpacks the drivers and passes on DIR and NAME.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use tilebind_tests::{Fixture, Rig, Target, cases, matrix, suite};
use xtask::drivers::Drivers;

fn run(path: &Path, target: Target) -> Result<(), String> {
    let case = cases::read(path)?;
    let fixture = Fixture::new(target);
    let played = cases::play(&Rig::new(&fixture).device, &case).map_err(|error| error.to_string());
    played.and(fixture.finish())
}

fn run_all() -> Result<bool, String> {
    let mut arguments = std::env::args_os().skip(1);
    let (folder, driver) = arguments
        .next()
        .zip(arguments.next())
        .ok_or("usage: cases DIR DRIVER")?;
    let target = matrix::DRIVERS
        .iter()
        .find(|target| driver == target.name)
        .ok_or("no such driver")?;
    let paths = cases::list(&PathBuf::from(folder))?;
    let mut failed = 0;
    for path in &paths {
        let name = path.file_name().unwrap_or_default();
        match run(path, *target) {
            Ok(()) => println!("ok      {name:?}"),
            Err(error) => {
                println!("FAILED  {name:?}: {error}");
                failed += 1;
            }
        }
    }
    println!("{} passed, {failed} failed", paths.len() - failed);
    Ok(failed == 0)
}

fn main() -> ExitCode {
    if let Some(code) = Drivers::find().as_ref().and_then(suite::relaunch_with) {
        return code;
    }
    match run_all().inspect_err(|error| eprintln!("error: {error}")) {
        Ok(true) => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}
