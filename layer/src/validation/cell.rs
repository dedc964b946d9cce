//! The history of one tile of memory, a *cell*. It outlives the mappings that made it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tilebind_model::rules::{Contents, Write};

use super::clock::{Clock, StageSet, Stamp};
use super::memory::MemoryId;
use super::patch::{Patch, Remainder};
use super::tiling::{Cover, Geometry, TileNumber, Tiling};
use crate::loader::util::FastMap;
use crate::track::sync::Scope;
use crate::track::{Access, ResourceId};

/// How many writes, and how many reads, a cell remembers.
const MAX_TRACES: usize = 256;

/// Counts the commands and the binds in the order of their replay.
pub type Serial = u64;

/// The way in which an access reaches memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Copy,
    /// A fill, or a clear by a command.
    Clear,
    LoadClear,
    /// Indices, vertices, indirect parameters or an input attachment.
    Fetch,
    Shader,
    Draw,
}

impl Kind {
    pub fn as_write(self) -> Write {
        match self {
            Self::Copy => Write::Copy,
            Self::Clear | Self::LoadClear => Write::Clear,
            Self::Fetch | Self::Shader => Write::Shader,
            Self::Draw => Write::Draw,
        }
    }
}

/// One access by one command, shared by all the tiles that it touches.
pub struct Use {
    pub command: &'static str,
    pub access: Access,
    pub tiling: Arc<Tiling>,
    pub kind: Kind,
    pub serial: Serial,
    /// For an attachment, the start of its subpass.
    pub subpass: Option<Serial>,
    pub lane: usize,
    pub stages: StageSet,
    /// Moves on when a later command repeats the same read.
    pub position: AtomicU64,
}

impl Use {
    pub fn stamp(&self) -> Stamp {
        Stamp {
            lane: self.lane,
            stages: self.stages,
            position: self.position.load(Ordering::Relaxed),
        }
    }

    pub fn scope(&self) -> Scope {
        self.access.scope
    }

    /// Whether it certainly takes in data. A shader that may write may as well not read.
    pub fn only_reads(&self) -> bool {
        !self.access.writes()
    }
}

/// A resource tile, as the way to a cell.
pub type Mapping = (ResourceId, TileNumber);

/// What one use does to one tile.
#[derive(Clone)]
pub struct Trace {
    pub by: Arc<Use>,
    pub cover: Cover,
}

impl Trace {
    pub fn mapping(&self) -> Mapping {
        (self.by.access.resource.id, self.cover.origin)
    }

    pub fn geometry(&self) -> Geometry {
        self.by.tiling.geometry(self.cover.tile)
    }

    pub fn comparable(&self, other: &Self) -> bool {
        self.mapping() == other.mapping() || self.geometry() == other.geometry()
    }

    /// Whether two traces in one cell certainly have a byte in common.
    pub fn overlaps(&self, other: &Self) -> bool {
        let (a, b) = (&self.cover, &other.cover);
        if self.comparable(other) {
            a.patch.meets(&b.patch)
        } else {
            a.whole && b.sure || b.whole && a.sure
        }
    }

    fn hides(&self, other: &Self) -> bool {
        self.cover.whole || self.cover.patch.contains(&other.cover.patch) && self.comparable(other)
    }
}

pub struct Read {
    pub trace: Trace,
    /// Another tile through which the same use reads the same bytes.
    twin: Option<Cover>,
}

impl Read {
    /// The read as it went through a mapping other than `mapping`.
    pub fn foreign(&self, mapping: Mapping) -> Option<Trace> {
        let own = self.trace.mapping() == mapping;
        let cover = if own { self.twin? } else { self.trace.cover };
        Some(Trace {
            by: self.trace.by.clone(),
            cover,
        })
    }
}

/// The draws whose results only their own mapping can read.
pub struct Rendered {
    /// One for each area, oldest first, all through one mapping.
    pub traces: Vec<Trace>,
    /// That mapping is no more.
    pub gone: bool,
}

#[derive(Default)]
pub struct Cell {
    /// How many tiles map it.
    pub mappings: u32,
    /// The writes that later ones have not hidden, oldest first.
    pub writes: Vec<(Trace, Contents)>,
    /// The reads since then that the host has not waited for.
    pub reads: Vec<Read>,
    pub rendered: Option<Rendered>,
    /// The latest write through a mapping other than that of the last of `writes`.
    previous: Option<Trace>,
}

/// The cells of each allocation that is alive, by offset.
pub type Cells = FastMap<MemoryId, FastMap<u64, Cell>>;

fn push_capped<T>(list: &mut Vec<T>, item: T) {
    if list.len() == MAX_TRACES {
        list.remove(0);
    }
    list.reserve_exact(usize::from(list.is_empty()));
    list.push(item);
}

impl Cell {
    /// The latest write through any other mapping.
    pub fn foreign_write(&self, mapping: Mapping) -> Option<&Trace> {
        let last = self.writes.last().map(|write| &write.0);
        last.filter(|last| last.mapping() != mapping)
            .or(self.previous.as_ref())
    }

    /// The writes through other mappings whose data `trace` reaches, newest first.
    pub fn foreign_data<'a>(
        &'a self,
        trace: &'a Trace,
    ) -> impl Iterator<Item = &'a (Trace, Contents)> {
        let mapping = trace.mapping();
        let oldest = self
            .writes
            .iter()
            .position(|write| write.0.mapping() != mapping);
        let writes = &self.writes[oldest.unwrap_or(self.writes.len())..];
        let mut left = (writes.len() > 1).then(|| Remainder::new(vec![trace.cover.patch]));
        writes.iter().rev().filter(move |(write, _)| {
            let mut reached = write.mapping() != mapping && write.overlaps(trace);
            if let Some(left) = &mut left {
                reached &= !left.is_empty();
                if write.comparable(trace) {
                    reached &= left.meets(&write.cover.patch);
                    left.cut(&write.cover.patch);
                }
            }
            reached
        })
    }

    /// What a copy takes from a patch of the cell.
    pub fn contents(&self, patch: &Patch, geometry: Geometry) -> impl Iterator<Item = Contents> {
        let reached =
            move |write: &Trace| write.geometry() != geometry || write.cover.patch.meets(patch);
        self.writes
            .iter()
            .filter(move |write| reached(&write.0))
            .map(|write| write.1)
    }

    pub fn read(&mut self, trace: Trace, host: &Clock) {
        if let Some(last) = self.reads.last_mut()
            && Arc::ptr_eq(&last.trace.by, &trace.by)
            && last.trace.cover.patch == trace.cover.patch
        {
            last.twin = Some(trace.cover);
            return;
        }
        self.reads.retain(|Read { trace: old, twin }| {
            let repeated = (old.mapping(), old.by.lane, old.by.stages)
                == (trace.mapping(), trace.by.lane, trace.by.stages)
                && trace.hides(old)
                && (twin.is_none() || old.by.access.region == trace.by.access.region);
            !repeated && !host.has(old.by.stamp())
        });
        push_capped(&mut self.reads, Read { trace, twin: None });
    }

    pub fn write(&mut self, trace: Trace, contents: Contents) {
        if let Some((last, _)) = self.writes.last()
            && last.mapping() != trace.mapping()
        {
            self.previous = Some(last.clone());
        }
        self.writes.retain(|(old, _)| !trace.hides(old));
        self.reads.retain(|old| !trace.hides(&old.trace));
        if trace.by.kind == Kind::Draw {
            let own = |old: &Trace| old.mapping() == trace.mapping() && !trace.hides(old);
            let mut traces = self.rendered.take().map(|r| r.traces).unwrap_or_default();
            traces.retain(own);
            push_capped(&mut traces, trace.clone());
            self.rendered = Some(Rendered {
                traces,
                gone: false,
            });
        } else if let Some(rendered) = &mut self.rendered
            && trace.by.kind.as_write().refreshes(true)
        {
            rendered
                .traces
                .retain(|old| old.mapping() != trace.mapping() || !trace.hides(old));
        }
        push_capped(&mut self.writes, (trace, contents));
    }

    /// Notes that the writes through `trace`'s mapping have now replaced all of the data.
    pub fn replaced(&mut self, trace: &Trace) {
        let mapping = trace.mapping();
        self.writes.retain(|(old, _)| old.mapping() == mapping);
        self.rendered.take_if(|rendered| {
            let own = rendered.traces.iter().all(|old| old.mapping() == mapping);
            let refreshes = trace.by.kind.as_write().refreshes(true);
            rendered.gone || !trace.by.tiling.is_target() || own && refreshes
        });
    }

    pub fn unmap(&mut self, mapping: Mapping) {
        self.mappings = self.mappings.saturating_sub(1);
        if let Some(rendered) = &mut self.rendered {
            rendered.gone |= rendered.traces.iter().any(|old| old.mapping() == mapping);
        }
    }
}
