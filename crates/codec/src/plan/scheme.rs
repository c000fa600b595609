//! Works out what each helper must send, given the rows by which the checks are multiplied.
//!
//! The rows act on no, one or two digits. Multiplying the r checks by a row leaves r equations in a
//! few combinations of each column's sub-chunks. Those of the missing columns are solved for, and
//! the helpers send theirs. Where that leaves equations to spare, some of the helpers' combinations
//! are solved for too, and need not be sent.

use super::span::Span;
use crate::construction::Equations;
use crate::field::Field;
use crate::matrix::Matrix;

/// More rows than this in one stage would make a large dense system.
const MOST_ROWS_IN_A_STAGE: usize = 2;

/// The row for each of the r checks. Only Figure 1 has rows that differ.
pub(crate) type Multiplier<F> = Matrix<F>;

/// A way to get the missing columns. It may yet turn out to be singular.
#[derive(Debug)]
pub(crate) struct Scheme<F> {
    /// An entry of a row or a combination is numbered by these digits, the first most significant.
    pub digits: Vec<usize>,
    pub stages: Vec<Stage<F>>,
    /// Each helper that sends anything, with the combinations that it sends as rows.
    pub fragments: Vec<(usize, Matrix<F>)>,
}

/// Multipliers that are solved together, for r unknowns each.
#[derive(Debug)]
pub(crate) struct Stage<F> {
    pub multipliers: Vec<Multiplier<F>>,
    /// Combinations, each with its column.
    pub unknowns: Vec<(usize, Vec<u8>)>,
}

/// The combination of `column` that enters each check. `None` if its blocks act on none of `digits`:
/// they then commute with the row, and apply to its combination unchanged.
pub(super) fn products<F: Field>(
    equations: &Equations<F>,
    digits: &[usize],
    multiplier: &Multiplier<F>,
    column: usize,
) -> Option<Matrix<F>> {
    let column = &equations.columns[column];
    let radix = equations.spec.radix();
    let position = digits.iter().position(|&digit| digit == column.digit)?;
    let stride = radix.pow((digits.len() - 1 - position) as u32);
    Some(Matrix::from_fn(multiplier.height(), multiplier.width(), |check, entry| {
        let own = entry / stride % radix;
        let term = |value: usize| {
            let factor = multiplier[(check, entry - own * stride + value * stride)];
            F::mul(factor, column.blocks[check][(value, own)])
        };
        (0..radix).map(term).fold(0, F::add)
    }))
}

pub(super) fn unit_vector(width: usize, one: usize) -> Vec<u8> {
    (0..width).map(|entry| u8::from(entry == one)).collect()
}

struct Deriver<'a, F> {
    equations: &'a Equations<F>,
    digits: &'a [usize],
    /// For each column, what has been sent or solved for so far.
    known: Vec<Span<F>>,
    sent: Vec<Vec<Vec<u8>>>,
}

impl<F: Field> Scheme<F> {
    /// `None` if `multipliers` do not lead to all of `wanted`. Those that bring nothing new are left
    /// out. The last of `helpers` are the first to be spared.
    pub fn derive(
        equations: &Equations<F>,
        digits: &[usize],
        multipliers: &[Multiplier<F>],
        wanted: &[usize],
        helpers: &[usize],
    ) -> Option<Self> {
        let spec = equations.spec;
        let mut deriver = Deriver {
            equations,
            digits,
            known: vec![Span::new(); spec.n()],
            sent: vec![Vec::new(); spec.n()],
        };
        let mut used = Span::<F>::new();
        let mut stages = Vec::new();
        let mut stage = Stage { multipliers: Vec::new(), unknowns: Vec::new() };
        for multiplier in multipliers.iter().filter(|multiplier| used.insert(multiplier.row(0))) {
            stage.multipliers.push(multiplier.clone());
            for column in (0..spec.n()).filter(|column| !helpers.contains(column)) {
                let new = deriver.learn(column, multiplier, wanted.contains(&column));
                stage.unknowns.extend(new.into_iter().map(|vector| (column, vector)));
            }
            if stage.unknowns.len() <= spec.r() * stage.multipliers.len() {
                deriver.ask_helpers(&mut stage, helpers)?;
                let next = Stage { multipliers: Vec::new(), unknowns: Vec::new() };
                stages.push(std::mem::replace(&mut stage, next));
            } else if stage.multipliers.len() == MOST_ROWS_IN_A_STAGE {
                return None;
            }
        }
        let width = multipliers[0].width();
        let is_whole = |&column: &usize| deriver.known[column].vectors.len() == width;
        if !stage.multipliers.is_empty() || !wanted.iter().all(is_whole) {
            return None;
        }
        let senders = helpers.iter().filter(|&&helper| !deriver.sent[helper].is_empty());
        let fragments = senders.map(|&helper| (helper, fragment(&deriver.sent[helper]))).collect();
        Some(Scheme { digits: digits.to_vec(), stages, fragments })
    }

    /// From k whole columns to all others.
    pub fn decode(equations: &Equations<F>, sources: &[usize]) -> Self {
        let whole = Matrix::from_fn(equations.spec.r(), 1, |_, _| 1);
        Self::derive(equations, &[], &[whole], &[], sources).expect("r columns are missing")
    }

    /// The sub-chunks that the helpers send for one stripe, and those that they read.
    pub fn cost(&self, l: usize) -> (usize, usize) {
        let mut sent = 0;
        let mut read = 0;
        for (_, rows) in &self.fragments {
            sent += rows.height() * l / rows.width();
            read += rows.used_columns().len() * l / rows.width();
        }
        (sent, read)
    }
}

/// The vectors as they are, which leaves the rebuilder least to do, unless a selection gives the same.
fn fragment<F: Field>(vectors: &[Vec<u8>]) -> Matrix<F> {
    let rows = Matrix::from_fn(vectors.len(), vectors[0].len(), |i, j| vectors[i][j]);
    let is_selection = rows.used_columns().len() == rows.height();
    if is_selection { rows.echelon().0 } else { rows }
}

impl<F: Field> Deriver<'_, F> {
    /// The combinations of `column` that `multiplier` brings in and that are new. They count as
    /// known from then on.
    fn learn(
        &mut self,
        column: usize,
        multiplier: &Multiplier<F>,
        prefer_sub_chunks: bool,
    ) -> Vec<Vec<u8>> {
        let products = products(self.equations, self.digits, multiplier, column);
        let (needed, _) = products.unwrap_or_else(|| multiplier.clone()).echelon();
        let mut candidates: Vec<Vec<u8>> = needed.rows().map(<[u8]>::to_vec).collect();
        let known = &mut self.known[column];
        if prefer_sub_chunks {
            let mut all = known.clone();
            candidates.iter().for_each(|vector| _ = all.insert(vector));
            let units = (0..needed.width()).map(|one| unit_vector(needed.width(), one));
            candidates.splice(..0, units.filter(|unit| all.coordinates(unit).is_some()));
        }
        candidates.retain(|vector| known.insert(vector));
        candidates
    }

    /// Has the helpers send what `stage` needs of them, but for as much as it has equations to spare.
    fn ask_helpers(&mut self, stage: &mut Stage<F>, helpers: &[usize]) -> Option<()> {
        let mut spare = self.equations.spec.r() * stage.multipliers.len() - stage.unknowns.len();
        let (equations, digits) = (self.equations, self.digits);
        let is_on_a_digit = |helper: usize| digits.contains(&equations.columns[helper].digit);
        let mut needs = Vec::<(usize, Vec<Vec<u8>>)>::new();
        for &helper in helpers {
            // The helpers on other digits all need the same, so only the first is worked out.
            let alike =
                needs.iter().find(|(other, _)| !is_on_a_digit(helper) && !is_on_a_digit(*other));
            let new = alike.map(|(_, new)| new.clone()).unwrap_or_else(|| {
                stage.multipliers.iter().flat_map(|row| self.learn(helper, row, false)).collect()
            });
            needs.push((helper, new));
        }
        // A helper on one of the digits is the cheapest to solve for, since it couples no sub-chunks.
        needs.sort_by_key(|(helper, new)| (new.len(), is_on_a_digit(*helper)));
        for (helper, mut new) in needs.into_iter().rev() {
            let spared = new.split_off(new.len().saturating_sub(spare));
            spare -= spared.len();
            stage.unknowns.extend(spared.into_iter().map(|vector| (helper, vector)));
            self.sent[helper].extend(new);
        }
        (spare == 0).then_some(())
    }
}
