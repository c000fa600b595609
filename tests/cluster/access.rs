//! Who may call what, over which connections, and what the logs give away.

use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use prost::Message;
use regrow_client::{Client, ErrorKind};
use regrow_harness::{Cluster, Outcome, eventually, files_under, run};
use tonic::body::Body;
use tonic::client::GrpcService;
use tonic::codegen::http;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Code, Status};

use crate::{BINARY, MIB, setup};

const ROLES: [&str; 5] = ["admin", "write", "read", "monitor", "node"];
pub const COORDINATOR: &str = "coordinator.regrow.internal";
pub const NODE: &str = "node.regrow.internal";
const WRONG_TOKEN: &str = "a-token-of-no-cluster-at-all";
const HEALTH: &str = "/grpc.health.v1.Health/Check";
pub const IDENTIFY: &str = "/regrow.v1.StorageNode/Identify";
const HEARTBEAT: &str = "/regrow.v1.Membership/Heartbeat";

/// As much of `google.protobuf.FileDescriptorSet` as names the methods.
#[derive(Message)]
struct Descriptors {
    #[prost(message, repeated, tag = "1")]
    files: Vec<File>,
}

#[derive(Message)]
struct File {
    #[prost(message, repeated, tag = "6")]
    services: Vec<Service>,
}

#[derive(Message)]
struct Service {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(message, repeated, tag = "2")]
    methods: Vec<Method>,
}

#[derive(Message)]
struct Method {
    #[prost(string, tag = "1")]
    name: String,
}

pub fn token(cluster: &Cluster, role: &str) -> String {
    let path = cluster.path(&format!("secrets/coordinator/{role}.token"));
    fs::read_to_string(path).unwrap().trim().to_owned()
}

/// Trusts the cluster's authority, and shows the certificate in `identity` if there is one.
pub fn connect(
    cluster: &Cluster,
    address: SocketAddr,
    name: &str,
    identity: Option<&Path>,
) -> Channel {
    let ca = Certificate::from_pem(fs::read(cluster.path("secrets/ca.pem")).unwrap());
    let mut tls = ClientTlsConfig::new().ca_certificate(ca).domain_name(name);
    if let Some(directory) = identity {
        let read = |file| fs::read(directory.join(file)).unwrap();
        tls = tls.identity(Identity::from_pem(read("cert.pem"), read("key.pem")));
    }
    let endpoint = Endpoint::from_shared(format!("https://{address}")).unwrap();
    endpoint.tls_config(tls).unwrap().connect_lazy()
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Admitted,
    Refused(Code),
    NoConnection,
}

/// Calls `path` with no message, so that a call that is let in still changes nothing.
pub async fn knock(channel: &Channel, path: &str, token: Option<&str>) -> Verdict {
    let mut request = http::Request::post(path).header("content-type", "application/grpc");
    if let Some(token) = token {
        request = request.header("authorization", format!("Bearer {token}"));
    }
    let mut channel = channel.clone();
    let call = async {
        std::future::poll_fn(|context| GrpcService::poll_ready(&mut channel, context)).await?;
        GrpcService::call(&mut channel, request.body(Body::empty()).unwrap()).await
    };
    let Ok(response) = call.await else { return Verdict::NoConnection };
    match Status::from_header_map(response.headers()).map(|status| status.code()) {
        Some(code @ (Code::Unauthenticated | Code::PermissionDenied | Code::Unimplemented)) => {
            Verdict::Refused(code)
        }
        _ => Verdict::Admitted,
    }
}

fn roles_that_may_call(service: &str, method: &str) -> &'static [&'static str] {
    match (service, method) {
        ("Objects", "Get" | "List" | "ListLost" | "ListVersions" | "Stat") => {
            &["read", "write", "admin"]
        }
        ("Objects", "Put" | "Delete" | "DeleteVersion" | "Copy" | "Rename") => &["write", "admin"],
        ("Admin", "GetStatus" | "GetRepair" | "WatchRepair" | "ListRepairs" | "ListPools") => {
            &["monitor", "admin"]
        }
        ("Admin", _) => &["admin"],
        ("Membership" | "StorageNode", _) => &["node"],
        _ => panic!("nobody has decided who may call {service}/{method}"),
    }
}

#[tokio::test]
async fn each_role_reaches_its_own_calls_and_no_others() {
    let cluster = setup("rs:2+1").secure().start(1).await;
    // With a daemon's certificate, so that the token alone decides.
    let identity = cluster.path("secrets/node");
    let coordinator = connect(&cluster, cluster.coordinator.address, COORDINATOR, Some(&identity));
    let node = connect(&cluster, cluster.nodes["n1"].address, NODE, Some(&identity));
    let unknown = Verdict::Refused(Code::Unauthenticated);

    let files = Descriptors::decode(regrow_proto::DESCRIPTORS).unwrap().files;
    let services: Vec<Service> = files.into_iter().flat_map(|file| file.services).collect();
    assert_eq!(services.len(), 4);
    for Service { name: service, methods } in services {
        let channel = if service == "StorageNode" { &node } else { &coordinator };
        for Method { name: method } in methods {
            let path = format!("/regrow.v1.{service}/{method}");
            for offered in [None, Some(WRONG_TOKEN), Some(&token(&cluster, "admin")[..31])] {
                assert_eq!(knock(channel, &path, offered).await, unknown, "{path}");
            }
            for role in ROLES {
                let expected = match roles_that_may_call(&service, &method).contains(&role) {
                    true => Verdict::Admitted,
                    // A node is not even given the clients' tokens, but for the monitor's.
                    false if service == "StorageNode" && role != "monitor" => {
                        Verdict::Refused(Code::Unauthenticated)
                    }
                    false => Verdict::Refused(Code::PermissionDenied),
                };
                let verdict = knock(channel, &path, Some(&token(&cluster, role))).await;
                assert_eq!(verdict, expected, "{role} calls {path}");
            }
        }
    }

    for channel in [&coordinator, &node] {
        for version in ["v1", "v1alpha"] {
            let path = format!("/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo");
            assert_eq!(knock(channel, &path, None).await, unknown);
            let verdict = knock(channel, &path, Some(&token(&cluster, "node"))).await;
            assert_eq!(verdict, Verdict::Admitted);
        }
    }
}

async fn run_as(cluster: &Cluster, role: &str, arguments: &[&str]) -> Outcome {
    let secret = |name: &str| cluster.path("secrets").join(name).display().to_string();
    let url = cluster.coordinator.url();
    let ca = secret("ca.pem");
    let token = secret(&format!("{role}.token"));
    let flags = ["--coordinator", &url, "--tls-ca", &ca, "--token-file", &token];
    run(BINARY, flags.iter().chain(arguments)).await
}

#[tokio::test]
async fn the_command_works_within_its_role_and_says_which_token_it_lacks() {
    let mut cluster = setup("rs:2+1").secure().start(3).await;
    let bytes = cluster.put("a", 1000).await;
    assert!(run_as(&cluster, "read", &["get", "a", "-"]).await.stdout == bytes);
    run_as(&cluster, "monitor", &["status"]).await.text();
    for (role, arguments, needed) in [
        ("read", &["rm", "a"][..], "write or admin"),
        ("read", &["put", BINARY, "a"], "write or admin"),
        ("write", &["repair", "start"], "admin"),
        ("monitor", &["ls"], "read or write or admin"),
    ] {
        let cause = format!("needs the {needed} token, and got the {role} token");
        run_as(&cluster, role, arguments).await.fails_with(&[&cause, "--token-file"]);
    }
    cluster.verify().await;
    run_as(&cluster, "write", &["rm", "a"]).await.text();
}

#[tokio::test]
async fn health_is_open_but_calls_between_daemons_need_a_certificate_of_the_cluster() {
    let cluster = setup("rs:2+1").secure().start(1).await;
    run(BINARY, [Path::new("secrets"), &cluster.path("foreign")]).await.text();
    let token = token(&cluster, "node");
    let foreign = cluster.path("foreign/node");
    for (kind, address, name, path) in [
        ("coordinator", cluster.coordinator.address, COORDINATOR, HEARTBEAT),
        ("node", cluster.nodes["n1"].address, NODE, IDENTIFY),
    ] {
        let anonymous = connect(&cluster, address, name, None);
        assert_eq!(knock(&anonymous, HEALTH, None).await, Verdict::Admitted);
        let verdict = knock(&anonymous, path, Some(&token)).await;
        assert_eq!(verdict, Verdict::Refused(Code::Unauthenticated));

        let impostor = connect(&cluster, address, name, Some(&foreign));
        assert_eq!(knock(&impostor, path, Some(&token)).await, Verdict::NoConnection);
        let plain = Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy();
        assert_eq!(knock(&plain, HEALTH, None).await, Verdict::NoConnection);

        let listen = address.to_string();
        let secrets = cluster.path("secrets").join(kind);
        let check = ["health", kind, "--listen", &listen, "--secrets", secrets.to_str().unwrap()];
        run(BINARY, check).await.text();
    }
    let node_as_coordinator = connect(&cluster, cluster.nodes["n1"].address, COORDINATOR, None);
    assert_eq!(knock(&node_as_coordinator, HEALTH, None).await, Verdict::NoConnection);
}

#[tokio::test]
async fn clients_and_nodes_with_foreign_secrets_get_nowhere_and_are_told_why() {
    let cluster = setup("rs:2+1").secure().start(0).await;
    run(BINARY, [Path::new("secrets"), &cluster.path("foreign")]).await.text();
    let path = |name: &str| cluster.path(name).display().to_string();
    let status = ["status", "--coordinator", &cluster.coordinator.url()];
    let (ca, foreign_ca) = (path("secrets/ca.pem"), path("foreign/ca.pem"));
    for (flags, cause) in [
        (&[][..], "whether it needs TLS"),
        (&["--tls-ca", &foreign_ca], "invalid peer certificate"),
        (&["--tls-ca", &ca], "this call needs a token"),
        (&["--tls-ca", &ca, "--token-file", &path("foreign/admin.token")], "not one of this"),
    ] {
        run(BINARY, status.iter().chain(flags)).await.fails_with(&[cause]);
    }

    let mut stranger = cluster.node_daemon("stranger", "stranger", &[]);
    stranger.set_flag("--secrets", &path("foreign/node"));
    stranger.start();
    let said = async || stranger.log().contains("invalid peer certificate").then_some(());
    eventually("the node says why it is not admitted", said).await;
    stranger.kill();

    for file in ["ca.pem", "cert.pem", "key.pem"] {
        fs::copy(path(&format!("secrets/node/{file}")), path(&format!("foreign/node/{file}")))
            .unwrap();
    }
    stranger.start();
    assert!(!stranger.exit().await.success());
    assert!(stranger.log().contains("the token is not one of this cluster's"));
    assert_eq!(cluster.status().await.nodes, []);
}

/// The test holds the port on loopback, so on Linux no daemon can really open it to the network.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_daemon_refuses_to_listen_beyond_loopback_unless_it_has_tokens_or_is_told_to() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name).display().to_string();
    run(BINARY, ["secrets", &path("secrets")]).await.text();
    let held = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let listen = format!("0.0.0.0:{}", held.local_addr().unwrap().port());

    for daemon in [&["coordinator"][..], &["node", "--name", "n1"]] {
        let secrets = path(&format!("secrets/{}", daemon[0]));
        for (flags, cause) in [
            (&[][..], "refusing to listen on 0.0.0.0"),
            (&["--insecure"], "already in use"),
            (&["--secrets", &secrets], "already in use"),
            (&["--secrets", &path("nothing")], "cannot use the token file"),
        ] {
            let data = path("data");
            let arguments = [daemon, &["--data", &data, "--listen", &listen], flags].concat();
            run(BINARY, arguments).await.fails_with(&[cause]);
            assert!(!Path::new(&data).exists());
        }
    }
}

#[tokio::test]
async fn no_secret_is_in_any_log_even_at_the_trace_level() {
    let mut cluster = setup("rs:2+1")
        .secure()
        .flag("--rebuild-on", "target")
        .flag("--log", "trace")
        .node_flag("--log", "trace")
        .start(3)
        .await;
    cluster.put("a", 1000).await;
    fs::remove_file(cluster.column_file("a", 0).await).unwrap();
    cluster.repair(None).await;
    let tokens = ROLES.map(|role| token(&cluster, role));
    let mut secrets: Vec<String> = tokens.into_iter().chain([WRONG_TOKEN.to_owned()]).collect();
    for (address, name) in
        [(cluster.coordinator.address, COORDINATOR), (cluster.nodes["n1"].address, NODE)]
    {
        let channel = connect(&cluster, address, name, None);
        for token in &secrets {
            knock(&channel, "/regrow.v1.Objects/List", Some(token)).await;
        }
    }
    for key in ["ca-key.pem", "coordinator/key.pem", "node/key.pem"] {
        let pem = fs::read_to_string(cluster.path("secrets").join(key)).unwrap();
        secrets.extend(pem.lines().filter(|line| !line.starts_with('-')).map(String::from));
    }

    for daemon in std::iter::once(&mut cluster.coordinator).chain(cluster.nodes.values_mut()) {
        daemon.kill();
        let log = daemon.log();
        assert!(
            log.contains("TRACE") && !log.contains("TRACE sled") && !log.contains("DEBUG sled")
        );
        for secret in &secrets {
            let as_numbers = format!("{:?}", secret.as_bytes());
            let as_hex: String = secret.bytes().map(|byte| format!("{byte:02x}")).collect();
            for form in [secret, as_numbers.trim_matches(['[', ']']), &as_hex] {
                assert_eq!(log.lines().find(|line| line.contains(form)), None);
            }
        }
    }
}

#[tokio::test]
async fn secrets_are_private_are_kept_and_a_removed_token_is_replaced() {
    let mut cluster = setup("rs:2+1").secure().start(0).await;
    let directory = cluster.path("secrets");
    let contents = || {
        let read = |file: std::path::PathBuf| (fs::read(&file).unwrap(), file);
        files_under(&directory).into_iter().map(read).collect::<Vec<_>>()
    };
    let before = contents();
    for (_, file) in &before {
        assert_eq!(file.metadata().unwrap().permissions().mode() & 0o077, 0, "{file:?}");
    }
    run(BINARY, [Path::new("secrets"), &directory]).await.text();
    assert!(contents() == before);

    let old_token = token(&cluster, "read");
    fs::remove_file(directory.join("coordinator/read.token")).unwrap();
    run(BINARY, [Path::new("secrets"), &directory]).await.text();
    cluster.coordinator.terminate().await;
    cluster.coordinator.start();
    run_as(&cluster, "read", &["ls"]).await.text();
    let builder = Client::builder().coordinator(cluster.coordinator.url()).token(old_token);
    let stale = builder.tls_ca_file(directory.join("ca.pem")).build().unwrap();
    assert_eq!(stale.list("", None).await.unwrap_err().kind(), ErrorKind::Denied);
    cluster.status().await;
}

#[tokio::test]
async fn with_tls_the_repair_of_8_mib_costs_little_more_than_its_payload() {
    // Each helper costs a handshake, and at 10+4 sends only 205 KiB after it.
    for (k, r, most) in [(6, 2, 0.01), (8, 3, 0.01), (10, 4, 0.02)] {
        let mut cluster = setup(&format!("{k}+{r}")).secure().start(k + r).await;
        cluster.put("a", 8 * MIB).await;
        fs::remove_file(cluster.column_file("a", 0).await).unwrap();
        let report = cluster.repair(None).await;
        assert_eq!(
            report.helper_payload_bytes,
            report.rebuilt_bytes / r as u64 * (k + r - 1) as u64
        );
        let overhead = report.helper_wire_bytes as f64 / report.helper_payload_bytes as f64 - 1.0;
        println!("{k}+{r}: helper wire bytes exceed the payload by {:.2}%", overhead * 100.0);
        // TLS adds 22 bytes to each record of 16 KiB, so less would mean that it is not counted.
        assert!((22.0 / 16384.0..most).contains(&overhead), "{overhead}");
        cluster.verify().await;
    }
}
