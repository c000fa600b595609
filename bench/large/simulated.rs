//! Nodes without disks. They have real ports, send real heartbeats and list synthetic files. They
//! say that they are full, and refuse every request for a fragment.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use regrow_catalog::rows::{self, Duty};
use regrow_proto::membership_client::MembershipClient;
use regrow_proto::storage_node_server::{SERVICE_NAME, StorageNode, StorageNodeServer};
use regrow_proto::{self as wire, list_columns_response, list_records_response};
use regrow_segment::Level;
use regrow_transport::{ByteCounter, Daemon, Dialer, Listener, Secrets, Security, bulk};
use regrow_types::{ColumnId, DiskId, SessionId};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use crate::ZONES;
use crate::contents::{Contents, record_id};

const CAPACITY_BYTES: u64 = 20 << 40;
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

type Answer<T> = Result<Response<T>, Status>;

/// What all simulated nodes of a cluster have in common.
#[derive(Default)]
pub struct Shared {
    /// Until it is set, they are empty.
    pub contents: OnceLock<Contents>,
    /// The node that neither sends heartbeats nor says who it is.
    pub away: Mutex<Option<usize>>,
    pub pages_listed: AtomicU64,
    pub fragment_wanted: Notify,
}

pub struct Simulated {
    pub shared: Arc<Shared>,
    pub rows: Vec<rows::Node>,
    _tasks: JoinSet<()>,
}

struct Node {
    shared: Arc<Shared>,
    number: usize,
    row: rows::Node,
    session: SessionId,
    /// The real records that it has been given.
    records: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
}

impl Simulated {
    pub async fn start(count: usize, coordinator: &str) -> Self {
        let (shared, mut rows, mut tasks) = (Arc::<Shared>::default(), Vec::new(), JoinSet::new());
        let security = Security { secrets: Secrets::default(), insecure: false };
        for number in 0..count {
            let listener = Listener::bind(([127, 0, 0, 1], 0).into(), &security).await.unwrap();
            let row = rows::Node {
                disk: DiskId::random(),
                name: format!("s{number}").parse().unwrap(),
                url: format!("http://{}", listener.address()),
                zone: format!("z{}", number % ZONES).parse().unwrap(),
                dead: false,
                replaced: false,
                duty: Duty::Active,
                level: Level::OWN.0,
                capacity_bytes: CAPACITY_BYTES,
            };
            rows.push(row.clone());
            let (session, records) = (SessionId::random(), Mutex::default());
            let node = Arc::new(Node { shared: shared.clone(), number, row, session, records });
            let mut routes = Routes::new(StorageNodeServer::from_arc(node.clone()));
            bulk::PROJECT.serve_one(&mut routes, &shared, |shared, _| async move {
                shared.fragment_wanted.notify_waiters();
                Err(Status::failed_precondition("it has no bytes"))
            });
            tasks.spawn(async move {
                listener.serve(routes, &[SERVICE_NAME], CancellationToken::new()).await.unwrap()
            });
            tasks.spawn(node.beat(coordinator.to_owned()));
        }
        Self { shared, rows, _tasks: tasks }
    }
}

impl Node {
    async fn beat(self: Arc<Self>, coordinator: String) {
        let dialer = Dialer::daemon(&Secrets::default(), Daemon::Coordinator);
        let channel = dialer.channel(&coordinator.parse().unwrap(), ByteCounter::default());
        let mut client = MembershipClient::new(channel.unwrap());
        let mut request = wire::HeartbeatRequest {
            name: (&self.row.name).into(),
            disk: self.row.disk.0.to_vec(),
            session: self.session.0.to_vec(),
            url: self.row.url.clone(),
            zone: (&self.row.zone).into(),
            used_bytes: CAPACITY_BYTES,
            capacity_bytes: CAPACITY_BYTES,
            level: self.row.level,
            ..Default::default()
        };
        loop {
            let started = tokio::time::Instant::now();
            let mut pause = RETRY_INTERVAL;
            if !self.is_away()
                && let Ok(answer) =
                    client.heartbeat(request.clone()).await.map(Response::into_inner)
                && answer.fence.is_some()
            {
                request.seen = answer.fence;
                pause = Duration::from_millis(answer.interval_ms.into());
            }
            tokio::time::sleep_until(started + pause).await;
        }
    }

    fn is_away(&self) -> bool {
        *self.shared.away.lock().unwrap() == Some(self.number)
    }

    fn list(&self) -> Option<&Contents> {
        self.shared.pages_listed.fetch_add(1, Ordering::Relaxed);
        self.shared.contents.get()
    }
}

/// As on a real node.
fn page_files(with_contents: bool) -> usize {
    if with_contents { 128 } else { 1000 }
}

#[tonic::async_trait]
impl StorageNode for Node {
    async fn identify(&self, _: Request<wire::IdentifyRequest>) -> Answer<wire::IdentifyResponse> {
        if self.is_away() {
            return Err(Status::unavailable("it is away"));
        }
        let (disk, session) = (self.row.disk.0.to_vec(), self.session.0.to_vec());
        Ok(Response::new(wire::IdentifyResponse { disk, session, problem: String::new() }))
    }

    async fn list_columns(
        &self,
        request: Request<wire::ListColumnsRequest>,
    ) -> Answer<wire::ListColumnsResponse> {
        let wire::ListColumnsRequest { start_after, describe, .. } = request.into_inner();
        let Some(contents) = self.list() else { return Ok(Response::new(Default::default())) };
        let after = start_after.map(|id| ColumnId::try_from(id).unwrap());
        let all = &contents.shelves[self.number].1;
        let page = all[all.partition_point(|id| Some(*id) <= after)..].iter();
        let columns = page.take(page_files(describe)).map(|&id| list_columns_response::Column {
            id: Some(id.into()),
            damaged: false,
            description: describe.then(|| contents.description(id.segment).into()),
        });
        Ok(Response::new(wire::ListColumnsResponse { columns: columns.collect() }))
    }

    async fn list_records(
        &self,
        request: Request<wire::ListRecordsRequest>,
    ) -> Answer<wire::ListRecordsResponse> {
        let wire::ListRecordsRequest { start_after, bodies, .. } = request.into_inner();
        let mut page = self.records.lock().unwrap().clone();
        page.retain(|id, _| *id > start_after);
        if let Some(contents) = self.list() {
            let all = &contents.shelves[self.number].0;
            let first = all.partition_point(|&number| record_id(number).0[..] <= start_after[..]);
            for &number in all[first..].iter().take(page_files(bodies)) {
                let body = if bodies { contents.record(number).encode() } else { Vec::new() };
                page.insert(record_id(number).0.to_vec(), body);
            }
        }
        let listed = |(id, body)| list_records_response::Record { id, damaged: false, body };
        let records = page.into_iter().take(page_files(bodies)).map(listed).collect();
        Ok(Response::new(wire::ListRecordsResponse { records }))
    }

    async fn put_record(
        &self,
        request: Request<wire::PutRecordRequest>,
    ) -> Answer<wire::PutRecordResponse> {
        let wire::PutRecordRequest { id, body, .. } = request.into_inner();
        self.records.lock().unwrap().insert(id, body);
        Ok(Response::new(Default::default()))
    }

    async fn delete_files(
        &self,
        request: Request<wire::DeleteFilesRequest>,
    ) -> Answer<wire::DeleteFilesResponse> {
        self.records.lock().unwrap().retain(|id, _| !request.get_ref().records.contains(id));
        Ok(Response::new(Default::default()))
    }
}
