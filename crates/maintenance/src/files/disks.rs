//! Lists, verifies and deletes the files on the nodes' disks, on nodes of any release.

use std::sync::Arc;
use std::time::Duration;

use regrow_catalog::rows::Segment;
use regrow_catalog::{File, Revision};
use regrow_cluster::{Cluster, Error, Result, Roster};
use regrow_segment::{Failure, FaultKind, Holder, Listed, Nodes, Peer, verify_column};
use regrow_types::{ColumnId, DiskId, RecordId, SegmentDescription};

const PAGE_TIMEOUT: Duration = Duration::from_secs(60);
const CALL_TIMEOUT: Duration = Duration::from_secs(120);

/// What reading a whole file has shown.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Finding<T> {
    Intact(T),
    /// It is missing or damaged.
    Bad,
    /// The node or its disk failed, which says nothing about the file.
    Unknown,
}

impl<T> From<FaultKind> for Finding<T> {
    fn from(kind: FaultKind) -> Self {
        match kind {
            FaultKind::Missing | FaultKind::Damaged => Self::Bad,
            _ => Self::Unknown,
        }
    }
}

/// How far the check of a column relies on its node.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Check {
    /// A file that its node has once found damaged is bad.
    Remembered,
    /// It is read whatever was found before.
    Again,
    /// And it is verified here, since a node that sends wrong bytes calls its files intact.
    Independent,
}

/// Orders carry the revision that justifies them.
#[derive(Clone, Copy)]
pub struct Disks<'a> {
    pub cluster: &'a Cluster,
    pub nodes: &'a dyn Nodes,
    /// Nodes that know of a later one refuse its orders.
    pub epoch: u64,
}

pub fn node_failed(peer: &Peer, failure: Failure) -> Error {
    Error::Unavailable(format!("node {}: {failure}", peer.name))
}

pub async fn column_page(
    nodes: &dyn Nodes,
    peer: &Peer,
    after: Option<ColumnId>,
    with_contents: bool,
) -> Result<Vec<Listed<ColumnId, SegmentDescription>>> {
    let page = peer.wait(PAGE_TIMEOUT, nodes.list_columns(peer, after, with_contents)).await;
    page.map_err(|failure| node_failed(peer, failure))
}

pub async fn record_page(
    nodes: &dyn Nodes,
    peer: &Peer,
    after: Option<RecordId>,
    with_contents: bool,
) -> Result<Vec<Listed<RecordId, Vec<u8>>>> {
    let page = peer.wait(PAGE_TIMEOUT, nodes.list_records(peer, after, with_contents)).await;
    page.map_err(|failure| node_failed(peer, failure))
}

/// The key just before `key`, for a listing that is to start with `key`.
fn preceding(mut key: Vec<u8>) -> Option<Vec<u8>> {
    let last = key.iter().rposition(|&byte| byte != 0)?;
    key[last] -= 1;
    key[last + 1..].fill(u8::MAX);
    Some(key)
}

impl Disks<'_> {
    pub fn roster(&self) -> Arc<Roster> {
        self.cluster.view().roster.clone()
    }

    fn peer(&self, disk: DiskId) -> Result<Arc<Peer>> {
        let view = self.cluster.view();
        let peer = view.peers.get(&disk).cloned();
        peer.ok_or_else(|| {
            Error::Unavailable(format!("node {} does not answer", view.roster.name(disk)))
        })
    }

    /// A page of a disk's files, in their order. It is empty only after the last.
    pub async fn files(&self, disk: DiskId, after: Option<File>) -> Result<Vec<Listed<File, ()>>> {
        let peer = self.peer(disk)?;
        let (columns, last_record) = match after {
            Some(File::Record(id)) => (Vec::new(), Some(id)),
            Some(File::Column(id)) => {
                (column_page(self.nodes, &peer, Some(id), false).await?, None)
            }
            None => (column_page(self.nodes, &peer, None, false).await?, None),
        };
        let file = |id, damaged| Listed { id, damaged, contents: None };
        if !columns.is_empty() {
            return Ok(columns.iter().map(|it| file(File::Column(it.id), it.damaged)).collect());
        }
        let records = record_page(self.nodes, &peer, last_record, false).await?;
        Ok(records.iter().map(|it| file(File::Record(it.id), it.damaged)).collect())
    }

    /// Reads a column, and compares it with the checksums that were taken when `segment` was written.
    pub async fn verify(
        &self,
        disk: DiskId,
        column: ColumnId,
        segment: &Segment,
        check: Check,
    ) -> Finding<SegmentDescription> {
        let Ok(peer) = self.peer(disk) else { return Finding::Unknown };
        let holder = Holder { peer, column };
        let call = self.nodes.check_column(&holder, check != Check::Remembered);
        let finding = match holder.peer.wait(CALL_TIMEOUT, call).await {
            Ok(Some(description)) if check != Check::Independent => Finding::Intact(description),
            Ok(_) => self.verify_here(holder, segment).await,
            Err(failure) => failure.kind.into(),
        };
        let Finding::Intact(found) = finding else { return finding };
        let fits = if segment.is_described() {
            found.checksums == segment.checksums && found.geometry == segment.geometry
        } else {
            found.checksums.len() == segment.columns.len()
        };
        if fits { Finding::Intact(found) } else { Finding::Bad }
    }

    async fn verify_here(&self, holder: Holder, segment: &Segment) -> Finding<SegmentDescription> {
        let Some(description) = self.describe(&holder, segment).await else {
            return Finding::Unknown;
        };
        let Ok(layout) = self.cluster.codecs.layout(description.clone()) else {
            return Finding::Unknown;
        };
        match verify_column(self.nodes, &layout, holder).await {
            Ok(()) => Finding::Intact(description),
            Err(fault) => fault.kind.into(),
        }
    }

    /// What the column must be: as the catalog says, or else as its node lists it.
    async fn describe(&self, holder: &Holder, segment: &Segment) -> Option<SegmentDescription> {
        if segment.is_described() {
            let code = self.cluster.catalog.blob(segment.id.blob()).await.ok()??.code;
            return Some(SegmentDescription {
                code,
                geometry: segment.geometry,
                checksums: segment.checksums.clone(),
            });
        }
        let after = preceding(holder.column.to_key()).and_then(|key| ColumnId::from_key(&key));
        let page = column_page(self.nodes, &holder.peer, after, true).await.ok()?;
        page.into_iter().find(|listed| listed.id == holder.column)?.contents
    }

    pub async fn read_record(&self, disk: DiskId, id: RecordId) -> Finding<Vec<u8>> {
        let Ok(peer) = self.peer(disk) else { return Finding::Unknown };
        match peer.wait(CALL_TIMEOUT, self.nodes.read_record(&peer, id)).await {
            Ok(Some(body)) => Finding::Intact(body),
            Ok(None) => self.read_record_by_listing(&peer, id).await,
            Err(failure) => failure.kind.into(),
        }
    }

    async fn read_record_by_listing(&self, peer: &Peer, id: RecordId) -> Finding<Vec<u8>> {
        let after = preceding(id.0.to_vec()).and_then(|key| RecordId::from_slice(&key).ok());
        let Ok(page) = record_page(self.nodes, peer, after, true).await else {
            return Finding::Unknown;
        };
        let listed = page.into_iter().find(|listed| listed.id == id);
        listed.and_then(|listed| listed.contents).map_or(Finding::Bad, Finding::Intact)
    }

    pub async fn put_record(
        &self,
        disk: DiskId,
        id: RecordId,
        body: Vec<u8>,
        revision: Revision,
    ) -> Result<()> {
        let peer = self.peer(disk)?;
        let fence = self.cluster.fence_at(self.epoch, revision);
        order(&peer, self.nodes.put_record(&peer, fence, id, body, false)).await
    }

    /// Succeeds if the disk has the column, and voids all earlier orders to delete it.
    pub async fn keep(&self, disk: DiskId, column: ColumnId, revision: Revision) -> Result<()> {
        let holder = Holder { peer: self.peer(disk)?, column };
        let fence = self.cluster.fence_at(self.epoch, revision);
        order(&holder.peer, self.nodes.keep_column(&holder, fence)).await
    }

    /// Only the gate may call this.
    pub async fn delete(&self, disk: DiskId, files: &[File], revision: Revision) -> Result<()> {
        let peer = self.peer(disk)?;
        let fence = self.cluster.fence_at(self.epoch, revision);
        let mut columns = Vec::new();
        let mut records = Vec::new();
        for file in files {
            match *file {
                File::Column(id) => columns.push(id),
                File::Record(id) => records.push(id),
            }
        }
        order(&peer, self.nodes.delete_files(&peer, fence, columns, records)).await
    }
}

async fn order(
    peer: &Peer,
    call: impl Future<Output = std::result::Result<(), Failure>>,
) -> Result<()> {
    peer.wait(CALL_TIMEOUT, call).await.map_err(|failure| node_failed(peer, failure))
}
