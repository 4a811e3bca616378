//! Adding, listing and removing a stream's entries.

use super::*;
use crate::UnixMillis;
use crate::value::stream::{Precision, Threshold};

pub fn commands() -> Vec<Command> {
    vec![
        on_key("xadd", -5, GROW | FAST, xadd)
            .syntax(
                "key [NOMKSTREAM] [KEEPREF|DELREF|ACKED] [(MAXLEN|MINID) [=|~] threshold [LIMIT \
                 count:int]] (*|id) (field value)...",
            )
            .tips(&[tips::VARIES])
            .about("Appends an entry to a stream, and may trim it."),
        on_key("xtrim", -4, WRITE, xtrim)
            .syntax("key (MAXLEN|MINID) [=|~] threshold [LIMIT count:int] [KEEPREF|DELREF|ACKED]")
            .access(KeyAccess::Delete)
            .tips(&[tips::VARIES])
            .about("Removes a stream's oldest entries."),
        on_key("xdel", -3, WRITE | FAST, xdel)
            .syntax("key id...")
            .access(KeyAccess::Delete)
            .about("Removes entries from a stream by ID."),
        on_key("xlen", 2, READ | FAST, xlen)
            .access(KeyAccess::Metadata)
            .syntax("key")
            .about("Returns the number of entries in a stream."),
        on_key("xrange", -4, READ, xrange)
            .syntax("key start end [COUNT count:int]")
            .about("Returns the entries between two IDs."),
        on_key("xrevrange", -4, READ, xrevrange)
            .syntax("key end start [COUNT count:int]")
            .about("Returns the entries between two IDs, last first."),
        on_key("xsetid", -3, GROW | FAST, xsetid)
            .syntax("key last-id [ENTRIESADDED count:int] [MAXDELETEDID id]")
            .about("Sets a stream's last ID and counters."),
    ]
}

/// The options that XADD and XTRIM share.
#[derive(Default)]
struct TrimOptions {
    threshold: Option<Threshold>,
    approximate: bool,
    limit: Option<usize>,
    references: Option<References>,
}

impl TrimOptions {
    /// Takes the next option, if it is one of these and has its argument.
    fn accept(&mut self, args: &mut Args) -> Result<bool> {
        let mut rest = args.clone();
        let option = rest.keyword();
        let references = option.as_deref().and_then(references_named);
        match option.filter(|_| !rest.is_done()).as_deref() {
            _ if references.is_some() && self.references.is_none() => self.references = references,
            Some(b"MAXLEN" | b"MINID") if self.threshold.is_some() => {
                return Err(Error::TwoTrimStrategies);
            }
            Some(strategy @ (b"MAXLEN" | b"MINID")) => {
                if rest.len() > 1 {
                    self.approximate = !rest.accept("=") && rest.accept("~");
                }
                self.threshold = Some(match strategy {
                    b"MAXLEN" => Threshold::MaxLen(not_negative(&mut rest, "MAXLEN")?),
                    _ => Threshold::MinId(parse_id(rest.bytes()?)?),
                });
            }
            Some(b"LIMIT") => self.limit = Some(not_negative(&mut rest, "LIMIT")?),
            _ => return Ok(false),
        }
        *args = rest;
        Ok(true)
    }

    fn check_strategy(&self) -> Result {
        match (self.threshold, self.limit) {
            (None, Some(1..)) => Err(Error::LimitWithoutStrategy),
            _ => Ok(()),
        }
    }

    fn precision(&self, view: &View) -> Result<Precision> {
        let limit = match (
            self.approximate,
            self.limit,
            view.settings.encodings.stream_node_max_entries,
        ) {
            (false, None, _) => return Ok(Precision::Exact),
            // Redis makes a trim exact for its replicas, but leaves the LIMIT standing.
            (false, Some(_), _) if view.is_replaying() => return Ok(Precision::Exact),
            (false, Some(_), _) => return Err(Error::LimitWithoutTilde),
            (true, Some(limit), _) => or_unlimited(limit),
            (true, None, 0) => 10_000,
            (true, None, per_node) => per_node.min(10_000) * 100,
        };
        Ok(Precision::Approximate { limit })
    }

    fn apply(&self, stream: &mut Edit<Stream>, change: Change, precision: Precision) -> Trimmed {
        let mut trimmed = Trimmed::new(stream);
        if let Some(threshold) = self.threshold {
            let references = self.references.unwrap_or_default();
            trimmed.count = stream.change_if(change, |stream| {
                stream.trim(threshold, precision, references, |id, was_pending| {
                    trimmed.note(id, was_pending)
                })
            });
        }
        trimmed
    }
}

fn not_negative(args: &mut Args, option: &'static str) -> Result<usize> {
    args.integer()?
        .try_into()
        .map_err(|_| Error::NegativeTrimOption(option))
}

/// The ID that XADD is asked to give.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NewId {
    /// `*`
    Automatic,
    /// `ms-*`
    Within(u64),
    Exactly(StreamId),
}

impl NewId {
    fn parse(word: &[u8]) -> Result<Self> {
        match word.strip_suffix(b"-*") {
            _ if word == b"*" => Ok(Self::Automatic),
            Some(ms) if !ms.contains(&b'-') => Ok(Self::Within(parse_id(ms)?.ms)),
            _ => parse_id(word).map(Self::Exactly),
        }
    }

    fn after(self, last: StreamId, now: UnixMillis) -> Result<StreamId> {
        let least = last.next().ok_or(Error::StreamExhausted)?;
        let id = match self {
            Self::Automatic => least.max(StreamId::new(now.cast_unsigned(), 0)),
            Self::Within(ms) if ms == least.ms => least,
            Self::Within(ms) => StreamId::new(ms, 0),
            Self::Exactly(id) => id,
        };
        (id >= least).then_some(id).ok_or(Error::StreamIdTooSmall)
    }
}

fn xadd(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, now, encodings) = (args.bytes()?, view.started, &view.settings.encodings);
    let (mut trim, mut creates) = (TrimOptions::default(), true);
    let new_id = loop {
        if args.accept("NOMKSTREAM") {
            creates = false;
        } else if !trim.accept(&mut args)? {
            break args.next().map_or(Ok(NewId::Automatic), NewId::parse)?;
        }
    };
    trim.check_strategy()?;
    let precision = trim.precision(view)?;
    if args.is_done() || !args.len().is_multiple_of(2) {
        return Err(Error::Arity(args.name()));
    }
    if new_id == NewId::Exactly(StreamId::MIN) {
        return Err(Error::StreamIdZero);
    }
    let key = view.open(key);
    if !creates && !key.exists() {
        reply.null();
        return Ok(());
    }
    let mut stream = key.edit_or_create::<Stream>()?;
    let id = new_id.after(stream.log().last_id, now)?;
    stream.change_if("xadd", |stream| {
        stream
            .log_mut()
            .append(id, args.clone(), encodings)
            .map(|()| true)
    })?;
    let (trimmed, key) = (
        trim.apply(&mut stream, Change::unwatched("xtrim"), precision),
        stream.name(),
    );
    if let Some((mut form, stream)) = stream.form() {
        trimmed.record_with_entry(&mut form, key, stream, args);
    }
    write_id(reply, id);
    Ok(())
}

fn xtrim(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, mut trim) = (args.bytes()?, TrimOptions::default());
    while trim.accept(&mut args)? {}
    args.finish()?;
    trim.check_strategy()?;
    trim.threshold.ok_or(Error::NoTrimStrategy)?;
    let (precision, mut removed) = (trim.precision(view)?, 0);
    if let Some(mut stream) = view.edit::<Stream>(key)? {
        let trimmed = trim.apply(&mut stream, "xtrim".into(), precision);
        if let Some((mut form, stream)) = stream.form() {
            trimmed.record(&mut form, key, stream);
        }
        removed = trimmed.count;
    }
    reply.count(removed);
    Ok(())
}

fn xdel(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let mut removed = 0;
    if let Some(mut stream) = view.edit::<Stream>(args.bytes()?)? {
        let ids: Vec<_> = args.map(parse_id).collect::<Result<_>>()?;
        removed = stream.change_if("xdel", |stream| {
            ids.into_iter()
                .filter(|&id| stream.log_mut().delete(id))
                .count()
        });
    }
    reply.count(removed);
    Ok(())
}

fn xlen(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    reply.count(
        view.read::<Stream>(args.bytes()?)?
            .map_or(0, |stream| stream.log().len()),
    );
    Ok(())
}

fn xrange(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, start, end) = (
        args.bytes()?,
        parse_start(args.bytes()?)?,
        parse_end(args.bytes()?)?,
    );
    list(view, key, args, reply, |log| log.range(start, end))
}

fn xrevrange(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, end) = (args.bytes()?, args.bytes()?);
    let (start, end) = (parse_start(args.bytes()?)?, parse_end(end)?);
    list(view, key, args, reply, |log| log.range_reversed(start, end))
}

fn list<'v, I: Iterator<Item = StreamEntry<'v>>>(
    view: &'v mut View,
    key: &'v [u8],
    mut options: Args,
    reply: &mut Reply,
    select: impl FnOnce(&'v Log) -> I,
) -> Result {
    let mut count = usize::MAX;
    while options.accept("COUNT") {
        count = parse_count(&mut options)?;
    }
    options.finish()?;
    match view.read::<Stream>(key)? {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(stream) => _ = write_each(reply, select(stream.log()).take(count), write_entry),
    }
    Ok(())
}

fn xsetid(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, last_id) = (args.bytes()?, parse_id(args.bytes()?)?);
    let (mut entries_added, mut max_deleted_id) = (None, StreamId::MIN);
    while let Some(option) = args.keyword() {
        match &*option {
            b"ENTRIESADDED" => {
                entries_added =
                    Some(u64::try_from(args.integer()?).map_err(|_| Error::EntriesAddedNegative)?)
            }
            b"MAXDELETEDID" => max_deleted_id = parse_id(args.bytes()?)?,
            _ => return Err(Error::Syntax),
        }
        if last_id < max_deleted_id {
            return Err(Error::SetIdBelow("the provided max_deleted_entry_id"));
        }
    }
    let mut stream = view.edit::<Stream>(key)?.ok_or(Error::NoSuchKey)?;
    let log = stream.log();
    if last_id < log.max_deleted_id {
        return Err(Error::SetIdBelow("current max_deleted_entry_id"));
    }
    if log.last_entry().is_some_and(|top| last_id < top.id) {
        return Err(Error::SetIdBelow("the target stream top item"));
    }
    if entries_added.is_some_and(|added| added < log.len() as u64) {
        return Err(Error::EntriesAddedTooSmall);
    }
    stream.change(Change::unwatched("xsetid"), |stream| {
        let log = stream.log_mut();
        log.last_id = last_id;
        log.entries_added = entries_added.unwrap_or(log.entries_added);
        if max_deleted_id != StreamId::MIN {
            log.max_deleted_id = max_deleted_id;
        }
    });
    reply.ok();
    Ok(())
}
