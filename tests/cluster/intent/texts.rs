//! Tokens, certificates and keys, as editors and other systems save them.

use std::fs;

use regrow_harness::files_under;

use super::shell;
use crate::setup;

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

const WAYS_TO_SAVE: [fn(&str) -> Vec<u8>; 5] = [
    |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
    |text| utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes),
    |text| utf16(text, u16::to_be_bytes),
    |text| format!("\n    {}", text.replace('\n', " \n\n    ")).into(),
    |text| text.replace('\n', " ").into(),
];

#[tokio::test]
async fn a_cluster_works_however_its_secrets_were_saved() {
    let mut cluster = setup("rs:2+1").secure().start(1).await;
    let read = |file| (fs::read_to_string(&file).unwrap(), file);
    let originals: Vec<_> = files_under(&cluster.path("secrets")).into_iter().map(read).collect();
    let renew = format!("regrow secrets secrets --host {}", cluster.coordinator.address.ip());
    for save in WAYS_TO_SAVE {
        for (text, file) in &originals {
            fs::write(file, save(text)).unwrap();
        }
        cluster.node("n1").kill();
        cluster.coordinator.kill();
        cluster.coordinator.start();
        cluster.start_nodes(&["n1"]).await;
        shell(&cluster, &renew).await.text();
        cluster.run(&["status"]).await.text();
    }
}

#[tokio::test]
async fn a_backup_that_was_converted_is_refused_with_the_cause() {
    let cluster = setup("rs:2+1").start(0).await;
    shell(&cluster, "regrow catalog export backup").await.text();
    for (conversion, cause) in [
        ("gzip", "compressed"),
        (r"sed 's/$/\r/'", "as text"),
        (r"{ printf '\377\376'; iconv -f latin1 -t utf-16le; }", "as text"),
    ] {
        let script = format!("{conversion} < backup | regrow catalog import - --data copy");
        shell(&cluster, &script).await.fails_with(&[cause]);
    }
    assert!(!cluster.path("copy").exists());
}

#[tokio::test]
async fn secrets_that_are_in_use_are_not_replaced() {
    let cluster = setup("rs:2+1").start(0).await;
    shell(&cluster, "regrow secrets first; regrow secrets other").await.text();
    for (mistake, cause) in [
        ("rm -r copy/coordinator", "without coordinator/"),
        ("rm copy/ca.pem copy/ca-key.pem", "another authority"),
        ("cp other/node/* copy/node", "another authority"),
    ] {
        let script = format!("rm -rf copy before; cp -r first copy; {mistake}; cp -r copy before");
        shell(&cluster, &script).await.text();
        shell(&cluster, "regrow secrets copy").await.fails_with(&[cause]);
        shell(&cluster, "diff -r before copy").await.text();
    }
    shell(&cluster, "rm first/ca.pem; regrow secrets first; regrow secrets first").await.text();

    // To pass over them would turn TLS off.
    let script = "for name in ca cert key; do ln -sf absent other/coordinator/$name.pem; done
        regrow coordinator --data data --listen 127.0.0.1:0 --secrets other/coordinator --exit-with-stdin";
    shell(&cluster, script).await.fails_with(&["TLS needs", "ca.pem"]);
}
