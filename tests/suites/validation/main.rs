//! The validation layer, judged by raw Vulkan programs in pairs: a broken one, which must get
//! exactly one message, and its nearest mended twin, which must get none from any layer.
#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "every unsafe call is Vulkan's, on live handles, and the Khronos layer checks it"
)]

mod binds;
mod contents;
mod guests;
mod ordering;
mod rendering;
#[expect(dead_code, reason = "the emulation suite uses the rest")]
#[path = "../emulation/rig/mod.rs"]
mod rig;
mod settings;
mod transfers;
mod twins;

use std::process::ExitCode;

fn main() -> ExitCode {
    if let Some(code) = settings::run_child().or_else(guests::run_child) {
        return code;
    }
    let modules = [
        rendering::tests(),
        transfers::tests(),
        contents::tests(),
        ordering::tests(),
        binds::tests(),
        settings::tests(),
        guests::tests(),
    ];
    tilebind_tests::suite::main(modules.into_iter().flatten())
}
