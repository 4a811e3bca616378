//! The value types. Each knows its own size and encoding, and nothing of keys or replies.

mod deadlines;
mod dictionary;
mod element;
mod flat;
mod frozen;
mod hash;
pub mod hyperloglog;
mod list;
mod live_hash;
pub mod packed;
mod reclaim;
mod schedule;
mod set;
mod shareable;
mod sorted_set;
pub mod stream;
pub mod string;

pub use deadlines::FrozenDeadlines;
pub use element::Element;
pub use flat::Flat;
pub use frozen::{Frozen, FrozenForm};
pub use hash::{Hash, Pair};
pub use list::{End, List};
pub use live_hash::LiveHash;
pub use schedule::Schedule;
pub use set::Set;
pub use sorted_set::{Direction, Listed, Scored, SortedSet};

use keyloom_protocol::Blob;

use crate::Result;

/// What the allocator takes for a block. Its sizes come in steps of 8 bytes, then four to a
/// doubling, and then in steps of 64 KiB.
#[inline]
fn block_bytes(len: usize) -> usize {
    let step = (len.next_power_of_two() / 8).clamp(8, 64 << 10);
    (len + step - 1) & !(step - 1)
}

/// What the keyspace needs to know of any value.
pub trait Contents {
    /// The bytes that it owns on the heap, in constant time.
    fn heap_bytes(&self) -> usize;

    /// Roughly how many blocks dropping it would free, in constant time.
    fn allocations(&self) -> usize;

    /// True for an empty collection, whose key is then deleted.
    fn is_spent(&self) -> bool;

    /// The name that OBJECT ENCODING gives.
    fn encoding(&self) -> &'static str;
}

/// A type that a [`Value`] can hold.
pub trait Typed: Contents + Clone + Default + Into<Value> {
    const KIND: Kind;

    fn of(value: &Value) -> Option<&Self>;

    fn of_mut(value: &mut Value) -> Option<&mut Self>;

    fn from_value(value: Value) -> Option<Self>;
}

/// Declares [`Value`], and makes each of its variants' types [`Typed`].
macro_rules! values {
    ($($kind:ident($type:ty),)*) => {
        #[derive(Debug, Clone)]
        pub enum Value {
            $($kind($type),)*
            /// A long string that has not been edited in place. Replies and copies share it.
            Blob(Blob),
        }

        impl Value {
            pub fn kind(&self) -> Kind {
                match self {
                    $(Value::$kind(_) => Kind::$kind,)*
                    Value::Blob(_) => Kind::String,
                }
            }

            pub fn contents(&self) -> &dyn Contents {
                match self {
                    $(Value::$kind(contents) => contents,)*
                    Value::Blob(blob) => blob,
                }
            }
        }

        $(impl From<$type> for Value {
            fn from(contents: $type) -> Self {
                Value::$kind(contents)
            }
        }

        #[allow(unreachable_patterns)]
        impl Typed for $type {
            const KIND: Kind = Kind::$kind;

            #[inline]
            fn of(value: &Value) -> Option<&Self> {
                match value {
                    Value::$kind(contents) => Some(contents),
                    _ => None,
                }
            }

            #[inline]
            fn of_mut(value: &mut Value) -> Option<&mut Self> {
                match value {
                    Value::$kind(contents) => Some(contents),
                    _ => None,
                }
            }

            #[inline]
            fn from_value(value: Value) -> Option<Self> {
                match value {
                    Value::$kind(contents) => Some(contents),
                    _ => None,
                }
            }
        })*
    };
}

values! {
    String(Vec<u8>),
    List(List),
    Hash(Hash),
    Set(Set),
    SortedSet(SortedSet),
    Stream(stream::Stream),
}

// Every value that its cell cannot hold pays for this, so other types must fit in 16 bytes.
const _: () = assert!(size_of::<Value>() == 24 && align_of::<Value>() == 8);

/// What TYPE reports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Hash,
    Set,
    SortedSet,
    Stream,
}

impl Kind {
    const NAMES: [(Kind, &'static str); 6] = [
        (Kind::String, "string"),
        (Kind::List, "list"),
        (Kind::Hash, "hash"),
        (Kind::Set, "set"),
        (Kind::SortedSet, "zset"),
        (Kind::Stream, "stream"),
    ];

    /// The inverse of `as usize`.
    #[inline]
    pub(crate) fn numbered(number: usize) -> Self {
        Self::NAMES[number].0
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].1
    }

    pub fn named(word: &[u8]) -> Result<Self> {
        let found = Self::NAMES
            .iter()
            .find(|(_, name)| word.eq_ignore_ascii_case(name.as_bytes()));
        found
            .map(|&(kind, _)| kind)
            .ok_or_else(|| crate::Error::UnknownType(word.into()))
    }
}
