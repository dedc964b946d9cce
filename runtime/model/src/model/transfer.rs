//! The one engine behind every copy, upload and read-back.
//!
//! A copy is cut into *pieces* that lie in one tile at each end. A piece into a NULL tile is dropped,
//! and one out of a NULL tile copies zeros, so the driver never sees a NULL tile. A piece whose
//! source the call overwrites goes through a temporary. Pieces that write one slot through several
//! mappings go in *rounds*, with barriers between them, so that the last one wins.

use std::ops::Range;

use ash::vk;

use super::repair::Repairs;
use super::touch::Touch;
use super::{Host, Model};
use crate::TILE_BYTES;
use crate::access::Access;
use crate::commands::{Bytes, End, Linear};
use crate::error::{Argument, Error, Result, require};
use crate::hash::{Map, Set};
use crate::hazards::BufferUse;
use crate::ids::ResourceId;
use crate::pools::Slot;
use crate::rules::{Contents, Dimension, Write};
use crate::table::{Flag, Place};
use crate::texels::TexelBox;
use crate::tiling::Tiling;

/// One side of a copy.
#[derive(Clone, Copy, Debug)]
pub(super) enum Side {
    Tiled(ResourceId, TexelBox),
    Linear(Linear),
}

impl Side {
    /// The part that is `extent` large and lies `by` from the corner.
    fn part(self, tiling: &Tiling, by: [u64; 3], extent: [u64; 3]) -> Self {
        match self {
            Self::Linear(linear) => Self::Linear(linear.moved(tiling.span(by))),
            Self::Tiled(id, texels) => {
                let offset = [0, 1, 2].map(|axis| texels.offset[axis] + by[axis]);
                Self::Tiled(
                    id,
                    TexelBox {
                        offset,
                        extent,
                        ..texels
                    },
                )
            }
        }
    }

    /// Cuts a copy of `extent` where this side's tiles meet, into distances from the corner and extents.
    fn cells(
        self,
        tiling: &Tiling,
        extent: [u64; 3],
    ) -> impl Iterator<Item = ([u64; 3], [u64; 3])> {
        let (offset, shape) = match self {
            Self::Tiled(_, texels) => (texels.offset, tiling.shape),
            Self::Linear(_) => ([0; 3], [u32::MAX; 3]),
        };
        let cells = TexelBox {
            subresource: 0,
            offset,
            extent,
        }
        .cells(shape);
        cells.map(move |cell| {
            (
                [0, 1, 2].map(|axis| cell.offset[axis] - offset[axis]),
                cell.extent,
            )
        })
    }
}

#[derive(Clone, Debug)]
struct Piece {
    /// `None` for zeros.
    from: Option<Side>,
    to: Side,
    extent: [u64; 3],
    /// The touches of each end.
    reads: Range<usize>,
    writes: Range<usize>,
    round: u32,
    staged: bool,
}

/// The lists that one call works in.
#[derive(Debug, Default)]
pub(super) struct Work {
    pub touches: Vec<Touch>,
    pub repairs: Repairs,
    pub slots: Set<Slot>,
    /// One touch of each slot.
    pub by_slot: Map<Slot, Touch>,
    pieces: Vec<Piece>,
    /// The last mapping to write each slot, its round, and the bounds of all writes in the tile.
    writers: Map<Slot, (Place, u32, Option<TexelBox>)>,
}

impl Work {
    pub fn clear(&mut self) {
        self.touches.clear();
        self.repairs.clear();
        self.slots.clear();
        self.by_slot.clear();
        self.pieces.clear();
        self.writers.clear();
    }
}

impl Model {
    /// Cuts one checked copy into pieces. `contents` is what a linear source holds.
    pub(super) fn cut(
        &self,
        work: &mut Work,
        tiling: &Tiling,
        from: Side,
        to: Side,
        extent: [u64; 3],
        contents: impl Fn() -> Contents,
    ) -> Result<()> {
        if extent.contains(&0) {
            return Ok(());
        }
        for (by, extent) in to.cells(tiling, extent) {
            let (from, to) = (from.part(tiling, by, extent), to.part(tiling, by, extent));
            let Some(writes) = self.touch_side(work, to, Access::TRANSFER_WRITE)? else {
                continue;
            };
            let mut written = None;
            for (by, extent) in from.cells(tiling, extent) {
                let (from, to) = (from.part(tiling, by, extent), to.part(tiling, by, extent));
                let reads = self.touch_side(work, from, Access::TRANSFER_READ)?;
                let read = match (&reads, from) {
                    (None, _) => Contents::Zeros,
                    (_, Side::Linear(_)) => contents(),
                    (Some(reads), _) => self.pools[work.touches[reads.start].slot].contents,
                };
                written = match written {
                    None => Some(read),
                    Some(Contents::Zeros) if read == Contents::Zeros => written,
                    Some(_) => Some(Contents::Any),
                };
                let from = reads.is_some().then_some(from);
                let (reads, writes) = (reads.unwrap_or_default(), writes.clone());
                work.pieces.push(Piece {
                    from,
                    to,
                    extent,
                    reads,
                    writes,
                    round: 0,
                    staged: false,
                });
            }
            work.touches[writes]
                .iter_mut()
                .for_each(|touch| touch.contents = written.unwrap_or_default());
        }
        Ok(())
    }

    /// Lists the touches of a side that lies in one tile or one tail. `None` if that is NULL.
    fn touch_side(
        &self,
        work: &mut Work,
        side: Side,
        access: Access,
    ) -> Result<Option<Range<usize>>> {
        let start = work.touches.len();
        let Side::Tiled(id, texels) = side else {
            return Ok(Some(start..start));
        };
        let tiling = &self.resources[id.0].tiling;
        let flags: &[Flag] = if access.writes() {
            &[Flag::Mapped, Flag::Stale]
        } else {
            &[Flag::Mapped]
        };
        self.touch(
            &mut work.touches,
            id,
            (tiling.box_runs(texels), Some(texels)),
            flags,
            access,
        );

        let needed = match tiling.tail {
            Some(tail) if tiling.is_packed_mip(texels.subresource) => {
                tail.bytes.div_ceil(TILE_BYTES) as u32
            }
            _ => 1,
        };
        let binds = |touch: &&Touch| {
            !touch.slot.is_null() && tiling.place_in_tail(touch.place.tile).unwrap_or(0) < needed
        };
        let mapped = work.touches[start..].iter().filter(binds).count() as u32;
        require(
            mapped == 0 || mapped == needed,
            Argument::new("resource"),
            "has only some of the tiles of its packed mips mapped",
        )?;
        Ok((mapped > 0).then_some(start..work.touches.len()))
    }

    /// Runs the pieces that were [`cut`](Self::cut). `buffer` is the caller's, if one is involved.
    pub(super) fn transfer(
        &mut self,
        host: &mut dyn Host,
        work: &mut Work,
        tiling: &Tiling,
        buffer: Option<BufferUse>,
    ) -> Result<()> {
        for touch in &work.touches {
            self.plan_read(&mut work.repairs, touch)?;
        }
        self.plan_discards(&mut work.repairs, &work.touches);
        if self.prepared {
            let written = |place: &Place| {
                let slot = self.slot(&self.resources[place.resource.0], place.tile);
                !slot.is_null() && self.hazards.written_unsubmitted(slot)
            };
            if let Some(place) = work
                .touches
                .iter()
                .map(|touch| touch.place)
                .chain(work.repairs.places())
                .find(written)
            {
                return Err(Error::NotSubmitted {
                    tile: self.named(place),
                });
            }
        }
        if work.pieces.iter().any(|piece| !piece.writes.is_empty()) && work.touches.len() > 1 {
            order_pieces(work, tiling);
        }
        let (mut staged_bytes, mut zeros) = (0, Bytes::default());
        for piece in &mut work.pieces {
            piece.staged |= is_misaligned(piece, tiling);
            if piece.staged {
                tiling.require_single_sampled("a copy whose source and destination overlap")?;
                staged_bytes += Bytes::padded(tiling.span(piece.extent).iter().product());
            }
            if piece.from.is_none() {
                tiling.require_single_sampled("a copy out of a NULL tile")?;
                zeros = host.zeros()?;
            }
            // The Khronos layer takes a read-back to write the gaps between its rows as well, so
            // rows that come from a buffer go into such gaps only after a barrier.
            if let Side::Linear(to) = piece.to
                && to.row_pitch != tiling.span(piece.extent)[0]
                && tiling.dimension != Dimension::Buffer
            {
                piece.round = (piece.staged || piece.from.is_none()).into();
            }
        }
        if work.pieces.iter().any(|piece| piece.round > 0) {
            work.pieces.sort_by_key(|piece| piece.round);
        }
        let room = if staged_bytes > 0 {
            host.temporary(staged_bytes)?
        } else {
            Bytes::default()
        };
        self.provide(host, &mut work.repairs)?;

        if !work.repairs.is_empty() {
            self.repair_in_batch(&mut work.repairs);
        }
        if !work.pieces.is_empty() {
            let slots = work.touches.iter().filter(|touch| !touch.slot.is_null());
            self.open.after.open();
            if self.transfers.admit(
                slots.map(|touch| (touch.slot, touch.access.writes())),
                buffer,
            ) {
                self.open.after.transfer_barrier();
            }
            self.record_pieces(&work.pieces, tiling, room, zeros);
        }
        for touch in work.touches.iter().filter(|touch| !touch.slot.is_null()) {
            self.table.set(touch.node, Flag::Touched, true);
        }
        self.wrote_all(work, |_| Write::Copy);
        Ok(())
    }

    fn record_pieces(&mut self, pieces: &[Piece], tiling: &Tiling, room: Bytes, zeros: Bytes) {
        let commands = &mut self.open.after;
        let end = |side: Side| match side {
            Side::Linear(linear) => End::Linear(linear),
            Side::Tiled(id, texels) => self.resources[id.0].end(&texels),
        };
        let linear =
            |start: Bytes, piece: &Piece| End::Linear(Linear::tight(start, tiling, piece.extent));
        let source = |piece: &Piece| piece.from.map_or(linear(zeros, piece), end);
        let stage = |room: &mut Bytes, piece: &Piece| {
            linear(room.take(tiling.span(piece.extent).iter().product()), piece)
        };

        let mut saved = room;
        for piece in pieces.iter().filter(|piece| piece.staged) {
            commands.copy(
                tiling,
                source(piece),
                stage(&mut saved, piece),
                piece.extent,
            );
        }
        let mut barrier = saved != room;
        let mut saved = room;
        for round in pieces.chunk_by(|a, b| a.round == b.round) {
            if std::mem::replace(&mut barrier, true) {
                commands.transfer_barrier();
            }
            for piece in round {
                let from = if piece.staged {
                    stage(&mut saved, piece)
                } else {
                    source(piece)
                };
                commands.copy(tiling, from, end(piece.to), piece.extent);
            }
        }
    }
}

/// Drops the pieces that a later one overwrites, puts the rest into rounds, and stages those whose
/// source is written.
fn order_pieces(work: &mut Work, tiling: &Tiling) {
    let Work {
        pieces,
        touches,
        writers,
        by_slot,
        ..
    } = work;
    let mapped = |range: &Range<usize>| {
        touches[range.clone()]
            .iter()
            .filter(|touch| !touch.slot.is_null())
    };
    // A box within its tile. Packed mips have no such thing.
    let local = |side: Side, touch: &Touch| match side {
        Side::Tiled(_, texels) if !touch.packed => {
            let offset = [0, 1, 2].map(|axis| texels.offset[axis] % u64::from(tiling.shape[axis]));
            Some(TexelBox {
                subresource: 0,
                offset,
                ..texels
            })
        }
        _ => None,
    };

    for touch in pieces
        .iter()
        .flat_map(|piece| mapped(&piece.writes))
        .filter(|touch| touch.fills)
    {
        by_slot.insert(touch.slot, *touch);
    }
    pieces.retain(|piece| {
        let overwritten = |touch: &Touch| {
            let later = |last: &Touch| last.place.tile > touch.place.tile;
            !touch.packed && by_slot.get(&touch.slot).is_some_and(later)
        };
        !mapped(&piece.writes).any(overwritten)
    });

    for piece in pieces.iter_mut() {
        let round = |touch: &Touch| {
            writers
                .get(&touch.slot)
                .map_or(0, |last| last.1 + u32::from(last.0 != touch.place))
        };
        piece.round = mapped(&piece.writes).map(round).max().unwrap_or(0);
        for touch in mapped(&piece.writes) {
            let mut bounds = local(piece.to, touch);
            if let Some(&(.., earlier)) = writers.get(&touch.slot) {
                bounds = bounds.zip(earlier).map(|(a, b)| a.hull(&b));
            }
            writers.insert(touch.slot, (touch.place, piece.round, bounds));
        }
    }
    let written_mip = match (pieces.first(), pieces.last()) {
        (
            Some(Piece {
                to: Side::Tiled(_, first),
                ..
            }),
            Some(Piece {
                to: Side::Tiled(_, last),
                ..
            }),
        ) if first.subresource == last.subresource => Some(first.hull(last)),
        _ => None,
    };
    for piece in pieces.iter_mut() {
        let Some(from @ Side::Tiled(_, texels)) = piece.from else {
            continue;
        };
        piece.staged = mapped(&piece.reads).any(|touch| {
            match (writers.get(&touch.slot), local(from, touch)) {
                (None, _) => false,
                (Some((.., Some(bounds))), Some(read)) => bounds.overlaps(&read),
                (Some(&(writer, 0, _)), None) if writer == touch.place => {
                    written_mip.is_none_or(|written| written.overlaps(&texels))
                }
                _ => true,
            }
        });
    }
}

/// Vulkan wants a multiple of 4 for the buffer offset of a depth copy, but none between buffers.
fn is_misaligned(piece: &Piece, tiling: &Tiling) -> bool {
    let misaligned =
        |side: Side| matches!(side, Side::Linear(linear) if linear.start.offset % 4 != 0);
    tiling.info.aspect == vk::ImageAspectFlags::DEPTH
        && piece
            .from
            .is_some_and(|from| misaligned(from) || misaligned(piece.to))
}
