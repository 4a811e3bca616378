//! Pages whose cells are of any size, carved one after another. A freed cell leaves a hole, for
//! the next cell of its size or for compaction. Each cell tells its own size, so a page is read by
//! stepping from one to the next, and a cell's place is its offset.

use arrayvec::ArrayVec;

use super::{Class, FreeCell, Layout, Page, Slab};
use crate::pages::{PAGE_BYTES, PageId, PageSize};

/// Pages that are carved side by side, for each lifetime and alignment, so that small cells fill the end that a
/// large one did not fit.
const CARVED_TOGETHER: usize = 3;
/// Compaction starts when holes take more than this fraction of the pages, and this many bytes.
const WASTE_DIVISOR: usize = 16;
const LEAST_WASTE_BYTES: usize = 4 << 10;
/// How many pages compaction compares to find a sparse one.
const COMPACTION_SAMPLE: usize = 256;
/// A page with less room than this is carved no further once another has been opened.
const FULL_MARGIN_BYTES: usize = 128;
const LANDMARKS: usize = 64;

#[derive(Default)]
pub struct Mixed {
    /// The offsets of some cells, evenly spread, from which reading can start.
    landmarks: ArrayVec<u16, LANDMARKS>,
    pub carved_bytes: usize,
    hole_bytes: usize,
    /// Its place in `MixedPages::all`, until it is withdrawn.
    listed_at: Option<usize>,
}

impl Mixed {
    /// The start of a cell, at or not far before `offset`.
    pub fn landmark_before(&self, offset: usize) -> usize {
        let passed = self
            .landmarks
            .partition_point(|&at| usize::from(at) <= offset);
        self.landmarks[..passed].last().map_or(0, |&at| at.into())
    }
}

#[derive(Default)]
pub struct MixedPages {
    all: Vec<PageId>,
    /// By [`carving_index`].
    carving: [Vec<PageId>; 4],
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

/// Aligned cells keep to pages of their own, so that none needs padding.
fn carving_index(class: Class) -> usize {
    class.lifetime() as usize * 2 + usize::from(class.is_aligned())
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

    /// What is left of the hole stays unused until its page is compacted.
    pub(super) fn take_larger_hole(&mut self, class: Class) -> Option<(PageId, usize)> {
        let (hole, larger) = class.slightly_larger().find_map(|larger| {
            let place = self.shelves.place(larger)?;
            Some((self.shelves.all[place].holes.pop()?, larger))
        })?;
        let (id, offset) = self.fill_hole(hole, class);
        let link = (larger.cell_bytes() - class.cell_bytes()) as u16;
        // SAFETY: the rest lies inside the hole, is aligned, and is a step between large sizes at least.
        unsafe {
            let rest = self.memory.address(id).add(offset + class.cell_bytes());
            rest.cast().write(FreeCell { zero: 0, link });
        }
        Some((id, offset))
    }

    pub(super) fn carve_mixed_cell(&mut self, class: Class) -> (PageId, usize) {
        let fits =
            |&id: &PageId| self.mixed_page(id).carved_bytes + class.cell_bytes() <= PAGE_BYTES;
        let carving = &self.mixed.carving[carving_index(class)];
        let found = carving.iter().copied().find(fits);
        let id = found.unwrap_or_else(|| self.open_mixed_page(class));
        let (page, live) = self.page_mut(id).mixed();
        let offset = page.carved_bytes;
        if offset >= page.landmarks.len() * (PAGE_BYTES / LANDMARKS) {
            page.landmarks.push(offset as u16);
        }
        page.carved_bytes += class.cell_bytes();
        *live += 1;
        self.mixed.uncarved_bytes -= class.cell_bytes();
        (id, offset)
    }

    /// Returns what a `FreeCell` is to hold.
    pub(super) fn leave_hole(&mut self, id: PageId, offset: usize, class: Class) -> u16 {
        let (page, _) = self.page_mut(id).mixed();
        page.hole_bytes += class.cell_bytes();
        if page.listed_at.is_some() {
            self.shelves.of(class).holes.push((id, offset as u16));
        }
        self.mixed.hole_bytes += class.cell_bytes();
        class.cell_bytes() as u16
    }

    /// A page with much in holes, if the pages together have enough.
    pub(super) fn sparse_mixed_page(&self) -> Option<PageId> {
        let carved_bytes = self.mixed.all.len() * PAGE_BYTES - self.mixed.uncarved_bytes;
        if self.mixed.hole_bytes <= LEAST_WASTE_BYTES + carved_bytes / WASTE_DIVISOR {
            return None;
        }
        let hole_bytes = |&id: &PageId| self.mixed_page(id).hole_bytes;
        let pages = self.mixed.all.iter().copied();
        let sample = pages
            .clone()
            .step_by(pages.len().div_ceil(COMPACTION_SAMPLE).max(1));
        let sparsest = sample.max_by_key(hole_bytes);
        sparsest
            .filter(|id| hole_bytes(id) > PAGE_BYTES / WASTE_DIVISOR)
            .or_else(|| pages.max_by_key(hole_bytes))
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
        for shelf in &mut self.shelves.all {
            shelf.holes.retain(|&(other, _)| other != id);
        }
    }

    #[cold]
    fn open_mixed_page(&mut self, class: Class) -> PageId {
        let page = Mixed {
            listed_at: Some(self.mixed.all.len()),
            ..Mixed::default()
        };
        let id = self.open_page(
            PageSize::Narrow,
            class.lifetime(),
            Layout::Mixed(page.into()),
        );
        self.mixed.all.push(id);
        self.mixed.uncarved_bytes += PAGE_BYTES;
        let mut carving = std::mem::take(&mut self.mixed.carving[carving_index(class)]);
        // The fullest stands first, and is tried first.
        carving.sort_by_key(|&id| std::cmp::Reverse(self.mixed_page(id).carved_bytes));
        let is_full = |id| PAGE_BYTES - self.mixed_page(id).carved_bytes < FULL_MARGIN_BYTES;
        let full = carving.iter().take_while(|&&id| is_full(id)).count();
        for done in carving.drain(..full.max((carving.len() + 1).saturating_sub(CARVED_TOGETHER))) {
            self.memory.note_filled(done);
        }
        carving.push(id);
        self.mixed.carving[carving_index(class)] = carving;
        id
    }
}
