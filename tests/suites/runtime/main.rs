//! The runtime, through its public API, judged by what the device reads back.
#![allow(
    clippy::undocumented_unsafe_blocks,
    reason = "the tests act as a renderer, and the Khronos layer checks their calls"
)]

mod batching;
mod cases;
mod copies;
mod costs;
mod d3d12;
mod device;
mod ordering;
mod pools;
mod random;
mod resources;

#[global_allocator]
static HEAP: tilebind_tests::heap::Counting = tilebind_tests::heap::Counting;

fn main() -> std::process::ExitCode {
    let tests = [
        batching::tests(),
        cases::tests(),
        copies::tests(),
        costs::tests(),
        d3d12::tests(),
        device::tests(),
        ordering::tests(),
        pools::tests(),
        random::tests(),
        resources::tests(),
    ];
    tilebind_tests::suite::main(tests.into_iter().flatten())
}
