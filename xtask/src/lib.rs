//! What the project's commands share with its test harness.

pub mod drivers;
pub mod shell;

mod apt;
