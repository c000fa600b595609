//! Solves a few rows of the checks for as many unknown symbols.

use std::ops::Range;

use super::circuit::Circuit;
use crate::field::Field;
use crate::kernel::Place;
use crate::matrix::Matrix;
use crate::spec::MAX_PARITIES;

/// The r checks at one sub-chunk number. They involve much the same symbols, so one pass over those
/// symbols serves all r.
#[derive(Debug, Default)]
pub(super) struct Row {
    terms: Vec<(Place, [u8; MAX_PARITIES])>,
}

impl Row {
    /// Adds a symbol that is not yet in the row, with its coefficient in each check.
    pub fn add(&mut self, place: Place, by_check: impl Iterator<Item = u8>) {
        let mut coefficients = [0; MAX_PARITIES];
        for (coefficient, value) in coefficients.iter_mut().zip(by_check) {
            *coefficient = value;
        }
        if coefficients != [0; MAX_PARITIES] {
            self.terms.push((place, coefficients));
        }
    }

    fn involves(&self, place: &Place) -> bool {
        self.terms.iter().any(|term| term.0 == *place)
    }

    fn system<F: Field>(&self, r: usize) -> System<F> {
        System {
            places: self.terms.iter().map(|term| term.0).collect(),
            matrix: Matrix::from_fn(r, self.terms.len(), |check, term| self.terms[term].1[check]),
        }
    }
}

/// Appends gates that compute `unknowns`, r for each of `rows`, from the rows' other symbols.
/// `None` if they are singular.
///
/// Most unknowns are *local* to one row, and only the *shared* ones need the rows together. So each
/// row first sums its known symbols and eliminates its local unknowns, in one pass. What is left is
/// a small dense system in the shared unknowns, and then each row finishes alone. With shared
/// eigenvalues, that system and the finish need no products at all.
pub(super) fn solve<F: Field>(
    circuit: &mut Circuit<F>,
    rows: &[Row],
    unknowns: &[Place],
) -> Option<()> {
    let r = unknowns.len() / rows.len();
    if let [row] = rows {
        return row.system(r).solve(circuit, unknowns);
    }
    let plain = rows.iter().map(|row| row.system::<F>(r).with_plain(unknowns));
    if let Some(systems) = plain.collect::<Option<Vec<_>>>() {
        let sums = systems.into_iter().map(|system| system.sum_known(circuit, unknowns));
        return System::join(&sums.collect::<Vec<_>>()).solve(circuit, unknowns);
    }
    let is_shared = |place: &Place| rows.iter().filter(|row| row.involves(place)).count() > 1;
    let (shared, local): (Vec<Place>, Vec<Place>) = unknowns.iter().copied().partition(is_shared);

    let mut couplings = Vec::new();
    let mut finishes = Vec::new();
    for row in rows {
        let local: Vec<Place> = local.iter().copied().filter(|p| row.involves(p)).collect();
        let system = row.system(r).eliminate(&local)?.sum_known(circuit, unknowns);
        couplings.push(system.equations(local.len()..r));
        finishes.push((system.equations(0..local.len()), local));
    }
    System::join(&couplings).solve(circuit, &shared)?;
    finishes.iter().try_for_each(|(system, local)| system.solve(circuit, local))
}

/// matrix · places = 0.
struct System<F> {
    places: Vec<Place>,
    matrix: Matrix<F>,
}

impl<F: Field> System<F> {
    fn coefficients_of(&self, places: &[Place]) -> Matrix<F> {
        let position = |place| self.places.iter().position(|own| own == place);
        let columns: Vec<Option<usize>> = places.iter().map(position).collect();
        Matrix::from_fn(self.matrix.height(), places.len(), |i, j| {
            columns[j].map_or(0, |column| self.matrix[(i, column)])
        })
    }

    /// The places that are not in `unknowns`, with their coefficients.
    fn known(&self, unknowns: &[Place]) -> (Vec<Place>, Matrix<F>) {
        let columns: Vec<usize> = (0..self.places.len())
            .filter(|&column| !unknowns.contains(&self.places[column]))
            .collect();
        let places = columns.iter().map(|&column| self.places[column]).collect();
        (places, self.matrix.select_columns(&columns))
    }

    /// One gate: the inverse folds into the coefficients of the known places.
    fn solve(&self, circuit: &mut Circuit<F>, unknowns: &[Place]) -> Option<()> {
        // An unknown that is in no equation leaves the others with one too many.
        if unknowns.len() != self.matrix.height() {
            return None;
        }
        let inverse = self.coefficients_of(unknowns).inverse()?;
        let (inputs, coefficients) = self.known(unknowns);
        circuit.push(unknowns.to_vec(), &-inverse * &coefficients, inputs);
        Some(())
    }

    /// An equivalent system in which every coefficient of `unknowns` is 0 or 1, if there is one. Its
    /// equations add up to the first check, so the kernel gets one of them without products.
    fn with_plain(self, unknowns: &[Place]) -> Option<Self> {
        let size = self.matrix.height();
        let coefficients = self.coefficients_of(unknowns);
        let (reduced, pivots) = coefficients.clone().echelon();
        if pivots.len() < size || reduced.entries().iter().any(|&entry| entry > 1) {
            return None;
        }
        let basis = coefficients.select_columns(&pivots);
        let in_first = basis.row(0).iter().position(|&entry| entry == 1)?;
        let basis = Matrix::<F>::from_fn(size, size, |i, j| match basis[(0, j)] {
            0 => F::add(basis[(i, j)], basis[(i, in_first)]),
            _ => basis[(i, j)],
        });
        Some(System { matrix: &basis.inverse()? * &self.matrix, places: self.places })
    }

    /// An equivalent system in which only the first `local.len()` equations involve `local`. Those
    /// are original equations, so a check that is a plain sum stays one.
    fn eliminate(self, local: &[Place]) -> Option<Self> {
        let size = self.matrix.height();
        let (reduced, kept) = self.coefficients_of(local).transposed().echelon();
        if kept.len() < local.len() {
            return None;
        }
        let others = (0..size).filter(|equation| !kept.contains(equation));
        let mut combinations = Matrix::zero(size, size);
        for (row, equation) in kept.iter().copied().chain(others).enumerate() {
            combinations[(row, equation)] = 1;
            for (index, &pivot) in kept.iter().enumerate().filter(|_| row >= kept.len()) {
                combinations[(row, pivot)] = F::neg(reduced[(index, equation)]);
            }
        }
        Some(System { matrix: &combinations * &self.matrix, places: self.places })
    }

    /// Appends a gate that sums the known terms of each equation, and puts the sums in their place.
    fn sum_known(self, circuit: &mut Circuit<F>, unknowns: &[Place]) -> Self {
        let size = self.matrix.height();
        let sums = circuit.temporaries(size);
        let (inputs, coefficients) = self.known(unknowns);
        circuit.push(sums.clone(), coefficients, inputs);
        let rest = self.coefficients_of(unknowns);
        System {
            places: [&sums, unknowns].concat(),
            matrix: Matrix::from_fn(size, size + unknowns.len(), |i, j| {
                match j.checked_sub(size) {
                    None => u8::from(i == j),
                    Some(j) => rest[(i, j)],
                }
            }),
        }
    }

    /// Some of the equations, with only the places that they involve.
    fn equations(&self, range: Range<usize>) -> Self {
        let columns: Vec<usize> = (0..self.places.len())
            .filter(|&column| range.clone().any(|row| self.matrix[(row, column)] != 0))
            .collect();
        System {
            places: columns.iter().map(|&column| self.places[column]).collect(),
            matrix: Matrix::from_fn(range.len(), columns.len(), |i, j| {
                self.matrix[(range.start + i, columns[j])]
            }),
        }
    }

    fn join(systems: &[Self]) -> Self {
        let mut places = Vec::new();
        for &place in systems.iter().flat_map(|system| &system.places) {
            if !places.contains(&place) {
                places.push(place);
            }
        }
        let parts: Vec<Matrix<F>> = systems.iter().map(|s| s.coefficients_of(&places)).collect();
        System { matrix: Matrix::stacked(&parts), places }
    }
}
