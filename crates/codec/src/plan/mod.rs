//! Plans: what to read, and the program that turns it into the columns wanted.
//!
//! Every encode, decode and repair is a [`scheme`], and [`search`] lists those for a repair.
//! [`compile`] states a scheme's checks symbol by symbol, [`solve`] turns each small group of them
//! into gates of a [`Circuit`], and the circuit is lowered to a program for the kernel.

pub(crate) mod circuit;
pub(crate) mod compile;
mod cycles;
pub(crate) mod scheme;
pub(crate) mod search;
mod solve;
mod span;

use std::fmt;
use std::sync::{Arc, OnceLock};

use self::circuit::Circuit;
use crate::accumulator::{Accumulator, Split};
use crate::field::Gf256;
use crate::kernel::Program;
use crate::partial::PartialPlan;
use crate::{Error, Projection, Scratch};

/// A compiled encode, repair or decode. Cloning is cheap, and threads can share one.
#[derive(Clone)]
pub struct Plan(Arc<Compiled>);

struct Compiled {
    l: usize,
    sources: Vec<Source>,
    targets: Vec<usize>,
    circuit: Circuit<Gf256>,
    program: Program,
    split: OnceLock<Arc<Split>>,
}

/// A column that a plan reads: whole, or as a fragment.
#[derive(Clone, Debug)]
pub struct Source {
    pub(crate) column: usize,
    pub(crate) projection: Option<Projection>,
}

impl Source {
    /// The column's number.
    pub fn column(&self) -> usize {
        self.column
    }

    /// How the column's holder makes the fragment, or `None` if the plan needs the whole column.
    pub fn projection(&self) -> Option<&Projection> {
        self.projection.as_ref()
    }
}

impl Plan {
    pub(crate) fn new(
        l: usize,
        sources: Vec<Source>,
        targets: &[usize],
        circuit: Circuit<Gf256>,
    ) -> Plan {
        let sub_chunks =
            |source: &Source| source.projection().map_or(l, |p| p.fragment_sub_chunks());
        let inputs = sources.iter().map(sub_chunks).collect();
        let circuit = circuit.pruned();
        Plan(Arc::new(Compiled {
            l,
            split: OnceLock::new(),
            program: circuit.lower(inputs, vec![l; targets.len()]),
            circuit,
            sources,
            targets: targets.to_vec(),
        }))
    }

    /// What to read. Either all sources are whole columns or all are fragments.
    pub fn sources(&self) -> &[Source] {
        &self.0.sources
    }

    /// The columns that the plan computes, in the order asked for.
    pub fn targets(&self) -> &[usize] {
        &self.0.targets
    }

    /// Allocates working memory for [`run`](Self::run): at most about 1 MiB, often none, whatever
    /// the sub-chunk length.
    pub fn scratch(&self) -> Scratch {
        self.0.program.scratch()
    }

    /// Computes the targets of one stripe, without allocating.
    ///
    /// `inputs[i]` is the column or fragment of `sources()[i]`, and `outputs[i]` is overwritten
    /// with the column `targets()[i]`. Sub-chunks may have any length, 0 included, and need no
    /// alignment.
    ///
    /// # Errors
    ///
    /// If the number or the lengths of the buffers do not fit the plan, or `scratch` is too small
    /// for it. Nothing is written then.
    pub fn run(
        &self,
        inputs: &[&[u8]],
        outputs: &mut [&mut [u8]],
        scratch: &mut Scratch,
    ) -> Result<(), Error> {
        self.0.program.run(inputs, outputs, scratch)
    }

    /// Its result is the sub-chunks of one target after another.
    #[doc(hidden)]
    pub fn accumulator(&self, sub_chunk_bytes: usize) -> Accumulator {
        Accumulator::new(self.split().clone(), sub_chunk_bytes)
    }

    /// How many sub-chunks an accumulator holds.
    #[doc(hidden)]
    pub fn accumulator_sub_chunks(&self) -> usize {
        self.split().sums
    }

    fn split(&self) -> &Arc<Split> {
        let Compiled { l, targets, circuit, split, .. } = &*self.0;
        split.get_or_init(|| Arc::new(Split::new(circuit, targets.len(), *l)))
    }

    /// The plan for some sub-chunks alone, each given with its target's position.
    #[doc(hidden)]
    pub fn partial(&self, wanted: &[(usize, usize)]) -> PartialPlan {
        PartialPlan::new(&self.0.circuit, wanted)
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plan")
            .field("sources", &self.0.sources)
            .field("targets", &self.0.targets)
            .field("program", &self.0.program)
            .finish()
    }
}
