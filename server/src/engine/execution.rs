//! The one function that runs a command: from a batch, a transaction, a script or a woken waiter.

use std::panic::{AssertUnwindSafe, catch_unwind};

use keyloom_protocol::{Reply, Words};
use keyloom_shard::{Effects, Flags, Footprint, View};

use super::Call;
use crate::base::{Address, Error};
use crate::catalog::{Body, Row};
use crate::config::Settings;
use crate::state::{Failure, Recorder, State};

/// What a command is run with.
pub enum Scope<'s, 'a> {
    /// Enough for a data command.
    Keys(&'s mut View<'a>, &'s mut Recorder),
    Full(&'s mut Call<'a>),
}

/// Whose command it is.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub address: Address,
    /// It may keep what it reads in a cache of its own.
    pub caches: bool,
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
pub fn execute(
    row: &'static Row,
    words: Words,
    caller: &Caller,
    mut scope: Scope,
    reply: &mut Reply,
) {
    let (start, args) = (reply.position(), row.args(words));
    let body = || match (row.body, &mut scope) {
        (Body::Data(handler), Scope::Keys(view, _)) => Ok(handler(view, args, reply)?),
        (Body::Data(handler), Scope::Full(call)) => Ok(handler(&mut call.view, args, reply)?),
        (Body::Server(index), Scope::Full(call)) => {
            call.row = Some(row);
            call.handlers[index](call, args, reply)
        }
        // Only UNWATCH can be queued, and EXEC has done its work by the time that it runs.
        (Body::Control(_), Scope::Full(_)) => {
            reply.ok();
            Ok(())
        }
        (_, Scope::Keys(..)) => unreachable!("only data commands are batched, or block"),
    };
    let outcome = catch_unwind(AssertUnwindSafe(body));
    let (view, recorder) = match scope {
        Scope::Keys(view, recorder) => (view, recorder),
        Scope::Full(call) => (&mut call.view, &mut *call.recorder),
    };
    if caller.settings.data.reports_invalidations {
        caller.track(row, words, view.effects());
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

/// Due after each command or transaction.
#[inline(always)]
pub fn serve_waiters(view: &mut View, recorder: &mut Recorder, state: &State, settings: &Settings) {
    view.serve_waiters(|view, waiter, reply| {
        let caller = Caller {
            address: waiter.address.into(),
            caches: true,
            state,
            settings,
        };
        let row = state.commands.rows[waiter.command];
        execute(
            row,
            waiter.words(),
            &caller,
            Scope::Keys(view, recorder),
            reply,
        );
    });
}
