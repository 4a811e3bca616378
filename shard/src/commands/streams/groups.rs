//! XGROUP: making and removing groups and consumers.

use super::*;

/// A group with more pending entries and consumers than this is freed on another thread.
const FREE_HERE_ITEMS: usize = 1000;
/// About what one of them takes.
const ITEM_BYTES: usize = 64;

pub fn commands() -> Vec<Command> {
    vec![
        row("xgroup|create", -5, GROW, Keys::SECOND, create)
            .syntax("key group (id|$) [MKSTREAM] [ENTRIESREAD count:int]")
            .access(KeyAccess::Insert)
            .about("Creates a consumer group."),
        row("xgroup|setid", -5, WRITE, Keys::SECOND, setid)
            .syntax("key group (id|$) [ENTRIESREAD count:int]")
            .about("Sets the last ID that a group has read."),
        row("xgroup|destroy", 4, WRITE, Keys::SECOND, destroy)
            .syntax("key group")
            .access(KeyAccess::Delete)
            .about("Removes a consumer group."),
        row(
            "xgroup|createconsumer",
            5,
            GROW,
            Keys::SECOND,
            createconsumer,
        )
        .syntax("key group consumer")
        .access(KeyAccess::Insert)
        .about("Adds a consumer to a group."),
        row("xgroup|delconsumer", 5, WRITE, Keys::SECOND, delconsumer)
            .syntax("key group consumer")
            .access(KeyAccess::Delete)
            .about("Removes a consumer and its pending entries."),
    ]
}

#[derive(Default)]
struct Options {
    makes_stream: bool,
    entries_read: Option<u64>,
}

impl Options {
    fn parse(mut args: Args, takes_mkstream: bool) -> Result<Self> {
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            match (&*option, args.len()) {
                (b"MKSTREAM", _) if takes_mkstream => options.makes_stream = true,
                (b"ENTRIESREAD", 1..) => match args.integer()? {
                    ..-1 => return Err(Error::EntriesReadNegative),
                    read => options.entries_read = read.try_into().ok(),
                },
                _ => return Err(misuse(&args)),
            }
        }
        Ok(options)
    }
}

fn misuse(args: &Args) -> Error {
    Error::SubcommandSyntax(args.words().at(1).into(), "XGROUP")
}

fn edit<'v>(view: &'v mut View, key: &'v [u8]) -> Result<Edit<'v, Stream>> {
    view.edit(key)?.ok_or(Error::XgroupNeedsKey)
}

fn create(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, name, id) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let options = Options::parse(args.clone(), true)?;
    let mut stream = if options.makes_stream {
        view.edit_or_create(key)?
    } else {
        edit(view, key)?
    };
    if args.len() > 3 {
        return Err(misuse(&args));
    }
    let last_id = if id == b"$" {
        stream.log().last_id
    } else {
        parse_id(id)?
    };
    let group = ConsumerGroup::new(last_id, options.entries_read);
    if !stream.change_if(Change::unwatched("xgroup-create"), |stream| {
        stream.add_group(name, group)
    }) {
        return Err(Error::GroupExists);
    }
    if let Some((mut form, stream)) = stream.form() {
        forms::progress(
            &mut form,
            [b"CREATE", key, name],
            &stream.groups()[name],
            &[b"MKSTREAM"],
        );
    }
    reply.ok();
    Ok(())
}

fn setid(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, name, id) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let options = Options::parse(args.clone(), false)?;
    let mut stream = edit(view, key)?;
    let outcome = change_group(
        &mut stream,
        name,
        Change::unwatched("xgroup-setid"),
        |group, log| {
            if args.len() > 2 {
                return Err(misuse(&args));
            }
            group.last_id = if id == b"$" {
                log.last_id
            } else {
                parse_id_or_extreme(id, 0)?
            };
            group.entries_read = options.entries_read;
            Ok(true)
        },
    );
    outcome.ok_or_else(|| Error::NoGroup(key.into(), name.into()))??;
    if let Some((mut form, stream)) = stream.form() {
        forms::progress(
            &mut form,
            [b"SETID", key, name],
            &stream.groups()[name],
            &[],
        );
    }
    reply.ok();
    Ok(())
}

fn destroy(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let mut stream = edit(view, args.bytes()?)?;
    let name = args.bytes()?;
    let group = stream.change_if(Change::unwatched("xgroup-destroy"), |stream| {
        stream.remove_group(name)
    });
    reply.flag(group.is_some());
    if let Some(group) = group {
        // Those that wait as members of the group get their error now.
        stream.wake_waiters();
        drop(stream);
        let items = group.pending().len() + group.consumers().len();
        if items > FREE_HERE_ITEMS {
            let garbage = crate::Garbage::new(items * ITEM_BYTES, group);
            view.effects().garbage.push(garbage);
        }
    }
    Ok(())
}

fn createconsumer(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, name, consumer, now) = (args.bytes()?, args.bytes()?, args.bytes()?, view.started);
    let mut stream = edit(view, key)?;
    let added = change_group(&mut stream, name, NEW_CONSUMER, |group, _| {
        group.add_consumer(consumer, now)
    });
    let added = added.ok_or_else(|| Error::NoGroup(key.into(), name.into()))?;

    reply.flag(added);
    Ok(())
}

fn delconsumer(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, name, consumer) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let mut stream = edit(view, key)?;
    let pending = change_group(
        &mut stream,
        name,
        Change::unwatched("xgroup-delconsumer"),
        |group, _| group.remove_consumer(consumer),
    );
    let pending = pending.ok_or_else(|| Error::NoGroup(key.into(), name.into()))?;

    reply.count(pending.unwrap_or(0));
    Ok(())
}
