//! One segment of the table: slots sorted by tag, with gaps.
//!
//! A tag's home is its proportional place in the segment. A slot sits at or after its home with no
//! gap between, and slots stay sorted, so a search stops at the first greater tag, hit or miss.

use super::arena::Slots;
use super::{HANDLE_BITS, Handle, MAX_SLOTS, TAG_BITS, prefetch};
use crate::pages::PAGE_BYTES;

/// Sorts after every slot. The last slot is always empty, which ends every search.
const EMPTY: u64 = u64::MAX;
const MIN_SLOTS: usize = 8;
/// A search nearly always ends within this many slots of its home.
const WINDOW: usize = 6;

pub(super) type TableSlot = u64;

/// Where a table's segments are to lie, which decides their sizes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Housing {
    #[default]
    Heap,
    Arena,
}

impl Housing {
    fn size_after(self, size: usize) -> usize {
        const PAGE_SLOTS: usize = PAGE_BYTES / size_of::<TableSlot>();
        /// Each divides a page with next to nothing left over.
        const ARENA_SIZES: [usize; 4] =
            [PAGE_SLOTS / 13, PAGE_SLOTS / 11, PAGE_SLOTS / 9, MAX_SLOTS];
        let in_arena = ARENA_SIZES.into_iter().find(|&next| next > size);
        match (self, in_arena) {
            // It starts on the heap, where each size that it passes through stays resident.
            (Housing::Arena, Some(next)) => next.min(2 * size),
            // Four sizes to a doubling: the allocator's own steps, so none of a block is wasted.
            _ => size + (1 << (size.ilog2() - 2)),
        }
    }
}

#[inline]
pub(super) fn slot(tag: u64, handle: Handle) -> TableSlot {
    debug_assert!(handle < (1 << HANDLE_BITS) - 1);
    tag << HANDLE_BITS | handle
}

#[inline]
pub(super) fn tag_of(slot: TableSlot) -> u64 {
    slot >> HANDLE_BITS
}

#[inline]
pub(super) fn handle_of(slot: TableSlot) -> Handle {
    slot & ((1 << HANDLE_BITS) - 1)
}

#[derive(Debug, Clone)]
pub(super) struct Segment {
    pub slots: Slots,
    /// How many slots can be a home; the rest take the overflow.
    homes: u32,
    len: u32,
    /// The segment holds the hashes that start with the `depth` bits of `prefix`.
    pub prefix: u32,
    pub depth: u8,
}

impl Segment {
    /// Lays out `sorted` in the smallest size that leaves room to grow.
    ///
    /// The number of homes follows from the number of slots alone. Tags can crowd the high end,
    /// as when entries are deleted in scan order, and then only the overflow grows: spreading
    /// them out would take as many homes as the table had at its largest.
    pub fn new(prefix: u32, depth: u8, sorted: &[TableSlot], housing: Housing) -> Self {
        let homes = |size: usize| size - (size / 8).clamp(2, 24);
        let mut size = MIN_SLOTS;
        while sorted.len() * 5 > homes(size) * 4 {
            size = housing.size_after(size);
        }
        let mut segment = Self {
            slots: vec![EMPTY; size].into(),
            homes: homes(size) as u32,
            len: sorted.len() as u32,
            prefix,
            depth,
        };
        while !segment.fill(sorted) {
            segment.slots = vec![EMPTY; housing.size_after(segment.size())].into();
        }
        segment
    }

    fn fill(&mut self, sorted: &[TableSlot]) -> bool {
        let mut next = 0;
        for &slot in sorted {
            let at = next.max(self.home(tag_of(slot)));
            if at + 1 == self.slots.len() {
                return false;
            }
            self.slots[at] = slot;
            next = at + 1;
        }
        true
    }

    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn size(&self) -> usize {
        self.slots.len()
    }

    pub fn is_sparse(&self) -> bool {
        self.size() > MIN_SLOTS && self.len() * 5 < self.homes as usize * 2
    }

    /// The bits of `hash` that follow this segment's prefix.
    #[inline]
    pub fn tag(&self, hash: u64) -> u64 {
        (hash << self.depth) >> HANDLE_BITS
    }

    #[inline]
    fn home(&self, tag: u64) -> usize {
        ((tag * u64::from(self.homes)) >> TAG_BITS) as usize
    }

    /// Starts loading what a search for `tag` reads first.
    #[inline]
    pub fn prefetch(&self, tag: u64) {
        let home = self.slots.as_ptr().wrapping_add(self.home(tag));
        prefetch(home);
        prefetch(home.wrapping_add(WINDOW - 1));
    }

    /// The first place whose slot is empty or has at least `tag`.
    #[inline]
    fn lower_bound(&self, tag: u64) -> usize {
        let floor = tag << HANDLE_BITS;
        let mut at = self.home(tag);
        // Counting, unlike searching, has no branch to mispredict.
        while let Some(window) = self.slots.get(at..at + WINDOW) {
            let passed = window.iter().filter(|&&slot| slot < floor).count();
            at += passed;
            if passed < window.len() {
                return at;
            }
        }
        while self.slots[at] < floor {
            at += 1;
        }
        at
    }

    #[inline]
    pub fn find(
        &self,
        tag: u64,
        mut accept: impl FnMut(Handle) -> bool,
    ) -> Option<(usize, Handle)> {
        let mut at = self.lower_bound(tag);
        loop {
            let slot = self.slots[at];
            if tag_of(slot) != tag || slot == EMPTY {
                return None;
            }
            if accept(handle_of(slot)) {
                return Some((at, handle_of(slot)));
            }
            at += 1;
        }
    }

    /// Returns false, having changed nothing, when the segment must grow first.
    pub fn insert(&mut self, slot: TableSlot) -> bool {
        if (self.len() + 1) * 8 > self.homes as usize * 7 {
            return false;
        }
        let at = self.lower_bound(tag_of(slot));
        let mut gap = at;
        while self.slots[gap] != EMPTY {
            gap += 1;
        }
        if gap + 1 == self.slots.len() {
            return false;
        }
        self.slots.copy_within(at..gap, at + 1);
        self.slots[at] = slot;
        self.len += 1;
        true
    }

    pub fn remove(&mut self, mut at: usize) {
        loop {
            let next = self.slots[at + 1];
            if next == EMPTY || self.home(tag_of(next)) > at {
                break;
            }
            self.slots[at] = next;
            at += 1;
        }
        self.slots[at] = EMPTY;
        self.len -= 1;
    }

    pub fn replace(&mut self, at: usize, handle: Handle) {
        self.slots[at] = slot(tag_of(self.slots[at]), handle);
    }

    pub fn get(&self, at: usize) -> Option<TableSlot> {
        self.slots.get(at).copied().filter(|&slot| slot != EMPTY)
    }

    /// The slots with at least `tag`, in order.
    pub fn from(&self, tag: u64) -> impl Iterator<Item = TableSlot> + Clone + '_ {
        occupied(&self.slots[self.lower_bound(tag)..])
    }
}

#[inline]
pub(super) fn occupied(slots: &[TableSlot]) -> impl Iterator<Item = TableSlot> + Clone + '_ {
    slots.iter().copied().filter(|&slot| slot != EMPTY)
}
