//! The commands that steer a connection: MULTI, EXEC, DISCARD, WATCH, UNWATCH, RESET and QUIT.

use std::collections::BTreeSet;

use keyloom_protocol::{Words, parse_integer};
use keyloom_shard::{DbIndex, Flags};

use super::{Disposition, Pace, RoundBuilder};
use crate::base::{Error, Result};
use crate::catalog::{Body, Control, Row};
use crate::coordinator::connection::Phase;
use crate::coordinator::plan::{JobKeys, MAX_COPIED_BYTES, MAX_LENT_KEYS};
use crate::coordinator::transaction::Transaction;
use crate::engine::admit_writes;
use crate::engine::redirection::route;
use crate::order::{Commands, Queued, Work};
use crate::state::Failure;

impl RoundBuilder<'_> {
    pub(super) fn control(
        &mut self,
        control: Control,
        row: &'static Row,
        words: Words,
    ) -> Disposition {
        if control == Control::Reset && self.conn.round.is_pending() {
            return Disposition::NextRound;
        }
        let disposition = match control {
            Control::Multi => {
                self.conn.transaction = Some(Transaction::default());
                self.ok()
            }
            Control::Exec => self.exec(),
            Control::Discard if self.conn.transaction.is_none() => {
                Err(Error::WithoutMulti("DISCARD"))
            }
            Control::Discard | Control::Unwatch => {
                self.conn.discard();
                self.ok()
            }
            Control::Watch => Ok(self.watch(row, words)),
            Control::Reset if self.conn.session.replica().is_some() => Err(Error::ResetOfLink),
            Control::Reset => {
                self.conn.discard();
                self.conn.session.reset(self.state);
                self.reply(|reply| reply.simple("RESET"));
                Ok(self.review_access())
            }
            Control::Quit => {
                self.conn.phase = Phase::Closing;
                self.conn.session.client.set_closing();
                self.ok().map(|_| Disposition::TakenLast)
            }
        };
        self.runner.recorder.ran_untimed(row);
        disposition.unwrap_or_else(|error| {
            let code = self.reply(|reply| error.write(reply));
            self.runner.recorder.error(Some(row), Failure::Failed, code);
            Disposition::Taken
        })
    }

    fn ok(&mut self) -> Result<Disposition> {
        self.reply(|reply| reply.ok());
        Ok(Disposition::Taken)
    }

    fn watch(&mut self, row: &'static Row, words: Words) -> Disposition {
        let mut needed = JobKeys::default();
        self.plan
            .add_needs(&mut needed, row, words, self.conn.session.db);
        let watched = self.conn.watched.get_or_insert_default();
        needed.keys.iter().for_each(|key| watched.add(key));
        let work = Work::Watch(Queued::new(row, words.to_request()), watched.watch.clone());
        self.add_job(
            work,
            JobKeys {
                writes: false,
                ..needed
            },
            false,
        );
        Disposition::Taken
    }

    fn exec(&mut self) -> Result<Disposition> {
        let transaction = self.conn.transaction.take();
        let Transaction {
            mut commands,
            doomed,
        } = transaction.ok_or(Error::WithoutMulti("EXEC"))?;
        if doomed {
            self.conn.unwatch();
            return Err(Error::ExecAbort);
        }
        self.conn.round.flags |= commands.flags;
        if let Some(map) = self
            .settings
            .cluster
            .map
            .as_ref()
            .filter(|_| !self.conn.session.replays())
        {
            let routed = route(commands.iter(), &self.conn.session, map, self.settings);
            self.transit = routed.inspect_err(|_| self.conn.unwatch())?;
        }
        if let Err(error) = self.admit_again(&commands) {
            self.conn.unwatch();
            return Err(Error::ExecRefused(error.to_string()));
        }
        if self.conn.watched.is_none()
            && self.transit.is_none()
            && self.pace == Pace::Pipelined
            && self.exec_in_one_hop(&commands)
        {
            return Ok(Disposition::Taken);
        }
        let mut needed = self.needs_of(&mut commands);
        if !self.may_start(&mut needed, commands.flags) {
            self.conn.transaction = Some(Transaction { commands, doomed });
            return Ok(Disposition::NextRound);
        }
        let watch = self
            .conn
            .watched
            .take()
            .map(|watched| (watched.watch, Vec::from_iter(watched.keys)));
        if let Some((_, keys)) = &watch {
            self.conn.finished_observing.extend_from_slice(keys);
        }
        let pauses = commands.flags.contains(Flags::PAUSES);
        let may_change_session = commands
            .iter()
            .any(|(row, _)| matches!(row.body, Body::Server(_)));
        self.conn.round.request_bytes += commands.held_bytes();
        self.add_job(Work::Transaction { commands, watch }, needed, pauses);
        self.conn.round.adopts_session = may_change_session;
        Ok(if may_change_session {
            Disposition::TakenLast
        } else {
            Disposition::Taken
        })
    }

    /// The server's role or its disk may have changed since a transaction's commands were queued.
    fn admit_again(&self, commands: &Commands) -> Result {
        let session = &self.conn.session;
        if session.replays() {
            return Ok(());
        }
        if commands.flags.contains(Flags::WRITE) {
            admit_writes(session, self.state, self.settings)?;
        }
        let all_have = |flags| commands.iter().all(|(row, _)| row.is(flags));
        if self.state.saves.is_loading() && !all_have(Flags::LOADING) {
            return Err(Error::Loading);
        }
        match self.state.replication.refuse_if_stale(self.settings) {
            Err(error) if !all_have(Flags::LOADING | Flags::STALE | Flags::RUNS_SCRIPT) => {
                Err(error)
            }
            _ => Ok(()),
        }
    }

    /// The keys that a transaction needs. It pins the scripts too.
    fn needs_of(&mut self, commands: &mut Commands) -> JobKeys {
        let mut needed = JobKeys::default();
        let mut pinned = Vec::new();
        if commands.flags.contains(Flags::CHANGES_SCRIPTS) {
            needed.everything = true;
        } else {
            for (index, (row, words)) in commands.iter().enumerate() {
                pinned.extend(
                    self.pin_script(row, words, &mut needed)
                        .map(|it| (index, it)),
                );
            }
        }
        commands.pinned = pinned;
        needed.everything |=
            commands.len() > MAX_LENT_KEYS && !commands.flags.contains(Flags::HOLDS_LONG);
        if needed.everything {
            return needed;
        }
        // Any SELECT may be denied when its time comes, which leaves an earlier database in use.
        let mut dbs = BTreeSet::from([self.conn.session.db]);
        for (row, words) in commands.iter() {
            for &db in &dbs {
                self.plan.add_needs(&mut needed, row, words, db);
            }
            if row.is(Flags::SELECTS) {
                dbs.extend(self.selected(words));
            }
        }
        if let Some(watched) = &self.conn.watched {
            needed.keys.extend(watched.keys.iter().cloned());
        }
        needed
    }

    /// If each command can go in one hop, so can the block: its place in the order makes it atomic.
    fn exec_in_one_hop(&mut self, commands: &Commands) -> bool {
        let (db, state) = (self.conn.session.db, self.state);
        // No shard could refuse its part for want of memory, as a job refuses the whole.
        let is_limited = state.memory.budget.is_limited(self.settings);
        // A command on whole shards could change its mind between the two passes.
        let hops = |(row, words): (&'static Row, Words)| {
            !(row.is(Flags::WHOLE) || (is_limited && row.amplifies()))
                && self.conn.session.may_run(row, words)
                && self.plan.hop(row, words, db, &state.stats).is_some()
        };
        if commands.held_bytes() >= MAX_COPIED_BYTES || !commands.iter().all(hops) {
            return false;
        }
        self.reply(|reply| reply.array(commands.len()));
        let Some((first, _)) = commands.iter().next() else {
            return true;
        };
        let (mut header, state) = (self.header(first), self.state);
        self.plan.as_transaction(|plan| {
            for (row, words) in commands.iter() {
                header.row = row;
                let hop = plan
                    .hop(row, words, db, &state.stats)
                    .expect("as in the first pass");
                plan.add_hop(hop, header, words, &mut self.conn.round);
                plan.step += 1;
            }
        });
        self.plan.bytes += commands.held_bytes();
        true
    }

    /// The database that a queued SELECT will choose, unless it will fail.
    pub(super) fn selected(&self, words: Words) -> Option<DbIndex> {
        let index = u16::try_from(parse_integer(words.at(1))?).ok()?;
        (usize::from(index) < self.settings.databases).then_some(DbIndex(index))
    }
}
