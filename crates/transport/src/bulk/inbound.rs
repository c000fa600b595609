//! Turns the frames of a body into messages.

use std::fmt;
use std::marker::PhantomData;

use bytes::{Buf, Bytes, BytesMut};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use regrow_types::limits;
use tonic::body::Body;
use tonic::{Code, Status};

use super::message::{Carrier, LEAST_SHARED_BYTES, PREFIX_BYTES, payload_key, status_in};
use super::pieces::Pieces;

/// The key of a payload, and its length.
const PAYLOAD_START_BYTES: usize = 5;

/// A message, with its payload taken out.
#[derive(Debug)]
pub struct Received<M> {
    pub fields: M,
    pub payload: Option<Pieces>,
}

/// The messages that one end of a call receives.
pub struct Inbound<M> {
    /// `None` once it has ended. The lock is never taken: it only makes this `Sync`.
    body: Mutex<Option<Body>>,
    /// Answers end with a status, and requests just end.
    needs_status: bool,
    arrived: Pieces,
    /// Small frames that follow `arrived`, copied together.
    gathered: BytesMut,
    /// That of the message which is arriving, once its prefix has.
    length: Option<usize>,
    /// What is still to come of a payload that is handed on in parts. `None` if none may be.
    split_bytes: Option<usize>,
    messages: PhantomData<fn() -> M>,
}

impl<M> fmt::Debug for Inbound<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Inbound(..)")
    }
}

impl<M: Carrier> Inbound<M> {
    pub(super) fn requests(body: Body) -> Self {
        Self {
            body: Mutex::new(Some(body)),
            needs_status: false,
            arrived: Pieces::default(),
            gathered: BytesMut::new(),
            length: None,
            split_bytes: None,
            messages: PhantomData,
        }
    }

    pub(super) fn answers(body: Body) -> Self {
        Self { needs_status: true, ..Self::requests(body) }
    }

    /// From now on a message that is only a payload may come as several, so that its first bytes
    /// do not wait here for its last.
    pub fn split_payloads(&mut self) {
        self.split_bytes = Some(0);
    }

    /// `None` at the end, and after an error. A call that is dropped loses nothing.
    pub async fn next(&mut self) -> Result<Option<Received<M>>, Status> {
        let outcome = self.receive().await;
        if !matches!(outcome, Ok(Some(_))) {
            *self = Self { body: Mutex::new(None), ..Self::requests(Body::empty()) };
        }
        outcome
    }

    /// The message of a direction that has exactly one.
    pub async fn only(mut self) -> Result<M, Status> {
        match (self.next().await?, self.next().await?) {
            (Some(message), None) => Ok(message.fields),
            _ => Err(Status::internal("the call must have exactly one message")),
        }
    }

    async fn receive(&mut self) -> Result<Option<Received<M>>, Status> {
        loop {
            if !self.is_splitting()
                && let Some(message) = self.take_message()?
            {
                return decode(message).map(Some);
            }
            if let Some(part) = self.take_part_of_payload() {
                return Ok(Some(Received { fields: M::default(), payload: Some(part) }));
            }
            let Some(body) = self.body.get_mut() else { return Ok(None) };
            let status = match body.frame().await.map(|frame| frame.map(|it| it.into_data())) {
                Some(Ok(Ok(data))) => {
                    self.add(data);
                    continue;
                }
                Some(Ok(Err(mut trailers))) => trailers.trailers_mut().and_then(status_in),
                // To a server, a call that is cancelled has just ended.
                Some(Err(status)) if status.code() == Code::Cancelled && !self.needs_status => {
                    return Ok(None);
                }
                Some(Err(status)) => return Err(status),
                None => None,
            };
            return self.end(status).map(|()| None);
        }
    }

    fn add(&mut self, data: Bytes) {
        if data.len() < LEAST_SHARED_BYTES && !self.is_splitting() {
            self.gathered.extend_from_slice(&data);
        } else {
            self.arrived.push(self.gathered.split().freeze());
            self.arrived.push(data);
        }
    }

    fn end(&self, status: Option<Status>) -> Result<(), Status> {
        let is_cut_off = self.length.is_some() || self.is_splitting() || self.arrived_bytes() > 0;
        match status {
            Some(status) if self.needs_status && status.code() != Code::Ok => Err(status),
            None if self.needs_status => Err(Status::unknown("the call ended without a status")),
            _ if is_cut_off => Err(Status::internal("the call ended in the middle of a message")),
            _ => Ok(()),
        }
    }

    fn arrived_bytes(&self) -> usize {
        self.arrived.len() + self.gathered.len()
    }

    fn is_splitting(&self) -> bool {
        self.split_bytes.is_some_and(|bytes| bytes > 0)
    }

    /// What has arrived of a message that is only a payload.
    fn take_part_of_payload(&mut self) -> Option<Pieces> {
        let mut lacking = self.split_bytes?;
        if lacking == 0 {
            let bytes = self.arrived.slices().chain([&self.gathered[..]]).flatten();
            let start: Vec<u8> = bytes.take(PAYLOAD_START_BYTES).copied().collect();
            let (&key, mut rest) = start.split_first()?;
            lacking = prost::decode_length_delimiter(&mut rest).ok()?;
            let start_bytes = start.len() - rest.len();
            let is_only_payload =
                Some(key) == payload_key::<M>() && self.length == Some(start_bytes + lacking);
            if !is_only_payload || lacking > limits::PAYLOAD_BYTES {
                return None;
            }
            self.take(start_bytes);
            self.length = None;
        }
        let part = self.take(lacking.min(self.arrived_bytes()))?;
        self.split_bytes = Some(lacking - part.len());
        Some(part).filter(|part| !part.is_empty())
    }

    fn take(&mut self, length: usize) -> Option<Pieces> {
        let lacking = length.saturating_sub(self.arrived.len());
        if lacking > self.gathered.len() {
            return None;
        }
        self.arrived.push(self.gathered.split_to(lacking).freeze());
        Some(self.arrived.split_to(length))
    }

    fn take_message(&mut self) -> Result<Option<Pieces>, Status> {
        let length = match self.length {
            Some(length) => length,
            None => {
                let Some(mut prefix) = self.take(PREFIX_BYTES) else { return Ok(None) };
                if prefix.get_u8() != 0 {
                    return Err(Status::unimplemented("messages may not be compressed"));
                }
                prefix.get_u32() as usize
            }
        };
        if length > limits::MESSAGE_BYTES {
            return Err(Status::out_of_range(format!(
                "a message of {length} bytes is above the limit of {}",
                limits::MESSAGE_BYTES
            )));
        }
        let message = self.take(length);
        self.length = message.is_none().then_some(length);
        Ok(message)
    }
}

fn decode<M: Carrier>(mut message: Pieces) -> Result<Received<M>, Status> {
    let malformed = |cause: &dyn fmt::Display| Status::internal(format!("a bad message: {cause}"));
    let mut payload = None;
    if !message.is_empty() && Some(message.chunk()[0]) == payload_key::<M>() {
        message.advance(1);
        let length =
            prost::decode_length_delimiter(&mut message).map_err(|error| malformed(&error))?;
        if length > message.len() {
            return Err(malformed(&"its data is longer than it is"));
        }
        payload = Some(message.split_to(length));
    }
    let mut fields = M::decode(message.join()).map_err(|error| malformed(&error))?;
    // Protobuf lets a sender put it anywhere, and the last one counts.
    let payload = fields.take_payload().map(Pieces::from).or(payload);
    Ok(Received { fields, payload })
}
