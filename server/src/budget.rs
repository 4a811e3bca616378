//! The one memory budget that all shards share.
//!
//! Each shard publishes its counted bytes after every batch. Under an evicting policy, shards start
//! to evict a little below `maxmemory`, each in proportion to what it holds, so the limit is rarely
//! met; when it is, writes wait at their connections until there is room. A large write reserves
//! its room first. A write is refused only when nothing is left that may be evicted.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use keyloom_shard::{Keyspace, Policy, ShardId};

use crate::config::Settings;

/// Eviction keeps this fraction of `maxmemory` free.
const HEADROOM_DIVISOR: usize = 128;
/// A value is large if it takes this fraction of `maxmemory`.
const LARGE_DIVISOR: usize = 32;

#[derive(Default)]
struct Share {
    used: AtomicUsize,
    in_keys: AtomicUsize,
    in_volatile_keys: AtomicUsize,
    /// Its last try freed nothing, so the others should not count on it.
    stuck: AtomicBool,
    /// It has been asked to evict, and has not yet looked.
    summoned: AtomicBool,
}

impl Share {
    fn evictable(&self, settings: &Settings) -> usize {
        match settings.data.policy {
            Policy::NoEviction => 0,
            policy if policy.spares_lasting_keys() => self.in_volatile_keys.load(Relaxed),
            _ => self.in_keys.load(Relaxed),
        }
    }
}

pub struct Budget {
    shares: Box<[CachePadded<Share>]>,
    /// Room that a waiting write needs.
    reserved: CachePadded<AtomicUsize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Granted,
    /// Eviction will make room.
    Wait,
    Refused,
}

/// What one shard is to evict now.
pub struct Duty {
    pub bytes: usize,
    /// See `View::evict_slice`.
    pub spared_bytes: usize,
}

impl Budget {
    pub fn new(shards: usize) -> Self {
        Self {
            shares: (0..shards).map(|_| CachePadded::default()).collect(),
            reserved: CachePadded::default(),
        }
    }

    pub fn publish(&self, keyspace: &Keyspace) {
        let share = &self.shares[keyspace.id().index()];
        // Counting the keyspace itself makes `maxmemory 1` refuse writes even when there is no key.
        let in_databases: usize = keyspace.census().map(|db| db.used_bytes).sum();
        share
            .used
            .store(size_of::<Keyspace>() + in_databases, Relaxed);
        let (in_keys, in_volatile_keys) = keyspace.evictable_bytes();
        share.in_keys.store(in_keys, Relaxed);
        share.in_volatile_keys.store(in_volatile_keys, Relaxed);
    }

    fn sum(&self, of: impl Fn(&Share) -> usize) -> usize {
        self.shares.iter().map(|share| of(share)).sum()
    }

    /// The bytes that can be written before anyone need look again.
    pub fn headroom(&self, settings: &Settings) -> usize {
        if settings.maxmemory == 0 {
            return usize::MAX;
        }
        settings.maxmemory.saturating_sub(
            self.sum(|share| share.used.load(Relaxed)) + self.reserved.load(Relaxed),
        )
    }

    /// Decides on a write whose request is `bytes` long. As in Redis, where nothing can be evicted
    /// the write that crosses the limit succeeds, and those after it fail.
    pub fn admit(&self, bytes: usize, settings: &Settings) -> Admission {
        let (limit, used) = (
            settings.maxmemory,
            self.sum(|share| share.used.load(Relaxed)),
        );
        let evictable = self.sum(|share| share.evictable(settings));
        if limit == 0 {
            return Admission::Granted;
        }
        if settings.data.policy != Policy::NoEviction && bytes > limit {
            return Admission::Refused;
        }
        let needed = if bytes >= limit / LARGE_DIVISOR {
            bytes
        } else {
            0
        };
        if used + needed <= limit || (evictable == 0 && used <= limit) {
            let _ = self.reserved.compare_exchange(needed, 0, Relaxed, Relaxed);
            return Admission::Granted;
        }
        if evictable == 0 {
            return Admission::Refused;
        }
        self.reserved.fetch_max(needed, Relaxed);
        Admission::Wait
    }

    /// Call it now and then: a write that still waits reserves again, and one whose client left does not.
    pub fn forget_reservation(&self) {
        self.reserved.store(0, Relaxed);
    }

    fn excess(&self, settings: &Settings) -> usize {
        let target = settings.maxmemory - settings.maxmemory / HEADROOM_DIVISOR;
        (self.sum(|share| share.used.load(Relaxed)) + self.reserved.load(Relaxed))
            .saturating_sub(target)
    }

    pub fn duty(&self, shard: ShardId, settings: &Settings) -> Option<Duty> {
        let own = &self.shares[shard.index()];
        own.summoned.store(false, Relaxed);
        if settings.maxmemory == 0 {
            return None;
        }
        let (excess, evictable) = (self.excess(settings), own.evictable(settings));
        if excess == 0 || evictable == 0 {
            return None;
        }
        let able = self.sum(|share| {
            if share.stuck.load(Relaxed) {
                0
            } else {
                share.evictable(settings)
            }
        });
        let bytes =
            (excess as u128 * evictable as u128).div_ceil(able.max(evictable) as u128) as usize;
        Some(Duty {
            bytes,
            spared_bytes: if able == 0 {
                usize::MAX
            } else {
                settings.maxmemory / LARGE_DIVISOR
            },
        })
    }

    pub fn report(&self, shard: ShardId, freed_bytes: usize) {
        self.shares[shard.index()]
            .stuck
            .store(freed_bytes == 0, Relaxed);
    }

    /// The shards to wake, if eviction by the busy ones has fallen well behind.
    pub fn summons(&self, settings: &Settings, except: Option<ShardId>) -> Vec<ShardId> {
        if self.excess(settings) <= settings.maxmemory / HEADROOM_DIVISOR / 2 {
            return Vec::new();
        }
        let others = self
            .shares
            .iter()
            .zip((0..).map(ShardId))
            .filter(|&(_, id)| Some(id) != except);
        let due = others.filter(|(share, _)| {
            share.evictable(settings) > 0 && !share.summoned.swap(true, Relaxed)
        });
        due.map(|(_, id)| id).collect()
    }
}
