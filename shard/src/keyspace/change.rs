//! The one place where changes pass. A handler says what happened; accounting, WATCH, waking
//! waiters, keyspace events and freeing follow from here.
//!
//! A handler can reach a database only through [`KeyMut`], [`Edit`] and the two methods of `View`
//! that change whole databases, and each of their changes ends in [`Effects::record`].

use super::observers::Observers;
use super::{DbKey, Edit, Effects, Event, Expiry, Form, Invalidation, Notification, Room};
use crate::store::{Entry, KeyRef};
use crate::stored::{Access, Payload, Stored, ValueRef};
use crate::value::{Hash, Kind, Typed, Value};
use crate::{DbIndex, Error, Result, Settings, UnixMillis};

/// The most expired fields that using a hash frees. Upkeep frees the rest.
const ACCESS_FIELDS: usize = 32;

/// What has changed.
pub(super) enum Changed {
    Key,
    /// By expiry or eviction, and not by the running command.
    Lost,
    Flush {
        keys: usize,
    },
    Swap,
}

impl Effects {
    /// Every change ends here.
    #[inline]
    pub(super) fn record(&mut self, changed: Changed) {
        self.recording.has_changed |= !matches!(changed, Changed::Lost);
        self.counters.changes += match changed {
            Changed::Key | Changed::Lost | Changed::Swap => 1,
            Changed::Flush { keys } => keys as u64,
        };
    }
}

/// What a new value does to the key's deadline.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ttl {
    Clear,
    Keep,
    Until(UnixMillis),
}

/// What a database has noted of a value that is about to be changed in place.
#[derive(Clone, Copy)]
pub(super) struct Counted {
    heap_bytes: usize,
    field_deadline: Option<UnixMillis>,
}

/// A key opened for changing. If it or any of its fields had expired, they are already gone.
pub struct KeyMut<'a> {
    pub(super) place: KeyRef<'a>,
    pub(super) observers: &'a mut Observers,
    pub(super) effects: &'a mut Effects,
    pub(super) settings: &'a Settings,
    pub(super) db: DbIndex,
    pub(super) now: UnixMillis,
    /// A new deadline up to this has passed already.
    pub(super) passed: UnixMillis,
}

impl<'a> KeyMut<'a> {
    #[inline]
    pub fn entry(&self) -> Option<Entry<'_>> {
        self.place.entry()
    }

    #[inline]
    pub fn name(&self) -> &'a [u8] {
        self.place.key().bytes
    }

    /// Takes the running command's form, unless no one wants it.
    #[inline]
    pub fn form(&mut self) -> Option<Form<'_>> {
        self.effects.recording.form(self.db)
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
        let had_blob = matches!(
            self.entry().map(Entry::value),
            Some(ValueRef::Value(Value::Blob(_)))
        );
        let old = self.place_to_change().put(stored);
        let is_overwritten = had_blob && old.is_none();
        if !is_overwritten
            && let Some(ValueRef::Value(value)) = self.place.entry().map(Entry::value)
        {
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
            if let Some(old) = self.place_to_change().remove() {
                self.effects.discard(old, 0);
            }
            if event.is_loss()
                && let Some(mut losses) = self.effects.recording.losses(self.db)
            {
                losses.add(&[b"DEL", self.place.key().bytes]);
            }
            self.changed(event);
        }
        existed
    }

    /// Deletes the key, and hands over what it held.
    pub fn take(&mut self, event: Event) -> Option<Stored<'static>> {
        let stored = self.place_to_change().take()?;
        self.effects.grown_bytes -= stored.payload.heap_bytes() as isize;
        self.changed(event);
        Some(stored)
    }

    /// Like [`Self::delete`], with DEL as the command's form.
    pub fn delete_as_del(&mut self) -> bool {
        let (existed, name) = (self.delete(Event::DEL), self.name());
        if existed && let Some(mut form) = self.form() {
            form.add(&[b"DEL", name]);
        }
        existed
    }

    /// Whether a deadline that is being given has passed already.
    #[inline]
    pub fn has_passed(&self, deadline: UnixMillis) -> bool {
        deadline <= self.passed
    }

    /// Sets an existing key's deadline, and records that form. One that has passed deletes the key.
    pub fn expire_at(&mut self, deadline: UnixMillis) {
        if self.has_passed(deadline) {
            self.expire();
        } else if self.exists() {
            let (name, deadline) = (self.name(), deadline.max(0));
            self.place_to_change().set_deadline(Some(deadline));
            self.changed(Event::EXPIRE);
            if let Some(mut form) = self.form() {
                form.expire_at(name, deadline);
            }
        }
    }

    /// Returns whether there was a deadline to remove.
    pub fn persist(&mut self) -> bool {
        let volatile = self.entry().and_then(Entry::deadline).is_some();
        if volatile {
            self.place_to_change().set_deadline(None);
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
        let detached = match self.entry().map(|entry| (entry, entry.value())) {
            Some((entry, _)) if entry.kind() != T::KIND => return Err(Error::WrongType),
            Some((_, ValueRef::Value(_))) => None,
            Some((_, ValueRef::Flat(flat))) => Some(flat.to_value()),
            Some((_, ValueRef::Bytes(bytes))) => Some(Value::String(bytes.to_vec())),
            None => Some(T::default().into()),
        };
        let place = self.place_to_change();
        if T::KIND == Kind::String {
            place.unshare();
        }
        Ok(Edit::new(self, detached))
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
            let key = DbKey::of(self.db, self.place.key());
            self.effects.notifications.push(Notification {
                key,
                event: event.name,
            });
        }
    }

    /// For a key that is past its deadline, or that of a field.
    #[cold]
    pub(super) fn meet_deadline(&mut self, expiry: Expiry) {
        match (expiry, self.entry()) {
            (Expiry::Deletes, Some(entry)) if entry.is_expired(self.now) => self.expire(),
            (Expiry::Deletes, _) => _ = self.expire_fields(ACCESS_FIELDS),
            (Expiry::Hides, Some(entry)) if entry.is_gone(self.now) => self.place.hide(),
            (Expiry::Hides | Expiry::Ignores, _) => {}
        }
    }

    #[cold]
    pub(super) fn expire(&mut self) {
        let existed = self.delete(Event::EXPIRED);
        self.effects.counters.expired += u64::from(existed);
    }

    /// Expires all the fields of a hash that are due, and frees up to `limit` of those that have
    /// expired. Returns how many it freed.
    #[cold]
    pub(super) fn expire_fields(&mut self, limit: usize) -> usize {
        let now = self.now;
        let Some(Ok(hash)) = self.place.entry().map(Entry::typed::<Hash>) else {
            return 0;
        };
        let (due, len, counted) = (hash.count_due(now), hash.len(), self.counted::<Hash>());
        self.effects.counters.expired_fields += due as u64;
        if due == len {
            self.delete(Event::FIELDS_EXPIRED);
            self.notify(Event::DEL);
            return len.min(limit);
        }
        if let (Some(all), Some(mut losses)) =
            (hash.deadlines(), self.effects.recording.losses(self.db))
        {
            let fields = all.live().take(due).map(|(field, _)| field);
            losses.add_each(&[b"HDEL", self.place.key().bytes], fields, &[]);
        }
        let hash = self.place_to_change().value_mut().and_then(Hash::of_mut);
        let freed = hash.map_or(0, |hash| hash.expire(now, limit));
        self.recount::<Hash>(counted);
        if due > 0 {
            self.changed(Event::FIELDS_EXPIRED);
        }
        freed
    }

    /// The value, unless it is stored as bytes.
    #[inline]
    pub(super) fn stored_value(&self) -> Option<&Value> {
        match self.entry()?.value() {
            ValueRef::Value(value) => Some(value),
            _ => None,
        }
    }

    #[inline]
    pub(super) fn counted<T: Typed>(&self) -> Counted {
        let entry = self.entry().filter(|_| T::KIND == Kind::Hash);
        Counted {
            heap_bytes: self.stored_value().and_then(T::of).map_or(0, T::heap_bytes),
            field_deadline: entry.and_then(Entry::field_deadline),
        }
    }

    /// Counts a value that was changed where it is. One that has become small moves into its cell.
    #[inline]
    pub(super) fn recount<T: Typed>(&mut self, old: Counted) {
        let Some(value) = self.stored_value() else {
            return;
        };
        let contents = T::of(value).expect("a change in place keeps the type");
        let heap_bytes = contents.heap_bytes();
        let moves = value.flat().is_some() && !contents.is_spent();
        self.place.resized(old.heap_bytes, heap_bytes);
        self.effects.grown_bytes += heap_bytes as isize - old.heap_bytes as isize;
        if T::KIND == Kind::Hash {
            self.place.rescheduled(old.field_deadline);
        }
        if moves && let Some(stored) = self.place.take() {
            self.effects.grown_bytes -= heap_bytes as isize;
            self.place.put(stored);
        }
    }

    /// A key that comes back soon after its eviction has shown that it is in use.
    #[inline]
    pub(super) fn admit(&mut self) {
        if self.settings.policy.tracks_use()
            && self.place.admit()
            && let Some(entry) = self.place.entry()
        {
            entry.set_access(entry.access().counted(&mut self.effects.rng));
        }
    }

    #[inline(never)]
    fn invalidate(&mut self, event: Event) {
        let key = DbKey::of(self.db, self.place.key());
        self.effects.invalidations.push(if event.is_loss() {
            Invalidation::Lost(key)
        } else {
            Invalidation::Written(key)
        });
    }

    /// Every change to a key starts here...
    #[inline]
    fn place_to_change(&mut self) -> &mut KeyRef<'a> {
        self.place.preserve();
        &mut self.place
    }

    /// ...and ends here.
    #[inline]
    pub(super) fn changed(&mut self, event: Event) {
        self.effects.record(if event.is_loss() {
            Changed::Lost
        } else {
            Changed::Key
        });
        if self.settings.reports_invalidations {
            self.invalidate(event);
        }
        if event.is_watched
            && let Some(observed) = self.observers.get(self.db, self.place.key())
        {
            observed.signal(self.effects);
        }
        self.notify(event);
    }
}
