//! Storing and fetching objects.

use std::collections::BTreeMap;
use std::io;

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use regrow_proto::objects_client::ObjectsClient;
use regrow_proto::{self as wire, get_response, put_request, stat_response};
use regrow_transport::bulk::{self, Inbound, Pieces};
use regrow_types::checksum::Crc64;
use serde::{Serialize, Serializer};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Response;

use crate::{Client, Error, ErrorKind, each, wire_struct};

const MESSAGE_BYTES: usize = 1 << 20;

/// As text, since many JSON readers round large numbers.
fn hexadecimal<S: Serializer>(checksum: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&format_args!("{checksum:016x}"))
}

wire_struct! {
    /// One version of an object.
    Object from message: wire::Object {
        /// Its key.
        key: String,
        /// Its length in bytes.
        size: u64,
        /// CRC-64/NVME of its contents.
        #[serde(serialize_with = "hexadecimal")]
        checksum: u64,
        /// When it was stored, in milliseconds since 1970.
        stored_unix_ms: u64,
        /// Empty in listings.
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        attributes: BTreeMap<String, String>,
        /// The id of the version. `null` is the one that was put while versioning was not on.
        version: String = Some(message.version.clone()).filter(|id| !id.is_empty()).unwrap_or("null".into()),
        /// Whether no version of its key is newer.
        latest: bool = message.latest || message.version.is_empty(),
        /// A delete marker has no data. While it is the latest version, its key has no object.
        delete_marker: bool,
        /// Whether its data is encrypted at rest.
        encrypted: bool,
        /// `governance` or `compliance`, if it is or was locked for a time.
        #[serde(skip_serializing_if = "Option::is_none")]
        retention: Option<String> = Some(message.retention).filter(|mode| !mode.is_empty()),
        /// Until when, in milliseconds since 1970.
        #[serde(skip_serializing_if = "Option::is_none")]
        retained_until_unix_ms: Option<u64> = Some(message.retained_until_unix_ms).filter(|&time| time > 0),
        /// Whether it is locked until the hold is lifted.
        legal_hold: bool,
    }
}

wire_struct! {
    /// What a delete has added or destroyed.
    Deleted from message: wire::DeleteResponse {
        /// The id of that version. `None` in a pool without versions.
        version: Option<String> = Some(message.version).filter(|id| !id.is_empty()),
        /// Whether it is a delete marker.
        delete_marker: bool,
    }
}

wire_struct! {
    /// The answer to a put.
    Stored from message: wire::PutResponse {
        /// What was stored.
        #[serde(flatten)]
        object: Object = Object::from_wire(message.object.unwrap_or_default()),
        /// Columns that could not be written because their nodes were away. Repair fills them in.
        columns_missing: u64,
    }
}

wire_struct! {
    /// Part of a listing.
    Page from message: wire::ListResponse {
        /// In the byte order of their keys.
        objects: Vec<Object> = each(message.objects, Object::from_wire),
        /// Whether more follow the last of these.
        more: bool,
    }
}

wire_struct! {
    /// Where one column is.
    Column from message: stat_response::Column {
        /// From 0, data first.
        index: u32,
        /// The node's name.
        node: String,
        /// Its length.
        bytes: u64,
        /// False if it is lost or its node is not up.
        available: bool,
    }
}

wire_struct! {
    /// One segment of an object.
    Segment from message: stat_response::Segment {
        /// The start of its column files' names.
        id: String,
        /// Bytes of this object in it.
        size: u64,
        /// Where they start. Small objects share a segment.
        offset: u64,
        /// Its columns.
        columns: Vec<Column> = each(message.columns, Column::from_wire),
    }
}

/// An object, and where its columns are.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Stat {
    /// The object.
    #[serde(flatten)]
    pub object: Object,
    /// As in `all-node:6+2`.
    pub code: String,
    /// Its segments, in order.
    pub segments: Vec<Segment>,
}

/// What a put may say about its object.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct PutOptions {
    /// If given, the put fails unless the data has this length, and needs less memory if it is small.
    pub size: Option<u64>,
    /// At most 32, and 2048 bytes in all.
    pub attributes: BTreeMap<String, String>,
}

impl Client {
    /// Stores `data` under `key`, in place of any object there. If `data` fails, or the future is
    /// dropped before `data` has ended, nothing is stored.
    pub async fn put(
        &self,
        key: &str,
        data: impl Stream<Item = io::Result<Bytes>>,
        options: PutOptions,
    ) -> Result<Stored, Error> {
        let (sender, receiver) = mpsc::channel(2);
        let header = put_request::Header {
            pool: self.pool.clone(),
            key: key.to_owned(),
            attributes: options.attributes,
            size: options.size,
        };
        let feed = async move {
            // A closed channel means that the call has ended, and its answer says why.
            let send =
                async |part| sender.send(wire::PutRequest { part: Some(part) }).await.is_ok();
            let mut open = send(put_request::Part::Header(header)).await;
            let mut checksum = Crc64::default();
            let mut data = std::pin::pin!(data);
            while open && let Some(piece) = data.next().await {
                let mut piece = piece?;
                while open && !piece.is_empty() {
                    let part = piece.split_to(piece.len().min(MESSAGE_BYTES));
                    checksum.update(&part);
                    open = send(put_request::Part::Data(part)).await;
                }
            }
            send(put_request::Part::Trailer(put_request::Trailer {
                checksum: Some(checksum.value()),
            }))
            .await;
            io::Result::Ok(())
        };
        let call = |channel| async {
            let answers = bulk::PUT.call(channel, ReceiverStream::new(receiver)).await?;
            answers.only().await.map(Response::new)
        };
        tokio::select! {
            biased;
            Err(error) = feed => Err(Error::new(ErrorKind::Source, format!("cannot read the data: {error}; nothing was stored"))),
            answer = self.change(call) => answer.map(Stored::from_wire),
        }
    }

    /// Stores bytes that are in memory.
    pub async fn put_bytes(&self, key: &str, data: impl Into<Bytes>) -> Result<Stored, Error> {
        let data = data.into();
        let options = PutOptions { size: Some(data.len() as u64), ..PutOptions::default() };
        self.put(key, stream::iter([Ok(data)]), options).await
    }

    /// Starts fetching an object.
    pub async fn get(&self, key: &str) -> Result<Download, Error> {
        self.get_range(key, 0, None).await
    }

    /// Starts fetching at most `length` bytes of an object, from `offset` on.
    pub async fn get_range(
        &self,
        key: &str,
        offset: u64,
        length: Option<u64>,
    ) -> Result<Download, Error> {
        self.download(wire::GetRequest {
            key: key.to_owned(),
            offset,
            length,
            ..Default::default()
        })
        .await
    }

    /// As [`get_range`](Self::get_range), of one version.
    pub async fn get_version(
        &self,
        key: &str,
        version: &str,
        offset: u64,
        length: Option<u64>,
    ) -> Result<Download, Error> {
        let (key, id) = (key.to_owned(), named(version)?);
        let request = wire::GetRequest { key, version: id, offset, length, ..Default::default() };
        let download = self.download(request).await?;
        check_version(&download.object, version).map(|()| download)
    }

    /// Starts fetching an object as if `node` were down, to measure a degraded read.
    pub async fn get_around(&self, key: &str, node: &str) -> Result<Download, Error> {
        self.download(wire::GetRequest {
            key: key.to_owned(),
            avoid_node: node.to_owned(),
            ..Default::default()
        })
        .await
    }

    async fn download(&self, request: wire::GetRequest) -> Result<Download, Error> {
        let offset = request.offset;
        let length = request.length;
        let request = &wire::GetRequest { pool: self.pool.clone(), ..request };
        let call =
            |channel| async { bulk::GET.ask(channel, request.clone()).await.map(Response::new) };
        let mut stream = self.ask(call).await?;
        let first = stream.next().await.map_err(Error::from_status)?;
        let Some(get_response::Part::Object(object)) = first.and_then(|first| first.fields.part)
        else {
            return Err(Error::protocol());
        };
        let remaining_bytes = object.size.saturating_sub(offset).min(length.unwrap_or(u64::MAX));
        let checksum = (remaining_bytes == object.size).then(Crc64::default);
        let object = Object::from_wire(object);
        Ok(Download { object, stream, arrived: Pieces::default(), remaining_bytes, checksum })
    }

    /// Up to 1000 objects whose keys start with `prefix` and come after `start_after`.
    pub async fn list(&self, prefix: &str, start_after: Option<&str>) -> Result<Page, Error> {
        let request = &self.list_request(prefix, start_after);
        self.ask(|channel| async { ObjectsClient::new(channel).list(request.clone()).await })
            .await
            .map(Page::from_wire)
    }

    /// As [`list`](Self::list), but only those of which too few columns can be read now.
    pub async fn list_lost(&self, prefix: &str, start_after: Option<&str>) -> Result<Page, Error> {
        let request = &self.list_request(prefix, start_after);
        self.ask(|channel| async { ObjectsClient::new(channel).list_lost(request.clone()).await })
            .await
            .map(Page::from_wire)
    }

    /// As [`list`](Self::list), with all versions and delete markers, the newest of each key first.
    /// `start_after` is the last of the page before.
    pub async fn list_versions(
        &self,
        prefix: &str,
        start_after: Option<&Object>,
    ) -> Result<Page, Error> {
        let request = &wire::ListVersionsRequest {
            range: Some(self.list_request(prefix, start_after.map(|last| &last.key[..]))),
            start_after_version: start_after.map(|last| last.version.clone()).unwrap_or_default(),
        };
        self.ask(|channel| async {
            ObjectsClient::new(channel).list_versions(request.clone()).await
        })
        .await
        .map(Page::from_wire)
    }

    fn list_request(&self, prefix: &str, start_after: Option<&str>) -> wire::ListRequest {
        wire::ListRequest {
            pool: self.pool.clone(),
            prefix: prefix.to_owned(),
            start_after: start_after.unwrap_or_default().to_owned(),
            limit: 0,
        }
    }

    /// Describes an object, and where its columns are.
    pub async fn stat(&self, key: &str) -> Result<Stat, Error> {
        self.describe(key, "").await
    }

    /// The same for one version.
    pub async fn stat_version(&self, key: &str, version: &str) -> Result<Stat, Error> {
        let stat = self.describe(key, &named(version)?).await?;
        check_version(&stat.object, version).map(|()| stat)
    }

    async fn describe(&self, key: &str, version: &str) -> Result<Stat, Error> {
        let page = |first_segment: usize| {
            let request = wire::StatRequest {
                pool: self.pool.clone(),
                key: key.to_owned(),
                first_segment: first_segment as u32,
                version: version.to_owned(),
            };
            self.ask(move |channel| {
                let request = request.clone();
                async { ObjectsClient::new(channel).stat(request).await }
            })
        };
        let mut whole = page(0).await?;
        while whole.segments.len() < whole.segment_count as usize {
            let next = page(whole.segments.len()).await?;
            // A rewrite keeps the version, and changes the segments.
            let is_rewritten = next.segment_count != whole.segment_count || next.code != whole.code;
            if next.version != whole.version || is_rewritten || next.segments.is_empty() {
                return Err(Error::new(
                    ErrorKind::Unavailable,
                    "the object was replaced or rewritten while it was being described; try again",
                ));
            }
            whole.segments.extend(next.segments);
        }
        Ok(Stat {
            object: Object::from_wire(whole.object.ok_or_else(Error::protocol)?),
            code: whole.code,
            segments: each(whole.segments, Segment::from_wire),
        })
    }

    /// Copies an object to `new_key` in `new_pool`, or else in the same pool, in place of any object
    /// there. Within a pool no data moves.
    pub async fn copy(
        &self,
        key: &str,
        new_pool: Option<&str>,
        new_key: &str,
    ) -> Result<Object, Error> {
        let request = wire::CopyRequest {
            pool: self.pool.clone(),
            key: key.to_owned(),
            new_pool: new_pool.map(Into::into),
            new_key: new_key.to_owned(),
        };
        let answer = self
            .change(|channel| async { ObjectsClient::new(channel).copy(request).await })
            .await?;
        answer.object.map(Object::from_wire).ok_or_else(Error::protocol)
    }

    /// As [`copy`](Self::copy), and the object under `key` goes. Within a pool that is one step.
    pub async fn rename(
        &self,
        key: &str,
        new_pool: Option<&str>,
        new_key: &str,
    ) -> Result<Object, Error> {
        let request = wire::RenameRequest {
            pool: self.pool.clone(),
            key: key.to_owned(),
            new_pool: new_pool.map(Into::into),
            new_key: new_key.to_owned(),
        };
        let answer = self
            .change(|channel| async { ObjectsClient::new(channel).rename(request).await })
            .await?;
        answer.object.map(Object::from_wire).ok_or_else(Error::protocol)
    }

    /// Deletes an object. In a pool with versions that adds a delete marker.
    pub async fn delete(&self, key: &str) -> Result<(), Error> {
        self.remove(key, None).await.map(drop)
    }

    /// Destroys one version or delete marker for good, unless it is locked. Without a `version` it
    /// is [`delete`](Self::delete).
    pub async fn remove(&self, key: &str, version: Option<&str>) -> Result<Deleted, Error> {
        let (pool, key, version) =
            (self.pool.clone(), key.to_owned(), version.map(named).transpose()?);
        let call = |channel| async {
            let mut client = ObjectsClient::new(channel);
            match version {
                None => client.delete(wire::DeleteRequest { pool, key }).await,
                Some(version) => {
                    client.delete_version(wire::DeleteVersionRequest { pool, key, version }).await
                }
            }
        };
        self.change(call).await.map(Deleted::from_wire)
    }
}

/// To the coordinator, an empty id would mean the latest version.
fn named(version: &str) -> Result<String, Error> {
    let id = Some(version.to_owned()).filter(|id| !id.is_empty());
    id.ok_or_else(|| Error::new(ErrorKind::Invalid, "the id of the version is empty"))
}

/// A coordinator of an earlier release gives the latest version, whichever was asked for.
fn check_version(object: &Object, version: &str) -> Result<(), Error> {
    if !object.version.eq_ignore_ascii_case(version) {
        return Err(Error::new(ErrorKind::NotFound, "the coordinator's release has no versions"));
    }
    Ok(())
}

/// The bytes of one version of an object, as they arrive.
#[derive(Debug)]
pub struct Download {
    object: Object,
    stream: Inbound<wire::GetResponse>,
    /// The rest of the last message.
    arrived: Pieces,
    remaining_bytes: u64,
    /// Only for a whole object.
    checksum: Option<Crc64>,
}

impl Download {
    /// The version that is being fetched.
    pub fn object(&self) -> &Object {
        &self.object
    }

    /// How many bytes have yet to arrive.
    pub fn remaining_bytes(&self) -> u64 {
        self.remaining_bytes
    }

    /// The next piece. `None` means that all have arrived and, for a whole object, that they match
    /// its checksum.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        loop {
            if let Some(data) = self.arrived.pop_front() {
                let remaining_bytes = self.remaining_bytes.checked_sub(data.len() as u64);
                self.remaining_bytes = remaining_bytes.ok_or_else(Error::protocol)?;
                self.checksum.iter_mut().for_each(|checksum| checksum.update(&data));
                return Ok(Some(data));
            }
            match self.stream.next().await.map_err(Error::from_status)? {
                Some(message) => self.arrived = message.payload.ok_or_else(Error::protocol)?,
                None => return self.check_end().map(|()| None),
            }
        }
    }

    fn check_end(&self) -> Result<(), Error> {
        if self.remaining_bytes > 0 {
            return Err(Error::new(ErrorKind::Unavailable, "the download ended early; try again"));
        }
        if self.checksum.as_ref().is_some_and(|checksum| checksum.value() != self.object.checksum) {
            let cause = "the bytes that arrived do not match the object's checksum";
            return Err(Error::new(ErrorKind::DataLoss, cause));
        }
        Ok(())
    }

    /// Collects the rest in memory.
    pub async fn into_vec(mut self) -> Result<Vec<u8>, Error> {
        let mut all = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            all.extend_from_slice(&chunk);
        }
        Ok(all)
    }
}
