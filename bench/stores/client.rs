//! An S3 client that costs little, so that the stores set the pace.

use std::collections::BTreeMap;
use std::time::SystemTime;

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use regrow_harness::signing::{Signer, names};
use tokio::net::TcpStream;

use crate::store::{ACCESS_KEY, SECRET_KEY};

const UNSIGNED: &str = "UNSIGNED-PAYLOAD";

/// One connection, which is kept alive.
pub struct Connection {
    address: String,
    sender: SendRequest<Full<Bytes>>,
    signer: Signer,
}

impl Connection {
    /// `None` if nothing listens there.
    pub async fn open(address: &str) -> Option<Self> {
        let socket = TcpStream::connect(address).await.ok()?;
        socket.set_nodelay(true).unwrap();
        let (sender, connection) = http1::handshake(TokioIo::new(socket)).await.unwrap();
        tokio::spawn(connection);
        let signer = Signer::new(SECRET_KEY, SystemTime::now());
        Some(Self { address: address.to_owned(), sender, signer })
    }

    /// The error is the store's answer.
    pub async fn put(&mut self, path: &str, body: Bytes, md5: Option<&str>) -> Result<(), String> {
        let answer = self.send("PUT", path, body, md5).await?;
        answer.collect().await.map(drop).map_err(|error| error.to_string())
    }

    pub async fn get_and_compare(&mut self, path: &str, mut expected: &[u8]) {
        let mut body = self.send("GET", path, Bytes::new(), None).await.unwrap().into_body();
        while let Some(frame) = body.frame().await {
            let data = frame.unwrap().into_data().unwrap();
            assert!(expected.split_off(..data.len()) == Some(&data), "{path} differs");
        }
        assert!(expected.is_empty(), "{path} is short");
    }

    async fn send(
        &mut self,
        method: &str,
        path: &str,
        body: Bytes,
        md5: Option<&str>,
    ) -> Result<Response<Incoming>, String> {
        let Self { address, sender, signer } = self;
        let headers = [
            ("content-md5", md5),
            ("host", Some(address)),
            ("x-amz-content-sha256", Some(UNSIGNED)),
            ("x-amz-date", Some(&signer.date)),
        ];
        let headers: BTreeMap<String, String> = headers
            .into_iter()
            .filter_map(|(name, value)| Some((name.to_owned(), value?.to_owned())))
            .collect();
        let authorization = format!(
            "AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{}, SignedHeaders={}, Signature={}",
            signer.scope,
            names(&headers),
            signer.request(method, path, &headers, UNSIGNED)
        );
        let mut request = Request::builder().method(method).uri(path);
        for (name, value) in headers {
            request = request.header(name, value);
        }
        request = request.header("authorization", authorization);
        request = request.header("content-length", body.len());
        sender.ready().await.map_err(|error| error.to_string())?;
        let answer = sender.send_request(request.body(Full::new(body)).unwrap()).await;
        let answer = answer.map_err(|error| error.to_string())?;
        if answer.status().is_success() {
            return Ok(answer);
        }
        let status = answer.status();
        let text = answer.collect().await.map(|body| body.to_bytes()).unwrap_or_default();
        Err(format!("{method} {path}: {status} {}", String::from_utf8_lossy(&text)))
    }
}
