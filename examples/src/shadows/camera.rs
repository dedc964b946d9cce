//! A camera that looks down on the town, and the part of the ground that it can see.

use ash::vk;

use crate::scene::sides;

/// No building is taller, as in `town.glsl`.
pub const MAX_HEIGHT: f64 = 6.0;

const PITCH: f64 = 0.9;
const YAW: f64 = -0.9;
/// The tangents of half the field of view, at most, across and up.
const SPREAD: [f64; 2] = [0.75, 0.36];
/// Beyond this, 32-bit floats no longer hold a texel's place exactly.
const REACH: f64 = 4096.0;

/// A point of the world. `y` is up.
pub type Point = [f64; 3];

/// Where the viewer is.
#[derive(Clone, Copy, Debug)]
pub struct Camera {
    /// The point of the ground in the middle of the frame.
    pub target: [f64; 2],
    distance: f64,
}

impl Camera {
    /// The camera at `time`, from 0 to 1, on its flight.
    pub fn flying(time: f64) -> Self {
        Self {
            target: [time * 72.0, (time * 5.0).sin() * 20.0],
            distance: 30.0,
        }
    }

    /// Right, down and forward, with the first two as long as half the frame at a distance of 1.
    pub(super) fn axes(extent: vk::Extent2D) -> [Point; 3] {
        let ([width, height], (sin, cos), (dip, level)) =
            (sides(extent), YAW.sin_cos(), PITCH.sin_cos());
        let pixel = (SPREAD[0] / width).min(SPREAD[1] / height);
        [
            [cos, 0.0, sin].map(|part| part * pixel * width),
            [-sin * dip, -level, cos * dip].map(|part| part * pixel * height),
            [sin * level, -dip, -cos * level],
        ]
    }

    pub(super) fn eye(&self, extent: vk::Extent2D) -> Point {
        let (target, forward) = ([self.target[0], 0.0, self.target[1]], Self::axes(extent)[2]);
        [0, 1, 2].map(|axis| target[axis] - forward[axis] * self.distance)
    }

    /// Where the ray through `pixel` comes down to `height`. Every ray points down.
    fn hit(&self, extent: vk::Extent2D, pixel: [f64; 2], height: f64) -> Point {
        let ([right, down, forward], eye) = (Self::axes(extent), self.eye(extent));
        let [x, y] =
            [0, 1].map(|axis| (pixel[axis] / sides(extent)[axis] * 2.0 - 1.0).clamp(-1.5, 1.5));
        let ray = [0, 1, 2].map(|axis| forward[axis] + right[axis] * x + down[axis] * y);
        [0, 1, 2].map(|axis| eye[axis] + ray[axis] * (height - eye[1]) / ray[1])
    }

    /// The corners of the volume that holds every visible surface.
    pub(super) fn corners(&self, extent: vk::Extent2D) -> [Point; 8] {
        let [width, height] = sides(extent);
        std::array::from_fn(|corner| {
            let bit = |bit: usize| (corner >> bit & 1) as f64;
            self.hit(
                extent,
                [bit(0) * width, bit(1) * height],
                bit(2) * MAX_HEIGHT,
            )
        })
    }

    /// Changes the distance by `factor`, and brings the ground at the pixel `from` to the pixel `to`.
    pub(super) fn steer(
        &mut self,
        extent: vk::Extent2D,
        from: [f64; 2],
        to: [f64; 2],
        factor: f64,
    ) {
        let held = self.hit(extent, from, 0.0);
        self.distance = (self.distance * factor).clamp(12.0, 60.0);
        let now = self.hit(extent, to, 0.0);
        self.target = [0, 1]
            .map(|axis| (self.target[axis] + held[axis * 2] - now[axis * 2]).clamp(-REACH, REACH));
    }
}
