//! A core's shard, and the running of commands on it.
//!
//! - `actor`: admits batches in their order, and holds back what must wait for a lock.
//! - `jobs`: gathers what a job needs from its shards, runs it, and sends everything home.
//! - `task`: a job that can pause.
//! - `runner`, `ops`: run a job's commands, or a batch's ops, in a view.
//! - `eviction`: the shard's part in keeping to the memory budget.
//! - `upkeep`: expiry, compaction and feeding a snapshot's writer.
//! - `admission`, `execution`: the one way in which any command is let in, and is run.
//! - `call`, `prelude`: what a server command is given, and how its row is written.
//! - `interpreter`: a runner's own Lua.

mod actor;
mod admission;
mod call;
mod eviction;
mod execution;
mod interpreter;
mod jobs;
mod ops;
pub mod prelude;
mod runner;
mod task;
mod upkeep;

use std::sync::Arc;
use std::time::Instant;

use keyloom_shard::{ShardId, UnixMillis};

use actor::Actor;
pub use admission::{Origin, admit};
pub use call::{Call, ServerHandler};
pub use eviction::wake_evictors;
pub use interpreter::Interpreter;
use jobs::Jobs;
pub use runner::Runner;
pub use task::Pause;

use crate::order::{Order, Outbox, ToEngine};
use crate::state::State;

/// What commands run against.
#[derive(Clone)]
pub struct Server {
    pub state: Arc<State>,
    pub order: Arc<Order>,
    /// Handed down at the start, by the index in each row's body.
    pub handlers: &'static [ServerHandler],
}

pub struct Engine {
    actor: Actor,
    jobs: Jobs,
}

impl Engine {
    pub fn new(id: ShardId, server: &Server, seed: u64) -> Self {
        Self {
            actor: Actor::new(id, &server.state),
            jobs: Jobs::new(server, seed),
        }
    }

    /// Takes note of a message. [`Self::step`] does the work.
    pub fn handle(&mut self, message: ToEngine, outbox: &mut Outbox) {
        match message {
            ToEngine::Batch(batch) => self.actor.receive(batch),
            ToEngine::Granted(job_id, holding) => self.jobs.gather(job_id, None, holding),
            ToEngine::Detached(job) => self.jobs.start_detached(job, outbox),
            ToEngine::Returned(holding, growth) => {
                self.actor
                    .take_back(holding, growth, &self.jobs.runner.state.memory.budget)
            }
            ToEngine::Evict => self.actor.upkeep.due_at = 0,
            ToEngine::Forget(key) => self.actor.forget(key),
        }
    }

    /// Does a little of what can be done, and returns false if that is nothing.
    pub fn step(&mut self, now: UnixMillis, until: Instant, outbox: &mut Outbox) -> bool {
        self.jobs.step(now, outbox) | self.actor.step(now, until, &mut self.jobs, outbox)
    }

    /// Resumes the tasks whose pause ends by `now`, and gives scripts their share of the time.
    pub fn resume_tasks(&mut self, now: UnixMillis, outbox: &mut Outbox) {
        self.jobs.resume_tasks(now, outbox);
    }

    /// For the end of a tick in which all that could be done has been.
    pub fn rest(&mut self, now: UnixMillis, outbox: &mut Outbox) {
        self.actor.rest(now, &mut self.jobs.runner, outbox);
    }

    /// Due at the end of each tick, before replies are written.
    pub fn catch_up(&mut self, outbox: &mut Outbox) {
        self.actor.catch_up(&mut self.jobs.runner, outbox);
    }

    pub fn next_deadline(&self, now: UnixMillis) -> UnixMillis {
        self.actor.next_deadline(now).min(self.jobs.next_deadline())
    }
}

#[cfg(test)]
impl Engine {
    pub fn will_retry(&self) -> bool {
        self.jobs.next_deadline() < UnixMillis::MAX || self.actor.waits_for_room()
    }

    pub fn take_evicted(
        &mut self,
    ) -> Vec<(crate::order::Place, Option<usize>, keyloom_shard::DbKey)> {
        std::mem::take(&mut self.actor.evicted)
    }

    pub fn keyspace(&mut self) -> Option<&mut keyloom_shard::Keyspace> {
        self.actor.keyspace.as_deref_mut()
    }
}
