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

    /// The least that `column` must send: S_{i,j} on the lost digit, in reduced echelon form. In a
    /// verified code that is one row for each lost column.
    pub fn projection(&self, equations: &Equations<F>, column: usize) -> Matrix<F> {
        if equations.columns[column].digit != self.digit {
            // Only Figure 1 has rows that differ by check, and it has no other digit.
            return self.rows[0].clone();
        }
        let block = |check, _| self.block(equations, check, column);
        Matrix::from_blocks(self.rows.len(), 1, block).echelon().0
    }
}
