//! One core: a coordinator and an engine, and the tick that drives them. It does no I/O of its own
//! and never waits, so a driver or a simulator can run it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use keyloom_shard::{ShardId, UnixMillis};
use rustls::ServerConfig;
use socket2::Socket;

use crate::base::allocator::Effort;
use crate::base::{ConnId, Pressure, allocator};
use crate::coordinator::{Coordinator, Moving, Stream};
use crate::engine::{Engine, Server, Slice, wake_evictors};
use crate::order::{Accepted, Mailbox, Message, Outbox, ToEngine};
use crate::state::State;

/// How often a core with nothing to do wakes for its chores.
const CHORE_PERIOD_MS: UnixMillis = 100;
/// How long a core reads requests, or works on its mail, before it turns to the other.
const SLICE: Duration = Duration::from_micros(500);
/// How often a core gives spare memory back while that is short.
const SHEDDING_PERIOD_MS: UnixMillis = 10;

/// The driver, as a core sees it.
pub trait Attach {
    /// The driver reports this socket's events under `id`.
    fn attach(
        &mut self,
        id: ConnId,
        socket: Socket,
        tls: Option<Arc<ServerConfig>>,
    ) -> std::io::Result<Box<dyn Stream>>;

    /// Frees one of its streams to go to another core.
    fn detach(&mut self, _: Box<dyn Stream>) -> Box<dyn Stream + Send> {
        unreachable!("connections move only under epoll")
    }

    /// Takes over a stream that another core has detached.
    fn reattach(&mut self, _: ConnId, _: &dyn Stream) -> std::io::Result<()> {
        unreachable!("connections move only under epoll")
    }
}

pub struct Core {
    state: Arc<State>,
    pub coordinator: Coordinator,
    engine: Engine,
    outbox: Outbox,
    next_chores: UnixMillis,
    shed_at: UnixMillis,
    /// What each `Message::Shed` of this tick has brought.
    shed_requests: Vec<Arc<()>>,
    /// When the last tick's slice ended, or would have.
    slice_end: Instant,
}

impl Core {
    pub fn new(id: ShardId, server: &Server, seed: u64) -> Self {
        Self {
            coordinator: Coordinator::new(id, server, seed),
            engine: Engine::new(server, !seed),
            state: server.state.clone(),
            slice_end: server.state.clock.instant(),
            outbox: Outbox::new(id, server.order.clone()),
            next_chores: 0,
            shed_at: 0,
            shed_requests: Vec::new(),
        }
    }

    pub fn mailbox(&self) -> &Mailbox {
        self.outbox.order.mailbox(self.outbox.me)
    }

    /// Whether another core owes this one a reply, which is then likely to come soon.
    pub fn expects_mail(&self) -> bool {
        self.coordinator.has_rounds_in_flight()
    }

    /// Ticks until every connection that is ready has been served, or for a few slices. One that
    /// becomes ready meanwhile would queue behind them, so there is no hurry to ask the kernel.
    /// Returns as [`Self::tick`] does.
    pub fn sweep(&mut self, io: &mut impl Attach) -> Duration {
        let mut end = None;
        loop {
            let allowed = self.tick(io);
            let end = *end.get_or_insert(self.slice_end + 4 * SLICE);
            if !self.coordinator.is_sweeping() || self.slice_end > end {
                return allowed;
            }
        }
    }

    /// Does what can be done now, in bounded time. Returns how long the core may sleep if nothing
    /// happens.
    pub fn tick(&mut self, io: &mut impl Attach) -> Duration {
        let now = self.state.clock.now();
        self.take_requests(now);
        self.finish_tick(now, io)
    }

    /// The first half of a tick, which ends as it has passed the gate.
    #[inline]
    pub fn take_requests(&mut self, now: UnixMillis) {
        self.coordinator.check_timeouts(now, &mut self.outbox);
        self.coordinator.take_requests(now, SLICE, &mut self.outbox);
    }

    #[inline]
    pub fn finish_tick(&mut self, now: UnixMillis, io: &mut impl Attach) -> Duration {
        let mut slice = self.engine.begin_slice(now, SLICE);
        self.engine
            .submit(self.coordinator.placed_batches(), slice, &mut self.outbox);
        if self.engine.resume_tasks(now, &mut self.outbox) {
            slice = self.engine.begin_slice(now, SLICE);
        }
        self.slice_end = slice.end;
        let has_more = self.work(slice, io);
        if !(0..=CHORE_PERIOD_MS).contains(&(self.next_chores - now - 1)) {
            self.next_chores = now + CHORE_PERIOD_MS;
            self.coordinator.chores(now, &mut self.outbox);
            self.release_unused(Effort::Light);
        }
        self.engine.publish(self.outbox.me);
        self.coordinator.send_replies(&mut self.outbox);
        self.coordinator
            .shed(&mut self.outbox, |stream| io.detach(stream));
        self.watch_memory(now);
        if self.state.lifecycle.is_stopping() {
            self.state
                .lifecycle
                .set_quiet(self.outbox.me, self.coordinator.is_quiet());
        }
        if has_more || !self.outbox.local.is_empty() {
            return Duration::ZERO;
        }
        let wake_at = self
            .next_chores
            .min(self.coordinator.next_deadline())
            .min(self.engine.next_deadline());
        Duration::from_millis(wake_at.saturating_sub(now).max(0) as u64)
    }

    /// Reads mail and runs what it brings, until the slice ends. Returns whether there may be more.
    fn work(&mut self, slice: Slice, io: &mut impl Attach) -> bool {
        loop {
            // What this core has sent itself is bounded by what it has done, and the mailbox by
            // the rounds in flight when it looks.
            while let Some(message) = self.outbox.local.pop_front() {
                self.handle(message, io);
            }
            let mail = if self.mailbox().is_empty() {
                0
            } else {
                self.mailbox().len()
            };
            for _ in 0..mail {
                if let Some(message) = self.mailbox().receive() {
                    self.handle(message, io);
                }
            }
            if !self.engine.step(slice, &mut self.outbox) && self.outbox.local.is_empty() {
                return false;
            }
            if self.state.clock.instant() >= slice.end {
                while let Some(message) = self.outbox.local.pop_front() {
                    self.handle(message, io);
                }
                return true;
            }
        }
    }

    /// Sheds, in the ledger's order, whatever the process cannot afford.
    fn watch_memory(&mut self, now: UnixMillis) {
        let ledger = self.state.memory.ledger;
        ledger.audit_if_due(now);
        let mut pressure = ledger.pressure();
        let is_due =
            pressure > Pressure::None && !(0..SHEDDING_PERIOD_MS).contains(&(now - self.shed_at));
        if is_due || !self.shed_requests.is_empty() {
            self.shed_at = now;
            self.coordinator.release_spares();
            self.release_unused(Effort::Thorough);
            ledger.audit();
            self.shed_requests.clear();
            pressure = ledger.pressure();
            wake_evictors(
                &self.state.memory.budget,
                self.coordinator.settings(),
                &mut self.outbox,
            );
        }
        let state = &self.state;
        (state.memory.client_eviction).enforce(
            pressure,
            self.coordinator.settings(),
            &state.memory.budget,
            &state.clients,
        );
    }

    fn release_unused(&self, effort: Effort) {
        // Whoever collects also releases what other threads have freed, which can take long.
        if self.state.memory.freer.pending() == 0 {
            allocator::release_unused(effort);
        }
    }

    fn handle(&mut self, message: Message, io: &mut impl Attach) {
        match message {
            Message::Engine(message) => self.engine.handle(message, &mut self.outbox),
            Message::Coordinator(message) => self.coordinator.handle(message, &mut self.outbox),
            Message::RollCall(answer) => drop(answer),
            Message::Shed(request) => {
                self.shed_requests.push(request);
                self.engine.handle(ToEngine::Evict, &mut self.outbox);
            }
            Message::Resume => {
                self.engine.resume_tasks(UnixMillis::MAX, &mut self.outbox);
                self.coordinator.retry_postponed();
            }
            Message::Rebalance => self.coordinator.rebalance(),
            Message::Moved(moving) => {
                let moving = *moving.downcast::<Moving>().expect("nothing else is moved");
                self.coordinator
                    .adopt(moving, &mut self.outbox, |id, stream| {
                        io.reattach(id, stream)
                    });
            }
            Message::Accepted(accepted) => {
                let Accepted { socket, tls, names } = *accepted;
                self.coordinator
                    .open(names, |id| io.attach(id, socket, tls));
            }
        }
    }
}

/// What the simulator needs besides.
#[cfg(test)]
impl Core {
    pub fn post_to_self(&mut self, message: Message) {
        self.outbox.local.push_back(message);
    }

    pub fn will_retry(&self) -> bool {
        self.engine.will_retry() || self.coordinator.has_postponed()
    }

    pub fn engine(&mut self) -> &mut Engine {
        &mut self.engine
    }
}
