//! Strings as numbers.

use keyloom_protocol::parse_integer;

use super::prelude::*;
use crate::keyspace::{Event, Ttl};
use crate::long_double::LongDouble;
use crate::value::Kind;

pub fn commands() -> Vec<Command> {
    vec![
        on_key("incr", 2, GROW | FAST, incr)
            .access(KeyAccess::ReadWrite)
            .syntax("key")
            .about("Adds one to an integer."),
        on_key("decr", 2, GROW | FAST, decr)
            .access(KeyAccess::ReadWrite)
            .syntax("key")
            .about("Takes one from an integer."),
        on_key("incrby", 3, GROW | FAST, incrby)
            .access(KeyAccess::ReadWrite)
            .syntax("key increment:int")
            .about("Adds to an integer."),
        on_key("decrby", 3, GROW | FAST, decrby)
            .access(KeyAccess::ReadWrite)
            .syntax("key decrement:int")
            .about("Takes from an integer."),
        on_key("incrbyfloat", 3, GROW | FAST, incrbyfloat)
            .access(KeyAccess::ReadWrite)
            .syntax("key increment:float")
            .about("Adds to a decimal number."),
    ]
}

fn incr(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    add(view, args.bytes()?, 1, reply)
}

fn decr(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    add(view, args.bytes()?, -1, reply)
}

fn incrby(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    add(view, args.bytes()?, args.integer()?, reply)
}

fn decrby(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, amount) = (args.bytes()?, args.integer()?);
    add(
        view,
        key,
        amount.checked_neg().ok_or(Error::DecrementOverflow)?,
        reply,
    )
}

fn add(view: &mut View, key: &[u8], amount: i64, reply: &mut Reply) -> Result {
    let mut key = view.open(key);
    let old = key
        .string()?
        .map_or(Some(0), parse_integer)
        .ok_or(Error::NotInteger)?;
    let new = old.checked_add(amount).ok_or(Error::Overflow)?;
    key.set(
        itoa::Buffer::new().format(new).as_bytes(),
        Ttl::Keep,
        Event::of(Kind::String, "incrby"),
    );
    reply.integer(new);
    Ok(())
}

fn incrbyfloat(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let name = args.bytes()?;
    let mut key = view.open(name);
    let old = key
        .string()?
        .map_or(Some(LongDouble::ZERO), LongDouble::parse);
    let (old, amount) = old
        .zip(LongDouble::parse(args.bytes()?))
        .ok_or(Error::NotFloat)?;
    let new = old.checked_add(amount).ok_or(Error::NotFinite)?.to_string();
    key.set(
        new.as_bytes(),
        Ttl::Keep,
        Event::of(Kind::String, "incrbyfloat"),
    );
    view.record(&[b"SET", name, new.as_bytes(), b"KEEPTTL"]);
    reply.bulk(new);
    Ok(())
}
