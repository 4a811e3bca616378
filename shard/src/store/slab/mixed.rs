//! Pages whose cells are of any size, carved one after another. A freed cell leaves a hole, for
//! the next cell of its size or for compaction.

use super::{Class, Layout, Page, Slab};
use crate::pages::{PAGE_BYTES, PageId};

/// Pages that are carved side by side, for each lifetime, so that small cells fill the end that a
/// large one did not fit.
const CARVED_TOGETHER: usize = 3;
/// Compaction starts when holes take more than this fraction of the pages, and this many bytes.
const WASTE_DIVISOR: usize = 16;
const LEAST_WASTE_BYTES: usize = 4 << 10;

#[derive(Default)]
pub struct Mixed {
    /// Of each cell, in use or not.
    offsets: Vec<u16>,
    carved_bytes: usize,
    hole_bytes: usize,
    /// Its place in `MixedPages::all`, until it is withdrawn.
    listed_at: Option<usize>,
}

impl Mixed {
    /// `None` past the cells that have been carved.
    #[inline]
    pub fn offset_of(&self, place: usize) -> Option<usize> {
        self.offsets.get(place).map(|&offset| offset.into())
    }
}

#[derive(Default)]
pub struct MixedPages {
    all: Vec<PageId>,
    /// By lifetime.
    carving: [Vec<PageId>; 2],
    hole_bytes: usize,
    /// The ends of pages that no cell has touched.
    pub uncarved_bytes: usize,
}

impl MixedPages {
    /// For a page that has closed.
    pub fn forget(&mut self, page: &Mixed) {
        self.hole_bytes -= page.hole_bytes;
        self.uncarved_bytes -= PAGE_BYTES - page.carved_bytes;
    }
}

impl Page {
    /// With its count of live cells.
    fn mixed(&mut self) -> (&mut Mixed, &mut u16) {
        match &mut self.layout {
            Layout::Mixed(mixed) => (mixed, &mut self.live),
            Layout::Uniform(_) => unreachable!("the page is mixed"),
        }
    }
}

impl Slab {
    fn mixed_page(&self, id: PageId) -> &Mixed {
        match self.pages[id as usize].as_ref().map(|page| &page.layout) {
            Some(Layout::Mixed(mixed)) => mixed,
            _ => unreachable!("the page is mixed"),
        }
    }

    pub(super) fn fill_hole(
        &mut self,
        (id, offset): (PageId, u16),
        class: Class,
    ) -> (PageId, usize) {
        let (page, live) = self.page_mut(id).mixed();
        page.hole_bytes -= class.cell_bytes();
        *live += 1;
        self.mixed.hole_bytes -= class.cell_bytes();
        (id, offset.into())
    }

    pub(super) fn carve_mixed_cell(&mut self, class: Class) -> (PageId, usize) {
        let fits =
            |&id: &PageId| self.mixed_page(id).carved_bytes + class.cell_bytes() <= PAGE_BYTES;
        let carving = &self.mixed.carving[class.lifetime as usize];
        let found = carving.iter().copied().find(fits);
        let id = found.unwrap_or_else(|| self.open_mixed_page(class));
        let (page, live) = self.page_mut(id).mixed();
        let offset = page.carved_bytes;
        page.offsets.push(offset as u16);
        page.carved_bytes += class.cell_bytes();
        *live += 1;
        self.mixed.uncarved_bytes -= class.cell_bytes();
        (id, offset)
    }

    /// Returns what a `FreeCell` is to hold, which nothing reads.
    pub(super) fn leave_hole(&mut self, id: PageId, offset: usize, class: Class) -> u16 {
        let (page, _) = self.page_mut(id).mixed();
        page.hole_bytes += class.cell_bytes();
        if page.listed_at.is_some() {
            self.shelves[class.index()].holes.push((id, offset as u16));
        }
        self.mixed.hole_bytes += class.cell_bytes();
        0
    }

    /// The page with the most in holes, if the pages together have enough.
    pub(super) fn sparse_mixed_page(&self) -> Option<PageId> {
        let carved_bytes = self.mixed.all.len() * PAGE_BYTES - self.mixed.uncarved_bytes;
        if self.mixed.hole_bytes <= LEAST_WASTE_BYTES + carved_bytes / WASTE_DIVISOR {
            return None;
        }
        let pages = self.mixed.all.iter().copied();
        pages.max_by_key(|&id| self.mixed_page(id).hole_bytes)
    }

    pub(super) fn withdraw_mixed(&mut self, id: PageId) {
        let Some(at) = self.page_mut(id).mixed().0.listed_at.take() else {
            return;
        };
        self.mixed.all.swap_remove(at);
        if let Some(&moved) = self.mixed.all.get(at) {
            self.page_mut(moved).mixed().0.listed_at = Some(at);
        }
        for carving in &mut self.mixed.carving {
            carving.retain(|&other| other != id);
        }
        for shelf in &mut self.shelves {
            shelf.holes.retain(|&(other, _)| other != id);
        }
    }

    #[cold]
    fn open_mixed_page(&mut self, class: Class) -> PageId {
        let page = Mixed {
            listed_at: Some(self.mixed.all.len()),
            ..Mixed::default()
        };
        let id = self.open_page(class.lifetime, Layout::Mixed(page.into()));
        self.mixed.all.push(id);
        self.mixed.uncarved_bytes += PAGE_BYTES;
        let mut carving = std::mem::take(&mut self.mixed.carving[class.lifetime as usize]);
        // The fullest stands first, and is tried first.
        carving.sort_by_key(|&id| std::cmp::Reverse(self.mixed_page(id).carved_bytes));
        carving.drain(..(carving.len() + 1).saturating_sub(CARVED_TOGETHER));
        carving.push(id);
        self.mixed.carving[class.lifetime as usize] = carving;
        id
    }
}
