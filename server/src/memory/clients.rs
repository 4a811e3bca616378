//! Closing the clients that hold the most, when they pass `maxmemory-clients` together or the
//! process is short of memory. What each holds is its *weight*: see `coordinator::weighing`.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU64};

use parking_lot::Mutex;

use super::Pressure;
use crate::client::Client;
use crate::config::Settings;
use crate::shared::Shared;

/// What a client answers for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Weight {
    pub bytes: usize,
    /// Many replies that it has not yet had the time to read.
    pub unsent_bytes: usize,
    /// It is not about to let go of them: it is silent, or does not keep up with its replies.
    pub is_stuck: bool,
}

/// A client that holds no more than this is not why memory is short: if it is stuck, and if not.
const BLAMELESS_BYTES: usize = 16 << 10;
const BLAMELESS_ACTIVE_BYTES: usize = 1 << 20;

/// This far past the top mark, any client that holds anything may go.
const DESPERATE_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct ClientEviction {
    total_weight: AtomicIsize,
    pub evicted: AtomicU64,
    /// One core chooses at a time.
    choosing: Mutex<()>,
}

impl ClientEviction {
    pub fn add_weight(&self, change: isize) {
        self.total_weight.fetch_add(change, Relaxed);
    }

    /// Closes clients until the rest fit.
    #[inline]
    pub fn enforce(&self, pressure: Pressure, settings: &Settings, shared: &Shared) {
        let limit_bytes = settings.max_client_bytes();
        if limit_bytes == 0 {
            return;
        }
        let weight = self.total_weight.load(Relaxed).max(0) as usize;
        if weight > limit_bytes
            || pressure == Pressure::Top
            || (pressure == Pressure::High && weight > BLAMELESS_BYTES)
        {
            self.evict(limit_bytes, settings, shared);
        }
    }

    #[cold]
    fn evict(&self, limit_bytes: usize, settings: &Settings, shared: &Shared) {
        let Some(_choosing) = self.choosing.try_lock() else {
            return;
        };
        // How far the ledger will be past each mark once keys have made way.
        let total_bytes = shared.ledger.total_bytes();
        let lasting_bytes = total_bytes.saturating_sub(shared.budget.bytes_to_evict(settings));
        let (past_high, past_top) = shared.ledger.marks.map_or((0, 0), |marks| {
            let past_top = total_bytes.saturating_sub(marks.top_bytes);
            (
                lasting_bytes.saturating_sub(marks.high_bytes).max(past_top),
                past_top,
            )
        });
        if past_high == 0 && self.total_weight.load(Relaxed) <= limit_bytes as isize {
            return;
        }
        let clients = shared.all_clients();
        let weighed = clients.iter().map(|client| (client.weight(), client));
        let mut weighed: Vec<_> = weighed
            .filter(|(weight, _)| weight.bytes + weight.unsent_bytes > 0)
            .collect();
        // Those that have been told to close come first, as they are about to make room.
        weighed.sort_by_key(|(weight, client)| Reverse((client.is_killed(), weight.bytes)));
        let all_bytes: usize = weighed.iter().map(|(weight, _)| weight.bytes).sum();
        let mut freed_bytes = 0;
        for &(
            Weight {
                bytes, is_stuck, ..
            },
            client,
        ) in weighed.iter().filter(|(weight, _)| weight.bytes > 0)
        {
            let must_go = all_bytes - freed_bytes > limit_bytes
                || (is_stuck && bytes > BLAMELESS_BYTES && freed_bytes < past_high)
                || ((is_stuck || bytes > BLAMELESS_ACTIVE_BYTES) && freed_bytes < past_top);
            if must_go && !client.is_killed() {
                self.close(client, bytes, shared);
            }
            freed_bytes += if client.is_killed() { bytes } else { 0 };
        }
        weighed.sort_by_key(|(weight, client)| {
            Reverse((client.is_killed(), weight.bytes + weight.unsent_bytes))
        });
        let mut excess_bytes = past_top.saturating_sub(DESPERATE_BYTES);
        for (weight, client) in weighed {
            let bytes = weight.bytes + weight.unsent_bytes;
            if excess_bytes > 0 && !client.is_killed() {
                self.close(client, bytes, shared);
            }
            excess_bytes = excess_bytes.saturating_sub(bytes);
        }
    }

    pub fn close(&self, client: &Client, bytes: usize, shared: &Shared) {
        tracing::warn!(client = client.peer, bytes, "Evicting a client");
        self.evicted.fetch_add(1, Relaxed);
        client.kill(shared);
    }
}
