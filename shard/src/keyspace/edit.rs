//! Changing a value in place. The only way to a `&mut` is through a call that says what the change
//! is, so none can go unrecorded.

use std::marker::PhantomData;
use std::ops::Deref;

use super::{Event, KeyMut};
use crate::Result;
use crate::value::Typed;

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
    counted_bytes: usize,
    /// The key was made for this edit, and no one has been told yet.
    is_new: bool,
    value: PhantomData<T>,
}

impl<'a, T: Typed> Edit<'a, T> {
    /// `key` holds a `T`, which a snapshot does not need as it is.
    #[inline]
    pub(super) fn new(key: KeyMut<'a>, is_new: bool) -> Self {
        let mut edit = Self {
            key,
            counted_bytes: 0,
            is_new,
            value: PhantomData,
        };
        edit.counted_bytes = edit.heap_bytes();
        edit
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
        let value = self.key.place.value_mut().and_then(T::of_mut);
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
            self.key.admit();
            self.key.notify(Event::NEW);
        }
        let event = event.map_or(Event::UNANNOUNCED, |name| Event::of(T::KIND, name));
        self.key.changed(Event {
            is_watched: is_watched || is_new,
            ..event
        });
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
}

impl<T: Typed> Deref for Edit<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        let value = self.key.entry().and_then(|entry| entry.typed().ok());
        value.expect("checked when the edit began")
    }
}

impl<T: Typed> Drop for Edit<'_, T> {
    #[inline]
    fn drop(&mut self) {
        let (heap_bytes, spent) = (self.heap_bytes(), self.is_spent());
        self.key.place.resized(self.counted_bytes, heap_bytes);
        self.key.effects.grown_bytes += heap_bytes as isize - self.counted_bytes as isize;
        if self.is_new {
            self.key.place.remove();
        } else if spent {
            self.key.delete(Event::DEL);
        }
    }
}
