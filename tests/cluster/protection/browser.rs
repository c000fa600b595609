//! A real browser, on a page of another origin.

use std::process::Stdio;

use regrow_harness::DEADLINE;
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::process::Command;
use tokio::sync::mpsc;

use super::forms::signed_fields;
use super::public::{POLICY, cors};
use super::{setup, start};

const IMAGE: &str = r#"<svg xmlns="http://www.w3.org/2000/svg" width="7" height="3"/>"#;
/// It tells the page around it that its script has run.
const FRAME: &str = "<script>parent.postMessage(location.pathname, '*')</script>";
const PAGE: &str = r#"<body><form></form><script type=module>
const { bucket, fields, presigned, image } = SETUP, form = document.forms[0], ran = [];
const add = (parent, tag, properties) => parent.appendChild(Object.assign(document.createElement(tag), properties));
const loaded = element => new Promise((resolve, reject) => Object.assign(element, { onload: resolve, onerror: reject }));
let report;
try {
  for (const [name, value] of [...fields, ['Content-Type', 'image/svg+xml']]) add(form, 'input', { name, value });
  const files = new DataTransfer();
  files.items.add(new File([image], 'dot.svg'));
  add(form, 'input', { type: 'file', name: 'file' }).files = files.files;
  const posted = await fetch(bucket, { method: 'POST', body: new FormData(form) });
  const put = await fetch(presigned, { method: 'PUT', body: 'from a page' });
  const shown = add(document.body, 'img', { src: bucket + '/img/dot.svg' });
  await loaded(shown);
  const control = new Promise(resolve => onmessage = event => ran.push(event.data) && event.data == '/frame' && resolve());
  await loaded(add(document.body, 'iframe', { src: bucket + '/img/page.html' }));
  add(document.body, 'iframe', { src: '/frame' });
  await control;
  report = [posted.status, put.status, put.headers.get('etag').length, shown.naturalWidth, ...ran];
} catch (error) {
  report = ['failed', error];
}
fetch('/report/' + report.join());
</script>"#;

#[tokio::test]
#[ignore = "needs chromium"]
async fn a_page_uploads_by_a_form_and_by_a_put_and_shows_a_public_image() {
    let (cluster, s3) = start(setup("rs:2+1").variable("REGROW_S3_PUBLIC", "true")).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    s3.put("/default?cors", cors(&origin)).await;
    s3.put("/default?policy", POLICY).await;
    s3.request("PUT", "/default/img/page.html")
        .header("content-type", "text/html")
        .body(FRAME)
        .send()
        .await
        .ok();
    let url = &cluster.coordinator.s3_url;
    let setup = json!({
        "bucket": format!("{url}/default"),
        "fields": signed_fields("writer", &[json!(["starts-with", "$Content-Type", "image/"])]),
        "presigned": format!("{url}{}", s3.request("PUT", "/default/note").presigned(600).target),
        "image": IMAGE,
    });
    let page = PAGE.replace("SETUP", &setup.to_string());
    let (sender, mut reports) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(serve(socket, page.clone(), sender.clone()));
        }
    });

    let mut command = Command::new("chromium");
    command.args(["--headless", "--no-sandbox", "--disable-gpu", "--remote-debugging-port=0"]);
    command.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--no-first-run",
    ]);
    command.args(["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*"]);
    command.arg(format!("--user-data-dir={}", cluster.path("browser").display())).arg(&origin);
    let _browser = command.stderr(Stdio::null()).kill_on_drop(true).spawn().unwrap();
    let report = tokio::time::timeout(DEADLINE, reports.recv()).await.expect("the page reports");
    assert_eq!(report.unwrap(), "204,200,34,7,/frame");
    assert_eq!(cluster.get("note").await.unwrap(), b"from a page");
}

async fn serve(
    socket: tokio::net::TcpStream,
    page: String,
    reports: mpsc::UnboundedSender<String>,
) {
    let mut lines = BufReader::new(socket).lines();
    let Ok(Some(first)) = lines.next_line().await else { return };
    while lines.next_line().await.is_ok_and(|line| line.is_some_and(|line| !line.is_empty())) {}
    let path = first.split(' ').nth(1).unwrap_or_default();
    path.strip_prefix("/report/").map(|report| reports.send(report.to_owned()));
    let body = if path == "/" { &page } else { FRAME };
    let answer = format!("HTTP/1.0 200 OK\r\ncontent-type: text/html\r\n\r\n{body}");
    lines.into_inner().write_all(answer.as_bytes()).await.ok();
}
