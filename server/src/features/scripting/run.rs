//! EVAL, EVALSHA and FCALL, and the server as a running script sees it.

use std::time::{Duration, Instant};

use hashbrown::HashSet;
use keyloom_protocol::{Meter, Words, key_slot};
use keyloom_script::{Host, LogLevel, Reach, ScriptFlags, Verdict};
use keyloom_shard::{Audience, Footprint};

use super::program::{find, inputs};
use super::room::Shortage;
use crate::catalog::{Body, Row};
use crate::engine::prelude::*;
use crate::engine::redirection::{check_presence, route_slot, slot_of};
use crate::engine::{Origin, Pause, TASK_SLICE, admit, admit_writes};
use crate::state::scripts::Program;
use crate::state::scripts::growth::{Refusal, Share};
use crate::state::scripts::running::{Kind, Progress, Registration, Run, Running};
use crate::state::{Failure, Space};

/// An error that a script returns counts as `ERR` if its first word is longer.
const MAX_CODE_BYTES: usize = 32;
/// With more declared keys than this, a set finds one faster than a search does.
const FEW_KEYS: usize = 16;

pub fn commands() -> Vec<Command> {
    let call = |name, flags| {
        let flags = flags | Flags::NO_SCRIPT | Flags::PAUSES | Flags::RUNS_SCRIPT;
        Command::with_handler(name, -3, flags, Keys::Counted(2), Body::Server(run as _))
    };
    let reading = |name, flags| call(name, flags | Flags::READ_ONLY_SCRIPT).access(KeyAccess::Read);
    vec![
        call("eval", Flags::empty())
            .syntax("script numkeys:int [key...] [argument...]")
            .about("Runs a Lua script."),
        reading("eval_ro", Flags::empty())
            .syntax("script numkeys:int [key...] [argument...]")
            .about("Runs a Lua script that may not write."),
        call("evalsha", Flags::BY_DIGEST)
            .syntax("sha1 numkeys:int [key...] [argument...]")
            .about("Runs a cached script, given its SHA-1."),
        reading("evalsha_ro", Flags::BY_DIGEST)
            .syntax("sha1 numkeys:int [key...] [argument...]")
            .about("Runs a cached script that may not write."),
        call("fcall", Flags::BY_FUNCTION_NAME)
            .syntax("function numkeys:int [key...] [argument...]")
            .about("Runs a function of a loaded library."),
        reading("fcall_ro", Flags::BY_FUNCTION_NAME)
            .syntax("function numkeys:int [key...] [argument...]")
            .about("Runs a function that may not write."),
    ]
}

fn run(call: &mut Call, args: Args, reply: &mut Reply) -> Result {
    let (state, settings, words) = (call.state, call.settings, args.words());
    let program = match call.pinned.take() {
        Some(pinned) => pinned.0?,
        None => find(call.row(), words, state, settings, call.interpreter)?,
    };
    let (kind, bad_count) = match program {
        Program::Script(_) => (Kind::Script, keyloom_shard::Error::NotInteger.into()),
        Program::Function(_) => (Kind::Function, Error::BadKeyCount),
    };
    let inputs = inputs(words, bad_count)?;
    let declares_writes = program
        .flags()
        .map(|flags| !flags.contains(ScriptFlags::NO_WRITES));
    let is_read_only_call = call.row().is(Flags::READ_ONLY_SCRIPT);
    if is_read_only_call && declares_writes == Some(true) {
        return Err(Error::WritingScript);
    }
    let allows = |flag| program.flags().is_some_and(|flags| flags.contains(flag));
    if !allows(ScriptFlags::ALLOW_STALE) && !call.session.replays() {
        state.replication.refuse_if_stale(settings)?;
    }
    if allows(ScriptFlags::NO_CLUSTER) && settings.cluster.map.is_some() {
        return Err(Error::NoClusterScript);
    }
    if declares_writes == Some(true) {
        admit_writes(call.session, state, settings)?;
    }
    let may_write = !is_read_only_call && declares_writes != Some(false);
    let ignores_limit = allows(ScriptFlags::ALLOW_OOM);
    let lacks_memory = !ignores_limit && state.memory.budget.admit(0, settings) == Space::Refused;
    if lacks_memory && declares_writes == Some(true) {
        return Err(Error::OUT_OF_MEMORY);
    }
    if program.profile().reach == Reach::Anything {
        call.recorder.scripts_on_all_shards += 1;
    }

    let (row, reply_start) = (call.row(), reply.position());
    let session = (call.session.db, call.session.version);
    let mut interpreter = std::mem::take(call.interpreter);
    call.set_in_script(true);
    let mut host = Bridge {
        call,
        running: &state.scripts.running,
        kind,
        request: words,
        held: (program.profile().reach == Reach::DeclaredKeys).then(|| Held::new(inputs.keys)),
        origin: if may_write {
            Origin::Script
        } else {
            Origin::ReadOnlyScript
        },
        slot: (settings.cluster.map.as_ref()).and_then(|_| inputs.keys.get(0).map(key_slot)),
        crosses_slots: program.flags().is_none() || allows(ScriptFlags::ALLOW_CROSS_SLOT_KEYS),
        lacks_memory,
        has_written: false,
        slice_start: None,
        ran: Duration::ZERO,
        share: Share::new(&state.scripts.growth, state.memory.ledger),
        registration: None,
        last_error: Vec::new(),
    };
    let outcome = interpreter.with(state, settings, |vm| match &program {
        Program::Script(cached) => vm.run_script(&cached.script, inputs, &mut host, reply),
        Program::Function(callable) => vm.run_function(
            &callable.owner.library,
            callable.function(),
            inputs,
            &mut host,
            reply,
        ),
    });
    program.profile().note_run(host.registration.is_some());
    let outcome = host.finish(
        outcome.map_err(Error::from),
        row,
        &reply.written()[reply_start..],
    );
    call.set_in_script(false);
    call.view.effects().recording.audience = Audience::all();
    // A blocking command in a script has had its null reply, and must not make the script wait.
    call.view.take_block();
    *call.interpreter = interpreter;
    (call.session.db, call.session.version) = session;
    outcome
}

/// The keys of a script that holds only those that it declared.
struct Held<'a> {
    keys: Words<'a>,
    /// The same, if they are many.
    set: Option<HashSet<&'a [u8]>>,
    footprint: Footprint,
}

impl<'a> Held<'a> {
    fn new(keys: Words<'a>) -> Self {
        let set = (keys.len() > FEW_KEYS).then(|| keys.iter().collect());
        Self {
            keys,
            set,
            footprint: Footprint::default(),
        }
    }

    /// The reading of the source has shown this already. Checking again means that a flaw in that
    /// reading gives an error, rather than a write that is lost.
    fn covers(&mut self, row: &Row, words: Words) -> bool {
        let holds = |word| match &self.set {
            Some(set) => set.contains(words.at(word)),
            None => self.keys.iter().any(|key| key == words.at(word)),
        };
        if let Some(word) = row.plain_key {
            return holds(word);
        }
        if matches!(row.spec.keys, Keys::None) || row.is(Flags::WHOLE) {
            return row.is(Flags::LEAVES_KEYS);
        }
        row.spec.keys.locate(words, &mut self.footprint);
        let mut keys = self.footprint.keys().iter();
        !self.footprint.is_everything() && keys.all(|key| key.db.is_none() && holds(key.word))
    }
}

struct Bridge<'a, 'call> {
    call: &'a mut Call<'call>,
    running: &'a Running,
    kind: Kind,
    request: Words<'a>,
    /// `None` if the job has every shard.
    held: Option<Held<'a>>,
    origin: Origin,
    /// In a cluster: that of its first key, and whether it may use others that are on this node.
    slot: Option<u16>,
    crosses_slots: bool,
    /// As it was at the start.
    lacks_memory: bool,
    has_written: bool,
    /// Set by the first tick, so that a short script never reads the clock.
    slice_start: Option<Instant>,
    /// Up to its last pause. The time that others took meanwhile does not make it busy.
    ran: Duration,
    share: Share<'a>,
    registration: Option<Registration<'a>>,
    /// The last error reply that a command gave the script.
    last_error: Vec<u8>,
}

impl Bridge<'_, '_> {
    /// Admits a command. From its first write on, the script can no longer be killed.
    fn prepare(&mut self, row: &'static Row, words: Words) -> Result {
        if row.spec.accepts(words.len()) && !self.call.session.replays() {
            self.check_slot(row, words)?;
        }
        // Once it has written, a script must be allowed to finish.
        let has_room = || !self.lacks_memory || self.has_written || !row.is(Flags::GROWS);
        let Call {
            session,
            state,
            settings,
            ..
        } = &*self.call;
        admit(
            (row, words),
            self.origin,
            session,
            state,
            settings,
            has_room,
        )?;
        if self
            .held
            .as_mut()
            .is_some_and(|held| !held.covers(row, words))
        {
            return Err(Error::UndeclaredKey);
        }
        if row.is(Flags::WRITE | Flags::PUBLISHES) {
            if self.settle(Progress::Written) == Some(Progress::Killed) {
                return Err(self.killed());
            }
            self.has_written = true;
        }
        if row.is(Flags::WRITE) {
            self.origin = Origin::WritingScript;
        }
        Ok(())
    }

    /// Its declared keys' slot was judged before it began.
    fn check_slot(&mut self, row: &'static Row, words: Words) -> Result {
        let Call {
            session, settings, ..
        } = &*self.call;
        let Some(map) = &settings.cluster.map else {
            return Ok(());
        };
        let (request, attempted) = (std::iter::once((row, words)), Error::ScriptInCluster);
        let crossed = || attempted("access keys that do not hash to the same slot");
        let Some(slot) = slot_of(request.clone()).map_err(|_| crossed())? else {
            return Ok(());
        };
        let elsewhere = || attempted("access a non local key in a cluster node");
        match route_slot(slot, request.clone(), session, map, settings) {
            // A key that it did not declare may have left already.
            Ok(Some(transit)) if self.held.is_none() && self.slot == Some(slot) => {
                check_presence(&transit, request, &self.call.view).map_err(|_| elsewhere())
            }
            Err(Error::ClusterDown(_)) if map.is_down && !self.has_written => {
                Err(attempted("access a key while the cluster is down"))
            }
            Ok(None) if *self.slot.get_or_insert(slot) == slot || self.crosses_slots => Ok(()),
            Ok(None) => Err(crossed()),
            _ if self.slot == Some(slot) => Ok(()),
            _ => Err(elsewhere()),
        }
    }

    fn settle(&self, next: Progress) -> Option<Progress> {
        self.registration
            .as_ref()
            .map(|registration| registration.run.settle(next))
    }

    fn killed(&self) -> Error {
        keyloom_script::Error::Killed(self.kind.command()).into()
    }

    fn refuse(&mut self, row: Option<&'static Row>, error: Error, reply: &mut Reply) {
        let code = error.write(reply);
        self.call.recorder.error(row, Failure::Rejected, code);
    }

    fn run_command(&mut self, words: Words, reply: &mut Reply) {
        let row = match self.call.state.commands.resolve(words) {
            Ok(row) => row,
            Err(Error::UnknownCommand(..)) => {
                return self.refuse(None, Error::ScriptUnknownCommand, reply);
            }
            Err(error) => return self.refuse(None, error, reply),
        };
        if let Err(error) = self.prepare(row, words) {
            return self.refuse(Some(row), error, reply);
        }
        let (state, db) = (self.call.state, self.call.session.db);
        let monitors = &state.clients.monitors;
        monitors.feed(
            &monitors.line(&state.clock, db, "lua", row, words),
            self.call.settings,
        );
        self.call.session.version = reply.version();
        self.call.run_nested(row, words, reply);
    }

    /// Lets the core do other work. From its first pause on, the script can be seen and killed.
    fn pause(&mut self, pause: Pause) -> Verdict {
        let (state, now) = (self.call.state, self.call.state.clock.instant());
        let slice_start = self.slice_start.unwrap_or(now);
        self.ran += now - slice_start;
        let progress = if self.has_written {
            Progress::Written
        } else {
            Progress::Clean
        };
        let registration = self.registration.get_or_insert_with(|| {
            self.running.enter(Run {
                kind: self.kind,
                request: self.request.iter().collect(),
                started: slice_start,
                state: progress.into(),
            })
        });
        let threshold = Duration::from_millis(state.settings.current().busy_reply_threshold_ms);
        if !threshold.is_zero() && self.ran >= threshold {
            registration.become_busy();
            // As in Valkey, TIME moves again, so a loop that waits on it ends.
            self.call.set_in_script(true);
        }
        self.call.publish_stats();
        self.call.pause_script(pause);
        self.slice_start = Some(state.clock.instant());
        match *registration.run.state.lock() {
            Progress::Killed => Verdict::Kill,
            Progress::Clean | Progress::Written => Verdict::Continue,
        }
    }

    fn finish(self, outcome: Result, row: &'static Row, reply: &[u8]) -> Result {
        match outcome {
            // It may have caught the refusal of a write, and ended before its next tick.
            Ok(()) | Err(Error::Script(keyloom_script::Error::OutOfMemory))
                if self.settle(Progress::Written) == Some(Progress::Killed) =>
            {
                Err(self.killed())
            }
            Ok(()) => {
                if let Some(text) = reply.strip_prefix(b"-") {
                    if reply == self.last_error {
                        self.call.recorder.uncount_last_error();
                    }
                    let code_len = text
                        .iter()
                        .take(MAX_CODE_BYTES)
                        .position(|&byte| byte == b' ');
                    let code =
                        code_len.map_or("ERR".into(), |len| String::from_utf8_lossy(&text[..len]));
                    self.call
                        .recorder
                        .error(Some(row), Failure::Failed, code.into());
                }
                Ok(())
            }
            Err(error) => {
                let passed_on = self.last_error.trim_ascii_end().strip_prefix(b"-");
                if passed_on.is_some_and(|text| error.to_string().as_bytes().starts_with(text)) {
                    self.call.recorder.uncount_last_error();
                }
                Err(error)
            }
        }
    }
}

/// A reply up to this long is never refused for want of memory.
const SMALL_REPLY_BYTES: usize = 16 << 10;

struct NoMore;

impl Meter for NoMore {
    fn pay(&self, _: usize) -> bool {
        false
    }
}

impl Host for Bridge<'_, '_> {
    fn call(&mut self, words: Words, reply: &mut Reply) {
        if self.call.state.memory.ledger.marks.is_some() {
            // Lua is going to copy it.
            let room_bytes = self.call.state.memory.ledger.room_bytes() / 2;
            reply.pay_at(&NoMore, room_bytes.max(SMALL_REPLY_BYTES));
        }
        self.run_command(words, reply);
        if reply.written().starts_with(b"-") {
            self.last_error = reply.written().to_vec();
        }
    }

    fn permits(&mut self, words: Words) -> Option<bool> {
        let row = self.call.state.commands.resolve(words).ok();
        let row = row.filter(|row| row.spec.accepts(words.len()))?;
        Some(self.call.session.may_run(row, words))
    }

    fn log(&mut self, level: LogLevel, message: &[u8]) {
        let message = String::from_utf8_lossy(message);
        let message = message.escape_debug();
        match level {
            LogLevel::Debug => tracing::trace!("Script: {message}"),
            LogLevel::Verbose => tracing::debug!("Script: {message}"),
            LogLevel::Notice => tracing::info!("Script: {message}"),
            LogLevel::Warning => tracing::warn!("Script: {message}"),
        }
    }

    fn set_audience(&mut self, bits: u8) {
        self.call.view.effects().recording.audience = Audience::from_bits_truncate(bits);
    }

    fn tick(&mut self) -> Verdict {
        let now = self.call.state.clock.instant();
        if now - *self.slice_start.get_or_insert(now) < TASK_SLICE {
            return Verdict::Continue;
        }
        self.pause(Pause::ToShare)
    }

    fn grow(&mut self, bytes: usize) -> bool {
        let (state, settings, mut shortage) = (self.call.state, self.call.settings, None);
        if (state.memory.ledger.marks).is_some_and(|marks| bytes > marks.top_bytes) {
            return false;
        }
        loop {
            match self.share.extend(bytes, settings) {
                Ok(()) => return true,
                Err(Refusal::NotItsTurn) => {}
                Err(Refusal::NoRoom) => {
                    let shortage = shortage.get_or_insert_with(|| Shortage::new(state));
                    if !shortage.may_end(state, self.call.order) {
                        return false;
                    }
                }
            }
            if self.pause(Pause::ForMemory) == Verdict::Kill {
                return false;
            }
        }
    }
}
