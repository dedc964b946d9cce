//! Turns a list of tests into a test binary's `main`.

use std::io::{BufRead, BufReader, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{Command, ExitCode, Stdio};
use std::sync::Arc;

use libtest_mimic::{Arguments, Failed, Trial};
use xtask::drivers::{Driver, Drivers};

use crate::Fixture;
use crate::matrix::{self, Target};

/// Set in a process that has the drivers in its environment, to its share of the work, as in `0/2`.
const SHARE: &str = "TILEBIND_TEST_SHARE";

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
    relaunch(drivers, 1)
}

/// As [`relaunch_with`], in `shares` processes at once.
fn relaunch(drivers: &Drivers, shares: usize) -> Option<ExitCode> {
    if std::env::var_os(SHARE).is_some() {
        return None;
    }
    let run = |share: usize| {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command
            .args(std::env::args_os().skip(1))
            .env(SHARE, format!("{share}/{shares}"));
        drivers.configure(&mut command, &Driver::ALL).unwrap();
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        // Whole lines, so that the processes do not garble each other's.
        for line in BufReader::new(child.stdout.take().unwrap()).split(b'\n') {
            let _ = std::io::stdout().write_all(&[&line.unwrap(), &b"\n"[..]].concat());
        }
        let status = child.wait().unwrap();
        if status.code().is_none() {
            eprintln!("error: the test process died ({status})");
        }
        status.success()
    };
    let passed = std::thread::scope(|scope| {
        let runs: Vec<_> = (0..shares)
            .map(|share| scope.spawn(move || run(share)))
            .collect();
        runs.into_iter().all(|run| run.join().unwrap())
    });
    Some(if passed {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// This process's number among those that run the suite, and how many they are.
pub fn share() -> (usize, usize) {
    let share = std::env::var(SHARE).unwrap_or_else(|_| "0/1".to_owned());
    let (share, shares) = share.split_once('/').unwrap();
    (share.parse().unwrap(), shares.parse().unwrap())
}

/// Runs `tests` as the command line asks. Without drivers they fail in CI and are skipped elsewhere.
///
/// Tests run side by side in processes, not threads: the Khronos layer can crash when one thread
/// destroys a device while another calls any device.
pub fn main(tests: impl IntoIterator<Item = Test>) -> ExitCode {
    let (drivers, mut arguments) = (Drivers::find(), Arguments::from_args());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let shares = if arguments.list || arguments.exact {
        1
    } else {
        arguments.test_threads.unwrap_or(cores).max(1)
    };
    if let Some(code) = drivers
        .as_ref()
        .and_then(|drivers| relaunch(drivers, shares))
    {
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
    let (share, shares) = share();
    let ours = trials.into_iter().skip(share).step_by(shares);
    arguments.test_threads = Some(1);
    libtest_mimic::run(&arguments, ours.collect()).exit_code()
}
