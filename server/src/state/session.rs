//! What a connection's commands run with. A job takes a copy along.

use std::sync::Arc;

use keyloom_protocol::Version;
use keyloom_shard::DbIndex;

use crate::state::{Accounts, Client, Clients, Login, PubSub};

#[derive(Clone)]
pub struct Session {
    pub client: Arc<Client>,
    pub login: Login,
    pub db: DbIndex,
    pub version: Version,
    /// Whether its commands count as accesses to their keys.
    pub touches: bool,
    /// Whether it has any subscription.
    pub subscribed: bool,
    pub replies: Replies,
    /// It has sent MONITOR.
    pub monitors: bool,
    /// CLIENT NO-EVICT is on.
    pub spared: bool,
    /// It has killed itself, and closes after that reply.
    pub leaving: bool,
}

/// As CLIENT REPLY has set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    SkipNext,
}

impl Session {
    pub fn new(client: Arc<Client>, accounts: &Accounts) -> Self {
        Self {
            client,
            login: Login::new(accounts),
            db: DbIndex(0),
            version: Version::Resp2,
            touches: true,
            subscribed: false,
            replies: Replies::On,
            monitors: false,
            spared: false,
            leaving: false,
        }
    }

    /// A RESP2 subscriber could not tell most replies from messages, so it may run few commands.
    pub fn only_listens(&self) -> bool {
        self.subscribed && self.version == Version::Resp2
    }

    pub fn reset(&mut self, pubsub: &PubSub, clients: &Clients, accounts: &Accounts) {
        pubsub.unsubscribe_all(&self.client);
        if self.monitors {
            clients.monitors.remove(&self.client);
        }
        self.client.take_pushes();
        self.client.details.lock().name.clear();
        self.client.details.lock().user = None;
        *self = Self::new(self.client.clone(), accounts);
    }
}
