//! What a repair does to the cache of its helpers.

use std::fs::File;
use std::path::Path;

use rustix::fs::{Advice, fadvise};

use super::{setup, with_object};
use crate::MIB;

/// How many bytes of a file have to come from the device.
fn uncached_bytes(path: &Path) -> u64 {
    let read = || {
        let counts = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        let count = counts.lines().find_map(|line| line.strip_prefix("read_bytes: "));
        count.unwrap().parse::<u64>().unwrap()
    };
    let before = read();
    std::fs::read(path).unwrap();
    read() - before
}

#[tokio::test]
async fn a_helper_reads_its_share_of_a_cold_file_and_leaves_it_cold() {
    // Not under /tmp, which may be in memory.
    let setup = setup("4+2").under(env!("CARGO_TARGET_TMPDIR"));
    let cluster = with_object(setup, "4+2", 32 * MIB).await;
    let holders = cluster.holders("a").await;
    let (helper, file) = (&cluster.nodes[&holders[1]], cluster.column_file("a", 1).await);
    let column_bytes = 8 * MIB as u64;
    for (method, share_bytes) in [("auto", column_bytes / 2), ("decode", column_bytes)] {
        std::fs::remove_file(cluster.column_file("a", 0).await).unwrap();
        fadvise(File::open(&file).unwrap(), 0, None, Advice::DontNeed).unwrap();
        let before = helper.proc_value("io", "read_bytes");
        cluster.run(&["repair", "start", &holders[0], "--method", method, "--wait"]).await.text();
        let read_bytes = helper.proc_value("io", "read_bytes") - before;
        assert!((share_bytes..share_bytes + MIB as u64).contains(&read_bytes), "{read_bytes}");
        assert!(uncached_bytes(&file) >= column_bytes - (64 << 10), "{method}");
    }
}
