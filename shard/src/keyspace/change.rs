//! The one place where changes to a key pass. A handler says what happened; accounting, WATCH,
//! waking waiters, keyspace events and freeing follow from here.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use super::observers::Observers;
use super::{DbKey, Effects, Event, Notification, Room};
use crate::store::{Access, Entry, Payload, Slot, Stored, ValueRef};
use crate::value::{Kind, Typed, Value};
use crate::{DbIndex, Error, Result, Settings, UnixMillis};

/// What a new value does to the key's deadline.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ttl {
    Clear,
    Keep,
    Until(UnixMillis),
}

/// A key opened for changing. If it had expired, it is already gone.
pub struct KeyMut<'a> {
    pub(super) slot: Slot<'a>,
    pub(super) observers: &'a mut Observers,
    pub(super) effects: &'a mut Effects,
    pub(super) settings: &'a Settings,
    pub(super) db: DbIndex,
    pub(super) now: UnixMillis,
}

impl<'a> KeyMut<'a> {
    #[inline]
    pub fn entry(&self) -> Option<Entry<'_>> {
        self.slot.entry()
    }

    #[inline]
    pub fn exists(&self) -> bool {
        self.entry().is_some()
    }

    #[inline]
    pub fn string(&self) -> Result<Option<&[u8]>> {
        self.entry().map(Entry::string).transpose()
    }

    /// Replaces whatever the key held.
    #[inline]
    pub fn set<'p>(&mut self, payload: impl Into<Payload<'p>>, ttl: Ttl, event: Event) {
        let old = self.entry();
        let deadline = match ttl {
            Ttl::Clear => None,
            Ttl::Keep => old.and_then(Entry::deadline),
            Ttl::Until(deadline) => Some(deadline),
        };
        let access = old.map_or_else(|| Access::at(self.now), Entry::access);
        self.put(
            Stored {
                payload: self.effects.take_up_offer(payload.into()),
                deadline,
                access,
            },
            event,
        );
    }

    /// Like [`Self::set`], with the deadline and access history given.
    #[inline]
    pub fn put(&mut self, stored: Stored, event: Event) {
        if !self.exists() {
            self.notify(Event::NEW);
        }
        self.put_announced(stored, event);
    }

    /// Like [`Self::put`], when the caller has already reported the key as new.
    #[inline]
    pub fn put_announced(&mut self, stored: Stored, event: Event) {
        let is_new = !self.exists();
        let old = self.slot_to_change().put(stored);
        if let Some(ValueRef::Value(value)) = self.slot.entry().map(Entry::value) {
            self.effects.grown_bytes += value.contents().heap_bytes() as isize;
        }
        if is_new {
            self.admit();
        }
        if let Some(old) = old {
            let successor_bytes = self.entry().map_or(0, Entry::used_bytes);
            self.effects.discard(old, successor_bytes);
        }
        self.changed(event);
    }

    /// Returns whether there was anything to delete.
    #[inline]
    pub fn delete(&mut self, event: Event) -> bool {
        let existed = self.exists();
        if existed {
            if let Some(old) = self.slot_to_change().remove() {
                self.effects.discard(old, 0);
            }
            self.changed(event);
        }
        existed
    }

    /// Deletes the key, and hands over what it held.
    pub fn take(&mut self, event: Event) -> Option<Stored<'static>> {
        let stored = self.slot_to_change().take()?;
        self.effects.grown_bytes -= stored.payload.heap_bytes() as isize;
        self.changed(event);
        Some(stored)
    }

    /// Sets an existing key's deadline. One that has passed deletes the key.
    pub fn expire_at(&mut self, deadline: UnixMillis) {
        if deadline <= self.now {
            self.expire();
        } else if self.exists() {
            self.slot_to_change().set_deadline(Some(deadline));
            self.changed(Event::EXPIRE);
        }
    }

    /// Returns whether there was a deadline to remove.
    pub fn persist(&mut self) -> bool {
        let volatile = self.entry().and_then(Entry::deadline).is_some();
        if volatile {
            self.slot_to_change().set_deadline(None);
            self.changed(Event::generic("persist"));
        }
        volatile
    }

    /// The value, to change in place; `None` if there is none.
    #[inline]
    pub fn edit<T: Typed>(self) -> Result<Option<Edit<'a, T>>> {
        if self.exists() {
            self.edit_or_create().map(Some)
        } else {
            Ok(None)
        }
    }

    /// Like [`Self::edit`], starting from an empty value if need be. A new key stays only if the
    /// edit records a change.
    #[inline]
    pub fn edit_or_create<T: Typed>(mut self) -> Result<Edit<'a, T>> {
        let fresh = !self.exists();
        let replacement = match self.entry().map(|entry| (entry, entry.value())) {
            Some((entry, _)) if entry.kind() != T::KIND => return Err(Error::WrongType),
            Some((_, ValueRef::Value(_))) => None,
            Some((entry, ValueRef::Bytes(bytes))) => Some((
                Value::String(bytes.to_vec()),
                entry.deadline(),
                entry.access(),
            )),
            None => Some((T::default().into(), None, Access::at(self.now))),
        };
        let slot = self.slot_to_change();
        if let Some((value, deadline, access)) = replacement {
            slot.put(Stored {
                payload: Payload::Value(value),
                deadline,
                access,
            });
        } else if T::KIND == Kind::String {
            slot.unshare();
        }
        let mut edit = Edit::<T> {
            key: self,
            counted_bytes: 0,
            fresh,
            value: PhantomData,
        };
        edit.counted_bytes = edit.heap_bytes();
        Ok(edit)
    }

    /// Like [`Self::edit_or_create`], for a string that is to be `len` bytes long at least.
    #[inline]
    pub fn edit_string(self, len: usize, room: Room) -> Result<Edit<'a, Vec<u8>>> {
        let old_len = self.string()?.map_or(0, <[u8]>::len);
        let is_shared = |entry: Entry| matches!(entry.value(), ValueRef::Value(Value::Blob(blob)) if blob.is_shared());
        let kept_len = if self.entry().is_some_and(is_shared) {
            0
        } else {
            old_len
        };
        room.reserve(len.max(old_len) - kept_len)?;
        self.edit_or_create()
    }

    /// Reports an event that is not itself a change.
    #[inline]
    pub fn notify(&mut self, event: Event) {
        if self.settings.notify.intersects(event.class) {
            let key = DbKey::of(self.db, self.slot.key());
            self.effects.notifications.push(Notification {
                key,
                event: event.name,
            });
        }
    }

    #[cold]
    pub(super) fn expire(&mut self) {
        let existed = self.delete(Event::EXPIRED);
        self.effects.counters.expired += u64::from(existed);
    }

    /// A key that comes back soon after its eviction has shown that it is in use.
    #[inline]
    fn admit(&mut self) {
        if self.settings.policy.tracks_use()
            && self.slot.admit()
            && let Some(entry) = self.slot.entry()
        {
            entry.set_access(entry.access().counted(&mut self.effects.rng));
        }
    }

    /// Every change starts here...
    #[inline]
    fn slot_to_change(&mut self) -> &mut Slot<'a> {
        self.slot.preserve();
        &mut self.slot
    }

    /// ...and ends here.
    #[inline]
    fn changed(&mut self, event: Event) {
        self.effects.counters.changes += 1;
        if let Some(observed) = self.observers.get(self.db, self.slot.key()) {
            observed.signal(self.effects);
        }
        self.notify(event);
    }
}

/// A value being changed in place. When the edit ends, the value's new size is counted, and an
/// empty collection is deleted.
pub struct Edit<'a, T: Typed> {
    key: KeyMut<'a>,
    counted_bytes: usize,
    /// The key was made for this edit, and no one has been told yet.
    fresh: bool,
    value: PhantomData<T>,
}

impl<T: Typed> Edit<'_, T> {
    /// Says that the value did change, and how: `"lpush"`, `"hdel"`.
    #[inline]
    pub fn record(&mut self, event: &'static str) {
        if std::mem::take(&mut self.fresh) {
            self.key.admit();
            self.key.notify(Event::NEW);
        }
        self.key.changed(Event::of(T::KIND, event));
    }

    /// Reports an event without tripping WATCH or waking waiters.
    pub fn notify(&mut self, event: &'static str) {
        self.count_change();
        self.key.notify(Event::of(T::KIND, event));
    }

    /// Says that the value changed in a way that has no event.
    pub fn record_unannounced(&mut self) {
        self.key.changed(Event::UNANNOUNCED);
    }

    /// Counts a change towards the next snapshot, and tells no one.
    pub fn count_change(&mut self) {
        self.key.effects.counters.changes += 1;
    }

    /// Runs the key's waiters again, without tripping WATCH.
    pub fn wake_waiters(&mut self) {
        if let Some(observed) = self.key.observers.get(self.key.db, self.key.slot.key()) {
            observed.wake(self.key.effects);
        }
    }

    /// The key did not exist before this edit, and nothing has been recorded.
    pub fn is_new(&self) -> bool {
        self.fresh
    }
}

impl<T: Typed> Deref for Edit<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        let value = self.key.entry().and_then(|entry| entry.typed().ok());
        value.expect("checked when the edit began")
    }
}

impl<T: Typed> DerefMut for Edit<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        let value = self.key.slot.value_mut().and_then(T::of_mut);
        value.expect("checked when the edit began")
    }
}

impl<T: Typed> Drop for Edit<'_, T> {
    #[inline]
    fn drop(&mut self) {
        let (heap_bytes, spent) = (self.heap_bytes(), self.is_spent());
        self.key.slot.resized(self.counted_bytes, heap_bytes);
        self.key.effects.grown_bytes += heap_bytes as isize - self.counted_bytes as isize;
        if self.fresh {
            self.key.slot.remove();
        } else if spent {
            self.key.delete(Event::DEL);
        }
    }
}
