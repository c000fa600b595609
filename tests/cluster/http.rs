//! Just enough of an HTTP client for the daemons' `--http`.

use std::path::Path;
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

#[derive(Debug)]
pub struct Answer {
    /// 0 if the other side did not speak HTTP.
    pub status: u16,
    pub headers: String,
    pub body: String,
}

/// `line` is a method and a path. `tls` is an authority and the name to expect.
pub async fn request(url: &str, line: &str, headers: &str, tls: Option<(&Path, &str)>) -> Answer {
    let address = url.split_once("://").unwrap().1;
    let request = format!("{line} HTTP/1.0\r\nhost: {address}\r\n{headers}\r\n");
    let socket = TcpStream::connect(address).await.unwrap();
    let Some((ca, name)) = tls else { return exchange(socket, &request).await };
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca).unwrap()).unwrap();
    #[allow(deprecated, reason = "it is the one that the daemons are built with")]
    let provider = Arc::new(crypto::ring::default_provider());
    let config = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let name = name.to_owned().try_into().unwrap();
    let stream = TlsConnector::from(Arc::new(config)).connect(name, socket).await.unwrap();
    exchange(stream, &request).await
}

/// The body of a plain request that must succeed.
pub async fn get(url: &str, path: &str) -> String {
    let answer = request(url, &format!("GET {path}"), "", None).await;
    assert_eq!(answer.status, 200, "{answer:?}");
    answer.body
}

async fn exchange(mut stream: impl AsyncRead + AsyncWrite + Unpin, request: &str) -> Answer {
    let mut bytes = Vec::new();
    stream.write_all(request.as_bytes()).await.unwrap();
    // What arrived before a reset still counts.
    stream.read_to_end(&mut bytes).await.ok();
    let text = String::from_utf8_lossy(&bytes);
    let (headers, body) = text.split_once("\r\n\r\n").unwrap_or_default();
    let status = headers.split(' ').nth(1).map_or(0, |status| status.parse().unwrap());
    Answer { status, headers: headers.to_owned(), body: body.to_owned() }
}
