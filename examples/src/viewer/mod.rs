//! The window that both examples open in.

mod panel;
mod swapchain;

use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use tilebind::Device;
use winit::application::ApplicationHandler;
use winit::dpi::LogicalSize;
use winit::event::{ElementState, MouseButton, MouseScrollDelta, WindowEvent};
use winit::event_loop::{ActiveEventLoop, ControlFlow, EventLoop};
use winit::keyboard::{KeyCode, PhysicalKey};
use winit::raw_window_handle::HasDisplayHandle;
use winit::window::{Window, WindowId};

use self::panel::Panel;
use self::swapchain::Swapchain;
use crate::app::{Content, mebibytes, summary};
use crate::picture::Picture;
use crate::scene::Scene;

/// How long the camera's own flight takes, in seconds.
const FLIGHT: f64 = 12.0;
/// The zoom of one notch of the wheel.
const NOTCH: f64 = 1.25;
/// The shortest time between frames, for displays with no refresh to wait for.
const PACE: Duration = Duration::from_millis(8);

/// Connects to the display, and gives what shows a window on it until that is closed.
pub fn display() -> Result<impl FnOnce(Content, bool) -> Result<()>> {
    let events = EventLoop::new().map_err(|error| {
        // winit's messages start with a place in its own source.
        let text = error.to_string();
        anyhow!("{}", text.split_once(": ").map_or(&*text, |parts| parts.1))
    })?;
    Ok(|content: Content, validate| {
        let extensions =
            ash_window::enumerate_required_extensions(events.display_handle()?.as_raw())?;
        let (entry, device) = content.open_device(validate, extensions)?;
        let mut shell = Shell {
            entry,
            device,
            content: Some(content),
            viewer: None,
            result: Ok(()),
        };
        events.run_app(&mut shell)?;
        shell.result
    })
}

/// Opens the viewer once the event loop runs, and keeps the error that ends it.
struct Shell {
    entry: ash::Entry,
    device: Device,
    content: Option<Content>,
    viewer: Option<Viewer>,
    result: Result<()>,
}

impl Shell {
    fn check(&mut self, events: &ActiveEventLoop, result: Result<()>) {
        if result.is_err() {
            (self.result, self.viewer) = (result, None);
            events.exit();
        }
    }
}

impl ApplicationHandler for Shell {
    fn resumed(&mut self, events: &ActiveEventLoop) {
        if let Some(content) = self.content.take() {
            let opened = Viewer::open(events, &self.entry, &self.device, content)
                .map(|viewer| self.viewer = Some(viewer));
            self.check(events, opened);
        }
    }

    fn window_event(&mut self, events: &ActiveEventLoop, _: WindowId, event: WindowEvent) {
        if let Some(viewer) = &mut self.viewer {
            let handled = viewer.handle(events, event);
            self.check(events, handled);
        }
    }

    fn about_to_wait(&mut self, events: &ActiveEventLoop) {
        let Some(viewer) = &self.viewer else { return };
        let due = viewer.last_frame + PACE;
        if viewer.hidden || viewer.swapchain.window.is_minimized() == Some(true) {
            // Not every system says when a window comes back.
            events.set_control_flow(ControlFlow::wait_duration(Duration::from_millis(100)));
        } else if Instant::now() < due {
            events.set_control_flow(ControlFlow::WaitUntil(due));
        } else {
            viewer.swapchain.window.request_redraw();
        }
    }

    fn exiting(&mut self, _: &ActiveEventLoop) {
        if let Some(scene) = self.viewer.take().and_then(|viewer| viewer.scene) {
            eprint!("{}", summary(&self.device, &*scene));
        }
    }
}

struct Viewer {
    device: Device,
    /// `None` only while one scene makes room for the next.
    scene: Option<Box<dyn Scene>>,
    panel: Panel,
    swapchain: Swapchain,
    overlay: bool,
    hidden: bool,
    cursor: [f64; 2],
    dragging: bool,
    /// When the camera's own flight began. Steering ends it.
    flight: Option<Instant>,
    last_frame: Instant,
    /// A running mean, in seconds.
    frame_time: f64,
    /// A dropped picture, which another thread is decoding.
    loading: Option<Receiver<Result<Picture>>>,
    notice: String,
}

impl Viewer {
    fn open(
        events: &ActiveEventLoop,
        entry: &ash::Entry,
        device: &Device,
        content: Content,
    ) -> Result<Self> {
        let attributes = Window::default_attributes()
            .with_title("tilebind")
            .with_inner_size(LogicalSize::new(1024, 640));
        let window = events
            .create_window(attributes)
            .context("cannot open a window")?;
        let swapchain = Swapchain::new(entry, device, window)?;
        Ok(Self {
            device: device.clone(),
            flight: matches!(content, Content::Shadows).then(Instant::now),
            scene: Some(content.into_scene(device, swapchain.format)?),
            panel: Panel::new(device, swapchain.format)?,
            swapchain,
            overlay: false,
            hidden: false,
            cursor: [0.0; 2],
            dragging: false,
            last_frame: Instant::now(),
            frame_time: 0.0,
            loading: None,
            notice: String::new(),
        })
    }

    fn handle(&mut self, events: &ActiveEventLoop, event: WindowEvent) -> Result<()> {
        let Some(scene) = &mut self.scene else {
            return Ok(());
        };
        match event {
            WindowEvent::CloseRequested | WindowEvent::Destroyed => events.exit(),
            WindowEvent::Occluded(hidden) => self.hidden = hidden,
            WindowEvent::RedrawRequested if !events.exiting() => self.draw()?,
            WindowEvent::DroppedFile(path) => self.load(path),
            WindowEvent::MouseInput {
                button: MouseButton::Left,
                state,
                ..
            } => self.dragging = state == ElementState::Pressed,
            WindowEvent::CursorMoved { position, .. } => {
                let from = std::mem::replace(&mut self.cursor, position.into());
                if self.dragging {
                    self.flight = None;
                    scene.drag(self.swapchain.extent(), from, self.cursor);
                }
            }
            WindowEvent::MouseWheel { delta, .. } => {
                let notches = match delta {
                    MouseScrollDelta::LineDelta(_, lines) => f64::from(lines),
                    MouseScrollDelta::PixelDelta(pixels) => pixels.y / 40.0,
                };
                self.flight = None;
                scene.zoom(self.swapchain.extent(), self.cursor, NOTCH.powf(notches));
            }
            WindowEvent::KeyboardInput {
                event,
                is_synthetic: false,
                ..
            } if event.state.is_pressed() && !event.repeat => {
                // By the letter, or by the key's place where the layout has no Latin letters.
                let letter = event
                    .logical_key
                    .to_text()
                    .filter(|text| text.is_ascii())
                    .map(str::to_ascii_lowercase);
                match (letter.as_deref(), event.physical_key) {
                    (Some("o"), _) | (None, PhysicalKey::Code(KeyCode::KeyO)) => {
                        self.overlay = !self.overlay
                    }
                    (Some("f"), _) | (None, PhysicalKey::Code(KeyCode::KeyF)) => {
                        self.flight = Some(Instant::now())
                    }
                    (Some("\x1b"), _) => events.exit(),
                    _ => {}
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Starts to decode a picture. Of several that are dropped at once, the first opens.
    fn load(&mut self, path: PathBuf) {
        if self.loading.is_none() {
            self.notice = format!("Opening {:?}", path.file_name().unwrap_or_default());
            let (sender, receiver) = mpsc::channel();
            std::thread::spawn(move || sender.send(Picture::open(&path)));
            self.loading = Some(receiver);
        }
    }

    /// Shows the dropped picture if it is ready. A bad one leaves the scene as it is.
    fn finish_loading(&mut self) -> Result<()> {
        let Some(loaded) = self
            .loading
            .as_ref()
            .and_then(|loading| loading.try_recv().ok())
        else {
            return Ok(());
        };
        self.loading = None;
        match loaded {
            Ok(picture) => {
                // The sparse address space may not hold both scenes.
                self.scene = None;
                self.device.context().wait_idle()?;
                self.device.context().trim();
                self.scene = Some(
                    Content::Texture(Box::new(picture))
                        .into_scene(&self.device, self.swapchain.format)?,
                );
                (self.notice, self.flight) = (String::new(), None);
            }
            Err(error) => {
                self.notice = format!("{error:#}");
                eprintln!("{}", self.notice);
            }
        }
        Ok(())
    }

    fn draw(&mut self) -> Result<()> {
        self.finish_loading()?;
        let Some(scene) = &mut self.scene else {
            return Ok(());
        };
        let elapsed = std::mem::replace(&mut self.last_frame, Instant::now())
            .elapsed()
            .as_secs_f64();
        self.frame_time += (elapsed.min(1.0) - self.frame_time) * 0.2;
        if let Some(start) = self.flight {
            scene.fly((start.elapsed().as_secs_f64() / FLIGHT).min(1.0));
        }
        let stats = self.device.stats();
        let text = format!(
            "{:5.1} ms a frame, {} bind calls\n{} tiles in {:.1} MiB; dense: {:.1} MiB\nDrag, scroll, drop a picture. O overlay, F fly\n{}",
            self.frame_time * 1000.0,
            stats.bind_calls,
            stats.mapped_tiles,
            mebibytes(stats.pool_bytes),
            mebibytes(scene.dense_bytes()),
            self.notice,
        );
        let magnification = (self.swapchain.window.scale_factor().round() as u32).max(1);
        self.swapchain.present(|frame| {
            scene.draw(frame, self.overlay)?;
            self.panel.draw(
                frame,
                magnification,
                &text,
                self.overlay.then(|| scene.pool()),
            )
        })
    }
}
