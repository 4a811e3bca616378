//! The statistics of all cores.
//!
//! - `counts`, `recorder`: one core's totals, and gathering them.
//! - `samples`: rates, and the peak of memory.
//! - `command_log`, `latency`: single commands that stood out, and delays over time.

mod command_log;
mod counts;
mod latency;
mod recorder;
mod samples;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use keyloom_shard::{Census, DbIndex, Flags, ShardId, UnixMillis};
use parking_lot::{Mutex, MutexGuard};

use command_log::CommandLogs;
pub use command_log::{CommandLog, Finished, Sizes, request_bytes};
pub use counts::{CommandStats, Stats, Traffic};
use latency::LatencyMonitor;
pub use latency::{LatencyEvent, LatencyHistory};
pub use recorder::{Failure, Recorder};
use samples::Samples;

use super::replication;
use crate::catalog::{CommandTable, Row};
use crate::config::Settings;

pub struct Statistics {
    cores: Box<[CachePadded<Mutex<Stats>>]>,
    pub logs: CachePadded<CommandLogs>,
    pub latency: CachePadded<LatencyMonitor>,
    pub samples: CachePadded<Samples>,
}

impl Statistics {
    pub fn new(cores: usize) -> Self {
        Self {
            cores: (0..cores).map(|_| CachePadded::default()).collect(),
            logs: CachePadded::default(),
            latency: CachePadded::default(),
            samples: CachePadded::default(),
        }
    }

    #[inline]
    pub fn of(&self, core: ShardId) -> MutexGuard<'_, Stats> {
        self.cores[core.index()].lock()
    }

    /// For a command that has run for [`Settings::slow_nanos`] or longer.
    #[cold]
    pub fn note_slow(&self, command: Finished, nanos: u64, settings: &Settings) {
        let event = match command.row.is(Flags::FAST) {
            true => LatencyEvent::FastCommand,
            false => LatencyEvent::Command,
        };
        self.latency
            .note(event, Duration::from_nanos(nanos), command.now, settings);
        self.logs.note_time(command, nanos, settings);
    }

    pub fn sum(&self, of: impl Fn(&Stats) -> u64) -> u64 {
        self.cores.iter().map(|core| of(&core.lock())).sum()
    }

    pub fn changes(&self) -> u64 {
        self.sum(|stats| stats.keyspace.changes)
    }

    /// The bytes in use, and the most that have been seen in use.
    pub fn memory(&self) -> (u64, u64) {
        let used = self.sum(Stats::used_bytes);
        (used, self.samples.peak_with(used))
    }

    pub fn take_sample(&self, now: UnixMillis, replication: &replication::Counts) {
        self.memory();
        let counts = [
            self.sum(Stats::calls),
            self.sum(|stats| stats.traffic.bytes_in),
            self.sum(|stats| stats.traffic.bytes_out),
            replication.bytes_in.load(Relaxed),
            replication.bytes_out.load(Relaxed),
        ];
        self.samples.add(now, counts);
    }

    pub fn reset(&self) {
        self.cores.iter().for_each(|core| core.lock().reset());
        self.samples.reset();
    }

    /// The commands that have been used, by name.
    pub fn commands(
        &self,
        table: &CommandTable,
    ) -> impl Iterator<Item = (&'static Row, CommandStats)> {
        table.rows.iter().rev().filter_map(|&row| {
            let mut total = CommandStats::default();
            for core in &self.cores {
                if let Some(part) = core.lock().commands.get(row.id) {
                    total.add(part);
                }
            }
            (total.calls + total.rejected + total.failed > 0).then_some((row, total))
        })
    }

    /// By code.
    pub fn errors(&self) -> BTreeMap<String, u64> {
        let mut counts = BTreeMap::new();
        for core in &self.cores {
            for (code, count) in &core.lock().errors {
                *counts.entry(code.clone()).or_default() += count;
            }
        }
        counts
    }

    /// The databases that have keys, with their numbers.
    pub fn databases(&self) -> impl Iterator<Item = (DbIndex, Census)> + use<> {
        let mut dbs = BTreeMap::<_, Census>::new();
        for core in &self.cores {
            for (&index, &part) in &core.lock().census {
                *dbs.entry(index).or_default() += part;
            }
        }
        dbs.into_iter().filter(|(_, db)| db.keys > 0)
    }
}
