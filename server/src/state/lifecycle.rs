//! When the server started, whether its shards make progress, and how it stops.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use crossbeam_utils::CachePadded;
use keyloom_shard::{ShardId, UnixMillis};

use crate::base::{Error, Result, random_id};
use crate::config::{Settings, ShutdownOptions};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FinalSave {
    IfConfigured,
    Yes,
    No,
}

pub enum Stop {
    /// Unless it is forced, the server carries on if the save fails, and tells `refusal`.
    Orderly {
        save: FinalSave,
        force: bool,
        /// It does not wait for replicas to catch up.
        now: bool,
        /// A node that owns slots does not stop.
        safe: bool,
        /// Such a node first has a replica take them.
        failover: bool,
        refusal: Option<Sender<()>>,
    },
    /// With one line for the operator.
    Fatal(String),
}

impl Stop {
    pub fn by_signal(options: &ShutdownOptions) -> Self {
        Stop::Orderly {
            save: match options.saves() {
                None => FinalSave::IfConfigured,
                Some(true) => FinalSave::Yes,
                Some(false) => FinalSave::No,
            },
            force: options.has("force"),
            now: options.has("now"),
            safe: options.has("safe"),
            failover: options.has("failover"),
            refusal: None,
        }
    }
}

pub struct Lifecycle {
    pub started_at: UnixMillis,
    /// Differs from run to run.
    pub run_id: String,
    /// Turned off by DEBUG SET-ACTIVE-EXPIRE.
    pub expires_actively: AtomicBool,
    /// A stop waits for replicas, and can still be called off.
    pub awaits_replicas: AtomicBool,
    /// No more commands are to start.
    is_stopping: AtomicBool,
    stops: (Sender<Stop>, Receiver<Stop>),
    cores: Box<[CachePadded<Progress>]>,
}

struct Progress {
    /// When the shard was last seen free to work, or getting back what it had lent.
    seen_at: AtomicI64,
    /// The server is stopping, and the core's connections have had all their replies.
    is_quiet: AtomicBool,
}

impl Lifecycle {
    pub fn new(cores: usize, now: UnixMillis) -> Self {
        let progress = |_| {
            CachePadded::new(Progress {
                seen_at: now.into(),
                is_quiet: false.into(),
            })
        };
        Self {
            started_at: now,
            run_id: random_id(),
            expires_actively: true.into(),
            awaits_replicas: false.into(),
            is_stopping: false.into(),
            stops: crossbeam_channel::unbounded(),
            cores: (0..cores).map(progress).collect(),
        }
    }

    pub fn note_progress(&self, shard: ShardId, now: UnixMillis) {
        self.cores[shard.index()]
            .seen_at
            .store(now, Ordering::Relaxed);
    }

    pub fn is_stalled(&self, shard: ShardId, now: UnixMillis, settings: &Settings) -> bool {
        now - self.cores[shard.index()].seen_at.load(Ordering::Relaxed) > settings.stall_timeout_ms
    }

    pub fn ask(&self, stop: Stop) {
        let sent = self.stops.0.send(stop);
        sent.expect("the receiver lives as long as the sender");
    }

    pub fn abort_stop(&self) -> Result {
        let was_waiting = self.awaits_replicas.swap(false, Ordering::AcqRel);
        was_waiting.then_some(()).ok_or(Error::NoShutdown)
    }

    pub fn next_stop(&self, patience: Duration) -> Option<Stop> {
        self.stops.1.recv_timeout(patience).ok()
    }

    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Acquire)
    }

    pub fn set_stopping(&self, is_stopping: bool) {
        // A stop that was refused has left its answers behind.
        for core in &self.cores {
            core.is_quiet.store(false, Ordering::Release);
        }
        self.is_stopping.store(is_stopping, Ordering::Release);
    }

    pub fn set_quiet(&self, core: ShardId, is_quiet: bool) {
        self.cores[core.index()]
            .is_quiet
            .store(is_quiet, Ordering::Release);
    }

    pub fn is_quiet(&self) -> bool {
        self.cores
            .iter()
            .all(|core| core.is_quiet.load(Ordering::Acquire))
    }
}
