//! A core's shard, and the running of commands on it.
//!
//! - `actor`: admits batches in their order, and holds back what must wait for a lock.
//! - `host`: gathers what a job needs from its shards, runs it, and sends everything home.
//! - `task`: a job that can pause.
//! - `runner`, `ops`: run a job's commands, or a batch's ops, in a view.
//! - `eviction`: the shard's part in keeping to the memory budget.
//! - `saving`: feeds a snapshot's writer.
//! - `call`: what a server command is given.

mod actor;
mod call;
mod eviction;
mod host;
mod ops;
mod runner;
mod saving;
mod task;

use keyloom_shard::{ShardId, UnixMillis};

use crate::message::{Post, ToEngine};
use crate::shared::Shared;
use actor::Actor;
pub use call::Call;
use host::Host;
pub use runner::Runner;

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

    pub fn handle(&mut self, message: ToEngine, post: &mut Post) {
        match message {
            ToEngine::Batch(batch) => self.actor.receive(batch),
            ToEngine::Granted(ticket, holding) => {
                return self.host.gather(ticket, None, holding, post);
            }
            ToEngine::Detached(job) => {
                let holdings = Vec::new();
                return self.host.start(host::Gathered { job, holdings }, post);
            }
            ToEngine::Returned(holding) => self.actor.take_back(holding),
            ToEngine::Evict => return self.actor.next_upkeep = 0,
            ToEngine::Forget(key) => return self.actor.forget(key),
        }
        self.actor.advance(&mut self.host, post);
    }

    /// Resumes the tasks whose pause ends by `now`.
    pub fn resume_tasks(&mut self, now: UnixMillis, post: &mut Post) {
        self.host.resume_tasks(now, post);
    }

    /// One slice of saving, expiry and compaction, if one is due.
    pub fn upkeep(&mut self, now: UnixMillis, post: &mut Post) {
        self.actor.save_some(now, &mut self.host, post);
        self.actor.upkeep(now, &mut self.host.runner, post);
    }

    /// Due at the end of each tick, before replies are written.
    pub fn catch_up(&mut self, post: &mut Post) {
        self.actor.catch_up(&mut self.host.runner, post);
    }

    pub fn next_deadline(&self) -> UnixMillis {
        self.actor
            .next_upkeep
            .min(self.actor.next_slice)
            .min(self.host.next_deadline())
    }
}

#[cfg(test)]
impl Engine {
    pub fn has_paused_tasks(&self) -> bool {
        self.host.next_deadline() < UnixMillis::MAX
    }

    pub fn take_evicted(&mut self) -> Vec<(crate::gate::Place, keyloom_shard::DbKey)> {
        std::mem::take(&mut self.actor.evicted)
    }

    pub fn keyspace(&mut self) -> Option<&mut keyloom_shard::Keyspace> {
        self.actor.keyspace.as_deref_mut()
    }
}
