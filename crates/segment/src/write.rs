//! Encodes a segment as it arrives, and streams its columns to their nodes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use regrow_types::checksum::ChecksumTable;
use regrow_types::{Fence, Geometry, SegmentDescription};

use crate::codec::compute;
use crate::coder::Coder;
use crate::{Codec, Failure, Fault, FaultKind, Holder, Nodes, Purpose, Sink};

const OPEN_TIMEOUT: Duration = Duration::from_secs(10);

/// A column that its node has accepted, and that is being written.
pub struct Target {
    pub holder: Holder,
    pub(crate) sink: Box<dyn Sink>,
}

impl Target {
    pub async fn open(
        nodes: &dyn Nodes,
        holder: Holder,
        fence: Fence,
        geometry: Geometry,
        purpose: Purpose,
    ) -> Result<Self, Fault> {
        if !holder.peer.can_hold(geometry) {
            let cause = "it is of an earlier release, which cannot hold a wide segment. Upgrade it";
            return Err(holder.fault(Failure::new(FaultKind::Refused, cause)));
        }
        let call = nodes.write_column(&holder, fence, geometry, purpose);
        match holder.peer.wait(OPEN_TIMEOUT, call).await {
            Ok(sink) => Ok(Self { holder, sink }),
            Err(failure) => Err(holder.fault(failure)),
        }
    }
}

/// Writes one segment. A column that fails is dropped and the others go on: the caller decides how
/// many are enough.
pub struct Writer {
    codec: Arc<Codec>,
    full: Geometry,
    data_bytes: u64,
    targets: Vec<Target>,
    /// It is away while it works on another thread.
    encoder: Option<Encoder>,
    faults: Vec<Fault>,
}

struct Encoder {
    coder: Coder,
    /// For all n columns, written or not, so that a missing one can be checked when it is rebuilt.
    tables: Vec<ChecksumTable>,
}

impl Encoder {
    /// What is to be sent next to each of the n nodes: `data`, if any, and the parity that is ready.
    fn step(&mut self, data: Vec<Bytes>, sub_chunks: usize) -> Vec<Option<Bytes>> {
        if !data.is_empty() {
            self.coder.push(&data);
        }
        let parities = self.coder.pop();
        let mut columns: Vec<_> = data.into_iter().map(Some).collect();
        columns.resize(self.tables.len() - parities.len(), None);
        columns.extend(parities.into_iter().map(Some));
        for (table, column) in self.tables.iter_mut().zip(&columns) {
            column.iter().for_each(|column| table.push_stripe(column, sub_chunks));
        }
        columns
    }
}

impl Writer {
    /// A wide segment must get all the data of `full`.
    pub async fn new(codec: Arc<Codec>, full: Geometry, targets: Vec<Target>) -> Self {
        let tables = vec![ChecksumTable::default(); codec.code.n()];
        let coder = Coder::new(&codec, codec.encode.clone(), full).await;
        let encoder = Some(Encoder { coder, tables });
        Self { codec, full, data_bytes: 0, targets, encoder, faults: Vec::new() }
    }

    fn encoder(&self) -> &Encoder {
        self.encoder.as_ref().expect("a writer is dropped with a step that is given up")
    }

    /// How many columns have not failed.
    pub fn live_columns(&self) -> usize {
        self.targets.len()
    }

    pub fn faults(&self) -> &[Fault] {
        &self.faults
    }

    /// Whether the segment has ended: it is full, or its last stripe was short.
    fn is_complete(&self) -> bool {
        self.data_bytes == self.full.data_bytes()
            || !self.data_bytes.is_multiple_of(self.full.full_stripe_data_bytes() as u64)
    }

    /// Adds one stripe of data. Only the last may be short, and none may be empty. Pieces that are
    /// the data columns already are not copied.
    pub async fn write_stripe(&mut self, pieces: Vec<Bytes>) {
        let length: usize = pieces.iter().map(Bytes::len).sum();
        assert!(!self.is_complete() && (1..=self.full.full_stripe_data_bytes()).contains(&length));
        self.data_bytes += length as u64;
        let geometry = self.full.shortened_to(self.data_bytes);
        let column_bytes = geometry.column_stripe_bytes(geometry.stripes() - 1);
        self.step(length, move || cut(pieces, geometry.data_columns(), column_bytes)).await;
        while self.encoder().coder.has_ready() {
            self.step(column_bytes, Vec::new).await;
        }
    }

    async fn step(&mut self, bytes: usize, data: impl FnOnce() -> Vec<Bytes> + Send + 'static) {
        let (mut encoder, sub_chunks) = (self.encoder.take(), self.full.sub_chunks());
        let columns;
        (columns, self.encoder) = compute(bytes, move || {
            (encoder.as_mut().map_or(Vec::new(), |it| it.step(data(), sub_chunks)), encoder)
        })
        .await;
        let writes = self.targets.iter_mut().map(|target| {
            let column = columns[target.holder.index()].clone();
            async move {
                match column {
                    Some(column) => target.sink.write(column).await,
                    None => Ok(()),
                }
            }
        });
        let outcomes = join_all(writes).await;
        self.drop_failed(outcomes);
    }

    /// Returns once the stripes so far take no memory here any more.
    pub async fn flush(&mut self) {
        let outcomes = join_all(self.targets.iter_mut().map(|target| target.sink.flush())).await;
        self.drop_failed(outcomes);
    }

    /// Ends the segment. The targets that are left afterwards are synced.
    pub async fn seal(&mut self) -> SegmentDescription {
        assert!(!self.full.is_wide() || self.data_bytes == self.full.data_bytes());
        let description = SegmentDescription {
            code: self.codec.stored.clone(),
            geometry: self.full.shortened_to(self.data_bytes),
            checksums: self.encoder().tables.iter().map(ChecksumTable::column_checksum).collect(),
        };
        let outcomes =
            join_all(self.targets.iter_mut().map(|target| target.sink.seal(&description))).await;
        self.drop_failed(outcomes);
        description
    }

    fn drop_failed(&mut self, outcomes: Vec<Result<(), Failure>>) {
        for (target, outcome) in std::mem::take(&mut self.targets).into_iter().zip(outcomes) {
            match outcome {
                Ok(()) => self.targets.push(target),
                Err(failure) => self.faults.push(target.holder.fault(failure)),
            }
        }
    }
}

/// `count` columns of `column_bytes` that hold `pieces`, padded with zeros.
fn cut(pieces: Vec<Bytes>, count: usize, column_bytes: usize) -> Vec<Bytes> {
    if pieces.len() == count && pieces.iter().all(|piece| piece.len() == column_bytes) {
        return pieces;
    }
    let mut data = Vec::with_capacity(count * column_bytes);
    pieces.into_iter().for_each(|piece| data.extend_from_slice(&piece));
    data.resize(count * column_bytes, 0);
    let mut data = Bytes::from(data);
    (0..count).map(|_| data.split_to(column_bytes)).collect()
}
