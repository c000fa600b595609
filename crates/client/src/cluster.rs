//! What a coordinator says about the cluster.

use regrow_proto as wire;

use crate::{ObjectName, each, wire_enum, wire_struct};

wire_enum! {
    /// Whether the data is safe.
    Health from Health {
        /// Every segment has all its columns on nodes that are up.
        Healthy = "healthy",
        /// Everything can be read, but some segment lacks a column.
        Degraded = "degraded",
        /// Some segment cannot be read, or the catalog needs recovery.
        Unavailable = "unavailable",
    }
}

wire_enum! {
    /// How a node stands.
    NodeState from NodeState {
        /// It sends heartbeats, answers calls, and its disk works.
Up = "up",
        /// It is silent. Reads and writes go around it, and nothing is rebuilt yet.
        Suspect = "suspect",
        /// It has been silent for longer than the grace time.
        Dead = "dead",
        /// It is being emptied.
        Draining = "draining",
        /// It holds nothing that the cluster needs, and is safe to remove.
        Drained = "drained",
        /// It sends heartbeats, but its disk fails or the coordinator cannot reach it.
        Failing = "failing",
    }
}

wire_struct! {
    /// One node.
    Node from message: wire::NodeStatus {
        /// Its name.
        name: String,
        /// How it stands.
        state: NodeState = NodeState::from_wire(message.state),
        /// Columns that the catalog places on it.
        columns: u64,
        /// Empty if it names none.
        zone: String,
        /// Where other daemons reach it.
        url: String,
        /// What its files take.
        used_bytes: u64,
        /// What puts may still use.
        free_bytes: u64,
        /// The size of its disk, or its `--capacity`.
        capacity_bytes: u64,
        /// What is wrong with it. Empty if nothing is known to be.
        problem: String,
        /// Files on it that the catalog cannot explain.
        stray_files: u64,
    }
}

wire_struct! {
    /// Degraded segments that are not being repaired.
    Waiting from message: wire::Waiting {
        /// How many.
        segments: u64,
        /// Why not.
        reason: String,
    }
}

wire_struct! {
    /// How jobs are being held back.
    Steering from message: wire::Steering {
        /// Whether they are paused.
        paused: bool,
        /// The limit on helper payload, over all jobs together. 0: none.
        limit_bytes_per_second: u64,
    }
}

wire_struct! {
    /// Whether puts to a pool work, and what they survive. Reads survive more.
    Writes from message: wire::Writes {
        /// How many more nodes can fail before puts do. Negative while puts fail.
        failures_survivable: i32,
        /// Whether puts go on after the loss of any one zone. `None` without zones, and while puts fail.
        zone_loss_survivable: Option<bool>,
        /// Why puts fail. Empty if they work. For lack of room, the smallest may still succeed.
        problem: String,
    }
}

wire_struct! {
    /// The state of the cluster.
    Status from message: wire::ClusterStatus {
        /// Whether the data is safe.
        health: Health = Health::from_wire(message.health),
        /// Objects in all pools.
        objects: u64,
        /// Segments, with those of uploads and of deleted objects that have not yet been collected.
        segments: u64,
        /// Segments that lack a column.
        degraded_segments: u64,
        /// Those of them that cannot be read.
        unavailable_segments: u64,
        /// How many more nodes the worst segment can lose. Negative if it cannot be read.
        failures_survivable: i32,
        /// Every node.
        nodes: Vec<Node> = each(message.nodes, Node::from_wire),
        /// What is not being repaired, and why.
        waiting: Vec<Waiting> = each(message.waiting, Waiting::from_wire),
        /// Sentences about anything else that needs an operator.
        warnings: Vec<String>,
        /// How jobs are being held back.
        steering: Steering = Steering::from_wire(message.steering.unwrap_or_default()),
        /// The cluster's id.
        cluster_id: String,
        /// Whether the coordinator that answered is the one that runs the jobs.
        leader: bool,
        /// How many coordinators are running on this catalog.
        coordinators: u32,
        /// About what a compaction would free on the nodes.
        reclaimable_bytes: u64,
        /// S3 uploads in parts that have been neither completed nor aborted.
        unfinished_uploads: u64,
        /// How long after its last part such an upload is deleted.
        upload_expiry_seconds: u64,
        /// About how much more can be put into the pool `default`. It is known only with `writes`.
        usable_bytes: u64,
        /// About what a rebalance would add to that. 0 if it is little.
        rebalance_gain_bytes: u64,
        /// Of the pool `default`. `None` if there is none, if the catalog needs recovery, or from a
        /// coordinator of 0.2.0.
        writes: Option<Writes> = message.writes.map(Writes::from_wire),
        /// About which share of the failures of r + 1 nodes at once would lose data, from 0 to 1.
        /// `None` until it has been estimated.
        fatal_failure_share: Option<f64>,
    }
}

wire_enum! {
    /// Whether a pool keeps the versions that puts and deletes replace.
    Versioning from Versioning {
        /// It never has. A pool cannot go back to this.
        Off = "off",
        /// It does.
        On = "on",
        /// Its versions stay, and a put replaces the version `null`.
        Suspended = "suspended",
    }
}

wire_struct! {
    /// A set of objects that share a code.
    Pool from message: wire::Pool {
        /// Its name.
        name: String,
        /// As in `all-node:6+2`.
        code: String,
        /// How many objects it holds.
        objects: u64,
        /// The sum of their sizes, with older versions. 0 from a coordinator of 0.2.0, as is the next.
        bytes: u64,
        /// What its columns take on the disks. Copies count once.
        stored_bytes: u64,
        /// `None` from a coordinator of 0.2.0.
        writes: Option<Writes> = message.writes.map(Writes::from_wire),
        /// `Unknown` from a coordinator of 0.2.0, which has no protection.
        versioning: Versioning = Versioning::from_wire(message.versioning),
        /// Its objects, their older versions and its delete markers.
        versions: u64,
        /// The most that its versions and unfinished uploads may hold.
        quota_bytes: Option<u64>,
        /// Whether all new data is encrypted.
        encrypt: bool,
        /// Whether its versions can be locked.
        object_lock: bool,
        /// Whether it has lifecycle rules that are enabled.
        lifecycle: bool,
        /// Whether anyone may list it, or read what is under some prefix.
        public: bool,
    }
}

wire_struct! {
    /// What a recovery found.
    Recovery from message: wire::RecoverResponse {
        /// The nodes whose files were read.
        nodes: Vec<String>,
        /// Pools restored.
        pools: u64,
        /// Objects restored.
        objects: u64,
        /// Segments that were restored with columns missing.
        degraded_segments: u64,
        /// Objects of which too little was found to read them.
        objects_lost: u64,
        /// Up to 4096 of those.
        lost_objects: Vec<ObjectName> = each(message.lost_objects, ObjectName::from_wire),
        /// Columns that no record explains. They are kept as strays.
        unexplained_columns: u64,
        /// Files that could not be read.
        damaged_files: u64,
        /// Records that were not restored. They are kept as strays.
        unexplained_records: u64,
        /// Sentences about the nodes that were away, and each pool that is not under its own name.
        notes: Vec<String>,
        /// Sentences about each node that could not be read to its end.
        problems: Vec<String>,
    }
}

wire_struct! {
    /// The files on one node that the catalog cannot explain.
    Strays from message: wire::NodeStrays {
        /// The node's name.
        node: String,
        /// How many are columns.
        columns: u64,
        /// How many are records.
        records: u64,
        /// The first 100 objects that the records are of.
        objects: Vec<ObjectName> = each(message.objects, ObjectName::from_wire),
        /// They are from before a recovery, and may be of live objects that the catalog lacks.
        awaits_recovery: bool,
    }
}
