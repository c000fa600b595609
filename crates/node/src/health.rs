//! What the node knows of its disk's health: from its probe, and from the errors of real work.

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::files::FileId;

/// A step of the probe that takes longer than this shows the disk to hang.
const LONGEST_STEP: Duration = Duration::from_secs(10);
/// And so does a look at one file that takes longer than this.
const LONGEST_TASK: Duration = Duration::from_secs(30);
/// Errors on this many different files, within `ERROR_WINDOW`, are the disk's and not the files'.
const FAILING_FILES: usize = 5;
const ERROR_WINDOW: Duration = Duration::from_secs(30);
const REMEMBERED_FILES: usize = 1024;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Problem {
    pub text: String,
    /// It cannot even serve what it has.
    pub unreadable: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Read,
    Write,
}

#[derive(Default)]
struct State {
    verdict: Option<Problem>,
    /// What the probe is doing, and since when.
    step: Option<(Step, Instant)>,
    /// The files that scrubs and listings are at, and since when.
    tasks: Vec<(FileId, Instant)>,
    errors: HashMap<FileId, Instant>,
    last_error: String,
}

#[derive(Default)]
pub struct Health {
    state: Mutex<State>,
    /// Held by the one probe that runs.
    pub probing: Mutex<()>,
}

/// A look at one file, which lasts until this is dropped.
pub struct Task<'a> {
    health: &'a Health,
    entry: (FileId, Instant),
}

impl Drop for Task<'_> {
    fn drop(&mut self) {
        self.health.state.lock().tasks.retain(|entry| *entry != self.entry);
    }
}

impl Health {
    pub fn begin(&self, file: FileId) -> Task<'_> {
        let entry = (file, Instant::now());
        self.state.lock().tasks.push(entry);
        Task { health: self, entry }
    }

    /// Never waits for the disk.
    pub fn problem(&self) -> Option<Problem> {
        let mut state = self.state.lock();
        state.errors.retain(|_, at| at.elapsed() < ERROR_WINDOW);
        if let Some((step, since)) = state.step
            && since.elapsed() >= LONGEST_STEP
        {
            let unreadable = step == Step::Read;
            let what = if unreadable { "read" } else { "write" };
            let text = format!("its disk hangs: a {what} has taken over {LONGEST_STEP:?}");
            return Some(Problem { text, unreadable });
        }
        let hanging = state.tasks.iter().find(|(_, since)| since.elapsed() >= LONGEST_TASK).map(
            |(file, _)| Problem {
                text: format!("its disk hangs on the file {file}"),
                unreadable: false,
            },
        );
        state.verdict.clone().or(hanging).or_else(|| {
            let text = format!("its disk fails on many files: {}", state.last_error);
            (state.errors.len() >= FAILING_FILES).then_some(Problem { text, unreadable: false })
        })
    }

    pub fn set_step(&self, step: Option<Step>) {
        self.state.lock().step = step.map(|step| (step, Instant::now()));
    }

    /// Takes what a probe has found. Returns whether the disk has just recovered.
    pub fn set_verdict(&self, verdict: Option<Problem>) -> bool {
        let mut state = self.state.lock();
        let recovered = state.verdict.is_some() && verdict.is_none();
        if recovered {
            tracing::info!("the disk works again");
            state.errors.clear();
        } else if let Some(problem) = &verdict
            && state.verdict != verdict
        {
            tracing::error!(problem = problem.text, "the disk is failing");
        }
        state.verdict = verdict;
        recovered
    }

    pub fn note_error(&self, file: FileId, error: &io::Error) {
        let mut state = self.state.lock();
        if state.errors.len() < REMEMBERED_FILES {
            state.errors.insert(file, Instant::now());
        }
        state.last_error = error.to_string();
    }

    /// The file has been read whole since, or is gone.
    pub fn forget_error(&self, file: FileId) {
        self.state.lock().errors.remove(&file);
    }
}

#[cfg(test)]
mod tests {
    use regrow_types::RecordId;

    use super::*;

    #[test]
    fn errors_on_one_file_harm_only_it_and_errors_on_many_the_disk() {
        let health = Health::default();
        let file = |number: usize| FileId::Record(RecordId([number as u8; 12]));
        let error = io::Error::other("bad sector");
        (0..100).for_each(|_| health.note_error(file(0), &error));
        assert_eq!(health.problem(), None);
        (1..FAILING_FILES).for_each(|number| health.note_error(file(number), &error));
        assert!(health.problem().is_some_and(|problem| problem.text.contains("bad sector")));
        health.forget_error(file(0));
        assert_eq!(health.problem(), None);
    }
}
