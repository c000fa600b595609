//! The shape of a code, and the shapes that each family accepts.

use std::fmt;

use crate::Family;

pub(crate) const MAX_COLUMNS: usize = 32;
pub(crate) const MAX_PARITIES: usize = 6;
pub(crate) const MAX_SUB_CHUNKS: usize = 1024;

/// Why a family has no code of some shape.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ShapeProblem {
    /// k is below 2.
    #[error("a code needs at least 2 data columns")]
    TooFewDataColumns,
    /// r is outside the family's range.
    #[error("this family takes {least} to {MAX_PARITIES} parity columns")]
    ParityCount {
        /// The family's smallest r.
        least: usize,
    },
    /// n is above 32.
    #[error("a code has at most {MAX_COLUMNS} columns")]
    TooManyColumns,
    /// l would be above 1024.
    #[error("a column would have {radix}^{digits} sub-chunks, and the limit is {MAX_SUB_CHUNKS}")]
    TooManySubChunks {
        /// The base of l.
        radix: usize,
        /// The exponent of l.
        digits: usize,
    },
    /// The family is a single code.
    #[error("this family exists only as 4+2")]
    FixedShape,
}

/// A family and a shape for which a code exists, such as `all-node:6+2`.
///
/// Any k from 2 and r from 2 to 6 (`rs`: from 1) is accepted while n ≤ 32 and l ≤ 1024. In a name,
/// letter case and spaces do not matter, and `K+R` alone means `all-node`.
///
/// ```
/// use regrow_codec::{CodeSpec, Family};
///
/// let spec: CodeSpec = "10 + 4".parse()?;
/// assert_eq!(spec, CodeSpec::new(Family::AllNode, 10, 4)?);
/// assert_eq!((spec.n(), spec.l()), (14, 64));
/// assert_eq!(spec.to_string(), "all-node:10+4");
/// # Ok::<(), regrow_codec::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CodeSpec {
    family: Family,
    k: usize,
    r: usize,
}

impl CodeSpec {
    pub(crate) fn checked(family: Family, k: usize, r: usize) -> Result<Self, ShapeProblem> {
        let least = if family == Family::ReedSolomon { 1 } else { 2 };
        if family == Family::Compact && (k, r) != (4, 2) {
            return Err(ShapeProblem::FixedShape);
        }
        if k < 2 {
            return Err(ShapeProblem::TooFewDataColumns);
        }
        if !(least..=MAX_PARITIES).contains(&r) {
            return Err(ShapeProblem::ParityCount { least });
        }
        if k > MAX_COLUMNS - r {
            return Err(ShapeProblem::TooManyColumns);
        }
        let spec = CodeSpec { family, k, r };
        let radix = spec.radix();
        let digits = spec.digits();
        if radix.saturating_pow(digits as u32) > MAX_SUB_CHUNKS {
            return Err(ShapeProblem::TooManySubChunks { radix, digits });
        }
        Ok(spec)
    }

    /// The construction.
    pub fn family(&self) -> Family {
        self.family
    }

    /// The number of data columns.
    pub fn k(&self) -> usize {
        self.k
    }

    /// The number of parity columns, which is how many columns may be lost.
    pub fn r(&self) -> usize {
        self.r
    }

    /// The number of columns, k + r.
    pub fn n(&self) -> usize {
        self.k + self.r
    }

    /// The number of sub-chunks in a column.
    pub fn l(&self) -> usize {
        self.radix().pow(self.digits() as u32)
    }

    /// The base in which sub-chunks are numbered. Reed-Solomon is the degenerate case: base 1, with
    /// a digit for each data column.
    pub(crate) fn radix(&self) -> usize {
        match self.family {
            Family::ReedSolomon => 1,
            _ => self.r,
        }
    }

    /// The paper's m.
    pub(crate) fn digits(&self) -> usize {
        let CodeSpec { family, k, r } = *self;
        match family {
            Family::AllNode => (k + r).div_ceil(r + 1),
            Family::AllNodeAccess => (k + r).div_ceil(r),
            Family::Long | Family::LowAccess => k.div_ceil(r + 1),
            Family::Access => k.div_ceil(r),
            Family::Update if r == 2 => k.div_ceil(2),
            Family::Update | Family::ReedSolomon => k,
            Family::Compact => 1,
        }
    }

    /// The distance between sub-chunks that differ by one in `digit`. Digit 0 is the most
    /// significant.
    pub(crate) fn stride(&self, digit: usize) -> usize {
        self.radix().pow((self.digits() - 1 - digit) as u32)
    }
}

impl fmt::Display for CodeSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}:{}+{}", self.family, self.k, self.r))
    }
}
