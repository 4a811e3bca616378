//! Snapshots: saving without a fork, and loading at start.
//!
//! - `commands`: SAVE, BGSAVE, LASTSAVE and SHUTDOWN.
//! - `save`: the thread that starts a snapshot, and writes what the shards feed it.
//! - `file`: the file being written.
//! - `restore`, `load`: bringing a file into the running server, and reading it on all cores.

mod commands;
mod file;
#[cfg(test)]
mod fuzz;
mod load;
mod restore;
mod save;

use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_channel::Sender;
use keyloom_shard::{Keyspace, UnixMillis};
use parking_lot::Mutex;

use crate::batch::Batch;
use crate::message::ToEngine;
use crate::shared::Shared;
pub use commands::commands;
pub use restore::restore;
#[cfg(test)]
pub use save::place;
pub use save::{Feed, Parcel, abandon_save, save_and_wait, save_if_due};

pub type LibrarySources = Vec<Box<[u8]>>;

/// Work on a whole shard that takes its place in the order without a client.
pub enum Errand {
    /// One shard also reports the function libraries. A transaction that changes them holds every
    /// shard, so none is then half done.
    BeginSave(Feed, Option<Sender<LibrarySources>>),
    Adopt(Box<Keyspace>),
}

/// Gives the errands, one for each shard, a single point in the order.
fn send_errands(shared: &Shared, errands: impl IntoIterator<Item = Errand>) {
    let mut places: Vec<_> = shared.router.shards().map(|shard| (shard, 0)).collect();
    let now = shared.gate.pass(&mut places, &shared.clock).now;
    for ((shard, place), errand) in places.into_iter().zip(errands) {
        let mut batch = Box::<Batch>::default();
        (batch.shard, batch.place, batch.now, batch.errand) = (shard, place, now, Some(errand));
        shared
            .core(shard)
            .mailbox
            .send(ToEngine::Batch(batch).into());
    }
}

#[derive(Default)]
pub struct Snapshots {
    loading: AtomicBool,
    status: Mutex<Status>,
}

#[derive(Default, Clone)]
struct Status {
    saving_since: Option<UnixMillis>,
    /// The end of the last save that succeeded, and the count of changes when it began.
    saved_at: Option<UnixMillis>,
    saved_changes: u64,
    saves: u64,
    /// The start and the end of the last save, whatever came of it.
    last_attempt: Option<(UnixMillis, UnixMillis)>,
    last_error: Option<String>,
    file_bytes: u64,
    loaded_bytes: u64,
    loaded_keys: usize,
    expired_keys: u64,
}

impl Snapshots {
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.loading.load(Ordering::Acquire)
    }
}

fn changes(shared: &Shared) -> u64 {
    shared
        .cores
        .iter()
        .map(|core| core.stats.lock().keyspace.changes)
        .sum()
}

impl Status {
    fn of(shared: &Shared) -> Self {
        shared.snapshots.status.lock().clone()
    }

    /// As in Redis, the start counts as a save.
    fn last_save(&self, shared: &Shared) -> UnixMillis {
        self.saved_at.unwrap_or(shared.started_at)
    }

    fn loaded_percent(&self) -> f64 {
        (100.0 * self.loaded_bytes as f64 / self.file_bytes.max(1) as f64).min(100.0)
    }

    fn unsaved_changes(&self, shared: &Shared) -> u64 {
        changes(shared).saturating_sub(self.saved_changes)
    }
}

/// INFO's persistence section.
pub fn info_fields(shared: &Shared) -> Vec<(&'static str, String)> {
    let (status, loading) = (Status::of(shared), shared.snapshots.is_loading());
    let seconds = |span: Option<(UnixMillis, UnixMillis)>| {
        span.map_or(-1, |(start, end)| (end - start) / 1000)
    };
    let running = status.saving_since.map(|start| (start, shared.clock.now()));
    let mut fields = vec![("loading", u8::from(loading).to_string())];
    if loading {
        fields.extend([
            ("loading_total_bytes", status.file_bytes.to_string()),
            ("loading_loaded_bytes", status.loaded_bytes.to_string()),
            (
                "loading_loaded_perc",
                format!("{:.2}", status.loaded_percent()),
            ),
        ]);
    }
    fields.extend([
        (
            "rdb_changes_since_last_save",
            status.unsaved_changes(shared).to_string(),
        ),
        (
            "rdb_bgsave_in_progress",
            u8::from(running.is_some()).to_string(),
        ),
        (
            "rdb_last_save_time",
            (status.last_save(shared) / 1000).to_string(),
        ),
        (
            "rdb_last_bgsave_status",
            status.last_error.as_ref().map_or("ok", |_| "err").into(),
        ),
        (
            "rdb_last_bgsave_error",
            status.last_error.clone().unwrap_or_default(),
        ),
        (
            "rdb_last_bgsave_time_sec",
            seconds(status.last_attempt).to_string(),
        ),
        ("rdb_current_bgsave_time_sec", seconds(running).to_string()),
        ("rdb_saves", status.saves.to_string()),
        ("rdb_last_load_keys_loaded", status.loaded_keys.to_string()),
        (
            "rdb_last_load_keys_expired",
            status.expired_keys.to_string(),
        ),
        ("aof_enabled", "0".into()),
        ("aof_rewrite_in_progress", "0".into()),
    ]);
    fields
}
