//! The shard's actor. It takes batches in the order of their places, and runs at once whatever
//! touches no locked key. The rest joins the keys' queues. What needs the whole shard stays at the
//! head of its batch until no key is out. Nothing ever waits for work that is later in the order.
//!
//! It can stop between any two commands or transactions: when its slice of time is over, or to let
//! eviction catch up.
//!
//! - `grants`: giving jobs what they need, and taking it back.

mod grants;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Instant;

use keyloom_shard::{Claim, DbKey, Keyspace, Locks, Records, ShardId, UnixMillis};

use super::eviction::RoomWait;
use super::jobs::Jobs;
use super::upkeep::{DUE_PAUSE_MS, Upkeep};
use super::{Runner, Slice};
use crate::order::{
    Batch, LockRequest, Need, Opening, Outbox, Place, SnapshotStep, Ticket, ToCoordinator,
};
use crate::state::State;

/// The replies that a batch has go home without the rest, once that has been held up this long.
const HELD_UP_MS: UnixMillis = 20;

/// Work that waits for its keys.
enum Waiting {
    Ops(Box<Batch>),
    Job(LockRequest),
}

pub struct Actor {
    pub id: ShardId,
    /// `None` while a job has borrowed it.
    pub keyspace: Option<Keyspace>,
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
    /// What upkeep has recorded, until it has a place in the stream.
    losses: Records,
    lock_waits: u64,
    /// What the statistics say of the claims.
    published_claims: usize,
    /// Something may have changed since the last eviction and statistics.
    is_behind: bool,
    /// The data has grown by much since `maxmemory` was last looked at.
    has_grown: bool,
    room: RoomWait,
    pub upkeep: Upkeep,
}

impl Actor {
    pub fn new(id: ShardId, state: &State) -> Self {
        let databases = state.settings.current().databases;
        Self {
            id,
            keyspace: Some(Keyspace::new(id, state.router, databases)),
            locks: Locks::default(),
            current: None,
            finished_late: Vec::new(),
            next_place: 0,
            next: None,
            early: BTreeMap::new(),
            now: 0,
            forgotten: Vec::new(),
            losses: Records::default(),
            lock_waits: 0,
            published_claims: 0,
            is_behind: false,
            has_grown: false,
            room: RoomWait::default(),
            upkeep: Upkeep::default(),
        }
    }

    pub fn receive(&mut self, batch: Box<Batch>) {
        if batch.place == self.next_place {
            self.next = Some(batch);
        } else {
            self.early.insert(batch.place, batch);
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

    /// Whether a batch for `place` would run at once.
    #[inline]
    pub fn is_idle_at(&self, place: Place) -> bool {
        self.next_place == place && self.keyspace.is_some() && !self.has_work()
    }

    /// Whether its owner has more to do than upkeep.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.current.is_some() || self.next.is_some() || self.locks.has_granted() || self.has_grown
    }

    /// Does one piece of work, if any can be done. Ops stop at the end of the slice.
    pub fn step(&mut self, slice: Slice, jobs: &mut Jobs, outbox: &mut Outbox) -> bool {
        if !self.prepare(slice.now, &mut jobs.runner, outbox) {
            return false;
        }
        let moved = match self.locks.next_granted() {
            Some((claim, work)) => {
                self.run_granted(work, claim, jobs, outbox);
                true
            }
            None => self.step_batch(slice.end, jobs, outbox),
        };
        self.heed_growth(&mut jobs.runner, outbox);
        moved
    }

    /// Like [`Self::step`], for a visitor. That does only its own core's batch, and stops short of
    /// a job that spans shards.
    #[inline]
    pub fn step_as_visitor(&mut self, slice: Slice, jobs: &mut Jobs, outbox: &mut Outbox) -> bool {
        // A job that has paused may have taken the keyspace along.
        if self.current.is_none()
            && self.keyspace.is_some()
            && self
                .next
                .as_ref()
                .is_some_and(|next| next.is_from(outbox.me))
        {
            self.current = self.begin_batch();
        }
        let moved = self
            .current
            .as_ref()
            .is_some_and(|batch| batch.is_from(outbox.me))
            && !self.locks.has_granted()
            && self.prepare(slice.now, &mut jobs.runner, outbox)
            && !self
                .request_at_head()
                .is_some_and(LockRequest::spans_shards)
            && self.step_batch(slice.end, jobs, outbox);
        self.heed_growth(&mut jobs.runner, outbox);
        moved
    }

    /// Does the upkeep and the eviction that are due. Returns whether work may run.
    #[inline]
    fn prepare(&mut self, now: UnixMillis, runner: &mut Runner, outbox: &mut Outbox) -> bool {
        if self.keyspace.is_none() {
            return false;
        }
        if self.upkeep.is_due(now) && self.upkeep.has_waited(&runner.state.clock) {
            self.keep_up(now, runner, outbox);
        }
        !self.has_grown || self.make_room(now, runner, outbox)
    }

    #[inline]
    fn heed_growth(&mut self, runner: &mut Runner, outbox: &mut Outbox) {
        if runner.has_grown() {
            (self.has_grown, self.is_behind) = (true, true);
            self.catch_up(runner, outbox);
        }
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
    #[inline]
    pub fn catch_up(&mut self, runner: &mut Runner, outbox: &mut Outbox) {
        if std::mem::take(&mut self.is_behind) {
            runner.forget_growth();
            self.evict(runner, outbox);
            self.publish(&runner.state);
        }
    }

    fn begin_batch(&mut self) -> Option<Box<Batch>> {
        let batch = self.next.take()?;
        self.next_place += 1;
        self.next = self.early.remove(&self.next_place);
        self.now = batch.now;
        if !self.losses.is_empty() {
            file_losses(&mut self.losses, batch.ticket.as_ref(), 0);
        }
        if batch
            .lock_requests
            .iter()
            .flat_map(|(_, it)| it.need.keys())
            .nth(1)
            .is_some()
        {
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
            self.run_snapshot_step(
                snapshot_step,
                batch.ticket.as_ref(),
                &mut jobs.runner,
                outbox,
            );
            true
        } else {
            false
        };
        self.is_behind |= moved;
        self.put_down(batch, &mut jobs.runner, outbox);
        moved
    }

    /// Keeps the batch as the current one, unless it is done.
    #[inline]
    fn put_down(&mut self, mut batch: Box<Batch>, runner: &mut Runner, outbox: &mut Outbox) {
        if !batch.is_done() {
            self.current = Some(batch);
            return;
        }
        batch.ticket = None;
        if !batch.ops.is_empty() {
            self.has_grown |= runner.has_grown();
            self.catch_up(runner, outbox);
            if batch.origin != outbox.me {
                runner.publish(outbox.me);
            }
            self.send_home(batch, outbox);
        } else if batch.is_from(outbox.me) {
            outbox.spent.push(batch);
        }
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

    fn run_granted(&mut self, work: Waiting, claim: Claim, jobs: &mut Jobs, outbox: &mut Outbox) {
        self.is_behind = true;
        match work {
            Waiting::Job(request) => self.start(request, Some(claim), jobs, outbox),
            Waiting::Ops(mut late) => {
                // It is one command or transaction, which no deadline cuts short.
                let (ops, until) = (0..late.ops.len(), jobs.runner.read_clock());
                jobs.runner.run_ops(self.home(), &mut late, ops, until);
                late.ticket = None;
                jobs.runner.settle(outbox);
                self.locks.release(claim);
                self.publish(&jobs.runner.state);
                jobs.runner.publish(outbox.me);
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

    fn run_snapshot_step(
        &mut self,
        step: SnapshotStep,
        ticket: Option<&Ticket>,
        runner: &mut Runner,
        outbox: &mut Outbox,
    ) {
        let keyspace = self.keyspace.as_mut().expect("the keyspace is home");
        match step {
            SnapshotStep::BeginSave(feed, dialect, report) => {
                let libraries =
                    (self.id == ShardId(0)).then(|| runner.state.scripts.library_sources());
                _ = report.send(Opening {
                    libraries: libraries.unwrap_or_default(),
                    has_field_deadlines: keyspace.census().any(|db| db.timed_hashes > 0),
                });
                self.upkeep.begin_snapshot(keyspace, feed, dialect);
            }
            SnapshotStep::Run(work, _done) => {
                runner.run_on_shard(keyspace, work, ticket, self.now);
                runner.settle(outbox);
                self.publish(&runner.state);
            }
        }
        runner.read_clock();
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
            self.place_losses(runner, outbox);
            runner.settle(outbox);
            runner.read_clock();
            // There may be more to evict, and there are pages to compact.
            let soon = if freed > 0 {
                0
            } else {
                runner.state.clock.now() + 1
            };
            self.upkeep.due_at = self.upkeep.due_at.min(soon);
        }
    }

    /// Puts what upkeep has just deleted into the stream, before the work that comes next. If that
    /// is still on its way, they wait for it.
    fn place_losses(&mut self, runner: &mut Runner, outbox: &mut Outbox) {
        self.losses.append(&mut runner.effects.recording.records);
        if self.losses.is_empty() {
            return;
        }
        if let Some(batch) = &self.current {
            file_losses(
                &mut self.losses,
                batch.ticket.as_ref(),
                batch.rank_at_head(),
            );
        } else if let Some(ticket) = outbox.order.ticket_if_idle(self.id, self.next_place) {
            ticket.add(&mut self.losses);
        }
    }

    #[cfg(test)]
    fn note_evictions(&self, runner: &mut Runner) {
        let (place, rank) = match &self.current {
            Some(batch) => (batch.place, Some(batch.rank_at_head() as usize)),
            None => (self.next_place, None),
        };
        let evictions = runner
            .effects
            .notifications
            .iter()
            .filter(|each| each.event == "evicted");
        runner
            .evicted
            .extend(evictions.map(|each| (self.id, place, rank, each.key.clone())));
    }

    /// The shard's size goes out before the replies do, so a client's next INFO shows its writes.
    fn publish(&mut self, state: &State) {
        let queued = self
            .current
            .as_ref()
            .map_or(0, |batch| batch.lock_requests.len());
        let claims = self.locks.len() + queued;
        let changed = self.keyspace.as_mut().filter(|it| it.may_have_changed());
        if changed.is_none() && claims == self.published_claims && self.lock_waits == 0 {
            return;
        }
        let mut stats = state.stats.of(self.id);
        (stats.claims, self.published_claims) = (claims, claims);
        stats.traffic.lock_waits += std::mem::take(&mut self.lock_waits);
        if let Some(keyspace) = changed {
            state.memory.budget.publish(keyspace);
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
            let mut done = std::mem::replace(batch, rest);
            done.ticket = None;
            runner.publish(outbox.me);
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
        self.place_losses(runner, outbox);
        self.is_behind = true;
        self.catch_up(runner, outbox);
        runner.read_clock();
    }

    pub fn next_deadline(&self, now: UnixMillis) -> UnixMillis {
        let held_up = self
            .current
            .as_ref()
            .filter(|batch| !batch.reply_ends.is_empty());
        match self.keyspace {
            Some(_) => self
                .room
                .retry_at
                .unwrap_or(UnixMillis::MAX)
                .min(self.upkeep.due_at),
            None => now + DUE_PAUSE_MS,
        }
        .min(held_up.map_or(UnixMillis::MAX, |batch| batch.now + HELD_UP_MS + 1))
    }

    #[cfg(test)]
    pub fn waits_for_room(&self) -> bool {
        self.room.retry_at.is_some()
    }
}

/// A batch without a ticket is from before the stream began, or after it ended.
#[cold]
fn file_losses(losses: &mut Records, ticket: Option<&Ticket>, rank: u32) {
    (losses.list.iter_mut()).for_each(|record| record.position.rank = rank);
    match ticket {
        Some(ticket) => ticket.add(losses),
        None => *losses = Records::default(),
    }
}
