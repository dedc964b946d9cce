//! A device of the runtime's own, for tools and tests.

use std::ffi::{CStr, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use ash::{ext, vk};
use tilebind_model::error::{Error, Result};

use crate::capabilities::Requirements;
use crate::desc::{AdoptDesc, Queue, setters};
use crate::device::Device;

const KHRONOS: &CStr = c"VK_LAYER_KHRONOS_validation";

type Messenger = Arc<dyn Fn(&str, &str) + Send + Sync>;

/// How [`Device::headless`] makes its device.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct HeadlessDesc<'a> {
    /// Considers only devices whose name contains this.
    pub device_name: &'a str,
    /// Puts the Khronos layer, with synchronization validation, above `layers`.
    pub validation: bool,
    /// Layers to enable, from the top down.
    pub layers: &'a [&'a CStr],
    /// Gets the id and the text of each warning and error from the layers and the driver. It must
    /// not call the runtime. Without it they go to `tracing`.
    pub messenger: Option<Messenger>,
}

impl<'a> HeadlessDesc<'a> {
    setters! { device_name: &'a str, validation: bool, layers: &'a [&'a CStr], messenger: Messenger }
}

/// Owns what a headless device is made of.
struct Headless {
    device: Option<ash::Device>,
    debug_utils: Option<(ext::debug_utils::Instance, vk::DebugUtilsMessengerEXT)>,
    instance: ash::Instance,
    /// Boxed, since Vulkan holds its address.
    _messenger: Box<Messenger>,
    _entry: ash::Entry,
}

impl Drop for Headless {
    fn drop(&mut self) {
        // SAFETY: the runtime drops its owner last, once its work is done and its objects are gone.
        unsafe {
            if let Some(device) = &self.device {
                device.destroy_device(None);
            }
            if let Some((debug_utils, messenger)) = &self.debug_utils {
                debug_utils.destroy_debug_utils_messenger(*messenger, None);
            }
            self.instance.destroy_instance(None);
        }
    }
}

impl Device {
    /// Makes an instance and a device, on the best physical device that has sparse residency.
    ///
    /// Fails with [`Error::Unsupported`] if there is none, saying what each one lacks.
    pub fn headless(desc: &HeadlessDesc<'_>) -> Result<Self> {
        let mut owner = create_instance(desc)?;
        let instance = owner.instance.clone();
        let (physical_device, requirements) = choose(&instance, desc.device_name)?;

        let mut features = vk::PhysicalDeviceFeatures::default();
        let mut v12 = vk::PhysicalDeviceVulkan12Features::default();
        let mut v13 = vk::PhysicalDeviceVulkan13Features::default();
        requirements.enable(&mut features, &mut v12, &mut v13);
        let families = [requirements.graphics_family, requirements.sparse_family];
        let queues = families.map(|family| {
            vk::DeviceQueueCreateInfo::default()
                .queue_family_index(family)
                .queue_priorities(&[1.0])
        });
        let info = vk::DeviceCreateInfo::default()
            .queue_create_infos(&queues[..if families[0] == families[1] { 1 } else { 2 }])
            .enabled_features(&features)
            .push_next(&mut v12)
            .push_next(&mut v13);
        // SAFETY: the device has these features and families. `owner` destroys it after the
        // runtime's last use, and no one else has its queues.
        unsafe {
            let device = instance.create_device(physical_device, &info, None)?;
            owner.device = Some(device.clone());
            let [queue, sparse_queue] = families.map(|family| Queue {
                raw: device.get_device_queue(family, 0),
                family,
            });
            let desc = AdoptDesc::new(&instance, physical_device, &device, features, queue)
                .sparse_queue(sparse_queue)
                .debug_utils(owner.debug_utils.is_some())
                .owner(Arc::new(owner));
            Self::adopt(&desc)
        }
    }
}

fn create_instance(desc: &HeadlessDesc<'_>) -> Result<Headless> {
    // SAFETY: the Vulkan loader's initialisers have no requirements.
    let entry = unsafe { ash::Entry::load() }
        .map_err(|error| Error::Unsupported(format!("no Vulkan loader: {error}")))?;
    let messenger: Box<Messenger> = Box::new(
        desc.messenger
            .clone()
            .unwrap_or_else(|| Arc::new(|id: &str, text: &str| tracing::warn!(id, "{text}"))),
    );
    let mut listen = vk::DebugUtilsMessengerCreateInfoEXT::default()
        .message_severity(
            vk::DebugUtilsMessageSeverityFlagsEXT::WARNING
                | vk::DebugUtilsMessageSeverityFlagsEXT::ERROR,
        )
        .message_type(
            vk::DebugUtilsMessageTypeFlagsEXT::GENERAL
                | vk::DebugUtilsMessageTypeFlagsEXT::VALIDATION
                | vk::DebugUtilsMessageTypeFlagsEXT::PERFORMANCE,
        )
        .pfn_user_callback(Some(forward))
        .user_data(
            std::ptr::from_ref::<Messenger>(&messenger)
                .cast_mut()
                .cast(),
        );
    let listen_later = listen;

    let names: Vec<&CStr> = desc
        .validation
        .then_some(KHRONOS)
        .into_iter()
        .chain(desc.layers.iter().copied())
        .collect();
    let layers: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
    // SAFETY: this query needs only a loader.
    let offered = unsafe { entry.enumerate_instance_extension_properties(None) }?;
    let has_debug_utils = offered
        .iter()
        .any(|extension| extension.extension_name_as_c_str() == Ok(ext::debug_utils::NAME));
    let extensions = [ext::debug_utils::NAME.as_ptr()];
    let application = vk::ApplicationInfo::default()
        .engine_name(c"tilebind")
        .api_version(vk::API_VERSION_1_3);
    let on = vk::LayerSettingEXT {
        ty: vk::LayerSettingTypeEXT::BOOL32,
        value_count: 1,
        p_values: std::ptr::from_ref(&vk::TRUE).cast(),
        ..Default::default()
    };
    let settings = [on.layer_name(KHRONOS).setting_name(c"validate_sync")];
    let mut settings = vk::LayerSettingsCreateInfoEXT::default().settings(&settings);
    let mut info = vk::InstanceCreateInfo::default()
        .application_info(&application)
        .enabled_layer_names(&layers);
    if has_debug_utils {
        info = info
            .enabled_extension_names(&extensions)
            .push_next(&mut listen);
    }
    if desc.validation {
        info = info.push_next(&mut settings);
    }
    // SAFETY: all that `info` points to outlives the call, and the messenger outlives the instance.
    let instance = unsafe { entry.create_instance(&info, None) }.map_err(|error| match error {
        vk::Result::ERROR_INCOMPATIBLE_DRIVER => {
            Error::Unsupported("no Vulkan 1.3 driver is installed".into())
        }
        vk::Result::ERROR_LAYER_NOT_PRESENT => {
            Error::Unsupported(format!("one of the layers {names:?} is not installed"))
        }
        other => other.into(),
    })?;

    let debug_utils = has_debug_utils.then(|| ext::debug_utils::Instance::new(&entry, &instance));
    let mut owner = Headless {
        device: None,
        debug_utils: None,
        instance,
        _messenger: messenger,
        _entry: entry,
    };
    if let Some(debug_utils) = debug_utils {
        // SAFETY: the extension is enabled, and `owner` keeps the callback's data alive.
        let messenger = unsafe { debug_utils.create_debug_utils_messenger(&listen_later, None) }?;
        owner.debug_utils = Some((debug_utils, messenger));
    }
    Ok(owner)
}

fn choose(instance: &ash::Instance, wanted: &str) -> Result<(vk::PhysicalDevice, Requirements)> {
    use vk::PhysicalDeviceType as Type;
    let (mut usable, mut lacks) = (Vec::new(), Vec::new());
    // SAFETY: the instance is alive.
    let devices = match unsafe { instance.enumerate_physical_devices() } {
        // The loader's answer when no driver finds its hardware.
        Err(vk::Result::ERROR_INITIALIZATION_FAILED) => Vec::new(),
        result => result?,
    };
    for device in devices {
        // SAFETY: the physical device is the instance's.
        let (properties, requirements) = unsafe {
            (
                instance.get_physical_device_properties(device),
                Requirements::query(instance, device),
            )
        };
        if !properties
            .device_name_as_c_str()
            .unwrap_or_default()
            .to_string_lossy()
            .contains(wanted)
        {
            continue;
        }
        let rank = [
            Type::CPU,
            Type::VIRTUAL_GPU,
            Type::INTEGRATED_GPU,
            Type::DISCRETE_GPU,
        ]
        .iter()
        .position(|&kind| kind == properties.device_type);
        match requirements {
            Ok(requirements) => usable.push((rank, device, requirements)),
            Err(Error::Unsupported(lack)) => lacks.push(lack),
            Err(error) => return Err(error),
        }
    }
    let best = usable.into_iter().rev().max_by_key(|row| row.0);
    best.map(|row| (row.1, row.2)).ok_or_else(|| {
        Error::Unsupported(match (lacks.is_empty(), wanted) {
            (true, "") => "there is no Vulkan device".into(),
            (true, _) => format!("no Vulkan device has {wanted:?} in its name"),
            (false, _) => lacks.join("; "),
        })
    })
}

unsafe extern "system" fn forward(
    _: vk::DebugUtilsMessageSeverityFlagsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
    messenger: *mut c_void,
) -> vk::Bool32 {
    // SAFETY: Vulkan passes valid callback data, and `messenger` is the box that `Headless` keeps.
    let (id, text, messenger) = unsafe {
        (
            (*data).message_id_name_as_c_str(),
            (*data).message_as_c_str(),
            &*messenger.cast::<Messenger>(),
        )
    };
    let [id, text] = [id, text].map(|text| text.unwrap_or_default().to_string_lossy());
    // A panic must not unwind into the driver.
    let _ = catch_unwind(AssertUnwindSafe(|| messenger(&id, &text)));
    vk::FALSE
}
