//! Any Vulkan call can fail, any argument can be wrong, and nothing is lost.
#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "the tests act as a renderer, and the Khronos layer checks their calls"
)]

mod arguments;
mod calls;
mod files;
mod lifetimes;
mod soak;
mod threads;

use tilebind_tests::heap;

#[global_allocator]
static HEAP: heap::Counting = heap::Counting;

fn main() -> std::process::ExitCode {
    let tests = [
        arguments::tests(),
        calls::tests(),
        files::tests(),
        lifetimes::tests(),
        soak::tests(),
        threads::tests(),
    ];
    tilebind_tests::suite::main(tests.into_iter().flatten())
}
