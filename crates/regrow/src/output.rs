//! What reaches the terminal: documents on standard output, and all else on standard error.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use comfy_table::{Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use regrow_types::Printable;
use serde::Serialize;

/// The command was stopped by a signal.
#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub struct Interrupted;

pub fn print(text: impl Display) -> Result<()> {
    let mut stdout = io::stdout().lock();
    text.to_string().split('\n').try_for_each(|line| writeln!(stdout, "{}", line.trim_end()))?;
    Ok(stdout.flush()?)
}

pub fn print_json(document: &impl Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(document)?)
}

/// Prints `document` for a program, or what `describe` makes of it for a person.
pub fn show<T: Serialize, D: Display>(
    json: bool,
    document: &T,
    describe: impl FnOnce(&T) -> D,
) -> Result<()> {
    if json { print_json(document) } else { print(describe(document)) }
}

/// Says something that is no part of the command's result.
pub fn note(text: impl Display) {
    writeln!(io::stderr(), "{text}").ok();
}

pub fn warn(text: impl Display) {
    note(format_args!("warning: {text}"));
}

/// Whether a person reads all that the command says, and no script takes its result.
pub fn is_interactive() -> bool {
    io::stdout().is_terminal() && io::stderr().is_terminal()
}

pub fn fail(error: anyhow::Error) -> ExitCode {
    // Whoever closed the pipe has read all it wanted.
    if error.downcast_ref().map(io::Error::kind) != Some(io::ErrorKind::BrokenPipe) {
        note(format_args!("error: {}", Printable(&format!("{error:#}"))));
    }
    ExitCode::from(if error.is::<Interrupted>() { 130 } else { 1 })
}

pub fn table(headers: &[&str]) -> Table {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(headers);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table
}

pub fn bytes(count: u64) -> String {
    bytesize::ByteSize(count).display().iec().to_string()
}

pub fn counted(count: u64, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

pub fn time(unix_ms: u64) -> String {
    // The formatter refuses years after 9999.
    humantime::format_rfc3339_seconds(
        SystemTime::UNIX_EPOCH + Duration::from_secs((unix_ms / 1000).min(253_402_300_799)),
    )
    .to_string()
}

/// A bar that counts bytes, drawn only on a terminal and cleared when it is dropped.
pub fn progress(total_bytes: Option<u64>) -> ProgressBar {
    match total_bytes {
        Some(total) => styled(
            ProgressBar::new(total),
            "{wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left",
        ),
        None => styled(ProgressBar::no_length(), "{spinner} {bytes}  {bytes_per_sec}"),
    }
}

pub fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    bar.with_style(ProgressStyle::with_template(template).expect("the template is fixed"))
        .with_finish(ProgressFinish::AndClear)
}

pub fn warn_of_missing_columns(columns: u64) {
    if columns > 0 {
        warn(format_args!(
            "{} could not be written, since nodes are away. Repair will fill in; see `regrow status`",
            counted(columns, "column")
        ));
    }
}
