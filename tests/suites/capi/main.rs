//! The C API, from C: builds the library, the C tests and the C example, and runs each in a process
//! of its own under the Khronos layer.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::LazyLock;

use tilebind_tests::matrix::{DRIVERS, FORCED_LAVAPIPE, HOSTILE, LAVAPIPE, SWIFTSHADER};
use tilebind_tests::{Fixture, Target, Test, tests};
use xtask::drivers::Drivers;
use xtask::{c, shell, tools};

const EMULATION: &str = "VK_LAYER_TILEBIND_emulation";

/// Each file of C tests, and where they run.
const FILES: &[(&str, &[Target])] = &[
    ("d3d11", &[LAVAPIPE, SWIFTSHADER, HOSTILE]),
    ("d3d12", &[LAVAPIPE, SWIFTSHADER, HOSTILE]),
    ("faults", &[LAVAPIPE, SWIFTSHADER]),
];

/// The folder of the library to test. `TILEBIND_C_LIBRARY` names another, such as a package's.
static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(folder) = std::env::var_os("TILEBIND_C_LIBRARY") {
        return folder.into();
    }
    // With the workspace and a test named, features resolve as in `cargo xtask test`, so only the
    // library itself is left to build.
    let mut cargo = shell::cargo("build");
    cargo.args([
        "--workspace",
        "--lib",
        "--test=capi",
        "--exclude",
        "tilebind-layer",
        "--target-dir",
    ]);
    succeed(cargo.arg(shell::target()));
    shell::target().join("debug")
});

static C_TESTS: LazyLock<PathBuf> = LazyLock::new(|| {
    let names = FILES.iter().map(|file| file.0).chain(["support"]);
    let sources = names.map(|name| source(&format!("{name}.c")));
    link(
        c::compiler()
            .args(sources)
            .args(["-pthread", "-rdynamic", "-ldl"]),
        "tests",
    )
});

static EXAMPLE: LazyLock<PathBuf> =
    LazyLock::new(|| link(c::compiler().args(c::example_sources()), "example"));

fn main() -> ExitCode {
    let mut all = tests![on [DRIVERS, &[HOSTILE]].concat(); the_example_renders];
    all.extend(tests![on [SWIFTSHADER];
        the_header_is_cpp_with_direct3ds_layouts,
        the_manuals_c_compiles,
    ]);
    // Valgrind cannot run the code that SwiftShader generates.
    all.extend(tests![on [FORCED_LAVAPIPE]; faults_the_example_is_clean_under_valgrind]);
    for &(file, targets) in FILES {
        let text = fs::read_to_string(source(&format!("{file}.c"))).unwrap();
        for name in text
            .lines()
            .filter_map(|line| line.strip_prefix("TEST(")?.strip_suffix(") {"))
        {
            let name = name.to_owned();
            all.push(Test::new(
                format!("capi::{file}::{name}"),
                targets,
                move |fixture| {
                    run(Command::new(&*C_TESTS).arg(&name), fixture.target);
                },
            ));
        }
    }
    tilebind_tests::suite::main(all)
}

fn source(name: &str) -> PathBuf {
    shell::root().join("tests/suites/capi").join(name)
}

/// A file of this process's own: the suite's other processes build the same programs.
fn scratch(name: &str) -> PathBuf {
    let (share, _) = tilebind_tests::suite::share();
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("capi-{share}-{name}"))
}

#[track_caller]
fn succeed(command: &mut Command) -> String {
    shell::read(command).unwrap_or_else(|error| panic!("{error:#}"))
}

fn link(compiler: &mut Command, name: &str) -> PathBuf {
    compiler
        .arg("-I")
        .arg(shell::root().join("runtime/capi/include"));
    compiler.arg("-L").arg(&*LIBRARY).arg("-ltilebind");
    compiler
        .args(["-Xlinker", "-rpath", "-Xlinker"])
        .arg(&*LIBRARY);
    c::with_vulkan(compiler, &Drivers::find().unwrap());
    succeed(compiler.arg("-o").arg(scratch(name)));
    scratch(name)
}

/// Runs a program whose last arguments are layers.
fn run(command: &mut Command, target: Target) -> String {
    Drivers::find()
        .unwrap()
        .configure(command, &[target.driver])
        .unwrap();
    if let Some(profile) = target.emulation {
        command
            .arg(EMULATION)
            .env("VK_TILEBIND_EMULATION_FORCE", "true")
            .env("VK_TILEBIND_EMULATION_PROFILE", profile);
    }
    succeed(command)
}

fn the_example_renders(fixture: &Fixture) {
    let mut example = Command::new(&*EXAMPLE);
    c::under_khronos(example.arg(c::example_folder()));
    assert_eq!(run(&mut example, fixture.target), c::EXAMPLE_OUTPUT);
}

fn faults_the_example_is_clean_under_valgrind(fixture: &Fixture) {
    let mut suppressions = std::ffi::OsString::from("--suppressions=");
    suppressions.push(source("valgrind.supp"));
    let options = [
        "--quiet".as_ref(),
        "--error-exitcode=9".as_ref(),
        "--leak-check=full".as_ref(),
        "--show-leak-kinds=definite".as_ref(),
        "--errors-for-leak-kinds=definite".as_ref(),
        "--keep-debuginfo=yes".as_ref(),
        &*suppressions,
    ];
    let mut valgrind = tools::valgrind(&options, &EXAMPLE).unwrap();
    assert_eq!(
        run(valgrind.arg(c::example_folder()), fixture.target),
        c::EXAMPLE_OUTPUT
    );
}

fn the_header_is_cpp_with_direct3ds_layouts(_: &Fixture) {
    let mut compiler = tools::cpp().unwrap();
    compiler
        .arg("-std=c++11")
        .args(c::WARNINGS)
        .arg(source("layout.cpp"));
    succeed(&mut Command::new(link(&mut compiler, "layout")));
}

fn the_manuals_c_compiles(_: &Fixture) {
    let mut code = String::new();
    for page in ["adopting", "direct3d", "c-api"] {
        let text = fs::read_to_string(shell::root().join(format!("docs/{page}.md"))).unwrap();
        code.extend(c::code_blocks(&text, "c"));
    }
    assert!(code.contains("tilebindUpdateTileMappings"));
    fs::write(scratch("manual.c"), code + "int main(void) { return 0; }\n").unwrap();
    link(c::compiler().arg(scratch("manual.c")), "manual");
}
