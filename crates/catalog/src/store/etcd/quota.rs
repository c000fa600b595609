//! Tells how near etcd is to its quota, from each member's metrics.
//!
//! Its `Status` call will not do: before 3.6 that lacks the quota, and some releases keep it for root.

use std::error::Error;
use std::sync::Arc;

use bytesize::ByteSize;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::members::CALL_TIMEOUT;
use crate::store::EtcdConfig;
use crate::store::tls::client_config;

const NEAR_SHARE: f64 = 0.8;
const METRICS_BYTES: u64 = 8 << 20;

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

/// One member that reaches its quota stops them all.
pub async fn warning(members: &[String], config: &EtcdConfig) -> Option<String> {
    for member in members {
        let metrics = tokio::time::timeout(CALL_TIMEOUT, read_metrics(member, config)).await;
        match metrics.unwrap_or_else(|late| Err(late.into())) {
            Ok(metrics) => {
                if let Some(warning) = judge(member, &metrics) {
                    return Some(warning);
                }
            }
            Err(error) => tracing::debug!(member, %error, "cannot read the metrics of etcd"),
        }
    }
    None
}

fn judge(member: &str, metrics: &str) -> Option<String> {
    let gauge = |name: &str| -> Option<f64> {
        metrics.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
    };
    // A quota below zero is none.
    let quota = gauge("etcd_server_quota_backend_bytes").filter(|&quota| quota > 0.0)?;
    let file = gauge("etcd_mvcc_db_total_size_in_bytes")?;
    let in_use = gauge("etcd_mvcc_db_total_size_in_use_in_bytes").unwrap_or(file);
    let advice = if in_use < NEAR_SHARE * quota {
        "Run `etcdctl defrag`, or raise its --quota-backend-bytes"
    } else {
        "Raise its --quota-backend-bytes"
    };
    (file >= NEAR_SHARE * quota).then(|| {
        format!(
            "etcd at {member} has filled {:.0}% of its quota of {}, at which it refuses all changes. {advice}",
            100.0 * file / quota,
            ByteSize(quota as u64)
        )
    })
}

async fn read_metrics(member: &str, config: &EtcdConfig) -> Outcome<String> {
    let socket = TcpStream::connect(member).await?;
    let Some(ca) = &config.ca else { return exchange(socket, member).await };
    let host = member.rsplit_once(':').map_or(member, |(host, _)| host.trim_matches(['[', ']']));
    let connector = TlsConnector::from(Arc::new(client_config(ca, config.identity.as_ref())?));
    exchange(connector.connect(host.to_owned().try_into()?, socket).await?, member).await
}

/// In HTTP/1.0 the answer comes as plain text, and ends with the connection.
async fn exchange(mut stream: impl AsyncRead + AsyncWrite + Unpin, host: &str) -> Outcome<String> {
    stream.write_all(format!("GET /metrics HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes()).await?;
    stream.flush().await?;
    let mut answer = String::new();
    stream.take(METRICS_BYTES).read_to_string(&mut answer).await?;
    Ok(answer)
}
