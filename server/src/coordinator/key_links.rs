//! Links keep blocking commands of several keys atomic with the write that wakes them.
//!
//! In Redis a push serves the clients blocked on its key before any other command runs. Serving a
//! BLMOVE, or a BLPOP of two lists, touches other keys, perhaps on other shards, and a lock taken
//! after the push had its place in the order could deadlock. So the push must know beforehand.
//! Before such a command may block, its connection has every core record a link between its keys.
//! From then on each core plans a write to one of them as a job that claims them all.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use keyloom_shard::{DbKey, LockId, UnixMillis};

use super::connection::Connection;
use crate::order::{Outbox, ToCoordinator};

/// A write whose links reach more keys than this borrows the shards instead.
const MAX_LINKED_KEYS: usize = 256;
/// A link outlives its command by this long, since workers block on the same keys over and over.
const LINGER_MS: UnixMillis = 1000;

/// The links of all connections, as one core knows them.
#[derive(Default)]
pub struct KeyLinks {
    /// How many connections have asked for each.
    users: HashMap<Arc<[DbKey]>, usize>,
    by_key: HashMap<LockId, Vec<Arc<[DbKey]>>>,
}

impl KeyLinks {
    pub fn add(&mut self, keys: Arc<[DbKey]>) {
        let users = self.users.entry(keys.clone()).or_default();
        *users += 1;
        if *users == 1 {
            keys.iter().for_each(|key| {
                self.by_key
                    .entry(key.lock())
                    .or_default()
                    .push(keys.clone())
            });
        }
    }

    pub fn remove(&mut self, keys: &Arc<[DbKey]>) {
        let users = self
            .users
            .get_mut(keys)
            .expect("a link is removed only after it was added");
        *users -= 1;
        if *users > 0 {
            return;
        }
        // The copy that was filed is found by its address, as comparing would cost its length.
        let (filed, _) = self
            .users
            .remove_entry(keys)
            .expect("it has just been found");
        for key in keys.iter() {
            if let Some(links) = self.by_key.get_mut(&key.lock()) {
                links.retain(|link| !Arc::ptr_eq(link, &filed));
                if links.is_empty() {
                    self.by_key.remove(&key.lock());
                }
            }
        }
    }

    #[inline]
    pub fn includes(&self, key: LockId) -> bool {
        !self.by_key.is_empty() && self.by_key.contains_key(&key)
    }

    /// Adds every key that links lead to from `keys`. Returns false if those are too many.
    pub fn widen(&self, keys: &mut Vec<DbKey>) -> bool {
        if !keys.iter().any(|key| self.includes(key.lock())) {
            return true;
        }
        let limit = keys.len() + MAX_LINKED_KEYS;
        let mut seen: HashSet<DbKey> = keys.iter().cloned().collect();
        let (mut next, mut followed) = (0, HashSet::new());
        while let Some(key) = keys.get(next) {
            let links = self.by_key.get(&key.lock()).into_iter().flatten();
            for link in links.filter(|link| followed.insert(Arc::as_ptr(link).addr())) {
                keys.extend(link.iter().filter(|&key| seen.insert(key.clone())).cloned());
                if keys.len() > limit {
                    return false;
                }
            }
            next += 1;
        }
        true
    }
}

pub struct OwnLink {
    keys: Arc<[DbKey]>,
    used_at: UnixMillis,
}

impl Connection {
    /// Whether every core knows of a link between `keys`. If not, the round waits until they do.
    pub(super) fn ensure_link(
        &mut self,
        keys: &[DbKey],
        now: UnixMillis,
        outbox: &mut Outbox,
    ) -> bool {
        if let Some(link) = self.link.as_mut().filter(|link| *link.keys == *keys) {
            link.used_at = now;
            return true;
        }
        self.unlink(outbox);
        let keys: Arc<[DbKey]> = keys.into();
        let asker = outbox.address(self.id);
        self.round.awaited += outbox.send_to_all(|| ToCoordinator::Link(keys.clone(), asker));
        self.link = Some(OwnLink { keys, used_at: now });
        false
    }

    pub(super) fn unlink(&mut self, outbox: &mut Outbox) {
        if let Some(link) = self.link.take() {
            outbox.send_to_all(|| ToCoordinator::Unlink(link.keys.clone()));
        }
    }

    pub(super) fn unlink_if_unused(&mut self, now: UnixMillis, outbox: &mut Outbox) {
        if self
            .link
            .as_ref()
            .is_some_and(|link| now - link.used_at > LINGER_MS)
            && self.is_idle()
        {
            self.unlink(outbox);
        }
    }
}
