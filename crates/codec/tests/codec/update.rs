//! An update plan gives the same parities as encoding again, and names no sub-chunk in vain.

use regrow_codec::{Code, Family, UpdatePlan};

use crate::stripe::{Stripe, accepted_specs, code, random_bytes};

const SUB_CHUNK_BYTES: usize = 40;

fn add(column: &mut [u8], sub_chunks: &[usize], deltas: &[u8]) {
    for (&a, delta) in sub_chunks.iter().zip(deltas.chunks(SUB_CHUNK_BYTES)) {
        assert!(delta.iter().any(|&byte| byte != 0), "sub-chunk {a} does not change");
        let bytes = column[a * SUB_CHUNK_BYTES..].iter_mut();
        bytes.zip(delta).for_each(|(byte, change)| *byte ^= change);
    }
}

fn written(plan: &UpdatePlan) -> usize {
    plan.changes().iter().map(|change| change.sub_chunks().len()).sum()
}

#[test]
fn applying_the_deltas_equals_encoding_again() {
    let mut rng = fastrand::Rng::with_seed(3);
    for spec in accepted_specs().filter(|spec| spec.l() <= 256) {
        let code = Code::new(spec).unwrap();
        let mut columns = Stripe::random(&code, SUB_CHUNK_BYTES).columns;
        for count in [1, rng.usize(1..=code.l())] {
            let column = rng.usize(..code.k());
            let mut changed: Vec<usize> = (0..code.l()).collect();
            rng.shuffle(&mut changed);
            changed.truncate(count);
            let delta = random_bytes(&mut rng, count * SUB_CHUNK_BYTES);

            let plan = code.update_plan(column, &changed).unwrap();
            let mut outputs: Vec<Vec<u8>> = (plan.changes().iter())
                .map(|change| vec![0xa5; change.sub_chunks().len() * SUB_CHUNK_BYTES])
                .collect();
            let mut borrowed: Vec<&mut [u8]> = outputs.iter_mut().map(Vec::as_mut_slice).collect();
            plan.run(&delta, &mut borrowed).unwrap();

            add(&mut columns[column], &changed, &delta);
            for (change, deltas) in plan.changes().iter().zip(&outputs) {
                add(&mut columns[change.column()], change.sub_chunks(), deltas);
            }
            let encoded = Stripe::encode(&code, columns[..code.k()].to_vec());
            assert!(columns == encoded.columns, "{spec}, {column}, {changed:?}");
        }
    }
}

#[test]
fn in_the_update_family_one_symbol_changes_exactly_r_plus_one() {
    for spec in accepted_specs().filter(|spec| spec.family() == Family::Update) {
        let code = Code::new(spec).unwrap();
        let whole: Vec<usize> = (0..code.l()).collect();
        for column in 0..code.k() {
            // No symbol can change fewer, so a mean of r + 1 speaks for each.
            let mean = code.update_plan(column, &whole).unwrap().mean_writes();
            assert_eq!(mean, (code.r() + 1) as f64, "{spec}");
        }
        assert_eq!(written(&code.update_plan(0, &[1]).unwrap()), code.r());
    }
}

#[test]
fn in_figure_1_symbol_a_has_update_3_and_w_has_4() {
    let code = code("compact:4+2");
    let update = |sub_chunks: &[usize]| code.update_plan(0, sub_chunks).unwrap().mean_writes();
    assert_eq!([update(&[0]), update(&[1]), update(&[0, 1])], [3.0, 4.0, 3.5]);
}

#[test]
fn mean_writes_is_the_mean_of_single_updates() {
    for name in ["6+3", "low-access:6+2"] {
        let code = code(name);
        let whole: Vec<usize> = (0..code.l()).collect();
        for column in 0..code.k() {
            let single = |&a: &usize| 1 + written(&code.update_plan(column, &[a]).unwrap());
            let mean = whole.iter().map(single).sum::<usize>() as f64 / code.l() as f64;
            assert_eq!(code.update_plan(column, &whole).unwrap().mean_writes(), mean);
        }
    }
}

#[test]
fn an_empty_update_changes_nothing() {
    let plan = code("4+2").update_plan(0, &[]).unwrap();
    assert_eq!(written(&plan), 0);
    assert_eq!(plan.run(&[], &mut [&mut [], &mut []]), Ok(()));
}
