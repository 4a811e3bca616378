//! Figures that take watching over time: rates, and the peak of memory.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use keyloom_shard::UnixMillis;
use parking_lot::Mutex;

use crate::base::process;

/// At ten a second, rates are over the last second and a half.
const KEPT: usize = 16;

/// Commands, clients' bytes in and out, and the same for replication.
type Counts = [u64; 5];

#[derive(Default)]
pub struct Samples {
    recent: Mutex<VecDeque<(UnixMillis, Counts)>>,
    peak_bytes: AtomicU64,
    startup_bytes: AtomicU64,
}

impl Samples {
    pub(super) fn add(&self, now: UnixMillis, counts: Counts) {
        let mut recent = self.recent.lock();
        recent.push_front((now, counts));
        recent.truncate(KEPT);
    }

    pub fn per_second(&self) -> Counts {
        let recent = self.recent.lock();
        match (recent.back(), recent.front()) {
            (Some((start, first)), Some((end, last))) if start < end => std::array::from_fn(|at| {
                last[at].saturating_sub(first[at]) * 1000 / start.abs_diff(*end)
            }),
            _ => Counts::default(),
        }
    }

    pub(super) fn peak_with(&self, used_bytes: u64) -> u64 {
        self.peak_bytes
            .fetch_max(used_bytes, Relaxed)
            .max(used_bytes)
    }

    /// Call it once the cores run, before there is any data.
    pub fn note_startup(&self) {
        self.startup_bytes.store(process::resident_bytes(), Relaxed);
    }

    pub fn startup_bytes(&self) -> u64 {
        self.startup_bytes.load(Relaxed)
    }

    pub fn reset(&self) {
        self.recent.lock().clear();
        self.peak_bytes.store(0, Relaxed);
    }
}
