//! Reading and writing strings.

use keyloom_protocol::{Words, parse_integer};

use super::expiry::TimeArg;
use super::lists::from_head;
use super::prelude::*;
use crate::keyspace::{Event, KeyMut, Ttl};
use crate::store::Entry;
use crate::value::{Kind, Value};
use crate::{Footprint, Merge, UnixMillis, ValueRef};

const PAIRS: Keys = Keys::Range {
    first: 1,
    last: -1,
    step: 2,
};

pub fn commands() -> Vec<Command> {
    vec![
        on_key("get", 2, READ | FAST, get)
            .syntax("key")
            .about("Returns a string."),
        row("mget", -2, READ | FAST, Keys::ALL, mget)
            .piecewise(Merge::Join)
            .syntax("key...")
            .tips(&[tips::BY_KEY])
            .about("Returns several strings."),
        on_key("getdel", 2, WRITE | FAST, getdel)
            .syntax("key")
            .access(KeyAccess::Take)
            .about("Returns a string and deletes its key."),
        on_key("getex", -2, WRITE | FAST, getex)
            .access(KeyAccess::ReadWrite)
            .syntax(
                "key [EX seconds:int|PX milliseconds:int|EXAT unix-seconds:time|PXAT \
                 unix-milliseconds:time|PERSIST]",
            )
            .about("Returns a string and changes its expiry."),
        on_key("getset", 3, GROW | FAST, getset)
            .access(KeyAccess::ReadWrite)
            .syntax("key value")
            .about("Replaces a string and returns the old one."),
        on_key("set", -3, GROW | QUICK, set)
            .access(KeyAccess::ByArguments(set_access))
            .syntax(
                "key value [NX|XX|IFEQ old-value] [GET] [EX seconds:int|PX \
                 milliseconds:int|EXAT unix-seconds:time|PXAT unix-milliseconds:time|KEEPTTL]",
            )
            .about("Stores a string, with optional conditions and expiry."),
        on_key("setnx", 3, GROW | FAST, msetnx)
            .syntax("key value")
            .access(KeyAccess::Create)
            .about("Stores a string if its key is free."),
        on_key("setex", 4, GROW | QUICK, setex)
            .syntax("key seconds:int value")
            .access(KeyAccess::Overwrite)
            .about("Stores a string for some seconds."),
        on_key("psetex", 4, GROW | QUICK, psetex)
            .syntax("key milliseconds:int value")
            .access(KeyAccess::Overwrite)
            .about("Stores a string for some milliseconds."),
        row("mset", -3, GROW | QUICK, PAIRS, mset)
            .piecewise(Merge::Same)
            .syntax("(key value)...")
            .access(KeyAccess::Overwrite)
            .tips(&[tips::BY_KEY, tips::ALL_SUCCEED])
            .about("Stores several strings."),
        row("msetnx", -3, GROW, PAIRS, msetnx)
            .syntax("(key value)...")
            .access(KeyAccess::Create)
            .about("Stores several strings if all their keys are free."),
        row("msetex", -4, GROW, Keys::Custom(counted_pairs), msetex)
            .syntax(
                "numkeys:int (key value)... [NX|XX] [EX seconds:int|PX milliseconds:int|EXAT \
                 unix-seconds:time|PXAT unix-milliseconds:time|KEEPTTL]",
            )
            .access(KeyAccess::Overwrite)
            .places(&[KeyPlace::Counted { at: 1, step: 2 }])
            .tips(&[tips::BY_KEY, tips::ALL_SUCCEED])
            .about("Stores several strings, with one condition and one expiry."),
        on_key("delifeq", 3, WRITE | FAST, delifeq)
            .syntax("key value")
            .access(KeyAccess::Remove)
            .about("Deletes a string if it has a given value."),
        on_key("strlen", 2, READ | FAST, strlen)
            .access(KeyAccess::Metadata)
            .syntax("key")
            .about("Returns a string's length."),
        on_key("append", 3, GROW | FAST, append)
            .syntax("key value")
            .access(KeyAccess::Insert)
            .about("Adds bytes to the end of a string."),
        on_key("getrange", 4, READ, getrange)
            .syntax("key start:int end:int")
            .about("Returns part of a string."),
        on_key("substr", 4, READ, getrange)
            .syntax("key start:int end:int")
            .about("An old name for GETRANGE."),
        on_key("setrange", 4, GROW, setrange)
            .syntax("key offset:int value")
            .about("Overwrites part of a string."),
    ]
}

fn set_access(words: Words) -> KeyAccess {
    match mentions(words, 3, "get") {
        true => KeyAccess::ReadWrite,
        false => KeyAccess::Overwrite,
    }
}

fn counted_pairs(words: Words, footprint: &mut Footprint) {
    let count = parse_integer(words.at(1)).and_then(|count| usize::try_from(count).ok());
    let count = count.filter(|&count| count < words.len() / 2);
    (1..=count.unwrap_or(0)).for_each(|pair| footprint.key(2 * pair));
}

fn get(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    reply_with(view.get(args.bytes()?), reply)
}

/// A long string is shared, not copied.
#[inline(always)]
fn reply_with(entry: Option<Entry>, reply: &mut Reply) -> Result {
    match entry.map(|entry| (entry, entry.value())) {
        Some((_, ValueRef::Bytes(bytes))) => reply.bulk(bytes),
        Some((_, ValueRef::Value(Value::Blob(blob)))) => reply.blob(blob),
        Some((entry, _)) => reply.bulk(entry.string()?),
        None => reply.null(),
    }
    Ok(())
}

fn mget(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    reply.array(args.len());
    for key in args {
        if reply_with(view.get(key), reply).is_err() {
            reply.null();
        }
    }
    Ok(())
}

/// Replies with the string of a key that is about to change.
fn reply_with_old(key: &mut KeyMut, reply: &mut Reply) -> Result {
    key.count_lookup();
    reply_with(key.entry(), reply)
}

fn getdel(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let mut key = view.open(args.bytes()?);
    reply_with_old(&mut key, reply)?;
    key.delete_as_del();
    Ok(())
}

fn delifeq(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let mut key = view.open(args.bytes()?);
    let is_equal = key.string()? == Some(args.bytes()?);
    reply.flag(is_equal && key.delete_as_del());
    Ok(())
}

fn getset(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let mut key = view.open(args.bytes()?);
    reply_with_old(&mut key, reply)?;
    store(&mut key, args.bytes()?, Ttl::Clear);
    Ok(())
}

/// The expiry option of SET, MSETEX or GETEX, before its number is read.
#[derive(Clone, Copy)]
enum Expiry<'a> {
    Unstated,
    /// KEEPTTL for SET, PERSIST for GETEX.
    Keyword,
    At(TimeArg, &'a [u8]),
}

impl<'a> Expiry<'a> {
    /// An option may be repeated, but not mixed with another.
    #[inline]
    fn then(self, option: &[u8], keyword: &[u8], args: &mut Args<'a>) -> Result<Self> {
        let next = match TimeArg::named(option) {
            Some(form) => Expiry::At(form, args.bytes()?),
            None if option == keyword => Expiry::Keyword,
            None => return Err(Error::Syntax),
        };
        match (self, next) {
            (Expiry::Unstated, _) | (Expiry::Keyword, Expiry::Keyword) => Ok(next),
            (Expiry::At(old, _), Expiry::At(new, _)) if old == new => Ok(next),
            _ => Err(Error::Syntax),
        }
    }

    #[inline]
    fn ttl(self, now: UnixMillis, args: &Args) -> Result<Ttl> {
        Ok(match self {
            Expiry::Unstated => Ttl::Clear,
            Expiry::Keyword => Ttl::Keep,
            Expiry::At(form, time) => Ttl::Until(form.positive_deadline(time, now, args)?),
        })
    }
}

/// What SET or MSETEX asks of a key before it stores.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition<'a> {
    Always,
    Missing,
    Present,
    Equals(&'a [u8]),
}

impl Condition<'_> {
    /// NX and XX may be repeated, but no condition may be mixed with another.
    fn then(self, next: Self) -> Result<Self> {
        match (self, next) {
            (Self::Always, _) | (Self::Missing, Self::Missing) | (Self::Present, Self::Present) => {
                Ok(next)
            }
            _ => Err(Error::Syntax),
        }
    }

    #[inline]
    fn holds(self, key: &KeyMut) -> Result<bool> {
        Ok(match self {
            Self::Always => true,
            Self::Missing => !key.exists(),
            Self::Present => key.exists(),
            Self::Equals(value) => key.string()? == Some(value),
        })
    }
}

fn getex(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (name, now) = (args.bytes()?, view.started);
    let mut expiry = Expiry::Unstated;
    while let Some(option) = args.keyword() {
        expiry = expiry.then(&option, b"PERSIST", &mut args)?;
    }
    let deadline = match expiry {
        Expiry::At(form, time) => Some(form.positive_deadline(time, now, &args)?),
        _ => None,
    };
    let mut key = view.open(name);
    reply_with_old(&mut key, reply)?;
    if let Some(deadline) = deadline {
        key.expire_at(deadline);
    } else if matches!(expiry, Expiry::Keyword) && key.persist() {
        view.record(&[b"PERSIST", name]);
    }
    Ok(())
}

fn set(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (name, value, now) = (args.bytes()?, args.bytes()?, view.started);
    let (mut condition, mut returns_old, mut expiry) = (Condition::Always, false, Expiry::Unstated);
    while let Some(option) = args.keyword() {
        match &*option {
            b"NX" => condition = condition.then(Condition::Missing)?,
            b"XX" => condition = condition.then(Condition::Present)?,
            b"IFEQ" => condition = condition.then(Condition::Equals(args.bytes()?))?,
            b"GET" => returns_old = true,
            option => expiry = expiry.then(option, b"KEEPTTL", &mut args)?,
        }
    }
    let ttl = expiry.ttl(now, &args)?;
    let mut key = view.open(name);
    let allowed = condition.holds(&key)?;
    match (returns_old, allowed) {
        (true, _) => reply_with_old(&mut key, reply)?,
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    if allowed {
        store(&mut key, value, ttl);
    }
    Ok(())
}

/// Its form is a SET without conditions.
#[inline]
fn store(key: &mut KeyMut, value: &[u8], ttl: Ttl) {
    if let Ttl::Until(deadline) = ttl
        && key.has_passed(deadline)
    {
        return key.expire_at(deadline);
    }
    key.set(value, ttl, Event::SET);
    if matches!(ttl, Ttl::Until(_)) {
        key.notify(Event::EXPIRE);
    }
    let name = key.name();
    if let Some(mut form) = key.form() {
        match ttl {
            Ttl::Clear => form.set(name, value, None),
            Ttl::Until(deadline) => form.set(name, value, Some(deadline)),
            Ttl::Keep => form.add(&[b"SET", name, value, b"KEEPTTL"]),
        }
    }
}

fn setex(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    set_for(TimeArg::Seconds, view, args, reply)
}

fn psetex(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    set_for(TimeArg::Millis, view, args, reply)
}

fn set_for(form: TimeArg, view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (name, time, now) = (args.bytes()?, args.bytes()?, view.started);
    let ttl = Ttl::Until(form.positive_deadline(time, now, &args)?);
    store(&mut view.open(name), args.bytes()?, ttl);
    reply.ok();
    Ok(())
}

fn mset(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    for (key, value) in args.pairs()? {
        view.open(key).set(value, Ttl::Clear, Event::SET);
    }
    reply.ok();
    Ok(())
}

fn msetnx(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    let pairs = args.pairs()?;
    let all_free = pairs.clone().all(|(key, _)| !view.open(key).exists());
    for (key, value) in pairs.filter(|_| all_free) {
        view.open(key).set(value, Ttl::Clear, Event::SET);
    }
    reply.flag(all_free);
    Ok(())
}

fn msetex(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let count = (args.integer_in(1..=i32::MAX.into())).map_err(|_| Error::InvalidKeyCount)?;
    let (pairs, now) = (args.split_off(2 * count as usize)?.pairs()?, view.started);
    let (mut condition, mut expiry) = (Condition::Always, Expiry::Unstated);
    while let Some(option) = args.keyword() {
        match &*option {
            b"NX" => condition = condition.then(Condition::Missing)?,
            b"XX" => condition = condition.then(Condition::Present)?,
            option => expiry = expiry.then(option, b"KEEPTTL", &mut args)?,
        }
    }
    let ttl = expiry.ttl(now, &args)?;
    let allowed = (pairs.clone()).all(|(key, _)| condition.holds(&view.open(key)) == Ok(true));
    for (key, value) in pairs.filter(|_| allowed) {
        store(&mut view.open(key), value, ttl);
    }
    reply.flag(allowed);
    Ok(())
}

fn strlen(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    reply.count(view.string(args.bytes()?)?.map_or(0, <[u8]>::len));
    Ok(())
}

fn append(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (max_len, room) = (view.max_string_len(), view.room);
    let (mut key, suffix) = (view.open(args.bytes()?), args.bytes()?);
    let len = key.string()?.map_or(0, <[u8]>::len) + suffix.len();
    if len > max_len {
        return Err(Error::StringTooLong);
    }
    if key.exists() {
        let mut string = key.edit_string(len, room)?;
        string.change("append", |string| {
            make_room(string, len);
            string.extend_from_slice(suffix);
        });
    } else {
        key.set(suffix, Ttl::Clear, Event::of(Kind::String, "append"));
    }
    reply.count(len);
    Ok(())
}

/// Grows by a quarter at a time: appends stay cheap, and a long string wastes little.
pub(super) fn make_room(string: &mut Vec<u8>, len: usize) {
    if len > string.capacity() {
        string.reserve_exact(len.max(string.len() + string.len() / 4) - string.len());
    }
}

/// A negative index counts from the end, and stops at the start.
pub(super) fn offset_of(index: i64, len: usize) -> usize {
    from_head(index, len).max(0) as usize
}

fn getrange(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, start, end) = (args.bytes()?, args.integer()?, args.integer()?);
    let string = view.string(key)?.unwrap_or_default();
    let offset = |index| offset_of(index, string.len());
    let backwards = start < 0 && end < 0 && start > end;
    let range = offset(start)..string.len().min(offset(end) + 1);
    reply.bulk(string.get(range).filter(|_| !backwards).unwrap_or_default());
    Ok(())
}

fn setrange(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (name, offset, patch) = (args.bytes()?, args.integer()?, args.bytes()?);
    let offset = usize::try_from(offset).map_err(|_| Error::OffsetOutOfRange)?;
    let (end, max_len) = (offset + patch.len(), view.max_string_len());
    let (room, key) = (view.room, view.open(name));
    let mut len = key.string()?.map_or(0, <[u8]>::len);
    if !patch.is_empty() {
        if end > max_len {
            return Err(Error::StringTooLong);
        }
        len = len.max(end);
        let mut string = key.edit_string(len, room)?;
        string.change("setrange", |string| {
            make_room(string, len);
            string.resize(len, 0);
            string[offset..end].copy_from_slice(patch);
        });
    }
    reply.count(len);
    Ok(())
}
