//! Streams a column, its projection, or a slice of it.

use std::ops::Range;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use regrow_codec::Projection;
use regrow_proto::{
    self as wire, ProjectRequest, ReadColumnRequest, ReadSliceRequest, Stripe, required,
};
use regrow_segment::{Proof, Share, Slice};
use regrow_transport::bulk::Answers;
use regrow_types::{ColumnId, Geometry};
use tonic::Status;

use crate::column::{ColumnFile, OPENING_REQUESTS};
use crate::disk::{Disk, blocking};
use crate::error::{DiskError, Result};
use crate::files::FileId;
use crate::long_read::{Batch, LongRead};

pub async fn read(
    disk: Arc<Disk>,
    request: ReadColumnRequest,
) -> std::result::Result<Answers<Stripe>, Status> {
    disk.identity.check_disk(&request.disk)?;
    let id = required(request.column, "column")?;
    let first = request.first_stripe as usize;
    let count = request.stripes as usize;
    let choose = move |geometry: Geometry| {
        let stripes = first..if count == 0 { geometry.stripes() } else { first + count };
        match stripes.end.max(first + 1) - 1 {
            last if last < geometry.stripes() => Ok(stripes),
            last => Err(DiskError::Invalid(format!("the column has no stripe {last}"))),
        }
    };
    if request.background {
        let share = move |geometry| Ok(Share::whole(geometry, choose(geometry)?));
        return Ok(send_share(disk, id, true, share).await?);
    }
    Ok(send_stripes(disk, id, choose).await?)
}

pub async fn project(
    disk: Arc<Disk>,
    request: ProjectRequest,
) -> std::result::Result<Answers<Stripe>, Status> {
    disk.identity.check_disk(&request.disk)?;
    let ProjectRequest { column, radix, stride, rows, second_stride, .. } = request;
    let projection = wire::Projection { radix, stride, rows, second_stride };
    let share = move |geometry| Ok(Share::fragment(geometry, parse(projection, geometry)?));
    Ok(send_share(disk, required(column, "column")?, false, share).await?)
}

pub async fn slice(
    disk: Arc<Disk>,
    request: ReadSliceRequest,
) -> std::result::Result<Answers<Stripe>, Status> {
    disk.identity.check_disk(&request.disk)?;
    let id = required(request.column, "column")?;
    let (ends, []) = request.ranges.as_chunks() else {
        return Err(Status::invalid_argument("a range has no end"));
    };
    let ranges = ends.iter().map(|&[start, end]| start as usize..end as usize).collect();
    let answer = blocking(move || {
        let file = ColumnFile::open(&disk, id)?;
        let geometry = file.description().geometry;
        let projection = request.projection.map(|it| parse(it, geometry)).transpose()?;
        let slice = Slice { stripe: request.stripe as usize, ranges, projection };
        let (data, proof, reads) = disk.noting(FileId::Column(id), file.slice(&slice))?;
        let Proof { table_before, pieces, table_after } = proof;
        let opening = opening(&file, false);
        Ok(Stripe {
            data: data.into(),
            disk_bytes: reads.bytes,
            disk_requests: opening.disk_requests + reads.requests,
            proof: Some(wire::Proof { table_before, pieces, table_after }),
            ..opening
        })
    });
    Ok(stream::iter([Ok(answer.await?)]).boxed())
}

fn parse(projection: wire::Projection, geometry: Geometry) -> Result<Projection> {
    let wire::Projection { radix, stride, rows, second_stride } = projection;
    let [radix, stride, second_stride] = [radix, stride, second_stride].map(|it| it as usize);
    let l = geometry.sub_chunks();
    let projection = match second_stride {
        0 => Projection::new(l, radix, stride, &rows),
        _ => Projection::on_two_digits(l, radix, [stride, second_stride], &rows),
    };
    projection.map_err(|error| DiskError::Invalid(error.to_string()))
}

/// The part of a stream's first message that is about the whole file.
fn opening(file: &ColumnFile, with_table: bool) -> Stripe {
    Stripe {
        metadata_bytes: file.metadata_bytes(),
        disk_requests: OPENING_REQUESTS,
        checksum_table: if with_table { file.table().as_bytes().to_vec() } else { Vec::new() },
        ..Stripe::default()
    }
}

/// For a client, through the cache. It opens the file and reads the first stripe in one step, which
/// is all that a small column needs.
async fn send_stripes(
    disk: Arc<Disk>,
    id: ColumnId,
    choose: impl FnOnce(Geometry) -> Result<Range<usize>> + Send + 'static,
) -> Result<Answers<Stripe>> {
    let (first, sender) = blocking(move || {
        let file = ColumnFile::open(&disk, id)?;
        let (message, stripes) = (opening(&file, true), choose(file.geometry())?);
        let mut sender = Sender { disk, id, file, stripes };
        Ok((sender.fill(message)?, sender))
    })
    .await?;
    let rest = stream::try_unfold(sender, |mut sender| async {
        if sender.stripes.is_empty() {
            return Ok(None);
        }
        blocking(move || Ok(Some((sender.fill(Stripe::default())?, sender)))).await
    });
    Ok(stream::iter([Ok(first)]).chain(rest).err_into().boxed())
}

struct Sender {
    disk: Arc<Disk>,
    id: ColumnId,
    file: ColumnFile,
    stripes: Range<usize>,
}

impl Sender {
    /// Puts the next stripe in `message`.
    fn fill(&mut self, message: Stripe) -> Result<Stripe> {
        let data = self.disk.noting(FileId::Column(self.id), self.file.read(self.stripes.start))?;
        self.stripes.start += 1;
        if !self.stripes.is_empty() {
            self.file.prefetch(self.stripes.start);
        }
        let (disk_bytes, disk_requests) = (data.len() as u64, message.disk_requests + 1);
        Ok(Stripe { data: data.into(), disk_bytes, disk_requests, ..message })
    }
}

/// For a job, as a [`LongRead`].
async fn send_share(
    disk: Arc<Disk>,
    id: ColumnId,
    with_table: bool,
    choose: impl FnOnce(Geometry) -> Result<Share> + Send + 'static,
) -> Result<Answers<Stripe>> {
    let opener = disk.clone();
    let (message, share, read) = blocking(move || {
        let file = ColumnFile::open(&opener, id)?;
        let (mut message, share) = (opening(&file, with_table), choose(file.geometry())?);
        let read = LongRead::new(file, share.ranges());
        message.disk_requests += read.requests();
        Ok((message, share, read))
    })
    .await?;
    let state = (disk, read.batches().boxed(), share, message);
    let stripes =
        stream::try_unfold(state, move |(disk, mut batches, mut share, mut message)| async move {
            loop {
                if let Some(data) = share.pop() {
                    let state = (disk, batches, share, Stripe::default());
                    return Ok::<_, DiskError>(Some((Stripe { data, ..message }, state)));
                }
                let Some(batch) = batches.next().await else { return Ok(None) };
                let noter = disk.clone();
                (share, message) = blocking(move || {
                    let Batch { pieces, reads } = noter.noting(FileId::Column(id), batch)?;
                    pieces.into_iter().for_each(|piece| share.push(piece));
                    message.disk_bytes += reads.bytes;
                    message.disk_requests += reads.requests;
                    Ok((share, message))
                })
                .await?;
            }
        });
    Ok(stripes.err_into().boxed())
}
