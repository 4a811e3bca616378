//! DUMP and RESTORE.

use std::borrow::Cow;

use super::prelude::*;
use crate::keyspace::Event;
use crate::rdb;
use crate::store::Entry;
use crate::stored::{Access, Stored, ValueRef};
use crate::value::Value;

pub fn commands() -> Vec<Command> {
    vec![
        on_key("dump", 2, READ, dump)
            .syntax("key")
            .tips(&[tips::VARIES])
            .about("Serialises a key's value in the RDB format."),
        on_key("restore", -4, GROW | Flags::DANGEROUS, restore)
            .syntax(
                "key ttl:int payload [REPLACE] [ABSTTL] [IDLETIME seconds:int] [FREQ \
                 frequency:int]",
            )
            .access(KeyAccess::Overwrite)
            .about("Creates a key from the output of DUMP."),
        on_key(
            "restore-asking",
            -4,
            GROW | Flags::DANGEROUS | Flags::ASKING,
            restore,
        )
        .syntax(
            "key ttl:int payload [REPLACE] [ABSTTL] [IDLETIME seconds:int] [FREQ \
                 frequency:int]",
        )
        .access(KeyAccess::Overwrite)
        .reported_flags("write denyoom asking")
        .about("RESTORE, as a Cluster node's MIGRATE sends it."),
    ]
}

fn dump(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (room, dialect) = (view.room, view.settings.dialect);
    let now = view.expired_before();
    let entry = view.get(args.bytes()?);
    room.reserve(entry.map_or(0, Entry::used_bytes))?;
    reply.bulk_or_null(entry.map(|entry| {
        if let ValueRef::Value(Value::Hash(hash)) = entry.value()
            && let Cow::Owned(shown) = hash.at(now).to_hash()
        {
            return rdb::dump(ValueRef::Value(&shown.into()), dialect);
        }
        rdb::dump(entry.value(), dialect)
    }));
    Ok(())
}

fn restore(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, mut ttl, payload) = (args.bytes()?, args.split_off(1)?, args.bytes()?);
    let (mut replace, mut ttl_base) = (false, view.started);
    let (mut idle_seconds, mut frequency) = (None, None);
    while let Some(option) = args.keyword() {
        match &*option {
            b"REPLACE" => replace = true,
            b"ABSTTL" => ttl_base = 0,
            b"IDLETIME" if frequency.is_none() => {
                idle_seconds = Some(args.integer()?.try_into().or(Err(Error::InvalidIdleTime))?);
            }
            b"FREQ" if idle_seconds.is_none() => {
                frequency = Some(
                    args.integer()?
                        .try_into()
                        .or(Err(Error::InvalidFrequency))?,
                );
            }
            _ => return Err(Error::Syntax),
        }
    }
    if !replace && view.open(key).exists() {
        return Err(Error::BusyKey);
    }
    let deadline = match ttl.integer()? {
        ..0 => return Err(Error::InvalidTtl),
        0 => None,
        millis => Some(
            millis
                .checked_add(ttl_base)
                .ok_or(Error::InvalidExpiry(args.name()))?,
        ),
    };
    view.room.reserve(payload.len())?;
    let stored = Stored {
        payload: rdb::undump(key, payload, &view.settings.encodings)?,
        deadline,
        access: Access::restored(view.now, idle_seconds.unwrap_or(0), frequency),
    };
    if deadline.is_some_and(|deadline| view.has_passed(deadline)) {
        view.open(key).delete(Event::DEL);
    } else {
        view.open(key).put(stored, Event::generic("restore"));
    }
    view.record_result(key);
    reply.ok();
    Ok(())
}
