//! What a server command is given, and the one way in which any command's body is run.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, TryRecvError};
use keyloom_protocol::{Reply, Words};
use keyloom_shard::{Flags, View};

use super::runner::count_growth;
use super::task::{Pause, Pauser};
use crate::access::Context;
use crate::command_table::{Body, Row};
use crate::config::Settings;
use crate::error::{Error, Result};
use crate::memory::{Charge, Pressure};
use crate::message::Message;
use crate::scripting::{Interpreter, Pinned};
use crate::session::Session;
use crate::shared::Shared;
use crate::stats::{Failure, Recorder};

/// A word that is longer is stored outside its entry's cell, where its growth is counted exactly.
const MAX_CELL_BYTES: usize = 16 << 10;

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
    /// What the job has reserved, or added to the data and not yet published.
    pub(super) reserved: &'a Charge,
    pub(super) pauser: Option<&'a Pauser>,
}

impl Call<'_> {
    /// Runs a command whose arity is right and whose keys are in the view. An error is its reply.
    pub fn run_nested(&mut self, row: &'static Row, words: Words, reply: &mut Reply) {
        let mut start = self.shared.clock.instant();
        (self.view.db, self.view.touches) = (self.session.db, self.session.touches);
        reply.set_version(self.session.version);
        self.view.take_block();
        let grows = row.is(Flags::GROWS) && self.shared.ledger.marks.is_some();
        // A script or a transaction may pass `maxmemory`, as in Redis, but not the cgroup's limit.
        let is_refused =
            grows && self.reserved.bytes() > 0 && self.shared.ledger.pressure() == Pressure::Top;
        let failed = contain(row, reply, |reply| match row.body {
            _ if is_refused => Err(Error::OUT_OF_MEMORY),
            Body::Data(handler) => Ok(handler(&mut self.view, row.args(words), reply)?),
            Body::Server(handler) => handler(self, row.args(words), reply),
            // Only UNWATCH can be queued, and EXEC has done its work by the time that it runs.
            Body::Control(_) => {
                reply.ok();
                Ok(())
            }
        });
        if grows {
            let cell_bytes = words.iter().map(|word| word.len().min(MAX_CELL_BYTES) + 8);
            self.view.effects().grown_bytes += cell_bytes.sum::<usize>() as isize;
        }
        count_growth(self.view.effects(), self.reserved);
        self.recorder.ran(row, 1, 1);
        let nanos = self.recorder.lap(&mut start, &self.shared.clock);
        if nanos >= self.settings.slow_nanos() {
            crate::observe::slowlog::record(self.shared, &self.session.client, row, words, nanos);
        }
        if let Some(code) = failed {
            self.recorder.error(Some(row), Failure::Failed, code);
        }
        if self.recorder.is_full() {
            self.publish_stats();
        }
    }

    /// Runs one of a transaction's commands, if the user may still do so.
    pub fn run_queued(&mut self, row: &'static Row, words: Words, reply: &mut Reply) {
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

    /// Lets the core do other work. The job keeps its keys. Only for commands flagged `PAUSES`.
    pub fn pause(&self, pause: Pause) {
        self.pauser
            .expect("the command is flagged PAUSES")
            .suspend(pause);
    }

    /// Pauses until a message comes or the channel closes. The sender should then resume tasks.
    pub fn receive<T>(&self, channel: &Receiver<T>) -> Option<T> {
        loop {
            match channel.try_recv() {
                Err(TryRecvError::Empty) => self.pause(Pause::For(Duration::from_millis(100))),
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
        Ok(Ok(())) if reply.was_refused() => Error::OUT_OF_MEMORY,
        Ok(Ok(())) => Error::ReplyTooLarge,
        Ok(Err(error)) => error,
        Err(_) => Error::Panicked(row.spec.name),
    };
    reply.rewind(start);
    reply.forget_overflow();
    Some(error.write(reply))
}
