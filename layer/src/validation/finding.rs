//! The faults that the layer knows, and their messages.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;

use super::cell::{Kind, Mapping, Trace, Use};
use super::memory::Place;
use super::tiling::{TileNumber, Tiling};
use crate::loader::messages::Message;
use crate::loader::util::FastMap;
use crate::track::ResourceId;

macro_rules! faults {
    ($($name:ident: $make:ident $id:literal, $what:literal, $cure:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Fault { $($name),* }

        impl Fault {
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub fn id(self) -> &'static str {
                match self { $(Self::$name => concat!("TILEBIND-", $id)),* }
            }

            fn message(self, facts: &str) -> Message {
                match self {
                    $(Self::$name => {
                        Message::$make(self.id(), format!("{}: {facts} Cure: {}.", $what, $cure))
                    })*
                }
            }
        }
    };
}

faults! {
    StaleRender: error "stale-render",
        "A draw renders to a stale tile",
        "clear the whole tile, or copy over all of it, through the attachment's own image \
         before the draw";
    DuplicateInRenderArea: error "duplicate-in-render-area",
        "Two tiles inside one render area share memory",
        "give each tile memory of its own, or leave one out of the render area";
    RenderedAliasRead: error "rendered-alias-read",
        "A rendered tile is read through another mapping",
        "read it through the mapping that rendered it, or first copy the whole tile from that \
         mapping to a buffer and from there to this one";
    MissingBarrier: error "missing-barrier",
        "Two mappings reach the same bytes with no dependency between them",
        "put a barrier between the two commands that has these stages and accesses as its source \
         and its destination, or a semaphore if they are on different queues";
    CopyHiddenOverlap: error "copy-hidden-overlap",
        "A copy's source and destination share memory",
        "copy through a temporary buffer, with a barrier between the two copies";
    CopyDuplicateDestination: warning "copy-duplicate-destination",
        "A copy's destination holds duplicates, which may be written in any order",
        "copy to only one of the duplicates, unless they all get the same data";
    StorageDuplicate: warning "storage-duplicate",
        "A shader may write a tile that it also reaches through a duplicate",
        "declare the view read-only, narrow it, or give each tile memory of its own";
    FeedbackLoop: error "feedback-loop",
        "A draw reads, through another mapping, memory that it renders to",
        "read from a copy in other memory, or leave the tile out of the view or the render area";
    IncompatibleAlias: error "incompatible-alias",
        "Data is read through an incompatible mapping",
        "rewrite the tile through the reading mapping first, or make the two resources compatible";
    BindRace: error "bind-race",
        "A tile is rebound with no order against work that uses it",
        "order the bind and the work with a semaphore whose stage mask takes in the work, or with \
         a wait on the host; sharing a queue does not order them";
    BindOverlap: error "bind-overlap",
        "One batch binds a range twice",
        "keep only the bind that should win, or use two batches with a semaphore between them";
    FreedMemory: error "freed-memory",
        "A tile is accessed whose memory was freed",
        "wait for the work that uses the tile, and unbind or rebind it, before its memory is freed";
    Unbound: error "unbound",
        "A resource is used before all that it needs is bound",
        "bind all of a resource that lacks the residency flag, and an image's metadata, \
         before the first use";
}

/// A command's part in a fault.
pub struct Party {
    command: &'static str,
    verb: &'static str,
    tiling: Arc<Tiling>,
    tile: TileNumber,
}

impl Party {
    pub fn new(
        command: &'static str,
        verb: &'static str,
        tiling: &Arc<Tiling>,
        tile: TileNumber,
    ) -> Self {
        Self {
            command,
            verb,
            tiling: tiling.clone(),
            tile,
        }
    }

    pub fn of(by: &Use, tile: TileNumber) -> Self {
        let verb = match by.kind {
            Kind::Draw => "renders to",
            _ if by.only_reads() => "reads",
            Kind::Clear | Kind::LoadClear if by.tiling.resource.image().is_some() => "clears",
            Kind::Shader => "may write",
            _ => "writes",
        };
        Self::new(by.command, verb, &by.tiling, tile)
    }

    pub fn bind(tiling: &Arc<Tiling>, tile: TileNumber) -> Self {
        Self::new("vkQueueBindSparse", "binds", tiling, tile)
    }

    fn mapping(&self) -> Mapping {
        (
            self.tiling.resource.id,
            self.tile / self.tiling.pages_per_cell(),
        )
    }
}

impl From<&Trace> for Party {
    fn from(trace: &Trace) -> Self {
        Self::of(&trace.by, trace.cover.tile)
    }
}

/// One fault, told by the first tile at which it was found.
pub struct Finding {
    pub fault: Fault,
    parties: [Party; 2],
    place: Option<Place>,
    detail: String,
    tiles: BTreeSet<Mapping>,
}

impl Finding {
    pub fn message(&self) -> Message {
        let [first, second] = self.parties.each_ref().map(|party| {
            format!(
                "{} {} {}",
                party.command,
                party.verb,
                party.tiling.describe(party.tile)
            )
        });
        let mut facts = format!("{first}, and {second}");
        // Writing to a string cannot fail.
        let _ = match &self.place {
            Some(place) => write!(facts, ", at {place}."),
            None => write!(facts, "."),
        };
        if !self.detail.is_empty() {
            let _ = write!(facts, " {}.", self.detail);
        }
        if self.tiles.len() > 1 {
            let _ = write!(facts, " {} tiles have this fault.", self.tiles.len());
        }
        let mut message = self.fault.message(&facts);
        message.objects.extend(
            self.parties
                .iter()
                .map(|party| party.tiling.resource.object()),
        );
        message
            .objects
            .dedup_by_key(|object| (object.kind, object.handle));
        message
            .objects
            .extend(self.place.iter().map(|place| place.memory.object()));
        message
    }
}

/// The findings of one Vulkan call: one for each fault between each pair of resources.
#[derive(Default)]
pub struct Findings {
    list: Vec<Finding>,
    index: FastMap<(Fault, ResourceId, ResourceId), usize>,
}

impl Findings {
    pub fn add(&mut self, fault: Fault, parties: [Party; 2], place: Option<&Place>) {
        self.explain(fault, parties, place, String::new);
    }

    /// Adds a fault at the tile of the first party, with a sentence of detail.
    pub fn explain(
        &mut self,
        fault: Fault,
        parties: [Party; 2],
        place: Option<&Place>,
        detail: impl FnOnce() -> String,
    ) {
        let [(a, tile), (b, _)] = parties.each_ref().map(Party::mapping);
        let index = *self
            .index
            .entry((fault, a.min(b), a.max(b)))
            .or_insert_with(|| {
                let (place, tiles) = (place.cloned(), BTreeSet::new());
                self.list.push(Finding {
                    fault,
                    parties,
                    place,
                    detail: detail(),
                    tiles,
                });
                self.list.len() - 1
            });
        self.list[index].tiles.insert((a, tile));
    }

    pub fn take(&mut self) -> Vec<Finding> {
        self.index.clear();
        std::mem::take(&mut self.list)
    }
}
