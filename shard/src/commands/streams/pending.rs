//! Entries that were delivered to a group: acknowledging, listing and claiming them.

use super::*;
use crate::UnixMillis;

/// XAUTOCLAIM looks at this many pending entries for each one that it may claim.
const LOOKS_PER_CLAIM: usize = 10;

pub fn commands() -> Vec<Command> {
    vec![
        on_key("xack", -4, WRITE | FAST, xack)
            .syntax("key group id...")
            .about("Acknowledges entries that a group was delivered."),
        on_key("xpending", -3, READ, xpending)
            .syntax("key group [[IDLE milliseconds:int] start end count:int [consumer]]")
            .tips(&[tips::VARIES])
            .about("Describes the entries that a group has not acknowledged."),
        on_key("xclaim", -6, WRITE | FAST, xclaim)
            .syntax(
                "key group consumer min-idle-time:int id... [IDLE milliseconds:int] [TIME \
                 unix-milliseconds:time] [RETRYCOUNT count:int] [FORCE] [JUSTID] [LASTID id]",
            )
            .tips(&[tips::VARIES])
            .about("Gives pending entries to a consumer, by ID."),
        on_key("xautoclaim", -6, WRITE | FAST, xautoclaim)
            .syntax("key group consumer min-idle-time:int start [COUNT count:int] [JUSTID]")
            .access(KeyAccess::Delete)
            .tips(&[tips::VARIES])
            .about("Gives a consumer the pending entries that have been idle too long."),
    ]
}

fn xack(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, name) = (args.bytes()?, args.bytes()?);
    let mut acknowledged = 0;
    if let Some(mut stream) = view.edit::<Stream>(key)? {
        let outcome = change_group(&mut stream, name, Change::QUIET, |group, _| {
            let ids: Vec<_> = args.map(parse_id).collect::<Result<_>>()?;
            Ok(ids.into_iter().filter(|&id| group.acknowledge(id)).count())
        });
        acknowledged = outcome.unwrap_or(Ok(0))?;
    }
    reply.count(acknowledged);
    Ok(())
}

fn read_group<'v>(view: &'v mut View, key: &'v [u8], name: &[u8]) -> Result<&'v ConsumerGroup> {
    let group = view
        .read::<Stream>(key)?
        .and_then(|stream| stream.groups().get(name));
    group.ok_or_else(|| Error::NoKeyOrGroup(key.into(), name.into()))
}

fn xpending(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, name, now) = (args.bytes()?, args.bytes()?, view.started);
    match args.len() {
        0 => return read_group(view, key, name).map(|group| summarize(group, reply)),
        3..=6 => {}
        _ => return Err(Error::Syntax),
    }
    let min_idle_ms = if args.accept("IDLE") {
        args.integer()?
    } else {
        0
    };
    let (start, end, count) = (args.bytes()?, args.bytes()?, parse_count(&mut args)?);
    let (start, end) = (parse_start(start)?, parse_end(end)?);
    let group = read_group(view, key, name)?;
    let ids: &mut dyn Iterator<Item = &StreamId> = match args.next() {
        None => &mut group.pending().range(start..).map(|(id, _)| id),
        Some(consumer) => &mut group
            .consumers()
            .get(consumer)
            .into_iter()
            .flat_map(|consumer| consumer.pending().range(start..)),
    };
    let listed = (ids.take_while(|&&id| id <= end))
        .map(|id| (*id, &group.pending()[id]))
        .filter(|(_, pending)| pending.idle_ms(now) >= min_idle_ms);
    write_each(reply, listed.take(count), |reply, (id, pending)| {
        reply.array(4);
        write_id(reply, id);
        reply.bulk(&pending.consumer);
        reply.integer(pending.idle_ms(now));
        reply.integer(pending.deliveries.cast_signed());
    });
    Ok(())
}

fn summarize(group: &ConsumerGroup, reply: &mut Reply) {
    let pending = group.pending();
    reply.array(4);
    reply.count(pending.len());
    for end in [pending.first_key_value(), pending.last_key_value()] {
        reply.bulk_or_null(end.map(|(id, _)| id.text()).as_deref());
    }
    if pending.is_empty() {
        return reply.null_array();
    }
    let owing = group
        .consumers()
        .iter()
        .filter(|(_, consumer)| !consumer.pending().is_empty());
    write_each(reply, owing, |reply, (name, consumer)| {
        reply.array(2);
        reply.bulk(name);
        reply.bulk(itoa::Buffer::new().format(consumer.pending().len()));
    });
}

/// The terms on which XCLAIM or XAUTOCLAIM takes entries.
struct Claim<'a> {
    key: &'a [u8],
    group: &'a [u8],
    consumer: &'a [u8],
    now: UnixMillis,
    min_idle_ms: i64,
    delivered_at: UnixMillis,
    deliveries: Option<u64>,
    /// Takes entries that are not pending too.
    force: bool,
    /// Replies with IDs alone, which does not count as a delivery.
    just_ids: bool,
}

#[derive(PartialEq, Eq)]
enum Verdict {
    Claimed,
    /// It was pending but has left the stream, so it is pending no more.
    Dropped,
    Left,
}

impl<'a> Claim<'a> {
    fn parse(args: &mut Args<'a>, command: &'static str, now: UnixMillis) -> Result<Self> {
        Ok(Self {
            key: args.bytes()?,
            group: args.bytes()?,
            consumer: args.bytes()?,
            now,
            min_idle_ms: args
                .integer()
                .map_err(|_| Error::InvalidClaimArgument("min-idle-time", command))?,
            delivered_at: now,
            deliveries: None,
            force: false,
            just_ids: false,
        })
    }

    /// `claims` returns whether it changed anything.
    fn run(
        &self,
        view: &mut View,
        claims: impl FnOnce(&mut ConsumerGroup, &Log, &mut Notes) -> bool,
    ) -> Result {
        let missing = || Error::NoKeyOrGroup(self.key.into(), self.group.into());
        let mut stream = view.edit::<Stream>(self.key)?.ok_or_else(missing)?;
        as_consumer(&mut stream, self.group, self.consumer, self.now, claims)
            .ok_or_else(missing)?;
        Ok(())
    }

    /// Writes the entry if it is claimed.
    fn attempt(
        &self,
        id: StreamId,
        group: &mut ConsumerGroup,
        log: &Log,
        notes: &mut Notes,
        reply: &mut Reply,
    ) -> Verdict {
        let Some(entry) = log.get(id) else {
            return if group.acknowledge(id) {
                notes.add(id);
                Verdict::Dropped
            } else {
                Verdict::Left
            };
        };
        let earlier = match group.pending().get(&id) {
            Some(pending) if pending.idle_ms(self.now) >= self.min_idle_ms => pending.deliveries,
            None if self.force => 1,
            _ => return Verdict::Left,
        };
        let deliveries = self
            .deliveries
            .unwrap_or(earlier.wrapping_add((!self.just_ids).into()));
        group.assign(id, self.consumer, self.delivered_at, deliveries);
        group.mark_active(self.consumer, self.now);
        notes.add(id);
        if self.just_ids {
            write_id(reply, id);
        } else {
            write_entry(reply, entry);
        }
        Verdict::Claimed
    }
}

fn xclaim(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let now = view.started;
    // A missing group is reported before any bad argument.
    read_group(view, args.words().at(1), args.words().at(2))?;
    let mut claim = Claim::parse(&mut args, "XCLAIM", now)?;
    let ids: Vec<_> = args
        .clone()
        .map_while(|word| StreamId::parse(word, 0))
        .collect();
    args.split_off(ids.len())?;
    let mut last_id = StreamId::MIN;
    while let Some(option) = args.peek() {
        let number = |args: &mut Args, name| {
            args.integer()
                .map_err(|_| Error::InvalidClaimArgument(name, "XCLAIM"))
        };
        match (args.keyword().as_deref(), args.len()) {
            (Some(b"FORCE"), _) => claim.force = true,
            (Some(b"JUSTID"), _) => claim.just_ids = true,
            (Some(b"IDLE"), 1..) => {
                claim.delivered_at = now.saturating_sub(number(&mut args, "IDLE option")?)
            }
            (Some(b"TIME"), 1..) => claim.delivered_at = number(&mut args, "TIME option")?,
            (Some(b"RETRYCOUNT"), 1..) => {
                claim.deliveries = number(&mut args, "RETRYCOUNT option")?.try_into().ok()
            }
            (Some(b"LASTID"), 1..) => last_id = parse_id(args.bytes()?)?,
            _ => return Err(Error::UnknownClaimOption(option.into())),
        }
    }
    // A client's clock may be off, which is no reason to fail. A primary's is believed.
    if claim.delivered_at < 0 || (claim.delivered_at > now && !view.is_replaying()) {
        claim.delivered_at = now;
    }
    claim.run(view, |group, log, notes| {
        let (start, mut claimed, mut changed) = (reply.position(), 0, last_id > group.last_id);
        group.last_id = group.last_id.max(last_id);
        for id in ids {
            let verdict = claim.attempt(id, group, log, notes, reply);
            claimed += usize::from(verdict == Verdict::Claimed);
            changed |= verdict != Verdict::Left;
        }
        reply.array_at(start, claimed);
        changed
    })
}

fn xautoclaim(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let mut claim = Claim::parse(&mut args, "XAUTOCLAIM", view.started)?;
    let (start, mut count) = (parse_start(args.bytes()?)?, 100);
    while let Some(option) = args.keyword() {
        match (&*option, args.len()) {
            (b"JUSTID", _) => claim.just_ids = true,
            (b"COUNT", 1..) => {
                count = args
                    .integer_in(1..=i64::MAX / 16)
                    .map_err(|_| Error::ClaimCount)? as usize
            }
            _ => return Err(Error::Syntax),
        }
    }
    claim.run(view, |group, log, notes| {
        let pending_from =
            |group: &ConsumerGroup, id| group.pending().range(id..).next().map(|(&id, _)| id);
        let (mut cursor, mut claimed, mut dropped) = (pending_from(group, start), 0, Vec::new());
        // The cursor comes first in the reply, and is known last.
        let mut entry_bytes = Vec::new();
        let mut entries = Reply::new(&mut entry_bytes, reply.version());
        for _ in 0..count * LOOKS_PER_CLAIM {
            let Some(id) = cursor.filter(|_| claimed + dropped.len() < count) else {
                break;
            };
            match claim.attempt(id, group, log, notes, &mut entries) {
                Verdict::Claimed => claimed += 1,
                Verdict::Dropped => dropped.push(id),
                Verdict::Left => {}
            }
            cursor = id.next().and_then(|next| pending_from(group, next));
        }
        reply.array(3);
        write_id(reply, cursor.unwrap_or_default());
        reply.array(claimed);
        reply.raw(&entry_bytes);
        claimed + write_each(reply, dropped.into_iter(), write_id) > 0
    })
}
