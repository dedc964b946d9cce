//! Repeatable noise, for what a GPU leaves undefined.

/// Fills `bytes` from the SplitMix64 stream that `seed` and `stream` pick. No byte is zero, so
/// noise never passes for a NULL tile.
pub fn fill(bytes: &mut [u8], seed: u64, stream: u64) {
    let mut state = mix(mix(seed) ^ stream);
    for chunk in bytes.chunks_mut(8) {
        state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let word = mix(state) | 0x0101_0101_0101_0101;
        chunk.copy_from_slice(&word.to_le_bytes()[..chunk.len()]);
    }
}

fn mix(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}
