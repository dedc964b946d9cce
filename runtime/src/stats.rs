//! Counters of what the runtime has sent and what it holds.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Debug, Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    /// Returns the sum.
    pub fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Relaxed).wrapping_add(amount)
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn subtract(&self, amount: u64) {
        self.0.fetch_sub(amount, Relaxed);
    }
}

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// A snapshot of a device's counters. Work counts when it is sent or recorded, not when it is asked for.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Stats {
            /// Resource tiles that are mapped now.
            pub mapped_tiles: u64,
            $($(#[$doc])* pub $name: u64,)*
        }

        #[derive(Debug, Default)]
        pub(crate) struct Counters {
            $(pub $name: Counter,)*
        }

        impl Counters {
            pub fn snapshot(&self, mapped_tiles: u64) -> Stats {
                Stats { mapped_tiles, $($name: self.$name.get(),)* }
            }
        }
    };
}

counters! {
    /// Calls of `vkQueueBindSparse`.
    bind_calls,
    /// Entries in those calls.
    bind_entries,
    /// Submissions of the runtime's own command buffers.
    submissions,
    /// Pipeline barriers, in the runtime's command buffers and in the renderer's.
    barriers,
    /// Calls of `vkCmdClearAttachments`.
    clears,
    /// Rectangles in those calls.
    clear_rects,
    /// Regions in copy commands.
    copies,
    /// Bytes that have gone through temporaries: overlapping copies, and tiles preserved or carried.
    temporary_bytes,
    /// Bytes of memory that pools hold now.
    pool_bytes,
    /// Bytes of memory held now for uploads, read-backs, temporaries, metadata and the zero tile.
    internal_bytes,
    /// Bytes of sparse address space that resources take now.
    address_bytes,
}
