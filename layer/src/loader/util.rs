//! Locks that outlive a panic, and maps keyed by handles.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hash, Hasher};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

/// Locks a mutex, poisoned or not: a caught panic must not take every later call with it.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// As [`lock`], for reading.
pub fn read<T>(lock: &RwLock<T>) -> RwLockReadGuard<'_, T> {
    lock.read().unwrap_or_else(PoisonError::into_inner)
}

/// As [`lock`], for writing.
pub fn write<T>(lock: &RwLock<T>) -> RwLockWriteGuard<'_, T> {
    lock.write().unwrap_or_else(PoisonError::into_inner)
}

/// A hasher for handles and indices, which no adversary picks.
#[derive(Default)]
pub struct FastHasher(u64);

impl Hasher for FastHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u32(&mut self, word: u32) {
        self.write_u64(word.into());
    }

    fn write_usize(&mut self, word: usize) {
        self.write_u64(word as u64);
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = (self.0 ^ word)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(26);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// A hash map with [`FastHasher`].
pub type FastMap<K, V> = HashMap<K, V, BuildHasherDefault<FastHasher>>;

/// A map that threads share. Values are cloned out, so no lock outlives a call.
pub struct Handles<K, V>(RwLock<FastMap<K, V>>);

impl<K, V> Default for Handles<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> Handles<K, V> {
    pub const fn new() -> Self {
        Self(RwLock::new(HashMap::with_hasher(BuildHasherDefault::new())))
    }
}

impl<K: Hash + Eq, V: Clone> Handles<K, V> {
    pub fn get(&self, key: K) -> Option<V> {
        read(&self.0).get(&key).cloned()
    }

    pub fn insert(&self, key: K, value: V) {
        write(&self.0).insert(key, value);
    }

    /// Call this before the driver destroys the object: from then on another thread may be given
    /// the same handle.
    pub fn remove(&self, key: K) -> Option<V> {
        let mut map = write(&self.0);
        let value = map.remove(&key);
        if map.is_empty() {
            // A static map would otherwise leak when the loader unloads the library.
            map.shrink_to_fit();
        }
        value
    }

    pub fn retain(&self, mut keep: impl FnMut(&V) -> bool) {
        write(&self.0).retain(|_, value| keep(value));
    }

    pub fn values(&self) -> Vec<V> {
        read(&self.0).values().cloned().collect()
    }
}

/// Seeded numbers for fuzz tests, each below the bound that it is asked with.
#[cfg(test)]
pub fn random(mut state: u64) -> impl FnMut(usize) -> usize {
    move |bound| {
        state = state.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        (state >> 32) as usize % bound
    }
}
