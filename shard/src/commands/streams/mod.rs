//! Streams, and the IDs and replies that their commands share.
//!
//! - `entries`: adding, listing and removing.
//! - `deletion`: XDELEX and XACKDEL.
//! - `read`: XREAD and XREADGROUP.
//! - `groups`, `pending`: consumer groups, and what they have yet to acknowledge.
//! - `info`: XINFO.
//! - `forms`: the replayable forms of trims, and of changes to groups.

mod deletion;
mod entries;
mod forms;
mod groups;
mod info;
mod pending;
mod read;

use forms::{Notes, Trimmed};

use super::prelude::*;
use crate::keyspace::{Attempt, Edit};
use crate::settings::or_unlimited;
use crate::value::stream::{ConsumerGroup, Log, References, Stream, StreamEntry, StreamId};

pub fn commands() -> Vec<Command> {
    let parts = [
        entries::commands(),
        deletion::commands(),
        read::commands(),
        groups::commands(),
        pending::commands(),
        info::commands(),
    ];
    parts.concat()
}

fn parse_id(word: &[u8]) -> Result<StreamId> {
    StreamId::parse(word, 0).ok_or(Error::InvalidStreamId)
}

/// An ID, or `-` or `+` for the least or greatest.
fn parse_id_or_extreme(word: &[u8], default_seq: u64) -> Result<StreamId> {
    match word {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => StreamId::parse(word, default_seq).ok_or(Error::InvalidStreamId),
    }
}

/// The first ID of an interval; `(` leaves out the ID that follows it.
fn parse_start(word: &[u8]) -> Result<StreamId> {
    match word.strip_prefix(b"(") {
        Some(id) => parse_id(id)?.next().ok_or(Error::InvalidInterval("start")),
        None => parse_id_or_extreme(word, 0),
    }
}

/// The last ID of an interval.
fn parse_end(word: &[u8]) -> Result<StreamId> {
    match word.strip_prefix(b"(") {
        Some(id) => {
            let id = StreamId::parse(id, u64::MAX).ok_or(Error::InvalidStreamId)?;
            id.previous().ok_or(Error::InvalidInterval("end"))
        }
        None => parse_id_or_extreme(word, u64::MAX),
    }
}

/// A count, where a negative one is zero.
fn parse_count(args: &mut Args) -> Result<usize> {
    Ok(args.integer()?.try_into().unwrap_or(0))
}

fn references_named(option: &[u8]) -> Option<References> {
    match option {
        b"KEEPREF" => Some(References::Keep),
        b"DELREF" => Some(References::Delete),
        b"ACKED" => Some(References::Await),
        _ => None,
    }
}

const NEW_CONSUMER: Change = Change::unwatched("xgroup-createconsumer");

/// `None` if there is no such group.
fn change_group<R: Attempt>(
    stream: &mut Edit<Stream>,
    group: &[u8],
    change: Change,
    attempt: impl FnOnce(&mut ConsumerGroup, &Log) -> R,
) -> Option<R> {
    let (_, outcome) = stream.change_if(change, |stream| {
        let outcome = stream.change_group(group, attempt);
        (outcome.as_ref().is_some_and(R::has_changed), outcome)
    });
    outcome
}

/// Lets a consumer, created if need be, act on its group, and records the form of that. `act` notes
/// the entries that it makes pending, or pending no more. `None` if there is no such group.
fn as_consumer<R: Attempt>(
    stream: &mut Edit<Stream>,
    group: &[u8],
    consumer: &[u8],
    now: crate::UnixMillis,
    act: impl FnOnce(&mut ConsumerGroup, &Log, &mut Notes) -> R,
) -> Option<R> {
    let (key, mut notes) = (stream.name(), Notes::new(stream));
    let (is_new, old_last_id) = change_group(stream, group, NEW_CONSUMER, |group, _| {
        (group.see_consumer(consumer, now), group.last_id)
    })?;
    let outcome = change_group(stream, group, Change::QUIET, |group, log| {
        act(group, log, &mut notes)
    });
    if let Some((mut form, stream)) = stream.form() {
        let (name, group) = (group, &stream.groups()[group]);
        if is_new {
            form.add(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer]);
        }
        forms::claims(&mut form, [key, name, consumer], group, &notes);
        if group.last_id != old_last_id {
            forms::progress(&mut form, [b"SETID", key, name], group, &[]);
        }
    }
    outcome
}

fn write_id(reply: &mut Reply, id: StreamId) {
    reply.bulk(id.text().as_str());
}

fn write_entry(reply: &mut Reply, entry: StreamEntry) {
    reply.array(2);
    write_id(reply, entry.id);
    reply.array(2 * entry.field_count);
    let mut digits = itoa::Buffer::new();
    for word in entry.fields().flatten() {
        reply.bulk(word.text(&mut digits));
    }
}

/// Writes an array of unknown length, and returns that length.
fn write_each<T>(
    reply: &mut Reply,
    items: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Reply, T),
) -> usize {
    let start = reply.position();
    let mut len = 0;
    for item in items {
        write(reply, item);
        len += 1;
    }
    reply.array_at(start, len);
    len
}
