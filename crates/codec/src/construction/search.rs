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

/// Whether the nodes of one digit have eigenvalues in common.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Eigenvalues {
    Distinct,
    /// Only the all-node families with r ≤ 4 share them. Symbols with the same eigenvalue in a check
    /// are added before they are multiplied, which leaves about half of the products.
    Shared,
}

/// Deals distinct non-zero elements to one digit after another, dealing again while a digit fails.
/// The result is a candidate only: the caller verifies it as it would a stored one.
pub(crate) fn search(spec: CodeSpec, eigenvalues: Eigenvalues) -> Blueprint {
    if spec.family() == Family::Compact {
        return Blueprint::figure_1(spec, CUBE_ROOT_OF_UNITY);
    }
    let mut blueprint = Blueprint::blank(spec);
    let choices = choices(spec).filter(|_| eigenvalues == Eigenvalues::Shared);
    if choices.is_some() {
        blueprint.fill_leading_digits();
    }
    let mut unused: Vec<u8> = (1..=255).collect();
    blueprint.poles = unused.drain(..blueprint.poles.len()).collect();
    let mut shuffler = Shuffler::default();
    for digit in 0..spec.digits() {
        for _ in 0..MAX_DRAWS {
            shuffler.shuffle(&mut unused);
            let dealt = match choices {
                Some(choices) => share(&mut blueprint, digit, &unused, choices),
                None => deal(&mut blueprint, digit, &unused),
            };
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

/// As [`deal`], but the nodes take their eigenvalues from the same few `values`.
fn share(blueprint: &mut Blueprint, digit: usize, values: &[u8], choices: Choices) -> usize {
    let mut dealt = 0;
    for node in blueprint.nodes.iter_mut().filter(|n| n.slot.digit == digit) {
        let choices = choices[node.slot.u];
        node.coefficients = choices.iter().map(|&choice| values[choice]).collect();
        dealt = choices.iter().fold(dealt, |dealt, choice| dealt.max(choice + 1));
    }
    dealt
}

/// For the node in each slot, which of its digit's values it has on each of its eigenspaces.
type Choices = &'static [&'static [usize]];

/// Think of each eigenvalue as the colour of an arrow, from its node's slot to its eigenspace's. The
/// checks at the digit's value u take one product for each colour of the arrows at u. These colourings
/// have the fewest that a search has found among those that can be MDS and that leave r colours at
/// each parity's slot, so that the parities follow from each other without products.
fn choices(spec: CodeSpec) -> Option<Choices> {
    match spec.r() {
        _ if !spec.family().is_all_node() => None,
        2 => Some(&[&[0, 1], &[1, 0], &[0, 1]]),
        3 => Some(&[&[0, 1, 2], &[1, 0, 3], &[2, 3, 0], &[0, 1, 4]]),
        4 => Some(&[&[0, 1, 2, 3], &[2, 0, 1, 4], &[5, 1, 6, 0], &[6, 4, 5, 1], &[1, 2, 6, 5]]),
        _ => None,
    }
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
