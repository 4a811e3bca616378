//! COMMAND and HELP: the command table, as clients see it.

use keyloom_shard::{KeyFlags, glob_matches};

use super::descriptions::{describe, document, write_names};
use crate::catalog::{Demands, Row, categories, key_flag_names};
use crate::engine::prelude::*;

pub fn commands() -> Vec<Command> {
    let flags = Flags::LOADING | Flags::IMMEDIATE;
    vec![
        row("command", -1, flags, info)
            .tips(&[tips::UNORDERED])
            .about("Describes every command."),
        row("command|count", 2, flags, count).about("Counts the commands."),
        row("command|info", -2, flags, info)
            .syntax("[command...]")
            .tips(&[tips::UNORDERED])
            .about("Describes commands: arity, flags and keys."),
        row("command|docs", -2, flags, docs)
            .syntax("[command...]")
            .tips(&[tips::UNORDERED])
            .about("Returns commands' summaries and arguments."),
        row("command|list", -2, flags, list)
            .syntax("[FILTERBY (MODULE name|ACLCAT category|PATTERN pattern:pattern)]")
            .tips(&[tips::UNORDERED])
            .about("Lists command names."),
        row("command|getkeys", -3, flags, getkeys)
            .syntax("command [argument...]")
            .about("Finds the keys in a request."),
        row("command|getkeysandflags", -3, flags, getkeysandflags)
            .syntax("command [argument...]")
            .about("Finds the keys in a request, and what it does with each."),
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
            format!("{} {}", row.own_name().to_uppercase(), row.spec.syntax)
                .trim_end()
                .into(),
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
            _ if reply.overflowed() => break,
            Some(row) => describe(row, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

fn docs(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    document(
        &Vec::from_iter(chosen(call, args).into_iter().flatten()),
        reply,
    );
    Ok(())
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

/// The keys of the request in `args`, each with what is done to it.
fn keys_in<'a>(call: &Call, args: Args<'a>) -> Result<Vec<(&'a [u8], KeyFlags)>> {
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
    let mut keys: Vec<_> = Demands::of(row, words).key_flags().collect();
    keys.dedup();
    if keys.is_empty() && !row.is(Flags::RUNS_SCRIPT) {
        return Err(Error::InvalidArguments);
    }
    Ok(keys
        .iter()
        .map(|&(word, flags)| (words.at(word), flags))
        .collect())
}

fn getkeys(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    reply.bulks(keys_in(call, args)?.into_iter().map(|(key, _)| key));
    Ok(())
}

fn getkeysandflags(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let keys = keys_in(call, args)?;
    reply.array(keys.len());
    for (key, flags) in keys {
        reply.array(2);
        reply.bulk(key);
        write_names(&key_flag_names(flags), reply);
    }
    Ok(())
}
