//! [`Nodes`] over gRPC.

use std::sync::Arc;
use std::time::Duration;

use regrow_catalog::rows::Segment;
use regrow_catalog::{File, Revision};
use regrow_proto::{
    CheckFileRequest, CheckFileResponse, DeleteFilesRequest, KeepColumnRequest, PutRecordRequest,
    check_file_request,
};
use regrow_segment::{Failure, FaultKind, Holder, Peer, verify_column};
use regrow_types::{ColumnId, DiskId, Fence, RecordId, SegmentDescription};
use tonic::{Code, Status};

use super::{Finding, Listed, Nodes, Rigor};
use crate::context::Context;
use crate::decide::Roster;
use crate::error::{Error, Result};
use crate::listing::{self, node_failed};

const CALL_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Remote<'a> {
    pub context: &'a Context,
    /// Nodes that know of a later one refuse its orders.
    pub epoch: u64,
}

/// `None` if the node is of a release that lacks the call.
fn if_known<T>(answer: std::result::Result<T, Status>) -> std::result::Result<Option<T>, Status> {
    match answer {
        Err(status) if status.code() == Code::Unimplemented => Ok(None),
        answer => answer.map(Some),
    }
}

fn finding<T>(kind: FaultKind) -> Finding<T> {
    match kind {
        FaultKind::Missing | FaultKind::Damaged => Finding::Bad,
        _ => Finding::Unknown,
    }
}

/// The key just before `key`, for a listing that is to start with `key`.
fn preceding(mut key: Vec<u8>) -> Option<Vec<u8>> {
    let last = key.iter().rposition(|&byte| byte != 0)?;
    key[last] -= 1;
    key[last + 1..].fill(u8::MAX);
    Some(key)
}

impl Remote<'_> {
    fn peer(&self, disk: DiskId) -> Result<Arc<Peer>> {
        let view = self.context.members.view();
        let peer = view.peers.get(&disk).cloned();
        peer.ok_or_else(|| {
            Error::Unavailable(format!("node {} does not answer", view.roster.name(disk)))
        })
    }

    fn fence(&self, revision: Revision) -> Option<regrow_proto::Fence> {
        Some(
            Fence { cluster: self.context.standing().cluster.id, epoch: self.epoch, revision }
                .into(),
        )
    }

    async fn check(
        &self,
        peer: &Peer,
        file: File,
        again: bool,
    ) -> std::result::Result<Option<CheckFileResponse>, Failure> {
        let file = match file {
            File::Column(id) => check_file_request::File::Column(id.into()),
            File::Record(id) => check_file_request::File::Record(id.0.to_vec()),
        };
        let request = CheckFileRequest { disk: peer.disk.0.to_vec(), file: Some(file), again };
        let call = async { if_known(self.context.links.client(peer)?.check_file(request).await) };
        Ok(peer.wait(CALL_TIMEOUT, call).await?.map(tonic::Response::into_inner))
    }

    /// What the column must be: as the catalog says, or else as its node lists it.
    async fn describe(&self, holder: &Holder, segment: &Segment) -> Option<SegmentDescription> {
        if segment.is_described() {
            let code = self.context.pool_by_id(segment.pool).await.ok()??.code;
            return Some(SegmentDescription {
                code,
                geometry: segment.geometry,
                checksums: segment.checksums.clone(),
            });
        }
        let after = preceding(holder.column.to_key()).and_then(|key| ColumnId::from_key(&key));
        let page =
            listing::column_page(&self.context.links, &holder.peer, after, true).await.ok()?;
        page.into_iter().find(|found| found.id == holder.column)?.contents
    }

    async fn read_column(&self, holder: Holder, segment: &Segment) -> Finding<SegmentDescription> {
        let Some(description) = self.describe(&holder, segment).await else {
            return Finding::Unknown;
        };
        let Ok(layout) = self.context.codecs.layout(description.clone()) else {
            return Finding::Unknown;
        };
        match verify_column(&self.context.links, &layout, holder).await {
            Ok(()) => Finding::Intact(description),
            Err(fault) => finding(fault.kind),
        }
    }

    /// Reads a record from a node that can only list them.
    async fn list_record(&self, peer: Arc<Peer>, id: RecordId) -> Finding<Vec<u8>> {
        let after = preceding(id.0.to_vec()).and_then(|key| RecordId::from_slice(&key).ok());
        match listing::record_page(&self.context.links, &peer, after, true).await {
            Ok(page) => {
                let body =
                    page.into_iter().find(|found| found.id == id).and_then(|found| found.contents);
                body.map_or(Finding::Bad, Finding::Intact)
            }
            Err(_) => Finding::Unknown,
        }
    }
}

#[async_trait::async_trait]
impl Nodes for Remote<'_> {
    fn roster(&self) -> Arc<Roster> {
        self.context.members.view().roster.clone()
    }

    async fn files(&self, disk: DiskId, after: Option<File>) -> Result<Vec<Listed>> {
        let peer = self.peer(disk)?;
        let links = &self.context.links;
        let (columns, last_record) = match after {
            Some(File::Record(id)) => (Vec::new(), Some(id)),
            Some(File::Column(id)) => {
                (listing::column_page(links, &peer, Some(id), false).await?, None)
            }
            None => (listing::column_page(links, &peer, None, false).await?, None),
        };
        if !columns.is_empty() {
            return Ok(columns
                .iter()
                .map(|found| Listed { file: File::Column(found.id), damaged: found.damaged })
                .collect());
        }
        let records = listing::record_page(links, &peer, last_record, false).await?;
        Ok(records
            .iter()
            .map(|found| Listed { file: File::Record(found.id), damaged: found.damaged })
            .collect())
    }

    async fn check_column(
        &self,
        disk: DiskId,
        column: ColumnId,
        segment: &Segment,
        rigor: Rigor,
    ) -> Finding<SegmentDescription> {
        let Ok(peer) = self.peer(disk) else { return Finding::Unknown };
        match self.check(&peer, File::Column(column), rigor != Rigor::Remembered).await {
            Ok(Some(answer)) if rigor != Rigor::Independent => {
                let description = answer.description.and_then(|wire| wire.try_into().ok());
                description.map_or(Finding::Unknown, Finding::Intact)
            }
            Ok(_) => self.read_column(Holder { peer, column }, segment).await,
            Err(failure) => finding(failure.kind),
        }
    }

    async fn read_record(&self, disk: DiskId, id: RecordId) -> Finding<Vec<u8>> {
        let Ok(peer) = self.peer(disk) else { return Finding::Unknown };
        match self.check(&peer, File::Record(id), true).await {
            Ok(Some(answer)) => Finding::Intact(answer.body),
            Ok(None) => self.list_record(peer, id).await,
            Err(failure) => finding(failure.kind),
        }
    }

    async fn put_record(
        &self,
        disk: DiskId,
        id: RecordId,
        body: Vec<u8>,
        revision: Revision,
    ) -> Result<()> {
        let peer = self.peer(disk)?;
        let request = PutRecordRequest {
            disk: disk.0.to_vec(),
            fence: self.fence(revision),
            id: id.0.to_vec(),
            body,
            tombstone: false,
        };
        let call = async { self.context.links.client(&peer)?.put_record(request).await };
        peer.wait(CALL_TIMEOUT, call).await.map(drop).map_err(|failure| node_failed(&peer, failure))
    }

    async fn keep(&self, disk: DiskId, column: ColumnId, revision: Revision) -> Result<()> {
        let peer = self.peer(disk)?;
        let request = KeepColumnRequest {
            disk: disk.0.to_vec(),
            fence: self.fence(revision),
            column: Some(column.into()),
        };
        // On an older node a late delete can still take the column, which is then lost as before.
        let call = async { if_known(self.context.links.client(&peer)?.keep_column(request).await) };
        peer.wait(CALL_TIMEOUT, call).await.map(drop).map_err(|failure| node_failed(&peer, failure))
    }

    async fn delete(&self, disk: DiskId, files: &[File], revision: Revision) -> Result<()> {
        let peer = self.peer(disk)?;
        let mut request = DeleteFilesRequest {
            disk: disk.0.to_vec(),
            fence: self.fence(revision),
            ..Default::default()
        };
        for file in files {
            match *file {
                File::Column(id) => request.columns.push(id.into()),
                File::Record(id) => request.records.push(id.0.to_vec()),
            }
        }
        let call = async { self.context.links.client(&peer)?.delete_files(request).await };
        peer.wait(CALL_TIMEOUT, call).await.map(drop).map_err(|failure| node_failed(&peer, failure))
    }
}
