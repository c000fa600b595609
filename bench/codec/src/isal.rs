//! ISA-L's Cauchy Reed-Solomon code, on the kernel that its own dispatcher picks.

use erasure_isa_l_sys as ffi;

use crate::job::{Codec, Columns, Job, Run, Shape, pick, slices, unencoded_stripe};

const TABLE_BYTES_PER_COEFFICIENT: usize = 32;

pub struct IsaL {
    shape: Shape,
    /// n rows of k.
    generator: Vec<u8>,
    columns: Columns,
}

impl IsaL {
    pub fn new(shape: Shape, column_bytes: usize) -> IsaL {
        let k = shape.k;
        let n = shape.n();
        let mut generator = vec![0; n * k];
        // SAFETY: the matrix has n rows of k.
        unsafe { ffi::gf_gen_cauchy1_matrix(generator.as_mut_ptr(), n as _, k as _) };
        let mut columns = unencoded_stripe(shape, column_bytes);
        let (data, parities) = columns.split_at_mut(k);
        runner(k, generator[k * k..].to_vec())(&mut slices(data), &mut slices(parities));
        let codec = IsaL { shape, generator, columns };
        codec.rebuild(&Vec::from_iter(0..shape.r)).verify();
        codec
    }

    fn rebuild(&self, lost: &[usize]) -> Job {
        let k = self.shape.k;
        let row = |column: usize| &self.generator[column * k..][..k];
        let sources = &self.shape.survivors(lost)[..k];
        let mut square: Vec<u8> = sources.iter().flat_map(|&column| row(column)).copied().collect();
        let mut inverse = vec![0; k * k];
        // SAFETY: both matrices have k rows of k.
        let status =
            unsafe { ffi::gf_invert_matrix(square.as_mut_ptr(), inverse.as_mut_ptr(), k as _) };
        assert_eq!(status, 0, "a Cauchy code has no singular pattern");
        // SAFETY: it takes and returns plain bytes.
        let multiply = |a, b| unsafe { ffi::gf_mul(a, b) };
        let entry = |column: usize, source: usize| {
            (0..k).fold(0, |sum, i| sum ^ multiply(row(column)[i], inverse[i * k + source]))
        };
        let matrix = (0..lost.len() * k).map(|i| entry(lost[i / k], i % k)).collect();
        Job {
            inputs: pick(&self.columns, sources),
            expected: pick(&self.columns, lost),
            counted_bytes: lost.len() * self.columns[0].len(),
            run: runner(k, matrix),
        }
    }
}

/// `matrix` has a row of k for each output.
fn runner(k: usize, mut matrix: Vec<u8>) -> Run {
    let rows = matrix.len() / k;
    let mut tables = vec![0; matrix.len() * TABLE_BYTES_PER_COEFFICIENT];
    // SAFETY: the matrix has `rows` rows of k, and the tables have room for each entry.
    unsafe { ffi::ec_init_tables(k as _, rows as _, matrix.as_mut_ptr(), tables.as_mut_ptr()) };
    Box::new(move |inputs, outputs| {
        let bytes = inputs[0].len();
        assert!(inputs.len() == k && outputs.len() == rows);
        assert!(
            inputs.iter().all(|c| c.len() == bytes) && outputs.iter().all(|c| c.len() == bytes)
        );
        let mut pointers: Vec<*mut u8> = inputs.iter_mut().map(|c| c.as_mut_ptr()).collect();
        pointers.extend(outputs.iter_mut().map(|c| c.as_mut_ptr()));
        let (from, to) = pointers.split_at_mut(k);
        let tables = tables.as_mut_ptr();
        let from = from.as_mut_ptr();
        let to = to.as_mut_ptr();
        // SAFETY: the counts and lengths of the buffers were checked against the tables above.
        unsafe { ffi::ec_encode_data(bytes as _, k as _, rows as _, tables, from, to) };
        None
    })
}

impl Codec for IsaL {
    fn encode(&self) -> Job {
        let k = self.shape.k;
        Job {
            inputs: self.columns[..k].to_vec(),
            expected: self.columns[k..].to_vec(),
            counted_bytes: k * self.columns[0].len(),
            run: runner(k, self.generator[k * k..].to_vec()),
        }
    }

    fn repair(&self, lost: usize) -> Job {
        self.rebuild(&[lost])
    }
}
