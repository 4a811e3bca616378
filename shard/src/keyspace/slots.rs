//! The keys of a cluster's slot, in a view of whole shards.

use super::View;
use crate::store::Db;

impl View<'_> {
    fn holders(&self, slot: u16) -> impl Iterator<Item = &Db> {
        let router = self.router();
        let shards = self.shards.iter();
        let shards =
            shards.filter(move |it| !router.goes_by_slot() || it.id == router.shard_of_slot(slot));
        shards.filter_map(|shard| shard.db(self.db))
    }

    /// As in Redis, keys that have expired count until they are deleted.
    pub fn count_in_slot(&self, slot: u16) -> usize {
        self.holders(slot).map(|db| db.count_in_slot(slot)).sum()
    }

    pub fn keys_in_slot(&self, slot: u16, count: usize) -> Vec<Vec<u8>> {
        let entries = self
            .holders(slot)
            .flat_map(|db| db.entries_in_slot(slot, count));
        entries
            .take(count)
            .map(|entry| entry.key().into())
            .collect()
    }

    /// Deletes up to `count` of its keys. Returns how many it found.
    pub fn drop_slot(&mut self, slot: u16, count: usize) -> usize {
        let keys = self.keys_in_slot(slot, count);
        keys.iter().for_each(|key| self.delete(key));
        self.release_waiters();
        keys.len()
    }
}
