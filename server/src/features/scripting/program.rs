//! Finds the script or function that a call names, and tells which keys it needs.

use std::cell::Cell;
use std::sync::Arc;

use keyloom_protocol::{Words, parse_integer};
use keyloom_script::{Argument, Digest, Inputs, Judge, Reach, Script, ScriptFlags};
use keyloom_shard::{Flags, Keys, ShardId};

use crate::base::{Error, Ledger, Result};
use crate::catalog::{CommandTable, Row};
use crate::config::Settings;
use crate::engine::Interpreter;
use crate::state::scripts::{Cached, Profile, Program, Tenure};
use crate::state::{Pinned, Scripts, State};

pub fn read_profile(commands: &CommandTable, reach: impl FnOnce(Judge) -> Reach) -> Profile {
    let publishes = Cell::new(false);
    let reach = reach(&|arguments| {
        if let Some(Argument::Literal(name)) = arguments.first() {
            publishes.set(
                publishes.get()
                    || commands
                        .named(name)
                        .is_some_and(|row| row.is(Flags::PUBLISHES)),
            );
        }
        stays_in_keys(commands, arguments)
    });
    Profile {
        reach,
        publishes: publishes.get(),
        is_brief: false.into(),
    }
}

/// What a call's first argument is.
enum Subject {
    Source,
    Digest,
    FunctionName,
}

impl Subject {
    fn of(row: &Row) -> Self {
        match (row.is(Flags::BY_DIGEST), row.is(Flags::BY_FUNCTION_NAME)) {
            (true, _) => Subject::Digest,
            (_, true) => Subject::FunctionName,
            _ => Subject::Source,
        }
    }
}

/// `None` unless the command runs a program.
pub fn pin(
    row: &Row,
    words: Words,
    state: &State,
    settings: &Settings,
    interpreter: &mut Interpreter,
) -> Option<Pinned> {
    row.is(Flags::RUNS_SCRIPT)
        .then(|| Pinned(find(row, words, state, settings, interpreter)))
}

/// Whether an EVAL, EVALSHA or FCALL names a program flagged `no-writes`. It compiles nothing, so
/// it may be asked before the call is authorized.
pub fn declares_no_writes(row: &Row, subject: &[u8], scripts: &Scripts) -> bool {
    let registry = scripts.read();
    let flags = match Subject::of(row) {
        Subject::Source => {
            // A shebang that has these letters other than as a flag fails to compile.
            let shebang = subject
                .split(|&byte| byte == b'\n')
                .next()
                .unwrap_or_default();
            return shebang.starts_with(b"#!")
                && shebang.windows(9).any(|word| word == b"no-writes");
        }
        Subject::Digest => {
            Digest::parse(subject).and_then(|digest| registry.scripts.get(&digest)?.script.flags)
        }
        Subject::FunctionName => registry
            .libraries
            .function(subject)
            .map(|callable| callable.function().flags),
    };
    flags.is_some_and(|flags| flags.contains(ScriptFlags::NO_WRITES))
}

pub fn find(
    row: &Row,
    words: Words,
    state: &State,
    settings: &Settings,
    interpreter: &mut Interpreter,
) -> Result<Program> {
    let (scripting, subject) = (&state.scripts, words.at(1));
    match Subject::of(row) {
        Subject::Source => {
            inputs(words, keyloom_shard::Error::NotInteger.into())?;
            let look_up = || scripting.read().scripts.get(&Digest::of(subject));
            let known =
                interpreter
                    .recent
                    .find(scripting, |it| *it.script.source == *subject, look_up);
            known
                .map_or_else(
                    || add_script(subject, Tenure::Evictable, state, settings, interpreter),
                    Ok,
                )
                .map(Program::Script)
        }
        Subject::Digest => {
            let look_up = || scripting.read().scripts.get(&Digest::parse(subject)?);
            let known = interpreter.recent.find(
                scripting,
                |it| it.script.digest.as_bytes() == subject,
                look_up,
            );
            known.map(Program::Script).ok_or(Error::NoScript)
        }
        Subject::FunctionName => scripting
            .read()
            .libraries
            .function(subject)
            .map(Program::Function)
            .ok_or(Error::NoFunction),
    }
}

/// Compiled code and its source take a few times the source's length, and stay.
pub fn has_room_for(source: &[u8], ledger: &Ledger) -> Result {
    let fits = 4 * source.len() < ledger.room_bytes();
    fits.then_some(()).ok_or(Error::OUT_OF_MEMORY)
}

pub fn add_script(
    source: &[u8],
    tenure: Tenure,
    state: &State,
    settings: &Settings,
    interpreter: &mut Interpreter,
) -> Result<Arc<Cached>> {
    has_room_for(source, state.memory.ledger)?;
    let script = Script::new(source)?;
    interpreter.with(state, settings, |vm| vm.compile(&script))?;
    let profile = read_profile(&state.commands, |judge| script.reach(judge));
    let (cached, evicted) =
        state
            .scripts
            .write()
            .scripts
            .insert(script, profile, tenure, settings.lua_memory_limit)?;
    // Any core's statistics will do, since INFO adds them up.
    state.stats.of(ShardId(0)).traffic.evicted_scripts += evicted;
    Ok(cached)
}

/// Splits what follows the key count.
pub fn inputs(words: Words, bad_count: Error) -> Result<Inputs> {
    let count = parse_integer(words.at(2)).ok_or(bad_count)?;
    let count =
        usize::try_from(count).map_err(|_| keyloom_shard::Error::Negative("Number of keys"))?;
    let split = words.split_at(3).and_then(|(_, rest)| rest.split_at(count));
    let (keys, arguments) = split.ok_or(keyloom_shard::Error::TooFewKeys)?;
    Ok(Inputs { keys, arguments })
}

/// Whether a `redis.call` with these arguments is sure to touch only the script's declared keys.
fn stays_in_keys(commands: &CommandTable, arguments: &[Argument]) -> bool {
    let literal = |index| match arguments.get(index) {
        Some(&Argument::Literal(text)) => Some(text),
        _ => None,
    };
    let row = literal(0)
        .and_then(|name| commands.named(name))
        .and_then(|row| match row.subcommands.is_empty() {
            true => Some(row),
            false => commands.by_full_name(&[literal(0)?, literal(1)?].join(&b'|')),
        });
    let Some(row) = row.filter(|row| !row.is(Flags::WHOLE)) else {
        return false;
    };
    // A last argument that spreads fills every later place; without one they stay empty.
    let is_key = |index: usize| match arguments.get(index) {
        Some(argument) => matches!(argument, Argument::Key | Argument::Keys),
        None => arguments.last() != Some(&Argument::Unknowns),
    };
    let spreads = matches!(arguments.last(), Some(Argument::Keys | Argument::Unknowns));
    let counted = |at: usize| {
        let count = literal(at).and_then(parse_integer);
        count.is_some_and(|count| {
            (at + 1..=at + count.clamp(0, 256) as usize).all(is_key) && count < 256
        })
    };
    match row.spec.keys {
        _ if row.is(Flags::LEAVES_KEYS) => true,
        Keys::Range { first, last, step } => {
            let last = match usize::try_from(last) {
                Ok(last) => last,
                Err(_) if spreads => arguments.len() + usize::from(step),
                Err(_) => arguments.len().saturating_add_signed(last.into()),
            };
            (first.into()..=last).step_by(step.into()).all(is_key)
        }
        Keys::Counted(at) => counted(at.into()),
        Keys::DestinationAndCounted => is_key(1) && counted(2),
        Keys::None | Keys::Custom(_) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::Body;

    #[test]
    fn a_call_stays_in_its_keys_only_if_every_place_for_a_key_has_one() {
        let time = keyloom_shard::Command::with_handler(
            "time",
            1,
            Flags::LEAVES_KEYS,
            Keys::None,
            Body::Server(()),
        );
        let (commands, _) =
            CommandTable::new([(keyloom_shard::Group::Server, time)].into_iter(), ());
        let stays = |call: &str| {
            let script = Script::new(format!("redis.call({call})").as_bytes()).unwrap();
            script.reach(&|arguments| stays_in_keys(&commands, arguments)) == Reach::DeclaredKeys
        };
        for call in [
            "'SET', KEYS[1], unpack(ARGV)",
            "'mset', KEYS[1], ARGV[1], KEYS[2], 'x'",
            "'del', unpack(KEYS)",
            "'blpop', KEYS[1], 0",
            "'zunionstore', KEYS[1], 2, KEYS[2], KEYS[3], 'weights', 1, 2",
            "'object', 'encoding', KEYS[1]",
            "'time'",
        ] {
            assert!(stays(call), "{call}");
        }
        for call in [
            "'get', unpack(ARGV)",
            "'mset', KEYS[1], unpack(ARGV)",
            "'mset', KEYS[1], 1, ARGV[1], 2",
            "'rename', KEYS[1], 'x'",
            "'blpop', KEYS[1], 'x', unpack(KEYS)",
            "'zunionstore', KEYS[1], ARGV[1], KEYS[2], 'x'",
            "'zunionstore', KEYS[1], 2, KEYS[2], 'x'",
            "'object', ARGV[1], KEYS[1]",
            "'sort', KEYS[1]",
            "'move', KEYS[1], 1",
            "'select', 1",
            "'dbsize'",
        ] {
            assert!(!stays(call), "{call}");
        }
    }
}
