//! Changes the tags of a version without touching its data.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::Error::ConditionFailed;
use regrow_catalog::rows::{Change, Labels, Subject};
use regrow_cluster::{Result, format};

use crate::objects::Objects;
use crate::records;
use crate::version::{Version, replaced};

impl Objects {
    /// `None` if they are still those of its put.
    pub async fn changed_tags(&self, version: &Version) -> Result<Option<Labels>> {
        let Some(id) = version.head.tags else { return Ok(None) };
        match self.cluster.catalog.record(id).await?.map(|stored| stored.row.record.change) {
            Some(Change::Tags { tags, .. }) => Ok(Some(tags)),
            _ => Err(replaced()),
        }
    }

    pub fn set_tags(
        self: Arc<Self>,
        version: Version,
        tags: Labels,
    ) -> BoxFuture<'static, Result<()>> {
        let set = async move {
            let cluster = &self.cluster;
            format::demand_packs(cluster).await?;
            let subject = Subject::Tags(version.pool.id, version.key.clone());
            let change = Change::Tags { version: version.object.version, tags };
            let record = records::new_record(cluster, &version.pool, subject, change)?;
            // Only a preference: a compaction moves the object's record and leaves this one. It has
            // r + 1 copies of its own, and a recovery matches it by the version, which a move keeps.
            let of_object = cluster.catalog.record(version.head.record).await?;
            let preferred: Vec<_> =
                of_object.into_iter().flat_map(|it| it.row.holders.into_keys()).collect();
            let holders = records::first_holders(cluster, record.id, record.copies, &preferred)?;
            match cluster.catalog.commit_tags(&regrow_catalog::Commit { record, holders }).await {
                // As if the tags had been set just before the put or delete that has come between.
                Err(ConditionFailed) => {
                    self.confirm(&Subject::Object(version.pool.id, version.key)).await
                }
                entry => self.make_durable(entry?).await,
            }
        };
        set.boxed()
    }
}
