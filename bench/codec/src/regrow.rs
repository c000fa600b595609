//! Our codec, through its public interface.

use regrow_codec::{Code, Plan, Source};

use crate::job::{Codec, Columns, Decode, Job, Run, Shape, gather, pick, slices, unencoded_stripe};

pub struct Regrow {
    shape: Shape,
    code: Code,
    columns: Columns,
}

impl Regrow {
    pub fn new(code: Code, column_bytes: usize) -> Regrow {
        let shape = Shape { k: code.k(), r: code.r() };
        let mut columns = unencoded_stripe(shape, column_bytes);
        let (data, parities) = columns.split_at_mut(shape.k);
        runner(code.encode_plan())(&mut slices(data), &mut slices(parities));
        let codec = Regrow { shape, code, columns };
        codec.decode(&Vec::from_iter(0..shape.r)).verify();
        codec
    }

    fn job(&self, plan: Plan, counted_columns: usize) -> Job {
        Job {
            inputs: plan.sources().iter().map(|source| self.fetch(source)).collect(),
            expected: pick(&self.columns, plan.targets()),
            counted_bytes: counted_columns * self.columns[0].len(),
            run: runner(plan),
        }
    }

    /// The cheapest repair of `lost` without `absent`, and the decode that it replaces.
    pub fn degraded(&self, lost: &[usize], absent: &[usize]) -> [Job; 2] {
        let helpers = self.shape.survivors(&[lost, absent].concat());
        let plans =
            [self.code.cheapest_plan(lost, &helpers), self.code.decode_plan(lost, &helpers)];
        plans.map(|plan| self.job(plan.unwrap(), lost.len()))
    }

    fn fetch(&self, source: &Source) -> Vec<u8> {
        let column = &self.columns[source.column()];
        let l = self.code.l();
        let Some(projection) = source.projection() else { return column.clone() };
        let mut fragment = vec![0; column.len() / l * projection.fragment_sub_chunks()];
        projection.apply(&gather(column, l, projection.reads()), &mut fragment).unwrap();
        fragment
    }
}

fn runner(plan: Plan) -> Run {
    let mut scratch = plan.scratch();
    Box::new(move |inputs, outputs| {
        let inputs: Vec<&[u8]> = inputs.iter().map(|input| &**input).collect();
        plan.run(&inputs, outputs, &mut scratch).unwrap();
        None
    })
}

impl Codec for Regrow {
    fn encode(&self) -> Job {
        self.job(self.code.encode_plan(), self.shape.k)
    }

    fn repair(&self, lost: usize) -> Job {
        self.job(self.code.repair_plan(&[lost], &self.shape.survivors(&[lost])).unwrap(), 1)
    }
}

impl Decode for Regrow {
    fn decode(&self, lost: &[usize]) -> Job {
        let data = Vec::from_iter(0..self.shape.k);
        self.job(self.code.decode_plan(&data, &self.shape.survivors(lost)).unwrap(), self.shape.k)
    }
}
