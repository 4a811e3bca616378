//! Writing one value, in its type's plain layout.

use super::{Dialect, Output, Version, stream, tag};
use crate::stored::ValueRef;
use crate::value::stream::Node;
use crate::value::{Frozen, FrozenForm, Kind, Value};

/// The value's tag, and the oldest version that has it.
#[inline]
pub fn layout(value: ValueRef) -> (u8, Version) {
    let kind = match value {
        ValueRef::Bytes(_) => Kind::String,
        ValueRef::Flat(flat) => flat.kind,
        ValueRef::Value(Value::Stream(stream)) => return stream::layout(stream),
        ValueRef::Value(value) => value.kind(),
    };
    let tag = match kind {
        Kind::String => tag::STRING,
        Kind::List => tag::LIST,
        Kind::Set => tag::SET,
        Kind::Hash => tag::HASH,
        Kind::SortedSet => tag::ZSET,
        Kind::Stream => unreachable!("a stream has no flat form"),
    };
    (tag, Version::PLAIN)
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
        ValueRef::Flat(flat) => boxed(out, &flat.to_value(), dialect),
        ValueRef::Value(value) => boxed(out, value, dialect),
    }
}

fn boxed(out: &mut impl Output, value: &Value, dialect: Dialect) {
    match value {
        Value::String(bytes) => out.string(bytes),
        Value::Blob(blob) => out.string(blob),
        Value::List(list) => strings(out, list.len(), list.iter()),
        Value::Set(set) => strings(out, set.len(), set.iter()),
        Value::Hash(hash) => pairs(out, hash.len(), hash.iter()),
        Value::Stream(stream) => stream::write(out, stream, dialect),
        Value::SortedSet(set) => scored(out, set.len(), set.iter()),
    }
}

pub fn frozen_layout(value: &Frozen) -> (u8, Version) {
    match value.form() {
        FrozenForm::Value(value) => layout(ValueRef::Value(value)),
        FrozenForm::Set(_) => (tag::SET, Version::PLAIN),
        FrozenForm::Hash(_) => (tag::HASH, Version::PLAIN),
        FrozenForm::SortedSet(_) => (tag::ZSET, Version::PLAIN),
    }
}

pub fn frozen(out: &mut impl Output, value: &Frozen, dialect: Dialect) {
    match value.form() {
        FrozenForm::Value(value) => boxed(out, value, dialect),
        FrozenForm::Set(set) => strings(out, set.len(), set.iter().map(|(member, _)| member)),
        FrozenForm::Hash(hash) => pairs(out, hash.len(), hash.iter()),
        FrozenForm::SortedSet(set) => scored(out, set.len(), set.iter()),
    }
}

fn strings(out: &mut impl Output, len: usize, items: impl Iterator<Item = impl AsRef<[u8]>>) {
    out.length(len as u64);
    items.for_each(|item| out.string(item.as_ref()));
}

fn pairs<S: AsRef<[u8]>>(out: &mut impl Output, len: usize, items: impl Iterator<Item = (S, S)>) {
    out.length(len as u64);
    for (field, value) in items {
        out.string(field.as_ref());
        out.string(value.as_ref());
    }
}

fn scored<S: AsRef<[u8]>>(
    out: &mut impl Output,
    len: usize,
    items: impl Iterator<Item = (S, f64)>,
) {
    out.length(len as u64);
    for (member, score) in items {
        out.string(member.as_ref());
        out.put(&score.to_le_bytes());
    }
}
