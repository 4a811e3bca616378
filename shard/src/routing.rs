//! Where a key lives. One hash serves twice: its low bits pick the shard, its high bits the place
//! in that shard's table.

use keyloom_protocol::{hash_tag, key_slot};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::DbIndex;

/// SCAN's cursor has this many low bits for the shard.
pub(crate) const SHARD_BITS: u32 = 9;
pub const MAX_SHARDS: usize = 1 << SHARD_BITS;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(pub u16);

impl ShardId {
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyHash(pub(crate) u64);

/// Names a key in a database, for locking. Keys that collide share a lock, which is only slower.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LockId(pub(crate) u64);

impl KeyHash {
    #[inline]
    pub fn in_db(self, db: DbIndex) -> LockId {
        LockId(self.0 ^ u64::from(db.0).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Router {
    seed: u64,
    shards: u16,
    goes_by_slot: bool,
}

impl Router {
    /// `seed` must be secret, or clients could choose keys that collide.
    pub fn new(seed: u64, shards: usize) -> Self {
        assert!((1..=MAX_SHARDS).contains(&shards));
        let shards = shards as u16;
        Self {
            seed,
            shards,
            goes_by_slot: false,
        }
    }

    #[inline]
    pub fn shard_count(self) -> usize {
        usize::from(self.shards)
    }

    pub fn shards(self) -> impl Iterator<Item = ShardId> {
        (0..self.shards).map(ShardId)
    }

    #[inline(always)]
    pub fn hash(self, key: &[u8]) -> KeyHash {
        KeyHash(xxh3_64_with_seed(key, self.seed))
    }

    /// For a node of a cluster: each slot is in one shard, which keeps an index of its keys.
    pub fn by_slot(self) -> Self {
        Self {
            goes_by_slot: true,
            ..self
        }
    }

    #[inline]
    pub fn goes_by_slot(self) -> bool {
        self.goes_by_slot
    }

    /// Keys with the same `{tag}` share a shard.
    #[inline(always)]
    pub fn shard_of(self, key: &[u8], hash: KeyHash) -> ShardId {
        if self.shards == 1 {
            return ShardId(0);
        } else if self.goes_by_slot {
            return self.shard_of_slot(key_slot(key));
        }
        let hash = hash_tag(key).map_or(hash, |tag| self.hash_apart(tag));
        ShardId(((u32::from(hash.0 as u16) * u32::from(self.shards)) >> 16) as u16)
    }

    #[inline]
    pub fn shard_of_slot(self, slot: u16) -> ShardId {
        ShardId(slot % self.shards)
    }

    #[inline(never)]
    fn hash_apart(self, tag: &[u8]) -> KeyHash {
        self.hash(tag)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_decides_the_shard_wherever_it_stands_in_a_key_of_any_length() {
        let router = Router::new(7, MAX_SHARDS);
        let shard = |key: &[u8]| router.shard_of(key, router.hash(key));
        for len in 3..40 {
            for start in 0..=len - 3 {
                let mut key = vec![b'x'; len];
                key[start..start + 3].copy_from_slice(b"{t}");
                assert_eq!(shard(&key), shard(b"t"), "{}", key.escape_ascii());
            }
        }
    }
}
