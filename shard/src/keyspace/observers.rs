//! The watchers and waiters of keys. They travel with a key when it is lent.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};

use hashbrown::HashTable;

use super::{DbKey, Effects, Keyspace, Waiter};
use crate::store::Key;
use crate::{DbIndex, UnixMillis};

/// A connection's WATCH, shared by all the keys that it watches.
#[derive(Debug)]
pub struct Watch {
    is_tripped: AtomicBool,
    /// The earliest among the keys and fields that were alive when they were watched.
    deadline: AtomicI64,
}

impl Default for Watch {
    fn default() -> Self {
        Self {
            is_tripped: false.into(),
            deadline: UnixMillis::MAX.into(),
        }
    }
}

impl Watch {
    /// Also how a connection says that it watches no more.
    pub fn trip(&self) {
        self.is_tripped.store(true, Ordering::Release);
    }

    pub fn is_tripped(&self) -> bool {
        self.is_tripped.load(Ordering::Acquire)
    }

    pub(super) fn note_deadline(&self, deadline: UnixMillis) {
        self.deadline.fetch_min(deadline, Ordering::AcqRel);
    }

    pub(super) fn trip_if_due(&self, now: UnixMillis) {
        if self.deadline.load(Ordering::Acquire) < now {
            self.trip();
        }
    }
}

#[derive(Debug)]
pub(super) struct Observed {
    pub key: DbKey,
    pub watches: Vec<Arc<Watch>>,
    pub waiters: VecDeque<Arc<Waiter>>,
    /// How many have said that they are finished since the last pruning.
    finished: usize,
}

impl Observed {
    pub fn signal(&mut self, effects: &mut Effects) {
        self.watches.drain(..).for_each(|watch| watch.trip());
        self.wake(effects);
    }

    pub fn wake(&self, effects: &mut Effects) {
        if !self.waiters.is_empty() && effects.ready.back() != Some(&self.key) {
            effects.ready.push_back(self.key.clone());
        }
    }

    /// Drops those that are finished, and says whether any are left.
    fn prune(&mut self) -> bool {
        self.finished = 0;
        self.watches.retain(|watch| !watch.is_tripped());
        self.waiters.retain(|waiter| !waiter.is_finished());
        !self.watches.is_empty() || !self.waiters.is_empty()
    }
}

#[derive(Default)]
pub(super) struct Observers(HashTable<Observed>);

fn is(db: DbIndex, key: Key) -> impl Fn(&Observed) -> bool {
    move |observed| observed.key.db == db && *observed.key.bytes == *key.bytes
}

fn hash_of(observed: &Observed) -> u64 {
    observed.key.hash.0
}

impl Observers {
    #[inline]
    pub fn get(&mut self, db: DbIndex, key: Key) -> Option<&mut Observed> {
        if self.0.is_empty() {
            return None;
        }
        self.0.find_mut(key.hash.0, is(db, key))
    }

    pub fn get_or_add(&mut self, db: DbIndex, key: Key) -> &mut Observed {
        let blank = || Observed {
            key: DbKey::of(db, key),
            watches: Vec::new(),
            waiters: VecDeque::new(),
            finished: 0,
        };
        self.0
            .entry(key.hash.0, is(db, key), hash_of)
            .or_insert_with(blank)
            .into_mut()
    }

    pub fn take(&mut self, key: &DbKey) -> Option<Observed> {
        let found = self.0.find_entry(key.hash.0, is(key.db, key.key()));
        found.ok().map(|entry| entry.remove().0)
    }

    pub fn put_back(&mut self, mut observed: Observed) {
        if observed.prune() {
            self.0.insert_unique(hash_of(&observed), observed, hash_of);
        }
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Observed> {
        self.0.iter_mut()
    }
}

impl Keyspace {
    /// Notes that a watch or a waiter of the key has finished. They are forgotten once half have, so
    /// that a crowd costs no more for each than one does. A lent key forgets them when it returns.
    pub fn prune_observers(&mut self, key: &DbKey) {
        let Some(observed) = self.observers.get(key.db, key.key()) else {
            return;
        };
        observed.finished += 1;
        if 2 * observed.finished >= observed.watches.len() + observed.waiters.len()
            && let Some(observed) = self.observers.take(key)
        {
            self.observers.put_back(observed);
        }
    }

    /// How many keys have a watch or a waiter.
    pub fn observed_keys(&self) -> usize {
        self.observers.0.len()
    }
}
