//! What commands leave behind for the server to act on.

use std::collections::VecDeque;
use std::sync::Arc;

use keyloom_protocol::Blob;

use super::{DbKey, Outcome, Recording, Waiter};
use crate::EventClass;
use crate::stored::Payload;
use crate::value::{Kind, Value, string};

/// A value with more blocks or bytes than this is freed on another thread.
const FREE_HERE_ALLOCATIONS: usize = 1024;
const FREE_HERE_BYTES: usize = 4 << 20;
/// A string this long is worth a system call to give its memory back.
const THOROUGH_BYTES: usize = 16 << 10;

/// What happened to a key, by the name that keyspace notifications use.
#[derive(Debug, Clone, Copy)]
pub struct Event {
    pub(super) class: EventClass,
    pub(super) name: &'static str,
    /// Whether it trips WATCH and wakes waiters.
    pub(super) is_watched: bool,
}

impl Event {
    pub const SET: Event = Event::of(Kind::String, "set");
    pub const DEL: Event = Event::generic("del");
    pub const EXPIRE: Event = Event::generic("expire");
    pub const EXPIRED: Event = Event::new(EventClass::EXPIRED, "expired");
    pub(super) const FIELDS_EXPIRED: Event = Event::new(EventClass::EXPIRED, "hexpired");
    pub(super) const EVICTED: Event = Event::new(EventClass::EVICTED, "evicted");
    pub(super) const MISS: Event = Event::new(EventClass::MISS, "keymiss");
    pub(super) const UNANNOUNCED: Event = Event::new(EventClass::empty(), "");
    pub const NEW: Event = Event::new(EventClass::NEW, "new");

    const fn new(class: EventClass, name: &'static str) -> Self {
        Self {
            class,
            name,
            is_watched: true,
        }
    }

    /// An expiry or an eviction.
    #[inline]
    pub(super) fn is_loss(self) -> bool {
        self.class
            .intersects(EventClass::EXPIRED | EventClass::EVICTED)
    }

    pub const fn generic(name: &'static str) -> Self {
        Self::new(EventClass::GENERIC, name)
    }

    pub const fn of(kind: Kind, name: &'static str) -> Self {
        let class = match kind {
            Kind::String => EventClass::STRING,
            Kind::List => EventClass::LIST,
            Kind::Hash => EventClass::HASH,
            Kind::Set => EventClass::SET,
            Kind::SortedSet => EventClass::SORTED_SET,
            Kind::Stream => EventClass::STREAM,
        };
        Self::new(class, name)
    }
}

#[derive(Debug)]
pub struct Notification {
    pub key: DbKey,
    pub event: &'static str,
}

/// What clients may no longer have in their caches.
#[derive(Debug)]
pub enum Invalidation {
    /// The command has written it.
    Written(DbKey),
    /// It or some of its fields have expired, or it has been evicted.
    Lost(DbKey),
    Everything,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub expired_fields: u64,
    pub evicted: u64,
    pub changes: u64,
}

impl std::ops::AddAssign for Counters {
    fn add_assign(&mut self, other: Self) {
        self.hits += other.hits;
        self.misses += other.misses;
        self.expired += other.expired;
        self.expired_fields += other.expired_fields;
        self.evicted += other.evicted;
        self.changes += other.changes;
    }
}

/// Something that would take long to drop.
pub struct Garbage {
    pub bytes: usize,
    _contents: Box<dyn Send>,
}

impl Garbage {
    pub fn new(bytes: usize, contents: impl Send + 'static) -> Self {
        let _contents = Box::new(contents);
        Self { bytes, _contents }
    }
}

/// One for each core. The server drains the public fields.
pub struct Effects {
    pub counters: Counters,
    pub recording: Recording,
    pub notifications: Vec<Notification>,
    pub invalidations: Vec<Invalidation>,
    /// Where the server keeps those that it announces together, each with its number for the writer.
    pub broadcasts: Vec<(DbKey, Option<u64>)>,
    pub garbage: Vec<Garbage>,
    /// The net growth of what values own outside their cells. Unlike that of the cells, it can be
    /// far more than the requests were long.
    pub grown_bytes: isize,
    /// Waiters that are waiting no more.
    pub outcomes: Vec<(Arc<Waiter>, Outcome)>,
    /// While a long request runs, its longest word, which a key can keep in place of a copy.
    offer: Option<Blob>,
    /// Changed keys that have waiters.
    pub(super) ready: VecDeque<DbKey>,
    pub(super) rng: fastrand::Rng,
}

impl Effects {
    pub fn new(seed: u64) -> Self {
        Self {
            counters: Counters::default(),
            recording: Recording::default(),
            notifications: Vec::new(),
            invalidations: Vec::new(),
            broadcasts: Vec::new(),
            garbage: Vec::new(),
            grown_bytes: 0,
            outcomes: Vec::new(),
            offer: None,
            ready: VecDeque::new(),
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    /// Stands until the next call.
    pub fn offer(&mut self, word: Option<&Blob>) {
        self.offer = word.filter(|word| string::is_worth_keeping(word)).cloned();
    }

    #[inline]
    pub(super) fn take_up_offer<'p>(&self, payload: Payload<'p>) -> Payload<'p> {
        match (&self.offer, &payload) {
            (Some(word), Payload::Bytes(bytes)) if std::ptr::eq(&**word, &**bytes) => {
                Payload::Value(Value::Blob(word.clone()))
            }
            _ => payload,
        }
    }

    /// `successor_bytes` is the size of what took its place: the next such value may reuse its memory.
    pub(super) fn discard(&mut self, value: Value, successor_bytes: usize) {
        let contents = value.contents();
        let heap_bytes = contents.heap_bytes();
        self.grown_bytes -= heap_bytes as isize;
        if contents.allocations() > FREE_HERE_ALLOCATIONS || heap_bytes > FREE_HERE_BYTES {
            self.garbage.push(Garbage::new(heap_bytes, value));
        } else if heap_bytes >= THOROUGH_BYTES
            && heap_bytes.abs_diff(successor_bytes) > heap_bytes / 16
        {
            let buffer = match value {
                Value::String(string) => Some(string),
                Value::Blob(blob) => blob.into_buffer(),
                _ => None,
            };
            buffer.into_iter().for_each(crate::pages::free_thoroughly);
        }
    }
}
