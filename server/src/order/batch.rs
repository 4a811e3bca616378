//! One tick's work for one shard, and then its replies. The buffers are reused, so a plain command
//! allocates nothing on its way.

use std::collections::VecDeque;
use std::ops::Range;

use keyloom_protocol::{Span, Splices, Version, Words};
use keyloom_shard::{DbIndex, KeyHash, Position, ShardId, UnixMillis};

use crate::base::{Charge, ConnId};
use crate::catalog::Row;
use crate::order::{LockRequest, Place, Role, SnapshotStep, Ticket};
use crate::state::Session;

/// Replies that come to more are freed in steps of this much, as they are copied out.
pub const SPENT_BYTES: usize = 1 << 20;

/// Who asks, and for what.
#[derive(Clone, Copy, PartialEq)]
pub struct Header {
    pub row: &'static Row,
    pub conn: ConnId,
    pub db: DbIndex,
    pub version: Version,
    pub reading: Reading,
}

bitflags::bitflags! {
    /// What a use of a key leaves behind.
    #[derive(Clone, Copy, PartialEq)]
    pub struct Reading: u8 {
        const TOUCHES = 1;
        const IS_TRACKED = 1 << 1;
        const REPLAYS = 1 << 2;
    }
}

impl Reading {
    #[inline]
    pub fn of(session: &Session) -> Self {
        let mut reading = Self::empty();
        reading.set(Self::TOUCHES, session.touches);
        reading.set(Self::IS_TRACKED, session.tracks_reads());
        reading.set(Self::REPLAYS, session.replays());
        reading
    }
}

/// A data command whose keys are all on this shard.
#[derive(Clone, Copy)]
pub struct Op {
    pub header: Header,
    /// The next op is of the same transaction.
    pub continues: bool,
    /// False for all pieces of a command but the first, so that statistics count it once.
    pub counts: bool,
    /// It is neither a piece nor in a transaction, so its shard may refuse it.
    pub stands_alone: bool,
    /// That of its command, among those of its tick.
    rank: u32,
    /// The same, among those of its transaction.
    step: u32,
    bytes_start: u32,
    spans: (u32, u32),
    keys: (u32, u32),
}

impl Op {
    #[inline]
    pub fn position(&self) -> Position {
        Position::of_command(self.rank, self.step)
    }
}

#[derive(Default)]
pub struct Batch {
    pub origin: ShardId,
    /// The origin's number for the tick.
    pub tick: usize,
    pub shard: ShardId,
    pub place: Place,
    pub now: UnixMillis,
    pub ops: Vec<Op>,
    /// The keys of all ops, in order, for locking and prefetching.
    pub keys: Vec<(DbIndex, KeyHash)>,
    /// Other work, each with the number of ops that come before it.
    pub lock_requests: VecDeque<(usize, LockRequest)>,
    /// Set in a batch that holds nothing else.
    pub snapshot_step: Option<SnapshotStep>,
    /// The connections that wait for this batch.
    pub conns: Vec<ConnId>,
    bytes: Vec<u8>,
    spans: Vec<Span>,

    pub replies: Vec<u8>,
    /// The long values among `replies`.
    pub splices: Splices,
    /// Where each op's reply ends. It is empty if the op was left waiting.
    pub reply_ends: Vec<usize>,
    /// The connection of each run of ops that was left waiting; a late batch will follow for it.
    pub deferred: Vec<ConnId>,
    /// In a late batch: where its ops stood in the original.
    pub late_from: Option<usize>,
    /// For `replies`.
    pub charge: Option<Charge>,
    /// The connection whose ops ran last, and where its replies start.
    round_start: Option<(ConnId, usize)>,
    /// The replies that were copied out last, and have not been freed.
    spent: Range<usize>,
    /// For the next op that is added.
    pub rank: u32,
    pub step: u32,
    /// Until it is done, if its changes are to be recorded.
    pub ticket: Option<Ticket>,
}

impl Batch {
    /// No op's request is longer than this in RESP.
    #[inline]
    pub fn most_request_bytes(&self) -> usize {
        self.bytes.len() + 16 * (self.spans.len() + 1)
    }

    /// Adds a request and the hashes of its keys. Returns the op's index.
    #[inline(always)]
    pub fn push(
        &mut self,
        header: Header,
        words: Words,
        hashes: impl IntoIterator<Item = KeyHash>,
    ) -> usize {
        let op = self.empty_op(header);
        words.append_to(&mut self.bytes, &mut self.spans);
        let keys = hashes.into_iter().map(|hash| (header.db, hash));
        self.keys.extend(keys);
        self.close(op)
    }

    /// Adds the part of a request that concerns some keys, under an empty name. Each key comes with
    /// the index of its word, and takes `len` words from there. Returns the op's index.
    #[inline(never)]
    pub fn push_piece(
        &mut self,
        header: Header,
        words: Words,
        len: usize,
        keys: impl Iterator<Item = (usize, KeyHash)>,
    ) -> usize {
        let mut op = self.empty_op(header);
        op.stands_alone = false;
        self.spans.push(Span::default());
        for (key, hash) in keys {
            for index in key..key + len {
                let span = words.append_word(index, &mut self.bytes, op.bytes_start as usize);
                self.spans.push(span);
            }
            self.keys.push((header.db, hash));
        }
        self.close(op)
    }

    /// Adds an op that has all that was added since it was empty.
    #[inline(always)]
    fn close(&mut self, mut op: Op) -> usize {
        (op.spans.1, op.keys.1) = (self.spans.len() as u32, self.keys.len() as u32);
        self.ops.push(op);
        self.ops.len() - 1
    }

    #[inline(always)]
    fn empty_op(&self, header: Header) -> Op {
        let (spans, keys) = (self.spans.len() as u32, self.keys.len() as u32);
        Op {
            header,
            continues: false,
            counts: true,
            stands_alone: true,
            rank: self.rank,
            step: self.step,
            bytes_start: self.bytes.len() as u32,
            spans: (spans, spans),
            keys: (keys, keys),
        }
    }

    #[inline]
    pub fn words(&self, op: &Op) -> Words<'_> {
        Words::from_parts(
            &self.bytes[op.bytes_start as usize..],
            &self.spans[op.spans.0 as usize..op.spans.1 as usize],
        )
    }

    /// The indexes in `keys` of the keys of `ops`, which is not empty.
    #[inline]
    pub fn key_range(&self, ops: Range<usize>) -> Range<usize> {
        self.ops[ops.start].keys.0 as usize..self.ops[ops.end - 1].keys.1 as usize
    }

    /// The first of `ops`, and as many more as keep their keys within `max_keys`.
    #[inline]
    pub fn first_ops(&self, ops: Range<usize>, max_keys: usize) -> Range<usize> {
        let limit = self.ops[ops.start].keys.0 as usize + max_keys;
        let more = &self.ops[ops.start + 1..ops.end.min(ops.start + max_keys)];
        ops.start..ops.start + 1 + more.partition_point(|op| op.keys.1 as usize <= limit)
    }

    /// Where the replies of consecutive ops lie in `replies`.
    #[inline]
    pub fn reply_range(&self, ops: Range<usize>) -> Range<usize> {
        let before = ops.start.checked_sub(1);
        before.map_or(0, |before| self.reply_ends[before])..self.reply_ends[ops.end - 1]
    }

    /// Where the replies of the connection whose ops run next start.
    #[inline]
    pub fn start_of_round(&mut self, conn: ConnId) -> usize {
        self.round_start.take_if(|&mut (last, _)| last != conn);
        self.round_start.get_or_insert((conn, self.replies.len())).1
    }

    /// Says that these replies are needed no more.
    pub fn spend(&mut self, replies: Range<usize>) {
        if self.spent.end != replies.start {
            self.spent.start = replies.start;
        }
        self.spent.end = replies.end;
        if self.spent.len() >= SPENT_BYTES {
            keyloom_shard::discard_pages(&mut self.replies[self.spent.clone()]);
            if let Some(charge) = &self.charge {
                charge.set(charge.bytes().saturating_sub(self.spent.len()));
            }
            self.spent.start = replies.end;
        }
    }

    /// The ops that come next, before any lock request.
    #[inline]
    pub fn ops_at_head(&self) -> Range<usize> {
        let request = self.lock_requests.front();
        self.reply_ends.len()..request.map_or(self.ops.len(), |&(position, _)| position)
    }

    pub fn rank_at_head(&self) -> u32 {
        let op = self.ops_at_head().next().map(|op| self.ops[op].rank);
        let request = self.lock_requests.front().map(|(_, request)| request.rank);
        op.or(request).unwrap_or(0)
    }

    /// Has its ops and its jobs record their changes.
    pub fn hand_out(&mut self, ticket: &Ticket) {
        self.ticket = Some(ticket.clone());
        for (_, request) in &mut self.lock_requests {
            if let Role::Runs(job) = &mut request.role {
                job.ticket = Some((ticket.clone(), request.rank));
            }
        }
    }

    /// Whether `core` may run it as a visitor. A snapshot's step comes from no core, and a late
    /// batch must go home by the same way as the one that it was split from.
    #[inline]
    pub fn is_from(&self, core: ShardId) -> bool {
        self.origin == core && self.snapshot_step.is_none() && self.late_from.is_none()
    }

    #[inline]
    pub fn is_done(&self) -> bool {
        self.reply_ends.len() == self.ops.len()
            && self.lock_requests.is_empty()
            && self.snapshot_step.is_none()
    }

    /// The commands and transactions that `ops` make up.
    pub fn units(&self, ops: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let units = self.ops[ops.clone()].split_inclusive(|op| !op.continues);
        units.scan(ops.start, |end, unit| {
            *end += unit.len();
            Some(*end - unit.len()..*end)
        })
    }

    /// An op without keys, such as DBSIZE, concerns them all.
    pub fn needs_shard(&self, ops: Range<usize>) -> bool {
        self.ops[ops].iter().any(|op| op.keys.0 == op.keys.1)
    }

    /// Copies ops that must wait into a late batch, so that this one can go home without them.
    pub fn defer(&mut self, ops: Range<usize>) -> Box<Batch> {
        let mut late = Box::new(Batch {
            origin: self.origin,
            tick: self.tick,
            shard: self.shard,
            place: self.place,
            now: self.now,
            ticket: self.ticket.clone(),
            late_from: Some(self.late_from.unwrap_or(0) + ops.start),
            ..Batch::default()
        });
        for index in ops {
            let op = &self.ops[index];
            let keys = &self.keys[self.key_range(index..index + 1)];
            let at = late.push(
                op.header,
                self.words(op),
                keys.iter().map(|&(_, hash)| hash),
            );
            let Op {
                bytes_start,
                spans,
                keys,
                ..
            } = late.ops[at];
            late.ops[at] = Op {
                bytes_start,
                spans,
                keys,
                ..*op
            };
            if late.conns.last() != Some(&op.header.conn) {
                late.conns.push(op.header.conn);
            }
            self.reply_ends.push(self.replies.len());
        }
        self.deferred.extend(&late.conns);
        late
    }

    /// Moves all that has yet to run into a late batch.
    pub fn split_off_rest(&mut self) -> Box<Batch> {
        let done = self.reply_ends.len();
        let mut rest = self.defer(done..self.ops.len());
        let lock_requests = self.lock_requests.drain(..);
        rest.lock_requests = lock_requests
            .map(|(at, request)| (at - done, request))
            .collect();
        rest
    }

    /// Clearing it changes none of this.
    pub fn capacity_bytes(&self) -> usize {
        let for_each_op = size_of::<Op>() + size_of::<usize>();
        size_of::<Self>()
            + self.ops.capacity() * for_each_op
            + self.keys.capacity() * size_of::<(DbIndex, KeyHash)>()
            + self.spans.capacity() * size_of::<Span>()
            + self.lock_requests.capacity() * size_of::<(usize, LockRequest)>()
            + self.bytes.capacity()
            + self.replies.capacity()
    }

    pub fn clear(&mut self) {
        self.ops.clear();
        self.keys.clear();
        self.conns.clear();
        self.bytes.clear();
        self.spans.clear();
        self.replies.clear();
        self.splices.truncate(0);
        self.reply_ends.clear();
        self.deferred.clear();
        (self.late_from, self.charge, self.round_start, self.spent) = Default::default();
    }
}
