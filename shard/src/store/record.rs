//! The layout of an entry in its cell. Every part but the header is optional, and 8-aligned ones
//! come first:
//!
//! ```text
//! header (8) | deadline (8) | Value (24) | boxed key (16) | key bytes | string bytes
//! ```
//!
//! A string that fits the cell is stored as bytes; any other value is a [`Value`].

use std::borrow::Cow;
use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::NonNull;

use keyloom_protocol::same_bytes;

use super::slab::{Class, Lifetime, MAX_CELL_BYTES};
use crate::UnixMillis;
use crate::stored::{Access, Payload, Stored, ValueRef};
use crate::table::{Handle, prefetch};
use crate::value::{Kind, Typed, Value};
use crate::{Error, Result};

/// Always set, so that the slab can tell the cell from a free one.
const IN_USE: u8 = 1;
const HAS_DEADLINE: u8 = 1 << 1;
const HAS_VALUE: u8 = 1 << 2;
const BOXED_KEY: u8 = 1 << 3;
/// See `walk`.
const EPOCH: u8 = 1 << 7;

const MAX_INLINE_KEY: usize = u8::MAX as usize;

#[repr(C, align(8))]
struct Header {
    flags: Cell<u8>,
    key_len: u8,
    string_len: u16,
    access: Cell<Access>,
}

/// A stored entry, for reading.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    record: Record,
    db: PhantomData<&'a Value>,
}

impl<'a> Entry<'a> {
    #[inline]
    fn header(self) -> &'a Header {
        // SAFETY: `Record::entry`'s caller vouched that the record lives, unchanged, for `'a`.
        unsafe { self.record.0.cast().as_ref() }
    }

    #[inline]
    fn has(self, flag: u8) -> bool {
        self.header().flags.get() & flag != 0
    }

    /// Where the part marked by `flag` starts, or would.
    #[inline]
    fn part(self, flag: u8) -> NonNull<u8> {
        // SAFETY: the cell was sized for the parts that its flags name.
        unsafe {
            self.record
                .0
                .add(fixed_bytes(self.header().flags.get() & (flag - 1)))
        }
    }

    /// The key's bytes and the string's, of which either may be absent.
    #[inline]
    fn tail(self) -> (&'a [u8], &'a [u8]) {
        let header = self.header();
        let (key_len, string_len) = (usize::from(header.key_len), usize::from(header.string_len));
        let start = self.part(BOXED_KEY << 1);
        // SAFETY: `write` put that many bytes after the fixed parts.
        unsafe { std::slice::from_raw_parts(start.as_ptr(), key_len + string_len) }
            .split_at(key_len)
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        if self.has(BOXED_KEY) {
            // SAFETY: the flag says that `write` put a box there.
            return unsafe { self.part(BOXED_KEY).cast::<Box<[u8]>>().as_ref() };
        }
        self.tail().0
    }

    #[inline(always)]
    pub(super) fn has_key(self, key: &[u8]) -> bool {
        same_bytes(self.key(), key)
    }

    #[inline]
    pub fn deadline(self) -> Option<UnixMillis> {
        // SAFETY: the flag says that `write` put a deadline there.
        self.has(HAS_DEADLINE)
            .then(|| unsafe { self.part(HAS_DEADLINE).cast().read() })
    }

    /// As in Redis, a key is still there in the millisecond of its deadline.
    #[inline]
    pub fn is_expired(self, now: UnixMillis) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now)
    }

    #[inline]
    pub fn value(self) -> ValueRef<'a> {
        if self.has(HAS_VALUE) {
            // SAFETY: the flag says that `write` put a value there.
            return ValueRef::Value(unsafe { self.part(HAS_VALUE).cast().as_ref() });
        }
        ValueRef::Bytes(self.tail().1)
    }

    #[inline]
    pub fn access(self) -> Access {
        self.header().access.get()
    }

    /// Writes only on a change, so that reading a hot key does not dirty its cache line.
    #[inline]
    pub fn set_access(self, access: Access) {
        if access != self.access() {
            self.header().access.set(access);
        }
    }

    #[inline]
    pub(super) fn epoch(self) -> bool {
        self.has(EPOCH)
    }

    /// Marks an unsaved entry as saved.
    #[inline]
    pub fn flip_epoch(self) {
        self.header().flags.update(|flags| flags ^ EPOCH);
    }

    pub fn kind(self) -> Kind {
        match self.value() {
            ValueRef::Bytes(_) => Kind::String,
            ValueRef::Value(value) => value.kind(),
        }
    }

    #[inline]
    pub fn string(self) -> Result<&'a [u8]> {
        match self.value() {
            ValueRef::Bytes(bytes) => Ok(bytes),
            ValueRef::Value(Value::Blob(blob)) => Ok(blob),
            ValueRef::Value(_) => self.typed::<Vec<u8>>().map(Vec::as_slice),
        }
    }

    /// The value as a collection. For strings, use [`Self::string`].
    #[inline]
    pub fn typed<T: Typed>(self) -> Result<&'a T> {
        match self.value() {
            ValueRef::Value(value) => T::of(value).ok_or(Error::WrongType),
            ValueRef::Bytes(_) => Err(Error::WrongType),
        }
    }

    /// A copy of the value.
    pub fn to_payload(self) -> Payload<'static> {
        match self.value() {
            ValueRef::Bytes(bytes) => Payload::Bytes(bytes.to_vec().into()),
            ValueRef::Value(value) => Payload::Value(value.clone()),
        }
    }

    /// The cell, and all that it owns.
    pub fn used_bytes(self) -> usize {
        self.class().cell_bytes() + self.heap_bytes()
    }

    pub(super) fn heap_bytes(self) -> usize {
        let key = if self.has(BOXED_KEY) {
            self.key().len()
        } else {
            0
        };
        match self.value() {
            ValueRef::Bytes(_) => key,
            ValueRef::Value(value) => key + value.contents().heap_bytes(),
        }
    }

    #[inline]
    pub(super) fn class(self) -> Class {
        let (key, string) = self.tail();
        class(self.header().flags.get(), key.len() + string.len())
    }

    pub(super) fn owns_heap(self) -> bool {
        self.has(HAS_VALUE | BOXED_KEY)
    }
}

#[inline]
fn fixed_bytes(flags: u8) -> usize {
    let part = |flag, size| if flags & flag != 0 { size } else { 0 };
    size_of::<Header>()
        + part(HAS_DEADLINE, size_of::<UnixMillis>())
        + part(HAS_VALUE, size_of::<Value>())
        + part(BOXED_KEY, size_of::<Box<[u8]>>())
}

#[inline]
fn class(flags: u8, tail_bytes: usize) -> Class {
    let lifetime = if flags & HAS_DEADLINE != 0 {
        Lifetime::Volatile
    } else {
        Lifetime::Lasting
    };
    Class::fitting(fixed_bytes(flags) + tail_bytes, lifetime)
}

/// A pointer to a written cell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Record(pub NonNull<u8>);

impl Record {
    #[inline]
    pub fn handle(self) -> Handle {
        self.0.as_ptr().expose_provenance() as Handle >> 3
    }

    #[inline]
    pub fn from_handle(handle: Handle) -> Self {
        let address = std::ptr::with_exposed_provenance_mut((handle << 3) as usize);
        Self(NonNull::new(address).unwrap_or(NonNull::dangling()))
    }

    /// Starts loading as much as a small entry takes.
    #[inline]
    pub fn prefetch(self) {
        prefetch(self.0.as_ptr());
        prefetch(self.0.as_ptr().wrapping_add(55));
    }

    /// # Safety
    /// The record stays alive, and changes only through its header's cells, for `'a`.
    #[inline]
    pub unsafe fn entry<'a>(self) -> Entry<'a> {
        Entry {
            record: self,
            db: PhantomData,
        }
    }

    /// # Safety
    /// `allocate` returns an unused, 8-aligned cell of the class that it is given.
    pub unsafe fn write(
        key: &[u8],
        stored: Stored,
        epoch: bool,
        allocate: impl FnOnce(Class) -> NonNull<u8>,
    ) -> Self {
        const LONGEST_FIXED: usize =
            size_of::<Header>() + size_of::<UnixMillis>() + size_of::<Box<[u8]>>();
        let (inline_key, boxed_key) = match key.len() {
            0..=MAX_INLINE_KEY => (key, None),
            _ => (&[][..], Some(Box::<[u8]>::from(key))),
        };
        let (string, value) = match stored.payload {
            Payload::Bytes(bytes)
                if LONGEST_FIXED + inline_key.len() + bytes.len() <= MAX_CELL_BYTES =>
            {
                (bytes, None)
            }
            Payload::Bytes(bytes) => (Cow::default(), Some(Value::Blob(bytes.into_owned().into()))),
            Payload::Value(value) => (Cow::default(), Some(value)),
        };
        let flag = |present: bool, flag| if present { flag } else { 0 };
        let flags = IN_USE
            | flag(stored.deadline.is_some(), HAS_DEADLINE)
            | flag(value.is_some(), HAS_VALUE)
            | flag(boxed_key.is_some(), BOXED_KEY);
        let header = Header {
            flags: Cell::new(flags | flag(epoch, EPOCH)),
            key_len: inline_key.len() as u8,
            string_len: string.len() as u16,
            access: Cell::new(stored.access),
        };
        let cell = allocate(class(flags, inline_key.len() + string.len()));
        // SAFETY: the class was sized for exactly these parts, each of which keeps the next aligned.
        unsafe {
            let at = put(
                put(put(put(cell, Some(header)), stored.deadline), value),
                boxed_key,
            );
            at.as_ptr()
                .copy_from_nonoverlapping(inline_key.as_ptr(), inline_key.len());
            at.add(inline_key.len())
                .as_ptr()
                .copy_from_nonoverlapping(string.as_ptr(), string.len());
        }
        Self(cell)
    }

    /// Overwrites a stored string and its deadline, if the new ones suit the same cell.
    ///
    /// # Safety
    /// The record is alive, and nothing else refers to it.
    #[inline]
    pub unsafe fn overwrite(self, string: &[u8], deadline: Option<UnixMillis>) -> bool {
        // SAFETY: as the caller promised; the entry is not used once writing starts.
        let entry = unsafe { self.entry() };
        let (flags, (key, old)) = (entry.header().flags.get(), entry.tail());
        let tail_bytes = key.len() + string.len();
        let fits = string.len() == old.len()
            || (fixed_bytes(flags) + tail_bytes <= MAX_CELL_BYTES
                && class(flags, tail_bytes) == entry.class());
        if !fits || entry.has(HAS_VALUE) || entry.has(HAS_DEADLINE) != deadline.is_some() {
            return false;
        }
        let string_offset = fixed_bytes(flags) + key.len();
        // SAFETY: the new parts take the places of the old, and end inside the cell.
        unsafe {
            self.0.cast::<Header>().as_mut().string_len = string.len() as u16;
            put(self.0.add(size_of::<Header>()), deadline);
            self.0
                .add(string_offset)
                .as_ptr()
                .copy_from_nonoverlapping(string.as_ptr(), string.len());
        }
        true
    }

    /// # Safety
    /// The record is alive, has a deadline, and nothing else refers to it.
    pub unsafe fn overwrite_deadline(self, deadline: UnixMillis) {
        // SAFETY: the deadline follows the header.
        unsafe { put(self.0.add(size_of::<Header>()), Some(deadline)) };
    }

    /// # Safety
    /// The record is alive, and nothing else refers to it for `'a`.
    #[inline]
    pub unsafe fn value_mut<'a>(self) -> Option<&'a mut Value> {
        // SAFETY: as the caller promised; the flag says that `write` put a value there.
        unsafe {
            let entry = self.entry();
            entry
                .has(HAS_VALUE)
                .then(|| entry.part(HAS_VALUE).cast().as_mut())
        }
    }

    /// Drops the boxed key and moves the value out, leaving a cell that can be freed.
    ///
    /// # Safety
    /// The record is alive, and is not used again.
    #[inline]
    pub unsafe fn dismantle(self) -> Option<Value> {
        // SAFETY: the flags say which parts are there, and each is read out just this once.
        unsafe {
            let entry = self.entry();
            if entry.has(BOXED_KEY) {
                entry.part(BOXED_KEY).cast::<Box<[u8]>>().drop_in_place();
            }
            entry
                .has(HAS_VALUE)
                .then(|| entry.part(HAS_VALUE).cast().read())
        }
    }
}

/// Writes a part if there is one, and returns where the next goes.
///
/// # Safety
/// `at` is aligned and has room for a `T`.
#[inline]
unsafe fn put<T>(at: NonNull<u8>, part: Option<T>) -> NonNull<u8> {
    let Some(part) = part else { return at };
    // SAFETY: as the caller promised.
    unsafe {
        at.cast().write(part);
        at.add(size_of::<T>())
    }
}
