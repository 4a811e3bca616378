//! The side of a connection that other connections, on any core, can see and reach.

use std::sync::atomic::{AtomicBool, Ordering};

use keyloom_shard::{UnixMillis, Waiter};
use parking_lot::Mutex;

use crate::message::{Address, ToCoordinator};
use crate::shared::Shared;

pub struct Client {
    pub id: u64,
    pub address: Address,
    pub peer: String,
    pub local: String,
    pub connected_at: UnixMillis,
    pub details: Mutex<Details>,
    killed: AtomicBool,
}

#[derive(Default)]
pub struct Details {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    /// Set while it is blocked.
    pub waiter: Option<std::sync::Arc<Waiter>>,
}

impl Client {
    pub fn new(
        id: u64,
        address: Address,
        (peer, local): (String, String),
        connected_at: UnixMillis,
    ) -> Self {
        Self {
            id,
            address,
            peer,
            local,
            connected_at,
            details: Mutex::default(),
            killed: AtomicBool::new(false),
        }
    }

    /// Has the connection closed, without the replies that it has not been sent yet.
    pub fn kill(&self, shared: &Shared) {
        self.killed.store(true, Ordering::Release);
        self.tell(shared, ToCoordinator::Nudge(self.address.conn));
    }

    pub fn is_killed(&self) -> bool {
        self.killed.load(Ordering::Acquire)
    }

    pub fn tell(&self, shared: &Shared, message: ToCoordinator) {
        shared.core(self.address.core).mailbox.send(message.into());
    }
}
