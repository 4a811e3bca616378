//! A core's mailbox, and the handshake by which the core sleeps without missing a message.
//!
//! The sender enqueues and then looks at `asleep`; the core sets `asleep` and then looks at the
//! queue. With a full fence between each one's two steps, at least one sees what the other did.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam_channel::{Receiver, Sender};
use rustix::event::{EventfdFlags, eventfd};

use crate::message::Message;

/// The channel has no bound of its own: each connection has only one round of commands in flight.
pub struct Mailbox {
    sender: Sender<Message>,
    receiver: Receiver<Message>,
    asleep: AtomicBool,
    bell: OwnedFd,
}

impl Mailbox {
    pub fn new() -> std::io::Result<Self> {
        let (sender, receiver) = crossbeam_channel::unbounded();
        let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self {
            sender,
            receiver,
            asleep: AtomicBool::new(false),
            bell,
        })
    }

    /// Only the first message to a sleeping core costs a system call. Returns whether this one did.
    pub fn send(&self, message: Message) -> bool {
        // The receiver lives as long as the sender does.
        let _ = self.sender.send(message);
        fence(Ordering::SeqCst);
        let wakes =
            self.asleep.load(Ordering::Relaxed) && self.asleep.swap(false, Ordering::Relaxed);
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
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.is_empty()
    }

    pub fn awake(&self) {
        self.asleep.store(false, Ordering::Relaxed);
    }

    /// An eventfd.
    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
