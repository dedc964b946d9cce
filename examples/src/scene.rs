//! What the headless flight and the viewer need of an example.

use anyhow::Result;
use ash::vk;

use crate::gpu::Frame;
use crate::pool::Pool;

/// A camera, a tiled resource, and the passes that draw them.
pub trait Scene {
    /// The size of a headless frame.
    fn natural_extent(&self) -> vk::Extent2D;

    /// Puts the camera at `time`, from 0 to 1, on its flight.
    fn fly(&mut self, time: f64);

    /// Moves what is at the pixel `from` to the pixel `to`.
    fn drag(&mut self, extent: vk::Extent2D, from: [f64; 2], to: [f64; 2]);

    /// Magnifies by `factor`, around the pixel `at`.
    fn zoom(&mut self, extent: vk::Extent2D, at: [f64; 2], factor: f64);

    /// Maps what the camera needs and records the frame. `overlay` tints each tile by its state.
    fn draw(&mut self, frame: &Frame, overlay: bool) -> Result<()>;

    /// Whether the last frame had every tile that it wanted.
    fn settled(&self) -> bool;

    /// The pool behind the resource.
    fn pool(&self) -> &Pool;

    /// The memory that the resource would take if it were not tiled.
    fn dense_bytes(&self) -> u64;

    /// What became of its tiles so far, in a line.
    fn history(&self) -> String;
}

/// The width and the height, for arithmetic.
pub(crate) fn sides(extent: vk::Extent2D) -> [f64; 2] {
    [extent.width, extent.height].map(f64::from)
}

/// A well-mixed number for a point of a lattice.
pub(crate) fn hash(x: u32, y: u32, seed: u32) -> u32 {
    let mut bits =
        x.wrapping_mul(0x9e37_79b1) ^ y.wrapping_mul(0x85eb_ca6b) ^ seed.wrapping_mul(0xc2b2_ae35);
    bits = (bits ^ bits >> 15).wrapping_mul(0x2c1b_3c6d);
    bits = (bits ^ bits >> 12).wrapping_mul(0x297a_2d39);
    bits ^ bits >> 15
}
