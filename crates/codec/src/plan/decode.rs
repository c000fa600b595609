//! From k whole columns to any others. Encoding is the case where the k are the data.
//!
//! The r missing columns are r·l unknowns, but the system is nearly triangular: a node's block is
//! diagonal except for one row. So each row of the checks is solved for its own r unknowns, after
//! the rows that it depends on. Only selecting nodes lost on the same digit make rows depend on
//! each other, and such a cycle has at most nine rows, whatever l is.

use super::circuit::Circuit;
use super::solve::{Row, solve};
use crate::construction::Equations;
use crate::field::Field;
use crate::kernel::Place;
use crate::matrix::Matrix;

/// Input i is the column `sources[i]`, of which there are k, and output i is `targets[i]`.
pub(crate) fn circuit<F: Field>(
    equations: &Equations<F>,
    sources: &[usize],
    targets: &[usize],
) -> Circuit<F> {
    let spec = equations.spec;
    let l = spec.l();
    let radix = spec.radix();
    let position = |list: &[usize], column| list.iter().position(|&listed| listed == column);
    let mut circuit = Circuit::new();

    let mut rows: Vec<Row> = (0..l).map(|_| Row::default()).collect();
    let mut unknowns = vec![Vec::new(); l];
    let mut dependencies = vec![Vec::new(); l];
    let mut missing_strides = Vec::new();
    for (j, column) in equations.columns.iter().enumerate() {
        let source = position(sources, j);
        let places: Vec<Place> = match (source, position(targets, j)) {
            (Some(input), _) => (0..l).map(|a| Place::input(input, a)).collect(),
            (None, Some(output)) => (0..l).map(|a| Place::output(output, a)).collect(),
            (None, None) => circuit.temporaries(l),
        };
        let stride = spec.stride(column.digit);
        if source.is_none() {
            missing_strides.push(stride);
        }
        for (a, row) in rows.iter_mut().enumerate() {
            let own = a / stride % radix;
            let with_digit = |value: usize| a - own * stride + value * stride;
            for value in 0..radix {
                let involved = row.add(places[with_digit(value)], &column.blocks, (own, value));
                if involved && source.is_none() {
                    dependencies[a].push(with_digit(column.solving_rows[value]));
                }
            }
            if source.is_none() {
                unknowns[with_digit(column.solving_rows[own])].push(places[a]);
            }
        }
    }

    // Rows that differ only in the missing columns' digits go together, so that temporaries die
    // young.
    let mut order: Vec<usize> = (0..l).collect();
    let clear_digit = |a: usize, &stride: &usize| a - a / stride % radix * stride;
    order.sort_by_cached_key(|&a| missing_strides.iter().fold(a, clear_digit));
    for cycle in cycles(&dependencies, &order) {
        let cycle_rows: Vec<&Row> = cycle.iter().map(|&a| &rows[a]).collect();
        let cycle_unknowns: Vec<Place> =
            cycle.iter().flat_map(|&a| &unknowns[a]).copied().collect();
        solve(&mut circuit, &cycle_rows, &cycle_unknowns);
    }

    for (output, &target) in targets.iter().enumerate() {
        if let Some(input) = position(sources, target) {
            for a in 0..l {
                let from = Place::input(input, a);
                let to = Place::output(output, a);
                circuit.push(vec![to], Matrix::from_row(&[1]), vec![from]);
            }
        }
    }
    circuit
}

/// The strongly connected components, each after those it depends on, by Tarjan's algorithm.
fn cycles(dependencies: &[Vec<usize>], order: &[usize]) -> Vec<Vec<usize>> {
    let mut search = CycleSearch {
        dependencies,
        depths: vec![None; dependencies.len()],
        stack: Vec::new(),
        cycles: Vec::new(),
    };
    for &row in order {
        search.visit(row);
    }
    search.cycles
}

struct CycleSearch<'a> {
    dependencies: &'a [Vec<usize>],
    /// Where each visited row is on the stack, or `usize::MAX` once it has left.
    depths: Vec<Option<usize>>,
    stack: Vec<usize>,
    cycles: Vec<Vec<usize>>,
}

impl CycleSearch<'_> {
    /// Returns the lowest place on the stack that `row` reaches.
    fn visit(&mut self, row: usize) -> usize {
        if let Some(depth) = self.depths[row] {
            return depth;
        }
        let depth = self.stack.len();
        self.depths[row] = Some(depth);
        self.stack.push(row);
        let dependencies = self.dependencies[row].iter();
        let lowest = dependencies.fold(depth, |lowest, &other| lowest.min(self.visit(other)));
        if lowest == depth {
            let cycle = self.stack.split_off(depth);
            for &member in &cycle {
                self.depths[member] = Some(usize::MAX);
            }
            self.cycles.push(cycle);
        }
        lowest
    }
}
