//! A core's shard, and the running of commands on it.
//!
//! - `actor`: admits batches in their order, and holds back what must wait for a lock.
//! - `host`: gathers what a job needs from its shards, runs it, and sends everything home.
//! - `task`: a job that can pause.
//! - `runner`, `ops`: run a job's commands, or a batch's ops, in a view.
//! - `eviction`: the shard's part in keeping to the memory budget.
//! - `upkeep`: expiry, compaction and feeding a snapshot's writer.
//! - `call`: what a server command is given.

mod actor;
mod call;
mod eviction;
mod host;
mod ops;
mod runner;
mod task;
mod upkeep;

use std::time::Instant;

use keyloom_shard::{ShardId, UnixMillis};

use crate::message::{Post, ToEngine};
use crate::shared::Shared;
use actor::Actor;
pub use call::Call;
pub use eviction::summon;
use host::Host;
pub use runner::Runner;
pub use task::Pause;

pub struct Engine {
    actor: Actor,
    host: Host,
}

impl Engine {
    pub fn new(id: ShardId, shared: &Shared, seed: u64) -> Self {
        Self {
            actor: Actor::new(id, shared),
            host: Host::new(shared, seed),
        }
    }

    /// Takes note of a message. [`Self::step`] does the work.
    pub fn handle(&mut self, message: ToEngine, post: &mut Post) {
        match message {
            ToEngine::Batch(batch) => self.actor.receive(batch),
            ToEngine::Granted(ticket, holding) => self.host.gather(ticket, None, holding),
            ToEngine::Detached(job) => self.host.start_detached(job, post),
            ToEngine::Returned(holding, growth) => {
                self.actor.take_back(holding, growth, &post.shared)
            }
            ToEngine::Evict => self.actor.upkeep.due_at = 0,
            ToEngine::Forget(key) => self.actor.forget(key),
        }
    }

    /// Does a little of what can be done, and returns false if that is nothing.
    pub fn step(&mut self, now: UnixMillis, until: Instant, post: &mut Post) -> bool {
        self.host.step(now, post) | self.actor.step(now, until, &mut self.host, post)
    }

    /// Resumes the tasks whose pause ends by `now`, and gives scripts their share of the time.
    pub fn resume_tasks(&mut self, now: UnixMillis, post: &mut Post) {
        self.host.resume_tasks(now, post);
    }

    /// For the end of a tick in which all that could be done has been.
    pub fn rest(&mut self, now: UnixMillis, post: &mut Post) {
        self.actor.rest(now, &mut self.host.runner, post);
    }

    /// Due at the end of each tick, before replies are written.
    pub fn catch_up(&mut self, post: &mut Post) {
        self.actor.catch_up(&mut self.host.runner, post);
    }

    pub fn next_deadline(&self, now: UnixMillis) -> UnixMillis {
        self.actor.next_deadline(now).min(self.host.next_deadline())
    }
}

#[cfg(test)]
impl Engine {
    pub fn will_retry(&self) -> bool {
        self.host.next_deadline() < UnixMillis::MAX || self.actor.waits_for_room()
    }

    pub fn take_evicted(
        &mut self,
    ) -> Vec<(crate::gate::Place, Option<usize>, keyloom_shard::DbKey)> {
        std::mem::take(&mut self.actor.evicted)
    }

    pub fn keyspace(&mut self) -> Option<&mut keyloom_shard::Keyspace> {
        self.actor.keyspace.as_deref_mut()
    }
}
