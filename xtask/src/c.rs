//! Building C against the unpacked Vulkan loader, for the C tests and the package's check.

use std::path::PathBuf;
use std::process::Command;

use crate::drivers::Drivers;
use crate::shell;

/// Makes every warning an error.
pub const WARNINGS: [&str; 4] = ["-Wall", "-Wextra", "-pedantic", "-Werror"];

/// What the C example prints when all is well.
pub const EXAMPLE_OUTPUT: &str = "65536 of 65536 pixels are right, with 0 messages\n";

/// The C example's folder, which also holds its shaders.
pub fn example_folder() -> PathBuf {
    shell::root().join("examples/c")
}

/// The C example's sources.
pub fn example_sources() -> [PathBuf; 2] {
    ["main.c", "renderer.c"].map(|name| example_folder().join(name))
}

/// A strict C99 compiler.
pub fn compiler() -> Command {
    let mut compiler = Command::new("cc");
    compiler.args(["-std=c99", "-g"]).args(WARNINGS);
    compiler
}

/// Vulkan's include folder and its loader.
pub fn vulkan(drivers: &Drivers) -> (PathBuf, PathBuf) {
    let loader = format!("usr/lib/{}-linux-gnu/libvulkan.so", std::env::consts::ARCH);
    (drivers.file("usr/include"), drivers.file(&loader))
}

/// Adds Vulkan to a compiler's arguments.
pub fn with_vulkan(compiler: &mut Command, drivers: &Drivers) {
    let (headers, loader) = vulkan(drivers);
    compiler.arg("-isystem").arg(headers).arg(loader);
}

/// Gives the C example the Khronos layer, with synchronization validation.
pub fn under_khronos(example: &mut Command) -> &mut Command {
    example
        .arg("VK_LAYER_KHRONOS_validation")
        .env("VK_KHRONOS_VALIDATION_VALIDATE_SYNC", "true")
}

/// The fenced blocks of `markdown` that are marked as `language`.
pub fn code_blocks<'a>(markdown: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    let blocks = markdown.split("```").skip(1).step_by(2);
    blocks.filter_map(move |block| {
        let (info, code) = block.split_once('\n')?;
        (info.trim().split(',').next() == Some(language)).then_some(code)
    })
}
