//! What cores say to each other.

use std::sync::Arc;

use keyloom_shard::{DbKey, Outcome};
use rustls::ServerConfig;
use socket2::Socket;

use crate::base::{Address, Charge, ConnId};
use crate::order::{Answer, Batch, Holding, Job, JobId, Pipe};

/// A connection on its way to its core.
pub struct Accepted {
    pub socket: Socket,
    pub tls: Option<Arc<ServerConfig>>,
    /// Of the client's end, and of the server's.
    pub names: (String, String),
}

pub enum Message {
    /// From the listener.
    Accepted(Box<Accepted>),
    /// From another core: a `coordinator::Moving`, which this layer cannot name.
    Moved(Box<dyn std::any::Any + Send>),
    /// The number of cores that are to serve connections has changed.
    Rebalance,
    /// Paused tasks and postponed commands should look again at what they wait for.
    Resume,
    /// Asks for nothing but to be dropped, which shows that the core has finished planning a tick.
    RollCall(crossbeam_utils::sync::WaitGroup),
    /// Someone waits for memory. To be dropped once the core has evicted, and released what it can.
    Shed(Arc<()>),
    Engine(ToEngine),
    Coordinator(ToCoordinator),
}

pub enum ToEngine {
    /// Work to run at its place in the order.
    Batch(Box<Batch>),
    /// A shard's contribution to a job that this core is to run.
    Granted(JobId, Holding),
    /// That job is done with it. A charge stands for a notable change in its size.
    Returned(Holding, Option<Charge>),
    /// A job that needs nothing of any shard, so that no shard can hold it up.
    Detached(Box<Job>),
    /// A watch or a waiter on this key has finished.
    Forget(DbKey),
    /// A visitor has left the shard's actor, which has work or was wanted meanwhile.
    Vacated,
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
    /// Every connection is to bring its `Report` up to date. To be acknowledged.
    Report(Address),
    Acknowledged(ConnId),
    Unlink(Arc<[DbKey]>),
    /// Something is waiting in the connection's `Client`.
    Nudge(ConnId),
    /// A replica or the disk has confirmed more of the stream.
    Confirmed,
    /// A connection to open.
    Replay(Arc<Pipe>),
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
