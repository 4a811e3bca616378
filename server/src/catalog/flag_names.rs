//! A row's flags, as COMMAND INFO names them.

use keyloom_shard::{Flags, Group};

use crate::catalog::Row;

pub fn flag_names(row: &Row) -> Vec<&'static str> {
    if let Some(names) = row.spec.reported_flags {
        return names.split_whitespace().collect();
    }
    let names = [
        (row.is(Flags::WRITE), "write"),
        // Scripts are not in the `@read` category, but these may be sent to a replica.
        (row.is(Flags::READ | Flags::READ_ONLY_SCRIPT), "readonly"),
        (row.is(Flags::GROWS), "denyoom"),
        (row.is(Flags::ADMIN), "admin"),
        (row.group == Group::PubSub, "pubsub"),
        (row.is(Flags::NO_SCRIPT), "noscript"),
        (row.is(Flags::BLOCKING), "blocking"),
        (row.is(Flags::LOADING), "loading"),
        // What needs no data needs no fresh data, and a script's commands are judged one by one.
        (
            row.is(Flags::LOADING | Flags::STALE | Flags::RUNS_SCRIPT),
            "stale",
        ),
        (row.is(Flags::RUNS_SCRIPT), "skip_monitor"),
        (row.is(Flags::FAST), "fast"),
        (row.is(Flags::NO_AUTH), "no_auth"),
        (row.is(Flags::RUNS_SCRIPT), "no_mandatory_keys"),
        (row.is(Flags::NO_MULTI), "no_multi"),
        (row.is(Flags::BUSY), "allow_busy"),
    ];
    names
        .into_iter()
        .filter_map(|(applies, name)| applies.then_some(name))
        .collect()
}
