//! A blueprint as bytes. Stored data depends on this layout: add a version, never change one.
//!
//! Version 1, one byte for each item:
//!
//! ```text
//! version, family, k, r, form
//! for each node, in column order:  digit, u, radix coefficients
//! in the Cauchy form only:         r − 1 poles
//! ```

use super::blueprint::{Blueprint, Form, Slot};
use crate::{CodeSpec, Error, Family};

const VERSION: u8 = 1;

fn family_tag(family: Family) -> u8 {
    match family {
        Family::ReedSolomon => 0,
        Family::Long => 1,
        Family::Compact => 2,
        Family::Access => 3,
        Family::Update => 4,
        Family::LowAccess => 5,
        Family::AllNode => 6,
        Family::AllNodeAccess => 7,
    }
}

fn form_tag(form: Form) -> u8 {
    match form {
        Form::Powers => 0,
        Form::Cauchy => 1,
        Form::Monomial => 2,
    }
}

pub(crate) fn write(blueprint: &Blueprint) -> Vec<u8> {
    let Blueprint { spec, form, .. } = *blueprint;
    let k = spec.k() as u8;
    let r = spec.r() as u8;
    let mut bytes = vec![VERSION, family_tag(spec.family()), k, r, form_tag(form)];
    for node in &blueprint.nodes {
        bytes.extend([node.slot.digit as u8, node.slot.u as u8]);
        bytes.extend(&node.coefficients);
    }
    bytes.extend(&blueprint.poles);
    bytes
}

/// The result has the right number of everything, but its slots and values are unverified.
pub(crate) fn read(bytes: &[u8]) -> Result<Blueprint, Error> {
    let invalid = |reason| Error::InvalidCode { reason };
    if let Some(&version) = bytes.first().filter(|&&version| version != VERSION) {
        return Err(Error::UnknownVersion { version });
    }
    let (&[_, family, k, r, form], body) =
        bytes.split_first_chunk().ok_or(invalid("its header is cut short"))?;
    let family = (Family::ALL.iter().copied())
        .find(|&known| family_tag(known) == family)
        .ok_or(invalid("its family is unknown"))?;
    let spec = CodeSpec::new(family, k.into(), r.into())
        .map_err(|_| invalid("its family has no such shape"))?;

    let mut blueprint = Blueprint::blank(spec);
    if form != form_tag(blueprint.form) {
        return Err(invalid("its form is not that of its family"));
    }
    let node_bytes = 2 + spec.radix();
    let (nodes, poles) = body
        .split_at_checked(blueprint.nodes.len() * node_bytes)
        .filter(|(_, poles)| poles.len() == blueprint.poles.len())
        .ok_or(invalid("its length does not match its shape"))?;
    for (node, stored) in blueprint.nodes.iter_mut().zip(nodes.chunks(node_bytes)) {
        node.slot = Slot { digit: stored[0].into(), u: stored[1].into() };
        node.coefficients.copy_from_slice(&stored[2..]);
    }
    blueprint.poles.copy_from_slice(poles);
    Ok(blueprint)
}
