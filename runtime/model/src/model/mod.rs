//! One device's state, and the calls that change it.
//!
//! Every call checks first, then asks the [`Host`] for what it needs, and only then changes
//! anything. Its work lands in the *open batch*, which is one bind followed by commands. A mapping
//! change joins that bind, ahead of the commands, unless one of them uses the tile: then the batch
//! is *sealed* and a new one opens. The caller takes sealed batches and sends them in order.
//!
//! A renderer's command buffers are *prepared* from the first `prepare_` call until
//! [`Model::submitted`]. They come after the open batch.

mod batch;
mod contents;
mod copy;
mod lifetime;
mod mapping;
mod prepare;
mod query;
mod repair;
mod touch;
mod transfer;

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use ash::vk;
use slotmap::{DefaultKey, SlotMap};

pub use self::batch::Batch;
pub use self::copy::{BufferSide, Direction};
pub use self::lifetime::{Released, ResourceDesc};
pub use self::mapping::PoolRule;
pub use self::prepare::{Attachment, Use};
use crate::binds::Handle;
use crate::commands::{Bytes, End, Linear, Resting, Texels};
use crate::error::{Argument, Error, Result};
use crate::hash::Map;
use crate::hazards::{Hazards, Transfers};
use crate::ids::{PoolId, ResourceId, ResourceTile};
use crate::policy::StalePolicy;
use crate::pools::{Memory, Pools, Slot};
use crate::rules::TileFormat;
use crate::table::{Directory, Place, Table};
use crate::texels::TexelBox;
use crate::tiling::Tiling;

/// What the model needs from the device. A failure refuses the call that asked.
pub trait Host {
    /// Temporary memory, aligned to 16 bytes, that lasts until the work that uses it is done.
    fn temporary(&mut self, bytes: u64) -> Result<Bytes>;
    /// One tile of zeros to copy from.
    fn zeros(&mut self) -> Result<Bytes>;
    /// An attachment view of one mip and one layer.
    fn view(&mut self, resource: ResourceId, mip: u32, layer: u32) -> Result<vk::ImageView>;
}

/// The pools that a resource's tiles may point into.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pooled {
    Never,
    One(PoolId),
    Many,
}

#[derive(Debug)]
struct Resource {
    name: Arc<str>,
    tiling: Arc<Tiling>,
    handle: Handle,
    layout: vk::ImageLayout,
    target: bool,
    policy: StalePolicy,
    zeros: Option<Memory>,
    /// Bound once, before first use.
    metadata: Vec<vk::SparseMemoryBind>,
    directory: Directory,
    pooled: Pooled,
    /// The tile format of the standard tiles, then of each place in the tail.
    formats: Vec<u32>,
    /// For each layer, the packed mips that were refreshed since its tail last went stale.
    fresh_mips: Vec<u32>,
    /// The tiles that prepared command buffers write, or that the runtime reads in them.
    held: Vec<Range<u32>>,
    /// Its handle is gone. It lingers until no pending work needs it.
    dropped: bool,
}

impl Resource {
    fn format(&self, tile: u32) -> u32 {
        self.formats[self
            .tiling
            .place_in_tail(tile)
            .map_or(0, |place| place as usize + 1)]
    }

    fn resting(&self) -> Option<Resting> {
        let Handle::Image(image) = self.handle else {
            return None;
        };
        Some(Resting {
            image,
            aspect: self.tiling.info.aspect,
            layout: self.layout,
        })
    }

    /// The corner of `texels`, as one end of a copy.
    fn end(&self, texels: &TexelBox) -> End {
        match self.handle {
            Handle::Buffer(buffer) => End::Linear(Linear::tight(
                Bytes {
                    buffer,
                    offset: texels.offset[0],
                },
                &self.tiling,
                texels.extent,
            )),
            Handle::Image(image) => {
                let resting = Resting {
                    image,
                    aspect: self.tiling.info.aspect,
                    layout: self.layout,
                };
                End::Image(Texels::new(resting, &self.tiling, texels))
            }
        }
    }
}

/// The page tables, pools and pending work of one device.
#[derive(Debug, Default)]
pub struct Model {
    /// Whether each tile gets a bind entry of its own.
    pub one_bind_per_tile: bool,

    resources: SlotMap<DefaultKey, Resource>,
    pools: Pools,
    table: Table,
    /// The leaves that the live resources could have between them.
    reserved_leaves: u64,
    /// Tile format number `n` is at `n - 1`.
    formats: Vec<TileFormat>,
    format_numbers: HashMap<TileFormat, u32>,

    open: Batch,
    sealed: VecDeque<Batch>,
    spare_batches: Vec<Batch>,
    /// The images that the open batch must set up.
    new_images: Vec<ResourceId>,
    /// Rendered slots whose rendering mapping the open batch unbinds, and that mapping.
    orphans: Map<Slot, Place>,
    /// Since the last bind that waited, sealed work has used tiles unasked, in repairs or layout
    /// transitions. The caller cannot know of it, so a NO_OVERWRITE promise does not cover it.
    unasked_work: bool,
    /// The open batch or a prepared command buffer holds repairs.
    repairing: bool,
    /// The open batch holds a discard, which would harm a tile that is bound ahead of it.
    discarding: bool,
    /// A mapping has changed with no wait for the work before it.
    unordered_remap: bool,

    prepared: bool,
    /// The resources with held tiles.
    holders: Vec<ResourceId>,
    hazards: Hazards,
    transfers: Transfers,

    /// Dropped resources that are still in the page table.
    dropped: Vec<ResourceId>,
    /// Dropped resources that have left it.
    leaving: Vec<ResourceId>,

    // Kept from call to call for their allocations.
    changes: Vec<mapping::Change>,
    work: Option<Box<transfer::Work>>,
}

impl Model {
    fn resource(&self, name: &'static str, id: ResourceId) -> Result<&Resource> {
        match self.resources.get(id.0) {
            Some(resource) if !resource.dropped => Ok(resource),
            _ => Err(Error::Invalid {
                argument: Argument::new(name),
                reason: "is not a resource of this device",
            }),
        }
    }

    fn slot(&self, resource: &Resource, tile: u32) -> Slot {
        resource
            .directory
            .node(tile)
            .map_or(Slot::NULL, |node| self.table[node].slot)
    }

    fn named(&self, place: Place) -> ResourceTile {
        let resource = &self.resources[place.resource.0];
        ResourceTile {
            resource: place.resource,
            name: Arc::clone(&resource.name),
            coord: resource.tiling.coord(place.tile),
        }
    }

    /// Runs `call` with empty work lists.
    fn with_work<T>(&mut self, call: impl FnOnce(&mut Self, &mut transfer::Work) -> T) -> T {
        let mut work = self.work.take().unwrap_or_default();
        let result = call(self, &mut work);
        work.clear();
        self.work = Some(work);
        result
    }
}
