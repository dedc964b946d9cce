//! The town's two passes: casting its shadows into a map, and lighting it from that map.

use anyhow::Result;
use ash::vk;
use bytemuck::{Pod, Zeroable};
use tilebind::Device;

use super::camera::{Camera, MAX_HEIGHT};
use super::pages::{FORMAT, PAGE, Page, SHEAR, TILE};
use crate::gpu::{Frame, Objects, Pass, PassDesc, attachment, spirv};

/// The town has one *lot* on each page of the ground, with this many boxes.
const BOXES: u32 = 2;

/// As in `town.glsl`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Constants {
    eye: [f32; 4],
    axes: [[f32; 4]; 3],
    first_lot: [i32; 2],
    lots: [u32; 2],
    origin: Page,
    side: u32,
    overlay: u32,
}

/// Draws the town with a shadow map, which may be tiled or dense.
pub struct Painter {
    cast: Pass,
    light: Pass,
    map: vk::ImageView,
    /// Of the map, in pages.
    side: u32,
    depth: Option<(Objects, vk::Extent2D, vk::Image, vk::ImageView)>,
    _objects: Objects,
}

impl Painter {
    /// Draws to targets of `format`, with a `map` of `side` by `side` pages.
    pub fn new(device: &Device, format: vk::Format, map: vk::Image, side: u32) -> Result<Self> {
        let mut objects = Objects::new(device);
        let map = objects.view(map, FORMAT)?;
        let cast = PassDesc {
            shaders: [spirv!("cast.vert"), spirv!("cast.frag")],
            depth: Some(FORMAT),
            ..PassDesc::default()
        };
        let light = PassDesc {
            shaders: [spirv!("light.vert"), spirv!("light.frag")],
            colour: Some(format),
            depth: Some(FORMAT),
            table_words: (side * side) as usize,
            image: Some((map, vk::Filter::NEAREST)),
        };
        Ok(Self {
            cast: Pass::new(device, &cast)?,
            light: Pass::new(device, &light)?,
            map,
            side,
            depth: None,
            _objects: objects,
        })
    }

    /// Draws the shadows in an `area` of the map, whose first tile is the page `origin`.
    pub fn cast(&self, frame: &Frame, origin: Page, area: vk::Rect2D, load: vk::AttachmentLoadOp) {
        // Lots towards the sun throw their shadows into the area.
        let reach = SHEAR.map(|shear| (shear.abs() * MAX_HEIGHT / PAGE).ceil() as u32);
        let [x, y] = [area.offset.x, area.offset.y].map(|at| at / TILE as i32);
        let lots = [
            area.extent.width / TILE + reach[0],
            area.extent.height / TILE + reach[1],
        ];
        let constants = Constants {
            first_lot: [origin[0] + x - reach[0] as i32, origin[1] + y],
            lots,
            origin,
            side: self.side,
            ..Constants::default()
        };
        let depth = attachment(self.map, load);
        let rendering = vk::RenderingInfo::default()
            .render_area(area)
            .depth_attachment(&depth);
        let extent = vk::Extent2D {
            width: self.side * TILE,
            height: self.side * TILE,
        };
        self.cast.draw(
            frame,
            rendering,
            extent,
            &constants,
            [18, lots[0] * lots[1] * BOXES],
        );
    }

    /// Draws the lit town. With the tiles' `states`, it draws the overlay too.
    pub fn light(
        &mut self,
        frame: &Frame,
        camera: &Camera,
        origin: Page,
        states: Option<&[u32]>,
    ) -> Result<()> {
        if let Some(states) = states {
            self.light.table(frame)?.copy_from_slice(states);
        }
        let corners = camera.corners(frame.extent);
        let [across, along] = [0, 2].map(|axis| {
            let lots = corners.map(|corner| (corner[axis] / PAGE).floor() as i32);
            (
                lots.into_iter().fold(i32::MAX, i32::min),
                lots.into_iter().fold(i32::MIN, i32::max),
            )
        });
        let lots = [across, along].map(|(first, last)| (last - first + 1) as u32);
        let padded = |[x, y, z]: [f64; 3]| [x as f32, y as f32, z as f32, 0.0];
        let constants = Constants {
            eye: padded(camera.eye(frame.extent)),
            axes: Camera::axes(frame.extent).map(padded),
            first_lot: [across.0, along.0],
            lots,
            origin,
            side: self.side,
            overlay: states.is_some().into(),
        };
        let colour = [attachment(frame.target, vk::AttachmentLoadOp::DONT_CARE)];
        let depth = attachment(self.depth_buffer(frame)?, vk::AttachmentLoadOp::CLEAR);
        let rendering = vk::RenderingInfo::default()
            .render_area(frame.extent.into())
            .color_attachments(&colour)
            .depth_attachment(&depth);
        // The last instance is the ground.
        self.light.draw(
            frame,
            rendering,
            frame.extent,
            &constants,
            [30, lots[0] * lots[1] * BOXES + 1],
        );
        Ok(())
    }

    /// The frame's own depth buffer, made anew when the frame's size changes.
    fn depth_buffer(&mut self, frame: &Frame) -> Result<vk::ImageView> {
        let (image, view) = match self.depth {
            Some((_, extent, image, view)) if extent == frame.extent => (image, view),
            _ => {
                let mut objects = Objects::new(&frame.device);
                let image = objects.image(
                    FORMAT,
                    frame.extent,
                    1,
                    vk::ImageUsageFlags::DEPTH_STENCIL_ATTACHMENT,
                )?;
                let view = objects.view(image, FORMAT)?;
                self.depth = Some((objects, frame.extent, image, view));
                (image, view)
            }
        };
        frame.discard(image, FORMAT, Frame::DEPTH);
        Ok(view)
    }
}
