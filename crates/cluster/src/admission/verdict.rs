//! Decides what a node's first heartbeat says about the catalog.

use regrow_catalog::rows::{Baseline, Cluster, Gap};
use regrow_types::Fence;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Welcome,
    /// It has seen changes that the catalog lacks.
    CatalogIsBehind,
    /// It belongs to a cluster whose catalog may be the one that this coordinator lost.
    AwaitRecovery,
    Foreign,
}

/// `unused` means that nothing is stored, and that too few nodes have joined to store anything.
pub fn judge(
    seen: Option<Fence>,
    cluster: &Cluster,
    baseline: Baseline,
    gaps: &[Gap],
    unused: bool,
) -> Verdict {
    let is_after =
        |seen: Fence, mark: Baseline| seen.epoch > mark.epoch || seen.revision > mark.revision;
    let is_in = |seen: Fence, gap: &Gap| {
        (gap.last.epoch..gap.next_epoch).contains(&seen.epoch) && is_after(seen, gap.last)
    };
    match seen {
        _ if cluster.needs_recovery.is_some() => Verdict::AwaitRecovery,
        None => Verdict::Welcome,
        Some(seen) if Some(seen.cluster) == cluster.former_id => Verdict::Welcome,
        Some(seen) if seen.cluster != cluster.id && unused => Verdict::AwaitRecovery,
        Some(seen) if seen.cluster != cluster.id => Verdict::Foreign,
        Some(seen) if is_after(seen, baseline) || gaps.iter().any(|gap| is_in(seen, gap)) => {
            Verdict::CatalogIsBehind
        }
        Some(_) => Verdict::Welcome,
    }
}
