//! The shard's actor. It takes batches in the order of their places, and runs at once whatever
//! touches no locked key. The rest joins the keys' queues, or, if it needs the whole shard, the
//! backlog. Nothing ever waits for work that is later in the order.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::Ordering;

use keyloom_shard::{Claim, DbKey, Keyspace, LockId, Locks, ShardId, UnixMillis, View};

use super::Runner;
use super::host::Host;
use super::saving::{Pace, Saving, slow_keys};
use crate::batch::Batch;
use crate::gate::Place;
use crate::job::{Claimant, Holding, Need, Role};
use crate::message::{Post, ToCoordinator, ToEngine};
use crate::shared::Shared;
use crate::snapshot::Errand;
use crate::turns::Mark;

/// The pause between slices of upkeep: when keys are due but few, and when there is nothing to do.
const DUE_UPKEEP_MS: UnixMillis = 5;
const IDLE_UPKEEP_MS: UnixMillis = 100;

enum Waiting {
    Ops(Box<Batch>),
    Job(Claimant),
    Errand(Errand),
    /// A large key, for a snapshot's writer.
    Save(DbKey, Mark),
}

impl Waiting {
    fn lends_keys(&self) -> bool {
        let Waiting::Job(claimant) = self else {
            return false;
        };
        matches!(claimant.need, Need::Keys(_)) && !runs_in_place(claimant)
    }

    /// The keys that it needs; `None` for the whole shard.
    fn locks(&self) -> Option<Vec<LockId>> {
        match self {
            Waiting::Ops(late) if needs_shard(late, 0..late.ops.len()) => None,
            Waiting::Ops(late) => {
                Some(late.keys.iter().map(|&(db, hash)| hash.in_db(db)).collect())
            }
            Waiting::Job(Claimant {
                need: Need::Keys(loan),
                ..
            }) => Some(loan.keys().map(DbKey::lock).collect()),
            Waiting::Save(key, _) => Some(vec![key.lock()]),
            Waiting::Job(_) | Waiting::Errand(_) => None,
        }
    }
}

/// An op without keys, such as DBSIZE, concerns them all.
fn needs_shard(batch: &Batch, mut ops: Range<usize>) -> bool {
    ops.any(|op| batch.key_range(op..op + 1).is_empty())
}

pub struct Actor {
    id: ShardId,
    /// `None` while a job has borrowed it.
    pub keyspace: Option<Box<Keyspace>>,
    locks: Locks<Waiting>,
    /// Work that needs the whole shard and cannot have it yet, and all that came after it.
    backlog: VecDeque<Waiting>,
    next_place: Place,
    /// The batch for `next_place`, and those that are ahead of their turn.
    next: Option<Box<Batch>>,
    early: BTreeMap<Place, Box<Batch>>,
    /// The latest batch's timestamp. No later work has an earlier one.
    now: UnixMillis,
    /// Keys to prune once the keyspace is home.
    forgotten: Vec<DbKey>,
    lock_waits: u64,
    /// Something may have changed since the last eviction and statistics.
    is_behind: bool,
    saving: Option<Saving>,
    pub next_slice: UnixMillis,
    /// Something lent has come home since the last upkeep.
    repaid: bool,
    pub next_upkeep: UnixMillis,
    /// Each with the place of the first batch after its eviction.
    #[cfg(test)]
    pub evicted: Vec<(Place, DbKey)>,
}

impl Actor {
    pub fn new(id: ShardId, shared: &Shared) -> Self {
        Self {
            id,
            keyspace: Some(Box::new(Keyspace::new(
                id,
                shared.router,
                shared.settings.current().databases,
            ))),
            locks: Locks::default(),
            backlog: VecDeque::new(),
            next_place: 0,
            next: None,
            early: BTreeMap::new(),
            now: 0,
            forgotten: Vec::new(),
            lock_waits: 0,
            is_behind: false,
            saving: None,
            next_slice: UnixMillis::MAX,
            repaid: false,
            next_upkeep: 0,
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

    pub fn take_back(&mut self, holding: Holding) {
        self.repaid = true;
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

    /// Runs all that can run.
    pub fn advance(&mut self, host: &mut Host, post: &mut Post) {
        self.is_behind = true;
        while self.keyspace.is_some() {
            if let Some((claim, work)) = self.locks.next_granted() {
                self.run(work, Some(claim), host, post);
            } else if let Some(work) = self.backlog.pop_front() {
                if let Some(stuck) = self.admit(work, host, post) {
                    self.backlog.push_front(stuck);
                    break;
                }
            } else if let Some(batch) = self.next.take() {
                self.next_place += 1;
                self.next = self.early.remove(&self.next_place);
                self.run_batch(batch, host, post);
            } else {
                break;
            }
        }
    }

    /// Evicts and publishes, if anything has happened since that was last done.
    pub fn catch_up(&mut self, runner: &mut Runner, post: &mut Post) {
        if std::mem::take(&mut self.is_behind) {
            self.evict(runner, post);
            self.publish(runner, post);
        }
    }

    fn run_batch(&mut self, mut batch: Box<Batch>, host: &mut Host, post: &mut Post) {
        (self.now, self.is_behind) = (batch.now, true);
        if let Some(errand) = batch.errand.take() {
            return self.admit_in_turn(Waiting::Errand(errand), host, post);
        }
        if let (Some(_), Some(keyspace)) = (&self.saving, &self.keyspace) {
            for key in slow_keys(keyspace, &batch) {
                if !self.locks.is_claimed(key.lock()) {
                    self.claim_to_save(key);
                }
            }
        }
        let needs = batch.claimants.iter().map(|(_, claimant)| &claimant.need);
        let lent: Vec<_> = needs
            .flat_map(Need::keys)
            .map(|key| (key.db, key.hash))
            .collect();
        self.home().foresee(&lent);
        let mut done = 0;
        while let Some((position, mut claimant)) = batch.claimants.pop_front() {
            self.run_or_defer(&mut batch, done..position, host, post);
            done = position;
            if let Role::Host(job) = &mut claimant.role {
                job.now = batch.now;
            }
            self.admit_in_turn(Waiting::Job(claimant), host, post);
        }
        let rest = done..batch.ops.len();
        self.run_or_defer(&mut batch, rest, host, post);
        // A batch of claimants alone has no one waiting for it.
        if !batch.ops.is_empty() {
            self.catch_up(&mut host.runner, post);
            post.send(batch.origin, ToCoordinator::Replies(batch));
        }
    }

    fn run_or_defer(
        &mut self,
        batch: &mut Batch,
        ops: Range<usize>,
        host: &mut Host,
        post: &mut Post,
    ) {
        let mut runnable = ops.start;
        let mut start = if self.is_open() && self.locks.is_empty() {
            ops.end
        } else {
            ops.start
        };
        while start < ops.end {
            // A transaction's ops wait together or not at all.
            let len = batch.ops[start..]
                .iter()
                .take_while(|op| op.continues)
                .count()
                + 1;
            let unit = start..start + len;
            start = unit.end;
            let keys = &batch.keys[batch.key_range(unit.clone())];
            let locked = keys
                .iter()
                .any(|&(db, hash)| self.locks.is_claimed(hash.in_db(db)));
            if locked || !self.is_open() || needs_shard(batch, unit.clone()) {
                self.run_ops(batch, runnable..unit.start, host, post);
                runnable = unit.end;
                let late = batch.defer(unit);
                self.admit_in_turn(Waiting::Ops(late), host, post);
            }
        }
        self.run_ops(batch, runnable..ops.end, host, post);
    }

    fn run_ops(&mut self, batch: &mut Batch, ops: Range<usize>, host: &mut Host, post: &mut Post) {
        if !ops.is_empty() {
            host.runner.run_ops(self.home(), batch, ops, &post.shared);
            host.runner.settle(post);
        }
    }

    fn is_open(&self) -> bool {
        self.keyspace.is_some() && self.backlog.is_empty()
    }

    fn admit_in_turn(&mut self, work: Waiting, host: &mut Host, post: &mut Post) {
        let stuck = if self.is_open() {
            self.admit(work, host, post)
        } else {
            Some(work)
        };
        self.backlog.extend(stuck);
    }

    /// Runs `work` or queues it for its keys. Hands it back if it needs the shard, and keys are out.
    fn admit(&mut self, work: Waiting, host: &mut Host, post: &mut Post) -> Option<Waiting> {
        let lends_keys = work.lends_keys();
        if self.locks.is_empty() && !lends_keys {
            self.run(work, None, host, post);
            return None;
        }
        let Some(keys) = work.locks() else {
            return Some(work);
        };
        let contended = keys.iter().any(|&key| self.locks.is_claimed(key));
        self.lock_waits += u64::from(contended);
        if contended || lends_keys {
            self.locks.claim(keys, work);
        } else {
            self.run(work, None, host, post);
        }
        None
    }

    /// `work` has what it needs: by `claim`, or because no one else has claimed any of it.
    fn run(&mut self, work: Waiting, mut claim: Option<Claim>, host: &mut Host, post: &mut Post) {
        self.is_behind = true;
        match work {
            Waiting::Ops(mut late) => {
                let ops = 0..late.ops.len();
                self.run_ops(&mut late, ops, host, post);
                self.publish(&mut host.runner, post);
                post.send(late.origin, ToCoordinator::LateReplies(late));
            }
            Waiting::Errand(Errand::BeginSave(feed, libraries)) => {
                if let Some(libraries) = libraries {
                    _ = libraries.send(post.shared.scripting.library_sources());
                }
                self.saving = Some(Saving::begin(self.home(), feed));
                self.next_slice = 0;
            }
            Waiting::Errand(Errand::Adopt(loaded)) => {
                self.home().adopt(*loaded, &mut host.runner.effects)
            }
            Waiting::Save(key, mark) => {
                if let (Some(saving), Some(keyspace), Some(held)) =
                    (&self.saving, &mut self.keyspace, claim)
                {
                    claim = saving.lend(keyspace, key, held, mark, &post.shared);
                }
            }
            Waiting::Job(claimant) => {
                let in_place = runs_in_place(&claimant);
                match claimant.role {
                    Role::Host(job) if in_place => host.run_in_place(*job, self.home(), post),
                    Role::Host(job) => host.gather(
                        claimant.ticket,
                        Some(job),
                        self.grant(claimant.need, claim.take()),
                        post,
                    ),
                    Role::Guest { host } => post.send(
                        host,
                        ToEngine::Granted(claimant.ticket, self.grant(claimant.need, claim.take())),
                    ),
                }
            }
        }
        if let Some(claim) = claim {
            self.locks.release(claim);
        }
    }

    fn grant(&mut self, need: Need, claim: Option<Claim>) -> Holding {
        match need {
            Need::Shard => Holding::Shard(self.keyspace.take().expect("the keyspace is home")),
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

    /// Work in the backlog has claimed no keys, so nothing goes while there is any.
    fn evict(&mut self, runner: &mut Runner, post: &mut Post) {
        if let Some(keyspace) = self.keyspace.as_mut().filter(|_| self.backlog.is_empty())
            && let Some(freed) = super::eviction::evict(
                keyspace,
                self.now,
                |key| self.locks.is_claimed(key),
                runner,
                post,
            )
        {
            #[cfg(test)]
            for notification in &runner.effects.notifications {
                if notification.event == "evicted" {
                    self.evicted
                        .push((self.next_place, notification.key.clone()));
                }
            }
            runner.settle(post);
            // There may be more to evict, and there are pages to compact.
            self.next_upkeep = if freed > 0 {
                0
            } else {
                self.next_upkeep.min(post.shared.clock.now() + 1)
            };
        }
    }

    /// Statistics go out before the replies do, so a client's next INFO includes its commands.
    fn publish(&mut self, runner: &mut Runner, post: &mut Post) {
        let mut stats = post.shared.core(self.id).stats.lock();
        runner.publish(&mut stats);
        stats.claims = self.locks.len() + self.backlog.len();
        stats.traffic.lock_waits += std::mem::take(&mut self.lock_waits);
        if let Some(keyspace) = &self.keyspace {
            stats.take_census(keyspace);
        }
    }

    fn claim_to_save(&mut self, key: DbKey) {
        if let Some(saving) = &self.saving {
            self.locks
                .claim(vec![key.lock()], Waiting::Save(key, saving.loans.mark()));
        }
    }

    pub fn save_some(&mut self, now: UnixMillis, host: &mut Host, post: &mut Post) {
        let Some(saving) = &self.saving else { return };
        let pace = self.keyspace.as_mut().map_or(Pace::Waiting, |keyspace| {
            saving.take_turn(keyspace, &post.shared)
        });
        self.next_slice = now + 1;
        match pace {
            Pace::Busy => self.next_slice = now,
            Pace::Lend(key) if self.backlog.is_empty() => {
                self.claim_to_save(key);
                self.advance(host, post);
            }
            Pace::Lend(_) | Pace::Waiting => {}
            Pace::Done => (self.saving, self.next_slice) = (None, UnixMillis::MAX),
        }
    }

    pub fn upkeep(&mut self, now: UnixMillis, runner: &mut Runner, post: &mut Post) {
        if (1..=IDLE_UPKEEP_MS).contains(&(self.next_upkeep - now)) {
            return;
        }
        self.next_upkeep = now + DUE_UPKEEP_MS;
        if std::mem::take(&mut self.repaid) || self.is_open() {
            post.shared
                .core(self.id)
                .progressed_at
                .store(now, Ordering::Relaxed);
        }
        let Some(keyspace) = self.keyspace.as_mut().filter(|_| self.backlog.is_empty()) else {
            return;
        };
        let shared = &post.shared;
        let mut hurry = keyspace.tidy();
        // Batches still on their way may bear earlier timestamps than the clock's.
        self.now = shared
            .gate
            .time_if_idle(self.id, self.next_place, &shared.clock)
            .unwrap_or(self.now);
        let due = shared.expires_actively.load(Ordering::Relaxed) && keyspace.has_due_keys(now);
        if due {
            let settings = shared.settings.current();
            let mut view = View::new(
                std::slice::from_mut(keyspace),
                &mut runner.effects,
                &settings.data,
                self.now,
            );
            hurry |= view.expire_slice(|key| self.locks.is_claimed(key));
            runner.settle(post);
        }
        if hurry {
            self.next_upkeep = now;
        } else if !due {
            self.next_upkeep = now + IDLE_UPKEEP_MS;
        }
        self.is_behind = true;
    }
}

/// A job on one shard that cannot pause needs nothing lent.
fn runs_in_place(claimant: &Claimant) -> bool {
    matches!(&claimant.role, Role::Host(job) if job.guests == 0 && !job.pauses)
}
