//! Presents frames, through submissions that the renderer makes itself.

use anyhow::{Context, Result, ensure};
use ash::{khr, vk};
use tilebind::Device;
use winit::raw_window_handle::{HasDisplayHandle, HasWindowHandle};
use winit::window::Window;

use crate::gpu::{FRAMES_IN_FLIGHT, Frame, Frames, Objects};

/// How long to wait for an image before looking at the window's events again, in nanoseconds.
const PATIENCE: u64 = 100_000_000;

/// An image of the swapchain, its view, and the semaphore that its presentation waits on.
type Target = (vk::Image, vk::ImageView, vk::Semaphore);

/// What goes when the window's size changes.
struct Chain {
    /// The size that the window had.
    asked: vk::Extent2D,
    extent: vk::Extent2D,
    targets: Vec<Target>,
    acquired: Vec<vk::Semaphore>,
    _objects: Objects,
}

pub struct Swapchain {
    pub format: vk::Format,
    surface: vk::SurfaceKHR,
    raw: vk::SwapchainKHR,
    chain: Option<Chain>,
    frames: Frames,
    surfaces: khr::surface::Instance,
    swapchains: khr::swapchain::Device,
    device: Device,
    pub window: Window,
}

impl Swapchain {
    pub fn new(entry: &ash::Entry, device: &Device, window: Window) -> Result<Self> {
        let (instance, physical, frames) = (
            device.instance(),
            device.physical_device(),
            Frames::new(device)?,
        );
        let (display, handle) = (
            window.display_handle()?.as_raw(),
            window.window_handle()?.as_raw(),
        );
        let mut this = Self {
            format: vk::Format::UNDEFINED,
            // SAFETY: the instance has the window's extensions, and `self` keeps both alive.
            surface: unsafe { ash_window::create_surface(entry, instance, display, handle, None) }?,
            raw: vk::SwapchainKHR::null(),
            chain: None,
            frames,
            surfaces: khr::surface::Instance::new(entry, instance),
            swapchains: khr::swapchain::Device::new(instance, device.raw()),
            device: device.clone(),
            window,
        };
        // SAFETY: the surface and the physical device are of one instance.
        let formats = unsafe {
            let presents = this.surfaces.get_physical_device_surface_support(
                physical,
                device.queue().family,
                this.surface,
            )?;
            ensure!(
                presents,
                "the device cannot present to this display; --headless writes a frame instead"
            );
            this.surfaces
                .get_physical_device_surface_formats(physical, this.surface)?
        };
        let srgb = formats.iter().find(|one| {
            matches!(
                one.format,
                vk::Format::B8G8R8A8_SRGB | vk::Format::R8G8B8A8_SRGB
            ) && one.color_space == vk::ColorSpaceKHR::SRGB_NONLINEAR
        });
        this.format = srgb.context("the display has no sRGB format")?.format;
        Ok(this)
    }

    /// The window's size.
    pub fn extent(&self) -> vk::Extent2D {
        let size = self.window.inner_size();
        vk::Extent2D {
            width: size.width,
            height: size.height,
        }
    }

    /// Gives `None` while the window has no area.
    fn rebuild(&mut self, asked: vk::Extent2D) -> Result<Option<Chain>> {
        let mut objects = Objects::new(&self.device);
        let device = self.device.raw();
        // SAFETY: the old chain is gone, which waited for the device. Each new object goes to
        // `objects`, but for the swapchain, which `self` destroys.
        unsafe {
            let limits = self.surfaces.get_physical_device_surface_capabilities(
                self.device.physical_device(),
                self.surface,
            )?;
            let extent = if limits.current_extent.width == u32::MAX {
                asked
            } else {
                limits.current_extent
            };
            if extent.width == 0 || extent.height == 0 {
                return Ok(None);
            }
            let alphas = limits.supported_composite_alpha.as_raw();
            let info = vk::SwapchainCreateInfoKHR::default()
                .surface(self.surface)
                .min_image_count(limits.min_image_count)
                .image_format(self.format)
                .image_extent(extent)
                .image_array_layers(1)
                .image_usage(vk::ImageUsageFlags::COLOR_ATTACHMENT)
                .pre_transform(limits.current_transform)
                // The lowest bit, which is OPAQUE where there is that.
                .composite_alpha(vk::CompositeAlphaFlagsKHR::from_raw(
                    alphas & alphas.wrapping_neg(),
                ))
                .present_mode(vk::PresentModeKHR::FIFO)
                .clipped(true)
                .old_swapchain(self.raw);
            self.raw = self.swapchains.create_swapchain(&info, None)?;
            self.swapchains.destroy_swapchain(info.old_swapchain, None);

            let semaphore = |objects: &mut Objects| {
                objects.own(
                    device.create_semaphore(&vk::SemaphoreCreateInfo::default(), None),
                    ash::Device::destroy_semaphore,
                )
            };
            let mut targets = Vec::new();
            for image in self.swapchains.get_swapchain_images(self.raw)? {
                targets.push((
                    image,
                    objects.view(image, self.format)?,
                    semaphore(&mut objects)?,
                ));
            }
            let acquired = (0..FRAMES_IN_FLIGHT)
                .map(|_| semaphore(&mut objects))
                .collect::<Result<_>>()?;
            Ok(Some(Chain {
                asked,
                extent,
                targets,
                acquired,
                _objects: objects,
            }))
        }
    }

    /// Records a frame and presents it, unless the window cannot take one now.
    pub fn present(&mut self, record: impl FnOnce(&Frame) -> Result<()>) -> Result<()> {
        let asked = self.extent();
        self.chain.take_if(|chain| chain.asked != asked);
        if self.chain.is_none() {
            self.chain = self.rebuild(asked)?;
        }
        let Some(chain) = &self.chain else {
            return Ok(());
        };
        let acquired = chain.acquired[self.frames.next_slot()?];
        // SAFETY: the frame that last waited on the semaphore is done.
        let index = match unsafe {
            self.swapchains
                .acquire_next_image(self.raw, PATIENCE, acquired, vk::Fence::null())
        } {
            Ok((index, _)) => index,
            Err(vk::Result::TIMEOUT | vk::Result::NOT_READY) => return Ok(()),
            Err(error) => return self.recover(error),
        };
        let ((image, view, drawn), format) = (chain.targets[index as usize], self.format);
        let (device, queue) = (&self.device, self.device.queue().raw);
        let record = |frame: &Frame| {
            frame.discard(image, format, Frame::COLOUR);
            record(frame)?;
            frame.transition(
                image,
                format,
                Frame::COLOUR,
                [vk::ImageLayout::GENERAL, vk::ImageLayout::PRESENT_SRC_KHR],
            );
            Ok(())
        };
        let binary = |semaphore, stages| {
            vk::SemaphoreSubmitInfo::default()
                .semaphore(semaphore)
                .stage_mask(stages)
        };
        // SAFETY: the one prepared command buffer is submitted with the runtime's waits and signal.
        let submit = |commands| unsafe {
            device.context().submit_with(queue, |runtime| {
                let waits = [runtime.waits(), &[binary(acquired, Frame::COLOUR.stages)]].concat();
                let signals = [
                    runtime.signal(),
                    binary(drawn, vk::PipelineStageFlags2::ALL_COMMANDS),
                ];
                let buffers = [vk::CommandBufferSubmitInfo::default().command_buffer(commands)];
                let info = vk::SubmitInfo2::default()
                    .wait_semaphore_infos(&waits)
                    .command_buffer_infos(&buffers)
                    .signal_semaphore_infos(&signals);
                device
                    .raw()
                    .queue_submit2(queue, &[info], vk::Fence::null())
            })
        };
        self.frames.run((view, chain.extent), record, submit)?;

        let (waits, swapchains, indices) = ([drawn], [self.raw], [index]);
        let info = vk::PresentInfoKHR::default()
            .wait_semaphores(&waits)
            .swapchains(&swapchains)
            .image_indices(&indices);
        self.window.pre_present_notify();
        // SAFETY: the image was acquired and drawn above, and no other thread uses the queue.
        match unsafe { self.swapchains.queue_present(queue, &info) } {
            Ok(_) => Ok(()),
            Err(error) => self.recover(error),
        }
    }

    fn recover(&mut self, error: vk::Result) -> Result<()> {
        self.chain = None;
        ensure!(
            error == vk::Result::ERROR_OUT_OF_DATE_KHR,
            "cannot present: {error}"
        );
        Ok(())
    }
}

impl Drop for Swapchain {
    fn drop(&mut self) {
        self.chain = None;
        // SAFETY: dropping the last chain waited for the device.
        unsafe {
            self.swapchains.destroy_swapchain(self.raw, None);
            self.surfaces.destroy_surface(self.surface, None);
        }
    }
}
