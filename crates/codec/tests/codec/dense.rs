//! MDS and the subspace property by plain rank computations on the full matrices. The arithmetic
//! here is its own, and nothing knows of digits or eigenvalues.

use std::sync::LazyLock;

use regrow_codec::{Code, Error, Family};

use crate::degraded::patterns;
use crate::stripe::{Stripe, accepted_specs, all_but, code, subsets};

type Rows = Vec<Vec<u8>>;

static PRODUCTS: LazyLock<Vec<[u8; 256]>> = LazyLock::new(|| {
    let product = |a: usize, b: usize| {
        let unreduced = (0..8).fold(0, |sum, bit| sum ^ (a * (b & (1 << bit))));
        let reduce = |x: usize, bit: usize| x ^ ((x >> bit & 1) * (0x11d << (bit - 8)));
        (8..15).rev().fold(unreduced, reduce) as u8
    };
    (0..256).map(|a| std::array::from_fn(|b| product(a, b))).collect()
});

fn add_multiple(sum: &mut [u8], factor: u8, row: &[u8]) {
    if factor != 0 {
        let multiples = &PRODUCTS[usize::from(factor)];
        for (sum, &x) in sum.iter_mut().zip(row) {
            *sum ^= multiples[usize::from(x)];
        }
    }
}

fn rank(mut rows: Rows) -> usize {
    let mut rank = 0;
    while let Some(row) = rows.pop() {
        let Some(lead) = row.iter().position(|&x| x != 0) else {
            continue;
        };
        let inverse = PRODUCTS[usize::from(row[lead])].iter().position(|&x| x == 1);
        let quotients = &PRODUCTS[inverse.unwrap()];
        for other in &mut rows {
            let factor = quotients[usize::from(other[lead])];
            add_multiple(&mut other[lead..], factor, &row[lead..]);
        }
        rank += 1;
    }
    rank
}

fn product(left: &[Vec<u8>], right: &[Vec<u8>]) -> Rows {
    let combine = |factors: &Vec<u8>| {
        let mut sum = vec![0; right[0].len()];
        for (&factor, row) in factors.iter().zip(right) {
            add_multiple(&mut sum, factor, row);
        }
        sum
    };
    left.iter().map(combine).collect()
}

fn blocks(code: &Code) -> Vec<Rows> {
    (0..code.n()).map(|j| code.parity_check_matrix(j).unwrap()).collect()
}

fn is_mds(code: &Code) -> bool {
    let blocks = blocks(code);
    let size = code.r() * code.l();
    subsets(code.n(), code.r()).iter().all(|lost| {
        let row = |i: usize| lost.iter().flat_map(|&j| &blocks[j][i]).copied().collect();
        rank((0..size).map(row).collect()) == size
    })
}

/// All shapes up to a cost in elimination, and the largest common one.
fn sweep() -> impl Iterator<Item = Code> {
    let patterns = |n: usize, r: usize| (0..r).fold(1, |count, i| count * (n - i) / (i + 1));
    accepted_specs()
        .filter(move |s| {
            let affordable = patterns(s.n(), s.r()) * (s.r() * s.l() + 16).pow(2) < 4_000_000;
            affordable || (s.k(), s.r()) == (10, 4) && s.l() <= 64
        })
        .map(|spec| Code::new(spec).unwrap())
}

#[test]
fn the_sweep_covers_every_family_and_every_r() {
    let specs: Vec<_> = sweep().map(|code| code.spec()).collect();
    for &family in Family::ALL {
        let largest_r = match family {
            Family::Compact => 2,
            Family::AllNodeAccess | Family::AllNode => 5,
            _ => 6,
        };
        for r in 2..=largest_r {
            assert!(specs.iter().any(|s| (s.family(), s.r()) == (family, r)), "{family}, {r}");
        }
    }
}

#[test]
fn any_r_blocks_of_the_parity_check_matrix_have_full_rank() {
    for code in sweep() {
        assert!(is_mds(&code), "{code:?}");
    }
}

#[test]
fn encoded_stripes_satisfy_the_parity_check_matrix() {
    for code in sweep() {
        let stripe = Stripe::random(&code, 8);
        let mut syndromes = vec![0; code.r() * code.l() * 8];
        for (block, column) in blocks(&code).iter().zip(&stripe.columns) {
            let sub_chunks: Rows = column.chunks(8).map(<[u8]>::to_vec).collect();
            add_multiple(&mut syndromes, 1, &product(block, &sub_chunks).concat());
        }
        assert!(syndromes.iter().all(|&x| x == 0), "{code:?}");
    }
}

#[test]
fn repair_matrices_have_the_subspace_property_and_make_the_fragments() {
    for code in sweep().filter(|code| code.spec().family() != Family::ReedSolomon) {
        let k = code.k();
        let r = code.r();
        let l = code.l();
        let blocks = blocks(&code);
        let stripe = Stripe::random(&code, 8);
        let is_all_node = matches!(code.spec().family(), Family::AllNode | Family::AllNodeAccess);
        for i in 0..if is_all_node { code.n() } else { k } {
            let s = |j: usize| code.repair_matrix(i, j).unwrap().unwrap();
            // Check t is multiplied by what parity t sends. In an all-node code all send the same.
            let aligned = |j: usize| -> Rows {
                let rows = |t: usize| s(if k + t == i { 0 } else { k + t });
                (0..r).flat_map(|t| product(&rows(t), &blocks[j][t * l..][..l])).collect()
            };
            assert_eq!(rank(aligned(i)), l, "{code:?}, {i}");
            let plan = code.repair_plan(&[i], &all_but(code.n(), &[i])).unwrap();
            for source in plan.sources() {
                let j = source.column();
                assert_eq!(s(j).len(), l / r);
                assert_eq!(rank(s(j)), l / r);
                assert_eq!(rank([s(j), aligned(j)].concat()), l / r, "{code:?}, {i}, {j}");
                let sub_chunks: Rows = stripe.columns[j].chunks(8).map(<[u8]>::to_vec).collect();
                assert_eq!(product(&s(j), &sub_chunks).concat(), stripe.send(source));
            }
        }
    }
}

/// The fragments determine the lost columns if the codewords with no fragment have none of those.
#[test]
fn the_fragments_of_degraded_plans_determine_the_lost_columns() {
    for (name, step) in [("6+3", 1), ("8+3", 1), ("long:10+4", 3), ("6+4", 1), ("10+4", 23)] {
        let code = code(name);
        let l = code.l();
        let width = code.n() * l;
        let blocks = blocks(&code);
        let check = |i: usize| blocks.iter().flat_map(|block| &block[i]).copied().collect();
        // Sub-chunk a is the unit row a, so a fragment is the matrix that makes it.
        let unit =
            |width: usize, one: usize| Vec::from_iter((0..width).map(|i| u8::from(i == one)));
        let identity = (0..l).flat_map(|a| unit(l, a)).collect::<Vec<u8>>();
        let symbols =
            Stripe { code: code.clone(), columns: vec![identity; code.n()], sub_chunk_bytes: l };
        let all = [(1, 1), (2, 0)]
            .into_iter()
            .flat_map(|(lost, absent)| patterns(code.n(), lost, absent));
        for (lost, helpers) in all.step_by(step) {
            let mut known: Rows = (0..code.r() * l).map(check).collect();
            for source in code.cheapest_plan(&lost, &helpers).unwrap().sources() {
                for row in symbols.send(source).chunks(l) {
                    let mut placed = vec![0; width];
                    placed[source.column() * l..][..l].copy_from_slice(row);
                    known.push(placed);
                }
            }
            let wanted =
                lost.iter().flat_map(|column| (0..l).map(move |a| unit(width, column * l + a)));
            let with_wanted = known.iter().cloned().chain(wanted).collect();
            assert_eq!(rank(known), rank(with_wanted), "{name}, {lost:?}, {helpers:?}");
        }
    }
}

#[test]
fn there_is_no_repair_matrix_without_an_optimal_repair() {
    assert_eq!(code("long:4+2").repair_matrix(4, 0), Ok(None));
    assert_eq!(code("rs:4+2").repair_matrix(0, 1), Ok(None));
    assert_eq!(code("4+2").repair_matrix(1, 1), Ok(None));
}

#[test]
fn whatever_value_an_eigenvalue_is_given_the_code_is_rejected_or_sound() {
    let names = ["4+2", "3+3", "long:5+2", "long:5+3", "low-access:4+3", "long:4+4", "update:4+2"];
    for name in names.into_iter().chain(["compact:4+2", "rs:4+3"]) {
        let mut bytes = code(name).to_bytes();
        let mut reasons = Vec::new();
        for value in 0..=255 {
            // The first coefficient of the first node.
            bytes[7] = value;
            match Code::from_bytes(&bytes) {
                Ok(code) => {
                    assert_eq!(code.to_bytes(), bytes);
                    assert!(is_mds(&code), "{name} with {value}");
                    let plan = code.repair_plan(&[0], &all_but(code.n(), &[0])).unwrap();
                    Stripe::random(&code, 4).rebuild(&plan, &[0]);
                }
                Err(Error::InvalidCode { reason, .. }) => reasons.push(reason),
                Err(other) => panic!("{other}"),
            }
        }
        assert!(reasons.len() < 256, "{name}");
        assert!(reasons.iter().any(|&reason| reason != "an eigenvalue is zero"), "{name}");
    }
}
