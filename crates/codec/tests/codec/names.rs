//! Code names as people type them, and what they are told when a name is wrong.

use regrow_codec::{CodeSpec, Error, Family};

use crate::stripe::accepted_specs;

fn message(name: &str) -> String {
    name.parse::<CodeSpec>().unwrap_err().to_string()
}

#[test]
fn every_name_parses_back_to_its_spec() {
    for spec in accepted_specs() {
        assert_eq!(spec.to_string().parse(), Ok(spec));
    }
}

#[test]
fn case_and_spaces_do_not_matter_and_the_default_is_all_node() {
    assert_eq!(" Low-Access : 6 + 2\n".parse(), CodeSpec::new(Family::LowAccess, 6, 2));
    assert_eq!("6+2".parse::<CodeSpec>().unwrap().to_string(), "all-node:6+2");
}

#[test]
fn the_accepted_range_ends_where_it_should() {
    let last = ["28+2", "15+5", "14+6", "long:30+2", "long:21+6", "update:5+4", "rs:31+1", "2+6"];
    let beyond = ["29+2", "20+5", "16+6", "long:31+2", "long:22+6", "update:6+4", "rs:32+1", "2+7"];
    for name in last {
        assert!(name.parse::<CodeSpec>().is_ok(), "{name}");
    }
    for name in beyond.into_iter().chain(["1+2", "6+1", "rs:6+0", "compact:5+2"]) {
        let error = name.parse::<CodeSpec>();
        assert!(matches!(error, Err(Error::UnsupportedShape { .. })), "{name}");
    }
}

#[test]
fn a_refused_shape_comes_with_the_reason_and_shapes_that_work() {
    assert_eq!(
        message("24+4"),
        "all-node:24+4 is not supported: a column would have 4^6 sub-chunks, and the limit is \
         1024; try all-node:21+4, all-node:24+2 or long:24+4"
    );
    assert_eq!(
        message("6+1"),
        "all-node:6+1 is not supported: this family takes 2 to 6 parity columns; try all-node:6+2 \
         or rs:6+1"
    );
    assert_eq!(
        message("compact:6+2"),
        "compact:6+2 is not supported: this family exists only as 4+2; try compact:4+2 or \
         all-node:6+2"
    );
}

#[test]
fn any_refused_shape_has_a_suggestion() {
    let extremes = [0, 1, 2, 7, 31, 33, usize::MAX];
    for &family in Family::ALL {
        for (k, r) in extremes.into_iter().flat_map(|k| extremes.map(|r| (k, r))) {
            match CodeSpec::new(family, k, r) {
                Ok(spec) => assert!(spec.n() <= 32 && spec.l() <= 1024),
                Err(Error::UnsupportedShape { nearest, .. }) => {
                    assert_eq!(nearest[0].family(), family);
                }
                Err(other) => panic!("{other}"),
            }
        }
    }
}

#[test]
fn an_unknown_family_is_answered_with_the_list() {
    assert_eq!(
        message("clay:6+2"),
        "there is no code family \"clay\"; use all-node, all-node-access, long, access, \
         low-access, update, compact or rs"
    );
}

#[test]
fn a_malformed_name_is_answered_with_an_example() {
    let huge = "99999999999999999999999+2";
    for name in ["", "long", "6", "6+", "+6+2", "6++2", "6+2+1", "6,2", "-6+2", "rs:rs:6+2", huge] {
        assert!(message(name).ends_with("such as 6+2 or long:10+4"), "{name}");
    }
}

#[test]
fn echoed_text_is_short_and_has_no_control_characters() {
    for name in ["\u{1b}[2J:6+2", "6+\u{7}2\n", "\u{9b}\u{202e}", &"é".repeat(100_000)] {
        let message = message(name);
        assert!(message.len() < 300, "{message}");
        assert!(!message.contains(|c: char| c.is_control() || c == '\u{202e}'));
    }
}
