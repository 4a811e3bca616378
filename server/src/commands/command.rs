//! COMMAND and HELP: the command table, as clients see it.

use keyloom_shard::{Footprint, glob_matches};

use crate::catalog::{Row, categories, group_name};
use crate::engine::prelude::*;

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
        .state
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

fn count(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.count(call.state.commands.top_level().count());
    Ok(())
}

/// The commands named, or all if none is.
fn chosen(call: &Call, args: Args) -> Vec<Option<&'static Row>> {
    let table = &call.state.commands;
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
    match (row.spec.positions, row.spec.keys) {
        (Some(KeyPositions::Fixed(first, last)), _) => ([first.into(), last.into(), 1], None),
        (Some(KeyPositions::Movable(first, last)), _) => ([first.into(), last.into(), 1], movable),
        (_, Keys::Range { first, last, step }) => ([first.into(), last.into(), step.into()], None),
        (_, Keys::DestinationAndCounted) => ([1, 1, 1], movable),
        (_, Keys::None) => ([0; 3], None),
        (_, Keys::Counted(_) | Keys::Custom(_)) => ([0; 3], movable),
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
    flags.extend(row.is(Flags::READ_ONLY_SCRIPT).then_some("readonly"));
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
        for word in ["summary", row.spec.summary, "group", group_name(row.group)] {
            reply.bulk(word);
        }
        if !row.subcommands.is_empty() {
            reply.bulk("subcommands");
            document(&row.subcommands, reply);
        }
    }
}

fn list(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let mut rows = call.state.commands.rows.clone();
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
        .state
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
    if positions.is_empty() && !row.is(Flags::RUNS_SCRIPT) {
        return Err(Error::InvalidArguments);
    }
    reply.bulks(positions.into_iter().map(|word| words.at(word)));
    Ok(())
}
