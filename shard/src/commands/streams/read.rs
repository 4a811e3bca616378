//! Reading what is new in several streams, alone or as one of a group, and waiting for it.

use keyloom_protocol::{Request, Version, Words};

use super::*;
use crate::{Footprint, UnixMillis};

pub fn commands() -> Vec<Command> {
    let keys = Keys::Custom(locate_keys);
    vec![
        row("xread", -4, READ | Flags::BLOCKING, keys, xread)
            .syntax("[COUNT count:int] [BLOCK milliseconds:int] STREAMS key... id...")
            .places(&[KeyPlace::HalfAfter("STREAMS", 1)])
            .about("Returns the entries after given IDs, and may wait for some."),
        row("xreadgroup", -7, WRITE | Flags::BLOCKING, keys, xreadgroup)
            .access(KeyAccess::Read)
            .syntax(
                "GROUP group consumer [COUNT count:int] [BLOCK milliseconds:int] [NOACK] \
                 STREAMS key... id...",
            )
            .places(&[KeyPlace::HalfAfter("STREAMS", 4)])
            .about("Delivers new or pending entries to a group's consumer, and may wait for some."),
    ]
}

/// The keys are the first half of what follows STREAMS, which may also be an option's argument.
fn locate_keys(words: Words, footprint: &mut Footprint) {
    let mut args = Args::new(words, "", 1);
    while let Some(option) = args.keyword() {
        match &*option {
            b"BLOCK" | b"COUNT" => _ = args.next(),
            b"GROUP" => _ = args.nth(1),
            b"NOACK" => {}
            b"STREAMS" if args.len().is_multiple_of(2) => {
                let first = words.len() - args.len();
                return (first..first + args.len() / 2).for_each(|word| footprint.key(word));
            }
            _ => return,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Reader {
    Alone,
    InGroup,
}

enum Wait {
    No,
    /// `None` is for ever.
    Until(Option<UnixMillis>),
}

struct Options<'a> {
    count: usize,
    wait: Wait,
    /// The group and the consumer.
    member: Option<(&'a [u8], &'a [u8])>,
    needs_ack: bool,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> Options<'a> {
    fn parse(mut args: Args<'a>, reader: Reader, now: UnixMillis) -> Result<Self> {
        let (mut count, mut wait, mut member, mut needs_ack) = (0, Wait::No, None, true);
        loop {
            match (&*args.keyword().ok_or(Error::Syntax)?, args.len(), reader) {
                (b"COUNT", 1.., _) => count = parse_count(&mut args)?,
                (b"BLOCK", 1.., _) => wait = Wait::Until(args.timeout_millis(now)?),
                (b"GROUP", 2.., Reader::InGroup) => member = Some((args.bytes()?, args.bytes()?)),
                (b"GROUP", 2.., Reader::Alone) => return Err(Error::OnlyInXreadgroup("GROUP")),
                (b"NOACK", _, Reader::InGroup) => needs_ack = false,
                (b"NOACK", _, Reader::Alone) => return Err(Error::OnlyInXreadgroup("NOACK")),
                (b"STREAMS", left @ 1.., _) if left.is_multiple_of(2) => break,
                (b"STREAMS", 1.., Reader::Alone) => {
                    return Err(Error::UnbalancedStreams(args.name(), '$'));
                }
                (b"STREAMS", 1.., Reader::InGroup) => {
                    return Err(Error::UnbalancedStreams(args.name(), '>'));
                }
                _ => return Err(Error::Syntax),
            }
        }
        let keys = args.split_off(args.len() / 2)?;
        Ok(Self {
            count: or_unlimited(count),
            wait,
            member,
            needs_ack,
            keys,
            ids: args,
        })
    }

    fn streams(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        self.keys.clone().zip(self.ids.clone())
    }
}

/// A reply that lists only the streams that had something: a map in RESP3, pairs in RESP2.
struct Listing {
    start: usize,
    streams: usize,
}

impl Listing {
    fn new(reply: &Reply) -> Self {
        Self {
            start: reply.position(),
            streams: 0,
        }
    }

    /// The stream's entries come next.
    fn add(&mut self, reply: &mut Reply, key: &[u8]) {
        self.streams += 1;
        if reply.version() == Version::Resp2 {
            reply.array(2);
        }
        reply.bulk(key);
    }

    fn finish(&self, reply: &mut Reply) {
        match (self.streams, reply.version()) {
            (0, _) => reply.null_array(),
            (streams, Version::Resp2) => reply.array_at(self.start, streams),
            (streams, Version::Resp3) => reply.map_at(self.start, streams),
        }
    }
}

fn xread(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    let words = args.words();
    let options = Options::parse(args, Reader::Alone, view.now)?;
    let (mut listing, mut awaited) = (Listing::new(reply), Vec::new());
    for (key, id) in options.streams() {
        let log = view.read::<Stream>(key)?.map(Stream::log);
        let after = match (id, log) {
            (b">", _) => return Err(Error::NewEntriesNeedGroup),
            (b"$" | b"+", None) => StreamId::MIN,
            (b"$", Some(log)) => log.last_id,
            (b"+", Some(log)) => log.last_id.previous().unwrap_or_default(),
            _ => parse_id(id)?,
        };
        let mut entries = log.into_iter().flat_map(|log| log.after(after)).peekable();
        if entries.peek().is_some() {
            listing.add(reply, key);
            write_each(reply, entries.take(options.count), write_entry);
        }
        awaited.push((id, after));
    }
    listing.finish(reply);
    if let (0, Wait::Until(deadline)) = (listing.streams, options.wait) {
        // On waking, `$` must still mean the last ID as of now.
        let mut request: Request = words.iter().take(words.len() - awaited.len()).collect();
        for (id, after) in awaited {
            match id {
                b"$" => request.push(after.text().as_bytes()),
                _ => request.push(id),
            }
        }
        view.block::<Stream>(options.keys, deadline).rewritten = Some(request);
    }
    Ok(())
}

fn xreadgroup(view: &mut View, args: Args, reply: &mut Reply) -> Result {
    let now = view.started;
    let options = Options::parse(args, Reader::InGroup, now)?;
    let (group, consumer) = options.member.ok_or(Error::MissingGroupOption)?;
    // Everything is checked before anything is delivered. `None` asks for new entries.
    let check = |(key, id): (&[u8], &[u8])| {
        if !view
            .read::<Stream>(key)?
            .is_some_and(|stream| stream.groups().contains_key(group))
        {
            return Err(Error::NoGroupToRead(key.into(), group.into()));
        }
        match id {
            b">" => Ok(None),
            [sign @ (b'$' | b'+')] => Err(Error::MeaninglessInGroup(char::from(*sign))),
            _ => parse_id(id).map(Some),
        }
    };
    let positions: Vec<_> = options.streams().map(check).collect::<Result<_>>()?;
    let mut listing = Listing::new(reply);
    for (key, position) in options.keys.clone().zip(positions) {
        let Some(mut stream) = view.edit::<Stream>(key)? else {
            continue;
        };
        as_consumer(&mut stream, group, consumer, now, |group, log, notes| {
            if let Some(after) = position {
                listing.add(reply, key);
                let pending = group.consumers()[consumer]
                    .pending()
                    .range(after..)
                    .copied();
                let ids = pending
                    .skip_while(|&id| id == after)
                    .take(options.count)
                    .collect();
                return deliver_again(group, log, consumer, ids, now, notes, reply);
            }
            let mut entries = log.after(group.last_id).take(options.count).peekable();
            if entries.peek().is_none() {
                return 0;
            }
            listing.add(reply, key);
            write_each(reply, entries, |reply, entry| {
                group.advance(entry.id, log);
                if options.needs_ack {
                    group.assign(entry.id, consumer, now, 1);
                    group.mark_active(consumer, now);
                    notes.add(entry.id);
                }
                write_entry(reply, entry);
            })
        });
    }
    listing.finish(reply);
    if let (0, Wait::Until(deadline)) = (listing.streams, options.wait) {
        view.block::<Stream>(options.keys, deadline).needs_keys = true;
    }
    Ok(())
}

/// Writes entries that are pending for the consumer, and returns how many.
fn deliver_again(
    group: &mut ConsumerGroup,
    log: &Log,
    consumer: &[u8],
    ids: Vec<StreamId>,
    now: UnixMillis,
    notes: &mut Notes,
    reply: &mut Reply,
) -> usize {
    write_each(reply, ids.into_iter(), |reply, id| match log.get(id) {
        Some(entry) => {
            group.assign(
                id,
                consumer,
                now,
                group.pending()[&id].deliveries.wrapping_add(1),
            );
            notes.add(id);
            write_entry(reply, entry);
        }
        None => {
            reply.array(2);
            write_id(reply, id);
            reply.null_array();
        }
    })
}
