//! One database: a table whose handles are the addresses of records in a slab.
//!
//! The invariant behind every `unsafe` block here: the table's handles and the slab's cells in use
//! are the same set of live records, and only `&mut Db` changes or frees one.

use super::pages::PageId;
use super::record::{Entry, Payload, Record, Stored, ValueRef};
use super::slab::Slab;
use super::victims::Victims;
use super::walk::{LARGE_BYTES, Walk, is_large};
use crate::table::{Handle, Table, prefetch};
use crate::value::Value;
use crate::{KeyHash, Router, UnixMillis};

/// Pages returned to the kernel in one slice of tidying.
const RELEASE_SLICE: usize = 16;
/// About how many entries one slice of tidying moves.
const COMPACTION_SLICE: usize = 1024;

#[derive(Debug, Clone, Copy)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: KeyHash,
}

pub struct Db {
    table: Table,
    pub(super) slab: Slab,
    router: Router,
    /// What entries own outside their cells.
    heap_bytes: usize,
    heap_owners: usize,
    volatile_len: usize,
    deadline_sum: i128,
    pub(super) victims: Victims,
    pub(super) epoch: bool,
    pub(super) walk: Option<Box<Walk>>,
}

impl Db {
    pub fn new(router: Router) -> Self {
        Self {
            table: Table::default(),
            slab: Slab::default(),
            router,
            heap_bytes: 0,
            heap_owners: 0,
            volatile_len: 0,
            deadline_sum: 0,
            victims: Victims::default(),
            epoch: false,
            walk: None,
        }
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// How many entries have a deadline.
    pub fn volatile_len(&self) -> usize {
        self.volatile_len
    }

    pub fn deadline_sum(&self) -> i128 {
        self.deadline_sum
    }

    pub fn used_bytes(&self) -> usize {
        self.table.heap_bytes() + self.victims.heap_bytes() + self.entry_bytes()
    }

    pub fn entry_bytes(&self) -> usize {
        self.slab.used_bytes() + self.heap_bytes
    }

    /// `handle` must come from the table.
    #[inline]
    fn entry(&self, handle: Handle) -> Entry<'_> {
        // SAFETY: the table holds live records, which cannot change while `self` is borrowed.
        unsafe { Record::from_handle(handle).entry() }
    }

    #[inline]
    fn find(&self, key: Key) -> Option<Handle> {
        self.table
            .find(key.hash.0, |handle| self.entry(handle).key() == key.bytes)
    }

    /// The entry, whether or not its deadline has passed.
    #[inline]
    pub fn get(&self, key: Key) -> Option<Entry<'_>> {
        self.find(key).map(|handle| self.entry(handle))
    }

    /// An entry that may have this hash, and that a snapshot has yet to save at length.
    #[inline]
    pub fn large_unsaved(&self, hash: KeyHash) -> Option<Entry<'_>> {
        if self.heap_bytes <= LARGE_BYTES {
            return None;
        }
        let wanted = |entry| self.is_unsaved(entry) && is_large(entry);
        let handle = self.table.find(hash.0, |handle| wanted(self.entry(handle)));
        handle.map(|handle| self.entry(handle))
    }

    #[inline]
    pub fn slot<'a>(&'a mut self, key: Key<'a>) -> Slot<'a> {
        let record = self.find(key).map(Record::from_handle);
        Slot {
            db: self,
            key,
            record,
        }
    }

    #[inline]
    pub fn prefetch_slots(&self, hash: KeyHash) {
        self.table.prefetch(hash.0);
    }

    /// Worth calling once [`Self::prefetch_slots`] has had time to finish.
    #[inline]
    pub fn prefetch_entry(&self, hash: KeyHash) {
        if let Some(handle) = self.table.find(hash.0, |_| true) {
            let start = Record::from_handle(handle).0.as_ptr();
            prefetch(start);
            prefetch(start.wrapping_add(55));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Entry<'_>> {
        (0..self.slab.page_limit()).flat_map(|page| self.page_entries(page))
    }

    /// See [`Table::scan`].
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Entry<'a>)) -> u64 {
        self.table
            .scan(cursor, count, |handle| visit(self.entry(handle)))
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<Entry<'_>> {
        self.table.random(rng).map(|handle| self.entry(handle))
    }

    pub fn page_entries(&self, page: PageId) -> impl Iterator<Item = Entry<'_>> {
        self.page_entries_from(page, 0).map(|(_, entry)| entry)
    }

    /// Each with its place in the page.
    pub(super) fn page_entries_from(
        &self,
        page: PageId,
        first: usize,
    ) -> impl Iterator<Item = (usize, Entry<'_>)> {
        let cells = self.slab.cells(page, first);
        // SAFETY: cells in use are live records, which cannot change while `self` is borrowed.
        cells.map(|(place, cell)| (place, unsafe { Record(cell).entry() }))
    }

    pub(super) fn hash(&self, key: &[u8]) -> KeyHash {
        self.router.hash(key)
    }

    pub(super) fn by_hash(&self, hash: KeyHash) -> Option<Entry<'_>> {
        let found = self
            .table
            .find(hash.0, |handle| self.hash(self.entry(handle).key()) == hash);
        found.map(|handle| self.entry(handle))
    }

    /// No entry's deadline is earlier.
    pub fn earliest_deadline(&self) -> Option<UnixMillis> {
        self.slab
            .pages_by_deadline()
            .next()
            .map(|(deadline, _)| deadline)
    }

    /// Pages that may hold an expired entry, most overdue first.
    pub fn pages_due(&self, now: UnixMillis) -> impl Iterator<Item = PageId> + '_ {
        let pages = self.slab.pages_by_deadline();
        pages
            .take_while(move |&(deadline, _)| deadline < now)
            .map(|(_, page)| page)
    }

    /// Moves a page in the deadline index to the earliest deadline that it really holds.
    pub fn reindex(&mut self, page: PageId) {
        let earliest = self.page_entries(page).filter_map(Entry::deadline).min();
        self.slab.set_earliest_deadline(page, earliest);
    }

    /// One slice of giving memory back: empties sparse pages, and releases free ones. Returns
    /// whether there is more to do.
    pub fn tidy(&mut self) -> bool {
        let mut work = 0;
        while work < COMPACTION_SLICE
            && self.walk.is_none()
            && let Some(page) = self.slab.start_evacuation()
        {
            work += self.evacuate(page) + COMPACTION_SLICE / RELEASE_SLICE;
        }
        self.slab.release_spare(RELEASE_SLICE) || work >= COMPACTION_SLICE
    }

    /// Returns how many entries it moved.
    fn evacuate(&mut self, page: PageId) -> usize {
        self.page_entries(page)
            .for_each(|entry| self.prefetch_slots(self.hash(entry.key())));
        let cells: Vec<_> = self.slab.cells(page, 0).collect();
        for &(_, cell) in &cells {
            // SAFETY: the record is live until the bitwise copy takes its place in the table, and
            // ownership of its heap parts with it. The new cell is of the same class.
            unsafe {
                let entry = Record(cell).entry();
                let moved = self.slab.allocate(entry.class());
                moved.copy_from_nonoverlapping(cell, entry.class().cell_bytes());
                if let Some(deadline) = entry.deadline() {
                    self.slab.note_deadline(moved, deadline);
                }
                let hash = self.router.hash(entry.key()).0;
                self.table
                    .replace(hash, Record(cell).handle(), Record(moved).handle());
                self.slab.free(cell);
            }
        }
        cells.len()
    }

    /// Writes and counts a record, which the caller must enter in the table.
    fn create(&mut self, key: &[u8], stored: Stored) -> Record {
        // SAFETY: the slab's cells are unused, aligned and of the class asked for.
        let record =
            unsafe { Record::write(key, stored, self.epoch, |class| self.slab.allocate(class)) };
        // SAFETY: just written.
        let entry = unsafe { record.entry() };
        if entry.owns_heap() {
            self.heap_bytes += entry.heap_bytes();
            self.heap_owners += 1;
        }
        if let Some(deadline) = entry.deadline() {
            self.volatile_len += 1;
            self.deadline_sum += i128::from(deadline);
            self.slab.note_deadline(record.0, deadline);
        }
        record
    }

    /// # Safety
    /// The record is live, and is out of the table or about to be replaced there unread.
    unsafe fn destroy(&mut self, record: Record) -> Option<Value> {
        // SAFETY: as the caller promised.
        unsafe {
            let entry = record.entry();
            if entry.owns_heap() {
                self.heap_bytes = self.heap_bytes.saturating_sub(entry.heap_bytes());
                self.heap_owners -= 1;
            }
            if let Some(deadline) = entry.deadline() {
                self.volatile_len -= 1;
                self.deadline_sum -= i128::from(deadline);
            }
            let value = record.dismantle();
            self.slab.free(record.0);
            value
        }
    }

    #[inline]
    fn deadline_moved(&mut self, record: Record, old: UnixMillis, new: UnixMillis) {
        self.deadline_sum += i128::from(new) - i128::from(old);
        if new < old {
            self.slab.note_deadline(record.0, new);
        }
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        if self.heap_owners > 0 {
            for (_, cell) in (0..self.slab.page_limit()).flat_map(|page| self.slab.cells(page, 0)) {
                // SAFETY: each live record is visited once, and the slab goes next.
                drop(unsafe { Record(cell).dismantle() });
            }
        }
    }
}

/// A key's place in a database, whether or not an entry fills it.
pub struct Slot<'a> {
    db: &'a mut Db,
    key: Key<'a>,
    record: Option<Record>,
}

impl<'a> Slot<'a> {
    #[inline]
    pub fn key(&self) -> Key<'a> {
        self.key
    }

    #[inline]
    pub fn entry(&self) -> Option<Entry<'_>> {
        // SAFETY: the record is live, and changing it takes `&mut self`.
        self.record.map(|record| unsafe { record.entry() })
    }

    #[inline]
    pub fn into_entry(self) -> Option<Entry<'a>> {
        // SAFETY: the record is live, and the database stays borrowed for `'a`.
        self.record.map(|record| unsafe { record.entry() })
    }

    /// Tells eviction of a new key. Returns whether it was evicted not long ago.
    pub fn admit(&mut self) -> bool {
        self.db.victims.admit(self.key.hash, self.db.table.len())
    }

    /// Must precede every change: a snapshot may still need the entry as it is.
    #[inline]
    pub fn preserve(&mut self) {
        if self.db.walk.is_some() {
            self.save_if_unsaved();
        }
    }

    #[cold]
    fn save_if_unsaved(&mut self) {
        let mut walk = self.db.walk.take();
        if let (Some(walk), Some(entry)) = (&mut walk, self.entry())
            && self.db.is_unsaved(entry)
        {
            walk.save(entry);
        }
        self.db.walk = walk;
    }

    /// `None` for a string stored as bytes. Report a change of size with [`Self::resized`].
    #[inline]
    pub fn value_mut(&mut self) -> Option<&mut Value> {
        // SAFETY: the record is live, and `&mut self` excludes every other reference to it.
        self.record.and_then(|record| unsafe { record.value_mut() })
    }

    #[inline]
    pub fn resized(&mut self, old_heap_bytes: usize, new_heap_bytes: usize) {
        self.db.heap_bytes = (self.db.heap_bytes + new_heap_bytes).saturating_sub(old_heap_bytes);
    }

    /// Fills the slot, and returns the value that it displaced unless that was mere bytes.
    #[inline]
    pub fn put(&mut self, stored: Stored) -> Option<Value> {
        if let (Some(record), Payload::Bytes(string)) = (self.record, &stored.payload) {
            let old_deadline = self.entry()?.deadline();
            // SAFETY: the record is live, and `&mut self` excludes every other reference to it.
            if unsafe { record.overwrite(string, stored.deadline) } {
                self.entry()?.set_access(stored.access);
                if let (Some(old), Some(new)) = (old_deadline, stored.deadline) {
                    self.db.deadline_moved(record, old, new);
                }
                return None;
            }
        }
        self.put_in_new_cell(stored)
    }

    fn put_in_new_cell(&mut self, stored: Stored) -> Option<Value> {
        let new = self.db.create(self.key.bytes, stored);
        let (hash, router) = (self.key.hash.0, self.db.router);
        let Some(old) = self.record.replace(new) else {
            // SAFETY: the table asks only about handles that it holds, which are live records.
            let key_of = |handle| unsafe { Record::from_handle(handle).entry() }.key();
            self.db
                .table
                .insert(hash, new.handle(), |handle| router.hash(key_of(handle)).0);
            return None;
        };
        self.db.table.replace(hash, old.handle(), new.handle());
        // SAFETY: the old record has just left the table.
        unsafe { self.db.destroy(old) }
    }

    /// Empties the slot, and returns its value unless that was mere bytes.
    pub fn remove(&mut self) -> Option<Value> {
        let record = self.record.take()?;
        self.db
            .table
            .remove(self.key.hash.0, |handle| handle == record.handle());
        // SAFETY: the record has just left the table.
        unsafe { self.db.destroy(record) }
    }

    /// Empties the slot, and returns all that it held.
    pub fn take(&mut self) -> Option<Stored<'static>> {
        let entry = self.entry()?;
        let (deadline, access) = (entry.deadline(), entry.access());
        let copy = matches!(entry.value(), ValueRef::Bytes(_)).then(|| entry.to_payload());
        let payload = self.remove().map(Payload::Value).or(copy)?;
        Some(Stored {
            payload,
            deadline,
            access,
        })
    }

    pub fn set_deadline(&mut self, deadline: Option<UnixMillis>) {
        match (
            self.record,
            self.entry().and_then(Entry::deadline),
            deadline,
        ) {
            (Some(record), Some(old), Some(new)) => {
                // SAFETY: the record is live and has a deadline; `&mut self` excludes other references.
                unsafe { record.overwrite_deadline(new) };
                self.db.deadline_moved(record, old, new);
            }
            _ => {
                if let Some(stored) = self.take() {
                    self.put(Stored { deadline, ..stored });
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::store::Access;

    #[test]
    fn random_changes_and_compaction_agree_with_a_map() {
        let router = Router::new(7, 1);
        let mut rng = fastrand::Rng::with_seed(1);
        let mut db = Db::new(router);
        let mut model = HashMap::<Vec<u8>, (Vec<u8>, Option<UnixMillis>)>::new();
        for step in 0..60_000 {
            let number = rng.usize(..8000);
            let bytes = number
                .to_string()
                .repeat(if number.is_multiple_of(100) { 300 } else { 1 })
                .into_bytes();
            let mut slot = db.slot(Key {
                bytes: &bytes,
                hash: router.hash(&bytes),
            });
            let deadline = rng.bool().then(|| rng.i64(1..1000));
            let removal_odds = if step < 30_000 { 1 } else { 8 };
            match rng.u8(..10) {
                roll if roll < removal_odds => {
                    assert_eq!(slot.take().is_some(), model.remove(&bytes).is_some());
                }
                9 => {
                    slot.set_deadline(deadline);
                    model.entry(bytes).and_modify(|(_, old)| *old = deadline);
                }
                _ => {
                    let value = vec![rng.u8(..); [0, 200, 201, 5000, 17_000][rng.usize(..5)]];
                    slot.put(Stored {
                        payload: value[..].into(),
                        deadline,
                        access: Access::at(0),
                    });
                    model.insert(bytes, (value, deadline));
                }
            }
            while step % 1000 == 0 && db.tidy() {}
        }
        assert_eq!((db.len(), db.iter().count()), (model.len(), model.len()));
        for (bytes, (value, deadline)) in &model {
            let entry = db
                .get(Key {
                    bytes,
                    hash: router.hash(bytes),
                })
                .unwrap();
            assert_eq!(
                (entry.string().unwrap(), entry.deadline()),
                (&value[..], *deadline)
            );
        }
        let expired = |entry: &Entry| entry.is_expired(500);
        let due = db.pages_due(500).flat_map(|page| db.page_entries(page));
        assert_eq!(
            due.filter(expired).count(),
            db.iter().filter(expired).count()
        );
        for bytes in model.keys() {
            db.slot(Key {
                bytes,
                hash: router.hash(bytes),
            })
            .remove();
        }
        assert_eq!(
            (db.slab.used_bytes(), db.heap_bytes, db.deadline_sum),
            (0, 0, 0)
        );
    }
}
