//! Has the target node carry out an order, and the wire form of orders and their outcomes.

use std::time::Duration;

use regrow_proto::rebuild_progress::{self as progress, FaultKind as WireKind};
use regrow_proto::rebuild_request::{self as request, Part};
use regrow_proto::{RebuildRequest, invalid, required};
use regrow_types::{DiskId, Printable};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::links::Links;
use crate::{
    Codecs, Failure, Fault, FaultKind, Holder, Level, Order, Outcome, Pace, Peer, PeerTraffic,
    Purpose,
};

/// Longer than any step of the node's own, so that its verdict arrives first.
const PROGRESS_TIMEOUT: Duration = Duration::from_secs(180);

const KINDS: [(FaultKind, WireKind); 6] = [
    (FaultKind::Unreachable, WireKind::Unreachable),
    (FaultKind::Slow, WireKind::Slow),
    (FaultKind::Missing, WireKind::Missing),
    (FaultKind::Damaged, WireKind::Damaged),
    (FaultKind::Full, WireKind::Full),
    (FaultKind::Refused, WireKind::Refused),
];

pub async fn rebuild_on_target(
    links: &Links,
    order: &Order,
    job: u64,
    pace: &dyn Pace,
    count: &(dyn Fn(PeerTraffic) + Sync),
) -> Outcome {
    let target = &order.targets[0];
    let follow = async {
        let (requests, receiver) = mpsc::channel(1);
        // A closed channel means that the call has ended, and the response says why.
        requests
            .send(RebuildRequest { part: Some(Part::Order(encode_order(order, job))) })
            .await
            .ok();
        let call =
            async { links.client(&target.peer)?.rebuild(ReceiverStream::new(receiver)).await };
        let mut responses = target.peer.wait(PROGRESS_TIMEOUT, call).await?.into_inner();
        while let Some(message) = target.peer.wait(PROGRESS_TIMEOUT, responses.message()).await? {
            message.traffic.into_iter().filter_map(decode_traffic).for_each(count);
            if let Some(outcome) = message.outcome {
                // Ending both directions in good order spares the connection a reset.
                drop(requests);
                target.peer.wait(PROGRESS_TIMEOUT, responses.message()).await.ok();
                return Ok(decode_outcome(outcome, order));
            }
            if pace.admit(message.wants_bytes).await.is_err() {
                return Ok(Outcome::Stopped);
            }
            requests
                .send(RebuildRequest { part: Some(Part::Proceed(request::Proceed {})) })
                .await
                .ok();
        }
        Err(Failure::new(FaultKind::Unreachable, "it ended the rebuild early"))
    };
    follow.await.unwrap_or_else(|failure| Outcome::BadTarget(target.fault(failure)))
}

fn encode_order(order: &Order, job: u64) -> request::Order {
    let encode = |Holder { peer, column }: &Holder| request::Holder {
        name: (&peer.name).into(),
        disk: peer.disk.0.to_vec(),
        url: peer.url.to_string(),
        zone: (&peer.zone).into(),
        column: Some((*column).into()),
        level: peer.level.0,
    };
    request::Order {
        fence: Some(order.fence.into()),
        job,
        segment: Some((*order.layout.description).clone().into()),
        sources: order.sources.iter().map(encode).collect(),
        targets: order.targets.iter().map(encode).collect(),
        decode: order.decode,
        patient: order.patient,
        elective: order.purpose != Purpose::Repair,
    }
}

pub fn decode_order(order: request::Order, codecs: &Codecs) -> Result<Order, Status> {
    let layout = codecs.layout(required(order.segment, "segment")?).map_err(invalid)?;
    let columns = layout.codec.code.n();
    let decode = |holder: request::Holder| {
        let peer = Peer::new(
            holder.name.parse().map_err(invalid)?,
            DiskId::from_slice(&holder.disk).map_err(invalid)?,
            holder.url.parse().map_err(invalid)?,
            holder.zone.parse().map_err(invalid)?,
            Level(holder.level),
        );
        let holder = Holder { peer, column: required(holder.column, "column")? };
        if holder.index() < columns {
            Ok(holder)
        } else {
            Err(invalid("the code has no such column"))
        }
    };
    if !(1..=columns).contains(&order.targets.len()) || order.sources.len() > columns {
        return Err(invalid(
            "an order needs a target, and names no more holders than there are columns",
        ));
    }
    Ok(Order {
        fence: required(order.fence, "fence")?,
        sources: order.sources.into_iter().map(decode).collect::<Result<_, _>>()?,
        targets: order.targets.into_iter().map(decode).collect::<Result<_, _>>()?,
        layout,
        decode: order.decode,
        patient: order.patient,
        purpose: if order.elective { Purpose::Put } else { Purpose::Repair },
    })
}

pub fn encode_traffic(traffic: PeerTraffic) -> progress::Traffic {
    let PeerTraffic {
        node,
        same_zone,
        payload_bytes,
        wire_bytes,
        disk_bytes,
        metadata_bytes,
        delivery_wire_bytes,
        disk_requests,
    } = traffic;
    progress::Traffic {
        node: (&node).into(),
        same_zone,
        payload_bytes,
        wire_bytes,
        disk_bytes,
        metadata_bytes,
        delivery_wire_bytes,
        disk_requests,
    }
}

fn decode_traffic(traffic: progress::Traffic) -> Option<PeerTraffic> {
    let progress::Traffic {
        node,
        same_zone,
        payload_bytes,
        wire_bytes,
        disk_bytes,
        metadata_bytes,
        delivery_wire_bytes,
        disk_requests,
    } = traffic;
    Some(PeerTraffic {
        node: node.parse().ok()?,
        same_zone,
        payload_bytes,
        wire_bytes,
        disk_bytes,
        metadata_bytes,
        delivery_wire_bytes,
        disk_requests,
    })
}

pub fn encode_outcome(outcome: Outcome) -> progress::Outcome {
    let encode = |fault: Fault| progress::Fault {
        column: fault.holder.column.index.into(),
        kind: KINDS
            .iter()
            .find(|(kind, _)| *kind == fault.kind)
            .map_or(WireKind::Refused, |(_, wire)| *wire)
            .into(),
        detail: fault.detail,
    };
    let mut message = progress::Outcome::default();
    match outcome {
        Outcome::Done { decoded } => message.decoded = decoded,
        Outcome::BadSources(faults) => {
            message.source_faults = faults.into_iter().map(encode).collect()
        }
        Outcome::BadTarget(fault) => message.target_faults = vec![encode(fault)],
        Outcome::Stopped => message.error = "the coordinator stopped answering".to_owned(),
        Outcome::Failed(error) => message.error = error,
    }
    message
}

fn decode_outcome(message: progress::Outcome, order: &Order) -> Outcome {
    let decode = |fault: &progress::Fault, holders: &[Holder]| {
        let holder = holders.iter().find(|holder| holder.index() == fault.column as usize)?;
        let kind = KINDS
            .iter()
            .find(|(_, wire)| *wire == fault.kind())
            .map_or(FaultKind::Refused, |(kind, _)| *kind);
        if kind == FaultKind::Slow {
            holder.peer.shun();
        }
        Some(holder.fault(Failure::new(kind, Printable(&fault.detail).to_string())))
    };
    let blamed = match (&message.source_faults[..], &message.target_faults[..]) {
        ([], []) if message.error.is_empty() => Some(Outcome::Done { decoded: message.decoded }),
        ([], []) => Some(Outcome::Failed(Printable(&message.error).to_string())),
        (_, [fault, ..]) => decode(fault, &order.targets).map(Outcome::BadTarget),
        (faults, []) => faults
            .iter()
            .map(|fault| decode(fault, &order.sources))
            .collect::<Option<_>>()
            .map(Outcome::BadSources),
    };
    blamed.unwrap_or_else(|| {
        Outcome::Failed("the target blamed a column that it was not given".to_owned())
    })
}
