//! Stores an object: its segments, then its catalog entry, then its manifest on the nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::rows::{Change, Manifest, Record, RecordEntry, Subject, Summary};
use regrow_catalog::{Catalog, Stored};
use regrow_cluster::{Result, to_completion, unix_ms};
use regrow_types::{ObjectKey, PoolName, RecordId, limits};

use crate::incoming::{Body, Incoming, invalid};
use crate::objects::Objects;
use crate::records;
use crate::upload::Upload;
use crate::version::Object;

const ABANDON_PAUSE: Duration = Duration::from_secs(2);

pub struct Put {
    pub pool: PoolName,
    pub key: ObjectKey,
    /// If it is given, a body of any other size is refused.
    pub size: Option<u64>,
    pub attributes: BTreeMap<String, String>,
}

pub struct Receipt {
    pub object: Object,
    /// The columns that no node took. A repair will fill them in.
    pub columns_missing: u64,
}

impl Objects {
    pub fn put(self: Arc<Self>, request: Put, body: Body) -> BoxFuture<'static, Result<Receipt>> {
        to_completion(async move { self.store(request, body).await }).boxed()
    }

    async fn store(&self, request: Put, body: Body) -> Result<Receipt> {
        check_attributes(&request.attributes)?;
        let mut upload = Upload::new(self, self.cluster.pool(&request.pool).await?)?;
        upload.check_nodes().await?;
        let incoming = Incoming::new(body, request.size);
        let (entry, summary) = match self.write_and_commit(&mut upload, incoming, &request).await {
            Ok(committed) => committed,
            Err(error) => {
                tokio::spawn(abandon(self.cluster.catalog.clone(), upload.version));
                return Err(error);
            }
        };
        self.make_durable(entry).await?;
        let Put { key, attributes, .. } = request;
        let object = Object { key, version: upload.version, summary, attributes };
        Ok(Receipt { object, columns_missing: upload.columns_missing })
    }

    async fn write_and_commit(
        &self,
        upload: &mut Upload<'_>,
        mut incoming: Incoming,
        request: &Put,
    ) -> Result<(Stored<RecordEntry>, Summary)> {
        let cluster = &self.cluster;
        let mut position = 0;
        while incoming.has_more().await? {
            upload.write_segment(position, &mut incoming).await?;
            position += 1;
        }
        let (size, checksum) = incoming.totals();
        let summary = Summary { size, checksum, stored_unix_ms: unix_ms() };
        let manifest = Manifest {
            summary,
            segment_bytes: upload.full.data_bytes(),
            attributes: request.attributes.clone(),
        };
        let subject = Subject::Object(upload.pool.id, request.key.clone());
        let record =
            records::new_record(cluster, &upload.pool, subject, Change::Manifest(manifest))?;
        let commit = records::prepare(cluster, Record { id: upload.version, ..record }).await?;
        let entry =
            cluster.catalog.commit_object(&upload.pool, &commit, upload.last.as_ref()).await?;
        Ok((entry, summary))
    }
}

fn check_attributes(attributes: &BTreeMap<String, String>) -> Result<()> {
    let count = attributes.len();
    let bytes: usize = attributes.iter().map(|(name, value)| name.len() + value.len()).sum();
    if count > limits::ATTRIBUTE_COUNT || bytes > limits::ATTRIBUTE_BYTES {
        return Err(invalid(format!(
            "an object has at most {} attributes of {} bytes in all, and this one has {count} of {bytes}",
            limits::ATTRIBUTE_COUNT,
            limits::ATTRIBUTE_BYTES
        )));
    }
    Ok(())
}

/// It lasts as long as the catalog is away: a session can outlive that, and would keep the upload.
async fn abandon(catalog: Catalog, version: RecordId) {
    while catalog.abandon_upload(version).await.is_err() {
        tokio::time::sleep(ABANDON_PAUSE).await;
    }
}
