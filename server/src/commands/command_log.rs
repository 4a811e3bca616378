//! COMMANDLOG, and SLOWLOG, which is its older form.

use keyloom_protocol::parse_integer;

use super::optional_argument;
use crate::engine::prelude::*;
use crate::state::CommandLog;

pub fn commands() -> Vec<Command> {
    let flags = Flags::ADMIN | Flags::LOADING;
    vec![
        row("slowlog|get", -2, flags, slowlog_get)
            .syntax("[count:int]")
            .tips(&[tips::TO_ALL_NODES, tips::VARIES])
            .about("Returns the latest slow commands."),
        row("slowlog|len", 2, flags, len)
            .tips(&[tips::TO_ALL_NODES, tips::SUM, tips::VARIES])
            .about("Counts the slow log's entries."),
        row("slowlog|reset", 2, flags, reset)
            .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
            .about("Empties the slow log."),
        row("commandlog|get", 4, flags, get)
            .syntax("count:int (SLOW|LARGE-REQUEST|LARGE-REPLY)")
            .tips(&[tips::TO_ALL_NODES, tips::VARIES])
            .about("Returns the latest commands that were slow, or large, or had a large reply."),
        row("commandlog|len", 3, flags, len)
            .syntax("(SLOW|LARGE-REQUEST|LARGE-REPLY)")
            .tips(&[tips::TO_ALL_NODES, tips::SUM, tips::VARIES])
            .about("Counts a command log's entries."),
        row("commandlog|reset", 3, flags, reset)
            .syntax("(SLOW|LARGE-REQUEST|LARGE-REPLY)")
            .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
            .about("Empties a command log."),
    ]
}

/// The slow log, unless the next argument names another.
fn chosen<'a>(call: &Call<'a>, mut args: Args) -> Result<&'a CommandLog> {
    let logs = &call.state.stats.logs;
    match args.keyword().as_deref() {
        None | Some(b"SLOW") => Ok(&logs.slow),
        Some(b"LARGE-REQUEST") => Ok(&logs.large_requests),
        Some(b"LARGE-REPLY") => Ok(&logs.large_replies),
        Some(_) => Err(Error::UnknownCommandLog),
    }
}

fn parse_count(word: &[u8]) -> Result<usize> {
    match parse_integer(word) {
        Some(-1) => Ok(usize::MAX),
        Some(count @ 0..) => Ok(count as usize),
        _ => Err(Error::SlowLogCount),
    }
}

fn slowlog_get(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let count = optional_argument(&args, "SLOWLOG")?.map_or(Ok(10), parse_count)?;
    write_newest(&call.state.stats.logs.slow, count, reply);
    Ok(())
}

fn get(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let count = parse_count(args.bytes()?)?;
    write_newest(chosen(call, args)?, count, reply);
    Ok(())
}

fn write_newest(log: &CommandLog, count: usize, reply: &mut Reply) {
    let entries = log.newest(count);
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        reply.integer(entry.id);
        reply.integer(entry.unix_seconds);
        reply.integer(entry.amount as i64);
        reply.bulks(entry.words.iter());
        reply.bulk(entry.peer);
        reply.bulk(entry.client_name);
    }
}

fn len(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    reply.count(chosen(call, args)?.len());
    Ok(())
}

fn reset(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    chosen(call, args)?.truncate(0);
    reply.ok();
    Ok(())
}
