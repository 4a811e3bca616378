//! Work that no client asks for, on one shard, a bounded slice at a time.

use keyloom_protocol::Request;

use super::{Expiry, Keyspace, View};
use crate::{LockId, UnixMillis};

/// A slice of expiry ends after this many pages, or once this many keys are gone.
const SLICE_PAGES: usize = 16;
const SLICE_KEYS: usize = 500;
/// The same for fields, and a hash counts as this many besides.
const SLICE_FIELDS: usize = 500;
const HASH_FIELDS: usize = 3;
/// Expiry hurries while more than one in this many of the entries that it reads has expired.
const HURRY_RATIO: usize = 32;

impl Keyspace {
    /// Whether [`View::expire_slice`] may have work.
    pub fn has_due_keys(&self, now: UnixMillis) -> bool {
        self.dbs
            .iter()
            .any(|(_, db)| db.pages_due(now).next().is_some() || db.has_hashes_due(now))
    }

    /// One slice of giving memory back. Returns whether there is more to do.
    pub fn tidy(&mut self) -> bool {
        let untidy = self.dbs.iter().filter(|(_, db)| db.slack_bytes() > 0);
        let untidy: Vec<_> = untidy.map(|(index, _)| index).collect();
        let mut more = false;
        for index in untidy {
            more |= self.open_db(index).0.tidy();
        }
        more
    }
}

impl View<'_> {
    /// Deletes expired keys and fields, but for locked ones: a command that waits for its lock has an earlier
    /// timestamp, at which the key may be alive. Returns whether to go on without a break.
    pub fn expire_slice(&mut self, is_locked: impl Fn(LockId) -> bool) -> bool {
        if self.expiry != Expiry::Deletes {
            return false;
        }
        let hurries = self.expire_keys(&is_locked) | self.expire_fields(&is_locked);
        self.release_waiters();
        hurries
    }

    fn expire_fields(&mut self, is_locked: impl Fn(LockId) -> bool) -> bool {
        let (now, router) = (self.now, self.router());
        let due = self.shards[0]
            .dbs
            .iter()
            .filter(|(_, db)| db.has_hashes_due(now));
        let mut due: Vec<_> = due.map(|(index, _)| index).collect();
        self.effects.rng.shuffle(&mut due);
        let (mut budget, mut keys) = (SLICE_FIELDS, Request::default());
        for index in due {
            keys.clear();
            let hashes = self.shards[0].open_db(index).0.hashes_due(now);
            let free = hashes.filter(|key| !is_locked(router.hash(key).in_db(index)));
            free.take(budget.div_ceil(HASH_FIELDS))
                .for_each(|key| keys.push(&key));
            for key in keys.words().iter() {
                let mut key = self.open_as_stored(index, key);
                if key.entry().is_some_and(|entry| entry.is_expired(now)) {
                    key.expire();
                }
                budget = budget.saturating_sub(key.expire_fields(budget) + HASH_FIELDS);
                if budget == 0 {
                    return true;
                }
            }
        }
        false
    }

    fn expire_keys(&mut self, is_locked: impl Fn(LockId) -> bool) -> bool {
        let (now, router) = (self.now, self.router());
        let due = self.shards[0].dbs.iter().flat_map(|(index, db)| {
            db.pages_due(now)
                .take(SLICE_PAGES)
                .map(move |page| (index, page))
        });
        let mut due: Vec<_> = due.collect();
        self.effects.rng.shuffle(&mut due);
        let (mut read, mut expired) = (0, 0);
        let mut keys = Request::default();
        for &(index, page) in due.iter().take(SLICE_PAGES) {
            let (db, _) = self.shards[0].open_db(index);
            keys.clear();
            for entry in db
                .page_entries(page)
                .inspect(|_| read += 1)
                .filter(|entry| entry.is_expired(now))
            {
                let hash = router.hash(entry.key());
                if !is_locked(hash.in_db(index)) {
                    db.prefetch_slots(hash);
                    keys.push(entry.key());
                }
            }
            keys.words()
                .iter()
                .for_each(|key| self.expire_if_due(index, key));
            self.shards[0].open_db(index).0.reindex(page);
            expired += keys.words().len();
            if expired >= SLICE_KEYS {
                break;
            }
        }
        expired * HURRY_RATIO > read
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::Hash;
    use crate::{Effects, Router, Settings, ShardId};

    #[test]
    fn fields_are_freed_in_slices_that_spare_locked_keys_and_keep_the_count_of_bytes() {
        let mut keyspace = [Keyspace::new(ShardId(0), Router::new(1, 1), 1)];
        let (mut effects, settings) = (Effects::new(0), Settings::default());
        let mut view = View::new(&mut keyspace, &mut effects, &settings, 0);
        let (count, encodings) = (20 * SLICE_FIELDS, &settings.encodings);
        let mut hash = view.edit_or_create::<Hash>(b"key").unwrap();
        hash.change("test", |hash| {
            hash.insert(b"lasting", b"value", encodings);
            for field in (0..count).map(usize::to_le_bytes) {
                hash.insert(&field, b"value", encodings);
                hash.set_deadline(&field, 5, encodings);
            }
        });
        drop(hash);
        view.now = 6;
        assert!(!view.expire_slice(|_| true));
        assert_eq!(view.effects().counters.expired_fields, 0);
        let mut slices = 0;
        while view.shards()[0].has_due_keys(6) {
            assert!(view.expire_slice(|_| false));
            slices += 1;
            assert_eq!(view.effects().counters.expired_fields, count as u64);
            let entry = view.peek(b"key").unwrap();
            assert_eq!(entry.typed::<Hash>().unwrap().len(), 1);
            assert_eq!(view.shards()[0].entry_bytes(), entry.used_bytes());
        }
        assert_eq!(slices, 20);
        view.delete(b"key");
        assert_eq!(
            (view.shards()[0].entry_bytes(), view.effects().grown_bytes),
            (0, 0)
        );
    }
}
