//! A replica, as its primary knows it.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crossbeam_channel::{Receiver, Sender};
use keyloom_shard::UnixMillis;
use parking_lot::Mutex;

use super::Client;

/// How many parts of a snapshot may wait for a replica's socket.
const QUEUED_PARTS: usize = 4;
const NOTHING_SENT: u64 = u64::MAX;

type Part = Arc<[u8]>;

/// What a connection has said with REPLCONF, before it asks for the stream.
#[derive(Default, Clone)]
pub struct Introduction {
    pub host: Option<String>,
    pub port: u16,
    /// It can read a snapshot that ends in a mark, whose length need not be known.
    pub takes_marks: bool,
    /// It can follow a stream to its new name.
    pub takes_new_id: bool,
    /// Only Valkey says which release it is.
    pub valkey_major: Option<u32>,
    /// Only Redis 8 offers a second connection for the snapshot.
    pub is_redis_8: bool,
    pub wants_only_snapshot: bool,
    pub wants_no_keys: bool,
    pub wants_no_functions: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Its request has yet to be answered.
    Asks,
    AwaitsSnapshot,
    ReceivesSnapshot,
    /// It looks for the mark at the end of what it reads, so nothing follows until it acknowledges.
    LoadsSnapshot,
    Online,
    /// It is closed once it has been sent all of its snapshot.
    Leaving,
}

#[derive(Clone)]
pub struct Progress {
    pub stage: Stage,
    /// The offsets that it has applied, and that are on its disk.
    pub applied: u64,
    pub synced: Option<u64>,
    has_acknowledged: bool,
    /// When it last acknowledged, or reached its stage.
    pub heard_at: UnixMillis,
    pub over_soft_limit_since: Option<UnixMillis>,
    /// Since when it has needed more than the backlog, while memory was short.
    pub costly_since: Option<UnixMillis>,
}

/// The stream that a replica has followed, and how much of it. `None` where it has named none.
pub struct Request {
    pub id: Option<String>,
    pub offset: Option<u64>,
}

/// A replica's socket, for a core that sends it changes before it acknowledges them.
#[derive(Default)]
pub struct Outlet {
    pub socket: Option<OwnedFd>,
    /// What the socket had no room for. The replica's connection sends it next.
    pub unsent: Vec<u8>,
}

pub struct Replica {
    pub client: Arc<Client>,
    pub introduction: Introduction,
    /// From PSYNC. One that asked with SYNC is told no offset, and never acknowledges.
    pub request: Option<Request>,
    pub asked_at: UnixMillis,
    pub progress: Mutex<Progress>,
    /// What is to be sent before the stream.
    pub parts: (Sender<Part>, Receiver<Part>),
    /// Held by whoever sends. Taken before the journal's lock.
    pub outlet: Mutex<Outlet>,
    /// Its connection has sent all, and leaves what comes to the outlet. It changes under that lock.
    pub is_left_to_outlet: AtomicBool,
    /// These two change only under the journal's lock.
    sent: AtomicU64,
    is_caught_up: AtomicBool,
}

impl Replica {
    pub fn new(client: Arc<Client>, request: Option<Request>, now: UnixMillis) -> Self {
        let introduction = client.details.lock().introduction.clone();
        Self {
            client,
            introduction,
            request,
            asked_at: now,
            progress: Mutex::new(Progress {
                stage: Stage::Asks,
                applied: 0,
                synced: None,
                has_acknowledged: false,
                heard_at: now,
                over_soft_limit_since: None,
                costly_since: None,
            }),
            parts: crossbeam_channel::bounded(QUEUED_PARTS),
            outlet: Mutex::default(),
            is_left_to_outlet: false.into(),
            sent: NOTHING_SENT.into(),
            is_caught_up: false.into(),
        }
    }

    /// The address at which others can reach it.
    pub fn host(&self) -> &str {
        self.introduction.host.as_deref().unwrap_or_else(|| {
            let (host, _) = self.client.peer.rsplit_once(':').unwrap_or_default();
            host.trim_matches(['[', ']'])
        })
    }

    pub fn stage(&self) -> Stage {
        self.progress.lock().stage
    }

    pub fn enter(&self, stage: Stage, now: UnixMillis) {
        let progress = &mut *self.progress.lock();
        (progress.stage, progress.heard_at) = (stage, now);
        self.client.nudge();
    }

    /// The last part of its snapshot has been queued.
    pub fn finish_snapshot(&self, now: UnixMillis) {
        let progress = &mut *self.progress.lock();
        progress.heard_at = now;
        // It may have loaded and acknowledged all of it already.
        progress.stage = match self.introduction.takes_marks && !progress.has_acknowledged {
            _ if self.introduction.wants_only_snapshot => Stage::Leaving,
            true => Stage::LoadsSnapshot,
            false => Stage::Online,
        };
        self.client.nudge();
    }

    pub fn acknowledge(&self, applied: u64, synced: Option<u64>) {
        let progress = &mut *self.progress.lock();
        (progress.applied, progress.synced) = (progress.applied.max(applied), synced);
        progress.has_acknowledged = true;
        if progress.stage == Stage::LoadsSnapshot {
            progress.stage = Stage::Online;
            self.client.nudge();
        }
    }

    /// Anything that it sends is a sign of life.
    pub fn note_heard(&self, now: UnixMillis) {
        self.progress.lock().heard_at = now;
    }

    /// The offset from which it needs the stream, once that is known.
    #[inline]
    pub fn sent(&self) -> Option<u64> {
        Some(self.sent.load(Relaxed)).filter(|&sent| sent != NOTHING_SENT)
    }

    pub fn set_sent(&self, offset: u64, is_caught_up: bool) {
        self.sent.store(offset, Relaxed);
        self.is_caught_up.store(is_caught_up, Relaxed);
    }

    #[inline]
    pub fn wake_if_caught_up(&self) {
        if self.is_caught_up.load(Relaxed) {
            self.is_caught_up.store(false, Relaxed);
            self.client.nudge();
        }
    }

    pub fn dismiss(&self, reason: &str) {
        if !self.client.is_closing() {
            tracing::warn!(replica = self.client.peer, "Dropping a replica: {reason}");
            self.client.kill();
        }
    }
}
