//! Cells for entries. Each page holds cells of one size, in steps of 8 bytes where it matters.
//!
//! Entries with a deadline get pages of their own, and the deadline index holds one item for each
//! such page: a time no later than its earliest deadline. So a TTL costs an entry its 8 bytes and
//! nothing more, extending one costs no index work, and expiry reads memory in sequence.

use std::collections::BTreeSet;
use std::ptr::NonNull;

use crate::UnixMillis;
use crate::pages::{PAGE_BYTES, PageId, Pages};

pub const MAX_CELL_BYTES: usize = 16 << 10;
/// Up to here there is a size every 8 bytes; beyond, sixteen sizes to a doubling.
const FINE_BYTES: usize = 256;
/// Beyond here, the sizes are those that divide a page with nothing left over.
const COARSE_BYTES: usize = 4096;
const NEVER: UnixMillis = UnixMillis::MAX;
const NO_CELL: u16 = u16::MAX;
/// How many of a class's unfilled pages compaction compares to find a sparse one.
const COMPACTION_SAMPLE: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    Lasting,
    Volatile,
}

/// A size of cell, for one kind of lifetime.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Class {
    cell_bytes: u16,
    lifetime: Lifetime,
}

impl Class {
    #[inline]
    pub fn fitting(bytes: usize, lifetime: Lifetime) -> Self {
        assert!(bytes <= MAX_CELL_BYTES);
        let step = if bytes <= FINE_BYTES {
            8
        } else {
            1 << ((bytes - 1).ilog2() - 4)
        };
        let cell_bytes = match bytes {
            ..=COARSE_BYTES => (bytes + step - 1) & !(step - 1),
            _ => (PAGE_BYTES / (PAGE_BYTES / bytes.next_multiple_of(8))) & !7,
        } as u16;
        Self {
            cell_bytes,
            lifetime,
        }
    }

    #[inline]
    pub fn cell_bytes(self) -> usize {
        usize::from(self.cell_bytes)
    }

    fn cells_per_page(self) -> u16 {
        (PAGE_BYTES as u32 / u32::from(self.cell_bytes)) as u16
    }

    fn index(self) -> usize {
        let bytes = self.cell_bytes().min(COARSE_BYTES);
        let coarser = (PAGE_BYTES / COARSE_BYTES).saturating_sub(self.cells_per_page().into());
        let doublings = (bytes - 1).max(FINE_BYTES / 2).ilog2() - (FINE_BYTES / 2).ilog2();
        let size = doublings as usize * 16 + (bytes >> (3 + doublings)) + coarser;
        size * 2 + self.lifetime as usize
    }
}

#[derive(Clone, Copy)]
struct Page {
    class: Class,
    live: u16,
    /// Cells from here on have never been used.
    carved: u16,
    first_free: u16,
    /// The place in the class's list of unfilled pages, if it is in that list.
    listed_at: Option<u32>,
    earliest_deadline: UnixMillis,
}

#[derive(Default)]
struct Shelf {
    unfilled: Vec<PageId>,
    free_cells: usize,
}

/// The start of a free cell. A cell in use must not start with a zero byte.
#[repr(C)]
struct FreeCell {
    zero: u8,
    next: u16,
}

#[derive(Default)]
pub struct Slab {
    memory: Pages,
    pages: Vec<Option<Page>>,
    shelves: Vec<Shelf>,
    deadlines: BTreeSet<(UnixMillis, PageId)>,
    used_bytes: usize,
}

impl Slab {
    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    /// An 8-aligned cell, which the caller must fill with a first byte other than zero.
    pub fn allocate(&mut self, class: Class) -> NonNull<u8> {
        if self.shelves.len() <= class.index() {
            self.shelves.resize_with(class.index() + 1, Shelf::default);
        }
        let id = match self.shelves[class.index()].unfilled.last() {
            Some(&id) => id,
            None => self.open_page(class),
        };
        let page = self.pages[id as usize]
            .as_mut()
            .expect("a listed page is open");
        let index = if page.first_free == NO_CELL {
            page.carved
        } else {
            page.first_free
        };
        // SAFETY: the page is not full, so the cell lies inside it.
        let cell = unsafe {
            self.memory
                .address(id)
                .add(usize::from(index) * class.cell_bytes())
        };
        if page.first_free == NO_CELL {
            page.carved += 1;
        } else {
            // SAFETY: `free` wrote a `FreeCell` there.
            page.first_free = unsafe { cell.cast::<FreeCell>().as_ref().next };
        }
        page.live += 1;
        if page.live == class.cells_per_page() {
            self.unlist(id);
        }
        self.shelves[class.index()].free_cells -= 1;
        self.used_bytes += class.cell_bytes();
        cell
    }

    /// # Safety
    /// `cell` came from this slab's `allocate`, and is not used again.
    pub unsafe fn free(&mut self, cell: NonNull<u8>) {
        let (id, offset) = self.memory.locate(cell);
        let page = self.page_mut(id);
        let class = page.class;
        // SAFETY: the cell is aligned, at least 8 bytes long, and ours again.
        unsafe {
            cell.cast().write(FreeCell {
                zero: 0,
                next: page.first_free,
            })
        };
        page.first_free = (offset as u32 / u32::from(class.cell_bytes)) as u16;
        page.live -= 1;
        let live = page.live;
        self.shelves[class.index()].free_cells += 1;
        self.used_bytes -= class.cell_bytes();
        if live == 0 {
            self.close_page(id);
        } else if live + 1 == class.cells_per_page() {
            self.list(id);
        }
    }

    /// The cells in use on a page, with their places, from place `first` on; none if it is not open.
    pub fn cells(
        &self,
        id: PageId,
        first: usize,
    ) -> impl Iterator<Item = (usize, NonNull<u8>)> + '_ {
        self.pages[id as usize].iter().flat_map(move |page| {
            let start = self.memory.address(id);
            (first..usize::from(page.carved))
                // SAFETY: carved cells lie inside the page.
                .map(move |place| (place, unsafe { start.add(place * page.class.cell_bytes()) }))
                // SAFETY: every carved cell has had its first byte written.
                .filter(|(_, cell)| unsafe { cell.read() } != 0)
        })
    }

    /// Whether a page's entries have deadlines; `None` if it is not open.
    pub fn is_volatile(&self, id: PageId) -> Option<bool> {
        Some(self.pages.get(id as usize)?.as_ref()?.class.lifetime == Lifetime::Volatile)
    }

    /// Every open page has an id below this.
    pub fn page_limit(&self) -> PageId {
        self.pages.len() as PageId
    }

    /// Makes sure that the index brings `cell`'s page up no later than `deadline`.
    pub fn note_deadline(&mut self, cell: NonNull<u8>, deadline: UnixMillis) {
        let (id, _) = self.memory.locate(cell);
        if deadline < self.page_mut(id).earliest_deadline {
            self.set_earliest_deadline(id, Some(deadline));
        }
    }

    pub fn set_earliest_deadline(&mut self, id: PageId, deadline: Option<UnixMillis>) {
        let Some(page) = &mut self.pages[id as usize] else {
            return;
        };
        self.deadlines.remove(&(page.earliest_deadline, id));
        page.earliest_deadline = deadline.unwrap_or(NEVER);
        if let Some(deadline) = deadline {
            self.deadlines.insert((deadline, id));
        }
    }

    /// Pages with deadlines, earliest first.
    pub fn pages_by_deadline(&self) -> impl Iterator<Item = (UnixMillis, PageId)> + '_ {
        self.deadlines.iter().copied()
    }

    /// If many cells stand free, picks a sparse page of the class that wastes most, and stops
    /// allocating from it. The caller must move all its cells, which closes it; the class's other
    /// pages have room for them.
    pub fn start_evacuation(&mut self) -> Option<PageId> {
        let page = |id: PageId| self.pages[id as usize].expect("a listed page is open");
        let waste = |shelf: &Shelf| {
            let cell_bytes = shelf
                .unfilled
                .first()
                .map_or(0, |&id| page(id).class.cell_bytes());
            (shelf.free_cells * cell_bytes).saturating_sub(PAGE_BYTES)
        };
        if self.shelves.iter().map(waste).sum::<usize>() <= 2 * PAGE_BYTES + self.used_bytes / 64 {
            return None;
        }
        let unfilled = &self
            .shelves
            .iter()
            .max_by_key(|shelf| waste(shelf))?
            .unfilled;
        let sample = unfilled
            .iter()
            .step_by(unfilled.len().div_ceil(COMPACTION_SAMPLE));
        let victim = sample.copied().min_by_key(|&id| page(id).live)?;
        self.unlist(victim);
        Some(victim)
    }

    /// See [`Pages::release_spare`].
    pub fn release_spare(&mut self, limit: usize) -> bool {
        self.memory.release_spare(limit)
    }

    fn page_mut(&mut self, id: PageId) -> &mut Page {
        self.pages[id as usize].as_mut().expect("the page is open")
    }

    fn open_page(&mut self, class: Class) -> PageId {
        let id = self.memory.take();
        if self.pages.len() <= id as usize {
            self.pages.resize(id as usize + 1, None);
        }
        self.pages[id as usize] = Some(Page {
            class,
            live: 0,
            carved: 0,
            first_free: NO_CELL,
            listed_at: None,
            earliest_deadline: NEVER,
        });
        self.shelves[class.index()].free_cells += usize::from(class.cells_per_page());
        self.list(id);
        id
    }

    fn close_page(&mut self, id: PageId) {
        self.unlist(id);
        self.set_earliest_deadline(id, None);
        let class = self.page_mut(id).class;
        self.shelves[class.index()].free_cells -= usize::from(class.cells_per_page());
        self.pages[id as usize] = None;
        self.memory.give_back(id);
    }

    fn list(&mut self, id: PageId) {
        let shelf = self.page_mut(id).class.index();
        self.page_mut(id).listed_at = Some(self.shelves[shelf].unfilled.len() as u32);
        self.shelves[shelf].unfilled.push(id);
    }

    fn unlist(&mut self, id: PageId) {
        let page = self.page_mut(id);
        let (shelf, Some(at)) = (page.class.index(), page.listed_at.take()) else {
            return;
        };
        let unfilled = &mut self.shelves[shelf].unfilled;
        unfilled.swap_remove(at as usize);
        if let Some(&moved) = unfilled.get(at as usize) {
            self.page_mut(moved).listed_at = Some(at);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_has_its_own_shelf_and_wastes_little() {
        let class = |bytes| Class::fitting(bytes, Lifetime::Lasting);
        for bytes in 8..MAX_CELL_BYTES {
            let (this, next) = (class(bytes), class(bytes + 1));
            assert!(
                (bytes..=bytes + 7.max(bytes / if bytes > COARSE_BYTES { 3 } else { 16 }))
                    .contains(&this.cell_bytes())
            );
            assert_eq!(this == next, this.index() == next.index());
            assert!(this.index() <= next.index());
        }
    }
}
