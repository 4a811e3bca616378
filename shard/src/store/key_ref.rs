//! Changing one key's entry, while keeping the invariant stated in `db`.

use super::db::{Db, Key};
use super::record::{Entry, Record};
use super::walk::{FrozenKey, is_large};
use crate::rdb::Dialect;
use crate::stored::{Payload, Stored, ValueRef};
use crate::value::{Contents, Typed, Value};
use crate::{DbIndex, Error, Result, UnixMillis};

/// A key's place in a database, whether or not an entry fills it.
pub struct KeyRef<'a> {
    db: &'a mut Db,
    key: Key<'a>,
    record: Option<Record>,
}

impl<'a> KeyRef<'a> {
    /// `record` is the key's live record in `db`, if it has one.
    #[inline]
    pub(super) fn new(db: &'a mut Db, key: Key<'a>, record: Option<Record>) -> Self {
        Self { db, key, record }
    }

    #[inline]
    pub fn key(&self) -> Key<'a> {
        self.key
    }

    #[inline]
    pub fn entry(&self) -> Option<Entry<'_>> {
        // SAFETY: the record is live, and changing it takes `&mut self`.
        self.record.map(|record| unsafe { record.entry() })
    }

    #[inline]
    pub fn into_entry(self) -> Option<Entry<'a>> {
        // SAFETY: the record is live, and the database stays borrowed for `'a`.
        self.record.map(|record| unsafe { record.entry() })
    }

    /// Like [`Entry::typed`], with the database keeping the copy of a flat value.
    #[inline]
    pub fn into_typed<T: Typed>(self) -> Result<Option<&'a T>> {
        let Some(record) = self.record else {
            return Ok(None);
        };
        // SAFETY: the record is live, and the database stays borrowed for `'a`.
        let typed = match unsafe { record.entry() }.value() {
            ValueRef::Value(value) => T::of(value),
            ValueRef::Flat(flat) => T::of(self.db.reading.insert(flat.to_value())),
            ValueRef::Bytes(_) => None,
        };
        typed.map(Some).ok_or(Error::WrongType)
    }

    /// Makes the place seem empty. Nothing may be put in it afterwards.
    pub fn hide(&mut self) {
        self.record = None;
    }

    /// Tells eviction of a new key. Returns whether it was evicted not long ago.
    pub fn admit(&mut self) -> bool {
        self.db.victims.admit(self.key.hash, self.db.table.len())
    }

    /// Must precede every change: a snapshot may still need the entry as it is.
    #[inline]
    pub fn preserve(&mut self) {
        if self.db.walk.is_some() {
            self.save_if_unsaved();
        }
    }

    #[cold]
    fn save_if_unsaved(&mut self) {
        let mut walk = self.db.walk.take();
        if let (Some(walk), Some(entry)) = (&mut walk, self.entry())
            && self.db.is_unsaved(entry)
        {
            if is_large(entry) {
                entry.flip_epoch();
                walk.frozen.extend(self.freeze(walk.index, walk.dialect));
            } else {
                walk.save(entry);
            }
        }
        self.db.walk = walk;
    }

    fn freeze(&mut self, db: DbIndex, dialect: Dialect) -> Option<FrozenKey> {
        let deadline = self.entry()?.deadline();
        let live = self.value_mut()?;
        let old_bytes = live.contents().heap_bytes();
        let value = live.freeze();
        let new_bytes = live.contents().heap_bytes();
        self.resized(old_bytes, new_bytes);
        Some(FrozenKey {
            db,
            dialect,
            name: self.key.bytes.into(),
            value,
            deadline,
        })
    }

    /// `None` for a value stored as bytes. Report a change of size with [`Self::resized`].
    #[inline]
    pub fn value_mut(&mut self) -> Option<&mut Value> {
        // SAFETY: the record is live, and `&mut self` excludes every other reference to it.
        self.record.and_then(|record| unsafe { record.value_mut() })
    }

    #[inline]
    pub fn resized(&mut self, old_heap_bytes: usize, new_heap_bytes: usize) {
        self.db.heap_bytes = (self.db.heap_bytes + new_heap_bytes).saturating_sub(old_heap_bytes);
    }

    /// Must follow a change in place to a hash, whose [`Entry::field_deadline`] was `old`.
    #[inline]
    pub fn rescheduled(&mut self, old: Option<UnixMillis>) {
        let new = self.entry().and_then(Entry::field_deadline);
        if new != old {
            self.db.reschedule(self.key.bytes, new);
        }
    }

    /// If the value is a blob, makes it a string that can be edited.
    pub fn unshare(&mut self) {
        if let Some(value @ Value::Blob(_)) = self.value_mut()
            && let Value::Blob(blob) = std::mem::replace(value, Value::String(Vec::new()))
        {
            let old_bytes = blob.heap_bytes();
            *value = Value::String(blob.into_vec());
            let new_bytes = value.contents().heap_bytes();
            self.resized(old_bytes, new_bytes);
        }
    }

    /// Fills the place, and returns the value that it displaced unless that was mere bytes.
    #[inline]
    pub fn put(&mut self, stored: Stored) -> Option<Value> {
        if let Some(record) = self.record {
            let old_deadline = self.entry()?.deadline();
            // SAFETY: the record is live and this key's, and `&mut self` excludes other references.
            if unsafe { record.overwrite(self.key.bytes.len(), &stored) } {
                if let (Some(old), Some(new)) = (old_deadline, stored.deadline) {
                    self.db.deadline_moved(record, old, new);
                }
                return None;
            }
        }
        self.put_in_new_cell(stored)
    }

    fn put_in_new_cell(&mut self, stored: Stored) -> Option<Value> {
        let new = self.db.create(self.key.bytes, stored);
        let (hash, router) = (self.key.hash.0, self.db.router);
        let Some(old) = self.record.replace(new) else {
            // SAFETY: the table asks only about handles that it holds, which are live records.
            let key_of = |handle| unsafe { Record::from_handle(handle).entry() }.key();
            self.db
                .table
                .insert(hash, new.handle(), |handle| router.hash(key_of(handle)).0);
            if let Some(slots) = &mut self.db.slots {
                slots.add(self.key);
            }
            return None;
        };
        self.db.table.replace(hash, old.handle(), new.handle());
        // SAFETY: the old record has just left the table.
        let displaced = unsafe { self.db.destroy(old) };
        if displaced.is_some() {
            // The old record may have taken the key out of the schedule.
            self.rescheduled(None);
        }
        displaced
    }

    /// Empties the place, and returns its value unless that was mere bytes.
    pub fn remove(&mut self) -> Option<Value> {
        let record = self.record.take()?;
        self.db
            .table
            .remove(self.key.hash.0, |handle| handle == record.handle());
        if let Some(slots) = &mut self.db.slots {
            slots.remove(self.key);
        }
        // SAFETY: the record has just left the table.
        unsafe { self.db.destroy(record) }
    }

    /// Empties the place, and returns all that it held.
    pub fn take(&mut self) -> Option<Stored<'static>> {
        let entry = self.entry()?;
        let (deadline, access) = (entry.deadline(), entry.access());
        let copy = (!matches!(entry.value(), ValueRef::Value(_))).then(|| entry.to_payload());
        let payload = self.remove().map(Payload::Value).or(copy)?;
        Some(Stored {
            payload,
            deadline,
            access,
        })
    }

    pub fn set_deadline(&mut self, deadline: Option<UnixMillis>) {
        match (
            self.record,
            self.entry().and_then(Entry::deadline),
            deadline,
        ) {
            // SAFETY: the record is live and has a deadline; `&mut self` excludes other references.
            (Some(record), Some(old), Some(new)) if unsafe { record.overwrite_deadline(new) } => {
                self.db.deadline_moved(record, old, new);
            }
            _ => {
                if let Some(stored) = self.take() {
                    self.put(Stored { deadline, ..stored });
                }
            }
        }
    }
}
