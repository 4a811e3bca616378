//! One core: a coordinator and an engine, and the tick that drives them. It does no I/O of its own
//! and never waits, so a driver or a simulator can run it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use keyloom_shard::{ShardId, UnixMillis};

use crate::allocator::{self, Effort};
use crate::coordinator::Coordinator;
use crate::engine::Engine;
use crate::io::Attach;
use crate::listener::Accepted;
use crate::mailbox::Mailbox;
use crate::message::{ConnId, Message, Post};
use crate::shared::Shared;

/// How often a core with nothing to do wakes for its chores.
const CHORE_PERIOD_MS: UnixMillis = 100;
/// Messages handled before the sockets get another turn.
const MESSAGES_PER_TURN: usize = 4096;

pub struct Core {
    pub coordinator: Coordinator,
    engine: Engine,
    post: Post,
    next_chores: UnixMillis,
}

impl Core {
    pub fn new(id: ShardId, shared: Arc<Shared>, seed: u64) -> Self {
        Self {
            coordinator: Coordinator::new(id, shared.clone(), seed),
            engine: Engine::new(id, &shared, !seed),
            post: Post::new(id, shared),
            next_chores: 0,
        }
    }

    pub fn mailbox(&self) -> &Mailbox {
        &self.post.shared.core(self.post.me).mailbox
    }

    /// Whether another core owes this one a reply, which is then likely to come soon.
    pub fn expects_mail(&self) -> bool {
        self.coordinator.has_rounds_in_flight()
    }

    /// Ticks until every connection that is ready has had a turn. One that becomes ready meanwhile
    /// would queue behind them, so there is no hurry to ask the kernel. Returns as [`Self::tick`] does.
    pub fn sweep(&mut self, io: &mut impl Attach) -> Duration {
        loop {
            let allowed = self.tick(io);
            if !self.coordinator.is_sweeping() {
                return allowed;
            }
        }
    }

    /// Does what can be done now. Returns how long the core may sleep if nothing happens.
    pub fn tick(&mut self, io: &mut impl Attach) -> Duration {
        let now = self.post.shared.clock.now();
        self.coordinator.check_timeouts(now, &mut self.post);
        self.coordinator.take_requests(now, &mut self.post);
        self.read_mail(io);
        self.engine.resume_tasks(now, &mut self.post);
        self.engine.upkeep(now, &mut self.post);
        if !(0..=CHORE_PERIOD_MS).contains(&(self.next_chores - now - 1)) {
            self.next_chores = now + CHORE_PERIOD_MS;
            self.coordinator.chores(now, &mut self.post);
            // Whoever collects also releases what other threads have freed, which can take long.
            if self.post.shared.freer.pending() == 0 {
                allocator::release_unused(Effort::Light);
            }
        }
        while let Some(message) = self.post.local.pop_front() {
            self.handle(message, io);
        }
        self.engine.catch_up(&mut self.post);
        self.coordinator.send_replies(&mut self.post);
        if self.post.shared.stopping.load(Ordering::Acquire) {
            self.post
                .shared
                .core(self.post.me)
                .quiet
                .store(self.coordinator.is_quiet(), Ordering::Release);
        }
        if !self.post.local.is_empty() {
            return Duration::ZERO;
        }
        let wake_at = self
            .next_chores
            .min(self.coordinator.next_deadline())
            .min(self.engine.next_deadline());
        Duration::from_millis(wake_at.saturating_sub(now).max(0) as u64)
    }

    fn read_mail(&mut self, io: &mut impl Attach) {
        for _ in 0..MESSAGES_PER_TURN {
            match self
                .post
                .local
                .pop_front()
                .or_else(|| self.mailbox().receive())
            {
                Some(message) => self.handle(message, io),
                None => break,
            }
        }
    }

    fn handle(&mut self, message: Message, io: &mut impl Attach) {
        match message {
            Message::Engine(message) => self.engine.handle(message, &mut self.post),
            Message::Coordinator(message) => self.coordinator.handle(message, &mut self.post),
            Message::RollCall(answer) => drop(answer),
            Message::Resume => {
                self.engine.resume_tasks(UnixMillis::MAX, &mut self.post);
                self.coordinator.retry_postponed();
            }
            Message::Accepted(accepted) => {
                let Accepted { socket, tls, names } = *accepted;
                self.coordinator.open(names, |id: ConnId| match tls {
                    Some(config) => crate::io::tls::wrap(io.attach(id, socket)?, config),
                    None => io.attach(id, socket),
                });
            }
        }
    }
}

/// What the simulator needs besides.
#[cfg(test)]
impl Core {
    pub fn post_to_self(&mut self, message: Message) {
        self.post.local.push_back(message);
    }

    pub fn will_retry(&self) -> bool {
        self.engine.has_paused_tasks() || self.coordinator.has_postponed()
    }

    pub fn take_evicted(&mut self) -> Vec<(crate::gate::Place, keyloom_shard::DbKey)> {
        self.engine.take_evicted()
    }

    pub fn keyspace(&mut self) -> Option<&mut keyloom_shard::Keyspace> {
        self.engine.keyspace()
    }
}
