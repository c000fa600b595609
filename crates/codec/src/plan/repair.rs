//! From a fragment of every survivor to the lost columns.
//!
//! Once the checks are aligned, the sub-chunks that differ only in the lost digit form a system of
//! their own: e·r equations in the e·r symbols of the e lost columns.

use super::circuit::Circuit;
use super::solve::{Row, solve};
use crate::construction::{Alignment, Equations, Helper};
use crate::field::Field;
use crate::kernel::Place;
use crate::matrix::Matrix;

/// Input i is the fragment of `helpers[i]`, and output i is `lost[i]`. Lost columns beyond the
/// first `wanted` are solved for only as far as the wanted ones need.
pub(crate) fn circuit<F: Field>(
    equations: &Equations<F>,
    alignment: &Alignment<F>,
    helpers: &[(usize, Helper<F>)],
    lost: &[usize],
    wanted: usize,
) -> Circuit<F> {
    let spec = equations.spec;
    let radix = spec.radix();
    let height = lost.len();
    let stride = spec.stride(alignment.digit);
    let fragment_index =
        |a: usize, row| (a / (stride * radix) * height + row) * stride + a % stride;
    let blocks_of = |&column: &usize| -> Vec<Matrix<F>> {
        let block = |check| alignment.block(equations, check, column);
        (0..spec.r()).map(block).collect()
    };
    let lost_blocks: Vec<_> = lost.iter().map(blocks_of).collect();

    let mut circuit = Circuit::new();
    for a in (0..spec.l()).filter(|a| (a / stride).is_multiple_of(radix)) {
        let mut unknowns: Vec<Place> = (0..wanted)
            .flat_map(|output| (0..radix).map(move |v| Place::output(output, a + v * stride)))
            .collect();
        unknowns.extend(circuit.temporaries((height - wanted) * radix));

        let mut rows: Vec<Row> = (0..height).map(|_| Row::default()).collect();
        for (index, row) in rows.iter_mut().enumerate() {
            for (i, &unknown) in unknowns.iter().enumerate() {
                row.add(unknown, &lost_blocks[i / radix], (index, i % radix));
            }
            for (input, (column, helper)) in helpers.iter().enumerate() {
                let symbol = |a, row| Place::input(input, fragment_index(a, row));
                if let Some(mixing) = &helper.mixing {
                    for other in 0..height {
                        row.add(symbol(a, other), mixing, (index, other));
                    }
                    continue;
                }
                let column = &equations.columns[*column];
                let stride = spec.stride(column.digit);
                let own = a / stride % radix;
                for value in 0..radix {
                    let neighbour = a - own * stride + value * stride;
                    row.add(symbol(neighbour, index), &column.blocks, (own, value));
                }
            }
        }
        solve(&mut circuit, &rows.iter().collect::<Vec<_>>(), &unknowns);
    }
    circuit
}
