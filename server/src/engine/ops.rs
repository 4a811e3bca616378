//! Running a batch's ops: the path of GET and SET.

use std::mem::take;
use std::ops::Range;
use std::time::Instant;

use keyloom_protocol::Reply;
use keyloom_shard::{Flags, Keyspace, Room, View};

use super::Runner;
use super::call::contain;
use super::runner::{FREE_REPLY_BYTES, NOTABLE_GROWTH_BYTES, ROUND_LIMITS, count_growth};
use crate::batch::Batch;
use crate::command_table::Body;
use crate::error::Error;
use crate::memory::{Account, Admission, Charge};
use crate::observe::slowlog;
use crate::shared::Shared;
use crate::stats::{Failure, Recorder};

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
        shared: &Shared,
    ) {
        self.settings.refresh(&shared.settings);
        let shards = std::slice::from_mut(keyspace);
        let mut view = View::new(shards, &mut self.effects, &self.settings.data, batch.now);
        view.room = Room(Some(&self.reserved));
        let slow_nanos = self.settings.slow_nanos();
        let (mut start, mut first_untimed) = (shared.clock.instant(), ops.start);
        let mut lap = |recorder: &mut Recorder, batch: &Batch, end: usize| {
            let timed = std::mem::replace(&mut first_untimed, end)..end;
            let nanos = recorder.lap(&mut start, &shared.clock);
            if nanos >= slow_nanos {
                slowlog::record_largest(shared, batch, timed, nanos);
            }
            start
        };
        let mut limits = Limits {
            charge: (batch.charge.take())
                .unwrap_or_else(|| shared.ledger.charge(Account::Commands)),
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
                        Some(shared.budget.admit(0, &self.settings) == Admission::Refused);
                }
                let shares_lap = row.quick && slow_nanos >= SHARED_LAP_NANOS;
                if !shares_lap {
                    lap(&mut self.recorder, batch, ops.start);
                }
                let run = ops.start..if shares_lap { group.end } else { ops.start + 1 };
                ops.start += run_alike(&mut view, batch, run, &limits, &mut self.recorder);
                let has_grown = count_growth(view.effects(), &self.reserved);
                if !shares_lap || ops.start == group.end || has_grown {
                    let is_late = lap(&mut self.recorder, batch, ops.start) >= until;
                    if (is_late || has_grown) && !batch.ops[ops.start - 1].continues {
                        break 'groups;
                    }
                }
            }
        }
        batch.charge = Some(limits.charge);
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
) -> usize {
    let header = batch.ops[ops.start].header;
    let Body::Data(handler) = header.row.body else {
        unreachable!("only data commands are batched")
    };
    (view.db, view.touches) = (header.db, header.touches);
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
            let failed = contain(header.row, &mut reply, |reply| {
                Ok(handler(view, header.row.args(batch.words(op)), reply)?)
            });
            if let Some(code) = failed {
                recorder.error(Some(header.row), Failure::Failed, code);
            }
            calls += u32::from(op.counts);
        }
        if !op.continues {
            view.serve_waiters();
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
