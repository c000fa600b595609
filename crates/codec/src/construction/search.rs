//! Chooses coefficients: the same ones for the same name, on every machine.

use super::Equations;
use super::blueprint::{Blueprint, Form};
use super::verify::verify_digit;
use crate::field::Gf256;
use crate::{CodeSpec, Family};

/// A primitive cube root of unity in GF(2⁸), which generates its subfield GF(4).
const CUBE_ROOT_OF_UNITY: u8 = 214;

/// A draw passes about half the time or better, and the tests build every accepted shape.
const MAX_DRAWS: usize = 64;

/// Deals distinct non-zero elements to one digit after another, dealing again while a digit fails.
/// The result is a candidate only: the caller verifies it as it would a stored one.
pub(crate) fn search(spec: CodeSpec) -> Blueprint {
    if spec.family() == Family::Compact {
        return Blueprint::figure_1(spec, CUBE_ROOT_OF_UNITY);
    }
    let mut blueprint = Blueprint::blank(spec);
    let mut unused: Vec<u8> = (1..=255).collect();
    blueprint.poles = unused.drain(..blueprint.poles.len()).collect();
    let mut shuffler = Shuffler::default();
    for digit in 0..spec.digits() {
        for _ in 0..MAX_DRAWS {
            shuffler.shuffle(&mut unused);
            let dealt = deal(&mut blueprint, digit, &unused);
            if verify_digit(&blueprint, &Equations::<Gf256>::new(&blueprint), digit).is_ok() {
                unused.drain(..dealt);
                break;
            }
        }
    }
    blueprint
}

/// Gives the nodes of `digit` the first of `values`, and returns how many they took.
fn deal(blueprint: &mut Blueprint, digit: usize, values: &[u8]) -> usize {
    let spec = blueprint.spec;
    if blueprint.form == Form::Powers && spec.r() == 2 && !spec.family().is_all_node() {
        blueprint.share_eigenvalues(digit, values[0], values[1]);
        return 2;
    }
    let mut dealt = 0;
    for node in blueprint.nodes.iter_mut().filter(|n| n.slot.digit == digit) {
        node.coefficients = values[dealt..][..spec.radix()].to_vec();
        dealt += spec.radix();
        if blueprint.form == Form::Monomial && node.slot.u == 0 {
            // The eigenvalue is xy. With y = 1 it is the value dealt, and so unlike any other.
            node.coefficients[1] = 1;
        }
    }
    dealt
}

/// Fisher-Yates over Knuth's 64-bit linear congruential generator. It is spelled out here because
/// a library's generator may change its stream, and with it every new code.
#[derive(Default)]
struct Shuffler {
    state: u64,
}

impl Shuffler {
    fn shuffle(&mut self, values: &mut [u8]) {
        for last in (1..values.len()).rev() {
            self.state = (self.state)
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1_442_695_040_888_963_407);
            values.swap(last, (self.state >> 33) as usize % (last + 1));
        }
    }
}
