//! Looking at how a key is stored. None of this counts as an access.

use keyloom_protocol::parse_integer;

use super::prelude::*;
use crate::store::Entry;
use crate::stored::ValueRef;

/// Redis's longest `embstr`.
const MAX_EMBEDDED_LEN: usize = 44;
/// A key's share of the table: one slot, and its part of the empty ones.
const SLOT_BYTES: usize = 10;

pub fn commands() -> Vec<Command> {
    let object =
        |name, handler| row(name, 3, READ, Keys::SECOND, handler).access(KeyAccess::Metadata);
    vec![
        object("object|encoding", encoding)
            .syntax("key")
            .tips(&[tips::VARIES])
            .about("Returns Redis's name for the way a value is stored."),
        object("object|refcount", refcount)
            .syntax("key")
            .tips(&[tips::VARIES])
            .about("Returns 1: values are never shared."),
        object("object|idletime", idletime)
            .syntax("key")
            .tips(&[tips::VARIES])
            .about("Returns the seconds since a key was last used."),
        object("object|freq", freq)
            .syntax("key")
            .tips(&[tips::VARIES])
            .about("Returns how often a key is used, under an LFU policy."),
        row("memory|usage", -3, READ, Keys::SECOND, usage)
            .access(KeyAccess::Metadata)
            .categories(&["read", "slow"])
            .syntax("key [SAMPLES count:int]")
            .about("Returns the bytes that a key takes."),
    ]
}

/// Replies with null for a missing key.
fn describe(
    view: &mut View,
    mut args: Args,
    reply: &mut Reply,
    write: impl FnOnce(Entry, &mut Reply) -> Result,
) -> Result {
    match view.inspect(args.bytes()?) {
        Some(entry) => write(entry, reply)?,
        None => reply.null(),
    }
    Ok(())
}

fn encoding(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    describe(view, args, reply, |entry, reply| {
        reply.bulk(match entry.value() {
            ValueRef::Bytes(bytes) if parse_integer(bytes).is_some() => "int",
            ValueRef::Bytes(bytes) if bytes.len() <= MAX_EMBEDDED_LEN => "embstr",
            ValueRef::Bytes(_) => "raw",
            ValueRef::Flat(flat) => flat.to_value().contents().encoding(),
            ValueRef::Value(value) => value.contents().encoding(),
        });
        Ok(())
    })
}

fn refcount(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    describe(view, args, reply, |_, reply| {
        reply.count(1);
        Ok(())
    })
}

fn idletime(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    let now = view.now;
    describe(view, args, reply, |entry, reply| {
        reply.integer(entry.access().idle_seconds(now).into());
        Ok(())
    })
}

fn freq(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    let tracked = view.settings.policy.is_lfu();
    describe(view, args, reply, |entry, reply| {
        reply.integer(entry.access().frequency().into());
        tracked.then_some(()).ok_or(Error::FrequencyNotTracked)
    })
}

/// Sizes are kept as values change, so the answer is exact whatever SAMPLES says.
fn usage(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let key = args.split_off(1)?;
    while !args.is_done() {
        if !args.accept("SAMPLES") || args.integer()? < 0 {
            return Err(Error::Syntax);
        }
    }
    describe(view, key, reply, |entry, reply| {
        reply.count(entry.used_bytes() + SLOT_BYTES);
        Ok(())
    })
}
