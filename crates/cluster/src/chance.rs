//! Numbers that look random, and follow from their seeds alone.

/// SplitMix64's finaliser.
pub fn scramble(mut value: u64) -> u64 {
    value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// Above 0, and at most 1.
pub fn uniform(scrambled: u64) -> f64 {
    ((scrambled >> 11) + 1) as f64 / (1u64 << 53) as f64
}
