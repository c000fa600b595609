//! Encodes a segment as it arrives, and streams its columns to their nodes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use regrow_types::checksum::ChecksumTable;
use regrow_types::{Fence, Geometry, SegmentDescription};

use crate::codec::{compute, run};
use crate::{Codec, Failure, Fault, Holder, Nodes, Purpose, Sink};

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
    /// For all n columns, written or not, so that a missing one can be checked when it is rebuilt.
    tables: Vec<ChecksumTable>,
    faults: Vec<Fault>,
}

impl Writer {
    pub fn new(codec: Arc<Codec>, full: Geometry, targets: Vec<Target>) -> Self {
        let tables = vec![ChecksumTable::default(); codec.code.n()];
        Self { codec, full, data_bytes: 0, targets, tables, faults: Vec::new() }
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

        let plan = self.codec.encode.clone();
        let mut tables = std::mem::take(&mut self.tables);
        let columns: Vec<Bytes>;
        (columns, self.tables) = compute(length, move || {
            let mut columns = cut(pieces, geometry.data_columns(), column_bytes);
            columns.extend(run(&plan, &columns, column_bytes));
            for (table, column) in tables.iter_mut().zip(&columns) {
                table.push_stripe(column, geometry.sub_chunks());
            }
            (columns, tables)
        })
        .await;

        let writes = self
            .targets
            .iter_mut()
            .map(|target| target.sink.write(columns[target.holder.index()].clone()));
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
        let description = SegmentDescription {
            code: self.codec.stored.clone(),
            geometry: self.full.shortened_to(self.data_bytes),
            checksums: self.tables.iter().map(ChecksumTable::column_checksum).collect(),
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
