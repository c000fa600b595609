//! The paper's subspace property, as a computation: multiply the checks by the repair rows of the
//! lost columns, and see what is left of every other column.

use super::Equations;
use crate::field::Field;
use crate::matrix::Matrix;

/// The checks as they stand when e columns on one digit are repaired from e/r of each survivor.
#[derive(Debug)]
pub(crate) struct Alignment<F> {
    pub digit: usize,
    /// The e × radix matrix by which each check is multiplied.
    pub rows: Vec<Matrix<F>>,
}

/// One survivor's part in a repair.
#[derive(Debug)]
pub(crate) struct Helper<F> {
    /// S_{i,j} on the lost columns' digit. It is in reduced echelon form, so a selection has unit
    /// rows in ascending order.
    pub projection: Matrix<F>,
    /// The e × e block with which the fragment enters each check. `None` for a helper on another
    /// digit: its blocks commute with the projection, and apply to the fragment unchanged.
    pub mixing: Option<Vec<Matrix<F>>>,
}

impl<F: Field> Alignment<F> {
    /// `None` unless the family promises this repair: one column that has repair rows, or two on
    /// one digit of an all-node code with r ≥ 3. `verify` checks every such promise.
    pub fn promised(equations: &Equations<F>, lost: &[usize]) -> Option<Self> {
        let Equations { spec, columns } = equations;
        let digit = match *lost {
            [only] => columns[only].digit,
            [a, b] if spec.family().is_all_node() && spec.r() >= 3 => {
                Some(columns[a].digit).filter(|&digit| digit == columns[b].digit)?
            }
            _ => return None,
        };
        let repair_rows: Vec<&Vec<Matrix<F>>> = (lost.iter())
            .map(|&column| columns[column].repair_rows.as_ref())
            .collect::<Option<_>>()?;
        let rows = (0..spec.r())
            .map(|check| Matrix::from_blocks(lost.len(), 1, |i, _| repair_rows[i][check].clone()))
            .map(|rows| rows.echelon().0)
            .collect();
        Some(Alignment { digit, rows })
    }

    /// What is left in `check` of a column on the lost digit.
    pub fn block(&self, equations: &Equations<F>, check: usize, column: usize) -> Matrix<F> {
        &self.rows[check] * &equations.columns[column].blocks[check]
    }

    /// The least that `column` must send. In a verified code that is one row for each lost column.
    pub fn helper(&self, equations: &Equations<F>, column: usize) -> Helper<F> {
        if equations.columns[column].digit != self.digit {
            // Only Figure 1 has rows that differ by check, and it has no other digit.
            return Helper { projection: self.rows[0].clone(), mixing: None };
        }
        let checks = self.rows.len();
        let block = |check| self.block(equations, check, column);
        let (projection, pivots) = Matrix::from_blocks(checks, 1, |t, _| block(t)).echelon();
        let mixing = (0..checks).map(|check| block(check).select_columns(&pivots));
        Helper { projection, mixing: Some(mixing.collect()) }
    }
}
