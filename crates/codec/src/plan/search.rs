//! Lists the schemes that may repair some columns, cheapest first.
//!
//! The repair row of a lost column is the sum of its r eigenvectors, so the checks times that row
//! have r unknowns of it, and leave no room for another missing column. Splitting the eigenvectors
//! into blocks, and taking one block's sum at a time, makes that room. With two digits, each stage
//! takes a block of each. docs/codes.md has an example.

use super::scheme::{Multiplier, Scheme, unit_vector};
use crate::Family;
use crate::construction::Equations;
use crate::field::Field;
use crate::matrix::Matrix;

/// Enough for every split with r ≤ 4. A larger r has hundreds, most of which cost the same.
const MOST_SPLITS: usize = 7;
/// On two digits every pair of splits is tried, which with a larger r would take seconds.
const MOST_CROSSED_SPLITS_ABOVE_FOUR: usize = 1;

/// The rows that are taken in turn on one digit. The last is a missing column's repair row.
type Steps = Vec<Vec<u8>>;

struct Search<'a, F> {
    equations: &'a Equations<F>,
    wanted: &'a [usize],
    helpers: &'a [usize],
    missing: Vec<usize>,
    schemes: Vec<Scheme<F>>,
}

/// The schemes that move less than k columns, by what they send and then by what they read.
pub(crate) fn schemes<F: Field>(
    equations: &Equations<F>,
    wanted: &[usize],
    helpers: &[usize],
    may_use_two_digits: bool,
) -> Vec<Scheme<F>> {
    let spec = equations.spec;
    let missing: Vec<usize> = (0..spec.n()).filter(|column| !helpers.contains(column)).collect();
    let mut search = Search { equations, wanted, helpers, missing, schemes: Vec::new() };
    let is_repairable = |&column: &usize| equations.columns[column].repair_rows.is_some();
    // With r columns missing nothing beats decoding, and three at once save too little.
    if search.missing.len() < spec.r() && wanted.len() <= 2 && wanted.iter().all(is_repairable) {
        search.on_one_digit();
        if may_use_two_digits {
            search.on_two_digits();
        }
    }
    let mut schemes = search.schemes;
    // On a tie, decoding wins: it has fewer helpers and reads no more from their disks.
    schemes.retain(|scheme| scheme.cost(spec.l()).0 < spec.k() * spec.l());
    // The first release promises that the helpers of these families only select.
    if matches!(spec.family(), Family::Access | Family::AllNodeAccess) && !may_use_two_digits {
        schemes.retain(|scheme| {
            let (sent, read) = scheme.cost(spec.l());
            read == sent
        });
    }
    schemes.sort_by_cached_key(|scheme| scheme.cost(spec.l()));
    schemes
}

impl<F: Field> Search<'_, F> {
    fn digit(&self, column: usize) -> usize {
        self.equations.columns[column].digit
    }

    fn repair_multiplier(&self, column: usize) -> Option<Multiplier<F>> {
        Some(Matrix::stacked(self.equations.columns[column].repair_rows.as_ref()?))
    }

    fn multiplier(&self, row: &[u8]) -> Multiplier<F> {
        Matrix::from_fn(self.equations.spec.r(), row.len(), |_, entry| row[entry])
    }

    fn consider(&mut self, digits: &[usize], multipliers: &[Multiplier<F>]) {
        self.schemes.extend(Scheme::derive(
            self.equations,
            digits,
            multipliers,
            self.wanted,
            self.helpers,
        ));
    }

    fn on_one_digit(&mut self) {
        let lost = self.wanted[0];
        let digit = self.digit(lost);
        if self.wanted.iter().any(|&column| self.digit(column) != digit) {
            return;
        }
        // The repair rows of all that is missing, if they share the digit.
        let others = self.missing.iter().filter(|&&column| column != lost);
        let together: Option<Vec<_>> = std::iter::once(&lost)
            .chain(others)
            .map(|&column| self.repair_multiplier(column).filter(|_| self.digit(column) == digit))
            .collect();
        if let Some(multipliers) = together {
            self.consider(&[digit], &multipliers);
        }
        if self.missing.len() == 1 {
            return;
        }
        let r = self.equations.spec.r();
        let largest = r - (self.missing.len() - 1);
        let fewest = r.div_ceil(largest);
        // One more block can avoid the slot of a missing neighbour.
        let counts = fewest..=fewest + usize::from(self.missing.len() > 2);
        for steps in counts.flat_map(|count| self.splits(lost, largest, count)).collect::<Vec<_>>()
        {
            let mut multipliers: Vec<_> = steps.iter().map(|row| self.multiplier(row)).collect();
            multipliers.extend(
                self.wanted[1..].iter().filter_map(|&column| self.repair_multiplier(column)),
            );
            self.consider(&[digit], &multipliers);
        }
    }

    fn on_two_digits(&mut self) {
        let a = self.wanted[0];
        let is_partner = |&&b: &&usize| {
            let is_due = self.wanted.get(1).is_none_or(|&second| second == b);
            is_due && self.digit(b) != self.digit(a) && self.repair_multiplier(b).is_some()
        };
        let partners: Vec<usize> = self.missing.iter().filter(is_partner).copied().collect();
        let r = self.equations.spec.r();
        // The two blocks share the r equations with one unknown of each further missing column.
        let room = (r + 2).saturating_sub(self.missing.len());
        // With blocks of one, an absent column's digit needs no projection.
        let sizes = if self.wanted.len() == 1 { 2..room - 1 } else { 1..room };
        for b in partners {
            for size in sizes.clone() {
                let mut firsts = self.splits(a, size, r.div_ceil(size));
                let mut seconds = self.splits(b, room - size, r.div_ceil(room - size));
                if r > 4 {
                    firsts.truncate(MOST_CROSSED_SPLITS_ABOVE_FOUR);
                    seconds.truncate(MOST_CROSSED_SPLITS_ABOVE_FOUR);
                }
                for (first, second) in firsts
                    .iter()
                    .flat_map(|first| seconds.iter().map(move |second| (first, second)))
                {
                    self.consider(&[self.digit(a), self.digit(b)], &self.crossed(first, second));
                }
            }
        }
    }

    /// Every step of one digit with every step of the other, and then what completes each wanted column.
    fn crossed(&self, first: &Steps, second: &Steps) -> Vec<Multiplier<F>> {
        let r = self.equations.spec.r();
        let units: Steps = (0..r).map(|one| unit_vector(r, one)).collect();
        let mut factors = vec![(&first[..], &second[..]), (&first[first.len() - 1..], &units[..])];
        if self.wanted.len() == 2 {
            factors.push((&units[..], &second[second.len() - 1..]));
        }
        let product = |high: &[u8], low: &[u8]| {
            Matrix::from_fn(r, r * r, |_, entry| F::mul(high[entry / r], low[entry % r]))
        };
        let mut multipliers = Vec::new();
        for (highs, lows) in factors {
            for high in highs {
                multipliers.extend(lows.iter().map(|low| product(high, low)));
            }
        }
        multipliers
    }

    /// The ways to split the eigenvectors of `column` into `count` blocks of at most `largest`.
    fn splits(&self, column: usize, largest: usize, count: usize) -> Vec<Steps> {
        let r = self.equations.spec.r();
        let repair_row = self.repair_multiplier(column).expect("it has one").row(0).to_vec();
        let slot_row = |slot: usize| if slot == r { vec![1; r] } else { unit_vector(r, slot) };
        let slots: Vec<usize> = (0..=r).filter(|&slot| slot_row(slot) != repair_row).collect();
        let mut splits = partitions(&slots, largest, count);
        for blocks in &mut splits {
            // The last block is never summed, so it takes the most, and the row of all ones if it can.
            blocks.sort_by_key(|block| (block.len(), block.contains(&r)));
        }
        splits.sort_by_key(|blocks| blocks[0].len());
        let steps = |blocks: &Vec<Vec<usize>>| {
            let sum = |block: &Vec<usize>| {
                let entry =
                    |value: usize| block.iter().map(|&slot| slot_row(slot)[value]).fold(0, F::add);
                (0..r).map(entry).collect()
            };
            blocks[..count - 1].iter().map(sum).chain([repair_row.clone()]).collect()
        };
        splits.iter().take(MOST_SPLITS).map(steps).collect()
    }
}

/// The partitions of `items` into `count` blocks of at most `largest`.
fn partitions(items: &[usize], largest: usize, count: usize) -> Vec<Vec<Vec<usize>>> {
    let mut partitions: Vec<Vec<Vec<usize>>> = vec![Vec::new()];
    for &item in items {
        let mut longer = Vec::new();
        for blocks in &partitions {
            for place in 0..count.min(blocks.len() + 1) {
                let mut blocks = blocks.clone();
                blocks.resize(blocks.len().max(place + 1), Vec::new());
                blocks[place].push(item);
                if blocks[place].len() <= largest {
                    longer.push(blocks);
                }
            }
        }
        partitions = longer;
    }
    partitions.retain(|blocks| blocks.len() == count);
    partitions
}
