//! Turns a list of tests into a test binary's `main`.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{Command, ExitCode};
use std::sync::Arc;

use libtest_mimic::{Arguments, Failed, Trial};
use xtask::drivers::{Driver, Drivers};

use crate::Fixture;
use crate::matrix::{self, Target};

/// Set in the process that runs with the drivers in its environment.
const CONFIGURED: &str = "TILEBIND_TEST_DRIVERS";

/// A GPU test, and the targets that it runs on.
pub struct Test {
    name: String,
    targets: Vec<Target>,
    body: Arc<dyn Fn(&Fixture) + Send + Sync>,
}

/// Makes a `Vec<Test>` of functions that take a [`Fixture`], each named by its module and name.
/// `tests![on TARGETS; a, b]` picks the targets; they default to [`matrix::DRIVERS`].
#[macro_export]
macro_rules! tests {
    (on $targets:expr; $($test:ident),* $(,)?) => {
        vec![$($crate::Test::new(
            concat!(module_path!(), "::", stringify!($test)),
            &$targets[..],
            $test,
        )),*]
    };
    ($($test:ident),* $(,)?) => {
        $crate::tests![on $crate::matrix::DRIVERS; $($test),*]
    };
}

impl Test {
    /// A test that runs once on each of `targets`.
    pub fn new(
        name: impl Into<String>,
        targets: &[Target],
        body: impl Fn(&Fixture) + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.into(),
            targets: targets.to_vec(),
            body: Arc::new(body),
        }
    }

    fn trial(&self, target: Target) -> Trial {
        let name = format!("{}::{}", target.name, self.name);
        let expected = matrix::EXPECTED_FAILURES.iter().find(|row| row.0 == name);
        let body = Arc::clone(&self.body);
        let trial = Trial::test(name, move || {
            let fixture = Fixture::new(target);
            if expected.is_none() {
                body(&fixture);
            } else if catch_unwind(AssertUnwindSafe(|| body(&fixture))).is_ok() {
                return Err("this passes, but is listed as an expected failure".into());
            }
            fixture.finish().map_err(Failed::from)
        });
        match expected {
            Some((_, reason)) => trial.with_kind(format!("expected failure: {reason}")),
            None => trial,
        }
    }
}

/// Starts this program again with the test drivers in its environment, and returns how it
/// ended. Returns `None` in that second process, which goes on to do the work.
pub fn relaunch_with(drivers: &Drivers) -> Option<ExitCode> {
    if std::env::var_os(CONFIGURED).is_some() {
        return None;
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    command
        .args(std::env::args_os().skip(1))
        .env(CONFIGURED, "1");
    drivers.configure(&mut command, &Driver::ALL).unwrap();
    let status = command.status().unwrap();
    if status.code().is_none() {
        eprintln!("error: the test process died ({status})");
    }
    Some(if status.success() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// Runs `tests` as the command line asks. Without drivers they fail in CI and are skipped elsewhere.
pub fn main(tests: impl IntoIterator<Item = Test>) -> ExitCode {
    let drivers = Drivers::find();
    if let Some(code) = drivers.as_ref().and_then(relaunch_with) {
        return code;
    }
    if drivers.is_none() {
        eprintln!("NO GPU TEST CAN RUN: the drivers are missing. `cargo xtask test` unpacks them.");
        if std::env::var_os("CI").is_some() {
            return ExitCode::FAILURE;
        }
    }
    let mut trials = Vec::new();
    for test in tests {
        let each = test.targets.iter().map(|&target| test.trial(target));
        trials.extend(each.map(|trial| trial.with_ignored_flag(drivers.is_none())));
    }
    libtest_mimic::run(&Arguments::from_args(), trials).exit_code()
}
