//! Writing one value, in its type's plain layout.

use super::{Dialect, Output, Version, stream, tag, timed_hash};
use crate::UnixMillis;
use crate::stored::ValueRef;
use crate::value::stream::Node;
use crate::value::{Frozen, FrozenDeadlines, FrozenForm, Hash, Kind, Value};

/// The value's tag, and the oldest version that has it.
#[inline]
pub fn layout(value: ValueRef, dialect: Dialect) -> (u8, Version) {
    let kind = match value {
        ValueRef::Bytes(_) => Kind::String,
        ValueRef::Flat(flat) => flat.kind,
        ValueRef::Value(Value::Stream(stream)) => {
            let (tag, oldest) = stream::layout(stream, dialect);
            // Redis refuses Valkey's version, so it never takes in a listpack that would crash it.
            let is_valkeys = dialect == Dialect::Valkey && dispute(value).is_some();
            return (
                tag,
                if is_valkeys {
                    Version::VALKEY_9
                } else {
                    oldest
                },
            );
        }
        ValueRef::Value(Value::Hash(hash)) if next_deadline(hash).is_some() => {
            return timed_hash::layout(dialect);
        }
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

/// What the dialects write differently.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dispute {
    FieldDeadlines,
    BackLengths,
}

pub fn dispute(value: ValueRef) -> Option<Dispute> {
    match value {
        ValueRef::Value(Value::Hash(hash)) => next_deadline(hash).map(|_| Dispute::FieldDeadlines),
        ValueRef::Value(Value::Stream(stream)) => {
            let mut nodes = stream.log().nodes();
            nodes.any(Node::is_disputed).then_some(Dispute::BackLengths)
        }
        _ => None,
    }
}

fn next_deadline(hash: &Hash) -> Option<UnixMillis> {
    hash.deadlines()?.next()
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
        Value::Hash(hash) => match next_deadline(hash) {
            Some(next) => {
                let fields = hash.iter().map(|pair| (pair, hash.deadline(&pair.0)));
                timed_hash::write(out, (hash.len(), next), fields, dialect);
            }
            None => pairs(out, hash.len(), hash.iter()),
        },
        Value::Stream(stream) => stream::write(out, stream, dialect),
        Value::SortedSet(set) => scored(out, set.len(), set.iter()),
    }
}

pub fn frozen_layout(value: &Frozen, dialect: Dialect) -> (u8, Version) {
    match value.form() {
        FrozenForm::Value(value) => layout(ValueRef::Value(value), dialect),
        FrozenForm::Set(_) => (tag::SET, Version::PLAIN),
        FrozenForm::TimedHash(_, deadlines) if deadlines.next.is_some() => {
            timed_hash::layout(dialect)
        }
        FrozenForm::Hash(_) | FrozenForm::TimedHash(..) => (tag::HASH, Version::PLAIN),
        FrozenForm::SortedSet(_) => (tag::ZSET, Version::PLAIN),
    }
}

pub fn frozen(out: &mut impl Output, value: &Frozen, dialect: Dialect) {
    match value.form() {
        FrozenForm::Value(value) => boxed(out, value, dialect),
        FrozenForm::Set(set) => strings(out, set.len(), set.iter().map(|(member, _)| member)),
        FrozenForm::Hash(hash) => pairs(out, hash.len(), hash.iter()),
        FrozenForm::TimedHash(fields, deadlines) => match fields.form() {
            FrozenForm::Hash(hash) => timed_pairs(out, hash.len(), hash.iter(), deadlines, dialect),
            FrozenForm::Value(Value::Hash(hash)) => {
                timed_pairs(out, hash.len(), hash.iter(), deadlines, dialect);
            }
            _ => unreachable!("a timed hash holds one that is not"),
        },
        FrozenForm::SortedSet(set) => scored(out, set.len(), set.iter()),
    }
}

fn timed_pairs<S: AsRef<[u8]>>(
    out: &mut impl Output,
    stored_len: usize,
    stored: impl Iterator<Item = (S, S)>,
    deadlines: &FrozenDeadlines,
    dialect: Dialect,
) {
    let (len, fields) = (stored_len - deadlines.lapsed, deadlines.attach_to(stored));
    match deadlines.next {
        Some(next) => timed_hash::write(out, (len, next), fields, dialect),
        None => pairs(out, len, fields.map(|(pair, _)| pair)),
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
