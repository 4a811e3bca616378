//! A shard's part in a snapshot that is under way: it feeds the writer between ticks.

use std::time::{Duration, Instant};

use keyloom_shard::{Claim, DbKey, Keyspace, Next};

use crate::batch::Batch;
use crate::job::Need;
use crate::shared::Shared;
use crate::snapshot::{Feed, Parcel};
use crate::turns::{Mark, Tally};

/// How long the walk may keep clients waiting in one tick. The simulator must not depend on real
/// time, so it gets one slice.
const TURN: Duration = Duration::from_micros(if cfg!(test) { 0 } else { 200 });
/// Shards stand still while the writer is this many parcels behind. The simulator has few keys, and
/// its walks would be over before any command could race with them.
const MAX_BACKLOG: usize = if cfg!(test) { 1 } else { 64 };

pub struct Saving {
    feed: Feed,
    /// Large keys that are being locked or written.
    pub loans: Tally,
}

pub enum Pace {
    Busy,
    Waiting,
    /// Lock this key, and pass it to [`Saving::lend`].
    Lend(DbKey),
    Done,
}

impl Saving {
    pub fn begin(keyspace: &mut Keyspace, feed: Feed) -> Self {
        keyspace.begin_snapshot();
        Self {
            feed,
            loans: Tally::default(),
        }
    }

    pub fn take_turn(&self, keyspace: &mut Keyspace, shared: &Shared) -> Pace {
        let end = Instant::now() + TURN;
        while self.feed.len() < MAX_BACKLOG {
            match keyspace.snapshot_slice(|piece| self.send(Parcel { piece, lock: None })) {
                Next::Slice if Instant::now() < end => {}
                Next::Slice => return Pace::Busy,
                // One at a time, so that none is locked for longer than writing it takes.
                Next::Lend(_) if self.loans.count() + shared.turns.waiting_wholes.count() > 0 => {
                    break;
                }
                Next::Lend(key) => return Pace::Lend(key),
                Next::Done => return Pace::Done,
            }
        }
        Pace::Waiting
    }

    /// Hands the claim back if the key has been saved while it waited for its lock.
    pub fn lend(
        &self,
        keyspace: &mut Keyspace,
        key: DbKey,
        claim: Claim,
        mark: Mark,
        shared: &Shared,
    ) -> Option<Claim> {
        let Some(piece) = keyspace.lend_to_snapshot(key) else {
            return Some(claim);
        };
        let lock = Some((keyspace.id(), claim, [mark, shared.turns.holds.mark()]));
        self.send(Parcel { piece, lock });
        None
    }

    fn send(&self, parcel: Parcel) {
        self.feed
            .send(parcel)
            .expect("the writer outlasts the shards' walks");
    }
}

/// The large unsaved keys that the batch may change. They go to the writer first, so that only
/// their own commands wait for them to be written.
pub fn slow_keys(keyspace: &Keyspace, batch: &Batch) -> Vec<DbKey> {
    let writes =
        (0..batch.ops.len()).filter(|&op| batch.ops[op].header.row.is(keyloom_shard::Flags::WRITE));
    let written = writes
        .flat_map(|op| &batch.keys[batch.key_range(op..op + 1)])
        .copied();
    let loans = batch
        .claimants
        .iter()
        .filter_map(|(_, claimant)| match &claimant.need {
            Need::Keys(loan) => Some(loan),
            Need::Shard => None,
        });
    let lent = loans
        .flat_map(|loan| loan.keys())
        .map(|key| (key.db, key.hash));
    written
        .chain(lent)
        .filter_map(|(db, hash)| keyspace.slow_to_save(db, hash))
        .collect()
}
