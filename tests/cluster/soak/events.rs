//! What befalls the cluster, and what its operator does. Each event ends with a healthy cluster.
//!
//! The first coordinator of two, and the first node, are not restarted, so that a leak would show.

use std::sync::Arc;
use std::time::Duration;

use regrow_client::{JobState, NodeState};
use regrow_harness::{Cluster, MASTER_KEY, Postgres, eventually, flip_bit};
use tokio::sync::RwLock;
use tokio::time::sleep;

use super::{CODES, NODES};
use crate::faults::mounts::Mount;
use crate::faults::wait_for_distrust;

#[derive(Debug, Clone, Copy)]
pub enum Event {
    KillNodes,
    /// For so long that it is rebuilt elsewhere.
    LoseNode,
    ReplaceDisk,
    Rot,
    FillDisks,
    KillCoordinator,
    FreezeCoordinator,
    FailOver,
    Compact,
    Recode,
    Rekey,
}

pub const EVENTS: [Event; 11] = {
    use Event::*;
    [
        KillNodes,
        LoseNode,
        ReplaceDisk,
        Rot,
        FillDisks,
        KillCoordinator,
        FreezeCoordinator,
        FailOver,
        Compact,
        Recode,
        Rekey,
    ]
};

/// The fields are dropped in this order.
pub struct Site {
    mounts: Vec<Mount>,
    pub cluster: Cluster,
    pub postgres: Option<Postgres>,
    /// Held for writing, it keeps the tenants away.
    pub gate: Arc<RwLock<()>>,
    /// Since the catalog was made.
    pub replaced_disks: usize,
    master_key: String,
    recodes: usize,
}

async fn pause(most_seconds: u64) {
    sleep(Duration::from_millis(fastrand::u64(most_seconds * 500..most_seconds * 1000))).await
}

fn victims(count: usize) -> Vec<String> {
    fastrand::choose_multiple(2..=NODES, count).iter().map(|number| format!("n{number}")).collect()
}

impl Site {
    pub fn new(mounts: Vec<Mount>, cluster: Cluster, postgres: Option<Postgres>) -> Self {
        let master_key = MASTER_KEY.to_owned();
        Self {
            mounts,
            cluster,
            postgres,
            gate: Arc::default(),
            replaced_disks: 0,
            master_key,
            recodes: 0,
        }
    }

    pub async fn undergo(&mut self, event: Event) {
        // Jobs are at work when the fault comes.
        self.cluster.client.start_compaction(false).await.ok();
        match event {
            Event::KillNodes => {
                let names = victims(2);
                names.iter().for_each(|name| self.cluster.node(name).kill());
                pause(10).await;
                self.cluster.start_nodes(&names).await;
            }
            Event::LoseNode => {
                let names = victims(1);
                self.cluster.node(&names[0]).kill();
                self.cluster.wait_for_nodes(&names, NodeState::Dead).await;
                pause(6).await;
                self.cluster.start_nodes(&names).await;
                self.run_alone(&["rebalance", "--wait"]).await;
            }
            Event::ReplaceDisk => {
                let names = victims(1);
                self.cluster.node(&names[0]).wipe();
                self.replaced_disks += 1;
                self.cluster.start_nodes(&names).await;
                self.run(&["repair", "start", &names[0], "--wait"]).await;
            }
            Event::Rot => {
                let node = self.cluster.node(&victims(1)[0]);
                node.freeze();
                let files = [node.column_files(), node.record_files()].concat();
                fastrand::choose_multiple(files, 3).iter().for_each(|path| flip_bit(path, 10));
                node.thaw();
                self.run(&["scrub", "--wait"]).await;
            }
            Event::FillDisks => {
                let full = fastrand::choose_multiple(&self.mounts, fastrand::usize(2..=NODES));
                let files = Vec::from_iter(full.iter().map(|mount| mount.fill("other")));
                pause(20).await;
                files.iter().for_each(|file| std::fs::remove_file(file).unwrap());
            }
            Event::KillCoordinator => {
                let coordinator = self.cluster.coordinators().pop().unwrap();
                pause(2).await;
                coordinator.kill();
                pause(8).await;
                coordinator.start();
            }
            Event::FreezeCoordinator => {
                self.cluster.coordinator.freeze();
                pause(14).await;
                self.cluster.coordinator.thaw();
            }
            Event::FailOver => self.fail_over().await,
            Event::Compact => {
                self.run(&["compact", "--wait"]).await;
                self.run(&["repair", "start", "n1", "--drill", "--wait"]).await;
            }
            Event::Recode => {
                self.recodes += 1;
                for pool in ["default", "plain", "vault"] {
                    let code = CODES[self.recodes % 2];
                    self.run(&["pool", "set", pool, "--code", code, "--wait"]).await;
                }
            }
            Event::Rekey => self.rekey().await,
        }
        let names = Vec::from_iter(self.cluster.nodes.keys());
        self.cluster.wait_for_nodes(&names, NodeState::Up).await;
        self.cluster.wait_until_healthy().await;
        self.assert_no_job_has_met_a_loss().await;
    }

    async fn assert_no_job_has_met_a_loss(&self) {
        let jobs = eventually("jobs are listed", async || self.cluster.client.jobs().await.ok());
        for job in jobs.await.iter().filter(|job| job.state == JobState::Failed) {
            let report = self.cluster.client.job(job.id).await;
            assert!(report.iter().all(|it| it.lost_objects.is_empty()), "{report:#?}");
        }
    }

    /// As an operator would, who tries again when a job has met a passing fault.
    async fn run(&self, arguments: &[&str]) {
        let succeeds = async || {
            let outcome = self.cluster.run(arguments).await;
            if outcome.code != Some(0) {
                let text = String::from_utf8_lossy(&outcome.stdout);
                eprintln!("{arguments:?} has failed: {text}{}", outcome.stderr);
                pause(2).await;
            }
            (outcome.code == Some(0)).then_some(())
        };
        eventually(&format!("{arguments:?} succeeds"), succeeds).await;
    }

    /// For a job that would chase the tenants' puts.
    async fn run_alone(&self, arguments: &[&str]) {
        let _closed = self.gate.write().await;
        self.run(arguments).await;
    }

    async fn fail_over(&mut self) {
        let Some(postgres) = &mut self.postgres else { return };
        postgres.primary.crash();
        postgres.promote().await;
        pause(4).await;
        postgres.primary.set("synchronous_standby_names", "").await;
        postgres.add_standby(true).await;
    }

    /// By the manual's steps.
    async fn rekey(&mut self) {
        let digits = || format!("{:032x}", fastrand::u128(..));
        let new = format!("key{} {}{}\n", fastrand::u32(..), digits(), digits());
        let old = std::mem::replace(&mut self.master_key, new.clone());
        self.use_keys(&[&old, &new]).await;
        self.use_keys(&[&new, &old]).await;
        self.run(&["rekey", "--wait"]).await;
        self.use_keys(&[&new]).await;
    }

    async fn use_keys(&mut self, lines: &[&str]) {
        std::fs::write(self.cluster.path("encryption.keys"), lines.concat()).unwrap();
        for coordinator in self.cluster.coordinators() {
            crate::reload::reload(coordinator).await;
        }
    }

    pub async fn lose_and_recover_the_catalog(&mut self) {
        let _closed = self.gate.clone().write_owned().await;
        self.cluster.coordinators().into_iter().for_each(|coordinator| coordinator.wipe());
        if let Some(postgres) = &self.postgres {
            postgres.primary.sql("DROP OWNED BY regrow").await;
        }
        self.cluster.coordinators().into_iter().for_each(|coordinator| coordinator.start());
        wait_for_distrust(&self.cluster, NODES).await;
        self.cluster.run(&["recover"]).await.text();
        self.replaced_disks = 0;
        for strays in self.cluster.client.strays().await.unwrap() {
            self.run(&["strays", "rm", &strays.node, "--force"]).await;
        }
    }
}
