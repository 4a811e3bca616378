//! The side of a connection that other connections, on any core, can see and reach.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use keyloom_protocol::{Blob, Meter, Reply, Splices, Version};
use keyloom_shard::{DbIndex, Outcome, UnixMillis, Waiter};
use parking_lot::Mutex;

use crate::base::{Account, Address, Charge, ConnId, Error, Ledger};
use crate::config::Settings;
use crate::state::access::DEFAULT_USER;
use crate::state::{ClientUsage, Introduction, Subscriptions};

/// An inbox is in the ledger from this size on.
const FREE_INBOX_BYTES: usize = 4 << 10;

/// The core that serves a connection.
pub trait HomeCore: Send + Sync {
    /// Something is waiting in the connection's [`Client`].
    fn nudge(&self, conn: ConnId);
    fn unblock(&self, conn: ConnId, outcome: Outcome);
}

pub struct Client {
    pub id: u64,
    pub peer: String,
    pub local: String,
    pub connected_at: UnixMillis,
    pub details: Mutex<Details>,
    /// What the jobs of its present round have replied so far. They share one output limit.
    pub job_reply_bytes: AtomicUsize,
    /// It changes only under the lock of `home`, and only while the connection is idle.
    address: AtomicU64,
    home: Mutex<Arc<dyn HomeCore>>,
    inbox: Mutex<Inbox>,
    killed: AtomicBool,
    closing: AtomicBool,
    /// The memory that it answers for, if clients must be evicted.
    usage: Mutex<ClientUsage>,
}

#[derive(Default)]
pub struct Details {
    pub name: String,
    /// `None` is the default user.
    pub user: Option<Arc<str>>,
    pub library_name: String,
    pub library_version: String,
    /// What CLIENT CAPA has declared, in CLIENT LIST's letters.
    pub capabilities: &'static str,
    pub subscriptions: Subscriptions,
    pub report: Report,
    /// Set while it is blocked.
    pub waiter: Option<Arc<Waiter>>,
    /// Set while it is in WAIT or WAITAOF.
    pub wait: Option<WaitEnding>,
    pub side: Side,
    pub introduction: Introduction,
}

/// What it is to replication.
#[derive(Default, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    #[default]
    Client,
    Primary,
    Replica,
}

/// How a WAIT is to end, as CLIENT UNBLOCK may say.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WaitEnding {
    WhenDue,
    Now,
    WithError,
}

/// What only its own core knows, as of the last time that anyone asked.
#[derive(Default)]
pub struct Report {
    pub descriptor: i32,
    /// In CLIENT LIST's letters.
    pub flags: String,
    pub db: DbIndex,
    pub version: Version,
    pub last_command: Option<&'static str>,
    pub active_at: UnixMillis,
    /// The commands of its open transaction.
    pub queued: Option<usize>,
    pub queued_bytes: usize,
    pub watched_keys: usize,
    /// As CLIENT GETREDIR gives it.
    pub redirect: Option<u64>,
    pub input_bytes: usize,
    pub input_room: usize,
    pub output_bytes: usize,
    pub buffer_bytes: usize,
}

impl Report {
    pub fn shown_flags(&self) -> &str {
        if self.flags.is_empty() {
            "N"
        } else {
            &self.flags
        }
    }
}

/// Messages that no command of the connection asked for, until its core picks them up.
struct Inbox {
    bytes: Vec<u8>,
    splices: Splices,
    charge: Charge,
    version: Version,
}

impl Inbox {
    /// Returns false if the ledger has no room for `len` more bytes.
    #[inline]
    fn make_room(&mut self, len: usize) -> bool {
        let paid_bytes = FREE_INBOX_BYTES + self.charge.bytes();
        let missing_bytes = (self.bytes.len() + len).saturating_sub(paid_bytes);
        missing_bytes == 0 || self.charge.pay(missing_bytes.max(paid_bytes))
    }
}

impl Client {
    pub fn new(
        id: u64,
        address: Address,
        (peer, local): (String, String),
        home: Arc<dyn HomeCore>,
        ledger: &'static Ledger,
        now: UnixMillis,
    ) -> Self {
        Self {
            id,
            address: AtomicU64::new(address.into()),
            peer,
            local,
            connected_at: now,
            home: Mutex::new(home),
            details: Mutex::default(),
            job_reply_bytes: AtomicUsize::new(0),
            inbox: Mutex::new(Inbox {
                bytes: Vec::new(),
                splices: Splices::default(),
                charge: ledger.charge(Account::Clients),
                version: Version::default(),
            }),
            usage: Mutex::default(),
            killed: AtomicBool::new(false),
            closing: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn address(&self) -> Address {
        self.address.load(Ordering::Relaxed).into()
    }

    /// A nudge may have gone to the old core, so the new one must look for itself.
    pub fn move_to(&self, address: Address, core: Arc<dyn HomeCore>) {
        let mut home = self.home.lock();
        *home = core;
        self.address.store(address.into(), Ordering::Relaxed);
    }

    pub fn user(&self) -> Arc<str> {
        let user = self.details.lock().user.clone();
        user.unwrap_or_else(|| DEFAULT_USER.into())
    }

    /// Ends its wait with `error`, or else as a timeout does. Returns false if it had ended already.
    pub fn unblock(&self, waiter: &Waiter, error: Option<Error>) -> bool {
        if !waiter.cancel() {
            return false;
        }
        let mut bytes = Vec::new();
        let mut reply = Reply::new(&mut bytes, waiter.version);
        match error {
            Some(error) => _ = error.write(&mut reply),
            None => reply.null_array(),
        }
        let outcome = Outcome::Served(bytes);
        self.home.lock().unblock(self.address().conn, outcome);
        true
    }

    /// Has the connection closed, without the replies that it has not been sent yet.
    pub fn kill(&self) {
        self.killed.store(true, Ordering::Release);
        self.nudge();
    }

    /// Has its core look at it.
    pub fn nudge(&self) {
        self.home.lock().nudge(self.address().conn);
    }

    /// Sends a RESP3 push, which a RESP2 client gets as an array, or any other RESP as it is. A long
    /// last element may be given apart, to be shared with other clients.
    pub fn push(&self, message: &[u8], last: Option<&Blob>, settings: &Settings) {
        let inbox = &mut *self.inbox.lock();
        let start = inbox.bytes.len();
        let len = start + inbox.splices.bytes() + message.len() + last.map_or(0, |last| last.len());
        if self.is_killed() {
            return;
        } else if len > settings.output_limits.pubsub.max_bytes() || !inbox.make_room(message.len())
        {
            tracing::warn!(
                client = self.peer,
                "Closing a client that passed client-output-buffer-limit"
            );
            return self.kill();
        }
        inbox.bytes.extend_from_slice(message);
        if let Some(last) = last {
            let reply = Reply::new(&mut inbox.bytes, inbox.version);
            reply.sharing(&mut inbox.splices).blob(last);
        }
        if inbox.version == Version::Resp2 && message[0] == b'>' {
            inbox.bytes[start] = b'*';
        }
        if start == 0 {
            self.nudge();
        }
    }

    pub fn usage(&self) -> ClientUsage {
        *self.usage.lock()
    }

    pub fn set_usage(&self, usage: ClientUsage) {
        *self.usage.lock() = usage;
    }

    pub fn set_closing(&self) {
        self.closing.store(true, Ordering::Release);
    }

    /// No push can reach it any more.
    pub fn is_closing(&self) -> bool {
        self.closing.load(Ordering::Acquire) || self.is_killed()
    }

    pub fn push_version(&self) -> Version {
        self.inbox.lock().version
    }

    pub fn set_push_version(&self, version: Version) {
        self.inbox.lock().version = version;
    }

    pub fn take_pushes(&self) -> (Vec<u8>, Splices) {
        let inbox = &mut *self.inbox.lock();
        inbox.charge.set(0);
        (
            std::mem::take(&mut inbox.bytes),
            std::mem::take(&mut inbox.splices),
        )
    }

    pub fn is_killed(&self) -> bool {
        self.killed.load(Ordering::Acquire)
    }
}
