//! Requests through gRPC, and a way to give up on them.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use regrow_client::{Client, Error, ErrorKind, PutOptions};
use regrow_harness::DEADLINE;
use tokio::io::{AsyncWriteExt, copy, copy_bidirectional, sink};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use super::contents::{self, WRITE};
use super::record::{Outcome, Version};

pub async fn read(client: &Client, key: &str) -> Result<Option<Version>, Error> {
    let download = match client.get(key).await {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        download => download?,
    };
    let write = download.object().attributes[WRITE].clone();
    Ok(Some(contents::identify(&write, &download.into_vec().await?)))
}

pub async fn put(client: &Client, key: &str, write: u32, bytes: Bytes) -> Outcome {
    let mut options = PutOptions::default();
    // Without a size, the coordinator has to find out whether the object is small.
    options.size = write.is_multiple_of(2).then_some(bytes.len() as u64);
    options.attributes.insert(WRITE.to_owned(), write.to_string());
    let stored = client.put(key, futures::stream::iter([Ok(bytes)]), options).await;
    stored.map_or_else(failed, |_| Outcome::Made)
}

pub async fn delete(client: &Client, key: &str) -> Outcome {
    match client.delete(key).await {
        Err(error) if error.kind() == ErrorKind::NotFound => Outcome::Refused,
        deleted => deleted.map_or_else(failed, |()| Outcome::Made),
    }
}

fn failed(error: Error) -> Outcome {
    eprintln!("a change through gRPC has failed: {error}");
    Outcome::Failed
}

/// Makes a call on a connection of its own, and gives up after `patience`. It returns only once
/// the coordinator has closed that connection, which proves that it has seen the client go.
pub async fn impatiently(
    coordinator: SocketAddr,
    patience: Duration,
    cancels: bool,
    call: impl AsyncFnOnce(&Client) -> Outcome,
) -> Outcome {
    // The library does not hand out its socket, so its bytes are passed on to one of ours.
    let listener = TcpListener::bind((coordinator.ip(), 0)).await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let mut socket = TcpStream::connect(coordinator).await.unwrap();
    let relay = async {
        let (mut library, _) = listener.accept().await?;
        library.set_nodelay(true).and(socket.set_nodelay(true))?;
        copy_bidirectional(&mut library, &mut socket).await
    };
    let client = Client::builder().coordinator(url).build().unwrap();
    let attempt = async {
        // Connecting must not use up the patience.
        client.pools().await.ok();
        let answer = timeout(patience, call(&client)).await;
        if answer.is_err() && cancels {
            // The cancellation travels while this call does.
            client.pools().await.ok();
        }
        answer.ok()
    };
    let answer = tokio::select! {
        answer = attempt => answer,
        _ = relay => None,
    };
    socket.shutdown().await.ok();
    // A reset is a close too.
    timeout(DEADLINE, copy(&mut socket, &mut sink())).await.expect("the coordinator closes").ok();
    // An error may be the library's own, and then says nothing of the coordinator.
    answer.filter(|&outcome| outcome != Outcome::Failed).unwrap_or(Outcome::Abandoned)
}
