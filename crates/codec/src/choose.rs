//! Makes a [`CodeSpec`] of a name or a shape that a user chose, or says which ones would work.

use std::str::FromStr;

use crate::spec::{MAX_COLUMNS, MAX_PARITIES};
use crate::{CodeSpec, Error, Family};

/// Far more than any valid name has. It bounds what parsing copies and what an error echoes.
const MAX_NAME_CHARS: usize = 48;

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
        shapes().min_by_key(|spec| (spec.r().abs_diff(r), spec.k().abs_diff(k))),
        shapes().min_by_key(|spec| (spec.k().abs_diff(k), spec.r().abs_diff(r))),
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
