//! The baseline for put and get: one tonic stream between two processes, which does nothing with
//! the bytes. It has the same transport settings and message size as the real services.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use regrow_proto::objects_client::ObjectsClient;
use regrow_proto::objects_server::{Objects, ObjectsServer};
use regrow_proto::{self as wire, get_response, put_request};
use regrow_transport::{Channel, Dialer, Listener, Security};
use tonic::{Request, Response, Status, Streaming};

use crate::MIB;

/// The argument that makes the benchmark's binary the server.
pub const SERVE: &str = "--serve-bare";

type Answer<T> = Result<Response<T>, Status>;

struct Bare(Bytes);

#[tonic::async_trait]
impl Objects for Bare {
    async fn put(
        &self,
        request: Request<Streaming<wire::PutRequest>>,
    ) -> Answer<wire::PutResponse> {
        let mut stream = request.into_inner();
        let mut size = 0;
        while let Some(wire::PutRequest { part: Some(put_request::Part::Data(data)) }) =
            stream.message().await?
        {
            size += data.len() as u64;
        }
        Ok(Response::new(wire::PutResponse {
            object: Some(wire::Object { size, ..Default::default() }),
            columns_missing: 0,
        }))
    }

    async fn get(
        &self,
        request: Request<wire::GetRequest>,
    ) -> Answer<BoxStream<'static, Result<wire::GetResponse, Status>>> {
        let message = wire::GetResponse { part: Some(get_response::Part::Data(self.0.clone())) };
        Ok(Response::new(
            stream::repeat(Ok(message)).take(request.get_ref().length() as usize / MIB).boxed(),
        ))
    }
}

pub async fn serve() {
    let listener = Listener::bind(([127, 0, 0, 1], 0).into(), &Security::default()).await.unwrap();
    println!("{}", listener.address());
    let routes =
        tonic::service::Routes::new(ObjectsServer::new(Bare(regrow_harness::data(1, MIB))));
    listener.serve(routes, &[], Default::default()).await.unwrap();
}

pub struct BareStream {
    server: Child,
    client: ObjectsClient<Channel>,
}

impl BareStream {
    pub fn start() -> Self {
        let mut server = Command::new(std::env::current_exe().unwrap())
            .arg(SERVE)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let address =
            BufReader::new(server.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self {
            server,
            client: ObjectsClient::new(
                Dialer::default().channel(&address.parse().unwrap(), Default::default()).unwrap(),
            ),
        }
    }

    pub async fn put(&mut self, block: &Bytes, blocks: usize) {
        let message = wire::PutRequest { part: Some(put_request::Part::Data(block.clone())) };
        let answer =
            self.client.put(stream::repeat(message).take(blocks)).await.unwrap().into_inner();
        assert_eq!(answer.object.unwrap().size as usize, blocks * block.len());
    }

    pub async fn get(&mut self, blocks: usize) {
        let request =
            wire::GetRequest { length: Some((blocks * MIB) as u64), ..Default::default() };
        assert_eq!(
            self.client.get(request).await.unwrap().into_inner().map(Result::unwrap).count().await,
            blocks
        );
    }
}

impl Drop for BareStream {
    fn drop(&mut self) {
        self.server.kill().and_then(|()| self.server.wait()).unwrap();
    }
}
