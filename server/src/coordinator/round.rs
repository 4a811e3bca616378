//! The replies of one connection's round: where each will be found, and putting them in order.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use hashbrown::HashMap;
use keyloom_protocol::{Reply, Token};
use keyloom_shard::{Merge, ShardId, Waiter};

use super::output::Output;
use crate::batch::Batch;
use crate::job::Answer;
use crate::session::Session;

/// A round has at most this many commands, and fewer when replies have lately been large, so that
/// they come to about `ROUND_REPLY_BYTES`.
const MAX_ROUND_COMMANDS: usize = 512;
const FIRST_ROUND_COMMANDS: usize = 32;
const ROUND_REPLY_BYTES: usize = 256 << 10;

/// The batches of one tick, kept until every round in it has collected its replies.
pub struct Flight {
    /// Sorted by shard.
    #[expect(
        clippy::vec_box,
        reason = "batches travel and are recycled in their boxes"
    )]
    batches: Vec<Box<Batch>>,
    rounds: usize,
}

impl Flight {
    pub fn new(rounds: usize) -> Self {
        Self {
            batches: Vec::new(),
            rounds,
        }
    }

    pub fn add(&mut self, batch: Box<Batch>) {
        let at = self
            .batches
            .partition_point(|other| other.shard < batch.shard);
        self.batches.insert(at, batch);
    }

    /// Returns whether that was the last round.
    pub fn leave(&mut self) -> bool {
        self.rounds -= 1;
        self.rounds == 0
    }

    pub fn into_batches(self) -> impl Iterator<Item = Box<Batch>> {
        self.batches.into_iter()
    }

    #[inline]
    fn batch(&self, shard: ShardId) -> &Batch {
        match self.batches.get(shard.index()) {
            Some(batch) if batch.shard == shard => batch,
            _ => &self.batches[self.batches.partition_point(|other| other.shard < shard)],
        }
    }
}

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
    pub flight: Option<usize>,
    pub commands: usize,
    /// Its last job may change the session.
    pub adopts_session: bool,
    parts: Vec<Part>,
    literals: Vec<u8>,
    pieces: Vec<(ShardId, u32)>,
    /// For each element of an interleaved reply, the shard whose piece has it.
    sources: Vec<ShardId>,
    answers: Vec<Option<Box<Answer>>>,
    late: HashMap<(ShardId, u32), Vec<u8>>,
    /// The mean size of the last round's replies; zero before the first.
    reply_bytes: usize,
}

impl Round {
    /// Whether any of its commands has yet to take effect.
    #[inline]
    pub fn is_pending(&self) -> bool {
        !self.parts.is_empty()
    }

    pub fn max_commands(&self) -> usize {
        ROUND_REPLY_BYTES
            .checked_div(self.reply_bytes)
            .map_or(FIRST_ROUND_COMMANDS, |most| {
                most.clamp(1, MAX_ROUND_COMMANDS)
            })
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

    pub fn add_late(&mut self, late: &Batch) {
        let first_op = late.late_from.expect("the batch is late");
        for op in 0..late.ops.len() {
            let reply = late.replies[late.reply_range(op..op + 1)].to_vec();
            self.late
                .insert((late.shard, (first_op + op) as u32), reply);
        }
    }

    /// Appends the replies to `output`, and returns the waiter if the last command blocked.
    pub fn collect(
        &mut self,
        flight: &mut Flight,
        session: &mut Session,
        output: &mut Output,
    ) -> Option<Arc<Waiter>> {
        let start = output.len();
        if let ([Part::Ops(_, ops)], [batch]) = (&self.parts[..], &mut flight.batches[..])
            && ops.len() == batch.ops.len()
            && output.buffer().is_empty()
            && batch.splices.is_empty()
            && self.late.is_empty()
        {
            // The batch has no one else's replies, so they move rather than being copied.
            std::mem::swap(output.buffer(), &mut batch.replies);
            self.parts.clear();
        }
        let flight = &*flight;
        let late = &self.late;
        // With the bytes that follow it, which make short copies quicker.
        let reply_from = |piece @ &(shard, op): &(ShardId, u32)| {
            let batch = flight.batch(shard);
            match batch.reply_range(op as usize..op as usize + 1) {
                range if range.is_empty() => (&late[piece][..], late[piece].len()),
                range => (&batch.replies[range.start..], range.len()),
            }
        };
        let reply_of = |piece: &(ShardId, u32)| {
            let (bytes, len) = reply_from(piece);
            &bytes[..len]
        };
        let append_op = |output: &mut Output, (shard, op): (ShardId, u32)| {
            // An op that was left waiting has no reply in its batch.
            output.append(flight.batch(shard), op as usize..op as usize + 1);
            if !late.is_empty()
                && let Some(reply) = late.get(&(shard, op))
            {
                output.buffer().extend_from_slice(reply);
            }
        };
        let (mut last_answer, mut cursors) = (None, Vec::new());
        for part in self.parts.drain(..) {
            match part {
                Part::Literal(range) => output.buffer().extend_from_slice(&self.literals[range]),
                Part::Ops(shard, ops) if late.is_empty() => {
                    output.append(flight.batch(shard), ops.start as usize..ops.end as usize);
                }
                Part::Ops(shard, ops) => ops.for_each(|op| append_op(output, (shard, op))),
                Part::Scattered(range) => {
                    let pieces = &self.pieces[range.start as usize..range.end as usize];
                    pieces.iter().for_each(|&piece| append_op(output, piece));
                }
                Part::Merged(merge, range) => {
                    let pieces = self.pieces[range.start as usize..range.end as usize]
                        .iter()
                        .map(reply_of);
                    write_merged(
                        merge,
                        pieces,
                        &mut Reply::new(output.buffer(), session.version),
                    );
                }
                Part::Interleaved { pieces, sources } => {
                    let pieces = &self.pieces[pieces.start as usize..pieces.end as usize];
                    write_interleaved(
                        pieces.iter().map(|piece| (piece.0, reply_from(piece).0)),
                        &self.sources[sources.start as usize..sources.end as usize],
                        &mut cursors,
                        &mut Reply::new(output.buffer(), session.version),
                    );
                }
                Part::Job(number) => {
                    let answer = last_answer
                        .insert(self.answers[number].take().expect("every answer has come"));
                    let output = output.buffer();
                    if output.is_empty() && answer.reply.len() > output.capacity() {
                        std::mem::swap(output, &mut answer.reply);
                    } else {
                        output.extend_from_slice(&answer.reply);
                    }
                }
            }
        }
        if let Some(mean) = (output.len() - start).checked_div(self.commands) {
            self.reply_bytes = mean.max(1);
        }
        self.clear();
        let answer = last_answer?;
        session.client.job_reply_bytes.store(0, Ordering::Relaxed);
        if std::mem::take(&mut self.adopts_session) {
            *session = answer.session;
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
        if !self.late.is_empty() {
            self.late = HashMap::new();
        }
    }
}

/// A piece's first token, and the rest of it.
#[inline(always)]
fn split_token(piece: &[u8]) -> (Token<'_>, &[u8]) {
    let (token, len) = Token::parse(piece)
        .ok()
        .flatten()
        .expect("a shard's reply is whole");
    (token, &piece[len..])
}

/// Here and in `write_interleaved`, an error in any piece is the whole reply.
fn write_merged<'a>(
    merge: Merge,
    pieces: impl Iterator<Item = &'a [u8]> + Clone,
    reply: &mut Reply,
) {
    let mut total = 0;
    for piece in pieces.clone() {
        match split_token(piece).0 {
            Token::Error(_) => return reply.raw(piece),
            Token::Array(len) => total += len,
            Token::Integer(count) => total += count as usize,
            _ => {}
        }
    }
    match merge {
        Merge::Join => {
            reply.array(total);
            pieces.for_each(|piece| reply.raw(split_token(piece).1));
        }
        Merge::Sum => reply.count(total),
        Merge::Same => pieces.take(1).for_each(|piece| reply.raw(piece)),
    }
}

/// Each piece may run on past its end. `cursors` is room for what is left of each, by shard.
fn write_interleaved<'a>(
    pieces: impl Iterator<Item = (ShardId, &'a [u8])>,
    sources: &[ShardId],
    cursors: &mut Vec<&'a [u8]>,
    reply: &mut Reply,
) {
    for (shard, piece) in pieces {
        let (token, rest) = split_token(piece);
        if !matches!(token, Token::Array(_)) {
            return reply.raw_prefix(piece, piece.len() - rest.len());
        }
        cursors.resize(cursors.len().max(shard.index() + 1), &[]);
        cursors[shard.index()] = rest;
    }
    reply.array(sources.len());
    for source in sources {
        let piece = &mut cursors[source.index()];
        let rest = split_token(piece).1;
        reply.raw_prefix(piece, piece.len() - rest.len());
        *piece = rest;
    }
}
