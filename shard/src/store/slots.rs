//! In a cluster: which keys each slot has.
//!
//! It keeps the first 32 bits of each key's hash. The table is in hash order, so those lead back to the
//! key, and they stay right when its entry moves.

use hashbrown::HashTable;
use keyloom_protocol::key_slot;

use super::db::{Db, Key};
use super::record::Entry;
use crate::table::CURSOR_BITS;
use crate::{KeyHash, Router};

const GROUP_SLOTS: usize = 64;

/// Two keys may have the same prefix, which is then there twice.
type Prefixes = HashTable<u32>;

pub struct SlotIndex {
    shards: u16,
    /// By the slot's rank among this shard's. A keyspace that only holds lent keys makes few groups.
    groups: Vec<Option<Box<[Prefixes; GROUP_SLOTS]>>>,
    pub heap_bytes: usize,
}

fn prefix_of(hash: KeyHash) -> u32 {
    (hash.0 >> 32) as u32
}

fn spread(prefix: &u32) -> u64 {
    u64::from(*prefix) << 32 | u64::from(*prefix)
}

impl SlotIndex {
    pub fn new(router: Router) -> Self {
        Self {
            shards: router.shard_count() as u16,
            groups: Vec::new(),
            heap_bytes: 0,
        }
    }

    fn get(&self, slot: u16) -> Option<&Prefixes> {
        let rank = usize::from(slot / self.shards);
        Some(&self.groups.get(rank / GROUP_SLOTS)?.as_ref()?[rank % GROUP_SLOTS])
    }

    fn change(&mut self, key: Key, change: impl FnOnce(&mut Prefixes, u32)) {
        let rank = usize::from(key_slot(key.bytes) / self.shards);
        if self.groups.len() <= rank / GROUP_SLOTS {
            self.groups.resize_with(rank / GROUP_SLOTS + 1, || None);
        }
        let group = self.groups[rank / GROUP_SLOTS]
            .get_or_insert_with(|| Box::new([const { Prefixes::new() }; _]));
        let prefixes = &mut group[rank % GROUP_SLOTS];
        self.heap_bytes -= prefixes.allocation_size();
        change(prefixes, prefix_of(key.hash));
        self.heap_bytes += prefixes.allocation_size();
    }

    #[inline(never)]
    pub fn add(&mut self, key: Key) {
        self.change(key, |prefixes, prefix| {
            _ = prefixes.insert_unique(spread(&prefix), prefix, spread)
        });
    }

    #[inline(never)]
    pub fn remove(&mut self, key: Key) {
        self.change(key, |prefixes, prefix| {
            if let Ok(found) = prefixes.find_entry(spread(&prefix), |&known| known == prefix) {
                found.remove();
            }
            if prefixes.len() <= prefixes.capacity() / 4 {
                prefixes.shrink_to(2 * prefixes.len(), spread);
            }
        });
    }
}

impl Db {
    /// It must be one of this shard's slots. Without an index, this looks at every key.
    pub fn count_in_slot(&self, slot: u16) -> usize {
        match &self.slots {
            Some(index) => index.get(slot).map_or(0, Prefixes::len),
            None => self
                .iter()
                .filter(|entry| key_slot(entry.key()) == slot)
                .count(),
        }
    }

    /// Up to `count` of them.
    pub fn entries_in_slot(&self, slot: u16, count: usize) -> Vec<Entry<'_>> {
        let is_in_slot = |entry: &Entry| key_slot(entry.key()) == slot;
        let Some(index) = &self.slots else {
            return self.iter().filter(is_in_slot).take(count).collect();
        };
        let mut prefixes =
            Vec::from_iter(index.get(slot).into_iter().flatten().copied().take(count));
        prefixes.sort_unstable();
        prefixes.dedup();
        let mut entries = Vec::with_capacity(prefixes.len());
        for prefix in prefixes {
            let first = u64::from(prefix) << (CURSOR_BITS - 32);
            let mut cursor = first;
            loop {
                cursor = self.scan(cursor, 1, |entry| {
                    if prefix_of(self.hash(entry.key())) == prefix && is_in_slot(&entry) {
                        entries.push(entry);
                    }
                });
                if cursor == 0 || cursor >= first + (1 << (CURSOR_BITS - 32)) {
                    break;
                }
            }
        }
        entries.truncate(count);
        entries
    }
}
