//! Allocations, and a look at the bytes that the host has put into a staging buffer.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use ash::vk::{self, Handle};

use crate::loader::messages::Object;
use crate::loader::util::{Handles, lock};

/// Names an allocation. Unlike a handle, it is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct MemoryId(u64);

/// How the host can reach an allocation.
#[derive(Clone)]
pub enum HostView {
    Unmapped,
    /// The address of the first byte of a range.
    Mapped(usize, Range<u64>),
    /// The program is mapping or unmapping it, or has freed it.
    Closed,
}

pub struct Memory {
    pub id: MemoryId,
    handle: vk::DeviceMemory,
    pub size: u64,
    host_visible: bool,
    pub name: Mutex<Option<String>>,
    /// Locked while the layer reads, so that the program cannot unmap meanwhile.
    pub view: Mutex<HostView>,
}

impl Memory {
    pub fn object(&self) -> Object {
        Object {
            kind: vk::ObjectType::DEVICE_MEMORY,
            handle: self.handle.as_raw(),
            name: lock(&self.name).clone(),
        }
    }
}

/// An offset in an allocation.
#[derive(Clone)]
pub struct Place {
    pub memory: Arc<Memory>,
    pub offset: u64,
    /// Its cell starts at a multiple of this. A driver may bind buffers in pages smaller than a
    /// tile, which must still meet the images on the same memory.
    pub grain: u64,
}

impl Place {
    pub fn new(memory: Arc<Memory>, offset: u64) -> Self {
        Self {
            memory,
            offset,
            grain: 1,
        }
    }

    pub fn cell(&self) -> (MemoryId, u64) {
        (self.memory.id, self.offset - self.offset % self.grain)
    }

    pub fn key(&self) -> (MemoryId, u64) {
        (self.memory.id, self.offset)
    }

    pub fn plus(&self, bytes: u64) -> Self {
        Self {
            offset: self.offset.saturating_add(bytes),
            ..self.clone()
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Object { handle, name, .. } = self.memory.object();
        write!(f, "offset {0} ({0:#x}) of memory ", self.offset)?;
        match name {
            Some(name) => write!(f, "{name:?} ({handle:#x})"),
            None => write!(f, "{handle:#x}"),
        }
    }
}

pub struct Allocations {
    device: ash::Device,
    properties: vk::PhysicalDeviceMemoryProperties,
    created: AtomicU64,
    pub memories: Handles<vk::DeviceMemory, Arc<Memory>>,
    /// The dense buffers in host-visible memory.
    pub staging: Handles<vk::Buffer, Place>,
}

impl Allocations {
    pub fn new(device: ash::Device, properties: vk::PhysicalDeviceMemoryProperties) -> Self {
        Self {
            device,
            properties,
            created: AtomicU64::new(0),
            memories: Handles::new(),
            staging: Handles::new(),
        }
    }

    pub fn allocated(
        &self,
        handle: vk::DeviceMemory,
        info: &vk::MemoryAllocateInfo<'_>,
    ) -> MemoryId {
        let kind = self
            .properties
            .memory_types
            .get(info.memory_type_index as usize);
        let flags = kind.map(|kind| kind.property_flags).unwrap_or_default();
        let id = MemoryId(self.created.fetch_add(1, Ordering::Relaxed));
        let memory = Memory {
            id,
            handle,
            size: info.allocation_size,
            host_visible: flags.contains(vk::MemoryPropertyFlags::HOST_VISIBLE),
            name: Mutex::new(None),
            view: Mutex::new(HostView::Unmapped),
        };
        self.memories.insert(handle, Arc::new(memory));
        id
    }

    pub fn bound(&self, buffer: vk::Buffer, memory: vk::DeviceMemory, offset: u64) {
        if let Some(memory) = self
            .memories
            .get(memory)
            .filter(|memory| memory.host_visible)
        {
            self.staging.insert(buffer, Place::new(memory, offset));
        }
    }

    /// Shows `look` the bytes from `place` on, as far as the host can reach them. Memory that the
    /// program has not mapped is mapped for that long.
    pub fn peek<T>(&self, place: &Place, look: impl FnOnce(&[u8]) -> Option<T>) -> Option<T> {
        let memory = &place.memory;
        let read = |address: usize, mapped: &Range<u64>| {
            let skip = place.offset.checked_sub(mapped.start)? as usize;
            let length = mapped.end.checked_sub(place.offset)? as usize;
            // SAFETY: the range is mapped, and stays so while the view is locked. Only what the
            // submitted copy reads is looked at, and the program is done writing that.
            look(unsafe { std::slice::from_raw_parts((address + skip) as *const u8, length) })
        };
        match &*lock(&memory.view) {
            HostView::Closed => None,
            HostView::Mapped(address, mapped) => read(*address, mapped),
            // SAFETY: the memory is alive, host-visible and unmapped, and the program's own calls
            // on it wait for the view's lock.
            HostView::Unmapped => unsafe {
                let flags = vk::MemoryMapFlags::empty();
                let address = self
                    .device
                    .map_memory(memory.handle, 0, vk::WHOLE_SIZE, flags)
                    .ok()?;
                let seen = read(address as usize, &(0..memory.size));
                self.device.unmap_memory(memory.handle);
                seen
            },
        }
    }
}
