//! The x86-64 back ends: two register widths, each with two ways to multiply.

use std::arch::x86_64::*;

use super::backend::{Backend, Task};
use super::simd::{self, Multiply, NIBBLE_PRODUCTS, Shuffle, Vector};
use crate::field::Gf256;

/// Fastest first.
pub(super) fn available() -> impl Iterator<Item = Backend> {
    let has_avx2 = is_x86_feature_detected!("avx2");
    let has_avx512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw");
    let has_gfni = is_x86_feature_detected!("gfni");
    let backend = |present: bool, name, run| present.then_some(Backend { name, run });
    [
        backend(has_avx512 && has_gfni, "avx512-gfni", avx512_gfni as _),
        backend(has_avx2 && has_gfni, "avx2-gfni", avx2_gfni as _),
        backend(has_avx512, "avx512", avx512 as _),
        backend(has_avx2, "avx2", avx2 as _),
    ]
    .into_iter()
    .flatten()
}

#[target_feature(enable = "avx512f,avx512bw,gfni")]
unsafe fn avx512_gfni(task: &Task) {
    // SAFETY: the caller vouches for the task, and for the features enabled above.
    unsafe { simd::run::<__m512i, Affine, 4, 4, 4>(task) }
}

#[target_feature(enable = "avx2,gfni")]
unsafe fn avx2_gfni(task: &Task) {
    // SAFETY: the caller vouches for the task, and for the features enabled above.
    unsafe { simd::run::<__m256i, Affine, 4, 2, 2>(task) }
}

#[target_feature(enable = "avx512f,avx512bw")]
unsafe fn avx512(task: &Task) {
    // SAFETY: the caller vouches for the task, and for the features enabled above.
    unsafe { simd::run::<__m512i, Shuffle, 4, 4, 2>(task) }
}

#[target_feature(enable = "avx2")]
unsafe fn avx2(task: &Task) {
    // SAFETY: the caller vouches for the task, and for the feature enabled above.
    unsafe { simd::run::<__m256i, Shuffle, 4, 2, 1>(task) }
}

/// Treats a product as an 8 × 8 bit matrix. GFNI's own multiplication has another polynomial.
struct Affine;

/// For each coefficient, the matrix in GF2P8AFFINEQB's layout: byte 7 − i marks the input bits
/// whose sum is output bit i.
pub(super) static BIT_MATRICES: [u64; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let coefficient = i / 64;
        let output_bit = i / 8 % 8;
        let input_bit = i % 8;
        let bit = Gf256::product(coefficient as u8, 1 << input_bit) >> output_bit & 1;
        table[coefficient] |= (bit as u64) << (8 * (7 - output_bit) + input_bit);
        i += 1;
    }
    table
};

/// The two widths differ only in the names of their intrinsics.
macro_rules! register {
    ($vector:ty {
        zero: $zero:ident, load: $load:ident, store: $store:ident, xor: $xor:ident, and: $and:ident,
        shift: $shift:ident, shuffle: $shuffle:ident, affine: $affine:ident,
        repeat_8: $repeat_8:ident, repeat_64: $repeat_64:ident, repeat_128: $repeat_128:ident,
    }) => {
        impl Vector for $vector {
            const BYTES: usize = size_of::<$vector>();

            #[inline(always)]
            unsafe fn zero() -> Self {
                // SAFETY: the caller vouches for the instruction.
                unsafe { $zero() }
            }

            #[inline(always)]
            unsafe fn load(from: *const u8) -> Self {
                // SAFETY: the caller vouches for the instruction and the bytes.
                unsafe { $load(from.cast()) }
            }

            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                // SAFETY: the caller vouches for the instruction and the bytes.
                unsafe { $store(to.cast(), self) }
            }

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller vouches for the instruction.
                unsafe { $xor(self, other) }
            }

            #[inline(always)]
            fn prefetch(line: *const u8) {
                // Into level 2: blocks a page apart would evict each other from level 1.
                // SAFETY: every x86-64 CPU has the instruction, and it faults on no address.
                unsafe { _mm_prefetch::<_MM_HINT_T1>(line.cast()) }
            }
        }

        impl Multiply<$vector> for Shuffle {
            #[inline(always)]
            unsafe fn multiply(vector: $vector, coefficient: u8) -> $vector {
                let [low, high] = &NIBBLE_PRODUCTS[usize::from(coefficient)].0;
                // SAFETY: the caller vouches for the instructions, and each table has 16 bytes.
                unsafe {
                    let low = _mm_loadu_si128(low.as_ptr().cast());
                    let high = _mm_loadu_si128(high.as_ptr().cast());
                    let nibble = $repeat_8(0x0f);
                    let low = $shuffle($repeat_128(low), $and(vector, nibble));
                    let high = $shuffle($repeat_128(high), $and($shift::<4>(vector), nibble));
                    $xor(low, high)
                }
            }
        }

        impl Multiply<$vector> for Affine {
            #[inline(always)]
            unsafe fn multiply(vector: $vector, coefficient: u8) -> $vector {
                let matrix = BIT_MATRICES[usize::from(coefficient)];
                // SAFETY: the caller vouches for the instructions.
                unsafe { $affine::<0>(vector, $repeat_64(matrix as i64)) }
            }
        }
    };
}

register!(__m256i {
    zero: _mm256_setzero_si256,
    load: _mm256_loadu_si256,
    store: _mm256_storeu_si256,
    xor: _mm256_xor_si256,
    and: _mm256_and_si256,
    shift: _mm256_srli_epi16,
    shuffle: _mm256_shuffle_epi8,
    affine: _mm256_gf2p8affine_epi64_epi8,
    repeat_8: _mm256_set1_epi8,
    repeat_64: _mm256_set1_epi64x,
    repeat_128: _mm256_broadcastsi128_si256,
});

register!(__m512i {
    zero: _mm512_setzero_si512,
    load: _mm512_loadu_si512,
    store: _mm512_storeu_si512,
    xor: _mm512_xor_si512,
    and: _mm512_and_si512,
    shift: _mm512_srli_epi16,
    shuffle: _mm512_shuffle_epi8,
    affine: _mm512_gf2p8affine_epi64_epi8,
    repeat_8: _mm512_set1_epi8,
    repeat_64: _mm512_set1_epi64,
    repeat_128: _mm512_broadcast_i32x4,
});
