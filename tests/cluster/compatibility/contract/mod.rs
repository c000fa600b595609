//! Everything that the last release offered to other programs is still offered.
//!
//! A binary is surveyed from outside, so the same code lists the release and checks today's build.

mod commands;
mod json;
mod listing;
mod protocol;
mod s3;
mod web;

use std::fs;
use std::path::Path;

use listing::Listing;
use regrow_harness::Setup;

use super::release;

const LISTING: &str = "contract.txt";

async fn survey(binary: &Path) -> Listing {
    let mut listing = Listing::default();
    commands::survey(&mut listing, binary).await;
    let setup = Setup::new(binary, "2+2").flag("--http", "127.0.0.1:0");
    let setup = setup.s3(crate::s3::KEYS).flag("--s3-part-size", "1");
    let mut cluster = setup.node_flag("--http", "127.0.0.1:0").start(5).await;
    web::wait_for_first_scrub(&cluster.nodes["n1"]).await;
    json::survey_strays(&mut listing, &mut cluster).await;
    json::survey_work(&mut listing, &mut cluster).await;
    s3::survey(&mut listing, &cluster.coordinator).await;
    for (role, daemon) in [("coordinator", &cluster.coordinator), ("node", &cluster.nodes["n1"])] {
        protocol::survey(&mut listing, role, daemon).await;
        web::survey(&mut listing, role, daemon).await;
    }
    json::survey_losses(&mut listing, &mut cluster).await;
    listing
}

#[tokio::test]
async fn nothing_that_the_last_release_offered_is_removed_or_changed() {
    let released = fs::read_to_string(release::file(LISTING)).unwrap();
    // A default that was changed on purpose. Repairs give the same columns either way.
    let released =
        released.replace("--rebuild-on: default=coordinator", "--rebuild-on: default=target");
    let released = Listing::parse(&released);
    let breaks = released.breaks_in(&survey(Path::new(crate::BINARY)).await);
    assert!(breaks.is_empty(), "users of the last release would break:\n{}", breaks.join("\n"));
}

/// So that a break cannot be hidden by editing the listing.
#[tokio::test]
#[ignore = "builds releases from git history"]
async fn the_listing_is_that_of_the_last_release() {
    let surveyed = survey(&release::last().binary()).await.to_string();
    if std::env::var_os("REGROW_RENEW_CONTRACT").is_some() {
        fs::write(release::file(LISTING), &surveyed).unwrap();
    }
    let committed = fs::read_to_string(release::file(LISTING)).unwrap();
    let difference = surveyed.lines().zip(committed.lines()).find(|(left, right)| left != right);
    assert!(surveyed == committed, "docs/testing.md says how to renew {LISTING}: {difference:#?}");
}
