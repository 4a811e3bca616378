//! Changes to whole databases, in a view of every shard.

use std::collections::BTreeSet;

use super::change::Changed;
use super::{Effects, Garbage, Invalidation, Keyspace, Piece, View};
use crate::DbIndex;
use crate::store::Db;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Freeing {
    Now,
    Background,
}

impl View<'_> {
    pub(crate) fn flush(&mut self, index: DbIndex, freeing: Freeing) {
        self.begin_flush();
        for shard in self
            .shards
            .iter_mut()
            .filter(|shard| shard.db(index).is_some())
        {
            shard.signal_present(index, &[index], self.effects);
            let empty = Db::new(shard.router);
            let old = std::mem::replace(shard.open_db(index).0, empty);
            self.effects.record(Changed::Flush { keys: old.len() });
            if old.walk_index().is_some() {
                shard.flushed.push(Piece::flushed(old));
            } else if freeing == Freeing::Background && old.len() > 0 {
                self.effects
                    .garbage
                    .push(Garbage::new(old.used_bytes(), old));
            }
        }
    }

    pub(crate) fn flush_all(&mut self, freeing: Freeing) {
        self.begin_flush();
        let opened = self.shards.iter().flat_map(|shard| shard.dbs.indexes());
        for index in BTreeSet::from_iter(opened.copied()) {
            self.flush(index, freeing);
        }
    }

    /// Drops the keys of its one shard for those that [`Keyspace::load_key`] has put into `loaded`.
    /// A client that waits for one of them goes on waiting until it next changes.
    pub fn replace_all(&mut self, mut loaded: Keyspace) {
        self.flush_all(Freeing::Background);
        self.release_waiters();
        for index in loaded.dbs.indexes().to_vec() {
            std::mem::swap(self.shards[0].open_db(index).0, loaded.open_db(index).0);
            self.shards[0].signal_present(index, &[index], self.effects);
        }
        self.effects.ready.clear();
    }

    /// As in Redis, a flush is a change even if there is nothing to delete.
    fn begin_flush(&mut self) {
        self.invalidate_everything();
        self.effects.record(Changed::Flush { keys: 0 });
    }

    fn invalidate_everything(&mut self) {
        let known = &mut self.effects.invalidations;
        if self.settings.reports_invalidations
            && !matches!(known.last(), Some(Invalidation::Everything))
        {
            known.push(Invalidation::Everything);
        }
    }

    /// Watches and waiters stay with their database's number.
    pub(crate) fn swap(&mut self, a: DbIndex, b: DbIndex) {
        self.invalidate_everything();
        self.effects.record(Changed::Swap);
        // A key that has expired must not arrive, and so seem a change to those who watch its name.
        let observed = self
            .shards
            .iter_mut()
            .flat_map(|shard| shard.observers.iter_mut());
        let keys = observed.map(|observed| &observed.key);
        let keys: Vec<_> = keys
            .filter(|key| [a, b].contains(&key.db))
            .cloned()
            .collect();
        for key in keys {
            self.expire_if_due(if key.db == a { b } else { a }, &key.bytes);
        }
        let were_ready = self.effects.ready.len();
        for shard in self.shards.iter_mut().filter(|_| a != b) {
            shard.signal_present(a, &[a, b], self.effects);
            shard.signal_present(b, &[a, b], self.effects);
            shard.dbs.swap(a, b);
        }
        // Which waiter gets what must not depend on where the keys happen to live.
        let ready = &mut self.effects.ready.make_contiguous()[were_ready..];
        ready.sort_by(|x, y| (x.db, &x.bytes).cmp(&(y.db, &y.bytes)));
    }
}

impl Keyspace {
    /// Signals the observed keys of `index` whose names exist in any of `places`.
    pub(super) fn signal_present(
        &mut self,
        index: DbIndex,
        places: &[DbIndex],
        effects: &mut Effects,
    ) {
        for observed in self
            .observers
            .iter_mut()
            .filter(|observed| observed.key.db == index)
        {
            let holds = |place: &DbIndex| {
                let db = self.dbs.get(*place);
                db.is_some_and(|db| db.get(observed.key.key()).is_some())
            };
            if places.iter().any(holds) {
                observed.signal(effects);
            }
        }
    }
}
