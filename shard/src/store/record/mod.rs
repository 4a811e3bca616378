//! The layout of an entry in its cell. A short string under a short key, which most entries are,
//! takes the *short* form. Every other entry takes the *long* one. Parts in brackets are optional.
//!
//! ```text
//! short: flags and both lengths (2) | access (4) | [deadline (6)] | key | string
//! long:  flags and body's type (2)  | access (4) | key length (2) | [deadline (8)]
//!        | [boxed key (16)] | Value (24), or length and count (4) | key | [bytes]
//! ```
//!
//! A string that fits the cell, and a value that has a [`Flat`] form, are stored as bytes; any other
//! is a [`Value`]. A cell with a `Value` or a box has a size, and so an address, that 8 divides.

mod entry;

use std::borrow::Cow;
use std::marker::PhantomData;
use std::ptr::NonNull;

use keyloom_protocol::same_bytes;

use super::slab::{Class, Lifetime, MAX_CELL_BYTES};
use crate::UnixMillis;
use crate::stored::{Access, Payload, Stored, ValueRef};
use crate::table::{Handle, prefetch};
use crate::value::{Flat, Hash, Kind, Typed, Value};
use crate::{Error, Result};

pub use entry::Entry;

/// A cell starts with these, low byte first. `SHORT` or `LONG` tells the slab that it is not free.
type Flags = u16;

const SHORT: Flags = 1;
/// See `walk`.
const EPOCH: Flags = 1 << 1;
const HAS_DEADLINE: Flags = 1 << 2;
/// In the short form, the other bits are the two lengths.
const KEY_LEN_SHIFT: u32 = 3;
const STRING_LEN_SHIFT: u32 = 9;
/// In the long form, they are these, and the [`Kind`] of a flat value.
const LONG: Flags = 1 << 3;
const BOXED_KEY: Flags = 1 << 4;
const HAS_VALUE: Flags = 1 << 5;
const IS_FLAT: Flags = 1 << 6;
const KIND_SHIFT: u32 = 8;

const MAX_SHORT_KEY: usize = (1 << (STRING_LEN_SHIFT - KEY_LEN_SHIFT)) - 1;
const MAX_SHORT_STRING: usize = (1 << (Flags::BITS - STRING_LEN_SHIFT)) - 1;
const MAX_INLINE_KEY: usize = 2048;

const ACCESS_AT: usize = 2;
const SHORT_HEADER_BYTES: usize = 6;
const LONG_HEADER_BYTES: usize = 8;
/// Enough until the year 10889.
const SHORT_DEADLINE_BYTES: usize = 6;
/// The length of a long form's bytes, and a flat value's count of items.
type Sizes = [u16; 2];

#[inline(always)]
fn flag(is_set: bool, flag: Flags) -> Flags {
    if is_set { flag } else { 0 }
}

/// `bytes` if `flags` has `flag`.
#[inline(always)]
fn part(flags: Flags, flag: Flags, bytes: usize) -> usize {
    if flags & flag != 0 { bytes } else { 0 }
}

/// Where a long form's value or sizes are.
#[inline(always)]
fn body_offset(flags: Flags) -> usize {
    LONG_HEADER_BYTES
        + part(flags, HAS_DEADLINE, size_of::<UnixMillis>())
        + part(flags, BOXED_KEY, size_of::<Box<[u8]>>())
}

/// All that comes before the key's bytes.
#[inline(always)]
fn fixed_bytes(flags: Flags) -> usize {
    if flags & SHORT != 0 {
        SHORT_HEADER_BYTES + part(flags, HAS_DEADLINE, SHORT_DEADLINE_BYTES)
    } else if flags & HAS_VALUE != 0 {
        body_offset(flags) + size_of::<Value>()
    } else {
        body_offset(flags) + size_of::<Sizes>()
    }
}

#[inline(always)]
fn class(flags: Flags, tail_bytes: usize) -> Class {
    let lifetime = if flags & HAS_DEADLINE != 0 {
        Lifetime::Volatile
    } else {
        Lifetime::Lasting
    };
    let mut bytes = fixed_bytes(flags) + tail_bytes;
    if flags & SHORT == 0 && flags & (HAS_VALUE | BOXED_KEY) != 0 {
        bytes = bytes.next_multiple_of(align_of::<Value>());
    }
    Class::fitting(bytes, lifetime)
}

#[inline(always)]
fn is_short_deadline(deadline: UnixMillis) -> bool {
    deadline as u64 >> (8 * SHORT_DEADLINE_BYTES) == 0
}

/// The long form's flags for a key and its deadline, and how many of the key's bytes the cell takes.
#[inline(always)]
fn long_flags(key_len: usize, deadline: Option<UnixMillis>) -> (Flags, usize) {
    let flags = LONG | flag(deadline.is_some(), HAS_DEADLINE);
    match key_len {
        ..=MAX_INLINE_KEY => (flags, key_len),
        _ => (flags | BOXED_KEY, 0),
    }
}

/// How a value is to be stored as bytes.
struct Inline<'a> {
    /// All but the epoch.
    flags: Flags,
    key_len: usize,
    count: u16,
    bytes: &'a [u8],
}

impl<'a> Inline<'a> {
    /// `None` if the value must be a [`Value`].
    #[inline(always)]
    fn of(key_len: usize, stored: &'a Stored) -> Option<Self> {
        let (body_flags, count, bytes) = match &stored.payload {
            Payload::Bytes(bytes)
                if key_len <= MAX_SHORT_KEY
                    && bytes.len() <= MAX_SHORT_STRING
                    && stored.deadline.is_none_or(is_short_deadline) =>
            {
                let lengths = key_len << KEY_LEN_SHIFT | bytes.len() << STRING_LEN_SHIFT;
                return Some(Self {
                    flags: SHORT | flag(stored.deadline.is_some(), HAS_DEADLINE) | lengths as Flags,
                    key_len,
                    count: 0,
                    bytes,
                });
            }
            Payload::Bytes(bytes) => (0, 0, &**bytes),
            Payload::Value(value) => {
                let Flat { kind, count, bytes } = value.flat()?;
                (IS_FLAT | (kind as Flags) << KIND_SHIFT, count, bytes)
            }
        };
        let (flags, key_len) = long_flags(key_len, stored.deadline);
        (fixed_bytes(flags) + key_len + bytes.len() <= MAX_CELL_BYTES).then_some(Self {
            flags: flags | body_flags,
            key_len,
            count,
            bytes,
        })
    }

    #[inline(always)]
    fn class(&self) -> Class {
        class(self.flags, self.key_len + self.bytes.len())
    }
}

/// A pointer to a written cell.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Record(pub NonNull<u8>);

impl Record {
    #[inline]
    pub fn handle(self) -> Handle {
        self.0.as_ptr().expose_provenance() as Handle >> 1
    }

    #[inline]
    pub fn from_handle(handle: Handle) -> Self {
        let address = std::ptr::with_exposed_provenance_mut((handle << 1) as usize);
        Self(NonNull::new(address).unwrap_or(NonNull::dangling()))
    }

    /// Starts loading as much as a small entry takes.
    #[inline]
    pub fn prefetch(self) {
        prefetch(self.0.as_ptr());
        prefetch(self.0.as_ptr().wrapping_add(53));
    }

    /// # Safety
    /// The record stays alive, and changes only through the entry's own methods, for `'a`.
    #[inline]
    pub unsafe fn entry<'a>(self) -> Entry<'a> {
        Entry {
            record: self,
            db: PhantomData,
        }
    }

    /// # Safety
    /// The cell has room for a `T` at `offset`, and no reference covers that place.
    #[inline(always)]
    unsafe fn put<T>(self, offset: usize, part: T) {
        // SAFETY: as the caller promised.
        unsafe { self.0.add(offset).cast().write_unaligned(part) };
    }

    /// # Safety
    /// As for [`Self::put`].
    #[inline(always)]
    unsafe fn put_bytes(self, offset: usize, bytes: &[u8]) {
        // SAFETY: as the caller promised.
        unsafe {
            (self.0.add(offset).as_ptr()).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
    }

    /// # Safety
    /// The cell is laid out for `flags`, and they allow this deadline.
    #[inline(always)]
    unsafe fn put_deadline(self, flags: Flags, deadline: UnixMillis) {
        // SAFETY: as the caller promised.
        unsafe {
            if flags & SHORT != 0 {
                let bytes = deadline.to_le_bytes();
                self.put_bytes(SHORT_HEADER_BYTES, &bytes[..SHORT_DEADLINE_BYTES]);
            } else {
                self.put(LONG_HEADER_BYTES, deadline);
            }
        }
    }

    /// Writes the flags, the access and the deadline.
    ///
    /// # Safety
    /// The cell is laid out for `flags`, which were chosen for `stored`.
    #[inline(always)]
    unsafe fn put_header(self, flags: Flags, stored: &Stored) {
        // SAFETY: as the caller promised.
        unsafe {
            self.put(0, flags.to_le());
            self.put(ACCESS_AT, stored.access);
            if let Some(deadline) = stored.deadline {
                self.put_deadline(flags, deadline);
            }
        }
    }

    /// # Safety
    /// The cell is laid out for `flags`, which were chosen for `key`, and holds no box yet.
    #[inline(always)]
    unsafe fn put_key(self, flags: Flags, key: &[u8]) {
        // SAFETY: as the caller promised.
        unsafe {
            if flags & SHORT == 0 {
                if flags & BOXED_KEY != 0 {
                    self.put(SHORT_HEADER_BYTES, 0_u16);
                    return self.put(body_offset(flags & !BOXED_KEY), Box::<[u8]>::from(key));
                }
                self.put(SHORT_HEADER_BYTES, key.len() as u16);
            }
            self.put_bytes(fixed_bytes(flags), key);
        }
    }

    /// # Safety
    /// The cell is of `inline`'s class, and nothing refers to it.
    #[inline(always)]
    unsafe fn put_inline(self, inline: &Inline) {
        // SAFETY: the class was sized for these parts.
        unsafe {
            if inline.flags & SHORT == 0 {
                let sizes: Sizes = [inline.bytes.len() as u16, inline.count];
                self.put(body_offset(inline.flags), sizes);
            }
            self.put_bytes(fixed_bytes(inline.flags) + inline.key_len, inline.bytes);
        }
    }

    /// # Safety
    /// `allocate` returns an unused cell of the class that it is given, aligned as the slab's are.
    #[inline]
    pub unsafe fn write(
        key: &[u8],
        stored: Stored,
        epoch: bool,
        allocate: impl FnOnce(Class) -> NonNull<u8>,
    ) -> Self {
        let epoch = flag(epoch, EPOCH);
        if let Some(inline) = Inline::of(key.len(), &stored) {
            let record = Self(allocate(inline.class()));
            // SAFETY: the cell is new, and of the class for these parts.
            unsafe {
                record.put_header(inline.flags | epoch, &stored);
                record.put_key(inline.flags, key);
                record.put_inline(&inline);
            }
            return record;
        }
        let (flags, key_len) = long_flags(key.len(), stored.deadline);
        let flags = flags | HAS_VALUE | epoch;
        let record = Self(allocate(class(flags, key_len)));
        // SAFETY: the cell is new, and of the class for these parts.
        unsafe {
            record.put_header(flags, &stored);
            record.put_key(flags, key);
            let value = match stored.payload {
                Payload::Bytes(bytes) => Value::Blob(bytes.into_owned().into()),
                Payload::Value(value) => value,
            };
            record.put(body_offset(flags), value);
        }
        record
    }

    /// Overwrites all but the key, if the old value and the new are bytes that suit the same cell.
    ///
    /// # Safety
    /// The record is alive, its key is `key_len` long, and nothing else refers to it.
    #[inline(always)]
    pub unsafe fn overwrite(self, key_len: usize, stored: &Stored) -> bool {
        // SAFETY: as the caller promised; the entry is not used once writing starts.
        let entry = unsafe { self.entry() };
        let (flags, (offset, inline_key_len, len)) = (entry.flags(), entry.extent());
        if let Payload::Bytes(string) = &stored.payload
            && string.len() == len
            && !entry.has(HAS_VALUE | IS_FLAT)
            && (flags & HAS_DEADLINE != 0) == stored.deadline.is_some()
            && stored.deadline.is_none_or(is_short_deadline)
        {
            // SAFETY: each new part is of the old one's size.
            unsafe {
                self.put_header(flags, stored);
                self.put_bytes(offset + inline_key_len, string);
            }
            return true;
        }
        // SAFETY: as the caller promised.
        unsafe { self.reshape(key_len, stored) }
    }

    /// [`Self::overwrite`], for a long string, or a value of another length or type.
    ///
    /// # Safety
    /// The same.
    #[inline(never)]
    unsafe fn reshape(self, key_len: usize, stored: &Stored) -> bool {
        // SAFETY: as the caller promised; the entry is not used once writing starts.
        let entry = unsafe { self.entry() };
        let (flags, has_deadline) = (entry.flags(), entry.has(HAS_DEADLINE));
        if let Payload::Bytes(string) = &stored.payload
            && has_deadline == stored.deadline.is_some()
            && stored.deadline.is_none_or(is_short_deadline)
            // SAFETY: as the caller promised.
            && let Some(Value::Blob(blob)) = unsafe { self.value_mut() }
            && blob.overwrite(string)
        {
            // SAFETY: the header and the deadline keep their sizes.
            unsafe { self.put_header(flags, stored) };
            return true;
        }
        let Some(inline) = Inline::of(key_len, stored) else {
            return false;
        };
        let (old, new) = (entry.flags(), inline.flags | entry.flags() & EPOCH);
        // The class tells whether there is a deadline, and the key whether there is a box.
        let fits =
            (old ^ new) & SHORT == 0 && !entry.has(HAS_VALUE) && inline.class() == entry.class();
        if fits {
            // SAFETY: the key stays where it is, and the other parts suit the cell.
            unsafe {
                self.put_header(new, stored);
                self.put_inline(&inline);
            }
        }
        fits
    }

    /// Returns false, having changed nothing, if the deadline needs the long form.
    ///
    /// # Safety
    /// The record is alive, has a deadline, and nothing else refers to it.
    pub unsafe fn overwrite_deadline(self, deadline: UnixMillis) -> bool {
        // SAFETY: as the caller promised, and the form is checked to hold the deadline.
        unsafe {
            let flags = self.entry().flags();
            let fits = flags & SHORT == 0 || is_short_deadline(deadline);
            if fits {
                self.put_deadline(flags, deadline);
            }
            fits
        }
    }

    /// # Safety
    /// The record is alive, and nothing else refers to it for `'a`.
    #[inline]
    pub unsafe fn value_mut<'a>(self) -> Option<&'a mut Value> {
        // SAFETY: as the caller promised.
        unsafe { self.entry().owned_value().map(|mut value| value.as_mut()) }
    }

    /// Drops the boxed key and moves the value out, leaving a cell that can be freed.
    ///
    /// # Safety
    /// The record is alive, and is not used again.
    #[inline]
    pub unsafe fn dismantle(self) -> Option<Value> {
        // SAFETY: as the caller promised, so each part is read out just this once.
        unsafe {
            let entry = self.entry();
            if let Some(key) = entry.boxed_key() {
                key.drop_in_place();
            }
            entry.owned_value().map(|value| value.read())
        }
    }
}
