//! clay-codes with d = n − 1, through the calls that borrow their buffers.

use std::rc::Rc;

use clay_codes::ClayCode;

use crate::job::{Codec, Columns, Decode, Job, Shape, gather, pick, unencoded_stripe};

pub struct Clay {
    shape: Shape,
    code: Rc<ClayCode>,
    columns: Columns,
}

impl Clay {
    /// Columns are rounded to the nearest size whose sub-chunks are whole cache lines.
    pub fn new(shape: Shape, column_bytes: usize) -> Clay {
        let code = Rc::new(ClayCode::new_default(shape.k, shape.r).unwrap());
        let unit = code.sub_chunk_no * 64;
        let data = unencoded_stripe(shape, (column_bytes + unit / 2) / unit * unit);
        let columns = code.encode(&data[..shape.k].concat());
        assert!(columns[..shape.k] == data[..shape.k]);
        let codec = Clay { shape, code, columns };
        codec.decode(&Vec::from_iter(0..shape.r)).verify();
        codec
    }
}

fn by_column<'a>(n: usize, columns: &[usize], inputs: &'a [&mut [u8]]) -> Vec<Option<&'a [u8]>> {
    let mut slots = vec![None; n];
    for (&column, input) in columns.iter().zip(inputs) {
        slots[column] = Some(&**input);
    }
    slots
}

impl Codec for Clay {
    fn encode(&self) -> Job {
        let code = self.code.clone();
        let data = self.columns[..self.shape.k].concat();
        Job {
            counted_bytes: data.len(),
            inputs: vec![data],
            expected: self.columns.clone(),
            run: Box::new(move |inputs, outputs| {
                code.encode_into(inputs[0], outputs).unwrap();
                None
            }),
        }
    }

    fn repair(&self, lost: usize) -> Job {
        let code = self.code.clone();
        let n = self.shape.n();
        let bytes = self.columns[0].len();
        let reads = code.minimum_to_repair(lost, &self.shape.survivors(&[lost])).unwrap();
        let helpers: Vec<usize> = reads.iter().map(|read| read.0).collect();
        Job {
            inputs: (reads.iter())
                .map(|(helper, wanted)| gather(&self.columns[*helper], code.sub_chunk_no, wanted))
                .collect(),
            expected: pick(&self.columns, &[lost]),
            counted_bytes: bytes,
            run: Box::new(move |inputs, _| {
                Some(code.repair_rows(lost, &by_column(n, &helpers, inputs), bytes).unwrap())
            }),
        }
    }
}

impl Decode for Clay {
    fn decode(&self, lost: &[usize]) -> Job {
        let code = self.code.clone();
        let shape = self.shape;
        let survivors = self.shape.survivors(lost);
        Job {
            inputs: pick(&self.columns, &survivors),
            expected: self.columns[..shape.k].to_vec(),
            counted_bytes: shape.k * self.columns[0].len(),
            run: Box::new(move |inputs, _| {
                Some(code.decode_rows(&by_column(shape.n(), &survivors, inputs)).unwrap())
            }),
        }
    }
}
