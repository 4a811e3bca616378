//! What a connection's commands run with. A job takes a copy along.

use std::sync::Arc;

use keyloom_protocol::Version;
use keyloom_shard::{DbIndex, UnixMillis};

use crate::state::tracking::Tracker;
use crate::state::{Accounts, Client, Login, Replica, State};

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
    pub caching: Option<Caching>,
    /// It has killed itself, and closes after that reply.
    pub leaving: bool,
    pub link: Link,
    /// Its writes are all in the recorded ticks before this one.
    pub written_before: u64,
    /// What the command that has just run waits for, in place of replying.
    pub wait: Option<Box<Wait>>,
    /// It has sent READONLY, so a replica does not redirect its reads.
    pub reads_from_replica: bool,
    /// For how many more commands ASKING holds, that one included.
    pub asking_commands: u8,
}

/// Its part in the stream of changes.
#[derive(Clone)]
pub enum Link {
    None,
    /// It replays a primary's stream, or the append-only file. Nothing refuses or delays it.
    Replays,
    Feeds(Arc<Replica>),
}

/// WAIT, or WAITAOF.
#[derive(Clone)]
pub struct Wait {
    pub replicas: usize,
    /// For WAITAOF: whether this server's own file is awaited too.
    pub files: Option<bool>,
    pub deadline: Option<UnixMillis>,
}

/// CLIENT TRACKING is on.
#[derive(Clone)]
pub struct Caching {
    pub tracker: Arc<Tracker>,
    pub opting: Option<Opting>,
    /// For how many more commands CLIENT CACHING holds, that one included.
    pub opted_commands: u8,
}

/// What CLIENT CACHING does for the next command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Opting {
    In,
    Out,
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
            caching: None,
            leaving: false,
            link: Link::None,
            written_before: 0,
            wait: None,
            reads_from_replica: false,
            asking_commands: 0,
        }
    }

    #[inline]
    pub fn replays(&self) -> bool {
        matches!(self.link, Link::Replays)
    }

    #[inline]
    pub fn replica(&self) -> Option<&Arc<Replica>> {
        match &self.link {
            Link::Feeds(replica) => Some(replica),
            _ => None,
        }
    }

    /// A RESP2 subscriber could not tell most replies from messages, so it may run few commands.
    pub fn only_listens(&self) -> bool {
        self.subscribed && self.version == Version::Resp2
    }

    /// Whether the keys that its next command reads are to be remembered.
    #[inline]
    pub fn tracks_reads(&self) -> bool {
        self.caching.as_ref().is_some_and(|caching| {
            let is_opted = caching.opted_commands > 0;
            caching
                .opting
                .is_none_or(|opting| is_opted == (opting == Opting::In))
        })
    }

    /// Due after each command, or each whole transaction.
    #[inline]
    pub fn end_command(&mut self) {
        self.asking_commands = self.asking_commands.saturating_sub(1);
        if let Some(caching) = &mut self.caching {
            caching.opted_commands = caching.opted_commands.saturating_sub(1);
        }
    }

    pub fn stop_tracking(&mut self, state: &State) {
        if let Some(caching) = self.caching.take() {
            state
                .tracking
                .stop(&caching.tracker, &state.settings, &state.memory.freer);
        }
    }

    /// Ends all that makes the server send to it unasked.
    pub fn stop_listening(&mut self, state: &State) {
        if self.subscribed {
            state.pubsub.unsubscribe_all(&self.client);
        }
        if self.monitors {
            state.clients.monitors.remove(&self.client);
        }
        self.stop_tracking(state);
    }

    pub fn reset(&mut self, state: &State) {
        self.stop_listening(state);
        self.client.set_push_version(Version::Resp2);
        self.client.take_pushes();
        self.client.details.lock().name.clear();
        self.client.details.lock().user = None;
        *self = Self::new(self.client.clone(), &state.accounts);
    }
}
