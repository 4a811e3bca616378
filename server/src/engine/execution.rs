//! The one function that runs a command: from a batch, a transaction, a script or a woken waiter.

use std::panic::{AssertUnwindSafe, catch_unwind};

use keyloom_protocol::{Reply, Words};
use keyloom_shard::View;

use super::Call;
use crate::base::Error;
use crate::catalog::{Body, CommandTable, Row};
use crate::state::{Failure, Recorder};

/// What a command is run with.
pub enum Scope<'s, 'a> {
    /// Enough for a data command.
    Keys(&'s mut View<'a>, &'s mut Recorder),
    Full(&'s mut Call<'a>),
}

/// Runs an admitted command whose keys are in the view. It always leaves exactly one reply, even
/// if the handler panics, and an error is counted.
#[inline(always)]
pub fn execute(row: &'static Row, words: Words, mut scope: Scope, reply: &mut Reply) {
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
    let error = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) if !reply.overflowed() => return,
        Ok(Ok(())) if reply.was_refused() => Error::OUT_OF_MEMORY,
        Ok(Ok(())) => Error::ReplyTooLarge,
        Ok(Err(error)) => error,
        Err(_) => Error::Panicked(row.spec.name),
    };
    let (view, recorder) = match scope {
        Scope::Keys(view, recorder) => (view, recorder),
        Scope::Full(call) => (&mut call.view, &mut *call.recorder),
    };
    view.take_block();
    reply.rewind(start);
    reply.forget_overflow();
    recorder.error(Some(row), Failure::Failed, error.write(reply));
}

/// Due after each command or transaction.
#[inline(always)]
pub fn serve_waiters(view: &mut View, recorder: &mut Recorder, table: &CommandTable) {
    view.serve_waiters(|view, waiter, reply| {
        execute(
            table.rows[waiter.command],
            waiter.words(),
            Scope::Keys(view, recorder),
            reply,
        );
    });
}
