//! Commands on named keys of any type.

use keyloom_protocol::Words;

use super::prelude::*;
use crate::keyspace::{Event, Ttl};
use crate::{DbIndex, Footprint, Merge};

pub fn commands() -> Vec<Command> {
    let counting =
        |name, flags, handler| row(name, -2, flags, Keys::ALL, handler).piecewise(Merge::Sum);
    vec![
        counting("del", WRITE | QUICK, del)
            .syntax("key...")
            .access(KeyAccess::Remove)
            .tips(&[tips::BY_KEY, tips::SUM])
            .about("Deletes keys."),
        counting("unlink", WRITE | FAST, del)
            .syntax("key...")
            .access(KeyAccess::Remove)
            .tips(&[tips::BY_KEY, tips::SUM])
            .about("Deletes keys; like DEL, it frees large values in the background."),
        counting("exists", READ | FAST, exists)
            .access(KeyAccess::Metadata)
            .syntax("key...")
            .tips(&[tips::BY_KEY, tips::SUM])
            .about("Counts the keys that exist."),
        counting("touch", READ | FAST, touch)
            .access(KeyAccess::Metadata)
            .syntax("key...")
            .tips(&[tips::BY_KEY, tips::SUM])
            .about("Marks keys as used, and counts those that exist."),
        on_key("type", 2, READ | FAST, type_of)
            .access(KeyAccess::Metadata)
            .syntax("key")
            .about("Returns the type of a key's value."),
        row("rename", 3, WRITE, Keys::FIRST_TWO, rename)
            .syntax("key newkey:key")
            .access(KeyAccess::Split(&KeyAccess::Take, &KeyAccess::Overwrite))
            .about("Renames a key, replacing the destination."),
        row("renamenx", 3, WRITE | FAST, Keys::FIRST_TWO, renamenx)
            .syntax("key newkey:key")
            .access(KeyAccess::Split(&KeyAccess::Take, &KeyAccess::Create))
            .about("Renames a key if the new name is free."),
        row("copy", -3, GROW, Keys::Custom(copy_keys), copy)
            .access(KeyAccess::Copy)
            .syntax("source:key destination:key [DB db:int] [REPLACE]")
            .places(&[KeyPlace::FIRST, KeyPlace::SECOND])
            .about("Copies a key."),
        row("move", 3, WRITE | FAST, Keys::Custom(move_keys), move_key)
            .access(KeyAccess::ReadWrite)
            .syntax("key db:int")
            .places(&[KeyPlace::FIRST])
            .about("Moves a key to another database."),
    ]
}

fn del(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    reply.count(
        args.filter(|key| view.open_in(view.db, key).delete(Event::DEL))
            .count(),
    );
    Ok(())
}

fn exists(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    reply.count(args.filter(|key| view.inspect(key).is_some()).count());
    Ok(())
}

fn touch(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    let touches = std::mem::replace(&mut view.touches, true);
    reply.count(args.filter(|key| view.get(key).is_some()).count());
    view.touches = touches;
    Ok(())
}

fn type_of(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    reply.simple(
        view.inspect(args.bytes()?)
            .map_or("none", |entry| entry.kind().name()),
    );
    Ok(())
}

fn rename(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (from, to) = (existing(view, args.bytes()?)?, args.bytes()?);
    if from != to {
        relocate(view, from, (view.db, to), ["rename_from", "rename_to"]);
    }
    reply.ok();
    Ok(())
}

fn renamenx(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (from, to) = (existing(view, args.bytes()?)?, args.bytes()?);
    let free = !view.open(to).exists();
    if free {
        relocate(view, from, (view.db, to), ["rename_from", "rename_to"]);
    }
    reply.flag(free);
    Ok(())
}

fn existing<'k>(view: &mut View, key: &'k [u8]) -> Result<&'k [u8]> {
    view.open(key)
        .exists()
        .then_some(key)
        .ok_or(Error::NoSuchKey)
}

/// The value takes its deadline along.
fn relocate(view: &mut View, from: &[u8], (db, to): (DbIndex, &[u8]), events: [&'static str; 2]) {
    let [left, arrived] = events.map(Event::generic);
    view.open_in(db, to).notify(Event::NEW);
    let stored = view.open_in(view.db, from).take(left);
    if let Some(stored) = stored {
        view.open_in(db, to).put_announced(stored, arrived);
    }
}

fn move_keys(words: Words, footprint: &mut Footprint) {
    footprint.key(1);
    footprint.key_in(1, words.at(2));
}

fn move_key(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, db) = (args.bytes()?, view.db_named(&mut args)?);
    if db == view.db {
        return Err(Error::SameObject);
    }
    let movable = view.open(key).exists() && !view.open_in(db, key).exists();
    if movable {
        relocate(view, key, (db, key), ["move_from", "move_to"]);
    }
    reply.flag(movable);
    Ok(())
}

fn copy_keys(words: Words, footprint: &mut Footprint) {
    footprint.key(1);
    match (3..words.len()).rfind(|&at| words.at(at).eq_ignore_ascii_case(b"DB")) {
        Some(at) => footprint.key_in(2, words.at(at + 1)),
        None => footprint.key(2),
    }
}

fn copy(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (from, to) = (args.bytes()?, args.bytes()?);
    let (mut db, mut replace) = (view.db, false);
    while let Some(option) = args.keyword() {
        match &*option {
            b"REPLACE" => replace = true,
            b"DB" => db = view.db_named(&mut args)?,
            _ => return Err(Error::Syntax),
        }
    }
    if (db, to) == (view.db, from) {
        return Err(Error::SameObject);
    }
    let allowed = view.get(from).is_some() && (replace || !view.open_in(db, to).exists());
    if let Some(source) = view.peek(from).filter(|_| allowed) {
        view.room.reserve(source.used_bytes())?;
        let (payload, ttl) = (
            source.to_payload(),
            source.deadline().map_or(Ttl::Clear, Ttl::Until),
        );
        view.open_in(db, to)
            .set(payload, ttl, Event::generic("copy_to"));
    }
    reply.flag(allowed);
    Ok(())
}
