//! Closing the clients that hold the most, when they pass `maxmemory-clients` together or the
//! process is short of memory. What each holds is its *weight*: see `coordinator::weighing`.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU64};

use parking_lot::Mutex;

use super::Pressure;
use crate::config::Settings;
use crate::shared::Shared;

/// A client that holds no more than this is not why memory is short.
const BLAMELESS_BYTES: usize = 32 << 10;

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
        if weight > limit_bytes || (pressure > Pressure::None && weight > BLAMELESS_BYTES) {
            self.evict(limit_bytes, settings, shared);
        }
    }

    #[cold]
    fn evict(&self, limit_bytes: usize, settings: &Settings, shared: &Shared) {
        let Some(_choosing) = self.choosing.try_lock() else {
            return;
        };
        let mut short_bytes = shared.ledger.marks.map_or(0, |marks| {
            let mark = match shared.budget.can_evict(settings) {
                true => marks.top_bytes,
                false => marks.high_bytes,
            };
            shared.ledger.total_bytes().saturating_sub(mark)
        });
        if short_bytes == 0 && self.total_weight.load(Relaxed) <= limit_bytes as isize {
            return;
        }
        let clients = shared.all_clients();
        let weighed = clients.iter().map(|client| (client.weight(), client));
        let mut weighed: Vec<_> = weighed.filter(|&(weight, _)| weight > 0).collect();
        // Those that have been told to close come first, as they are about to make room.
        weighed.sort_by_key(|&(weight, client)| Reverse((client.is_killed(), weight)));
        let mut left_bytes: usize = weighed.iter().map(|(weight, _)| weight).sum();
        for (weight, client) in weighed {
            if !client.is_killed() {
                if left_bytes <= limit_bytes && (short_bytes == 0 || weight <= BLAMELESS_BYTES) {
                    break;
                }
                tracing::warn!(client = client.peer, bytes = weight, "Evicting a client");
                self.evicted.fetch_add(1, Relaxed);
                client.kill(shared);
            }
            (left_bytes, short_bytes) = (left_bytes - weight, short_bytes.saturating_sub(weight));
        }
    }
}
