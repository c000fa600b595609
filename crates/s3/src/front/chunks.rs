//! Takes the data out of an aws-chunked body, and checks its frames and their signatures.
//!
//! No chunk is held: its data goes on before its signature is checked. That is safe, since nothing
//! is stored unless the stream ends without an error.

use bytes::{Bytes, BytesMut};
use futures::{StreamExt, TryStreamExt, stream};
use hyper::HeaderMap;
use hyper::header::{HeaderName, HeaderValue};
use sha2::{Digest, Sha256};

use super::signature::Chain;
use crate::digests::Trailers;
use crate::refusal::{Code, Refusal, Result};

pub type Data = futures::stream::BoxStream<'static, Result<Bytes>>;

const LINE_BYTES: usize = 256;
const TRAILER_BYTES: usize = 4 << 10;
const TRAILER_SIGNATURE: &str = "x-amz-trailer-signature";

/// Without a chain, the chunks are unsigned.
pub fn decode(
    body: Data,
    chain: Option<Chain>,
    announced_bytes: Option<u64>,
    trailers: Trailers,
) -> Data {
    let chunks = Chunks {
        body,
        pending: Bytes::new(),
        chain,
        left_in_body: announced_bytes,
        left_in_chunk: 0,
        hash: Sha256::new(),
        signature: String::new(),
        trailers,
    };
    let data = stream::try_unfold(chunks, |mut chunks| async {
        Ok(chunks.next().await?.map(|data| (data, chunks)))
    });
    data.boxed()
}

struct Chunks {
    body: Data,
    pending: Bytes,
    chain: Option<Chain>,
    /// Of the data that no chunk has announced yet.
    left_in_body: Option<u64>,
    left_in_chunk: u64,
    /// Of the current chunk's data so far.
    hash: Sha256,
    /// Of the current chunk.
    signature: String,
    trailers: Trailers,
}

fn incomplete(cause: &str) -> Refusal {
    Refusal::new(Code::IncompleteBody, format!("{cause}; nothing was stored"))
}

fn forged(what: &str) -> Refusal {
    let cause = format!("{what} does not match its signature; nothing was stored");
    Refusal::new(Code::SignatureDoesNotMatch, cause)
}

impl Chunks {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.left_in_chunk == 0 {
            self.begin_chunk().await?;
            if self.left_in_chunk == 0 {
                self.check_signature()?;
                self.read_trailers().await?;
                return Ok(None);
            }
        }
        self.fill().await?;
        let data =
            self.pending.split_to(self.left_in_chunk.min(self.pending.len() as u64) as usize);
        self.left_in_chunk -= data.len() as u64;
        if self.chain.is_some() {
            self.hash.update(&data);
        }
        if self.left_in_chunk == 0 {
            if !self.line().await?.is_empty() {
                return Err(incomplete("a chunk is longer than it says"));
            }
            self.check_signature()?;
        }
        Ok(Some(data))
    }

    async fn begin_chunk(&mut self) -> Result<()> {
        let line = self.line().await?;
        let (size, extension) = line.split_once(';').unwrap_or((&line, ""));
        let size = u64::from_str_radix(size, 16)
            .map_err(|_| incomplete("a chunk does not start with its size"))?;
        if let Some(left) = &mut self.left_in_body {
            let ends_early = size == 0 && *left > 0;
            if ends_early || size > *left {
                return Err(incomplete("the chunks do not add up to x-amz-decoded-content-length"));
            }
            *left -= size;
        }
        self.left_in_chunk = size;
        self.signature = extension.strip_prefix("chunk-signature=").unwrap_or_default().to_owned();
        Ok(())
    }

    fn check_signature(&mut self) -> Result<()> {
        let Some(chain) = &mut self.chain else { return Ok(()) };
        let fits = chain.accepts_chunk(std::mem::take(&mut self.hash), &self.signature);
        if fits { Ok(()) } else { Err(forged("a chunk")) }
    }

    async fn fill(&mut self) -> Result<()> {
        while self.pending.is_empty() {
            let next = self.body.try_next().await?;
            self.pending = next.ok_or_else(|| incomplete("the body ends before its last chunk"))?;
        }
        Ok(())
    }

    /// Without its end.
    async fn line(&mut self) -> Result<String> {
        let unframed = || incomplete("the body is not in aws-chunked");
        let mut line = BytesMut::new();
        while !line.ends_with(b"\n") {
            self.fill().await?;
            let end = self.pending.iter().position(|&byte| byte == b'\n');
            let length = end.map_or(self.pending.len(), |end| end + 1);
            if line.len() + length > LINE_BYTES {
                return Err(unframed());
            }
            line.extend_from_slice(&self.pending.split_to(length));
        }
        Ok(String::from_utf8_lossy(line.strip_suffix(b"\r\n").ok_or_else(unframed)?).into_owned())
    }

    async fn rest(&mut self) -> Result<String> {
        let mut rest = BytesMut::from(&self.pending[..]);
        while rest.len() <= TRAILER_BYTES {
            let Some(more) = self.body.try_next().await? else {
                return Ok(String::from_utf8_lossy(&rest).into_owned());
            };
            rest.extend_from_slice(&more);
        }
        Err(incomplete("the body goes on after its last chunk"))
    }

    async fn read_trailers(&mut self) -> Result<()> {
        let text = self.rest().await?;
        let mut trailers = HeaderMap::new();
        let mut signed_lines = String::new();
        let mut signature = "";
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            let malformed = || incomplete("the end of the body is malformed");
            let (name, value) = line.split_once(':').ok_or_else(malformed)?;
            let (name, value) =
                (HeaderName::try_from(name).map_err(|_| malformed())?, value.trim());
            if name == TRAILER_SIGNATURE {
                signature = value;
                continue;
            }
            signed_lines += &format!("{name}:{value}\n");
            trailers.insert(name, HeaderValue::try_from(value).map_err(|_| malformed())?);
        }
        if let Some(chain) = &mut self.chain
            && !trailers.is_empty()
            && !chain.accepts_trailers(&signed_lines, signature)
        {
            return Err(forged("the trailer"));
        }
        self.trailers.get_or_init(|| trailers);
        Ok(())
    }
}
