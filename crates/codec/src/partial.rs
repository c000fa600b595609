//! A plan for a few sub-chunks, which reads only the sub-chunks that they depend on.

use std::collections::HashMap;

use crate::Error;
use crate::field::Gf256;
use crate::kernel::{Place, Program};
use crate::plan::circuit::Circuit;

/// What is left of a plan without the sub-chunks that are not wanted.
#[derive(Debug)]
pub struct PartialPlan {
    reads: Vec<(usize, usize)>,
    program: Program,
}

impl PartialPlan {
    /// `wanted` are distinct outputs of `whole`, each as its buffer and sub-chunk.
    pub(crate) fn new(whole: &Circuit<Gf256>, wanted: &[(usize, usize)]) -> Self {
        let outputs = wanted.iter().map(|&(buffer, sub_chunk)| Place::output(buffer, sub_chunk));
        let part = whole.for_only(outputs.clone());
        let inputs = part.gates.iter().flat_map(|gate| &gate.inputs);
        let mut reads: Vec<(usize, usize)> = inputs.filter_map(Place::as_input).collect();
        reads.sort_unstable();
        reads.dedup();

        let inputs = reads.iter().map(|&(buffer, sub_chunk)| Place::input(buffer, sub_chunk));
        let mut places: HashMap<Place, Place> =
            inputs.enumerate().map(|(index, old)| (old, Place::input(0, index))).collect();
        places.extend(outputs.enumerate().map(|(index, old)| (old, Place::output(0, index))));
        let mut circuit = Circuit::new();
        for gate in part.gates {
            let mut rename = |old: &Vec<Place>| {
                let new = |&old| *places.entry(old).or_insert_with(|| circuit.temporaries(1)[0]);
                old.iter().map(new).collect::<Vec<_>>()
            };
            let (outputs, inputs) = (rename(&gate.outputs), rename(&gate.inputs));
            circuit.push(outputs, gate.matrix, inputs);
        }
        Self { program: circuit.lower(vec![reads.len()], vec![wanted.len()]), reads }
    }

    /// The sub-chunks to read, ascending, each after its source's position.
    pub fn reads(&self) -> &[(usize, usize)] {
        &self.reads
    }

    /// `input` is the same bytes of each of the reads, and `output` gets those of each wanted sub-chunk.
    pub fn run(&self, input: &[u8], output: &mut [u8]) -> Result<(), Error> {
        self.program.run(&[input], &mut [output], &mut self.program.scratch())
    }
}
