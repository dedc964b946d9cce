//! `VK_LAYER_TILEBIND_emulation`: strict sparse residency on a software driver.
//!
//! The driver sees only ordinary resources, bound to host memory that the layer owns.
//!
//! | Module | Its part |
//! |---|---|
//! | [`queries`], [`requirements`], [`tiling`] | What the program is told |
//! | [`device`], [`memory`], [`resources`], [`family`] | What the driver is asked to make |
//! | [`commands`] | Cuts command buffers where the host may have to step in |
//! | [`queue`], [`binds`] | Runs binds and submissions in order, on a thread of its own |
//! | [`space`], [`pages`] | The page tables, and the host's part: moving pages and bytes |

mod binds;
mod commands;
mod config;
mod device;
mod driver;
mod family;
mod memory;
mod noise;
mod pages;
mod queries;
mod queue;
mod requirements;
mod resources;
mod space;
mod tiling;

use std::ffi::CStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ash::{khr, prelude::VkResult, vk};
use tilebind_model::format::FormatInfo;

use crate::loader::messages::Message;
use crate::loader::settings::{Setting, Settings};
use crate::loader::util::Handles;
use crate::loader::{self, Device, DeviceChain, Hook, Instance, Layer, Registry, SetLoaderData};
use crate::track::{self, Command, ResourceId, Tracker, Tracking};
use config::Config;
use driver::Driver;

const TILE: usize = tilebind_model::TILE_BYTES as usize;

/// The id of a message about what the layer cannot emulate.
const LIMIT: &str = "TILEBIND-emulation-limit";
/// The id of a message about a bind that breaks Vulkan's rules.
const INVALID_BIND: &str = "TILEBIND-emulation-invalid-bind";
/// The id of a message about an image used without its metadata.
const METADATA: &str = "TILEBIND-emulation-metadata";
/// The id of a message about a failure after the program's call had returned.
const LOST: &str = "TILEBIND-emulation-device-lost";

/// The entry point that the manifest names.
///
/// # Safety
/// Only the Vulkan loader calls this.
#[unsafe(no_mangle)]
pub unsafe extern "system" fn tilebind_emulation_negotiate(
    negotiation: *mut loader::Negotiation,
) -> vk::Result {
    // SAFETY: the caller's promise.
    unsafe { loader::negotiate::<Emulation>(negotiation) }
}

struct Emulation;

/// The layer's state for an instance.
struct Host {
    config: Config,
    /// What [`emulates`] found.
    drivers: Handles<vk::PhysicalDevice, Option<&'static Driver>>,
}

/// The layer's state for a device that has a sparse feature enabled.
struct Emulator {
    config: Config,
    driver: &'static Driver,
    set_loader_data: SetLoaderData,
    subresource_layout: Option<vk::PFN_vkGetImageSubresourceLayout2KHR>,
    end_conditional_rendering: Option<vk::PFN_vkCmdEndConditionalRenderingEXT>,
    /// What NULL tiles read as.
    blank: Arc<pages::Blank>,
    zeros: Arc<pages::Blank>,
    family: Option<family::Family>,
    tracker: Tracker<Emulation>,
    resources: Handles<ResourceId, Arc<resources::Emulated>>,
    /// Each bindable allocation, with its size in whole tiles.
    pools: Handles<vk::DeviceMemory, (space::PoolId, u32)>,
    /// For some of the program's render passes, a twin or null for each subpass.
    twins: Handles<vk::RenderPass, Arc<[vk::RenderPass]>>,
    /// Whether the program can record commands that the layer has no hook for. They would miss
    /// the current segment, so command buffers are not cut; and they may touch anything.
    foreign_commands: AtomicBool,
    /// Whether any command has been recorded that may touch a sparse resource. Until then no
    /// command buffer is cut, and barriers do not matter.
    touched: AtomicBool,
    queues: Arc<queue::Queues>,
}

impl Emulator {
    /// Whether the driver derives texels from an image that the host will write behind its back.
    fn derives_texels(&self, info: &vk::ImageCreateInfo<'_>) -> bool {
        let compressed = FormatInfo::of(info.format).is_some_and(|format| format.is_compressed());
        self.driver.derives_texels
            && info.flags.contains(vk::ImageCreateFlags::SPARSE_RESIDENCY)
            && (compressed || info.flags.contains(vk::ImageCreateFlags::CUBE_COMPATIBLE))
    }
}

/// The driver of a physical device, if the layer emulates on it.
fn emulates(
    instance: &Instance<Emulation>,
    physical: vk::PhysicalDevice,
) -> Option<&'static Driver> {
    if let Some(known) = instance.drivers.get(physical) {
        return known;
    }
    // SAFETY: the physical device is the instance's own.
    let (features, properties) = unsafe {
        (
            instance.next.get_physical_device_features(physical),
            instance.next.get_physical_device_properties(physical),
        )
    };
    let needed = instance.config.force || features.sparse_binding == vk::FALSE;
    let driver = Driver::of(&properties).filter(|_| needed);
    instance.drivers.insert(physical, driver);
    if needed && driver.is_none() {
        let name = properties.device_name_as_c_str().unwrap_or_default();
        let text = format!(
            "The device {name:?} is left as it is: emulation needs SwiftShader or lavapipe."
        );
        instance.messenger.send(&Message::warning(LIMIT, text));
    }
    driver
}

impl Layer for Emulation {
    const NAME: &'static str = "VK_LAYER_TILEBIND_emulation";
    const SETTINGS: &'static [Setting] = config::SETTINGS;
    /// What external memory depends on in Vulkan 1.0.
    const INSTANCE_EXTENSIONS: &'static [&'static CStr] = &[
        khr::get_physical_device_properties2::NAME,
        khr::external_memory_capabilities::NAME,
    ];

    type Instance = Host;
    type Device = Emulator;

    fn registry() -> &'static Registry<Self> {
        static REGISTRY: Registry<Emulation> = Registry::new();
        &REGISTRY
    }

    fn instance_hooks() -> Vec<Hook> {
        queries::hooks()
    }

    fn device_hooks() -> Vec<Hook> {
        let tables = [
            family::hooks(),
            queue::all_hooks(),
            requirements::hooks(),
            resources::hooks(),
            commands::hooks(),
            track::hooks::<Self>(),
            commands::redirects(),
            memory::hooks(),
        ];
        tables.into_iter().flatten().collect()
    }

    fn create_instance(settings: &mut Settings) -> Host {
        Host {
            config: Config::read(settings),
            drivers: Handles::new(),
        }
    }

    unsafe fn create_device(
        instance: &Instance<Self>,
        physical: vk::PhysicalDevice,
        info: &vk::DeviceCreateInfo<'_>,
        chain: &mut DeviceChain<'_>,
    ) -> VkResult<Option<Emulator>> {
        // SAFETY: the caller's promise.
        unsafe {
            match emulates(instance, physical) {
                Some(driver) => device::create(instance, physical, driver, info, chain),
                None => chain.create(info, &[]).map(|_| None),
            }
        }
    }

    fn destroy_device(device: &Device<Self>) {
        device.queues.close();
    }

    fn unhooked(device: &Device<Self>, name: &str) {
        if name.starts_with("vkCmd") && !device.foreign_commands.swap(true, Ordering::Relaxed) {
            let text = format!(
                "The layer does not know {name}. While its extension is enabled, aliased images \
                 agree and NULL tiles drop writes only from one command buffer to the next."
            );
            device.messenger.send(&Message::warning(LIMIT, text));
        }
    }
}

impl Tracking for Emulation {
    type Recording = commands::Recording;

    fn tracker(device: &Device<Self>) -> &Tracker<Self> {
        &device.tracker
    }

    fn follows_barriers(device: &Device<Self>) -> bool {
        device.tracker.any_sparse()
            || device.config.hostile
            || device.touched.load(Ordering::Relaxed)
    }

    fn record(device: &Device<Self>, recording: &mut Self::Recording, command: Command) {
        recording.record(device, command.action);
    }
}
