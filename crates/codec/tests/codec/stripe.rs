//! Encoded stripes of seeded random data, and the lists of shapes and losses to try on them.

use regrow_codec::{Code, CodeSpec, Family, Plan, Source};

pub fn code(name: &str) -> Code {
    Code::new(name.parse().unwrap()).unwrap()
}

pub fn accepted_specs() -> impl Iterator<Item = CodeSpec> {
    Family::ALL.iter().flat_map(|&family| {
        (0..=33).flat_map(move |k| (0..=7).filter_map(move |r| CodeSpec::new(family, k, r).ok()))
    })
}

/// Every way to choose `size` of `0..n`, each ascending.
pub fn subsets(n: usize, size: usize) -> Vec<Vec<usize>> {
    if size == 0 {
        return vec![Vec::new()];
    }
    let ending_in = |last: usize| {
        let shorter = subsets(last, size - 1).into_iter();
        shorter.map(move |subset| [subset, vec![last]].concat())
    };
    (0..n).flat_map(ending_in).collect()
}

pub fn all_but(n: usize, lost: &[usize]) -> Vec<usize> {
    (0..n).filter(|column| !lost.contains(column)).collect()
}

pub fn random_bytes(rng: &mut fastrand::Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rng.fill(&mut bytes);
    bytes
}

/// Runs a plan into buffers that start out dirty.
pub fn run(plan: &Plan, inputs: &[Vec<u8>], column_bytes: usize) -> Vec<Vec<u8>> {
    let mut outputs = vec![vec![0xa5; column_bytes]; plan.targets().len()];
    let inputs: Vec<&[u8]> = inputs.iter().map(Vec::as_slice).collect();
    let mut borrowed: Vec<&mut [u8]> = outputs.iter_mut().map(Vec::as_mut_slice).collect();
    plan.run(&inputs, &mut borrowed, &mut plan.scratch()).unwrap();
    outputs
}

pub struct Stripe {
    pub code: Code,
    pub columns: Vec<Vec<u8>>,
    pub sub_chunk_bytes: usize,
}

impl Stripe {
    pub fn random(code: &Code, sub_chunk_bytes: usize) -> Stripe {
        let mut rng = fastrand::Rng::with_seed(sub_chunk_bytes as u64);
        let data = (0..code.k()).map(|_| random_bytes(&mut rng, code.l() * sub_chunk_bytes));
        Stripe::encode(code, data.collect())
    }

    pub fn encode(code: &Code, mut columns: Vec<Vec<u8>>) -> Stripe {
        let column_bytes = columns[0].len();
        columns.extend(run(&code.encode_plan(), &columns, column_bytes));
        Stripe { code: code.clone(), columns, sub_chunk_bytes: column_bytes / code.l() }
    }

    pub fn sub_chunks(&self, column: usize, numbers: &[usize]) -> Vec<u8> {
        let bytes = self.sub_chunk_bytes;
        let sub_chunk = |&a: &usize| &self.columns[column][a * bytes..][..bytes];
        numbers.iter().map(sub_chunk).collect::<Vec<_>>().concat()
    }

    /// What a helper sends. It sees only the sub-chunks that its projection asks for.
    pub fn send(&self, source: &Source) -> Vec<u8> {
        let Some(projection) = source.projection() else {
            return self.columns[source.column()].clone();
        };
        let read = self.sub_chunks(source.column(), projection.reads());
        let mut fragment = vec![0xa5; projection.fragment_sub_chunks() * self.sub_chunk_bytes];
        projection.apply(&read, &mut fragment).unwrap();
        if projection.is_selection() {
            assert!(fragment == read);
        }
        fragment
    }

    /// Asserts that the plan rebuilds `wanted` exactly, and returns the bytes that were sent.
    pub fn rebuild(&self, plan: &Plan, wanted: &[usize]) -> usize {
        assert_eq!(plan.targets(), wanted);
        let inputs: Vec<Vec<u8>> = plan.sources().iter().map(|s| self.send(s)).collect();
        for (output, &column) in run(plan, &inputs, self.column_bytes()).iter().zip(wanted) {
            let code = &self.code;
            assert!(*output == self.columns[column], "{code:?}, {plan:?}");
        }
        inputs.iter().map(Vec::len).sum()
    }

    pub fn column_bytes(&self) -> usize {
        self.columns[0].len()
    }
}
