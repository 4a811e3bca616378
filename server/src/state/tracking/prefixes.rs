//! The clients in BCAST mode, which hear of every change to a key under one of their prefixes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hashbrown::HashMap;
use keyloom_protocol::Meter;
use keyloom_shard::DbKey;

use super::Tracker;
use crate::base::{Account, Charge, Error, Ledger, Result};
use crate::config::Settings;

const MAX_CLIENT_BYTES: usize = 16 << 20;

pub struct Prefixes {
    listeners: HashMap<Box<[u8]>, Vec<Arc<Tracker>>>,
    /// How many prefixes there are of each length.
    lengths: BTreeMap<usize, usize>,
    /// By client id.
    own: HashMap<u64, BTreeSet<Box<[u8]>>>,
    charge: Charge,
}

/// Roughly the memory that they take.
fn cost<'a>(prefixes: impl Iterator<Item = &'a [u8]>) -> usize {
    prefixes.map(|prefix| 2 * prefix.len() + 160).sum()
}

impl Prefixes {
    pub fn new(ledger: &'static Ledger) -> Self {
        Self {
            listeners: HashMap::new(),
            lengths: BTreeMap::new(),
            own: HashMap::new(),
            charge: ledger.charge(Account::Clients),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.listeners.is_empty()
    }

    pub fn len(&self) -> usize {
        self.listeners.len()
    }

    pub fn of(&self, tracker: &Tracker) -> impl Iterator<Item = &Box<[u8]>> {
        self.own.get(&tracker.id).into_iter().flatten()
    }

    /// Adds all of `new`, or none.
    pub fn add(&mut self, tracker: &Arc<Tracker>, new: &[&[u8]]) -> Result {
        let new_bytes = cost(new.iter().copied());
        if cost(self.of(tracker).map(|it| &**it)) + new_bytes > MAX_CLIENT_BYTES {
            return Err(Error::TooManyPrefixes);
        }
        // In sorted order, a prefix of any other is a prefix of the next. Old ones have no index.
        let old = self.of(tracker).map(|prefix| (&**prefix, None));
        let mut all = Vec::from_iter(old.chain(new.iter().copied().zip((0..).map(Some))));
        all.sort_unstable();
        if let Some([a, b]) = all.array_windows().find(|[a, b]| b.0.starts_with(a.0)) {
            let (first, second) = if a.1 < b.1 { (a, b) } else { (b, a) };
            return Err(match first.1 {
                None::<usize> => {
                    Error::PrefixOverlap(second.0.into(), first.0.into(), "an existing")
                }
                Some(_) => {
                    Error::PrefixOverlap(first.0.into(), second.0.into(), "another provided")
                }
            });
        }
        if new_bytes > 0 && !self.charge.pay(new_bytes) {
            return Err(Error::TooManyPrefixes);
        }
        for &prefix in new {
            self.own
                .entry(tracker.id)
                .or_default()
                .insert(prefix.into());
            let listeners = self.listeners.entry(prefix.into()).or_default();
            *self.lengths.entry(prefix.len()).or_default() += usize::from(listeners.is_empty());
            listeners.push(tracker.clone());
        }
        Ok(())
    }

    pub fn remove(&mut self, tracker: &Tracker) {
        let own = self.own.remove(&tracker.id).unwrap_or_default();
        self.charge
            .set(self.charge.bytes() - cost(own.iter().map(|it| &**it)));
        for prefix in own {
            let listeners = self.listeners.get_mut(&prefix).expect("it was added");
            listeners.retain(|other| other.id != tracker.id);
            if listeners.is_empty() {
                self.listeners.remove(&prefix);
                *self.lengths.entry(prefix.len()).or_default() -= 1;
            }
        }
        self.lengths.retain(|_, count| *count > 0);
    }

    /// Sends one message for each prefix, to each of its listeners. Each key has its writer's address.
    pub fn announce(&self, changes: &mut Vec<(DbKey, Option<u64>)>, settings: &Settings) {
        let mut by_prefix = BTreeMap::<&[u8], Vec<(&[u8], Option<u64>)>>::new();
        for (key, writer) in changes.iter() {
            let starts = self
                .lengths
                .range(..=key.bytes.len())
                .map(|(&len, _)| &key.bytes[..len]);
            for prefix in starts.filter(|&start| self.listeners.contains_key(start)) {
                by_prefix
                    .entry(prefix)
                    .or_default()
                    .push((&key.bytes, *writer));
            }
        }
        for (prefix, mut changed) in by_prefix {
            changed.sort_unstable();
            for listener in &self.listeners[prefix] {
                let heard = changed
                    .iter()
                    .filter(|(_, writer)| !listener.ignores(writer.map(Into::into)));
                let mut keys = Vec::from_iter(heard.map(|&(key, _)| key));
                keys.dedup();
                if !keys.is_empty() {
                    listener.invalidate(&keys, settings);
                }
            }
        }
        changes.clear();
    }
}
