//! Writing one value, in its type's plain layout.

use super::{Dialect, Output, Version, stream, tag};
use crate::store::ValueRef;
use crate::value::Value;
use crate::value::stream::Node;

/// The value's tag, and the oldest version that has it.
#[inline]
pub fn layout(value: ValueRef) -> (u8, Version) {
    match value {
        ValueRef::Bytes(_) | ValueRef::Value(Value::String(_) | Value::Blob(_)) => {
            (tag::STRING, Version::PLAIN)
        }
        ValueRef::Value(Value::List(_)) => (tag::LIST, Version::PLAIN),
        ValueRef::Value(Value::Set(_)) => (tag::SET, Version::PLAIN),
        ValueRef::Value(Value::Hash(_)) => (tag::HASH, Version::PLAIN),
        ValueRef::Value(Value::SortedSet(_)) => (tag::ZSET, Version::PLAIN),
        ValueRef::Value(Value::Stream(stream)) => stream::layout(stream),
    }
}

/// Whether the dialects write it differently.
pub fn is_disputed(value: ValueRef) -> bool {
    matches!(value, ValueRef::Value(Value::Stream(stream))
        if stream.log().nodes().any(Node::is_disputed))
}

#[inline]
pub fn value(out: &mut impl Output, value: ValueRef, dialect: Dialect) {
    match value {
        ValueRef::Bytes(bytes) => out.string(bytes),
        ValueRef::Value(value) => boxed(out, value, dialect),
    }
}

fn boxed(out: &mut impl Output, value: &Value, dialect: Dialect) {
    match value {
        Value::String(bytes) => out.string(bytes),
        Value::Blob(blob) => out.string(blob),
        Value::List(list) => {
            out.length(list.len() as u64);
            list.iter().for_each(|element| out.string(element));
        }
        Value::Set(set) => {
            out.length(set.len() as u64);
            set.iter().for_each(|member| out.string(&member));
        }
        Value::Hash(hash) => {
            out.length(hash.len() as u64);
            for (field, value) in hash.iter() {
                out.string(&field);
                out.string(&value);
            }
        }
        Value::Stream(stream) => stream::write(out, stream, dialect),
        Value::SortedSet(set) => {
            out.length(set.len() as u64);
            for (member, score) in set.iter() {
                out.string(member);
                out.put(&score.to_le_bytes());
            }
        }
    }
}
