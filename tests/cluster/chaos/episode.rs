//! Episodes of faults. Each ends once the cluster is whole again.

use std::time::Duration;

use fastrand::Rng;
use regrow_client::{JobState, NodeState};
use regrow_harness::{Cluster, eventually};

use super::PARITY;
use super::harm::Harm::{self, *};
use super::harm::{self, Victim};
use super::watch::Watch;
use super::workload::Workload;

pub struct Episode<'a> {
    pub cluster: &'a mut Cluster,
    pub workload: &'a Workload,
    pub watch: &'a mut Watch,
    pub random: Rng,
}

impl Episode<'_> {
    pub async fn run(mut self) {
        let mut names: Vec<String> = self.cluster.nodes.keys().cloned().collect();
        self.random.shuffle(&mut names);
        harm::back_up(self.cluster.node(&names.pop().unwrap()));
        let victims = if self.random.u8(..4) == 0 {
            self.harm_more_than_r(&names).await
        } else {
            self.harm_up_to_r(&names).await
        };
        self.remove_strays(&victims).await;
        self.watch.end_episode(self.cluster).await;
        self.workload.count("episodes");
    }

    fn draw(&mut self, names: &[String], harms: &[Harm]) -> Vec<Victim> {
        let victim = |name: &String| Victim::new(name, *self.random.choice(harms).unwrap());
        names.iter().map(victim).collect()
    }

    /// Some of these outlast the time after which a node is dead.
    fn pause(&mut self) -> Duration {
        Duration::from_millis(self.random.u64(..2000))
    }

    async fn hold(&mut self) {
        let pause = self.pause();
        self.watch.hold(self.cluster, pause).await;
    }

    async fn harm_up_to_r(&mut self, names: &[String]) -> Vec<Victim> {
        let harms =
            [Kill, Freeze, LoseIndex, Wipe, DamageFiles, FailDisk, Unmount, ReturnOld, Misread];
        let count = self.random.usize(1..=PARITY);
        let mut victims = self.draw(&names[..count], &harms);

        // A put that is under way may get only k + 1 columns, and so can spare only one.
        let destroyed = victims.iter().filter(|victim| victim.harm.destroys()).count();
        let mut closed = None;
        if destroyed > 1 || victims.iter().any(|victim| victim.harm == DamageFiles) {
            closed = Some(self.workload.gate.write().await);
            self.cluster.wait_until_healthy().await;
        }
        self.inflict(&mut victims);
        drop(closed);
        let rebalances =
            self.random.u8(..4) == 0 && self.cluster.client.start_rebalance().await.is_ok();
        if rebalances {
            self.workload.count("rebalances");
        }
        if self.random.bool() && self.cluster.client.start_compaction(false).await.is_ok() {
            self.workload.count("compactions asked for");
        }
        self.harm_catalog().await;
        self.relieve(&mut victims).await;
        // A rebalance makes pass after pass while puts go on, which on a busy machine takes minutes.
        let closed = if rebalances { Some(self.workload.gate.write().await) } else { None };
        self.heal(&victims).await;
        drop(closed);
        self.mount(&victims).await;
        victims
    }

    /// One node is rebuilt elsewhere, and returns while more than r others are away. Its old files
    /// are then all that there is of some columns.
    async fn harm_more_than_r(&mut self, names: &[String]) -> Vec<Victim> {
        let mut first = self.draw(&names[..1], &[Kill]);
        self.inflict(&mut first);
        self.cluster.wait_for_nodes(&names[..1], NodeState::Dead).await;
        self.watch.hold_until_whole(self.cluster).await;

        // With more than r columns damaged a get rightly reports a loss, which the clients never accept.
        let mut others = self.draw(&names[1..2], &[Kill, Freeze, FailDisk]);
        others.extend(self.draw(&names[2..PARITY + 2], &[Kill, Freeze, FailDisk, Misread]));
        self.inflict(&mut others);
        self.relieve(&mut first).await;
        self.hold().await;
        self.hold().await;
        self.relieve(&mut others).await;
        self.heal(&others).await;
        self.workload.count("losses of more than r nodes");
        others
    }

    fn inflict(&mut self, victims: &mut [Victim]) {
        for victim in victims {
            eprintln!("{}: {:?}", victim.name, victim.harm);
            victim.stop(self.cluster.node(&victim.name));
            self.watch.excuse_duplicates(self.cluster);
            if victim.harm == DamageFiles {
                self.watch.await_scrub(&self.cluster.nodes[&victim.name].data);
            }
            victim.spoil(self.cluster.node(&victim.name), &mut self.random.fork());
            let is_away = !victim.harm.is_silent() && victim.harm != Unmount;
            self.watch.reset(self.cluster, &victim.name, is_away);
            if victim.harm == Unmount {
                self.cluster.node(&victim.name).start();
            }
            self.workload.count(victim.harm.event());
        }
    }

    async fn relieve(&mut self, victims: &mut [Victim]) {
        for victim in victims {
            let is_stopped = victim.relieve(self.cluster.node(&victim.name));
            self.watch.reset(self.cluster, &victim.name, false);
            if is_stopped {
                self.cluster.start_nodes(&[&victim.name]).await;
            }
        }
    }

    /// Gives the nodes that have been refilled on empty directories their real ones again.
    async fn mount(&mut self, victims: &[Victim]) {
        for Victim { name, .. } in victims.iter().filter(|victim| victim.harm == Unmount) {
            self.cluster.node(name).kill();
            self.watch.excuse_duplicates(self.cluster);
            harm::mount(self.cluster.node(name));
            self.watch.reset(self.cluster, name, false);
            self.cluster.start_nodes(&[name]).await;
            self.heal(&[]).await;
        }
    }

    /// Lets the harm to the nodes last, and meanwhile may harm a coordinator and a member of etcd.
    async fn harm_catalog(&mut self) {
        self.hold().await;
        let coordinator = self.random.choice([None, None, Some(Kill), Some(Freeze)]).unwrap();
        let which = self.random.usize(..self.cluster.coordinators().len());
        let member = self.cluster.etcd.as_ref().and_then(|etcd| {
            let harm = self.random.choice([None, Some(Kill), Some(Freeze)]).unwrap();
            harm.map(|harm| (self.random.usize(..etcd.members.len()), harm))
        });
        // With a second coordinator, some absences must outlast the lease.
        let alone = self.cluster.others.is_empty();
        let absence = self.pause() * if alone { 1 } else { 3 };
        eprintln!("coordinator {which}: {coordinator:?} for {absence:?}, etcd: {member:?}");

        if let Some(((number, harm), etcd)) = member.zip(self.cluster.etcd.as_mut()) {
            let process = &mut etcd.members[number].process;
            if harm == Kill {
                process.kill()
            } else {
                process.freeze()
            }
            self.workload.count("members of etcd lost");
        }
        let daemon = self.cluster.coordinators().swap_remove(which);
        match coordinator {
            Some(Kill) => {
                daemon.kill();
                tokio::time::sleep(if alone { absence / 4 } else { absence }).await;
                daemon.start();
                self.workload.count("coordinators killed");
            }
            Some(_) => {
                daemon.freeze();
                tokio::time::sleep(absence * 2).await;
                daemon.thaw();
                self.workload.count("coordinators frozen");
            }
            None => self.hold().await,
        }
        self.hold().await;

        if let Some(((number, harm), etcd)) = member.zip(self.cluster.etcd.as_mut()) {
            if harm == Freeze {
                etcd.members[number].process.thaw();
            }
            etcd.start_all().await;
        }
    }

    /// Waits for the cluster to mend itself. Only damage that nobody has read needs a scrub.
    async fn heal(&mut self, victims: &[Victim]) {
        let names: Vec<&String> = self.cluster.nodes.keys().collect();
        self.cluster.wait_for_nodes(&names, NodeState::Up).await;
        if victims.iter().any(|victim| victim.harm == DamageFiles) {
            self.scrub().await;
            self.watch.scrubbed();
        }
        self.watch.hold_until_whole(self.cluster).await;
    }

    async fn scrub(&self) {
        eventually("a scrub succeeds", async || {
            let job = self.cluster.client.start_scrub().await.ok()?;
            (self.cluster.finish(job).await.state == JobState::Done).then_some(())
        })
        .await;
    }

    /// Only a node that has just returned old may have any.
    async fn remove_strays(&self, victims: &[Victim]) {
        let client = &self.cluster.client;
        for Victim { name, .. } in victims.iter().filter(|victim| victim.harm == ReturnOld) {
            // It ends with an inventory, so that the list is complete.
            self.scrub().await;
            let remove = async || client.remove_strays(name, false).await.ok();
            if eventually("strays are removed", remove).await > 0 {
                self.workload.count("nodes with strays");
            }
        }
        let strays = eventually("strays are listed", async || client.strays().await.ok()).await;
        assert!(strays.is_empty(), "files have leaked: {strays:#?}");
    }
}
