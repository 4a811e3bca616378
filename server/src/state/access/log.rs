//! Recent refusals, for ACL LOG, and their totals.

use std::collections::VecDeque;

use keyloom_protocol::Reply;
use keyloom_shard::UnixMillis;
use parking_lot::Mutex;

use crate::base::Clock;
use crate::config::Settings;
use crate::state::Client;

/// A refusal is counted in one of this many latest entries, if that is alike and recent.
const GROUPING_DEPTH: usize = 10;
const GROUPING_MS: UnixMillis = 60_000;
/// Anyone can fail to log in, so what is kept of their text is short.
const MAX_TEXT_BYTES: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

/// Where a command was checked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Context {
    TopLevel,
    Queued,
    Exec,
    Script,
}

struct Entry {
    /// The reason, context, object and user name.
    what: [Vec<u8>; 4],
    count: usize,
    client_id: u64,
    client: String,
    id: usize,
    created: UnixMillis,
    updated: UnixMillis,
}

pub struct RefusalLog {
    clock: Clock,
    recent: Mutex<Recent>,
}

#[derive(Default)]
struct Recent {
    /// The latest first.
    entries: VecDeque<Entry>,
    next_id: usize,
    /// By `Reason`.
    totals: [u64; 4],
}

impl RefusalLog {
    pub fn new(clock: Clock) -> Self {
        Self {
            clock,
            recent: Mutex::default(),
        }
    }

    pub fn add(
        &self,
        (reason, context, object, user): (Reason, Context, &[u8], &[u8]),
        client: &Client,
        settings: &Settings,
    ) {
        let what = [
            ["auth", "command", "key", "channel"][reason as usize].as_bytes(),
            ["toplevel", "multi", "multi", "lua"][context as usize].as_bytes(),
            object,
            user,
        ];
        let what = what.map(|text| text[..text.len().min(MAX_TEXT_BYTES)].to_vec());
        let description = client.describe(self.clock.now());
        let (now, recent) = (self.clock.now(), &mut *self.recent.lock());
        recent.totals[reason as usize] += 1;
        let alike = (recent.entries.iter().take(GROUPING_DEPTH))
            .position(|entry| entry.what == what && now - entry.updated <= GROUPING_MS);
        let earlier = alike.and_then(|index| recent.entries.remove(index));
        let (count, id, created) = earlier.map_or((0, recent.next_id, now), |entry| {
            (entry.count, entry.id, entry.created)
        });
        recent.next_id = recent.next_id.max(id + 1);
        recent.entries.push_front(Entry {
            what,
            count: count + 1,
            client: description,
            client_id: client.id,
            id,
            created,
            updated: now,
        });
        recent.entries.truncate(settings.access.max_log_len);
    }

    /// Brings the client's latest entry up to date with the report that its core has just made.
    pub fn describe_again(&self, client: &Client) {
        let description = client.describe(self.clock.now());
        let entries = &mut self.recent.lock().entries;
        let mut latest = entries.iter_mut().take(GROUPING_DEPTH);
        if let Some(entry) = latest.find(|entry| entry.client_id == client.id) {
            entry.client = description;
        }
    }

    pub fn clear(&self) {
        self.recent.lock().entries.clear();
    }

    pub fn reset(&self) {
        self.recent.lock().totals = Default::default();
    }

    /// Under their names in INFO.
    pub fn totals(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        let names = [
            "acl_access_denied_auth",
            "acl_access_denied_cmd",
            "acl_access_denied_key",
            "acl_access_denied_channel",
        ];
        names.into_iter().zip(self.recent.lock().totals)
    }

    pub fn reply_latest(&self, count: usize, reply: &mut Reply) {
        let now = self.clock.now();
        let entries = &self.recent.lock().entries;
        reply.array(count.min(entries.len()));
        for entry in entries.iter().take(count) {
            reply.map(10);
            reply.bulk("count");
            reply.count(entry.count);
            for (name, text) in ["reason", "context", "object", "username"]
                .iter()
                .zip(&entry.what)
            {
                reply.bulk(name);
                reply.bulk(text);
            }
            reply.bulk("age-seconds");
            reply.double((now - entry.updated) as f64 / 1000.0);
            reply.bulk("client-info");
            reply.bulk(&entry.client);
            for (name, number) in [
                ("entry-id", entry.id as i64),
                ("timestamp-created", entry.created),
                ("timestamp-last-updated", entry.updated),
            ] {
                reply.bulk(name);
                reply.integer(number);
            }
        }
    }
}
