//! Makes the renderer's own instance and device, and hands them to the runtime.

use std::ffi::{CStr, c_char, c_void};
use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, bail};
use ash::{ext, khr, vk};
use tilebind::{AdoptDesc, Device, Queue, Requirements};

const KHRONOS: &CStr = c"VK_LAYER_KHRONOS_validation";
const VALIDATION: &CStr = c"VK_LAYER_TILEBIND_validation";
const EMULATION: &CStr = c"VK_LAYER_TILEBIND_emulation";

static MESSAGES: AtomicUsize = AtomicUsize::new(0);

/// The number of warnings and errors that the validation layers have raised.
pub fn messages() -> usize {
    MESSAGES.load(Ordering::Relaxed)
}

/// What an instance is made with.
#[derive(Clone, Copy, Default)]
pub struct InstanceDesc<'a> {
    /// Turns on both validation layers.
    pub validate: bool,
    /// Turns on the emulation layer.
    pub emulate: bool,
    /// The extensions that a window needs. With none, the device cannot present.
    pub surface_extensions: &'a [*const c_char],
}

/// A physical device that the runtime can adopt.
pub struct Adapter {
    /// Its name.
    pub name: String,
    /// Whether draws into a sparse attachment land where they should.
    pub draws_into_sparse: bool,
    raw: vk::PhysicalDevice,
    requirements: Requirements,
}

/// Owns the instance, and later the device.
pub struct Vulkan {
    /// The loader.
    pub entry: ash::Entry,
    instance: ash::Instance,
    messenger: Option<vk::DebugUtilsMessengerEXT>,
    device: Option<ash::Device>,
    presents: bool,
}

impl Vulkan {
    /// Makes an instance.
    pub fn new(desc: InstanceDesc<'_>) -> Result<Self> {
        use vk::{
            DebugUtilsMessageSeverityFlagsEXT as Severity, DebugUtilsMessageTypeFlagsEXT as Type,
        };

        // SAFETY: the loader's initialisers have no requirements.
        let entry = unsafe { ash::Entry::load() }
            .ok()
            .context("there is no Vulkan loader")?;
        let wanted = [
            (KHRONOS, desc.validate),
            (VALIDATION, desc.validate),
            (EMULATION, desc.emulate),
        ];
        let mut layers = Vec::new();
        for (name, _) in wanted.into_iter().filter(|layer| layer.1) {
            // SAFETY: the call has no requirements.
            let present = unsafe { entry.enumerate_instance_layer_properties() }?;
            if !present
                .iter()
                .any(|layer| layer.layer_name_as_c_str() == Ok(name))
            {
                bail!("the layer {} is not installed", name.to_string_lossy());
            }
            layers.push(name.as_ptr());
        }

        let mut listen = vk::DebugUtilsMessengerCreateInfoEXT::default()
            .message_severity(Severity::WARNING | Severity::ERROR)
            .message_type(Type::VALIDATION | Type::PERFORMANCE)
            .pfn_user_callback(Some(print_message));
        let enabled = [vk::ValidationFeatureEnableEXT::SYNCHRONIZATION_VALIDATION];
        let mut checks = vk::ValidationFeaturesEXT::default().enabled_validation_features(&enabled);
        let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_3);
        let mut info = vk::InstanceCreateInfo::default()
            .application_info(&application)
            .enabled_layer_names(&layers);
        let mut extensions = desc.surface_extensions.to_vec();
        let messenger_info = listen;
        if desc.validate {
            extensions
                .extend([ext::debug_utils::NAME, ext::validation_features::NAME].map(CStr::as_ptr));
            info = info.push_next(&mut listen).push_next(&mut checks);
        }
        // SAFETY: all that the info points to outlives the call.
        let instance =
            unsafe { entry.create_instance(&info.enabled_extension_names(&extensions), None) }
                .context("there is no usable Vulkan driver")?;
        let mut vulkan = Self {
            entry,
            instance,
            messenger: None,
            device: None,
            presents: !desc.surface_extensions.is_empty(),
        };
        if desc.validate {
            let debug_utils = ext::debug_utils::Instance::new(&vulkan.entry, &vulkan.instance);
            // SAFETY: the extension is enabled.
            vulkan.messenger =
                Some(unsafe { debug_utils.create_debug_utils_messenger(&messenger_info, None) }?);
        }
        Ok(vulkan)
    }

    /// The best physical device with sparse residency. The error says what each one lacks.
    pub fn adapter(&self) -> Result<Adapter> {
        let (mut found, mut lacks) = (Vec::new(), Vec::new());
        // SAFETY: the instance is alive.
        for raw in unsafe { self.instance.enumerate_physical_devices() }.unwrap_or_default() {
            // SAFETY: the physical device is this instance's.
            let requirements = match unsafe { Requirements::query(&self.instance, raw) } {
                Ok(requirements) => requirements,
                Err(error) => {
                    lacks.push(format!("; {error}"));
                    continue;
                }
            };
            let mut driver = vk::PhysicalDeviceDriverProperties::default();
            let mut properties = vk::PhysicalDeviceProperties2::default().push_next(&mut driver);
            // SAFETY: the query has shown that the device has Vulkan 1.3.
            unsafe {
                self.instance
                    .get_physical_device_properties2(raw, &mut properties)
            };
            let properties = properties.properties;
            let rank = match properties.device_type {
                vk::PhysicalDeviceType::DISCRETE_GPU => 0,
                vk::PhysicalDeviceType::CPU => 2,
                _ => 1,
            };
            let adapter = Adapter {
                name: properties
                    .device_name_as_c_str()?
                    .to_string_lossy()
                    .into_owned(),
                // lavapipe 25.0 scrambles such draws, and reports no error.
                draws_into_sparse: driver.driver_id != vk::DriverId::MESA_LLVMPIPE,
                raw,
                requirements,
            };
            found.push((rank, adapter));
        }
        let best = found.into_iter().min_by_key(|found| found.0);
        Ok(best
            .with_context(|| format!("no Vulkan device has sparse residency{}", lacks.concat()))?
            .1)
    }

    /// Makes a device with the queues and the features that the runtime asks for, and adopts it.
    /// `adapter` must come from [`adapter`](Self::adapter).
    pub(crate) fn into_device(mut self, adapter: &Adapter) -> Result<Device> {
        let mut features = vk::PhysicalDeviceFeatures::default();
        let mut v12 = vk::PhysicalDeviceVulkan12Features::default();
        let mut v13 = vk::PhysicalDeviceVulkan13Features::default();
        adapter
            .requirements
            .enable(&mut features, &mut v12, &mut v13);

        let families = [
            adapter.requirements.graphics_family,
            adapter.requirements.sparse_family,
        ];
        let mut queues = Vec::from(families.map(|family| {
            vk::DeviceQueueCreateInfo::default()
                .queue_family_index(family)
                .queue_priorities(&[1.0])
        }));
        queues.dedup_by_key(|queue| queue.queue_family_index);
        let extensions = Vec::from_iter(self.presents.then_some(khr::swapchain::NAME.as_ptr()));
        let info = vk::DeviceCreateInfo::default()
            .queue_create_infos(&queues)
            .enabled_extension_names(&extensions)
            .enabled_features(&features)
            .push_next(&mut v12)
            .push_next(&mut v13);
        let instance = self.instance.clone();
        // SAFETY: the adapter has these features and families. As its owner, `self` outlives the
        // runtime, and the examples use the queues from one thread.
        unsafe {
            let device = instance
                .create_device(adapter.raw, &info, None)
                .with_context(|| format!("cannot open {}", adapter.name))?;
            self.device = Some(device.clone());
            let [queue, sparse_queue] = families.map(|family| Queue {
                raw: device.get_device_queue(family, 0),
                family,
            });
            let desc = AdoptDesc::new(&instance, adapter.raw, &device, features, queue)
                .sparse_queue(sparse_queue)
                .debug_utils(self.messenger.is_some())
                .owner(Arc::new(self));
            Ok(Device::adopt(&desc)?)
        }
    }
}

impl Drop for Vulkan {
    fn drop(&mut self) {
        // SAFETY: each of the renderer's objects keeps the runtime alive, which drops its owner last.
        unsafe {
            if let Some(device) = &self.device {
                device.destroy_device(None);
            }
            if let Some(messenger) = self.messenger {
                ext::debug_utils::Instance::new(&self.entry, &self.instance)
                    .destroy_debug_utils_messenger(messenger, None);
            }
            self.instance.destroy_instance(None);
        }
    }
}

unsafe extern "system" fn print_message(
    _: vk::DebugUtilsMessageSeverityFlagsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
    _: *mut c_void,
) -> vk::Bool32 {
    MESSAGES.fetch_add(1, Ordering::Relaxed);
    // SAFETY: Vulkan passes valid callback data.
    let texts = unsafe {
        [
            (*data).message_id_name_as_c_str(),
            (*data).message_as_c_str(),
        ]
    };
    let [id, text] = texts.map(|text| text.unwrap_or_default().to_string_lossy());
    // `eprintln!` may panic, and this is called from C.
    let _ = writeln!(std::io::stderr(), "[{id}] {text}");
    vk::FALSE
}
