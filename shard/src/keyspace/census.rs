//! A shard's databases by number, and their sizes. What is done for every batch costs only as much
//! as the databases that it opened, however many others there are.

use crate::store::Db;
use crate::{Census, DbIndex, Router};

/// The memory of a database, or of a shard.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    /// What counts against `maxmemory`, lent keys included.
    pub used_bytes: usize,
    /// What pages take besides.
    pub slack_bytes: usize,
    /// About how much belongs to keys, and to those of them that have a deadline.
    pub key_bytes: usize,
    pub volatile_key_bytes: usize,
}

impl Usage {
    fn replace_part(&mut self, old: Usage, new: Usage) {
        self.used_bytes = self.used_bytes + new.used_bytes - old.used_bytes;
        self.slack_bytes = self.slack_bytes + new.slack_bytes - old.slack_bytes;
        self.key_bytes = self.key_bytes + new.key_bytes - old.key_bytes;
        self.volatile_key_bytes =
            self.volatile_key_bytes + new.volatile_key_bytes - old.volatile_key_bytes;
    }
}

pub(super) struct Counted {
    pub db: Db,
    /// What it has out on loan.
    pub lent: Census,
    /// Its part of `Databases::usage`.
    usage: Usage,
    /// It is in `Databases::changed`.
    is_changed: bool,
}

impl Counted {
    fn census(&self) -> Census {
        let mut census = self.lent;
        census += Census {
            keys: self.db.len(),
            volatile_keys: self.db.volatile_len(),
            timed_hashes: self.db.timed_hash_len(),
            deadline_sum: self.db.deadline_sum(),
            used_bytes: self.db.used_bytes(),
        };
        census
    }

    fn measure(&self) -> Usage {
        let mean_bytes = self.db.mean_bytes();
        let lent_mean_bytes = self.lent.used_bytes / self.lent.keys.max(1);
        Usage {
            used_bytes: self.db.used_bytes() + self.lent.used_bytes,
            slack_bytes: self.db.slack_bytes(),
            key_bytes: mean_bytes * self.db.len() + self.lent.used_bytes,
            volatile_key_bytes: mean_bytes * self.db.volatile_len()
                + lent_mean_bytes * self.lent.volatile_keys,
        }
    }
}

pub(super) struct Databases {
    router: Router,
    by_index: Vec<Option<Box<Counted>>>,
    /// Those that exist, in order.
    opened: Vec<DbIndex>,
    changed: Vec<DbIndex>,
    usage: Usage,
}

impl Databases {
    pub fn new(router: Router) -> Self {
        Self {
            router,
            by_index: Vec::new(),
            opened: Vec::new(),
            changed: Vec::new(),
            usage: Usage::default(),
        }
    }

    #[inline]
    fn counted(&self, index: DbIndex) -> Option<&Counted> {
        self.by_index.get(usize::from(index.0))?.as_deref()
    }

    #[inline]
    pub fn get(&self, index: DbIndex) -> Option<&Db> {
        self.counted(index).map(|counted| &counted.db)
    }

    /// For what changes no size.
    #[inline]
    pub fn get_mut(&mut self, index: DbIndex) -> Option<&mut Db> {
        let counted = self.by_index.get_mut(usize::from(index.0))?.as_mut();
        counted.map(|counted| &mut counted.db)
    }

    /// For changing. It is made if need be.
    #[inline]
    pub fn open(&mut self, index: DbIndex) -> &mut Counted {
        if !self.counted(index).is_some_and(|open| open.is_changed) {
            self.note_change(index);
        }
        let counted = self.by_index[usize::from(index.0)].as_mut();
        counted.expect("it has just been made")
    }

    #[cold]
    fn note_change(&mut self, index: DbIndex) {
        let at = usize::from(index.0);
        if self.by_index.len() <= at {
            self.by_index.resize_with(at + 1, || None);
        }
        let counted = self.by_index[at].get_or_insert_with(|| {
            let place = self.opened.partition_point(|&other| other < index);
            self.opened.insert(place, index);
            Box::new(Counted {
                db: Db::new(self.router),
                lent: Census::default(),
                usage: Usage::default(),
                is_changed: false,
            })
        });
        counted.is_changed = true;
        self.changed.push(index);
    }

    #[inline]
    pub fn has_changed(&self) -> bool {
        !self.changed.is_empty()
    }

    pub fn indexes(&self) -> &[DbIndex] {
        &self.opened
    }

    pub fn iter(&self) -> impl Iterator<Item = (DbIndex, &Db)> + Clone {
        let with_db = |&index: &DbIndex| Some((index, self.get(index)?));
        self.opened.iter().filter_map(with_db)
    }

    pub fn swap(&mut self, a: DbIndex, b: DbIndex) {
        self.open(a);
        self.open(b);
        self.by_index.swap(a.0.into(), b.0.into());
    }

    pub fn census(&self) -> impl Iterator<Item = Census> + '_ {
        let counted = self.opened.iter().filter_map(|&index| self.counted(index));
        counted.map(Counted::census)
    }

    pub fn usage(&mut self) -> Usage {
        for index in &self.changed {
            if let Some(counted) = &mut self.by_index[usize::from(index.0)] {
                let new = counted.measure();
                let old = std::mem::replace(&mut counted.usage, new);
                self.usage.replace_part(old, new);
            }
        }
        self.usage
    }

    /// Gives `visit` each database that may have changed since the last call.
    pub fn take_changed(&mut self, mut visit: impl FnMut(DbIndex, Census)) {
        self.usage();
        for index in self.changed.drain(..) {
            if let Some(counted) = &mut self.by_index[usize::from(index.0)] {
                counted.is_changed = false;
                visit(index, counted.census());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_databases_that_are_used_exist_and_only_those_that_changed_are_counted() {
        let mut dbs = Databases::new(Router::new(1, 1));
        let changed = |dbs: &mut Databases| {
            let mut indexes = Vec::new();
            dbs.take_changed(|index, _| indexes.push(index.0));
            indexes
        };
        dbs.open(DbIndex(9999));
        assert_eq!(changed(&mut dbs), [9999]);
        dbs.open(DbIndex(0));
        dbs.open(DbIndex(0));
        assert_eq!((changed(&mut dbs), dbs.iter().count()), (vec![0], 2));
    }
}
