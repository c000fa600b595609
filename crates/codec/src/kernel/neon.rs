//! The 64-bit Arm back end. NEON has 32 registers of 16 bytes, and a table look-up for the shuffle.

use std::arch::aarch64::*;
use std::arch::is_aarch64_feature_detected;

use super::backend::{Backend, Task};
use super::simd::{self, Multiply, NIBBLE_PRODUCTS, Shuffle, Vector};

pub(super) fn available() -> impl Iterator<Item = Backend> {
    is_aarch64_feature_detected!("neon").then_some(Backend { name: "neon", run: neon }).into_iter()
}

#[target_feature(enable = "neon")]
unsafe fn neon(task: &Task) {
    // SAFETY: the caller vouches for the task, and for the feature enabled above.
    unsafe { simd::run::<uint8x16_t, Shuffle, 4, 4, 2>(task) }
}

impl Vector for uint8x16_t {
    const BYTES: usize = size_of::<uint8x16_t>();

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller vouches for the instruction.
        unsafe { vdupq_n_u8(0) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller vouches for the instruction and the bytes.
        unsafe { vld1q_u8(from) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller vouches for the instruction and the bytes.
        unsafe { vst1q_u8(to, self) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller vouches for the instruction.
        unsafe { veorq_u8(self, other) }
    }
}

impl Multiply<uint8x16_t> for Shuffle {
    #[inline(always)]
    unsafe fn multiply(vector: uint8x16_t, coefficient: u8) -> uint8x16_t {
        let [low, high] = &NIBBLE_PRODUCTS[usize::from(coefficient)].0;
        // SAFETY: the caller vouches for the instructions, and each table has 16 bytes.
        unsafe {
            let low = vqtbl1q_u8(vld1q_u8(low.as_ptr()), vandq_u8(vector, vdupq_n_u8(0x0f)));
            let high = vqtbl1q_u8(vld1q_u8(high.as_ptr()), vshrq_n_u8::<4>(vector));
            veorq_u8(low, high)
        }
    }
}
