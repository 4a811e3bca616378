//! XINFO: describing a stream, its groups and their consumers.

use super::*;

pub fn commands() -> Vec<Command> {
    vec![
        row("xinfo|stream", -3, READ, Keys::SECOND, stream)
            .syntax("key [FULL [COUNT count:int]]")
            .about("Describes a stream; with FULL, its entries and groups too."),
        row("xinfo|groups", 3, READ, Keys::SECOND, groups)
            .syntax("key")
            .about("Describes a stream's consumer groups."),
        row("xinfo|consumers", 4, READ, Keys::SECOND, consumers)
            .syntax("key group")
            .tips(&[tips::VARIES])
            .about("Describes a group's consumers."),
    ]
}

/// Writes a field's name; its value comes next.
fn field<'r, 'a>(reply: &'r mut Reply<'a>, name: &str) -> &'r mut Reply<'a> {
    reply.bulk(name);
    reply
}

fn read<'v>(view: &'v mut View, key: &'v [u8]) -> Result<&'v Stream> {
    view.read(key)?.ok_or(Error::NoSuchKey)
}

fn stream(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let stream = read(view, args.bytes()?)?;
    let log = stream.log();
    if args.is_done() {
        reply.map(10);
        write_counters(reply, log);
        field(reply, "groups").count(stream.groups().len());
        for (name, entry) in [
            ("first-entry", log.get(log.first_id())),
            ("last-entry", log.last_entry()),
        ] {
            match entry {
                Some(entry) => write_entry(field(reply, name), entry),
                None => field(reply, name).null(),
            }
        }
        return Ok(());
    }
    let count = match (args.accept("FULL"), args.accept("COUNT"), args.len()) {
        (true, false, 0) => 10,
        (true, true, 1) => args.integer()?.try_into().map_or(10, or_unlimited),
        _ => return Err(Error::SubcommandSyntax(args.words().at(1).into(), "XINFO")),
    };
    reply.map(9);
    write_counters(reply, log);
    write_each(
        field(reply, "entries"),
        log.range(StreamId::MIN, StreamId::MAX).take(count),
        write_entry,
    );
    field(reply, "groups").array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(7);
        field(reply, "name").bulk(name);
        write_progress(reply, group, log);
        write_members(reply, group, count);
    }
    Ok(())
}

/// Seven fields.
fn write_counters(reply: &mut Reply, log: &Log) {
    field(reply, "length").count(log.len());
    // There is no radix tree here: these count the nodes, and the nodes with their one index.
    field(reply, "radix-tree-keys").count(log.nodes().len());
    field(reply, "radix-tree-nodes").count(log.nodes().len() + 1);
    write_id(field(reply, "last-generated-id"), log.last_id);
    write_id(field(reply, "max-deleted-entry-id"), log.max_deleted_id);
    field(reply, "entries-added").integer(log.entries_added.cast_signed());
    write_id(field(reply, "recorded-first-entry-id"), log.first_id());
}

/// Three fields.
fn write_progress(reply: &mut Reply, group: &ConsumerGroup, log: &Log) {
    write_id(field(reply, "last-delivered-id"), group.last_id);
    for (name, number) in [
        ("entries-read", group.entries_read.map(u64::cast_signed)),
        ("lag", group.lag(log)),
    ] {
        match number {
            Some(number) => field(reply, name).integer(number),
            None => field(reply, name).null(),
        }
    }
}

/// Three fields, with at most `count` entries in each list of pending ones.
fn write_members(reply: &mut Reply, group: &ConsumerGroup, count: usize) {
    field(reply, "pel-count").count(group.pending().len());
    write_each(
        field(reply, "pending"),
        group.pending().iter().take(count),
        |reply, (&id, pending)| {
            reply.array(4);
            write_id(reply, id);
            reply.bulk(&pending.consumer);
            reply.integer(pending.delivered_at);
            reply.integer(pending.deliveries.cast_signed());
        },
    );
    field(reply, "consumers").array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        reply.map(5);
        field(reply, "name").bulk(name);
        field(reply, "seen-time").integer(consumer.seen_at);
        field(reply, "active-time").integer(consumer.active_at.unwrap_or(-1));
        field(reply, "pel-count").count(consumer.pending().len());
        write_each(
            field(reply, "pending"),
            consumer.pending().iter().take(count),
            |reply, id| {
                let pending = &group.pending()[id];
                reply.array(3);
                write_id(reply, *id);
                reply.integer(pending.delivered_at);
                reply.integer(pending.deliveries.cast_signed());
            },
        );
    }
}

fn groups(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let stream = read(view, args.bytes()?)?;
    reply.array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumers().len());
        field(reply, "pending").count(group.pending().len());
        write_progress(reply, group, stream.log());
    }
    Ok(())
}

fn consumers(view: &mut View, mut args: Args, reply: &mut Reply) -> Result {
    let (key, name, now) = (args.bytes()?, args.bytes()?, view.started);
    let group = read(view, key)?
        .groups()
        .get(name)
        .ok_or_else(|| Error::NoGroup(key.into(), name.into()))?;
    let since = |time| now.saturating_sub(time).max(0);
    reply.array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        reply.map(4);
        field(reply, "name").bulk(name);
        field(reply, "pending").count(consumer.pending().len());
        field(reply, "idle").integer(since(consumer.seen_at));
        field(reply, "inactive").integer(consumer.active_at.map_or(-1, since));
    }
    Ok(())
}
