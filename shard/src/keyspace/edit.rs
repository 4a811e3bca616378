//! Changing a value in place. The only way to a `&mut` is through a call that says what the change
//! is, so none can go unrecorded.

use std::marker::PhantomData;
use std::ops::Deref;

use super::change::Counted;
use super::{Event, Form, KeyMut};
use crate::store::Entry;
use crate::stored::{Access, Payload, Stored, ValueRef};
use crate::value::{Hash, Typed, Value};
use crate::{Encodings, Result, UnixMillis};

/// How a change is made known.
#[derive(Debug, Clone, Copy)]
pub struct Change {
    event: Option<&'static str>,
    is_watched: bool,
}

impl Change {
    /// It has no keyspace event.
    pub const UNANNOUNCED: Change = Change {
        event: None,
        is_watched: true,
    };
    /// It has none, and neither trips WATCH nor wakes waiters.
    pub const QUIET: Change = Change {
        event: None,
        is_watched: false,
    };

    /// As in Redis, changes to a stream's groups and bookkeeping do not trip WATCH.
    pub const fn unwatched(event: &'static str) -> Self {
        Self {
            event: Some(event),
            is_watched: false,
        }
    }
}

/// The usual kind, by the name of its event: `"lpush"`, `"hdel"`.
impl From<&'static str> for Change {
    #[inline]
    fn from(event: &'static str) -> Self {
        Self {
            event: Some(event),
            is_watched: true,
        }
    }
}

/// The result of an attempt, which tells whether anything changed.
pub trait Attempt {
    fn has_changed(&self) -> bool;
}

impl Attempt for bool {
    #[inline]
    fn has_changed(&self) -> bool {
        *self
    }
}

/// How many elements did.
impl Attempt for usize {
    #[inline]
    fn has_changed(&self) -> bool {
        *self > 0
    }
}

/// What was found to change.
impl<T> Attempt for Option<T> {
    fn has_changed(&self) -> bool {
        self.is_some()
    }
}

/// An error must come before any change.
impl<T: Attempt> Attempt for Result<T> {
    #[inline]
    fn has_changed(&self) -> bool {
        self.as_ref().is_ok_and(T::has_changed)
    }
}

/// Whether it did, and anything else.
impl<T> Attempt for (bool, T) {
    #[inline]
    fn has_changed(&self) -> bool {
        self.0
    }
}

/// A value being changed in place. When the edit ends, the value's new size is counted, and an
/// empty collection is deleted.
pub struct Edit<'a, T: Typed> {
    key: KeyMut<'a>,
    /// The value, if the key has none or has it as bytes. It is stored when the edit ends.
    detached: Option<Value>,
    counted: Counted,
    /// The key does not exist, and no one has been told that it will.
    is_new: bool,
    /// An attempt has had the value. Even one that changed nothing may have changed its form.
    was_opened: bool,
    value: PhantomData<T>,
}

impl<'a, T: Typed> Edit<'a, T> {
    /// `detached` is a `T`, or else `key` holds one. A snapshot does not need the key as it is.
    #[inline]
    pub(super) fn new(key: KeyMut<'a>, detached: Option<Value>) -> Self {
        Self {
            is_new: !key.exists(),
            counted: key.counted::<T>(),
            key,
            detached,
            was_opened: false,
            value: PhantomData,
        }
    }

    #[inline(always)]
    pub fn change<R>(&mut self, change: impl Into<Change>, apply: impl FnOnce(&mut T) -> R) -> R {
        self.change_if(change, |value| (true, apply(value))).1
    }

    /// For what may turn out to change nothing.
    #[inline(always)]
    pub fn change_if<R: Attempt>(
        &mut self,
        change: impl Into<Change>,
        attempt: impl FnOnce(&mut T) -> R,
    ) -> R {
        self.was_opened = true;
        let value = self
            .detached
            .as_mut()
            .or_else(|| self.key.place.value_mut());
        let value = value.and_then(T::of_mut);
        let outcome = attempt(value.expect("checked when the edit began"));
        if outcome.has_changed() {
            self.record(change.into());
        }
        outcome
    }

    #[inline]
    fn record(&mut self, Change { event, is_watched }: Change) {
        let is_new = std::mem::take(&mut self.is_new);
        if is_new {
            self.key.notify(Event::NEW);
        }
        let event = event.map_or(Event::UNANNOUNCED, |name| Event::of(T::KIND, name));
        self.key.changed(Event {
            is_watched: is_watched || is_new,
            ..event
        });
    }

    pub fn name(&self) -> &'a [u8] {
        self.key.name()
    }

    #[inline]
    pub fn is_recording(&self) -> bool {
        self.key.effects.recording.is_on()
    }

    /// Takes the running command's form, unless no one wants it. The value comes with it.
    #[inline]
    pub fn form(&mut self) -> Option<(Form<'_>, &T)> {
        let form = self.key.effects.recording.form(self.key.db)?;
        let value = match (&self.detached, self.key.place.entry().map(Entry::value)) {
            (Some(value), _) | (_, Some(ValueRef::Value(value))) => T::of(value),
            _ => None,
        };
        Some((form, value.expect("checked when the edit began")))
    }

    /// Runs the key's waiters again, without tripping WATCH.
    pub fn wake_waiters(&mut self) {
        if let Some(observed) = self.key.observers.get(self.key.db, self.key.place.key()) {
            observed.wake(self.key.effects);
        }
    }

    /// The key did not exist before this edit, and stays only if there is a change.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    #[inline]
    fn attach(&mut self, value: Value) {
        let old = self.key.entry();
        let is_new = old.is_none();
        let stored = Stored {
            payload: Payload::Value(value),
            deadline: old.and_then(Entry::deadline),
            access: old.map_or_else(|| Access::at(self.key.now), Entry::access),
        };
        self.key.effects.grown_bytes += stored.payload.heap_bytes() as isize;
        self.key.place.put(stored);
        if is_new {
            self.key.admit();
        }
    }
}

impl<'a> Edit<'a, Hash> {
    /// See [`KeyMut::has_passed`].
    pub fn has_passed(&self, deadline: UnixMillis) -> bool {
        self.key.has_passed(deadline)
    }

    pub fn encodings(&self) -> &'a Encodings {
        &self.key.settings.encodings
    }

    /// Reports an event that is not itself a change.
    pub fn notify(&mut self, event: Event) {
        self.key.notify(event);
    }

    /// For fields that a command has given a deadline in the past.
    pub fn count_expired_fields(&mut self, count: usize) {
        self.key.effects.counters.expired_fields += count as u64;
    }
}

impl<T: Typed> Deref for Edit<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        let value = self
            .detached
            .as_ref()
            .or_else(|| self.key.stored_value())
            .and_then(T::of);
        value.expect("checked when the edit began")
    }
}

impl<T: Typed> Drop for Edit<'_, T> {
    #[inline]
    fn drop(&mut self) {
        if self.is_new || !self.was_opened {
            return;
        }
        let is_spent = self.is_spent();
        match self.detached.take() {
            Some(_) if is_spent && self.key.exists() => {}
            Some(value) => self.attach(value),
            None => self.key.recount::<T>(self.counted),
        }
        if is_spent {
            self.key.delete(Event::DEL);
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::stored::ValueRef;
    use crate::value::{End, List};
    use crate::{Effects, Keyspace, Router, Settings, ShardId, View};

    #[test]
    fn a_value_leaves_its_cell_as_it_grows_and_returns_as_it_shrinks() {
        let mut keyspace = [Keyspace::new(ShardId(0), Router::new(1, 1), 1)];
        let (mut effects, settings) = (Effects::new(0), Settings::default());
        let mut view = View::new(&mut keyspace, &mut effects, &settings, 0);
        let encodings = &settings.encodings;
        drop(view.edit_or_create::<List>(b"key").unwrap());
        assert!(view.get(b"key").is_none());
        for len in (1..=200).chain((1..200).rev()) {
            let mut list = view.edit_or_create::<List>(b"key").unwrap();
            list.change("test", |list| match list.len() < len {
                true => list.push(End::Tail, b"8 bytes.", encodings),
                false => list.discard(End::Head, 1, encodings),
            });
            drop(list);
            if len == 1 {
                view.open(b"key").expire_at(77);
            }
            let entry = view.peek(b"key").unwrap();
            assert_eq!(entry.typed::<List>().unwrap().len(), len);
            assert_eq!(entry.deadline(), Some(77));
            assert_eq!(matches!(entry.value(), ValueRef::Flat(_)), len <= 102);
            assert_eq!(view.shards()[0].entry_bytes(), entry.used_bytes());
            let heap_bytes = entry.to_payload().heap_bytes();
            assert_eq!(view.effects().grown_bytes, heap_bytes as isize);
        }
        let mut list = view.edit_or_create::<List>(b"key").unwrap();
        list.change("test", |list| list.discard(End::Head, 1, encodings));
        drop(list);
        assert_eq!(
            (view.shards()[0].entry_bytes(), view.effects().grown_bytes),
            (0, 0)
        );
    }
}
