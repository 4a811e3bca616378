//! Where a key lives. One hash serves twice: its low bits pick the shard, its high bits the place
//! in that shard's table.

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
}

impl Router {
    /// `seed` must be secret, or clients could choose keys that collide.
    pub fn new(seed: u64, shards: usize) -> Self {
        assert!((1..=MAX_SHARDS).contains(&shards));
        let shards = shards as u16;
        Self { seed, shards }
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

    /// Keys with the same `{tag}` share a shard.
    #[inline(always)]
    pub fn shard_of(self, key: &[u8], hash: KeyHash) -> ShardId {
        if self.shards == 1 {
            return ShardId(0);
        }
        let hash = if may_have_tag(key) {
            self.tag_hash(key).unwrap_or(hash)
        } else {
            hash
        };
        ShardId(((u32::from(hash.0 as u16) * u32::from(self.shards)) >> 16) as u16)
    }

    #[inline(never)]
    fn tag_hash(self, key: &[u8]) -> Option<KeyHash> {
        tag(key).map(|tag| self.hash(tag))
    }
}

/// Rules out keys of the commonest lengths with a few vector instructions, and no call.
#[inline(always)]
fn may_have_tag(key: &[u8]) -> bool {
    fn in_either_end<const N: usize>(key: &[u8]) -> bool {
        let has_brace = |end: &[u8; N]| {
            end.iter()
                .fold(false, |found, &byte| found | (byte == b'{'))
        };
        key.first_chunk().is_none_or(has_brace) | key.last_chunk().is_none_or(has_brace)
    }
    match key.len() {
        ..16 => in_either_end::<8>(key),
        16..=32 => in_either_end::<16>(key),
        _ => true,
    }
}

fn tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tag_is_the_first_braces_unless_they_are_empty() {
        assert_eq!(tag(b"a{b}{c}"), Some(&b"b"[..]));
        assert_eq!(tag(b"a{{b}}"), Some(&b"{b"[..]));
        assert_eq!(tag(b"a{}{c}"), None);
        assert_eq!(tag(b"a{b"), None);
    }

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
