//! Client-side caching: who has read which keys, and telling them of changes.
//!
//! A read is noted, and a change announced, by the core that runs the command, while it still has
//! the key. So the table sees them in the key's own order, wherever the key has been lent, and no
//! change is missed. A connection takes pushes only between rounds, so an invalidation never
//! overtakes the reply that it invalidates.
//!
//! - `tracker`: one client's options, and its messages.
//! - `readers`: the table of keys.
//! - `prefixes`: the clients in BCAST mode.

mod prefixes;
mod readers;
mod tracker;

use std::sync::Arc;

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use hashbrown::HashMap;
use keyloom_shard::{DbKey, Effects, Invalidation};

use crate::base::{Address, Freer, Ledger, Result};
use crate::config::{LiveSettings, Settings};
use prefixes::Prefixes;
use readers::Readers;
pub use tracker::{Mode, Options, Tracker};

/// A long script announces its writes in messages of up to this many keys.
const MAX_BROADCAST_KEYS: usize = 1024;

pub struct Tracking {
    registry: ShardedLock<Registry>,
    readers: Readers,
}

struct Registry {
    by_address: HashMap<u64, Arc<Tracker>>,
    prefixes: Prefixes,
}

impl Tracking {
    pub fn new(ledger: &'static Ledger) -> Self {
        let registry = Registry {
            by_address: HashMap::new(),
            prefixes: Prefixes::new(ledger),
        };
        Self {
            registry: ShardedLock::new(registry),
            readers: Readers::new(ledger),
        }
    }

    // No change to the registry can panic half-way, so a poisoned lock is still good.
    fn read(&self) -> ShardedLockReadGuard<'_, Registry> {
        self.registry
            .read()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    fn write(&self) -> ShardedLockWriteGuard<'_, Registry> {
        self.registry
            .write()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// Starts telling `tracker` of changes, or adds prefixes to those that it has.
    pub fn start(
        &self,
        tracker: &Arc<Tracker>,
        prefixes: &[&[u8]],
        settings: &LiveSettings,
    ) -> Result {
        let mut registry = self.write();
        registry.prefixes.add(tracker, prefixes)?;
        let is_first = registry.by_address.is_empty();
        registry
            .by_address
            .insert(tracker.address.into(), tracker.clone());
        if is_first {
            report_invalidations(settings, true);
        }
        Ok(())
    }

    pub fn stop(&self, tracker: &Tracker, settings: &LiveSettings, freer: &Freer) {
        let mut registry = self.write();
        tracker.end();
        registry.prefixes.remove(tracker);
        registry.by_address.remove(&u64::from(tracker.address));
        if registry.by_address.is_empty() {
            report_invalidations(settings, false);
            self.readers.clear(freer);
        }
    }

    pub fn drop_prefixes(&self, tracker: &Tracker) {
        self.write().prefixes.remove(tracker);
    }

    pub fn prefixes_of(&self, tracker: &Tracker) -> Vec<Box<[u8]>> {
        self.read().prefixes.of(tracker).cloned().collect()
    }

    /// The connection at `reader` may now have these keys in its cache.
    pub fn note_reads<'k>(
        &self,
        reader: Address,
        keys: impl Iterator<Item = &'k [u8]>,
        settings: &Settings,
    ) {
        if let Some(tracker) = self
            .read()
            .by_address
            .get(&u64::from(reader))
            .filter(|it| it.mode != Mode::Broadcast)
        {
            keys.for_each(|key| self.readers.add(key, tracker, settings));
        }
    }

    /// Tells the readers of what has just changed. `writer` is the connection whose command did that.
    pub fn invalidate(
        &self,
        effects: &mut Effects,
        writer: Option<Address>,
        freer: &Freer,
        settings: &Settings,
    ) {
        let registry = self.read();
        for invalidation in effects.invalidations.drain(..) {
            let (key, writer) = match invalidation {
                Invalidation::Written(key) => (key, writer),
                Invalidation::Lost(key) => (key, None),
                Invalidation::Everything => {
                    self.readers.clear(freer);
                    (registry.by_address.values())
                        .for_each(|it| it.invalidate_everything(settings));
                    continue;
                }
            };
            for reader in self.readers.take(&key.bytes) {
                if !reader.ignores(writer) {
                    reader.invalidate(&[&key.bytes], settings);
                }
            }
            if !registry.prefixes.is_empty() {
                effects.broadcasts.push((key, writer.map(u64::from)));
            }
        }
        if effects.broadcasts.len() >= MAX_BROADCAST_KEYS {
            registry
                .prefixes
                .announce(&mut effects.broadcasts, settings);
        }
    }

    /// Due before the writers are answered, and before anyone else can use their keys.
    pub fn broadcast(&self, changes: &mut Vec<(DbKey, Option<u64>)>, settings: &Settings) {
        self.read().prefixes.announce(changes, settings);
    }

    /// Forgets some of the keys that are over the limit, telling their readers.
    pub fn trim(&self, settings: &Settings) {
        self.readers.trim(readers::TRIMMED_AT_ONCE, settings);
    }

    pub fn client_count(&self) -> usize {
        self.read().by_address.len()
    }

    /// Under their names in INFO.
    pub fn totals(&self) -> [(&'static str, usize); 3] {
        let (keys, items) = self.readers.counts();
        [
            ("tracking_total_keys", keys),
            ("tracking_total_items", items),
            ("tracking_total_prefixes", self.read().prefixes.len()),
        ]
    }
}

/// As a setting, it reaches the shards at no cost to them.
fn report_invalidations(settings: &LiveSettings, is_on: bool) {
    settings.edit(|settings| settings.data.reports_invalidations = is_on);
}
