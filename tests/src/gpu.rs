//! A raw Vulkan device on a target, as a renderer would own it.

use std::ffi::{CStr, CString};
use std::sync::{Arc, LazyLock};

use ash::{ext, vk};

use crate::fixture::{Fixture, Messages};

/// The Khronos validation layer.
pub const KHRONOS: &CStr = c"VK_LAYER_KHRONOS_validation";
/// The emulation layer.
pub const EMULATION: &CStr = c"VK_LAYER_TILEBIND_emulation";
/// The validation layer.
pub const VALIDATION: &CStr = c"VK_LAYER_TILEBIND_validation";
/// The meta-layer: validation above emulation.
pub const BOTH: &CStr = c"VK_LAYER_TILEBIND_both";

/// The loader, kept for the whole process.
pub static ENTRY: LazyLock<ash::Entry> = LazyLock::new(|| {
    // SAFETY: the loader's initialisers have no requirements.
    unsafe { ash::Entry::load() }.expect("no Vulkan loader")
});

/// How a test's device differs from the usual one.
#[derive(Clone, Default)]
pub struct GpuDesc {
    /// The layers from the top down, in place of the target's.
    pub layers: Option<Vec<&'static CStr>>,
    /// Leaves the validation layer out, for programs that break its rules on purpose.
    pub hazardous: bool,
    /// Leaves Vulkan 1.0's features off, and with them sparse binding.
    pub dense: bool,
    /// Further layer settings: layer, name and value.
    pub settings: Vec<(&'static CStr, &'static CStr, String)>,
    /// Device extensions.
    pub extensions: Vec<&'static CStr>,
}

/// A queue and its family.
#[derive(Clone, Copy, Debug)]
pub struct Queue {
    /// The queue.
    pub raw: vk::Queue,
    /// Its family's index.
    pub family: u32,
}

/// An instance and a device, whose messages go to the fixture.
pub struct Gpu {
    /// The instance, which has `VK_EXT_debug_utils`.
    pub instance: ash::Instance,
    /// The target's physical device.
    pub physical: vk::PhysicalDevice,
    /// The device.
    pub device: ash::Device,
    /// The graphics queue.
    pub queue: Queue,
    /// The queue for sparse binds. It is the graphics queue if that can bind, or if none can.
    pub sparse_queue: Queue,
    messenger: vk::DebugUtilsMessengerEXT,
    _messages: Arc<Messages>,
}

impl Gpu {
    /// Opens the fixture's target.
    pub fn new(fixture: &Fixture, desc: &GpuDesc) -> Self {
        let instance = create_instance(fixture, desc);
        // SAFETY: every handle comes from `instance`, and the create infos outlive their calls.
        unsafe {
            let messenger = ext::debug_utils::Instance::new(&ENTRY, &instance)
                .create_debug_utils_messenger(&fixture.messenger(), None)
                .unwrap();
            let wanted = fixture.target.driver.device_name();
            let mut devices = instance.enumerate_physical_devices().unwrap().into_iter();
            let physical = devices.find(|&device| {
                let properties = instance.get_physical_device_properties(device);
                properties
                    .device_name_as_c_str()
                    .unwrap()
                    .to_string_lossy()
                    .contains(wanted)
            });
            let physical = physical.unwrap_or_else(|| panic!("the {wanted} driver did not load"));

            let families = instance.get_physical_device_queue_family_properties(physical);
            let family = |flags| families.iter().position(|f| f.queue_flags.contains(flags));
            let graphics = family(vk::QueueFlags::GRAPHICS).unwrap() as u32;
            let sparse = family(vk::QueueFlags::SPARSE_BINDING).map_or(graphics, |f| f as u32);
            let mut queues = vec![graphics, sparse];
            queues.dedup();
            let queues = queues.into_iter().map(|family| {
                vk::DeviceQueueCreateInfo::default()
                    .queue_family_index(family)
                    .queue_priorities(&[1.0])
            });
            let queues: Vec<_> = queues.collect();

            let mut v12 = vk::PhysicalDeviceVulkan12Features::default();
            let mut v13 = vk::PhysicalDeviceVulkan13Features::default();
            let mut features = vk::PhysicalDeviceFeatures2::default()
                .push_next(&mut v12)
                .push_next(&mut v13);
            instance.get_physical_device_features2(physical, &mut features);
            // It would hide an access out of bounds.
            features.features.robust_buffer_access = vk::FALSE;
            if desc.dense {
                features.features = vk::PhysicalDeviceFeatures::default();
            }
            let swapchain = fixture
                .target
                .presents
                .then_some(&ash::khr::swapchain::NAME);
            let extensions: Vec<_> = desc
                .extensions
                .iter()
                .chain(swapchain)
                .map(|name| name.as_ptr())
                .collect();
            let info = vk::DeviceCreateInfo::default()
                .queue_create_infos(&queues)
                .enabled_extension_names(&extensions)
                .push_next(&mut features);
            let device = instance.create_device(physical, &info, None).unwrap();
            let queue = |family| Queue {
                raw: device.get_device_queue(family, 0),
                family,
            };
            Self {
                queue: queue(graphics),
                sparse_queue: queue(sparse),
                instance,
                physical,
                device,
                messenger,
                _messages: Arc::clone(&fixture.messages),
            }
        }
    }

    /// Allocates memory of the first type that meets `requirements` and has `flags`.
    pub fn allocate(
        &self,
        requirements: vk::MemoryRequirements,
        flags: vk::MemoryPropertyFlags,
    ) -> vk::DeviceMemory {
        // SAFETY: the physical device is the instance's own.
        let memory = unsafe {
            self.instance
                .get_physical_device_memory_properties(self.physical)
        };
        let suits = |&index: &u32| {
            requirements.memory_type_bits >> index & 1 == 1
                && memory.memory_types[index as usize]
                    .property_flags
                    .contains(flags)
        };
        let info = vk::MemoryAllocateInfo::default()
            .allocation_size(requirements.size)
            .memory_type_index((0..memory.memory_type_count).find(suits).unwrap());
        // SAFETY: the type index is one of the device's.
        unsafe { self.device.allocate_memory(&info, None) }.unwrap()
    }

    /// A host-visible buffer that holds `bytes`, for transfers and storage.
    pub fn host_buffer(&self, bytes: &[u8]) -> HostBuffer<'_> {
        use vk::{BufferUsageFlags as Usage, MemoryPropertyFlags as Memory};
        let info = vk::BufferCreateInfo::default()
            .size(bytes.len() as u64)
            .usage(Usage::TRANSFER_SRC | Usage::TRANSFER_DST | Usage::STORAGE_BUFFER);
        // SAFETY: the memory is made for this buffer, and its mapping has room for `bytes`.
        unsafe {
            let raw = self.device.create_buffer(&info, None).unwrap();
            let requirements = self.device.get_buffer_memory_requirements(raw);
            let memory = self.allocate(requirements, Memory::HOST_VISIBLE | Memory::HOST_COHERENT);
            self.device.bind_buffer_memory(raw, memory, 0).unwrap();
            let mapped = self
                .device
                .map_memory(memory, 0, vk::WHOLE_SIZE, Default::default());
            let mapped = mapped.unwrap().cast::<u8>();
            mapped.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            HostBuffer {
                gpu: self,
                raw,
                memory,
                mapped,
                len: bytes.len(),
            }
        }
    }

    /// Records one command buffer, submits it to the graphics queue and waits for it.
    pub fn run(&self, record: impl FnOnce(vk::CommandBuffer)) {
        self.run_between(&[], &[], record);
    }

    /// As [`run`](Self::run), with semaphores to wait on and to signal.
    pub fn run_between(
        &self,
        waits: &[vk::SemaphoreSubmitInfo],
        signals: &[vk::SemaphoreSubmitInfo],
        record: impl FnOnce(vk::CommandBuffer),
    ) {
        let device = &self.device;
        // SAFETY: the pool and the fence live only here, and are destroyed after the wait.
        unsafe {
            let info = vk::CommandPoolCreateInfo::default().queue_family_index(self.queue.family);
            let pool = device.create_command_pool(&info, None).unwrap();
            let info = vk::CommandBufferAllocateInfo::default()
                .command_pool(pool)
                .command_buffer_count(1);
            let commands = device.allocate_command_buffers(&info).unwrap()[0];
            device
                .begin_command_buffer(commands, &Default::default())
                .unwrap();
            record(commands);
            device.end_command_buffer(commands).unwrap();

            let buffers = [vk::CommandBufferSubmitInfo::default().command_buffer(commands)];
            let submit = vk::SubmitInfo2::default()
                .wait_semaphore_infos(waits)
                .command_buffer_infos(&buffers)
                .signal_semaphore_infos(signals);
            let fence = device.create_fence(&Default::default(), None).unwrap();
            device
                .queue_submit2(self.queue.raw, &[submit], fence)
                .unwrap();
            device
                .wait_for_fences(&[fence], true, 120_000_000_000)
                .unwrap();
            device.destroy_fence(fence, None);
            device.destroy_command_pool(pool, None);
        }
    }
}

impl Drop for Gpu {
    fn drop(&mut self) {
        if std::thread::panicking() {
            // A failed test may have left work that never ends. Leak, rather than hang or crash.
            std::mem::forget(Arc::clone(&self._messages));
            return;
        }
        // SAFETY: the test is done with the device. Objects that it left are reported as leaks.
        unsafe {
            self.device.destroy_device(None);
            ext::debug_utils::Instance::new(&ENTRY, &self.instance)
                .destroy_debug_utils_messenger(self.messenger, None);
            self.instance.destroy_instance(None);
        }
    }
}

fn create_instance(fixture: &Fixture, desc: &GpuDesc) -> ash::Instance {
    let mut layers = vec![KHRONOS];
    layers.extend((!desc.hazardous).then_some(VALIDATION));
    let mut settings = vec![
        (KHRONOS, c"validate_sync", "true"),
        (KHRONOS, c"syncval_shader_accesses_heuristic", "true"),
    ];
    if let Some(profile) = fixture.target.emulation {
        layers.push(EMULATION);
        settings.extend([
            (EMULATION, c"force", "true"),
            (EMULATION, c"profile", profile),
        ]);
    }
    settings.extend(
        desc.settings
            .iter()
            .map(|(layer, name, value)| (*layer, *name, &**value)),
    );
    let layers = desc
        .layers
        .as_ref()
        .unwrap_or(&layers)
        .iter()
        .map(|name| name.as_ptr());
    let layers: Vec<_> = layers.collect();

    let texts: Vec<_> = settings
        .iter()
        .map(|row| CString::new(row.2).unwrap())
        .collect();
    let values: Vec<_> = texts.iter().map(|text| text.as_ptr()).collect();
    let settings = settings
        .iter()
        .zip(&values)
        .map(|(&(layer, name, text), value)| {
            let (ty, p_values) = match text {
                "true" => (
                    vk::LayerSettingTypeEXT::BOOL32,
                    std::ptr::from_ref(&vk::TRUE).cast(),
                ),
                "false" => (
                    vk::LayerSettingTypeEXT::BOOL32,
                    std::ptr::from_ref(&vk::FALSE).cast(),
                ),
                _ => (
                    vk::LayerSettingTypeEXT::STRING,
                    std::ptr::from_ref(value).cast(),
                ),
            };
            // ash's `values` would set the count to a length in bytes.
            let setting = vk::LayerSettingEXT {
                ty,
                value_count: 1,
                p_values,
                ..Default::default()
            };
            setting.layer_name(layer).setting_name(name)
        });
    let settings: Vec<_> = settings.collect();
    let mut settings = vk::LayerSettingsCreateInfoEXT::default().settings(&settings);
    let mut messenger = fixture.messenger();
    let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_3);
    let mut extensions = vec![ext::debug_utils::NAME.as_ptr()];
    // Only a layer can offer this one.
    extensions.extend((!layers.is_empty()).then_some(ext::layer_settings::NAME.as_ptr()));
    extensions.extend(
        fixture
            .target
            .presents
            .then_some(ash::khr::surface::NAME.as_ptr()),
    );
    let info = vk::InstanceCreateInfo::default()
        .application_info(&application)
        .enabled_layer_names(&layers)
        .enabled_extension_names(&extensions)
        .push_next(&mut settings)
        .push_next(&mut messenger);
    // SAFETY: everything that `info` points to is alive until the end of this function.
    unsafe { ENTRY.create_instance(&info, None) }.expect("cannot create an instance")
}

/// A buffer that the host can read.
pub struct HostBuffer<'a> {
    /// The buffer.
    pub raw: vk::Buffer,
    gpu: &'a Gpu,
    memory: vk::DeviceMemory,
    mapped: *mut u8,
    len: usize,
}

impl HostBuffer<'_> {
    /// Overwrites bytes from `offset` on. The device must be done with the buffer.
    pub fn write(&self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= self.len);
        // SAFETY: the range lies inside the mapping, and no reference into that is ever kept.
        unsafe {
            self.mapped
                .add(offset)
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
    }

    /// The contents. The device must be done with the buffer.
    pub fn read(&self) -> Vec<u8> {
        // SAFETY: the mapping is `len` bytes long and lives as long as `self`.
        unsafe { std::slice::from_raw_parts(self.mapped, self.len) }.to_vec()
    }
}

impl Drop for HostBuffer<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // SAFETY: the test has waited for its work; the Khronos layer reports it if not.
            unsafe {
                self.gpu.device.destroy_buffer(self.raw, None);
                self.gpu.device.free_memory(self.memory, None);
            }
        }
    }
}
