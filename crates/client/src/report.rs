//! What a job has done.

use regrow_proto as wire;

use crate::{each, wire_enum, wire_struct};

wire_enum! {
    /// What a job is for.
    JobKind from JobKind {
        /// Rebuilds lost columns.
        Repair = "repair",
        /// Verifies every file, and rebuilds what is damaged.
        Scrub = "scrub",
        /// Empties a node.
        Drain = "drain",
        /// Evens out the nodes.
        Rebalance = "rebalance",
        /// Rebuilds intact columns, to measure what their loss would cost.
        Drill = "drill",
        /// Joins small objects into packs and parts into full segments, and removes deleted bytes.
        Compact = "compact",
        /// Rewrites what a pool holds in its new code.
        Recode = "recode",
        /// Wraps the key of every version with the first master key.
        Rekey = "rekey",
    }
}

wire_enum! {
    /// How far a job has come.
    JobState from JobState {
        /// Behind another job of its kind.
        Queued = "queued",
        /// At work.
        Running = "running",
        /// Held by an operator.
        Paused = "paused",
        /// Finished, with nothing left to do in its scope.
        Done = "done",
        /// Finished, with something left.
        Failed = "failed",
        /// Ended by an operator.
        Cancelled = "cancelled",
    }
}

impl JobState {
    /// Whether the job's report is final.
    pub fn is_finished(self) -> bool {
        matches!(self, Self::Done | Self::Failed | Self::Cancelled)
    }
}

wire_enum! {
    /// How columns are rebuilt.
    #[derive(Default)]
    Method from RepairMethod {
        /// By the cheapest plan that the surviving columns allow.
        #[default]
        Auto = "auto",
        /// From k whole columns, as Reed-Solomon would.
        Decode = "decode",
    }
}

wire_struct! {
    /// What one survivor contributed. The fields mean what those of [`Report`] do.
    Helper from message: wire::HelperTraffic {
        /// Its name.
        node: String,
        /// Fragment or column bytes received from it.
        helper_payload_bytes: u64,
        /// Socket bytes for that.
        helper_wire_bytes: u64,
        /// Sub-chunk bytes that it read.
        helper_disk_bytes: u64,
        /// Headers and checksums that it read.
        helper_metadata_bytes: u64,
        /// The reads that it made of its files.
        helper_disk_requests: u64,
    }
}

wire_struct! {
    /// Names an object in any pool.
    ObjectName from message: wire::ObjectName {
        /// Its pool.
        pool: String,
        /// Its key.
        key: String,
    }
}

wire_struct! {
    /// What a job has done. Each byte count but `rs_baseline_bytes` is counted where the bytes pass.
    Report from message: wire::Report {
        /// The job's number.
        id: u64,
        /// What it is for.
        kind: JobKind = JobKind::from_wire(message.kind),
        /// How far it has come.
        state: JobState = JobState::from_wire(message.state),
        /// The node that it was started for.
        node: Option<String> = Some(message.node).filter(|name| !name.is_empty()),
        /// The pool whose code it changes.
        pool: Option<String> = Some(message.pool).filter(|name| !name.is_empty()),
        /// How it rebuilds.
        method: Method = Method::from_wire(message.method),
        /// Whether the coordinator started it by itself.
        automatic: bool,
        /// When it was queued, in milliseconds since 1970.
        created_unix_ms: u64,
        /// How long it has run.
        seconds: f64,
        /// Column bytes restored.
        rebuilt_bytes: u64,
        /// Fragment or column bytes received from survivors, failed attempts included.
        helper_payload_bytes: u64,
        /// Socket bytes for that, in both directions, with HTTP/2 framing and TLS.
        helper_wire_bytes: u64,
        /// Sub-chunk bytes that survivors read from their files.
        helper_disk_bytes: u64,
        /// Headers and checksums that they read.
        helper_metadata_bytes: u64,
        /// The reads that they made of their files for both. Nodes before 0.3.0 count none.
        helper_disk_requests: u64,
        /// Socket bytes to bring rebuilt columns to their nodes.
        delivery_wire_bytes: u64,
        /// What Reed-Solomon would have read: k columns for each segment.
        rs_baseline_bytes: u64,
        /// Helper and delivery wire bytes that stayed in a zone.
        same_zone_bytes: u64,
        /// Helper and delivery wire bytes that left one.
        cross_zone_bytes: u64,
        /// The least helper payload for each rebuilt byte that any MDS code of these shapes allows.
        bound_ratio: f64,
        /// The same, from only the helpers that were there. 0 from a coordinator of 0.1.0.
        available_bound_ratio: f64,
        /// Columns restored.
        columns_rebuilt: u64,
        /// Those of them that needed k whole columns.
        columns_decoded: u64,
        /// Columns that could not be restored or moved.
        columns_failed: u64,
        /// Columns that were copied from one node to another.
        columns_moved: u64,
        /// Their bytes.
        moved_bytes: u64,
        /// Bytes that nodes verified for a scrub.
        scrubbed_bytes: u64,
        /// Objects that a compaction or a change of code has rewritten, or keys that a rekey has.
        compacted_objects: u64,
        /// The bytes that it has rewritten.
        compacted_bytes: u64,
        /// Deleted bytes that it has left out, with their parity.
        reclaimed_bytes: u64,
        /// The traffic of each survivor. Empty in a list of jobs.
        helpers: Vec<Helper> = each(message.helpers, Helper::from_wire),
        /// Column bytes that it has still to restore or move.
        remaining_bytes: u64,
        /// Helper payload a second, over the last few seconds.
        bytes_per_second: f64,
        /// An estimate, while it is running.
        seconds_left: Option<f64>,
        /// Sentences about what went wrong, naming the nodes at fault.
        problems: Vec<String>,
        /// Objects with a segment beyond repair. At most 4096.
        lost_objects: Vec<ObjectName> = each(message.lost_objects, ObjectName::from_wire),
    }
}
