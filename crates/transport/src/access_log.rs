//! The access log: one line of JSON for each request of a client.
//!
//! A thread of its own writes the file, so that a slow disk holds up no request.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde_json::{Map, Value, json};

use crate::SetupError;

/// While more lines than this wait for the disk, further ones are dropped and counted.
const WAITING_LINES: usize = 16 << 10;
const FLUSH_TIME: Duration = Duration::from_secs(2);

tokio::task_local! {
    static CURRENT: Access;
}

/// The default writes nothing.
#[derive(Clone, Default)]
pub struct AccessLog(Option<(SyncSender<Order>, Arc<State>)>);

struct State {
    path: PathBuf,
    /// Both since the file was last opened.
    dropped_lines: AtomicU64,
    failure: Mutex<Option<String>>,
}

enum Order {
    Write(String),
    Reopen,
    Confirm(SyncSender<()>),
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o640).open(path)
}

impl AccessLog {
    pub fn open(path: &Path) -> Result<Self, SetupError> {
        let file = open(path).map_err(|error| {
            SetupError(format!("cannot write the access log {}: {error}", path.display()))
        })?;
        let state = State { path: path.to_owned(), dropped_lines: 0.into(), failure: None.into() };
        let (state, (orders, queue)) = (Arc::new(state), mpsc::sync_channel(WAITING_LINES));
        let own = state.clone();
        std::thread::spawn(move || own.keep_writing(file, queue));
        Ok(Self(Some((orders, state))))
    }

    /// For a file that has been moved away. It may block.
    pub fn reopen(&self) {
        self.0.as_ref().map(|(orders, _)| orders.send(Order::Reopen));
        self.flush();
    }

    /// Waits a moment for the lines so far to be written.
    pub fn flush(&self) {
        let (done, confirmation) = mpsc::sync_channel(1);
        self.0.as_ref().map(|(orders, _)| orders.try_send(Order::Confirm(done)).is_ok());
        confirmation.recv_timeout(FLUSH_TIME).ok();
    }

    /// As a sentence for the operator.
    pub fn fault(&self) -> Option<String> {
        let State { path, dropped_lines, failure } = &*self.0.as_ref()?.1;
        let (count, failure) = (dropped_lines.load(Ordering::Relaxed), failure.lock().clone());
        let cause = failure.or_else(|| (count > 0).then(|| "its disk is too slow".to_owned()))?;
        let path = path.display();
        Some(format!(
            "the access log {path} lacks {count} lines, since {cause}. Mend that, and reload"
        ))
    }

    pub fn begin(&self, protocol: &str, client: Option<SocketAddr>) -> Access {
        Access(self.0.as_ref().map(|_| {
            let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
            let fields = [
                ("time", json!(time)),
                ("protocol", json!(protocol)),
                ("client", json!(client.map(|address| address.to_string()))),
                ("who", Value::Null),
                ("operation", Value::Null),
                ("pool", Value::Null),
                ("key", Value::Null),
                ("status", Value::Null),
                ("result", json!("Abandoned")),
            ];
            let fields =
                Map::from_iter(fields.map(|(name, value)| (name.to_owned(), value))).into();
            let (received_bytes, sent_bytes) = Default::default();
            Arc::new(Line {
                log: self.clone(),
                started: Instant::now(),
                fields,
                received_bytes,
                sent_bytes,
            })
        }))
    }
}

impl State {
    fn keep_writing(&self, mut file: File, queue: Receiver<Order>) {
        let fail = |cause: String| {
            if self.failure.lock().replace(cause.clone()).is_none() {
                tracing::error!(%cause, "a fault in the access log");
            }
        };
        // A write that has failed may have left half a line.
        let mut is_torn = false;
        for order in queue {
            match order {
                Order::Write(line) => {
                    let line = if is_torn { format!("\n{line}") } else { line };
                    let outcome = file.write_all(line.as_bytes());
                    is_torn = outcome.is_err();
                    if let Err(error) = outcome {
                        self.dropped_lines.fetch_add(1, Ordering::Relaxed);
                        fail(format!("a write has failed: {error}"));
                    }
                }
                Order::Reopen => match open(&self.path) {
                    Ok(new) => {
                        file = new;
                        self.dropped_lines.store(0, Ordering::Relaxed);
                        *self.failure.lock() = None;
                    }
                    Err(error) => fail(format!(
                        "it cannot be opened again, and the old file gets them: {error}"
                    )),
                },
                Order::Confirm(done) => drop(done),
            }
        }
    }
}

/// What is known of one request. Its line is written when the last clone is dropped.
#[derive(Clone, Default)]
pub struct Access(Option<Arc<Line>>);

struct Line {
    log: AccessLog,
    started: Instant,
    fields: Mutex<Map<String, Value>>,
    received_bytes: AtomicU64,
    sent_bytes: AtomicU64,
}

impl Access {
    /// That of the gRPC call which this task is answering.
    pub fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_default()
    }

    pub(crate) fn scope<F: Future>(&self, answer: F) -> impl Future<Output = F::Output> + use<F> {
        CURRENT.scope(self.clone(), answer)
    }

    pub fn is_logged(&self) -> bool {
        self.0.is_some()
    }

    /// `value` must hold no secret.
    pub fn set(&self, name: &str, value: impl Into<Value>) {
        self.0.as_ref().map(|line| line.fields.lock().insert(name.to_owned(), value.into()));
    }

    pub fn count_received(&self, bytes: usize) {
        self.0.as_ref().map(|line| line.received_bytes.fetch_add(bytes as u64, Ordering::Relaxed));
    }

    pub fn count_sent(&self, bytes: usize) {
        self.0.as_ref().map(|line| line.sent_bytes.fetch_add(bytes as u64, Ordering::Relaxed));
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let Some((orders, state)) = &self.log.0 else { return };
        let mut fields = Value::Object(std::mem::take(self.fields.get_mut()));
        fields["received_bytes"] = json!(self.received_bytes.get_mut());
        fields["sent_bytes"] = json!(self.sent_bytes.get_mut());
        fields["seconds"] = json!(self.started.elapsed().as_micros() as f64 / 1e6);
        if orders.try_send(Order::Write(printable(&fields.to_string()))).is_err() {
            state.dropped_lines.fetch_add(1, Ordering::Relaxed);
        }
    }
}

/// The same JSON in ASCII, and with a line feed, so that no key can steer a terminal.
fn printable(json: &str) -> String {
    let mut line = String::with_capacity(json.len() + 1);
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ ..0x7f) => line.push(byte.into()),
            _ => line += &format!("\\u{unit:04x}"),
        }
    }
    line + "\n"
}
