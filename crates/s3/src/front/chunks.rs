//! Reads an aws-chunked body before s3s does.
//!
//! s3s holds each chunk whole, whatever its size, and takes a body that stops between two chunks
//! for complete. So unsigned chunks are cut small here, signed ones are limited, and the end is checked.

use bytes::{Bytes, BytesMut};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::refusal::{Code, Refusal, Result, refuse};

/// Clients sign chunks of 64 or 128 KiB.
const SIGNED_CHUNK_BYTES: u64 = 1 << 20;
const LINE_BYTES: usize = 256;
const TRAILER_BYTES: usize = 4 << 10;
const LINE_END: Bytes = Bytes::from_static(b"\r\n");

type Data = BoxStream<'static, Result<Bytes>>;

pub fn guard(body: Data, are_signed: bool, announced_bytes: u64) -> Data {
    let chunks = Chunks {
        body,
        pending: Bytes::new(),
        are_signed,
        left_in_body: announced_bytes,
        left_in_chunk: 0,
        has_ended: false,
    };
    let pieces = stream::try_unfold(chunks, |mut chunks| async {
        if chunks.has_ended {
            return Result::Ok(None);
        }
        Ok(Some((stream::iter(chunks.next().await?).map(Ok), chunks)))
    });
    pieces.try_flatten().boxed()
}

struct Chunks {
    body: Data,
    pending: Bytes,
    are_signed: bool,
    /// Of the data that no chunk has announced yet.
    left_in_body: u64,
    left_in_chunk: u64,
    has_ended: bool,
}

fn incomplete(cause: &str) -> Refusal {
    Refusal::new(Code::IncompleteBody, format!("{cause}; nothing was stored"))
}

impl Chunks {
    async fn next(&mut self) -> Result<Vec<Bytes>> {
        if self.left_in_chunk == 0 {
            return self.begin_chunk().await;
        }
        self.fill().await?;
        let data =
            self.pending.split_to(self.left_in_chunk.min(self.pending.len() as u64) as usize);
        self.left_in_chunk -= data.len() as u64;
        let ends_chunk = self.left_in_chunk == 0;
        if ends_chunk && self.line().await? != LINE_END {
            return Err(incomplete("a chunk is longer than it says"));
        }
        Ok(match (self.are_signed, ends_chunk) {
            (false, _) => vec![format!("{:x}\r\n", data.len()).into(), data, LINE_END],
            (true, true) => vec![data, LINE_END],
            (true, false) => vec![data],
        })
    }

    async fn begin_chunk(&mut self) -> Result<Vec<Bytes>> {
        let line = self.line().await?;
        let digits = line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
        let size = u32::from_str_radix(&String::from_utf8_lossy(&line[..digits]), 16);
        let has_end = line[digits..].starts_with(if self.are_signed { b";" } else { b"\r" });
        // s3s reads only the first eight digits.
        let size = size.ok().filter(|_| has_end && digits <= 8).map(u64::from);
        let size = size.ok_or_else(|| incomplete("a chunk does not start with its size"))?;
        let ends_early = size == 0 && self.left_in_body > 0;
        if ends_early || size > self.left_in_body {
            return Err(incomplete("the chunks do not add up to x-amz-decoded-content-length"));
        }
        if self.are_signed && size > SIGNED_CHUNK_BYTES {
            return refuse(Code::EntityTooLarge, "a signed chunk has at most 1 MiB");
        }
        self.left_in_body -= size;
        self.left_in_chunk = size;
        self.has_ended = size == 0;
        Ok(match (self.has_ended, self.are_signed) {
            (true, _) => vec![line, self.trailers().await?],
            (false, true) => vec![line],
            (false, false) => Vec::new(),
        })
    }

    async fn fill(&mut self) -> Result<()> {
        while self.pending.is_empty() {
            let next = self.body.try_next().await?;
            self.pending = next.ok_or_else(|| incomplete("the body ends before its last chunk"))?;
        }
        Ok(())
    }

    /// With its end.
    async fn line(&mut self) -> Result<Bytes> {
        let mut line = BytesMut::new();
        while !line.ends_with(b"\n") {
            self.fill().await?;
            let length = self
                .pending
                .iter()
                .position(|&byte| byte == b'\n')
                .map_or(self.pending.len(), |end| end + 1);
            if line.len() + length > LINE_BYTES {
                return Err(incomplete("the body is not in aws-chunked"));
            }
            line.extend_from_slice(&self.pending.split_to(length));
        }
        Ok(line.freeze())
    }

    async fn trailers(&mut self) -> Result<Bytes> {
        let mut trailers = BytesMut::from(&self.pending[..]);
        while trailers.len() <= TRAILER_BYTES {
            let Some(more) = self.body.try_next().await? else { return Ok(trailers.freeze()) };
            trailers.extend_from_slice(&more);
        }
        Err(incomplete("the body goes on after its last chunk"))
    }
}
