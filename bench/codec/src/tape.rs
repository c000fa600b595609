//! tape-reed-solomon, with its decoder prepared beforehand.

use tape_reed_solomon::ReedSolomon;

use crate::job::{Codec, Columns, Job, Shape, pick, slices, unencoded_stripe};

pub struct Tape {
    shape: Shape,
    columns: Columns,
}

fn code(shape: Shape) -> ReedSolomon {
    ReedSolomon::new(shape.k, shape.r).unwrap()
}

impl Tape {
    pub fn new(shape: Shape, column_bytes: usize) -> Tape {
        let mut columns = unencoded_stripe(shape, column_bytes);
        code(shape).encode(&mut slices(&mut columns)).unwrap();
        let codec = Tape { shape, columns };
        codec.rebuild(Vec::from_iter(0..shape.r)).verify();
        codec
    }

    /// It rebuilds every absent column, so it is given all survivors. `lost` is ascending.
    fn rebuild(&self, lost: Vec<usize>) -> Job {
        let present: Vec<bool> = (0..self.shape.n()).map(|c| !lost.contains(&c)).collect();
        let decoder = code(self.shape).prepare_decode(&present).unwrap();
        Job {
            inputs: pick(&self.columns, &self.shape.survivors(&lost)),
            expected: pick(&self.columns, &lost),
            counted_bytes: lost.len() * self.columns[0].len(),
            run: Box::new(move |inputs, outputs| {
                let mut shards: Vec<_> = inputs.iter_mut().map(|c| (&mut **c, true)).collect();
                for (&column, output) in lost.iter().zip(outputs) {
                    shards.insert(column, (&mut **output, false));
                }
                decoder.reconstruct(&mut shards).unwrap();
                None
            }),
        }
    }
}

impl Codec for Tape {
    fn encode(&self) -> Job {
        let code = code(self.shape);
        let k = self.shape.k;
        Job {
            inputs: self.columns[..k].to_vec(),
            expected: self.columns[k..].to_vec(),
            counted_bytes: k * self.columns[0].len(),
            run: Box::new(move |inputs, outputs| {
                code.encode_sep(inputs, outputs).unwrap();
                None
            }),
        }
    }

    fn repair(&self, lost: usize) -> Job {
        self.rebuild(vec![lost])
    }
}
