//! The data path: dot products over GF(2⁸), on the best instructions that the CPU has.
//!
//! A [`Program`] is a list of [`Step`]s. It checks the caller's buffers, and hands each step to a
//! back end as a [`Task`] of raw pointers. All of the crate's `unsafe` is in these modules.

#![allow(unsafe_code)]

#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod prefetch;
mod program;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
mod simd;
mod step;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

use crate::field::Gf256;
pub use program::Scratch;
pub(crate) use program::{Program, sub_chunk_bytes};
pub(crate) use step::{MAX_STEP_OUTPUTS, Place, Step};

const CACHE_LINE_BYTES: usize = 64;

/// One step on one block of bytes.
///
/// A task is *valid* if it has a pointer for each of the step's places, every input is readable and
/// every output writable for `bytes` bytes, and no output overlaps an input or another output.
struct Task<'a> {
    step: &'a Step,
    inputs: &'a [*const u8],
    outputs: &'a [*mut u8],
    bytes: usize,
    /// Blocks to prefetch meanwhile. They are never dereferenced, so any addresses will do.
    #[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), allow(dead_code))]
    upcoming: &'a [*const u8],
}

/// Made only after checking that the CPU has its instructions, so `run` needs just a valid task.
#[derive(Clone, Copy)]
struct Backend {
    name: &'static str,
    run: unsafe fn(&Task),
}

impl Backend {
    const PORTABLE: Backend = Backend { name: "portable", run: portable::run };

    /// The back ends that this CPU can run, fastest first. The portable one is always last.
    fn available() -> Vec<Backend> {
        #[cfg(target_arch = "x86_64")]
        let vectorised = x86::available();
        #[cfg(target_arch = "aarch64")]
        let vectorised = neon::available();
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let vectorised = std::iter::empty();
        vectorised.chain([Backend::PORTABLE]).collect()
    }

    fn best() -> Backend {
        static BEST: LazyLock<Backend> = LazyLock::new(|| Backend::choose(Backend::available()));
        *BEST
    }

    /// The first that multiplies correctly. A virtual CPU can announce an instruction and get it
    /// wrong, as Bochs 2.7 does GFNI, and wrong parity would go unnoticed until it was needed.
    fn choose(candidates: Vec<Backend>) -> Backend {
        let mut sound = candidates.into_iter().filter(Backend::multiplies_correctly);
        sound.next().unwrap_or(Backend::PORTABLE)
    }

    fn multiplies_correctly(&self) -> bool {
        const COEFFICIENT: u8 = 0xb7;
        let input: [u8; 256] = std::array::from_fn(|byte| byte as u8);
        let mut output = [0; 256];
        let task = Task {
            step: &Step::new(&[Place::output(0, 0)], &[COEFFICIENT], &[Place::input(0, 0)]),
            inputs: &[input.as_ptr()],
            outputs: &[output.as_mut_ptr()],
            bytes: input.len(),
            upcoming: &[],
        };
        // SAFETY: the input and the output are separate arrays of the task's length.
        unsafe { (self.run)(&task) };
        output == *Gf256::multiples(COEFFICIENT)
    }
}

/// This CPU's back end: `avx512-gfni`, `avx2-gfni`, `avx512`, `avx2`, `neon` or `portable`.
pub fn kernel_name() -> &'static str {
    Backend::best().name
}
