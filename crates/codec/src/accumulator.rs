//! Runs a plan on inputs that are too large to be held together.
//!
//! A plan is linear. So each piece of an input is multiplied as it arrives, and added to the sums of
//! the gates that read it. What the gates take from each other is added at the end. That needs
//! memory for the sums alone: one column for a repair, and at most r for any plan.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::field::Gf256;
use crate::kernel::{Place, Program};
use crate::matrix::Matrix;
use crate::plan::circuit::Circuit;

/// The products of this many bytes of each piece are still in cache when they are added to the sums.
const BLOCK_BYTES: usize = 4096;
/// The same for the blocks of all sums together, at the end.
const FINISH_BYTES: usize = 512 << 10;
const LEAST_BLOCK_BYTES: usize = 512;
/// A program numbers its buffers with a byte.
const MOST_PIECES: usize = 256;

/// A gate's terms that are inputs.
#[derive(Debug)]
struct Intake {
    /// The sum of each of the gate's outputs.
    sums: Vec<usize>,
    matrix: Matrix<Gf256>,
}

/// A circuit, split into what reads its inputs and the rest.
#[derive(Debug)]
pub(crate) struct Split {
    intakes: Vec<Intake>,
    /// For each sub-chunk of each input: the intakes that read it, and its column in their matrices.
    readers: HashMap<(usize, usize), Vec<(usize, usize)>>,
    /// The first `outputs` sums are overwritten with the result.
    pub sums: usize,
    outputs: usize,
    /// From the sums to the result. `None` if they are the same.
    finish: Option<Program>,
}

impl Split {
    /// `circuit` is pruned, and writes `buffers` outputs of `sub_chunks` each.
    pub fn new(circuit: &Circuit<Gf256>, buffers: usize, sub_chunks: usize) -> Self {
        let outputs = buffers * sub_chunks;
        let output_number = |place: &Place| match *place {
            Place::Output { buffer, sub_chunk } => {
                Some(usize::from(buffer) * sub_chunks + usize::from(sub_chunk))
            }
            _ => None,
        };
        let rename = |place: &Place| output_number(place).map_or(*place, |it| Place::output(0, it));
        let reads_input = |inputs: &[Place]| inputs.iter().any(|place| place.as_input().is_some());
        let mut is_taken = vec![false; outputs];
        for gate in circuit.gates.iter().filter(|gate| reads_input(&gate.inputs)) {
            gate.outputs.iter().filter_map(output_number).for_each(|it| is_taken[it] = true);
        }
        let mut free = (0..).filter(|&sum| is_taken.get(sum) != Some(&true));

        let mut split = Self {
            intakes: Vec::new(),
            readers: HashMap::new(),
            sums: outputs,
            outputs,
            finish: None,
        };
        let mut rest = circuit.continued();
        let mut needs_finish = false;
        for gate in &circuit.gates {
            let (raw, computed): (Vec<usize>, Vec<usize>) =
                (0..gate.inputs.len()).partition(|&term| gate.inputs[term].as_input().is_some());
            let mut sums = Vec::new();
            if !raw.is_empty() {
                let sum = |place| output_number(place).or_else(|| free.next());
                sums.extend(gate.outputs.iter().filter_map(sum));
                split.sums = sums.iter().fold(split.sums, |count, &sum| count.max(sum + 1));
                for (column, input) in gate.inputs.iter().filter_map(Place::as_input).enumerate() {
                    split.readers.entry(input).or_default().push((split.intakes.len(), column));
                }
                let matrix = gate.matrix.select_columns(&raw);
                split.intakes.push(Intake { sums: sums.clone(), matrix });
            }
            needs_finish |= !computed.is_empty();
            let entry = |row: usize, term: usize| match term.checked_sub(sums.len()) {
                None => u8::from(row == term),
                Some(term) => gate.matrix[(row, computed[term])],
            };
            let matrix = Matrix::from_fn(gate.outputs.len(), sums.len() + computed.len(), entry);
            let inputs = sums.iter().map(|&sum| Place::input(0, sum));
            let inputs = inputs.chain(computed.iter().map(|&term| rename(&gate.inputs[term])));
            rest.push(gate.outputs.iter().map(rename).collect(), matrix, inputs.collect());
        }
        split.finish = needs_finish.then(|| rest.lower(vec![split.sums], vec![outputs]));
        split
    }
}

/// Some bytes of one sub-chunk of one input.
#[derive(Debug, Clone, Copy)]
pub struct Piece<'a> {
    /// The position of its source in the plan.
    pub input: usize,
    /// Its number in that column or fragment.
    pub sub_chunk: usize,
    /// Where the bytes start in the sub-chunk.
    pub offset: usize,
    /// They may be none.
    pub bytes: &'a [u8],
}

/// The sums of one run of a plan or a projection.
#[derive(Debug)]
pub struct Accumulator {
    split: Arc<Split>,
    sub_chunk_bytes: usize,
    sums: Vec<Vec<u8>>,
}

impl Accumulator {
    pub(crate) fn new(split: Arc<Split>, sub_chunk_bytes: usize) -> Self {
        let sums = (0..split.sums).map(|_| vec![0; sub_chunk_bytes]).collect();
        Self { split, sub_chunk_bytes, sums }
    }

    /// Every byte of the inputs must be added once, in any order. It is fastest to add the same
    /// bytes of all inputs together. It panics if a piece goes past the end of its sub-chunk.
    pub fn add(&mut self, pieces: &mut [Piece]) {
        let window = |piece: &Piece| (piece.offset, piece.bytes.len());
        pieces.sort_by_key(|piece| (window(piece), piece.sub_chunk));
        for alike in pieces.chunk_by(|a, b| window(a) == window(b) && a.sub_chunk == b.sub_chunk) {
            alike.chunks(MOST_PIECES).for_each(|pieces| self.add_alike(pieces));
        }
    }

    fn add_alike(&mut self, pieces: &[Piece]) {
        let mut terms = BTreeMap::<usize, (Vec<Place>, Vec<usize>)>::new();
        for (index, piece) in pieces.iter().enumerate() {
            let readers = self.split.readers.get(&(piece.input, piece.sub_chunk));
            for &(intake, column) in readers.into_iter().flatten() {
                let (inputs, columns) = terms.entry(intake).or_default();
                inputs.push(Place::input(index, 0));
                columns.push(column);
            }
        }
        let mut circuit = Circuit::new();
        let mut sums = Vec::new();
        for (intake, (inputs, columns)) in terms {
            let intake = &self.split.intakes[intake];
            let outputs = (0..intake.sums.len()).map(|row| Place::output(0, sums.len() + row));
            circuit.push(outputs.collect(), intake.matrix.select_columns(&columns), inputs);
            sums.extend_from_slice(&intake.sums);
        }
        let program = circuit.lower(vec![1; pieces.len()], vec![sums.len()]);

        let Piece { offset, bytes, .. } = pieces[0];
        let mut products = vec![0; sums.len() * BLOCK_BYTES.min(bytes.len())];
        let mut scratch = program.scratch();
        let mut inputs = Vec::new();
        for start in (0..bytes.len()).step_by(BLOCK_BYTES) {
            let length = BLOCK_BYTES.min(bytes.len() - start);
            inputs.clear();
            inputs.extend(pieces.iter().map(|piece| &piece.bytes[start..][..length]));
            let products = &mut products[..sums.len() * length];
            program.run(&inputs, &mut [products], &mut scratch).expect("the lengths are alike");
            for (&sum, product) in sums.iter().zip(products.chunks(length)) {
                let sum = &mut self.sums[sum][offset + start..][..length];
                sum.iter_mut().zip(product).for_each(|(sum, byte)| *sum ^= byte);
            }
        }
    }

    /// The sub-chunks of the result.
    pub fn finish(mut self) -> Vec<Vec<u8>> {
        let Split { sums, outputs, finish, .. } = &*self.split;
        if let Some(program) = finish {
            let block_bytes = (FINISH_BYTES / sums).next_multiple_of(LEAST_BLOCK_BYTES);
            let mut input = Vec::new();
            let mut output = Vec::new();
            let mut scratch = program.scratch();
            for start in (0..self.sub_chunk_bytes).step_by(block_bytes) {
                let block = start..self.sub_chunk_bytes.min(start + block_bytes);
                input.clear();
                self.sums.iter().for_each(|sum| input.extend_from_slice(&sum[block.clone()]));
                output.resize(outputs * block.len(), 0);
                program.run(&[&input], &mut [&mut output], &mut scratch).expect("the lengths fit");
                for (sum, result) in self.sums.iter_mut().zip(output.chunks(block.len())) {
                    sum[block.clone()].copy_from_slice(result);
                }
            }
        }
        self.sums.truncate(*outputs);
        self.sums
    }
}
