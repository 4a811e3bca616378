//! Pages whose cells are all of one size.

use super::{COMMON_PAGES, Class, FreeCell, Layout, Page, Shelf, Slab};
use crate::pages::PageId;

const NO_CELL: u16 = u16::MAX;
/// How many of a class's unfilled pages compaction compares to find a sparse one.
const COMPACTION_SAMPLE: usize = 16;
/// Compaction starts when free cells take more than this fraction of what is used.
const WASTE_DIVISOR: usize = 64;

pub struct Uniform {
    pub class: Class,
    /// Cells from here on have never been used.
    carved: u16,
    first_free: u16,
    /// The place in the class's list of unfilled pages, if it is in that list.
    listed_at: Option<u32>,
}

impl Uniform {
    pub fn carved_bytes(&self) -> usize {
        usize::from(self.carved) * self.class.cell_bytes()
    }

    pub fn capacity_bytes(&self) -> usize {
        usize::from(self.class.cells_per_page()) * self.class.cell_bytes()
    }
}

impl Page {
    /// With its count of live cells.
    #[inline]
    fn uniform(&mut self) -> (&mut Uniform, &mut u16) {
        match &mut self.layout {
            Layout::Uniform(uniform) => (uniform, &mut self.live),
            Layout::Mixed(_) => unreachable!("the page is uniform"),
        }
    }
}

impl Shelf {
    /// What moving cells could give back. A common size keeps a page's worth of room, so that its
    /// other pages can take the cells. A rare one moves to mixed pages.
    fn waste_bytes(&self) -> usize {
        let is_common = self.used_bytes > COMMON_PAGES / 2 * self.page_bytes;
        self.free_bytes
            .saturating_sub(if is_common { self.page_bytes } else { 0 })
    }
}

impl Slab {
    #[inline]
    pub(super) fn take_uniform_cell(&mut self, class: Class) -> (PageId, usize) {
        let id = match self.shelves.of(class).unfilled.last() {
            Some(&id) => id,
            None => self.open_uniform_page(class),
        };
        let start = self.memory.address(id);
        let (page, live) = self.page_mut(id).uniform();
        let offset = usize::from(page.first_free.min(page.carved)) * class.cell_bytes();
        if page.first_free == NO_CELL {
            page.carved += 1;
        } else {
            // SAFETY: `free` wrote a `FreeCell` there.
            page.first_free = unsafe { start.add(offset).cast::<FreeCell>().as_ref().link };
        }
        *live += 1;
        if *live == class.cells_per_page() {
            self.unlist(id);
            self.memory.note_filled(id);
        }
        self.shelves.of(class).free_bytes -= class.cell_bytes();
        (id, offset)
    }

    /// Returns the free cell that comes after this one.
    #[inline]
    pub(super) fn free_uniform_cell(&mut self, id: PageId, offset: usize, class: Class) -> u16 {
        let (page, live) = self.page_mut(id).uniform();
        let place = (offset as u32 / class.cell_bytes() as u32) as u16;
        let next = std::mem::replace(&mut page.first_free, place);
        if *live + 1 == class.cells_per_page() {
            self.list(id);
        }
        self.shelves.of(class).free_bytes += class.cell_bytes();
        next
    }

    /// A sparse page of the class that wastes most, if the classes together waste enough.
    pub(super) fn sparse_uniform_page(&self) -> Option<PageId> {
        let waste_bytes: usize = self.shelves.all.iter().map(Shelf::waste_bytes).sum();
        if waste_bytes <= self.used_bytes / WASTE_DIVISOR {
            return None;
        }
        let shelf = self
            .shelves
            .all
            .iter()
            .max_by_key(|shelf| shelf.waste_bytes())?;
        let step = shelf.unfilled.len().div_ceil(COMPACTION_SAMPLE);
        let sample = shelf.unfilled.iter().step_by(step).copied();
        sample.min_by_key(|&id| self.pages[id as usize].as_ref().map(|page| page.live))
    }

    #[cold]
    fn open_uniform_page(&mut self, class: Class) -> PageId {
        let page = Uniform {
            class,
            carved: 0,
            first_free: NO_CELL,
            listed_at: None,
        };
        self.shelves.of(class).free_bytes += page.capacity_bytes();
        let id = self.open_page(class.page_size(), class.lifetime(), Layout::Uniform(page));
        self.list(id);
        id
    }

    fn list(&mut self, id: PageId) {
        let class = self.page_mut(id).uniform().0.class;
        let at = self.shelves.of(class).unfilled.len() as u32;
        self.page_mut(id).uniform().0.listed_at = Some(at);
        self.shelves.of(class).unfilled.push(id);
    }

    pub(super) fn unlist(&mut self, id: PageId) {
        let (page, _) = self.page_mut(id).uniform();
        let (class, Some(at)) = (page.class, page.listed_at.take()) else {
            return;
        };
        let unfilled = &mut self.shelves.of(class).unfilled;
        unfilled.swap_remove(at as usize);
        if let Some(&moved) = unfilled.get(at as usize) {
            self.page_mut(moved).uniform().0.listed_at = Some(at);
        }
    }
}
