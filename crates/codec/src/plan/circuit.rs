//! A computation as a list of small matrix products, and its lowering to a kernel program.

use std::collections::{HashMap, HashSet};

use crate::field::{Field, Gf256};
use crate::kernel::{MAX_STEP_INPUTS, MAX_STEP_OUTPUTS, Place, Program, Step};
use crate::matrix::Matrix;

/// outputs = matrix · inputs.
#[derive(Clone, Debug)]
pub(crate) struct Gate<F> {
    pub inputs: Vec<Place>,
    pub outputs: Vec<Place>,
    pub matrix: Matrix<F>,
}

/// Every place is written by one gate, before any gate reads it. A gate may read outputs as well as
/// temporaries, so any partial result can be shared by the gates that follow.
#[derive(Clone, Debug)]
pub(crate) struct Circuit<F> {
    pub gates: Vec<Gate<F>>,
    temporaries: usize,
}

impl<F: Field> Circuit<F> {
    pub fn new() -> Self {
        Circuit { gates: Vec::new(), temporaries: 0 }
    }

    /// One without gates, whose new temporaries are none of this one's.
    pub fn continued(&self) -> Self {
        Circuit { gates: Vec::new(), temporaries: self.temporaries }
    }

    pub fn temporaries(&mut self, count: usize) -> Vec<Place> {
        let first = self.temporaries;
        self.temporaries += count;
        (first..self.temporaries).map(Place::temporary).collect()
    }

    pub fn push(&mut self, outputs: Vec<Place>, matrix: Matrix<F>, inputs: Vec<Place>) {
        if inputs.len() > MAX_STEP_INPUTS {
            return self.push_in_parts(outputs, &matrix, &inputs);
        }
        self.gates.push(Gate { inputs, outputs, matrix });
    }

    /// Each part sums as many inputs as the kernel takes, and a last gate adds the parts.
    fn push_in_parts(&mut self, outputs: Vec<Place>, matrix: &Matrix<F>, inputs: &[Place]) {
        let columns: Vec<usize> = (0..inputs.len()).collect();
        let mut parts = Vec::new();
        for columns in columns.chunks(MAX_STEP_INPUTS) {
            let sums = self.temporaries(outputs.len());
            let inputs = columns.iter().map(|&column| inputs[column]).collect();
            self.push(sums.clone(), matrix.select_columns(columns), inputs);
            parts.push(sums);
        }
        for (row, output) in outputs.into_iter().enumerate() {
            let sums = parts.iter().map(|sums| sums[row]).collect();
            self.push(vec![output], Matrix::from_row(&vec![1; parts.len()]), sums);
        }
    }

    /// Without the work that no output depends on.
    pub fn pruned(&self) -> Self {
        let outputs = self.gates.iter().flat_map(|gate| &gate.outputs);
        self.for_only(outputs.copied().filter(|place| place.as_temporary().is_none()))
    }

    /// Only the work that `wanted` depend on.
    pub fn for_only(&self, wanted: impl IntoIterator<Item = Place>) -> Self {
        let mut needed: HashSet<Place> = wanted.into_iter().collect();
        let mut kept = self.continued();
        for gate in self.gates.iter().rev() {
            let rows: Vec<usize> = (0..gate.outputs.len())
                .filter(|&row| needed.contains(&gate.outputs[row]))
                .collect();
            if !rows.is_empty() {
                let part = gate.restricted_to(&rows);
                needed.extend(&part.inputs);
                kept.gates.push(part);
            }
        }
        kept.gates.reverse();
        kept
    }
}

impl<F: Field> Gate<F> {
    /// The same gate in parts of the kernel's height. Without products, outputs share no work, and
    /// the kernel is faster with one at a time.
    fn cut(&self) -> Vec<Self> {
        let rows: Vec<usize> = (0..self.outputs.len()).collect();
        let has_products = self.matrix.entries().iter().any(|&entry| entry > 1);
        let parts = rows.len().div_ceil(if has_products { MAX_STEP_OUTPUTS } else { 1 });
        rows.chunks(rows.len().div_ceil(parts)).map(|rows| self.restricted_to(rows)).collect()
    }

    fn restricted_to(&self, rows: &[usize]) -> Self {
        let used: Vec<usize> = (0..self.inputs.len())
            .filter(|&input| rows.iter().any(|&row| self.matrix[(row, input)] != 0))
            .collect();
        Gate {
            inputs: used.iter().map(|&input| self.inputs[input]).collect(),
            outputs: rows.iter().map(|&row| self.outputs[row]).collect(),
            matrix: Matrix::from_fn(rows.len(), used.len(), |i, j| self.matrix[(rows[i], used[j])]),
        }
    }
}

impl Circuit<Gf256> {
    /// `inputs` and `outputs` give the number of sub-chunks in each buffer. It must be pruned.
    pub fn lower(&self, inputs: Vec<usize>, outputs: Vec<usize>) -> Program {
        let mut gates: Vec<_> = self.gates.iter().flat_map(Gate::cut).collect();
        skip_copies(&mut gates);
        reuse_temporaries(&mut gates, self.temporaries);
        let step =
            |gate: Gate<Gf256>| Step::new(&gate.outputs, gate.matrix.entries(), &gate.inputs);
        Program::new(inputs, outputs, gates.into_iter().map(step).collect())
    }
}

/// Has a temporary that is copied somewhere written there in the first place.
fn skip_copies(gates: &mut Vec<Gate<Gf256>>) {
    let mut destinations = HashMap::new();
    gates.retain(|gate| match (&gate.inputs[..], &gate.outputs[..], gate.matrix.entries()) {
        (&[from @ Place::Temporary(_)], &[to @ Place::Output { .. }], [1]) => {
            *destinations.entry(from).or_insert(to) != to
        }
        _ => true,
    });
    for place in gates.iter_mut().flat_map(|gate| gate.inputs.iter_mut().chain(&mut gate.outputs)) {
        *place = destinations.get(place).copied().unwrap_or(*place);
    }
}

/// Renumbers temporaries so that one takes the place of another that has had its last reader. That
/// keeps scratch small enough to stay in cache.
fn reuse_temporaries<F>(gates: &mut [Gate<F>], temporaries: usize) {
    let mut last_reader = vec![0; temporaries];
    for (index, gate) in gates.iter().enumerate() {
        for temporary in gate.inputs.iter().filter_map(Place::as_temporary) {
            last_reader[temporary] = index;
        }
    }
    let mut renumbered = vec![0; temporaries];
    let mut free = Vec::new();
    let mut in_use = 0;
    for (index, gate) in gates.iter_mut().enumerate() {
        // Outputs go first, because a step must not write over its own inputs.
        for place in &mut gate.outputs {
            if let Some(temporary) = place.as_temporary() {
                renumbered[temporary] = free.pop().unwrap_or(in_use);
                in_use += 1;
                *place = Place::temporary(renumbered[temporary]);
            }
        }
        for place in &mut gate.inputs {
            if let Some(temporary) = place.as_temporary() {
                *place = Place::temporary(renumbered[temporary]);
                if last_reader[temporary] == index {
                    free.push(renumbered[temporary]);
                    in_use -= 1;
                }
            }
        }
    }
}
