//! The `Admin` service.

use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use regrow_catalog::model::{PoolSettings, Versioning};
use regrow_catalog::rows::Task;
use regrow_cluster::{Cluster, Result, to_completion};
use regrow_codec::CodeSpec;
use regrow_maintenance::{Maintenance, NodeStrays, ObjectName, RecoveryReport};
use regrow_objects::Objects;
use regrow_proto as wire;
use regrow_proto::admin_server::Admin;
use regrow_types::Invalid;
use tokio::sync::Mutex;
use tonic::{Request, Response, Status};

use super::answer::{Answer, answer, noted};
use super::status_codes::to_status;
use super::{export, jobs};
use crate::parts::Parts;
use crate::status::{self, Reporter, natural_order};

pub struct AdminService {
    cluster: Arc<Cluster>,
    objects: Arc<Objects>,
    maintenance: Arc<Maintenance>,
    reporter: Arc<Reporter>,
    recovering: Arc<Mutex<()>>,
    exporting: Arc<Mutex<()>>,
}

impl AdminService {
    pub fn new(parts: &Parts, reporter: Arc<Reporter>) -> Self {
        Self {
            cluster: parts.cluster.clone(),
            objects: parts.objects.clone(),
            maintenance: parts.maintenance.clone(),
            reporter,
            recovering: Arc::default(),
            exporting: Arc::default(),
        }
    }

    async fn start(&self, task: Task) -> Result<wire::Report> {
        status::jobs::read(&self.cluster, self.maintenance.queue_job(&task).await?).await
    }
}

#[tonic::async_trait]
impl Admin for AdminService {
    async fn get_status(&self, _: Request<wire::GetStatusRequest>) -> Answer<wire::ClusterStatus> {
        answer(self.reporter.status().await)
    }

    async fn start_repair(
        &self,
        request: Request<wire::StartRepairRequest>,
    ) -> Answer<wire::Report> {
        let task =
            jobs::repair_task(&self.cluster, request.into_inner()).await.map_err(to_status)?;
        answer(self.start(task).await)
    }

    async fn start_scrub(&self, _: Request<wire::StartScrubRequest>) -> Answer<wire::Report> {
        answer(self.start(Task::Scrub).await)
    }

    async fn start_drain(&self, request: Request<wire::StartDrainRequest>) -> Answer<wire::Report> {
        let cluster = self.cluster.clone();
        let maintenance = self.maintenance.clone();
        let drain = async move {
            let name = cluster.node_named(&request.get_ref().node).await?;
            status::jobs::read(&cluster, maintenance.drain(&name).await?).await
        };
        answer(to_completion(drain).await)
    }

    async fn start_rebalance(
        &self,
        _: Request<wire::StartRebalanceRequest>,
    ) -> Answer<wire::Report> {
        answer(self.start(Task::Rebalance).await)
    }

    async fn start_compaction(
        &self,
        request: Request<wire::StartCompactionRequest>,
    ) -> Answer<wire::Report> {
        let force = request.get_ref().force;
        let turn = force.then(|| self.recovering.try_lock()).transpose();
        let _turn = turn.map_err(|_| Status::aborted("a recovery is running"))?;
        let id = self.maintenance.compact(force).await.map_err(to_status)?;
        answer(status::jobs::read(&self.cluster, id).await)
    }

    async fn get_repair(&self, request: Request<wire::GetRepairRequest>) -> Answer<wire::Report> {
        answer(status::jobs::read(&self.cluster, request.get_ref().id).await)
    }

    async fn watch_repair(
        &self,
        request: Request<wire::WatchRepairRequest>,
    ) -> Answer<BoxStream<'static, std::result::Result<wire::Report, Status>>> {
        let reports = jobs::watch(self.cluster.clone(), request.get_ref().id);
        Ok(Response::new(reports.map_err(to_status).boxed()))
    }

    async fn list_repairs(
        &self,
        _: Request<wire::ListRepairsRequest>,
    ) -> Answer<wire::ListRepairsResponse> {
        let repairs = status::jobs::list(&self.cluster).await;
        answer(repairs.map(|repairs| wire::ListRepairsResponse { repairs }))
    }

    async fn cancel_repair(
        &self,
        request: Request<wire::CancelRepairRequest>,
    ) -> Answer<wire::Report> {
        answer(jobs::cancel(&self.cluster, &self.maintenance, request.get_ref().id).await)
    }

    async fn steer_repairs(
        &self,
        request: Request<wire::SteerRepairsRequest>,
    ) -> Answer<wire::Steering> {
        let wire::SteerRepairsRequest { paused, limit_bytes_per_second } = request.into_inner();
        let steering = self.maintenance.steer(paused, limit_bytes_per_second).await;
        answer(steering.map(status::jobs::steering))
    }

    async fn forget_node(
        &self,
        request: Request<wire::ForgetNodeRequest>,
    ) -> Answer<wire::ForgetNodeResponse> {
        answer(
            self.maintenance
                .forget(&request.get_ref().node)
                .await
                .map(|()| wire::ForgetNodeResponse {}),
        )
    }

    async fn list_strays(
        &self,
        _: Request<wire::ListStraysRequest>,
    ) -> Answer<wire::ListStraysResponse> {
        let mut nodes = self.maintenance.list_strays().await.map_err(to_status)?;
        nodes.sort_by_cached_key(|strays| natural_order(strays.node.as_str()));
        Ok(Response::new(wire::ListStraysResponse {
            nodes: nodes.iter().map(node_strays).collect(),
        }))
    }

    async fn remove_strays(
        &self,
        request: Request<wire::RemoveStraysRequest>,
    ) -> Answer<wire::RemoveStraysResponse> {
        let _turn =
            self.recovering.try_lock().map_err(|_| Status::aborted("a recovery is running"))?;
        let wire::RemoveStraysRequest { node, force } = request.into_inner();
        let name = self.cluster.node_named(&node).await.map_err(to_status)?;
        let files = self.maintenance.remove_strays(&name, force).await;
        answer(files.map(|files| wire::RemoveStraysResponse { files }))
    }

    async fn recover(
        &self,
        request: Request<wire::RecoverRequest>,
    ) -> Answer<wire::RecoverResponse> {
        let turn = self.recovering.clone().try_lock_owned();
        let turn = turn.map_err(|_| Status::aborted("a recovery is running already"))?;
        let maintenance = self.maintenance.clone();
        let recover = async move {
            let _turn = turn;
            maintenance.recover(request.get_ref().strays).await
        };
        answer(to_completion(recover).await.map(recovery))
    }

    async fn export_catalog(
        &self,
        _: Request<wire::ExportCatalogRequest>,
    ) -> Answer<export::Pieces> {
        let turn = self.exporting.clone().try_lock_owned();
        let turn = turn.map_err(|_| Status::aborted("an export is running already"))?;
        answer(export::export(&self.cluster, self.reporter.data.clone(), turn).await)
    }

    async fn create_pool(&self, request: Request<wire::CreatePoolRequest>) -> Answer<wire::Pool> {
        let wire::CreatePoolRequest { name, code, options } = request.into_inner();
        let create = async {
            let name = noted(name.parse()?);
            let code = code.parse::<CodeSpec>().map_err(|error| Invalid(error.to_string()))?;
            let mut model = PoolSettings::default();
            protect(options)?(&mut model);
            self.objects.clone().create_pool(name.clone(), Some(code), model).await?;
            self.reporter.pool(&name).await
        };
        answer(create.await)
    }

    async fn set_pool(&self, request: Request<wire::SetPoolRequest>) -> Answer<wire::Pool> {
        let wire::SetPoolRequest { name, options } = request.into_inner();
        let set = async {
            let name = noted(name.parse()?);
            self.objects.change_pool(&name, &protect(options)?).await?;
            self.reporter.pool(&name).await
        };
        answer(set.await)
    }

    async fn start_rekey(&self, _: Request<wire::StartRekeyRequest>) -> Answer<wire::Report> {
        self.objects.keyring.first_master().map_err(to_status)?;
        answer(self.start(Task::Rekey).await)
    }

    async fn start_recode(
        &self,
        request: Request<wire::StartRecodeRequest>,
    ) -> Answer<wire::Report> {
        let wire::StartRecodeRequest { pool, code } = request.into_inner();
        let pool = noted(pool.parse().map_err(wire::invalid)?);
        let (objects, maintenance) = (self.objects.clone(), self.maintenance.clone());
        let start = async move {
            let code = code.parse::<CodeSpec>().map_err(|error| Invalid(error.to_string()))?;
            let pool = objects.set_code(pool, code).await?;
            maintenance.queue_job(&Task::Recode { pool }).await
        };
        let id = to_completion(start).await.map_err(to_status)?;
        answer(status::jobs::read(&self.cluster, id).await)
    }

    async fn list_pools(
        &self,
        _: Request<wire::ListPoolsRequest>,
    ) -> Answer<wire::ListPoolsResponse> {
        answer(self.reporter.pools().await.map(|pools| wire::ListPoolsResponse { pools }))
    }

    async fn remove_pool(
        &self,
        request: Request<wire::RemovePoolRequest>,
    ) -> Answer<wire::RemovePoolResponse> {
        let name = noted(request.get_ref().name.parse().map_err(wire::invalid)?);
        answer(self.objects.clone().remove_pool(name).await.map(|()| wire::RemovePoolResponse {}))
    }
}

/// What `options` do to the settings of a pool.
fn protect(options: Option<wire::PoolOptions>) -> Result<impl Fn(&mut PoolSettings) + Sync> {
    let wire::PoolOptions { versioning, quota_bytes, encrypt } = options.unwrap_or_default();
    let versioning = match wire::Versioning::try_from(versioning) {
        Ok(wire::Versioning::Unspecified) => None,
        Ok(wire::Versioning::Off) => Some(Versioning::Off),
        Ok(wire::Versioning::On) => Some(Versioning::On),
        Ok(wire::Versioning::Suspended) => Some(Versioning::Suspended),
        Err(_) => {
            return Err(Invalid(format!("there is no kind of versioning {versioning}")).into());
        }
    };
    Ok(move |PoolSettings { protection, .. }: &mut PoolSettings| {
        protection.versioning = versioning.unwrap_or(protection.versioning);
        protection.encrypts = encrypt.unwrap_or(protection.encrypts);
        protection.quota_bytes = quota_bytes.or(protection.quota_bytes).filter(|&bytes| bytes > 0);
    })
}

fn object_name(name: &ObjectName) -> wire::ObjectName {
    wire::ObjectName {
        pool: name.pool.as_ref().map(Into::into).unwrap_or_default(),
        key: (&name.key).into(),
    }
}

fn node_strays(strays: &NodeStrays) -> wire::NodeStrays {
    wire::NodeStrays {
        node: (&strays.node).into(),
        columns: strays.columns,
        records: strays.records,
        objects: strays.objects.iter().map(object_name).collect(),
        awaits_recovery: strays.awaits_recovery,
    }
}

fn recovery(report: RecoveryReport) -> wire::RecoverResponse {
    wire::RecoverResponse {
        nodes: report.nodes.iter().map(Into::into).collect(),
        pools: report.pools,
        objects: report.objects,
        objects_lost: report.objects_lost,
        lost_objects: report.lost_objects.iter().map(object_name).collect(),
        degraded_segments: report.degraded_segments,
        damaged_files: report.damaged_files,
        unexplained_columns: report.unexplained_columns,
        unexplained_records: report.unexplained_records,
        problems: report.problems,
        notes: report.notes,
    }
}
