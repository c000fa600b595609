//! The `Admin` service. Jobs go through the catalog, so any coordinator can take these calls.

mod export;
mod nodes;
mod pools;
pub mod report;
pub mod status;
mod strays;
mod warnings;

use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
pub use pools::pool_record;
use regrow_catalog::rows::Task;
use regrow_proto::admin_server::Admin;
use regrow_proto::{self as wire, RepairMethod};
use regrow_types::Invalid;
use tonic::{Request, Response, Status};
pub use warnings::unused_code_flag;

use crate::context::{Context, unix_ms};
use crate::error::{Error, Result};
use crate::recover;
use crate::service::{Answer, to_completion};

const WATCH_INTERVAL: Duration = Duration::from_millis(200);
/// The first looks come sooner, so that a short job is not reported late.
const FIRST_WATCH_INTERVAL: Duration = Duration::from_millis(10);
/// How long a cancel waits for the job to end, before it answers with the job still running.
const CANCEL_WAIT: Duration = Duration::from_secs(10);

fn answer<T>(outcome: Result<T>) -> Answer<T> {
    Ok(Response::new(outcome?))
}

pub struct Service {
    context: Arc<Context>,
    recovering: Arc<tokio::sync::Mutex<()>>,
    exporting: Arc<tokio::sync::Mutex<()>>,
}

impl Service {
    pub fn new(context: Arc<Context>) -> Self {
        Self { context, recovering: Arc::default(), exporting: Arc::default() }
    }

    async fn start(&self, task: Task) -> Result<wire::Report> {
        self.context.ready().await?;
        let job = self.context.catalog.queue_job(&task, false, unix_ms()).await?;
        self.context.queue_changed.notify_one();
        report::read(&self.context, job.id).await
    }

    async fn start_repair_job(&self, request: wire::StartRepairRequest) -> Result<wire::Report> {
        let method = RepairMethod::try_from(request.method)
            .map_err(|_| Invalid(format!("there is no repair method {}", request.method)))?;
        let mut node = None;
        let mut pool = None;
        if !request.node.is_empty() {
            node = Some(nodes::known(&self.context, &request.node).await?);
        }
        if !request.pool.is_empty() {
            pool = Some(self.context.pool(&request.pool).await?.id);
        }
        let decode = method == RepairMethod::Decode;
        if !request.drill {
            return self.start(Task::Repair { node, pool, decode }).await;
        }
        let node = node.ok_or_else(|| Invalid("a drill needs a node".to_owned()))?;
        self.start(Task::Drill {
            node,
            pool,
            decode,
            revision: self.context.catalog.revision().await?,
        })
        .await
    }

    async fn cancel(&self, id: u64) -> Result<wire::Report> {
        self.context.ready().await?;
        let mut last = report::read(&self.context, id).await?;
        self.context.catalog.request_cancel(id).await?;
        self.context.queue_changed.notify_one();
        let mut reports =
            watch(self.context.clone(), id).take_until(Box::pin(tokio::time::sleep(CANCEL_WAIT)));
        while let Some(report) = reports.try_next().await? {
            last = report;
        }
        Ok(last)
    }

    async fn steer(&self, request: wire::SteerRepairsRequest) -> Result<wire::Steering> {
        self.context.ready().await?;
        let steering =
            self.context.catalog.steer(request.paused, request.limit_bytes_per_second).await?;
        self.context.refresh().await?;
        Ok(report::steering(steering))
    }
}

fn watch(context: Arc<Context>, id: u64) -> BoxStream<'static, Result<wire::Report>> {
    let next = move |pause: Option<Duration>| {
        let context = context.clone();
        async move {
            let Some(pause) = pause else { return Ok::<_, Error>(None) };
            tokio::time::sleep(pause).await;
            let report = report::read(&context, id).await?;
            let running = !report::is_finished(&report);
            Ok(Some((
                report,
                running.then(|| (pause * 2).clamp(FIRST_WATCH_INTERVAL, WATCH_INTERVAL)),
            )))
        }
    };
    stream::try_unfold(Some(Duration::ZERO), next).boxed()
}

#[tonic::async_trait]
impl Admin for Service {
    type WatchRepairStream = BoxStream<'static, std::result::Result<wire::Report, Status>>;
    type ExportCatalogStream = export::Pieces;

    async fn get_status(&self, _: Request<wire::GetStatusRequest>) -> Answer<wire::ClusterStatus> {
        answer(status::status(&self.context).await)
    }

    async fn start_repair(
        &self,
        request: Request<wire::StartRepairRequest>,
    ) -> Answer<wire::Report> {
        answer(self.start_repair_job(request.into_inner()).await)
    }

    async fn start_scrub(&self, _: Request<wire::StartScrubRequest>) -> Answer<wire::Report> {
        answer(self.start(Task::Scrub).await)
    }

    async fn start_drain(&self, request: Request<wire::StartDrainRequest>) -> Answer<wire::Report> {
        let context = self.context.clone();
        to_completion(async move {
            report::read(&context, nodes::drain(&context, &request.get_ref().node).await?).await
        })
        .await
    }

    async fn start_rebalance(
        &self,
        _: Request<wire::StartRebalanceRequest>,
    ) -> Answer<wire::Report> {
        answer(self.start(Task::Rebalance).await)
    }

    async fn get_repair(&self, request: Request<wire::GetRepairRequest>) -> Answer<wire::Report> {
        answer(report::read(&self.context, request.get_ref().id).await)
    }

    async fn watch_repair(
        &self,
        request: Request<wire::WatchRepairRequest>,
    ) -> Answer<Self::WatchRepairStream> {
        Ok(Response::new(watch(self.context.clone(), request.get_ref().id).err_into().boxed()))
    }

    async fn list_repairs(
        &self,
        _: Request<wire::ListRepairsRequest>,
    ) -> Answer<wire::ListRepairsResponse> {
        answer(
            report::list(&self.context).await.map(|repairs| wire::ListRepairsResponse { repairs }),
        )
    }

    async fn cancel_repair(
        &self,
        request: Request<wire::CancelRepairRequest>,
    ) -> Answer<wire::Report> {
        answer(self.cancel(request.get_ref().id).await)
    }

    async fn steer_repairs(
        &self,
        request: Request<wire::SteerRepairsRequest>,
    ) -> Answer<wire::Steering> {
        answer(self.steer(request.into_inner()).await)
    }

    async fn forget_node(
        &self,
        request: Request<wire::ForgetNodeRequest>,
    ) -> Answer<wire::ForgetNodeResponse> {
        answer(
            nodes::forget(&self.context, &request.get_ref().node)
                .await
                .map(|()| wire::ForgetNodeResponse {}),
        )
    }

    async fn list_strays(
        &self,
        _: Request<wire::ListStraysRequest>,
    ) -> Answer<wire::ListStraysResponse> {
        answer(strays::list(&self.context).await)
    }

    async fn remove_strays(
        &self,
        request: Request<wire::RemoveStraysRequest>,
    ) -> Answer<wire::RemoveStraysResponse> {
        let _turn =
            self.recovering.try_lock().map_err(|_| Status::aborted("a recovery is running"))?;
        let wire::RemoveStraysRequest { node, force } = request.into_inner();
        answer(strays::remove(&self.context, &node, force).await)
    }

    async fn recover(
        &self,
        request: Request<wire::RecoverRequest>,
    ) -> Answer<wire::RecoverResponse> {
        let turn = self
            .recovering
            .clone()
            .try_lock_owned()
            .map_err(|_| Status::aborted("a recovery is running already"))?;
        let context = self.context.clone();
        to_completion(async move {
            let _turn = turn;
            recover::recover(&context, request.get_ref().strays).await
        })
        .await
    }

    async fn export_catalog(
        &self,
        _: Request<wire::ExportCatalogRequest>,
    ) -> Answer<export::Pieces> {
        let turn = self.exporting.clone().try_lock_owned();
        let turn = turn.map_err(|_| Status::aborted("an export is running already"))?;
        answer(export::export(self.context.clone(), turn).await)
    }

    async fn create_pool(&self, request: Request<wire::CreatePoolRequest>) -> Answer<wire::Pool> {
        to_completion(pools::create(self.context.clone(), request.into_inner())).await
    }

    async fn list_pools(
        &self,
        _: Request<wire::ListPoolsRequest>,
    ) -> Answer<wire::ListPoolsResponse> {
        answer(pools::list(&self.context).await)
    }

    async fn remove_pool(
        &self,
        request: Request<wire::RemovePoolRequest>,
    ) -> Answer<wire::RemovePoolResponse> {
        to_completion(pools::remove(self.context.clone(), request.into_inner())).await
    }
}
