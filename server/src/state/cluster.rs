//! This server as a node of a cluster: what the bus's thread shares with the CLUSTER commands.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_channel::Sender;
use keyloom_cluster::wire::Publication;
use keyloom_cluster::{Cluster, Id, LinkId};
use parking_lot::Mutex;

use crate::base::Permit;
use crate::config::EndpointType;

/// Beyond this, publishers wait for the bus's thread.
const MAX_OUTGOING_BYTES: usize = 8 << 20;

pub struct ClusterNode {
    pub machine: Mutex<Machine>,
    pub outgoing: Mutex<Outgoing>,
    waker: mio::Waker,
    /// The one that it listens on.
    pub bus_port: u16,
    pub counts: BusCounts,
}

/// The state machine, and how far the rest of the server has been brought into line with it.
pub struct Machine {
    pub cluster: Cluster,
    /// What the map of slots was last made from.
    pub published: Option<(u64, EndpointType)>,
    /// The node that replication has been told to follow.
    pub followed: Option<Id>,
    pub hold: Option<WriteHold>,
    /// Each is told once the changes so far are on the disk.
    pub save_waiters: Vec<Sender<()>>,
    /// The links that have bytes waiting to be sent, and how many.
    pub unsent: Vec<(LinkId, usize)>,
}

/// For a manual failover.
pub struct WriteHold {
    pub _permit: Permit,
    /// Set once all earlier writes are in the stream.
    pub is_still: Arc<AtomicBool>,
}

/// What clients have published, on its way to the bus's thread.
#[derive(Default)]
pub struct Outgoing {
    pub publications: Vec<Publication>,
    bytes: usize,
    pub hold: Option<Permit>,
}

#[derive(Default)]
pub struct BusCounts {
    pub bytes_sent: AtomicU64,
    pub bytes_received: AtomicU64,
    pub publication_bytes_sent: AtomicU64,
    pub publication_bytes_received: AtomicU64,
    pub overflowed_links: AtomicU64,
    pub malformed_messages: AtomicU64,
    /// These two are as they stand now.
    pub links: AtomicU64,
    pub buffer_bytes: AtomicU64,
}

impl ClusterNode {
    pub fn new(cluster: Cluster, waker: mio::Waker, bus_port: u16) -> Self {
        let machine = Machine {
            published: None,
            followed: cluster.topology().me().primary,
            hold: None,
            save_waiters: Vec::new(),
            unsent: Vec::new(),
            cluster,
        };
        Self {
            machine: Mutex::new(machine),
            outgoing: Mutex::default(),
            waker,
            bus_port,
            counts: BusCounts::default(),
        }
    }

    pub fn wake(&self) {
        _ = self.waker.wake();
    }

    /// `hold` is asked for a permit that keeps further publishers waiting.
    pub fn publish(&self, publication: Publication, hold: impl FnOnce() -> Permit) {
        let mut outgoing = self.outgoing.lock();
        outgoing.bytes +=
            publication.channel.len() + publication.payload.len() + size_of::<Publication>();
        outgoing.publications.push(publication);
        if outgoing.bytes > MAX_OUTGOING_BYTES {
            outgoing.hold.get_or_insert_with(hold);
        }
        if outgoing.publications.len() == 1 {
            self.wake();
        }
    }
}
