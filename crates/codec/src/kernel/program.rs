//! Runs steps over the caller's buffers, one cache-sized block of every sub-chunk at a time.

use std::{fmt, ptr};

use super::backend::{Backend, CACHE_LINE_BYTES, Task};
use super::prefetch::{self, Fetch};
use super::step::{MAX_STEP_INPUTS, MAX_STEP_OUTPUTS, Place, Step};
use crate::Error;
use crate::spec::MAX_COLUMNS;

/// A page: long enough for the prefetcher and to hide the cost of starting a step, and short enough
/// that what one step read or wrote is still in cache for its neighbours.
const MAX_BLOCK_BYTES: usize = 4096;

/// One pass of the widest unrolled loop. Blocks are multiples of this.
const MIN_BLOCK_BYTES: usize = 256;

/// Blocks shrink until the temporaries fit in this share of a level 2 cache.
const SCRATCH_BUDGET_BYTES: usize = 256 << 10;

/// A stripe smaller than this is likely to be in a level 2 cache, where prefetching only costs.
const MIN_PREFETCH_BYTES: usize = 1 << 20;

/// Working memory for [`Plan::run`](crate::Plan::run), from [`Plan::scratch`](crate::Plan::scratch).
/// It carries nothing from one run to the next.
pub struct Scratch(Vec<u8>);

impl Scratch {
    /// Enough for a program without temporaries. It does not allocate.
    pub(crate) fn empty() -> Scratch {
        Scratch(Vec::new())
    }
}

impl fmt::Debug for Scratch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Scratch({} bytes)", self.0.len())
    }
}

/// Steps whose places are all within the buffers described.
pub(crate) struct Program {
    input_sub_chunks: Vec<usize>,
    output_sub_chunks: Vec<usize>,
    steps: Vec<Step>,
    /// For each step.
    fetches: Vec<Box<[Fetch]>>,
    temporaries: usize,
    block_bytes: usize,
    backend: Backend,
}

impl Program {
    /// `inputs` and `outputs` give the number of sub-chunks in each buffer.
    pub fn new(inputs: Vec<usize>, outputs: Vec<usize>, steps: Vec<Step>) -> Program {
        // The memory safety of `run` rests on these assertions.
        assert!(outputs.len() <= MAX_COLUMNS);
        let mut temporaries = 0;
        for place in steps.iter().flat_map(|s| s.inputs.iter().chain(&s.outputs)) {
            match *place {
                Place::Input { buffer, sub_chunk } => {
                    assert!(usize::from(sub_chunk) < inputs[usize::from(buffer)]);
                }
                Place::Output { buffer, sub_chunk } => {
                    assert!(usize::from(sub_chunk) < outputs[usize::from(buffer)]);
                }
                Place::Temporary(index) => temporaries = temporaries.max(usize::from(index) + 1),
            }
        }
        let affordable = SCRATCH_BUDGET_BYTES / temporaries.max(1);
        Program {
            input_sub_chunks: inputs,
            output_sub_chunks: outputs,
            fetches: prefetch::schedule(&steps),
            steps,
            temporaries,
            block_bytes: (affordable - affordable % MIN_BLOCK_BYTES)
                .clamp(MIN_BLOCK_BYTES, MAX_BLOCK_BYTES),
            backend: Backend::best(),
        }
    }

    /// The extra line keeps temporaries from all falling into the same cache set.
    fn temporary_stride(&self) -> usize {
        self.block_bytes + CACHE_LINE_BYTES
    }

    /// Includes a line to spare, for alignment.
    fn scratch_bytes(&self) -> usize {
        match self.temporaries {
            0 => 0,
            count => count * self.temporary_stride() + CACHE_LINE_BYTES,
        }
    }

    pub fn scratch(&self) -> Scratch {
        Scratch(vec![0; self.scratch_bytes()])
    }

    pub fn run(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        scratch: &mut Scratch,
    ) -> Result<(), Error> {
        let length =
            sub_chunk_bytes(&self.input_sub_chunks, inputs, &self.output_sub_chunks, outputs)?;
        let expected = self.scratch_bytes();
        let actual = scratch.0.len();
        if actual < expected {
            return Err(Error::ScratchTooSmall { expected, actual });
        }

        // Each mutable buffer is borrowed once: a second borrow would invalidate earlier pointers.
        let mut output_starts = [ptr::null_mut(); MAX_COLUMNS];
        for (start, output) in output_starts.iter_mut().zip(outputs) {
            *start = output.as_mut_ptr();
        }
        let unaligned = scratch.0.as_mut_ptr();
        let scratch = unaligned.wrapping_add(unaligned.addr().wrapping_neg() % CACHE_LINE_BYTES);

        let mut reads = [ptr::null(); MAX_STEP_INPUTS];
        let mut writes = [ptr::null_mut(); MAX_STEP_OUTPUTS];
        let mut upcoming = [ptr::null(); MAX_STEP_INPUTS + MAX_STEP_OUTPUTS];
        let sub_chunks: usize = self.input_sub_chunks.iter().chain(&self.output_sub_chunks).sum();
        let prefetches = sub_chunks.saturating_mul(length) >= MIN_PREFETCH_BYTES;
        for offset in (0..length).step_by(self.block_bytes) {
            let locate = |place: &Place| match *place {
                Place::Input { buffer, sub_chunk } => (inputs[usize::from(buffer)].as_ptr())
                    .wrapping_add(usize::from(sub_chunk) * length + offset)
                    .cast_mut(),
                Place::Output { buffer, sub_chunk } => output_starts[usize::from(buffer)]
                    .wrapping_add(usize::from(sub_chunk) * length + offset),
                Place::Temporary(index) => {
                    scratch.wrapping_add(usize::from(index) * self.temporary_stride())
                }
            };
            for (step, fetches) in self.steps.iter().zip(&self.fetches) {
                for (pointer, place) in reads.iter_mut().zip(&step.inputs) {
                    *pointer = locate(place).cast_const();
                }
                for (pointer, place) in writes.iter_mut().zip(&step.outputs) {
                    *pointer = locate(place);
                }
                let mut fetched = 0;
                for fetch in if prefetches { &**fetches } else { &[] } {
                    let ahead = fetch.blocks_ahead * self.block_bytes;
                    if offset + ahead < length {
                        upcoming[fetched] = locate(&fetch.place).wrapping_add(ahead).cast_const();
                        fetched += 1;
                    }
                }
                let task = Task {
                    step,
                    inputs: &reads[..step.inputs.len()],
                    outputs: &writes[..step.outputs.len()],
                    bytes: self.block_bytes.min(length - offset),
                    upcoming: &upcoming[..fetched],
                };
                // SAFETY: the task is valid. `new` checked each place against its buffer's count of
                // sub-chunks, and the lengths and scratch were checked above, so each block is in
                // bounds. Distinct places do not overlap, and `Step::new` checked that outputs are
                // distinct from each other and from the inputs, and lie in mutable buffers.
                unsafe { (self.backend.run)(&task) };
            }
        }
        Ok(())
    }
}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sum = |count: fn(&Step) -> usize| self.steps.iter().map(count).sum::<usize>();
        f.debug_struct("Program")
            .field("steps", &self.steps.len())
            .field("products", &sum(Step::products))
            .field("loads", &sum(|step| step.inputs.len()))
            .field("stores", &sum(|step| step.outputs.len()))
            .field("temporaries", &self.temporaries)
            .finish_non_exhaustive()
    }
}

/// The sub-chunk length at which every buffer holds exactly its count of sub-chunks.
pub(crate) fn sub_chunk_bytes(
    input_sub_chunks: &[usize],
    inputs: &[&[u8]],
    output_sub_chunks: &[usize],
    outputs: &[&mut [u8]],
) -> Result<usize, Error> {
    let expected = input_sub_chunks.len();
    let actual = inputs.len();
    if actual != expected {
        return Err(Error::InputCount { expected, actual });
    }
    let expected = output_sub_chunks.len();
    let actual = outputs.len();
    if actual != expected {
        return Err(Error::OutputCount { expected, actual });
    }
    let bytes = inputs.first().map_or(0, |input| input.len());
    let sub_chunks = input_sub_chunks.first().copied().unwrap_or(0);
    if !bytes.is_multiple_of(sub_chunks) {
        return Err(Error::UnevenInput { bytes, sub_chunks });
    }
    let length = bytes / sub_chunks.max(1);

    // No slice is `usize::MAX` bytes long, so a product that saturates is a mismatch.
    for (index, (input, count)) in inputs.iter().zip(input_sub_chunks).enumerate() {
        let expected = count.saturating_mul(length);
        let actual = input.len();
        if actual != expected {
            return Err(Error::InputLength { index, expected, actual });
        }
    }
    for (index, (output, count)) in outputs.iter().zip(output_sub_chunks).enumerate() {
        let expected = count.saturating_mul(length);
        let actual = output.len();
        if actual != expected {
            return Err(Error::OutputLength { index, expected, actual });
        }
    }
    Ok(length)
}
