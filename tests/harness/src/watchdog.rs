//! Ends a run of tests in which one hangs, and shows what its daemons were doing.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::time::Duration;

use crate::process::end_of_log;

/// The seconds for which a cluster may exist. Without it there is no limit.
const VARIABLE: &str = "REGROW_TEST_SECONDS";

/// It watches until it is dropped.
pub(crate) struct Watchdog {
    _alive: Sender<()>,
}

impl Watchdog {
    /// `directory` has the logs.
    pub fn start(directory: PathBuf) -> Option<Self> {
        let seconds = std::env::var(VARIABLE).ok()?.parse().expect(VARIABLE);
        let test = std::thread::current().name().unwrap_or("a test").to_owned();
        let (_alive, dropped) = channel();
        std::thread::spawn(move || {
            if dropped.recv_timeout(Duration::from_secs(seconds)) == Err(RecvTimeoutError::Timeout)
            {
                give_up(&format!("{test} has not ended in {seconds} s"), &directory);
            }
        });
        Some(Self { _alive })
    }
}

/// The daemons end with their standard input.
fn give_up(reason: &str, directory: &Path) {
    use std::io::Write;
    let paths = std::fs::read_dir(directory).into_iter().flatten().flatten().map(|it| it.path());
    let logs = paths.filter(|path| path.extension().is_some_and(|it| it == "log"));
    let logs: String = logs.map(|path| end_of_log(&path)).collect();
    // Not with a macro, whose output the test runner would hold back.
    writeln!(std::io::stderr(), "{logs}{reason}").ok();
    std::process::exit(1);
}
