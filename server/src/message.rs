//! What cores say to each other.

use std::collections::VecDeque;
use std::sync::Arc;

use keyloom_shard::{DbKey, Outcome, ShardId};

use crate::batch::Batch;
use crate::job::{Answer, Holding, Job, Ticket};
use crate::memory::Charge;
use crate::shared::Shared;

/// A connection's number on its core. It is reused, but not while a reply to it is due.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnId(pub u32);

impl ConnId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address {
    pub core: ShardId,
    pub conn: ConnId,
}

impl From<Address> for u64 {
    fn from(address: Address) -> u64 {
        u64::from(address.core.0) << 32 | u64::from(address.conn.0)
    }
}

impl From<u64> for Address {
    fn from(bits: u64) -> Self {
        Self {
            core: ShardId((bits >> 32) as u16),
            conn: ConnId(bits as u32),
        }
    }
}

pub enum Message {
    /// From the listener.
    Accepted(Box<crate::listener::Accepted>),
    /// Paused tasks and postponed commands should look again at what they wait for.
    Resume,
    /// Asks for nothing but to be dropped, which shows that the core has finished planning a tick.
    RollCall(crossbeam_utils::sync::WaitGroup),
    Engine(ToEngine),
    Coordinator(ToCoordinator),
}

pub enum ToEngine {
    /// Work to run at its place in the order.
    Batch(Box<Batch>),
    /// A shard's contribution to a job that this core is to run.
    Granted(Ticket, Holding),
    /// That job is done with it. A charge stands for a notable change in its size.
    Returned(Holding, Option<Charge>),
    /// A job that needs nothing of any shard, so that no shard can hold it up.
    Detached(Box<Job>),
    /// A watch or a waiter on this key has finished.
    Forget(DbKey),
    /// Memory is short, and this shard has keys that may go.
    Evict,
}

pub enum ToCoordinator {
    /// A batch comes home with its replies, before any of its late batches.
    Replies(Box<Batch>),
    Answer(ConnId, Box<Answer>),
    Unblocked(ConnId, Outcome),
    /// From now on, a write to one of these keys must claim them all. To be acknowledged.
    Link(Arc<[DbKey]>, Address),
    /// Every connection is to bring its `Survey` up to date. To be acknowledged.
    Survey(Address),
    Acknowledged(ConnId),
    Unlink(Arc<[DbKey]>),
    /// Something is waiting in the connection's `Client`.
    Nudge(ConnId),
    /// The server is not stopping after all.
    Reopen,
}

impl From<ToEngine> for Message {
    fn from(message: ToEngine) -> Self {
        Message::Engine(message)
    }
}

impl From<ToCoordinator> for Message {
    fn from(message: ToCoordinator) -> Self {
        Message::Coordinator(message)
    }
}

/// A core's outgoing mail. What it sends to itself skips the mailbox.
pub struct Post {
    pub shared: Arc<Shared>,
    pub me: ShardId,
    pub local: VecDeque<Message>,
    /// Messages to other cores, and how many of them woke one, since these were last taken.
    pub sent: u64,
    pub wakes: u64,
}

impl Post {
    pub fn new(me: ShardId, shared: Arc<Shared>) -> Self {
        Self {
            shared,
            me,
            local: VecDeque::new(),
            sent: 0,
            wakes: 0,
        }
    }

    /// The address of one of this core's connections.
    pub fn address(&self, conn: ConnId) -> Address {
        Address {
            core: self.me,
            conn,
        }
    }

    /// Returns how many cores that is, this one included.
    pub fn send_to_all(&mut self, message: impl Fn() -> ToCoordinator) -> usize {
        let router = self.shared.router;
        router.shards().for_each(|core| self.send(core, message()));
        router.shard_count()
    }

    pub fn send(&mut self, to: ShardId, message: impl Into<Message>) {
        if to == self.me {
            self.local.push_back(message.into());
        } else {
            self.sent += 1;
            self.wakes += u64::from(self.shared.core(to).mailbox.send(message.into()));
        }
    }
}
