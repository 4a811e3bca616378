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

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use keyloom_protocol::key_slot;

    use super::*;
    use crate::keyspace::{Event, Ttl};
    use crate::{Effects, Keyspace, Router, Settings, ShardId};

    #[test]
    fn a_slots_keys_are_found_among_many_as_they_come_and_go() {
        let mut keyspace = [Keyspace::new(ShardId(0), Router::new(5, 1).by_slot(), 1)];
        let (mut effects, settings) = (Effects::new(0), Settings::default());
        let mut view = View::new(&mut keyspace, &mut effects, &settings, 0);
        // So many that some share the 32 bits that the index keeps.
        let keys = Vec::from_iter((0..150_000).map(|index| format!("{{tag}}{index}").into_bytes()));
        let prefixes = BTreeSet::from_iter(keys.iter().map(|key| view.router().hash(key).0 >> 32));
        assert!(prefixes.len() < keys.len());
        for key in keys.iter().map(Vec::as_slice).chain([&b"other"[..]]) {
            view.open(key).set(&b"value"[..], Ttl::Clear, Event::SET);
        }
        view.open(&keys[0]).expire_at(9);
        let slot = key_slot(b"tag");
        assert_eq!(view.count_in_slot(slot), keys.len());
        let listed = view.keys_in_slot(slot, usize::MAX);
        assert!(
            listed.len() == keys.len() && BTreeSet::from_iter(listed) == BTreeSet::from_iter(keys)
        );
        while view.drop_slot(slot, 1000) > 0 {}
        assert_eq!(
            [slot, key_slot(b"other")].map(|slot| view.count_in_slot(slot)),
            [0, 1]
        );
    }
}
