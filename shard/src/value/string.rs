//! Strings that live outside their entries: a `Vec<u8>` once edited in place, and else a [`Blob`].

use keyloom_protocol::Blob;

use super::Contents;

/// The allocator's blocks come in four sizes to a doubling, and then in steps of 64 KiB.
fn block_bytes(capacity: usize) -> usize {
    let step = capacity.next_power_of_two() / 8;
    capacity.next_multiple_of(step.clamp(8, 64 << 10))
}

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
