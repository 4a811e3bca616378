//! The sender runs an idle actor.
//!
//! Posting a batch costs two messages and up to two wakes, which is most of the cost of a command
//! that comes alone. So a core that has passed the gate, and finds a shard idle and its own batch
//! next in the order, runs the batch there and then. A job whose shards it can all visit runs on
//! their keyspaces directly. Whatever a visitor cannot finish stays with the actor, for its owner.
//! An actor still runs one batch at a time, in the order of places, so the history is the same.

use keyloom_shard::ShardId;

use super::actor::Actor;
use super::jobs::Jobs;
use super::{Engine, Slice};
use crate::order::{Batch, Holding, Outbox, Role, ToEngine, Visit};

/// A batch with more keys is better run by its owner, which has the data in its cache, and works
/// while this core does something else.
const MAX_VISITING_KEYS: usize = 64;

impl Engine {
    /// Runs or posts the batches of a tick that has just passed the gate.
    #[expect(clippy::vec_box, reason = "batches travel in their boxes")]
    pub fn submit(&mut self, batches: &mut Vec<Box<Batch>>, slice: Slice, outbox: &mut Outbox) {
        // A core that serves no connections has been left without a CPU.
        let (me, serving_cores) = (outbox.me, self.jobs.runner.state.clients.serving_cores());
        let is_large = |batch: &mut Box<Batch>| {
            batch.keys.len() > MAX_VISITING_KEYS
                && batch.shard != me
                && batch.shard.index() < serving_cores
        };
        for batch in batches.extract_if(.., is_large) {
            outbox.send(batch.shard, ToEngine::Batch(batch));
        }
        let (jobs, mut held) = (&mut self.jobs, Vec::new());
        for batch in batches.drain(..) {
            let is_late = jobs.runner.last_reading >= slice.end;
            let visit = (!is_late).then(|| self.shards[batch.shard.index()].visit());
            match visit.flatten() {
                Some(mut visit) if visit.is_idle_at(batch.place) => {
                    let spans_shards = batch.lock_requests.iter().any(|(_, it)| it.spans_shards());
                    visit.receive(batch);
                    if spans_shards {
                        held.push(visit);
                    } else {
                        advance(&mut visit, slice, jobs, outbox);
                        leave(visit, jobs, outbox);
                    }
                }
                visit => {
                    let shard = batch.shard;
                    let is_wanted = visit.is_some_and(Visit::leave);
                    outbox.send(shard, ToEngine::Batch(batch));
                    wake_owner_if(is_wanted, shard, outbox);
                }
            }
        }
        if !held.is_empty() {
            run_held(held, slice, jobs, outbox);
        }
    }

    /// Takes home the shards that finished jobs had borrowed, and goes on with this core's batches
    /// there. So a tick's many jobs on whole shards wait for the other cores only once.
    pub(super) fn return_shards(&mut self, slice: Slice, outbox: &mut Outbox) {
        let (jobs, mut held) = (&mut self.jobs, Vec::new());
        for (keyspace, growth) in std::mem::take(&mut jobs.returning) {
            let (home, holding) = (keyspace.id(), Holding::Shard(Box::new(keyspace)));
            match self.shards[home.index()].visit() {
                Some(mut visit) => {
                    visit.take_back(holding, growth, &jobs.runner.state);
                    held.push(visit);
                }
                None => outbox.send(home, ToEngine::Returned(holding, growth)),
            }
        }
        run_held(held, slice, jobs, outbox);
    }
}

/// Runs this core's work on one actor, up to a job that spans shards.
#[inline]
fn advance(actor: &mut Actor, slice: Slice, jobs: &mut Jobs, outbox: &mut Outbox) {
    while actor.step_as_visitor(slice, jobs, outbox) && jobs.runner.last_reading < slice.end {}
}

fn run_held(mut held: Vec<Visit<Actor>>, slice: Slice, jobs: &mut Jobs, outbox: &mut Outbox) {
    held.sort_unstable_by_key(|actor| actor.id);
    while jobs.runner.last_reading < slice.end {
        held.iter_mut()
            .for_each(|actor| advance(actor, slice, jobs, outbox));
        if !run_spanning_job(&mut held, jobs, outbox) {
            held.iter_mut()
                .for_each(|actor| actor.grant_shard_to_visitor(slice, jobs, outbox));
            break;
        }
    }
    held.into_iter()
        .for_each(|visit| leave(visit, jobs, outbox));
}

/// Runs one of this core's jobs that can have all its shards now, if there is one.
fn run_spanning_job(held: &mut [Visit<Actor>], jobs: &mut Jobs, outbox: &mut Outbox) -> bool {
    let me = outbox.me;
    let grants = |actor: &Actor, job_id| {
        actor
            .request_at_head()
            .is_some_and(|request| request.job_id == job_id)
            && actor.can_grant_now(me)
    };
    let mut heads = held.iter().filter_map(|actor| actor.request_at_head());
    let ready = heads.find(|request| match &request.role {
        Role::Runs(job) => {
            jobs.may_borrow(job)
                && held
                    .iter()
                    .filter(|actor| grants(actor, request.job_id))
                    .count()
                    > job.lenders
        }
        Role::Lends { .. } => false,
    });
    let Some(job_id) = ready.map(|request| request.job_id) else {
        return false;
    };
    let mut actors = Vec::with_capacity(held.len());
    actors.extend(
        held.iter_mut()
            .map(|visit| &mut **visit)
            .filter(|actor| grants(actor, job_id)),
    );
    Actor::run_together(&mut actors, jobs, outbox);
    true
}

#[inline]
fn leave(mut visit: Visit<Actor>, jobs: &mut Jobs, outbox: &mut Outbox) {
    visit.catch_up(&mut jobs.runner, outbox);
    // While its keyspace is away, an actor can do nothing.
    let (shard, has_work) = (visit.id, visit.has_work() && visit.keyspace.is_some());
    wake_owner_if(visit.leave() || has_work, shard, outbox);
}

#[inline]
fn wake_owner_if(is_needed: bool, shard: ShardId, outbox: &mut Outbox) {
    if is_needed {
        outbox.send(shard, ToEngine::Vacated);
    }
}
