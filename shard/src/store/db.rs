//! One database: a table whose handles are the addresses of records in a slab.
//!
//! The invariant behind every `unsafe` block here: the table's handles and the slab's cells in use
//! are the same set of live records, the forecast names only those, and only `&mut Db` changes or
//! frees one.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::NonNull;

use super::forecast::{self, Forecast};
use super::key_ref::KeyRef;
use super::record::{Entry, Record};
use super::slab::Slab;
use super::slots::SlotIndex;
use super::victims::Victims;
use super::walk::Walk;
use crate::pages::PageId;
use crate::stored::Stored;
use crate::table::{Handle, Table};
use crate::value::{Element, Schedule, Value};
use crate::{KeyHash, Router, UnixMillis};

/// Pages returned to the kernel in one slice of tidying.
const RELEASE_SLICE: usize = 16;
/// About how many entries one slice of tidying moves.
const COMPACTION_SLICE: usize = 1024;
/// Copying this much takes about as long as the rest of moving an entry.
const BYTES_PER_MOVE: usize = 1024;

#[derive(Debug, Clone, Copy)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub hash: KeyHash,
}

pub struct Db {
    pub(super) table: Table,
    forecast: Forecast,
    pub(super) slab: Slab,
    pub(super) router: Router,
    /// What entries own outside their cells.
    pub(super) heap_bytes: usize,
    heap_owners: usize,
    volatile_len: usize,
    deadline_sum: i128,
    /// The keys of the hashes that have field deadlines, each with its earliest.
    timed_hashes: Schedule,
    pub(super) victims: Victims,
    pub(super) slots: Option<Box<SlotIndex>>,
    /// A copy of the flat value that was read last.
    pub(super) reading: Option<Value>,
    pub(super) epoch: bool,
    pub(super) walk: Option<Box<Walk>>,
    /// Reading an entry writes to its header, so no two threads may share a database.
    headers: PhantomData<Cell<()>>,
}

impl Db {
    pub fn new(router: Router) -> Self {
        Self {
            table: Table::for_database(),
            forecast: Forecast::default(),
            slab: Slab::default(),
            router,
            heap_bytes: 0,
            heap_owners: 0,
            volatile_len: 0,
            deadline_sum: 0,
            timed_hashes: Schedule::default(),
            victims: Victims::default(),
            slots: router.goes_by_slot().then(|| SlotIndex::new(router).into()),
            reading: None,
            epoch: false,
            walk: None,
            headers: PhantomData,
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

    /// How many hashes have a field with a deadline.
    pub fn timed_hash_len(&self) -> usize {
        self.timed_hashes.len()
    }

    pub fn used_bytes(&self) -> usize {
        let indexes = self.victims.heap_bytes()
            + self.timed_hashes.heap_bytes()
            + self.slots.as_ref().map_or(0, |slots| slots.heap_bytes);
        self.table.heap_bytes() + indexes + self.entry_bytes()
    }

    /// What a key takes, on average.
    pub fn mean_bytes(&self) -> usize {
        self.used_bytes() / self.len().max(1)
    }

    /// What its pages take besides.
    pub fn slack_bytes(&self) -> usize {
        self.slab.slack_bytes()
    }

    pub fn entry_bytes(&self) -> usize {
        self.slab.used_bytes() + self.heap_bytes
    }

    /// `handle` must come from the table or the forecast.
    #[inline]
    fn entry(&self, handle: Handle) -> Entry<'_> {
        // SAFETY: both hold live records, which cannot change while `self` is borrowed.
        unsafe { Record::from_handle(handle).entry() }
    }

    /// Takes a key's parts rather than a [`Key`], which its caller would have to put in memory.
    #[inline(never)]
    fn find(&self, bytes: &[u8], hash: KeyHash) -> Option<Handle> {
        self.table
            .find(hash.0, |handle| self.entry(handle).has_key(bytes))
    }

    /// The entry, whether or not its deadline has passed.
    #[inline]
    pub fn get(&self, key: Key) -> Option<Entry<'_>> {
        self.find(key.bytes, key.hash)
            .map(|handle| self.entry(handle))
    }

    /// Whether the next entry in the forecast is this key's, and nothing of it has expired.
    #[inline(always)]
    pub fn expects(&self, key: &[u8], now: UnixMillis) -> bool {
        let entry = self.forecast.peek().map(|handle| self.entry(handle));
        entry.is_some_and(|entry| {
            entry.has_key(key) && !entry.is_expired(now) && !entry.has_due_fields(now)
        })
    }

    /// See [`Self::expects`].
    #[inline(always)]
    pub fn take_expected(&mut self) -> Option<Entry<'_>> {
        self.forecast.take().map(|handle| self.entry(handle))
    }

    #[inline(always)]
    pub fn key_ref<'a>(&'a mut self, key: Key<'a>) -> KeyRef<'a> {
        let foreseen = self.forecast.take();
        let handle = foreseen
            .filter(|&handle| self.entry(handle).has_key(key.bytes))
            .or_else(|| self.find(key.bytes, key.hash));
        KeyRef::new(self, key, handle.map(Record::from_handle))
    }

    #[inline]
    pub fn prefetch_slots(&self, hash: KeyHash) {
        self.table.prefetch(hash.0);
    }

    pub(super) fn prefetch_entries(&self, hashes: impl Iterator<Item = KeyHash>) {
        prefetch_entries(&self.table, hashes, drop);
    }

    /// Starts loading the entries of these keys, and expects calls of [`Self::key_ref`] for them next.
    #[inline]
    pub fn foresee(&mut self, hashes: impl Iterator<Item = KeyHash>) {
        self.forecast.clear();
        let hashes = hashes.take(forecast::MAX_KEYS);
        prefetch_entries(&self.table, hashes, |handle| self.forecast.push(handle));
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
        let cells = self.cells(page, first);
        // SAFETY: cells in use are live records, which cannot change while `self` is borrowed.
        cells.map(|(place, cell)| (place, unsafe { Record(cell).entry() }))
    }

    fn cells(&self, page: PageId, first: usize) -> impl Iterator<Item = (usize, NonNull<u8>)> {
        // SAFETY: cells in use are live records, each in a cell of its class.
        unsafe {
            self.slab
                .cells(page, first, |cell| Record(cell).entry().class())
        }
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

    pub fn has_hashes_due(&self, now: UnixMillis) -> bool {
        self.timed_hashes
            .earliest()
            .is_some_and(|deadline| deadline < now)
    }

    /// The keys of the hashes that have fields to expire or to free, most overdue first.
    pub fn hashes_due(&self, now: UnixMillis) -> impl Iterator<Item = Element<'_>> {
        let due = self
            .timed_hashes
            .range(0..self.timed_hashes.count_before(now));
        due.map(|(key, _)| key)
    }

    /// Notes a hash's new [`Entry::field_deadline`].
    #[cold]
    pub(super) fn reschedule(&mut self, key: &[u8], field_deadline: Option<UnixMillis>) {
        match field_deadline {
            // The hash of any one key is as secret as the router's seed.
            Some(deadline) => self.timed_hashes.set(key, deadline, self.hash(b"").0),
            None => _ = self.timed_hashes.remove(key),
        }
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
            // Or the next cells would move into this page, all of which is resident.
            self.slab.release_spare(1);
        }
        self.slab.release_spare(RELEASE_SLICE) || work >= COMPACTION_SLICE
    }

    /// Returns how many entries it moved, counting large ones as several.
    fn evacuate(&mut self, page: PageId) -> usize {
        self.forecast.clear();
        self.page_entries(page)
            .for_each(|entry| self.prefetch_slots(self.hash(entry.key())));
        let cells: Vec<_> = self.cells(page, 0).collect();
        let mut work = 0;
        for &(_, cell) in &cells {
            // SAFETY: the record is live until the bitwise copy takes its place in the table, and
            // ownership of its heap parts with it. The new cell is of the same class.
            unsafe {
                let entry = Record(cell).entry();
                work += entry.class().cell_bytes().div_ceil(BYTES_PER_MOVE);
                let moved = self.slab.allocate(entry.class());
                moved.copy_from_nonoverlapping(cell, entry.class().cell_bytes());
                if let Some(deadline) = entry.deadline() {
                    self.slab.note_deadline(moved, deadline);
                }
                let hash = self.router.hash(entry.key()).0;
                self.table
                    .replace(hash, Record(cell).handle(), Record(moved).handle());
                self.slab.free(cell, entry.class());
            }
        }
        work
    }

    /// Writes and counts a record, which the caller must enter in the table.
    pub(super) fn create(&mut self, key: &[u8], stored: Stored) -> Record {
        // SAFETY: the slab's cells are unused, aligned and of the class asked for.
        let record =
            unsafe { Record::write(key, stored, self.epoch, |class| self.slab.allocate(class)) };
        // SAFETY: just written.
        let entry = unsafe { record.entry() };
        if entry.owns_heap() {
            self.heap_bytes += entry.heap_bytes();
            self.heap_owners += 1;
            if let Some(deadline) = entry.field_deadline() {
                self.reschedule(key, Some(deadline));
            }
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
    pub(super) unsafe fn destroy(&mut self, record: Record) -> Option<Value> {
        self.forecast.clear();
        // SAFETY: as the caller promised.
        unsafe {
            let entry = record.entry();
            if entry.owns_heap() {
                self.heap_bytes = self.heap_bytes.saturating_sub(entry.heap_bytes());
                self.heap_owners -= 1;
                if entry.field_deadline().is_some() {
                    self.reschedule(entry.key(), None);
                }
            }
            if let Some(deadline) = entry.deadline() {
                self.volatile_len -= 1;
                self.deadline_sum -= i128::from(deadline);
            }
            let class = entry.class();
            let value = record.dismantle();
            self.slab.free(record.0, class);
            value
        }
    }

    #[inline]
    pub(super) fn deadline_moved(&mut self, record: Record, old: UnixMillis, new: UnixMillis) {
        self.deadline_sum += i128::from(new) - i128::from(old);
        if new < old {
            self.slab.note_deadline(record.0, new);
        }
    }
}

#[inline]
fn prefetch_entries(
    table: &Table,
    hashes: impl Iterator<Item = KeyHash>,
    mut found: impl FnMut(Option<Handle>),
) {
    table.first_candidates(hashes.map(|hash| hash.0), |handle| {
        if let Some(handle) = handle {
            Record::from_handle(handle).prefetch();
        }
        found(handle);
    });
}

impl Drop for Db {
    fn drop(&mut self) {
        if self.heap_owners > 0 {
            for (_, cell) in (0..self.slab.page_limit()).flat_map(|page| self.cells(page, 0)) {
                // SAFETY: each live record is visited once, and the slab goes next.
                drop(unsafe { Record(cell).dismantle() });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;
    use crate::stored::Access;

    #[test]
    fn a_foreseen_entry_is_not_found_once_it_is_gone() {
        let mut db = Db::new(Router::new(7, 1));
        let (bytes, hash) = (&b"key"[..], db.hash(b"key"));
        db.key_ref(Key { bytes, hash }).put(Stored {
            payload: b"value"[..].into(),
            deadline: None,
            access: Access::at(0),
        });
        db.foresee([hash, hash].into_iter());
        assert!(db.key_ref(Key { bytes, hash }).take().is_some());
        assert_eq!(db.forecast.take(), None);
        assert!(db.key_ref(Key { bytes, hash }).entry().is_none());
    }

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
            if step % 5 == 0 {
                // Often right about the first key, and then naming entries that change or go.
                let guesses = [number, rng.usize(..8000), number, number];
                db.foresee(
                    guesses
                        .iter()
                        .map(|guess| router.hash(guess.to_string().as_bytes())),
                );
            }
            let mut place = db.key_ref(Key {
                bytes: &bytes,
                hash: router.hash(&bytes),
            });
            let deadline = rng.bool().then(|| rng.i64(1..1000));
            let removal_odds = if step < 30_000 { 1 } else { 8 };
            match rng.u8(..10) {
                roll if roll < removal_odds => {
                    assert_eq!(place.take().is_some(), model.remove(&bytes).is_some());
                }
                9 => {
                    place.set_deadline(deadline);
                    model.entry(bytes).and_modify(|(_, old)| *old = deadline);
                }
                _ => {
                    let value = vec![rng.u8(..); [0, 200, 201, 5000, 17_000][rng.usize(..5)]];
                    place.put(Stored {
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
            db.key_ref(Key {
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
