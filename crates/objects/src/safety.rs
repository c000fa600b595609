//! Tells whether stored bytes may take the place of an object, as a copy or a completion makes them.

use std::collections::BTreeSet;

use futures::{StreamExt, TryStreamExt, stream};
use regrow_catalog::Error::Contended;
use regrow_catalog::model::Extent;
use regrow_cluster::{Cluster, Result};

const CHECKS_AT_ONCE: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Safety {
    /// At least k+1 columns are on nodes that are up, as after a put.
    AsAPut,
    AtRisk,
    Lost,
}

/// That of the worst segment of `extents`, as far as the catalog knows.
pub async fn safety(cluster: &Cluster, extents: &[Extent]) -> Result<Safety> {
    let roster = &cluster.view().roster;
    let segments: BTreeSet<_> = extents.iter().flat_map(Extent::segments).map(|it| it.0).collect();
    let check = |id| async move {
        // What has just been replaced may have none.
        let segment = cluster.catalog.segment(id).await?.ok_or(Contended)?;
        let columns = || segment.columns.iter().copied();
        let gone = columns().filter(|&column| roster.is_gone(column)).count();
        let away = columns().filter(|&column| !roster.is_safe(column)).count();
        Ok(match segment.parity_columns() {
            parity if gone > parity => Safety::Lost,
            parity if away >= parity => Safety::AtRisk,
            _ => Safety::AsAPut,
        })
    };
    let all = stream::iter(segments).map(check).buffer_unordered(CHECKS_AT_ONCE);
    all.try_fold(Safety::AsAPut, |worst, next| std::future::ready(Ok(worst.max(next)))).await
}
