//! Setting and reading deadlines.

use keyloom_protocol::parse_integer;

use super::prelude::*;
use crate::UnixMillis;

pub fn commands() -> Vec<Command> {
    use TimeArg::{Millis, Seconds, UnixMs, UnixSeconds};
    let setter = |name, handler| on_key(name, -3, WRITE | FAST, handler);
    let getter = |name, handler| on_key(name, 2, READ | FAST, handler);
    vec![
        setter("expire", |v, a, r| expire(Seconds, v, a, r))
            .syntax("key seconds:int [NX|XX|GT|LT]")
            .about("Expires a key after some seconds."),
        setter("pexpire", |v, a, r| expire(Millis, v, a, r))
            .syntax("key milliseconds:int [NX|XX|GT|LT]")
            .about("Expires a key after some milliseconds."),
        setter("expireat", |v, a, r| expire(UnixSeconds, v, a, r))
            .syntax("key unix-seconds:time [NX|XX|GT|LT]")
            .about("Expires a key at a Unix time in seconds."),
        setter("pexpireat", |v, a, r| expire(UnixMs, v, a, r))
            .syntax("key unix-milliseconds:time [NX|XX|GT|LT]")
            .about("Expires a key at a Unix time in milliseconds."),
        getter("ttl", |v, a, r| ttl(Seconds, v, a, r))
            .syntax("key")
            .tips(&[tips::VARIES])
            .about("Returns the seconds that a key has left."),
        getter("pttl", |v, a, r| ttl(Millis, v, a, r))
            .syntax("key")
            .tips(&[tips::VARIES])
            .about("Returns the milliseconds that a key has left."),
        getter("expiretime", |v, a, r| ttl(UnixSeconds, v, a, r))
            .syntax("key")
            .about("Returns a key's deadline in Unix seconds."),
        getter("pexpiretime", |v, a, r| ttl(UnixMs, v, a, r))
            .syntax("key")
            .about("Returns a key's deadline in Unix milliseconds."),
        on_key("persist", 2, WRITE | FAST, persist)
            .syntax("key")
            .about("Removes a key's deadline."),
    ]
}

/// The four ways to state a deadline.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TimeArg {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMs,
}

impl TimeArg {
    #[inline]
    pub fn named(option: &[u8]) -> Option<Self> {
        match option {
            b"EX" => Some(Self::Seconds),
            b"PX" => Some(Self::Millis),
            b"EXAT" => Some(Self::UnixSeconds),
            b"PXAT" => Some(Self::UnixMs),
            _ => None,
        }
    }

    /// The deadline of SET and its kin, which refuse a time of zero or less.
    #[inline]
    pub fn positive_deadline(
        self,
        time: &[u8],
        now: UnixMillis,
        args: &Args,
    ) -> Result<UnixMillis> {
        let time = parse_integer(time).ok_or(Error::NotInteger)?;
        self.deadline(time, now)
            .filter(|_| time > 0)
            .ok_or(Error::InvalidExpiry(args.name()))
    }

    #[inline]
    pub fn deadline(self, time: i64, now: UnixMillis) -> Option<UnixMillis> {
        let (origin, unit_ms) = self.scale(now);
        time.checked_mul(unit_ms)?.checked_add(origin)
    }

    /// The inverse of [`Self::deadline`], to the nearest unit.
    pub fn express(self, deadline: UnixMillis, now: UnixMillis) -> i64 {
        let (origin, unit_ms) = self.scale(now);
        (deadline - origin).max(0).saturating_add(unit_ms / 2) / unit_ms
    }

    /// Where the count starts, and its unit.
    #[inline]
    fn scale(self, now: UnixMillis) -> (UnixMillis, i64) {
        match self {
            Self::Seconds => (now, 1000),
            Self::Millis => (now, 1),
            Self::UnixSeconds => (0, 1000),
            Self::UnixMs => (0, 1),
        }
    }
}

/// The options that say which old deadlines a new one may replace.
#[derive(Default)]
pub struct Condition {
    nx: bool,
    xx: bool,
    gt: bool,
    lt: bool,
}

impl Condition {
    pub fn parse(mut options: Args) -> Result<Self> {
        let mut given = Self::default();
        while let (Some(word), Some(option)) = (options.peek(), options.keyword()) {
            match &*option {
                b"NX" => given.nx = true,
                b"XX" => given.xx = true,
                b"GT" => given.gt = true,
                b"LT" => given.lt = true,
                _ => return Err(Error::UnsupportedOption(word.into())),
            }
        }
        if given.nx && (given.xx || given.gt || given.lt) {
            return Err(Error::ExpiryNxConflict);
        }
        if given.gt && given.lt {
            return Err(Error::ExpiryGtLtConflict);
        }
        Ok(given)
    }

    pub fn allows(&self, old: Option<UnixMillis>, new: UnixMillis) -> bool {
        match old {
            None => !self.xx && !self.gt,
            Some(old) => !self.nx && (!self.gt || new > old) && (!self.lt || new < old),
        }
    }
}

fn expire(form: TimeArg, view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, mut time) = (args.bytes()?, args.split_off(1)?);
    let condition = Condition::parse(args.clone())?;
    let new = form
        .deadline(time.integer()?, view.started)
        .ok_or(Error::InvalidExpiry(args.name()))?;
    let mut key = view.open(key);
    let applies = key
        .entry()
        .is_some_and(|entry| condition.allows(entry.deadline(), new));
    if applies {
        key.expire_at(new);
    }
    reply.flag(applies);
    Ok(())
}

fn ttl(form: TimeArg, view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let now = view.started;
    reply.integer(
        match view.inspect(args.bytes()?).map(|entry| entry.deadline()) {
            None => -2,
            Some(None) => -1,
            Some(Some(deadline)) => form.express(deadline, now),
        },
    );
    Ok(())
}

fn persist(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    reply.flag(view.open(args.bytes()?).persist());
    Ok(())
}
