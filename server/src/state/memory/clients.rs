//! Closing the clients that hold the most, when they pass `maxmemory-clients` together or the
//! process is short of memory. The coordinator reports what each holds.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU64};

use parking_lot::Mutex;

use crate::base::Pressure;
use crate::config::Settings;
use crate::state::{Budget, Client, Clients};

/// What a client answers for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ClientUsage {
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
    total_bytes: AtomicIsize,
    pub evicted: AtomicU64,
    /// One core chooses at a time.
    choosing: Mutex<()>,
}

impl ClientEviction {
    pub fn add_usage(&self, change: isize) {
        self.total_bytes.fetch_add(change, Relaxed);
    }

    /// Closes clients until the rest fit.
    #[inline]
    pub fn enforce(
        &self,
        pressure: Pressure,
        settings: &Settings,
        budget: &Budget,
        clients: &Clients,
    ) {
        let limit_bytes = settings.max_client_bytes();
        if limit_bytes == 0 {
            return;
        }
        let usage = self.total_bytes.load(Relaxed).max(0) as usize;
        if usage > limit_bytes
            || pressure == Pressure::Top
            || (pressure == Pressure::High && usage > BLAMELESS_BYTES)
        {
            self.evict(limit_bytes, settings, budget, clients);
        }
    }

    #[cold]
    fn evict(&self, limit_bytes: usize, settings: &Settings, budget: &Budget, clients: &Clients) {
        let Some(_choosing) = self.choosing.try_lock() else {
            return;
        };
        // How far the ledger will be past each mark once keys have made way.
        let total_bytes = budget.ledger.total_bytes();
        let yielded_bytes = budget.bytes_to_evict(settings);
        let lasting_bytes = total_bytes.saturating_sub(yielded_bytes);
        let (past_high, past_top) = budget.ledger.marks.map_or((0, 0), |marks| {
            let past_top = total_bytes.saturating_sub(marks.top_bytes);
            (
                lasting_bytes.saturating_sub(marks.high_bytes).max(past_top),
                past_top,
            )
        });
        if past_high == 0 && self.total_bytes.load(Relaxed) <= limit_bytes as isize {
            return;
        }
        let clients = clients.all();
        let by_size = clients.iter().map(|client| (client.usage(), client));
        let mut by_size: Vec<_> = by_size
            .filter(|(usage, _)| usage.bytes + usage.unsent_bytes > 0)
            .collect();
        // Those that have been told to close come first, as they are about to make room.
        by_size.sort_by_key(|(usage, client)| Reverse((client.is_killed(), usage.bytes)));
        let all_bytes: usize = by_size.iter().map(|(usage, _)| usage.bytes).sum();
        let mut freed_bytes = 0;
        for &(
            ClientUsage {
                bytes, is_stuck, ..
            },
            client,
        ) in by_size.iter().filter(|(usage, _)| usage.bytes > 0)
        {
            let must_go = all_bytes - freed_bytes > limit_bytes
                || (is_stuck && bytes > BLAMELESS_BYTES && freed_bytes < past_high)
                || (is_stuck && freed_bytes < past_top)
                || (bytes > BLAMELESS_ACTIVE_BYTES && freed_bytes + yielded_bytes < past_top);
            if must_go && !client.is_killed() {
                self.close(client, bytes);
            }
            freed_bytes += if client.is_killed() { bytes } else { 0 };
        }
        by_size.sort_by_key(|(usage, client)| {
            Reverse((client.is_killed(), usage.bytes + usage.unsent_bytes))
        });
        let mut excess_bytes = past_top.saturating_sub(DESPERATE_BYTES);
        for (usage, client) in by_size {
            let bytes = usage.bytes + usage.unsent_bytes;
            if excess_bytes > 0 && !client.is_killed() {
                self.close(client, bytes);
            }
            excess_bytes = excess_bytes.saturating_sub(bytes);
        }
    }

    pub fn close(&self, client: &Client, bytes: usize) {
        tracing::warn!(client = client.peer, bytes, "Evicting a client");
        self.evicted.fetch_add(1, Relaxed);
        client.kill();
    }
}
