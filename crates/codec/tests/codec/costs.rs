//! The paper's numbers for l and for access, counted from the plans.

use regrow_codec::CodeSpec;

use crate::stripe::{all_but, code};

fn assert_access_ratio(name: &str, numerator: usize, denominator: usize) {
    let code = code(name);
    let mut read = 0;
    for lost in 0..code.k() {
        let plan = code.repair_plan(&[lost], &all_but(code.n(), &[lost])).unwrap();
        let reads = plan.sources().iter().map(|s| s.projection().unwrap().reads().len());
        read += reads.sum::<usize>();
    }
    let surviving = code.k() * (code.n() - 1) * code.l();
    assert_eq!(read * denominator, surviving * numerator, "{name}");
}

#[test]
fn long_at_full_length_accesses_two_over_r_plus_one() {
    for r in 2..=6 {
        for m in 1..=3 {
            assert_access_ratio(&format!("long:{}+{r}", (r + 1) * m), 2, r + 1);
        }
    }
}

#[test]
fn low_access_has_the_ratios_of_the_papers_theorem() {
    assert_access_ratio("low-access:3+2", 7, 12);
    assert_access_ratio("low-access:6+2", 13, 21);
    assert_access_ratio("low-access:9+2", 19, 30);
    assert_access_ratio("low-access:8+3", 9, 20);
    assert_access_ratio("low-access:10+4", 23, 65);
}

#[test]
fn shortening_drops_summing_nodes_first() {
    assert_access_ratio("long:4+2", 1, 2);
    assert_access_ratio("long:5+2", 3, 5);
    assert_access_ratio("update:3+2", 2, 3);
}

#[test]
fn each_family_has_its_sub_chunk_count() {
    let counts = [
        ("all-node", [4, 8, 27, 64]),
        ("all-node-access", [8, 16, 81, 256]),
        ("long", [4, 4, 9, 16]),
        ("low-access", [4, 4, 9, 16]),
        ("access", [4, 8, 27, 64]),
        ("rs", [1, 1, 1, 1]),
    ];
    let l = |name: &str| name.parse::<CodeSpec>().unwrap().l();
    for (family, expected) in counts {
        let shapes = ["4+2", "6+2", "8+3", "10+4"];
        assert_eq!(shapes.map(|shape| l(&format!("{family}:{shape}"))), expected);
    }
    assert_eq!(["update:7+2", "update:4+3", "compact:4+2"].map(l), [16, 81, 2]);
}
