//! The one order of all work, and what travels in it. Cores talk only through this.
//!
//! - `gate`: gives each tick its place on every shard that it touches.
//! - `exclusion`: keeps work on whole shards apart from work that holds keys for long.
//! - `batch`, `job`, `snapshot`: the work that takes a place.
//! - `journal`: the changes that the work makes, in that order.
//! - `pipe`: the way in for changes that are replayed.
//! - `message`, `mailbox`, `outbox`: what cores say to each other, and how.
//! - `owner_lock`: how a core runs another's idle shard, without anyone waiting.
//! - `handshake`: how a core sleeps without missing a message.

mod batch;
mod exclusion;
mod gate;
mod handshake;
mod job;
mod journal;
mod mailbox;
mod message;
mod outbox;
mod owner_lock;
mod pipe;
mod snapshot;

use std::sync::Arc;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use crossbeam_utils::sync::WaitGroup;
use keyloom_shard::{ShardId, View};

pub use batch::{Batch, Header, Reading, SPENT_BYTES};
use exclusion::Exclusion;
use gate::Gate;
pub use gate::{Passage, Place};
pub use job::{
    Answer, Commands, Holding, InTransit, Job, JobId, LentKeys, LockRequest, Need, Queued, Role,
    Work,
};
pub use journal::{
    Backlog, FileStage, History, Journal, Logs, Mark, Recency, StreamPoint, TickNumber, Ticket,
    Unwritten,
};
pub use mailbox::Mailbox;
pub use message::{Accepted, Message, ToCoordinator, ToEngine};
pub use outbox::Outbox;
pub use owner_lock::{OwnerLock, Visit};
pub use pipe::Pipe;
pub use snapshot::{Feed, Opening, SavedPiece, ShardWork, SnapshotStep};

use crate::base::Permit;
use crate::state::State;

pub struct Order {
    pub gate: CachePadded<Gate>,
    pub exclusion: Exclusion,
    pub journal: Arc<Journal>,
    mailboxes: Box<[Arc<Mailbox>]>,
}

impl Order {
    pub fn new(state: &State) -> std::io::Result<Self> {
        let mailboxes = (state.router.shards()).map(|_| Mailbox::new().map(Arc::new));
        let mailboxes: Box<[_]> = mailboxes.collect::<std::io::Result<_>>()?;
        let write_holds = state.clients.pause.write_holds.clone();
        let journal = Journal::new(mailboxes.clone(), state.memory.ledger, write_holds);
        journal.logs().backlog.obey(&state.settings.current());
        Ok(Self {
            gate: Gate::new(mailboxes.len(), state.clock.clone()).into(),
            exclusion: Exclusion::default(),
            journal: Arc::new(journal),
            mailboxes,
        })
    }

    /// Fills in a place for each shard listed. The caller must send a batch for every one, with the
    /// ticket if there is one.
    #[inline]
    pub fn pass_gate(&self, places: &mut [(ShardId, Place)]) -> (Passage, Option<Ticket>) {
        let passage = self.gate.pass(places);
        let ticket = (passage.number).map(|number| Ticket::new(&self.journal, number));
        (passage, ticket)
    }

    /// A ticket of its own for a shard that has seen every batch before `next`, unless a later one
    /// has a place already.
    pub fn ticket_if_idle(&self, shard: ShardId, next: Place) -> Option<Ticket> {
        let number = self.gate.number_if_idle(shard, next)?;
        Some(Ticket::new(&self.journal, number))
    }

    /// For whatever may open or close a log: ticks are recorded for as long as one is open.
    pub fn change_logs<T>(&self, change: impl FnOnce(&mut Logs) -> T) -> T {
        let logs = &mut *self.journal.logs();
        let outcome = change(logs);
        self.gate.set_recording(logs.are_wanted());
        logs.review_congestion();
        logs.announce();
        outcome
    }

    #[inline]
    pub fn mailbox(&self, core: ShardId) -> &Arc<Mailbox> {
        &self.mailboxes[core.index()]
    }

    pub fn broadcast(&self, message: impl Fn() -> Message) {
        for mailbox in &self.mailboxes {
            mailbox.send(message());
        }
    }

    /// Returns once every core has finished the work that it was planning or running.
    pub fn call_roll(&self) {
        let cores = WaitGroup::new();
        self.broadcast(|| Message::RollCall(cores.clone()));
        cores.wait();
    }

    /// Waits for the permit that work on whole shards needs.
    pub fn wait_for_shards(&self) -> Permit {
        let mut queued = None;
        loop {
            match self.exclusion.try_whole(&mut queued) {
                Some(permit) => return permit,
                None => std::thread::sleep(Duration::from_millis(2)),
            }
        }
    }

    /// Gives the steps, one for each shard, a single point in the order. `mark` is run at that point
    /// of the stream.
    pub fn send_to_shards(&self, steps: impl Iterator<Item = SnapshotStep>, mark: Mark) {
        let mut places =
            Vec::from_iter((0..self.mailboxes.len() as u16).map(|id| (ShardId(id), 0)));
        let (Passage { now, .. }, ticket) = self.pass_gate(&mut places);
        match &ticket {
            Some(ticket) => ticket.set_mark(mark),
            None => mark(&mut self.journal.logs()),
        }
        for ((shard, place), step) in places.into_iter().zip(steps) {
            let mut batch = Box::<Batch>::default();
            (batch.shard, batch.place, batch.now, batch.snapshot_step) =
                (shard, place, now, Some(step));
            batch.ticket.clone_from(&ticket);
            self.mailbox(shard).send(ToEngine::Batch(batch).into());
        }
    }

    /// Like [`Self::send_to_shards`], but returns once the work is done and the stream has reached it.
    pub fn run_on_shards(&self, work: impl Iterator<Item = ShardWork>) {
        let (done, permit) = (WaitGroup::new(), self.wait_for_shards());
        let (filed, steps) = (
            done.clone(),
            work.map(|work| SnapshotStep::Run(work, done.clone())),
        );
        self.send_to_shards(steps, Box::new(|_| drop(filed)));
        drop(permit);
        done.wait();
    }

    /// Returns once all that has been let in has run, and is in the logs.
    pub fn settle(&self) {
        self.call_roll();
        self.run_on_shards(std::iter::repeat_with(|| {
            Box::new(|_: &mut View| {}) as ShardWork
        }));
    }
}
