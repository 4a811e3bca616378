//! Running jobs: gathering what their shards grant, running them, and returning it all.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use keyloom_shard::{Keyspace, UnixMillis};

use super::Runner;
use super::eviction::RoomWait;
use super::runner::NOTABLE_GROWTH_BYTES;
use super::task::{Pause, Step, Task, TaskPool};
use crate::base::{Account, Address};
use crate::engine::Server;
use crate::order::{Answer, Holding, Job, JobId, Outbox, ToCoordinator, ToEngine};
use crate::state::State;

/// Each script that has paused holds an interpreter. While this many have, only detached tasks
/// start, which is safe as scripts wait for no other job to start.
const MAX_PAUSED_SCRIPTS: usize = 4;
/// Paused scripts get this many times as long as the core has spent on other work, up to a limit.
const SCRIPTS_SHARE: u32 = 3;
const LONGEST_SCRIPTS_SLICE: Duration = Duration::from_millis(100);

/// A job with all that it needs.
pub struct Gathered {
    pub job: Box<Job>,
    pub holdings: Vec<Holding>,
}

/// A job that has run, and has yet to return its holdings.
pub struct Finished {
    pub reply_to: Address,
    pub answer: Box<Answer>,
    pub holdings: Vec<Holding>,
}

#[derive(Default)]
struct Gathering {
    job: Option<Box<Job>>,
    holdings: Vec<Holding>,
}

pub struct Jobs {
    pub runner: Runner,
    gathering: HashMap<JobId, Gathering>,
    /// Jobs that run at one go, and those that are to be tasks.
    ready: VecDeque<Gathered>,
    unstarted: VecDeque<Gathered>,
    /// A job has grown the data by much since `maxmemory` was last looked at.
    has_grown: bool,
    room: RoomWait,
    pool: TaskPool,
    /// Each with the time at which it wants to go on.
    sleeping: Vec<(UnixMillis, Pause, Task)>,
    /// Scripts that would go on at once, and when the first of them last ran.
    sharing: VecDeque<Task>,
    shared_at: Instant,
}

impl Jobs {
    pub fn new(server: &Server, seed: u64) -> Self {
        Self {
            runner: Runner::new(server, seed),
            gathering: HashMap::new(),
            ready: VecDeque::new(),
            unstarted: VecDeque::new(),
            has_grown: false,
            room: RoomWait::default(),
            pool: TaskPool::new(server.clone(), !seed),
            sleeping: Vec::new(),
            sharing: VecDeque::new(),
            shared_at: server.state.clock.instant(),
        }
    }

    pub fn run_in_place(&mut self, job: Job, keyspace: &mut Keyspace, outbox: &mut Outbox) {
        let reply_to = job.reply_to;
        let answer = self
            .runner
            .run_job(job, std::slice::from_mut(keyspace), None);
        publish_size(keyspace, &self.runner.state);
        finish(
            Finished {
                reply_to,
                answer,
                holdings: Vec::new(),
            },
            &mut self.runner,
            outbox,
        );
    }

    /// Adds one shard's grant, which for this core's own shard comes with the job itself.
    pub fn gather(&mut self, job_id: JobId, job: Option<Box<Job>>, holding: Holding) {
        let Gathering {
            job: known,
            mut holdings,
        } = self.gathering.remove(&job_id).unwrap_or_default();
        holdings.push(holding);
        match known.or(job) {
            Some(job) if holdings.len() > job.lenders => {
                let queue = if job.pauses {
                    &mut self.unstarted
                } else {
                    &mut self.ready
                };
                queue.push_back(Gathered { job, holdings });
            }
            job => _ = self.gathering.insert(job_id, Gathering { job, holdings }),
        }
    }

    /// It waits for nothing, as it may be the SHUTDOWN that is to end the scripts.
    pub fn start_detached(&mut self, job: Box<Job>, outbox: &mut Outbox) {
        let holdings = Vec::new();
        let task = self.pool.start(Gathered { job, holdings });
        self.resume(task, outbox);
    }

    /// Starts a job of each kind, if there are any that may start.
    pub fn step(&mut self, now: UnixMillis, outbox: &mut Outbox) -> bool {
        if self.has_grown && !self.room.is_resting(now) {
            self.has_grown = !self.room.is_over(&self.runner, outbox);
        }
        // No shard can evict while one job has them all.
        let may_start = |gathered: &mut Gathered| {
            !self.has_grown || matches!(gathered.holdings[0], Holding::Shard(_))
        };
        let ready = self.ready.pop_front_if(may_start);
        let has_place = |_: &mut Gathered| {
            let waiting = self
                .sleeping
                .iter()
                .filter(|(_, pause, _)| *pause == Pause::ForMemory);
            self.sharing.len() + waiting.count() < MAX_PAUSED_SCRIPTS
        };
        let unstarted = self
            .unstarted
            .pop_front_if(|next| may_start(next) && has_place(next));
        let moved = ready.is_some() || unstarted.is_some();
        if let Some(gathered) = ready {
            let finished = self.runner.run_gathered(gathered, None);
            self.has_grown |= finish(finished, &mut self.runner, outbox);
        }
        if let Some(gathered) = unstarted {
            let task = self.pool.start(gathered);
            self.resume(task, outbox);
        }
        moved
    }

    fn resume(&mut self, task: Task, outbox: &mut Outbox) {
        let (task, pause, millis) = match self.pool.resume(task) {
            Step::Done(finished, runner) => {
                self.has_grown |= finish(finished, runner, outbox);
                return self.runner.settings.refresh(&self.runner.state.settings);
            }
            Step::Paused(task, Pause::ToShare) => {
                if self.sharing.is_empty() {
                    self.shared_at = self.runner.state.clock.instant();
                }
                return self.sharing.push_back(task);
            }
            Step::Paused(task, pause @ Pause::ForMemory) => (task, pause, 1),
            Step::Paused(task, pause @ Pause::For(time)) => (task, pause, time.as_millis() as i64),
        };
        let until = self.runner.state.clock.now().saturating_add(millis);
        self.sleeping.push((until, pause, task));
    }

    pub fn resume_tasks(&mut self, now: UnixMillis, outbox: &mut Outbox) {
        if !self.sleeping.is_empty() {
            let woken = self.sleeping.extract_if(.., |(until, ..)| *until <= now);
            for (.., task) in Vec::from_iter(woken) {
                self.resume(task, outbox);
            }
        }
        if self.sharing.is_empty() {
            return;
        }
        let start = self.runner.state.clock.instant();
        let end = start + (SCRIPTS_SHARE * (start - self.shared_at)).min(LONGEST_SCRIPTS_SLICE);
        while let Some(task) = self.sharing.pop_front() {
            self.resume(task, outbox);
            self.shared_at = self.runner.state.clock.instant();
            if self.shared_at >= end {
                break;
            }
        }
    }

    pub fn next_deadline(&self) -> UnixMillis {
        let sleeping = self.sleeping.iter().map(|(until, ..)| *until);
        let sharing = self.sharing.front().map(|_| 0);
        let deadlines = sleeping.chain(sharing).chain(self.room.retry_at);
        deadlines.min().unwrap_or(UnixMillis::MAX)
    }
}

/// For a keyspace that a job has changed, before its answer goes.
fn publish_size(keyspace: &mut Keyspace, state: &State) {
    state.memory.budget.publish(keyspace);
    state.stats.of(keyspace.id()).take_census(keyspace);
}

/// Sends everything home. Returns whether a job that borrowed something has grown the data by much.
fn finish(finished: Finished, runner: &mut Runner, outbox: &mut Outbox) -> bool {
    runner.settle(outbox);
    drop(runner.publish(outbox.me));
    let has_grown = runner.has_grown();
    let has_borrowed = !finished.holdings.is_empty();
    for mut holding in finished.holdings {
        let unpublished_bytes = match &mut holding {
            Holding::Shard(keyspace) => {
                publish_size(keyspace, &runner.state);
                has_grown.then_some(0)
            }
            Holding::Keys { loan, .. } => {
                Some(loan.grown_bytes()).filter(|bytes| bytes.abs() >= NOTABLE_GROWTH_BYTES)
            }
        };
        let growth = unpublished_bytes.map(|bytes| {
            let charge = runner.state.memory.ledger.charge(Account::Lent);
            charge.set_signed(bytes);
            charge
        });
        outbox.send(holding.home(), ToEngine::Returned(holding, growth));
    }
    if has_borrowed {
        runner.forget_growth();
    }
    let Address { core, conn } = finished.reply_to;
    outbox.send(core, ToCoordinator::Answer(conn, finished.answer));
    has_grown && has_borrowed
}
