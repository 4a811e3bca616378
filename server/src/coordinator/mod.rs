//! A core's connections: it reads their requests, plans the work for the shards, and writes the
//! replies in the order of the requests.
//!
//! A connection works in rounds. A round is the commands that it contributes to one tick, and the
//! next starts only when all their replies are in. That bounds what any client can have in the
//! mailboxes, and lets a command that needs its predecessors done simply wait for the next round.
//!
//! - `connection`, `socket`, `buffers`, `output`: one connection's state, and its bytes in and out.
//! - `requests`: parsing a round, and deciding what becomes of each request.
//! - `plan`: the tick's batches and jobs, and sending them through the gate.
//! - `round`, `tick_replies`, `merge`: the order of a round's replies, where they are, and joining them.
//! - `transaction`: what MULTI and WATCH keep.
//! - `blocked`, `key_links`: connections that wait for a key.
//! - `confirmations`: connections that wait for replicas or for the disk.
//! - `links`: connections that carry the stream of changes, in or out.
//! - `usage`, `uploads`: the memory that a connection holds, and waiting for room to read more.
//! - `moving`: handing connections to other cores.
//! - `report`: what CLIENT LIST shows.

mod blocked;
mod buffers;
mod confirmations;
mod connection;
mod key_links;
mod links;
mod merge;
mod moving;
mod output;
mod plan;
mod report;
mod requests;
mod round;
mod socket;
mod tick_replies;
mod transaction;
mod uploads;
mod usage;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use keyloom_shard::{ShardId, UnixMillis};
use slab::Slab;

use buffers::Spares;
use confirmations::Confirming;
use connection::{Connection, NextRequest, Phase, SocketState};
pub use moving::Moving;
use plan::Plan;
use requests::RoundBuilder;
pub use socket::{Readiness, Received, Stream};
use tick_replies::TickReplies;
use usage::BufferTotals;

use crate::base::{Address, ConnId};
use crate::config::{Settings, SettingsCache};
use crate::engine::{Runner, Server};
use crate::features::replication;
use crate::order::{Batch, Mailbox, Outbox, Ticket, ToCoordinator};
use crate::state::{Client, ClientUsage, Session, State, Traffic};

/// How often postponed commands are tried again.
const RETRY_MS: UnixMillis = 2;
const QUICK_BYTES: usize = 16 << 10;

pub struct Coordinator {
    id: ShardId,
    state: Arc<State>,
    home: Arc<Mailbox>,
    settings: SettingsCache,
    conns: Slab<Connection>,
    /// Connections that may have something to read or to run, and to write.
    to_serve: VecDeque<ConnId>,
    to_flush: Vec<ConnId>,
    /// This core has too many connections, and these may be free to go.
    is_shedding: bool,
    to_move: Vec<ConnId>,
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
    confirming: Confirming,
    /// Replies that are about to go acknowledge changes in the stream.
    has_recorded: bool,
    plan: Plan,
    /// Ticks whose replies are not all collected.
    ticks: Slab<TickReplies>,
    spare_replies: TickReplies,
    totals: BufferTotals,
    /// Runs the commands that name no key.
    runner: Runner,
    spares: Spares,
    /// The most that it keeps of each kind of spare.
    spare_bytes: usize,
    /// Since the last chores. An idle core keeps no spare buffers.
    sent_work: bool,
    traffic: Traffic,
    /// The client of each command taken, in order.
    #[cfg(test)]
    pub taken: Vec<u64>,
}

impl Coordinator {
    pub fn new(id: ShardId, server: &Server, seed: u64) -> Self {
        let state = server.state.clone();
        let spare_bytes = state.settings.current().spare_bytes();
        Self {
            id,
            settings: SettingsCache::new(&state.settings),
            home: server.order.mailbox(id).clone(),
            conns: Slab::new(),
            to_serve: VecDeque::new(),
            to_flush: Vec::new(),
            is_shedding: false,
            to_move: Vec::new(),
            unswept: 0,
            postponed: Vec::new(),
            retry_at: 0,
            now: 0,
            timeouts: BTreeSet::new(),
            blocked_count: 0,
            confirming: Confirming::default(),
            has_recorded: false,
            plan: Plan::new(id, state.router, spare_bytes),
            ticks: Slab::new(),
            spare_replies: TickReplies::default(),
            totals: BufferTotals::new(state.memory.ledger),
            runner: Runner::new(server, seed),
            spares: Spares::new(spare_bytes),
            spare_bytes,
            sent_work: false,
            traffic: Traffic::default(),
            #[cfg(test)]
            taken: Vec::new(),
            state,
        }
    }

    /// Adds a connection, given the names of its two ends.
    pub fn open(
        &mut self,
        names: (String, String),
        attach: impl FnOnce(ConnId) -> std::io::Result<Box<dyn Stream>>,
    ) -> Option<ConnId> {
        let conn = ConnId(self.conns.vacant_key() as u32);
        let stream = match attach(conn) {
            Ok(stream) => stream,
            Err(error) => {
                tracing::warn!(%error, "Cannot serve a new connection");
                self.state
                    .clients
                    .count_on(self.id)
                    .fetch_sub(1, Ordering::Relaxed);
                return None;
            }
        };
        let (address, home) = (
            Address {
                core: self.id,
                conn,
            },
            self.home.clone(),
        );
        let (ledger, now) = (self.state.memory.ledger, self.state.clock.now());
        let client = self
            .state
            .clients
            .add(|id| Client::new(id, address, names, home, ledger, now));
        let session = Session::new(client, &self.state.accounts);
        self.conns.insert(Connection::new(conn, stream, session));
        self.traffic.connections += 1;
        self.on_ready(
            conn,
            Readiness {
                readable: true,
                ..Readiness::default()
            },
        );
        Some(conn)
    }

    /// An event may be stale, and is then harmless.
    pub fn on_ready(&mut self, id: ConnId, readiness: Readiness) {
        let Some(conn) = self.conns.get_mut(id.index()) else {
            return;
        };
        let readable = readiness.readable || (readiness.writable && conn.stream.has_own_output());
        conn.socket = conn.socket.max(match (readiness.hung_up, readable) {
            (true, _) => SocketState::HungUp,
            (_, true) => SocketState::Readable,
            _ => SocketState::Drained,
        });
        if readiness.writable && !conn.output.is_empty() {
            conn.queue_flush(&mut self.to_flush);
        }
        if readable {
            conn.queue_service(&mut self.to_serve);
        }
    }

    /// Starts a round for each connection that can have one, until the tick is full or `slice` has passed.
    pub fn take_requests(&mut self, now: UnixMillis, slice: Duration, outbox: &mut Outbox) {
        outbox
            .spent
            .drain(..)
            .for_each(|batch| self.plan.recycle(batch));
        if self.has_postponed() && !(1..=RETRY_MS).contains(&(self.retry_at - now)) {
            self.retry_postponed();
        }
        self.settings.refresh(&self.state.settings);
        self.now = now;
        self.plan.headroom = self.state.memory.budget.headroom(&self.settings);
        self.plan.is_frugal = self.totals.is_crowded;
        let (mut rounds, mut commands, mut start) = (0, 0, None);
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
            conn.listed.to_serve = false;
            if !conn.has_room_to_read(
                &mut self.totals,
                &self.state.memory,
                &self.settings,
                now,
                outbox,
            ) {
                conn.next = NextRequest::AwaitsRoom;
                self.postponed.push(id);
                self.retry_at = now + RETRY_MS;
            }
            let received = conn.receive(&mut self.spares, self.totals.is_crowded, &self.settings);
            if received > 0 {
                conn.moved_at = now;
                conn.session
                    .replica()
                    .inspect(|replica| replica.note_heard(now));
            }
            self.traffic.bytes_in += received as u64;
            if conn.can_start_round(&self.state.lifecycle) {
                conn.round.first_rank = commands;
                conn.output.prepare(&mut self.spares);
                let (plan, runner, settings) =
                    (&mut self.plan, &mut self.runner, &mut self.settings);
                RoundBuilder::new(conn, plan, runner, &self.state, settings, outbox, now)
                    .take_round();
                commands = conn.round.next_rank();
                if conn.is_postponed() {
                    self.postponed.push(id);
                    self.retry_at = now + RETRY_MS;
                }
                #[cfg(test)]
                self.taken
                    .extend(vec![conn.session.client.id; conn.round.commands]);
                conn.round.tick = (conn.round.awaited > 0).then(|| self.ticks.vacant_key());
                rounds += usize::from(conn.round.awaited > 0);
                conn.input.settle(&mut self.spares);
            }
            if !conn.is_postponed() {
                conn.queued_permit = None;
            }
            // Planning a few commands for the shards takes no time worth measuring.
            let took_time = received > QUICK_BYTES || conn.round.awaited == 0;
            self.review(id, outbox);
            let is_late = took_time && self.is_sweeping() && {
                let instant = self.state.clock.instant();
                instant - *start.get_or_insert(instant) > slice
            };
            if is_late || self.plan.is_full() {
                break;
            }
        }
        let mut ticket = None;
        if rounds > 0 {
            self.sent_work = true;
            let tick = self.ticks.insert(std::mem::take(&mut self.spare_replies));
            self.ticks[tick].rounds = rounds;
            ticket = self.plan.pass_gate(tick, &outbox.order, &mut self.traffic);
            self.ticks[tick].number = ticket.as_ref().map(Ticket::number);
        }
        let keyless = &mut self.runner.effects.recording.records;
        if !keyless.is_empty() {
            match ticket.or_else(|| outbox.order.pass_gate(&mut []).1) {
                Some(ticket) => ticket.add(keyless),
                None => *keyless = Default::default(),
            }
        }
        self.plan.whole_permit = None;
    }

    /// The batches that have their places, and must be run or posted next.
    #[expect(clippy::vec_box, reason = "batches travel in their boxes")]
    pub fn placed_batches(&mut self) -> &mut Vec<Box<Batch>> {
        &mut self.plan.placed
    }

    /// The last tick filled up before it had served all the connections that were ready together.
    pub fn is_sweeping(&self) -> bool {
        self.unswept > 0
    }

    pub fn retry_postponed(&mut self) {
        for id in self.postponed.drain(..) {
            if let Some(conn) = self.conns.get_mut(id.index()) {
                conn.retry();
                conn.queue_service(&mut self.to_serve);
            }
        }
    }

    pub fn handle(&mut self, message: ToCoordinator, outbox: &mut Outbox) {
        match message {
            ToCoordinator::Replies(batch) => self.take_replies(batch, outbox),
            ToCoordinator::Answer(id, answer) => {
                self.conns[id.index()].round.add_answer(answer);
                self.arrived(id, outbox);
            }
            ToCoordinator::Unblocked(id, outcome) => {
                self.conns[id.index()].outcome = Some(outcome);
                self.review(id, outbox);
            }
            ToCoordinator::Link(keys, asker) => {
                self.plan.links.add(keys);
                outbox.send(asker.core, ToCoordinator::Acknowledged(asker.conn));
            }
            ToCoordinator::Report(asker) => {
                self.conns.iter().for_each(|(_, conn)| conn.report());
                outbox.send(asker.core, ToCoordinator::Acknowledged(asker.conn));
            }
            ToCoordinator::Acknowledged(id) => self.arrived(id, outbox),
            ToCoordinator::Unlink(keys) => self.plan.links.remove(&keys),
            ToCoordinator::Confirmed => self.confirming.is_due = true,
            ToCoordinator::Replay(pipe) => self.open_pipe(pipe),
            ToCoordinator::Reopen => {
                for (_, conn) in &mut self.conns {
                    conn.queue_service(&mut self.to_serve);
                }
            }
            ToCoordinator::Nudge(id) => {
                if let Some(conn) = self.conns.get_mut(id.index()) {
                    conn.heed_client();
                    if conn.session.replica().is_some() {
                        conn.queue_flush(&mut self.to_flush);
                    }
                    self.review(id, outbox);
                }
            }
        }
    }

    fn take_replies(&mut self, mut batch: Box<Batch>, outbox: &mut Outbox) {
        for id in &batch.deferred {
            self.conns[id.index()].round.awaited += 1;
        }
        let mut waiting = std::mem::take(&mut batch.conns);
        self.ticks[batch.tick].add(batch);
        for id in waiting.drain(..) {
            self.arrived(id, outbox);
        }
        self.plan.recycle_conn_list(waiting);
    }

    /// One of the things that a round waits for has come. After the last, its replies go out.
    fn arrived(&mut self, id: ConnId, outbox: &mut Outbox) {
        let conn = &mut self.conns[id.index()];
        conn.round.awaited -= 1;
        if conn.round.awaited > 0 {
            return;
        }
        let index = conn
            .round
            .tick
            .take()
            .expect("a round that waits is in a tick");
        let tick = &mut self.ticks[index];
        conn.output.prepare(&mut self.spares);
        let waiter = match conn.round.is_muted {
            true => conn
                .round
                .collect(tick, &mut conn.session, &mut Default::default()),
            false => conn
                .round
                .collect(tick, &mut conn.session, &mut conn.output),
        };
        conn.moved_at = self.now;
        let number = tick.number;
        tick.rounds -= 1;
        if tick.rounds == 0 {
            self.spare_replies = self.ticks.remove(index);
            (self.spare_replies.drain()).for_each(|batch| self.plan.recycle(batch));
        }
        if let Some(waiter) = waiter {
            self.block(id, waiter);
        }
        if let Some(number) = number {
            self.note_recorded(id, number + 1);
        }
        self.review(id, outbox);
    }

    /// Looks at a connection whose state has changed, and queues whatever is next for it.
    fn review(&mut self, id: ConnId, outbox: &mut Outbox) {
        if self.conns[id.index()].waiter.is_some() {
            self.review_blocked(id, &outbox.order);
        }
        let conn = &self.conns[id.index()];
        if conn.confirmation.is_some() || conn.session.wait.is_some() {
            self.review_confirming(id);
        }
        let conn = &mut self.conns[id.index()];
        if conn.has_pushes && conn.round.awaited == 0 && !conn.is_being_served() {
            conn.pick_up_pushes();
        }
        if conn.output.is_empty() {
            conn.output.settle(&mut self.spares);
        }
        conn.measure(&mut self.totals, &self.settings, self.now);
        if conn.is_idle() {
            conn.forget_finished(self.state.router, outbox);
            conn.close_if_exhausted();
            if conn.phase == Phase::Dead || (conn.phase == Phase::Closing && conn.output.is_empty())
            {
                return self.close(id, outbox);
            }
        }
        if !conn.output.is_empty() {
            conn.queue_flush(&mut self.to_flush);
        }
        if conn.wants_to_read() || conn.can_start_round(&self.state.lifecycle) {
            conn.queue_service(&mut self.to_serve);
        }
    }

    /// One write for each connection that has replies.
    pub fn send_replies(&mut self, outbox: &mut Outbox) {
        if self.confirming.is_due {
            self.confirm(outbox);
        }
        let journal = &outbox.order.journal;
        if journal.take_unsent() | std::mem::take(&mut self.has_recorded) {
            links::send_ahead(journal, &self.state);
        }
        self.publish(outbox);
        let mut ids = std::mem::take(&mut self.to_flush);
        if self.is_shedding {
            self.to_move.extend(&ids);
        }
        let mut feeding = Vec::new();
        for id in ids.drain(..) {
            let Some(conn) = self.conns.get_mut(id.index()) else {
                continue;
            };
            // It stays marked during the review, so that a full socket is not tried again at once.
            conn.listed.to_flush = true;
            if conn.session.replica().is_none() {
                self.traffic.bytes_out += conn.flush() as u64;
            } else if conn.feed(&outbox.order.journal, &self.state, &mut self.spares) {
                feeding.push(id);
            }
            self.review(id, outbox);
            if let Some(conn) = self.conns.get_mut(id.index()) {
                conn.listed.to_flush = false;
            }
        }
        self.to_flush = ids;
        for id in feeding {
            if let Some(conn) = self.conns.get_mut(id.index()) {
                conn.queue_flush(&mut self.to_flush);
            }
        }
        self.totals.report(&self.settings, &self.state.memory);
    }

    fn publish(&mut self, outbox: &mut Outbox) {
        self.runner.settle(outbox);
        self.traffic.messages += std::mem::take(&mut outbox.sent);
        self.traffic.wakes += std::mem::take(&mut outbox.wakes);
        self.runner.publish(self.id);
        let mut stats = self.state.stats.of(self.id);
        stats.traffic += std::mem::take(&mut self.traffic);
        stats.blocked_clients = self.blocked_count + self.confirming.blocked_count;
        if !self.postponed.is_empty() && self.state.clients.pause.at(self.now).is_some() {
            stats.blocked_clients += self.postponed.len();
        }
    }

    fn close(&mut self, id: ConnId, outbox: &mut Outbox) {
        let mut conn = self.conns.remove(id.index());
        self.totals.replace(conn.measured, Default::default());
        conn.unwatch();
        conn.unlink(outbox);
        conn.session.client.set_closing();
        conn.session.stop_listening(&self.state);
        if let Some(replica) = conn.session.replica() {
            replication::forget(replica, &self.state, &outbox.order);
        }
        conn.forget_finished(self.state.router, outbox);
        self.state.clients.remove(&conn.session.client);
        self.state
            .clients
            .count_on(self.id)
            .fetch_sub(1, Ordering::Relaxed);
    }

    /// Runs about ten times a second.
    pub fn chores(&mut self, now: UnixMillis, outbox: &mut Outbox) {
        if !std::mem::take(&mut self.sent_work) || self.spare_bytes != self.settings.spare_bytes() {
            self.release_spares();
        }
        if self.id == ShardId(0) {
            self.state.memory.budget.forget_reservation();
            self.state
                .stats
                .take_sample(now, &self.state.replication.counts);
            self.state.tracking.trim(&self.settings);
        }
        for (_, conn) in &mut self.conns {
            conn.unlink_if_unused(now, outbox);
            conn.enforce_idle_limit(&self.settings, now);
            let ClientUsage {
                bytes, is_stuck, ..
            } = conn.measured.usage;
            if !conn.output.is_empty() || (bytes > 0 && !is_stuck) || conn.phase == Phase::Dead {
                // Its review will see for how long it has been silent, or left its replies unread.
                conn.queue_service(&mut self.to_serve);
            }
        }
    }

    pub fn release_spares(&mut self) {
        self.spare_bytes = self.settings.spare_bytes();
        self.spares = Spares::new(self.spare_bytes);
        self.plan.release_spares(self.spare_bytes);
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn has_postponed(&self) -> bool {
        !self.postponed.is_empty()
    }

    pub fn has_rounds_in_flight(&self) -> bool {
        !self.ticks.is_empty()
    }

    /// Every reply that is owed has been written.
    pub fn is_quiet(&self) -> bool {
        self.ticks.is_empty() && self.conns.iter().all(|(_, conn)| conn.output.is_empty())
    }

    pub fn next_deadline(&self) -> UnixMillis {
        if !self.to_serve.is_empty() || !self.to_flush.is_empty() || self.confirming.is_due {
            return 0;
        }
        let retry = if self.has_postponed() {
            self.retry_at
        } else {
            UnixMillis::MAX
        };
        let retry = retry.min(self.confirming.deadline.unwrap_or(UnixMillis::MAX));
        self.timeouts.first().map_or(retry, |&(deadline, _)| {
            retry.min(deadline.saturating_add(1))
        })
    }
}
