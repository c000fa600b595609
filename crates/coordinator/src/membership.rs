//! The `Membership` service: admits nodes, and takes their heartbeats.

use std::sync::Arc;

use regrow_catalog::rows::{self, Duty};
use regrow_proto::membership_server::Membership;
use regrow_proto::{HeartbeatRequest, HeartbeatResponse, invalid};
use regrow_types::{DiskId, Invalid, NodeName, SessionId, tidy};
use tonic::{Request, Response, Status};

use crate::context::Context;
use crate::decide::Space;
use crate::decide::admission::{Admission, admit};
use crate::decide::disk::Condition;
use crate::error::{Error, Result};
use crate::members::{Heartbeat, View};
use crate::reach;

pub struct Service(pub Arc<Context>);

#[tonic::async_trait]
impl Membership for Service {
    async fn heartbeat(
        &self,
        request: Request<HeartbeatRequest>,
    ) -> std::result::Result<Response<HeartbeatResponse>, Status> {
        let context = self.0.clone();
        let source = request.remote_addr();
        let mut heartbeat = parse(request.into_inner()).map_err(invalid)?;
        if let Some(source) = source {
            heartbeat.url = heartbeat.url.with_wildcard_as(source.ip());
        }
        let standing = context.standing();
        // A later epoch is either news from the catalog, or the work of a coordinator on another.
        let ahead = heartbeat.seen.is_some_and(|seen| {
            seen.cluster == standing.cluster.id && seen.epoch > standing.fence.epoch
        });
        let mut admitted = standing.cluster.needs_recovery.is_none()
            && context.members.hear_again(&heartbeat)
            && !ahead;
        if !admitted && !heartbeat.leaving {
            // A task of its own, so that it finishes even if the node stops waiting.
            let admission = tokio::spawn(receive(context.clone(), heartbeat));
            admitted = admission.await.map_err(|error| Status::internal(error.to_string()))??;
        }
        let interval_ms = context.members.timing.heartbeat_interval().as_millis() as u32;
        Ok(Response::new(HeartbeatResponse {
            fence: admitted.then(|| context.standing().fence.into()),
            interval_ms,
        }))
    }
}

fn parse(request: HeartbeatRequest) -> std::result::Result<Heartbeat, Invalid> {
    let HeartbeatRequest {
        used_bytes,
        free_bytes,
        reserved_bytes,
        capacity_bytes,
        findings,
        leaving,
        inodes,
        free_inodes,
        ..
    } = request;
    let problem = reach::problem_text(&request.problem);
    let condition = match problem {
        None => Condition::Up,
        Some(_) if request.unreadable => Condition::Unreadable,
        Some(_) => Condition::Failing,
    };
    Ok(Heartbeat {
        name: request.name.parse()?,
        disk: DiskId::from_slice(&request.disk)?,
        session: SessionId::from_slice(&request.session)?,
        url: request.url.parse()?,
        zone: request.zone.parse()?,
        seen: request.seen.map(TryInto::try_into).transpose()?,
        space: Space {
            used_bytes,
            free_bytes,
            reserved_bytes,
            capacity_bytes,
            inodes,
            free_inodes,
        },
        findings,
        leaving,
        condition,
        problem,
    })
}

/// A name may have been stored with a carriage return or quotes, which a node no longer sends. A new
/// disk must take the place of the old all the same.
fn stored_name(view: &View, heartbeat: &Heartbeat) -> NodeName {
    let is_alike = |row: &&rows::Node| {
        row.duty != Duty::Forgotten && tidy(row.name.as_str()) == tidy(heartbeat.name.as_str())
    };
    let alike = view.rows.values().filter(is_alike);
    let closest = alike.max_by_key(|row| (row.disk == heartbeat.disk, row.name == heartbeat.name));
    closest.map_or(&heartbeat.name, |row| &row.name).clone()
}

/// Deals with a node that is not yet admitted. Returns whether it now is.
async fn receive(context: Arc<Context>, mut heartbeat: Heartbeat) -> Result<bool> {
    heartbeat.name = stored_name(&context.members.view(), &heartbeat);
    let outcome = examine(&context, &heartbeat).await;
    match &outcome {
        Ok(true) => context.members.admit(&heartbeat),
        Ok(false) if context.members.receive_visitor(&heartbeat, None) => {
            tracing::warn!(node = %heartbeat.name, "a node waits for `regrow recover`")
        }
        Err(error @ (Error::Precondition(_) | Error::Unavailable(_)))
            if context.members.receive_visitor(&heartbeat, Some(error.to_string())) =>
        {
            tracing::warn!(node = %heartbeat.name, cause = %error, "refused a node");
        }
        _ => {}
    }
    outcome
}

async fn examine(context: &Context, heartbeat: &Heartbeat) -> Result<bool> {
    let catalog = &context.catalog;
    let standing = context.standing();
    let view = context.members.view();
    // The fixed baseline is for nodes that this process has not yet told of anything later.
    let fixed = context.baseline.lock().filter(|_| !context.members.was_admitted(heartbeat.disk));
    let baseline = match fixed {
        Some(baseline) => baseline,
        None => catalog.progress().await?,
    };
    let unused = view.roster.0.len() < standing.widest() && catalog.is_blank().await?;
    // Read last, since a recovery on another coordinator changes the id before it adds anything.
    let cluster = catalog.cluster().await?.unwrap_or_else(|| standing.cluster.clone());
    match admit(heartbeat.seen, &cluster, baseline, &catalog.gaps().await?, unused) {
        Admission::Welcome => {}
        Admission::AwaitRecovery => return Ok(false),
        Admission::CatalogIsBehind => {
            // Fenced, since the verdict is void after a recovery. The node will ask again.
            catalog
                .fenced(standing.term)
                .demand_recovery(&format!(
                    "it is an old copy, since node {} has seen later changes",
                    heartbeat.name
                ))
                .await?;
            context.refresh().await?;
            return Ok(false);
        }
        Admission::Foreign => {
            let theirs = heartbeat.seen.unwrap_or_default().cluster;
            return Err(Error::Precondition(format!(
                "it belongs to another cluster, {theirs}, and this is cluster {}. Check --coordinator, or start it on an empty directory",
                cluster.id
            )));
        }
    }

    let known = view.rows.get(&heartbeat.disk);
    let is_forgotten = known.is_some_and(|row| row.duty == Duty::Forgotten);
    if is_forgotten && !may_be_needed(context, heartbeat).await? {
        return Err(Error::Precondition(
            "it was removed with `regrow forget`. To use it again, start it on an empty directory"
                .to_owned(),
        ));
    }
    // A leader of the first release would delete its files.
    if is_forgotten && standing.leading().is_none() {
        return Err(Error::Unavailable(
            "it was forgotten, and only the leader can let it in again".to_owned(),
        ));
    }
    let url = heartbeat.url.to_string();
    let rival = view
        .rows
        .values()
        .find(|row| row.name == heartbeat.name && row.is_current() && row.url != url);
    if let Some(rival) = rival
        && reach::identify(&context.dialer, &rival.url.parse()?)
            .await
            .is_ok_and(|answer| answer.disk == rival.disk && answer.session != heartbeat.session)
    {
        return Err(Error::Precondition(format!(
            "a live node at {} is already named {}. Stop that one, or choose another --name",
            rival.url, rival.name
        )));
    }
    let unreachable = |cause: &str| {
        let problem = reach::unreachable(&heartbeat.url, cause);
        Error::Unavailable(format!("{problem}. Check --listen and --advertise"))
    };
    let answer = reach::identify(&context.dialer, &heartbeat.url).await;
    let answer = answer.map_err(|cause| unreachable(&cause))?;
    if (answer.disk, answer.session) != (heartbeat.disk, heartbeat.session) {
        return Err(unreachable("another node answers there"));
    }

    catalog.release_baseline().await?;
    // It has been in the cluster, and the catalog has no row of it: a recovery went on without it.
    if known.is_none() && heartbeat.seen.is_some() && !is_listed(context, heartbeat.disk).await? {
        catalog.set_unread(heartbeat.disk, true).await?;
    }
    if is_forgotten {
        catalog.set_duty(heartbeat.disk, &[Duty::Forgotten], Duty::Draining).await?;
    }
    if !known.is_some_and(|row| row.url == url && row.zone == heartbeat.zone && row.is_current()) {
        catalog.admit_node(&heartbeat.row()).await?;
        context.refresh().await?;
    }
    Ok(true)
}

/// Whether a forgotten disk may be all that can bring an object back. It returns closed, and must
/// not take its name from a disk that is only late.
async fn may_be_needed(context: &Context, heartbeat: &Heartbeat) -> Result<bool> {
    context.warm_up().await;
    let view = context.members.view();
    let is_name_free = view.roster.named(&heartbeat.name).all(|node| node.state.given_up);
    Ok(is_name_free && context.surveyor.summary(context).await?.has_unavailable())
}

/// Asks the catalog, since another coordinator may have admitted the disk a moment ago.
async fn is_listed(context: &Context, disk: DiskId) -> Result<bool> {
    Ok(context.catalog.nodes().await?.iter().any(|node| node.row.disk == disk))
}
