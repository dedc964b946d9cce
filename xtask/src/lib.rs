//! What the project's commands share with its test harness.

pub mod drivers;
pub mod layers;
pub mod shell;
pub mod xvfb;

mod apt;
