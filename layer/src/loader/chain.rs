//! The loader's layer interface, version 2: negotiation, and the creation of instances and devices.

use std::ffi::{CStr, c_char, c_void};
use std::mem::transmute;
use std::ptr::null;
use std::sync::Arc;

use ash::{prelude::VkResult, vk};

use super::dispatch::{Function, Link, Owner, Table, dispatch_key, resolve, stem};
use super::ffi::{array, code, guard, links};
use super::messages::{self, Message, Messenger};
use super::settings::Settings;
use super::{Device, Instance, Layer, hidden};

const INTERFACE_VERSION: u32 = 2;
const BROKEN_CHAIN: vk::Result = vk::Result::ERROR_INITIALIZATION_FAILED;

/// `VkNegotiateLayerInterface`.
#[repr(C)]
pub struct Negotiation {
    kind: u32,
    next: *mut c_void,
    version: u32,
    get_instance_proc_addr: Option<vk::PFN_vkGetInstanceProcAddr>,
    get_device_proc_addr: Option<vk::PFN_vkGetDeviceProcAddr>,
    get_physical_device_proc_addr: vk::PFN_vkVoidFunction,
}

/// The part that `VkLayerInstanceCreateInfo` and `VkLayerDeviceCreateInfo` share.
#[repr(C)]
struct LoaderInfo {
    s_type: vk::StructureType,
    next: *const c_void,
    function: u32,
    value: *mut c_void,
}

const LINK_INFO: u32 = 0;
const DATA_CALLBACK: u32 = 1;

/// `VkLayerInstanceLink` or `VkLayerDeviceLink`. Only the latter's last field is read.
#[repr(C)]
#[derive(Clone, Copy)]
struct NextLayer {
    next: *mut NextLayer,
    get_instance_proc_addr: vk::PFN_vkGetInstanceProcAddr,
    get_device_proc_addr: Option<vk::PFN_vkGetDeviceProcAddr>,
}

/// `PFN_vkSetDeviceLoaderData`: makes a queue or command buffer of the layer's own dispatchable.
pub type SetLoaderData = unsafe extern "system" fn(vk::Device, *mut c_void) -> vk::Result;

/// Casts a function to [`Function`].
macro_rules! erase {
    ($function:expr, $type:ty) => {
        // SAFETY: whoever asks for the function by name casts it back.
        Some(unsafe { transmute::<$type, Function>($function) })
    };
}

/// The body of a layer's `vkNegotiateLoaderLayerInterfaceVersion`.
///
/// # Safety
/// `negotiation` is null or comes from the loader.
pub unsafe fn negotiate<L: Layer>(negotiation: *mut Negotiation) -> vk::Result {
    // SAFETY: the caller's promise.
    match unsafe { negotiation.as_mut() } {
        Some(negotiation) if negotiation.version >= INTERFACE_VERSION => {
            negotiation.version = INTERFACE_VERSION;
            negotiation.get_instance_proc_addr = Some(get_instance_proc_addr::<L>);
            negotiation.get_device_proc_addr = Some(get_device_proc_addr::<L>);
            negotiation.get_physical_device_proc_addr = None;
            vk::Result::SUCCESS
        }
        _ => BROKEN_CHAIN,
    }
}

/// # Safety
/// `next` is the chain of a create info that came through the loader.
unsafe fn loader_info<'a>(
    next: *const c_void,
    s_type: vk::StructureType,
    function: u32,
) -> VkResult<&'a mut LoaderInfo> {
    // SAFETY: the loader owns these structures and lets each layer change them.
    unsafe {
        links(next)
            .filter(|link| link.0 == s_type)
            .map(|link| &mut *link.1.cast::<LoaderInfo>())
            .find(|info| info.function == function && !info.value.is_null())
            .ok_or(BROKEN_CHAIN)
    }
}

/// Takes this layer's link off the list, leaving the next layer's.
///
/// # Safety
/// As [`loader_info`].
unsafe fn advance(next: *const c_void, s_type: vk::StructureType) -> VkResult<NextLayer> {
    // SAFETY: the value of a link info is a list of links.
    unsafe {
        let info = loader_info(next, s_type, LINK_INFO)?;
        let link = *info.value.cast::<NextLayer>();
        info.value = link.next.cast();
        Ok(link)
    }
}

/// The address of a function under any of its names, as ash's tables take it.
fn address(name: &CStr, lookup: impl Fn(&CStr) -> vk::PFN_vkVoidFunction) -> *const c_void {
    resolve(&name.to_string_lossy(), lookup).map_or(null(), |function| function as _)
}

/// Adds to a list of extension names those that it lacks.
///
/// # Safety
/// `names` are valid C strings.
unsafe fn with_extensions(names: &[*const c_char], more: &[&'static CStr]) -> Vec<*const c_char> {
    // SAFETY: the caller's promise.
    let listed = |name: &CStr| names.iter().any(|&n| unsafe { CStr::from_ptr(n) } == name);
    let missing = more.iter().filter(|name| !listed(name));
    let missing = missing.map(|name| name.as_ptr());
    names.iter().copied().chain(missing).collect()
}

unsafe extern "system" fn create_instance<L: Layer>(
    info: *const vk::InstanceCreateInfo<'_>,
    allocator: *const vk::AllocationCallbacks<'_>,
    out: *mut vk::Instance,
) -> vk::Result {
    // SAFETY: the loader passes the program's valid arguments, with its own links in the chain.
    let create = || unsafe {
        let mut info = *info;
        let link = advance(info.p_next, vk::StructureType::LOADER_INSTANCE_CREATE_INFO)?;
        let below = link.get_instance_proc_addr;
        let create = below(vk::Instance::null(), c"vkCreateInstance".as_ptr());
        let create = transmute::<Function, vk::PFN_vkCreateInstance>(create.ok_or(BROKEN_CHAIN)?);

        let mut settings = Settings::gather(L::NAME, L::SETTINGS, info.p_next);
        let state = L::create_instance(&mut settings);
        let early = Messenger::for_creation(L::NAME, info.p_next);
        for problem in settings.into_problems() {
            early.send(&Message::warning("TILEBIND-setting", problem));
        }

        let names = array(
            info.pp_enabled_extension_names,
            info.enabled_extension_count,
        );
        let names = with_extensions(names, L::INSTANCE_EXTENSIONS);
        info = info.enabled_extension_names(&names);
        create(&info, allocator, out).result()?;

        let handle = *out;
        let lookup = |name: &CStr| below(handle, name.as_ptr());
        let mut hooks = L::instance_hooks();
        hooks.extend(messages::hooks::<L>());
        let link = Link {
            table: Table::link(&hooks, lookup),
            below,
            owner: Some(Instance::<L> {
                next: ash::Instance::load_with(|name| address(name, lookup), handle),
                messenger: Arc::new(Messenger::new(L::NAME)),
                state,
            }),
        };
        Instance::links().insert(dispatch_key(handle), link);
        Ok(())
    };
    guard(|| code(create()))
}

unsafe extern "system" fn destroy_instance<L: Layer>(
    handle: vk::Instance,
    allocator: *const vk::AllocationCallbacks<'_>,
) {
    // SAFETY: the program's own call, passed on.
    guard(|| unsafe {
        let link = Instance::<L>::links().remove(dispatch_key(handle));
        if let Some(instance) = link.as_ref().and_then(|link| link.owner.as_ref()) {
            (instance.next.fp_v1_0().destroy_instance)(handle, allocator);
        }
    });
}

/// The rest of the chain, as [`Layer::create_device`] sees it.
pub struct DeviceChain<'a> {
    physical: vk::PhysicalDevice,
    allocator: *const vk::AllocationCallbacks<'a>,
    out: *mut vk::Device,
    create: vk::PFN_vkCreateDevice,
    below: vk::PFN_vkGetDeviceProcAddr,
    device: Option<ash::Device>,
    hidden: Vec<&'static str>,
    pub set_loader_data: SetLoaderData,
}

impl DeviceChain<'_> {
    /// Creates the device beneath the layer, with `extensions` beside those in `info`.
    ///
    /// # Safety
    /// `info` is valid and still has the loader's links in its chain. Call this once.
    pub unsafe fn create(
        &mut self,
        info: &vk::DeviceCreateInfo<'_>,
        extensions: &[&'static CStr],
    ) -> VkResult<ash::Device> {
        // SAFETY: the caller's promise; the other arguments are the program's.
        let device = unsafe {
            let names = array(
                info.pp_enabled_extension_names,
                info.enabled_extension_count,
            );
            let (given, names) = (names.len(), with_extensions(names, extensions));
            let added = names[given..].iter().map(|&name| CStr::from_ptr(name));
            self.hidden = added.flat_map(hidden::functions).copied().collect();
            let info = info.enabled_extension_names(&names);
            (self.create)(self.physical, &info, self.allocator, self.out).result()?;
            let lookup = |name: &CStr| (self.below)(*self.out, name.as_ptr());
            ash::Device::load_with(|name| address(name, lookup), *self.out)
        };
        Ok(self.device.insert(device).clone())
    }

    /// One of the next layer's functions, under any of its names, once the device exists.
    pub fn function(&self, name: &str) -> vk::PFN_vkVoidFunction {
        let device = self.device.as_ref()?.handle();
        // SAFETY: the device is alive and the name is a C string.
        resolve(name, |name| unsafe { (self.below)(device, name.as_ptr()) })
    }
}

unsafe extern "system" fn create_device<L: Layer>(
    physical: vk::PhysicalDevice,
    info: *const vk::DeviceCreateInfo<'_>,
    allocator: *const vk::AllocationCallbacks<'_>,
    out: *mut vk::Device,
) -> vk::Result {
    const LOADER: vk::StructureType = vk::StructureType::LOADER_DEVICE_CREATE_INFO;
    // SAFETY: the loader passes the program's valid arguments, with its own links in the chain.
    let create = || unsafe {
        let info = &*info;
        let parent = Instance::<L>::links().get(dispatch_key(physical));
        let instance = parent.as_ref().and_then(|link| link.owner.as_ref());
        let instance = instance.ok_or(BROKEN_CHAIN)?;
        let link = advance(info.p_next, LOADER)?;
        let name = c"vkCreateDevice".as_ptr();
        let create = (link.get_instance_proc_addr)(instance.next.handle(), name);
        let below = link.get_device_proc_addr.ok_or(BROKEN_CHAIN)?;
        let callback = loader_info(info.p_next, LOADER, DATA_CALLBACK)?.value;
        let mut chain = DeviceChain {
            physical,
            allocator,
            out,
            create: transmute::<Function, vk::PFN_vkCreateDevice>(create.ok_or(BROKEN_CHAIN)?),
            below,
            device: None,
            hidden: Vec::new(),
            set_loader_data: transmute::<*mut c_void, SetLoaderData>(callback),
        };

        let state = L::create_device(instance, physical, info, &mut chain);
        let Some(next) = chain.device else {
            return state.and(Err(BROKEN_CHAIN));
        };
        let (handle, destroy) = (next.handle(), next.fp_v1_0().destroy_device);
        let state = state.inspect_err(|_| destroy(handle, allocator))?;
        let link = Link {
            table: Table::link(&L::device_hooks(), |name| below(handle, name.as_ptr())),
            below: (below, destroy, chain.hidden),
            owner: state.map(|state| Device::<L> {
                next,
                messenger: instance.messenger.clone(),
                state,
            }),
        };
        Device::links().insert(dispatch_key(handle), link);
        Ok(())
    };
    guard(|| code(create()))
}

unsafe extern "system" fn destroy_device<L: Layer>(
    handle: vk::Device,
    allocator: *const vk::AllocationCallbacks<'_>,
) {
    // SAFETY: the program's own call, passed on.
    guard(|| unsafe {
        if let Some(link) = Device::<L>::links().remove(dispatch_key(handle)) {
            link.owner.iter().for_each(L::destroy_device);
            (link.below.1)(handle, allocator);
        }
    });
}

unsafe extern "system" fn get_instance_proc_addr<L: Layer>(
    instance: vk::Instance,
    c_name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: the name is a C string.
    guard(|| match unsafe { CStr::from_ptr(c_name) }.to_str().ok()? {
        "vkGetInstanceProcAddr" => {
            erase!(get_instance_proc_addr::<L>, vk::PFN_vkGetInstanceProcAddr)
        }
        "vkGetDeviceProcAddr" => erase!(get_device_proc_addr::<L>, vk::PFN_vkGetDeviceProcAddr),
        "vkCreateInstance" => erase!(create_instance::<L>, vk::PFN_vkCreateInstance),
        "vkDestroyInstance" => erase!(destroy_instance::<L>, vk::PFN_vkDestroyInstance),
        "vkDestroyDevice" => erase!(destroy_device::<L>, vk::PFN_vkDestroyDevice),
        "vkCreateDevice" => erase!(create_device::<L>, vk::PFN_vkCreateDevice),
        name => {
            // SAFETY: the instance is null or alive.
            let link = Instance::<L>::links().get(unsafe { dispatch_key(instance) })?;
            // SAFETY: the caller's own question, passed on.
            let below = unsafe { (link.below)(instance, c_name) }?;
            // Device functions are asked of the instance too: by the loader, for those of an
            // instance extension, and by any layer above.
            let device_hook = || {
                let mut hooks = L::device_hooks().into_iter();
                Some(hooks.find(|hook| stem(hook.name) == stem(name))?.function)
            };
            link.table.top(name).or_else(device_hook).or(Some(below))
        }
    })
}

unsafe extern "system" fn get_device_proc_addr<L: Layer>(
    device: vk::Device,
    c_name: *const c_char,
) -> vk::PFN_vkVoidFunction {
    // SAFETY: the name is a C string.
    guard(|| match unsafe { CStr::from_ptr(c_name) }.to_str().ok()? {
        "vkGetDeviceProcAddr" => erase!(get_device_proc_addr::<L>, vk::PFN_vkGetDeviceProcAddr),
        "vkDestroyDevice" => erase!(destroy_device::<L>, vk::PFN_vkDestroyDevice),
        name => {
            // SAFETY: the device is alive.
            let link = Device::<L>::links().get(unsafe { dispatch_key(device) })?;
            if link.below.2.contains(&name) {
                return None;
            }
            // SAFETY: the caller's own question, passed on.
            let below = unsafe { (link.below.0)(device, c_name) }?;
            let Some(owner) = &link.owner else {
                return Some(below);
            };
            link.table.top(name).or_else(|| {
                L::unhooked(owner, name);
                Some(below)
            })
        }
    })
}
