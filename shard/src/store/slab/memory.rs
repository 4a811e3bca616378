//! A slab's pages of both sizes, under one series of ids.

use std::ptr::NonNull;

use crate::pages::{PageId, PageSize, Pages};

/// An id's lowest bit is its page's size, and the rest is its id among those of that size.
pub struct Memory([Pages; 2]);

impl Default for Memory {
    fn default() -> Self {
        Self([PageSize::Narrow, PageSize::Wide].map(Pages::new))
    }
}

impl Memory {
    pub fn held_bytes(&self) -> usize {
        self.0.iter().map(Pages::held_bytes).sum()
    }

    pub fn take(&mut self, size: PageSize) -> PageId {
        self.0[size as usize].take() * 2 + size as PageId
    }

    pub fn note_filled(&mut self, id: PageId) {
        self.0[id as usize % 2].note_filled(id / 2);
    }

    pub fn give_back(&mut self, id: PageId) {
        self.0[id as usize % 2].give_back(id / 2);
    }

    /// See [`Pages::release_spare`].
    pub fn release_spare(&mut self, limit: usize) -> bool {
        let [narrow, wide] = &mut self.0;
        narrow.release_spare(limit) | wide.release_spare(limit)
    }

    #[inline]
    pub fn address(&self, id: PageId) -> NonNull<u8> {
        self.0[id as usize % 2].address(id / 2)
    }

    /// The page that holds `cell`, and the offset in it.
    #[inline]
    pub fn locate(&self, cell: NonNull<u8>) -> (PageId, usize) {
        let within = |size: PageSize| {
            let (page, offset) = self.0[size as usize].locate(cell)?;
            Some((page * 2 + size as PageId, offset))
        };
        let found = within(PageSize::Narrow).or_else(|| within(PageSize::Wide));
        found.expect("the cell is this slab's")
    }
}
