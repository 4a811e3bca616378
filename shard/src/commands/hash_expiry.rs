//! The deadlines of a hash's fields, and the commands that name their fields after `FIELDS`.

use keyloom_protocol::parse_integer;

use super::expiry::{Condition, TimeArg};
use super::prelude::*;
use crate::UnixMillis;
use crate::keyspace::{Edit, Event};
use crate::value::{Hash, Kind};

/// What is said of each field.
const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const CONDITION_UNMET: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

pub fn commands() -> Vec<Command> {
    use TimeArg::{Millis, Seconds, UnixMs, UnixSeconds};
    const FIELDS_ONLY: &str = "key (FIELDS numfields:int field...)";
    let setter = |name, handler| on_key(name, -6, WRITE | FAST, handler);
    let getter = |name, handler| on_key(name, -5, READ | FAST, handler).syntax(FIELDS_ONLY);
    vec![
        setter("hexpire", |v, a, r| hexpire(Seconds, v, a, r))
            .syntax("key seconds:int [NX|XX|GT|LT] (FIELDS numfields:int field...)")
            .about("Expires fields after some seconds."),
        setter("hpexpire", |v, a, r| hexpire(Millis, v, a, r))
            .syntax("key milliseconds:int [NX|XX|GT|LT] (FIELDS numfields:int field...)")
            .about("Expires fields after some milliseconds."),
        setter("hexpireat", |v, a, r| hexpire(UnixSeconds, v, a, r))
            .syntax("key unix-seconds:int [NX|XX|GT|LT] (FIELDS numfields:int field...)")
            .about("Expires fields at a Unix time in seconds."),
        setter("hpexpireat", |v, a, r| hexpire(UnixMs, v, a, r))
            .syntax("key unix-milliseconds:int [NX|XX|GT|LT] (FIELDS numfields:int field...)")
            .about("Expires fields at a Unix time in milliseconds."),
        getter("httl", |v, a, r| httl(Seconds, v, a, r))
            .about("Returns the seconds that fields have left."),
        getter("hpttl", |v, a, r| httl(Millis, v, a, r))
            .about("Returns the milliseconds that fields have left."),
        getter("hexpiretime", |v, a, r| httl(UnixSeconds, v, a, r))
            .about("Returns fields' deadlines in Unix seconds."),
        getter("hpexpiretime", |v, a, r| httl(UnixMs, v, a, r))
            .about("Returns fields' deadlines in Unix milliseconds."),
        on_key("hpersist", -5, WRITE | FAST, hpersist)
            .syntax(FIELDS_ONLY)
            .about("Removes fields' deadlines."),
        on_key("hgetex", -5, WRITE | FAST, hgetex)
            .access(KeyAccess::ReadWrite)
            .syntax(
                "key [EX seconds:int|PX milliseconds:int|EXAT unix-seconds:time|PXAT \
                 unix-milliseconds:time|PERSIST] (FIELDS numfields:int field...)",
            )
            .about("Returns fields' values, and changes their deadlines."),
        on_key("hsetex", -6, GROW | FAST, hsetex)
            .access(KeyAccess::Insert)
            .syntax(
                "key [NX|XX] [FNX|FXX] [EX seconds:int|PX milliseconds:int|EXAT \
                 unix-seconds:time|PXAT unix-milliseconds:time|KEEPTTL] (FIELDS numfields:int \
                 (field value)...)",
            )
            .about("Stores fields in a hash, with a deadline."),
        on_key("hgetdel", -5, WRITE | FAST, hgetdel)
            .access(KeyAccess::Take)
            .syntax(FIELDS_ONLY)
            .about("Returns fields' values, and removes them."),
    ]
}

/// Takes the words before `FIELDS`.
fn options<'a>(args: &mut Args<'a>) -> Result<Args<'a>> {
    let mut words = args.clone().take(args.len() - 1);
    let count = words.position(|word| word.eq_ignore_ascii_case(b"FIELDS"));
    args.split_off(count.ok_or(Error::FieldCount)?)
}

/// Takes `FIELDS numfields`, which must leave `width` words for each field.
fn field_count(args: &mut Args, width: usize, mismatch: Error) -> Result<usize> {
    if !args.accept("FIELDS") {
        return Err(Error::Syntax);
    }
    let count = usize::try_from(args.integer()?).ok();
    let count = count.filter(|&count| count > 0 && count.checked_mul(width) == Some(args.len()));
    count.ok_or(mismatch)
}

fn deadline(form: TimeArg, time: &[u8], now: UnixMillis, args: &Args) -> Result<UnixMillis> {
    let time = parse_integer(time).ok_or(Error::NotInteger)?;
    let deadline = form.deadline(time, now).filter(|_| time >= 0);
    deadline.ok_or(Error::InvalidExpiry(args.name()))
}

/// Stores an option that may be repeated, but not contradicted.
fn choose<T: PartialEq>(chosen: &mut Option<T>, choice: T) -> Result {
    if chosen.as_ref().is_some_and(|old| *old != choice) {
        return Err(Error::Syntax);
    }
    *chosen = Some(choice);
    Ok(())
}

/// The option of HGETEX or HSETEX that concerns deadlines.
#[derive(Default)]
struct Expiry<'a> {
    /// `Some(None)` is the option that takes no time: PERSIST or KEEPTTL.
    form: Option<Option<TimeArg>>,
    time: &'a [u8],
}

impl<'a> Expiry<'a> {
    fn take(&mut self, option: &[u8], timeless: &[u8], options: &mut Args<'a>) -> Result {
        if option == timeless {
            return choose(&mut self.form, None);
        }
        let form = TimeArg::named(option).ok_or(Error::Syntax)?;
        self.time = options.bytes()?;
        choose(&mut self.form, Some(form))
    }

    fn is_timeless(&self) -> bool {
        self.form == Some(None)
    }

    fn deadline(&self, now: UnixMillis, args: &Args) -> Result<Option<UnixMillis>> {
        let form = self.form.flatten();
        form.map(|form| deadline(form, self.time, now, args))
            .transpose()
    }
}

/// Gives `deadline` to each field that `wants` it, in turn. One that has passed deletes the field.
fn expire_fields(
    hash: &mut Edit<Hash>,
    fields: Args,
    deadline: UnixMillis,
    mut wants: impl FnMut(&Hash, &[u8]) -> bool,
) {
    let (has_passed, encodings) = (hash.has_passed(deadline), hash.encodings());
    let (key, is_recording, mut changed) = (hash.name(), hash.is_recording(), Vec::new());
    let event = if has_passed { "hexpired" } else { "hexpire" };
    let count = hash.change_if(event, |hash| {
        let mut count = 0;
        for field in fields {
            if !wants(hash, field) {
                continue;
            } else if has_passed {
                hash.remove(field);
            } else {
                hash.set_deadline(field, deadline, encodings);
            }
            count += 1;
            changed.extend(is_recording.then_some(field));
        }
        count
    });
    if has_passed {
        hash.count_expired_fields(count);
    }
    match (hash.form(), changed.into_iter()) {
        (Some((mut form, _)), fields) if has_passed => form.add_each(&[b"HDEL", key], fields, &[]),
        (Some((mut form, _)), fields) => {
            form.field_deadlines(key, fields.map(|field| (field, deadline)))
        }
        (None, _) => {}
    }
}

fn hexpire(form: TimeArg, view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, time) = (args.bytes()?, args.bytes()?);
    let condition = Condition::parse(options(&mut args)?)?;
    reply.array(field_count(&mut args, 1, Error::FieldCount)?);
    let new = deadline(form, time, view.started, &args)?;
    let success = if view.has_passed(new) {
        DELETED
    } else {
        CHANGED
    };
    let Some(mut hash) = view.edit::<Hash>(key)? else {
        args.for_each(|_| reply.integer(NO_FIELD));
        return Ok(());
    };
    expire_fields(&mut hash, args, new, |hash, field| {
        let outcome = match hash.get(field) {
            None => NO_FIELD,
            Some(_) if condition.allows(hash.deadline(field), new) => success,
            Some(_) => CONDITION_UNMET,
        };
        reply.integer(outcome);
        outcome == success
    });
    Ok(())
}

fn httl(form: TimeArg, view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, now) = (args.bytes()?, view.started);
    reply.array(field_count(&mut args, 1, Error::Syntax)?);
    let hash = view.read_hash(key)?;
    for field in args {
        let holder = hash.filter(|hash| hash.get(field).is_some());
        reply.integer(match holder.map(|hash| hash.deadline(field)) {
            None => NO_FIELD,
            Some(None) => NO_DEADLINE,
            Some(Some(deadline)) => form.express(deadline, now),
        });
    }
    Ok(())
}

fn hpersist(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let key = args.bytes()?;
    reply.array(field_count(&mut args, 1, Error::FieldCount)?);
    let Some(mut hash) = view.edit::<Hash>(key)? else {
        args.for_each(|_| reply.integer(NO_FIELD));
        return Ok(());
    };
    hash.change_if("hpersist", |hash| {
        let outcomes = args.map(|field| match hash.persist(field) {
            true => CHANGED,
            false => hash.get(field).map_or(NO_FIELD, |_| NO_DEADLINE),
        });
        let outcomes = outcomes.inspect(|&outcome| reply.integer(outcome));
        outcomes.filter(|&outcome| outcome == CHANGED).count()
    });
    Ok(())
}

/// Returns whether there is such a field.
fn reply_with_value(hash: &Hash, field: &[u8], reply: &mut Reply) -> bool {
    let value = hash.get(field);
    reply.bulk_or_null(value);
    value.is_some()
}

fn hgetex(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, mut options, mut expiry) = (args.bytes()?, options(&mut args)?, Expiry::default());
    while let Some(option) = options.keyword() {
        expiry.take(&option, b"PERSIST", &mut options)?;
    }
    reply.array(field_count(&mut args, 1, Error::FieldCount)?);
    let deadline = expiry.deadline(view.started, &args);
    let mut key = view.open(key);
    key.count_lookup();
    match (key.edit::<Hash>()?, deadline?) {
        (None, _) => args.for_each(|_| reply.null()),
        (Some(mut hash), Some(deadline)) => {
            expire_fields(&mut hash, args, deadline, |hash, field| {
                reply_with_value(hash, field, reply)
            });
        }
        (Some(mut hash), None) => {
            args.clone()
                .for_each(|field| reply.bulk_or_null(hash.get(field)));
            if expiry.is_timeless() {
                let count = hash.change_if("hpersist", |hash| {
                    args.clone().filter(|field| hash.persist(field)).count()
                });
                let key = hash.name();
                if count > 0
                    && let Some((mut form, _)) = hash.form()
                {
                    form.add_fields(&[b"HPERSIST", key], args);
                }
            }
        }
    }
    Ok(())
}

fn hsetex(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, mut options, mut expiry) = (args.bytes()?, options(&mut args)?, Expiry::default());
    let (mut key_must_exist, mut fields_must_exist) = (None, None);
    while let Some(option) = options.keyword() {
        match &*option {
            b"NX" | b"XX" => choose(&mut key_must_exist, *option == *b"XX")?,
            b"FNX" | b"FXX" => choose(&mut fields_must_exist, *option == *b"FXX")?,
            option => expiry.take(option, b"KEEPTTL", &mut options)?,
        }
    }
    field_count(&mut args, 2, Error::FieldCount)?;
    let (now, encodings) = (view.started, &view.settings.encodings);
    let mut hash = view.edit_or_create::<Hash>(key)?;
    if key_must_exist == Some(hash.is_new()) {
        reply.flag(false);
        return Ok(());
    }
    let (deadline, pairs) = (expiry.deadline(now, &args)?, args.clone().pairs()?);
    let fields = pairs.clone().map(|(field, _)| field);
    let is_allowed = fields_must_exist.is_none_or(|must| {
        fields
            .clone()
            .all(|field| hash.get(field).is_some() == must)
    });
    reply.flag(is_allowed);
    match deadline {
        _ if !is_allowed => {}
        Some(deadline) if hash.has_passed(deadline) => {
            hash.count_expired_fields(pairs.len());
            let (is_new, events) = (hash.is_new(), ["hset", "hexpire", "hexpired"]);
            let events = events.map(|name| Event::of(Kind::Hash, name));
            if is_new {
                hash.notify(Event::NEW);
            }
            events.into_iter().for_each(|event| hash.notify(event));
            if is_new {
                hash.notify(Event::DEL);
            }
            let count = hash.change_if(Change::UNANNOUNCED, |hash| {
                fields.clone().filter(|field| hash.remove(field)).count()
            });
            if count > 0
                && let Some((mut form, _)) = hash.form()
            {
                form.add_each(&[b"HDEL", key], fields, &[]);
            }
        }
        _ => {
            hash.change("hset", |hash| {
                hash.prepare_for(pairs.len(), encodings);
                for (field, value) in pairs {
                    if deadline.is_some() || expiry.is_timeless() {
                        hash.update(field, value, encodings);
                    } else {
                        hash.insert(field, value, encodings);
                    }
                    if let Some(deadline) = deadline {
                        hash.set_deadline(field, deadline, encodings);
                    }
                }
            });
            if deadline.is_some() {
                hash.notify(Event::of(Kind::Hash, "hexpire"));
            }
            if let Some((mut form, hash)) = hash.form() {
                form.add_with(&[b"HSET", key], args, &[]);
                let timed = fields.filter_map(|field| Some((field, hash.deadline(field)?)));
                form.field_deadlines(key, timed);
            }
        }
    }
    Ok(())
}

fn hgetdel(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let key = args.bytes()?;
    reply.array(field_count(&mut args, 1, Error::FieldCount)?);
    let Some(mut hash) = view.edit::<Hash>(key)? else {
        args.for_each(|_| reply.null());
        return Ok(());
    };
    let count = hash.change_if("hdel", |hash| {
        let is_taken = |field: &&[u8]| reply_with_value(hash, field, reply) && hash.remove(field);
        args.clone().filter(is_taken).count()
    });
    if count > 0
        && let Some((mut form, _)) = hash.form()
    {
        form.add_each(&[b"HDEL", key], args, &[]);
    }
    Ok(())
}
