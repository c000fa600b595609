//! Plans that take their inputs piece by piece, or compute only some sub-chunks.

use regrow_codec::internal::{Accumulator, Piece};
use regrow_codec::{Code, Plan};

use crate::fastest::fastest;
use crate::stripe::{Stripe, all_but, code};

fn codes() -> Vec<Code> {
    let plain = ["rs:4+2", "compact:4+2", "low-access:8+3", "update:6+2", "long:10+4", "10+4"];
    let shared = ["2+2", "8+3", "10+4", "all-node-access:6+3", "7+6"];
    plain.map(code).into_iter().chain(shared.map(fastest)).collect()
}

/// The encoding, and plans for seeded losses of every size.
fn plans(code: &Code, rng: &mut fastrand::Rng) -> Vec<Plan> {
    let mut plans = vec![code.encode_plan()];
    for away in (1..=code.r()).cycle().take(12) {
        let mut columns = all_but(code.n(), &[]);
        rng.shuffle(&mut columns);
        let (lost, helpers) = (&columns[..rng.usize(1..=away)], &columns[away..]);
        plans.push(code.cheapest_plan(lost, helpers).unwrap());
        plans.push(code.decode_plan(lost, helpers).unwrap());
    }
    plans
}

/// Cuts each sub-chunk in two, and adds the pieces in any order.
fn accumulate(
    mut accumulator: Accumulator,
    inputs: &[Vec<u8>],
    size: usize,
    rng: &mut fastrand::Rng,
) -> Vec<u8> {
    let mut pieces = Vec::new();
    for (input, bytes) in inputs.iter().enumerate() {
        for (sub_chunk, bytes) in bytes.chunks(size).enumerate() {
            let cut = [0, 1, size / 2][rng.usize(..3)];
            pieces.push(Piece { input, sub_chunk, offset: 0, bytes: &bytes[..cut] });
            pieces.push(Piece { input, sub_chunk, offset: cut, bytes: &bytes[cut..] });
        }
    }
    rng.shuffle(&mut pieces);
    pieces.chunks_mut(500).for_each(|pieces| accumulator.add(pieces));
    accumulator.finish().concat()
}

#[test]
fn pieces_in_any_order_give_the_same_columns_in_the_memory_of_r() {
    let mut rng = fastrand::Rng::with_seed(22);
    for code in codes() {
        let size = if code.l() <= 4 { 300_000 } else { 70 };
        let stripe = Stripe::random(&code, size);
        for plan in plans(&code, &mut rng) {
            let inputs: Vec<_> = plan.sources().iter().map(|it| stripe.send(it)).collect();
            let accumulator = plan.accumulator(size);
            assert!(plan.accumulator_sub_chunks() <= code.r() * code.l(), "{code:?}, {plan:?}");
            let wanted = plan.targets().iter().flat_map(|&target| &stripe.columns[target]);
            assert!(accumulate(accumulator, &inputs, size, &mut rng).iter().eq(wanted));

            let Some(projection) = plan.sources()[0].projection() else { continue };
            let column = [stripe.columns[plan.sources()[0].column()].clone()];
            assert!(accumulate(projection.accumulator(size), &column, size, &mut rng) == inputs[0]);
        }
    }
}

#[test]
fn the_repair_of_one_column_takes_the_memory_of_that_column() {
    let code = fastest("10+4");
    for lost in 0..code.n() {
        let plan = code.cheapest_plan(&[lost], &all_but(code.n(), &[lost])).unwrap();
        assert_eq!(plan.accumulator_sub_chunks(), code.l());
    }
}

#[test]
fn a_few_sub_chunks_come_from_what_their_partial_plan_reads() {
    let mut rng = fastrand::Rng::with_seed(23);
    for code in codes() {
        let stripe = Stripe::random(&code, 33);
        for plan in plans(&code, &mut rng) {
            let inputs: Vec<_> = plan.sources().iter().map(|it| stripe.send(it)).collect();
            let row = rng.usize(..code.l());
            let wanted: Vec<_> = (0..plan.targets().len()).map(|target| (target, row)).collect();
            let partial = plan.partial(&wanted);
            let read = |&(source, number): &(usize, usize)| &inputs[source][33 * number..][..33];
            let input = partial.reads().iter().map(read).collect::<Vec<_>>().concat();
            let mut output = vec![0xa5; 33 * wanted.len()];
            partial.run(&input, &mut output).unwrap();
            let expected = plan.targets().iter().flat_map(|&it| stripe.sub_chunks(it, &[row]));
            assert!(expected.eq(output), "{code:?}, {plan:?}");
        }
    }
}

#[test]
fn a_sub_chunk_that_depends_on_no_lost_neighbour_takes_few_reads() {
    let code = fastest("10+4");
    let plan = code.decode_plan(&[0, 1], &all_but(14, &[0, 1])).unwrap();
    let reads = (0..code.l()).map(|row| plan.partial(&[(0, row)]).reads().len());
    assert!(reads.min().unwrap() <= 2 * code.k());
}
