//! An S3 client that sends just what it is told to, right or wrong.

use std::collections::BTreeMap;
use std::time::SystemTime;

use bytes::Bytes;
use regrow_harness::{DEADLINE, Daemon};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use regrow_harness::signing::{Signer, escape, names, sha256};

#[derive(Clone)]
pub struct S3 {
    address: String,
    pub key: String,
    pub secret: String,
}

impl S3 {
    /// As the admin.
    pub fn at(coordinator: &Daemon) -> Self {
        let address = coordinator.s3_url.strip_prefix("http://").unwrap().to_owned();
        Self { address, key: String::new(), secret: String::new() }.with_key("admin")
    }

    pub fn with_key(&self, key: &str) -> Self {
        Self { address: self.address.clone(), key: key.to_owned(), secret: format!("{key}-secret") }
    }

    /// `target` is a path and a query, both escaped.
    pub fn request(&self, method: &'static str, target: &str) -> Request {
        let headers = [("host".to_owned(), self.address.clone())].into();
        Request {
            s3: self.clone(),
            method,
            target: target.to_owned(),
            headers,
            body: Bytes::new(),
            time: SystemTime::now(),
            region: "us-east-1",
            is_in_latin1: false,
        }
    }

    /// A request without headers of its own.
    pub async fn send(&self, method: &'static str, target: &str, body: impl Into<Bytes>) -> Answer {
        self.request(method, target).body(body).send().await
    }

    pub async fn get(&self, target: &str) -> Answer {
        self.send("GET", target, "").await
    }

    /// It must succeed.
    pub async fn put(&self, target: &str, body: impl Into<Bytes>) -> Answer {
        self.send("PUT", target, body).await.ok()
    }

    /// Starts an upload in parts, and returns its target.
    pub async fn begin(&self, path: &str) -> String {
        let answer = self.send("POST", &format!("{path}?uploads"), "").await.ok();
        format!("{path}?uploadId={}", answer.text("UploadId"))
    }

    /// Returns what [`list_of_parts`] needs.
    pub async fn put_part(
        &self,
        upload: &str,
        number: u32,
        data: impl Into<Bytes>,
    ) -> (u32, String) {
        let answer = self.put(&format!("{upload}&partNumber={number}"), data).await;
        (number, answer.header("etag").to_owned())
    }

    pub async fn complete(&self, upload: &str, parts: &[(u32, String)]) -> Answer {
        self.send("POST", upload, list_of_parts(parts)).await
    }
}

pub fn list_of_parts(parts: &[(u32, String)]) -> String {
    let entry = |(number, etag): &(u32, String)| {
        format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>")
    };
    format!(
        "<CompleteMultipartUpload>{}</CompleteMultipartUpload>",
        String::from_iter(parts.iter().map(entry))
    )
}

#[derive(Clone)]
pub struct Request {
    s3: S3,
    method: &'static str,
    pub target: String,
    headers: BTreeMap<String, String>,
    pub body: Bytes,
    pub time: SystemTime,
    pub region: &'static str,
    /// Its head is sent so, and not in UTF-8.
    pub is_in_latin1: bool,
}

impl Request {
    /// It is signed if it is added before the signature.
    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.to_owned(), value.to_string());
        self
    }

    pub fn headers(self, headers: &[(&str, &str)]) -> Self {
        headers.iter().fold(self, |request, (name, value)| request.header(name, value))
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    fn signer(&self) -> Signer {
        Signer::in_region(&self.s3.secret, self.time, self.region)
    }

    fn with_signature(mut self) -> (Self, String) {
        let signer = self.signer();
        let payload = self.headers.entry("x-amz-content-sha256".to_owned());
        let payload = payload.or_insert_with(|| sha256(&self.body)).clone();
        self = self.header("x-amz-date", &signer.date);
        let signature = signer.request(self.method, &self.target, &self.headers, &payload);
        let fields = format!(
            "Credential={}/{},SignedHeaders={}",
            self.s3.key,
            signer.scope,
            names(&self.headers)
        );
        (
            self.header(
                "authorization",
                format!("AWS4-HMAC-SHA256 {fields},Signature={signature}"),
            ),
            signature,
        )
    }

    pub fn signed(self) -> Self {
        self.with_signature().0
    }

    /// Signs it with these chunks as its body. The last should be empty.
    pub fn in_signed_chunks(self, chunks: &[&[u8]], announced_bytes: usize) -> Self {
        self.in_signed_chunks_with(chunks, announced_bytes, None)
    }

    /// `trailer` is `name:value`.
    pub fn in_signed_chunks_with(
        self,
        chunks: &[&[u8]],
        announced_bytes: usize,
        trailer: Option<&str>,
    ) -> Self {
        let end = if trailer.is_some() { "-TRAILER" } else { "" };
        let request =
            self.header("x-amz-content-sha256", format!("STREAMING-AWS4-HMAC-SHA256-PAYLOAD{end}"));
        let (request, mut signature) =
            request.header("x-amz-decoded-content-length", announced_bytes).with_signature();
        let mut body = Vec::new();
        for chunk in chunks {
            signature = request.signer().chunk(&signature, chunk);
            body.extend(format!("{:x};chunk-signature={signature}\r\n", chunk.len()).bytes());
            body.extend([chunk, &b"\r\n"[..]].concat());
        }
        if let Some(line) = trailer {
            let signature = request.signer().trailer(&signature, line);
            body.truncate(body.len() - 2);
            body.extend(format!("{line}\r\nx-amz-trailer-signature:{signature}\r\n\r\n").bytes());
        }
        request.body(body)
    }

    pub fn presigned(mut self, seconds: u64) -> Self {
        let signer = self.signer();
        let credential = escape(&format!("{}/{}", self.s3.key, signer.scope));
        self.target.push(if self.target.contains('?') { '&' } else { '?' });
        self.target += &format!("X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={credential}");
        self.target += &format!("&X-Amz-Date={}&X-Amz-Expires={seconds}", signer.date);
        self.target += &format!("&X-Amz-SignedHeaders={}", escape(&names(&self.headers)));
        let signature =
            signer.request(self.method, &self.target, &self.headers, "UNSIGNED-PAYLOAD");
        self.target += &format!("&X-Amz-Signature={signature}");
        self
    }

    pub async fn send(self) -> Answer {
        self.signed().send_as_it_is().await
    }

    pub async fn send_as_it_is(self) -> Answer {
        Answer::read(self.open().await.ok()).await
    }

    /// Sends it as it is. With a `content-length` above that of the body, the caller sends the rest.
    pub async fn open(mut self) -> std::io::Result<TcpStream> {
        if !self.headers.contains_key("transfer-encoding") {
            self.headers.entry("content-length".to_owned()).or_insert(self.body.len().to_string());
        }
        self.headers.entry("connection".to_owned()).or_insert("close".to_owned());
        let lines: String =
            self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let head = format!("{} {} HTTP/1.1\r\n{lines}\r\n", self.method, self.target);
        let head = if self.is_in_latin1 {
            head.chars().map(|it| it as u8).collect()
        } else {
            head.into_bytes()
        };
        let mut socket = TcpStream::connect(&self.s3.address).await?;
        // A refusal may come before all is sent.
        socket.write_all(&[&head[..], &self.body].concat()).await.ok();
        Ok(socket)
    }
}

pub struct Answer {
    /// 0 if there was none. An error in the body of a slow 200 counts as 500, as to the SDKs.
    pub status: u16,
    is_late_error: bool,
    head: String,
    /// As much as arrived.
    pub body: Vec<u8>,
}

impl std::fmt::Debug for Answer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}\n{:.1000}", self.head, String::from_utf8_lossy(&self.body))
    }
}

impl Answer {
    pub async fn read(socket: Option<TcpStream>) -> Self {
        Self::read_after(Vec::new(), socket).await
    }

    /// `bytes` have been read from the socket already.
    pub async fn read_after(mut bytes: Vec<u8>, socket: Option<TcpStream>) -> Self {
        if let Some(mut socket) = socket {
            tokio::time::timeout(DEADLINE, socket.read_to_end(&mut bytes))
                .await
                .expect("every request ends")
                .ok();
        }
        let end = bytes.windows(4).position(|four| four == b"\r\n\r\n").map_or(0, |at| at + 4);
        let head = String::from_utf8_lossy(&bytes[..end]).into_owned();
        let status = head.split(' ').nth(1).map_or(0, |status| status.parse().unwrap());
        let mut answer = Self { status, is_late_error: false, head, body: bytes.split_off(end) };
        if answer.header("transfer-encoding") == "chunked" {
            // The chunks are XML, in which no line ends.
            let text = String::from_utf8_lossy(&answer.body).into_owned();
            answer.body = String::from_iter(text.split("\r\n").skip(1).step_by(2)).into();
            answer.is_late_error = answer.body.ends_with(b"</Error>");
            if answer.is_late_error {
                answer.status = 500;
            } else if !text.ends_with("\r\n0\r\n\r\n") {
                answer.status = 0;
            }
        }
        answer
    }

    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.head
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
            .unwrap_or_default()
    }

    /// The contents of all elements with this name, as they stand in the XML.
    pub fn texts(&self, name: &str) -> Vec<String> {
        let body = String::from_utf8_lossy(&self.body);
        let contents = |rest: &str| Some(rest.split_once(&format!("</{name}>"))?.0.to_owned());
        body.split(&format!("<{name}>")).skip(1).filter_map(contents).collect()
    }

    /// Of the first. Empty if there is none.
    pub fn text(&self, name: &str) -> String {
        self.texts(name).into_iter().next().unwrap_or_default()
    }

    pub fn code(&self) -> String {
        if self.status >= 400 { self.text("Code") } else { String::new() }
    }

    #[track_caller]
    pub fn ok(self) -> Self {
        assert!((200..300).contains(&self.status), "{self:?}");
        self
    }

    #[track_caller]
    pub fn fails(&self, status: u16, code: &str) {
        let status = if self.is_late_error { 500 } else { status };
        assert_eq!((self.status, &*self.code()), (status, code), "{self:?}");
        assert!(self.text("Message").contains(' '), "{self:?}");
        assert_eq!(self.text("RequestId"), self.header("x-amz-request-id"));
    }
}
