//! A core's connections: it reads their requests, plans the work for the shards, and writes the
//! replies in the order of the requests.
//!
//! A connection works in rounds. A round is the commands that it contributes to one tick, and the
//! next starts only when all their replies are in. That bounds what any client can have in the
//! mailboxes, and lets a command that needs its predecessors done simply wait for the next round.
//!
//! - `connection`, `buffers`, `output`: one connection's state, and its bytes in and out.
//! - `intake`, `dispatch`: parse a round, and decide what becomes of each request.
//! - `growth`: writes when memory is short.
//! - `admission`: holds requests against the connection's login.
//! - `scrutiny`: CLIENT PAUSE, CLIENT REPLY and MONITOR.
//! - `survey`: asking every core about its connections, for CLIENT LIST.
//! - `transaction`: MULTI, EXEC and WATCH.
//! - `plan`: the tick's batches and jobs, and sending them through the gate.
//! - `round`, `flight`, `merge`: the order of a round's replies, where they are, and joining them.
//! - `uploads`: waiting for room to read a long request.
//! - `weighing`: the memory that a connection holds, and its limits.
//! - `blocked`, `links`: connections that wait for a key.

mod admission;
mod blocked;
mod buffers;
mod connection;
mod dispatch;
mod flight;
mod growth;
mod intake;
mod links;
mod merge;
mod output;
mod plan;
mod round;
mod scrutiny;
mod survey;
mod transaction;
mod uploads;
mod weighing;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use keyloom_shard::{ShardId, UnixMillis};
use slab::Slab;

use crate::batch::Batch;
use crate::client::Client;
use crate::config::{Settings, SettingsCache};
use crate::engine::Runner;
use crate::io::{Readiness, Stream};
use crate::memory::Weight;
use crate::message::{Address, ConnId, Post, ToCoordinator};
use crate::session::Session;
use crate::shared::Shared;
use crate::stats::Traffic;
use buffers::Spares;
use connection::{Connection, Phase};
use flight::Flight;
use intake::Intake;
use plan::Plan;
use weighing::Scale;

/// How often postponed commands are tried again.
const RETRY_MS: UnixMillis = 2;
const QUICK_BYTES: usize = 16 << 10;

pub struct Coordinator {
    id: ShardId,
    shared: Arc<Shared>,
    settings: SettingsCache,
    conns: Slab<Connection>,
    /// Connections that may have something to read or to run, and to write.
    to_serve: VecDeque<ConnId>,
    to_flush: Vec<ConnId>,
    /// How many at the front of `to_serve` belong to the current sweep.
    unswept: usize,
    /// Connections whose next command cannot start yet, and when they next try.
    postponed: Vec<ConnId>,
    retry_at: UnixMillis,
    /// When this tick began.
    now: UnixMillis,
    /// When blocked connections give up.
    timeouts: BTreeSet<(UnixMillis, ConnId)>,
    blocked_count: usize,
    plan: Plan,
    /// Ticks whose replies are not all collected.
    flights: Slab<Flight>,
    spare_flight: Flight,
    scale: Scale,
    /// Runs the commands that name no key.
    runner: Runner,
    spares: Spares,
    /// Since the last chores. An idle core keeps no spare buffers.
    sent_work: bool,
    traffic: Traffic,
    /// The client of each command taken, in order.
    #[cfg(test)]
    pub taken: Vec<u64>,
}

impl Coordinator {
    pub fn new(id: ShardId, shared: Arc<Shared>, seed: u64) -> Self {
        let spare_bytes = shared.settings.current().spare_bytes();
        Self {
            id,
            settings: SettingsCache::new(&shared.settings),
            conns: Slab::new(),
            to_serve: VecDeque::new(),
            to_flush: Vec::new(),
            unswept: 0,
            postponed: Vec::new(),
            retry_at: 0,
            now: 0,
            timeouts: BTreeSet::new(),
            blocked_count: 0,
            plan: Plan::new(id, shared.router, spare_bytes),
            flights: Slab::new(),
            spare_flight: Flight::default(),
            scale: Scale::new(&shared),
            runner: Runner::new(&shared, seed),
            spares: Spares::new(spare_bytes),
            sent_work: false,
            traffic: Traffic::default(),
            #[cfg(test)]
            taken: Vec::new(),
            shared,
        }
    }

    /// Adds a connection, given the names of its two ends.
    pub fn open(
        &mut self,
        names: (String, String),
        attach: impl FnOnce(ConnId) -> std::io::Result<Box<dyn Stream>>,
    ) {
        let conn = ConnId(self.conns.vacant_key() as u32);
        let stream = match attach(conn) {
            Ok(stream) => stream,
            Err(error) => {
                tracing::warn!(%error, "Cannot serve a new connection");
                self.shared
                    .core(self.id)
                    .connections
                    .fetch_sub(1, Ordering::Relaxed);
                return;
            }
        };
        let id = self.shared.last_client_id.fetch_add(1, Ordering::Relaxed) + 1;
        let client = Arc::new(Client::new(
            id,
            Address {
                core: self.id,
                conn,
            },
            names,
            &self.shared,
        ));
        self.shared.clients.lock().insert(id, client.clone());
        self.settings.refresh(&self.shared.settings);
        let session = Session::new(client, &self.settings.access.users);
        self.conns.insert(Connection::new(conn, stream, session));
        self.traffic.connections += 1;
        self.on_ready(
            conn,
            Readiness {
                readable: true,
                ..Readiness::default()
            },
        );
    }

    /// An event may be stale, and is then harmless.
    pub fn on_ready(&mut self, id: ConnId, readiness: Readiness) {
        let Some(conn) = self.conns.get_mut(id.index()) else {
            return;
        };
        conn.hung_up |= readiness.hung_up;
        let readable = readiness.readable || (readiness.writable && conn.stream.has_own_output());
        conn.readable |= readable;
        if readiness.writable && !conn.output.is_empty() {
            conn.queue_flush(&mut self.to_flush);
        }
        if readable {
            conn.queue_service(&mut self.to_serve);
        }
    }

    /// Starts a round for each connection that can have one, until the tick is full or `slice` has passed.
    pub fn take_requests(&mut self, now: UnixMillis, slice: Duration, post: &mut Post) {
        if self.has_postponed() && !(1..=RETRY_MS).contains(&(self.retry_at - now)) {
            self.retry_postponed();
        }
        self.settings.refresh(&self.shared.settings);
        self.now = now;
        self.plan.headroom = self.shared.budget.headroom(&self.settings);
        self.plan.is_frugal = self.scale.is_crowded;
        let (mut rounds, mut start) = (0, None);
        if !self.is_sweeping() {
            self.unswept = self.to_serve.len();
        }
        while self.is_sweeping()
            && let Some(id) = self.to_serve.pop_front()
        {
            self.unswept -= 1;
            let Some(conn) = self.conns.get_mut(id.index()) else {
                continue;
            };
            conn.in_service_queue = false;
            if !conn.has_room_to_read(&mut self.scale, &self.settings, now, post) {
                conn.postponed = true;
                self.postponed.push(id);
                self.retry_at = now + RETRY_MS;
            }
            let received = conn.receive(&mut self.spares, self.scale.is_crowded, &self.settings);
            if received > 0 {
                conn.moved_at = now;
            }
            self.traffic.bytes_in += received as u64;
            #[cfg(test)]
            {
                conn.round.first_rank = self.taken.len();
            }
            if conn.can_start_round() && !self.shared.stopping.load(Ordering::Relaxed) {
                conn.output.prepare(&mut self.spares);
                let (plan, runner, settings) =
                    (&mut self.plan, &mut self.runner, &mut self.settings);
                if Intake::new(conn, plan, runner, settings, post, now).take_round()
                    == intake::End::Postponed
                {
                    self.postponed.push(id);
                    self.retry_at = now + RETRY_MS;
                }
                #[cfg(test)]
                self.taken
                    .extend(vec![conn.session.client.id; conn.round.commands]);
                conn.round.flight = (conn.round.awaited > 0).then(|| self.flights.vacant_key());
                rounds += usize::from(conn.round.awaited > 0);
                conn.input.settle(&mut self.spares);
            }
            if !conn.postponed {
                conn.turn = None;
            }
            // Planning a few commands for the shards takes no time worth measuring.
            let took_time = received > QUICK_BYTES || conn.round.awaited == 0;
            self.review(id, post);
            let is_late = took_time && self.is_sweeping() && {
                let instant = self.shared.clock.instant();
                instant - *start.get_or_insert(instant) > slice
            };
            if is_late || self.plan.is_full() {
                break;
            }
        }
        if rounds > 0 {
            self.sent_work = true;
            let flight = self.flights.insert(std::mem::take(&mut self.spare_flight));
            self.flights[flight].rounds = rounds;
            self.plan.send(flight, post, &mut self.traffic);
        }
        self.plan.turn = None;
    }

    /// The last tick filled up before it had served all the connections that were ready together.
    pub fn is_sweeping(&self) -> bool {
        self.unswept > 0
    }

    pub fn retry_postponed(&mut self) {
        for id in self.postponed.drain(..) {
            if let Some(conn) = self.conns.get_mut(id.index()) {
                conn.postponed = false;
                conn.queue_service(&mut self.to_serve);
            }
        }
    }

    pub fn handle(&mut self, message: ToCoordinator, post: &mut Post) {
        match message {
            ToCoordinator::Replies(batch) => self.take_replies(batch, post),
            ToCoordinator::Answer(id, answer) => {
                self.conns[id.index()].round.add_answer(answer);
                self.arrived(id, post);
            }
            ToCoordinator::Unblocked(id, outcome) => {
                self.conns[id.index()].outcome = Some(outcome);
                self.review(id, post);
            }
            ToCoordinator::Link(keys, asker) => {
                self.plan.links.add(keys);
                post.send(asker.core, ToCoordinator::Acknowledged(asker.conn));
            }
            ToCoordinator::Survey(asker) => {
                self.conns.iter().for_each(|(_, conn)| conn.answer_survey());
                post.send(asker.core, ToCoordinator::Acknowledged(asker.conn));
            }
            ToCoordinator::Acknowledged(id) => self.arrived(id, post),
            ToCoordinator::Unlink(keys) => self.plan.links.remove(&keys),
            ToCoordinator::Reopen => {
                for (_, conn) in &mut self.conns {
                    conn.queue_service(&mut self.to_serve);
                }
            }
            ToCoordinator::Nudge(id) => {
                if let Some(conn) = self.conns.get_mut(id.index()) {
                    conn.heed_client();
                    self.review(id, post);
                }
            }
        }
    }

    fn take_replies(&mut self, mut batch: Box<Batch>, post: &mut Post) {
        for id in &batch.deferred {
            self.conns[id.index()].round.awaited += 1;
        }
        let mut waiting = std::mem::take(&mut batch.conns);
        self.flights[batch.flight].add(batch);
        for id in waiting.drain(..) {
            self.arrived(id, post);
        }
        self.plan.recycle_conn_list(waiting);
    }

    /// One of the things that a round waits for has come. After the last, its replies go out.
    fn arrived(&mut self, id: ConnId, post: &mut Post) {
        let conn = &mut self.conns[id.index()];
        conn.round.awaited -= 1;
        if conn.round.awaited > 0 {
            return;
        }
        let index = conn
            .round
            .flight
            .take()
            .expect("a round that waits is in a flight");
        let flight = &mut self.flights[index];
        conn.output.prepare(&mut self.spares);
        let waiter = match conn.muted {
            true => conn
                .round
                .collect(flight, &mut conn.session, &mut Default::default()),
            false => conn
                .round
                .collect(flight, &mut conn.session, &mut conn.output),
        };
        conn.moved_at = self.now;
        flight.rounds -= 1;
        if flight.rounds == 0 {
            self.spare_flight = self.flights.remove(index);
            (self.spare_flight.drain()).for_each(|batch| self.plan.recycle(batch));
        }
        if let Some(waiter) = waiter {
            self.block(id, waiter);
        }
        self.review(id, post);
    }

    /// Looks at a connection whose state has changed, and queues whatever is next for it.
    fn review(&mut self, id: ConnId, post: &mut Post) {
        if self.conns[id.index()].waiter.is_some() {
            self.review_blocked(id);
        }
        let conn = &mut self.conns[id.index()];
        if conn.nudged && conn.round.awaited == 0 {
            conn.pick_up_pushes();
        }
        if conn.output.is_empty() {
            conn.output.settle(&mut self.spares);
        }
        conn.weigh(&mut self.scale, &self.settings, self.now);
        if conn.is_idle() {
            conn.forget_finished(post);
            conn.close_if_exhausted();
            if conn.phase == Phase::Dead || (conn.phase == Phase::Closing && conn.output.is_empty())
            {
                return self.close(id, post);
            }
        }
        if !conn.output.is_empty() {
            conn.queue_flush(&mut self.to_flush);
        }
        if conn.wants_to_read()
            || (conn.can_start_round() && !self.shared.stopping.load(Ordering::Relaxed))
        {
            conn.queue_service(&mut self.to_serve);
        }
    }

    /// One write for each connection that has replies.
    pub fn send_replies(&mut self, post: &mut Post) {
        self.publish(post);
        let mut ids = std::mem::take(&mut self.to_flush);
        for id in ids.drain(..) {
            let Some(conn) = self.conns.get_mut(id.index()) else {
                continue;
            };
            // It stays marked during the review, so that a full socket is not tried again at once.
            conn.in_flush_queue = true;
            self.traffic.bytes_out += conn.flush() as u64;
            self.review(id, post);
            if let Some(conn) = self.conns.get_mut(id.index()) {
                conn.in_flush_queue = false;
            }
        }
        self.to_flush = ids;
        self.scale.report(&self.settings, &self.shared);
    }

    fn publish(&mut self, post: &mut Post) {
        self.runner.settle(post);
        self.traffic.messages += std::mem::take(&mut post.sent);
        self.traffic.wakes += std::mem::take(&mut post.wakes);
        let mut stats = self.shared.core(self.id).stats.lock();
        self.runner.publish(&mut stats);
        stats.traffic += std::mem::take(&mut self.traffic);
        stats.blocked_clients = self.blocked_count;
        if !self.postponed.is_empty() && self.shared.pause.at(self.now).is_some() {
            stats.blocked_clients += self.postponed.len();
        }
    }

    fn close(&mut self, id: ConnId, post: &mut Post) {
        let mut conn = self.conns.remove(id.index());
        self.scale.replace(conn.weighed, Default::default());
        conn.unwatch();
        conn.unlink(post);
        if conn.session.monitors {
            self.shared.monitors.remove(&conn.session.client);
        }
        if conn.session.subscribed {
            self.shared.pubsub.unsubscribe_all(&conn.session.client);
        }
        conn.forget_finished(post);
        self.shared.clients.lock().remove(&conn.session.client.id);
        self.shared
            .core(self.id)
            .connections
            .fetch_sub(1, Ordering::Relaxed);
    }

    /// Runs about ten times a second.
    pub fn chores(&mut self, now: UnixMillis, post: &mut Post) {
        if !std::mem::take(&mut self.sent_work) {
            self.release_spares();
        }
        if self.id == ShardId(0) {
            self.shared.budget.forget_reservation();
            self.shared.samples.take(&self.shared, now);
        }
        for (_, conn) in &mut self.conns {
            conn.unlink_if_unused(now, post);
            conn.enforce_idle_limit(&self.settings, now);
            let Weight {
                bytes, is_stuck, ..
            } = conn.weighed.weight;
            if !conn.output.is_empty() || (bytes > 0 && !is_stuck) || conn.phase == Phase::Dead {
                // Its review will see for how long it has been silent, or left its replies unread.
                conn.queue_service(&mut self.to_serve);
            }
        }
    }

    pub fn release_spares(&mut self) {
        self.spares.release();
        self.plan.release_spares();
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn has_postponed(&self) -> bool {
        !self.postponed.is_empty()
    }

    pub fn has_rounds_in_flight(&self) -> bool {
        !self.flights.is_empty()
    }

    /// Every reply that is owed has been written.
    pub fn is_quiet(&self) -> bool {
        self.flights.is_empty() && self.conns.iter().all(|(_, conn)| conn.output.is_empty())
    }

    pub fn next_deadline(&self) -> UnixMillis {
        if !self.to_serve.is_empty() || !self.to_flush.is_empty() {
            return 0;
        }
        let retry = if self.has_postponed() {
            self.retry_at
        } else {
            UnixMillis::MAX
        };
        self.timeouts.first().map_or(retry, |&(deadline, _)| {
            retry.min(deadline.saturating_add(1))
        })
    }
}
