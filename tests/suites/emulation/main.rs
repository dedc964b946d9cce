//! The emulation layer, judged by what raw Vulkan programs read back. Nothing here knows the
//! runtime. Each test runs with the Khronos layer above the emulation layer, and most with it below.
#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "every unsafe call is Vulkan's, on live handles, and the Khronos layer checks it"
)]

mod accesses;
mod aliases;
mod descriptors;
mod faults;
mod guests;
mod hostile;
mod memory;
mod ordering;
mod profiles;
mod queries;
mod random;
mod rig;
mod settings;
mod stacked;
mod subpasses;

use std::process::ExitCode;

use tilebind_tests::matrix::{Driver, FORCED_LAVAPIPE, SWIFTSHADER};
use tilebind_tests::{Target, suite};

/// Both drivers, with the Khronos layer on either side.
const EVERYWHERE: [Target; 4] = [
    SWIFTSHADER,
    FORCED_LAVAPIPE,
    Target::emulated("swiftshader-checked-below", Driver::SwiftShader, "default"),
    Target::emulated("lavapipe-checked-below", Driver::Lavapipe, "default"),
];

fn main() -> ExitCode {
    if let Some(code) = guests::run_child() {
        return code;
    }
    let modules = [
        queries::tests(),
        memory::tests(),
        aliases::tests(),
        accesses::tests(),
        subpasses::tests(),
        descriptors::tests(),
        ordering::tests(),
        profiles::tests(),
        hostile::tests(),
        random::tests(),
        guests::tests(),
        stacked::tests(),
        faults::tests(),
        settings::tests(),
    ];
    suite::main(modules.into_iter().flatten())
}
