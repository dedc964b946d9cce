//! Runs the tests.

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
