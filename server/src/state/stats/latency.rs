//! The latency monitor: what has held a shard for `latency-monitor-threshold` or longer.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use keyloom_shard::UnixMillis;
use parking_lot::Mutex;

use crate::config::Settings;

const MAX_SAMPLES: usize = 160;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum LatencyEvent {
    Command,
    FastCommand,
    ExpireCycle,
    EvictionCycle,
    AofWrite,
    AofSyncAlways,
}

impl LatencyEvent {
    pub fn name(self) -> &'static str {
        match self {
            Self::Command => "command",
            Self::FastCommand => "fast-command",
            Self::ExpireCycle => "expire-cycle",
            Self::EvictionCycle => "eviction-cycle",
            Self::AofWrite => "aof-write",
            Self::AofSyncAlways => "aof-fsync-always",
        }
    }
}

/// The worst delay of one second.
#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub unix_seconds: i64,
    pub millis: u64,
}

#[derive(Clone, Default)]
pub struct LatencyHistory {
    /// The oldest first.
    pub samples: VecDeque<Sample>,
    /// Of every delay since the last reset, of which there is at least one.
    pub max_ms: u64,
    pub total_ms: u64,
    pub count: u64,
}

#[derive(Default)]
pub struct LatencyMonitor(Mutex<BTreeMap<LatencyEvent, LatencyHistory>>);

impl LatencyMonitor {
    pub fn note(&self, event: LatencyEvent, delay: Duration, now: UnixMillis, settings: &Settings) {
        if delay.as_nanos() < settings.latency_nanos().into() {
            return;
        }
        let (unix_seconds, millis) = (now / 1000, delay.as_millis() as u64);
        let mut events = self.0.lock();
        let history = events.entry(event).or_default();
        history.max_ms = history.max_ms.max(millis);
        history.total_ms += millis;
        history.count += 1;
        match history.samples.back_mut() {
            Some(last) if last.unix_seconds == unix_seconds => {
                last.millis = last.millis.max(millis)
            }
            _ => history.samples.push_back(Sample {
                unix_seconds,
                millis,
            }),
        }
        if history.samples.len() > MAX_SAMPLES {
            history.samples.pop_front();
        }
    }

    pub fn histories(&self) -> BTreeMap<LatencyEvent, LatencyHistory> {
        self.0.lock().clone()
    }

    /// Returns how many events had a history.
    pub fn forget(&self, is_chosen: impl Fn(LatencyEvent) -> bool) -> usize {
        self.0
            .lock()
            .extract_if(.., |&event, _| is_chosen(event))
            .count()
    }
}
