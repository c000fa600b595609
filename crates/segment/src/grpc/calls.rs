//! Turns each call to a node into its gRPC messages.

use std::sync::Arc;

use async_trait::async_trait;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};

use regrow_proto::check_file_request::File;
use regrow_proto::{self as wire, required};
use regrow_types::{ColumnId, Fence, Geometry, RecordId, SegmentDescription};
use tonic::{Code, Response, Status};

use super::links::Links;
use super::orders;
use super::sink::GrpcSink;
use super::source::GrpcSource;
use crate::{
    Failure, Holder, Listed, Nodes, Order, Outcome, Pace, Part, Peer, PeerTraffic, Purpose,
    ScrubProgress, Sink, Source,
};

pub struct GrpcNodes(pub Arc<Links>);

/// `None` if the node is of a release that lacks the call.
fn if_implemented<T>(answer: Result<Response<T>, Status>) -> Result<Option<T>, Status> {
    match answer {
        Err(status) if status.code() == Code::Unimplemented => Ok(None),
        answer => Ok(Some(answer?.into_inner())),
    }
}

impl GrpcNodes {
    async fn check_file(
        &self,
        peer: &Peer,
        file: File,
        again: bool,
    ) -> Result<Option<wire::CheckFileResponse>, Status> {
        let request =
            wire::CheckFileRequest { disk: peer.disk.0.to_vec(), file: Some(file), again };
        if_implemented(self.0.client(peer)?.check_file(request).await)
    }
}

#[async_trait]
impl Nodes for GrpcNodes {
    async fn list_columns(
        &self,
        peer: &Peer,
        after: Option<ColumnId>,
        with_contents: bool,
    ) -> Result<Vec<Listed<ColumnId, SegmentDescription>>, Failure> {
        let request = wire::ListColumnsRequest {
            disk: peer.disk.0.to_vec(),
            start_after: after.map(Into::into),
            describe: with_contents,
        };
        let page = self.0.client(peer)?.list_columns(request).await?.into_inner();
        let columns = page.columns.into_iter().map(|column| {
            Ok(Listed {
                id: required(column.id, "id")?,
                damaged: column.damaged,
                contents: column.description.map(TryInto::try_into).transpose()?,
            })
        });
        columns.collect()
    }

    async fn list_records(
        &self,
        peer: &Peer,
        after: Option<RecordId>,
        with_contents: bool,
    ) -> Result<Vec<Listed<RecordId, Vec<u8>>>, Failure> {
        let request = wire::ListRecordsRequest {
            disk: peer.disk.0.to_vec(),
            start_after: after.map(|id| id.0.to_vec()).unwrap_or_default(),
            bodies: with_contents,
        };
        let page = self.0.client(peer)?.list_records(request).await?.into_inner();
        let records = page.records.into_iter().map(|record| {
            Ok(Listed {
                id: RecordId::from_slice(&record.id)?,
                damaged: record.damaged,
                contents: (with_contents && !record.damaged).then_some(record.body),
            })
        });
        records.collect()
    }

    async fn check_column(
        &self,
        holder: &Holder,
        again: bool,
    ) -> Result<Option<SegmentDescription>, Failure> {
        let answer =
            self.check_file(&holder.peer, File::Column(holder.column.into()), again).await?;
        Ok(answer.map(|answer| required(answer.description, "description")).transpose()?)
    }

    async fn read_record(&self, peer: &Peer, id: RecordId) -> Result<Option<Vec<u8>>, Failure> {
        let answer = self.check_file(peer, File::Record(id.0.to_vec()), true).await?;
        Ok(answer.map(|answer| answer.body))
    }

    async fn put_record(
        &self,
        peer: &Peer,
        fence: Fence,
        id: RecordId,
        body: Vec<u8>,
        is_tombstone: bool,
    ) -> Result<(), Failure> {
        let request = wire::PutRecordRequest {
            disk: peer.disk.0.to_vec(),
            fence: Some(peer.may_hear(fence)?.into()),
            id: id.0.to_vec(),
            body,
            tombstone: is_tombstone,
        };
        self.0.client(peer)?.put_record(request).await?;
        Ok(())
    }

    async fn keep_column(&self, holder: &Holder, fence: Fence) -> Result<(), Failure> {
        let request = wire::KeepColumnRequest {
            disk: holder.peer.disk.0.to_vec(),
            fence: Some(holder.peer.may_hear(fence)?.into()),
            column: Some(holder.column.into()),
        };
        // On an older node a late delete can still take the column, which is then lost as before.
        if_implemented(self.0.client(&holder.peer)?.keep_column(request).await)?;
        Ok(())
    }

    async fn delete_files(
        &self,
        peer: &Peer,
        fence: Fence,
        columns: Vec<ColumnId>,
        records: Vec<RecordId>,
    ) -> Result<(), Failure> {
        let request = wire::DeleteFilesRequest {
            disk: peer.disk.0.to_vec(),
            fence: Some(peer.may_hear(fence)?.into()),
            columns: columns.into_iter().map(Into::into).collect(),
            records: records.iter().map(|id| id.0.to_vec()).collect(),
        };
        self.0.client(peer)?.delete_files(request).await?;
        Ok(())
    }

    async fn scrub(
        &self,
        peer: &Peer,
    ) -> Result<BoxStream<'static, Result<ScrubProgress, Failure>>, Failure> {
        let request = wire::ScrubRequest { disk: peer.disk.0.to_vec() };
        let steps = self.0.client(peer)?.scrub(request).await?.into_inner();
        let convert = |step: wire::ScrubProgress| ScrubProgress {
            bytes: step.bytes,
            damaged_files: step.damaged_files,
        };
        Ok(steps.map_ok(convert).err_into().boxed())
    }

    async fn write_column(
        &self,
        holder: &Holder,
        fence: Fence,
        geometry: Geometry,
        purpose: Purpose,
    ) -> Result<Box<dyn Sink>, Failure> {
        let fence = holder.peer.may_hear(fence)?;
        Ok(Box::new(GrpcSink::open(&self.0, holder, fence, geometry, purpose).await?))
    }

    fn read_column(&self, holder: Holder, part: Part) -> Box<dyn Source> {
        Box::new(GrpcSource::new(self.0.clone(), holder, part))
    }

    async fn rebuild_on_target(
        &self,
        order: &Order,
        job: u64,
        pace: &dyn Pace,
        count: &(dyn Fn(PeerTraffic) + Sync),
    ) -> Outcome {
        orders::rebuild_on_target(&self.0, order, job, pace, count).await
    }

    fn is_saturated(&self) -> bool {
        self.0.is_saturated()
    }

    fn take_traffic(&self) -> Vec<PeerTraffic> {
        self.0.take_traffic()
    }
}
