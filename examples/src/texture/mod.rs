//! The virtual texture: a picture of any size, drawn from the few tiles that are in view.

mod camera;

pub mod stream;

use anyhow::Result;
use ash::vk;
use bytemuck::{Pod, Zeroable};
use tilebind::{Access, Area, Device, Use};

use self::camera::Camera;
pub use self::camera::View;
use self::stream::{Counts, FORMAT, Streamer};
use crate::gpu::{Frame, Objects, Pass, PassDesc, spirv};
use crate::picture::Source;
use crate::pool::Pool;
use crate::scene::Scene;

/// The longer side of a headless frame.
const FRAME_SIDE: u32 = 1024;

/// As in `texture.frag`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Constants {
    origin: [f32; 2],
    size: [u32; 2],
    scale: f32,
    mip: u32,
    overlay: u32,
}

/// Draws a picture from an image that is laid out as a [`Streamer`]'s.
pub struct Painter {
    pass: Pass,
    _objects: Objects,
}

impl Painter {
    /// Draws from `image` to targets of `format`.
    pub fn new(
        device: &Device,
        format: vk::Format,
        streamer: &Streamer,
        image: vk::Image,
    ) -> Result<Self> {
        let mut objects = Objects::new(device);
        let desc = PassDesc {
            shaders: [spirv!("screen.vert"), spirv!("texture.frag")],
            colour: Some(format),
            table_words: streamer.table(false).len(),
            image: Some((objects.view(image, FORMAT)?, vk::Filter::LINEAR)),
            ..PassDesc::default()
        };
        Ok(Self {
            pass: Pass::new(device, &desc)?,
            _objects: objects,
        })
    }

    /// Draws `view` from the tiles that `table` has as resident.
    pub fn draw(
        &mut self,
        frame: &Frame,
        streamer: &Streamer,
        view: &View,
        table: &[u32],
        overlay: bool,
    ) -> Result<()> {
        self.pass.table(frame)?.copy_from_slice(table);
        let texel = f64::from(1 << streamer.base);
        let constants = Constants {
            origin: view.origin.map(|at| (at / texel) as f32),
            size: streamer.source.mip_size(streamer.base),
            scale: (view.scale / texel) as f32,
            mip: streamer.mip_for(view),
            overlay: overlay.into(),
        };
        self.pass.fill(frame, frame.extent.into(), &constants);
        Ok(())
    }
}

/// The demo's scene.
pub struct VirtualTexture {
    painter: Painter,
    /// The tiled image.
    pub streamer: Streamer,
    camera: Camera,
}

impl VirtualTexture {
    /// Shows `source` on targets of `format`.
    pub fn new(device: &Device, format: vk::Format, source: Box<dyn Source>) -> Result<Self> {
        let camera = Camera::new(source.size());
        let streamer = Streamer::new(device, source)?;
        if streamer.base > 0 {
            let [width, height] = streamer.source.mip_size(streamer.base);
            eprintln!(
                "The device cannot span the whole picture, so its finest mip here is {width} x {height}."
            );
        }
        Ok(Self {
            painter: Painter::new(device, format, &streamer, streamer.image.raw())?,
            streamer,
            camera,
        })
    }

    /// What a frame of this size shows now.
    pub fn view(&self, extent: vk::Extent2D) -> View {
        self.camera.view(extent)
    }
}

impl Scene for VirtualTexture {
    fn natural_extent(&self) -> vk::Extent2D {
        let size = self.streamer.source.size();
        let [width, height] = size.map(|side| (side * FRAME_SIDE).div_ceil(size[0].max(size[1])));
        vk::Extent2D { width, height }
    }

    fn fly(&mut self, time: f64) {
        self.camera.fly(self.natural_extent(), time);
    }

    fn drag(&mut self, extent: vk::Extent2D, from: [f64; 2], to: [f64; 2]) {
        self.camera.drag(extent, from, to);
    }

    fn zoom(&mut self, extent: vk::Extent2D, at: [f64; 2], factor: f64) {
        self.camera.zoom(extent, at, factor);
    }

    fn draw(&mut self, frame: &Frame, overlay: bool) -> Result<()> {
        let view = self.view(frame.extent);
        self.streamer.update(&view)?;
        let sample = Use::new(&self.streamer.image, Area::All, Access::FRAGMENT_SAMPLE);
        // SAFETY: a frame's command buffer is recording, outside any pass, and is submitted next.
        unsafe {
            frame
                .device
                .context()
                .prepare_access(frame.commands, &[sample])
        }?;
        self.painter.draw(
            frame,
            &self.streamer,
            &view,
            &self.streamer.table(false),
            overlay,
        )
    }

    fn settled(&self) -> bool {
        self.streamer.settled
    }

    fn pool(&self) -> &Pool {
        &self.streamer.pool
    }

    fn dense_bytes(&self) -> u64 {
        let [width, height] = self.streamer.source.size().map(u64::from);
        let mips = 0..=width.max(height).ilog2();
        mips.map(|mip| (width >> mip).max(1) * (height >> mip).max(1) * 4)
            .sum()
    }

    fn history(&self) -> String {
        let Counts {
            mapped,
            shared,
            evicted,
        } = self.streamer.counts;
        format!("{mapped} in all, {shared} of them sharing a flat tile, {evicted} evicted")
    }
}
