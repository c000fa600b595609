//! Watching and steering the cluster.

use std::time::Duration;

use bytes::Bytes;
use regrow_proto::admin_client::AdminClient;
use regrow_proto::{self as wire, RepairMethod};
use tokio::time::Instant;
use tonic::Streaming;

use crate::{
    Client, Error, ErrorKind, Method, Pool, Recovery, Report, Status, Steering, Strays, Versioning,
    each,
};

/// How long a watch waits for a coordinator to come back. The job outlives its coordinator.
const RECONNECT_TIME: Duration = Duration::from_secs(20);
/// Reports come several times a second, so a coordinator that is silent for this long may hang.
const SILENCE: Duration = Duration::from_secs(5);
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

/// Makes one `Admin` call through `Client::ask` or `Client::change`.
macro_rules! call {
    ($client:expr, $how:ident, $method:ident, $request:expr) => {
        $client.$how(|channel| async { AdminClient::new(channel).$method($request).await }).await
    };
}

/// What a repair covers, and how it goes about it.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct RepairOptions {
    /// Only what this node has lost, or all it held if it is unreachable.
    pub node: Option<String>,
    /// Only segments of this pool.
    pub pool: Option<String>,
    /// How columns are rebuilt.
    pub method: Method,
    /// Rebuild the columns of `node` although they are intact, to measure what its loss would cost.
    pub drill: bool,
}

/// The protection of a pool. `None` leaves a setting as it is.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PoolOptions {
    /// Whether it keeps versions.
    pub versioning: Option<Versioning>,
    /// The most that its versions and unfinished uploads may hold. 0 lifts the quota.
    pub quota_bytes: Option<u64>,
    /// Whether all new data is encrypted.
    pub encrypt: Option<bool>,
}

impl PoolOptions {
    fn to_wire(&self) -> Result<wire::PoolOptions, Error> {
        let versioning = match self.versioning {
            None => wire::Versioning::Unspecified,
            Some(Versioning::Off) => wire::Versioning::Off,
            Some(Versioning::On) => wire::Versioning::On,
            Some(Versioning::Suspended) => wire::Versioning::Suspended,
            Some(Versioning::Unknown) => {
                return Err(Error::new(ErrorKind::Invalid, "the versioning is unknown"));
            }
        };
        Ok(wire::PoolOptions {
            versioning: versioning.into(),
            quota_bytes: self.quota_bytes,
            encrypt: self.encrypt,
        })
    }
}

impl Client {
    /// The state of the cluster.
    pub async fn status(&self) -> Result<Status, Error> {
        call!(self, ask, get_status, wire::GetStatusRequest {}).map(Status::from_wire)
    }

    /// Queues a repair of what is degraded, without waiting for silent nodes to be declared dead.
    pub async fn start_repair(&self, options: RepairOptions) -> Result<Report, Error> {
        let method = match options.method {
            Method::Auto => RepairMethod::Auto,
            Method::Decode => RepairMethod::Decode,
            Method::Unknown => return Err(Error::new(ErrorKind::Invalid, "the method is unknown")),
        };
        let request = wire::StartRepairRequest {
            node: options.node.unwrap_or_default(),
            pool: options.pool.unwrap_or_default(),
            method: method.into(),
            drill: options.drill,
        };
        call!(self, change, start_repair, request).map(Report::from_wire)
    }

    /// Queues a job that has every node verify its files, and repairs what they find.
    pub async fn start_scrub(&self) -> Result<Report, Error> {
        call!(self, change, start_scrub, wire::StartScrubRequest {}).map(Report::from_wire)
    }

    /// Closes a node to new data, and queues a job that empties it.
    pub async fn start_drain(&self, node: &str) -> Result<Report, Error> {
        call!(self, change, start_drain, wire::StartDrainRequest { node: node.to_owned() })
            .map(Report::from_wire)
    }

    /// Queues a job that evens out the nodes.
    pub async fn start_rebalance(&self) -> Result<Report, Error> {
        call!(self, change, start_rebalance, wire::StartRebalanceRequest {}).map(Report::from_wire)
    }

    /// Queues a job that joins small objects into packs and parts into full segments, and leaves no
    /// deleted byte on the nodes. With `force`, whatever a recovery may have missed is gone for good.
    pub async fn start_compaction(&self, force: bool) -> Result<Report, Error> {
        call!(self, change, start_compaction, wire::StartCompactionRequest { force })
            .map(Report::from_wire)
    }

    /// A job's report so far.
    pub async fn job(&self, id: u64) -> Result<Report, Error> {
        call!(self, ask, get_repair, wire::GetRepairRequest { id }).map(Report::from_wire)
    }

    /// The unfinished jobs and the latest finished ones, newest first.
    pub async fn jobs(&self) -> Result<Vec<Report>, Error> {
        call!(self, ask, list_repairs, wire::ListRepairsRequest {})
            .map(|list| each(list.repairs, Report::from_wire))
    }

    /// Follows a job as it runs.
    pub fn watch_job(&self, id: u64) -> Watch {
        Watch { client: self.clone(), id, stream: None }
    }

    /// Ends a job. What it has finished stays.
    pub async fn cancel_job(&self, id: u64) -> Result<Report, Error> {
        call!(self, ask, cancel_repair, wire::CancelRepairRequest { id }).map(Report::from_wire)
    }

    /// Pauses or resumes all jobs. A scrub still verifies files.
    pub async fn set_paused(&self, paused: bool) -> Result<Steering, Error> {
        call!(
            self,
            ask,
            steer_repairs,
            wire::SteerRepairsRequest { paused: Some(paused), limit_bytes_per_second: None }
        )
        .map(Steering::from_wire)
    }

    /// Limits the helper payload of all jobs together, running ones included. 0 lifts the limit.
    pub async fn set_limit(&self, bytes_per_second: u64) -> Result<Steering, Error> {
        call!(
            self,
            ask,
            steer_repairs,
            wire::SteerRepairsRequest {
                paused: None,
                limit_bytes_per_second: Some(bytes_per_second)
            }
        )
        .map(Steering::from_wire)
    }

    /// Removes a node that is drained, or gone and rebuilt.
    pub async fn forget(&self, node: &str) -> Result<(), Error> {
        call!(self, change, forget_node, wire::ForgetNodeRequest { node: node.to_owned() })
            .map(drop)
    }

    /// Rebuilds the catalog from the files on the nodes.
    pub async fn recover(&self) -> Result<Recovery, Error> {
        call!(self, change, recover, wire::RecoverRequest { strays: false })
            .map(Recovery::from_wire)
    }

    /// As [`recover`](Self::recover), and from the stray files too. Deleted keys can return.
    pub async fn recover_strays(&self) -> Result<Recovery, Error> {
        call!(self, change, recover, wire::RecoverRequest { strays: true }).map(Recovery::from_wire)
    }

    /// The files that the catalog cannot explain, for each node that has some.
    pub async fn strays(&self) -> Result<Vec<Strays>, Error> {
        Ok(each(
            call!(self, ask, list_strays, wire::ListStraysRequest {})?.nodes,
            Strays::from_wire,
        ))
    }

    /// Has a node's stray files deleted, and returns how many they are. Without `force` it is
    /// refused if they may be of objects that a recovery has not found.
    pub async fn remove_strays(&self, node: &str, force: bool) -> Result<u64, Error> {
        Ok(call!(
            self,
            change,
            remove_strays,
            wire::RemoveStraysRequest { node: node.to_owned(), force }
        )?
        .files)
    }

    /// Starts fetching the catalog as it is now, as a file for `regrow catalog import`.
    pub async fn export_catalog(&self) -> Result<CatalogExport, Error> {
        call!(self, ask, export_catalog, wire::ExportCatalogRequest {}).map(CatalogExport)
    }

    /// Adds a pool. `code` is `FAMILY:K+R`, or `K+R` for `all-node`.
    pub async fn create_pool(&self, name: &str, code: &str) -> Result<Pool, Error> {
        self.create_pool_with(name, code, PoolOptions::default()).await
    }

    /// Adds a pool that is protected from its first put on.
    pub async fn create_pool_with(
        &self,
        name: &str,
        code: &str,
        options: PoolOptions,
    ) -> Result<Pool, Error> {
        let request = wire::CreatePoolRequest {
            name: name.to_owned(),
            code: code.to_owned(),
            options: Some(options.to_wire()?),
        };
        let pool = call!(self, change, create_pool, request).map(Pool::from_wire)?;
        if pool.versioning == Versioning::Unknown && options != PoolOptions::default() {
            let cause = "the pool was made without any protection, since the coordinator is of an earlier release";
            return Err(Error::new(ErrorKind::Precondition, cause));
        }
        Ok(pool)
    }

    /// Changes the protection of a pool.
    pub async fn set_pool(&self, name: &str, options: PoolOptions) -> Result<Pool, Error> {
        let request =
            wire::SetPoolRequest { name: name.to_owned(), options: Some(options.to_wire()?) };
        call!(self, change, set_pool, request).map(Pool::from_wire)
    }

    /// Queues a job that wraps the key of every version with the first master key. Once it is
    /// done, the other master keys are no longer needed.
    pub async fn start_rekey(&self) -> Result<Report, Error> {
        call!(self, change, start_rekey, wire::StartRekeyRequest {}).map(Report::from_wire)
    }

    /// Gives new puts to a pool another code, and queues a job that rewrites what it holds.
    pub async fn start_recode(&self, pool: &str, code: &str) -> Result<Report, Error> {
        let request = wire::StartRecodeRequest { pool: pool.to_owned(), code: code.to_owned() };
        call!(self, change, start_recode, request).map(Report::from_wire)
    }

    /// Every pool.
    pub async fn pools(&self) -> Result<Vec<Pool>, Error> {
        call!(self, ask, list_pools, wire::ListPoolsRequest {})
            .map(|list| each(list.pools, Pool::from_wire))
    }

    /// Removes an empty pool.
    pub async fn remove_pool(&self, name: &str) -> Result<(), Error> {
        call!(self, change, remove_pool, wire::RemovePoolRequest { name: name.to_owned() })
            .map(drop)
    }
}

/// The bytes of an exported catalog, as they arrive.
#[derive(Debug)]
pub struct CatalogExport(Streaming<wire::ExportCatalogResponse>);

impl CatalogExport {
    /// The next piece, or `None` after the last.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        Ok(self.0.message().await.map_err(Error::from_status)?.map(|message| message.data.into()))
    }
}

/// The reports of one job, a few each second. It follows the job from one coordinator to the next.
#[derive(Debug)]
pub struct Watch {
    client: Client,
    id: u64,
    stream: Option<Streaming<wire::Report>>,
}

impl Watch {
    /// The next report. Once the job has finished, this is always its final one.
    pub async fn next(&mut self) -> Result<Report, Error> {
        let deadline = Instant::now() + RECONNECT_TIME;
        loop {
            match self.receive().await {
                Ok(Some(report)) => return Ok(Report::from_wire(report)),
                Ok(None) if Instant::now() >= deadline => return Err(Error::protocol()),
                Err(error)
                    if Instant::now() >= deadline
                        || !matches!(
                            error.kind(),
                            ErrorKind::Unreachable | ErrorKind::Unavailable
                        ) =>
                {
                    return Err(error);
                }
                _ => tokio::time::sleep(RECONNECT_PAUSE).await,
            }
        }
    }

    /// Waits for the final report.
    pub async fn finished(mut self) -> Result<Report, Error> {
        loop {
            let report = self.next().await?;
            if report.state.is_finished() {
                return Ok(report);
            }
        }
    }

    async fn receive(&mut self) -> Result<Option<wire::Report>, Error> {
        let id = self.id;
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => call!(self.client, ask, watch_repair, wire::WatchRepairRequest { id })?,
        };
        let silent =
            |_| Error::new(ErrorKind::Unreachable, "the coordinator has stopped reporting");
        let report = tokio::time::timeout(SILENCE, stream.message()).await.map_err(silent)?;
        let report = report.map_err(Error::from_status)?;
        self.stream = report.is_some().then_some(stream);
        Ok(report)
    }
}
