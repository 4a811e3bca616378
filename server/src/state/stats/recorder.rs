//! Gathers what a core's commands do without a lock, to be published once a batch.

use std::time::Instant;

use super::counts::new_histogram;
use crate::base::Clock;
use crate::catalog::Row;
use crate::state::Stats;

/// Scripts can invent error codes; beyond this many, new ones are not counted by name.
const MAX_ERROR_CODES: usize = 128;
const MAX_UNPUBLISHED: usize = 1024;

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
    pub scripts_on_all_shards: u64,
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

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.samples.is_empty() && self.errors.is_empty()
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
        stats.traffic.scripts_on_all_shards += std::mem::take(&mut self.scripts_on_all_shards);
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
            stats.error_replies += u64::from(code.is_some());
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
