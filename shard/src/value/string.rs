//! Strings that live outside their entries: a `Vec<u8>` once edited in place, and else a [`Blob`].

use keyloom_protocol::Blob;

use super::{Contents, block_bytes};

/// Whether keeping the buffer that `blob` came in takes at most an eighth more than a copy would.
pub fn is_worth_keeping(blob: &Blob) -> bool {
    blob.heap_bytes() <= block_bytes(blob.len()) / 8 * 9
}

trait Buffer {
    fn capacity(&self) -> usize;
}

impl Buffer for Vec<u8> {
    fn capacity(&self) -> usize {
        self.capacity()
    }
}

impl Buffer for Blob {
    fn capacity(&self) -> usize {
        self.capacity()
    }
}

impl<B: Buffer> Contents for B {
    fn heap_bytes(&self) -> usize {
        block_bytes(self.capacity())
    }

    fn allocations(&self) -> usize {
        1
    }

    fn is_spent(&self) -> bool {
        false
    }

    fn encoding(&self) -> &'static str {
        "raw"
    }
}
