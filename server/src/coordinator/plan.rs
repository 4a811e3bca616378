//! The tick being planned: a batch for each shard that it touches.

use std::mem::{replace, take};

use keyloom_protocol::{Words, key_slot};
use keyloom_shard::{
    DbIndex, DbKey, Flags, Footprint, KeyHash, Keys, Loan, Merge, Router, ShardId,
};

use super::key_links::KeyLinks;
use super::round::Round;
use crate::base::{ConnId, Permit};
use crate::catalog::{Body, Row};
use crate::order::{Batch, Header, Job, JobId, LockRequest, Need, Order, Place, Role, Ticket};
use crate::state::{Statistics, Traffic};

/// A tick takes no more connections once it has this much, so that its data stays in the cache and
/// the first replies do not wait long for the last.
const TICK_KEYS: usize = 1024;
/// A job takes about as much of the cache as this many plain keys.
const JOB_KEYS: usize = 12;
const TICK_BYTES: usize = 256 << 10;
const MAX_SPARE_CONN_LISTS: usize = 256;
/// Work that is this long goes as a job, so that it is not copied. With more keys or commands than
/// this, the job borrows the shards, which takes less memory than a loan of each key.
pub const MAX_COPIED_BYTES: usize = 1 << 20;
pub const MAX_LENT_KEYS: usize = 4096;
/// Ends a list of keys. An `Option` would be written in two halves and read whole, which stalls.
const NO_KEY: u32 = u32::MAX;

/// The keys that a job needs.
#[derive(Default)]
pub struct JobKeys {
    pub keys: Vec<DbKey>,
    pub everything: bool,
    pub writes: bool,
    /// The permit of a job that will hold its keys for long.
    pub hold: Option<Permit>,
}

/// How a command can reach its shards in one hop.
#[derive(Clone, Copy)]
pub enum Hop {
    /// As it is, to one shard.
    Whole(ShardId),
    /// A piece for each shard, with that shard's keys.
    ByKey(Merge),
    /// As it is, to every shard.
    Everywhere(Merge),
}

pub struct Plan {
    me: ShardId,
    router: Router,
    pub links: KeyLinks,
    /// By shard.
    batches: Vec<Option<Box<Batch>>>,
    touched: Vec<(ShardId, Place)>,
    #[expect(clippy::vec_box, reason = "batches travel in their boxes")]
    pub placed: Vec<Box<Batch>>,
    keys: usize,
    pub bytes: usize,
    /// What this tick may still write before it must consult the memory budget.
    pub headroom: usize,
    /// Memory is short, so rounds are to be small.
    pub is_frugal: bool,
    #[expect(
        clippy::vec_box,
        reason = "batches travel and are recycled in their boxes"
    )]
    spare_batches: Vec<Box<Batch>>,
    spare_room_bytes: usize,
    spare_conn_lists: Vec<Vec<ConnId>>,
    last_job_serial: u64,
    /// The permit for this tick's work on whole shards.
    pub whole_permit: Option<Permit>,
    footprint: Footprint,
    /// The keys that `hop` has just placed.
    located: Vec<(ShardId, KeyHash)>,
    /// Lists of the indexes in `located` of each shard's keys: their heads by shard, and their links.
    first_keys: Vec<u32>,
    next_keys: Vec<u32>,
    /// That of the command that is being planned, among those of the tick.
    pub rank: u32,
    /// The same, among those of its transaction.
    pub step: u32,
}

impl Plan {
    pub fn new(me: ShardId, router: Router, spare_room_bytes: usize) -> Self {
        Self {
            me,
            router,
            links: KeyLinks::default(),
            batches: router.shards().map(|_| None).collect(),
            touched: Vec::new(),
            placed: Vec::new(),
            keys: 0,
            bytes: 0,
            headroom: 0,
            is_frugal: false,
            spare_batches: Vec::new(),
            spare_room_bytes,
            spare_conn_lists: Vec::new(),
            last_job_serial: 0,
            whole_permit: None,
            footprint: Footprint::default(),
            located: Vec::new(),
            first_keys: vec![NO_KEY; router.shard_count()],
            next_keys: Vec::new(),
            rank: 0,
            step: 0,
        }
    }

    pub fn is_full(&self) -> bool {
        self.keys >= TICK_KEYS * self.touched.len().max(1) || self.bytes >= TICK_BYTES
    }

    #[inline(always)]
    fn batch(&mut self, shard: ShardId) -> &mut Batch {
        self.keys += 1;
        if self.batches[shard.index()].is_none() {
            self.open_batch(shard);
        }
        self.batches[shard.index()].as_mut().expect("just opened")
    }

    #[cold]
    fn open_batch(&mut self, shard: ShardId) {
        self.touched.push((shard, 0));
        let mut batch = self.take_spare().unwrap_or_default();
        batch.conns = self.spare_conn_lists.pop().unwrap_or_default();
        self.batches[shard.index()] = Some(batch);
    }

    /// The batch for `shard`, which `round` then waits for.
    #[inline(always)]
    fn batch_for(&mut self, shard: ShardId, conn: ConnId, round: &mut Round) -> &mut Batch {
        let step = self.step;
        let batch = self.batch(shard);
        (batch.rank, batch.step) = (round.next_rank(), step);
        if batch.conns.last() != Some(&conn) {
            batch.conns.push(conn);
            round.awaited += 1;
        }
        batch
    }

    /// The path of GET and SET: a data command whose only key is word `key_index`. Returns false,
    /// having planned nothing, if it must be a job, or if `takes_slot` says no in a cluster.
    #[inline(always)]
    pub fn add_plain(
        &mut self,
        header: Header,
        words: Words,
        key_index: usize,
        round: &mut Round,
        takes_slot: impl FnOnce(u16) -> bool,
    ) -> bool {
        let key = words.at(key_index);
        let hash = self.router.hash(key);
        if self.links.includes(hash.in_db(header.db)) && header.row.is(Flags::WRITE) {
            return false;
        }
        let shard = match self.router.goes_by_slot().then(|| key_slot(key)) {
            None => self.router.shard_of(key, hash),
            Some(slot) if takes_slot(slot) => self.router.shard_of_slot(slot),
            Some(_) => return false,
        };
        let op = self
            .batch_for(shard, header.conn, round)
            .push(header, words, [hash]);
        round.add_op(shard, op);
        true
    }

    /// How the command can go in one hop, if it can. Pass the answer straight to [`Self::add_hop`].
    pub fn hop(&mut self, row: &Row, words: Words, db: DbIndex, stats: &Statistics) -> Option<Hop> {
        if !matches!(row.body, Body::Data(_)) || row.is(Flags::BLOCKING | Flags::PAUSES) {
            return None;
        }
        self.located.clear();
        if row.is(Flags::WHOLE) {
            return match row.spec.merge {
                Some(merge) => Some(Hop::Everywhere(merge)),
                None => scan_shard(row, words, db, self.router, stats).map(Hop::Whole),
            };
        }
        if let Some(indexes) = row.spec.keys.indexes(words) {
            locate(self.router, words, indexes, &mut self.located);
        } else {
            row.spec.keys.locate(words, &mut self.footprint);
            let keys = self.footprint.keys();
            if self.footprint.is_everything() || keys.iter().any(|key| key.db.is_some()) {
                return None;
            }
            locate(
                self.router,
                words,
                keys.iter().map(|key| key.word),
                &mut self.located,
            );
        }
        let is_linked = |(_, hash): &(ShardId, KeyHash)| self.links.includes(hash.in_db(db));
        if row.is(Flags::WRITE) && self.located.iter().any(is_linked) {
            return None;
        }
        let &(first, _) = self.located.first()?;
        if self.located.iter().all(|&(shard, _)| shard == first) {
            return Some(Hop::Whole(first));
        }
        row.spec
            .merge
            .filter(|_| self.located.len() * piece_len(row) + 1 == words.len())
            .map(Hop::ByKey)
    }

    pub fn add_hop(&mut self, hop: Hop, header: Header, words: Words, round: &mut Round) {
        let located = take(&mut self.located);
        match hop {
            Hop::Whole(shard) => {
                let op = self.batch_for(shard, header.conn, round).push(
                    header,
                    words,
                    located.iter().map(|&(_, hash)| hash),
                );
                self.keys += located.len();
                round.add_op(shard, op);
            }
            Hop::ByKey(merge) => {
                self.split(merge, header, words, &located, round);
                self.keys += located.len();
            }
            Hop::Everywhere(merge) => {
                let first_piece = round.piece_count();
                for shard in self.router.shards() {
                    let batch = self.batch_for(shard, header.conn, round);
                    let op = batch.push(header, words, []);
                    batch.ops[op].counts = shard == ShardId(0);
                    round.add_piece(shard, op);
                }
                round.merge_pieces(first_piece, merge, std::iter::empty());
            }
        }
        self.located = located;
    }

    /// Gives each shard a piece of the request, with its own keys.
    fn split(
        &mut self,
        merge: Merge,
        header: Header,
        words: Words,
        located: &[(ShardId, KeyHash)],
        round: &mut Round,
    ) {
        let mut next_keys = take(&mut self.next_keys);
        next_keys.resize(located.len(), NO_KEY);
        for (index, (next, (shard, _))) in next_keys.iter_mut().zip(located).enumerate().rev() {
            *next = replace(&mut self.first_keys[shard.index()], index as u32);
        }
        let (first_piece, len) = (round.piece_count(), piece_len(header.row));
        let mut keys_left = located.len();
        for &(shard, _) in located {
            let first = replace(&mut self.first_keys[shard.index()], NO_KEY);
            if first == NO_KEY {
                continue;
            }
            let mut next = first as usize;
            let keys = std::iter::from_fn(|| {
                let key = located.get(next).map(|&(_, hash)| (1 + next * len, hash))?;
                (next, keys_left) = (next_keys[next] as usize, keys_left - 1);
                Some(key)
            });
            let batch = self.batch_for(shard, header.conn, round);
            let op = batch.push_piece(header, words, len, keys);
            batch.ops[op].counts = first == 0;
            round.add_piece(shard, op);
            if keys_left == 0 {
                break;
            }
        }
        round.merge_pieces(first_piece, merge, located.iter().map(|&(shard, _)| shard));
        self.next_keys = next_keys;
    }

    /// Makes one transaction of the ops that `add` plans.
    pub fn as_transaction(&mut self, add: impl FnOnce(&mut Self)) {
        let op_count = |plan: &Self, shard: ShardId| {
            plan.batches[shard.index()]
                .as_ref()
                .map_or(0, |batch| batch.ops.len())
        };
        let starts: Vec<usize> = self
            .touched
            .iter()
            .map(|&(shard, _)| op_count(self, shard))
            .collect();
        add(self);
        self.step = 0;
        for (index, (shard, _)) in self.touched.iter().enumerate() {
            let ops = self.batches[shard.index()]
                .iter_mut()
                .flat_map(|batch| &mut batch.ops[starts.get(index).copied().unwrap_or(0)..]);
            for (later, op) in ops.rev().enumerate() {
                (op.continues, op.stands_alone) = (later > 0, false);
            }
        }
    }

    /// Adds what a command may touch to a job's reach.
    pub fn add_needs(&mut self, needed: &mut JobKeys, row: &Row, words: Words, db: DbIndex) {
        needed.writes |= !row.is(Flags::READ);
        if row.spec.merge.is_some() && words.len() > MAX_LENT_KEYS {
            needed.everything = true;
            return;
        }
        row.spec.keys.locate(words, &mut self.footprint);
        needed.everything |= self.footprint.is_everything() || row.is(Flags::WHOLE);
        let keys = self.footprint.keys().iter();
        needed.keys.extend(
            keys.map(|key| DbKey::new(self.router, key.db.unwrap_or(db), words.at(key.word))),
        );
    }

    /// It runs on this core if its shard is among its shards, which saves two messages.
    pub fn add_job(&mut self, mut job: Box<Job>, mut needed: JobKeys, databases: usize) {
        needed.keys.retain(|key| usize::from(key.db.0) < databases);
        self.keys += JOB_KEYS + needed.keys.len();
        let mut needs: Vec<(ShardId, Need)> = Vec::new();
        if needed.everything {
            needs.extend(self.router.shards().map(|shard| (shard, Need::Shard)));
        } else if needed.keys.is_empty() {
            needs.push((self.me, Need::Keys(Loan::default())));
        } else {
            for key in needed.keys {
                let shard = key.shard(self.router);
                let at = needs.binary_search_by_key(&shard, |(shard, _)| *shard);
                let at = at.unwrap_or_else(|at| {
                    needs.insert(at, (shard, Need::Keys(Loan::default())));
                    at
                });
                if let (_, Need::Keys(loan)) = &mut needs[at] {
                    loan.add(key);
                }
            }
        }
        let runs_on = needs
            .iter()
            .map(|(shard, _)| *shard)
            .find(|&shard| shard == self.me)
            .unwrap_or(needs[0].0);
        self.last_job_serial += 1;
        let job_id = JobId {
            origin: self.me,
            serial: self.last_job_serial,
        };
        (job.lenders, job.hold) = (needs.len() - 1, needed.hold);
        let mut job = Some(job);
        for (shard, need) in needs {
            let role = job
                .take_if(|_| shard == runs_on)
                .map_or(Role::Lends { to: runs_on }, Role::Runs);
            let request = LockRequest {
                job_id,
                need,
                role,
                rank: self.rank,
            };
            let batch = self.batch(shard);
            batch.lock_requests.push_back((batch.ops.len(), request));
        }
    }

    /// Returns the tick's ticket, if it is to be recorded.
    pub fn pass_gate(
        &mut self,
        tick: usize,
        order: &Order,
        traffic: &mut Traffic,
    ) -> Option<Ticket> {
        (self.keys, self.bytes) = (0, 0);
        if self.touched.is_empty() {
            return None;
        }
        let (passage, ticket) = order.pass_gate(&mut self.touched);
        traffic.gate_passes += 1;
        traffic.gate_wait += passage.waited;
        for (shard, place) in self.touched.drain(..) {
            let mut batch = self.batches[shard.index()]
                .take()
                .expect("a touched shard has a batch");
            (
                batch.origin,
                batch.tick,
                batch.shard,
                batch.place,
                batch.now,
            ) = (self.me, tick, shard, place, passage.now);
            if let Some(ticket) = &ticket {
                batch.hand_out(ticket);
            }
            self.placed.push(batch);
        }
        ticket
    }

    pub fn recycle(&mut self, mut batch: Box<Batch>) {
        if let Some(left) = self.spare_room_bytes.checked_sub(batch.capacity_bytes()) {
            batch.clear();
            self.spare_room_bytes = left;
            self.spare_batches.push(batch);
        }
    }

    fn take_spare(&mut self) -> Option<Box<Batch>> {
        let batch = self.spare_batches.pop()?;
        self.spare_room_bytes += batch.capacity_bytes();
        Some(batch)
    }

    /// From now on it keeps up to `room_bytes` of them.
    pub fn release_spares(&mut self, room_bytes: usize) {
        self.spare_batches.clear();
        self.spare_room_bytes = room_bytes;
    }

    pub fn recycle_conn_list(&mut self, list: Vec<ConnId>) {
        if self.spare_conn_lists.len() < MAX_SPARE_CONN_LISTS {
            self.spare_conn_lists.push(list);
        }
    }
}

/// Adds the shard and hash of each of these words.
#[inline(never)]
fn locate(
    router: Router,
    words: Words,
    indexes: impl ExactSizeIterator<Item = usize>,
    located: &mut Vec<(ShardId, KeyHash)>,
) {
    located.reserve(indexes.len());
    for index in indexes {
        let key = words.at(index);
        let hash = router.hash(key);
        located.push((router.shard_of(key, hash), hash));
    }
}

/// How many words each key has: the key, and for MSET its value.
fn piece_len(row: &Row) -> usize {
    match row.spec.keys {
        Keys::Range { step, .. } => step.into(),
        _ => 1,
    }
}

/// The one shard that a SCAN needs. A SCAN whose COUNT covers the whole database borrows all shards
/// instead, so that, as in Redis, a small database is scanned in one call.
fn scan_shard(
    row: &Row,
    words: Words,
    db: DbIndex,
    router: Router,
    stats: &Statistics,
) -> Option<ShardId> {
    if !row.is(Flags::SCANS) {
        return None;
    }
    let (shard, count) = keyloom_shard::scan_start(words, router);
    let keys_on = |shard| {
        stats
            .of(shard)
            .census
            .get(&db)
            .map_or(0, |census| census.keys)
    };
    let mut shards = router.shards();
    shards
        .try_fold(count, |left, shard| left.checked_sub(keys_on(shard)))
        .is_none()
        .then_some(shard)
}
