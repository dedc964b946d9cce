//! The virtual shadow map: an endless town, lit through the few pages that the camera needs.

mod camera;
mod painter;

pub mod pages;

use anyhow::Result;
use ash::vk;
use tilebind::{Access, Area, Device, RenderTarget, TexelBox, Use};

pub use self::camera::Camera;
use self::pages::{Counts, Page, Pages};
pub use self::painter::Painter;
use crate::gpu::Frame;
use crate::pool::Pool;
use crate::scene::Scene;

/// The side of the example's map, in pages: 8192 texels.
pub const MAP_PAGES: u32 = 64;

/// The shadow example's scene.
pub struct ShadowScene {
    painter: Painter,
    /// The shadow map.
    pub pages: Pages,
    /// Where the viewer is.
    pub camera: Camera,
    /// The pages that the last frame sampled.
    pub needed: Vec<Page>,
}

impl ShadowScene {
    /// Draws to targets of `format`, with a map of `side` by `side` pages.
    pub fn new(device: &Device, format: vk::Format, side: u32) -> Result<Self> {
        let pages = Pages::new(device, side)?;
        Ok(Self {
            painter: Painter::new(device, format, pages.image.raw(), side)?,
            pages,
            camera: Camera::flying(0.0),
            needed: Vec::new(),
        })
    }
}

impl Scene for ShadowScene {
    fn natural_extent(&self) -> vk::Extent2D {
        vk::Extent2D {
            width: 1024,
            height: 640,
        }
    }

    fn fly(&mut self, time: f64) {
        self.camera = Camera::flying(time);
    }

    fn drag(&mut self, extent: vk::Extent2D, from: [f64; 2], to: [f64; 2]) {
        self.camera.steer(extent, from, to, 1.0);
    }

    fn zoom(&mut self, extent: vk::Extent2D, at: [f64; 2], factor: f64) {
        self.camera.steer(extent, at, at, 1.0 / factor);
    }

    fn draw(&mut self, frame: &Frame, overlay: bool) -> Result<()> {
        let (pages, context) = (&mut self.pages, frame.device.context());
        // Every mapping call comes before the first prepared command.
        pages.follow(self.camera.target)?;
        self.needed = pages.needed(&self.camera.corners(frame.extent));
        let fresh = pages.map(&self.needed)?;

        for area in pages.areas(&fresh) {
            // SAFETY: a frame's command buffer is recording, outside any pass, and is submitted next.
            unsafe {
                context.prepare_render(frame.commands, &[RenderTarget::new(&pages.image)], area)
            }?;
            // Barriers between accesses through one mapping are the renderer's, as for any image.
            frame.barrier(Frame::DEPTH | Access::FRAGMENT_SAMPLE, Frame::DEPTH);
            self.painter
                .cast(frame, pages.origin, area, vk::AttachmentLoadOp::LOAD);
        }
        if !fresh.is_empty() {
            frame.barrier(Frame::DEPTH, Access::FRAGMENT_SAMPLE);
        }

        let sampled = pages
            .areas(&self.needed)
            .into_iter()
            .map(|vk::Rect2D { offset, extent }| {
                let texels = TexelBox::rect(
                    0,
                    [offset.x as u32, offset.y as u32],
                    [extent.width, extent.height],
                );
                Use::new(&pages.image, Area::Texels(texels), Access::FRAGMENT_SAMPLE)
            });
        // SAFETY: as above.
        unsafe { context.prepare_access(frame.commands, &Vec::from_iter(sampled)) }?;
        self.painter.light(
            frame,
            &self.camera,
            pages.origin,
            overlay.then(|| pages.table()).as_deref(),
        )
    }

    fn settled(&self) -> bool {
        true
    }

    fn pool(&self) -> &Pool {
        &self.pages.pool
    }

    fn dense_bytes(&self) -> u64 {
        u64::from(self.pages.image.tiling().tile_count()) * tilebind::TILE_BYTES
    }

    fn history(&self) -> String {
        let Counts {
            drawn,
            reused,
            evicted,
            scrolls,
        } = self.pages.counts;
        format!("{drawn} drawn, {reused} found in the cache, {evicted} evicted, {scrolls} scrolls")
    }
}
