//! Running a batch's ops: the path of GET and SET.

use std::mem::take;
use std::ops::Range;
use std::time::Instant;

use keyloom_protocol::Reply;
use keyloom_shard::{Flags, Keyspace, Room, View};

use super::Runner;
use super::execution::{Caller, execute, expiry, serve_waiters};
use super::runner::{FREE_REPLY_BYTES, NOTABLE_GROWTH_BYTES, ROUND_LIMITS, count_growth};
use crate::base::{Account, Address, Charge, Error};
use crate::config::Settings;
use crate::order::{Batch, Reading};
use crate::state::{Failure, Finished, Recorder, Sizes, Space, State, request_bytes};

/// Ops run in groups of about this many keys. A group's keys are prefetched together, so that their
/// cache misses overlap. Its quick commands share one reading of the clock, which costs a good part
/// of a GET.
const GROUP_KEYS: usize = 64;
/// With a slow log threshold below this, a lap of quick commands could pass it by their number.
const SHARED_LAP_NANOS: u64 = 100_000;

impl Runner {
    /// Runs consecutive ops, whose keys are free, and appends their replies to the batch. It stops
    /// early, though never inside a transaction, at `until` or once the data has grown by much.
    pub fn run_ops(
        &mut self,
        keyspace: &mut Keyspace,
        batch: &mut Batch,
        mut ops: Range<usize>,
        until: Instant,
    ) {
        let state = &*self.state;
        self.settings.refresh(&state.settings);
        let shards = std::slice::from_mut(keyspace);
        let mut view = View::new(shards, &mut self.effects, &self.settings.data, batch.now);
        view.room = Room(Some(&self.reserved));
        view.start_at(state.clock.coarse_now());
        let (settings, slow_nanos) = (&*self.settings, self.settings.slow_nanos());
        let (mut start, mut first_untimed) = (self.last_reading, ops.start);
        let mut lap = |recorder: &mut Recorder, batch: &Batch, end: usize| {
            let timed = std::mem::replace(&mut first_untimed, end)..end;
            let nanos = recorder.lap(&mut start, &state.clock);
            if nanos >= slow_nanos {
                log_largest(state, settings, batch, timed, nanos);
            }
            start
        };
        let first_op = ops.start;
        let mut limits = Limits {
            charge: (batch.charge.take())
                .unwrap_or_else(|| state.memory.ledger.charge(Account::Commands)),
            reply_bytes: self.settings.max_reply_bytes(),
            is_full: None,
        };
        'groups: while !ops.is_empty() {
            let group = batch.first_ops(ops.clone(), GROUP_KEYS);
            view.foresee(&batch.keys[batch.key_range(group.clone())]);
            while ops.start < group.end {
                let row = batch.ops[ops.start].header.row;
                if row.is(Flags::GROWS) && limits.is_full.is_none() {
                    limits.is_full =
                        Some(state.memory.budget.admit(0, &self.settings) == Space::Refused);
                }
                let shares_lap = row.quick && slow_nanos >= SHARED_LAP_NANOS;
                if !shares_lap {
                    lap(&mut self.recorder, batch, ops.start);
                }
                let run = ops.start..if shares_lap { group.end } else { ops.start + 1 };
                ops.start += run_alike(
                    &mut view,
                    batch,
                    run,
                    &limits,
                    &mut self.recorder,
                    (state, settings),
                );
                let has_grown = count_growth(view.effects(), &self.reserved);
                if !shares_lap || ops.start == group.end || has_grown {
                    let is_late = lap(&mut self.recorder, batch, ops.start) >= until;
                    if (is_late || has_grown) && !batch.ops[ops.start - 1].continues {
                        break 'groups;
                    }
                }
            }
        }
        let at_most = Sizes {
            request_bytes: batch.most_request_bytes(),
            reply_bytes: batch.replies.len() + batch.splices.bytes(),
        };
        if at_most.are_large(settings) {
            log_large(state, settings, batch, first_op..ops.start);
        }
        if let Some(ticket) = &batch.ticket {
            ticket.add(&mut self.effects.recording.records);
        }
        batch.charge = Some(limits.charge);
        self.last_reading = start;
    }
}

struct Limits {
    /// For the batch's replies.
    charge: Charge,
    reply_bytes: usize,
    /// Whether writes are refused, once one has asked.
    is_full: Option<bool>,
}

/// Runs the first of `ops`, and those after it that have the same header, until the data has grown
/// by much. Returns how many ran.
#[inline(never)]
fn run_alike(
    view: &mut View,
    batch: &mut Batch,
    ops: Range<usize>,
    limits: &Limits,
    recorder: &mut Recorder,
    (state, settings): (&State, &Settings),
) -> usize {
    let header = batch.ops[ops.start].header;
    (view.db, view.touches) = (header.db, header.reading.contains(Reading::TOUCHES));
    let caller = Caller {
        address: Address {
            core: batch.origin,
            conn: header.conn,
        },
        caches: header.reading.contains(Reading::IS_TRACKED),
        expiry: expiry(
            header.reading.contains(Reading::REPLAYS),
            view.now,
            state,
            settings,
        ),
        state,
        settings,
    };
    let is_recording = batch.ticket.is_some();
    (view.effects().recording).begin(is_recording, Default::default());
    let is_refused = header.row.is(Flags::GROWS) && limits.is_full == Some(true);
    let round_bytes = ROUND_LIMITS.saturating_mul(limits.reply_bytes);
    let round_end = batch
        .start_of_round(header.conn)
        .saturating_add(round_bytes);
    let (mut replies, mut splices) = (take(&mut batch.replies), take(&mut batch.splices));
    let mut reply_ends = take(&mut batch.reply_ends);
    let mut reply = Reply::new(&mut replies, header.version).sharing(&mut splices);
    let is_limited = !header.row.keeps_reply();
    if is_limited {
        reply.pay_at(&limits.charge, FREE_REPLY_BYTES + limits.charge.bytes());
    }
    let (mut calls, mut runs) = (0, 0);
    for op in batch.ops[ops].iter().take_while(|op| op.header == header) {
        if is_recording {
            view.effects().recording.position = op.position();
        }
        if is_limited {
            reply.limit_next(
                limits
                    .reply_bytes
                    .min(round_end.saturating_sub(reply.position())),
            );
        }
        if is_refused && op.stands_alone {
            let code = Error::OUT_OF_MEMORY.write(&mut reply);
            recorder.error(Some(header.row), Failure::Rejected, code);
        } else {
            execute(
                header.row,
                batch.words(op),
                &caller,
                (&mut *view, &mut *recorder),
                &mut reply,
            );
            calls += u32::from(op.counts);
        }
        if !op.continues {
            serve_waiters(view, recorder, state, settings);
        }
        reply_ends.push(reply.position());
        runs += 1;
        if view.effects().grown_bytes >= NOTABLE_GROWTH_BYTES {
            break;
        }
    }
    limits
        .charge
        .set(replies.len().saturating_sub(FREE_REPLY_BYTES));
    (batch.replies, batch.splices, batch.reply_ends) = (replies, splices, reply_ends);
    recorder.ran(header.row, calls, runs);
    runs as usize
}

/// Quick commands are timed together. Only its size makes one slow, so the largest is blamed.
#[cold]
fn log_largest(state: &State, settings: &Settings, batch: &Batch, ops: Range<usize>, nanos: u64) {
    let size = |&index: &usize| {
        let sizes = sizes(batch, index);
        sizes.request_bytes + sizes.reply_bytes
    };
    if let Some(index) = ops.max_by_key(size) {
        report(state, batch, index, |command| {
            state.stats.note_slow(command, nanos, settings)
        });
    }
}

/// Only a batch that is large as a whole is searched for large commands.
#[cold]
fn log_large(state: &State, settings: &Settings, batch: &Batch, ops: Range<usize>) {
    for index in ops {
        let sizes = sizes(batch, index);
        if sizes.are_large(settings) {
            report(state, batch, index, |command| {
                state.stats.logs.note_sizes(command, sizes, settings)
            });
        }
    }
}

fn sizes(batch: &Batch, index: usize) -> Sizes {
    let start = index
        .checked_sub(1)
        .map_or(0, |before| batch.reply_ends[before]);
    let end = batch.reply_ends[index];
    let blobs = batch.splices.from(start).take_while(|(at, _)| *at < end);
    Sizes {
        request_bytes: request_bytes(batch.words(&batch.ops[index])),
        reply_bytes: end - start + blobs.map(|(_, blob)| blob.len()).sum::<usize>(),
    }
}

/// Calls `log` unless the op's client has left.
fn report(state: &State, batch: &Batch, index: usize, log: impl FnOnce(Finished)) {
    let op = &batch.ops[index];
    let address = Address {
        core: batch.origin,
        conn: op.header.conn,
    };
    if let Some(client) = state.clients.at(address) {
        log(Finished {
            client: &client,
            row: op.header.row,
            words: batch.words(op),
            now: state.clock.now(),
        });
    }
}
