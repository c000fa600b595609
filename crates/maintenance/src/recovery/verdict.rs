//! Decides, for one slot at a time, which of the entries that claim it is to hold.

use std::collections::HashSet;

use regrow_catalog::model::{Entry, Place, Slot, Value};
use regrow_cluster::Result;

use super::claims::{Claim, Claims, Role};

/// What becomes of one slot.
#[derive(Default)]
pub struct Verdict<'a> {
    /// The entry that has the highest stamp, unless that is the catalog's own.
    pub winner: Option<&'a Claim>,
    /// Whether what holds afterwards can be read.
    pub is_readable: bool,
    /// It holds in place of the winner, if no one entry has the newest tags and the best extents.
    pub merged: Option<Entry>,
    /// What holds afterwards, but for such a merge.
    pub holding: Option<&'a Entry>,
    /// Where the catalog's own entry is.
    pub current: Option<Place>,
    /// The entries that something readable has replaced, or whose tags have been taken over.
    pub replaced: Vec<Place>,
    /// An object that may be live, and is left out only because too little of it was found.
    pub is_in_doubt: bool,
}

/// Shows `visit` the verdict on each slot that is in question.
pub fn judge(claims: &Claims, mut visit: impl FnMut(&Slot, Verdict) -> Result<()>) -> Result<()> {
    let mut uploads = HashSet::new();
    for rivals in claims.rivals.groups() {
        let mut rivals = rivals?;
        let current = rivals.iter().find(|it| it.role == Role::Current).map(|it| it.place);
        rivals.retain(|it| it.role != Role::Superseded || current.is_some());
        let Some(slot) = rivals.first().map(|it| &it.entry.slot) else { continue };
        let verdict = match slot {
            Slot::Part(upload, _) if !uploads.contains(&upload.id) => Verdict {
                replaced: rivals.iter().map(|it| it.place).collect(),
                ..Verdict::default()
            },
            _ => judge_rivals(&rivals),
        };
        if let (Slot::Upload(upload), Some(_)) = (slot, verdict.holding.and_then(Entry::version)) {
            uploads.insert(upload.id);
        }
        visit(slot, Verdict { current, ..verdict })?;
    }
    Ok(())
}

fn judge_rivals(rivals: &[Claim]) -> Verdict<'_> {
    let is_whole = |claim: &&Claim| !matches!(claim.entry.value, Value::Tags(..));
    let with_roles = |roles: &'static [Role]| {
        rivals.iter().filter(is_whole).filter(|it| roles.contains(&it.role))
    };
    // Of several places of one version, one that can be read holds, and of those the catalog's or the newest.
    let quality = |claim: &Claim| {
        (claim.is_readable, claim.is_readable && claim.role == Role::Current, claim.revision)
    };
    let top = with_roles(&[Role::Current, Role::Contender])
        .max_by_key(|claim| (claim.entry.stamp, quality(claim)));
    let is_later =
        |claim: &Claim| top.is_none_or(|top| claim.entry.stamp.created > top.entry.stamp.created);
    let latest_doubt = with_roles(&[Role::Uncorroborated])
        .filter(|it| is_later(it))
        .max_by_key(|it| it.entry.stamp);
    let is_in_doubt = latest_doubt.is_some_and(|claim| claim.entry.version().is_some());
    let Some(top) = top else { return Verdict { is_in_doubt, ..Verdict::default() } };
    let places = with_roles(&[Role::Current, Role::Contender, Role::Superseded]);
    let places = places
        .filter(|claim| !top.is_readable && claim.entry.stamp.created == top.entry.stamp.created);
    let best = places.max_by_key(|claim| quality(claim)).unwrap_or(top);
    let mut merged = top.entry.clone().with_extents(best.entry.extents().to_vec());
    for tags in rivals.iter().filter(|claim| claim.role == Role::Contender) {
        merged.take_tags(&tags.entry);
    }
    let is_replaced = |claim: &&Claim| match &claim.entry.value {
        Value::Tags(id, _) if merged.version().is_some_and(|version| version.id == *id) => {
            claim.entry.stamp.edited <= merged.stamp.edited
        }
        Value::Tags(..) => claim.entry.stamp.edited < merged.stamp.created,
        _ => best.is_readable && claim.entry.stamp <= merged.stamp,
    };
    Verdict {
        winner: (top.role == Role::Contender).then_some(top),
        is_readable: best.is_readable,
        current: None,
        holding: Some(&top.entry),
        replaced: rivals.iter().filter(is_replaced).map(|claim| claim.place).collect(),
        merged: (merged != top.entry).then_some(merged),
        is_in_doubt,
    }
}
