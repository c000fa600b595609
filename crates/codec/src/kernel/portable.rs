//! The reference back end: a table look-up for each byte. The others are tested against it.

use std::slice;

use super::backend::Task;
use crate::field::Gf256;

/// # Safety
///
/// The task is valid.
pub(super) unsafe fn run(task: &Task) {
    for (row, &output) in task.outputs.iter().enumerate() {
        // SAFETY: a valid task's output is writable for this length and overlaps nothing else.
        let output = unsafe { slice::from_raw_parts_mut(output, task.bytes) };
        output.fill(0);
        let columns = task.step.coefficients.chunks(task.outputs.len());
        let repeat = |(column, &inputs)| std::iter::repeat_n(column, usize::from(inputs));
        let columns = columns.zip(&task.step.term_inputs).flat_map(repeat);
        for (&input, coefficients) in task.inputs.iter().zip(columns) {
            // SAFETY: a valid task's input is readable for this length and overlaps no output.
            let input = unsafe { slice::from_raw_parts(input, task.bytes) };
            let coefficient = match row {
                0 if task.step.first_is_remainder => coefficients.iter().fold(0, |sum, c| sum ^ c),
                _ => coefficients[row],
            };
            add_multiple(output, coefficient, input);
        }
    }
}

fn add_multiple(sum: &mut [u8], coefficient: u8, input: &[u8]) {
    let pairs = sum.iter_mut().zip(input);
    match coefficient {
        0 => {}
        1 => pairs.for_each(|(sum, byte)| *sum ^= byte),
        _ => {
            let multiples = Gf256::multiples(coefficient);
            pairs.for_each(|(sum, &byte)| *sum ^= multiples[usize::from(byte)]);
        }
    }
}
