//! Choosing what to evict from one database.
//!
//! The LRU and LFU policies all use S3-FIFO, laid out so that entries need no links. A new key's
//! hash joins a short *probation* queue, and the key is evicted on leaving it unless it was used
//! meanwhile; so a scan only ever displaces other newcomers. The rest are the *main* part, which a
//! hand sweeps in memory order, ageing used entries and evicting unused ones. Evicted keys leave a
//! fingerprint among the *ghosts*, and one that comes back skips probation. The ghosts also size the
//! queue: it grows when its own victims come back, and shrinks when the hand's do.

use std::collections::VecDeque;

use keyloom_protocol::Request;

use super::{Db, Entry};
use crate::pages::PageId;
use crate::{KeyHash, Policy};

/// The probation queue's share of the evictable keys, in millionths: at first, least and most.
const FIRST_SHARE: usize = 100_000;
const SHARES: (usize, usize) = (10_000, 500_000);
const MILLION: usize = 1_000_000;
/// However few keys there are, a new one gets a chance to be used.
const LEAST_PROBATION: usize = 64;
/// Pages that one call sweeps at most.
const SWEEP_PAGES: usize = 8;

pub(super) struct Victims {
    probation: VecDeque<KeyHash>,
    /// Fractions of a millionth matter once there are millions of keys.
    share: f64,
    /// Of the keys evicted from probation, and from the main part.
    ghosts: [Ghosts; 2],
    hand: (PageId, usize),
}

impl Default for Victims {
    fn default() -> Self {
        Self {
            probation: VecDeque::new(),
            share: FIRST_SHARE as f64,
            ghosts: Default::default(),
            hand: (0, 0),
        }
    }
}

/// Fingerprints in a table with no probing: a newer one simply overwrites an older.
#[derive(Default)]
struct Ghosts(Vec<u16>);

impl Ghosts {
    fn place(&mut self, hash: KeyHash) -> Option<(&mut u16, u16)> {
        let index = ((hash.0 >> 32) * self.0.len() as u64) >> 32;
        Some((self.0.get_mut(index as usize)?, (hash.0 >> 16) as u16 | 1))
    }

    fn add(&mut self, hash: KeyHash) {
        if let Some((place, fingerprint)) = self.place(hash) {
            *place = fingerprint;
        }
    }

    fn take(&mut self, hash: KeyHash) -> bool {
        self.place(hash)
            .filter(|(place, fingerprint)| **place == *fingerprint)
            .map(|(place, _)| *place = 0)
            .is_some()
    }

    /// Resizing forgets everything, so it waits until the size is well off.
    fn fit(&mut self, len: usize) {
        if !(len / 2..=len * 2).contains(&self.0.len()) {
            self.0 = vec![0; len];
        }
    }
}

impl Victims {
    pub fn heap_bytes(&self) -> usize {
        let ghosts = self.ghosts.iter().map(|ghosts| size_of_val(&ghosts.0[..]));
        self.probation.capacity() * size_of::<KeyHash>() + ghosts.sum::<usize>()
    }

    fn probation_target(&self, keys: usize) -> usize {
        (keys * self.share as usize / MILLION).max(LEAST_PROBATION.min(keys.div_ceil(2)))
    }

    /// Notes a new key, in a database of `keys`. Returns whether it was evicted not long ago.
    pub fn admit(&mut self, hash: KeyHash, keys: usize) -> bool {
        let step = MILLION as f64 / keys.max(1) as f64;
        for (ghosts, change) in self.ghosts.iter_mut().zip([step, -step]) {
            if ghosts.take(hash) {
                self.share = (self.share + change).clamp(SHARES.0 as f64, SHARES.1 as f64);
                return true;
            }
        }
        // While nothing is being evicted, keys leave probation without a test.
        let limit = self.probation_target(keys) + keys / 32 + 64;
        let excess = (self.probation.len() + 1).saturating_sub(limit);
        self.probation.drain(..excess.min(2));
        if self.probation.len() == self.probation.capacity() {
            self.probation.reserve_exact(self.probation.len() / 4 + 16);
        }
        self.probation.push_back(hash);
        false
    }
}

impl Db {
    /// How many keys `policy` may evict.
    pub fn evictable_len(&self, policy: Policy) -> usize {
        match policy {
            Policy::NoEviction => 0,
            _ if policy.spares_lasting_keys() => self.volatile_len(),
            _ => self.len(),
        }
    }

    /// Adds up to `count` keys to `out`, all of which the caller must evict. It does bounded work,
    /// so it may find none although some exist.
    pub fn choose_victims(
        &mut self,
        policy: Policy,
        count: usize,
        rng: &mut fastrand::Rng,
        may_go: impl Fn(Entry, KeyHash) -> bool,
        out: &mut Request,
    ) {
        let mut victims = std::mem::take(&mut self.victims);
        let mut choose = |entry: Entry| {
            let hash = self.hash(entry.key());
            let chosen = (entry.deadline().is_some() || !policy.spares_lasting_keys())
                && may_go(entry, hash);
            chosen.then(|| {
                self.prefetch_slots(hash);
                out.push(entry.key());
                hash
            })
        };
        match policy {
            Policy::NoEviction => {}
            Policy::AllKeysRandom => (0..count)
                .filter_map(|_| self.random(rng))
                .for_each(|entry| _ = choose(entry)),
            Policy::VolatileRandom => {
                victims.hand.1 += rng.usize(..8);
                self.sweep(&mut victims.hand, policy, count, |entry| {
                    rng.u8(..4) == 0 && choose(entry).is_some()
                });
            }
            Policy::VolatileTtl => {
                if let Some(page) = self.choose_soonest(count, |entry| choose(entry).is_some()) {
                    self.victims = victims;
                    return self.reindex(page);
                }
            }
            _ => self.choose_cold(&mut victims, policy, count, choose),
        }
        self.victims = victims;
    }

    fn choose_cold(
        &self,
        victims: &mut Victims,
        policy: Policy,
        count: usize,
        mut choose: impl FnMut(Entry) -> Option<KeyHash>,
    ) {
        victims
            .ghosts
            .iter_mut()
            .for_each(|ghosts| ghosts.fit(self.len() / 2 + 1));
        let overdue = victims
            .probation
            .len()
            .saturating_sub(victims.probation_target(self.evictable_len(policy)));
        if overdue == 0 {
            return self.sweep(&mut victims.hand, policy, count, |entry| {
                match entry.access().aged() {
                    Some(aged) => {
                        entry.set_access(aged);
                        false
                    }
                    None => choose(entry)
                        .map(|hash| victims.ghosts[1].add(hash))
                        .is_some(),
                }
            });
        }
        let leaving = ..overdue.min(count);
        self.prefetch_entries(victims.probation.range(leaving).copied());
        for hash in victims.probation.drain(leaving) {
            if let Some(entry) = self
                .by_hash(hash)
                .filter(|entry| entry.access().is_unused())
                && choose(entry).is_some()
            {
                victims.ghosts[0].add(hash);
            }
        }
    }

    /// Moves the hand on until `choose` has accepted `count` entries.
    fn sweep(
        &self,
        hand: &mut (PageId, usize),
        policy: Policy,
        mut count: usize,
        mut choose: impl FnMut(Entry) -> bool,
    ) {
        let mut pages = 0;
        for _ in 0..=self.slab.page_limit() {
            if hand.0 >= self.slab.page_limit() {
                *hand = (0, 0);
            }
            if self
                .slab
                .is_volatile(hand.0)
                .is_some_and(|volatile| volatile || !policy.spares_lasting_keys())
            {
                for (place, entry) in self.page_entries_from(hand.0, hand.1) {
                    count -= usize::from(choose(entry));
                    if count == 0 {
                        hand.1 = place + 1;
                        return;
                    }
                }
                pages += 1;
            }
            *hand = (hand.0 + 1, 0);
            if pages == SWEEP_PAGES {
                return;
            }
        }
    }

    /// Offers the earliest deadlines of the page that has the earliest of all, and returns the page.
    fn choose_soonest(
        &self,
        count: usize,
        mut choose: impl FnMut(Entry) -> bool,
    ) -> Option<PageId> {
        self.slab
            .pages_by_deadline()
            .take(SWEEP_PAGES)
            .map(|(_, page)| page)
            .find(|&page| {
                let mut entries: Vec<_> = self.page_entries(page).collect();
                // Later deadlines of this page may well be later than other pages' first.
                let count = count.min(entries.len() / 32 + 1);
                entries.select_nth_unstable_by_key(count - 1, |entry| entry.deadline());
                entries[..count]
                    .iter()
                    .filter(|&&entry| choose(entry))
                    .count()
                    > 0
                    || entries[count..].iter().any(|&entry| choose(entry))
            })
    }
}
