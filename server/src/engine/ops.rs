//! Running a batch's ops: the path of GET and SET.

use std::mem::take;
use std::ops::Range;
use std::time::Instant;

use keyloom_protocol::Reply;
use keyloom_shard::{Keyspace, View};

use super::Runner;
use super::call::contain;
use crate::batch::Batch;
use crate::command_table::Body;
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
    /// Runs consecutive ops, whose keys are free, and appends their replies to the batch.
    pub fn run_ops(
        &mut self,
        keyspace: &mut Keyspace,
        batch: &mut Batch,
        mut ops: Range<usize>,
        shared: &Shared,
    ) {
        self.settings.refresh(&shared.settings);
        let shards = std::slice::from_mut(keyspace);
        let mut view = View::new(shards, &mut self.effects, &self.settings.data, batch.now);
        let slow_nanos = self.settings.slow_nanos();
        let (mut start, mut first_untimed) = (Instant::now(), ops.start);
        let mut lap = |recorder: &mut Recorder, batch: &Batch, end: usize| {
            let timed = std::mem::replace(&mut first_untimed, end)..end;
            let nanos = recorder.lap(&mut start);
            if nanos >= slow_nanos {
                slowlog::record_largest(shared, batch, timed, nanos);
            }
        };
        let (mut conn, mut ceiling) = (None, 0);
        while !ops.is_empty() {
            let group = batch.first_ops(ops.clone(), GROUP_KEYS);
            view.foresee(&batch.keys[batch.key_range(group.clone())]);
            while ops.start < group.end {
                let header = batch.ops[ops.start].header;
                if conn.replace(header.conn) != Some(header.conn) {
                    let allowed = self.settings.max_reply_bytes();
                    ceiling = batch.reply_bytes().saturating_add(allowed);
                }
                let shares_lap = header.row.quick && slow_nanos >= SHARED_LAP_NANOS;
                if !shares_lap {
                    lap(&mut self.recorder, batch, ops.start);
                }
                let run = ops.start..if shares_lap { group.end } else { ops.start + 1 };
                ops.start += run_alike(&mut view, batch, run, ceiling, &mut self.recorder);
                if !shares_lap || ops.start == group.end {
                    lap(&mut self.recorder, batch, ops.start);
                }
            }
        }
    }
}

/// Runs the first of `ops`, and those after it that have the same header. Returns how many ran.
/// The batch's replies may come to `ceiling` bytes.
#[inline(never)]
fn run_alike(
    view: &mut View,
    batch: &mut Batch,
    ops: Range<usize>,
    ceiling: usize,
    recorder: &mut Recorder,
) -> usize {
    let header = batch.ops[ops.start].header;
    let Body::Data(handler) = header.row.body else {
        unreachable!("only data commands are batched")
    };
    (view.db, view.touches) = (header.db, header.touches);
    let room = ceiling.saturating_sub(batch.reply_bytes());
    let (mut replies, mut splices) = (take(&mut batch.replies), take(&mut batch.splices));
    let mut reply_ends = take(&mut batch.reply_ends);
    let mut reply = Reply::new(&mut replies, header.version).limited_to(room);
    if batch.late_from.is_none() {
        reply = reply.sharing(&mut splices);
    }
    let (mut calls, mut runs) = (0, 0);
    for op in batch.ops[ops].iter().take_while(|op| op.header == header) {
        let failed = contain(header.row, &mut reply, |reply| {
            Ok(handler(view, header.row.args(batch.words(op)), reply)?)
        });
        if let Some(code) = failed {
            recorder.error(Some(header.row), Failure::Failed, code);
            reply.forget_overflow();
        }
        if !op.continues {
            view.serve_waiters();
        }
        reply_ends.push(reply.position());
        (calls, runs) = (calls + u32::from(op.counts), runs + 1);
    }
    (batch.replies, batch.splices, batch.reply_ends) = (replies, splices, reply_ends);
    recorder.ran(header.row, calls, runs);
    runs as usize
}
