//! Cells for entries, in pages.
//!
//! A size that is common gets *uniform* pages, whose cells are all alike. Until then its cells
//! share *mixed* pages with other sizes. Otherwise every database of every shard would keep a part
//! of a page empty for each of some two hundred sizes.
//!
//! Entries with a deadline get pages of their own, and the deadline index holds one item for each
//! such page: a time no later than its earliest deadline. So a TTL costs an entry its 8 bytes and
//! nothing more, extending one costs no index work, and expiry reads memory in sequence.

mod class;
mod mixed;
mod uniform;

use std::collections::BTreeSet;
use std::ptr::NonNull;

pub use class::{Class, Lifetime, MAX_CELL_BYTES};
use mixed::{Mixed, MixedPages};
use uniform::Uniform;

use crate::UnixMillis;
use crate::pages::{PAGE_BYTES, PageId, Pages};

const NEVER: UnixMillis = UnixMillis::MAX;
/// A size is common once its cells come to this much.
const COMMON_BYTES: usize = 8 * PAGE_BYTES;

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
#[derive(Default)]
struct Shelf {
    used_bytes: usize,
    /// Its uniform pages that have room, and how much.
    unfilled: Vec<PageId>,
    free_bytes: usize,
    /// Its free cells in mixed pages: the page, and the offset.
    holes: Vec<(PageId, u16)>,
}

/// The start of a free cell. A cell in use must not start with a zero byte.
#[repr(C)]
struct FreeCell {
    zero: u8,
    /// The next free cell of a uniform page.
    next: u16,
}

#[derive(Default)]
pub struct Slab {
    memory: Pages,
    pages: Vec<Option<Page>>,
    shelves: Vec<Shelf>,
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

    /// An 8-aligned cell, which the caller must fill with a first byte other than zero.
    pub fn allocate(&mut self, class: Class) -> NonNull<u8> {
        if self.shelves.len() <= class.index() {
            self.shelves.resize_with(class.index() + 1, Shelf::default);
        }
        let shelf = &mut self.shelves[class.index()];
        shelf.used_bytes += class.cell_bytes();
        self.used_bytes += class.cell_bytes();
        let (id, offset) = if let Some(hole) = shelf.holes.pop() {
            self.fill_hole(hole, class)
        } else if !shelf.unfilled.is_empty() || shelf.used_bytes > COMMON_BYTES {
            self.take_uniform_cell(class)
        } else {
            self.carve_mixed_cell(class)
        };
        // SAFETY: the cell lies inside its page.
        unsafe { self.memory.address(id).add(offset) }
    }

    /// # Safety
    /// `cell` came from this slab's `allocate` for `class`, and is not used again.
    pub unsafe fn free(&mut self, cell: NonNull<u8>, class: Class) {
        let (id, offset) = self.memory.locate(cell);
        self.shelves[class.index()].used_bytes -= class.cell_bytes();
        self.used_bytes -= class.cell_bytes();
        let page = self.page_mut(id);
        page.live -= 1;
        let is_empty = page.live == 0;
        let next = match page.layout {
            Layout::Uniform(_) => self.free_uniform_cell(id, offset, class),
            Layout::Mixed(_) => self.leave_hole(id, offset, class),
        };
        // SAFETY: the cell is aligned, at least 8 bytes long, and ours again.
        unsafe { cell.cast().write(FreeCell { zero: 0, next }) };
        if is_empty {
            self.close_page(id);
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
            let offset_of = move |place| match &page.layout {
                Layout::Uniform(uniform) => uniform.offset_of(place),
                Layout::Mixed(mixed) => mixed.offset_of(place),
            };
            (first..)
                // SAFETY: carved cells lie inside the page.
                .map_while(move |place| Some((place, unsafe { start.add(offset_of(place)?) })))
                // SAFETY: every carved cell has had its first byte written.
                .filter(|(_, cell)| unsafe { cell.read() } != 0)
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

    /// See [`Pages::release_spare`].
    pub fn release_spare(&mut self, limit: usize) -> bool {
        self.memory.release_spare(limit)
    }

    #[inline]
    fn page_mut(&mut self, id: PageId) -> &mut Page {
        self.pages[id as usize].as_mut().expect("the page is open")
    }

    fn open_page(&mut self, lifetime: Lifetime, layout: Layout) -> PageId {
        let id = self.memory.take();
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
                self.shelves[uniform.class.index()].free_bytes -= uniform.capacity_bytes();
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
        for (_, cell) in Vec::from_iter(slab.cells(page, 0)) {
            let (_, class) = fill(&mut slab, 100);
            // SAFETY: it has just been replaced.
            unsafe { slab.free(cell, class) };
        }
        while slab.release_spare(16) {}
        assert_eq!((slab.start_evacuation(), slab.slack_bytes()), (None, 0));
    }
}
