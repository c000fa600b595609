//! Types the tutorial's commands into one shell, and compares what they print with the page.

use std::path::Path;
use std::process::Stdio;

use regrow_harness::{DEADLINE, eventually};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, Command};

const PAGE: &str = include_str!("../../docs/tutorial.md");
const END: &str = "the command has ended with ";

struct Shell(Child);

impl Shell {
    /// It has a network of its own, since the tutorial uses the default ports.
    fn start(directory: &Path) -> Self {
        let own = Path::new(crate::BINARY).parent().unwrap().display();
        let mut command = Command::new("unshare");
        command.args(["--net", "sh", "-c", "ip link set lo up && exec bash 2>&1"]);
        command.current_dir(directory).env_clear().env("HOME", directory);
        command.env("PATH", format!("{own}:{}", std::env::var("PATH").unwrap()));
        command.env("AWS_EC2_METADATA_DISABLED", "true");
        Self(command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
    }

    /// Returns its output, and whether it has succeeded.
    async fn run(&mut self, line: &str) -> (String, bool) {
        let input = format!("{line}\necho {END}$?\n");
        self.0.stdin.as_mut().unwrap().write_all(input.as_bytes()).await.unwrap();
        let (mut lines, mut output) =
            (BufReader::new(self.0.stdout.as_mut().unwrap()).lines(), String::new());
        loop {
            let next = tokio::time::timeout(DEADLINE, lines.next_line()).await.expect(line);
            let next = next.unwrap().unwrap();
            match next.strip_prefix(END) {
                Some(code) => return (output, code == "0"),
                // The shell tells of a killed job whenever it notices.
                None if next.starts_with("bash:") && next.contains("Killed") => {}
                None => output += &format!("{next}\n"),
            }
        }
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let group = Pid::from_raw(self.0.id().unwrap() as i32).unwrap();
        kill_process_group(group, Signal::KILL).unwrap();
    }
}

/// The words of each line, without what differs from run to run: numbers, ids, units and plurals.
/// Lines that are then alike count once, as the rows of helpers.
fn gist(text: &str) -> Vec<Vec<&str>> {
    let is_lasting = |word: &&str| {
        !word.contains(|letter: char| letter.is_ascii_digit())
            && !["B", "KiB", "MiB", "GiB", "TiB"].contains(&word.trim_end_matches([',', ')', ';']))
    };
    let words = |line| str::split_whitespace(line).filter(is_lasting);
    let stems = |line| words(line).map(|it| it.trim_end_matches(['s', ','])).collect();
    let mut lines: Vec<Vec<&str>> = text.lines().map(stems).collect();
    lines.dedup();
    lines
}

#[tokio::test]
#[ignore = "needs root and the AWS command"]
async fn the_tutorials_commands_print_what_it_shows() {
    let directory = tempfile::tempdir().unwrap();
    let mut shell = Shell::start(directory.path());
    let blocks = PAGE.split("```console").skip(1).map(|rest| rest.split_once("\n```").unwrap().0);
    let mut transcript = String::new();
    for step in blocks.flat_map(|block| block.split("\n$ ").skip(1)) {
        let (line, shown) = step.split_once('\n').unwrap_or((step, ""));
        let what = format!("{line} prints\n{shown}");
        let printed = eventually(&what, async || {
            let (printed, has_succeeded) = shell.run(line).await;
            let is_as_shown = has_succeeded && gist(&printed) == gist(shown);
            // Only of this command does the page say to repeat it.
            assert!(is_as_shown || line == "regrow status", "$ {line}\n{printed}");
            is_as_shown.then_some(printed)
        });
        transcript += &printed.await;
    }
    let is_at_the_bound =
        |line: &str| line.starts_with("helper payload") && line.ends_with("3.50×");
    assert!(transcript.lines().any(is_at_the_bound), "{transcript}");
}
