//! One client that has CLIENT TRACKING on.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use keyloom_protocol::{Reply, Version};
use parking_lot::Mutex;

use crate::base::Address;
use crate::config::Settings;
use crate::state::Client;

/// Where a RESP2 client gets the invalidations that are redirected to it.
const CHANNEL: &str = "__redis__:invalidate";

/// It stays for as long as tracking is on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Reads,
    Broadcast,
}

/// What another CLIENT TRACKING ON replaces.
#[derive(Clone, Default)]
pub struct Options {
    /// The id of the client that gets the messages, and that client.
    pub redirect: Option<(u64, Weak<Client>)>,
    /// A message has found that client gone.
    pub is_redirect_broken: bool,
    pub ignores_own_writes: bool,
}

pub struct Tracker {
    pub id: u64,
    pub address: Address,
    pub mode: Mode,
    pub options: Mutex<Options>,
    /// The table of keys may name a tracker long after its client has gone.
    client: Weak<Client>,
    has_ended: AtomicBool,
}

impl Tracker {
    pub fn new(client: &Arc<Client>, mode: Mode, options: Options) -> Self {
        Self {
            id: client.id,
            address: client.address(),
            mode,
            options: Mutex::new(options),
            client: Arc::downgrade(client),
            has_ended: false.into(),
        }
    }

    /// As CLIENT GETREDIR gives it.
    pub fn redirect_id(&self) -> u64 {
        self.options
            .lock()
            .redirect
            .as_ref()
            .map_or(0, |&(id, _)| id)
    }

    pub(super) fn end(&self) {
        self.has_ended.store(true, Relaxed);
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended.load(Relaxed)
    }

    pub(super) fn ignores(&self, writer: Option<Address>) -> bool {
        writer == Some(self.address) && self.options.lock().ignores_own_writes
    }

    pub(super) fn invalidate(&self, keys: &[&[u8]], settings: &Settings) {
        self.send(|reply| reply.bulks(keys.iter()), settings);
    }

    pub(super) fn invalidate_everything(&self, settings: &Settings) {
        self.send(|reply| reply.null(), settings);
    }

    fn send(&self, write_keys: impl FnOnce(&mut Reply), settings: &Settings) {
        let Some(client) = self.client.upgrade().filter(|_| !self.has_ended()) else {
            return;
        };
        let redirect = self.options.lock().redirect.clone();
        let target = match &redirect {
            None => Some(client.clone()),
            Some((_, target)) => target.upgrade().filter(|target| !target.is_closing()),
        };
        let recipient = target.as_ref().unwrap_or(&client);
        let (mut bytes, version) = (Vec::new(), recipient.push_version());
        let mut reply = Reply::new(&mut bytes, version);
        match (&target, redirect, version) {
            (Some(_), _, Version::Resp3) => {
                reply.push(2);
                reply.bulk("invalidate");
                write_keys(&mut reply);
            }
            (Some(target), Some(_), Version::Resp2)
                if !target.details.lock().subscriptions.is_empty() =>
            {
                reply.push(3);
                reply.bulk("message");
                reply.bulk(CHANNEL);
                write_keys(&mut reply);
            }
            (None, Some((id, _)), _) => {
                self.options.lock().is_redirect_broken = true;
                if version == Version::Resp3 {
                    reply.push(2);
                    reply.bulk("tracking-redir-broken");
                    reply.integer(id as i64);
                }
            }
            // RESP2 has no way to tell a message from a reply.
            _ => {}
        }
        if !bytes.is_empty() {
            recipient.push(&bytes, None, settings);
        }
    }
}
