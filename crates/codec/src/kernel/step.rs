//! One dot product with several outputs, arranged so that 0 and 1 cost no multiplication.

use super::terms::{Term, terms};

/// Each output needs its own accumulators, and more would not fit the registers.
pub(crate) const MAX_STEP_OUTPUTS: usize = 6;

/// Enough for any decode: nine coupled rows of six checks, or a row of 32 columns with 15
/// neighbouring sub-chunks.
pub(crate) const MAX_STEP_INPUTS: usize = 64;

/// Where a sub-chunk is while a program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Place {
    Input { buffer: u8, sub_chunk: u16 },
    Output { buffer: u8, sub_chunk: u16 },
    Temporary(u16),
}

// The casts cannot truncate: a code has at most 32 columns of 1024 sub-chunks, and a circuit has
// at most two temporaries for each of its r·l unknowns.
impl Place {
    pub fn input(buffer: usize, sub_chunk: usize) -> Place {
        let buffer = buffer as u8;
        let sub_chunk = sub_chunk as u16;
        Place::Input { buffer, sub_chunk }
    }

    pub fn output(buffer: usize, sub_chunk: usize) -> Place {
        let buffer = buffer as u8;
        let sub_chunk = sub_chunk as u16;
        Place::Output { buffer, sub_chunk }
    }

    pub fn temporary(index: usize) -> Place {
        Place::Temporary(index as u16)
    }

    /// The buffer and the sub-chunk.
    pub fn as_input(&self) -> Option<(usize, usize)> {
        match *self {
            Place::Input { buffer, sub_chunk } => Some((buffer.into(), sub_chunk.into())),
            _ => None,
        }
    }

    pub fn as_temporary(&self) -> Option<usize> {
        match *self {
            Place::Temporary(index) => Some(index.into()),
            _ => None,
        }
    }
}

/// What a term's coefficients allow the kernel to skip. The first check of every code is a plain
/// sum, so most steps have one output that needs no products; that output is put first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    /// Multiplied into every output.
    General,
    /// Added to the first output, and multiplied into the others.
    FirstIsOne,
    /// Multiplied into all outputs but the first.
    FirstIsZero,
    /// Every coefficient is 0 or 1.
    Binary,
}

impl Kind {
    fn of(mut coefficients: impl Iterator<Item = u8>) -> Kind {
        match (coefficients.next(), coefficients.all(|x| x <= 1)) {
            (Some(2..), _) => Kind::General,
            (_, true) => Kind::Binary,
            (Some(1), false) => Kind::FirstIsOne,
            (_, false) => Kind::FirstIsZero,
        }
    }
}

/// Overwrites each output with a linear combination of the inputs.
#[derive(Debug)]
pub(crate) struct Step {
    /// Those of one term after another, so an input may be there twice. The terms are sorted by
    /// kind, so that the kernel has one loop for each and no decision inside it.
    pub(super) inputs: Box<[Place]>,
    /// How many inputs each term adds up before it is multiplied. At least one.
    pub(super) term_inputs: Box<[u8]>,
    /// Distinct, and none of them an input or in an input buffer.
    pub(super) outputs: Box<[Place]>,
    /// Term after term, one for each output.
    pub(super) coefficients: Box<[u8]>,
    /// The first coefficient of each term is then that of the sum of all outputs, and the first
    /// output is what is left of that sum without the others.
    pub(super) first_is_remainder: bool,
    /// Where the terms of each kind start, and where the last end.
    pub(super) kind_starts: [u8; 5],
}

impl Step {
    /// How many multiplications the vector kernel does for each byte position.
    pub(super) fn products(&self) -> usize {
        let [_, first_is_plain, _, binary, _] = self.kind_starts.map(usize::from);
        binary * self.outputs.len() - (binary - first_is_plain)
    }

    /// `matrix` has a row for each output, with an entry for each input.
    pub fn new(outputs: &[Place], matrix: &[u8], inputs: &[Place]) -> Step {
        // The kernel's memory safety rests on these.
        assert!((1..=MAX_STEP_OUTPUTS).contains(&outputs.len()));
        assert!(inputs.len() <= MAX_STEP_INPUTS);
        for (index, output) in outputs.iter().enumerate() {
            assert!(!matches!(output, Place::Input { .. }));
            assert!(!inputs.contains(output) && !outputs[..index].contains(output));
        }

        let entry = |row: usize, term: usize| matrix[row * inputs.len() + term];
        let mut rows: Vec<usize> = (0..outputs.len()).collect();
        let products = |row: usize| (0..inputs.len()).filter(|&term| entry(row, term) > 1).count();
        rows.sort_by_cached_key(|&row| products(row));
        // Unknowns that make up the plain check together need one row of products fewer.
        let total = |term: usize| rows.iter().fold(0, |total, &row| total ^ entry(row, term));
        let first_is_remainder =
            products(rows[0]) > 0 && (0..inputs.len()).all(|term| total(term) <= 1);
        let column = |term: usize| {
            let first = if first_is_remainder { total(term) } else { entry(rows[0], term) };
            std::iter::once(first).chain(rows[1..].iter().map(move |&row| entry(row, term)))
        };
        let columns: Vec<Vec<u8>> =
            (0..inputs.len()).map(|input| column(input).collect()).collect();
        let kind = |term: &Term| Kind::of(columns[term.like].iter().copied());
        let mut terms = terms(&columns, MAX_STEP_INPUTS);
        terms.sort_by_key(kind);
        Step {
            inputs: terms.iter().flat_map(|term| &term.inputs).map(|&it| inputs[it]).collect(),
            term_inputs: terms.iter().map(|term| term.inputs.len() as u8).collect(),
            outputs: rows.iter().map(|&row| outputs[row]).collect(),
            coefficients: terms.iter().flat_map(|term| &columns[term.like]).copied().collect(),
            first_is_remainder,
            kind_starts: std::array::from_fn(|start| {
                terms.partition_point(|term| (kind(term) as usize) < start) as u8
            }),
        }
    }
}
