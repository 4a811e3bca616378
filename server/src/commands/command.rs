//! COMMAND and HELP: the command table, as clients see it.

use keyloom_shard::{Footprint, Group, glob_matches};

use super::prelude::*;
use crate::command_table::Row;

pub fn commands() -> Vec<Command> {
    let flags = Flags::LOADING | Flags::IMMEDIATE;
    vec![
        row("command", -1, flags, info).about("Describes every command."),
        row("command|count", 2, flags, count).about("Counts the commands."),
        row("command|info", -2, flags, info).about("Describes commands: arity, flags and keys."),
        row("command|docs", -2, flags, docs).about("Returns commands' summaries."),
        row("command|list", -2, flags, list).about("Lists command names."),
        row("command|getkeys", -3, flags, getkeys).about("Finds the keys in a request."),
    ]
}

pub fn help(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let name = args.name().trim_end_matches("|help");
    let mut lines = vec![format!(
        "{} <subcommand> [<argument> ...]. Subcommands are:",
        name.to_uppercase()
    )];
    for row in call
        .shared
        .commands
        .by_original_name(name.as_bytes())
        .iter()
        .flat_map(|parent| &parent.subcommands)
    {
        lines.extend([
            row.own_name().to_uppercase(),
            format!("    {}", row.spec.summary),
        ]);
    }
    reply.array(lines.len());
    lines.iter().for_each(|line| reply.simple(line));
    Ok(())
}

/// A group's name in COMMAND DOCS, and its ACL category.
fn group_names(group: Group) -> (&'static str, Option<&'static str>) {
    let both = |name| (name, Some(name));
    match group {
        Group::Keyspace => ("generic", Some("keyspace")),
        Group::String => both("string"),
        Group::List => both("list"),
        Group::Hash => both("hash"),
        Group::Set => both("set"),
        Group::SortedSet => ("sorted-set", Some("sortedset")),
        Group::Stream => both("stream"),
        Group::Bitmap => both("bitmap"),
        Group::HyperLogLog => both("hyperloglog"),
        Group::Geo => both("geo"),
        Group::PubSub => both("pubsub"),
        Group::Transaction => ("transactions", Some("transaction")),
        Group::Scripting => both("scripting"),
        Group::Connection => both("connection"),
        Group::Server => ("server", None),
    }
}

pub fn categories(row: &Row) -> Vec<&'static str> {
    let by_flag = [
        (row.is(Flags::READ), "read"),
        (row.is(Flags::WRITE), "write"),
        (
            row.is(Flags::ADMIN) || matches!(row.spec.name, "lastsave" | "role"),
            "admin",
        ),
        (row.is(Flags::FAST), "fast"),
        (!row.is(Flags::FAST), "slow"),
        (
            row.is(Flags::BLOCKING) || row.spec.name == "wait",
            "blocking",
        ),
        (row.is(Flags::ADMIN | Flags::DANGEROUS), "dangerous"),
    ];
    let mut names: Vec<_> = by_flag
        .iter()
        .filter(|(applies, _)| *applies)
        .map(|&(_, name)| name)
        .collect();
    let family = match row.spec.name {
        "sort" | "sort_ro" => {
            names.splice(1..1, ["set", "sortedset"]);
            Some("list")
        }
        "memory|usage" | "memory|help" | "pubsub|help" => None,
        _ => group_names(row.group).1,
    };
    if let Some(name) = family {
        let at = match row.group {
            Group::Keyspace => 0,
            Group::Connection | Group::Transaction | Group::Scripting => names.len(),
            _ => usize::from(row.is(Flags::READ | Flags::WRITE)),
        };
        names.insert(at, name);
    }
    names
}

fn count(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.count(call.shared.commands.top_level().count());
    Ok(())
}

/// The commands named, or all if none is.
fn chosen(call: &Call, args: Args) -> Vec<Option<&'static Row>> {
    let table = &call.shared.commands;
    if args.is_done() {
        table.top_level().map(Some).collect()
    } else {
        args.map(|name| table.by_full_name(name)).collect()
    }
}

fn info(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let rows = chosen(call, args);
    reply.array(rows.len());
    for row in rows {
        match row {
            Some(row) => describe(row, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

/// The first, last and step of the keys at fixed positions, and the flag that says there are more.
fn key_positions(row: &Row) -> ([i64; 3], Option<&'static str>) {
    let movable = Some("movablekeys");
    match (row.spec.keys, row.spec.name) {
        (Keys::Range { first, last, step }, _) => ([first.into(), last.into(), step.into()], None),
        // These have a locator only because a key may be in another database.
        (_, "copy") => ([1, 2, 1], None),
        (_, "move") => ([1, 1, 1], None),
        // Clients route a shard channel as they do a key.
        (_, "spublish") => ([1, 1, 1], None),
        (_, "ssubscribe" | "sunsubscribe") => ([1, -1, 1], None),
        (_, "migrate") => ([3, 3, 1], movable),
        (Keys::DestinationAndCounted, _)
        | (_, "sort" | "sort_ro" | "georadius" | "georadiusbymember") => ([1, 1, 1], movable),
        (Keys::None, _) => ([0; 3], None),
        (Keys::Counted(_) | Keys::Custom(_), _) => ([0; 3], movable),
    }
}

fn describe(row: &Row, reply: &mut Reply) {
    let (positions, movable) = key_positions(row);
    let flags = [
        (Flags::WRITE, "write"),
        (Flags::READ, "readonly"),
        (Flags::GROWS, "denyoom"),
        (Flags::ADMIN, "admin"),
        (Flags::NO_SCRIPT, "noscript"),
        (Flags::BLOCKING, "blocking"),
        (Flags::LOADING, "loading"),
        (Flags::FAST, "fast"),
        (Flags::NO_AUTH, "no_auth"),
        (Flags::NO_MULTI, "no_multi"),
        (Flags::BUSY, "allow_busy"),
    ];
    let mut flags: Vec<_> = flags
        .iter()
        .filter(|&&(flag, _)| row.is(flag))
        .map(|&(_, name)| name)
        .collect();
    // Scripts are not in the `@read` category, but these may be sent to a replica.
    flags.extend(
        (row.group == Group::Scripting && row.spec.name.ends_with("_ro")).then_some("readonly"),
    );
    flags.extend(movable);
    reply.array(10);
    reply.bulk(row.spec.name);
    reply.integer(row.spec.arity.into());
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.simple(flag));
    positions
        .into_iter()
        .for_each(|position| reply.integer(position));
    let categories = categories(row);
    reply.set(categories.len());
    categories
        .iter()
        .for_each(|name| reply.simple(format!("@{name}")));
    // No tips, and no key specifications.
    reply.set(0);
    reply.set(0);
    reply.array(row.subcommands.len());
    row.subcommands.iter().for_each(|row| describe(row, reply));
}

fn docs(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    document(
        &chosen(call, args).into_iter().flatten().collect::<Vec<_>>(),
        reply,
    );
    Ok(())
}

fn document(rows: &[&Row], reply: &mut Reply) {
    reply.map(rows.len());
    for row in rows {
        reply.bulk(row.spec.name);
        reply.map(2 + usize::from(!row.subcommands.is_empty()));
        for word in [
            "summary",
            row.spec.summary,
            "group",
            group_names(row.group).0,
        ] {
            reply.bulk(word);
        }
        if !row.subcommands.is_empty() {
            reply.bulk("subcommands");
            document(&row.subcommands, reply);
        }
    }
}

fn list(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let mut rows = call.shared.commands.rows.clone();
    if args.accept("FILTERBY") {
        let (filter, wanted) = (args.keyword(), args.bytes()?.to_ascii_lowercase());
        match filter.as_deref() {
            Some(b"MODULE") => rows.clear(),
            Some(b"ACLCAT") => {
                rows.retain(|row| categories(row).iter().any(|name| name.as_bytes() == wanted))
            }
            Some(b"PATTERN") => rows.retain(|row| glob_matches(&wanted, row.spec.name.as_bytes())),
            _ => return Err(Error::SYNTAX),
        }
    }
    args.finish()?;
    reply.bulks(rows.iter().rev().map(|row| row.spec.name));
    Ok(())
}

fn getkeys(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let (_, words) = args.words().split_at(2).ok_or(Error::InvalidCommand)?;
    let row = call
        .shared
        .commands
        .resolve(words)
        .map_err(|_| Error::InvalidCommand)?;
    if matches!(row.spec.keys, Keys::None) {
        return Err(Error::NoKeyArguments);
    }
    if !row.spec.accepts(words.len()) {
        return Err(Error::InvalidArgumentCount);
    }
    let mut footprint = Footprint::default();
    row.spec.keys.locate(words, &mut footprint);
    let mut positions: Vec<_> = footprint.keys().iter().map(|key| key.word).collect();
    positions.dedup();
    if positions.is_empty() && row.group != Group::Scripting {
        return Err(Error::InvalidArguments);
    }
    reply.bulks(positions.into_iter().map(|word| words.at(word)));
    Ok(())
}
