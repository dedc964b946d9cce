//! Whether a transfer writes zeros, a solid colour or anything else.
//!
//! The answer is in the command, in a staging buffer that the host can read, or in what an earlier
//! transfer left in the source. Data from anywhere else is taken to be anything.

use std::ops::Range;
use std::sync::Arc;

use ash::vk::{self, Handle};
use tilebind_model::rules::Contents;

use super::clock::{Clock, Stamp};
use super::memory::Allocations;
use crate::loader::util::FastMap;
use crate::track::flow::{Pitches, Store};

/// How many transfers into one dense resource are remembered.
const MAX_WRITES: usize = 64;

/// The less specific of two.
pub fn weaker(a: Contents, b: Contents) -> Contents {
    match (a, b) {
        (Contents::Zeros, other) | (other, Contents::Zeros) => other,
        (Contents::Solid, Contents::Solid) => Contents::Solid,
        _ => Contents::Any,
    }
}

/// A box of texels within the source of a copy from a buffer.
pub struct Window {
    pub pitches: Pitches,
    pub corner: [u32; 3],
    pub size: [u32; 3],
}

type Key = (vk::ObjectType, u64);

fn split(store: &Store) -> (Key, Range<u64>) {
    match store {
        Store::Bytes(buffer, bytes) => ((vk::ObjectType::BUFFER, buffer.as_raw()), bytes.clone()),
        Store::Image(image) => ((vk::ObjectType::IMAGE, image.as_raw()), 0..1),
    }
}

/// What dense resources hold.
pub struct Dense {
    allocations: Arc<Allocations>,
    /// The latest transfers into each, oldest first.
    writes: FastMap<Key, Vec<(Range<u64>, Contents, Stamp)>>,
}

impl Dense {
    pub fn new(allocations: Arc<Allocations>) -> Self {
        Self {
            allocations,
            writes: FastMap::default(),
        }
    }

    pub fn forget<H: Handle>(&mut self, handle: H) {
        self.writes.remove(&(H::TYPE, handle.as_raw()));
    }

    pub fn write(&mut self, store: &Store, contents: Contents, stamp: Stamp) {
        let (key, bytes) = split(store);
        let writes = self.writes.entry(key).or_default();
        writes.retain(|(old, ..)| old.start < bytes.start || bytes.end < old.end);
        if writes.len() == MAX_WRITES {
            writes.remove(0);
        }
        writes.push((bytes, contents, stamp));
    }

    /// What a copy reads from `store`, or from a window of it.
    pub fn read(&self, store: &Store, window: Option<Window>, host: &Clock) -> Contents {
        let (key, mut bytes) = split(store);
        if let Some(Window {
            pitches,
            corner,
            size,
        }) = &window
        {
            bytes.start = bytes.start.saturating_add(pitches.offset(*corner));
            bytes.end = bytes.start.saturating_add(pitches.span(*size));
        }
        let mut writes = self.writes.get(&key).into_iter().flatten();
        let written = writes.rfind(|(old, ..)| old.start < bytes.end && bytes.start < old.end);
        // Once the host has waited for a write, the memory itself is the better witness.
        let peeked = match store {
            Store::Bytes(buffer, _) if written.is_none_or(|write| host.has(write.2)) => {
                self.peek(*buffer, bytes, window)
            }
            _ => None,
        };
        peeked.or(written.map(|write| write.1)).unwrap_or_default()
    }

    fn peek(
        &self,
        buffer: vk::Buffer,
        bytes: Range<u64>,
        window: Option<Window>,
    ) -> Option<Contents> {
        let place = self.allocations.staging.get(buffer)?.plus(bytes.start);
        self.allocations.peek(&place, |all| {
            let run =
                |(start, length): (u64, u64)| all.get(start as usize..)?.get(..length as usize);
            let Some(Window { pitches, size, .. }) = window else {
                return Some(Contents::of(run((0, bytes.end - bytes.start))?, 1));
            };
            let block = run((0, pitches.block))?;
            for row in pitches.runs(size) {
                let row = run(row)?;
                if !row.starts_with(block) || Contents::of(row, block.len()) == Contents::Any {
                    return Some(Contents::Any);
                }
            }
            Some(Contents::of(block, block.len()))
        })
    }
}
