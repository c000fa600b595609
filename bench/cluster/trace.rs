//! The kernel's own record of the reads that reach some volumes, and what they are of each file.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::volumes::{Volume, run};

const SECTOR_BYTES: usize = 512;

pub struct Trace {
    mount_point: TempDir,
    instance: PathBuf,
}

/// One request.
pub struct Read {
    pub device: [u32; 2],
    pub bytes: Range<usize>,
}

impl Trace {
    pub fn of(volumes: &[Volume]) -> Self {
        let mount_point = tempfile::tempdir().unwrap();
        run(Command::new("mount").args(["-t", "tracefs", "tracefs"]).arg(mount_point.path()));
        let instance = mount_point.path().join(format!("instances/regrow-{}", std::process::id()));
        fs::create_dir(&instance).unwrap();
        let trace = Self { mount_point, instance };
        let is_device = |it: &Volume| format!("dev == {}", it.number[0] << 20 | it.number[1]);
        let devices = Vec::from_iter(volumes.iter().map(is_device)).join(" || ");
        trace.set("buffer_size_kb", "32768");
        trace.set("events/block/block_rq_issue/filter", &format!("({devices}) && rwbs ~ \"R*\""));
        trace.set("events/block/block_rq_issue/enable", "1");
        trace
    }

    fn set(&self, file: &str, value: &str) {
        fs::write(self.instance.join(file), value).unwrap();
    }

    /// Those since the last call.
    pub fn take(&self) -> Vec<Read> {
        let text = fs::read_to_string(self.instance.join("trace")).unwrap();
        self.set("trace", "");
        let counts = text
            .lines()
            .find_map(|line| line.strip_prefix("# entries-in-buffer/entries-written: "));
        let (kept, written) = counts.unwrap().split(' ').next().unwrap().split_once('/').unwrap();
        assert_eq!(kept, written, "the trace has lost reads");
        // Such as "7,3 R 4096 () 264 + 8".
        let parse = |event: &str| {
            let fields: Vec<&str> = event.split(' ').collect();
            let (major, minor) = fields[0].split_once(',').unwrap();
            let start = fields[4].parse::<usize>().unwrap() * SECTOR_BYTES;
            let bytes = start..start + fields[2].parse::<usize>().unwrap();
            Read { device: [major, minor].map(|it| it.parse().unwrap()), bytes }
        };
        text.lines()
            .filter_map(|line| Some(parse(line.split_once("block_rq_issue: ")?.1)))
            .collect()
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        fs::remove_dir(&self.instance).ok();
        Command::new("umount").arg(self.mount_point.path()).status().ok();
    }
}

/// The ranges of `file` that were read, ascending and apart. `reads` are those of its device.
pub fn ranges_read(file: &Path, reads: &[&Read]) -> Vec<Range<usize>> {
    let mut ranges = Vec::<Range<usize>>::new();
    // Each extent is a line such as "0: 0..  4095: 34816..  38911: 4096:", in sectors.
    for line in run(Command::new("filefrag").args(["-e", "-b512"]).arg(file)).lines() {
        let fields = line.split([':', '.', ' ']).filter(|field| !field.is_empty());
        let numbers: Vec<usize> = fields.map_while(|field| field.parse().ok()).collect();
        let [_, offset, _, start, _, length, ..] = numbers[..] else { continue };
        let [offset, start, length] = [offset, start, length].map(|it| it * SECTOR_BYTES);
        for Read { bytes, .. } in reads {
            let both = bytes.start.max(start)..bytes.end.min(start + length);
            if !both.is_empty() {
                ranges.push(offset + both.start - start..offset + both.end - start);
            }
        }
    }
    regrow_types::ranges::merged(ranges)
}
