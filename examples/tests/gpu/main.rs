//! The examples on a device: their scenes against dense twins, their programs, and their window.
#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a panic is how a test fails"
)]

#[path = "../common/mod.rs"]
mod common;
mod desktop;
mod programs;
mod shadows;
mod texture;
mod window;

use tilebind_tests::suite;

fn main() -> std::process::ExitCode {
    suite::main(
        [
            texture::tests(),
            shadows::tests(),
            programs::tests(),
            window::tests(),
        ]
        .into_iter()
        .flatten(),
    )
}

/// Fails unless two arrays of 4-byte texels are the same.
#[track_caller]
fn assert_same(tiled: &[u8], dense: &[u8], what: &str) {
    assert_eq!(tiled.len(), dense.len());
    let wrong = tiled
        .chunks(4)
        .zip(dense.chunks(4))
        .filter(|(a, b)| a != b)
        .count();
    assert!(
        wrong == 0,
        "{what}: {wrong} of {} texels differ from the dense ones",
        dense.len() / 4
    );
}
