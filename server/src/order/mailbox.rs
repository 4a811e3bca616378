//! A core's mailbox, and the bell that wakes the core.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use crossbeam_channel::{Receiver, Sender};
use crossbeam_utils::CachePadded;
use rustix::event::{EventfdFlags, eventfd};

use super::handshake::Handshake;
use crate::base::ConnId;
use crate::order::{Message, ToCoordinator};
use crate::state::HomeCore;

/// The channel has no bound of its own: each connection has only one round of commands in flight.
pub struct Mailbox {
    sender: Sender<Message>,
    receiver: Receiver<Message>,
    handshake: CachePadded<Handshake>,
    bell: OwnedFd,
}

impl Mailbox {
    pub fn new() -> std::io::Result<Self> {
        let (sender, receiver) = crossbeam_channel::unbounded();
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self {
            sender,
            receiver,
            handshake: CachePadded::default(),
            bell,
        })
    }

    /// Only the first message to a sleeping core costs a system call. Returns whether this one did.
    pub fn send(&self, message: Message) -> bool {
        // The receiver lives as long as the sender does.
        let _ = self.sender.send(message);
        let wakes = self.handshake.must_wake();
        if wakes {
            // This fails only when the counter is full, and then the bell is ringing already.
            let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
        }
        wakes
    }

    pub fn receive(&self) -> Option<Message> {
        self.receiver.try_recv().ok()
    }

    pub fn len(&self) -> usize {
        self.receiver.len()
    }

    pub fn is_empty(&self) -> bool {
        self.receiver.is_empty()
    }

    /// If this returns true, the core may sleep until the bell rings. Either way, call `awake` next.
    pub fn may_sleep(&self) -> bool {
        self.handshake.may_sleep(|| self.is_empty())
    }

    pub fn awake(&self) {
        self.handshake.awake();
    }

    /// An eventfd.
    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}

impl HomeCore for Mailbox {
    fn nudge(&self, conn: ConnId) {
        self.send(ToCoordinator::Nudge(conn).into());
    }

    fn unblock(&self, conn: ConnId, outcome: keyloom_shard::Outcome) {
        self.send(ToCoordinator::Unblocked(conn, outcome).into());
    }
}
