//! Statistics. Each core gathers its own without a lock, and publishes them once a batch.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use keyloom_shard::{Census, Counters, DbIndex, Keyspace};

use crate::clock::Clock;
use crate::command_table::Row;

/// Scripts can invent error codes; beyond this many, new ones are not counted by name.
const MAX_ERROR_CODES: usize = 128;
const MAX_UNPUBLISHED: usize = 1024;

#[derive(Default, Clone)]
pub struct CommandStats {
    pub calls: u64,
    pub nanos: u64,
    pub rejected: u64,
    pub failed: u64,
    /// In nanoseconds.
    pub latency: Option<Histogram<u64>>,
}

impl CommandStats {
    pub fn add(&mut self, other: &Self) {
        self.calls += other.calls;
        self.nanos += other.nanos;
        self.rejected += other.rejected;
        self.failed += other.failed;
        if let Some(latency) = &other.latency {
            *self.latency.get_or_insert_with(new_histogram) += latency;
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

    fn command(&mut self, row: &Row) -> &mut CommandStats {
        if self.commands.len() <= row.id {
            self.commands.resize(row.id + 1, CommandStats::default());
        }
        &mut self.commands[row.id]
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    /// The command did not start.
    Rejected,
    Failed,
}

/// Calls of one command in a row.
struct Sample {
    row: &'static Row,
    calls: u32,
    /// Includes pieces that are not counted as calls.
    runs: u32,
    nanos: u64,
}

/// What has happened since the last [`Recorder::publish`].
#[derive(Default)]
pub struct Recorder {
    samples: Vec<Sample>,
    /// How many samples have their time.
    timed: usize,
    untimed_runs: u32,
    errors: Vec<(Option<&'static Row>, Failure, Option<String>)>,
}

impl Recorder {
    /// Notes that a command has just run `runs` times, of which `calls` count as calls. It is timed
    /// by the next [`Self::lap`].
    #[inline]
    pub fn ran(&mut self, row: &'static Row, calls: u32, runs: u32) {
        self.untimed_runs += runs;
        match self.samples[self.timed..].last_mut() {
            Some(sample) if sample.row == row => {
                sample.calls += calls;
                sample.runs += runs;
            }
            _ => self.samples.push(Sample {
                row,
                calls,
                runs,
                nanos: 0,
            }),
        }
    }

    /// Notes a command that takes no time worth measuring. Every other must have had its lap.
    pub fn ran_untimed(&mut self, row: &'static Row) {
        self.samples.push(Sample {
            row,
            calls: 1,
            runs: 1,
            nanos: 0,
        });
        self.timed = self.samples.len();
    }

    /// Shares the time since `start` evenly among the commands not yet timed, and restarts it.
    /// Returns that time, in nanoseconds.
    pub fn lap(&mut self, start: &mut Instant, clock: &Clock) -> u64 {
        if self.untimed_runs == 0 {
            return 0;
        }
        let now = clock.instant();
        let nanos = (now - std::mem::replace(start, now)).as_nanos() as u64;
        let each = nanos / u64::from(self.untimed_runs);
        for sample in &mut self.samples[self.timed..] {
            sample.nanos = each * u64::from(sample.runs);
        }
        (self.timed, self.untimed_runs) = (self.samples.len(), 0);
        nanos
    }

    /// Whether it is time to publish, although the job that it records goes on.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.samples.len() + self.errors.len() >= MAX_UNPUBLISHED
    }

    pub fn error(&mut self, row: Option<&'static Row>, failure: Failure, code: String) {
        self.errors.push((row, failure, Some(code)));
    }

    /// The last error is about to be recorded again, by the script that passes it on. It still
    /// counts against its own command.
    pub fn uncount_last_error(&mut self) {
        if let Some((_, _, code)) = self.errors.last_mut() {
            *code = None;
        }
    }

    pub fn publish(&mut self, stats: &mut Stats) {
        (self.timed, self.untimed_runs) = (0, 0);
        for sample in self.samples.drain(..) {
            let command = stats.command(sample.row);
            command.calls += u64::from(sample.calls);
            command.nanos += sample.nanos;
            if let Some(each) = sample.nanos.checked_div(sample.calls.into()) {
                let latency = command.latency.get_or_insert_with(new_histogram);
                latency.saturating_record_n(each, sample.calls.into());
            }
        }
        for (row, failure, code) in self.errors.drain(..) {
            stats.error_replies += 1;
            match row.map(|row| stats.command(row)) {
                Some(command) if failure == Failure::Rejected => command.rejected += 1,
                Some(command) => command.failed += 1,
                None => {}
            }
            if let Some(code) = code
                && (stats.errors.len() < MAX_ERROR_CODES || stats.errors.contains_key(&code))
            {
                *stats.errors.entry(code).or_default() += 1;
            }
        }
    }
}

fn new_histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, 60_000_000_000, 2).expect("the bounds are valid")
}
