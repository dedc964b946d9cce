//! Finds a layer's state from a dispatch key. Every hooked call does so, hence the first few
//! instances or devices are found with no lock and no reference count.

use std::sync::Arc;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

use super::util::Handles;

const FREE: usize = 0;

/// A map from dispatch keys.
pub struct Links<T> {
    all: Handles<usize, Arc<T>>,
    /// Some of the entries of `all`, which owns their values.
    quick: [(AtomicUsize, AtomicPtr<T>); 8],
}

impl<T> Links<T> {
    pub(super) const fn new() -> Self {
        Self {
            all: Handles::new(),
            quick: [const { (AtomicUsize::new(FREE), AtomicPtr::new(std::ptr::null_mut())) }; 8],
        }
    }

    pub(super) fn get(&self, key: usize) -> Option<Arc<T>> {
        self.all.get(key)
    }

    /// A key's value.
    ///
    /// # Safety
    /// The key is neither inserted nor removed while the result is in use.
    pub(super) unsafe fn borrow(&self, key: usize) -> Option<&T> {
        let value = match self.slot(key) {
            Some(slot) => slot.1.load(Ordering::Acquire),
            None => Arc::as_ptr(&self.get(key)?),
        };
        // SAFETY: `all` keeps the value until the key is removed.
        Some(unsafe { &*value })
    }

    fn slot(&self, key: usize) -> Option<&(AtomicUsize, AtomicPtr<T>)> {
        let mut slots = self.quick.iter();
        slots.find(|slot| key != FREE && slot.0.load(Ordering::Acquire) == key)
    }

    pub(super) fn insert(&self, key: usize, value: T) {
        // A program that leaks a device may be given its key again.
        self.remove(key);
        let value = Arc::new(value);
        let claim = |slot: &AtomicUsize| {
            slot.compare_exchange(FREE, key, Ordering::AcqRel, Ordering::Relaxed)
        };
        if let Some(slot) = self.quick.iter().find(|slot| claim(&slot.0).is_ok()) {
            slot.1
                .store(Arc::as_ptr(&value).cast_mut(), Ordering::Release);
        }
        self.all.insert(key, value);
    }

    pub(super) fn remove(&self, key: usize) -> Option<Arc<T>> {
        if let Some(slot) = self.slot(key) {
            slot.0.store(FREE, Ordering::Release);
        }
        self.all.remove(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn more_keys_than_slots_come_and_go() {
        let links = Links::new();
        // SAFETY: there is one thread.
        let find = |key| unsafe { links.borrow(key).copied() };
        (1..=20).for_each(|key| links.insert(key, key));
        (1..=20).step_by(2).for_each(|key| drop(links.remove(key)));
        for key in [4, 18, 21] {
            links.insert(key, 100);
        }
        for key in 0..=22 {
            let kept = (key % 2 == 0 && (1..=20).contains(&key)).then_some(key);
            let replaced = [4, 18, 21].contains(&key).then_some(100);
            assert_eq!(find(key), replaced.or(kept));
        }
    }
}
