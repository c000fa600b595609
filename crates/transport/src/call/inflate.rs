//! Inflates the messages of a call that its client compresses, so that no service has to.

use std::io::Read;

use bytes::{Bytes, BytesMut};
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use futures::stream;
use http_body_util::{BodyExt, StreamBody};
use hyper::Request;
use hyper::body::Frame;
use tonic::Status;
use tonic::body::Body;
use tonic::metadata::MetadataValue;

use super::framing::{PREFIX_BYTES, announced_length};

#[derive(Clone, Copy)]
enum Encoding {
    Gzip,
    Deflate,
}

/// No message may have more than `most_bytes`, either as it arrives or inflated.
pub fn inflating(mut request: Request<Body>, most_bytes: usize) -> Result<Request<Body>, Status> {
    let name = request.headers_mut().remove("grpc-encoding");
    let encoding = match name.as_ref().map(|name| name.as_bytes()) {
        None | Some(b"identity") => return Ok(request),
        Some(b"gzip") => Encoding::Gzip,
        Some(b"deflate") => Encoding::Deflate,
        // Even if no message is compressed. Otherwise the outcome would depend on the data.
        Some(_) => {
            let mut refusal = Status::unimplemented("compress with gzip or deflate, or not at all");
            let known = MetadataValue::from_static("identity,gzip,deflate");
            refusal.metadata_mut().insert("grpc-accept-encoding", known);
            return Err(refusal);
        }
    };
    Ok(request.map(|body| {
        let inflater = Inflater { body, arrived: BytesMut::new(), encoding, most_bytes };
        Body::new(StreamBody::new(stream::try_unfold(inflater, |mut inflater| async {
            Ok::<_, Status>(inflater.next().await?.map(|message| (Frame::data(message), inflater)))
        })))
    }))
}

struct Inflater {
    body: Body,
    arrived: BytesMut,
    encoding: Encoding,
    most_bytes: usize,
}

impl Inflater {
    /// A message with its prefix, as it would have arrived without compression.
    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        loop {
            if let Some(length) = announced_length(&self.arrived) {
                self.check_length(length)?;
                if self.arrived.len() >= PREFIX_BYTES + length {
                    let message = self.arrived.split_to(PREFIX_BYTES + length).freeze();
                    return self.inflate(message).map(Some);
                }
            }
            match self.body.frame().await.transpose()?.map(Frame::into_data) {
                Some(Ok(data)) => self.arrived.extend_from_slice(&data),
                _ if self.arrived.is_empty() => return Ok(None),
                _ => return Err(Status::internal("the call ended in the middle of a message")),
            }
        }
    }

    fn inflate(&self, message: Bytes) -> Result<Bytes, Status> {
        // A client leaves a message as it is when compressing gains nothing.
        if message[0] != 1 {
            return Ok(message);
        }
        let compressed = &message[PREFIX_BYTES..];
        let decoder: &mut dyn Read = match self.encoding {
            _ if compressed.is_empty() => &mut std::io::empty(),
            Encoding::Gzip => &mut MultiGzDecoder::new(compressed),
            Encoding::Deflate => &mut ZlibDecoder::new(compressed),
        };
        let mut plain = vec![0; PREFIX_BYTES];
        let length = decoder.take(self.most_bytes as u64 + 1).read_to_end(&mut plain);
        let length = length
            .map_err(|error| Status::internal(format!("a message cannot be inflated: {error}")))?;
        self.check_length(length)?;
        plain[1..PREFIX_BYTES].copy_from_slice(&(length as u32).to_be_bytes());
        Ok(plain.into())
    }

    fn check_length(&self, length: usize) -> Result<(), Status> {
        if length > self.most_bytes {
            let most = self.most_bytes;
            return Err(Status::out_of_range(format!(
                "a message is above the limit of {most} bytes, which also holds once it is inflated"
            )));
        }
        Ok(())
    }
}
