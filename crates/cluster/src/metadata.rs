//! The small, slowly changing part of the catalog, which each coordinator keeps a copy of.

use std::sync::Arc;

use regrow_catalog::rows::{self, Pool, Steering};
use regrow_catalog::{Catalog, Editions, Term};
use regrow_segment::{Codec, Codecs};
use regrow_types::{Fence, SessionId};

use crate::error::Result;

/// As of the last refresh.
#[derive(Debug)]
pub struct Metadata {
    pub cluster: rows::Cluster,
    pub session: SessionId,
    pub term: Term,
    pub fence: Fence,
    pub steering: Steering,
    pub pools: Vec<(Pool, Arc<Codec>)>,
    pub horizon_unix_ms: Option<u64>,
    pub(crate) editions: Editions,
}

impl Metadata {
    /// This coordinator's term, if it leads and may act.
    pub fn leading(&self) -> Option<Term> {
        let may_act = self.term.session == self.session && self.cluster.needs_recovery.is_none();
        may_act.then_some(self.term)
    }

    /// The most columns that a segment of any pool has.
    pub fn widest(&self) -> usize {
        self.pools.iter().map(|(_, codec)| codec.code.n()).max().unwrap_or(0)
    }

    /// The most parity columns that a segment of any pool has.
    pub fn most_parity(&self) -> usize {
        self.pools.iter().map(|(_, codec)| codec.code.r()).max().unwrap_or(0)
    }

    pub fn least_parity(&self) -> usize {
        self.pools.iter().map(|(_, codec)| codec.code.r()).min().unwrap_or(0)
    }

    /// Takes the lead for `session` if that is free.
    pub(crate) async fn read(
        catalog: &Catalog,
        codecs: &Codecs,
        session: SessionId,
        old: Option<&Self>,
    ) -> Result<Self> {
        // Read first, since a node must never hear of a revision with an epoch from before it.
        let revision = catalog.revision().await?;
        let term = catalog.contend(session).await?;
        let cluster = catalog
            .cluster()
            .await?
            .ok_or_else(|| regrow_catalog::Error::Failed("it has been emptied".to_owned()))?;
        let fence = Fence { cluster: cluster.id, epoch: term.epoch, revision };
        let editions = catalog.editions().await?;
        let pools = match old
            .filter(|old| editions.pools.is_some() && old.editions.pools == editions.pools)
        {
            Some(old) => old.pools.clone(),
            None => {
                let pools = catalog.pools().await?.into_iter();
                let pools = pools.map(|pool| codecs.get(&pool.code).map(|codec| (pool, codec)));
                pools.collect::<std::result::Result<_, _>>()?
            }
        };
        let depends_on_time = pools.iter().any(|(pool, _)| pool.protection.depends_on_time());
        let horizon_unix_ms = if depends_on_time { catalog.horizon_unix_ms().await? } else { None };
        let steering = catalog.steering().await?;
        Ok(Self { cluster, session, term, fence, steering, pools, horizon_unix_ms, editions })
    }
}
