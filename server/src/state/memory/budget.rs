//! The one memory budget that all shards share.
//!
//! Each shard publishes its counted bytes after every batch. Under an evicting policy, shards start
//! to evict a little below `maxmemory`, each in proportion to what it holds, so the limit is rarely
//! met; when it is, writes wait at their connections until there is room. A large write reserves
//! its room first. A write is refused only when nothing is left that may be evicted. Under a
//! cgroup's limit, the data also gives way to the rest of the ledger.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use keyloom_shard::{Keyspace, Policy, ShardId};

use crate::base::{Account, Charge, Ledger, Pressure};
use crate::config::Settings;

/// Eviction keeps this fraction of `maxmemory` free.
const HEADROOM_DIVISOR: usize = 128;
/// A value is large if it takes this fraction of `maxmemory`.
const LARGE_DIVISOR: usize = 32;
/// Keys give up at most this fraction of the ledger's high mark to clients, commands and scripts.
const YIELD_DIVISOR: usize = 4;
/// Counting something makes `maxmemory 1` refuse writes even when there is no key.
const EMPTY_SHARD_BYTES: usize = 128;
/// Writes wait for this much to be freed or saved, if memory is short.
const DRAINING_BYTES: usize = 1 << 20;

struct Share {
    data: Charge,
    slack: Charge,
    used: AtomicUsize,
    in_keys: AtomicUsize,
    in_volatile_keys: AtomicUsize,
    /// Its last try freed nothing, so the others should not count on it.
    stuck: AtomicBool,
    /// It has been asked to evict, and has not yet looked.
    woken: AtomicBool,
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
    pub(super) ledger: &'static Ledger,
    shares: Box<[CachePadded<Share>]>,
    /// Room that a waiting write needs.
    reserved: CachePadded<AtomicUsize>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Space {
    Granted,
    /// Eviction will make room.
    Wait,
    Refused,
}

/// What one shard is to evict now.
pub struct Quota {
    pub bytes: usize,
    /// See `View::evict_slice`.
    pub spared_bytes: usize,
}

impl Budget {
    pub fn new(shards: usize, ledger: &'static Ledger) -> Self {
        let share = |_| Share {
            data: ledger.charge(Account::Data),
            slack: ledger.charge(Account::Slack),
            used: AtomicUsize::new(0),
            in_keys: AtomicUsize::new(0),
            in_volatile_keys: AtomicUsize::new(0),
            stuck: AtomicBool::new(false),
            woken: AtomicBool::new(false),
        };
        Self {
            ledger,
            shares: (0..shards).map(share).map(CachePadded::new).collect(),
            reserved: CachePadded::default(),
        }
    }

    pub fn publish(&self, keyspace: &mut Keyspace) {
        let (share, usage) = (&self.shares[keyspace.id().index()], keyspace.usage());
        let used_bytes = EMPTY_SHARD_BYTES + usage.used_bytes;
        for (field, bytes) in [
            (&share.used, used_bytes),
            (&share.in_keys, usage.key_bytes),
            (&share.in_volatile_keys, usage.volatile_key_bytes),
        ] {
            // Other cores keep their copies of the line for as long as nothing is stored.
            if field.load(Relaxed) != bytes {
                field.store(bytes, Relaxed);
            }
        }
        share.data.set_roughly(usage.used_bytes);
        share.slack.set_roughly(usage.slack_bytes);
    }

    fn sum(&self, of: impl Fn(&Share) -> usize) -> usize {
        self.shares.iter().map(|share| of(share)).sum()
    }

    fn used_bytes(&self) -> usize {
        let at_home = self.sum(|share| share.used.load(Relaxed));
        at_home.saturating_add_signed(self.ledger.balance(Account::Lent))
    }

    #[inline]
    pub fn is_limited(&self, settings: &Settings) -> bool {
        (settings.maxmemory != 0 || self.ledger.marks.is_some()) && !settings.replays
    }

    /// The most that the data may take just now.
    fn limit_bytes(&self, settings: &Settings) -> usize {
        let maxmemory = Some(settings.maxmemory).filter(|&bytes| bytes != 0);
        let maxmemory = maxmemory.unwrap_or(usize::MAX);
        let Some(marks) = self.ledger.marks else {
            return maxmemory;
        };
        // Keys make way for clients, up to a point. Then clients make way, and writes go on.
        let passing_bytes = match self.can_evict(settings) {
            true => (self.ledger).sum([
                Account::Clients,
                Account::Commands,
                Account::Scripts,
                Account::Tracking,
                Account::Stream,
            ]),
            false => 0,
        };
        let rest_bytes =
            self.ledger.overhead_bytes() + passing_bytes.min(marks.high_bytes / YIELD_DIVISOR);
        maxmemory.min(marks.high_bytes.saturating_sub(rest_bytes))
    }

    fn can_evict(&self, settings: &Settings) -> bool {
        let mut shares = self.shares.iter();
        settings.data.policy != Policy::NoEviction
            && shares.any(|share| share.evictable(settings) > 0)
    }

    /// What writes must do for the sake of the whole ledger, whatever the data takes.
    fn heed_pressure(&self, settings: &Settings) -> Space {
        let pressure = self.ledger.pressure();
        let is_draining =
            || self.ledger.sum([Account::Garbage, Account::Snapshot]) > DRAINING_BYTES;
        match pressure {
            Pressure::None => Space::Granted,
            _ if is_draining() => Space::Wait,
            Pressure::High => Space::Granted,
            Pressure::Top if self.can_evict(settings) => Space::Wait,
            Pressure::Top => Space::Refused,
        }
    }

    /// The bytes that can be written before anyone need look again.
    #[inline]
    pub fn headroom(&self, settings: &Settings) -> usize {
        if !self.is_limited(settings) {
            return usize::MAX;
        }
        if self.heed_pressure(settings) != Space::Granted {
            return 0;
        }
        let taken_bytes = self.used_bytes() + self.reserved.load(Relaxed);
        self.limit_bytes(settings).saturating_sub(taken_bytes)
    }

    /// Decides on a write whose request is `bytes` long. As in Redis, where nothing can be evicted
    /// the write that crosses the limit succeeds, and those after it fail.
    pub fn admit(&self, bytes: usize, settings: &Settings) -> Space {
        if !self.is_limited(settings) {
            return Space::Granted;
        }
        let (limit, used) = (self.limit_bytes(settings), self.used_bytes());
        if settings.data.policy != Policy::NoEviction && bytes > limit {
            return Space::Refused;
        }
        let needed = if bytes >= limit / LARGE_DIVISOR {
            bytes
        } else {
            0
        };
        if used + needed <= limit || (used <= limit && !self.can_evict(settings)) {
            if needed > 0 {
                let _ = self.reserved.compare_exchange(needed, 0, Relaxed, Relaxed);
            }
            return self.heed_pressure(settings);
        }
        if !self.can_evict(settings) {
            return Space::Refused;
        }
        self.reserved.fetch_max(needed, Relaxed);
        Space::Wait
    }

    /// Call it now and then: a write that still waits reserves again, and one whose client left does not.
    pub fn forget_reservation(&self) {
        self.reserved.store(0, Relaxed);
    }

    /// What eviction is about to free.
    pub fn bytes_to_evict(&self, settings: &Settings) -> usize {
        self.excess(settings)
            .min(self.sum(|share| share.evictable(settings)))
    }

    fn excess(&self, settings: &Settings) -> usize {
        if settings.replays {
            return 0;
        }
        let limit = self.limit_bytes(settings);
        let target = limit - limit / HEADROOM_DIVISOR;
        (self.used_bytes() + self.reserved.load(Relaxed)).saturating_sub(target)
    }

    pub fn quota(&self, shard: ShardId, settings: &Settings) -> Option<Quota> {
        let own = &self.shares[shard.index()];
        if own.woken.load(Relaxed) {
            own.woken.store(false, Relaxed);
        }
        let evictable = own.evictable(settings);
        if !self.is_limited(settings) || evictable == 0 {
            return None;
        }
        let excess = Some(self.excess(settings)).filter(|&excess| excess > 0)?;
        let able = self.sum(|share| {
            if share.stuck.load(Relaxed) {
                0
            } else {
                share.evictable(settings)
            }
        });
        let bytes =
            (excess as u128 * evictable as u128).div_ceil(able.max(evictable) as u128) as usize;
        Some(Quota {
            bytes,
            spared_bytes: if able == 0 {
                usize::MAX
            } else {
                self.limit_bytes(settings) / LARGE_DIVISOR
            },
        })
    }

    pub fn report(&self, shard: ShardId, freed_bytes: usize) {
        self.shares[shard.index()]
            .stuck
            .store(freed_bytes == 0, Relaxed);
    }

    /// The shards to wake, if eviction by the busy ones has fallen well behind.
    pub fn idle_evictors(&self, settings: &Settings, except: Option<ShardId>) -> Vec<ShardId> {
        if self.excess(settings) <= self.limit_bytes(settings) / HEADROOM_DIVISOR / 2 {
            return Vec::new();
        }
        let others = self
            .shares
            .iter()
            .zip((0..).map(ShardId))
            .filter(|&(_, id)| Some(id) != except);
        let due = others
            .filter(|(share, _)| share.evictable(settings) > 0 && !share.woken.swap(true, Relaxed));
        due.map(|(_, id)| id).collect()
    }
}
