//! Passwords, TLS, and what an operator is told when the database is set up wrongly.

use std::net::Ipv4Addr;

use regrow_harness::{Postgres, run};

use super::{CODE, KIB};
use crate::{BINARY, setup};

#[tokio::test]
async fn a_secured_database_is_used_and_each_mistake_is_named() {
    if !Postgres::is_installed() {
        return;
    }
    let mut postgres = Postgres::start_on(Ipv4Addr::LOCALHOST).await;
    let [secrets, foreign, password, wrong, export] =
        ["secrets", "foreign", "password", "wrong", "export"].map(|name| postgres.path(name));
    for directory in [&secrets, &foreign] {
        run(BINARY, ["secrets", directory, "--host", "127.0.0.1"]).await.text();
    }
    postgres.primary.settings.push("autovacuum=off".to_owned());
    postgres.primary.secure("p@ss wörd", format!("{secrets}/coordinator").as_ref()).await;
    std::fs::write(&password, "\u{feff}p@ss wörd\r\n").unwrap();
    std::fs::write(&wrong, "other").unwrap();
    let [ca, foreign_ca] = [&secrets, &foreign].map(|directory| format!("{directory}/ca.pem"));

    let url = postgres.url();
    let fails = async |url: &str, flags: &[&str], words: &[&str]| {
        let arguments = ["catalog", "export", &export, "--catalog", url];
        run(BINARY, arguments.iter().chain(flags).copied()).await.fails_with(words);
    };
    let (trust, login) = ("--postgres-ca", "--postgres-password-file");
    fails(&url, &[login, &password], &["pg_hba.conf", trust]).await;
    fails(&url, &[trust, &ca], &[login]).await;
    fails(&url, &[trust, &ca, login, &wrong], &["Check the password"]).await;
    fails(&url, &[trust, &foreign_ca, login, &password], &["certificate", trust]).await;
    fails(&url, &["--etcd-ca", &ca], &[trust]).await;
    fails(&format!("{url}x"), &[trust, &ca, login, &password], &["does not exist", "Create it"])
        .await;
    let foreign_database = url.replace("/regrow", "/postgres").replace("//postgres", "//regrow");
    fails(&foreign_database, &[trust, &ca, login, &password], &["must own the database"]).await;

    let setup = setup(CODE).sharing(&url, 1).flag(trust, &ca);
    let mut cluster = setup.variable("PGPASSWORD", "p@ss wörd").start(4).await;
    cluster.put("a", KIB).await;
    cluster.verify().await;
    cluster
        .wait_for("it warns", |status| status.warnings.concat().contains("autovacuum off"))
        .await;
    let arguments =
        ["catalog", "export", &export, "--catalog", &url, trust, &ca, login, &password, "--json"];
    assert_eq!(run(BINARY, arguments).await.json()["objects"], 1);
}
