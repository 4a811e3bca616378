//! A core's shard, and the running of commands on it.
//!
//! - `actor`: admits batches in their order, and holds back what must wait for a lock.
//! - `visits`: running this core's batches on other cores' idle actors.
//! - `jobs`: gathers what a job needs from its shards, runs it, and sends everything home.
//! - `task`: a job that can pause.
//! - `runner`, `ops`: run a job's commands, or a batch's ops, in a view.
//! - `eviction`: the shard's part in keeping to the memory budget.
//! - `upkeep`: expiry, compaction and feeding a snapshot's writer.
//! - `admission`, `execution`: the one way in which any command is let in, and is run.
//! - `redirection`: the part of admission that a cluster adds.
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
pub mod redirection;
mod runner;
mod task;
mod upkeep;
mod visits;

use std::sync::Arc;
use std::time::Instant;

use crossbeam_utils::CachePadded;
use keyloom_shard::{ShardId, UnixMillis};

use crate::order::{Order, Outbox, OwnerLock, ToEngine};
use crate::state::State;
use actor::Actor;
pub use admission::{Origin, admit, admit_writes};
pub use call::{Call, ServerHandler};
pub use eviction::wake_evictors;
pub use interpreter::Interpreter;
use jobs::Jobs;
pub use runner::Runner;
pub use task::{Pause, TASK_SLICE};
use upkeep::IDLE_PAUSE_MS;

/// What commands run against.
#[derive(Clone)]
pub struct Server {
    pub state: Arc<State>,
    pub order: Arc<Order>,
    /// Handed down at the start, by the index in each row's body.
    handlers: &'static [ServerHandler],
    shards: Shards,
}

type Shards = Arc<[CachePadded<OwnerLock<Actor>>]>;

impl Server {
    pub fn new(state: State, order: Order, handlers: Vec<ServerHandler>) -> Self {
        let actors = state.router.shards().map(|id| Actor::new(id, &state));
        Self {
            shards: actors.map(|actor| OwnerLock::new(actor).into()).collect(),
            state: Arc::new(state),
            order: Arc::new(order),
            handlers: handlers.leak(),
        }
    }
}

/// The time that a core has for its shard's work, before it sees to its sockets again.
#[derive(Clone, Copy)]
pub struct Slice {
    /// When its tick began.
    pub now: UnixMillis,
    pub end: Instant,
}

pub struct Engine {
    shards: Shards,
    jobs: Jobs,
    /// Mail for this core's own actor, until it can get in.
    inbox: Vec<ToEngine>,
    /// That actor may have something to do. If not, it is left alone until it is due.
    has_work: bool,
    due_at: UnixMillis,
    #[cfg(test)]
    waits_for_room: bool,
}

impl Engine {
    pub fn new(server: &Server, seed: u64) -> Self {
        Self {
            shards: server.shards.clone(),
            jobs: Jobs::new(server, seed),
            inbox: Vec::new(),
            has_work: true,
            due_at: 0,
            #[cfg(test)]
            waits_for_room: false,
        }
    }

    /// Takes note of a message. [`Self::step`] does the work.
    pub fn handle(&mut self, message: ToEngine, outbox: &mut Outbox) {
        match message {
            ToEngine::Granted(job_id, holding) => self.jobs.gather(job_id, None, holding),
            ToEngine::Detached(job) => self.jobs.start_detached(job, outbox),
            message => {
                self.inbox.push(message);
                self.has_work = true;
            }
        }
    }

    /// Starts a slice that lasts for `length`.
    #[inline]
    pub fn begin_slice(&mut self, now: UnixMillis, length: std::time::Duration) -> Slice {
        let end = self.jobs.runner.read_clock() + length;
        Slice { now, end }
    }

    /// Does some of what can be done, and returns false if that is nothing.
    #[inline]
    pub fn step(&mut self, slice: Slice, outbox: &mut Outbox) -> bool {
        let mut moved = self.jobs.step(slice.now, outbox);
        if !self.jobs.returning.is_empty() {
            self.return_shards(slice, outbox);
            moved = true;
        }
        // It is also due if the wall clock has stepped back.
        if self.has_work || !(1..=IDLE_PAUSE_MS).contains(&(self.due_at - slice.now)) {
            moved |= self.run_own_actor(slice, moved, outbox);
        }
        moved
    }

    fn run_own_actor(&mut self, slice: Slice, is_busy: bool, outbox: &mut Outbox) -> bool {
        let jobs = &mut self.jobs;
        // These stand if a visitor is inside, which will say when it has left.
        (self.has_work, self.due_at) = (true, slice.now + IDLE_PAUSE_MS);
        let moved = self.shards[outbox.me.index()].as_owner(|actor| {
            for message in self.inbox.drain(..) {
                match message {
                    ToEngine::Batch(batch) => actor.receive(batch),
                    ToEngine::Returned(holding, growth) => {
                        actor.take_back(holding, growth, &jobs.runner.state)
                    }
                    ToEngine::Evict => actor.upkeep.due_at = 0,
                    ToEngine::Forget(key) => actor.forget(key),
                    ToEngine::Vacated | ToEngine::Granted(..) | ToEngine::Detached(_) => {}
                }
            }
            jobs.runner.read_clock();
            let mut moved = false;
            self.has_work = loop {
                if !actor.step(slice, jobs, outbox) {
                    break false;
                }
                moved = true;
                if jobs.runner.last_reading >= slice.end {
                    break true;
                }
            };
            if !self.has_work && !is_busy {
                actor.rest(slice.now, &mut jobs.runner, outbox);
            }
            actor.catch_up(&mut jobs.runner, outbox);
            self.due_at = actor.next_deadline(slice.now).min(self.due_at);
            #[cfg(test)]
            {
                self.waits_for_room = actor.waits_for_room();
            }
            moved
        });
        moved.unwrap_or(false)
    }

    /// Resumes the tasks whose pause ends by `now`, and gives scripts their share of the time.
    /// Returns whether any task is paused, or was.
    #[inline]
    pub fn resume_tasks(&mut self, now: UnixMillis, outbox: &mut Outbox) -> bool {
        let has_tasks = self.jobs.has_tasks();
        if has_tasks {
            self.jobs.resume_tasks(now, outbox);
        }
        has_tasks
    }

    /// Adds what has run to the statistics. Due before any reply is written.
    #[inline]
    pub fn publish(&mut self, core: ShardId) {
        self.jobs.publish(core);
    }

    pub fn next_deadline(&self) -> UnixMillis {
        self.due_at.min(self.jobs.next_deadline())
    }
}

/// What the simulator needs besides.
#[cfg(test)]
impl Engine {
    pub fn will_retry(&self) -> bool {
        self.jobs.next_deadline() < UnixMillis::MAX || self.waits_for_room
    }

    pub fn take_evicted(&mut self) -> Vec<runner::Evicted> {
        std::mem::take(&mut self.jobs.runner.evicted)
    }
}

#[cfg(test)]
impl Server {
    /// No visitor may be inside.
    pub fn with_keyspace<T>(
        &self,
        shard: ShardId,
        look: impl FnOnce(Option<&mut keyloom_shard::Keyspace>) -> T,
    ) -> T {
        let seen = self.shards[shard.index()].as_owner(|actor| look(actor.keyspace.as_mut()));
        seen.expect("no visitor is inside")
    }

    /// Plays a visitor that has been preempted. Returns whether it got in.
    pub fn begin_idle_visit(&self, shard: ShardId) -> bool {
        self.shards[shard.index()].latch().enter_as_visitor()
    }

    /// Returns whether the owner must be woken.
    pub fn end_idle_visit(&self, shard: ShardId) -> bool {
        self.shards[shard.index()].latch().leave_as_visitor()
    }
}
