//! Receives a part of a column from another daemon.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;

use regrow_proto::{self as wire, ProjectRequest, ReadColumnRequest, ReadSliceRequest};
use regrow_transport::bulk::{self, Inbound};
use tonic::Status;

use super::links::{Link, Links};
use crate::{Failure, Holder, Part, Proof, Source, Stripe, User};

pub struct GrpcSource {
    links: Arc<Links>,
    holder: Holder,
    part: Part,
    /// The link on which the stream was asked for.
    link: Option<Arc<Link>>,
    stream: Option<Inbound<wire::Stripe>>,
}

impl GrpcSource {
    pub fn new(links: Arc<Links>, holder: Holder, part: Part) -> Self {
        Self { links, holder, part, link: None, stream: None }
    }

    async fn open(
        &self,
        link: &Link,
        stripes: Range<usize>,
    ) -> Result<Inbound<wire::Stripe>, Status> {
        let disk = self.holder.peer.disk.0.to_vec();
        let column = Some(self.holder.column.into());
        let channel = link.reads.clone();
        let projection = match &self.part {
            Part::Fragments(projection) => projection,
            Part::Whole => {
                let first_stripe = stripes.start as u32;
                let (stripes, background) = (stripes.len() as u32, self.links.user == User::Job);
                let request = ReadColumnRequest { disk, column, first_stripe, stripes, background };
                return bulk::READ_COLUMN.ask(channel, request).await;
            }
            Part::Slice(slice) => {
                let ends =
                    slice.ranges.iter().flat_map(|range| [range.start as u32, range.end as u32]);
                let request = ReadSliceRequest {
                    disk,
                    column,
                    stripe: slice.stripe as u32,
                    ranges: ends.collect(),
                    projection: slice.projection.as_ref().map(|projection| wire::Projection {
                        radix: projection.radix() as u32,
                        stride: projection.stride() as u32,
                        rows: projection.rows().to_vec(),
                        second_stride: projection.second_stride().unwrap_or(0) as u32,
                    }),
                };
                return bulk::READ_SLICE.ask(channel, request).await;
            }
        };
        let request = ProjectRequest {
            disk,
            column,
            radix: projection.radix() as u32,
            stride: projection.stride() as u32,
            rows: projection.rows().to_vec(),
            second_stride: projection.second_stride().unwrap_or(0) as u32,
        };
        let mut stream = bulk::PROJECT.ask(channel, request).await?;
        // A projection always starts at the first stripe.
        for _ in 0..stripes.start {
            read(&mut stream, link).await?;
        }
        Ok(stream)
    }
}

#[async_trait]
impl Source for GrpcSource {
    async fn next(&mut self, stripes: Range<usize>) -> Result<Stripe, Failure> {
        let link = self.links.link(&self.holder.peer)?;
        let stream = match self.stream.take() {
            Some(stream) => stream,
            None => {
                self.link = Some(link.clone());
                self.open(&link, stripes.clone()).await?
            }
        };
        let stream = self.stream.insert(stream);
        let stripe = read(stream, &link).await?;
        if stripes.len() == 1 {
            // Dropping a stream before its end resets it, and many resets end a connection.
            stream.next().await?;
        }
        Ok(stripe)
    }

    fn reconnect(&mut self) {
        self.stream = None;
        if let Some(link) = self.link.take() {
            self.links.replace_reads(&self.holder.peer, &link);
        }
    }
}

async fn read(stream: &mut Inbound<wire::Stripe>, link: &Link) -> Result<Stripe, Status> {
    let message = stream.next().await?;
    let message = message.ok_or_else(|| Status::unavailable("the stream ended early"))?;
    let data = message.payload.unwrap_or_default();
    let wire::Stripe { disk_bytes, metadata_bytes, disk_requests, checksum_table, proof, .. } =
        message.fields;
    link.counters.payload.add(data.len() as u64);
    link.counters.disk.add(disk_bytes);
    link.counters.metadata.add(metadata_bytes);
    link.counters.disk_requests.add(disk_requests);
    let wire::Proof { table_before, pieces, table_after } = proof.unwrap_or_default();
    Ok(Stripe { data, checksum_table, proof: Proof { table_before, pieces, table_after } })
}
