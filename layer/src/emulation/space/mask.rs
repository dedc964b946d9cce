//! A set of the bytes of one tile.

use std::ops::Range;

use super::geometry::{Cell, Part};
use crate::emulation::TILE;

const BITS: usize = u64::BITS as usize;

/// One bit for each byte. The empty set allocates nothing.
#[derive(Clone, Debug, Default)]
pub struct Mask(Vec<u64>);

impl Mask {
    fn words(&mut self) -> &mut [u64] {
        self.0.resize(TILE / BITS, 0);
        &mut self.0
    }

    /// The bytes of a part of a cell.
    pub fn of(cell: &Cell, part: &Part) -> Self {
        let mut mask = Self::default();
        let words = mask.words();
        for (_, Range { mut start, end }) in cell.rows(part) {
            while start < end {
                let count = (end - start).min(BITS - start % BITS);
                words[start / BITS] |= u64::MAX >> (BITS - count) << (start % BITS);
                start += count;
            }
        }
        mask
    }

    /// The bytes in which two tiles differ.
    pub fn differing(a: &[u8], b: &[u8]) -> Self {
        let word = |(a, b): (&[u8], &[u8])| match a == b {
            true => 0,
            false => a
                .iter()
                .zip(b)
                .rev()
                .fold(0, |word, (a, b)| word << 1 | u64::from(a != b)),
        };
        Self(a.chunks(BITS).zip(b.chunks(BITS)).map(word).collect())
    }

    /// All of each 32-bit word that has a byte in the set.
    pub fn in_words(&self) -> Self {
        let spread = |&bits: &u64| {
            ((bits | bits >> 1 | bits >> 2 | bits >> 3) & 0x1111_1111_1111_1111) * 0xf
        };
        Self(self.0.iter().map(spread).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub fn add(&mut self, other: &Self) {
        if !other.0.is_empty() {
            self.words()
                .iter_mut()
                .zip(&other.0)
                .for_each(|(a, b)| *a |= b);
        }
    }

    pub fn remove(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(a, b)| *a &= !b);
    }

    pub fn common(&self, other: &Self) -> Self {
        Self(self.0.iter().zip(&other.0).map(|(a, b)| a & b).collect())
    }

    /// Copies these bytes from one tile to another.
    pub fn copy(&self, from: &[u8], to: &mut [u8]) {
        for ((&word, from), to) in self
            .0
            .iter()
            .zip(from.chunks(BITS))
            .zip(to.chunks_mut(BITS))
        {
            match word {
                0 => {}
                u64::MAX => to.copy_from_slice(from),
                _ => (0..BITS)
                    .filter(|bit| word >> bit & 1 == 1)
                    .for_each(|bit| to[bit] = from[bit]),
            }
        }
    }
}
