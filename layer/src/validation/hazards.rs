//! The rules that one command can break: among its own tiles, and against their history.

use std::collections::BTreeSet;

use tilebind_model::rules::{Contents, compatible};

use super::cell::{Cell, Kind, Serial, Trace};
use super::clock::{Clock, Stamp};
use super::finding::{Fault, Findings, Party};
use super::mappings::Tile;
use super::memory::{MemoryId, Place};
use super::order::{Limit, QueueOrder};
use super::patch::{Patch, Remainder};
use super::tiling::Geometry;
use crate::track::sync::{Scope, WRITES};

/// With how many writes of the same command a touch is compared.
const MAX_RIVALS: usize = 512;

/// What a command does to one tile.
#[derive(Clone)]
pub struct Touch {
    pub trace: Trace,
    /// `None` for a tile that was unbound.
    pub place: Option<Place>,
    /// More than one tile maps the memory.
    pub shared: bool,
    pub contents: Contents,
}

/// The fault in one command's writing through one mapping and reaching another of the same cell.
fn clash(write: &Trace, other: &Trace) -> Option<Fault> {
    let (w, o) = (&write.by, &other.by);
    if write.mapping() == other.mapping() {
        return None;
    }
    if w.subpass.is_some() && o.subpass.is_some() && w.kind != Kind::Clear && o.kind != Kind::Fetch
    {
        let sure = write.cover.sure && other.cover.sure;
        return (sure || write.overlaps(other)).then_some(Fault::DuplicateInRenderArea);
    }
    let fault = match w.kind {
        Kind::Copy if o.only_reads() => Fault::CopyHiddenOverlap,
        Kind::Copy => Fault::CopyDuplicateDestination,
        Kind::Draw if o.access.reads() => Fault::FeedbackLoop,
        Kind::Draw => Fault::StorageDuplicate,
        Kind::Shader if o.kind != Kind::Draw => Fault::StorageDuplicate,
        _ => return None,
    };
    write.overlaps(other).then_some(fault)
}

/// Reports the clashes among one command's touches, and returns the cells that have one.
pub fn check_clashes<'a>(
    touches: impl Iterator<Item = &'a Touch>,
    findings: &mut Findings,
) -> BTreeSet<(MemoryId, u64)> {
    let shared = touches.filter(|touch| touch.shared);
    let mut shared: Vec<_> = shared
        .filter_map(|t| Some((t.place.as_ref()?, &t.trace)))
        .collect();
    let mut clashed = BTreeSet::new();
    if shared.iter().all(|(_, trace)| trace.by.only_reads()) {
        return clashed;
    }
    shared.sort_by_key(|(place, trace)| (place.cell(), trace.by.only_reads()));
    for group in shared.chunk_by(|a, b| a.0.cell() == b.0.cell()) {
        let rivals = |trace: &Trace| !trace.by.only_reads() && trace.by.kind != Kind::Clear;
        let writes = group
            .iter()
            .map(|touch| touch.1)
            .take_while(|trace| rivals(trace));
        for &(place, other) in group {
            let mut writes = writes.clone().take(MAX_RIVALS);
            if let Some((fault, write)) =
                writes.find_map(|write| Some((clash(write, other)?, write)))
            {
                findings.add(fault, [other.into(), write.into()], Some(place));
                clashed.insert(place.cell());
            }
        }
    }
    clashed
}

/// One touch, with all that it is judged against.
pub struct Case<'a> {
    pub touch: &'a Touch,
    pub tile: &'a Tile,
    pub cell: Option<&'a Cell>,
    /// See `Sparse::maybe_written`.
    pub maybe_written: Serial,
    pub queue: &'a QueueOrder,
    pub host: &'a Clock,
}

/// The latest change to a tile from outside: a bind, or the write that comes with the serial.
pub fn last_change<'a>(
    tile: &Tile,
    cell: Option<&'a Cell>,
    own: &Trace,
) -> (Serial, Option<&'a Trace>) {
    let write = cell.and_then(|cell| cell.foreign_write(own.mapping()));
    let write = write.filter(|write| write.by.serial > tile.bound);
    (write.map_or(tile.bound, |write| write.by.serial), write)
}

impl Case<'_> {
    pub fn check(&self, findings: &mut Findings) {
        let by = &self.touch.trace.by;
        if by.kind == Kind::Draw {
            self.check_stale(findings);
        }
        let Some(cell) = self.cell else {
            return;
        };
        self.check_order(cell, findings);
        if by.only_reads() && by.kind != Kind::Draw {
            self.check_rendered(cell, findings);
            self.check_compatible(cell, findings);
        }
    }

    fn report(
        &self,
        findings: &mut Findings,
        fault: Fault,
        other: Party,
        detail: impl FnOnce() -> String,
    ) {
        let parties = [(&self.touch.trace).into(), other];
        findings.explain(fault, parties, self.touch.place.as_ref(), detail);
    }

    /// Whether clears and copies through this mapping have covered `patch` since `serial`.
    fn rewritten(&self, serial: Serial, patch: &Patch) -> bool {
        let progress = self.tile.progress.as_deref();
        self.tile.refreshed >= serial
            || progress.is_some_and(|(since, left)| *since >= serial && !left.meets(patch))
    }

    fn check_stale(&self, findings: &mut Findings) {
        let Trace { by, cover } = &self.touch.trace;
        let (serial, write) = last_change(self.tile, self.cell, &self.touch.trace);
        // Without residency, nobody knows which other texels share a tile with the area.
        let patch = if by.tiling.residency {
            cover.patch.widened()
        } else {
            cover.patch
        };
        if !self.rewritten(serial, &patch) {
            let cause = write.map_or_else(|| Party::bind(&by.tiling, cover.tile), Party::from);
            self.report(findings, Fault::StaleRender, cause, || {
                "The tile was not cleared or copied to whole in between".into()
            });
        }
    }

    fn check_rendered(&self, cell: &Cell, findings: &mut Findings) {
        let read = &self.touch.trace;
        let shaded = self.tile.shaded.max(self.maybe_written);
        let mut draws = cell.rendered.iter().flat_map(|rendered| &rendered.traces);
        let draw = draws.find(|draw| {
            let common = draw
                .cover
                .patch
                .common(&read.cover.patch)
                .filter(|_| draw.comparable(read));
            draw.mapping() != read.mapping()
                && draw.overlaps(read)
                && shaded < draw.by.serial
                && !self.rewritten(draw.by.serial, &common.unwrap_or(read.cover.patch))
        });
        if let Some(draw) = draw {
            self.report(findings, Fault::RenderedAliasRead, draw.into(), String::new);
        }
    }

    fn check_compatible(&self, cell: &Cell, findings: &mut Findings) {
        let read = &self.touch.trace;
        let format = |trace: &Trace| trace.by.tiling.format(trace.cover.tile);
        let data = cell.foreign_data(read);
        for (write, contents) in data.filter(|(write, _)| write.by.serial > self.maybe_written) {
            let (writer, reader) = (format(write), format(read));
            if let Err(why) = compatible(&writer, *contents, &reader) {
                return self.report(findings, Fault::IncompatibleAlias, write.into(), || {
                    let name = |trace: &Trace| match trace.by.tiling.resource.image() {
                        Some(info) => format!("{:?}", info.format),
                        None => "bytes".into(),
                    };
                    format!(
                        "It is written as {} and read as {}: {why}",
                        name(write),
                        name(read)
                    )
                });
            }
        }
    }

    fn follows(&self, earlier: Stamp) -> bool {
        self.host.has(earlier) || self.queue.follows(earlier, self.touch.trace.by.stages)
    }

    fn check_order(&self, cell: &Cell, findings: &mut Findings) {
        let own = &self.touch.trace;
        // The attachments of one subpass are in rasterization order, or else a fault of their own.
        let apart = |other: &Trace| own.by.subpass.is_none() || other.by.subpass != own.by.subpass;
        let mut writes = cell.foreign_data(own).map(|write| &write.0);
        let write = writes.find(|write| apart(write) && !self.sees(cell, write));
        let read = || {
            let reads = cell
                .reads
                .iter()
                .filter(|read| !self.follows(read.trace.by.stamp()));
            let mut reads = reads.filter_map(|read| read.foreign(own.mapping()));
            reads.find(|read| apart(read) && read.overlaps(own))
        };
        if let Some(other) = write
            .cloned()
            .or_else(|| own.by.access.writes().then(read)?)
        {
            self.report(findings, Fault::MissingBarrier, (&other).into(), || {
                let (source, destination) = (other.by.scope(), own.by.scope());
                let queue = if other.by.lane == own.by.lane {
                    ""
                } else {
                    " on another queue"
                };
                format!(
                    "Nothing leads from {:?} in {:?}{queue} to {:?} in {:?}",
                    source.access, source.stages, destination.access, destination.stages
                )
            });
        }
    }

    /// Whether a memory dependency leads from a write to this touch.
    fn sees(&self, cell: &Cell, write: &Trace) -> bool {
        let (own, stamp) = (&self.touch.trace, write.by.stamp());
        if self.host.has(stamp) {
            return true;
        }
        // A write that follows a read of the data needs only to wait for that read.
        let read_since = |read: &Trace| read.by.serial > write.by.serial && read.overlaps(write);
        let read_since = own.by.access.writes() && cell.reads.iter().any(|r| read_since(&r.trace));
        let source = Scope::new(write.by.scope().stages, write.by.scope().access & WRITES);
        let destination = (!read_since).then(|| own.by.scope());
        self.follows(stamp)
            && self
                .queue
                .sees((stamp, source), destination, || coverage([write, own]))
    }
}

/// Follows how far barriers cover the bytes that two traces share. A barrier on either resource
/// will do, since it acts on the memory.
fn coverage(traces: [&Trace; 2]) -> impl FnMut(&Limit) -> bool {
    let mut left = None;
    move |limit| {
        let Some((resource, region)) = limit else {
            return true;
        };
        let mut covered = false;
        for trace in traces
            .into_iter()
            .filter(|trace| trace.mapping().0 == resource.id)
        {
            let [a, b] = traces.map(|trace| trace.cover.patch);
            let common = a.common(&b).filter(|_| traces[0].comparable(traces[1]));
            let needed = common.unwrap_or(trace.cover.patch);
            trace.by.tiling.cover(trace.cover.origin, region, |cover| {
                if trace.geometry() == Geometry::Bytes {
                    let left = left.get_or_insert_with(|| Remainder::new(vec![needed]));
                    left.cut(&cover.patch);
                    covered |= left.is_empty();
                } else {
                    covered |= cover.patch.meets(&needed);
                }
            });
        }
        covered
    }
}
