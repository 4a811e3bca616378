//! A core's outgoing mail.

use std::collections::VecDeque;
use std::sync::Arc;

use keyloom_shard::ShardId;

use crate::base::{Address, ConnId};
use crate::order::Batch;
use crate::order::{Message, Order, ToCoordinator};

/// What a core sends to itself skips the mailbox.
pub struct Outbox {
    pub order: Arc<Order>,
    pub me: ShardId,
    pub local: VecDeque<Message>,
    /// This core's own batches that are done with, and that no one waits for.
    #[expect(
        clippy::vec_box,
        reason = "batches travel and are recycled in their boxes"
    )]
    pub spent: Vec<Box<Batch>>,
    /// Messages to other cores, and how many of them woke one, since these were last taken.
    pub sent: u64,
    pub wakes: u64,
}

impl Outbox {
    pub fn new(me: ShardId, order: Arc<Order>) -> Self {
        Self {
            order,
            me,
            local: VecDeque::new(),
            spent: Vec::new(),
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
        let cores = self.order.mailboxes.len();
        (0..cores as u16).for_each(|core| self.send(ShardId(core), message()));
        cores
    }

    pub fn send(&mut self, to: ShardId, message: impl Into<Message>) {
        if to == self.me {
            self.local.push_back(message.into());
        } else {
            self.sent += 1;
            self.wakes += u64::from(self.order.mailbox(to).send(message.into()));
        }
    }
}
