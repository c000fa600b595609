//! Solves a few rows of the checks for as many unknown symbols.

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
    /// Adds a symbol, not yet in the row, with its entry in each of `blocks` as its coefficients.
    /// Returns whether any of them is non-zero.
    pub fn add<F: Field>(
        &mut self,
        place: Place,
        blocks: &[Matrix<F>],
        at: (usize, usize),
    ) -> bool {
        let mut coefficients = [0; MAX_PARITIES];
        for (coefficient, block) in coefficients.iter_mut().zip(blocks) {
            *coefficient = block[at];
        }
        let involved = coefficients != [0; MAX_PARITIES];
        if involved {
            self.terms.push((place, coefficients));
        }
        involved
    }
}

/// Appends gates that compute `unknowns`, r for each of `rows`, from the rows' other symbols.
pub(super) fn solve<F: Field>(circuit: &mut Circuit<F>, rows: &[&Row], unknowns: Vec<Place>) {
    let r = unknowns.len() / rows.len();
    let mut system = Matrix::<F>::zero(unknowns.len(), unknowns.len());
    let mut syndromes = Vec::new();
    for (index, row) in rows.iter().enumerate() {
        let mut known = Vec::with_capacity(row.terms.len());
        for (place, coefficients) in &row.terms {
            match unknowns.iter().position(|unknown| unknown == place) {
                Some(j) => {
                    (0..r).for_each(|t| system[(index * r + t, j)] = F::neg(coefficients[t]))
                }
                None => known.push((*place, coefficients)),
            }
        }
        let matrix = Matrix::from_fn(r, known.len(), |check, term| known[term].1[check]);
        syndromes.push((matrix, known.iter().map(|term| term.0).collect()));
    }
    let inverse = (system.inverse()).expect("a verified code has no singular system");

    if rows.len() == 1 {
        // The inverse folds into the coefficients: one pass, and no scratch.
        let (matrix, inputs) = syndromes.remove(0);
        circuit.push(unknowns, &inverse * &matrix, inputs);
        return;
    }
    // Folding would multiply every row's symbols into every row's unknowns.
    let temporaries = circuit.temporaries(unknowns.len());
    for ((matrix, inputs), outputs) in syndromes.into_iter().zip(temporaries.chunks(r)) {
        circuit.push(outputs.to_vec(), matrix, inputs);
    }
    circuit.push(unknowns, inverse, temporaries);
}
