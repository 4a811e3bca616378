//! A database's part in a snapshot, which needs no fork.
//!
//! Each record carries one bit, its epoch. At rest every record has its database's epoch. A
//! snapshot flips the database's, which makes all the records *unsaved* at once. A record is
//! written out, and flipped, when the walk over the pages reaches it or just before it first
//! changes. New records are born saved. So each record that was there at the flip is written
//! exactly once, as it then was. Compaction waits, since it could move a record behind the walk.
//! A large value is frozen instead, and another thread writes that copy.

use std::ops::Range;

use super::{Db, Entry};
use crate::pages::PageId;
use crate::rdb::{self, Chunk, Dialect};
use crate::stored::ValueRef;
use crate::value::Frozen;
use crate::{DbIndex, UnixMillis};

/// A value that owns more than this is too slow to write out on its shard's thread.
const LARGE_BYTES: usize = 1 << 20;

pub(super) struct Walk {
    /// The database's number at the flip, whatever SWAPDB has made it since.
    pub index: DbIndex,
    pub dialect: Dialect,
    pages: Range<PageId>,
    written: Chunk,
    pub frozen: Vec<FrozenKey>,
}

pub struct FrozenKey {
    pub db: DbIndex,
    pub dialect: Dialect,
    pub name: Box<[u8]>,
    pub value: Frozen,
    pub deadline: Option<UnixMillis>,
}

impl Walk {
    pub(super) fn save(&mut self, entry: Entry) {
        if self.written.bytes.is_empty() {
            rdb::write_select(&mut self.written.bytes, self.index);
        }
        let version = rdb::write_key(
            &mut self.written.bytes,
            entry.key(),
            entry.value(),
            entry.deadline(),
            self.dialect,
        );
        self.written.version = self.written.version.max(version);
        entry.flip_epoch();
    }
}

/// Where a stretch of the walk ended.
pub enum Stop<'a> {
    Budget,
    /// The walk goes no further until this entry is saved.
    Large(Entry<'a>),
    End,
}

impl Db {
    pub fn begin_walk(&mut self, index: DbIndex, dialect: Dialect) {
        assert!(self.walk.is_none(), "one snapshot at a time");
        self.epoch = !self.epoch;
        let (pages, written) = (0..self.slab.page_limit(), Chunk::default());
        self.walk = Some(Box::new(Walk {
            index,
            dialect,
            pages,
            written,
            frozen: Vec::new(),
        }));
    }

    /// The database's number in the snapshot that is under way.
    pub fn walk_index(&self) -> Option<DbIndex> {
        self.walk.as_ref().map(|walk| walk.index)
    }

    /// The dialect of that snapshot.
    pub fn walk_dialect(&self) -> Option<Dialect> {
        self.walk.as_ref().map(|walk| walk.dialect)
    }

    pub fn is_unsaved(&self, entry: Entry) -> bool {
        entry.epoch() != self.epoch
    }

    /// Saves entries up to the end of a page, or until it has written `budget_bytes`.
    pub fn walk_on(&mut self, budget_bytes: usize) -> Stop<'_> {
        let Some(mut walk) = self.walk.take() else {
            return Stop::End;
        };
        let limit = walk.written.bytes.len() + budget_bytes;
        let page = walk.pages.clone().next();
        let left = page.and_then(|page| {
            let mut unsaved = self
                .page_entries(page)
                .filter(|&entry| self.is_unsaved(entry));
            unsaved.position(|entry| {
                let stops = is_large(entry) || walk.written.bytes.len() >= limit;
                if !stops {
                    walk.save(entry);
                }
                stops
            })
        });
        walk.pages.start += PageId::from(page.is_some() && left.is_none());
        self.walk = Some(walk);
        let Some(page) = page else { return Stop::End };
        let next = left.and_then(|_| {
            self.page_entries(page)
                .find(|&entry| self.is_unsaved(entry))
        });
        next.filter(|&entry| is_large(entry))
            .map_or(Stop::Budget, Stop::Large)
    }

    /// What has been saved since the last call.
    pub fn take_written(&mut self) -> Option<Chunk> {
        let written = std::mem::take(&mut self.walk.as_mut()?.written);
        (!written.bytes.is_empty()).then_some(written)
    }

    /// The large values that have been saved since the last call.
    pub fn take_frozen(&mut self) -> Vec<FrozenKey> {
        let frozen = self.walk.as_mut().map(|walk| &mut walk.frozen);
        frozen.map(std::mem::take).unwrap_or_default()
    }

    /// Call it after [`Stop::End`], once all that was saved has been taken.
    pub fn end_walk(&mut self) {
        self.walk = None;
    }
}

pub(super) fn is_large(entry: Entry) -> bool {
    matches!(entry.value(), ValueRef::Value(value) if value.contents().heap_bytes() > LARGE_BYTES)
}
