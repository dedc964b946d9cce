//! A global allocator that counts, for each thread. A test binary installs it to measure the runtime;
//! the drivers and layers have allocators of their own.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

/// What a thread has done with the heap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The number of allocations and reallocations.
    pub allocations: u64,
    /// Bytes allocated, less bytes freed.
    pub bytes: i64,
}

thread_local!(static USAGE: Cell<Usage> = const { Cell::new(Usage { allocations: 0, bytes: 0 }) });

/// The allocator.
pub struct Counting;

fn count(allocations: u64, bytes: i64) {
    let before = USAGE.get();
    USAGE.set(Usage {
        allocations: before.allocations + allocations,
        bytes: before.bytes + bytes,
    });
}

// SAFETY: every request goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(1, layout.size() as i64);
        // SAFETY: passed on to the caller.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(0, -(layout.size() as i64));
        // SAFETY: passed on to the caller.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// What this thread does with the heap during `body`.
pub fn measure(body: impl FnOnce()) -> Usage {
    let before = USAGE.get();
    body();
    let after = USAGE.get();
    Usage {
        allocations: after.allocations - before.allocations,
        bytes: after.bytes - before.bytes,
    }
}
