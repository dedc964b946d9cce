//! The harness of the GPU tests: it runs each test on each target of the driver matrix, under
//! the Khronos validation layer, and fails it on any message.

pub mod cases;
pub mod fixture;
pub mod gpu;
pub mod heap;
pub mod matrix;
pub mod naive;
pub mod random;
pub mod rig;
pub mod spy;
pub mod suite;
pub mod tiles;
pub mod workloads;

pub use fixture::Fixture;
pub use gpu::{Gpu, GpuDesc, HostBuffer};
pub use matrix::Target;
pub use rig::Rig;
pub use suite::Test;

/// The manual's Rust, compiled as doctests.
#[cfg(doctest)]
#[doc = include_str!("../../docs/adopting.md")]
#[doc = include_str!("../../docs/direct3d.md")]
mod manual {}
