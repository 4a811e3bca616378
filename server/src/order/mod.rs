//! The one order of all work, and what travels in it. Cores talk only through this.
//!
//! - `gate`: gives each tick its place on every shard that it touches.
//! - `exclusion`: keeps work on whole shards apart from work that holds keys for long.
//! - `batch`, `job`, `snapshot`: the work that takes a place.
//! - `message`, `mailbox`, `outbox`: what cores say to each other, and how.
//! - `owner_lock`: how a core runs another's idle shard, without anyone waiting.
//! - `handshake`: how a core sleeps without missing a message.

mod batch;
mod exclusion;
mod gate;
mod handshake;
mod job;
mod mailbox;
mod message;
mod outbox;
mod owner_lock;
mod snapshot;

use std::sync::Arc;

use crossbeam_utils::CachePadded;
use keyloom_shard::ShardId;

pub use batch::{Batch, Header, Reading, SPENT_BYTES};
use exclusion::Exclusion;
use gate::Gate;
pub use gate::Place;
pub use job::{
    Answer, Commands, Holding, Job, JobId, LentKeys, LockRequest, Need, Queued, Role, Work,
};
pub use mailbox::Mailbox;
pub use message::{Accepted, Message, ToCoordinator, ToEngine};
pub use outbox::Outbox;
pub use owner_lock::{OwnerLock, Visit};
pub use snapshot::{Feed, LibrarySources, SavedPiece, SnapshotStep};

use crate::base::Clock;

pub struct Order {
    pub gate: CachePadded<Gate>,
    pub exclusion: Exclusion,
    mailboxes: Box<[Arc<Mailbox>]>,
}

impl Order {
    pub fn new(cores: usize, clock: Clock) -> std::io::Result<Self> {
        let mailboxes = (0..cores).map(|_| Mailbox::new().map(Arc::new));
        Ok(Self {
            gate: Gate::new(cores, clock).into(),
            exclusion: Exclusion::default(),
            mailboxes: mailboxes.collect::<std::io::Result<_>>()?,
        })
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

    /// Gives the steps, one for each shard, a single point in the order.
    pub fn send_to_shards(&self, steps: impl Iterator<Item = SnapshotStep>) {
        let mut places =
            Vec::from_iter((0..self.mailboxes.len() as u16).map(|id| (ShardId(id), 0)));
        let now = self.gate.pass(&mut places).now;
        for ((shard, place), step) in places.into_iter().zip(steps) {
            let mut batch = Box::<Batch>::default();
            (batch.shard, batch.place, batch.now, batch.snapshot_step) =
                (shard, place, now, Some(step));
            self.mailbox(shard).send(ToEngine::Batch(batch).into());
        }
    }
}
