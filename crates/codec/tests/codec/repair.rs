//! Repair moves exactly the traffic that each family promises.

use regrow_codec::{Code, Family, Plan, Source};

use crate::stripe::{Stripe, accepted_specs, all_but, code, subsets};

fn is_projected(plan: &Plan) -> bool {
    plan.sources().iter().all(|s| s.projection().is_some())
}

fn only_selects(plan: &Plan) -> bool {
    (plan.sources().iter()).all(|s| s.projection().is_some_and(|p| p.is_selection()))
}

fn repair_plan(code: &Code, lost: &[usize]) -> Plan {
    code.repair_plan(lost, &all_but(code.n(), lost)).unwrap()
}

#[test]
fn every_accepted_shape_is_repaired_at_the_promised_traffic() {
    for spec in accepted_specs() {
        let code = Code::new(spec).unwrap();
        let stripe = Stripe::random(&code, 2);
        let optimal_columns = match spec.family() {
            Family::AllNode | Family::AllNodeAccess => code.n(),
            Family::ReedSolomon => 0,
            _ => code.k(),
        };
        let losses = match code.l() {
            ..=128 => Vec::from_iter(0..code.n()),
            _ => vec![0, code.k() - 1, code.n() - 1],
        };
        for lost in losses {
            let plan = repair_plan(&code, &[lost]);
            let sent = stripe.rebuild(&plan, &[lost]);
            if lost >= optimal_columns {
                assert_eq!(sent, code.k() * stripe.column_bytes(), "{spec}, {lost}");
                continue;
            }
            let survivors = (code.n() - 1) * stripe.column_bytes();
            assert_eq!(sent * code.r(), survivors, "{spec}, {lost}");
            if matches!(spec.family(), Family::Access | Family::AllNodeAccess) {
                assert!(only_selects(&plan), "{spec}, {lost}");
            }
        }
    }
}

#[test]
fn two_columns_are_repaired_together_exactly_when_they_share_a_digit() {
    let specs = accepted_specs()
        .filter(|spec| matches!(spec.family(), Family::AllNode | Family::AllNodeAccess))
        .filter(|spec| spec.r() >= 3 && spec.k() >= 3 && (spec.l() <= 81 || spec.k() == 10));
    for spec in specs {
        let code = Code::new(spec).unwrap();
        let stripe = Stripe::random(&code, 2);
        let singles: Vec<Plan> = (0..code.n()).map(|c| repair_plan(&code, &[c])).collect();
        let stride = |c: usize| singles[c].sources()[0].projection().unwrap().stride();
        for lost in subsets(code.n(), 2) {
            let plan = repair_plan(&code, &lost);
            let sent = stripe.rebuild(&plan, &lost);
            if stride(lost[0]) != stride(lost[1]) {
                assert_eq!(sent, code.k() * stripe.column_bytes(), "{spec}, {lost:?}");
                continue;
            }
            let survivors = (code.n() - 2) * stripe.column_bytes();
            assert_eq!(sent * code.r(), 2 * survivors, "{spec}, {lost:?}");
            let both_select = lost.iter().all(|&column| only_selects(&singles[column]));
            assert_eq!(only_selects(&plan), both_select, "{spec}, {lost:?}");
        }
    }
}

#[test]
fn an_absent_helper_on_the_same_digit_still_beats_decoding() {
    let code = code("10+4");
    let stripe = Stripe::random(&code, 64);
    for (lost, absent) in [(0, 3), (3, 0), (13, 10)] {
        let plan = code.repair_plan(&[lost], &all_but(14, &[lost, absent]));
        assert_eq!(stripe.rebuild(&plan.unwrap(), &[lost]), 6 * stripe.column_bytes());
    }
}

#[test]
fn a_parity_without_a_cheap_repair_is_decoded_from_the_preferred_columns() {
    let code = code("long:6+3");
    let plan = code.cheapest_plan(&[8], &[7, 6, 5, 4, 3, 2, 1]).unwrap();
    let sources: Vec<usize> = plan.sources().iter().map(Source::column).collect();
    assert_eq!(sources, [7, 6, 5, 4, 3, 2]);
    assert!(plan.sources().iter().all(|s| s.projection().is_none()));
    Stripe::random(&code, 64).rebuild(&plan, &[8]);
}

#[test]
fn a_pair_that_saves_nothing_is_decoded() {
    assert!(!is_projected(&repair_plan(&code("2+4"), &[2, 3])));
    assert!(is_projected(&repair_plan(&code("3+4"), &[3, 4])));
}

#[test]
fn a_lost_column_is_never_read_and_helpers_keep_their_order() {
    let code = code("4+2");
    let plan = code.repair_plan(&[1], &[5, 1, 0, 4, 2, 3]).unwrap();
    let sources: Vec<usize> = plan.sources().iter().map(Source::column).collect();
    assert_eq!(sources, [5, 0, 4, 2, 3]);
    Stripe::random(&code, 64).rebuild(&plan, &[1]);
}

#[test]
fn repairing_nothing_reads_nothing() {
    let code = code("4+2");
    assert_eq!(Stripe::random(&code, 8).rebuild(&repair_plan(&code, &[]), &[]), 0);
}

#[test]
fn all_node_reads_the_expected_mean_from_disk_with_two_summing_columns() {
    for (shape, expected) in [("4+2", 3.33), ("6+2", 4.38), ("8+3", 4.55), ("10+4", 4.64)] {
        let code = code(shape);
        let plans: Vec<Plan> = (0..code.n()).map(|c| repair_plan(&code, &[c])).collect();
        let reads: usize = (plans.iter().flat_map(Plan::sources))
            .map(|source| source.projection().unwrap().reads().len())
            .sum();
        let mean = reads as f64 / (code.l() * code.n()) as f64;
        assert!((mean - expected).abs() < 0.006, "{shape}: {mean}");
        assert_eq!(plans.iter().filter(|plan| !only_selects(plan)).count(), 2);
    }
}
