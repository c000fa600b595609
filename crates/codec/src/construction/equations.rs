//! A code as r check equations: Σⱼ H_{t,j}·Cⱼ = 0, each H_{t,j} a block on one digit.

use super::blueprint::{Blueprint, Form, Node};
use crate::field::Field;
use crate::matrix::Matrix;
use crate::{CodeSpec, Family};

#[derive(Debug)]
pub(crate) struct Equations<F> {
    pub spec: CodeSpec,
    pub columns: Vec<Column<F>>,
}

#[derive(Debug)]
pub(crate) struct Column<F> {
    pub digit: usize,
    /// H_{t,j} for each check t.
    pub blocks: Vec<Matrix<F>>,
    /// For each value of the digit, the row of the blocks that decoding solves for it. A
    /// permutation, and the identity unless the column is stored in another basis.
    pub solving_rows: Vec<usize>,
    /// The row by which each check is multiplied to repair this column, if it has optimal repair.
    pub repair_rows: Option<Vec<Matrix<F>>>,
}

impl<F: Field> Equations<F> {
    /// Expands a blueprint with valid slots. Any coefficients will do; `verify` judges them.
    pub fn new(blueprint: &Blueprint) -> Self {
        let spec = blueprint.spec;
        let nodes = (0..blueprint.nodes.len()).map(|index| Column::of_node(blueprint, index));
        let parities = (blueprint.nodes.len()..spec.n()).map(|j| Column::of_parity(spec, j));
        Equations { spec, columns: nodes.chain(parities).collect() }
    }

    /// The r·l × l block of `column` in the parity-check matrix.
    pub fn dense_block(&self, column: usize) -> Vec<Vec<u8>> {
        let Column { digit, blocks, .. } = &self.columns[column];
        let l = self.spec.l();
        let stride = self.spec.stride(*digit);
        let expand = |block: &Matrix<F>| expand(block.entries(), self.spec.radix(), stride, l);
        blocks.iter().flat_map(expand).collect()
    }
}

/// Writes out, as rows of length `l`, a block of rows of length `radix` that acts on one digit.
pub(crate) fn expand(block: &[u8], radix: usize, stride: usize, l: usize) -> Vec<Vec<u8>> {
    let mut rows = Vec::new();
    for start in (0..l).step_by(radix * stride) {
        for entries in block.chunks(radix) {
            for low in 0..stride {
                let mut row = vec![0; l];
                for (value, &entry) in entries.iter().enumerate() {
                    row[start + value * stride + low] = entry;
                }
                rows.push(row);
            }
        }
    }
    rows
}

impl<F: Field> Column<F> {
    fn of_node(blueprint: &Blueprint, index: usize) -> Self {
        let Blueprint { spec, form, .. } = *blueprint;
        let Node { slot, coefficients } = &blueprint.nodes[index];
        let radix = spec.radix();
        let eigenspaces: Vec<usize> = (0..=radix).filter(|&u| u != slot.u).collect();
        let eigenvectors = Matrix::from_blocks(radix, 1, |i, _| subspace(radix, eigenspaces[i]));
        let inverse = (eigenvectors.inverse()).expect("any r of the r + 1 subspaces are a basis");
        // The paper's B = V⁻¹: the column is stored in the coordinates of its eigenvectors.
        let transformed = spec.family() == Family::LowAccess;

        let block = |check: usize| {
            if form == Form::Monomial && slot.u == 0 && check == 1 {
                return Matrix::from_fn(2, 2, |i, j| u8::from(i != j) * F::pow(coefficients[i], 2));
            }
            let eigenvalue = |i: usize| match (form, check) {
                (Form::Cauchy, 1..) => F::inv(F::sub(coefficients[i], blueprint.poles[check - 1])),
                _ => F::pow(coefficients[i], check),
            };
            let block = &inverse * &Matrix::diagonal(radix, eigenvalue);
            if transformed { block } else { &block * &eigenvectors }
        };
        let solving_row = |value: usize| match eigenspaces[value] {
            _ if !transformed => value,
            u if u == radix => slot.u,
            u => u,
        };
        Column {
            digit: slot.digit,
            blocks: (0..spec.r()).map(block).collect(),
            solving_rows: (0..radix).map(solving_row).collect(),
            repair_rows: repair_rows(blueprint, index),
        }
    }

    /// A systematic parity is in its own check only. Its block is a scalar, so any digit will do.
    fn of_parity(spec: CodeSpec, column: usize) -> Self {
        let block = |check| F::neg(u8::from(spec.k() + check == column));
        Column {
            digit: 0,
            blocks: (0..spec.r())
                .map(|check| Matrix::diagonal(spec.radix(), |_| block(check)))
                .collect(),
            solving_rows: (0..spec.radix()).collect(),
            repair_rows: None,
        }
    }
}

/// The paper's P_{i,u} on its digit: a unit row, or all ones when u is the radix.
fn subspace<F: Field>(radix: usize, u: usize) -> Matrix<F> {
    Matrix::from_fn(1, radix, |_, value| u8::from(u == radix || u == value))
}

fn repair_rows<F: Field>(blueprint: &Blueprint, index: usize) -> Option<Vec<Matrix<F>>> {
    let Blueprint { spec, nodes, .. } = blueprint;
    let slot = nodes[index].slot;
    if spec.family() == Family::ReedSolomon {
        return None;
    }
    if spec.family() == Family::Compact && index == 3 {
        // Figure 1's exception: (1, t) and (1, t + 1), which are the second node's eigenvalues.
        let rows = nodes[1].coefficients.iter();
        return Some(rows.map(|&t| Matrix::from_row(&[1, t])).collect());
    }
    let partner = (nodes.iter()).find(|node| node.slot.digit == slot.digit && node.slot != slot);
    let row = match partner {
        // Construction 3's Q = (y, x), the eigenvector of the other node on the digit.
        Some(partner) if blueprint.form == Form::Monomial && slot.u != 0 => {
            Matrix::from_row(&[partner.coefficients[1], partner.coefficients[0]])
        }
        _ => subspace(spec.radix(), slot.u),
    };
    Some(vec![row; spec.r()])
}
