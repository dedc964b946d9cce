//! Parts of a tile, as boxes that can be cut out of each other.

use std::array::from_fn;
use std::ops::Range;

const AXES: usize = 5;
/// A remainder in more pieces than this counts as empty.
const MAX_PIECES: usize = 512;

/// A box along x, y, z, level and layer. A buffer's tile has bytes along x and an image's has
/// blocks; only a tile of packed mips has more than one level or layer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Patch {
    start: [u32; AXES],
    end: [u32; AXES],
}

impl Patch {
    pub fn new([x, y, z]: [Range<u32>; 3], levels: Range<u32>, layers: Range<u32>) -> Self {
        Self {
            start: [x.start, y.start, z.start, levels.start, layers.start],
            end: [x.end, y.end, z.end, levels.end, layers.end],
        }
    }

    pub fn is_empty(&self) -> bool {
        (0..AXES).any(|axis| self.start[axis] >= self.end[axis])
    }

    pub fn common(&self, other: &Self) -> Option<Self> {
        let common = Self {
            start: from_fn(|axis| self.start[axis].max(other.start[axis])),
            end: from_fn(|axis| self.end[axis].min(other.end[axis])),
        };
        (!common.is_empty()).then_some(common)
    }

    pub fn meets(&self, other: &Self) -> bool {
        self.common(other).is_some()
    }

    pub fn contains(&self, other: &Self) -> bool {
        self.common(other) == Some(*other)
    }

    /// The whole of the subresources, or of the tile, that this patch is in.
    pub fn widened(mut self) -> Self {
        self.start[..3].fill(0);
        self.end[..3].fill(u32::MAX);
        self
    }
}

/// What is left of some patches after others were cut out.
#[derive(Clone, Debug)]
pub struct Remainder(Vec<Patch>);

impl Remainder {
    pub fn new(patches: Vec<Patch>) -> Self {
        Self(patches)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn meets(&self, patch: &Patch) -> bool {
        self.0.iter().any(|piece| piece.meets(patch))
    }

    pub fn cut(&mut self, hole: &Patch) {
        for index in (0..self.0.len()).rev() {
            let Some(hole) = self.0[index].common(hole) else {
                continue;
            };
            let mut rest = self.0.swap_remove(index);
            for axis in (0..AXES).rev() {
                let (mut below, mut above) = (rest, rest);
                (below.end[axis], above.start[axis]) = (hole.start[axis], hole.end[axis]);
                self.0
                    .extend([below, above].into_iter().filter(|p| !p.is_empty()));
                (rest.start[axis], rest.end[axis]) = (hole.start[axis], hole.end[axis]);
            }
        }
        if self.0.len() > MAX_PIECES {
            self.0.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_remainder_matches_a_grid_of_flags() {
        let mut seed = 1_u32;
        let mut span = || {
            seed = seed.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            let (a, b) = (seed >> 16 & 3, seed >> 24 & 3);
            a.min(b)..a.max(b) + 1
        };
        let point = |i: u32| {
            let at = |axis: u32| i >> (2 * axis) & 3..(i >> (2 * axis) & 3) + 1;
            Patch::new([at(0), at(1), 0..1], at(2), 0..1)
        };
        for _ in 0..50 {
            let mut left = [true; 64];
            let mut remainder = Remainder::new(vec![Patch::new([0..4, 0..4, 0..1], 0..4, 0..1)]);
            while left.contains(&true) {
                assert!(!remainder.is_empty());
                let hole = Patch::new([span(), span(), 0..1], span(), 0..1);
                remainder.cut(&hole);
                for (index, left) in (0..).zip(&mut left) {
                    *left &= !hole.contains(&point(index));
                    assert_eq!(remainder.meets(&point(index)), *left);
                }
            }
            assert!(remainder.is_empty());
        }
    }
}
