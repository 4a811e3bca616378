//! The shard's actor. It takes batches in the order of their places, and runs at once whatever
//! touches no locked key. The rest joins the keys' queues. What needs the whole shard stays at the
//! head of its batch until no key is out. Nothing ever waits for work that is later in the order.
//!
//! It can stop between any two commands or transactions: when its slice of time is over, or to let
//! eviction catch up.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Instant;

use keyloom_shard::{Claim, DbKey, Keyspace, Locks, ShardId, UnixMillis};

use super::Runner;
use super::eviction::RoomWait;
use super::jobs::Jobs;
use super::upkeep::{DUE_PAUSE_MS, Upkeep};
use crate::base::Charge;
use crate::order::{
    Batch, Holding, LockRequest, Need, Outbox, Place, Role, SnapshotStep, ToCoordinator, ToEngine,
};
use crate::state::{Budget, State};

/// The replies that a batch has go home without the rest, once that has been held up this long.
const HELD_UP_MS: UnixMillis = 20;

/// Work that waits for its keys.
enum Waiting {
    Ops(Box<Batch>),
    Job(LockRequest),
}

pub struct Actor {
    id: ShardId,
    /// `None` while a job has borrowed it.
    pub keyspace: Option<Box<Keyspace>>,
    locks: Locks<Waiting>,
    /// The batch that has been begun.
    current: Option<Box<Batch>>,
    /// Its late batches that have run. They must not overtake it on the way home.
    #[expect(clippy::vec_box, reason = "batches travel in their boxes")]
    finished_late: Vec<Box<Batch>>,
    next_place: Place,
    /// The batch for `next_place`, and those that are ahead of it.
    next: Option<Box<Batch>>,
    early: BTreeMap<Place, Box<Batch>>,
    /// The latest batch's timestamp. No later work has an earlier one.
    now: UnixMillis,
    /// Keys to prune once the keyspace is home.
    forgotten: Vec<DbKey>,
    lock_waits: u64,
    /// Something may have changed since the last eviction and statistics.
    is_behind: bool,
    /// The data has grown by much since `maxmemory` was last looked at.
    has_grown: bool,
    room: RoomWait,
    pub upkeep: Upkeep,
    /// Each with the place of the batch after its eviction, and the rank in it if it had been begun.
    #[cfg(test)]
    pub evicted: Vec<(Place, Option<usize>, DbKey)>,
}

impl Actor {
    pub fn new(id: ShardId, state: &State) -> Self {
        let databases = state.settings.current().databases;
        Self {
            id,
            keyspace: Some(Box::new(Keyspace::new(id, state.router, databases))),
            locks: Locks::default(),
            current: None,
            finished_late: Vec::new(),
            next_place: 0,
            next: None,
            early: BTreeMap::new(),
            now: 0,
            forgotten: Vec::new(),
            lock_waits: 0,
            is_behind: false,
            has_grown: false,
            room: RoomWait::default(),
            upkeep: Upkeep::default(),
            #[cfg(test)]
            evicted: Vec::new(),
        }
    }

    pub fn receive(&mut self, batch: Box<Batch>) {
        if batch.place == self.next_place {
            self.next = Some(batch);
        } else {
            self.early.insert(batch.place, batch);
        }
    }

    /// `growth` stands for a notable change of size, until that is published here.
    pub fn take_back(&mut self, holding: Holding, growth: Option<Charge>, budget: &Budget) {
        match holding {
            Holding::Keys { claim, loan, .. } => {
                self.home().take_back(loan);
                self.locks.release(claim);
            }
            Holding::Shard(mut keyspace) => {
                self.forgotten
                    .drain(..)
                    .for_each(|key| keyspace.prune_observers(&key));
                self.keyspace = Some(keyspace);
            }
        }
        self.is_behind = true;
        if growth.is_some() {
            budget.publish(self.home());
            self.has_grown = true;
        }
    }

    pub fn forget(&mut self, key: DbKey) {
        match &mut self.keyspace {
            Some(keyspace) => keyspace.prune_observers(&key),
            None => self.forgotten.push(key),
        }
    }

    /// The keyspace is borrowed only while no key is claimed, and nothing runs until it is back.
    fn home(&mut self) -> &mut Keyspace {
        self.keyspace.as_mut().expect("the keyspace is home")
    }

    /// Does one piece of work, if any can be done. Ops stop at `until`.
    pub fn step(
        &mut self,
        now: UnixMillis,
        until: Instant,
        jobs: &mut Jobs,
        outbox: &mut Outbox,
    ) -> bool {
        if self.keyspace.is_none() {
            return false;
        }
        if self.upkeep.is_due(now) && self.upkeep.has_waited(&jobs.runner.state.clock) {
            self.keep_up(now, &mut jobs.runner, outbox);
        }
        if self.has_grown && !self.make_room(now, &mut jobs.runner, outbox) {
            return false;
        }
        let moved = match self.locks.next_granted() {
            Some((claim, work)) => {
                self.run_granted(work, claim, jobs, outbox);
                true
            }
            None => self.step_batch(until, jobs, outbox),
        };
        self.is_behind |= moved;
        if jobs.runner.has_grown() {
            self.has_grown = true;
            self.catch_up(&mut jobs.runner, outbox);
        }
        moved
    }

    /// Returns whether to go on.
    fn make_room(&mut self, now: UnixMillis, runner: &mut Runner, outbox: &mut Outbox) -> bool {
        if !self.room.is_resting(now) {
            self.is_behind = true;
            self.catch_up(runner, outbox);
            self.has_grown = !self.room.is_over(runner, outbox);
        }
        !self.has_grown
    }

    /// Evicts and publishes, if anything has happened since that was last done.
    pub fn catch_up(&mut self, runner: &mut Runner, outbox: &mut Outbox) {
        if std::mem::take(&mut self.is_behind) {
            runner.forget_growth();
            self.evict(runner, outbox);
            self.publish(runner);
        }
    }

    fn begin_batch(&mut self) -> Option<Box<Batch>> {
        let batch = self.next.take()?;
        self.next_place += 1;
        self.next = self.early.remove(&self.next_place);
        self.now = batch.now;
        if !batch.lock_requests.is_empty() {
            let needs = batch.lock_requests.iter().map(|(_, request)| &request.need);
            let lent = needs.flat_map(Need::keys).map(|key| (key.db, key.hash));
            self.home().foresee(&Vec::from_iter(lent));
        }
        Some(batch)
    }

    /// Takes what is at the head of the current batch, unless that must wait for the whole shard.
    fn step_batch(&mut self, until: Instant, jobs: &mut Jobs, outbox: &mut Outbox) -> bool {
        let Some(mut batch) = self.current.take().or_else(|| self.begin_batch()) else {
            return false;
        };
        let ops = batch.ops_at_head();
        let moved = if !ops.is_empty() {
            self.run_or_defer(&mut batch, ops, until, jobs, outbox)
        } else if let Some((_, request)) = (batch.lock_requests).pop_front_if(|(_, request)| {
            self.locks.is_empty() || matches!(request.need, Need::Keys(_))
        }) {
            self.admit(request, batch.now, jobs, outbox);
            true
        } else if let Some(snapshot_step) = batch.snapshot_step.take_if(|_| self.locks.is_empty()) {
            self.run_snapshot_step(snapshot_step, &mut jobs.runner);
            true
        } else {
            false
        };
        if !batch.is_done() {
            self.current = Some(batch);
        } else if !batch.ops.is_empty() {
            // No one waits for a batch without ops.
            (self.is_behind, self.has_grown) = (true, jobs.runner.has_grown());
            self.catch_up(&mut jobs.runner, outbox);
            self.send_home(batch, outbox);
        }
        moved
    }

    fn send_home(&mut self, batch: Box<Batch>, outbox: &mut Outbox) {
        for batch in [batch].into_iter().chain(self.finished_late.drain(..)) {
            outbox.send(batch.origin, ToCoordinator::Replies(batch));
        }
    }

    /// Runs the first of `ops` whose keys are free, or else queues one command or transaction.
    fn run_or_defer(
        &mut self,
        batch: &mut Batch,
        ops: Range<usize>,
        until: Instant,
        jobs: &mut Jobs,
        outbox: &mut Outbox,
    ) -> bool {
        // A transaction's ops wait together or not at all.
        let must_wait = |unit: &Range<usize>| {
            let mut keys = batch.keys[batch.key_range(unit.clone())].iter();
            keys.any(|&(db, hash)| self.locks.is_claimed(hash.in_db(db)))
                || batch.needs_shard(unit.clone())
        };
        let waiting = (!self.locks.is_empty()).then(|| batch.units(ops.clone()).find(must_wait));
        match waiting.flatten() {
            Some(unit) if unit.start == ops.start && batch.needs_shard(unit.clone()) => {
                return false;
            }
            Some(unit) if unit.start == ops.start => {
                let late = batch.defer(unit);
                let keys = late.keys.iter().map(|&(db, hash)| hash.in_db(db)).collect();
                self.locks.claim(keys, Waiting::Ops(late));
                self.lock_waits += 1;
            }
            unit => {
                let free = ops.start..unit.map_or(ops.end, |unit| unit.start);
                jobs.runner.run_ops(self.home(), batch, free, until);
                jobs.runner.settle(outbox);
            }
        }
        true
    }

    /// Starts the job, or queues it for its keys.
    fn admit(
        &mut self,
        mut request: LockRequest,
        now: UnixMillis,
        jobs: &mut Jobs,
        outbox: &mut Outbox,
    ) {
        if let Role::Runs(job) = &mut request.role {
            job.now = now;
        }
        let is_claimed = |key: &DbKey| self.locks.is_claimed(key.lock());
        let is_contended = !self.locks.is_empty() && request.need.keys().any(is_claimed);
        self.lock_waits += u64::from(is_contended);
        if is_contended || (matches!(request.need, Need::Keys(_)) && !runs_in_place(&request)) {
            let keys = request.need.keys().map(DbKey::lock).collect();
            self.locks.claim(keys, Waiting::Job(request));
        } else {
            self.start(request, None, jobs, outbox);
        }
    }

    fn run_granted(&mut self, work: Waiting, claim: Claim, jobs: &mut Jobs, outbox: &mut Outbox) {
        match work {
            Waiting::Job(request) => self.start(request, Some(claim), jobs, outbox),
            Waiting::Ops(mut late) => {
                // It is one command or transaction, which no deadline cuts short.
                let (ops, until) = (0..late.ops.len(), jobs.runner.state.clock.instant());
                jobs.runner.run_ops(self.home(), &mut late, ops, until);
                jobs.runner.settle(outbox);
                self.locks.release(claim);
                self.publish(&mut jobs.runner);
                if self
                    .current
                    .as_ref()
                    .is_some_and(|batch| batch.place == late.place && !batch.deferred.is_empty())
                {
                    self.finished_late.push(late);
                } else {
                    outbox.send(late.origin, ToCoordinator::Replies(late));
                }
            }
        }
    }

    /// The job has what it needs: by `claim`, or because no one else has claimed any of it.
    fn start(
        &mut self,
        request: LockRequest,
        claim: Option<Claim>,
        jobs: &mut Jobs,
        outbox: &mut Outbox,
    ) {
        let (
            in_place,
            LockRequest {
                job_id, need, role, ..
            },
        ) = (runs_in_place(&request), request);
        match role {
            Role::Runs(job) if in_place => {
                jobs.run_in_place(*job, self.home(), outbox);
                claim
                    .into_iter()
                    .for_each(|claim| self.locks.release(claim));
            }
            Role::Runs(job) => {
                let holding = self.grant(need, claim, jobs);
                jobs.gather(job_id, Some(job), holding);
            }
            Role::Lends { to: core } => {
                let holding = self.grant(need, claim, jobs);
                outbox.send(core, ToEngine::Granted(job_id, holding));
            }
        }
    }

    fn grant(&mut self, need: Need, claim: Option<Claim>, jobs: &mut Jobs) -> Holding {
        match need {
            Need::Shard => {
                // The borrower judges its writes by what has been published.
                jobs.runner.state.memory.budget.publish(self.home());
                self.publish(&mut jobs.runner);
                Holding::Shard(self.keyspace.take().expect("the keyspace is home"))
            }
            Need::Keys(mut loan) => {
                self.home().lend(&mut loan);
                Holding::Keys {
                    home: self.id,
                    claim: claim.expect("keys are lent under a claim"),
                    loan,
                }
            }
        }
    }

    fn run_snapshot_step(&mut self, snapshot_step: SnapshotStep, runner: &mut Runner) {
        let keyspace = self.keyspace.as_mut().expect("the keyspace is home");
        match snapshot_step {
            SnapshotStep::BeginSave(feed, libraries) => {
                if let Some(libraries) = libraries {
                    _ = libraries.send(runner.state.scripts.library_sources());
                }
                self.upkeep.begin_snapshot(keyspace, feed);
            }
            SnapshotStep::Adopt(loaded) => keyspace.adopt(*loaded, &mut runner.effects),
        }
    }

    /// The keys go just before the head of the current batch. Earlier work has claimed its own.
    fn evict(&mut self, runner: &mut Runner, outbox: &mut Outbox) {
        let is_locked = |key| self.locks.is_claimed(key);
        if let Some(keyspace) = &mut self.keyspace
            && let Some(freed) =
                super::eviction::evict(keyspace, self.now, is_locked, runner, outbox)
        {
            #[cfg(test)]
            self.note_evictions(runner);
            runner.settle(outbox);
            // There may be more to evict, and there are pages to compact.
            let soon = if freed > 0 {
                0
            } else {
                runner.state.clock.now() + 1
            };
            self.upkeep.due_at = self.upkeep.due_at.min(soon);
        }
    }

    #[cfg(test)]
    fn note_evictions(&mut self, runner: &Runner) {
        let (place, rank) = match &self.current {
            Some(batch) => (batch.place, Some(batch.rank_at_head())),
            None => (self.next_place, None),
        };
        let evictions = runner
            .effects
            .notifications
            .iter()
            .filter(|each| each.event == "evicted");
        self.evicted
            .extend(evictions.map(|each| (place, rank, each.key.clone())));
    }

    /// Statistics go out before the replies do, so a client's next INFO includes its commands.
    fn publish(&mut self, runner: &mut Runner) {
        let mut stats = runner.publish(self.id);
        stats.claims = self.locks.len()
            + self
                .current
                .as_ref()
                .map_or(0, |batch| batch.lock_requests.len());
        stats.traffic.lock_waits += std::mem::take(&mut self.lock_waits);
        if let Some(keyspace) = &mut self.keyspace {
            stats.take_census(keyspace);
        }
    }

    /// For the end of a tick in which all that could be done has been.
    pub fn rest(&mut self, now: UnixMillis, runner: &mut Runner, outbox: &mut Outbox) {
        if self.upkeep.is_due(now) {
            self.keep_up(now, runner, outbox);
        }
        if let Some(batch) = &mut self.current
            && now - batch.now > HELD_UP_MS
            && !batch.reply_ends.is_empty()
        {
            let rest = batch.split_off_rest();
            let done = std::mem::replace(batch, rest);
            self.send_home(done, outbox);
        }
    }

    fn keep_up(&mut self, now: UnixMillis, runner: &mut Runner, outbox: &mut Outbox) {
        let Some(keyspace) = &mut self.keyspace else {
            return;
        };
        // Behind work that waits for the whole shard, only what comes home is progress.
        if self.current.is_none() || self.locks.is_empty() || self.is_behind {
            runner.state.lifecycle.note_progress(self.id, now);
        }
        if self.current.is_none() {
            // Batches still on their way may bear earlier timestamps than the clock's.
            let time = outbox.order.gate.time_if_idle(self.id, self.next_place);
            self.now = time.unwrap_or(self.now);
        }
        let is_locked = |key| self.locks.is_claimed(key);
        self.upkeep
            .run(keyspace, (now, self.now), is_locked, runner, outbox);
        self.is_behind = true;
        self.catch_up(runner, outbox);
    }

    pub fn next_deadline(&self, now: UnixMillis) -> UnixMillis {
        match self.keyspace {
            Some(_) => self
                .room
                .retry_at
                .unwrap_or(UnixMillis::MAX)
                .min(self.upkeep.due_at),
            None => now + DUE_PAUSE_MS,
        }
    }

    #[cfg(test)]
    pub fn waits_for_room(&self) -> bool {
        self.room.retry_at.is_some()
    }
}

/// A job on one shard that cannot pause needs nothing lent.
fn runs_in_place(request: &LockRequest) -> bool {
    matches!(&request.role, Role::Runs(job) if job.lenders == 0 && !job.pauses)
}
