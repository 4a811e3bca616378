//! A shard's databases, and the rules that hold for every key in them.
//!
//! - `view`: what a command sees: the keys of one shard, of all, or those lent to it.
//! - `census`: the databases by number, and their sizes.
//! - `room`: asking for memory before taking much.
//! - `change`: the one place where changes to a key pass.
//! - `edit`: changing a value in place, by way of it.
//! - `effects`: what changes leave for the server to do: events, freeing, replies to waiters.
//! - `records`: changes in the form that replicas and the append-only file replay.
//! - `form`, `whole`: writing that form, for a command and for all of a key.
//! - `observers`: who watches or waits for a key.
//! - `blocking`: serving the waiters.
//! - `databases`: changes to whole databases.
//! - `slots`: the keys of a cluster's slot.
//! - `lending`: moving keys to another core's keyspace and back.
//! - `snapshot`: saving in bounded slices, and loading.
//! - `eviction`: making room.
//! - `upkeep`: expiry and compaction, in bounded slices.

mod blocking;
mod census;
mod change;
mod databases;
mod edit;
mod effects;
mod eviction;
mod form;
mod lending;
mod observers;
mod records;
mod room;
mod slots;
mod snapshot;
mod upkeep;
mod view;
mod whole;

pub use blocking::{Block, Outcome, Waiter};
use census::Databases;
pub use census::Usage;
pub use change::{KeyMut, Ttl};
pub use databases::Freeing;
pub use edit::{Attempt, Change, Edit};
pub use effects::{Counters, Effects, Event, Garbage, Invalidation, Notification};
pub use form::Form;
pub use lending::Loan;
pub use observers::Watch;
pub use records::{Audience, Position, Record, Recording, Records};
pub use room::Room;
pub use snapshot::Piece;
pub use view::{Expiry, Handler, View};

use crate::store::{Db, Key};
use crate::{Census, DbIndex, KeyHash, LockId, Router, ShardId};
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

/// It can move to another thread, but not be shared with one:
///
/// ```
/// fn moves<T: Send>() {}
/// moves::<keyloom_shard::Keyspace>();
/// ```
///
/// ```compile_fail,E0277
/// fn is_shared<T: Sync>() {}
/// is_shared::<keyloom_shard::Keyspace>();
/// ```
pub struct Keyspace {
    id: ShardId,
    router: Router,
    dbs: Databases,
    db_count: usize,
    observers: Observers,
    /// Flushed databases that a snapshot still needs.
    flushed: Vec<Piece>,
    /// The database that a snapshot's walk is in.
    walked: DbIndex,
}

impl Keyspace {
    pub fn new(id: ShardId, router: Router, db_count: usize) -> Self {
        Self {
            id,
            router,
            dbs: Databases::new(router),
            db_count,
            observers: Observers::default(),
            flushed: Vec::new(),
            walked: DbIndex(0),
        }
    }

    pub fn id(&self) -> ShardId {
        self.id
    }

    /// The size of each database that has been used, lent keys included.
    pub fn census(&self) -> impl Iterator<Item = Census> + '_ {
        self.dbs.census()
    }

    /// Gives `visit` the size of each database that may have changed since the last call.
    pub fn take_changed(&mut self, visit: impl FnMut(DbIndex, Census)) {
        self.dbs.take_changed(visit);
    }

    /// Whether [`Self::take_changed`] has anything to give.
    #[inline]
    pub fn may_have_changed(&self) -> bool {
        self.dbs.has_changed()
    }

    pub fn usage(&mut self) -> Usage {
        self.dbs.usage()
    }

    /// The bytes counted for entries, lent ones included: all but the tables' own.
    pub fn entry_bytes(&self) -> usize {
        let parts = self.dbs.iter().zip(self.census());
        parts
            .map(|((_, db), census)| census.used_bytes - db.used_bytes() + db.entry_bytes())
            .sum()
    }

    /// Finds and starts loading keys that are about to be used, in this order. It changes no result.
    pub fn foresee(&mut self, keys: &[(DbIndex, KeyHash)]) {
        for run in keys.chunk_by(|a, b| a.0 == b.0) {
            if let Some(db) = self.dbs.get_mut(run[0].0) {
                db.foresee(run.iter().map(|&(_, hash)| hash));
            }
        }
    }

    #[inline]
    pub(crate) fn db(&self, index: DbIndex) -> Option<&Db> {
        self.dbs.get(index)
    }

    #[inline]
    fn open_db(&mut self, index: DbIndex) -> (&mut Db, &mut Observers) {
        (&mut self.dbs.open(index).db, &mut self.observers)
    }
}
