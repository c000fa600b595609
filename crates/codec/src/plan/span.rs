//! A list of independent vectors that can say how another vector is made of them.

use std::marker::PhantomData;

use crate::field::Field;
use crate::matrix::add_multiple;

#[derive(Clone, Debug)]
pub(super) struct Span<F> {
    pub vectors: Vec<Vec<u8>>,
    /// One for each vector. Each is zero at the pivots of those before it.
    reduced: Vec<Reduced>,
    field: PhantomData<F>,
}

#[derive(Clone, Debug)]
struct Reduced {
    /// Where its first entry that is not zero is. That entry is 1.
    pivot: usize,
    entries: Vec<u8>,
    /// How much it has of each of the vectors.
    factors: Vec<u8>,
}

impl<F: Field> Span<F> {
    pub fn new() -> Self {
        Span { vectors: Vec::new(), reduced: Vec::new(), field: PhantomData }
    }

    /// Splits `vector` into a combination of the vectors, and what is left over.
    fn split(&self, vector: &[u8]) -> (Vec<u8>, Vec<u8>) {
        let mut factors = vec![0; self.vectors.len()];
        let mut rest = vector.to_vec();
        for reduced in &self.reduced {
            let amount = rest[reduced.pivot];
            if amount != 0 {
                add_multiple::<F>(&mut rest, F::neg(amount), &reduced.entries);
                add_multiple::<F>(&mut factors, amount, &reduced.factors);
            }
        }
        (factors, rest)
    }

    /// How much `vector` has of each of the vectors, if it is in their span.
    pub fn coordinates(&self, vector: &[u8]) -> Option<Vec<u8>> {
        let (factors, rest) = self.split(vector);
        rest.iter().all(|&entry| entry == 0).then_some(factors)
    }

    /// Adds `vector` unless it is in the span already. Returns whether it has.
    pub fn insert(&mut self, vector: &[u8]) -> bool {
        if self.vectors.len() == vector.len() {
            return false;
        }
        let (mut factors, mut entries) = self.split(vector);
        let Some(pivot) = entries.iter().position(|&entry| entry != 0) else { return false };
        let scale = F::inv(entries[pivot]);
        entries.iter_mut().for_each(|entry| *entry = F::mul(scale, *entry));
        factors.iter_mut().for_each(|factor| *factor = F::mul(F::neg(scale), *factor));
        factors.push(scale);
        self.reduced.push(Reduced { pivot, entries, factors });
        self.vectors.push(vector.to_vec());
        true
    }
}
