//! The count of a command that works on many objects, and goes on past those that fail.

use anyhow::{Result, ensure};
use indicatif::ProgressBar;
use regrow_client::ErrorKind;
use regrow_types::Printable;
use serde::Serialize;

use crate::output::{self, bytes, counted};

#[derive(Default, Serialize)]
pub struct Totals {
    pub objects: u64,
    pub bytes: u64,
    pub failed: u64,
}

impl Totals {
    /// Counts an object of that size, or reports a failure. Returns the failure if all others are
    /// bound to end the same way.
    pub fn add(&mut self, outcome: Result<u64>, bar: &ProgressBar) -> Result<()> {
        match outcome {
            Ok(size) => {
                self.objects += 1;
                self.bytes += size;
            }
            Err(error) if stops_everything(&error) => return Err(error),
            Err(error) => {
                self.failed += 1;
                let cause = format!("{error:#}");
                bar.suspend(|| output::note(format_args!("failed: {}", Printable(&cause))));
            }
        }
        Ok(())
    }

    pub fn describe(&self, verb: &str) -> String {
        format!("{verb} {} ({})", counted(self.objects, "object"), bytes(self.bytes))
    }

    /// Prints the count, and fails if any `thing` did.
    pub fn conclude(&self, thing: &str, verb: &str, json: bool) -> Result<()> {
        output::show(json, self, |totals| totals.describe(verb))?;
        ensure!(
            self.failed == 0,
            "{} could not be {verb}; the causes are above",
            counted(self.failed, thing)
        );
        Ok(())
    }
}

fn stops_everything(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref().map(regrow_client::Error::kind);
    matches!(kind, Some(ErrorKind::Unreachable | ErrorKind::Denied | ErrorKind::Precondition))
}
