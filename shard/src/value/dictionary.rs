//! The form that large hashes and sets take: a [`Table`] of members, each one block of its own
//! that holds a name and a value. A set's values are empty.
//!
//! All of the `unsafe` here rests on one invariant: every handle in the table came from
//! [`allocate`], is there once, and is released only after it has left the table or as the table is
//! dropped. So a block lives at least as long as any borrow of its dictionary. A block that a frozen
//! copy holds is neither written to nor freed.

use std::alloc::{self, Layout};
use std::{ptr, slice};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::reclaim::{Hold, Reclaimer};
use crate::table::{FrozenTable, Handle, Table, prefetching};

/// A handle is an address divided by this.
const ALIGN: usize = 8;
/// A block starts with the two lengths, a byte each; or with this, and then four bytes each.
const LONG: u8 = u8::MAX;
const SHORT_HEADER_LEN: usize = 2;
const LONG_HEADER_LEN: usize = 9;

#[derive(Debug)]
pub struct Dictionary {
    table: Table,
    seed: u64,
    member_bytes: usize,
    reclaimer: Reclaimer,
}

/// The members that a dictionary had at one moment.
#[derive(Debug)]
pub struct FrozenDictionary {
    table: FrozenTable,
    _hold: Hold,
}

impl FrozenDictionary {
    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let handles = prefetching(self.table.iter(), |handle| address(handle));
        // SAFETY: the hold keeps these blocks live and unchanged, and the result borrows it.
        handles.map(|handle| unsafe { read(handle) })
    }
}

impl Dictionary {
    pub fn new(seed: u64) -> Self {
        Self {
            table: Table::default(),
            seed,
            member_bytes: 0,
            reclaimer: Reclaimer::default(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.table.len()
    }

    /// Includes the box that holds the dictionary itself.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.table.heap_bytes() + self.member_bytes
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        let handle = self.find(self.hash(name), name)?;
        Some(self.member(handle).1)
    }

    /// Returns whether the name is new.
    pub fn insert(&mut self, name: &[u8], value: &[u8]) -> bool {
        let hash = self.hash(name);
        let found = self.find(hash, name);
        if let Some(handle) = found {
            // SAFETY: the handle is in the table.
            let shape = unsafe { Shape::of(handle) };
            if shape.value_len == 0 && value.is_empty() {
                return false;
            }
            if shape.value_len == value.len() && !self.reclaimer.is_held(handle) {
                // SAFETY: the value fills its place exactly, no frozen copy has the block, and
                // `&mut self` excludes other readers.
                unsafe { write(handle, shape.value_offset(), value) };
                return false;
            }
        }
        let (new, size) = allocate(name, value);
        self.member_bytes += super::block_bytes(size);
        self.reclaimer.add(new);
        if let Some(old) = found {
            self.table.replace(hash, old, new);
            // SAFETY: `old` has just left the table.
            unsafe { self.release(old) };
        } else {
            // SAFETY: the table asks only about its own handles.
            let hash_of = |other| xxh3_64_with_seed(unsafe { read(other) }.0, self.seed);
            self.table.insert(hash, new, hash_of);
        }
        found.is_none()
    }

    /// Returns whether the name was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        // SAFETY: the table offers only its own handles.
        let is_named = |handle| unsafe { read(handle) }.0 == name;
        let Some(handle) = self.table.remove(self.hash(name), is_named) else {
            return false;
        };
        // SAFETY: the handle has just left the table.
        unsafe { self.release(handle) };
        true
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
        self.table.iter().map(|handle| self.member(handle))
    }

    /// Visits about `count` members from `cursor` on. Returns the next cursor, or 0 at the end.
    pub fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut((&'a [u8], &'a [u8])),
    ) -> u64 {
        self.table
            .scan(cursor, count, |handle| visit(self.member(handle)))
    }

    pub fn random(&self, rng: &mut fastrand::Rng) -> Option<(&[u8], &[u8])> {
        self.table.random(rng).map(|handle| self.member(handle))
    }

    pub fn freeze(&mut self) -> FrozenDictionary {
        FrozenDictionary {
            table: self.table.freeze(),
            _hold: self.reclaimer.hold(free),
        }
    }

    /// About what [`Self::freeze`] allocates.
    pub fn sharing_bytes(&self) -> usize {
        self.table.sharing_bytes()
    }

    /// # Safety
    /// The handle must have just left the table.
    #[inline]
    unsafe fn release(&mut self, handle: Handle) {
        // SAFETY: the block is still live, and the dictionary no longer has it.
        unsafe {
            self.member_bytes -= super::block_bytes(Shape::of(handle).layout().size());
            self.reclaimer.release(handle, free);
        }
    }

    #[inline]
    fn hash(&self, name: &[u8]) -> u64 {
        xxh3_64_with_seed(name, self.seed)
    }

    #[inline]
    fn find(&self, hash: u64, name: &[u8]) -> Option<Handle> {
        self.table
            .find(hash, |handle| self.member(handle).0 == name)
    }

    #[inline]
    fn member(&self, handle: Handle) -> (&[u8], &[u8]) {
        // SAFETY: every caller passes a handle that this table has just given it, and the result
        // borrows the dictionary.
        unsafe { read(handle) }
    }
}

impl Clone for Dictionary {
    fn clone(&self) -> Self {
        // Filling an empty table in hash order would crowd one end of every segment, so the copy
        // takes this table's shape and swaps in blocks of its own.
        let mut table = self.table.clone();
        for old in self.table.iter() {
            let (name, value) = self.member(old);
            table.replace(self.hash(name), old, allocate(name, value).0);
        }
        Self {
            table,
            reclaimer: Reclaimer::default(),
            ..*self
        }
    }
}

impl Drop for Dictionary {
    fn drop(&mut self) {
        // SAFETY: each handle is in the table once, and the table is not used again.
        unsafe { self.reclaimer.release_all(&mut self.table, free) };
    }
}

/// The sizes of a block's parts, in order.
#[derive(Clone, Copy)]
struct Shape {
    header_len: usize,
    name_len: usize,
    value_len: usize,
}

impl Shape {
    /// # Safety
    /// The block must be live.
    #[inline]
    unsafe fn of(handle: Handle) -> Self {
        let block = address(handle);
        // SAFETY: `allocate` wrote one of these two headers, and the first byte says which.
        let (header_len, [name_len, value_len]) = unsafe {
            match block.cast::<[u8; 2]>().read() {
                [LONG, _] => (
                    LONG_HEADER_LEN,
                    block.add(1).cast::<[u32; 2]>().read_unaligned(),
                ),
                lengths => (SHORT_HEADER_LEN, lengths.map(u32::from)),
            }
        };
        Self {
            header_len,
            name_len: name_len as usize,
            value_len: value_len as usize,
        }
    }

    #[inline]
    fn value_offset(self) -> usize {
        self.header_len + self.name_len
    }

    #[inline]
    fn layout(self) -> Layout {
        let layout = Layout::from_size_align(self.value_offset() + self.value_len, ALIGN);
        layout.expect("lengths fit in 32 bits").pad_to_align()
    }
}

#[inline]
fn address(handle: Handle) -> *mut u8 {
    ptr::with_exposed_provenance_mut(handle as usize * ALIGN)
}

/// Returns a new block, and its size.
#[inline]
fn allocate(name: &[u8], value: &[u8]) -> (Handle, usize) {
    let mut header = [LONG; LONG_HEADER_LEN];
    let header_len = if name.len().max(value.len()) < LONG.into() {
        header[..SHORT_HEADER_LEN].copy_from_slice(&[name.len() as u8, value.len() as u8]);
        SHORT_HEADER_LEN
    } else {
        let lengths = [name, value].map(|part| {
            let len = u32::try_from(part.len()).expect("a string is under 4 GiB");
            len.to_ne_bytes()
        });
        header[1..].copy_from_slice(lengths.as_flattened());
        LONG_HEADER_LEN
    };
    let shape = Shape {
        header_len,
        name_len: name.len(),
        value_len: value.len(),
    };
    // SAFETY: the header makes the size more than zero.
    let block = unsafe { alloc::alloc(shape.layout()) };
    if block.is_null() {
        alloc::handle_alloc_error(shape.layout());
    }
    assert!(block.addr() >> 48 == 0, "a handle holds a 48-bit address");
    let handle = (block.expose_provenance() / ALIGN) as Handle;
    // SAFETY: the block is new, and was sized for these three parts.
    unsafe {
        write(handle, 0, &header[..header_len]);
        write(handle, header_len, name);
        write(handle, shape.value_offset(), value);
    }
    (handle, shape.layout().size())
}

/// # Safety
/// The block must be live, not borrowed, and have room for `bytes` at `offset`.
#[inline]
unsafe fn write(handle: Handle, offset: usize, bytes: &[u8]) {
    // SAFETY: the caller's promise.
    unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), address(handle).add(offset), bytes.len()) }
}

/// # Safety
/// The block must stay live and unchanged for `'a`.
#[inline]
unsafe fn read<'a>(handle: Handle) -> (&'a [u8], &'a [u8]) {
    // SAFETY: the block is live, and `allocate` filled in all that its header describes.
    unsafe {
        let shape = Shape::of(handle);
        let name = address(handle).add(shape.header_len);
        slice::from_raw_parts(name, shape.name_len + shape.value_len).split_at(shape.name_len)
    }
}

/// # Safety
/// The block must be live, and never used again.
unsafe fn free(handle: Handle) {
    // SAFETY: the header gives back the layout with which the block was allocated.
    unsafe { alloc::dealloc(address(handle), Shape::of(handle).layout()) }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn random_changes_agree_with_a_map_and_leave_a_copy_alone() {
        let mut rng = fastrand::Rng::with_seed(2);
        let (mut dictionary, mut model) = (Dictionary::new(7), HashMap::new());
        for _ in 0..10_000 {
            let number = rng.usize(..4000);
            let name = number.to_string().repeat(number % 80).into_bytes();
            let value = vec![rng.u8(..); [0, 3, 254, 255][rng.usize(..4)]];
            if rng.u8(..4) == 0 {
                assert_eq!(dictionary.remove(&name), model.remove(&name).is_some());
            } else {
                let added = dictionary.insert(&name, &value);
                assert_eq!(added, model.insert(name, value).is_none());
            }
        }
        let copy = dictionary.clone();
        assert!(model.keys().all(|name| dictionary.remove(name)));
        assert_eq!((dictionary.len(), dictionary.member_bytes), (0, 0));
        assert_eq!(copy.iter().count(), model.len());
        for (name, value) in &model {
            assert_eq!(copy.get(name), Some(&value[..]));
        }
    }
}
