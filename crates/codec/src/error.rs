//! Everything that can go wrong, with what to do instead where the caller is a person.

use std::fmt::Display;

use crate::{CodeSpec, Family, ShapeProblem};

/// The error of every fallible call in this crate.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A code name is neither `FAMILY:K+R` nor `K+R`.
    #[error(
        "{text:?} is not a code name; write K+R or FAMILY:K+R, with K data and R parity columns, \
         such as 6+2 or long:10+4"
    )]
    MalformedName {
        /// The name as given, cut short if it is long.
        text: String,
    },

    /// A code name has a family that does not exist.
    #[error("there is no code family {name:?}; use {}", one_of(Family::ALL))]
    UnknownFamily {
        /// The family as given, in lower case and without spaces.
        name: String,
    },

    /// The family has no code with this k and r.
    #[error("{family}:{k}+{r} is not supported: {problem}; try {}", one_of(nearest))]
    #[non_exhaustive]
    UnsupportedShape {
        /// The family asked for.
        family: Family,
        /// The data columns asked for.
        k: usize,
        /// The parity columns asked for.
        r: usize,
        /// The limit that the shape breaks.
        problem: ShapeProblem,
        /// Similar codes that exist. Never empty.
        nearest: Vec<CodeSpec>,
    },

    /// Stored bytes describe a code in a format that this release does not know.
    #[error("the stored code has format version {version}, which this release cannot read")]
    UnknownVersion {
        /// The version found.
        version: u8,
    },

    /// A description of a code is damaged, or its coefficients would lose data.
    #[error("invalid code: {reason}")]
    #[non_exhaustive]
    InvalidCode {
        /// The check that failed.
        reason: &'static str,
    },

    /// The arguments of [`Projection::new`](crate::Projection::new) do not describe a projection.
    #[error("invalid projection: {reason}")]
    #[non_exhaustive]
    InvalidProjection {
        /// The check that failed.
        reason: &'static str,
    },

    /// More columns are gone than the code has parities.
    #[error("too few columns: {needed} are needed and only {available} available")]
    TooFewColumns {
        /// The code's k.
        needed: usize,
        /// The columns on offer.
        available: usize,
    },

    /// A column number is too large: n or more, or k or more where a data column is needed.
    #[error("column {column} is out of range: it must be below {limit}")]
    ColumnOutOfRange {
        /// The number given.
        column: usize,
        /// The first number that is too large.
        limit: usize,
    },

    /// A list names a column twice.
    #[error("column {column} is listed twice")]
    DuplicateColumn {
        /// The repeated number.
        column: usize,
    },

    /// A sub-chunk number is l or more.
    #[error("sub-chunk {sub_chunk} is out of range: it must be below {limit}")]
    SubChunkOutOfRange {
        /// The number given.
        sub_chunk: usize,
        /// The code's l.
        limit: usize,
    },

    /// A list names a sub-chunk twice.
    #[error("sub-chunk {sub_chunk} is listed twice")]
    DuplicateSubChunk {
        /// The repeated number.
        sub_chunk: usize,
    },

    /// A plan was given too many or too few input buffers.
    #[error("expected {expected} input buffers, got {actual}")]
    InputCount {
        /// One for each source.
        expected: usize,
        /// The number given.
        actual: usize,
    },

    /// A plan was given too many or too few output buffers.
    #[error("expected {expected} output buffers, got {actual}")]
    OutputCount {
        /// One for each target.
        expected: usize,
        /// The number given.
        actual: usize,
    },

    /// The first input, which sets the sub-chunk length, is not a whole number of sub-chunks.
    #[error("an input of {bytes} bytes does not divide into {sub_chunks} equal sub-chunks")]
    UnevenInput {
        /// The input's length.
        bytes: usize,
        /// The sub-chunks that it must hold.
        sub_chunks: usize,
    },

    /// An input disagrees with the first input about the sub-chunk length.
    #[error("input {index} has {actual} bytes, expected {expected}")]
    InputLength {
        /// The position among the inputs.
        index: usize,
        /// The length that would fit.
        expected: usize,
        /// The length given.
        actual: usize,
    },

    /// An output disagrees with the first input about the sub-chunk length.
    #[error("output {index} has {actual} bytes, expected {expected}")]
    OutputLength {
        /// The position among the outputs.
        index: usize,
        /// The length that would fit.
        expected: usize,
        /// The length given.
        actual: usize,
    },

    /// The scratch was made by a plan that needs less of it.
    #[error("the scratch has {actual} bytes and this plan needs {expected}; use Plan::scratch")]
    ScratchTooSmall {
        /// The bytes that this plan needs.
        expected: usize,
        /// The bytes that the scratch has.
        actual: usize,
    },
}

fn one_of(choices: &[impl Display]) -> String {
    let names: Vec<String> = choices.iter().map(ToString::to_string).collect();
    match names.split_last() {
        Some((last, others)) if !others.is_empty() => format!("{} or {last}", others.join(", ")),
        _ => names.concat(),
    }
}
