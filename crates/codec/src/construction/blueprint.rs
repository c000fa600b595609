//! What defines a code: its form, and a slot and coefficients for each node.

use crate::{CodeSpec, Family};

/// How a node's coefficients become its block in each of the r checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// The coefficients are the eigenvalues λ of A, and check t takes Aᵗ.
    Powers,
    /// Check 0 takes the identity. Check t keeps A's eigenspaces, with eigenvalues 1/(λ − xₜ).
    /// Plain powers are almost never MDS over GF(2⁸) once there are four systematic parities.
    Cauchy,
    /// Construction 3. A selecting node's coefficients (x, y) give A = [0 x²; y² 0], and a summing
    /// node's give a diagonal A. Check t takes Aᵗ.
    Monomial,
}

impl Form {
    pub fn of(spec: CodeSpec) -> Form {
        match (spec.family(), spec.r()) {
            (Family::AllNode | Family::AllNodeAccess, _) => Form::Powers,
            (Family::ReedSolomon, _) | (_, 4..) => Form::Cauchy,
            (Family::Update, 2) => Form::Monomial,
            _ => Form::Powers,
        }
    }
}

/// The paper's (i, u): a node's blocks act on digit i, and it is repaired from the subspace P_{i,u}.
/// With u below the radix its helpers *select* the sub-chunks whose digit is u. With u equal to the
/// radix they *sum* over the digit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot {
    pub digit: usize,
    pub u: usize,
}

/// A column that has a slot: every column of the all-node families, and data columns otherwise.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Node {
    pub slot: Slot,
    /// Radix many. Eigenvalues belong to the eigenspaces P_{i,u'}, u' ≠ u, in ascending u'.
    pub coefficients: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Blueprint {
    pub spec: CodeSpec,
    pub form: Form,
    pub nodes: Vec<Node>,
    /// The xₜ of the Cauchy form, for t from 1. Empty in the other forms.
    pub poles: Vec<u8>,
}

impl Blueprint {
    /// The standard slots of `spec`, with every coefficient and pole still zero.
    pub fn blank(spec: CodeSpec) -> Blueprint {
        let form = Form::of(spec);
        let blank = |slot| Node { slot, coefficients: vec![0; spec.radix()] };
        let poles = if form == Form::Cauchy { spec.r() - 1 } else { 0 };
        Blueprint {
            spec,
            form,
            nodes: standard_slots(spec).into_iter().map(blank).collect(),
            poles: vec![0; poles],
        }
    }

    /// Fills one digit after another, so that the last has the fewest nodes. Helpers read a column on
    /// that digit in the most pieces. It is for all-node codes, and leaves those with summing nodes alone.
    pub fn fill_leading_digits(&mut self) {
        let (k, r, digits) = (self.spec.k(), self.spec.r(), self.spec.digits());
        if self.spec.n() < digits * r {
            let slots_of = |digit| (0..r).map(move |u| Slot { digit, u });
            let data = (0..digits).filter(|&digit| digit != digits - 2).flat_map(slots_of).take(k);
            for (node, slot) in self.nodes.iter_mut().zip(data.chain(slots_of(digits - 2))) {
                node.slot = slot;
            }
        }
    }

    /// Construction 2: the nodes of a digit share two eigenvalues, arranged so that no eigenspace
    /// has the same one in two nodes.
    pub fn share_eigenvalues(&mut self, digit: usize, first: u8, second: u8) {
        for node in self.nodes.iter_mut().filter(|n| n.slot.digit == digit) {
            node.coefficients = match node.slot.u {
                1 => vec![second, first],
                _ => vec![first, second],
            };
        }
    }

    /// Figure 1, in any field of characteristic 2 where `t` is a primitive cube root of unity.
    pub fn figure_1(spec: CodeSpec, t: u8) -> Blueprint {
        let mut blueprint = Blueprint::blank(spec);
        blueprint.share_eigenvalues(0, t ^ 1, t);
        blueprint.nodes[3].coefficients = vec![1, 1];
        blueprint
    }

    /// Whether the slots keep the family's promises. They need not be the standard ones, so that a
    /// release can change those without stranding stored data.
    pub fn has_valid_slots(&self) -> bool {
        let spec = self.spec;
        let slots: Vec<Slot> = self.nodes.iter().map(|node| node.slot).collect();
        if spec.family() == Family::Compact {
            return slots == standard_slots(spec);
        }
        let offered = offered_slots(spec);
        let parities = &slots[spec.k()..];
        (0..slots.len()).all(|i| offered.contains(&slots[i]) && !slots[..i].contains(&slots[i]))
            && parities.iter().all(|slot| slot.digit == parities[0].digit)
    }
}

/// The slots of the full-length code, in the paper's order. Shortening drops them from the end,
/// which removes the summing nodes first.
fn offered_slots(spec: CodeSpec) -> Vec<Slot> {
    let sum = spec.radix();
    let choices: Vec<usize> = match spec.family() {
        Family::AllNode | Family::Long | Family::LowAccess => (0..=sum).collect(),
        Family::AllNodeAccess | Family::Access => (0..sum).collect(),
        Family::Update if spec.r() == 2 => vec![0, sum],
        Family::Update | Family::ReedSolomon => vec![sum],
        // The fourth node's A is the identity, which is diagonal as a summing node's is.
        Family::Compact => vec![0, 1, sum, sum],
    };
    (choices.into_iter())
        .flat_map(|u| (0..spec.digits()).map(move |digit| Slot { digit, u }))
        .collect()
}

fn standard_slots(spec: CodeSpec) -> Vec<Slot> {
    let mut parities = Vec::new();
    if spec.family().is_all_node() {
        // With all parities on one digit, encoding couples at most r sub-chunks. It couples one
        // fewer if a parity is a summing node, so the first summing node needed is a parity.
        let digit = spec.digits() - 1;
        let first = usize::from(spec.n() > spec.digits() * spec.r());
        parities.extend((first..first + spec.r()).map(|u| Slot { digit, u }));
    }
    let mut slots = offered_slots(spec);
    slots.retain(|slot| !parities.contains(slot));
    slots.truncate(spec.k());
    slots.extend(parities);
    slots
}
