//! What it takes to be a Vulkan layer: negotiation, dispatch, settings and messages.
//!
//! Everything is generic over [`Layer`], and each layer has a [`Registry`] of its own, so two
//! layers of this library in one chain share no state.
//!
//! A *hook* is a Vulkan function that a layer intercepts, written with `hooks!`. A layer lists
//! its hooks from the top down and may list one name several times: each hook's `next` is the
//! following hook of that name, and the last one's is the next layer's function. That is how
//! `track` and a layer both take part in a call without knowing each other.

mod chain;
mod dispatch;
pub mod ffi;
mod hidden;
mod links;
pub mod messages;
pub mod settings;
pub mod util;

use std::ffi::CStr;
use std::ops::Deref;
use std::sync::Arc;

use ash::{prelude::VkResult, vk};

pub use chain::{DeviceChain, Negotiation, SetLoaderData, negotiate};
pub(crate) use dispatch::hooks;
pub use dispatch::{Hook, Owner, Registry, enter, hook_key};
use messages::Messenger;
use settings::{Setting, Settings};

/// One of the library's layers.
pub trait Layer: Sized + 'static {
    /// The name in the manifest.
    const NAME: &'static str;
    /// Every setting that the layer has. Any other is reported.
    const SETTINGS: &'static [Setting];
    /// Instance extensions that the layer turns on beneath itself.
    const INSTANCE_EXTENSIONS: &'static [&'static CStr] = &[];

    /// The layer's state for an instance.
    type Instance: Send + Sync;
    /// The layer's state for a device.
    type Device: Send + Sync;

    /// A `static` that belongs to this layer alone.
    fn registry() -> &'static Registry<Self>;

    /// Hooks on instances and physical devices, from the top down.
    fn instance_hooks() -> Vec<Hook> {
        Vec::new()
    }

    /// Hooks on devices, queues and command buffers, from the top down.
    fn device_hooks() -> Vec<Hook>;

    /// Reads the settings. What is wrong with them is reported afterwards.
    fn create_instance(settings: &mut Settings) -> Self::Instance;

    /// Creates the device through `chain`. With `None` for its state the layer steps aside, and
    /// the program calls the next layer directly. After an error the device is destroyed for it.
    ///
    /// # Safety
    /// `info` is valid as for `vkCreateDevice`.
    unsafe fn create_device(
        instance: &Instance<Self>,
        physical: vk::PhysicalDevice,
        info: &vk::DeviceCreateInfo<'_>,
        chain: &mut DeviceChain<'_>,
    ) -> VkResult<Option<Self::Device>>;

    /// Runs just before the device is destroyed beneath the layer.
    fn destroy_device(_device: &Device<Self>) {}

    /// Tells the layer that the program can now call a function that the layer has no hook for.
    fn unhooked(_device: &Device<Self>, _name: &str) {}
}

/// An instance as one layer sees it. Dereferences to the layer's own state.
pub struct Instance<L: Layer> {
    /// The next layer's functions. Promoted functions are there under their core names.
    pub next: ash::Instance,
    /// The way to the program's messengers.
    pub messenger: Arc<Messenger>,
    state: L::Instance,
}

/// A device as one layer sees it. Dereferences to the layer's own state.
pub struct Device<L: Layer> {
    /// The next layer's functions. Promoted functions are there under their core names.
    pub next: ash::Device,
    /// The way to the program's messengers.
    pub messenger: Arc<Messenger>,
    state: L::Device,
}

impl<L: Layer> Deref for Instance<L> {
    type Target = L::Instance;

    fn deref(&self) -> &L::Instance {
        &self.state
    }
}

impl<L: Layer> Deref for Device<L> {
    type Target = L::Device;

    fn deref(&self) -> &L::Device {
        &self.state
    }
}
