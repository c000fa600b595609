//! The `StorageNode` service: checks each request and hands it to the disk.

mod rebuild;
mod receive;
mod send;
mod streams;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt, stream};
use regrow_proto::storage_node_server::{self, StorageNode, StorageNodeServer};
use regrow_proto::{self as wire, invalid, required};
use regrow_transport::Dialer;
use regrow_transport::bulk::{self, Answers};
use regrow_types::{RecordId, SessionId, Zone, limits};
use tokio::sync::Semaphore;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use crate::column::ColumnFile;
use crate::disk::{Disk, blocking};
use crate::draft::put_record;
use crate::error::DiskError;
use crate::files::{FileId, Kind};
use crate::probe;
use crate::scrub::Pass;

pub const NAME: &str = storage_node_server::SERVICE_NAME;

const PAGE_FILES: usize = 1000;
/// For pages that carry descriptions or bodies, which may be a few KiB each.
const SMALL_PAGE_FILES: usize = 128;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

type Answer<T> = Result<Response<T>, Status>;

struct Service {
    disk: Arc<Disk>,
    session: SessionId,
    rebuilder: Arc<rebuild::Rebuilder>,
}

pub fn routes(disk: Arc<Disk>, session: SessionId, dialer: Dialer, zone: Zone) -> Routes {
    let rebuilder = Arc::new(rebuild::Rebuilder::new(disk.clone(), dialer, zone));
    let service = StorageNodeServer::new(Service { disk: disk.clone(), session, rebuilder });
    let mut routes = Routes::new(service.max_decoding_message_size(limits::MESSAGE_BYTES));
    let drafts = Arc::new(Semaphore::new(regrow_transport::most_drafts()));
    bulk::PUT_COLUMN.serve(&mut routes, &disk, move |disk, requests| {
        receive::put_column(disk, drafts.clone(), requests)
    });
    bulk::READ_COLUMN.serve_one(&mut routes, &disk, send::read);
    bulk::PROJECT.serve_one(&mut routes, &disk, send::project);
    bulk::READ_SLICE.serve_one(&mut routes, &disk, send::slice);
    routes
}

impl Service {
    fn disk(&self, meant: &[u8]) -> Result<Arc<Disk>, Status> {
        self.disk.identity.check_disk(meant)?;
        Ok(self.disk.clone())
    }
}

/// The contents of a listed file, or `None` if that one file cannot be read.
fn or_damaged<T>(outcome: Result<T, DiskError>) -> Result<Option<T>, DiskError> {
    match outcome {
        Err(error) if error.is_of_file() => Ok(None),
        other => other.map(Some),
    }
}

#[tonic::async_trait]
impl StorageNode for Service {
    async fn identify(
        &self,
        request: Request<wire::IdentifyRequest>,
    ) -> Answer<wire::IdentifyResponse> {
        if request.get_ref().probe {
            probe::now(self.disk.clone()).await;
        }
        let identity = &self.disk.identity;
        Ok(Response::new(wire::IdentifyResponse {
            disk: identity.disk().0.to_vec(),
            session: self.session.0.to_vec(),
            problem: self.disk.health.problem().map(|problem| problem.text).unwrap_or_default(),
        }))
    }

    async fn list_columns(
        &self,
        request: Request<wire::ListColumnsRequest>,
    ) -> Answer<wire::ListColumnsResponse> {
        let wire::ListColumnsRequest { disk, start_after, describe } = request.into_inner();
        let disk = self.disk(&disk)?;
        let after =
            start_after.map(TryInto::try_into).transpose().map_err(invalid)?.map(FileId::Column);
        let list = move || {
            let mut columns = Vec::new();
            for (id, mut damaged) in disk.list(
                Kind::Column,
                after,
                if describe { SMALL_PAGE_FILES } else { PAGE_FILES },
            )? {
                let FileId::Column(id) = id else { continue };
                let mut description = None;
                if describe {
                    description = or_damaged(ColumnFile::open(&disk, id))?
                        .map(|file| file.description().clone().into());
                    damaged |= description.is_none();
                }
                columns.push(wire::list_columns_response::Column {
                    id: Some(id.into()),
                    damaged,
                    description,
                });
            }
            Ok(wire::ListColumnsResponse { columns })
        };
        Ok(Response::new(blocking(list).await?))
    }

    async fn put_record(
        &self,
        request: Request<wire::PutRecordRequest>,
    ) -> Answer<wire::PutRecordResponse> {
        let wire::PutRecordRequest { disk, fence, id, body, tombstone } = request.into_inner();
        let disk = self.disk(&disk)?;
        let fence = required(fence, "fence")?;
        let id = RecordId::from_slice(&id).map_err(invalid)?;
        blocking(move || put_record(&disk, id, fence, body, tombstone)).await?;
        Ok(Response::new(wire::PutRecordResponse {}))
    }

    async fn list_records(
        &self,
        request: Request<wire::ListRecordsRequest>,
    ) -> Answer<wire::ListRecordsResponse> {
        let wire::ListRecordsRequest { disk, start_after, bodies } = request.into_inner();
        let disk = self.disk(&disk)?;
        let after = (!start_after.is_empty())
            .then(|| RecordId::from_slice(&start_after))
            .transpose()
            .map_err(invalid)?
            .map(FileId::Record);
        let list = move || {
            let mut records = Vec::new();
            let mut bytes = 0;
            for (id, mut damaged) in
                disk.list(Kind::Record, after, if bodies { SMALL_PAGE_FILES } else { PAGE_FILES })?
            {
                let FileId::Record(id) = id else { continue };
                let mut body = None;
                if bodies {
                    body = or_damaged(disk.read_record(id))?;
                    damaged = body.is_none();
                }
                bytes += body.as_ref().map_or(0, Vec::len);
                if bytes > limits::PAYLOAD_BYTES {
                    break;
                }
                records.push(wire::list_records_response::Record {
                    id: id.0.to_vec(),
                    damaged,
                    body: body.unwrap_or_default(),
                });
            }
            Ok(wire::ListRecordsResponse { records })
        };
        Ok(Response::new(blocking(list).await?))
    }

    async fn check_file(
        &self,
        request: Request<wire::CheckFileRequest>,
    ) -> Answer<wire::CheckFileResponse> {
        use wire::check_file_request::File;
        let wire::CheckFileRequest { disk, file, again } = request.into_inner();
        let disk = self.disk(&disk)?;
        let id = match file.ok_or_else(|| invalid("`file` is missing"))? {
            File::Column(id) => FileId::Column(id.try_into().map_err(invalid)?),
            File::Record(id) => FileId::Record(RecordId::from_slice(&id).map_err(invalid)?),
        };
        let check = move || {
            let is_known_damaged = !again && disk.index.get(id)?.is_some_and(|entry| entry.damaged);
            if is_known_damaged {
                return Err(DiskError::damaged("an earlier read found it so"));
            }
            let mut answer = wire::CheckFileResponse::default();
            match id {
                FileId::Column(column) => {
                    answer.description = Some(ColumnFile::check(&disk, column)?.into())
                }
                FileId::Record(record) => answer.body = disk.read_record(record)?,
            }
            disk.note_intact(id);
            Ok(answer)
        };
        Ok(Response::new(blocking(check).await?))
    }

    async fn keep_column(
        &self,
        request: Request<wire::KeepColumnRequest>,
    ) -> Answer<wire::KeepColumnResponse> {
        let wire::KeepColumnRequest { disk, fence, column } = request.into_inner();
        let disk = self.disk(&disk)?;
        let fence = required(fence, "fence")?;
        let column = required(column, "column")?;
        blocking(move || disk.keep(column, fence)).await?;
        Ok(Response::new(wire::KeepColumnResponse {}))
    }

    async fn delete_files(
        &self,
        request: Request<wire::DeleteFilesRequest>,
    ) -> Answer<wire::DeleteFilesResponse> {
        let wire::DeleteFilesRequest { disk, fence, columns, records } = request.into_inner();
        let disk = self.disk(&disk)?;
        let fence = required(fence, "fence")?;
        let columns = columns.into_iter().map(|id| id.try_into().map(FileId::Column));
        let records = records.iter().map(|id| RecordId::from_slice(id).map(FileId::Record));
        let ids: Vec<FileId> = columns.chain(records).collect::<Result<_, _>>().map_err(invalid)?;
        blocking(move || disk.delete(&ids, fence)).await?;
        Ok(Response::new(wire::DeleteFilesResponse {}))
    }

    async fn scrub(
        &self,
        request: Request<wire::ScrubRequest>,
    ) -> Answer<Answers<wire::ScrubProgress>> {
        let disk = self.disk(&request.get_ref().disk)?;
        let pass = blocking(move || disk.rescan().map(|()| Pass::new(disk, None))).await?;
        let progress = stream::try_unfold(Some(pass), |pass| async {
            let Some(mut pass) = pass else { return Ok::<_, DiskError>(None) };
            let started = Instant::now();
            let mut progress = wire::ScrubProgress::default();
            while let Some((step, rest)) = pass.step().await? {
                progress.bytes += step.bytes;
                progress.damaged_files += step.damaged_files;
                if started.elapsed() >= PROGRESS_INTERVAL {
                    return Ok(Some((progress, Some(rest))));
                }
                pass = rest;
            }
            Ok(Some((progress, None)))
        });
        Ok(Response::new(progress.err_into().boxed()))
    }

    async fn rebuild(
        &self,
        request: Request<Streaming<wire::RebuildRequest>>,
    ) -> Answer<Answers<wire::RebuildProgress>> {
        self.rebuilder.clone().start(request.into_inner()).await.map(Response::new)
    }
}
