//! Writes the data of many small puts as one blob, a *pack*, and commits their changes together.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::stream;
use regrow_catalog::model::{Extent, Value};
use regrow_catalog::rows::Pool;
use regrow_catalog::{Change, Outcome};
use regrow_cluster::Result;
use regrow_segment::Purpose;

use crate::blob_writer::BlobWriter;
use crate::records::{Committer, Scope};

pub struct Item {
    pub change: Change,
    /// If there is any, the packer gives the first entry of the change its extent.
    pub data: Bytes,
}

/// A change that is safe on the nodes, or that was not made.
#[derive(Debug, Clone, Copy)]
pub struct Packed {
    pub outcome: Outcome,
    pub columns_missing: u64,
}

pub struct Packer {
    pub committer: Committer,
    pub segment_bytes: u64,
}

impl Packer {
    /// The most data that one pack of `pool` should get.
    pub fn capacity_bytes(&self, pool: &Pool) -> Result<u64> {
        Ok(self
            .committer
            .cluster
            .codecs
            .get(&pool.code)?
            .full_geometry(self.segment_bytes)
            .data_bytes())
    }

    /// Returns an outcome for each of `items`, unless none is committed.
    pub async fn write(&self, pool: &Pool, items: Vec<Item>) -> Result<Vec<Result<Packed>>> {
        let mut writer = BlobWriter::new(&self.committer, pool, self.segment_bytes)?;
        let mut data = BytesMut::with_capacity(items.iter().map(|item| item.data.len()).sum());
        items.iter().for_each(|item| data.extend_from_slice(&item.data));
        let length = data.len() as u64;
        writer.write_all(stream::iter([Ok(data.freeze())]), length, Purpose::Put).await?;
        let written = writer.written();

        let mut offset = 0;
        let mut changes = Vec::with_capacity(items.len());
        for Item { mut change, data } in items {
            if let (Some(written), Value::Version(version)) =
                (&written, &mut change.entries[0].value)
                && !data.is_empty()
            {
                version.extents = vec![Extent {
                    blob: Arc::clone(&written.blob),
                    offset,
                    length: data.len() as u64,
                }];
            }
            offset += data.len() as u64;
            changes.push(change);
        }
        let scope = Scope::of(&self.committer.cluster, pool, written.as_ref())?;
        let outcomes = self.committer.commit(scope, &changes).await;
        if outcomes.iter().all(Result::is_ok) {
            writer.note_committed();
        }
        let packed = |outcome| Packed { outcome, columns_missing: writer.columns_missing };
        Ok(outcomes.into_iter().map(|outcome| outcome.map(packed)).collect())
    }
}
