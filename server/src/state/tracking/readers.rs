//! The keys that clients may have in their caches, by name, whatever the database.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use indexmap::IndexMap;
use keyloom_shard::Garbage;
use parking_lot::Mutex;

use super::Tracker;
use crate::base::{Account, Charge, Freer, Ledger};
use crate::config::Settings;

const STRIPES: usize = 64;
/// Roughly what a key takes besides its name, and what each of its readers does.
const KEY_BYTES: usize = 96;
const READER_BYTES: usize = 16;
/// Long names or many readers fill the table sooner: it may take this much for each key that it is
/// allowed, and this fraction of `memory-limit`.
const MAX_BYTES_PER_KEY: usize = 1 << 10;
const LEAST_MAX_BYTES: usize = 16 << 20;
const LIMIT_DIVISOR: usize = 16;
/// How many keys are forgotten when one is added, and at other times.
const TRIMMED_PER_READ: usize = 100;
pub const TRIMMED_AT_ONCE: usize = 10_000;

struct Stripe {
    /// A key's readers are sorted by their addresses in memory.
    keys: IndexMap<Box<[u8]>, Vec<Arc<Tracker>>>,
    items: usize,
    bytes: usize,
    charge: Charge,
}

pub struct Readers {
    ledger: &'static Ledger,
    hasher: hashbrown::DefaultHashBuilder,
    stripes: Box<[CachePadded<Mutex<Stripe>>]>,
    key_count: CachePadded<AtomicUsize>,
}

fn cost(key: &[u8], readers: usize) -> usize {
    KEY_BYTES + key.len() + READER_BYTES * readers
}

impl Readers {
    pub fn new(ledger: &'static Ledger) -> Self {
        let stripe = |_| Stripe {
            keys: IndexMap::new(),
            items: 0,
            bytes: 0,
            charge: ledger.charge(Account::Tracking),
        };
        Self {
            ledger,
            stripes: (0..STRIPES)
                .map(stripe)
                .map(|it| Mutex::new(it).into())
                .collect(),
            key_count: CachePadded::default(),
            hasher: Default::default(),
        }
    }

    fn stripe(&self, key: &[u8]) -> &Mutex<Stripe> {
        &self.stripes[self.hasher.hash_one(key) as usize % STRIPES]
    }

    pub fn add(&self, key: &[u8], tracker: &Arc<Tracker>, settings: &Settings) {
        {
            let stripe = &mut *self.stripe(key).lock();
            let index = stripe.keys.get_index_of(key).unwrap_or_else(|| {
                self.key_count.fetch_add(1, Relaxed);
                stripe.bytes += cost(key, 0);
                stripe.keys.insert_full(key.into(), Vec::with_capacity(1)).0
            });
            let readers = &mut stripe.keys[index];
            let place = |readers: &[Arc<Tracker>]| {
                readers.binary_search_by_key(&Arc::as_ptr(tracker), Arc::as_ptr)
            };
            if place(readers).is_ok() {
                return;
            }
            let before = readers.len();
            if before == readers.capacity() {
                readers.retain(|reader| !reader.has_ended());
            }
            let (Ok(at) | Err(at)) = place(readers);
            readers.insert(at, tracker.clone());
            stripe.items = stripe.items + readers.len() - before;
            stripe.bytes = stripe.bytes + READER_BYTES * readers.len() - READER_BYTES * before;
            stripe.charge.set_roughly(stripe.bytes);
        }
        self.trim(TRIMMED_PER_READ, settings);
    }

    /// Forgets a key, and returns its readers.
    pub fn take(&self, key: &[u8]) -> Vec<Arc<Tracker>> {
        let stripe = &mut *self.stripe(key).lock();
        let index = stripe.keys.get_index_of(key);
        index.map_or_else(Vec::new, |index| self.remove(stripe, index).1)
    }

    fn remove(&self, stripe: &mut Stripe, index: usize) -> (Box<[u8]>, Vec<Arc<Tracker>>) {
        let (key, readers) = stripe
            .keys
            .swap_remove_index(index)
            .expect("the index is in range");
        self.key_count.fetch_sub(1, Relaxed);
        stripe.items -= readers.len();
        stripe.bytes -= cost(&key, readers.len());
        stripe.charge.set_roughly(stripe.bytes);
        if stripe.keys.capacity() > 4 * stripe.keys.len().max(64) {
            stripe.keys.shrink_to_fit();
        }
        (key, readers)
    }

    fn is_over_limit(&self, settings: &Settings) -> bool {
        let max_keys = Some(settings.max_tracked_keys)
            .filter(|&keys| keys > 0)
            .unwrap_or(usize::MAX);
        let max_bytes = max_keys
            .saturating_mul(MAX_BYTES_PER_KEY)
            .max(LEAST_MAX_BYTES);
        let share = settings
            .memory_limit
            .map_or(usize::MAX, |limit| limit / LIMIT_DIVISOR);
        let keys = self.key_count.load(Relaxed);
        keys > max_keys || (keys > 0 && self.ledger.sum([Account::Tracking]) > max_bytes.min(share))
    }

    /// Forgets up to `most` keys at random while there are too many, and tells their readers.
    pub fn trim(&self, most: usize, settings: &Settings) {
        for _ in (0..most).take_while(|_| self.is_over_limit(settings)) {
            let (after, before) = self.stripes.split_at(fastrand::usize(..STRIPES));
            let mut stripes = before.iter().chain(after).map(|stripe| stripe.lock());
            if let Some(mut stripe) = stripes.find(|stripe| !stripe.keys.is_empty()) {
                let index = fastrand::usize(..stripe.keys.len());
                // Told under the lock, or a write could find no reader, and be answered before this.
                let (key, readers) = self.remove(&mut stripe, index);
                readers
                    .iter()
                    .for_each(|reader| reader.invalidate(&[&key], settings));
            }
        }
    }

    pub fn clear(&self, freer: &Freer) {
        let (mut tables, mut bytes) = (Vec::new(), 0);
        for stripe in &self.stripes {
            let stripe = &mut *stripe.lock();
            self.key_count.fetch_sub(stripe.keys.len(), Relaxed);
            tables.push(std::mem::take(&mut stripe.keys));
            bytes += std::mem::take(&mut stripe.bytes);
            stripe.items = 0;
            stripe.charge.set(0);
        }
        if bytes > TRIMMED_AT_ONCE * KEY_BYTES {
            freer.free(Garbage::new(bytes, tables));
        }
    }

    /// Of keys, and of pairs of a key and a reader.
    pub fn counts(&self) -> (usize, usize) {
        let items = self.stripes.iter().map(|stripe| stripe.lock().items).sum();
        (self.key_count.load(Relaxed), items)
    }
}
