//! Calls the nodes, to learn whether this coordinator can reach them. A heartbeat shows only that
//! they can reach it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use regrow_proto::IdentifyRequest;
use regrow_proto::storage_node_client::StorageNodeClient;
use regrow_transport::{ByteCounter, Dialer, Url, cause};
use regrow_types::{DiskId, SessionId};
use tokio::task::JoinSet;

use crate::context::Context;
use crate::error::Error;

const CALL_INTERVAL: Duration = Duration::from_secs(1);
const CALL_TIMEOUT: Duration = Duration::from_millis(2500);
/// A node that is asked to try its disk gets longer.
const PROBE_TIMEOUT: Duration = Duration::from_secs(15);
/// A firewall may pass old connections and refuse new ones, so a connection is used only this long.
const LINE_TIME: Duration = Duration::from_secs(5);
/// In a large cluster it is used longer, so that at most 20 are opened in a second.
const LINE_TIME_PER_NODE: Duration = Duration::from_millis(50);

/// Who answered a call.
pub struct Answer {
    pub disk: DiskId,
    pub session: SessionId,
    /// What is wrong with its disk.
    pub problem: Option<String>,
}

/// A connection that carries nothing else, so that no transfer can hold up its calls.
pub struct Line {
    client: StorageNodeClient<regrow_transport::Channel>,
    opened: Instant,
}

impl Line {
    pub fn open(dialer: &Dialer, url: &Url) -> Result<Self, String> {
        let channel = dialer.channel(url, ByteCounter::default());
        let channel = channel.map_err(|error| error.to_string())?;
        Ok(Self { client: StorageNodeClient::new(channel), opened: Instant::now() })
    }

    pub async fn identify(&mut self) -> Result<Answer, String> {
        self.call(IdentifyRequest { probe: false }, CALL_TIMEOUT).await
    }

    /// As `identify`, and has the node try its disk.
    pub async fn probe(&mut self) -> Result<Answer, String> {
        self.identify().await?;
        self.call(IdentifyRequest { probe: true }, PROBE_TIMEOUT).await
    }

    async fn call(&mut self, request: IdentifyRequest, limit: Duration) -> Result<Answer, String> {
        let answer = tokio::time::timeout(limit, self.client.identify(request)).await;
        let answer = answer.map_err(|_| "no answer".to_owned())?;
        let answer = answer.map_err(|status| cause(&status))?.into_inner();
        Ok(Answer {
            disk: DiskId::from_slice(&answer.disk).map_err(|error| error.0)?,
            session: SessionId::from_slice(&answer.session).map_err(|error| error.0)?,
            problem: problem_text(&answer.problem),
        })
    }
}

/// A node's words about its disk, as they may be shown.
pub fn problem_text(words: &str) -> Option<String> {
    const MOST_CHARACTERS: usize = 400;
    let shown = words.chars().take(MOST_CHARACTERS);
    let text: String = shown.map(|c| if c.is_control() { ' ' } else { c }).collect();
    (!text.is_empty()).then_some(text)
}

pub async fn identify(dialer: &Dialer, url: &Url) -> Result<Answer, String> {
    Line::open(dialer, url)?.identify().await
}

/// Calls each node that sends heartbeats, about once a second.
pub async fn keep_calling(context: Arc<Context>) -> Error {
    let mut callers = JoinSet::new();
    let mut running = HashMap::new();
    loop {
        while let Some(ended) = callers.try_join_next_with_id() {
            match ended {
                Ok((id, ())) => running.retain(|_, caller| *caller != id),
                Err(panic) => return Error::Corrupt(panic.to_string()),
            }
        }
        for &disk in context.members.view().peers.keys() {
            let start = || callers.spawn(call_while_heard(context.clone(), disk)).id();
            running.entry(disk).or_insert_with(start);
        }
        tokio::time::sleep(CALL_INTERVAL / 4).await;
    }
}

/// Goes on until the disk's name is another's. It does not call a node that is silent.
async fn call_while_heard(context: Arc<Context>, disk: DiskId) {
    let mut line: Option<Line> = None;
    loop {
        tokio::time::sleep(CALL_INTERVAL).await;
        let view = context.members.view();
        if !view.rows.get(&disk).is_some_and(|row| row.is_current()) {
            return;
        }
        let line_time = LINE_TIME.max(LINE_TIME_PER_NODE * view.peers.len() as u32);
        let young = line.take().filter(|line| line.opened.elapsed() < line_time);
        let Some(url) = context.members.address_if_heard(disk) else { continue };
        let call = async {
            let mut used = young.map_or_else(|| Line::open(&context.dialer, &url), Ok)?;
            if used.identify().await?.disk != disk {
                return Err("another node answers there".to_owned());
            }
            line = Some(used);
            Ok(())
        };
        let outcome = call.await.map_err(|cause| unreachable(&url, &cause));
        context.members.note_call(disk, outcome);
    }
}

pub fn unreachable(url: &Url, cause: &str) -> String {
    format!("the coordinator cannot reach it at {url}: {cause}")
}
