//! The categories of ACL rules, and the groups of COMMAND DOCS.

use keyloom_shard::{Flags, Group};

use crate::catalog::Row;

pub const CATEGORIES: [&str; 21] = [
    "keyspace",
    "read",
    "write",
    "set",
    "sortedset",
    "list",
    "hash",
    "string",
    "bitmap",
    "hyperloglog",
    "geo",
    "stream",
    "pubsub",
    "admin",
    "fast",
    "slow",
    "blocking",
    "dangerous",
    "connection",
    "transaction",
    "scripting",
];

pub fn group_name(group: Group) -> &'static str {
    group_names(group).0
}

/// A group's name in COMMAND DOCS, and its ACL category.
fn group_names(group: Group) -> (&'static str, Option<&'static str>) {
    let both = |name| (name, Some(name));
    match group {
        Group::Keyspace => ("generic", Some("keyspace")),
        Group::String => both("string"),
        Group::List => both("list"),
        Group::Hash => both("hash"),
        Group::Set => both("set"),
        Group::SortedSet => ("sorted-set", Some("sortedset")),
        Group::Stream => both("stream"),
        Group::Bitmap => both("bitmap"),
        Group::HyperLogLog => both("hyperloglog"),
        Group::Geo => both("geo"),
        Group::PubSub => both("pubsub"),
        Group::Transaction => ("transactions", Some("transaction")),
        Group::Scripting => both("scripting"),
        Group::Connection => both("connection"),
        Group::Server => ("server", None),
    }
}

pub fn categories(row: &Row) -> Vec<&'static str> {
    if let Some(names) = row.spec.categories {
        return names.into();
    }
    let by_flag = [
        (row.is(Flags::READ), "read"),
        (row.is(Flags::WRITE), "write"),
        (row.is(Flags::ADMIN), "admin"),
        (row.is(Flags::FAST), "fast"),
        (!row.is(Flags::FAST), "slow"),
        (row.is(Flags::BLOCKING), "blocking"),
        (row.is(Flags::ADMIN | Flags::DANGEROUS), "dangerous"),
    ];
    let mut names: Vec<_> = by_flag
        .iter()
        .filter(|(applies, _)| *applies)
        .map(|&(_, name)| name)
        .collect();
    if let Some(name) = group_names(row.group).1 {
        let at = match row.group {
            Group::Keyspace => 0,
            Group::Connection | Group::Transaction | Group::Scripting => names.len(),
            _ => usize::from(row.is(Flags::READ | Flags::WRITE)),
        };
        names.insert(at, name);
    }
    names
}
