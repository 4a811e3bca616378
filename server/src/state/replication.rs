//! How replication stands, at either end, and what it has the server refuse.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use keyloom_shard::UnixMillis;
use parking_lot::Mutex;

use crate::base::{Bell, Error, Permit, Result};
use crate::config::{HostPort, Settings};

#[derive(Default)]
pub struct Replication {
    pub link: Mutex<LinkStatus>,
    pub failover: Mutex<Option<Failover>>,
    /// Held while a part of the primary's stream is applied. Whoever else holds it finds the data
    /// at exactly the backlog's offset.
    pub applying: Mutex<()>,
    /// Rises with each change of role or of primary. A link from before it applies nothing more.
    pub epoch: AtomicU64,
    /// Keeps writes waiting until the server has caught up with the epoch, which rises under this lock.
    pub change: Mutex<Option<Permit>>,
    pub is_link_up: AtomicBool,
    /// The replicas that `min-replicas-to-write` counts.
    pub good_replicas: AtomicUsize,
    pub counts: Counts,
    /// Has the replication thread look at once.
    bell: Bell,
}

#[derive(Default)]
pub struct Counts {
    pub full_syncs: AtomicU64,
    pub partial_syncs: AtomicU64,
    pub refused_partial_syncs: AtomicU64,
    pub bytes_in: AtomicU64,
    pub bytes_out: AtomicU64,
}

impl Counts {
    /// As INFO names them.
    pub fn by_name(&self) -> [(&'static str, &AtomicU64); 5] {
        [
            ("sync_full", &self.full_syncs),
            ("sync_partial_ok", &self.partial_syncs),
            ("sync_partial_err", &self.refused_partial_syncs),
            ("total_net_repl_input_bytes", &self.bytes_in),
            ("total_net_repl_output_bytes", &self.bytes_out),
        ]
    }
}

#[derive(Default, Clone, Copy, PartialEq, Eq)]
pub enum LinkStage {
    #[default]
    Idle,
    Connecting,
    Handshake,
    Syncing,
    Up,
}

/// The link to this server's primary.
#[derive(Default, Clone)]
pub struct LinkStatus {
    pub stage: LinkStage,
    pub heard_at: UnixMillis,
    /// `None` if it has never been up.
    pub down_since: Option<UnixMillis>,
    /// When its data last followed a primary, be that before a restart.
    pub followed_until: Option<UnixMillis>,
    /// Of the snapshot that is coming in.
    pub snapshot_bytes: u64,
    pub last_error: String,
    /// Since the start, it has been a primary or in sync with one.
    pub has_had_current_data: bool,
    /// REPLICAOF has named this primary since the last sync, so its data is wanted, whatever it is.
    pub is_ordered: bool,
}

/// FAILOVER, while it is under way.
pub struct Failover {
    pub target: Option<HostPort>,
    pub deadline: Option<UnixMillis>,
    pub is_forced: bool,
    pub stage: FailoverStage,
    /// No write runs until it is over.
    pub _hold: Permit,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FailoverStage {
    Asked,
    CatchingUp,
    /// The target has been chosen, and is being told to take over.
    HandingOver,
}

impl Replication {
    pub fn ring(&self) {
        self.bell.ring();
    }

    pub fn wait_for_ring(&self, patience: std::time::Duration) {
        self.bell.wait_at_most(patience);
    }

    pub fn refuse_if_stale(&self, settings: &Settings) -> Result {
        let replication = &settings.replication;
        let is_stale = replication.primary.is_some()
            && !replication.serves_stale_data
            && !self.is_link_up.load(Relaxed);
        (!is_stale).then_some(()).ok_or(Error::PrimaryDown)
    }

    pub fn refuse_writes(&self, settings: &Settings) -> Result {
        let replication = &settings.replication;
        match replication.primary {
            Some(_) if replication.is_read_only => Err(Error::ReadOnlyReplica),
            None if replication.max_lag_seconds > 0
                && self.good_replicas.load(Relaxed) < replication.min_replicas =>
            {
                Err(Error::NoReplicas)
            }
            _ => Ok(()),
        }
    }
}
