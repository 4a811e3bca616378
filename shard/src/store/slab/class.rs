//! The sizes that cells come in: steps of 2 bytes where it matters.

use crate::pages::PageSize;

pub const MAX_CELL_BYTES: usize = 16 << 10;
/// Up to each of these sizes, cells come in steps of two to this power.
const BANDS: [(usize, u32); 5] = [
    (128, 1),
    (512, 3),
    (1024, 4),
    (4096, 5),
    (MAX_CELL_BYTES, 6),
];
/// Larger cells, all of one size, would leave too much of a narrow page's end unused.
const MAX_NARROW_BYTES: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    Lasting,
    Volatile,
}

/// A size of cell, for one kind of lifetime.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Class {
    cell_bytes: u16,
    /// Twice the number of sizes up to this one, and one more if it is volatile.
    index: u16,
}

impl Class {
    #[inline]
    pub fn fitting(bytes: usize, lifetime: Lifetime) -> Self {
        let (mut floor, mut sizes_below) = (0, 0);
        for (ceiling, shift) in BANDS {
            if bytes <= ceiling {
                let steps = (bytes - floor + (1 << shift) - 1) >> shift;
                return Self {
                    cell_bytes: (floor + (steps << shift)) as u16,
                    index: ((sizes_below + steps) * 2) as u16 + lifetime as u16,
                };
            }
            sizes_below += (ceiling - floor) >> shift;
            floor = ceiling;
        }
        panic!("no cell is that large")
    }

    #[inline]
    pub fn cell_bytes(self) -> usize {
        usize::from(self.cell_bytes)
    }

    #[inline]
    pub(super) fn index(self) -> usize {
        usize::from(self.index)
    }

    pub(super) fn lifetime(self) -> Lifetime {
        [Lifetime::Lasting, Lifetime::Volatile][self.index() % 2]
    }

    /// Whether its cells are 8-aligned. Others are 2-aligned.
    pub(super) fn is_aligned(self) -> bool {
        self.cell_bytes.is_multiple_of(8)
    }

    /// The classes whose holes a cell of this one may take, smallest first. Large cells are few to
    /// a class, so a hole could wait long for one of just its size.
    pub(super) fn slightly_larger(self) -> impl Iterator<Item = Self> {
        let most = match self.cell_bytes() {
            ..=MAX_NARROW_BYTES => 0,
            bytes => (bytes + bytes / 16).min(MAX_CELL_BYTES),
        };
        let next = move |class: &Self| {
            let bytes = class.cell_bytes();
            (bytes < most).then(|| Self::fitting(bytes + 1, class.lifetime()))
        };
        std::iter::successors(next(&self), next)
    }

    /// That of its uniform pages.
    #[inline]
    pub(super) fn page_size(self) -> PageSize {
        match self.cell_bytes() {
            ..=MAX_NARROW_BYTES => PageSize::Narrow,
            _ => PageSize::Wide,
        }
    }

    #[inline]
    pub(super) fn cells_per_page(self) -> u16 {
        (self.page_size().bytes() as u32 / u32::from(self.cell_bytes)) as u16
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_has_its_own_shelf_and_wastes_little() {
        let class = |bytes| Class::fitting(bytes, Lifetime::Lasting);
        for bytes in 6..MAX_CELL_BYTES {
            let (this, next) = (class(bytes), class(bytes + 1));
            let most_waste = if bytes <= 128 { 1 } else { 7.max(bytes / 32) };
            assert!((bytes..=bytes + most_waste).contains(&this.cell_bytes()));
            assert_eq!(
                next.index() - this.index(),
                if this == next { 0 } else { 2 }
            );
            assert!(bytes % 8 != 0 || this.is_aligned());
        }
    }
}
