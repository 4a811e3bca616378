//! Runs jobs and keyless commands in a view, and acts on the effects that commands leave.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use keyloom_protocol::{Reply, Splices, Words};
use keyloom_shard::{Effects, Flags, Keyspace, Position, Room, ShardId, UnixMillis, View, Waiter};

use super::call::Call;
use super::execution::{expiry, serve_waiters};
use super::jobs::{Finished, Gathered};
use super::redirection::check_presence;
use super::task::{Loans, Pause, Pauser, TASK_SLICE};
use crate::base::{Account, Address, Charge, Error};
use crate::catalog::Row;
use crate::config::SettingsCache;
use crate::engine::{Interpreter, Server, ServerHandler};
use crate::order::{
    Answer, Job, LentKeys, Order, Outbox, Queued, ShardWork, Ticket, ToCoordinator, Work,
};
use crate::state::{Failure, Recorder, Session, Space, State};

/// Once commands have grown the data by this much, `maxmemory` is looked at before the next.
pub(super) const NOTABLE_GROWTH_BYTES: isize = 64 << 10;
/// A batch's or a job's replies are in the ledger from this size on.
pub(super) const FREE_REPLY_BYTES: usize = 16 << 10;
/// Rounds are sized to keep their replies small, but by a guess. If it is so wrong that they pass
/// the output limit this many times over, the remaining reads fail.
pub(super) const ROUND_LIMITS: usize = 4;
/// The spare keyspace keeps this much between jobs.
const SPARE_SLACK_BYTES: usize = 256 << 10;

pub struct Runner {
    pub state: Arc<State>,
    order: Arc<Order>,
    handlers: &'static [ServerHandler],
    pub effects: Effects,
    pub recorder: Recorder,
    pub(super) settings: SettingsCache,
    pub interpreter: Interpreter,
    /// What commands have reserved, or added to the data and not yet published.
    pub(super) reserved: Charge,
    /// Holds lent keys while a job runs on them, and is empty otherwise.
    spare: Vec<Keyspace>,
    /// The steady clock is read after whatever may have taken long. The next op is timed from there.
    pub last_reading: Instant,
    #[cfg(test)]
    pub evicted: Vec<Evicted>,
}

/// A key with its shard, the place of the batch after its eviction, and the rank in that batch if
/// it had been begun.
#[cfg(test)]
pub type Evicted = (
    ShardId,
    crate::order::Place,
    Option<usize>,
    keyloom_shard::DbKey,
);

impl Runner {
    pub fn new(server: &Server, seed: u64) -> Self {
        let state = &server.state;
        let settings = SettingsCache::new(&state.settings);
        let spare = vec![Keyspace::new(ShardId(0), state.router, settings.databases)];
        Self {
            state: state.clone(),
            order: server.order.clone(),
            handlers: server.handlers,
            effects: Effects::new(seed),
            recorder: Recorder::default(),
            interpreter: Interpreter::default(),
            reserved: state.memory.ledger.charge(Account::Commands),
            settings,
            spare,
            last_reading: state.clock.instant(),
            #[cfg(test)]
            evicted: Vec::new(),
        }
    }

    #[inline]
    pub fn read_clock(&mut self) -> Instant {
        self.last_reading = self.state.clock.instant();
        self.last_reading
    }

    /// Runs a command that names no key, on its connection's core. What it records stays in the
    /// effects, under its `rank`.
    pub fn run_keyless(
        &mut self,
        (row, words): (&'static Row, Words),
        rank: u32,
        session: &mut Session,
        out: &mut Vec<u8>,
    ) {
        let position = Position::of_command(rank, 0);
        (self.effects.recording).begin(self.order.gate.is_recording(), position);
        let state = &self.state;
        self.settings.refresh(&state.settings);
        let mut reply =
            Reply::new(out, session.version).limited_to(self.settings.max_reply_bytes());
        let view = View::new(
            &mut self.spare,
            &mut self.effects,
            &self.settings.data,
            state.clock.now(),
        );
        let (settings, recorder) = (&*self.settings, &mut self.recorder);
        Call {
            state,
            order: &self.order,
            handlers: self.handlers,
            row: None,
            script_micros: None,
            settings,
            session,
            view,
            recorder,
            in_transaction: false,
            interpreter: &mut self.interpreter,
            pinned: None,
            reserved: &self.reserved,
            pauser: None,
            loans: &mut Loans::default(),
        }
        .run_nested(row, words, &mut reply);
    }

    /// Runs a job on what it has been given: keyspaces, or keys to put into the spare one.
    pub fn run_gathered(&mut self, gathered: Gathered, pauser: Option<&Pauser>) -> Finished {
        let Gathered {
            job,
            mut shards,
            loans,
        } = gathered;
        let (reply_to, uses_spare) = (job.reply_to, shards.is_empty());
        let mut loans = Loans {
            keys: loans,
            are_filled: uses_spare,
        };
        if uses_spare {
            std::mem::swap(&mut shards, &mut self.spare);
            loans
                .keys
                .iter_mut()
                .for_each(|lent| shards[0].borrow(&mut lent.loan));
        }
        let answer = self.run_job(job, &mut shards, &mut loans, pauser);
        if loans.are_filled {
            shards.truncate(1);
            self.spare = std::mem::take(&mut shards);
            self.empty_spare(&mut loans.keys);
        }
        Finished {
            reply_to,
            answer,
            shards,
            loans: loans.keys,
        }
    }

    fn empty_spare(&mut self, loans: &mut [LentKeys]) {
        let spare = &mut self.spare[0];
        loans
            .iter_mut()
            .for_each(|lent| spare.repay(&mut lent.loan));
        let mut left_keys = 0;
        spare.take_changed(|_, census| left_keys += census.keys);
        if left_keys > 0 {
            tracing::error!("A command wrote to a key that it had not declared; the write is lost");
            *spare = Keyspace::new(ShardId(0), self.state.router, self.settings.databases);
        }
        while spare.usage().slack_bytes > SPARE_SLACK_BYTES && spare.tidy() {}
    }

    pub fn run_job(
        &mut self,
        mut job: Box<Job>,
        shards: &mut [Keyspace],
        loans: &mut Loans,
        pauser: Option<&Pauser>,
    ) -> Box<Answer> {
        let state = &self.state;
        let (mut out, mut splices, mut waiter) = (Vec::new(), Splices::default(), None);
        self.settings.refresh(&state.settings);
        let (ticket, rank) = job.ticket.take().unzip();
        let position = Position::of_command(rank.unwrap_or(0), 0);
        self.effects.recording.begin(ticket.is_some(), position);
        let charge = state.memory.ledger.charge(Account::Commands);
        let replied = job.session.client.job_reply_bytes.load(Ordering::Relaxed);
        let max_bytes = self.settings.max_reply_bytes();
        let round_bytes = ROUND_LIMITS
            .saturating_mul(max_bytes)
            .saturating_sub(replied);
        let prepare = |reply: &mut Reply<'_>, row: &Row| {
            charge.set(reply.position().saturating_sub(FREE_REPLY_BYTES));
            match (row.keeps_reply(), row.is(Flags::PAUSES)) {
                (true, _) => (usize::MAX, usize::MAX),
                // A script may have written, so the other replies of its round do not count.
                (_, true) => (max_bytes, FREE_REPLY_BYTES + charge.bytes()),
                _ => (
                    max_bytes.min(round_bytes.saturating_sub(reply.position())),
                    FREE_REPLY_BYTES + charge.bytes(),
                ),
            }
        };
        let mut reply = Reply::new(&mut out, job.session.version).sharing(&mut splices);
        let is_refused =
            job.work.grows() && state.memory.budget.admit(0, &self.settings) == Space::Refused;
        let in_transaction = matches!(job.work, Work::Transaction { .. });
        let mut with_call = |body: &mut dyn FnMut(&mut Call)| {
            self.settings.refresh(&state.settings);
            let held = if loans.are_filled { 1 } else { shards.len() };
            let mut view = View::new(
                &mut shards[..held],
                &mut self.effects,
                &self.settings.data,
                job.now,
            );
            (view.db, view.room) = (job.session.db, Room(Some(&self.reserved)));
            view.start_at(state.clock.coarse_now());
            view.expiry = expiry(job.session.replays(), job.now, state, &self.settings);
            let (settings, recorder) = (&*self.settings, &mut self.recorder);
            body(&mut Call {
                state,
                order: &self.order,
                handlers: self.handlers,
                row: None,
                script_micros: None,
                settings,
                session: &mut job.session,
                view,
                recorder,
                in_transaction,
                interpreter: &mut self.interpreter,
                pinned: None,
                reserved: &self.reserved,
                pauser,
                loans,
            });
        };
        let mut redirection = None;
        if let Some(transit) = &job.transit {
            with_call(&mut |call| {
                redirection = check_presence(transit, job.work.requests(), &call.view).err();
                if let Some(error) = &redirection {
                    let row = job
                        .work
                        .requests()
                        .next()
                        .filter(|_| !in_transaction)
                        .map(|(row, _)| row);
                    call.recorder
                        .error(row, Failure::Rejected, error.write(&mut reply));
                }
            });
        }
        match &mut job.work {
            Work::Transaction {
                watch: Some((watch, _)),
                ..
            } if redirection.is_some() => watch.trip(),
            _ if redirection.is_some() => {}
            Work::Command(queued) if is_refused => with_call(&mut |call| {
                let code = Error::OUT_OF_MEMORY.write(&mut reply);
                call.recorder
                    .error(Some(queued.row), Failure::Rejected, code);
            }),
            Work::Command(queued) => with_call(&mut |call| {
                let (max_bytes, paid_bytes) = prepare(&mut reply, queued.row);
                reply.limit_next(max_bytes);
                reply.pay_at(&charge, paid_bytes);
                call.pinned = queued.pinned.take();
                call.view.effects().offer(queued.request.blob());
                call.run_nested(queued.row, queued.request.words(), &mut reply);
                call.view.effects().offer(None);
                waiter = block(call, queued, job.reply_to).inspect(|_| reply.rewind(0));
            }),
            Work::Watch(queued, watch) => with_call(&mut |call| {
                queued
                    .request
                    .words()
                    .iter()
                    .skip(1)
                    .for_each(|key| call.view.watch(key, watch));
                reply.ok();
            }),
            Work::Pipeline(commands) => {
                let mut pinned = std::mem::take(&mut commands.pinned).into_iter().peekable();
                with_call(&mut |call| {
                    let mut now = state.clock.instant();
                    let mut slice_end = now + TASK_SLICE;
                    for (index, (row, words)) in commands.iter().enumerate() {
                        if now >= slice_end {
                            call.pause_script(Pause::ToShare);
                            now = state.clock.instant();
                            slice_end = now + TASK_SLICE;
                            call.view.start_at(state.clock.coarse_now());
                        }
                        let (max_bytes, paid_bytes) = prepare(&mut reply, row);
                        reply.limit_next(max_bytes);
                        reply.pay_at(&charge, paid_bytes);
                        call.pinned = pinned.next_if(|&(at, _)| at == index).map(|(_, it)| it);
                        if is_refused && row.is(Flags::GROWS) {
                            let code = Error::OUT_OF_MEMORY.write(&mut reply);
                            call.recorder.error(Some(row), Failure::Rejected, code);
                        } else {
                            call.run_timed(row, words, &mut reply, &mut now);
                        }
                        serve_waiters(&mut call.view, call.recorder, state, call.settings);
                        call.view.effects().recording.end_unit();
                    }
                });
            }
            Work::Transaction { commands, watch } => {
                let mut is_tripped = false;
                if let Some((watch, keys)) = watch {
                    with_call(&mut |call| {
                        keys.iter()
                            .for_each(|key| call.view.expire_if_due(key.db, &key.bytes))
                    });
                    is_tripped = watch.is_tripped();
                    watch.trip();
                }
                if is_refused {
                    let code =
                        Error::ExecRefused(Error::OUT_OF_MEMORY.to_string()).write(&mut reply);
                    with_call(&mut |call| {
                        call.recorder.error(None, Failure::Rejected, code.clone())
                    });
                } else if is_tripped {
                    reply.null_array();
                } else {
                    reply.array(commands.len());
                    let mut pinned = std::mem::take(&mut commands.pinned).into_iter().peekable();
                    for (index, (row, words)) in commands.iter().enumerate() {
                        let (max_bytes, paid_bytes) = prepare(&mut reply, row);
                        reply.limit_next(max_bytes);
                        reply.pay_at(&charge, paid_bytes);
                        with_call(&mut |call| {
                            call.pinned = pinned.next_if(|&(at, _)| at == index).map(|(_, it)| it);
                            call.run_queued(row, words, &mut reply);
                        });
                    }
                }
            }
        }
        with_call(&mut |call| serve_waiters(&mut call.view, call.recorder, state, call.settings));
        if let Some(ticket) = ticket {
            ticket.add(&mut self.effects.recording.records);
        }
        let replied = &job.session.client.job_reply_bytes;
        replied.fetch_add(out.len(), Ordering::Relaxed);
        Box::new(Answer {
            number: job.number,
            _charge: charge.of(out.len().saturating_sub(FREE_REPLY_BYTES)),
            reply: out,
            splices,
            waiter,
            session: job.session,
        })
    }

    pub fn run_on_shard(
        &mut self,
        keyspace: &mut Keyspace,
        work: ShardWork,
        ticket: Option<&Ticket>,
        now: UnixMillis,
    ) {
        self.settings.refresh(&self.state.settings);
        self.effects
            .recording
            .begin(ticket.is_some(), Position::default());
        let shards = std::slice::from_mut(keyspace);
        work(&mut View::new(
            shards,
            &mut self.effects,
            &self.settings.data,
            now,
        ));
        if let Some(ticket) = ticket {
            ticket.add(&mut self.effects.recording.records);
        }
    }

    /// Acts on what commands have left behind.
    #[inline]
    pub fn settle(&mut self, outbox: &mut Outbox) {
        for (waiter, outcome) in self.effects.outcomes.drain(..) {
            let Address { core, conn } = waiter.address.into();
            outbox.send(core, ToCoordinator::Unblocked(conn, outcome));
        }
        for item in self.effects.garbage.drain(..) {
            self.state.memory.freer.free(item);
        }
        let State {
            tracking, memory, ..
        } = &*self.state;
        if !self.effects.invalidations.is_empty() {
            tracking.invalidate(&mut self.effects, None, &memory.freer, &self.settings);
        }
        if !self.effects.broadcasts.is_empty() {
            tracking.broadcast(&mut self.effects.broadcasts, &self.settings);
        }
        if !self.effects.notifications.is_empty() {
            self.settings.refresh(&self.state.settings);
            self.state
                .pubsub
                .publish_key_events(&self.settings, &mut self.effects.notifications);
        }
    }

    #[inline]
    pub fn has_grown(&self) -> bool {
        self.effects.grown_bytes >= NOTABLE_GROWTH_BYTES
    }

    /// For when the growth is published, or in the ledger in another way.
    #[inline]
    pub fn forget_growth(&mut self) {
        self.effects.grown_bytes = 0;
        self.reserved.set(0);
    }

    /// Adds what has run to a core's statistics.
    #[inline]
    pub fn publish(&mut self, core: ShardId) {
        if !self.recorder.is_empty() || self.effects.counters != Default::default() {
            let mut stats = self.state.stats.of(core);
            self.recorder.publish(&mut stats);
            stats.keyspace += std::mem::take(&mut self.effects.counters);
        }
    }
}

/// After a command, puts what it has really added in place of what it reserved. Returns whether
/// that is much.
#[inline]
pub(super) fn count_growth(effects: &Effects, reserved: &Charge) -> bool {
    let is_notable = effects.grown_bytes >= NOTABLE_GROWTH_BYTES;
    reserved.set_signed(if is_notable { effects.grown_bytes } else { 0 });
    is_notable
}

/// Queues a waiter, if the data command that has just run asked to block.
fn block(call: &mut Call, queued: &mut Queued, address: Address) -> Option<Arc<Waiter>> {
    let block = call.view.take_block()?;
    let request = std::mem::take(&mut queued.request);
    Some(call.view.add_waiter(
        *block,
        queued.row.id,
        request,
        call.session.version,
        address.into(),
    ))
}
