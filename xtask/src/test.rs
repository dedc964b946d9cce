//! Runs the tests and the benchmark.

use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use xtask::drivers::Drivers;
use xtask::shell;

/// Runs every test whose name contains `filter`, on every test driver.
pub fn run(filter: Option<&str>) -> Result<()> {
    Drivers::ensure()?;
    xtask::layers::build()?;
    let mut cargo = shell::cargo("test");
    cargo
        .args(["--workspace", "--no-fail-fast", "--"])
        .args(filter);
    shell::run(&mut cargo)
}

/// Runs the mapping cases in `folder`. The runner reports its own failures.
pub fn cases(folder: &Path, driver: &str) -> Result<ExitCode> {
    let mut cargo = shell::cargo("run");
    cargo.args([
        "--quiet",
        "--package",
        "tilebind-tests",
        "--bin",
        "cases",
        "--",
    ]);
    cargo.arg(folder).arg(driver);
    Drivers::ensure()?;
    if driver != "lavapipe" {
        xtask::layers::build()?;
    }
    Ok(if cargo.status()?.success() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// Runs the soak test with this many calls, on one target at a time.
pub fn soak(calls: u64) -> Result<()> {
    Drivers::ensure()?;
    xtask::layers::build()?;
    let mut cargo = shell::cargo("test");
    cargo.args([
        "--package",
        "tilebind-tests",
        "--test",
        "faults",
        "--",
        "soak",
        "--test-threads=1",
    ]);
    shell::run(cargo.env("TILEBIND_SOAK_CALLS", calls.to_string()))
}

/// Runs the benchmark.
pub fn bench(json: bool) -> Result<()> {
    Drivers::ensure()?;
    xtask::layers::build()?;
    let mut cargo = shell::cargo("run");
    cargo.args(["--release", "--package", "tilebind-bench", "--"]);
    shell::run(cargo.args(json.then_some("--json")))
}
