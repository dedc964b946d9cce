//! The duplicate-mapping rules, shown by pixels. Under the `hostile` profile many of these run a
//! second time with one clear, barrier or copy kept from Vulkan, and must then go wrong.
#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "the tests act as a renderer, and the Khronos layer checks their calls"
)]

mod barriers;
mod compatibility;
mod copies;
mod random;
mod rendered;
mod renderer;
mod stale;
mod support;

fn main() -> std::process::ExitCode {
    let tests = [
        barriers::tests(),
        compatibility::tests(),
        copies::tests(),
        random::tests(),
        rendered::tests(),
        stale::tests(),
    ];
    tilebind_tests::suite::main(tests.into_iter().flatten())
}
