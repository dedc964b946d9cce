//! What all the handles of one device share, and how work moves from the model to the queues.
//!
//! There are two locks. Calls take only the state's. A flush takes the sender's first, holds the
//! state's just long enough to take the sealed batches, and calls the driver without it, so a slow
//! bind holds up no one but the next flush.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};
use std::thread::ThreadId;
use std::time::Duration;

use ash::prelude::VkResult;
use ash::vk;
use gpu_allocator::MemoryLocation;
use tilebind_model::TILE_BYTES;
use tilebind_model::commands::{Bytes, Commands};
use tilebind_model::d3d11::Decoded;
use tilebind_model::error::{Argument, Error, Result, require};
use tilebind_model::ids::ResourceId;
use tilebind_model::model::{Host, Model, Released};

use crate::pool::SparseMemory;
use crate::queue::{Sender, Submission, SyncPoint, Timelines};
use crate::quirks::Quirk;
use crate::record::Recorder;
use crate::resource::Object;
use crate::staging::{Arena, Block, Piece};
use crate::vulkan::{Memory, Vulkan, lock};

/// Something that is held only so that it outlives the work that uses it.
#[expect(dead_code, reason = "the fields are only dropped")]
pub(crate) enum Garbage {
    Object(Object),
    Chunk(Memory),
    Block(Arc<Block>),
}

/// The Vulkan objects behind the model.
pub(crate) struct Objects {
    vulkan: Arc<Vulkan>,
    pub resources: HashMap<ResourceId, Object>,
    pub zero_tile: Option<(Object, Memory)>,
    pub chunks: HashMap<(vk::DeviceMemory, u64), Memory>,
    pub uploads: Arena,
    pub read_backs: Arena,
    temporaries: Arena,
    zeros: Option<Piece>,
    /// The blocks that pending work uses.
    blocks: Vec<Arc<Block>>,
}

impl Objects {
    /// Keeps `piece` from reuse until the work that is pending now is done.
    pub fn pin(&mut self, piece: &Piece) {
        if !self
            .blocks
            .last()
            .is_some_and(|last| Arc::ptr_eq(last, &piece.block))
        {
            self.blocks.push(Arc::clone(&piece.block));
        }
    }

    pub fn arenas(&mut self) -> [&mut Arena; 3] {
        [
            &mut self.uploads,
            &mut self.read_backs,
            &mut self.temporaries,
        ]
    }
}

impl Host for Objects {
    fn temporary(&mut self, bytes: u64) -> Result<Bytes> {
        let piece = self.temporaries.take(&self.vulkan, bytes)?;
        self.pin(&piece);
        self.vulkan.counters.temporary_bytes.add(bytes);
        Ok(piece.start())
    }

    fn zeros(&mut self) -> Result<Bytes> {
        if let Some(zeros) = &self.zeros {
            return Ok(zeros.start());
        }
        let mut zeros = Piece::alone(&self.vulkan, MemoryLocation::CpuToGpu, TILE_BYTES)?;
        zeros.bytes_mut().fill(0);
        Ok(self.zeros.insert(zeros).start())
    }

    fn view(&mut self, resource: ResourceId, mip: u32, layer: u32) -> Result<vk::ImageView> {
        match self.resources.get_mut(&resource) {
            Some(Object::Image(image)) => image.view(&self.vulkan, mip, layer),
            _ => Err(Error::Invalid {
                argument: Argument::new("targets"),
                reason: "holds something that is no image",
            }),
        }
    }
}

pub(crate) struct State {
    pub model: Model,
    pub objects: Objects,
    // Kept from call to call for their allocations.
    pub decoded: Decoded,
    pub commands: Commands,
    pub recorder: Recorder,
    released: Released,
}

impl State {
    /// Hands the sender what the model has let go of.
    fn release(&mut self, sender: &mut Sender) {
        self.model.release(&mut self.released);
        let Objects {
            resources, chunks, ..
        } = &mut self.objects;
        let objects = self
            .released
            .resources
            .drain(..)
            .filter_map(|id| resources.remove(&id));
        let chunks = self
            .released
            .chunks
            .drain(..)
            .filter_map(|chunk| chunks.remove(&(chunk.memory, chunk.offset)));
        sender.leaving.extend(
            objects
                .map(Garbage::Object)
                .chain(chunks.map(Garbage::Chunk)),
        );
    }

    fn seal(&mut self, sender: &mut Sender) -> Result<()> {
        sender
            .finished
            .drain(..)
            .for_each(|batch| self.model.recycle(batch));
        self.model.seal(&mut self.objects)?;
        sender
            .unsent
            .extend(std::iter::from_fn(|| self.model.take_batch()));
        Ok(())
    }

    /// Follows a seal. Prepared command buffers may use any block, so those wait for the submission.
    fn hand_over(&mut self, sender: &mut Sender) {
        self.release(sender);
        if !self.model.is_prepared() {
            sender
                .leaving
                .extend(self.objects.blocks.drain(..).map(Garbage::Block));
        }
    }
}

pub(crate) struct Shared {
    pub vulkan: Arc<Vulkan>,
    pub sparse_memory: SparseMemory,
    timelines: Arc<Timelines>,
    sender: Mutex<Sender>,
    state: Mutex<State>,
    /// The thread that is inside a caller's submit closure, and so holds the sender.
    submitter: Mutex<Option<ThreadId>>,
}

impl Shared {
    pub fn new(vulkan: Vulkan, one_bind_per_tile: bool) -> Result<Self> {
        let vulkan = Arc::new(vulkan);
        let timelines = Arc::new(Timelines::new(&vulkan)?);
        let mut model = Model::default();
        model.one_bind_per_tile =
            one_bind_per_tile || vulkan.quirks.contains(&Quirk::NoMergedBinds);
        let objects = Objects {
            vulkan: Arc::clone(&vulkan),
            resources: HashMap::new(),
            zero_tile: None,
            chunks: HashMap::new(),
            uploads: Arena::new(MemoryLocation::CpuToGpu),
            read_backs: Arena::new(MemoryLocation::GpuToCpu),
            temporaries: Arena::new(MemoryLocation::GpuOnly),
            zeros: None,
            blocks: Vec::new(),
        };
        Ok(Self {
            sparse_memory: SparseMemory::choose(&vulkan)?,
            sender: Mutex::new(Sender::new(&vulkan, &timelines)?),
            state: Mutex::new(State {
                model,
                objects,
                decoded: Decoded::default(),
                commands: Commands::default(),
                recorder: Recorder::default(),
                released: Released::default(),
            }),
            submitter: Mutex::new(None),
            timelines,
            vulkan,
        })
    }

    /// The state, unless the device is lost.
    pub fn state(&self) -> Result<MutexGuard<'_, State>> {
        self.vulkan.alive()?;
        Ok(self.state_even_if_lost())
    }

    pub fn state_even_if_lost(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Sends all pending work, and returns with the sender still locked.
    pub fn flush(&self) -> Result<MutexGuard<'_, Sender>> {
        let inside =
            lock(&self.submitter).is_some_and(|thread| thread == std::thread::current().id());
        require(
            !inside,
            Argument::new("submit"),
            "may not flush, submit or read back on its own device",
        )?;
        let mut sender = lock(&self.sender);
        let mut state = self.state()?;
        state.seal(&mut sender)?;
        // A dropped resource leaves the page table only now, and may leave rendered tiles to save.
        state.release(&mut sender);
        state.seal(&mut sender)?;
        state.hand_over(&mut sender);
        state.objects.arenas().into_iter().for_each(Arena::age);
        drop(state);
        sender.send()?;
        sender.collect()?;
        Ok(sender)
    }

    /// Flushes, then lets `submit` send the prepared command buffers.
    pub fn submit(
        &self,
        queue: vk::Queue,
        submit: impl FnOnce(&Submission, &mut Vec<vk::CommandBufferSubmitInfo<'static>>) -> VkResult<()>,
    ) -> Result<SyncPoint> {
        let mut sender = self.flush()?;
        {
            // Other threads may have made calls meanwhile, which were checked as coming first.
            let mut state = self.state()?;
            state.seal(&mut sender)?;
            state.model.submitted();
            state.hand_over(&mut sender);
        }
        sender.retry_expected = true;
        sender.send()?;

        struct Inside<'a>(&'a Mutex<Option<ThreadId>>);
        impl Drop for Inside<'_> {
            fn drop(&mut self) {
                *lock(self.0) = None;
            }
        }
        *lock(&self.submitter) = Some(std::thread::current().id());
        let _inside = Inside(&self.submitter);
        let mut infos = std::mem::take(&mut sender.buffer_infos);
        let result = sender.submit(queue, |submission| submit(submission, &mut infos));
        sender.buffer_infos = infos;
        result?;
        sender.retry_expected = false;
        // The work is sent. A failure here only puts off freeing, and the next call reports a loss.
        let _ = sender.collect();
        Ok(sender.sent)
    }

    pub fn wait(&self, point: SyncPoint, timeout: Duration) -> Result<bool> {
        self.vulkan.alive()?;
        let reached = self.timelines.wait(point, timeout)?;
        self.reclaim();
        Ok(reached)
    }

    /// Frees what can be freed without touching a queue. A flush that is under way does it anyway.
    pub fn reclaim(&self) {
        let mut sender = match self.sender.try_lock() {
            Ok(sender) => sender,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return,
        };
        self.state_even_if_lost().release(&mut sender);
        let _ = sender.collect();
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // Unsent work is dropped, since nothing is left that could see its results. A wait can fail
        // for lack of memory, and destroying what the GPU still uses would be worse than trying again.
        let mut sender = lock(&self.sender);
        for _ in 0..100 {
            let relayed = sender.relay();
            match relayed.and_then(|()| self.timelines.wait(sender.sent, Duration::MAX)) {
                Ok(true) | Err(Error::DeviceLost) => break,
                _ => std::thread::sleep(Duration::from_millis(1)),
            }
        }
        if self.vulkan.quirks.contains(&Quirk::LateSemaphoreUse) {
            for queue in [self.vulkan.queue, self.vulkan.sparse_queue] {
                // SAFETY: the queues are ours while the last handle is dropped.
                let _ = unsafe { self.vulkan.device.queue_wait_idle(queue.raw) };
            }
        }
    }
}
