//! One core's statistics.

use std::collections::BTreeMap;
use std::time::Duration;

use hdrhistogram::Histogram;
use keyloom_shard::{Census, Counters, DbIndex, Keyspace};

use crate::catalog::Row;

#[derive(Default, Clone)]
pub struct CommandStats {
    pub calls: u64,
    pub nanos: u64,
    pub rejected: u64,
    pub failed: u64,
    /// In nanoseconds.
    pub latency: Option<Box<Histogram<u64>>>,
}

impl CommandStats {
    pub fn add(&mut self, other: &Self) {
        self.calls += other.calls;
        self.nanos += other.nanos;
        self.rejected += other.rejected;
        self.failed += other.failed;
        if let Some(latency) = &other.latency {
            **self.latency.get_or_insert_with(new_histogram) += &**latency;
        }
    }
}

/// One core's totals, and its shard's present size.
#[derive(Default)]
pub struct Stats {
    /// By `Row::id`.
    pub commands: Vec<CommandStats>,
    pub errors: BTreeMap<String, u64>,
    pub error_replies: u64,
    pub keyspace: Counters,
    pub traffic: Traffic,
    pub census: BTreeMap<DbIndex, Census>,
    pub blocked_clients: usize,
    /// Claims on this shard's keys, held or waiting.
    pub claims: usize,
}

#[derive(Default, Clone, Copy)]
pub struct Traffic {
    pub connections: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub messages: u64,
    pub wakes: u64,
    pub gate_passes: u64,
    pub gate_wait: Duration,
    /// Commands and jobs that found a key locked.
    pub lock_waits: u64,
    pub evicted_scripts: u64,
    /// Calls of scripts that might have used undeclared keys.
    pub scripts_on_all_shards: u64,
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.connections += other.connections;
        self.bytes_in += other.bytes_in;
        self.bytes_out += other.bytes_out;
        self.messages += other.messages;
        self.wakes += other.wakes;
        self.gate_passes += other.gate_passes;
        self.gate_wait += other.gate_wait;
        self.lock_waits += other.lock_waits;
        self.evicted_scripts += other.evicted_scripts;
        self.scripts_on_all_shards += other.scripts_on_all_shards;
    }
}

impl Stats {
    pub fn calls(&self) -> u64 {
        self.commands.iter().map(|command| command.calls).sum()
    }

    pub fn keys(&self) -> u64 {
        self.census.values().map(|db| db.keys as u64).sum()
    }

    pub fn used_bytes(&self) -> u64 {
        self.census.values().map(|db| db.used_bytes as u64).sum()
    }

    /// Zeroes the totals, except that of changes, which decides when to save.
    pub fn reset(&mut self) {
        self.commands.clear();
        self.errors.clear();
        self.error_replies = 0;
        self.traffic = Traffic::default();
        self.keyspace = Counters {
            changes: self.keyspace.changes,
            ..Counters::default()
        };
    }

    pub fn take_census(&mut self, keyspace: &mut Keyspace) {
        keyspace.take_changed(|index, census| _ = self.census.insert(index, census));
    }

    pub(super) fn command(&mut self, row: &Row) -> &mut CommandStats {
        if self.commands.len() <= row.id {
            self.commands.resize(row.id + 1, CommandStats::default());
        }
        &mut self.commands[row.id]
    }
}

/// Each core has one for each command. Buckets that are 6% wide take 4 KB; at 1% they would take 30.
pub(super) fn new_histogram() -> Box<Histogram<u64>> {
    Box::new(Histogram::new_with_bounds(1, 60_000_000_000, 1).expect("the bounds are valid"))
}
