//! Hashes.

use keyloom_protocol::parse_integer;

use super::prelude::*;
use super::sampling::Draw;
use super::scan::{ScanOptions, cursor, reply_with_page};
use crate::long_double::LongDouble;
use crate::value::{Hash, LiveHash};

pub fn commands() -> Vec<Command> {
    vec![
        on_key("hset", -4, GROW | FAST, hset)
            .syntax("key (field value)...")
            .about("Stores fields in a hash."),
        on_key("hmset", -4, GROW | FAST, hmset)
            .syntax("key (field value)...")
            .about("An old form of HSET."),
        on_key("hsetnx", 4, GROW | FAST, hsetnx)
            .syntax("key field value")
            .access(KeyAccess::Insert)
            .about("Stores a field if the hash lacks it."),
        on_key("hdel", -3, WRITE | FAST, hdel)
            .syntax("key field...")
            .access(KeyAccess::Delete)
            .about("Removes fields from a hash."),
        on_key("hincrby", 4, GROW | FAST, hincrby)
            .access(KeyAccess::ReadWrite)
            .syntax("key field increment:int")
            .about("Adds to an integer in a hash."),
        on_key("hincrbyfloat", 4, GROW | FAST, hincrbyfloat)
            .access(KeyAccess::ReadWrite)
            .syntax("key field increment:float")
            .about("Adds to a decimal number in a hash."),
        on_key("hget", 3, READ | FAST, hget)
            .syntax("key field")
            .about("Returns a field's value."),
        on_key("hmget", -3, READ | FAST, hmget)
            .syntax("key field...")
            .about("Returns several fields' values."),
        on_key("hexists", 3, READ | FAST, hexists)
            .access(KeyAccess::Metadata)
            .syntax("key field")
            .about("Says whether a hash has a field."),
        on_key("hstrlen", 3, READ | FAST, hstrlen)
            .access(KeyAccess::Metadata)
            .syntax("key field")
            .about("Returns the length of a field's value."),
        on_key("hlen", 2, READ | FAST, hlen)
            .access(KeyAccess::Metadata)
            .syntax("key")
            .about("Counts a hash's fields."),
        on_key("hkeys", 2, READ, hkeys)
            .syntax("key")
            .tips(&[tips::UNORDERED])
            .about("Returns a hash's fields."),
        on_key("hvals", 2, READ, hvals)
            .syntax("key")
            .tips(&[tips::UNORDERED])
            .about("Returns a hash's values."),
        on_key("hgetall", 2, READ, hgetall)
            .syntax("key")
            .tips(&[tips::UNORDERED])
            .about("Returns a hash's fields and values."),
        on_key("hrandfield", -2, READ, hrandfield)
            .syntax("key [count:int [WITHVALUES]]")
            .tips(&[tips::VARIES])
            .about("Returns random fields of a hash."),
        on_key("hscan", -3, READ, hscan)
            .syntax("key cursor:int [MATCH pattern:pattern] [COUNT count:int] [NOVALUES]")
            .tips(&[tips::VARIES])
            .about("Walks a hash's fields, a few at a call."),
    ]
}

/// Returns how many of the fields are new.
#[inline]
fn store_fields(view: &mut View, mut args: Args) -> Result<usize> {
    let (key, pairs, encodings) = (args.bytes()?, args.pairs()?, &view.settings.encodings);
    let mut hash = view.edit_or_create::<Hash>(key)?;
    Ok(hash.change("hset", |hash| {
        hash.prepare_for(pairs.len(), encodings);
        pairs
            .filter(|(field, value)| hash.insert(field, value, encodings))
            .count()
    }))
}

fn hset(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    reply.count(store_fields(view, args)?);
    Ok(())
}

fn hmset(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    store_fields(view, args)?;
    reply.ok();
    Ok(())
}

fn hsetnx(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let encodings = &view.settings.encodings;
    let (mut hash, field) = (view.edit_or_create::<Hash>(args.bytes()?)?, args.bytes()?);
    let is_free = hash.get(field).is_none();
    if is_free {
        let value = args.bytes()?;
        hash.change("hset", |hash| hash.insert(field, value, encodings));
    }
    reply.flag(is_free);
    Ok(())
}

fn hdel(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let mut removed = 0;
    if let Some(mut hash) = view.edit::<Hash>(args.bytes()?)? {
        removed = hash.change_if("hdel", |hash| {
            args.filter(|field| hash.remove(field)).count()
        });
    }
    reply.count(removed);
    Ok(())
}

fn hincrby(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, field, amount) = (args.bytes()?, args.bytes()?, args.integer()?);
    let encodings = &view.settings.encodings;
    let mut hash = view.edit_or_create::<Hash>(key)?;
    let old = hash.get(field).map_or(Some(0), |old| parse_integer(&old));
    let new = old.ok_or(Error::HashValueNotInteger)?.checked_add(amount);
    let new = new.ok_or(Error::Overflow)?;
    hash.change("hincrby", |hash| {
        hash.update(field, itoa::Buffer::new().format(new).as_bytes(), encodings)
    });
    reply.integer(new);
    Ok(())
}

fn hincrbyfloat(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, field, encodings) = (args.bytes()?, args.bytes()?, &view.settings.encodings);
    let amount = LongDouble::parse(args.bytes()?).ok_or(Error::NotFloat)?;
    if !amount.is_finite() {
        return Err(Error::AmountNotFinite);
    }
    let mut hash = view.edit_or_create::<Hash>(key)?;
    let old = hash
        .get(field)
        .map_or(Some(LongDouble::ZERO), |old| LongDouble::parse(&old));
    let new = old.ok_or(Error::HashValueNotFloat)?.checked_add(amount);
    let new = new.ok_or(Error::NotFinite)?.to_string();
    hash.change("hincrbyfloat", |hash| {
        hash.update(field, new.as_bytes(), encodings)
    });
    if let Some((mut form, hash)) = hash.form() {
        form.add(&[b"HSET", key, field, new.as_bytes()]);
        form.field_deadlines(
            key,
            hash.deadline(field).map(|time| (field, time)).into_iter(),
        );
    }
    reply.bulk(new);
    Ok(())
}

fn hget(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (hash, field) = (view.read_hash(args.bytes()?)?, args.bytes()?);
    reply.bulk_or_null(hash.and_then(|hash| hash.get(field)));
    Ok(())
}

fn hmget(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let hash = view.read_hash(args.bytes()?)?;
    reply.array(args.len());
    args.for_each(|field| reply.bulk_or_null(hash.and_then(|hash| hash.get(field))));
    Ok(())
}

fn hexists(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (hash, field) = (view.read_hash(args.bytes()?)?, args.bytes()?);
    reply.flag(hash.is_some_and(|hash| hash.get(field).is_some()));
    Ok(())
}

fn hstrlen(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (hash, field) = (view.read_hash(args.bytes()?)?, args.bytes()?);
    let value = hash.and_then(|hash| hash.get(field));
    reply.count(value.map_or(0, |value| value.len()));
    Ok(())
}

fn hlen(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    reply.count(view.read_hash(args.bytes()?)?.map_or(0, LiveHash::len));
    Ok(())
}

fn hkeys(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let hash = view.read_hash(args.bytes()?)?;
    reply.array(hash.map_or(0, LiveHash::len));
    let pairs = hash.into_iter().flat_map(LiveHash::iter);
    pairs.for_each(|(field, _)| reply.bulk(field));
    Ok(())
}

fn hvals(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let hash = view.read_hash(args.bytes()?)?;
    reply.array(hash.map_or(0, LiveHash::len));
    let pairs = hash.into_iter().flat_map(LiveHash::iter);
    pairs.for_each(|(_, value)| reply.bulk(value));
    Ok(())
}

fn hgetall(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let hash = view.read_hash(args.bytes()?)?;
    reply.map(hash.map_or(0, LiveHash::len));
    let pairs = hash.into_iter().flat_map(LiveHash::iter);
    pairs.for_each(|(field, value)| {
        reply.bulk(field);
        reply.bulk(value);
    });
    Ok(())
}

fn hrandfield(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, mut rng, settings) = (args.bytes()?, view.rng(), view.settings);
    view.thin_lapsed_fields(key);
    if args.is_done() {
        let pair = view.read_hash(key)?.and_then(|hash| hash.random(&mut rng));
        reply.bulk_or_null(pair.map(|(field, _)| field));
        return Ok(());
    }
    let (draw, with_values) = (Draw::parse(&mut args)?, args.accept("WITHVALUES"));
    args.finish()?;
    if with_values && draw.asked() > i64::MAX as usize / 2 {
        return Err(Error::CountOutOfRange);
    }
    let Some(hash) = view.read_hash(key)? else {
        reply.array(0);
        return Ok(());
    };
    let header = if with_values {
        Reply::pairs
    } else {
        Reply::array
    };
    header(reply, draw.len(&hash, settings)?);
    for (field, value) in draw.from(&hash, rng) {
        if reply.overflowed() {
            break;
        } else if with_values {
            reply.pair();
            reply.bulk(field);
            reply.bulk(value);
        } else {
            reply.bulk(field);
        }
    }
    Ok(())
}

fn hscan(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, cursor) = (args.bytes()?, cursor(&mut args)?);
    let (mut next, mut items) = (0, Vec::new());
    if let Some(hash) = view.read_hash(key)? {
        let mut with_values = true;
        let options = ScanOptions::parse(args, |option, _| {
            with_values = false;
            (option == b"NOVALUES").then_some(()).ok_or(Error::Syntax)
        })?;
        next = hash.scan(cursor, options.count, |(field, value)| {
            if options.matches(&field) {
                items.push(field);
                items.extend(with_values.then_some(value));
            }
        });
    }
    reply_with_page(reply, next, &items);
    Ok(())
}
