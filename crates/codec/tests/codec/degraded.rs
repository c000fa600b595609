//! Repairs with more than one column missing: their bytes, and their traffic over every pattern.

use regrow_codec::{Code, Family, Plan, Projection};

use crate::stripe::{Stripe, accepted_specs, all_but, code, subsets};

/// Every choice of `lost` columns and of `absent` others.
pub fn patterns(n: usize, lost: usize, absent: usize) -> Vec<(Vec<usize>, Vec<usize>)> {
    let with_absences = |lost: Vec<usize>| {
        let others = all_but(n, &lost);
        let helpers = move |absent: Vec<usize>| {
            all_but(others.len(), &absent).iter().map(|&i| others[i]).collect()
        };
        subsets(n - lost.len(), absent)
            .into_iter()
            .map(move |absent| (lost.clone(), helpers(absent)))
    };
    subsets(n, lost).into_iter().flat_map(with_absences).collect()
}

#[test]
fn a_projection_on_two_digits_keeps_its_order_and_refuses_digits_that_overlap() {
    // Of eight sub-chunks, the first digit is the lowest bit and the second the highest.
    let rows = [0, 1, 0, 0, 1, 0, 0, 1];
    let projection = Projection::on_two_digits(8, 2, [1, 4], &rows).unwrap();
    assert_eq!(projection.reads(), [0, 2, 4, 5, 6, 7]);
    let mut fragment = [0; 4];
    projection.apply(&[0x01, 0x02, 0x04, 0x08, 0x10, 0x20], &mut fragment).unwrap();
    assert_eq!(fragment, [0x04, 0x09, 0x10, 0x22]);
    for strides in [[2, 2], [0, 1], [1, 0], [1, 8], [usize::MAX, 1]] {
        assert!(Projection::on_two_digits(8, 2, strides, &rows).is_err(), "{strides:?}");
    }
    assert!(Projection::on_two_digits(12, 2, [2, 3], &rows).is_err());
}

/// The mean and the worst traffic, in columns. Each plan is run, and its result compared.
fn traffic(code: &Code, lost: usize, absent: usize) -> (f64, f64) {
    let stripe = Stripe::random(code, 2);
    let columns = |(lost, helpers): (Vec<usize>, Vec<usize>)| {
        let sent = stripe.rebuild(&code.cheapest_plan(&lost, &helpers).unwrap(), &lost);
        let columns = sent as f64 / stripe.column_bytes() as f64;
        assert_eq!(code.cheapest_traffic(&lost, &helpers), Ok(columns));
        columns
    };
    let all: Vec<f64> = patterns(code.n(), lost, absent).into_iter().map(columns).collect();
    (all.iter().sum::<f64>() / all.len() as f64, all.iter().copied().fold(0.0, f64::max))
}

#[test]
fn the_traffic_over_every_pattern_is_at_most_the_known_schemes() {
    // One lost and one absent, two lost, and one lost and two absent.
    for (name, limits) in [
        ("6+3", [(4.33, 4.33), (5.00, 5.11), (6.0, 6.0)]),
        ("8+3", [(5.91, 6.0), (6.55, 6.89), (8.0, 8.0)]),
        ("9+3", [(6.67, 6.67), (7.39, 7.67), (9.0, 9.0)]),
        ("8+4", [(4.36, 4.5), (5.27, 5.38), (5.86, 6.5)]),
        ("10+4", [(5.39, 6.0), (6.33, 6.5), (7.31, 8.25)]),
        ("all-node-access:10+4", [(5.08, 5.5), (6.26, 6.38), (6.79, 8.0)]),
        ("12+4", [(5.95, 6.5), (7.30, 7.38), (8.09, 9.5)]),
    ] {
        let code = code(name);
        for ((lost, absent), limit) in [(1, 1), (2, 0), (1, 2)].into_iter().zip(limits) {
            let (mean, worst) = traffic(&code, lost, absent);
            let is_within = mean < limit.0 + 0.006 && worst < limit.1 + 0.006;
            assert!(is_within, "{name}, {lost} lost, {absent} absent: {mean:.2} and {worst:.2}");
        }
    }
}

#[test]
fn the_data_columns_of_the_papers_families_gain_too() {
    for name in ["long:10+4", "access:10+4", "low-access:10+4", "long:8+3", "low-access:8+3"] {
        let code = code(name);
        let stripe = Stripe::random(&code, 2);
        let all = patterns(code.n(), 1, 1).into_iter().chain(patterns(code.n(), 2, 0));
        for (lost, helpers) in all.filter(|(lost, _)| lost.iter().all(|&column| column < code.k()))
        {
            let sent = stripe.rebuild(&code.cheapest_plan(&lost, &helpers).unwrap(), &lost);
            assert!(sent < code.k() * stripe.column_bytes(), "{name}, {lost:?}, {helpers:?}");
        }
    }
}

#[test]
fn the_zero_sum_columns_add_up_to_zero() {
    for (name, count) in [
        ("6+2", 8),
        ("all-node-access:6+3", 9),
        ("long:6+2", 7),
        ("rs:4+3", 5),
        ("low-access:6+2", 0),
    ] {
        let code = code(name);
        let stripe = Stripe::random(&code, 3);
        let columns = code.zero_sum_columns();
        assert_eq!(columns.len(), count, "{name}");
        let sum =
            |at: usize| columns.iter().fold(0, |sum, &column| sum ^ stripe.columns[column][at]);
        assert!((0..stripe.column_bytes()).all(|at| sum(at) == 0), "{name}");
    }
}

fn is_for_released_programs(plan: &Plan) -> bool {
    plan.sources()
        .iter()
        .filter_map(|source| source.projection())
        .all(|it| it.second_stride().is_none())
}

#[test]
fn any_pattern_of_any_shape_is_rebuilt_for_no_more_than_k_columns() {
    let mut random = fastrand::Rng::with_seed(13);
    for spec in accepted_specs().filter(|spec| spec.r() >= 3) {
        let code = Code::new(spec).unwrap();
        let stripe = Stripe::random(&code, 1);
        let mut columns: Vec<usize> = (0..code.n()).collect();
        random.shuffle(&mut columns);
        let missing = random.usize(2..code.r());
        let lost = &columns[..random.usize(1..=2)];
        let released = code.repair_plan(lost, &columns[missing..]).unwrap();
        let cheapest = code.cheapest_plan(lost, &columns[missing..]).unwrap();
        let sent = [&cheapest, &released].map(|plan| stripe.rebuild(plan, lost));
        assert!(sent[0] <= sent[1] && sent[1] <= code.k() * stripe.column_bytes(), "{spec}");
        let counted = code.cheapest_traffic(lost, &columns[missing..]).unwrap();
        assert_eq!(counted, sent[0] as f64 / stripe.column_bytes() as f64, "{spec}");
        assert!(is_for_released_programs(&released), "{spec}");
        if matches!(spec.family(), Family::Access | Family::AllNodeAccess) {
            let mut projections =
                released.sources().iter().filter_map(|source| source.projection());
            assert!(projections.all(|projection| projection.is_selection()), "{spec}");
        }
    }
}
