//! FUNCTION.

use keyloom_script::Library;
use keyloom_shard::{glob_matches, rdb};

use super::libraries;
use crate::engine::prelude::*;
use crate::state::scripts::running::Kind;
use crate::state::scripts::{Libraries, Restore};

pub fn commands() -> Vec<Command> {
    // A change holds every shard, which gives it one place among all commands and snapshots.
    let (read, write) = (
        Flags::NO_SCRIPT,
        Flags::NO_SCRIPT | Flags::WRITE | Flags::CHANGES_SCRIPTS | Flags::WHOLE,
    );
    vec![
        row("function|load", -3, write | Flags::GROWS, load)
            .syntax("[REPLACE] source")
            .tips(&[tips::TO_ALL_SHARDS, tips::ALL_SUCCEED])
            .about("Loads a library of functions."),
        row("function|delete", 3, write, delete)
            .syntax("library")
            .tips(&[tips::TO_ALL_SHARDS, tips::ALL_SUCCEED])
            .about("Deletes a library."),
        row("function|flush", -2, write, flush)
            .syntax("[ASYNC|SYNC]")
            .tips(&[tips::TO_ALL_SHARDS, tips::ALL_SUCCEED])
            .about("Deletes every library."),
        row("function|list", -2, read, list)
            .syntax("[LIBRARYNAME pattern:pattern] [WITHCODE]")
            .tips(&[tips::UNORDERED])
            .about("Describes the libraries and their functions."),
        row("function|dump", 2, read, dump).about("Returns every library, for FUNCTION RESTORE."),
        row("function|restore", -3, write | Flags::GROWS, restore)
            .syntax("payload [FLUSH|APPEND|REPLACE]")
            .tips(&[tips::TO_ALL_SHARDS, tips::ALL_SUCCEED])
            .about("Loads the libraries that FUNCTION DUMP gave."),
        row("function|stats", 2, read | Flags::BUSY, stats)
            .tips(&[tips::VARIES, tips::TO_ALL_SHARDS, tips::SPECIAL_REPLY])
            .about("Describes the function that has run longest, and counts the libraries."),
        row("function|kill", 2, read | Flags::BUSY, kill)
            .tips(&[tips::TO_ALL_SHARDS, tips::ONE_SUCCEEDS])
            .about("Stops the running functions that have not written."),
    ]
}

fn record(call: &mut Call, words: Words) {
    call.view.record(&Vec::from_iter(words.iter()));
}

fn load(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let mut policy = Restore::Append;
    while args.len() > 1 {
        if !args.accept("REPLACE") {
            return Err(Error::UnknownLoadOption(args.bytes()?.into()));
        }
        policy = Restore::Replace;
    }
    let source = args.bytes()?;
    let name = Library::name_in(source)?;
    if policy == Restore::Append && call.state.scripts.read().libraries.contains(&name) {
        // LOAD quotes the name, where RESTORE does not.
        return Err(Error::LibraryExists(format!("'{name}'")));
    }
    libraries::load(
        call.state,
        call.settings,
        call.interpreter,
        &[source],
        policy,
    )?;
    record(call, args.words());
    reply.bulk(name);
    Ok(())
}

fn delete(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let name = String::from_utf8_lossy(args.bytes()?);
    call.state
        .scripts
        .write()
        .libraries
        .remove(&name)
        .ok_or(Error::NoLibrary)?;
    record(call, args.words());
    reply.ok();
    Ok(())
}

/// FLUSH and RESTORE take one option at most.
fn refuse_extra_options(args: &Args) -> Result {
    match args.len() {
        ..=1 => Ok(()),
        _ => Err(
            keyloom_shard::Error::SubcommandSyntax(args.words().at(1).into(), "FUNCTION").into(),
        ),
    }
}

fn flush(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    refuse_extra_options(&args)?;
    call.state
        .scripts
        .flush(args.clone(), Error::FunctionFlushOption, |registry| {
            registry.libraries = Libraries::default()
        })?;
    record(call, args.words());
    reply.ok();
    Ok(())
}

fn list(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let (mut with_code, mut pattern) = (false, None);
    while let Some(word) = args.peek() {
        if !with_code && args.accept("WITHCODE") {
            with_code = true;
        } else if pattern.is_none() && args.accept("LIBRARYNAME") {
            pattern = Some(
                args.next()
                    .ok_or(Error::NoLibraryPattern)?
                    .to_ascii_lowercase(),
            );
        } else {
            return Err(Error::UnknownListArgument(word.into()));
        }
    }
    let is_wanted = |library: &&Library| {
        let name = library.name.to_ascii_lowercase();
        pattern
            .as_ref()
            .is_none_or(|pattern| glob_matches(pattern, name.as_bytes()))
    };
    let registry = call.state.scripts.read();
    let wanted = registry.libraries.iter().filter(is_wanted);
    reply.array(wanted.clone().count());
    for library in wanted {
        reply.map(3 + usize::from(with_code));
        for word in ["library_name", &library.name, "engine", "LUA", "functions"] {
            reply.bulk(word);
        }
        reply.array(library.functions.len());
        for function in &library.functions {
            reply.map(3);
            for word in ["name", &function.name, "description"] {
                reply.bulk(word);
            }
            reply.bulk_or_null(function.description.as_ref());
            reply.bulk("flags");
            reply.set(function.flags.names().count());
            function.flags.names().for_each(|name| reply.simple(name));
        }
        if with_code {
            reply.bulk("library_code");
            reply.bulk(&library.source);
        }
    }
    Ok(())
}

fn dump(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    reply.bulk(rdb::dump_libraries(&call.state.scripts.library_sources()));
    Ok(())
}

fn restore(call: &mut Call, mut args: Args, reply: &mut Reply) -> Result {
    let payload = args.bytes()?;
    refuse_extra_options(&args)?;
    let policy = match args.keyword().as_deref() {
        None | Some(b"APPEND") => Restore::Append,
        Some(b"REPLACE") => Restore::Replace,
        Some(b"FLUSH") => Restore::Flush,
        Some(_) => return Err(Error::RestorePolicy),
    };
    let sources = rdb::undump_libraries(payload)?;
    libraries::restore_libraries(call.state, &sources, policy)?;
    // The payload may be of a version that a replica does not know.
    if policy == Restore::Flush {
        call.view.record(&[b"FUNCTION", b"FLUSH"]);
    }
    for source in &sources {
        (call.view).record(&[b"FUNCTION", b"LOAD", b"REPLACE", source.as_ref()]);
    }
    reply.ok();
    Ok(())
}

fn stats(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    let scripting = &call.state.scripts;
    reply.map(2);
    reply.bulk("running_script");
    if let Some(run) = scripting.running.oldest(Kind::Function) {
        let words = run.request.words();
        reply.map(3);
        reply.bulk("name");
        reply.bulk(words.at(1));
        reply.bulk("command");
        reply.bulks(words.iter());
        reply.bulk("duration_ms");
        reply.integer(run.started.elapsed().as_millis() as i64);
    } else {
        scripting.running.refuse_if_busy()?;
        reply.null();
    }
    let registry = scripting.read();
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    reply.bulk("libraries_count");
    reply.count(registry.libraries.iter().len());
    reply.bulk("functions_count");
    reply.count(registry.libraries.function_count());
    Ok(())
}

fn kill(call: &mut Call, _: Args, reply: &mut Reply) -> Result {
    call.state.scripts.running.kill(Kind::Function)?;
    reply.ok();
    Ok(())
}
