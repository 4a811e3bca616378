//! Pages for a database's segments, which become huge pages once there are enough. On the general
//! heap nearly every lookup would miss the processor's address translation cache, and each size that
//! the segments have outgrown would leave resident blocks behind.
//!
//! Segments of one size stand in a row with no gap: when one leaves, the last takes its place. A
//! table's segments all grow at about the same time, so gaps would otherwise double its memory.
//!
//! A segment's slots can also be shared with a frozen copy. A lookup reads them through the same
//! pointer wherever they are, and only a change asks whether it must copy them first.

use std::ops::{Deref, DerefMut, RangeInclusive};
use std::ptr::NonNull;
use std::sync::Arc;

use hashbrown::HashMap;

use super::MAX_SLOTS;
use super::segment::{Segment, TableSlot};
use crate::pages::{PAGE_BYTES, PageId, PageSize, Pages, discard_range};

/// A large table has few segments of other sizes.
const HOUSED_SLOTS: RangeInclusive<usize> = MAX_SLOTS / 4..=MAX_SLOTS;
/// Up to this size, short of a huge page, an arena gives back even the unused end of a page.
const THRIFTY_BYTES: usize = 28 * PAGE_BYTES;
const ON_HEAP: u32 = u32::MAX;
const SHARED: u32 = ON_HEAP - 1;

/// A segment's slots: a boxed slice, a place in its table's arena that nothing else has, or a view
/// of slots that [`Segments::shared`] keeps alive.
#[derive(Debug)]
pub(super) struct Slots {
    start: NonNull<TableSlot>,
    len: u32,
    place: u32,
}

// SAFETY: it has sole use of its memory, as a box has, or else no one writes to it. An arena and the
// owners of shared slots move along with their table.
unsafe impl Send for Slots {}
// SAFETY: a shared reference only reads.
unsafe impl Sync for Slots {}

impl Slots {
    fn is_housed(&self) -> bool {
        self.place < SHARED
    }
}

impl From<Vec<TableSlot>> for Slots {
    fn from(slots: Vec<TableSlot>) -> Self {
        Self {
            len: u32::try_from(slots.len()).expect("a segment is small"),
            start: NonNull::from(Box::leak(slots.into_boxed_slice())).cast(),
            place: ON_HEAP,
        }
    }
}

impl Clone for Slots {
    fn clone(&self) -> Self {
        self.to_vec().into()
    }
}

impl Deref for Slots {
    type Target = [TableSlot];

    #[inline]
    fn deref(&self) -> &[TableSlot] {
        // SAFETY: `start` points to `len` slots, which are this value's own or do not change.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len as usize) }
    }
}

impl DerefMut for Slots {
    #[inline]
    fn deref_mut(&mut self) -> &mut [TableSlot] {
        debug_assert!(self.place != SHARED);
        // SAFETY: the slots are its own: `Segments::get_mut` hands out no view of shared ones.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len as usize) }
    }
}

impl Drop for Slots {
    fn drop(&mut self) {
        if self.place == ON_HEAP {
            // SAFETY: this is the box that `from` leaked.
            drop(unsafe { Box::from_raw(&raw mut **self) });
        }
    }
}

/// The segments of one size.
struct Row {
    size: usize,
    pages: Vec<PageId>,
    /// By place: the segment's index.
    tenants: Vec<u32>,
}

impl Row {
    fn per_page(&self) -> usize {
        PAGE_BYTES / (self.size * size_of::<TableSlot>())
    }

    /// Copies `slots` to `place`, and points them there.
    ///
    /// # Safety
    /// `place` has a page and no tenant, and `slots` are of this row's size.
    unsafe fn settle(&self, slots: &mut Slots, place: usize, memory: &Pages) {
        let page = memory.address(self.pages[place / self.per_page()]);
        // SAFETY: `per_page` segments fit the page, and no one else uses this one's part.
        let start = unsafe {
            let start = page
                .cast::<TableSlot>()
                .add(place % self.per_page() * self.size);
            start.copy_from_nonoverlapping(slots.start, self.size);
            start
        };
        let (len, place) = (slots.len, place as u32);
        *slots = Slots { start, len, place };
    }
}

/// A table's segments, by index, and the memory of those that are not on the heap.
#[derive(Default)]
pub(super) struct Segments {
    list: Vec<Segment>,
    arena: Option<Box<Arena>>,
    /// By address: the owner of the slots of each segment whose place is `SHARED`.
    shared: Option<Box<HashMap<usize, Arc<Slots>>>>,
}

struct Arena {
    memory: Pages,
    rows: Vec<Row>,
}

impl Clone for Segments {
    fn clone(&self) -> Self {
        let list = self.list.clone();
        Self {
            list,
            ..Self::default()
        }
    }
}

impl std::fmt::Debug for Segments {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.list.fmt(formatter)
    }
}

impl Deref for Segments {
    type Target = Vec<Segment>;

    #[inline]
    fn deref(&self) -> &Vec<Segment> {
        &self.list
    }
}

impl Segments {
    /// For changing its slots' contents. To replace a segment, use [`Self::set`].
    #[inline]
    pub fn get_mut(&mut self, index: usize) -> &mut Segment {
        if self.list[index].slots.place == SHARED {
            self.unshare(index);
        }
        &mut self.list[index]
    }

    /// The segment's slots as they are now. Those in an arena can move, so they are copied.
    pub fn share(&mut self, index: usize) -> Arc<Slots> {
        let slots = &mut self.list[index].slots;
        if slots.is_housed() {
            return Arc::new(slots.clone());
        }
        let (start, len, place) = (slots.start, slots.len, SHARED);
        let owners = self.shared.get_or_insert_default();
        let owner = owners.entry(start.addr().get());
        let share = || Arc::new(std::mem::replace(slots, Slots { start, len, place }));
        owner.or_insert_with(share).clone()
    }

    #[cold]
    fn unshare(&mut self, index: usize) {
        let view = std::mem::replace(&mut self.list[index].slots, Vec::new().into());
        self.list[index].slots = Arc::unwrap_or_clone(self.take_owner(view));
    }

    fn take_owner(&mut self, view: Slots) -> Arc<Slots> {
        let owners = self.shared.as_mut();
        let owner = owners.and_then(|owners| owners.remove(&view.start.addr().get()));
        self.shared.take_if(|owners| owners.is_empty());
        owner.expect("shared slots have an owner")
    }

    pub fn push(&mut self, segment: Segment) {
        if self.list.is_empty() {
            self.list.reserve_exact(1);
        }
        self.list.push(segment);
    }

    pub fn set(&mut self, index: usize, segment: Segment) {
        self.vacate(index);
        self.list[index] = segment;
    }

    /// The last segment takes its index.
    pub fn remove(&mut self, index: usize) {
        self.vacate(index);
        self.list.swap_remove(index);
        if let (Some(moved), Some(arena)) = (self.list.get(index), &mut self.arena)
            && moved.slots.is_housed()
        {
            row(&mut arena.rows, moved.size()).tenants[moved.slots.place as usize] = index as u32;
        }
    }

    pub fn shrink_to_fit(&mut self) {
        self.list.shrink_to_fit();
    }

    /// Moves a segment from the heap to the arena.
    pub fn house(&mut self, index: usize) {
        let slots = &mut self.list[index].slots;
        if slots.place != ON_HEAP || !HOUSED_SLOTS.contains(&slots.len()) {
            return;
        }
        let Arena { memory, rows } = &mut **self.arena.get_or_insert_with(|| {
            let (memory, rows) = (Pages::new(PageSize::Narrow), Vec::new());
            Box::new(Arena { memory, rows })
        });
        let row = row(rows, slots.len());
        let place = row.tenants.len();
        if place.is_multiple_of(row.per_page()) {
            let page = memory.take();
            memory.note_filled(page);
            row.pages.push(page);
        }
        row.tenants.push(index as u32);
        // SAFETY: the place is new, in the row of this size.
        unsafe { row.settle(slots, place, memory) };
    }

    /// Gives up the segment's place, if it has one, which leaves it with no slots.
    fn vacate(&mut self, index: usize) {
        let slots = std::mem::replace(&mut self.list[index].slots, Vec::new().into());
        if slots.place == SHARED {
            return drop(self.take_owner(slots));
        }
        let Some(arena) = self.arena.as_mut().filter(|_| slots.is_housed()) else {
            return;
        };
        let (row, place) = (row(&mut arena.rows, slots.len()), slots.place as usize);
        row.tenants.swap_remove(place);
        if let Some(&last) = row.tenants.get(place) {
            // SAFETY: the place has just been given up, and the last tenant is of the same row.
            unsafe { row.settle(&mut self.list[last as usize].slots, place, &arena.memory) };
        }
        if row.tenants.len().is_multiple_of(row.per_page()) {
            let page = row.pages.pop().expect("the last tenant had a page");
            arena.memory.give_back(page);
            arena.memory.release_spare(1);
        } else if arena.memory.held_bytes() <= THRIFTY_BYTES {
            let used_bytes = row.tenants.len() % row.per_page() * row.size * size_of::<TableSlot>();
            let page = arena.memory.address(row.pages[row.pages.len() - 1]);
            // SAFETY: the row's last tenant ends there, so the rest of its page is unused.
            unsafe { discard_range(page.add(used_bytes).as_ptr(), PAGE_BYTES - used_bytes) };
        }
        if arena.rows.iter().all(|row| row.tenants.is_empty()) {
            self.arena = None;
        }
    }

    #[cfg(test)]
    pub fn has_arena(&self) -> bool {
        self.arena.is_some()
    }
}

fn row(rows: &mut Vec<Row>, size: usize) -> &mut Row {
    match rows.iter().position(|row| row.size == size) {
        Some(found) => &mut rows[found],
        None => rows.push_mut(Row {
            size,
            pages: Vec::new(),
            tenants: Vec::new(),
        }),
    }
}
