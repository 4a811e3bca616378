//! What a server command is given, and the one way in which any command's body is run.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, TryRecvError};
use keyloom_protocol::{Reply, Words};
use keyloom_shard::View;

use super::task::Pauser;
use crate::access::Context;
use crate::command_table::{Body, Row};
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::message::Message;
use crate::scripting::{Interpreter, Pinned};
use crate::session::Session;
use crate::shared::Shared;
use crate::stats::{Failure, Recorder};

pub struct Call<'a> {
    pub shared: &'a Arc<Shared>,
    /// As they were when the command, or its transaction, began.
    pub settings: &'a Settings,
    pub session: &'a mut Session,
    /// The keys that the job holds: none, for a command that names none.
    pub view: View<'a>,
    pub recorder: &'a mut Recorder,
    /// Whether the command is part of a MULTI block.
    pub in_transaction: bool,
    pub interpreter: &'a mut Interpreter,
    pub pinned: Option<Pinned>,
    pub(super) pauser: Option<&'a Pauser>,
}

impl Call<'_> {
    /// Runs a command whose arity is right and whose keys are in the view. An error is its reply.
    pub fn run_nested(&mut self, row: &'static Row, words: Words, reply: &mut Reply) {
        let mut start = Instant::now();
        (self.view.db, self.view.touches) = (self.session.db, self.session.touches);
        reply.set_version(self.session.version);
        self.view.take_block();
        let failed = contain(row, reply, |reply| match row.body {
            Body::Data(handler) => Ok(handler(&mut self.view, row.args(words), reply)?),
            Body::Server(handler) => handler(self, row.args(words), reply),
            // Only UNWATCH can be queued, and EXEC has done its work by the time that it runs.
            Body::Control(_) => {
                reply.ok();
                Ok(())
            }
        });
        self.recorder.ran(row, 1, 1);
        let nanos = self.recorder.lap(&mut start);
        if nanos >= self.settings.slow_nanos() {
            crate::observe::slowlog::record(self.shared, &self.session.client, row, words, nanos);
        }
        if let Some(code) = failed {
            self.recorder.error(Some(row), Failure::Failed, code);
        }
    }

    /// Runs one of a transaction's commands, if the user may still do so.
    pub fn run_queued(&mut self, row: &'static Row, words: Words, reply: &mut Reply) {
        reply.forget_overflow();
        self.session.review_login(&self.settings.access.users);
        match self.authorize(row, words, Context::Exec) {
            Ok(()) => self.run_nested(row, words, reply),
            Err(error) => self
                .recorder
                .error(Some(row), Failure::Rejected, error.write(reply)),
        }
    }

    pub fn authorize(&self, row: &Row, words: Words, context: Context) -> Result {
        self.session
            .authorize((row, words), context, self.shared, self.settings)
    }

    /// Makes the statistics include the commands that this runner has just run.
    pub fn publish_stats(&mut self) {
        let core = self.shared.core(self.session.client.address.core);
        self.recorder.publish(&mut core.stats.lock());
    }

    /// Lets the core do other work for `duration`, or until a `Message::Resume`. The job keeps its
    /// keys. Only for commands flagged `PAUSES`.
    pub fn pause(&self, duration: Duration) {
        self.pauser
            .expect("the command is flagged PAUSES")
            .suspend(duration);
    }

    /// Pauses until a message comes or the channel closes. The sender should then resume tasks.
    pub fn receive<T>(&self, channel: &Receiver<T>) -> Option<T> {
        loop {
            match channel.try_recv() {
                Err(TryRecvError::Empty) => self.pause(Duration::from_millis(100)),
                message => return message.ok(),
            }
        }
    }

    /// Pauses while another thread does `work`, which may block.
    pub fn off_core<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        let shared = self.shared;
        let (sender, outcome) = crossbeam_channel::bounded(1);
        thread::scope(|scope| {
            let spawned = thread::Builder::new().spawn_scoped(scope, move || {
                _ = sender.send(work());
                shared.broadcast(|| Message::Resume);
            });
            spawned.map_err(|error| Error::NoThread(error.to_string()))?;
            Ok(self.receive(&outcome).expect("the work does not panic"))
        })
    }
}

/// Runs a command's body so that it always leaves exactly one reply, even if it panics. Returns the
/// error's code if that reply is an error.
#[inline(always)]
pub fn contain(
    row: &'static Row,
    reply: &mut Reply,
    body: impl FnOnce(&mut Reply) -> Result,
) -> Option<String> {
    let start = reply.position();
    let error = match catch_unwind(AssertUnwindSafe(|| body(reply))) {
        Ok(Ok(())) if !reply.overflowed() => return None,
        Ok(Ok(())) => Error::ReplyTooLarge,
        Ok(Err(error)) => error,
        Err(_) => Error::Panicked(row.spec.name),
    };
    reply.rewind(start);
    Some(error.write(reply))
}
