//! The vector kernel, written once for any register width and any way to multiply.
//!
//! Everything here is inlined into a back end's entry point, which enables the instructions.

use std::slice;

use super::backend::{CACHE_LINE_BYTES, Task};
use super::portable;
use super::step::Kind;
use crate::field::Gf256;

/// A register of bytes. Every method needs the CPU to have the type's instructions.
pub(super) trait Vector: Copy {
    const BYTES: usize;
    unsafe fn zero() -> Self;
    /// `from` must be readable for `BYTES` bytes. It need not be aligned.
    unsafe fn load(from: *const u8) -> Self;
    /// `to` must be writable for `BYTES` bytes. It need not be aligned.
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    /// A hint that `line`, which may be any address, will be needed soon.
    fn prefetch(_line: *const u8) {}
}

/// A way to multiply every byte of a `V` by one element of GF(2⁸).
pub(super) trait Multiply<V> {
    /// Needs the CPU to have the instructions. The compiler shares whatever depends on only one
    /// argument among the calls of an unrolled loop.
    unsafe fn multiply(vector: V, coefficient: u8) -> V;
}

/// Looks up the product of each half of a byte with a byte shuffle, and adds the two.
pub(super) struct Shuffle;

/// A coefficient's products with the 16 low nibbles and with the 16 high nibbles, in one cache line.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub(super) struct NibbleProducts(pub [[u8; 16]; 2]);

pub(super) static NIBBLE_PRODUCTS: [NibbleProducts; 256] = {
    let mut table = [NibbleProducts([[0; 16]; 2]); 256];
    let mut i = 0;
    while i < 256 * 16 {
        let coefficient = i / 16;
        let nibble = i % 16;
        table[coefficient].0[0][nibble] = Gf256::product(coefficient as u8, nibble as u8);
        table[coefficient].0[1][nibble] = Gf256::product(coefficient as u8, (nibble as u8) << 4);
        i += 1;
    }
    table
};

/// Runs a task so many vectors at a time as the registers allow: `FEW` for one or two outputs,
/// `SOME` for up to four, and `MANY` for more.
///
/// # Safety
///
/// The task is valid, and the CPU has the instructions of `V` and `M`.
#[inline(always)]
pub(super) unsafe fn run<
    V: Vector,
    M: Multiply<V>,
    const FEW: usize,
    const SOME: usize,
    const MANY: usize,
>(
    task: &Task,
) {
    // SAFETY: the caller's promises are passed on, with the task's true number of outputs, and at
    // least a vector of bytes for `sweep`.
    unsafe {
        match task.outputs.len() {
            _ if task.bytes < V::BYTES => portable::run(task),
            1 => sweep::<V, M, 1, FEW>(task),
            2 => sweep::<V, M, 2, FEW>(task),
            3 => sweep::<V, M, 3, SOME>(task),
            4 => sweep::<V, M, 4, SOME>(task),
            5 => sweep::<V, M, 5, MANY>(task),
            6 => sweep::<V, M, 6, MANY>(task),
            _ => unreachable!("a step has one to six outputs"),
        }
    }
}

/// # Safety
///
/// As [`run`]; and the task has `OUTPUTS` outputs and at least one vector of bytes.
#[inline(always)]
unsafe fn sweep<V: Vector, M: Multiply<V>, const OUTPUTS: usize, const UNROLL: usize>(task: &Task) {
    let (columns, _) = task.step.coefficients.as_chunks::<OUTPUTS>();
    let terms = |kind: Kind| {
        let starts = &task.step.kind_starts[kind as usize..];
        let range = usize::from(starts[0])..usize::from(starts[1]);
        (&task.step.term_inputs[range.clone()], &columns[range])
    };
    let pass = Pass {
        general: terms(Kind::General),
        first_is_one: terms(Kind::FirstIsOne),
        first_is_zero: terms(Kind::FirstIsZero),
        binary: terms(Kind::Binary),
        inputs: task.inputs,
        outputs: std::array::from_fn(|row| task.outputs[row]),
        first_is_remainder: task.step.first_is_remainder,
        upcoming: task.upcoming,
    };

    let mut offset = 0;
    while task.bytes - offset >= UNROLL * V::BYTES {
        // SAFETY: the loop's condition keeps these vectors within the task.
        unsafe { pass.run::<V, M, UNROLL>(offset) };
        offset += UNROLL * V::BYTES;
    }
    while offset < task.bytes {
        // The last vector backs up to end with the task. Outputs depend on the inputs alone, so
        // computing some bytes twice is harmless.
        // SAFETY: the task has at least one vector of bytes, and this one ends within it.
        unsafe { pass.run::<V, M, 1>(offset.min(task.bytes - V::BYTES)) };
        offset += V::BYTES;
    }
}

/// How many inputs each term has, and its coefficients.
type Terms<'a, const OUTPUTS: usize> = (&'a [u8], &'a [[u8; OUTPUTS]]);

/// A task with its terms split by [`Kind`].
struct Pass<'a, const OUTPUTS: usize> {
    general: Terms<'a, OUTPUTS>,
    first_is_one: Terms<'a, OUTPUTS>,
    first_is_zero: Terms<'a, OUTPUTS>,
    binary: Terms<'a, OUTPUTS>,
    inputs: &'a [*const u8],
    outputs: [*mut u8; OUTPUTS],
    first_is_remainder: bool,
    upcoming: &'a [*const u8],
}

impl<const OUTPUTS: usize> Pass<'_, OUTPUTS> {
    /// Reads each input once and writes each output once, with the sums in registers between.
    ///
    /// # Safety
    ///
    /// As [`run`]; and `UNROLL` vectors from `offset` are within the task.
    #[inline(always)]
    unsafe fn run<V: Vector, M: Multiply<V>, const UNROLL: usize>(&self, offset: usize) {
        // SAFETY: the caller vouches for the instructions, and for the bytes of every input and
        // output from `offset` to the end of the last vector.
        unsafe {
            let mut sums = [[V::zero(); UNROLL]; OUTPUTS];
            let at =
                &mut Cursor { offset, input: self.inputs.as_ptr(), upcoming: self.upcoming.iter() };
            add::<V, M, OUTPUTS, UNROLL>(&mut sums, Kind::General, self.general, at);
            add::<V, M, OUTPUTS, UNROLL>(&mut sums, Kind::FirstIsOne, self.first_is_one, at);
            add::<V, M, OUTPUTS, UNROLL>(&mut sums, Kind::FirstIsZero, self.first_is_zero, at);
            add::<V, M, OUTPUTS, UNROLL>(&mut sums, Kind::Binary, self.binary, at);
            if self.first_is_remainder {
                for row in 1..OUTPUTS {
                    sums[0] = std::array::from_fn(|index| sums[0][index].xor(sums[row][index]));
                }
            }
            for (sum, output) in sums.iter().zip(self.outputs) {
                at.prefetch::<V, UNROLL>();
                for (index, vector) in sum.iter().enumerate() {
                    vector.store(output.add(offset + index * V::BYTES));
                }
            }
        }
    }
}

/// Where a pass is in every block, and the blocks in which it has yet to prefetch that place.
struct Cursor<'a> {
    offset: usize,
    /// The next of the task's inputs.
    input: *const *const u8,
    upcoming: slice::Iter<'a, *const u8>,
}

impl Cursor<'_> {
    /// # Safety
    ///
    /// As [`Pass::run`]; and the task has another input.
    #[inline(always)]
    unsafe fn load<V: Vector, const UNROLL: usize>(&mut self) -> [V; UNROLL] {
        self.prefetch::<V, UNROLL>();
        // SAFETY: the caller vouches for the instructions, for the input, and for its bytes from
        // `offset` to the end of the last vector.
        unsafe {
            let input = self.input.read().add(self.offset);
            self.input = self.input.add(1);
            let mut vectors = [V::zero(); UNROLL];
            for (index, vector) in vectors.iter_mut().enumerate() {
                *vector = V::load(input.add(index * V::BYTES));
            }
            vectors
        }
    }

    /// One block at a time: a burst would fill the CPU's miss buffers and stall the arithmetic.
    #[inline(always)]
    fn prefetch<V: Vector, const UNROLL: usize>(&mut self) {
        if let Some(block) = self.upcoming.next() {
            for line in 0..(UNROLL * V::BYTES).div_ceil(CACHE_LINE_BYTES) {
                V::prefetch(block.wrapping_add(self.offset + line * CACHE_LINE_BYTES));
            }
        }
    }
}

/// `kind` is a constant at every call, so only the binary loop keeps a branch.
///
/// # Safety
///
/// As [`Pass::run`].
#[inline(always)]
unsafe fn add<V: Vector, M: Multiply<V>, const OUTPUTS: usize, const UNROLL: usize>(
    sums: &mut [[V; UNROLL]; OUTPUTS],
    kind: Kind,
    (term_inputs, columns): Terms<OUTPUTS>,
    at: &mut Cursor,
) {
    for (&inputs, coefficients) in term_inputs.iter().zip(columns) {
        // SAFETY: the caller vouches for the instructions and the bytes. A valid task has a pointer
        // for each input of each term, and the terms are taken in their order.
        unsafe {
            let mut vectors = at.load::<V, UNROLL>();
            for _ in 1..inputs {
                for (vector, more) in vectors.iter_mut().zip(at.load::<V, UNROLL>()) {
                    *vector = vector.xor(more);
                }
            }
            for row in 0..OUTPUTS {
                let coefficient = coefficients[row];
                let is_one = match (kind, row) {
                    (Kind::FirstIsZero, 0) => continue,
                    (Kind::Binary, _) if coefficient == 0 => continue,
                    (Kind::FirstIsOne, 0) | (Kind::Binary, _) => true,
                    _ => false,
                };
                for (sum, &vector) in sums[row].iter_mut().zip(&vectors) {
                    *sum = sum.xor(match is_one {
                        true => vector,
                        false => M::multiply(vector, coefficient),
                    });
                }
            }
        }
    }
}
