//! Streams a range of one version of an object.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::BoxStream;
use regrow_catalog::rows::Segment;
use regrow_proto::get_response::Part;
use regrow_proto::{GetRequest, GetResponse};
use regrow_segment::{Fault, Reader, Unreadable};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::Version;
use crate::context::Context;
use crate::error::{Error, Result, some_of};
use crate::members::View;

/// Well under the 4 MiB that gRPC clients accept by default.
const MESSAGE_BYTES: usize = 1 << 20;
/// How often a read that has run out of columns looks for where they are now.
const FOLLOWS: usize = 4;

type Message = std::result::Result<GetResponse, Status>;

pub async fn get(
    context: Arc<Context>,
    request: GetRequest,
) -> Result<BoxStream<'static, Message>> {
    let version = Version::current(&context, &request.pool, &request.key).await?;
    let start = request.offset;
    let size = version.manifest.summary.size;
    if start > size {
        return Err(Error::OutOfRange(format!(
            "the offset {start} is past the end of the object, which has {size} bytes"
        )));
    }
    let end = request.length.map_or(size, |length| start.saturating_add(length).min(size));
    let (sender, receiver) = mpsc::channel(2);
    sender
        .try_send(Ok(GetResponse { part: Some(Part::Object(version.describe())) }))
        .expect("a new channel has room");
    // The error travels beside the data, so it never has to wait for a client that has stalled.
    let sending = tokio::spawn(async move {
        let download =
            Download { context: &context, version, avoid_node: request.avoid_node, sender };
        tokio::select! {
            outcome = download.send(start..end) => outcome,
            () = download.sender.closed() => Ok(()),
        }
    });
    let verdict = futures::stream::once(async {
        match sending.await {
            Ok(outcome) => outcome.err().map(|error| Err(error.into())),
            Err(_) => Some(Err(Status::internal("the read was interrupted"))),
        }
    });
    Ok(ReceiverStream::new(receiver).chain(verdict.filter_map(std::future::ready)).boxed())
}

struct Download<'a> {
    context: &'a Context,
    version: Version,
    avoid_node: String,
    sender: mpsc::Sender<Message>,
}

impl Download<'_> {
    async fn send(&self, mut range: Range<u64>) -> Result<()> {
        let segment_bytes = self.version.manifest.segment_bytes;
        while !range.is_empty() {
            let position = range.start / segment_bytes;
            let base = position * segment_bytes;
            let end = range.end.min((position + 1) * segment_bytes);
            self.send_segment(position as u32, range.start - base..end - base).await?;
            range.start = end;
        }
        Ok(())
    }

    async fn send_segment(&self, position: u32, mut range: Range<u64>) -> Result<()> {
        let context = self.context;
        let mut segment = self.version.segment(context, position).await?;
        let layout = context.layout(&self.version.pool, &segment)?;
        if range.end > segment.geometry.data_bytes() {
            return Err(Error::Corrupt(format!(
                "segment {} is shorter than its manifest says",
                segment.id
            )));
        }
        let mut reservation =
            context.memory.reserve(layout.codec.stripe_bytes(segment.geometry)).await?;
        let mut follows = 0..FOLLOWS;
        loop {
            let view = context.members.view();
            let holders =
                (0..segment.columns.len()).filter_map(|index| view.holder(&segment, index));
            let (doubtful, good) = holders.partition(|holder| {
                !view.roster.is_readable(segment.columns[holder.index()])
                    || holder.peer.name.as_str() == self.avoid_node
            });
            let mut reader =
                Reader::new(context.links.clone(), layout.clone(), good, doubtful, range.clone());
            let (unreadable, faults) = loop {
                let outcome = reader.next().await;
                let faults = reader.take_faults();
                for fault in &faults {
                    // The read does not depend on it, and the next one finds the fault again.
                    context.note_fault(fault).await.ok();
                }
                match outcome {
                    Ok(pieces) if pieces.is_empty() => return Ok(()),
                    Ok(pieces) => {
                        range.start += pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
                        reservation.wait_for_client(self.deliver(pieces)).await?;
                    }
                    Err(unreadable) => break (unreadable, faults),
                }
            };
            let current = self.version.segment(context, position).await?;
            let moved = current
                .columns
                .iter()
                .zip(&segment.columns)
                .any(|(now, then)| now.generation != then.generation);
            if (!moved && context.members.view().generation == view.generation)
                || follows.next().is_none()
            {
                return Err(self.explain(&segment, &view, &unreadable, &faults));
            }
            segment = current;
        }
    }

    async fn deliver(&self, pieces: Vec<Bytes>) -> Result<()> {
        for mut piece in pieces {
            while !piece.is_empty() {
                let data = piece.split_to(piece.len().min(MESSAGE_BYTES));
                let sent = self.sender.send(Ok(GetResponse { part: Some(Part::Data(data)) })).await;
                sent.map_err(|_| Error::Client(Status::cancelled("the client has gone")))?;
            }
        }
        Ok(())
    }

    fn explain(
        &self,
        segment: &Segment,
        view: &View,
        unreadable: &Unreadable,
        faults: &[Fault],
    ) -> Error {
        let away = segment
            .columns
            .iter()
            .filter_map(|placement| view.roster.get(placement.disk))
            .filter(|node| !node.state.serves());
        let causes: Vec<String> = away
            .map(|node| view.absence(node))
            .chain(faults.iter().map(Fault::to_string))
            .collect();
        let message = format!(
            "cannot read segment {} of \"{}\": {unreadable} ({})",
            segment.id.position(),
            self.version.key,
            some_of(&causes, "; ")
        );
        if faults.iter().filter(|fault| fault.is_loss()).count() > segment.parity_columns() {
            return Error::Corrupt(format!("{message}. Too many of its files are damaged or gone"));
        }
        Error::Unavailable(format!(
            "{message}. Bring those nodes back, and the object returns with them"
        ))
    }
}
