//! Writing one value, in its type's plain layout.

use super::{Output, Version, stream, tag};
use crate::store::ValueRef;
use crate::value::Value;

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

#[inline]
pub fn value(out: &mut impl Output, value: ValueRef) {
    match value {
        ValueRef::Bytes(bytes) => out.string(bytes),
        ValueRef::Value(value) => boxed(out, value),
    }
}

fn boxed(out: &mut impl Output, value: &Value) {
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
        Value::Stream(stream) => stream::write(out, stream),
        Value::SortedSet(set) => {
            out.length(set.len() as u64);
            for (member, score) in set.iter() {
                out.string(member);
                out.put(&score.to_le_bytes());
            }
        }
    }
}
