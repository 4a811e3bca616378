//! Cells for entries, in pages.
//!
//! A size that is common gets *uniform* pages, whose cells are all alike. Until then its cells
//! share *mixed* pages with other sizes. Otherwise every database of every shard would keep a part
//! of a page empty for each of several hundred sizes.
//!
//! Entries with a deadline get pages of their own, and the deadline index holds one item for each
//! such page: a time no later than its earliest deadline. So a TTL costs an entry its 6 or 8 bytes and
//! nothing more, extending one costs no index work, and expiry reads memory in sequence.

mod class;
mod memory;
mod mixed;
mod uniform;

use std::collections::BTreeSet;
use std::ptr::NonNull;

pub use class::{Class, Lifetime, MAX_CELL_BYTES};
use memory::Memory;
use mixed::{Mixed, MixedPages};
use uniform::Uniform;

use crate::UnixMillis;
use crate::pages::{PageId, PageSize};

const NEVER: UnixMillis = UnixMillis::MAX;
/// A size is common once its cells would fill this many uniform pages.
const COMMON_PAGES: usize = 8;

struct Page {
    lifetime: Lifetime,
    live: u16,
    earliest_deadline: UnixMillis,
    layout: Layout,
}

enum Layout {
    Uniform(Uniform),
    Mixed(Box<Mixed>),
}

/// The cells of one class.
struct Shelf {
    /// The size of its uniform pages.
    page_bytes: usize,
    used_bytes: usize,
    /// Its uniform pages that have room, and how much.
    unfilled: Vec<PageId>,
    free_bytes: usize,
    /// Its free cells in mixed pages: the page, and the offset.
    holes: Vec<(PageId, u16)>,
}

/// A database uses few of the classes, so only those have a shelf.
#[derive(Default)]
struct Shelves {
    /// By class: its place in `all`, or one past every place.
    places: Vec<u16>,
    all: Vec<Shelf>,
}

impl Shelves {
    #[inline]
    fn place(&self, class: Class) -> Option<usize> {
        let place = usize::from(*self.places.get(class.index())?);
        (place < self.all.len()).then_some(place)
    }

    #[inline]
    fn of(&mut self, class: Class) -> &mut Shelf {
        let place = self.place(class).unwrap_or_else(|| self.add(class));
        &mut self.all[place]
    }

    #[cold]
    fn add(&mut self, class: Class) -> usize {
        let len = self.places.len().max(class.index() + 1);
        self.places.resize(len, u16::MAX);
        self.places[class.index()] = self.all.len() as u16;
        self.all.push(Shelf {
            page_bytes: class.page_size().bytes(),
            used_bytes: 0,
            unfilled: Vec::new(),
            free_bytes: 0,
            holes: Vec::new(),
        });
        self.all.len() - 1
    }
}

/// The start of a free cell. A cell in use must not start with a zero byte.
#[repr(C)]
struct FreeCell {
    zero: u8,
    /// In a uniform page, the place of the next free cell. In a mixed one, this cell's size.
    link: u16,
}

#[derive(Default)]
pub struct Slab {
    memory: Memory,
    pages: Vec<Option<Page>>,
    shelves: Shelves,
    mixed: MixedPages,
    deadlines: BTreeSet<(UnixMillis, PageId)>,
    used_bytes: usize,
}

impl Slab {
    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    /// The most that its pages take beyond the cells in use.
    pub fn slack_bytes(&self) -> usize {
        self.memory.held_bytes() - self.mixed.uncarved_bytes - self.used_bytes
    }

    /// A cell, which the caller must fill with a first byte other than zero. It is 8-aligned if 8
    /// divides its size, and otherwise 2-aligned.
    pub fn allocate(&mut self, class: Class) -> NonNull<u8> {
        let shelf = self.shelves.of(class);
        shelf.used_bytes += class.cell_bytes();
        self.used_bytes += class.cell_bytes();
        let (id, offset) = if let Some(hole) = shelf.holes.pop() {
            self.fill_hole(hole, class)
        } else if !shelf.unfilled.is_empty() || shelf.used_bytes > COMMON_PAGES * shelf.page_bytes {
            self.take_uniform_cell(class)
        } else {
            self.take_larger_hole(class)
                .unwrap_or_else(|| self.carve_mixed_cell(class))
        };
        // SAFETY: the cell lies inside its page.
        unsafe { self.memory.address(id).add(offset) }
    }

    /// # Safety
    /// `cell` came from this slab's `allocate` for `class`, and is not used again.
    pub unsafe fn free(&mut self, cell: NonNull<u8>, class: Class) {
        let (id, offset) = self.memory.locate(cell);
        self.shelves.of(class).used_bytes -= class.cell_bytes();
        self.used_bytes -= class.cell_bytes();
        let page = self.page_mut(id);
        page.live -= 1;
        let is_empty = page.live == 0;
        let link = match page.layout {
            Layout::Uniform(_) => self.free_uniform_cell(id, offset, class),
            Layout::Mixed(_) => self.leave_hole(id, offset, class),
        };
        // SAFETY: the cell is aligned, long enough, and ours again.
        unsafe { cell.cast().write(FreeCell { zero: 0, link }) };
        if is_empty {
            self.close_page(id);
        }
    }

    /// The cells in use on a page, with their places, from place `first` on; none if it is not open.
    /// Places rise, but need not be consecutive.
    ///
    /// # Safety
    /// `class_of` gives the class that a cell in use was allocated for.
    pub unsafe fn cells(
        &self,
        id: PageId,
        first: usize,
        class_of: impl Fn(NonNull<u8>) -> Class,
    ) -> impl Iterator<Item = (usize, NonNull<u8>)> {
        let layout = self.pages[id as usize].as_ref().map(|page| &page.layout);
        let start = layout.map_or(NonNull::dangling(), |_| self.memory.address(id));
        let (mut offset, end, uniform_bytes) = match layout {
            Some(Layout::Uniform(uniform)) => {
                let cell_bytes = uniform.class.cell_bytes();
                (first * cell_bytes, uniform.carved_bytes(), Some(cell_bytes))
            }
            Some(Layout::Mixed(mixed)) => (mixed.landmark_before(first), mixed.carved_bytes, None),
            None => (0, 0, None),
        };
        let mut next_place = if uniform_bytes.is_some() {
            first
        } else {
            offset
        };
        std::iter::from_fn(move || {
            while offset < end {
                // SAFETY: a carved cell starts here, and is either in use or a `FreeCell`.
                let (cell, is_used) = unsafe { (start.add(offset), start.add(offset).read() != 0) };
                let place = next_place;
                offset += match uniform_bytes {
                    Some(cell_bytes) => cell_bytes,
                    None if is_used => class_of(cell).cell_bytes(),
                    // SAFETY: it is not in use.
                    None => unsafe { cell.cast::<FreeCell>().as_ref().link.into() },
                };
                next_place = if uniform_bytes.is_some() {
                    place + 1
                } else {
                    offset
                };
                if is_used && place >= first {
                    return Some((place, cell));
                }
            }
            None
        })
    }

    /// Whether a page's entries have deadlines; `None` if it is not open.
    pub fn is_volatile(&self, id: PageId) -> Option<bool> {
        Some(self.pages.get(id as usize)?.as_ref()?.lifetime == Lifetime::Volatile)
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

    /// If many cells stand free, picks a sparse page and stops allocating from it. The caller must
    /// move all its cells, which closes it.
    pub fn start_evacuation(&mut self) -> Option<PageId> {
        let victim = self
            .sparse_uniform_page()
            .or_else(|| self.sparse_mixed_page())?;
        self.withdraw(victim);
        Some(victim)
    }

    /// See [`Memory::release_spare`].
    pub fn release_spare(&mut self, limit: usize) -> bool {
        self.memory.release_spare(limit)
    }

    #[inline]
    fn page_mut(&mut self, id: PageId) -> &mut Page {
        self.pages[id as usize].as_mut().expect("the page is open")
    }

    fn open_page(&mut self, size: PageSize, lifetime: Lifetime, layout: Layout) -> PageId {
        let id = self.memory.take(size);
        if self.pages.len() <= id as usize {
            self.pages.resize_with(id as usize + 1, || None);
        }
        self.pages[id as usize] = Some(Page {
            lifetime,
            live: 0,
            earliest_deadline: NEVER,
            layout,
        });
        id
    }

    /// No more cells come from this page.
    fn withdraw(&mut self, id: PageId) {
        match self.page_mut(id).layout {
            Layout::Uniform(_) => self.unlist(id),
            Layout::Mixed(_) => self.withdraw_mixed(id),
        }
    }

    fn close_page(&mut self, id: PageId) {
        self.withdraw(id);
        self.set_earliest_deadline(id, None);
        match self.pages[id as usize].take().map(|page| page.layout) {
            Some(Layout::Uniform(uniform)) => {
                self.shelves.of(uniform.class).free_bytes -= uniform.capacity_bytes();
            }
            Some(Layout::Mixed(mixed)) => self.mixed.forget(&mixed),
            None => {}
        }
        self.memory.give_back(id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(slab: &mut Slab, bytes: usize) -> (NonNull<u8>, Class) {
        let class = Class::fitting(bytes, Lifetime::Lasting);
        let cell = slab.allocate(class);
        // SAFETY: the cell is ours.
        unsafe { cell.write(1) };
        (cell, class)
    }

    #[test]
    fn a_few_cells_of_many_sizes_share_their_pages() {
        let mut slab = Slab::default();
        for bytes in (16..4096).step_by(24) {
            fill(&mut slab, bytes);
        }
        assert!(slab.slack_bytes() < slab.used_bytes() / 16);
    }

    #[test]
    fn a_size_that_has_become_rare_gives_up_its_pages() {
        let mut slab = Slab::default();
        let mut cells: Vec<_> = (0..40_000).map(|_| fill(&mut slab, 100)).collect();
        for (cell, class) in cells.drain(..39_990) {
            // SAFETY: each is freed once.
            unsafe { slab.free(cell, class) };
        }
        let page = slab.start_evacuation().expect("the last page is sparse");
        let class = Class::fitting(100, Lifetime::Lasting);
        // SAFETY: every cell is of that class.
        for (_, cell) in Vec::from_iter(unsafe { slab.cells(page, 0, |_| class) }) {
            fill(&mut slab, 100);
            // SAFETY: it has just been replaced.
            unsafe { slab.free(cell, class) };
        }
        while slab.release_spare(16) {}
        assert_eq!((slab.start_evacuation(), slab.slack_bytes()), (None, 0));
    }
}
