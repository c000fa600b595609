//! The `Membership` service, which takes the nodes' heartbeats.

use std::sync::Arc;

use regrow_cluster::disk::Condition;
use regrow_cluster::{FileSystem, Heartbeat, Space};
use regrow_proto::membership_server::Membership;
use regrow_proto::{HeartbeatRequest, HeartbeatResponse, invalid};
use regrow_segment::Level;
use regrow_types::{DiskId, Invalid, SessionId};
use tonic::Request;

use super::answer::{Answer, answer};
use crate::parts::Parts;

/// The most that is kept of each sentence of a node.
const SENTENCE_CHARACTERS: usize = 400;
const MOST_WARNINGS: usize = 4;

pub struct MembershipService(pub Arc<Parts>);

#[tonic::async_trait]
impl Membership for MembershipService {
    async fn heartbeat(&self, request: Request<HeartbeatRequest>) -> Answer<HeartbeatResponse> {
        let source = request.remote_addr();
        let mut heartbeat = parse(request.into_inner()).map_err(invalid)?;
        if let Some(source) = source {
            heartbeat.url = heartbeat.url.with_wildcard_as(source.ip());
        }
        let interval_ms = self.0.cluster.tracker.timing().heartbeat_interval().as_millis() as u32;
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
    let file_system =
        FileSystem { id: request.file_system, free_bytes: request.file_system_free_bytes };
    let problem = sentence(&request.problem);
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
            file_system: (file_system.id != 0).then_some(file_system),
        },
        findings,
        leaving,
        condition,
        problem,
        warnings: request.warnings.iter().take(MOST_WARNINGS).flat_map(|it| sentence(it)).collect(),
    })
}

/// A node's words, as they may be shown.
fn sentence(words: &str) -> Option<String> {
    let shown = words.chars().take(SENTENCE_CHARACTERS);
    let text: String = shown.map(|c| if c.is_control() { ' ' } else { c }).collect();
    (!text.is_empty()).then_some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warnings_of_a_node_are_few_short_and_plain() {
        let request = HeartbeatRequest {
            name: "n1".to_owned(),
            disk: vec![1; 8],
            session: vec![1; 8],
            url: "127.0.0.1:1".to_owned(),
            warnings: vec![format!("a\n{}", "é".repeat(1000)); 100],
            ..HeartbeatRequest::default()
        };
        assert_eq!(parse(request).unwrap().warnings, vec![format!("a {}", "é".repeat(398)); 4]);
    }
}
