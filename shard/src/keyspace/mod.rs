//! A shard's databases, and the rules that hold for every key in them.
//!
//! - `view`: what a command sees: the keys of one shard, of all, or those lent to it.
//! - `change`: the one place where changes to a key pass.
//! - `effects`: what changes leave for the server to do: events, freeing, replies to waiters.
//! - `observers`: who watches or waits for a key.
//! - `blocking`: serving the waiters.
//! - `databases`: changes to whole databases.
//! - `lending`: moving keys to another core's keyspace and back.
//! - `snapshot`: saving in bounded slices, and loading.
//! - `eviction`: making room.
//! - `upkeep`: expiry and compaction, in bounded slices.

mod blocking;
mod change;
mod databases;
mod effects;
mod eviction;
mod lending;
mod observers;
mod snapshot;
mod upkeep;
mod view;

pub use blocking::{Block, Outcome, Waiter};
pub use change::{Edit, KeyMut, Ttl};
pub use databases::Freeing;
pub use effects::{Counters, Effects, Event, EventClass, Notification};
pub use lending::Loan;
pub use observers::Watch;
pub use snapshot::{Next, Piece};
pub use view::View;

use crate::store::{Db, Key};
use crate::{DbIndex, KeyHash, LockId, Router, ShardId};
use observers::Observers;

/// An owned key, with its database.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct DbKey {
    pub db: DbIndex,
    pub bytes: Box<[u8]>,
    pub hash: KeyHash,
}

impl DbKey {
    pub fn new(router: Router, db: DbIndex, key: &[u8]) -> Self {
        Self {
            db,
            bytes: key.into(),
            hash: router.hash(key),
        }
    }

    pub fn lock(&self) -> LockId {
        self.hash.in_db(self.db)
    }

    pub fn shard(&self, router: Router) -> ShardId {
        router.shard_of(&self.bytes, self.hash)
    }

    fn of(db: DbIndex, key: Key) -> Self {
        Self {
            db,
            bytes: key.bytes.into(),
            hash: key.hash,
        }
    }

    fn key(&self) -> Key<'_> {
        Key {
            bytes: &self.bytes,
            hash: self.hash,
        }
    }
}

/// The size of a database, or of a part of one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Census {
    pub keys: usize,
    pub volatile_keys: usize,
    pub deadline_sum: i128,
    pub used_bytes: usize,
}

impl std::ops::AddAssign for Census {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.volatile_keys += other.volatile_keys;
        self.deadline_sum += other.deadline_sum;
        self.used_bytes += other.used_bytes;
    }
}

impl std::ops::SubAssign for Census {
    fn sub_assign(&mut self, other: Self) {
        self.keys -= other.keys;
        self.volatile_keys -= other.volatile_keys;
        self.deadline_sum -= other.deadline_sum;
        self.used_bytes -= other.used_bytes;
    }
}

pub struct Keyspace {
    id: ShardId,
    router: Router,
    /// Grows to the highest database that has been written to.
    dbs: Vec<Db>,
    db_count: usize,
    /// What each database has out on loan.
    lent: Vec<Census>,
    observers: Observers,
    /// Flushed databases that a snapshot still needs.
    flushed: Vec<Piece>,
}

impl Keyspace {
    pub fn new(id: ShardId, router: Router, db_count: usize) -> Self {
        Self {
            id,
            router,
            dbs: Vec::new(),
            db_count,
            lent: Vec::new(),
            observers: Observers::default(),
            flushed: Vec::new(),
        }
    }

    pub fn id(&self) -> ShardId {
        self.id
    }

    /// The size of each database from 0 up, lent keys included. Later ones are empty.
    pub fn census(&self) -> impl Iterator<Item = Census> + '_ {
        self.dbs.iter().zip(&self.lent).map(|(db, &lent)| {
            let mut census = lent;
            census += Census {
                keys: db.len(),
                volatile_keys: db.volatile_len(),
                deadline_sum: db.deadline_sum(),
                used_bytes: db.used_bytes(),
            };
            census
        })
    }

    /// The bytes counted for entries, lent ones included: all but the tables' own.
    pub fn entry_bytes(&self) -> usize {
        self.dbs
            .iter()
            .zip(&self.lent)
            .map(|(db, lent)| db.entry_bytes() + lent.used_bytes)
            .sum()
    }

    /// Finds and starts loading keys that are about to be used, in this order. It changes no result.
    pub fn foresee(&mut self, keys: &[(DbIndex, KeyHash)]) {
        for run in keys.chunk_by(|a, b| a.0 == b.0) {
            if let Some(db) = self.dbs.get_mut(usize::from(run[0].0.0)) {
                db.foresee(run.iter().map(|&(_, hash)| hash));
            }
        }
    }

    #[inline]
    pub(crate) fn db(&self, index: DbIndex) -> Option<&Db> {
        self.dbs.get(usize::from(index.0))
    }

    #[inline]
    fn open_db(&mut self, index: DbIndex) -> (&mut Db, &mut Observers) {
        let index = usize::from(index.0);
        if index >= self.dbs.len() {
            self.add_dbs(index + 1);
        }
        (&mut self.dbs[index], &mut self.observers)
    }

    #[cold]
    fn add_dbs(&mut self, len: usize) {
        self.dbs.resize_with(len, || Db::new(self.router));
        self.lent.resize(len, Census::default());
    }
}
