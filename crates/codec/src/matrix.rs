//! Small dense matrices, for building and checking codes. They never touch data.

use std::marker::PhantomData;
use std::ops::{Index, IndexMut, Mul, Neg};

use crate::field::Field;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Matrix<F> {
    height: usize,
    width: usize,
    entries: Vec<u8>,
    field: PhantomData<F>,
}

impl<F: Field> Matrix<F> {
    pub fn from_fn(height: usize, width: usize, entry: impl Fn(usize, usize) -> u8) -> Self {
        let mut entries = Vec::with_capacity(height * width);
        for row in 0..height {
            entries.extend((0..width).map(|column| entry(row, column)));
        }
        Matrix { height, width, entries, field: PhantomData }
    }

    pub fn zero(height: usize, width: usize) -> Self {
        Self::from_fn(height, width, |_, _| 0)
    }

    pub fn from_row(row: &[u8]) -> Self {
        Self::from_fn(1, row.len(), |_, column| row[column])
    }

    pub fn diagonal(size: usize, entry: impl Fn(usize) -> u8) -> Self {
        Self::from_fn(size, size, |i, j| if i == j { entry(i) } else { 0 })
    }

    /// Joins a grid of blocks, all of one size. The grid is not empty.
    pub fn from_blocks(down: usize, across: usize, block: impl Fn(usize, usize) -> Self) -> Self {
        let blocks: Vec<Self> = (0..down * across).map(|i| block(i / across, i % across)).collect();
        let height = blocks[0].height;
        let width = blocks[0].width;
        Self::from_fn(down * height, across * width, |i, j| {
            blocks[i / height * across + j / width][(i % height, j % width)]
        })
    }

    /// Matrices of one width, each below the last. There is at least one.
    pub fn stacked(parts: &[Self]) -> Self {
        Matrix {
            height: parts.iter().map(|part| part.height).sum(),
            width: parts[0].width,
            entries: parts.iter().flat_map(|part| &part.entries).copied().collect(),
            field: PhantomData,
        }
    }

    pub fn transposed(&self) -> Self {
        Self::from_fn(self.width, self.height, |i, j| self[(j, i)])
    }

    pub fn height(&self) -> usize {
        self.height
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn rows(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.height).map(|row| self.row(row))
    }

    /// The columns that are not all zero.
    pub fn used_columns(&self) -> Vec<usize> {
        (0..self.width).filter(|&column| self.rows().any(|row| row[column] != 0)).collect()
    }

    /// Row after row.
    pub fn entries(&self) -> &[u8] {
        &self.entries
    }

    pub fn row(&self, row: usize) -> &[u8] {
        &self.entries[row * self.width..][..self.width]
    }

    pub fn select_columns(&self, columns: &[usize]) -> Self {
        Self::from_fn(self.height, columns.len(), |i, j| self[(i, columns[j])])
    }

    /// The reduced row echelon basis of the row space, and the column of each row's leading 1.
    pub fn echelon(mut self) -> (Self, Vec<usize>) {
        let mut pivots = Vec::new();
        for column in 0..self.width {
            let rank = pivots.len();
            let Some(found) = (rank..self.height).find(|&row| self[(row, column)] != 0) else {
                continue;
            };
            let scale = F::inv(self[(found, column)]);
            let pivot: Vec<u8> = self.row(found).iter().map(|&x| F::mul(scale, x)).collect();
            let width = self.width;
            (self.entries).copy_within(rank * width..(rank + 1) * width, found * width);
            for (index, row) in self.entries.chunks_mut(width).enumerate() {
                if index == rank {
                    row.copy_from_slice(&pivot);
                } else {
                    let factor = F::neg(row[column]);
                    add_multiple::<F>(&mut row[column..], factor, &pivot[column..]);
                }
            }
            pivots.push(column);
        }
        self.height = pivots.len();
        self.entries.truncate(self.height * self.width);
        (self, pivots)
    }

    pub fn is_invertible(&self) -> bool {
        self.height == self.width && self.clone().echelon().1.len() == self.height
    }

    pub fn inverse(&self) -> Option<Self> {
        let size = self.height;
        assert_eq!(size, self.width);
        let augmented = Self::from_fn(size, 2 * size, |i, j| match j.checked_sub(size) {
            None => self[(i, j)],
            Some(j) => u8::from(i == j),
        });
        let (reduced, pivots) = augmented.echelon();
        (pivots.iter().all(|&pivot| pivot < size))
            .then(|| Self::from_fn(size, size, |i, j| reduced[(i, size + j)]))
    }
}

pub(crate) fn add_multiple<F: Field>(sum: &mut [u8], factor: u8, row: &[u8]) {
    if factor != 0 {
        for (sum, &x) in sum.iter_mut().zip(row) {
            *sum = F::add(*sum, F::mul(factor, x));
        }
    }
}

impl<F: Field> Mul for &Matrix<F> {
    type Output = Matrix<F>;

    fn mul(self, right: Self) -> Matrix<F> {
        assert_eq!(self.width, right.height);
        let mut product = Matrix::zero(self.height, right.width);
        for i in 0..self.height {
            let sum = &mut product.entries[i * right.width..][..right.width];
            for (j, &factor) in self.row(i).iter().enumerate() {
                add_multiple::<F>(sum, factor, right.row(j));
            }
        }
        product
    }
}

impl<F: Field> Neg for Matrix<F> {
    type Output = Self;

    fn neg(mut self) -> Self {
        self.entries.iter_mut().for_each(|x| *x = F::neg(*x));
        self
    }
}

impl<F> Index<(usize, usize)> for Matrix<F> {
    type Output = u8;

    fn index(&self, (row, column): (usize, usize)) -> &u8 {
        &self.entries[row * self.width + column]
    }
}

impl<F> IndexMut<(usize, usize)> for Matrix<F> {
    fn index_mut(&mut self, (row, column): (usize, usize)) -> &mut u8 {
        &mut self.entries[row * self.width + column]
    }
}
