//! Reading an entry.

use super::*;

/// A stored entry, for reading.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub(super) record: Record,
    pub(super) db: PhantomData<&'a Value>,
}

impl<'a> Entry<'a> {
    /// # Safety
    /// The record has a `T` at `offset`.
    #[inline(always)]
    unsafe fn read<T: Copy>(self, offset: usize) -> T {
        // SAFETY: `Record::entry`'s caller vouched that the record lives for `'a`.
        unsafe { self.record.0.add(offset).cast().read_unaligned() }
    }

    #[inline(always)]
    pub(super) fn flags(self) -> Flags {
        // SAFETY: both forms start with them.
        Flags::from_le(unsafe { self.read(0) })
    }

    /// Whether it is of the long form, with any of these flags.
    #[inline(always)]
    pub(super) fn has(self, long_flags: Flags) -> bool {
        self.flags() & SHORT == 0 && self.flags() & long_flags != 0
    }

    /// Where the key's bytes start, their length, and that of the value's bytes after them.
    #[inline(always)]
    pub(super) fn extent(self) -> (usize, usize, usize) {
        let flags = self.flags();
        if flags & SHORT != 0 {
            let key_len = usize::from(flags >> KEY_LEN_SHIFT) & MAX_SHORT_KEY;
            let string_len = usize::from(flags >> STRING_LEN_SHIFT);
            return (fixed_bytes(flags), key_len, string_len);
        }
        // SAFETY: a long header ends with the key's length, and has sizes unless it has a value.
        let (key_len, [len, _]): (u16, Sizes) = unsafe {
            let sizes = (flags & HAS_VALUE == 0).then(|| self.read(body_offset(flags)));
            (self.read(SHORT_HEADER_BYTES), sizes.unwrap_or_default())
        };
        (fixed_bytes(flags), key_len.into(), len.into())
    }

    /// The key's bytes and the value's, of which either may be absent.
    #[inline(always)]
    fn tail(self) -> (&'a [u8], &'a [u8]) {
        let (offset, key_len, len) = self.extent();
        // SAFETY: `write` put that many bytes after the fixed parts.
        unsafe {
            let key = self.record.0.add(offset).as_ptr();
            (
                std::slice::from_raw_parts(key, key_len),
                std::slice::from_raw_parts(key.add(key_len), len),
            )
        }
    }

    pub(super) fn boxed_key(self) -> Option<NonNull<Box<[u8]>>> {
        let offset = body_offset(self.flags() & !BOXED_KEY);
        // SAFETY: the flag says that `write` put a box there.
        self.has(BOXED_KEY)
            .then(|| unsafe { self.record.0.add(offset).cast() })
    }

    #[inline(always)]
    pub(super) fn owned_value(self) -> Option<NonNull<Value>> {
        // SAFETY: the flag says that `write` put a value there.
        self.has(HAS_VALUE)
            .then(|| unsafe { self.record.0.add(body_offset(self.flags())).cast() })
    }

    #[inline(always)]
    pub fn key(self) -> &'a [u8] {
        if self.has(BOXED_KEY)
            && let Some(key) = self.boxed_key()
        {
            // SAFETY: the box is aligned, and lives as long as the record.
            return unsafe { key.as_ref() };
        }
        self.tail().0
    }

    #[inline(always)]
    pub(in crate::store) fn has_key(self, key: &[u8]) -> bool {
        same_bytes(self.key(), key)
    }

    #[inline]
    pub fn deadline(self) -> Option<UnixMillis> {
        const LEAD: usize = size_of::<u64>() - SHORT_DEADLINE_BYTES;
        let flags = self.flags();
        // SAFETY: the flag says that one follows the header. A short one is read with the header's end.
        (flags & HAS_DEADLINE != 0).then(|| unsafe {
            if flags & SHORT != 0 {
                (u64::from_le(self.read(SHORT_HEADER_BYTES - LEAD)) >> (8 * LEAD)) as UnixMillis
            } else {
                self.read(LONG_HEADER_BYTES)
            }
        })
    }

    /// As in Redis, a key is still there in the millisecond of its deadline.
    #[inline]
    pub fn is_expired(self, now: UnixMillis) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now)
    }

    /// Whether it has expired, or is a hash whose every field has.
    #[inline]
    pub fn is_gone(self, now: UnixMillis) -> bool {
        self.is_expired(now)
            || (self.has_due_fields(now) && self.hash().is_some_and(|hash| hash.ends_before(now)))
    }

    /// Whether it is a hash with fields to expire, or to free.
    #[inline(always)]
    pub fn has_due_fields(self, now: UnixMillis) -> bool {
        self.field_deadline().is_some_and(|deadline| deadline < now)
    }

    /// The earliest deadline of a hash's stored fields.
    #[inline(always)]
    pub fn field_deadline(self) -> Option<UnixMillis> {
        self.hash()?.deadlines()?.earliest()
    }

    /// The earliest deadline of a hash's fields that has not passed.
    pub fn next_field_deadline(self, now: UnixMillis) -> Option<UnixMillis> {
        self.hash()?.deadlines()?.next_from(now)
    }

    /// A hash that is not flat, as none with deadlines is.
    #[inline(always)]
    fn hash(self) -> Option<&'a Hash> {
        // SAFETY: the value is aligned, and lives as long as the record.
        Hash::of(unsafe { self.owned_value()?.as_ref() })
    }

    #[inline(always)]
    pub fn value(self) -> ValueRef<'a> {
        if !self.has(HAS_VALUE | IS_FLAT) {
            return ValueRef::Bytes(self.tail().1);
        }
        if let Some(value) = self.owned_value() {
            // SAFETY: the value is aligned, and lives as long as the record.
            return ValueRef::Value(unsafe { value.as_ref() });
        }
        // SAFETY: a long form without a value has sizes.
        let [_, count]: Sizes = unsafe { self.read(body_offset(self.flags())) };
        ValueRef::Flat(Flat {
            kind: Kind::numbered((self.flags() >> KIND_SHIFT).into()),
            count,
            bytes: self.tail().1,
        })
    }

    #[inline]
    pub fn access(self) -> Access {
        // SAFETY: both forms have it there.
        unsafe { self.read(ACCESS_AT) }
    }

    /// Writes only on a change, so that reading a hot key does not dirty its cache line.
    #[inline]
    pub fn set_access(self, access: Access) {
        if access != self.access() {
            // SAFETY: no reference covers a header, and an entry cannot leave its thread.
            unsafe { self.record.put(ACCESS_AT, access) };
        }
    }

    #[inline]
    pub(in crate::store) fn epoch(self) -> bool {
        self.flags() & EPOCH != 0
    }

    /// Marks an unsaved entry as saved.
    #[inline]
    pub fn flip_epoch(self) {
        // SAFETY: no reference covers a header, and an entry cannot leave its thread.
        unsafe { self.record.put(0, (self.flags() ^ EPOCH).to_le()) };
    }

    #[inline]
    pub fn kind(self) -> Kind {
        match self.value() {
            ValueRef::Bytes(_) => Kind::String,
            ValueRef::Flat(flat) => flat.kind,
            ValueRef::Value(value) => value.kind(),
        }
    }

    #[inline]
    pub fn string(self) -> Result<&'a [u8]> {
        match self.value() {
            ValueRef::Bytes(bytes) => Ok(bytes),
            ValueRef::Flat(flat) if flat.kind == Kind::String => Ok(flat.bytes),
            ValueRef::Value(Value::Blob(blob)) => Ok(blob),
            ValueRef::Value(Value::String(string)) => Ok(string),
            _ => Err(Error::WrongType),
        }
    }

    /// The value as a collection, which is a copy if it is flat. For strings, use [`Self::string`].
    #[inline]
    pub fn typed<T: Typed>(self) -> Result<Cow<'a, T>> {
        let typed = match self.value() {
            ValueRef::Value(value) => T::of(value).map(Cow::Borrowed),
            ValueRef::Flat(flat) => T::from_value(flat.to_value()).map(Cow::Owned),
            ValueRef::Bytes(_) => None,
        };
        typed.ok_or(Error::WrongType)
    }

    /// A copy of the value.
    pub fn to_payload(self) -> Payload<'static> {
        match self.value() {
            ValueRef::Bytes(bytes) => Payload::Bytes(bytes.to_vec().into()),
            ValueRef::Flat(flat) => Payload::Value(flat.to_value()),
            ValueRef::Value(value) => Payload::Value(value.clone()),
        }
    }

    /// The cell, and all that it owns.
    pub fn used_bytes(self) -> usize {
        self.class().cell_bytes() + self.heap_bytes()
    }

    pub(in crate::store) fn heap_bytes(self) -> usize {
        let key = self.boxed_key().map_or(0, |_| self.key().len());
        match self.value() {
            ValueRef::Value(value) => key + value.contents().heap_bytes(),
            _ => key,
        }
    }

    #[inline(always)]
    pub(in crate::store) fn class(self) -> Class {
        let (_, key_len, len) = self.extent();
        class(self.flags(), key_len + len)
    }

    #[inline]
    pub(in crate::store) fn owns_heap(self) -> bool {
        self.has(HAS_VALUE | BOXED_KEY)
    }
}
