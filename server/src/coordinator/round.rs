//! The replies of one connection's round: where each will be found, and putting them in order.

use std::mem::take;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use keyloom_shard::{Flags, Merge, ShardId, Waiter};

use super::merge::{self, OpRef};
use super::output::Output;
use super::tick_replies::TickReplies;
use crate::order::Answer;
use crate::state::Session;

/// A reply's size is known only once its command has run. So a round is only a few times as long
/// as the last, and shorter if its replies were large, so that they come to `ROUND_REPLY_BYTES`.
const FIRST_ROUND_COMMANDS: usize = 16;
const ROUND_GROWTH: usize = 4;
pub const MAX_ROUND_COMMANDS: usize = 512;
const ROUND_REPLY_BYTES: usize = 256 << 10;
/// Takes its place while memory is short.
const FRUGAL_REPLY_BYTES: usize = 16 << 10;

enum Part {
    /// Bytes of `Round::literals`.
    Literal(Range<usize>),
    Ops(ShardId, Range<u32>),
    /// Some of `Round::pieces`, each a whole reply.
    Scattered(Range<u32>),
    /// One reply made of several of `Round::pieces`.
    Merged(Merge, Range<u32>),
    /// An array whose elements come from several of `Round::pieces`, as `Round::sources` says.
    Interleaved {
        pieces: Range<u32>,
        sources: Range<u32>,
    },
    Job(usize),
}

#[derive(Default)]
pub struct Round {
    /// The batches, late batches, answers and acknowledgements that have yet to come.
    pub awaited: usize,
    pub tick: Option<usize>,
    pub commands: usize,
    /// CLIENT REPLY has turned its replies off.
    pub is_muted: bool,
    /// Its last job may change the session.
    pub adopts_session: bool,
    parts: Vec<Part>,
    literals: Vec<u8>,
    pieces: Vec<OpRef>,
    /// For each element of an interleaved reply, the shard whose piece has it.
    sources: Vec<ShardId>,
    answers: Vec<Option<Box<Answer>>>,
    /// The mean size of the last round's replies; zero before the first.
    reply_bytes: usize,
    /// How many commands the last round that went to the shards had.
    last_commands: usize,
    /// The length of the requests that are on their way, and a guess at their replies'.
    pub request_bytes: usize,
    /// That of its first command, among those of its tick.
    pub first_rank: u32,
    /// The flags that any of its commands has.
    pub flags: Flags,
}

impl Round {
    /// Whether any of its commands has yet to take effect.
    #[inline]
    pub fn is_pending(&self) -> bool {
        !self.parts.is_empty()
    }

    /// That of the command that is being taken, among those of its tick.
    #[inline]
    pub fn next_rank(&self) -> u32 {
        self.first_rank + self.commands as u32
    }

    pub fn max_commands(&self, is_frugal: bool) -> usize {
        let by_count = (ROUND_GROWTH * self.last_commands).max(FIRST_ROUND_COMMANDS);
        let by_size = match (is_frugal, self.reply_bytes) {
            (true, 0) => 1,
            (true, mean) => FRUGAL_REPLY_BYTES / mean,
            (false, mean) => ROUND_REPLY_BYTES / mean.max(1),
        };
        by_count.min(by_size).clamp(1, MAX_ROUND_COMMANDS)
    }

    pub fn expected_reply_bytes(&self) -> usize {
        self.commands * self.reply_bytes
    }

    pub fn literal_bytes(&self) -> usize {
        self.literals.len()
    }

    /// Adds a reply that is known at once. If nothing is ahead of it, it goes straight to `output`.
    pub fn literal<T>(&mut self, output: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        if !self.is_pending() {
            return write(output);
        }
        let start = self.literals.len();
        let result = write(&mut self.literals);
        match self.parts.last_mut() {
            Some(Part::Literal(range)) => range.end = self.literals.len(),
            _ => self.parts.push(Part::Literal(start..self.literals.len())),
        }
        result
    }

    /// Keeps the replies that follow back until all that the round awaits has come.
    pub fn hold_replies(&mut self) {
        self.parts
            .push(Part::Literal(self.literals.len()..self.literals.len()));
    }

    #[inline]
    pub fn add_op(&mut self, shard: ShardId, op: usize) {
        let op = op as u32;
        let next_piece = self.pieces.len() as u32;
        match self.parts.last_mut() {
            Some(Part::Ops(last, ops)) if *last == shard && ops.end == op => ops.end += 1,
            // Once ops change shards, looking for runs would be a branch that no processor can guess.
            Some(Part::Scattered(pieces)) => {
                pieces.end += 1;
                self.pieces.push((shard, op));
            }
            Some(Part::Ops(..)) => {
                self.parts.push(Part::Scattered(next_piece..next_piece + 1));
                self.pieces.push((shard, op));
            }
            _ => self.parts.push(Part::Ops(shard, op..op + 1)),
        }
    }

    pub fn piece_count(&self) -> usize {
        self.pieces.len()
    }

    #[inline]
    pub fn add_piece(&mut self, shard: ShardId, op: usize) {
        self.pieces.push((shard, op as u32));
    }

    /// Makes one reply of the pieces from `first` on. If the command has keys, these are their shards.
    pub fn merge_pieces(
        &mut self,
        first: usize,
        merge: Merge,
        key_shards: impl ExactSizeIterator<Item = ShardId>,
    ) {
        let pieces = first as u32..self.pieces.len() as u32;
        if matches!(merge, Merge::Join) && key_shards.len() > 0 {
            let first = self.sources.len() as u32;
            self.sources.extend(key_shards);
            let sources = first..self.sources.len() as u32;
            self.parts.push(Part::Interleaved { pieces, sources });
        } else {
            self.parts.push(Part::Merged(merge, pieces));
        }
    }

    /// Returns the job's number.
    pub fn add_job(&mut self) -> usize {
        self.parts.push(Part::Job(self.answers.len()));
        self.answers.push(None);
        self.awaited += 1;
        self.answers.len() - 1
    }

    pub fn add_answer(&mut self, answer: Box<Answer>) {
        let number = answer.number;
        self.answers[number] = Some(answer);
    }

    /// Appends the replies to `output`, and returns the waiter if the last command blocked.
    pub fn collect(
        &mut self,
        tick: &mut TickReplies,
        session: &mut Session,
        output: &mut Output,
    ) -> Option<Arc<Waiter>> {
        let start = output.len();
        let mut last_answer = None;
        let of = |range: Range<u32>| range.start as usize..range.end as usize;
        for part in self.parts.drain(..) {
            match part {
                Part::Literal(range) => output.buffer().extend_from_slice(&self.literals[range]),
                Part::Ops(shard, ops) => tick.hand_over_run(shard, ops, output),
                Part::Scattered(pieces) => {
                    for &piece in &self.pieces[of(pieces)] {
                        tick.hand_over(piece, 0, output);
                    }
                }
                Part::Merged(how, pieces) => {
                    merge::merge(how, &self.pieces[of(pieces)], tick, output)
                }
                Part::Interleaved { pieces, sources } => {
                    let (pieces, sources) = (&self.pieces[of(pieces)], &self.sources[of(sources)]);
                    merge::interleave(pieces, sources, tick, output);
                }
                Part::Job(number) => {
                    let answer = self.answers[number].take().expect("every answer has come");
                    let answer = last_answer.insert(answer);
                    output.adopt(take(&mut answer.reply), take(&mut answer.splices));
                }
            }
        }
        if let Some(mean) = (output.len() - start).checked_div(self.commands) {
            (self.reply_bytes, self.last_commands) = (mean.max(1), self.commands);
        }
        self.clear();
        let answer = last_answer?;
        session.client.job_reply_bytes.store(0, Ordering::Relaxed);
        if take(&mut self.adopts_session) {
            *session = answer.session;
            session.asking_commands = 0;
            session
                .caching
                .iter_mut()
                .for_each(|it| it.opted_commands = 0);
        }
        answer.waiter
    }

    fn clear(&mut self) {
        const KEPT: usize = 4 * MAX_ROUND_COMMANDS;
        self.literals.clear();
        self.literals.shrink_to(KEPT);
        self.pieces.clear();
        self.pieces.shrink_to(KEPT);
        self.sources.clear();
        self.sources.shrink_to(KEPT);
        self.parts.shrink_to(KEPT);
        self.answers.clear();
        self.request_bytes = 0;
    }
}
