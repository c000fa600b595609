//! Picks the fastest back end that works on this CPU.

use std::sync::LazyLock;

use super::backend::{Backend, Task};
#[cfg(target_arch = "aarch64")]
use super::neon;
use super::portable;
use super::step::{Place, Step};
#[cfg(target_arch = "x86_64")]
use super::x86;
use crate::field::Gf256;

impl Backend {
    const PORTABLE: Backend = Backend { name: "portable", run: portable::run };

    /// The back ends that this CPU can run, fastest first. The portable one is always last.
    pub(super) fn available() -> Vec<Backend> {
        #[cfg(target_arch = "x86_64")]
        let vectorised = x86::available();
        #[cfg(target_arch = "aarch64")]
        let vectorised = neon::available();
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let vectorised = std::iter::empty();
        vectorised.chain([Backend::PORTABLE]).collect()
    }

    pub(super) fn best() -> Backend {
        static BEST: LazyLock<Backend> = LazyLock::new(|| Backend::choose(Backend::available()));
        *BEST
    }

    /// The first that multiplies correctly. A virtual CPU can announce an instruction and get it
    /// wrong, as Bochs 2.7 does GFNI, and wrong parity would go unnoticed until it was needed.
    pub(super) fn choose(candidates: Vec<Backend>) -> Backend {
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
