//! Takes the data of a large put, or of a part, from its client to the nodes, stripe by stripe.

use regrow_cluster::Result;
use regrow_segment::Purpose;

use crate::blob_writer::BlobWriter;
use crate::buffer::{Buffer, Shape};
use crate::incoming::Incoming;

/// Writes what `buffer` has and all that follows.
pub async fn write_segments(
    blob: &mut BlobWriter<'_>,
    incoming: &mut Incoming,
    buffer: &mut Buffer<'_>,
) -> Result<()> {
    let columns = blob.codec.code.n();
    let full = blob.full;
    while buffer.bytes() > 0 || incoming.has_more().await? {
        let remaining = incoming.remaining_bytes().map(|bytes| bytes + buffer.bytes() as u64);
        let geometry = remaining.map_or(full, |remaining| full.shortened_to(remaining));
        let purpose = if remaining.is_some() { Purpose::Put } else { Purpose::OpenEndedPut };
        let shape = |stripe| Shape {
            bytes: geometry.stripe_data_bytes(stripe),
            piece_bytes: geometry.column_stripe_bytes(stripe),
        };
        // The nodes hear nothing of a client that stops within its first stripe.
        buffer.fill(incoming, shape(0)).await?;
        let mut open = blob.begin(geometry, purpose).await?;
        let mut stripe = 0;
        while buffer.bytes() > 0 {
            // The data may have to be copied into its columns.
            let work_bytes = buffer.bytes() + columns * shape(stripe).piece_bytes;
            let (pieces, reservation) = buffer.take(work_bytes).await?;
            stripe += 1;
            let send = async {
                open.writer.write_stripe(pieces).await;
                open.writer.flush().await;
                drop(reservation);
                blob.check_open(&open)
            };
            // One stripe arrives while the one before is coded and sent. After the last is nothing.
            tokio::try_join!(send, buffer.fill(incoming, shape(stripe)))?;
        }
        blob.seal(open).await?;
    }
    Ok(())
}
