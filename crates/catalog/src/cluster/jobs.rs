//! Jobs: their queue, their reports, and a bounded history.

use regrow_types::DiskId;

use crate::rows::{Duty, Job, JobDetails, JobState, Node, Task, Traffic};
use crate::store::Transaction;
use crate::{Catalog, Error, Result, keys};

const QUEUED_JOBS: u64 = 64;
const FINISHED_JOBS: usize = 100;

impl JobState {
    pub fn is_finished(self) -> bool {
        !matches!(self, Self::Queued | Self::Running)
    }
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.payload_bytes += other.payload_bytes;
        self.wire_bytes += other.wire_bytes;
        self.disk_bytes += other.disk_bytes;
        self.metadata_bytes += other.metadata_bytes;
    }
}

fn key(space: &[u8], id: u64) -> Vec<u8> {
    keys::join(space, id.to_be_bytes())
}

impl Transaction {
    pub(crate) fn put_job(&mut self, job: &Job, details: Option<&JobDetails>) {
        self.put(key(keys::JOBS, job.id), job);
        if let Some(details) = details {
            self.put(key(keys::JOB_DETAILS, job.id), details);
        }
        if job.state.is_finished() {
            self.delete(key(keys::QUEUE, job.id));
        }
    }
}

impl Catalog {
    pub async fn queue_job(
        &self,
        task: &Task,
        automatic: bool,
        created_unix_ms: u64,
    ) -> Result<Job> {
        self.enqueue(task, automatic, created_unix_ms, &[]).await
    }

    /// Closes `disks` to new data, in the same step that queues the job that empties them.
    pub async fn queue_drain(
        &self,
        disks: &[DiskId],
        task: &Task,
        created_unix_ms: u64,
    ) -> Result<Job> {
        self.enqueue(task, false, created_unix_ms, disks).await
    }

    async fn enqueue(
        &self,
        task: &Task,
        automatic: bool,
        created_unix_ms: u64,
        closing: &[DiskId],
    ) -> Result<Job> {
        if !automatic && self.store.count(keys::QUEUE).await? >= QUEUED_JOBS {
            return Err(Error::TooMany(QUEUED_JOBS, "unfinished jobs"));
        }
        let build = || async {
            let mut transaction = Transaction::default();
            for disk in closing {
                let node =
                    self.watch::<Node>(&mut transaction, &keys::join(keys::NODES, disk.0)).await?;
                if let Some(node) = node
                    && node.row.duty == Duty::Active
                {
                    transaction.put_node(&Node { duty: Duty::Draining, ..node.row });
                }
            }
            let id = self
                .watch::<u64>(&mut transaction, keys::LAST_JOB)
                .await?
                .map_or(0, |last| last.row)
                + 1;
            let job = Job {
                id,
                task: task.clone(),
                automatic,
                state: JobState::Queued,
                created_unix_ms,
                running_ms: 0,
                tally: Default::default(),
                columns_failed: 0,
                scrubbed_bytes: 0,
                traffic: Traffic::default(),
                delivery_wire_bytes: 0,
                same_zone_bytes: 0,
                cross_zone_bytes: 0,
                remaining_bytes: 0,
                payload_bytes_per_second: 0,
                remaining_payload_bytes: 0,
                absence_bytes: 0,
                compacted: Default::default(),
                disk_requests: 0,
            };
            transaction.put(keys::LAST_JOB, &id);
            transaction.put(key(keys::QUEUE, id), &false);
            transaction.put_job(&job, None);
            Ok((transaction, job))
        };
        Ok(self.transact(build).await?.row)
    }

    pub async fn job(&self, id: u64) -> Result<Option<Job>> {
        Ok(self.get(&key(keys::JOBS, id)).await?.map(|stored| stored.row))
    }

    pub async fn job_details(&self, id: u64) -> Result<JobDetails> {
        Ok(self
            .get(&key(keys::JOB_DETAILS, id))
            .await?
            .map(|stored| stored.row)
            .unwrap_or_default())
    }

    /// Oldest first.
    pub async fn jobs(&self) -> Result<Vec<Job>> {
        Ok(self.scan_all(keys::JOBS).await?.into_iter().map(|(_, job)| job.row).collect())
    }

    /// The unfinished jobs, oldest first, and whether each is to be cancelled.
    pub async fn queue(&self) -> Result<Vec<(Job, bool)>> {
        let mut queue = Vec::new();
        for (rest, cancel) in self.scan_all::<bool>(keys::QUEUE).await? {
            let job = self.job(u64::from_be_bytes(keys::id(&rest)?)).await?;
            if let Some(job) = job
                && !job.state.is_finished()
            {
                queue.push((job, cancel.row));
            }
        }
        Ok(queue)
    }

    /// Asks the leader to end a job. Does nothing if it has finished.
    pub async fn request_cancel(&self, id: u64) -> Result<()> {
        let build = || async {
            let mut transaction = Transaction::default();
            if self.watch::<bool>(&mut transaction, &key(keys::QUEUE, id)).await?.is_some() {
                transaction.put(key(keys::QUEUE, id), &true);
            }
            Ok((transaction, ()))
        };
        self.transact(build).await.map(drop)
    }

    /// Drops the oldest reports beyond the bound.
    pub async fn trim_jobs(&self) -> Result<()> {
        let mut transaction = Transaction::default();
        for job in self
            .jobs()
            .await?
            .iter()
            .rev()
            .filter(|job| job.state.is_finished())
            .skip(FINISHED_JOBS)
            .take(32)
        {
            transaction.delete(key(keys::JOBS, job.id));
            transaction.delete(key(keys::JOB_DETAILS, job.id));
        }
        self.write(transaction).await
    }
}
