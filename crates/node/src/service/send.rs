//! Streams a column, its projection, or a slice of it.

use std::ops::Range;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use regrow_codec::Projection;
use regrow_proto::{
    self as wire, ProjectRequest, ReadColumnRequest, ReadSliceRequest, Stripe, required,
};
use regrow_segment::{Proof, Slice};
use regrow_transport::bulk::Answers;
use regrow_types::{ColumnId, Geometry};
use tonic::Status;

use crate::column::ColumnFile;
use crate::disk::{Disk, blocking};
use crate::error::{DiskError, Result};
use crate::files::FileId;

pub async fn read(
    disk: Arc<Disk>,
    request: ReadColumnRequest,
) -> std::result::Result<Answers<Stripe>, Status> {
    disk.identity.check_disk(&request.disk)?;
    let first = request.first_stripe as usize;
    let count = request.stripes as usize;
    let choose = move |geometry: Geometry| {
        Ok((first..if count == 0 { geometry.stripes() } else { first + count }, None))
    };
    Ok(start(disk, required(request.column, "column")?, choose).await?)
}

pub async fn project(
    disk: Arc<Disk>,
    request: ProjectRequest,
) -> std::result::Result<Answers<Stripe>, Status> {
    disk.identity.check_disk(&request.disk)?;
    let ProjectRequest { column, radix, stride, rows, second_stride, .. } = request;
    let projection = wire::Projection { radix, stride, rows, second_stride };
    let choose =
        move |geometry: Geometry| Ok((0..geometry.stripes(), Some(parse(projection, geometry)?)));
    Ok(start(disk, required(column, "column")?, choose).await?)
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
        let (data, proof, disk_bytes) = disk.noting(FileId::Column(id), file.slice(&slice))?;
        let Proof { table_before, pieces, table_after } = proof;
        Ok(Stripe {
            data: data.into(),
            disk_bytes: disk_bytes as u64,
            metadata_bytes: file.metadata_bytes(),
            checksum_table: Vec::new(),
            proof: Some(wire::Proof { table_before, pieces, table_after }),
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

/// Opens the file and reads the first stripe in one step, which is all that a small column needs.
async fn start(
    disk: Arc<Disk>,
    id: ColumnId,
    choose: impl FnOnce(Geometry) -> Result<(Range<usize>, Option<Projection>)> + Send + 'static,
) -> Result<Answers<Stripe>> {
    let (first, sender) = blocking(move || {
        let file = ColumnFile::open(&disk, id)?;
        let (stripes, projection) = choose(file.description().geometry)?;
        let mut sender = Sender { disk, id, file, stripes, projection };
        let mut first = sender.next()?;
        first.metadata_bytes = sender.file.metadata_bytes();
        if sender.projection.is_none() {
            first.checksum_table = sender.file.table().as_bytes().to_vec();
        }
        Ok((first, sender))
    })
    .await?;
    let rest = stream::try_unfold(sender, |mut sender| async {
        if sender.stripes.is_empty() {
            return Ok(None);
        }
        blocking(move || Ok(Some((sender.next()?, sender)))).await
    });
    Ok(stream::iter([Ok(first)]).chain(rest).err_into().boxed())
}

struct Sender {
    disk: Arc<Disk>,
    id: ColumnId,
    file: ColumnFile,
    stripes: Range<usize>,
    projection: Option<Projection>,
}

impl Sender {
    fn next(&mut self) -> Result<Stripe> {
        let stripe = self.stripes.start;
        self.stripes.start += 1;
        let read = match &self.projection {
            Some(projection) => self.file.project(stripe, projection),
            None => self.file.read(stripe).map(|data| {
                let length = data.len();
                (data, length)
            }),
        };
        let (data, disk_bytes) = self.disk.noting(FileId::Column(self.id), read)?;
        if !self.stripes.is_empty() {
            self.file.prefetch(self.stripes.start, self.projection.as_ref());
        }
        Ok(Stripe { data: data.into(), disk_bytes: disk_bytes as u64, ..Stripe::default() })
    }
}
