//! SCRIPT.

use super::program::add_script;
use crate::engine::prelude::*;
use crate::state::scripts::running::Kind;
use crate::state::scripts::{Cache, Tenure};

pub fn commands() -> Vec<Command> {
    let flags = Flags::NO_SCRIPT;
    vec![
        row("script|load", 3, flags | Flags::CHANGES_SCRIPTS, load)
            .reported_flags("noscript stale")
            .syntax("script")
            .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
            .about("Caches a script until SCRIPT FLUSH, and returns its SHA-1."),
        row("script|exists", -3, flags, exists)
            .reported_flags("noscript stale")
            .syntax("sha1...")
            .tips(&[tips::TO_ALL_SHARDS, tips::LOGICAL_AND])
            .about("Tells which of these scripts are cached."),
        row("script|show", 3, flags, show)
            .reported_flags("noscript stale")
            .syntax("sha1")
            .about("Returns a cached script's source."),
        row("script|flush", -2, flags | Flags::CHANGES_SCRIPTS, flush)
            .reported_flags("noscript stale")
            .syntax("[ASYNC|SYNC]")
            .tips(&[tips::TO_ALL_NODES, tips::ALL_SUCCEED])
            .about("Empties the script cache."),
        row("script|kill", 2, flags | Flags::BUSY, kill)
            .tips(&[tips::TO_ALL_SHARDS, tips::ONE_SUCCEEDS])
            .about("Stops the running scripts that have not written."),
        row("script|debug", -3, flags, debug)
            .syntax("NO")
            .about("Accepts only NO: there is no debugger."),
    ]
}

fn load(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let cached = add_script(
        args.bytes()?,
        Tenure::UntilFlush,
        call.state,
        call.settings,
        call.interpreter,
    )?;
    reply.bulk(cached.script.digest.as_bytes());
    Ok(())
}

fn exists(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let registry = call.state.scripts.read();
    reply.array(args.len());
    args.for_each(|digest| reply.flag(registry.scripts.peek(digest).is_some()));
    Ok(())
}

fn show(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let registry = call.state.scripts.read();
    reply.bulk(
        &registry
            .scripts
            .peek(args.bytes()?)
            .ok_or(Error::NoScript)?
            .source,
    );
    Ok(())
}

fn flush(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    call.state
        .scripts
        .flush(args, Error::ScriptFlushOption, |registry| {
            registry.scripts = Cache::default()
        })?;
    reply.ok();
    Ok(())
}

fn kill(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    call.state.scripts.running.kill(Kind::Script)?;
    reply.ok();
    Ok(())
}

fn debug(_: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    if !(args.accept("NO") && args.is_done()) {
        return Err(Error::NoDebugger);
    }
    reply.ok();
    Ok(())
}
