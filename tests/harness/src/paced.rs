//! An S3 client that costs little, and sends and reads at a chosen pace.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, SystemTime};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until};

use crate::Daemon;
use crate::signing::{Signer, names};

/// The line for the file of keys.
pub const KEY: &str = "admin admin-secret admin\n";
const UNSIGNED: &str = "UNSIGNED-PAYLOAD";

/// Keeps a transfer to a rate.
pub struct Pace {
    bytes_per_second: usize,
    due: Instant,
}

impl Pace {
    pub fn new(bytes_per_second: usize) -> Self {
        Self { bytes_per_second, due: Instant::now() }
    }

    pub fn unlimited() -> Self {
        Self::new(usize::MAX)
    }

    /// What to move in one step.
    pub fn step_bytes(&self) -> usize {
        (self.bytes_per_second / 10).clamp(1, 1 << 20)
    }

    /// Waits until these bytes are paid for. A transfer that has been held up does not catch up.
    pub async fn spend(&mut self, bytes: usize) {
        if self.bytes_per_second < usize::MAX {
            self.due = self.due.max(Instant::now() - Duration::from_millis(100));
            self.due += Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
            sleep_until(self.due).await;
        }
    }
}

/// One connection, which is kept alive.
pub struct Connection {
    socket: BufReader<TcpStream>,
    address: String,
    signer: Signer,
}

impl Connection {
    pub async fn to(coordinator: &Daemon) -> Self {
        let address = coordinator.s3_url.strip_prefix("http://").unwrap().to_owned();
        let socket = TcpStream::connect(&address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let signer = Signer::new("admin-secret", SystemTime::now());
        Self { socket: BufReader::new(socket), address, signer }
    }

    pub async fn put(&mut self, key: &str, data: &[u8], pace: Pace) -> io::Result<()> {
        self.begin("PUT", key, data.len()).await?;
        self.send(data, pace).await?;
        self.answer().await.map(drop)
    }

    pub async fn get(&mut self, key: &str, expected: &[u8], pace: Pace) -> io::Result<()> {
        self.begin("GET", key, 0).await?;
        assert_eq!(self.answer().await?, expected.len());
        self.receive(expected, pace).await
    }

    /// Sends the head of a request for a key of the pool `default`.
    pub async fn begin(&mut self, method: &str, key: &str, body_bytes: usize) -> io::Result<()> {
        self.send_head(method, &format!("/default/{key}"), body_bytes, "keep-alive").await
    }

    /// Any request, as the last of this connection. Returns the whole answer, which must be a success.
    async fn call(mut self, method: &str, path: &str, body: &[u8]) -> String {
        self.send_head(method, path, body.len(), "close").await.unwrap();
        self.socket.write_all(body).await.unwrap();
        let mut answer = String::new();
        self.socket.read_to_string(&mut answer).await.unwrap();
        assert!(answer.starts_with("HTTP/1.1 200") && !answer.contains("<Error>"), "{answer}");
        answer
    }

    async fn send_head(
        &mut self,
        method: &str,
        path: &str,
        body_bytes: usize,
        connection: &str,
    ) -> io::Result<()> {
        let Self { socket, address, signer } = self;
        let headers = [
            ("host", &address[..]),
            ("x-amz-content-sha256", UNSIGNED),
            ("x-amz-date", &signer.date),
        ];
        let headers = BTreeMap::from(headers.map(|(name, value)| (name.into(), value.into())));
        let lines: String =
            headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        let head = format!(
            "{method} {path} HTTP/1.1\r\n{lines}content-length: {body_bytes}\r\n\
             connection: {connection}\r\n\
             authorization: AWS4-HMAC-SHA256 Credential=admin/{}, SignedHeaders={}, Signature={}\r\n\r\n",
            signer.scope,
            names(&headers),
            signer.request(method, path, &headers, UNSIGNED)
        );
        socket.write_all(head.as_bytes()).await
    }

    pub async fn send(&mut self, data: &[u8], mut pace: Pace) -> io::Result<()> {
        for step in data.chunks(pace.step_bytes()) {
            self.socket.write_all(step).await?;
            pace.spend(step.len()).await;
        }
        Ok(())
    }

    /// Reads the head of an answer, and returns the length of its body. A refusal is an error.
    pub async fn answer(&mut self) -> io::Result<usize> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if self.socket.read_line(&mut head).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let length = head.lines().find_map(|line| line.strip_prefix("content-length: "));
        let length = length.map_or(0, |length| length.parse().unwrap());
        if head.starts_with("HTTP/1.1 200") {
            return Ok(length);
        }
        let mut body = vec![0; length];
        self.socket.read_exact(&mut body).await?;
        Err(io::Error::other(head + &String::from_utf8_lossy(&body)))
    }

    /// Reads the next bytes of a body, which must be these.
    pub async fn receive(&mut self, mut expected: &[u8], mut pace: Pace) -> io::Result<()> {
        let mut buffer = Vec::with_capacity(pace.step_bytes().min(expected.len()));
        while !expected.is_empty() {
            buffer.clear();
            let count =
                (&mut self.socket).take(expected.len() as u64).read_buf(&mut buffer).await?;
            if count == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            assert!(expected.split_off(..count) == Some(&buffer[..]), "the bytes differ");
            pace.spend(count).await;
        }
        Ok(())
    }
}

/// Uploads `part` so many times, as the object at `path`.
pub async fn put_in_parts(coordinator: &Daemon, path: &str, part: &[u8], count: usize) {
    let call = async |method: &str, query: &str, body: &[u8]| {
        Connection::to(coordinator).await.call(method, &format!("{path}?{query}"), body).await
    };
    let between = |text: String, start: &str, end: &str| {
        text.split_once(start).unwrap().1.split_once(end).unwrap().0.to_owned()
    };
    let upload = between(call("POST", "uploads", b"").await, "<UploadId>", "<");
    let mut parts = String::new();
    for number in 1..=count {
        let answer = call("PUT", &format!("partNumber={number}&uploadId={upload}"), part).await;
        let etag = between(answer, "etag: ", "\r");
        parts += &format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>");
    }
    let list = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
    call("POST", &format!("uploadId={upload}"), list.as_bytes()).await;
}

/// A put through gRPC.
pub async fn put(
    client: &regrow_client::Client,
    key: &str,
    data: bytes::Bytes,
    pace: Pace,
) -> Result<(), regrow_client::Error> {
    let steps = futures::stream::unfold((data, pace), |(mut data, mut pace)| async move {
        let step = data.split_to(data.len().min(pace.step_bytes()));
        pace.spend(step.len()).await;
        (!step.is_empty()).then_some((Ok(step), (data, pace)))
    });
    client.put(key, steps, Default::default()).await.map(drop)
}

/// A get through gRPC.
pub async fn get(
    client: &regrow_client::Client,
    key: &str,
    mut expected: &[u8],
    mut pace: Pace,
) -> Result<(), regrow_client::Error> {
    let mut download = client.get(key).await?;
    while let Some(chunk) = download.chunk().await? {
        assert!(expected.split_off(..chunk.len()) == Some(&chunk[..]), "the bytes differ");
        pace.spend(chunk.len()).await;
    }
    assert!(expected.is_empty(), "{key} is short");
    Ok(())
}
