//! Code names, and the shapes that each family accepts.

use std::fmt;
use std::str::FromStr;

use crate::{Error, Family, ShapeProblem};

pub(crate) const MAX_COLUMNS: usize = 32;
pub(crate) const MAX_PARITIES: usize = 6;
pub(crate) const MAX_SUB_CHUNKS: usize = 1024;

/// Far more than any valid name has. It bounds what parsing copies and what an error echoes.
const MAX_NAME_CHARS: usize = 48;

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
    /// Names the code of `family` with `k` data and `r` parity columns.
    ///
    /// # Errors
    ///
    /// [`Error::UnsupportedShape`], with the nearest shapes that work.
    pub fn new(family: Family, k: usize, r: usize) -> Result<Self, Error> {
        Self::checked(family, k, r).map_err(|problem| Error::UnsupportedShape {
            family,
            k,
            r,
            problem,
            nearest: nearest(family, k, r),
        })
    }

    fn checked(family: Family, k: usize, r: usize) -> Result<Self, ShapeProblem> {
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

/// The family's closest shape with as many parities, its closest with as much data, and the first
/// other family that has the very shape.
fn nearest(family: Family, k: usize, r: usize) -> Vec<CodeSpec> {
    let shapes = || {
        (2..MAX_COLUMNS)
            .flat_map(|k| (1..=MAX_PARITIES).map(move |r| (k, r)))
            .filter_map(|(k, r)| CodeSpec::checked(family, k, r).ok())
    };
    let candidates = [
        shapes().min_by_key(|spec| (spec.r.abs_diff(r), spec.k.abs_diff(k))),
        shapes().min_by_key(|spec| (spec.k.abs_diff(k), spec.r.abs_diff(r))),
        (Family::ALL.iter()).find_map(|&other| CodeSpec::checked(other, k, r).ok()),
    ];
    let mut nearest: Vec<CodeSpec> = candidates.into_iter().flatten().collect();
    nearest.dedup();
    nearest
}

impl FromStr for CodeSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let malformed = || {
            let mut rest = text.chars();
            let mut text: String = rest.by_ref().take(MAX_NAME_CHARS).collect();
            text.extend(rest.next().map(|_| '…'));
            Error::MalformedName { text }
        };
        let mut chars = text.chars().filter(|c| !c.is_whitespace());
        let name: String = chars.by_ref().take(MAX_NAME_CHARS).collect();
        if chars.next().is_some() {
            return Err(malformed());
        }
        let name = name.to_ascii_lowercase();

        let (family, shape) = name.split_once(':').unwrap_or((Family::AllNode.name(), &name));
        let Some(&family) = Family::ALL.iter().find(|known| known.name() == family) else {
            let name = family.to_owned();
            return Err(Error::UnknownFamily { name });
        };
        // Splitting at every plus sign keeps `parse` from taking one as a number's sign.
        let mut numbers = shape.split('+').map(str::parse);
        match (numbers.next(), numbers.next(), numbers.next()) {
            (Some(Ok(k)), Some(Ok(r)), None) => CodeSpec::new(family, k, r),
            _ => Err(malformed()),
        }
    }
}

impl fmt::Display for CodeSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}:{}+{}", self.family, self.k, self.r))
    }
}
