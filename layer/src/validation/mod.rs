//! `VK_LAYER_TILEBIND_validation`: finds hazards between sparse mappings, tile by tile.
//!
//! Recording only keeps a list of commands. The verdict comes from replaying submissions on a
//! model of the device:
//!
//! | Module | Answers |
//! |---|---|
//! | `schedule` | When may a batch be replayed, and what does the host know to be done? |
//! | `clock`, `order` | Does one access happen before another, and is its write visible? |
//! | `tiling`, `patch` | Which parts of which tiles does a region touch? |
//! | `mappings` | Which memory does each tile have, and does a bind race with work? |
//! | `cell`, `contents` | Who used a tile of memory last, and what did they leave in it? |
//! | `replay`, `hazards` | What does each command touch, and which rule does that break? |
//! | `finding`, `report` | What is the program told? |
//!
//! One lock guards the model. It is never held across a queue operation or a messenger callback,
//! and recording does not take it. Each history in the model has a cap, and what falls out of it
//! counts as ordered: forgetting can hide a fault but never makes one up.

mod cell;
mod clock;
mod contents;
mod finding;
mod hazards;
mod hooks;
mod mappings;
mod memory;
mod order;
mod patch;
mod recording;
mod replay;
mod report;
mod schedule;
mod tiling;

use std::sync::{Arc, Mutex};

use ash::{prelude::VkResult, vk};

use crate::loader::ffi::guard;
use crate::loader::settings::{Setting, Settings};
use crate::loader::util::lock;
use crate::loader::{self, Device, DeviceChain, Hook, Instance, Layer, Registry};
use crate::track::flow::Flow;
use crate::track::{self, Access, Command, Tracker, Tracking};
use memory::Allocations;
use recording::Recording;
use report::Reporter;
use schedule::Schedule;

/// The layer's `vkNegotiateLoaderLayerInterfaceVersion`.
///
/// # Safety
/// Only the Vulkan loader calls this.
#[unsafe(no_mangle)]
pub unsafe extern "system" fn tilebind_validation_negotiate(
    negotiation: *mut loader::Negotiation,
) -> vk::Result {
    // SAFETY: the caller's promise.
    unsafe { loader::negotiate::<Validation>(negotiation) }
}

struct Validation;

/// The layer's state for a device.
struct State {
    tracker: Tracker<Validation>,
    allocations: Arc<Allocations>,
    schedule: Mutex<Schedule>,
    reporter: Arc<Reporter>,
}

impl Device<Validation> {
    /// Changes the model, then reports what that brought to light. A panic ends here, so that
    /// the program's call still reaches the driver.
    fn judge(&self, change: impl FnOnce(&mut Schedule)) {
        guard(|| {
            let findings = {
                let mut schedule = lock(&self.schedule);
                change(&mut schedule);
                schedule.model.findings.take()
            };
            for finding in findings {
                self.reporter.report(&self.messenger, &finding);
            }
        });
    }
}

impl Layer for Validation {
    const NAME: &'static str = "VK_LAYER_TILEBIND_validation";
    const SETTINGS: &'static [Setting] = report::SETTINGS;

    type Instance = Arc<Reporter>;
    type Device = State;

    fn registry() -> &'static Registry<Self> {
        static REGISTRY: Registry<Validation> = Registry::new();
        &REGISTRY
    }

    fn device_hooks() -> Vec<Hook> {
        let mut all = hooks::all();
        all.extend(track::hooks::<Self>());
        all
    }

    fn create_instance(settings: &mut Settings) -> Arc<Reporter> {
        Arc::new(Reporter::new(settings))
    }

    unsafe fn create_device(
        instance: &Instance<Self>,
        physical: vk::PhysicalDevice,
        info: &vk::DeviceCreateInfo<'_>,
        chain: &mut DeviceChain<'_>,
    ) -> VkResult<Option<State>> {
        // SAFETY: these are the program's own arguments.
        let (device, memory) = unsafe {
            let memory = instance
                .next
                .get_physical_device_memory_properties(physical);
            (chain.create(info, &[])?, memory)
        };
        let allocations = Arc::new(Allocations::new(device, memory));
        Ok(Some(State {
            tracker: Tracker::default(),
            schedule: Mutex::new(Schedule::new(allocations.clone())),
            allocations,
            reporter: Arc::clone(instance),
        }))
    }
}

impl Tracking for Validation {
    type Recording = Recording;

    fn tracker(device: &Device<Self>) -> &Tracker<Self> {
        &device.tracker
    }

    fn record(_: &Device<Self>, recording: &mut Recording, command: Command) {
        recording.push(command, Vec::new());
    }

    fn record_transfer(
        _: &Device<Self>,
        recording: &mut Recording,
        name: &'static str,
        accesses: Vec<Access>,
        flows: Vec<Flow>,
    ) {
        let action = track::Action::Transfer(accesses);
        recording.push(Command { name, action }, flows);
    }
}
