//! Evicting keys from one shard. `store::victims` chooses within a database.

use keyloom_protocol::Request;

use super::{Event, View};
use crate::store::Entry;
use crate::{DbIndex, KeyHash, LockId, Policy, weighted};

/// Victims are chosen this many at a time, so that their cache misses overlap.
const GROUP_KEYS: usize = 32;
/// A slice ends after this many groups.
const SLICE_GROUPS: usize = 128;

impl View<'_> {
    /// Evicts about `wanted_bytes`, in bounded work, and returns the bytes freed. It spares locked
    /// keys, and those of `spared_bytes` or more that were used in the last second or so: a large
    /// value that has just been stored should push out others, not itself.
    pub fn evict_slice(
        &mut self,
        wanted_bytes: usize,
        spared_bytes: usize,
        is_locked: impl Fn(LockId) -> bool,
    ) -> usize {
        let (policy, now) = (self.settings.policy, self.now);
        let (mut freed, mut keys) = (0, Request::default());
        for _ in 0..SLICE_GROUPS {
            let Some(index) = self.db_to_evict_from().filter(|_| freed < wanted_bytes) else {
                break;
            };
            let (db, _) = self.shards[0].open_db(index);
            // Few at a time near the end, since the mean says little about any one key.
            let count = ((wanted_bytes - freed) / db.mean_bytes().max(1) / 2).clamp(1, GROUP_KEYS);
            let may_go = |entry: Entry, hash: KeyHash| {
                let spared =
                    entry.used_bytes() >= spared_bytes && entry.access().idle_seconds(now) <= 1;
                !spared && !is_locked(hash.in_db(index))
            };
            keys.clear();
            db.choose_victims(policy, count, &mut self.effects.rng, may_go, &mut keys);
            let before = db.used_bytes();
            for key in keys.words().iter() {
                let evicted = self.open_in(index, key).delete(Event::EVICTED);
                self.effects.counters.evicted += u64::from(evicted);
            }
            freed += before.saturating_sub(self.shards[0].open_db(index).0.used_bytes());
        }
        self.release_waiters();
        freed
    }

    /// Of two databases drawn by their evictable keys, the one whose sample is the more expendable.
    fn db_to_evict_from(&mut self) -> Option<DbIndex> {
        let (policy, now, rng) = (self.settings.policy, self.now, &mut self.effects.rng);
        let dbs = self.shards[0]
            .dbs
            .iter()
            .filter(|(_, db)| db.evictable_len(policy) > 0);
        if dbs.clone().nth(1).is_none() {
            return dbs.clone().next().map(|(index, _)| index);
        }
        let draw = |_| {
            let (index, db) = weighted::draw(dbs.clone(), |(_, db)| db.evictable_len(policy), rng)?;
            let expendability = match policy {
                Policy::VolatileTtl => -db.earliest_deadline()?,
                _ if policy.tracks_use() => db.random(rng)?.access().idle_seconds(now).into(),
                _ => 0,
            };
            Some((expendability, index))
        };
        (0..2)
            .filter_map(draw)
            .max_by_key(|&(expendability, _)| expendability)
            .map(|(_, index)| index)
    }
}
