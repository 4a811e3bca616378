//! The records that the next lookups are likely to want, found ahead of time.
//!
//! A lookup by hash is one long chain of dependent loads. Taking the next record in line starts no
//! such chain, and the lookup need only check its key. A wrong guess costs that check.

use crate::table::Handle;

/// Keys beyond this many would have left the cache again by their turn.
pub const MAX_KEYS: usize = 1024;

/// It must be cleared whenever a record is freed or moved.
#[derive(Default)]
pub struct Forecast {
    /// Zero where there is no record.
    handles: Vec<Handle>,
    next: usize,
}

impl Forecast {
    #[inline]
    pub fn clear(&mut self) {
        self.handles.clear();
        self.next = 0;
    }

    #[inline]
    pub fn push(&mut self, handle: Option<Handle>) {
        self.handles.push(handle.unwrap_or(0));
    }

    #[inline]
    pub fn peek(&self) -> Option<Handle> {
        self.handles
            .get(self.next)
            .copied()
            .filter(|&handle| handle != 0)
    }

    #[inline]
    pub fn take(&mut self) -> Option<Handle> {
        let handle = self.peek();
        self.next += 1;
        handle
    }
}
