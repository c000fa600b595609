//! Bytes that stored data and other machines depend on. If a test here fails, the change is wrong.

use regrow_codec::{Code, Projection};

use crate::stripe::{Stripe, accepted_specs, all_but};

/// A line for each code: its name, its stored form in hex, and the digests of [`digests`].
const ARCHIVE: &str = include_str!("golden.txt");

/// FNV-1a.
fn digest(bytes: &[u8]) -> String {
    let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    format!("{:016x}", bytes.iter().fold(0xcbf2_9ce4_8422_2325, step))
}

/// Of the parities of a fixed stripe, and of all that is sent to repair each of its columns.
fn digests(code: &Code) -> [String; 2] {
    let byte =
        |index: usize| ((index as u32 + 1).wrapping_pow(3).wrapping_mul(0x9e37_79b1) >> 24) as u8;
    let data: Vec<u8> = (0..code.k() * code.l() * 5).map(byte).collect();
    let stripe = Stripe::encode(code, data.chunks(code.l() * 5).map(<[u8]>::to_vec).collect());
    let mut sent = Vec::new();
    for lost in 0..code.n() {
        let plan = code.repair_plan(&[lost], &all_but(code.n(), &[lost])).unwrap();
        sent.extend(plan.sources().iter().flat_map(|source| stripe.send(source)));
    }
    [digest(&stripe.columns[code.k()..].concat()), digest(&sent)]
}

#[test]
fn archived_codes_load_and_give_the_same_parities_and_fragments() {
    assert_eq!(ARCHIVE.lines().count(), 27);
    for line in ARCHIVE.lines() {
        let fields: Vec<&str> = line.split(' ').collect();
        let hex_pair = |at: usize| u8::from_str_radix(&fields[1][at..at + 2], 16).unwrap();
        let stored: Vec<u8> = (0..fields[1].len()).step_by(2).map(hex_pair).collect();
        let code = Code::from_bytes(&stored).unwrap();
        assert_eq!(code.spec().to_string(), fields[0]);
        assert_eq!(digests(&code), fields[2..], "{code:?}");
        assert_eq!(Code::new(code.spec()).unwrap().to_bytes(), stored);
    }
}

#[test]
fn every_accepted_shape_keeps_its_coefficients_and_loads_back() {
    let mut all = Vec::new();
    for spec in accepted_specs() {
        let bytes = Code::new(spec).unwrap().to_bytes();
        assert!(bytes.len() < 256);
        let loaded = Code::from_bytes(&bytes).unwrap();
        assert_eq!((loaded.spec(), &loaded.to_bytes()), (spec, &bytes));
        all.extend(bytes);
    }
    assert_eq!(digest(&all), "079791c7ea407022");
}

#[test]
fn in_a_fragment_the_row_number_takes_the_digits_place() {
    let column: Vec<u8> = (0..27).collect();
    let fragment = |rows: &[u8]| {
        let projection = Projection::new(27, 3, 3, rows).unwrap();
        let read: Vec<u8> = projection.reads().iter().map(|&a| column[a]).collect();
        let mut fragment = vec![0; projection.fragment_sub_chunks()];
        projection.apply(&read, &mut fragment).unwrap();
        assert_eq!(projection.is_selection(), fragment == read);
        fragment
    };
    assert_eq!(fragment(&[0, 1, 0]), [3, 4, 5, 12, 13, 14, 21, 22, 23]);
    assert_eq!(fragment(&[0, 2, 0])[..4], [6, 8, 10, 24]);
    assert_eq!(fragment(&[1, 1, 1])[2..4], [2 ^ 5 ^ 8, 9 ^ 12 ^ 15]);
    assert_eq!(fragment(&[1, 0, 0, 0, 0, 1])[..9], [0, 1, 2, 6, 7, 8, 9, 10, 11]);
    assert_eq!(fragment(&[0, 0, 1, 1, 0, 0])[..9], [6, 7, 8, 0, 1, 2, 15, 16, 17]);
}
