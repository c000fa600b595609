//! Proof that a blueprint is MDS and repairs as its family promises, one digit at a time.
//!
//! Erasures leave a block Vandermonde system in the lost nodes' matrices A. The nodes of one digit
//! can be eliminated from it by a matrix polynomial whose determinant vanishes only at their
//! eigenvalues. Matrices on other digits commute with that polynomial, so if their eigenvalues are
//! different, a smaller system of the same kind remains. It is therefore enough that no two digits
//! share an eigenvalue and that each digit's own minors are invertible.
//!
//! A systematic code must also survive lost parities, which remove checks. Any t checks of the
//! Cauchy form span the same space as t powers, up to an invertible factor for each node, so they
//! need nothing more. Among three powers only {0, 2} is not a run of consecutive ones, and it is
//! the run {0, 1} of the squares, whose eigenvalues stay distinct in characteristic 2.

use super::blueprint::{Blueprint, Form, Node};
use super::{Alignment, Equations};
use crate::Error;
use crate::field::Field;
use crate::matrix::Matrix;

/// The equations of `blueprint`, if they are sound.
pub(crate) fn verify<F: Field>(blueprint: &Blueprint) -> Result<Equations<F>, Error> {
    let spec = blueprint.spec;
    require(blueprint.has_valid_slots(), "its slots are not those of its family")?;
    verify_eigenvalues::<F>(blueprint)?;
    let equations = Equations::new(blueprint);
    for digit in 0..spec.digits() {
        verify_digit(blueprint, &equations, digit)?;
    }
    Ok(equations)
}

fn require(holds: bool, reason: &'static str) -> Result<(), Error> {
    holds.then_some(()).ok_or(Error::InvalidCode { reason })
}

fn verify_eigenvalues<F: Field>(blueprint: &Blueprint) -> Result<(), Error> {
    let mut digit_of = [None; 256];
    for node in &blueprint.nodes {
        for eigenvalue in eigenvalues::<F>(blueprint.form, node) {
            require(eigenvalue != 0, "an eigenvalue is zero")?;
            let digit = *digit_of[usize::from(eigenvalue)].get_or_insert(node.slot.digit);
            require(digit == node.slot.digit, "two digits share an eigenvalue")?;
        }
    }
    for (index, pole) in blueprint.poles.iter().enumerate() {
        require(
            digit_of[usize::from(*pole)].is_none() && !blueprint.poles[..index].contains(pole),
            "a pole equals an eigenvalue or another pole",
        )?;
    }
    Ok(())
}

fn eigenvalues<F: Field>(form: Form, node: &Node) -> Vec<u8> {
    if form == Form::Monomial && node.slot.u == 0 {
        let xy = F::mul(node.coefficients[0], node.coefficients[1]);
        return vec![xy, F::neg(xy)];
    }
    node.coefficients.clone()
}

/// Checks all that depends on the coefficients of `digit` alone.
pub(super) fn verify_digit<F: Field>(
    blueprint: &Blueprint,
    equations: &Equations<F>,
    digit: usize,
) -> Result<(), Error> {
    let r = blueprint.spec.r();
    let nodes: Vec<usize> = (0..blueprint.nodes.len())
        .filter(|&column| blueprint.nodes[column].slot.digit == digit)
        .collect();
    let checks: Vec<usize> = (0..r).collect();
    let leading_checks_suffice =
        blueprint.spec.family().is_all_node() || blueprint.form == Form::Cauchy;

    for size in 1..=r.min(nodes.len()) {
        let usable = if leading_checks_suffice { size } else { r };
        for lost in subsets(&nodes, size) {
            for rows in subsets(&checks[..usable], size) {
                let block = |i: usize, j: usize| equations.columns[lost[j]].blocks[rows[i]].clone();
                require(
                    Matrix::from_blocks(size, size, block).is_invertible(),
                    "some erasures could not be decoded",
                )?;
            }
            require(
                keeps_repair_promise(equations, &lost),
                "some columns could not be repaired from fragments",
            )?;
        }
    }
    Ok(())
}

fn keeps_repair_promise<F: Field>(equations: &Equations<F>, lost: &[usize]) -> bool {
    let Some(alignment) = Alignment::promised(equations, lost) else {
        return true;
    };
    let spec = equations.spec;
    let block = |check, i: usize| alignment.block(equations, check, lost[i]);
    Matrix::from_blocks(spec.r(), lost.len(), block).is_invertible()
        && (0..spec.n())
            .filter(|column| !lost.contains(column))
            .all(|column| alignment.projection(equations, column).height() == lost.len())
}

/// A digit has at most seven nodes, so walking every bit mask is cheap.
fn subsets(items: &[usize], size: usize) -> impl Iterator<Item = Vec<usize>> {
    (0..1u32 << items.len()).filter(move |mask| mask.count_ones() as usize == size).map(|mask| {
        let chosen = (0..items.len()).filter(|bit| mask >> bit & 1 == 1);
        chosen.map(|bit| items[bit]).collect()
    })
}
