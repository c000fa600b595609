//! What a back end is, and the task that it is given.

use super::step::Step;

pub(super) const CACHE_LINE_BYTES: usize = 64;

/// One step on one block of bytes.
///
/// A task is *valid* if it has a pointer for each of the step's places, every input is readable and
/// every output writable for `bytes` bytes, and no output overlaps an input or another output.
pub(super) struct Task<'a> {
    pub step: &'a Step,
    pub inputs: &'a [*const u8],
    pub outputs: &'a [*mut u8],
    pub bytes: usize,
    /// Blocks to prefetch meanwhile. They are never dereferenced, so any addresses will do.
    #[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), allow(dead_code))]
    pub upcoming: &'a [*const u8],
}

/// Made only after checking that the CPU has its instructions, so `run` needs just a valid task.
#[derive(Clone, Copy)]
pub(super) struct Backend {
    pub name: &'static str,
    pub run: unsafe fn(&Task),
}
