//! The Vulkan that a renderer has anyway: a device, objects, passes and frames in flight.

mod frames;
mod objects;
mod pass;

pub mod open;

pub use frames::{CANVAS_FORMAT, Canvas, FRAMES_IN_FLIGHT, Frame, Frames};
pub use objects::{HostBuffer, Objects};
pub use pass::{Pass, PassDesc};
pub(crate) use pass::{attachment, spirv};
