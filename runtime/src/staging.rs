//! Short-lived buffer memory: uploads, read-backs and temporaries.
//!
//! Memory is cut off the front of large *blocks*. Whoever needs a piece holds an `Arc` of its
//! block, pending and running work included, so a block that only its arena holds starts afresh.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use ash::vk;
use gpu_allocator::MemoryLocation;
use tilebind_model::commands::Bytes;
use tilebind_model::error::{Error, Result};

use crate::vulkan::{Memory, Owned, Vulkan};

const BLOCK_BYTES: u64 = 4 << 20;
/// A block that stays unused for this many flushes is freed.
const IDLE_FLUSHES: u32 = 120;

pub(crate) struct Block {
    buffer: Owned<vk::Buffer>,
    memory: Memory,
    size: u64,
}

impl Block {
    fn new(vulkan: &Arc<Vulkan>, location: MemoryLocation, size: u64) -> Result<Self> {
        if size > vulkan.max_buffer_size {
            return Err(Error::OutOfMemory);
        }
        let name = match location {
            MemoryLocation::CpuToGpu => "tilebind uploads",
            MemoryLocation::GpuToCpu => "tilebind read-backs",
            _ => "tilebind temporaries",
        };
        let info = vk::BufferCreateInfo::default()
            .size(size)
            .usage(vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST);
        // SAFETY: the create info is valid, and the memory is allocated to the buffer's requirements.
        unsafe {
            let buffer = vulkan.own(name, vulkan.device.create_buffer(&info, None))?;
            let requirements = vulkan.device.get_buffer_memory_requirements(buffer.raw);
            let memory = vulkan.allocate(name, requirements, location, |counters| {
                &counters.internal_bytes
            })?;
            let place = memory.place();
            vulkan.check(vulkan.device.bind_buffer_memory(
                buffer.raw,
                place.memory,
                place.offset,
            ))?;
            Ok(Self {
                buffer,
                memory,
                size,
            })
        }
    }
}

/// A part of a block that is its holder's alone.
pub(crate) struct Piece {
    pub block: Arc<Block>,
    offset: u64,
    pub size: u64,
}

impl Piece {
    /// A piece with a block to itself.
    pub fn alone(vulkan: &Arc<Vulkan>, location: MemoryLocation, size: u64) -> Result<Self> {
        Ok(Self {
            block: Arc::new(Block::new(vulkan, location, size)?),
            offset: 0,
            size,
        })
    }

    pub fn start(&self) -> Bytes {
        Bytes {
            buffer: self.block.buffer.raw,
            offset: self.offset,
        }
    }

    /// The piece in the host's address space; empty if its memory is not mapped.
    fn mapped(&self) -> *mut [u8] {
        match self.block.memory.allocation.mapped_ptr() {
            Some(base) => {
                let start = base
                    .as_ptr()
                    .cast::<u8>()
                    .wrapping_add(self.offset as usize);
                std::ptr::slice_from_raw_parts_mut(start, self.size as usize)
            }
            None => &mut [],
        }
    }

    /// No work that writes the piece may be running.
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the piece lies inside its block's mapping, and no other piece overlaps it.
        unsafe { &*self.mapped() }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and `self` is borrowed exclusively.
        unsafe { &mut *self.mapped() }
    }
}

struct Slab {
    block: Arc<Block>,
    used: u64,
    idle: u32,
}

impl Slab {
    fn is_free(&mut self) -> bool {
        Arc::get_mut(&mut self.block).is_some()
    }
}

/// The blocks of one kind of memory. The one being filled comes last.
pub(crate) struct Arena {
    location: MemoryLocation,
    slabs: Vec<Slab>,
}

impl Arena {
    pub fn new(location: MemoryLocation) -> Self {
        Self {
            location,
            slabs: Vec::new(),
        }
    }

    /// A piece whose offset suits every format.
    pub fn take(&mut self, vulkan: &Arc<Vulkan>, size: u64) -> Result<Piece> {
        let padded = size.next_multiple_of(256);
        let fits = |slab: &mut Slab| {
            if slab.is_free() {
                slab.used = 0;
            }
            slab.block.size - slab.used >= padded
        };
        let index = match self.slabs.iter_mut().rposition(fits) {
            Some(index) => index,
            None => {
                let block = Arc::new(Block::new(vulkan, self.location, padded.max(BLOCK_BYTES))?);
                self.slabs.push(Slab {
                    block,
                    used: 0,
                    idle: 0,
                });
                self.slabs.len() - 1
            }
        };
        let last = self.slabs.len() - 1;
        self.slabs.swap(index, last);
        let slab = &mut self.slabs[last];
        let offset = slab.used;
        (slab.used, slab.idle) = (offset + padded, 0);
        Ok(Piece {
            block: Arc::clone(&slab.block),
            offset,
            size,
        })
    }

    /// Counts a flush, and frees the blocks that have long been idle.
    pub fn age(&mut self) {
        self.slabs.retain_mut(|slab| {
            slab.idle = slab.idle.saturating_add(1);
            slab.idle < IDLE_FLUSHES || !slab.is_free()
        });
    }

    /// Frees every block that is not in use.
    pub fn trim(&mut self) {
        self.slabs.retain_mut(|slab| !slab.is_free());
    }
}

/// Staging memory to write tiles into directly, from [`Context::stage`](crate::Context::stage).
///
/// It starts with arbitrary bytes. It may be write-combined, so avoid reading it.
pub struct Upload {
    pub(crate) piece: Piece,
    pub(crate) vulkan: Arc<Vulkan>,
}

impl Deref for Upload {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.piece.bytes()
    }
}

impl DerefMut for Upload {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.piece.bytes_mut()
    }
}

impl std::fmt::Debug for Upload {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Upload")
            .field("size", &self.piece.size)
            .finish()
    }
}
