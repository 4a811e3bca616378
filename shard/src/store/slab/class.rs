//! The sizes that cells come in: steps of 8 bytes where it matters.

use crate::pages::PAGE_BYTES;

pub const MAX_CELL_BYTES: usize = 16 << 10;
/// Up to here there is a size every 8 bytes; beyond, sixteen sizes to a doubling.
const FINE_BYTES: usize = 256;
/// Beyond here, the sizes are those that divide a page with nothing left over.
const COARSE_BYTES: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    Lasting,
    Volatile,
}

/// A size of cell, for one kind of lifetime.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Class {
    cell_bytes: u16,
    pub(super) lifetime: Lifetime,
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

    pub(super) fn cells_per_page(self) -> u16 {
        (PAGE_BYTES as u32 / u32::from(self.cell_bytes)) as u16
    }

    pub(super) fn index(self) -> usize {
        let bytes = self.cell_bytes().min(COARSE_BYTES);
        let coarser = (PAGE_BYTES / COARSE_BYTES).saturating_sub(self.cells_per_page().into());
        let doublings = (bytes - 1).max(FINE_BYTES / 2).ilog2() - (FINE_BYTES / 2).ilog2();
        let size = doublings as usize * 16 + (bytes >> (3 + doublings)) + coarser;
        size * 2 + self.lifetime as usize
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
