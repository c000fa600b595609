//! Writes changes of many keys as one pack: a segment with their data, and records that list them.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use regrow_catalog::rows::{Extent, Pool, RecordEntry, Subject};
use regrow_catalog::{Batch, Catalog, Progress, Proposal, Stored};
use regrow_cluster::{Cluster, Result};
use regrow_segment::{Nodes, Purpose};
use regrow_types::{RecordId, limits};

use crate::records::{Replicator, copies_for, first_holders, holders_of};
use crate::upload::Upload;

/// A change of one key. The packer fills in the extents of its object.
pub struct Item {
    pub proposal: Proposal,
    pub data: Bytes,
}

/// A change that is safe on the nodes, or that was not made.
#[derive(Debug, Clone, Copy)]
pub struct Packed {
    /// Whether its condition held.
    pub is_accepted: bool,
    pub columns_missing: u64,
}

pub struct Packer {
    pub cluster: Arc<Cluster>,
    /// The leader's is fenced.
    pub catalog: Catalog,
    pub nodes: Arc<dyn Nodes>,
    pub segment_bytes: u64,
    pub delete_grace: Duration,
    /// Data that is already stored must not become less safe by being packed.
    pub needs_all_columns: bool,
    pub purpose: Purpose,
}

impl Packer {
    /// The most data that one pack of `pool` should get.
    pub fn capacity_bytes(&self, pool: &Pool) -> Result<u64> {
        Ok(self.cluster.codecs.get(&pool.code)?.full_geometry(self.segment_bytes).data_bytes())
    }

    /// Returns an outcome for each of `items`, which must be of different keys.
    pub fn write<'a>(
        &'a self,
        pool: &'a Pool,
        items: Vec<Item>,
    ) -> BoxFuture<'a, Vec<Result<Packed>>> {
        self.write_and_record(pool, items).boxed()
    }

    async fn write_and_record(&self, pool: &Pool, items: Vec<Item>) -> Vec<Result<Packed>> {
        let count = items.len();
        let mut upload = match Upload::new(&self.cluster, &self.catalog, &*self.nodes, pool) {
            Ok(upload) => upload,
            Err(error) => return vec![Err(error); count],
        };
        upload.needs_all_columns = self.needs_all_columns;
        let (proposals, data) = lay_out(items);
        let mut commits = Vec::new();
        let ending = async {
            self.write_segment(&mut upload, data).await?;
            self.commit(&upload, &proposals, &mut commits).await
        };
        let failure = ending.await.err();
        let columns_missing = upload.columns_missing;
        if failure.is_none() {
            upload.note_committed();
        }
        drop(upload);

        let record = |entry: Option<Stored<RecordEntry>>| async {
            let Some(entry) = entry else { return Ok(()) };
            let replicator = Replicator::new(&self.cluster, &self.catalog, &*self.nodes);
            replicator.make_durable(entry, self.delete_grace).await
        };
        let entries = commits.iter_mut().map(|progress| progress.entry.take());
        let recorded = join_all(entries.map(record).collect::<Vec<_>>()).await;
        let mut outcomes = Vec::with_capacity(count);
        for (progress, recorded) in commits.iter().zip(recorded) {
            for &is_accepted in &progress.accepted {
                let packed = Packed { is_accepted, columns_missing };
                outcomes.push(if is_accepted {
                    recorded.clone().map(|()| packed)
                } else {
                    Ok(packed)
                });
            }
        }
        if let Some(error) = failure {
            outcomes.resize(count, Err(error));
        }
        outcomes
    }

    async fn write_segment(&self, upload: &mut Upload<'_>, mut data: Bytes) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        let length = data.len() as u64;
        // A pack that is rewritten may be from a time when segments were larger.
        let fits = length <= self.capacity_bytes(upload.pool)?;
        let segment_bytes = if fits { self.segment_bytes } else { limits::SEGMENT_BYTES };
        let geometry = upload.codec.full_geometry(segment_bytes).shortened_to(length);
        let mut draft = upload.begin(0, geometry, self.purpose).await?;
        for stripe in 0..geometry.stripes() {
            let stripe = data.split_to(geometry.stripe_data_bytes(stripe));
            draft.writer.write_stripe(vec![stripe]).await;
            upload.check_draft(&draft)?;
        }
        upload.seal(draft).await
    }

    /// Commits one record after the other. Those that were committed stay if a later one fails.
    async fn commit(
        &self,
        upload: &Upload<'_>,
        mut proposals: &[Proposal],
        commits: &mut Vec<Progress>,
    ) -> Result<()> {
        let cluster = &*self.cluster;
        let pool = upload.pool;
        let segment = upload.last.as_ref();
        let copies = copies_for(upload.codec.code.r());
        while let Some(first) = proposals.first() {
            let record =
                if commits.is_empty() { upload.version } else { RecordId(cluster.new_id()) };
            let pack = if segment.is_some() { upload.version } else { record };
            let subject = Subject::Object(pool.id, first.entry.key.clone());
            let preferred = holders_of(cluster, &subject).await?;
            let holders = &first_holders(cluster, record, copies, &preferred)?;
            let batch = Batch { pool, pack, segment, record, copies, holders, proposals };
            let progress = self.catalog.commit_batch(&batch).await?;
            proposals = &proposals[progress.accepted.len()..];
            commits.push(progress);
        }
        Ok(())
    }
}

/// Joins the data, and gives each object its place in it.
fn lay_out(items: Vec<Item>) -> (Vec<Proposal>, Bytes) {
    let mut joined = BytesMut::with_capacity(items.iter().map(|item| item.data.len()).sum());
    let mut proposals = Vec::with_capacity(items.len());
    for Item { mut proposal, data } in items {
        if let Some(object) = &mut proposal.entry.object {
            let extent =
                Extent { position: 0, offset: joined.len() as u64, length: data.len() as u64 };
            object.extents = if data.is_empty() { Vec::new() } else { vec![extent] };
        }
        joined.extend_from_slice(&data);
        proposals.push(proposal);
    }
    (proposals, joined.freeze())
}
