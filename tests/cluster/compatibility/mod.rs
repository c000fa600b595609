//! What worked with the last release keeps working.

mod bucket;
mod contract;
mod holdings;
#[allow(dead_code, reason = "its `main` is for the build with the release's crates")]
#[path = "../../release/program.rs"]
mod program;
mod release;
mod upgrade;
mod with_0_1_0;

pub use bucket::tagging;

#[tokio::test]
async fn a_program_for_the_last_release_compiles_and_works_with_todays_crates() {
    let mut cluster = crate::setup("2+2").start(4).await;
    program::run(&cluster.client_flags).await;
    cluster.wait_for_no_garbage().await;
}
