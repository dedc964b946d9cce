//! A map of islands that exists only where it is read.
//!
//! Heights are octaves of value noise. A mip leaves out the octaves that are finer than its texels,
//! so no mip needs another. The open sea is one flat colour.

use super::{Source, Texel};
use crate::scene::hash;

const SIDE: u32 = 16_384;
/// The coarsest octave has a period of 2 to this power.
const COARSEST: u32 = 12;

/// The colour at each height.
const RAMP: [(f32, [f32; 3]); 9] = [
    (-0.14, [16.0, 52.0, 104.0]),
    (-0.03, [34.0, 112.0, 164.0]),
    (0.0, [104.0, 196.0, 200.0]),
    (0.004, [226.0, 212.0, 160.0]),
    (0.03, [112.0, 160.0, 78.0]),
    (0.2, [48.0, 104.0, 58.0]),
    (0.36, [128.0, 112.0, 88.0]),
    (0.5, [150.0, 146.0, 142.0]),
    (0.56, [240.0, 242.0, 246.0]),
];

/// The picture that the demo shows when it is given none.
pub struct Terrain;

impl Source for Terrain {
    fn size(&self) -> [u32; 2] {
        [SIDE; 2]
    }

    fn read(&self, mip: u32, corner: [u32; 2], size: [u32; 2]) -> Vec<Texel> {
        // One more row and column, for the slopes.
        let [columns, rows] = [0, 1].map(|axis| {
            let texels = corner[axis]..=corner[axis] + size[axis];
            Vec::from_iter(
                texels.map(|texel| ((texel as f32 + 0.5) * (1 << mip) as f32).min(SIDE as f32)),
            )
        });
        let heights = heights(mip, &columns, &rows);
        let lines: Vec<_> = heights.chunks_exact(columns.len()).collect();
        let steepness = 260.0 / (1 << mip) as f32;
        let mut texels = Vec::with_capacity(heights.len());
        for pair in lines.windows(2) {
            let slopes = pair[0].iter().zip(&pair[1][1..]);
            texels.extend(slopes.map(|(&here, &next)| shade(here, (next - here) * steepness)));
        }
        texels
    }
}

fn heights(mip: u32, columns: &[f32], rows: &[f32]) -> Vec<f32> {
    let sink = |at: f32| (at / SIDE as f32 * 2.0 - 1.0).powi(4) * 0.8;
    let sunk: Vec<_> = columns.iter().map(|&x| sink(x)).collect();
    let mut heights = Vec::with_capacity(columns.len() * rows.len());
    for &y in rows {
        let base = 0.08 - sink(y);
        heights.extend(sunk.iter().map(|sunk| base - sunk));
    }
    for octave in (mip + 1).max(2)..=COARSEST {
        let amplitude = 0.55_f32.powi((COARSEST - octave) as i32);
        let cell = |&at: &f32| {
            // Offset, so that the lattices of the octaves do not line up.
            let at = at / (1 << octave) as f32 + octave as f32 * 0.37;
            let part = at.fract();
            (at as u32, part * part * (3.0 - 2.0 * part))
        };
        let cells: Vec<_> = columns.iter().map(cell).collect();
        let lattice_row = |y: u32| {
            let value = |x| (hash(x, y, octave) as f32 / u32::MAX as f32 - 0.5) * amplitude;
            Vec::from_iter(
                cells
                    .iter()
                    .map(|&(x, part)| mix(value(x), value(x + 1), part)),
            )
        };
        let (mut at, mut upper, mut lower) = (None, Vec::new(), Vec::new());
        for (line, (y, part)) in heights
            .chunks_exact_mut(columns.len())
            .zip(rows.iter().map(cell))
        {
            if at.replace(y) != Some(y) {
                (upper, lower) = (lattice_row(y), lattice_row(y + 1));
            }
            for (height, (&upper, &lower)) in line.iter_mut().zip(upper.iter().zip(&lower)) {
                *height += mix(upper, lower, part);
            }
        }
    }
    heights
}

fn mix(from: f32, to: f32, part: f32) -> f32 {
    from + (to - from) * part
}

fn shade(height: f32, slope: f32) -> Texel {
    let above = RAMP
        .iter()
        .position(|stop| height < stop.0)
        .unwrap_or(RAMP.len() - 1)
        .max(1);
    let ((low, from), (high, to)) = (RAMP[above - 1], RAMP[above]);
    let part = ((height - low) / (high - low)).clamp(0.0, 1.0);
    let light = if height > 0.0 {
        (1.0 + slope).clamp(0.5, 1.3)
    } else {
        1.0
    };
    let channel = |index: usize| (mix(from[index], to[index], part) * light) as u8;
    [channel(0), channel(1), channel(2), 255]
}
