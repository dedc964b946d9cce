//! What the project's commands share with its test harness.

pub mod c;
pub mod drivers;
pub mod layers;
pub mod shell;
pub mod tools;
pub mod xvfb;

mod apt;
