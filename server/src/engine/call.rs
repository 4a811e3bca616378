//! What a server command is given.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, TryRecvError};
use keyloom_protocol::{Reply, Words};
use keyloom_shard::{Args, Flags, View};

use super::execution::{Caller, execute, expiry};
use super::jobs::Borrowed;
use super::runner::count_growth;
use super::task::{Loans, Pause, Pauser};
use crate::base::{Charge, Error, Pressure, Result, side_threads};
use crate::catalog::Row;
use crate::config::Settings;
use crate::engine::{Interpreter, Origin, admit};
use crate::order::{Message, Order};
use crate::state::{Failure, Finished, Pinned, Recorder, Session, Sizes, State, request_bytes};

/// A word that is longer is stored outside its entry's cell, where its growth is counted exactly.
const MAX_CELL_BYTES: usize = 16 << 10;

/// The body of a command that needs the session or the server's own state. With keys it runs in a
/// job that holds them; without, on its connection's core, once earlier commands have finished.
pub type ServerHandler = fn(&mut Call, Args, &mut Reply) -> Result;

pub struct Call<'a> {
    pub state: &'a Arc<State>,
    pub order: &'a Arc<Order>,
    pub(super) handlers: &'static [ServerHandler],
    /// That of the server command that started last.
    pub(super) row: Option<&'static Row>,
    /// Time stands still for a script.
    pub(super) script_micros: Option<i64>,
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
    pub(super) loans: &'a mut Loans,
}

impl Call<'_> {
    /// Runs a command whose arity is right and whose keys are in the view. An error is its reply.
    #[inline]
    pub fn run_nested(&mut self, row: &'static Row, words: Words, reply: &mut Reply) {
        self.run_timed(row, words, reply, &mut self.state.clock.instant());
    }

    /// The same, timed from a reading of the clock that is at hand. That is moved to the end.
    pub(super) fn run_timed(
        &mut self,
        row: &'static Row,
        words: Words,
        reply: &mut Reply,
        start: &mut Instant,
    ) {
        let earlier_bytes = reply.total_bytes();
        (self.view.db, self.view.touches) = (self.session.db, self.session.touches);
        reply.set_version(self.session.version);
        self.view.take_block();
        let grows = row.is(Flags::GROWS) && self.state.memory.ledger.marks.is_some();
        // A script or a transaction may pass `maxmemory`, as in Redis, but not the cgroup's limit.
        let is_refused = grows
            && self.reserved.bytes() > 0
            && self.state.memory.ledger.pressure() == Pressure::Top;
        if is_refused {
            self.recorder.error(
                Some(row),
                Failure::Failed,
                Error::OUT_OF_MEMORY.write(reply),
            );
        } else {
            let caller = Caller {
                address: self.session.client.address(),
                caches: self.session.tracks_reads(),
                expiry: expiry(
                    self.session.replays(),
                    self.view.now,
                    self.state,
                    self.settings,
                ),
                state: self.state,
                settings: self.settings,
            };
            execute(row, words, &caller, &mut *self, reply);
        }
        if grows {
            let cell_bytes = words.iter().map(|word| word.len().min(MAX_CELL_BYTES) + 8);
            self.view.effects().grown_bytes += cell_bytes.sum::<usize>() as isize;
        }
        count_growth(self.view.effects(), self.reserved);
        self.recorder.ran(row, 1, 1);
        let nanos = self.recorder.lap(start, &self.state.clock);
        self.log(
            (row, words),
            nanos,
            reply.total_bytes().saturating_sub(earlier_bytes),
        );
        if self.recorder.is_full() {
            self.publish_stats();
        }
    }

    /// Tells the command logs and the latency monitor of a command that stands out.
    #[inline]
    fn log(&self, (row, words): (&Row, Words), nanos: u64, reply_bytes: usize) {
        let (stats, settings) = (&self.state.stats, self.settings);
        let command = || Finished {
            client: &self.session.client,
            row,
            words,
            now: self.state.clock.now(),
        };
        // A log of every command shows one that waits when its wait ends.
        let is_deferred = || {
            settings.slow_log.threshold == 0
                && self.view.would_block()
                && !self.in_transaction
                && !self.view.in_script
        };
        if nanos >= settings.slow_nanos() && !is_deferred() {
            stats.note_slow(command(), nanos, settings);
        }
        let sizes = Sizes {
            // A script's command was never sent.
            request_bytes: if self.view.in_script {
                0
            } else {
                request_bytes(words)
            },
            reply_bytes,
        };
        if sizes.are_large(settings) {
            stats.logs.note_sizes(command(), sizes, settings);
        }
    }

    /// Runs one of a transaction's commands, if the user may still do so.
    pub fn run_queued(&mut self, row: &'static Row, words: Words, reply: &mut Reply) {
        self.session.review_login(&self.state.accounts);
        match admit(
            (row, words),
            Origin::Exec,
            self.session,
            self.state,
            self.settings,
            || true,
        ) {
            Ok(_) => self.run_nested(row, words, reply),
            Err(error) => self
                .recorder
                .error(Some(row), Failure::Rejected, error.write(reply)),
        }
    }

    /// The row of the command whose handler has just been called.
    pub fn row(&self) -> &'static Row {
        self.row.expect("a handler is running")
    }

    pub fn set_in_script(&mut self, in_script: bool) {
        (self.view.in_script, self.script_micros) = (in_script, None);
    }

    pub fn time_micros(&mut self) -> i64 {
        let micros = self
            .script_micros
            .unwrap_or_else(|| self.state.clock.now_micros());
        self.script_micros = self.view.in_script.then_some(micros);
        micros
    }

    /// Makes the statistics include the commands that this runner has just run.
    pub fn publish_stats(&mut self) {
        self.recorder
            .publish(&mut self.state.stats.of(self.session.client.address().core));
    }

    /// Lets the core do other work. The job keeps its keys. Only for commands flagged `PAUSES`.
    pub fn pause(&self, pause: Pause) {
        assert!(
            !self.loans.are_due(),
            "only a script pauses on borrowed keyspaces"
        );
        self.suspend(pause, Borrowed::default());
    }

    /// The same for a script, which may first have to give back the keyspaces that it borrowed.
    pub fn pause_script(&mut self, pause: Pause) {
        let borrowed = self.loans.fill(&mut self.view);
        self.suspend(pause, borrowed);
    }

    /// Gives back the keyspaces that a transaction has borrowed for its other commands' keys, so
    /// that a command without keys may pause in it.
    pub fn return_keyspaces(&mut self) {
        if self.loans.are_due() {
            self.pause_script(Pause::For(Duration::ZERO));
        }
    }

    fn suspend(&self, pause: Pause, borrowed: Borrowed) {
        let pauser = self.pauser.expect("the command is flagged PAUSES");
        pauser.suspend((pause, borrowed));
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
        let order = self.order;
        let (sender, outcome) = crossbeam_channel::bounded(1);
        let reported = move || {
            _ = sender.send(work());
            order.broadcast(|| Message::Resume);
        };
        side_threads::beside(reported, || {
            self.receive(&outcome).expect("the work does not panic")
        })
    }
}
