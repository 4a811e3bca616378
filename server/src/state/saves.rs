//! How saving and loading snapshots has gone.

use std::sync::atomic::{AtomicBool, Ordering};

use keyloom_shard::UnixMillis;
use parking_lot::Mutex;

use crate::state::Statistics;

pub struct Saves {
    is_loading: AtomicBool,
    pub status: Mutex<SaveStatus>,
    /// Held by the one snapshot that the shards can make at a time: for a file or for replicas.
    pub turn: Mutex<()>,
    /// Set while the append-only file cannot be written.
    file_error: Mutex<Option<String>>,
    has_file_error: AtomicBool,
}

#[derive(Default, Clone)]
pub struct SaveStatus {
    pub saving_since: Option<UnixMillis>,
    /// The save under way is to leave the previous file in place.
    pub is_cancelled: bool,
    /// The end of the last save that succeeded, and the count of changes when it began.
    pub saved_at: UnixMillis,
    pub saved_changes: u64,
    pub saves: u64,
    /// The start and the end of the last save, whatever came of it.
    pub last_attempt: Option<(UnixMillis, UnixMillis)>,
    pub last_error: Option<String>,
    pub file_bytes: u64,
    pub loaded_bytes: u64,
    pub loaded_keys: usize,
    pub expired_keys: u64,
}

impl SaveStatus {
    pub fn loaded_percent(&self) -> f64 {
        (100.0 * self.loaded_bytes as f64 / self.file_bytes.max(1) as f64).min(100.0)
    }

    pub fn unsaved_changes(&self, stats: &Statistics) -> u64 {
        stats.changes().saturating_sub(self.saved_changes)
    }
}

impl Saves {
    /// As in Redis, the start counts as a save.
    pub fn new(started_at: UnixMillis) -> Self {
        Self {
            is_loading: false.into(),
            turn: Mutex::default(),
            file_error: Mutex::default(),
            has_file_error: false.into(),
            status: Mutex::new(SaveStatus {
                saved_at: started_at,
                ..SaveStatus::default()
            }),
        }
    }

    #[inline]
    pub fn is_loading(&self) -> bool {
        self.is_loading.load(Ordering::Acquire)
    }

    pub fn set_loading(&self, is_loading: bool) {
        self.is_loading.store(is_loading, Ordering::Release);
    }

    #[inline]
    pub fn file_error(&self) -> Option<String> {
        let has_error = self.has_file_error.load(Ordering::Relaxed);
        has_error.then(|| self.file_error.lock().clone()).flatten()
    }

    pub fn set_file_error(&self, error: Option<String>) {
        self.has_file_error
            .store(error.is_some(), Ordering::Relaxed);
        *self.file_error.lock() = error;
    }

    /// INFO's persistence section.
    pub fn info_fields(&self, stats: &Statistics, now: UnixMillis) -> Vec<(&'static str, String)> {
        let (status, loading) = (self.status.lock().clone(), self.is_loading());
        let seconds = |span: Option<(UnixMillis, UnixMillis)>| {
            span.map_or(-1, |(start, end)| (end - start) / 1000)
        };
        let running = status.saving_since.map(|start| (start, now));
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
                status.unsaved_changes(stats).to_string(),
            ),
            (
                "rdb_bgsave_in_progress",
                u8::from(running.is_some()).to_string(),
            ),
            ("rdb_last_save_time", (status.saved_at / 1000).to_string()),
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
            ("async_loading", "0".into()),
        ]);
        fields
    }
}
