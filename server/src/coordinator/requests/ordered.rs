//! Keeps keyspace events in the order of their commands.
//!
//! Shards that ran a pipeline side by side would announce its events out of order. So while someone
//! listens, consecutive commands go as one job, which runs them on one core with all their keys in
//! hand, and announces the events before it lets go.

use keyloom_protocol::Words;
use keyloom_shard::Flags;

use super::RoundBuilder;
use crate::catalog::{Body, Row};
use crate::coordinator::connection::MOVED_BYTES;
use crate::coordinator::plan::JobKeys;
use crate::order::{Commands, Work};

/// The commands gathered so far. Their job already has its place among the round's replies.
pub struct Group {
    commands: Commands,
    needed: JobKeys,
    number: usize,
    #[cfg(test)]
    rank: usize,
}

impl RoundBuilder<'_> {
    /// Returns false, having taken nothing, if the command needs a job of its own.
    pub(super) fn add_to_group(&mut self, row: &'static Row, words: Words, len: usize) -> bool {
        let is_script = row.is(Flags::RUNS_SCRIPT);
        // Nothing looks at `maxmemory` between the commands of a job.
        let may_overshoot =
            (is_script || row.amplifies()) && self.state.memory.budget.is_limited(self.settings);
        if !(is_script || matches!(row.body, Body::Data(_)))
            || row.is(Flags::BLOCKING)
            || self.conn.session.caching.is_some()
            || may_overshoot
            || len >= MOVED_BYTES
        {
            return false;
        }
        let mut needed = self
            .group
            .as_mut()
            .map_or_else(JobKeys::default, |group| std::mem::take(&mut group.needed));
        let known = needed.keys.len();
        self.plan
            .add_needs(&mut needed, row, words, self.conn.session.db);
        let pinned = self.pin_script(row, words, &mut needed);
        let is_linked = needed.keys[known..]
            .iter()
            .any(|key| self.plan.links.includes(key.lock()));
        if needed.everything || is_linked {
            if let Some(group) = &mut self.group {
                needed.keys.truncate(known);
                group.needed = JobKeys {
                    everything: false,
                    ..needed
                };
            }
            return false;
        }
        let group = self.group.get_or_insert_with(|| Group {
            commands: Commands::default(),
            needed: JobKeys::default(),
            number: self.conn.round.add_job(),
            #[cfg(test)]
            rank: self.plan.rank,
        });
        group.needed = needed;
        group
            .commands
            .pinned
            .extend(pinned.map(|pinned| (group.commands.len(), pinned)));
        group.commands.push(row, words);
        true
    }

    pub(super) fn close_group(&mut self) {
        if let Some(group) = self.group.take() {
            #[cfg(test)]
            {
                self.plan.rank = group.rank;
            }
            let pauses = group.commands.flags.contains(Flags::PAUSES);
            self.plan_job(
                Work::Pipeline(group.commands),
                group.needed,
                pauses,
                group.number,
            );
        }
    }
}
