//! What gRPC clients assume of every call: deadlines, compression, and a status that they can read.

use std::convert::Infallible;
use std::io::Write;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};
use futures::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::{HeaderMap, Request};
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use regrow_harness::{DEADLINE, Daemon, data, eventually};
use regrow_proto::put_request::{Header, Part, Trailer};
use regrow_proto::{GetRequest, PutRequest, StatRequest};
use tokio::net::TcpStream;
use tonic::{Code, Status};

use crate::faults::drafts;
use crate::{MIB, setup};

const PUT: &str = "regrow.v1.Objects/Put";
const GET: &str = "regrow.v1.Objects/Get";
const STAT: &str = "regrow.v1.Objects/Stat";
const HEALTH: &str = "grpc.health.v1.Health/Check";
/// In place of a message: the client sends nothing more, and does not end its side.
const STALL: Vec<u8> = Vec::new();

/// Calls without tonic, whose client keeps the deadline itself. Returns the headers with the status.
async fn call(
    daemon: &Daemon,
    method: &str,
    headers: &[(&str, &str)],
    messages: Vec<Vec<u8>>,
) -> HeaderMap {
    let socket = TokioIo::new(TcpStream::connect(daemon.address).await.unwrap());
    let handshake = hyper::client::conn::http2::handshake(TokioExecutor::new(), socket);
    let (mut sender, connection) = handshake.await.unwrap();
    tokio::spawn(connection);
    let frames = stream::iter(messages).then(|message| async {
        if message == STALL {
            std::future::pending::<()>().await;
        }
        Ok::<_, Infallible>(Frame::data(Bytes::from(message)))
    });
    let request = Request::post(format!("{}/{method}", daemon.url()));
    let request = request.header("content-type", "application/grpc");
    let request =
        headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
    let answer = async {
        let request = request.body(StreamBody::new(frames.boxed())).unwrap();
        let (head, body) = sender.send_request(request).await.unwrap().into_parts();
        if head.headers.contains_key("grpc-status") {
            return head.headers;
        }
        body.collect().await.unwrap().trailers().unwrap().clone()
    };
    tokio::time::timeout(DEADLINE, answer).await.expect("every call ends")
}

fn status(headers: HeaderMap) -> Status {
    Status::from_header_map(&headers).unwrap()
}

fn framed(flag: u8, bytes: &[u8]) -> Vec<u8> {
    [&[flag], &(bytes.len() as u32).to_be_bytes()[..], bytes].concat()
}

fn plain(message: impl Message) -> Vec<u8> {
    framed(0, &message.encode_to_vec())
}

fn compressed(encoding: &str, message: impl Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut encoder: Box<dyn Write> = match encoding {
        "gzip" => Box::new(GzEncoder::new(&mut bytes, Compression::fast())),
        _ => Box::new(ZlibEncoder::new(&mut bytes, Compression::fast())),
    };
    encoder.write_all(&message.encode_to_vec()).unwrap();
    drop(encoder);
    framed(1, &bytes)
}

fn part(part: Part) -> PutRequest {
    PutRequest { part: Some(part) }
}

fn header(key: &str) -> PutRequest {
    part(Part::Header(Header { key: key.to_owned(), ..Header::default() }))
}

#[tokio::test]
async fn a_passed_deadline_ends_any_call_with_its_own_status() {
    let mut cluster = setup("rs:2+1").start(3).await;
    cluster.put("a", 1000).await;
    let (coordinator, node) = (&cluster.coordinator, &cluster.nodes["n1"]);
    for timeout in ["0n", "1u", "30m"] {
        for (daemon, method, message) in [
            (coordinator, PUT, STALL),
            (coordinator, GET, STALL),
            (coordinator, STAT, STALL),
            (coordinator, "regrow.v1.Admin/GetStatus", STALL),
            (coordinator, "regrow.v1.Membership/Heartbeat", STALL),
            (node, "regrow.v1.StorageNode/PutColumn", STALL),
            (node, "regrow.v1.StorageNode/Identify", STALL),
            // Its answer has begun when the time is up.
            (node, "grpc.health.v1.Health/Watch", plain(())),
        ] {
            let answer = call(daemon, method, &[("grpc-timeout", timeout)], vec![message]).await;
            assert_eq!(status(answer).code(), Code::DeadlineExceeded, "{method} in {timeout}");
        }
    }
    let get = plain(GetRequest { key: "a".to_owned(), ..GetRequest::default() });
    let in_time = call(coordinator, GET, &[("grpc-timeout", "1H")], vec![get]).await;
    assert_eq!(status(in_time).code(), Code::Ok);

    let mut messages = vec![plain(header("late"))];
    messages.extend(vec![plain(part(Part::Data(data(1, 4 * MIB)))); 3]);
    messages.push(STALL);
    let late = call(coordinator, PUT, &[("grpc-timeout", "1S")], messages).await;
    assert_eq!(status(late).code(), Code::DeadlineExceeded);
    let is_dropped = || cluster.nodes.values().all(|node| drafts(node).is_empty());
    eventually("the put is dropped", async || is_dropped().then_some(())).await;
    cluster.verify().await;
}

#[tokio::test]
async fn the_status_for_a_long_key_fits_into_any_clients_headers() {
    let cluster = setup("rs:2+1").start(0).await;
    let key = "\u{1}".repeat(1024);
    for method in [GET, STAT] {
        let request = plain(StatRequest { key: key.clone(), ..StatRequest::default() });
        let answer = call(&cluster.coordinator, method, &[], vec![request]).await;
        assert!(answer["grpc-message"].len() <= 3072);
        let status = status(answer);
        assert_eq!(status.code(), Code::NotFound);
        assert!(status.message().ends_with("shows what there is"), "{status:?}");
    }
}

#[tokio::test]
async fn every_service_takes_compressed_messages_up_to_its_limit() {
    let mut cluster = setup("rs:2+1").start(3).await;
    let (text, noise) = (Bytes::from("text ".repeat(40_000)), data(1, 100_000));
    let (coordinator, node) = (&cluster.coordinator, &cluster.nodes["n1"]);
    for encoding in ["gzip", "deflate"] {
        let put = vec![
            compressed(encoding, header(encoding)),
            compressed(encoding, part(Part::Data(text.clone()))),
            plain(part(Part::Data(noise.clone()))),
            compressed(encoding, part(Part::Trailer(Trailer::default()))),
        ];
        let key = StatRequest { key: encoding.to_owned(), ..StatRequest::default() };
        for (daemon, method, messages) in [
            (coordinator, PUT, put),
            (coordinator, GET, vec![compressed(encoding, key.clone())]),
            (coordinator, STAT, vec![compressed(encoding, key)]),
            (coordinator, "regrow.v1.Admin/GetStatus", vec![compressed(encoding, ())]),
            (node, "regrow.v1.StorageNode/Identify", vec![framed(1, &[])]),
            (node, HEALTH, vec![compressed(encoding, ())]),
        ] {
            let status =
                status(call(daemon, method, &[("grpc-encoding", encoding)], messages).await);
            assert_eq!(status.code(), Code::Ok, "{method} in {encoding}: {status:?}");
        }
        cluster.objects.insert(encoding.to_owned(), [&text[..], &noise].concat().into());
    }

    let zeros = |bytes| compressed("gzip", part(Part::Data(vec![0; bytes].into())));
    let (huge, good) = (zeros(6 * MIB), zeros(1000));
    for (method, encoding, messages, code) in [
        (PUT, "gzip", vec![plain(header("bad")), huge.clone()], Code::ResourceExhausted),
        (STAT, "gzip", vec![huge], Code::OutOfRange),
        (HEALTH, "gzip", vec![zeros(100_000)], Code::OutOfRange),
        (STAT, "gzip", vec![framed(1, b"this is not gzip")], Code::Internal),
        (STAT, "gzip", vec![framed(1, &good[5..good.len() - 4])], Code::Internal),
        (STAT, "gzip", vec![good[..10].to_vec()], Code::Internal),
        (PUT, "snappy", vec![plain(header("bad"))], Code::Unimplemented),
    ] {
        let status =
            status(call(coordinator, method, &[("grpc-encoding", encoding)], messages).await);
        assert_eq!(status.code(), code, "{method}: {status:?}");
    }
    cluster.verify().await;
}
