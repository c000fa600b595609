//! The data path: dot products over GF(2⁸), on the best instructions that the CPU has.
//!
//! A [`Program`] is a list of [`Step`]s. It checks the caller's buffers, and hands each step to a
//! back end as a [`Task`](backend::Task) of raw pointers. All of the crate's `unsafe` is in these modules.

#![allow(unsafe_code)]

mod backend;
mod dispatch;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod prefetch;
mod program;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod simd;
mod step;
mod terms;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use dispatch::kernel_name;
pub use program::Scratch;
pub(crate) use program::{Program, sub_chunk_bytes};
pub(crate) use step::{MAX_STEP_INPUTS, MAX_STEP_OUTPUTS, Place, Step};
