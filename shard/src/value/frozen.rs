//! A value as it was at one moment, for another thread to write out while the live one goes on.
//!
//! The two share their nodes and table segments, and the live value copies one when it first changes
//! it. Members that are blocks of their own are shared too; `reclaim` keeps those alive. So a freeze
//! takes a step for each node, and none for each element. Packed forms are small, and are copied.

use keyloom_protocol::Blob;

use super::deadlines::FrozenDeadlines;
use super::dictionary::FrozenDictionary;
use super::hash::Body;
use super::sorted_set::FrozenLarge;
use super::{Contents, Hash, List, Set, SortedSet, Value};

/// A shorter string is copied, since replies expect a [`Blob`] to be long.
const SHARED_STRING_BYTES: usize = 16 << 10;

#[derive(Debug)]
pub struct Frozen {
    form: FrozenForm,
    heap_bytes: usize,
}

#[derive(Debug)]
pub enum FrozenForm {
    /// An ordinary value, though it may share its nodes.
    Value(Value),
    Hash(FrozenDictionary),
    /// The fields, as a hash that is not timed, and their deadlines.
    TimedHash(Box<Frozen>, FrozenDeadlines),
    Set(FrozenDictionary),
    SortedSet(FrozenLarge),
}

impl Frozen {
    pub fn form(&self) -> &FrozenForm {
        &self.form
    }

    /// Roughly what the freeze allocated. It leaves out what is shared, and never changes.
    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }
}

impl Hash {
    fn freeze(&mut self) -> Frozen {
        let (heap_bytes, form) = match self {
            Hash::Packed(_) => (self.heap_bytes(), FrozenForm::Value(self.clone().into())),
            Hash::Boxed(body) => match &mut **body {
                Body::Table(table) => (table.sharing_bytes(), FrozenForm::Hash(table.freeze())),
                Body::Timed(fields, deadlines) => {
                    let (fields, deadlines) = (fields.freeze(), deadlines.freeze());
                    let heap_bytes = fields.heap_bytes + deadlines.sharing_bytes();
                    (heap_bytes, FrozenForm::TimedHash(fields.into(), deadlines))
                }
            },
        };
        Frozen { form, heap_bytes }
    }
}

impl Value {
    /// Changes nothing that a client can see. A long edited string becomes a [`Blob`], so the next edit
    /// copies it if the frozen copy still lives.
    pub fn freeze(&mut self) -> Frozen {
        let (heap_bytes, form) = match self {
            Value::String(bytes) if bytes.len() >= SHARED_STRING_BYTES => {
                *self = Value::Blob(Blob::from(std::mem::take(bytes)));
                return self.freeze();
            }
            Value::Blob(blob) => (0, FrozenForm::Value(Value::Blob(blob.clone()))),
            Value::List(List::Long(chain)) => {
                let list = List::Long(chain.share().into());
                (chain.sharing_bytes(), FrozenForm::Value(list.into()))
            }
            Value::Hash(hash) => return hash.freeze(),
            Value::Set(Set::Table(table)) => {
                (table.sharing_bytes(), FrozenForm::Set(table.freeze()))
            }
            Value::SortedSet(SortedSet::Large(large)) => {
                let frozen = large.freeze();
                (frozen.sharing_bytes(), FrozenForm::SortedSet(frozen))
            }
            Value::Stream(stream) => {
                let shared = stream.share().into();
                (stream.sharing_bytes(), FrozenForm::Value(shared))
            }
            Value::String(_)
            | Value::List(List::Short(_))
            | Value::Set(Set::Packed(_))
            | Value::SortedSet(SortedSet::Small(_)) => (
                self.contents().heap_bytes(),
                FrozenForm::Value(self.clone()),
            ),
        };
        Frozen { form, heap_bytes }
    }
}
