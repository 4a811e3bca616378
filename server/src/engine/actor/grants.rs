//! Giving jobs what they need of the shard, and taking it back.
//!
//! A job whose keys are all free, on shards that this core holds, borrows those keyspaces as they
//! are and runs at once. Only if a script then pauses are its keys locked and lent, so that the
//! keyspaces can serve others meanwhile. Any other job queues for its keys.

use keyloom_shard::{Claim, DbKey, Keyspace, ShardId, UnixMillis};

use super::{Actor, Waiting};
use crate::base::Charge;
use crate::engine::Slice;
use crate::engine::jobs::{Borrowed, Gathered, Jobs};
use crate::order::{Holding, Job, LentKeys, LockRequest, Need, Outbox, Role, ToEngine};
use crate::state::State;

impl Actor {
    /// The lock request that is next in the current batch.
    #[inline]
    pub fn request_at_head(&self) -> Option<&LockRequest> {
        let batch = self.current.as_ref()?;
        let (position, request) = batch.lock_requests.front()?;
        (*position == batch.reply_ends.len()).then_some(request)
    }

    /// Whether the request at the head is `visitor`'s, and could have what it needs this moment.
    pub fn can_grant_now(&self, visitor: ShardId) -> bool {
        self.keyspace.is_some()
            && self
                .current
                .as_ref()
                .is_some_and(|batch| batch.is_from(visitor))
            && !self.has_grown
            && self
                .request_at_head()
                .is_some_and(|request| self.is_free(&request.need))
    }

    fn is_free(&self, need: &Need) -> bool {
        self.locks.is_empty()
            || (matches!(need, Need::Keys(_))
                && !need.keys().any(|key| self.locks.is_claimed(key.lock())))
    }

    /// Starts the job, or queues it for its keys. A request for the whole shard finds it free.
    pub(super) fn admit(
        &mut self,
        mut request: LockRequest,
        now: UnixMillis,
        jobs: &mut Jobs,
        outbox: &mut Outbox,
    ) {
        if let Role::Runs(job) = &mut request.role {
            job.now = now;
        }
        let is_free = self.is_free(&request.need);
        self.lock_waits += u64::from(!is_free);
        match request.role {
            Role::Runs(job) if is_free && job.lenders == 0 && jobs.may_borrow(&job) => {
                if job.pauses {
                    let mut gathered = jobs.gathered(job);
                    self.lend_keyspace(request.need, &mut gathered, &jobs.runner.state);
                    let mut borrowed = jobs.run_borrowing(gathered, outbox);
                    self.take_back_keyspace(&mut borrowed, &jobs.runner.state);
                    jobs.recycle(borrowed);
                } else {
                    jobs.run_in_place(job, self.home(), outbox);
                }
            }
            _ if matches!(request.need, Need::Shard) => self.start(request, None, jobs, outbox),
            _ => {
                let keys = request.need.keys().map(DbKey::lock).collect();
                self.locks.claim(keys, Waiting::Job(request));
            }
        }
    }

    /// Runs the job whose requests stand at the heads of these actors, which are in order and can
    /// all grant them.
    pub fn run_together(actors: &mut [&mut Actor], jobs: &mut Jobs, outbox: &mut Outbox) {
        let runs = |actor: &&mut &mut Actor| {
            actor
                .request_at_head()
                .is_some_and(|it| matches!(it.role, Role::Runs(_)))
        };
        let batch = actors
            .iter_mut()
            .find(runs)
            .and_then(|actor| actor.current.as_mut());
        let batch = batch.expect("one of them has the job");
        let role = &mut batch.lock_requests[0].1.role;
        let Role::Runs(mut job) = std::mem::replace(role, Role::Lends { to: outbox.me }) else {
            unreachable!("as has just been seen")
        };
        job.now = batch.now;
        let mut gathered = jobs.gathered(job);
        for actor in actors.iter_mut() {
            let request = actor
                .current
                .as_mut()
                .and_then(|batch| batch.lock_requests.pop_front());
            let (_, request) = request.expect("each has a request at its head");
            actor.lend_keyspace(request.need, &mut gathered, &jobs.runner.state);
        }
        let mut borrowed = jobs.run_borrowing(gathered, outbox);
        for actor in actors.iter_mut().rev() {
            actor.take_back_keyspace(&mut borrowed, &jobs.runner.state);
        }
        jobs.recycle(borrowed);
        for actor in actors {
            actor.is_behind = true;
            if let Some(batch) = actor.current.take() {
                actor.put_down(batch, &mut jobs.runner, outbox);
            }
        }
    }

    /// A visitor whose job must wait for other shards takes this one along, to spare its owner a wake.
    pub fn grant_shard_to_visitor(&mut self, slice: Slice, jobs: &mut Jobs, outbox: &mut Outbox) {
        if self.can_grant_now(outbox.me)
            && self
                .request_at_head()
                .is_some_and(|it| matches!(it.need, Need::Shard))
        {
            self.step_batch(slice.end, jobs, outbox);
        }
    }

    #[inline]
    fn lend_keyspace(&mut self, need: Need, gathered: &mut Gathered, state: &State) {
        if let (Need::Keys(loan), true) = (need, gathered.job.pauses) {
            let (home, claim) = (self.id, self.locks.issue());
            gathered.loans.push(LentKeys { home, claim, loan });
        }
        gathered.shards.push(self.give_keyspace(state));
    }

    #[inline]
    fn give_keyspace(&mut self, state: &State) -> Keyspace {
        // The borrower judges its writes by what has been published.
        self.publish(state);
        self.keyspace.take().expect("the keyspace is home")
    }

    /// Takes the last of what a job has borrowed. One that has paused with whole shards keeps them.
    #[inline]
    fn take_back_keyspace(&mut self, borrowed: &mut Borrowed, state: &State) {
        self.keyspace = borrowed.shards.pop();
        self.has_grown |= borrowed.has_grown;
        if let Some((claim, keys)) = borrowed.claims.pop() {
            self.locks.hold(claim, keys);
        }
        self.publish(state);
    }

    /// The job has what it needs: by `claim`, or because no one else has claimed any of it.
    pub(super) fn start(
        &mut self,
        request: LockRequest,
        claim: Option<Claim>,
        jobs: &mut Jobs,
        outbox: &mut Outbox,
    ) {
        let LockRequest {
            job_id, need, role, ..
        } = request;
        match role {
            Role::Runs(job) if needs_no_loan(&job) => {
                jobs.run_in_place(job, self.home(), outbox);
                claim
                    .into_iter()
                    .for_each(|claim| self.locks.release(claim));
            }
            Role::Runs(job) => {
                let holding = self.grant(need, claim, &jobs.runner.state);
                jobs.gather(job_id, Some(job), holding);
            }
            Role::Lends { to: core } => {
                let holding = self.grant(need, claim, &jobs.runner.state);
                outbox.send(core, ToEngine::Granted(job_id, holding));
            }
        }
    }

    fn grant(&mut self, need: Need, claim: Option<Claim>, state: &State) -> Holding {
        match need {
            Need::Shard => Holding::Shard(Box::new(self.give_keyspace(state))),
            Need::Keys(mut loan) => {
                self.home().lend(&mut loan);
                let claim = claim.expect("keys are lent under a claim");
                Holding::Keys(LentKeys {
                    home: self.id,
                    claim,
                    loan,
                })
            }
        }
    }

    /// `growth` stands for a notable change of size, until that is published here.
    pub fn take_back(&mut self, holding: Holding, growth: Option<Charge>, state: &State) {
        match holding {
            Holding::Keys(LentKeys { claim, loan, .. }) => {
                self.home().take_back(loan);
                self.locks.release(claim);
            }
            Holding::Shard(mut keyspace) => {
                self.forgotten
                    .drain(..)
                    .for_each(|key| keyspace.prune_observers(&key));
                self.keyspace = Some(*keyspace);
            }
        }
        self.is_behind = true;
        if growth.is_some() {
            state.memory.budget.publish(self.home());
            self.has_grown = true;
        }
    }
}

fn needs_no_loan(job: &Job) -> bool {
    job.lenders == 0 && !job.pauses
}
