//! The `Membership` service, which takes the nodes' heartbeats.

use std::sync::Arc;

use regrow_cluster::disk::Condition;
use regrow_cluster::{Heartbeat, Space};
use regrow_proto::membership_server::Membership;
use regrow_proto::{HeartbeatRequest, HeartbeatResponse, invalid};
use regrow_segment::Level;
use regrow_types::{DiskId, Invalid, SessionId};
use tonic::Request;

use super::answer::{Answer, answer};
use crate::parts::Parts;

/// The most that is kept of what a node says about its disk.
const PROBLEM_CHARACTERS: usize = 400;

pub struct MembershipService(pub Arc<Parts>);

#[tonic::async_trait]
impl Membership for MembershipService {
    async fn heartbeat(&self, request: Request<HeartbeatRequest>) -> Answer<HeartbeatResponse> {
        let source = request.remote_addr();
        let mut heartbeat = parse(request.into_inner()).map_err(invalid)?;
        if let Some(source) = source {
            heartbeat.url = heartbeat.url.with_wildcard_as(source.ip());
        }
        let interval_ms = self.0.cluster.tracker.timing.heartbeat_interval().as_millis() as u32;
        let fence = self.0.hear(heartbeat).await;
        answer(fence.map(|fence| HeartbeatResponse { fence: fence.map(Into::into), interval_ms }))
    }
}

fn parse(request: HeartbeatRequest) -> Result<Heartbeat, Invalid> {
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
    let problem = problem_text(&request.problem);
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
        level: Level(request.level),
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

/// A node's words about its disk, as they may be shown.
fn problem_text(words: &str) -> Option<String> {
    let shown = words.chars().take(PROBLEM_CHARACTERS);
    let text: String = shown.map(|c| if c.is_control() { ' ' } else { c }).collect();
    (!text.is_empty()).then_some(text)
}
