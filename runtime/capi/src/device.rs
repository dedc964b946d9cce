//! Devices

use std::ffi::c_char;
use std::sync::{Arc, OnceLock};

use tilebind::{AdoptDesc, Argument, Device, HeadlessDesc, Queue, Requirements, Result, ash, vk};
use tilebind_model::error::at_most;

use crate::base::*;
use crate::edge::{Growable, Handle, In, Object, Out, UserData, ensure, invalid};
use crate::report::call;

/// The queue families that a renderer's device needs.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_REQUIREMENTS {
    StructSize: u32,
    /// A family with graphics. Another such family will do too.
    GraphicsFamily: u32,
    /// A family with sparse binding; `GraphicsFamily` if that has it.
    SparseFamily: u32,
}

/// Runs inside the `tilebindRelease` that ends the runtime's last use of an adopted device.
pub type TILEBIND_RELEASE_CALLBACK = Option<extern "C" fn(pUserData: UserData)>;

/// A renderer's Vulkan 1.3 device. Each field from `SparseQueue` on may be zero.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_ADOPT_DESC {
    StructSize: u32,
    /// The family of `Queue`.
    QueueFamily: u32,
    /// The runtime finds every Vulkan function through this.
    pfnGetInstanceProcAddr: Option<vk::PFN_vkGetInstanceProcAddr>,
    Instance: vk::Instance,
    PhysicalDevice: vk::PhysicalDevice,
    Device: vk::Device,
    /// What `Device` was created with.
    pEnabledFeatures: In<vk::PhysicalDeviceFeatures>,
    /// A graphics queue, for the runtime's own commands.
    Queue: vk::Queue,
    /// The queue for binds; NULL for `Queue`.
    SparseQueue: vk::Queue,
    SparseQueueFamily: u32,
    NumSharingFamilies: u32,
    /// Further families that use tiled resources. If there are any, sharing is concurrent.
    pSharingFamilies: In<u32>,
    /// Called once, unless adopting fails. It may destroy the device and the instance.
    pfnReleased: TILEBIND_RELEASE_CALLBACK,
    pUserData: UserData,
    /// `TILEBIND_ADOPT_` bits.
    Flags: u32,
}

/// The instance has `VK_EXT_debug_utils`, so objects get their names.
pub const TILEBIND_ADOPT_DEBUG_UTILS: u32 = 0x1;
/// The device has `bufferDeviceAddress`.
pub const TILEBIND_ADOPT_BUFFER_DEVICE_ADDRESS: u32 = 0x2;
/// Gives each tile a bind entry of its own, for drivers that mishandle merged ones.
pub const TILEBIND_ADOPT_ONE_BIND_PER_TILE: u32 = 0x4;

/// A device of the runtime's own, for tools and tests. Its Vulkan messages go to the log.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_HEADLESS_DESC {
    StructSize: u32,
    /// Puts the Khronos layer, with synchronization validation, above the others.
    Validation: TILEBIND_BOOL,
    /// Only devices whose name contains this are considered; NULL for all.
    pDeviceName: In<c_char>,
    NumLayers: u32,
    /// Layers to enable, from the top down.
    ppLayers: In<In<c_char>>,
}

/// A device's Vulkan handles, and what it offers.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_DEVICE_INFO {
    StructSize: u32,
    /// The highest `D3D11_TILED_RESOURCES_TIER` or `D3D12_TILED_RESOURCES_TIER` that it meets in full.
    TiledResourcesTier: u32,
    /// Whether NULL tiles read zero and drop writes in the renderer's own commands too.
    StrictNullTiles: TILEBIND_BOOL,
    QueueFamily: u32,
    /// The most bytes that all tiled resources together can span.
    AddressSpace: u64,
    Instance: vk::Instance,
    PhysicalDevice: vk::PhysicalDevice,
    Device: vk::Device,
    /// The graphics queue that the runtime submits to.
    Queue: vk::Queue,
}

/// A device's counters. Work counts when it is sent or recorded.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct TILEBIND_STATS {
    StructSize: u32,
    /// Resource tiles that are mapped now.
    MappedTiles: u64,
    /// Calls of `vkQueueBindSparse`.
    BindCalls: u64,
    /// Entries in those calls.
    BindEntries: u64,
    /// Submissions of the runtime's own command buffers.
    Submissions: u64,
    /// Pipeline barriers, in the runtime's command buffers and in the renderer's.
    Barriers: u64,
    /// Calls of `vkCmdClearAttachments`.
    Clears: u64,
    /// Rectangles in those calls.
    ClearRects: u64,
    /// Regions in copy commands.
    Copies: u64,
    /// Bytes that have gone through temporaries.
    TemporaryBytes: u64,
    /// Memory that pools and heaps hold now.
    PoolBytes: u64,
    /// Memory held now for uploads, read-backs, temporaries, metadata and the zero tile.
    InternalBytes: u64,
    /// Sparse address space that resources take now.
    AddressBytes: u64,
}

// SAFETY: each is `repr(C)`, starts with its size, and holds integers and pointers that may be NULL.
unsafe impl Growable for TILEBIND_REQUIREMENTS {}
// SAFETY: as above.
unsafe impl Growable for TILEBIND_ADOPT_DESC {}
// SAFETY: as above.
unsafe impl Growable for TILEBIND_HEADLESS_DESC {}
// SAFETY: as above.
unsafe impl Growable for TILEBIND_DEVICE_INFO {}
// SAFETY: as above.
unsafe impl Growable for TILEBIND_STATS {}

/// Looks at a physical device of a Vulkan 1.3 instance. Fails with `DXGI_ERROR_UNSUPPORTED`, naming
/// what it lacks.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetRequirements(
    pfnGetInstanceProcAddr: Option<vk::PFN_vkGetInstanceProcAddr>,
    Instance: vk::Instance,
    PhysicalDevice: vk::PhysicalDevice,
    pRequirements: Out<TILEBIND_REQUIREMENTS>,
) -> TILEBIND_RESULT {
    call(|| {
        let needs = requirements(pfnGetInstanceProcAddr, Instance, PhysicalDevice)?;
        let families = TILEBIND_REQUIREMENTS {
            StructSize: 0,
            GraphicsFamily: needs.graphics_family,
            SparseFamily: needs.sparse_family,
        };
        pRequirements.set_grown("pRequirements", families)
    })
}

/// Turns on, in the structs that the device will be created with, the features that the runtime
/// needs, and those that it can use and the device has. It changes nothing else in them.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindEnableFeatures(
    pfnGetInstanceProcAddr: Option<vk::PFN_vkGetInstanceProcAddr>,
    Instance: vk::Instance,
    PhysicalDevice: vk::PhysicalDevice,
    pFeatures: Out<vk::PhysicalDeviceFeatures>,
    pVulkan12: Out<vk::PhysicalDeviceVulkan12Features<'static>>,
    pVulkan13: Out<vk::PhysicalDeviceVulkan13Features<'static>>,
) -> TILEBIND_RESULT {
    call(|| {
        let needs = requirements(pfnGetInstanceProcAddr, Instance, PhysicalDevice)?;
        let slots = (
            pFeatures.required("pFeatures")?,
            pVulkan12.required("pVulkan12")?,
            pVulkan13.required("pVulkan13")?,
        );
        let (mut features, mut v12, mut v13) = (slots.0.get(), slots.1.get(), slots.2.get());
        needs.enable(&mut features, &mut v12, &mut v13);
        slots.0.set(features);
        slots.1.set(v12);
        slots.2.set(v13);
        Ok(())
    })
}

/// Adopts a renderer's device, which has the features that `tilebindEnableFeatures` sets. The
/// device and its instance must outlive every handle that is made from the result.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindAdoptDevice(
    pDesc: In<TILEBIND_ADOPT_DESC>,
    ppDevice: Out<Handle<TilebindDevice>>,
) -> TILEBIND_RESULT {
    call(|| {
        ppDevice.create("ppDevice", || {
            adopt(&pDesc.grown("pDesc")?).map(Object::Device)
        })
    })
}

/// Makes an instance and a device, on the best physical device that has sparse residency.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindCreateHeadlessDevice(
    pDesc: In<TILEBIND_HEADLESS_DESC>,
    ppDevice: Out<Handle<TilebindDevice>>,
) -> TILEBIND_RESULT {
    call(|| {
        ppDevice.create("ppDevice", || {
            let desc = pDesc.grown("pDesc")?;
            at_most(
                Argument::new("pDesc").dot("NumLayers"),
                desc.NumLayers,
                TILEBIND_MAX_LIST,
            )?;
            let layers = desc
                .ppLayers
                .array("pDesc.ppLayers", desc.NumLayers as usize)?;
            let layers: Option<Vec<_>> = layers.iter().map(In::c_str).collect();
            let layers = layers.ok_or(invalid("pDesc.ppLayers", "holds NULL"))?;
            let name = desc.pDeviceName.text_or("");
            let desc = HeadlessDesc::default()
                .device_name(&name)
                .validation(desc.Validation != 0)
                .layers(&layers);
            Device::headless(&desc).map(Object::Device)
        })
    })
}

/// `CheckFeatureSupport` for tiled resources, and the Vulkan handles.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetDeviceInfo(
    pDevice: Handle<TilebindDevice>,
    pInfo: Out<TILEBIND_DEVICE_INFO>,
) -> TILEBIND_RESULT {
    call(|| {
        let device = pDevice.get()?;
        let (capabilities, queue) = (device.capabilities(), device.queue());
        let info = TILEBIND_DEVICE_INFO {
            StructSize: 0,
            TiledResourcesTier: capabilities.tier as u32,
            StrictNullTiles: capabilities.strict_null_tiles.into(),
            QueueFamily: queue.family,
            AddressSpace: capabilities.address_space,
            Instance: device.instance().handle(),
            PhysicalDevice: device.physical_device(),
            Device: device.raw().handle(),
            Queue: queue.raw,
        };
        pInfo.set_grown("pInfo", info)
    })
}

/// Reads the counters.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetStats(
    pDevice: Handle<TilebindDevice>,
    pStats: Out<TILEBIND_STATS>,
) -> TILEBIND_RESULT {
    call(|| {
        let stats = pDevice.get()?.stats();
        let stats = TILEBIND_STATS {
            StructSize: 0,
            MappedTiles: stats.mapped_tiles,
            BindCalls: stats.bind_calls,
            BindEntries: stats.bind_entries,
            Submissions: stats.submissions,
            Barriers: stats.barriers,
            Clears: stats.clears,
            ClearRects: stats.clear_rects,
            Copies: stats.copies,
            TemporaryBytes: stats.temporary_bytes,
            PoolBytes: stats.pool_bytes,
            InternalBytes: stats.internal_bytes,
            AddressBytes: stats.address_bytes,
        };
        pStats.set_grown("pStats", stats)
    })
}

fn load(
    find: Option<vk::PFN_vkGetInstanceProcAddr>,
    instance: vk::Instance,
) -> Result<ash::Instance> {
    let get_instance_proc_addr = find.ok_or(invalid("pfnGetInstanceProcAddr", "is NULL"))?;
    ensure(instance != vk::Instance::null(), "Instance", "is NULL")?;
    // SAFETY: the caller vouches for the function and the instance.
    Ok(unsafe {
        ash::Instance::load(
            &ash::StaticFn {
                get_instance_proc_addr,
            },
            instance,
        )
    })
}

fn requirements(
    find: Option<vk::PFN_vkGetInstanceProcAddr>,
    instance: vk::Instance,
    physical: vk::PhysicalDevice,
) -> Result<Requirements> {
    let instance = load(find, instance)?;
    ensure(
        physical != vk::PhysicalDevice::null(),
        "PhysicalDevice",
        "is NULL",
    )?;
    // SAFETY: the caller vouches that the physical device is the instance's.
    unsafe { Requirements::query(&instance, physical) }
}

/// Tells the renderer when the runtime is done with its device. It is set once adopting succeeds.
#[derive(Default)]
struct Owner(OnceLock<(TILEBIND_RELEASE_CALLBACK, UserData)>);

impl Drop for Owner {
    fn drop(&mut self) {
        if let Some(&(Some(released), data)) = self.0.get() {
            released(data);
        }
    }
}

fn adopt(desc: &TILEBIND_ADOPT_DESC) -> Result<Device> {
    let known = TILEBIND_ADOPT_DEBUG_UTILS
        | TILEBIND_ADOPT_BUFFER_DEVICE_ADDRESS
        | TILEBIND_ADOPT_ONE_BIND_PER_TILE;
    crate::edge::known_flags("pDesc.Flags", desc.Flags, known)?;
    ensure(desc.Device != vk::Device::null(), "pDesc.Device", "is NULL")?;
    let features = desc.pEnabledFeatures.get("pDesc.pEnabledFeatures")?;
    let count = desc.NumSharingFamilies;
    at_most(
        Argument::new("pDesc").dot("NumSharingFamilies"),
        count,
        TILEBIND_MAX_LIST,
    )?;
    let sharing = desc
        .pSharingFamilies
        .array("pDesc.pSharingFamilies", count as usize)?;
    let queue = Queue {
        raw: desc.Queue,
        family: desc.QueueFamily,
    };
    let sparse_queue = if desc.SparseQueue == vk::Queue::null() {
        queue
    } else {
        Queue {
            raw: desc.SparseQueue,
            family: desc.SparseQueueFamily,
        }
    };
    let instance = load(desc.pfnGetInstanceProcAddr, desc.Instance)?;
    // SAFETY: the caller vouches that the device is the instance's.
    let device = unsafe { ash::Device::load(instance.fp_v1_0(), desc.Device) };
    let owner = Arc::new(Owner::default());
    let adopted = AdoptDesc::new(&instance, desc.PhysicalDevice, &device, features, queue)
        .sparse_queue(sparse_queue)
        .sharing_families(sharing)
        .debug_utils(desc.Flags & TILEBIND_ADOPT_DEBUG_UTILS != 0)
        .buffer_device_address(desc.Flags & TILEBIND_ADOPT_BUFFER_DEVICE_ADDRESS != 0)
        .one_bind_per_tile(desc.Flags & TILEBIND_ADOPT_ONE_BIND_PER_TILE != 0)
        .owner(owner.clone());
    // SAFETY: the header gives the caller the same duties.
    let device = unsafe { Device::adopt(&adopted) }?;
    let _ = owner.0.set((desc.pfnReleased, desc.pUserData));
    Ok(device)
}
