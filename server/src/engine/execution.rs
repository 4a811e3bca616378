//! The one function that runs a command: from a batch, a transaction, a script or a woken waiter.

use std::panic::{AssertUnwindSafe, catch_unwind};

use keyloom_protocol::{Reply, Words};
use keyloom_shard::{Audience, Effects, Expiry, Flags, Footprint, UnixMillis, View};

use super::Call;
use crate::base::{Address, Error, Result};
use crate::catalog::{Body, Row};
use crate::config::Settings;
use crate::state::{Failure, Recorder, State};

/// What a command is run with. It is a trait so that the path of GET is compiled for itself.
pub trait Scope<'a> {
    fn parts(&mut self) -> (&mut View<'a>, &mut Recorder);
    fn call_handler(&mut self, row: &'static Row, words: Words, reply: &mut Reply) -> Result;
}

/// Enough for a data command.
impl<'a> Scope<'a> for (&mut View<'a>, &mut Recorder) {
    #[inline(always)]
    fn parts(&mut self) -> (&mut View<'a>, &mut Recorder) {
        (self.0, self.1)
    }

    #[inline(always)]
    fn call_handler(&mut self, row: &'static Row, words: Words, reply: &mut Reply) -> Result {
        let Body::Data(handler) = row.body else {
            unreachable!("only data commands are batched, or block")
        };
        Ok(handler(self.0, row.args(words), reply)?)
    }
}

impl<'a> Scope<'a> for &mut Call<'a> {
    #[inline(always)]
    fn parts(&mut self) -> (&mut View<'a>, &mut Recorder) {
        (&mut self.view, self.recorder)
    }

    #[inline(always)]
    fn call_handler(&mut self, row: &'static Row, words: Words, reply: &mut Reply) -> Result {
        match row.body {
            Body::Data(_) => self.parts().call_handler(row, words, reply),
            Body::Server(index) => {
                self.row = Some(row);
                self.handlers[index](self, row.args(words), reply)
            }
            // Only UNWATCH can be queued, and EXEC has done its work by the time that it runs.
            Body::Control(_) => {
                reply.ok();
                Ok(())
            }
        }
    }
}

/// Whose command it is.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub address: Address,
    /// It may keep what it reads in a cache of its own.
    pub caches: bool,
    /// For a read.
    pub expiry: Expiry,
    pub state: &'a State,
    pub settings: &'a Settings,
}

impl Caller<'_> {
    /// Tells caching clients what the command has changed, and then notes what it has read.
    #[inline(never)]
    fn track(&self, row: &Row, words: Words, effects: &mut Effects) {
        let State {
            tracking, memory, ..
        } = self.state;
        if !effects.invalidations.is_empty() {
            tracking.invalidate(effects, Some(self.address), &memory.freer, self.settings);
        }
        if self.caches && row.is(Flags::READ) {
            let mut footprint = Footprint::default();
            row.spec.keys.locate(words, &mut footprint);
            let keys = footprint.keys().iter().map(|key| words.at(key.word));
            tracking.note_reads(self.address, keys, self.settings);
        }
    }
}

/// Runs an admitted command whose keys are in the view. It always leaves exactly one reply, even
/// if the handler panics, and an error is counted.
#[inline(always)]
pub fn execute<'a>(
    row: &'static Row,
    words: Words,
    caller: &Caller,
    mut scope: impl Scope<'a>,
    reply: &mut Reply,
) {
    let start = reply.position();
    scope.parts().0.expiry = match caller.expiry {
        Expiry::Hides if row.is(Flags::WRITE) => Expiry::Deletes,
        expiry => expiry,
    };
    let outcome = catch_unwind(AssertUnwindSafe(
        #[inline(always)]
        || scope.call_handler(row, words, reply),
    ));
    let (view, recorder) = scope.parts();
    if caller.settings.data.reports_invalidations {
        caller.track(row, words, view.effects());
    }
    // In a cluster, a message reaches the replicas over the bus.
    if view.is_recording() && !(row.is(Flags::PUBLISHES) && caller.settings.cluster.map.is_some()) {
        record(row, words, matches!(outcome, Ok(Ok(()))), view);
    }
    let error = match outcome {
        Ok(Ok(())) if !reply.overflowed() => return,
        Ok(Ok(())) if reply.was_refused() => Error::OUT_OF_MEMORY,
        Ok(Ok(())) => Error::ReplyTooLarge,
        Ok(Err(error)) => error,
        Err(_) => Error::Panicked(row.spec.name),
    };
    view.take_block();
    reply.rewind(start);
    reply.forget_overflow();
    recorder.error(Some(row), Failure::Failed, error.write(reply));
}

/// Gives the stream what the command has changed, unless its handler has.
#[inline(never)]
fn record(row: &Row, words: Words, has_succeeded: bool, view: &mut View) {
    let recording = &mut view.effects().recording;
    let has_changed = match has_succeeded {
        true => recording.end_command(),
        false => recording.end_failed_command(),
    };
    if has_succeeded && row.is(Flags::PUBLISHES) {
        let audience = recording.audience;
        recording.audience &= Audience::REPLICAS;
        view.record_as_sent(row.spec.name, words);
        view.effects().recording.audience = audience;
    } else if has_changed && has_succeeded {
        view.record_as_sent(row.spec.name, words);
    } else if has_changed {
        // It has stopped halfway, which running it again would not repeat.
        let mut footprint = Footprint::default();
        row.spec.keys.locate(words, &mut footprint);
        for key in footprint.keys() {
            view.record_whole(key.db.unwrap_or(view.db), words.at(key.word));
        }
    }
}

/// What reads make of expired keys at the time `now`.
#[inline]
pub fn expiry(replays: bool, now: UnixMillis, state: &State, settings: &Settings) -> Expiry {
    if replays {
        Expiry::Ignores
    } else if settings.replays || state.clients.pause.at(now).is_some() {
        Expiry::Hides
    } else {
        Expiry::Deletes
    }
}

/// Due after each command or transaction.
#[inline(always)]
pub fn serve_waiters(view: &mut View, recorder: &mut Recorder, state: &State, settings: &Settings) {
    view.serve_waiters(|view, waiter, reply| {
        let caller = Caller {
            address: waiter.address.into(),
            caches: true,
            expiry: expiry(false, view.now, state, settings),
            state,
            settings,
        };
        let row = state.commands.rows[waiter.command];
        view.effects().recording.end_unit();
        execute(row, waiter.words(), &caller, (view, &mut *recorder), reply);
    });
}
