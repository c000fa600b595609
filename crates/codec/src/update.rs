//! From a change in a data column to the changes in the parities.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::construction::Equations;
use crate::field::{Field, Gf256};
use crate::kernel::{Place, Program};
use crate::matrix::Matrix;
use crate::plan::circuit::Circuit;
use crate::plan::compile;
use crate::{Error, Scratch};

/// A compiled update of some sub-chunks of one data column. Cloning is cheap.
///
/// It works on *deltas*: the XOR of a sub-chunk's old and new bytes. No other column is read.
///
/// ```
/// use regrow_codec::Code;
///
/// let code = Code::new("update:4+2".parse()?)?;
/// let plan = code.update_plan(1, &[3])?;
/// // This family is optimal: one changed sub-chunk changes one in each parity.
/// assert!(plan.changes().iter().all(|change| change.sub_chunks().len() == 1));
///
/// let delta = [b'a' ^ b'b'; 512];
/// let (mut first, mut second) = ([0; 512], [0; 512]);
/// plan.run(&delta, &mut [&mut first, &mut second])?;
/// // The first parity is the plain sum of the data, so it changes as the data did.
/// assert_eq!(first, delta);
/// # Ok::<(), regrow_codec::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct UpdatePlan(Arc<Compiled>);

#[derive(Debug)]
struct Compiled {
    changes: Vec<ParityChange>,
    mean_writes: f64,
    program: Program,
}

/// The part of one parity column that an update changes.
#[derive(Clone, Debug)]
pub struct ParityChange {
    column: usize,
    sub_chunks: Vec<usize>,
}

impl ParityChange {
    /// The parity's column number, from k.
    pub fn column(&self) -> usize {
        self.column
    }

    /// The sub-chunks that change, ascending.
    pub fn sub_chunks(&self) -> &[usize] {
        &self.sub_chunks
    }
}

/// A symbol's delta, as a non-zero coefficient for each changed sub-chunk that it depends on.
type Combination = BTreeMap<usize, u8>;

impl UpdatePlan {
    pub(crate) fn new(equations: &Equations<Gf256>, column: usize, changed: &[usize]) -> Self {
        let spec = equations.spec;
        let mut deltas = trace_through_encoding(equations, column, changed);

        // Parity symbols that depend on the same sub-chunks share a gate.
        let mut gates: BTreeMap<Vec<usize>, Vec<(Place, Combination)>> = BTreeMap::new();
        let mut changes = Vec::new();
        let mut writes = changed.len();
        for parity in 0..spec.r() {
            let mut sub_chunks = Vec::new();
            for a in 0..spec.l() {
                if let Some(delta) = deltas.remove(&Place::output(parity, a)) {
                    writes += delta.len();
                    let gate = gates.entry(delta.keys().copied().collect()).or_default();
                    gate.push((Place::output(parity, sub_chunks.len()), delta));
                    sub_chunks.push(a);
                }
            }
            let column = spec.k() + parity;
            changes.push(ParityChange { column, sub_chunks });
        }

        let mut circuit = Circuit::new();
        for (inputs, rows) in gates {
            circuit.push(
                rows.iter().map(|row| row.0).collect(),
                Matrix::from_fn(rows.len(), inputs.len(), |i, j| rows[i].1[&inputs[j]]),
                inputs.iter().map(|&i| Place::input(0, i)).collect(),
            );
        }
        let outputs = changes.iter().map(|c| c.sub_chunks.len()).collect();
        UpdatePlan(Arc::new(Compiled {
            program: circuit.pruned().lower(vec![changed.len()], outputs),
            mean_writes: writes as f64 / changed.len().max(1) as f64,
            changes,
        }))
    }

    /// What changes in each of the r parities, in column order.
    pub fn changes(&self) -> &[ParityChange] {
        &self.0.changes
    }

    /// The paper's *update*: how many stored sub-chunks change, itself included, when one of the
    /// plan's sub-chunks changes alone. This is the mean over them; no MDS code gets below r + 1.
    pub fn mean_writes(&self) -> f64 {
        self.0.mean_writes
    }

    /// Computes the parities' deltas for one stripe, without allocating.
    ///
    /// `delta` holds the deltas of the changed sub-chunks, in the order in which the plan was given
    /// them. `outputs[i]` is overwritten with those of `changes()[i]`, to be XORed into the parity.
    ///
    /// # Errors
    ///
    /// If the number or the lengths of the buffers do not fit the plan. Nothing is written then.
    pub fn run(&self, delta: &[u8], outputs: &mut [&mut [u8]]) -> Result<(), Error> {
        self.0.program.run(&[delta], outputs, &mut Scratch::empty())
    }
}

/// Runs the encoder on symbols instead of bytes. Terms that cancel are dropped, so the result has
/// exactly the places that can change.
fn trace_through_encoding(
    equations: &Equations<Gf256>,
    column: usize,
    changed: &[usize],
) -> HashMap<Place, Combination> {
    let columns: Vec<usize> = (0..equations.spec.n()).collect();
    let (data, parities) = columns.split_at(equations.spec.k());
    let mut deltas: HashMap<Place, Combination> = (changed.iter().enumerate())
        .map(|(index, &a)| (Place::input(column, a), Combination::from([(index, 1)])))
        .collect();
    for gate in compile::decode(equations, data, parities).gates {
        let mut sums = vec![Combination::new(); gate.outputs.len()];
        for (term, input) in gate.inputs.iter().enumerate() {
            for (&index, &coefficient) in deltas.get(input).into_iter().flatten() {
                for (row, sum) in sums.iter_mut().enumerate() {
                    *sum.entry(index).or_default() ^=
                        Gf256::mul(gate.matrix[(row, term)], coefficient);
                }
            }
        }
        for (output, mut sum) in gate.outputs.into_iter().zip(sums) {
            sum.retain(|_, coefficient| *coefficient != 0);
            if !sum.is_empty() {
                deltas.insert(output, sum);
            }
        }
    }
    deltas
}
