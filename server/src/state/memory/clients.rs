//! Closing the clients that hold the most, when they pass `maxmemory-clients` together or the
//! process is short of memory. The coordinator reports what each holds.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU64};

use parking_lot::Mutex;

use crate::base::{Account, Ledger, Pressure};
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
        // How far memory will be past each mark once keys have made way.
        let (ledger, yielded_bytes) = (budget.ledger, budget.bytes_to_evict(settings));
        let past_marks = |total_bytes: usize| {
            ledger.marks.map_or((0, 0), |marks| {
                let past_top = total_bytes.saturating_sub(marks.top_bytes);
                let past_high = total_bytes.saturating_sub(marks.high_bytes + yielded_bytes);
                (past_high.max(past_top), past_top)
            })
        };
        let (past_high, mut past_top) = past_marks(ledger.total_bytes());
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
        let unsent_bytes: usize = by_size.iter().map(|(usage, _)| usage.unsent_bytes).sum();
        if past_top > 0 {
            past_top = past_top.min(past_marks(certain_bytes(ledger, all_bytes + unsent_bytes)).1);
        }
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

/// What the process takes beyond doubt, if its clients answer for `client_bytes`.
///
/// The ledger's total can be more. A value that passes from a request through a command to a key is
/// in two or three accounts until each core has heard, and no client should be closed for that.
fn certain_bytes(ledger: &Ledger, client_bytes: usize) -> usize {
    let at_rest = ledger.sum([
        Account::Data,
        Account::Slack,
        Account::Scripts,
        Account::Tracking,
        Account::Snapshot,
    ]);
    let client_bytes = client_bytes.min(ledger.sum([Account::Clients]));
    match ledger.anonymous_bytes() {
        0 => usize::MAX,
        resident_bytes => resident_bytes.max(at_rest + client_bytes),
    }
}
