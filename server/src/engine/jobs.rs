//! Running jobs: gathering what their shards grant, running them, and returning it all.

use std::collections::VecDeque;
use std::mem::take;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use keyloom_shard::{Claim, Keyspace, LockId, ShardId, UnixMillis};

use super::Runner;
use super::eviction::RoomWait;
use super::runner::NOTABLE_GROWTH_BYTES;
use super::task::{Loans, Pause, Step, Task, TaskPool};
use crate::base::{Account, Address, Charge};
use crate::engine::Server;
use crate::order::{Answer, Holding, Job, JobId, LentKeys, Outbox, ToCoordinator, ToEngine};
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
    /// In order.
    pub shards: Vec<Keyspace>,
    /// Beside `shards`, these are yet to be filled: one from each, if the job pauses.
    pub loans: Vec<LentKeys>,
}

/// A job that has run, and has yet to return what it holds.
pub struct Finished {
    pub reply_to: Address,
    pub answer: Box<Answer>,
    pub shards: Vec<Keyspace>,
    pub loans: Vec<LentKeys>,
}

/// What comes back from a job that has run on borrowed keyspaces, until it ended or paused.
#[derive(Default)]
pub struct Borrowed {
    /// None, if it has paused and needs them whole.
    pub shards: Vec<Keyspace>,
    /// If it has paused with some keys of each: the locks that it now needs there.
    pub claims: Vec<(Claim, Vec<LockId>)>,
    pub has_grown: bool,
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
    /// Shards whose jobs have finished, each with a charge if it has grown by much.
    pub returning: Vec<(Keyspace, Option<Charge>)>,
    /// Empty, and kept for its memory.
    spare_shards: Vec<Keyspace>,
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
            returning: Vec::new(),
            spare_shards: Vec::new(),
            pool: TaskPool::new(server.clone(), !seed),
            sleeping: Vec::new(),
            sharing: VecDeque::new(),
            shared_at: server.state.clock.instant(),
        }
    }

    pub fn run_in_place(&mut self, job: Box<Job>, keyspace: &mut Keyspace, outbox: &mut Outbox) {
        let (reply_to, runner) = (job.reply_to, &mut self.runner);
        let answer = runner.run_job(
            job,
            std::slice::from_mut(keyspace),
            &mut Loans::default(),
            None,
        );
        publish_size(keyspace, &runner.state);
        answer_job(reply_to, answer, runner, outbox);
        runner.read_clock();
    }

    /// Whether the job may start now, on keyspaces that it must give back if it pauses.
    #[inline]
    pub fn may_borrow(&self, job: &Job) -> bool {
        // MIGRATE has its values in hand when it pauses, so it needs them lent from the start.
        !job.pauses || (job.hold.is_none() && self.may_start_task())
    }

    fn may_start_task(&self) -> bool {
        let waiting = self
            .sleeping
            .iter()
            .filter(|(_, pause, _)| *pause == Pause::ForMemory);
        self.sharing.len() + waiting.count() < MAX_PAUSED_SCRIPTS
    }

    /// To be given its keyspaces, and then to [`Self::run_borrowing`].
    #[inline]
    pub fn gathered(&mut self, job: Box<Job>) -> Gathered {
        Gathered {
            job,
            shards: take(&mut self.spare_shards),
            loans: Vec::new(),
        }
    }

    #[inline]
    pub fn recycle(&mut self, borrowed: Borrowed) {
        self.spare_shards = borrowed.shards;
    }

    pub fn run_borrowing(&mut self, gathered: Gathered, outbox: &mut Outbox) -> Borrowed {
        let (finished, runner) = if gathered.job.pauses {
            let task = self.pool.start(gathered);
            match self.pool.resume(task) {
                Step::Done(finished, runner) => (finished, runner),
                Step::Paused(task, pause, borrowed) => {
                    self.set_aside(task, pause);
                    self.runner.read_clock();
                    return borrowed;
                }
            }
        } else {
            (self.runner.run_gathered(gathered, None), &mut self.runner)
        };
        let Finished {
            reply_to,
            answer,
            mut shards,
            ..
        } = finished;
        shards
            .iter_mut()
            .for_each(|keyspace| publish_size(keyspace, &runner.state));
        answer_job(reply_to, answer, runner, outbox);
        let has_grown = runner.has_grown();
        runner.forget_growth();
        self.runner.read_clock();
        Borrowed {
            shards,
            claims: Vec::new(),
            has_grown,
        }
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
                let mut gathered = self.gathered(job);
                for holding in holdings {
                    match holding {
                        Holding::Shard(keyspace) => gathered.shards.push(*keyspace),
                        Holding::Keys(lent) => gathered.loans.push(lent),
                    }
                }
                gathered.shards.sort_unstable_by_key(Keyspace::id);
                match gathered.job.pauses {
                    true => self.unstarted.push_back(gathered),
                    false => self.ready.push_back(gathered),
                }
            }
            job => _ = self.gathering.insert(job_id, Gathering { job, holdings }),
        }
    }

    /// It waits for nothing, as it may be the SHUTDOWN that is to end the scripts.
    pub fn start_detached(&mut self, job: Box<Job>, outbox: &mut Outbox) {
        let gathered = self.gathered(job);
        let task = self.pool.start(gathered);
        self.resume(task, outbox);
    }

    /// Starts a job of each kind, if there are any that may start.
    #[inline]
    pub fn step(&mut self, now: UnixMillis, outbox: &mut Outbox) -> bool {
        (self.has_grown || !self.ready.is_empty() || !self.unstarted.is_empty())
            && self.start_next(now, outbox)
    }

    fn start_next(&mut self, now: UnixMillis, outbox: &mut Outbox) -> bool {
        if self.has_grown && !self.room.is_resting(now) {
            self.runner.settings.refresh(&self.runner.state.settings);
            self.has_grown = !self.room.is_over(&self.runner, outbox);
        }
        // No shard can evict while one job has them all.
        let may_start = |gathered: &mut Gathered| !self.has_grown || !gathered.shards.is_empty();
        let may_start_task = self.may_start_task();
        let ready = self.ready.pop_front_if(may_start);
        let unstarted = self
            .unstarted
            .pop_front_if(|next| may_start(next) && may_start_task);
        let moved = ready.is_some() || unstarted.is_some();
        if let Some(gathered) = ready {
            let finished = self.runner.run_gathered(gathered, None);
            self.has_grown |= finish(finished, &mut self.runner, &mut self.returning, outbox);
        }
        if let Some(gathered) = unstarted {
            let task = self.pool.start(gathered);
            self.resume(task, outbox);
        }
        self.runner.read_clock();
        moved
    }

    fn resume(&mut self, task: Task, outbox: &mut Outbox) {
        match self.pool.resume(task) {
            Step::Done(finished, runner) => {
                self.has_grown |= finish(finished, runner, &mut self.returning, outbox)
            }
            Step::Paused(task, pause, _) => self.set_aside(task, pause),
        }
        self.runner.read_clock();
    }

    fn set_aside(&mut self, task: Task, pause: Pause) {
        let clock = &self.runner.state.clock;
        let millis = match pause {
            Pause::ToShare => {
                if self.sharing.is_empty() {
                    self.shared_at = clock.instant();
                }
                return self.sharing.push_back(task);
            }
            Pause::ForMemory => 1,
            Pause::For(time) => time.as_millis() as i64,
        };
        self.sleeping
            .push((clock.now().saturating_add(millis), pause, task));
    }

    pub fn publish(&mut self, core: ShardId) {
        self.runner.publish(core);
        self.pool
            .idle_runners()
            .for_each(|runner| runner.publish(core));
    }

    #[inline]
    pub fn has_tasks(&self) -> bool {
        !self.sleeping.is_empty() || !self.sharing.is_empty()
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
        let sharing = (!self.sharing.is_empty() || !self.returning.is_empty()).then_some(0);
        let deadlines = sleeping.chain(sharing).chain(self.room.retry_at);
        deadlines.min().unwrap_or(UnixMillis::MAX)
    }
}

/// For a keyspace that a job may have changed, before its answer goes.
#[inline]
fn publish_size(keyspace: &mut Keyspace, state: &State) {
    if keyspace.may_have_changed() {
        state.memory.budget.publish(keyspace);
        state.stats.of(keyspace.id()).take_census(keyspace);
    }
}

/// This core's own statistics go out at the end of its tick, which is soon enough for its own clients.
fn answer_job(
    Address { core, conn }: Address,
    answer: Box<Answer>,
    runner: &mut Runner,
    outbox: &mut Outbox,
) {
    runner.settle(outbox);
    if core != outbox.me {
        runner.publish(outbox.me);
    }
    outbox.send(core, ToCoordinator::Answer(conn, answer));
}

/// Sends everything home. Returns whether the job has grown the data by much.
fn finish(
    finished: Finished,
    runner: &mut Runner,
    returning: &mut Vec<(Keyspace, Option<Charge>)>,
    outbox: &mut Outbox,
) -> bool {
    // Its events go out while it still has its keys.
    runner.settle(outbox);
    runner.publish(outbox.me);
    let (has_grown, ledger) = (runner.has_grown(), runner.state.memory.ledger);
    for mut keyspace in finished.shards {
        publish_size(&mut keyspace, &runner.state);
        returning.push((keyspace, has_grown.then(|| ledger.charge(Account::Lent))));
    }
    for lent in finished.loans {
        let bytes = lent.loan.grown_bytes();
        let growth = (bytes.abs() >= NOTABLE_GROWTH_BYTES).then(|| ledger.charge(Account::Lent));
        growth.iter().for_each(|charge| charge.set_signed(bytes));
        outbox.send(lent.home, ToEngine::Returned(Holding::Keys(lent), growth));
    }
    runner.forget_growth();
    answer_job(finished.reply_to, finished.answer, runner, outbox);
    has_grown
}
