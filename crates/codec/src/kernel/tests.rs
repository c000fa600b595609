//! Every back end against arithmetic done byte by byte.

use super::backend::{Backend, Task};
use super::{MAX_STEP_OUTPUTS, Place, Step};
use crate::field::{Field, Gf256};

/// Untouched bytes after each output. The varying offset leaves some before it too.
const GUARD_BYTES: usize = 64;

fn assert_computes(backend: Backend, matrix: &[Vec<u8>], inputs: &[Vec<u8>], offset: usize) {
    let bytes = inputs[0].len() - offset;
    let sources: Vec<Place> = (0..inputs.len()).map(|i| Place::input(i, 0)).collect();
    let targets: Vec<Place> = (0..matrix.len()).map(|i| Place::output(i, 0)).collect();
    let step = Step::new(&targets, &matrix.concat(), &sources);

    let mut outputs = vec![vec![0xa5; offset + bytes + GUARD_BYTES]; matrix.len()];
    let mut expected = outputs.clone();
    for (row, expected) in matrix.iter().zip(&mut expected) {
        for at in offset..offset + bytes {
            let products = row.iter().zip(inputs).map(|(&c, x)| Gf256::product(c, x[at]));
            expected[at] = products.fold(0, |sum, product| sum ^ product);
        }
    }

    let position = |places: &[Place], place| places.iter().position(|p| p == place).unwrap();
    let reads: Vec<*const u8> = (step.inputs.iter())
        .map(|place| inputs[position(&sources, place)][offset..].as_ptr())
        .collect();
    let writes: Vec<*mut u8> = (step.outputs.iter())
        .map(|place| outputs[position(&targets, place)][offset..].as_mut_ptr())
        .collect();
    // Prefetching must be harmless wherever it points.
    let upcoming = &[std::ptr::null(), reads[0]];
    let task = Task { step: &step, inputs: &reads, outputs: &writes, bytes, upcoming };
    // SAFETY: each pointer is into a buffer of its own, with at least `bytes` bytes after it.
    unsafe { (backend.run)(&task) };
    assert!(outputs == expected, "{}: {bytes} bytes, {matrix:?}", backend.name);
}

fn backends() -> Vec<Backend> {
    let backends = Backend::available();
    #[cfg(target_arch = "x86_64")]
    let backends = [backends, gfni_model::BACKENDS.to_vec()].concat();
    backends
}

#[test]
fn every_back_end_multiplies_every_byte_by_every_coefficient() {
    let every_byte = [(0..=255).collect()];
    for backend in backends() {
        for coefficient in 0..=255 {
            // Alone, 0 and 1 skip the multiplier. Beside larger coefficients they go through it.
            assert_computes(backend, &[vec![coefficient]], &every_byte, 0);
            assert_computes(backend, &[vec![1], vec![2], vec![coefficient]], &every_byte, 0);
        }
    }
}

#[test]
fn every_back_end_handles_any_step_at_any_length_and_alignment() {
    for backend in backends() {
        let mut rng = fastrand::Rng::with_seed(7);
        for (bytes, height) in (0..=330).chain([511, 512, 513]).zip((1..=MAX_STEP_OUTPUTS).cycle())
        {
            let width = rng.usize(1..=12);
            let offset = rng.usize(0..64);
            let mut coefficient = || if rng.bool() { rng.u8(0..=1) } else { rng.u8(..) };
            let matrix: Vec<Vec<u8>> =
                (0..height).map(|_| (0..width).map(|_| coefficient()).collect()).collect();
            let inputs: Vec<Vec<u8>> =
                (0..width).map(|_| (0..offset + bytes).map(|_| rng.u8(..)).collect()).collect();
            assert_computes(backend, &matrix, &inputs, offset);
        }
    }
}

#[test]
fn outputs_that_add_up_to_a_plain_sum_take_a_row_of_products_fewer() {
    let mut rng = fastrand::Rng::with_seed(8);
    for height in 2..=MAX_STEP_OUTPUTS {
        let mut matrix: Vec<Vec<u8>> =
            (1..height).map(|_| (0..9).map(|_| rng.u8(2..)).collect()).collect();
        let remainder =
            |term: usize| matrix.iter().fold(term as u8 % 2, |sum, row| sum ^ row[term]);
        matrix.push((0..9).map(remainder).collect());
        let inputs: Vec<Vec<u8>> = (0..9).map(|_| (0..700).map(|_| rng.u8(..)).collect()).collect();
        backends().into_iter().for_each(|backend| assert_computes(backend, &matrix, &inputs, 3));

        let sources: Vec<Place> = (0..9).map(|i| Place::input(i, 0)).collect();
        let targets: Vec<Place> = (0..height).map(|i| Place::output(i, 0)).collect();
        let step = Step::new(&targets, &matrix.concat(), &sources);
        assert!(step.coefficients.chunks(height).all(|column| column[0] <= 1));
    }
}

#[test]
fn inputs_whose_coefficients_repeat_or_add_up_share_their_products() {
    let mut rng = fastrand::Rng::with_seed(9);
    for height in 1..=MAX_STEP_OUTPUTS {
        let row = |number: u8| {
            let [a, b, c] = [16 + number, 34 + number, 67 + number];
            vec![a ^ c, a, b ^ c, b, c, a, c]
        };
        let matrix: Vec<Vec<u8>> = (0..height as u8).map(row).collect();
        let inputs: Vec<Vec<u8>> = (0..7).map(|_| (0..700).map(|_| rng.u8(..)).collect()).collect();
        backends().into_iter().for_each(|backend| assert_computes(backend, &matrix, &inputs, 5));

        let sources: Vec<Place> = (0..7).map(|i| Place::input(i, 0)).collect();
        let targets: Vec<Place> = (0..height).map(|i| Place::output(i, 0)).collect();
        assert_eq!(Step::new(&targets, &matrix.concat(), &sources).term_inputs.len(), 3);
    }
}

#[test]
fn dispatch_takes_the_fastest_back_end_that_multiplies_correctly() {
    let idle = Backend { name: "idle", run: |_| {} };
    let available = Backend::available();
    let chosen = Backend::choose([vec![idle], available.clone()].concat());
    assert_eq!(chosen.name, available[0].name);
    assert_eq!(super::kernel_name(), chosen.name);
}

#[test]
fn the_field_is_that_of_the_polynomial_0x11d() {
    assert_eq!(Gf256::mul(0x80, 2), 0x1d);
    for a in 1..=255 {
        assert_eq!(Gf256::mul(a, Gf256::inv(a)), 1);
    }
}

/// The generic kernel and the real bit matrices over a software GF2P8AFFINEQB, so that CPUs without
/// GFNI test all of those back ends but the instruction itself.
#[cfg(target_arch = "x86_64")]
mod gfni_model {
    use std::array;

    use crate::kernel::backend::{Backend, Task};
    use crate::kernel::simd::{self, Multiply, Vector};
    use crate::kernel::x86::BIT_MATRICES;

    pub const BACKENDS: [Backend; 2] = [
        Backend { name: "model of avx512-gfni", run: run::<64, 4> },
        Backend { name: "model of avx2-gfni", run: run::<32, 2> },
    ];

    unsafe fn run<const BYTES: usize, const UNROLL: usize>(task: &Task) {
        // SAFETY: the caller vouches for the task, and the model needs no special instructions.
        unsafe { simd::run::<[u8; BYTES], Model, 4, UNROLL, UNROLL>(task) }
    }

    fn affine(matrix: u64, byte: u8) -> u8 {
        let parity = |bit: usize| (matrix.to_le_bytes()[7 - bit] & byte).count_ones() as u8 & 1;
        (0..8).map(|bit| parity(bit) << bit).sum()
    }

    struct Model;

    impl<const BYTES: usize> Multiply<[u8; BYTES]> for Model {
        #[inline(never)]
        unsafe fn multiply(vector: [u8; BYTES], coefficient: u8) -> [u8; BYTES] {
            vector.map(|byte| affine(BIT_MATRICES[usize::from(coefficient)], byte))
        }
    }

    impl<const BYTES: usize> Vector for [u8; BYTES] {
        const BYTES: usize = BYTES;

        unsafe fn zero() -> Self {
            [0; BYTES]
        }

        unsafe fn load(from: *const u8) -> Self {
            // SAFETY: the caller vouches for the bytes, and an array of bytes has no alignment.
            unsafe { from.cast::<Self>().read() }
        }

        unsafe fn store(self, to: *mut u8) {
            // SAFETY: the caller vouches for the bytes, and an array of bytes has no alignment.
            unsafe { to.cast::<Self>().write(self) }
        }

        #[inline(never)]
        unsafe fn xor(self, other: Self) -> Self {
            array::from_fn(|i| self[i] ^ other[i])
        }
    }

    /// AES maps 0x53 to its inverse 0xca, and then by this matrix and the constant 0x63 to 0xed.
    #[test]
    fn the_model_has_the_instructions_bit_order() {
        assert_eq!(affine(0xf1e3_c78f_1f3e_7cf8, 0xca) ^ 0x63, 0xed);
        assert_eq!(BIT_MATRICES[1], 0x0102_0408_1020_4080);
    }
}
