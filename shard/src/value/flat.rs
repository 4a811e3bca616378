//! A small value as plain bytes, which its entry's own cell can hold. That saves a pointer, a block
//! of the heap and its rounding, and a cache miss. Commands work on a copy, which at this size costs
//! less than searching it.

use super::list::Node;
use super::packed::Packed;
use super::sorted_set::Small;
use super::{Hash, Kind, List, Set, SortedSet, Value};

/// A list or a string is changed in constant time where it is, so copying it is worth less.
const MAX_RUN_BYTES: usize = 1024;
const MAX_PACKED_BYTES: usize = 4096;

#[derive(Debug, Clone, Copy)]
pub struct Flat<'a> {
    /// A flat string is one that has been edited in place.
    pub(crate) kind: Kind,
    /// Of a collection's items.
    pub(crate) count: u16,
    pub(crate) bytes: &'a [u8],
}

impl Value {
    /// `None` if it is too large, or not in one block.
    #[inline]
    pub fn flat(&self) -> Option<Flat<'_>> {
        let (count, bytes, most) = match self {
            Value::String(string) => (0, &string[..], MAX_RUN_BYTES),
            Value::List(List::Short(node)) => (node.len(), node.run(), MAX_RUN_BYTES),
            Value::Hash(Hash::Packed(packed))
            | Value::Set(Set::Packed(packed))
            | Value::SortedSet(SortedSet::Small(Small(packed))) => {
                (packed.len(), packed.body()?, MAX_PACKED_BYTES)
            }
            _ => return None,
        };
        (bytes.len() <= most).then_some(Flat {
            kind: self.kind(),
            count: count as u16,
            bytes,
        })
    }
}

impl Flat<'_> {
    #[inline]
    pub(crate) fn to_value(self) -> Value {
        let packed = || Packed::from_body(self.count.into(), self.bytes);
        match self.kind {
            Kind::String => self.bytes.to_vec().into(),
            Kind::List => List::Short(Node::from_run(self.count.into(), self.bytes)).into(),
            Kind::Hash => Hash::Packed(packed()).into(),
            Kind::Set => Set::Packed(packed()).into(),
            Kind::SortedSet => SortedSet::Small(Small(packed())).into(),
            Kind::Stream => unreachable!("a stream has no flat form"),
        }
    }
}
