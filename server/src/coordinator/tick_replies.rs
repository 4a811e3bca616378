//! The batches of one tick that have come home, until every round in it has its replies.

use std::ops::Range;

use hashbrown::HashMap;
use keyloom_shard::ShardId;

use super::merge::OpRef;
use super::output::Output;
use crate::order::{Batch, SPENT_BYTES, TickNumber};

/// Shorter replies are copied, which leaves each buffer in its own pool.
const MOVED_BYTES: usize = 8 << 10;

/// A batch's index among its tick's.
pub type Source = usize;

#[derive(Default)]
pub struct TickReplies {
    #[expect(
        clippy::vec_box,
        reason = "batches travel and are recycled in their boxes"
    )]
    batches: Vec<Box<Batch>>,
    /// By shard.
    sources: Vec<Source>,
    /// The ops that ran in late batches, each with its index there.
    late: HashMap<OpRef, (Source, usize)>,
    /// Some batch has long values, or so many replies that they are freed as they are copied.
    is_heavy: bool,
    pub rounds: usize,
    /// If it is recorded.
    pub number: Option<TickNumber>,
    /// Room for `merge::interleave`.
    pub cursors: Vec<(Source, usize)>,
}

impl TickReplies {
    pub fn add(&mut self, batch: Box<Batch>) {
        let (source, shard) = (self.batches.len(), batch.shard);
        self.is_heavy |= !batch.splices.is_empty() || batch.replies.len() > SPENT_BYTES;
        if let Some(first) = batch.late_from {
            let ops = (0..batch.ops.len()).map(|op| ((shard, (first + op) as u32), (source, op)));
            // An op that was left waiting again has no reply here either.
            self.late
                .extend(ops.filter(|&(_, (_, op))| !batch.reply_range(op..op + 1).is_empty()));
        } else {
            self.sources
                .resize(self.sources.len().max(shard.index() + 1), 0);
            self.sources[shard.index()] = source;
        }
        self.batches.push(batch);
    }

    /// Leaves it ready for another tick.
    pub fn drain(&mut self) -> impl Iterator<Item = Box<Batch>> {
        if !self.late.is_empty() {
            self.late = HashMap::new();
        }
        self.is_heavy = false;
        self.batches.drain(..)
    }

    #[inline]
    pub fn is_plain(&self) -> bool {
        !self.is_heavy
    }

    #[inline]
    pub fn batch_at(&self, source: Source) -> &Batch {
        &self.batches[source]
    }

    /// Where an op's reply is.
    #[inline]
    pub fn locate(&self, piece @ (shard, op): OpRef) -> (Source, Range<usize>) {
        let late = (!self.late.is_empty()).then(|| self.late.get(&piece).copied());
        let (source, op) = late
            .flatten()
            .unwrap_or_else(|| (self.sources[shard.index()], op as usize));
        (source, self.batches[source].reply_range(op..op + 1))
    }

    /// An op's reply, and whatever follows it.
    #[inline]
    pub fn reply_from(&self, piece: OpRef) -> &[u8] {
        let (source, range) = self.locate(piece);
        &self.batches[source].replies[range.start..]
    }

    /// Appends an op's reply to `output`, but for its first `skipped` bytes.
    #[inline(always)]
    pub fn hand_over(&mut self, piece: OpRef, skipped: usize, output: &mut Output) {
        let (source, range) = self.locate(piece);
        self.copy_out(source, range.start + skipped..range.end, output);
    }

    /// Appends the replies of consecutive ops to `output`.
    #[inline]
    pub fn hand_over_run(&mut self, shard: ShardId, ops: Range<u32>, output: &mut Output) {
        if !self.late.is_empty() {
            return ops.for_each(|op| self.hand_over((shard, op), 0, output));
        }
        let source = self.sources[shard.index()];
        let batch = &mut self.batches[source];
        if ops.len() == batch.ops.len()
            && batch.replies.len() >= MOVED_BYTES
            && batch.splices.is_empty()
            && output.buffer().is_empty()
        {
            // The batch has no one else's replies, so they move rather than being copied.
            batch.charge = None;
            return std::mem::swap(output.buffer(), &mut batch.replies);
        }
        let range = batch.reply_range(ops.start as usize..ops.end as usize);
        self.copy_out(source, range, output);
    }

    #[inline(always)]
    pub fn copy_out(&mut self, source: Source, range: Range<usize>, output: &mut Output) {
        let batch = &mut self.batches[source];
        if self.is_heavy {
            return move_out(batch, range, output);
        }
        output.append(&batch.replies, &batch.splices, range);
    }
}

/// Frees the bytes as it copies them, so that large replies never stand in memory twice.
#[inline(never)]
fn move_out(batch: &mut Batch, range: Range<usize>, output: &mut Output) {
    for start in range.clone().step_by(SPENT_BYTES) {
        let part = start..range.end.min(start + SPENT_BYTES);
        output.reserve(part.len());
        output.append(&batch.replies, &batch.splices, part.clone());
        batch.spend(part);
    }
}
