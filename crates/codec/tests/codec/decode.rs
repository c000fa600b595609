//! Any k columns give back the others.

use regrow_codec::{Code, CodeSpec, Error, Family, Source};

use crate::stripe::{Stripe, accepted_specs, all_but, code, subsets};

#[test]
fn every_loss_of_up_to_r_columns_is_rebuilt_at_the_common_shapes() {
    for name in ["all-node", "long", "rs"] {
        for shape in ["6+2", "8+3", "10+4"] {
            let code = code(&format!("{name}:{shape}"));
            let stripe = Stripe::random(&code, 67);
            for lost in (1..=code.r()).flat_map(|size| subsets(code.n(), size)) {
                let available = all_but(code.n(), &lost);
                stripe.rebuild(&code.decode_plan(&lost, &available).unwrap(), &lost);
                stripe.rebuild(&code.repair_plan(&lost, &available).unwrap(), &lost);
            }
        }
    }
}

#[test]
fn every_loss_of_r_columns_is_decoded_in_every_family() {
    let shapes = [(4, 2), (7, 2), (4, 3), (7, 3), (3, 4), (7, 4), (3, 5), (6, 5), (3, 6)];
    for (&family, (k, r)) in Family::ALL.iter().flat_map(|f| shapes.map(|s| (f, s))) {
        let Ok(spec) = CodeSpec::new(family, k, r) else {
            continue;
        };
        let code = Code::new(spec).unwrap();
        let stripe = Stripe::random(&code, 3);
        for lost in subsets(code.n(), r) {
            let plan = code.decode_plan(&lost, &all_but(code.n(), &lost)).unwrap();
            stripe.rebuild(&plan, &lost);
        }
    }
}

#[test]
fn every_accepted_shape_decodes_random_columns_from_random_columns() {
    let mut rng = fastrand::Rng::with_seed(1);
    for spec in accepted_specs() {
        let code = Code::new(spec).unwrap();
        let stripe = Stripe::random(&code, 2);
        for _ in 0..2 {
            let mut available: Vec<usize> = (0..code.n()).collect();
            rng.shuffle(&mut available);
            let wanted = available[code.k() - 1..][..rng.usize(2..=code.r() + 1)].to_vec();
            let plan = code.decode_plan(&wanted, &available).unwrap();
            let sources: Vec<usize> = plan.sources().iter().map(Source::column).collect();
            assert_eq!(sources, available[..code.k()]);
            stripe.rebuild(&plan, &wanted);
        }
    }
}

#[test]
fn one_loss_too_many_is_a_clear_error() {
    for name in ["6+2", "8+3", "10+4", "long:6+2", "long:10+4", "rs:8+3"] {
        let code = code(name);
        let expected = Error::TooFewColumns { needed: code.k(), available: code.k() - 1 };
        for lost in subsets(code.n(), code.r() + 1) {
            let available = all_but(code.n(), &lost);
            assert_eq!(code.decode_plan(&lost, &available).unwrap_err(), expected);
            assert_eq!(code.repair_plan(&lost, &available).unwrap_err(), expected);
        }
    }
    let error = code("6+2").decode_plan(&[0], &[3, 4, 5, 6, 7]).unwrap_err();
    assert_eq!(error.to_string(), "too few columns: 6 are needed and only 5 available");
}

#[test]
fn sub_chunks_may_have_any_length() {
    let code = code("8+3");
    let decode = code.decode_plan(&[6, 0], &all_but(11, &[0, 3, 6])).unwrap();
    let repair = code.repair_plan(&[10], &all_but(11, &[10])).unwrap();
    for bytes in (0..=130).chain([255, 256, 257, 4095, 4096, 4097, 4160, 12_345]) {
        let stripe = Stripe::random(&code, bytes);
        stripe.rebuild(&decode, &[6, 0]);
        stripe.rebuild(&repair, &[10]);
    }
}
