//! A user's program, written against the last release of regrow-client and regrow-codec.
//!
//! It is compiled with that release's crates and with today's. It spells out types, so that a changed
//! signature fails to compile. It leaves a cluster's objects and pools as it found them.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::path::PathBuf;

use regrow_client::{
    Builder, Bytes, CatalogExport, Client, Column, Download, Error, ErrorKind, Health, Helper,
    JobKind, JobState, Method, Node, NodeState, Object, ObjectName, Page, Pool, PutOptions,
    Recovery, RepairOptions, Report, Segment, Stat, Status, Steering, Stored, Strays, Waiting,
    Watch,
};
use regrow_codec::{
    Code, CodeSpec, Family, ParityChange, Plan, Projection, Scratch, ShapeProblem, Source,
    UpdatePlan,
};

const POOL: &str = "program";
const SUB_CHUNK_BYTES: usize = 64;

#[tokio::main]
async fn main() {
    let flags: Vec<String> = std::env::args().skip(1).collect();
    print!("{}", run(&flags).await);
}

/// Takes the command's flags for a connection. Returns what the codec computed.
pub async fn run(flags: &[String]) -> String {
    let client = connect(flags);
    // Spawned, since users rely on the futures being `Send`.
    tokio::spawn(use_cluster(client)).await.unwrap();
    check_names();
    check_codec_errors();
    let codes: String = FAMILIES.iter().map(|&(family, name)| use_code(family, name)).collect();
    codes + &use_two_digits()
}

fn connect(flags: &[String]) -> Client {
    let mut builder: Builder = Client::builder();
    for pair in flags.chunks(2) {
        builder = match pair[0].as_str() {
            "--coordinator" => pair[1].split(',').fold(builder, Builder::coordinator),
            "--token-file" => builder.token("replaced").token_file(PathBuf::from(&pair[1])),
            "--tls-ca" => builder.tls_ca_file(&pair[1]),
            other => panic!("unknown flag {other}"),
        };
    }
    builder.build().unwrap()
}

fn contents(length: usize, seed: usize) -> Vec<u8> {
    (seed..seed + length).map(|position| (position * position % 251) as u8).collect()
}

fn kind<T: Debug>(outcome: Result<T, Error>) -> ErrorKind {
    outcome.unwrap_err().kind()
}

async fn use_cluster(client: Client) {
    let pool: Pool = client.create_pool(POOL, "2+2").await.unwrap();
    assert_eq!(pool.code, "all-node:2+2");
    assert!(client.pools().await.unwrap().contains(&pool));
    assert_eq!(kind(client.create_pool(POOL, "rs:2+1").await), ErrorKind::AlreadyExists);
    assert_eq!(kind(client.create_pool("other", "no code").await), ErrorKind::Invalid);

    let in_pool: Client = client.in_pool(POOL);
    let holder = use_objects(&in_pool).await;
    use_jobs(&client, &holder).await;
    tidy_up(&client).await;
    let mut export: CatalogExport = client.export_catalog().await.unwrap();
    let mut exported_bytes = 0;
    while let Some(piece) = export.chunk().await.unwrap() {
        exported_bytes += Bytes::len(&piece);
    }
    assert!(exported_bytes > 0);

    assert_eq!(kind(client.remove_pool(POOL).await), ErrorKind::Precondition);
    for key in ["a/1", "a/2"] {
        let () = in_pool.delete(key).await.unwrap();
        assert_eq!(kind(in_pool.get(key).await), ErrorKind::NotFound);
    }
    let () = client.remove_pool(POOL).await.unwrap();
}

/// Returns a node that holds a column of them.
async fn use_objects(client: &Client) -> String {
    let bytes = contents(100_000, 0);
    let mut options = PutOptions::default();
    options.size = Some(100_000_u64);
    options.attributes = BTreeMap::from([("colour".to_owned(), "green".to_owned())]);
    let pieces = bytes.chunks(30_000).map(|piece| Ok(Bytes::copy_from_slice(piece)));
    let pieces: Vec<std::io::Result<Bytes>> = pieces.collect();
    let stored: Stored = client.put("a/1", futures::stream::iter(pieces), options).await.unwrap();
    let digits = client.put_bytes("a/2", "123456789").await.unwrap();
    assert_eq!(digits.object.checksum, 0xae8b_1486_0a79_9888);
    let broken = futures::stream::iter([Err(std::io::Error::other("broken"))]);
    assert_eq!(kind(client.put("a/3", broken, PutOptions::default()).await), ErrorKind::Source);

    let download: Download = client.get("a/1").await.unwrap();
    assert_eq!(download.object(), &stored.object);
    assert_eq!(download.object().attributes["colour"], "green");
    assert_eq!(download.remaining_bytes(), 100_000_u64);
    assert!(download.into_vec().await.unwrap() == bytes);
    let mut range = client.get_range("a/2", 3_u64, Some(1_u64)).await.unwrap();
    assert_eq!(range.chunk().await.unwrap(), Some(Bytes::from("4")));
    assert_eq!(range.chunk().await.unwrap(), None);

    let page: Page = client.list("a/", Some("a/1")).await.unwrap();
    assert_eq!(page.objects, [digits.object]);
    assert!(!page.more);
    let lost: Page = client.list_lost("a/", Some("a/1")).await.unwrap();
    assert_eq!(lost.objects, []);
    let stat: Stat = client.stat("a/1").await.unwrap();
    assert_eq!(stat.object, stored.object);
    let holder = stat.segments[0].columns[0].node.clone();
    assert!(client.get_around("a/1", &holder).await.unwrap().into_vec().await.unwrap() == bytes);
    holder
}

async fn use_jobs(client: &Client, holder: &str) {
    let status: Status = client.status().await.unwrap();
    assert!(status.nodes.iter().any(|node| node.name == holder && node.state == NodeState::Up));

    let mut options = RepairOptions::default();
    options.node = Some(holder.to_owned());
    options.pool = Some(POOL.to_owned());
    options.method = Method::Auto;
    options.drill = true;
    let drill: Report = client.start_repair(options.clone()).await.unwrap();
    let mut watch: Watch = client.watch_job(drill.id);
    assert_eq!(watch.next().await.unwrap().kind, JobKind::Drill);
    let report = watch.finished().await.unwrap();
    assert_eq!(report.state, JobState::Done, "{report:#?}");
    assert!(0 < report.helper_payload_bytes);
    assert!(report.helper_payload_bytes < report.rs_baseline_bytes, "{report:#?}");
    assert_eq!(client.job(drill.id).await.unwrap().columns_rebuilt, report.columns_rebuilt);
    assert!(client.jobs().await.unwrap().iter().any(|job| job.id == drill.id));

    let steering: Steering = client.set_paused(true).await.unwrap();
    assert!(steering.paused);
    let held = client.start_repair(options).await.unwrap();
    assert!(!held.state.is_finished());
    assert_eq!(client.cancel_job(held.id).await.unwrap().state, JobState::Cancelled);
    client.set_paused(false).await.unwrap();
    let limit: u64 = steering.limit_bytes_per_second;
    assert_eq!(client.set_limit(limit).await.unwrap().limit_bytes_per_second, limit);
    assert_eq!(kind(client.start_drain("no-such-node").await), ErrorKind::NotFound);
    assert_eq!(kind(client.forget("no-such-node").await), ErrorKind::NotFound);
}

async fn tidy_up(client: &Client) {
    let compaction: Report = client.start_compaction(false).await.unwrap();
    let report = client.watch_job(compaction.id).finished().await.unwrap();
    assert_eq!((report.kind, report.state), (JobKind::Compact, JobState::Done), "{report:#?}");

    let strays: Vec<Strays> = client.strays().await.unwrap();
    assert_eq!(strays, []);
    let removed: Result<u64, Error> = client.remove_strays("no-such-node", false).await;
    assert_eq!(kind(removed), ErrorKind::NotFound);
}

fn check_names() {
    fn names<T: Display>(values: &[T]) -> String {
        values.iter().map(T::to_string).collect::<Vec<_>>().join(" ")
    }
    use JobKind::{Compact, Drain, Drill, Rebalance, Repair, Scrub};
    use JobState::{Cancelled, Done, Failed, Paused, Queued, Running};
    use NodeState::{Dead, Drained, Draining, Failing, Suspect, Up};
    let health = [Health::Healthy, Health::Degraded, Health::Unavailable, Health::Unknown];
    assert_eq!(names(&health), "healthy degraded unavailable unknown");
    let nodes = [Up, Suspect, Dead, Draining, Drained, Failing, NodeState::Unknown];
    assert_eq!(names(&nodes), "up suspect dead draining drained failing unknown");
    let kinds = [Repair, Scrub, Drain, Rebalance, Drill, Compact, JobKind::Unknown];
    assert_eq!(names(&kinds), "repair scrub drain rebalance drill compact unknown");
    let states = [Queued, Running, Paused, Done, Failed, Cancelled, JobState::Unknown];
    assert_eq!(names(&states), "queued running paused done failed cancelled unknown");
    assert_eq!(names(&[Method::default(), Method::Decode, Method::Unknown]), "auto decode unknown");
}

const FAMILIES: [(Family, &str); 8] = [
    (Family::AllNode, "all-node"),
    (Family::AllNodeAccess, "all-node-access"),
    (Family::Long, "long"),
    (Family::Access, "access"),
    (Family::LowAccess, "low-access"),
    (Family::Update, "update"),
    (Family::Compact, "compact"),
    (Family::ReedSolomon, "rs"),
];

/// Encodes, repairs, decodes and updates. Returns a line with the code and its parities.
fn use_code(family: Family, name: &str) -> String {
    let k = 4;
    assert!(Family::ALL.contains(&family));
    assert_eq!(family.to_string(), name);
    let spec: CodeSpec = format!("{name}:{k}+2").parse().unwrap();
    assert_eq!(spec, CodeSpec::new(family, k, 2).unwrap());
    let stored: Vec<u8> = Code::new(spec).unwrap().to_bytes();
    let code = Code::from_bytes(&stored).unwrap();
    assert_eq!(code.spec().family(), family);
    let shape: [usize; 4] = [code.k(), code.r(), code.n(), code.l()];
    assert_eq!(shape, [spec.k(), spec.r(), spec.n(), spec.l()]);

    let column_bytes = code.l() * SUB_CHUNK_BYTES;
    let mut columns: Vec<Vec<u8>> = (0..k).map(|seed| contents(column_bytes, seed)).collect();
    columns.extend(execute(&code.encode_plan(), &columns, column_bytes));
    let survivors: Vec<usize> = (1..code.n()).collect();
    let repair = code.repair_plan(&[0], &survivors).unwrap();
    let decode = code.decode_plan(&[0, 1], &survivors[1..]).unwrap();
    let cheapest = code.cheapest_plan(&[0], &survivors).unwrap();
    for plan in [repair, decode, cheapest] {
        rebuild(&plan, &columns, code.l());
    }
    let zero_sum: Vec<usize> = code.zero_sum_columns();
    let sum = |byte: usize| zero_sum.iter().fold(0, |sum, &column| sum ^ columns[column][byte]);
    assert!((0..column_bytes).all(|byte| sum(byte) == 0));
    update(&code, &mut columns);

    let check: Vec<Vec<u8>> = code.parity_check_matrix(0).unwrap();
    let matrix: Option<Vec<Vec<u8>>> = code.repair_matrix(0, 1).unwrap();
    format!("{spec} {stored:?} {check:?} {matrix:?} {zero_sum:?} {:?}\n", &columns[k..])
}

/// Rebuilds pairs of columns. Returns a line with a fragment, whose order is fixed.
fn use_two_digits() -> String {
    let code = Code::new("6+3".parse().unwrap()).unwrap();
    let column_bytes = code.l() * SUB_CHUNK_BYTES;
    let mut columns: Vec<Vec<u8>> = (0..6).map(|seed| contents(column_bytes, seed)).collect();
    columns.extend(execute(&code.encode_plan(), &columns, column_bytes));
    for other in 1..code.n() {
        let survivors: Vec<usize> = (1..code.n()).filter(|&column| column != other).collect();
        let plan: Plan = code.cheapest_plan(&[0, other], &survivors).unwrap();
        let sent_bytes = rebuild(&plan, &columns, code.l());
        let traffic: f64 = code.cheapest_traffic(&[0, other], &survivors).unwrap();
        assert_eq!((traffic * column_bytes as f64).round(), sent_bytes as f64);
    }

    let projection = Projection::on_two_digits(8, 2, [1, 4], &[1, 2, 3, 4, 0, 1, 0, 5]).unwrap();
    assert_eq!((projection.stride(), projection.second_stride()), (1, Some(4_usize)));
    format!("{:?}\n", project(&projection, &contents(8 * SUB_CHUNK_BYTES, 0)))
}

/// Asserts that the plan gives its targets. Returns how many bytes the helpers have sent.
fn rebuild(plan: &Plan, columns: &[Vec<u8>], l: usize) -> usize {
    let sources: &[Source] = plan.sources();
    let sent: Vec<_> = sources.iter().map(|source| send(source, columns, l)).collect();
    let rebuilt = execute(plan, &sent, columns[0].len());
    assert!(rebuilt.iter().eq(plan.targets().iter().map(|&target| &columns[target])));
    sent.iter().map(Vec::len).sum()
}

fn execute(plan: &Plan, inputs: &[Vec<u8>], column_bytes: usize) -> Vec<Vec<u8>> {
    let mut targets = vec![vec![0; column_bytes]; plan.targets().len()];
    let inputs: Vec<&[u8]> = inputs.iter().map(Vec::as_slice).collect();
    let mut outputs: Vec<&mut [u8]> = targets.iter_mut().map(Vec::as_mut_slice).collect();
    let mut scratch: Scratch = plan.scratch();
    plan.run(&inputs, &mut outputs, &mut scratch).unwrap();
    targets
}

/// What a helper sends. It makes the projection anew, as one on another host would.
fn send(source: &Source, columns: &[Vec<u8>], l: usize) -> Vec<u8> {
    let column = &columns[source.column()];
    let Some(asked) = source.projection() else { return column.clone() };
    let (radix, stride, rows) = (asked.radix(), asked.stride(), asked.rows());
    let projection = match asked.second_stride() {
        None => Projection::new(l, radix, stride, rows),
        Some(second) => Projection::on_two_digits(l, radix, [stride, second], rows),
    };
    project(&projection.unwrap(), column)
}

fn project(projection: &Projection, column: &[u8]) -> Vec<u8> {
    let sub_chunks: Vec<&[u8]> = column.chunks(SUB_CHUNK_BYTES).collect();
    let read: Vec<u8> = projection.reads().iter().flat_map(|&a| sub_chunks[a]).copied().collect();
    let mut fragment = vec![0; projection.fragment_sub_chunks() * SUB_CHUNK_BYTES];
    projection.apply(&read, &mut fragment).unwrap();
    assert!(!projection.is_selection() || fragment == read);
    fragment
}

/// Changes the first sub-chunk, and the parities with it.
fn update(code: &Code, columns: &mut [Vec<u8>]) {
    let add = |column: &mut [u8], sub_chunk: usize, delta: &[u8]| {
        let bytes = column[sub_chunk * SUB_CHUNK_BYTES..].iter_mut();
        bytes.zip(delta).for_each(|(byte, change)| *byte ^= change);
    };
    let plan: UpdatePlan = code.update_plan(0, &[0]).unwrap();
    assert!(plan.mean_writes() >= 3.0_f64);
    let changes: &[ParityChange] = plan.changes();
    let room = |change: &ParityChange| vec![0; change.sub_chunks().len() * SUB_CHUNK_BYTES];
    let mut deltas: Vec<Vec<u8>> = changes.iter().map(room).collect();
    let mut outputs: Vec<&mut [u8]> = deltas.iter_mut().map(Vec::as_mut_slice).collect();
    let delta = contents(SUB_CHUNK_BYTES, 7);
    plan.run(&delta, &mut outputs).unwrap();
    add(&mut columns[0], 0, &delta);
    for (change, deltas) in changes.iter().zip(&deltas) {
        for (&sub_chunk, delta) in change.sub_chunks().iter().zip(deltas.chunks(SUB_CHUNK_BYTES)) {
            add(&mut columns[change.column()], sub_chunk, delta);
        }
    }
    let (data, parity) = columns.split_at(code.k());
    assert!(execute(&code.encode_plan(), data, data[0].len()) == parity);
}

fn check_codec_errors() {
    use regrow_codec::Error::{TooFewColumns, UnknownFamily, UnsupportedShape};
    assert_eq!("no:4+2".parse::<CodeSpec>(), Err(UnknownFamily { name: "no".to_owned() }));
    let refusal = CodeSpec::new(Family::Compact, 5, 2);
    assert!(matches!(refusal, Err(UnsupportedShape { problem: ShapeProblem::FixedShape, .. })));
    let code = Code::new("4+2".parse().unwrap()).unwrap();
    let refusal = code.decode_plan(&[0], &[1]).unwrap_err();
    assert_eq!(refusal, TooFewColumns { needed: 4, available: 1 });
}

/// Requires that each type has these public fields, and the traits of plain data.
macro_rules! fields {
    ($($name:ident { $($field:ident: $type:ty),* $(,)? })*) => {
        fn data<T: Clone + Debug + PartialEq + serde::Serialize + Send + Sync>() {}
        $(
            data::<$name>();
            let _ = |value: $name| { $(let _: $type = value.$field;)* };
        )*
    };
}

/// The rest of the interface, which need only compile.
#[allow(dead_code)]
async fn declarations(client: Client) -> Result<(), Error> {
    let _: Recovery = client.recover().await?;
    let _: Recovery = client.recover_strays().await?;
    let _: Report = client.start_scrub().await?;
    let _: Report = client.start_rebalance().await?;
    let _: &'static str = regrow_codec::kernel_name();

    fn shared<T: Clone + Debug + Send + Sync + 'static>() {}
    fn sent<T: Debug + Send + 'static>() {}
    fn error<T: std::error::Error + Clone + Send + Sync + 'static>() {}
    fn word<T: Copy + Eq + Debug + Display + serde::Serialize>() {}
    fn key<T: Copy + Eq + Hash + Debug + Display>() {}
    shared::<(Client, Builder, PutOptions, RepairOptions, ErrorKind)>();
    shared::<(Code, Plan, Source, Projection, UpdatePlan, ParityChange)>();
    sent::<(Download, Watch, CatalogExport, Scratch)>();
    let _ = [error::<Error>, error::<regrow_codec::Error>, error::<ShapeProblem>];
    let _ = [word::<Health>, word::<NodeState>, word::<JobKind>, word::<JobState>, word::<Method>];
    let _ = [key::<CodeSpec>, key::<Family>];

    use ErrorKind::{DataLoss, Denied, Exhausted, Other, Unavailable, Unreachable};
    let _ = [Unreachable, Unavailable, Denied, Exhausted, DataLoss, Other];
    let _ = |error: regrow_codec::Error| -> Vec<usize> {
        use regrow_codec::Error::*;
        match error {
            MalformedName { text } => vec![String::len(&text)],
            UnsupportedShape { family, k, r, nearest, .. } => {
                let _: (Family, Vec<CodeSpec>) = (family, nearest);
                vec![k, r]
            }
            UnknownVersion { version } => vec![<u8>::into(version)],
            InvalidCode { reason, .. } | InvalidProjection { reason, .. } => vec![str::len(reason)],
            ColumnOutOfRange { column, limit } => vec![column, limit],
            DuplicateColumn { column } => vec![column],
            SubChunkOutOfRange { sub_chunk, limit } => vec![sub_chunk, limit],
            DuplicateSubChunk { sub_chunk } => vec![sub_chunk],
            UnevenInput { bytes, sub_chunks } => vec![bytes, sub_chunks],
            InputCount { expected, actual }
            | OutputCount { expected, actual }
            | ScratchTooSmall { expected, actual } => vec![expected, actual],
            InputLength { index, expected, actual } | OutputLength { index, expected, actual } => {
                vec![index, expected, actual]
            }
            _ => Vec::new(),
        }
    };
    let _ = |problem: ShapeProblem| -> Vec<usize> {
        match problem {
            ShapeProblem::ParityCount { least, .. } => vec![least],
            ShapeProblem::TooManySubChunks { radix, digits, .. } => vec![radix, digits],
            ShapeProblem::TooFewDataColumns | ShapeProblem::TooManyColumns => vec![0],
            _ => Vec::new(),
        }
    };

    fields! {
        Object {
            key: String, size: u64, checksum: u64, stored_unix_ms: u64,
            attributes: BTreeMap<String, String>,
        }
        Stored { object: Object, columns_missing: u64 }
        Page { objects: Vec<Object>, more: bool }
        Stat { object: Object, code: String, segments: Vec<Segment> }
        Segment { id: String, size: u64, offset: u64, columns: Vec<Column> }
        Column { index: u32, node: String, bytes: u64, available: bool }
        Pool { name: String, code: String, objects: u64 }
        Status {
            health: Health, objects: u64, segments: u64, degraded_segments: u64,
            unavailable_segments: u64, failures_survivable: i32, nodes: Vec<Node>,
            waiting: Vec<Waiting>, warnings: Vec<String>, steering: Steering, cluster_id: String,
            leader: bool, coordinators: u32, reclaimable_bytes: u64, unfinished_uploads: u64,
            upload_expiry_seconds: u64,
        }
        Node {
            name: String, state: NodeState, columns: u64, zone: String, url: String,
            used_bytes: u64, free_bytes: u64, capacity_bytes: u64, problem: String,
            stray_files: u64,
        }
        Waiting { segments: u64, reason: String }
        Steering { paused: bool, limit_bytes_per_second: u64 }
        Recovery {
            nodes: Vec<String>, pools: u64, objects: u64, degraded_segments: u64,
            objects_lost: u64, lost_objects: Vec<ObjectName>, unexplained_columns: u64,
            damaged_files: u64, unexplained_records: u64, notes: Vec<String>,
            problems: Vec<String>,
        }
        Strays {
            node: String, columns: u64, records: u64, objects: Vec<ObjectName>,
            awaits_recovery: bool,
        }
        ObjectName { pool: String, key: String }
        Helper {
            node: String, helper_payload_bytes: u64, helper_wire_bytes: u64,
            helper_disk_bytes: u64, helper_metadata_bytes: u64,
        }
        Report {
            id: u64, kind: JobKind, state: JobState, node: Option<String>, method: Method,
            automatic: bool, created_unix_ms: u64, seconds: f64, rebuilt_bytes: u64,
            helper_payload_bytes: u64, helper_wire_bytes: u64, helper_disk_bytes: u64,
            helper_metadata_bytes: u64, delivery_wire_bytes: u64, rs_baseline_bytes: u64,
            same_zone_bytes: u64, cross_zone_bytes: u64, bound_ratio: f64, columns_rebuilt: u64,
            columns_decoded: u64, columns_failed: u64, columns_moved: u64, moved_bytes: u64,
            scrubbed_bytes: u64, helpers: Vec<Helper>, remaining_bytes: u64,
            bytes_per_second: f64, seconds_left: Option<f64>, problems: Vec<String>,
            lost_objects: Vec<ObjectName>, available_bound_ratio: f64, compacted_objects: u64,
            compacted_bytes: u64, reclaimed_bytes: u64,
        }
    }
    Ok(())
}
