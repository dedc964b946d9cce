//! A camera that pans and zooms over a picture.

use std::f64::consts::{PI, TAU};

use ash::vk;

use crate::scene::sides;

/// The most pixels of the frame that one of the picture may span, unless it takes more to fill it.
const MAX_MAGNIFICATION: f64 = 32.0;
const MIN_ZOOM: f64 = 1.0 / 8.0;

/// The part of a picture that a frame shows, in the picture's pixels.
#[derive(Clone, Copy, Debug)]
pub struct View {
    /// What is at the frame's top left corner.
    pub origin: [f64; 2],
    /// What one pixel of the frame spans.
    pub scale: f64,
    /// The frame's size, in its own pixels.
    pub frame: [f64; 2],
}

impl View {
    /// What is at a point of the frame.
    pub fn at(&self, pixel: [f64; 2]) -> [f64; 2] {
        [0, 1].map(|axis| self.origin[axis] + pixel[axis] * self.scale)
    }
}

pub(super) struct Camera {
    picture: [f64; 2],
    centre: [f64; 2],
    /// 1 just fits the picture in the frame, whatever the frame's size.
    zoom: f64,
}

impl Camera {
    pub fn new(picture: [u32; 2]) -> Self {
        let picture = picture.map(f64::from);
        Self {
            picture,
            centre: picture.map(|side| side / 2.0),
            zoom: 1.0,
        }
    }

    fn fit(&self, extent: vk::Extent2D) -> f64 {
        let [width, height] = sides(extent);
        (self.picture[0] / width).max(self.picture[1] / height)
    }

    pub fn view(&self, extent: vk::Extent2D) -> View {
        let (frame, scale) = (sides(extent), self.fit(extent) / self.zoom);
        View {
            origin: [0, 1].map(|axis| self.centre[axis] - frame[axis] / 2.0 * scale),
            scale,
            frame,
        }
    }

    /// Starts close, circles the picture, and pulls back until all of it fits in `extent`.
    pub fn fly(&mut self, extent: vk::Extent2D, time: f64) {
        let closeness = 0.5 + 0.5 * (PI * (time * 2.0 - 1.0).max(0.0)).cos();
        self.zoom = self.fit(extent).max(2.0).powf(closeness);
        let (sine, cosine) = (TAU * time * 0.75).sin_cos();
        let reach = 0.25 * (1.0 - 1.0 / self.zoom);
        self.centre = [(0, cosine), (1, sine)]
            .map(|(axis, along)| self.picture[axis] * (0.5 + reach * along));
    }

    pub fn drag(&mut self, extent: vk::Extent2D, from: [f64; 2], to: [f64; 2]) {
        let view = self.view(extent);
        self.put(extent, view.at(from), to);
    }

    pub fn zoom(&mut self, extent: vk::Extent2D, at: [f64; 2], factor: f64) {
        let point = self.view(extent).at(at);
        self.zoom =
            (self.zoom * factor).clamp(MIN_ZOOM, (self.fit(extent) * MAX_MAGNIFICATION).max(1.0));
        self.put(extent, point, at);
    }

    /// Brings a `point` of the picture to `pixel`, as far as some of the picture stays in view.
    fn put(&mut self, extent: vk::Extent2D, point: [f64; 2], pixel: [f64; 2]) {
        let view = self.view(extent);
        self.centre = [0, 1].map(|axis| {
            let slack = view.frame[axis] * view.scale * 0.45;
            (self.centre[axis] + point[axis] - view.at(pixel)[axis])
                .clamp(-slack, self.picture[axis] + slack)
        });
    }
}
