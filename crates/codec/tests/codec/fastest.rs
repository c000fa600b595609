//! The codes with shared eigenvalues keep every promise of those without.

use regrow_codec::Code;

use crate::stripe::{Stripe, accepted_specs, all_but, code, subsets};

pub fn fastest(name: &str) -> Code {
    Code::fastest(name.parse().unwrap()).unwrap()
}

#[test]
fn every_shape_has_one_and_only_the_all_node_families_change() {
    for spec in accepted_specs() {
        let (plain, fastest) = (Code::new(spec).unwrap(), Code::fastest(spec).unwrap());
        let is_all_node = spec.to_string().starts_with("all-node") && spec.r() <= 4;
        assert_eq!(plain.to_bytes() != fastest.to_bytes(), is_all_node, "{spec}");
    }
}

#[test]
fn any_k_columns_give_the_others() {
    let names = ["2+2", "4+2", "6+2", "6+3", "8+3", "10+4", "7+2", "9+3", "11+4"];
    for name in names.into_iter().chain(["all-node-access:6+3", "all-node-access:8+4"]) {
        let code = fastest(name);
        let stripe = Stripe::random(&code, 3);
        for lost in subsets(code.n(), code.r()) {
            stripe.rebuild(&code.decode_plan(&lost, &all_but(code.n(), &lost)).unwrap(), &lost);
        }
    }
}

#[test]
fn repairs_move_within_a_hundredth_of_those_with_distinct_eigenvalues() {
    for name in ["6+2", "6+3", "8+3", "10+4", "all-node-access:6+3", "all-node-access:8+4"] {
        let (plain, fastest) = (code(name), fastest(name));
        let stripe = Stripe::random(&fastest, 1);
        let mut sums = [0.0; 2];
        for (away, lost) in [(1, 1), (2, 1), (2, 2)] {
            for away in subsets(plain.n(), away) {
                let (lost, helpers) = (&away[..lost], all_but(plain.n(), &away));
                let sent = stripe.rebuild(&fastest.cheapest_plan(lost, &helpers).unwrap(), lost);
                sums[0] += sent as f64 / plain.l() as f64;
                sums[1] += plain.cheapest_traffic(lost, &helpers).unwrap();
            }
        }
        // A few first choices of a plan with two columns away are singular.
        assert!(sums[0] <= 1.01 * sums[1], "{name}: {sums:?}");
    }
}

#[test]
fn encoding_takes_no_more_products_than_reed_solomon_without_a_plain_parity() {
    for name in ["6+2", "8+3", "10+4"] {
        let count = |code: &Code, what: &str| {
            let text = format!("{:?}", code.encode_plan());
            let number = text.split_once(&format!("{what}: ")).unwrap().1.split(',').next();
            number.unwrap().parse::<f64>().unwrap() / code.l() as f64
        };
        let counts = |code| ["products", "loads", "stores"].map(|what| count(code, what));
        let (plain, fastest) = (code(name), fastest(name));
        println!(
            "{name}: products, loads and stores {:.1?}, before {:.1?}",
            counts(&fastest),
            counts(&plain)
        );
        assert!(count(&fastest, "products") <= (fastest.k() * fastest.r()) as f64, "{name}");
        assert!(count(&fastest, "products") < 0.75 * count(&plain, "products"), "{name}");
    }
}
