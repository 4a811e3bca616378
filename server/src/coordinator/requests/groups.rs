//! Sends consecutive commands of a connection as one job, which runs them on one core.
//!
//! Shards that ran a pipeline side by side would announce its keyspace events out of order, where
//! a job announces them before it lets go of its keys. And scripts that could not run side by side
//! anyway share the cost of one job.

use std::mem::take;

use keyloom_protocol::Words;
use keyloom_shard::{DbKey, Flags};

use super::{Disposition, Pace, RoundBuilder};
use crate::catalog::{Body, Row};
use crate::coordinator::connection::MOVED_BYTES;
use crate::coordinator::plan::JobKeys;
use crate::order::{Commands, Work};

/// The commands gathered so far. Their job already has its place among the round's replies.
pub struct Group {
    commands: Commands,
    needed: JobKeys,
    number: usize,
    rank: u32,
}

/// A script that turns out long holds up the keys of those that follow it in its group. So they are
/// few, and each has been brief before.
const MAX_SCRIPTS: usize = 32;

impl RoundBuilder<'_> {
    /// `None`, with nothing taken, if the command is to go by itself.
    #[inline]
    pub(super) fn try_group(
        &mut self,
        row: &'static Row,
        words: Words,
        len: usize,
    ) -> Option<Disposition> {
        let is_ordered = self.pace == Pace::Ordered;
        let has_company = self.group.is_some() || self.unparsed_bytes > len;
        if (is_ordered || (row.is(Flags::RUNS_SCRIPT) && has_company))
            && self.may_group(row, len)
            && let Some(disposition) = self.add_to_group(row, words)
        {
            return Some(disposition);
        }
        self.group.as_ref()?;
        self.close_group();
        is_ordered.then_some(Disposition::NextRound)
    }

    fn may_group(&self, row: &Row, len: usize) -> bool {
        let is_script = row.is(Flags::RUNS_SCRIPT);
        // Nothing looks at `maxmemory` between the commands of a job.
        let may_overshoot =
            (is_script || row.amplifies()) && self.state.memory.budget.is_limited(self.settings);
        (is_script || matches!(row.body, Body::Data(_)))
            && !row.is(Flags::BLOCKING)
            && !may_overshoot
            && self.transit.is_none()
            && len < MOVED_BYTES
            && self.pace != Pace::OneAtATime
            && self.conn.transaction.is_none()
            && self.conn.session.caching.is_none()
    }

    fn add_to_group(&mut self, row: &'static Row, words: Words) -> Option<Disposition> {
        let mut needed = self
            .group
            .as_mut()
            .map_or_else(JobKeys::default, |group| take(&mut group.needed));
        let (known, had_everything) = (needed.keys.len(), take(&mut needed.everything));
        let pinned = self.pin_script(row, words, &mut needed);
        let runs_alone = self.pace == Pace::Ordered || self.settings.shards == 1;
        if runs_alone && !needed.everything {
            self.plan
                .add_needs(&mut needed, row, words, self.conn.session.db);
        }
        let is_linked = |key: &DbKey| self.plan.links.includes(key.lock());
        let joins = (runs_alone || needed.everything)
            && (self.group.is_none() || needed.everything == had_everything)
            && !needed.keys[known..].iter().any(is_linked)
            && pinned
                .as_ref()
                .is_none_or(|it| it.is_brief() && !it.ends_round());
        let must_wait =
            joins && needed.everything && self.group.is_none() && !self.may_take_shards();
        if !joins || must_wait {
            if let Some(group) = &mut self.group {
                needed.keys.truncate(known);
                group.needed = JobKeys {
                    everything: had_everything,
                    ..needed
                };
            }
            return must_wait.then_some(Disposition::NextRound);
        }
        let group = self.group.get_or_insert_with(|| Group {
            commands: Commands::default(),
            needed: JobKeys::default(),
            number: self.conn.round.add_job(),
            rank: self.plan.rank,
        });
        group.needed = needed;
        group
            .commands
            .pinned
            .extend(pinned.map(|pinned| (group.commands.len(), pinned)));
        group.commands.push(row, words);
        let is_full = group.commands.pinned.len() == MAX_SCRIPTS;
        Some(if is_full {
            Disposition::Taken
        } else {
            Disposition::Grouped
        })
    }

    #[inline]
    pub(super) fn close_group(&mut self) {
        if let Some(group) = self.group.take() {
            let next_rank = std::mem::replace(&mut self.plan.rank, group.rank);
            self.plan_job(
                Work::Pipeline(group.commands),
                group.needed,
                true,
                group.number,
                None,
            );
            self.plan.rank = next_rank;
        }
    }
}
