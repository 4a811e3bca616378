//! The commands that steer a connection: MULTI, EXEC, DISCARD, WATCH, UNWATCH, RESET and QUIT.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashSet;
use keyloom_protocol::{Words, parse_integer};
use keyloom_shard::{DbIndex, DbKey, Flags, Watch};

use super::connection::{Connection, Phase};
use super::intake::{Intake, Verdict};
use super::plan::{MAX_COPIED_BYTES, MAX_LENT_KEYS, Reach};
use crate::command_table::{Body, Control, Row};
use crate::error::{Error, Result};
use crate::job::{Commands, Queued, Work};
use crate::scripting::changes_programs;
use crate::stats::Failure;

/// The commands between MULTI and EXEC.
#[derive(Default)]
pub struct Transaction {
    commands: Commands,
    /// One of them was refused.
    doomed: bool,
}

impl Transaction {
    pub fn queue(&mut self, row: &'static Row, words: Words) {
        if !self.doomed {
            self.commands.push(row, words);
        }
    }

    /// The bytes that it holds, if any of its commands may need more memory.
    pub fn growth(&self) -> Option<usize> {
        self.commands
            .flags
            .contains(Flags::GROWS)
            .then(|| self.bytes())
    }

    pub fn commands(&self) -> &Commands {
        &self.commands
    }

    pub fn doom(&mut self) {
        *self = Self {
            doomed: true,
            ..Self::default()
        };
    }

    pub fn bytes(&self) -> usize {
        self.commands.held_bytes()
    }
}

#[derive(Default)]
pub struct Watched {
    watch: Arc<Watch>,
    keys: HashSet<DbKey>,
    bytes: usize,
}

impl Watched {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn is_tripped(&self) -> bool {
        self.watch.is_tripped()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Connection {
    pub(super) fn unwatch(&mut self) {
        if let Some(watched) = self.watched.take() {
            watched.watch.trip();
            self.finished_observing.extend(watched.keys);
        }
    }

    pub(super) fn discard(&mut self) {
        self.transaction = None;
        self.unwatch();
    }
}

impl Intake<'_> {
    pub(super) fn control(&mut self, control: Control, row: &'static Row, words: Words) -> Verdict {
        if control == Control::Reset && self.conn.round.is_pending() {
            return Verdict::NextRound;
        }
        let verdict = match control {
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
            Control::Reset => {
                self.conn.discard();
                self.conn.session.reset(&self.post.shared);
                self.reply(|reply| reply.simple("RESET"));
                Ok(self.review_access())
            }
            Control::Quit => {
                self.conn.phase = Phase::Closing;
                self.ok().map(|_| Verdict::TakenLast)
            }
        };
        self.runner.recorder.ran_untimed(row);
        verdict.unwrap_or_else(|error| {
            let code = self.reply(|reply| error.write(reply));
            self.runner.recorder.error(Some(row), Failure::Failed, code);
            Verdict::Taken
        })
    }

    fn ok(&mut self) -> Result<Verdict> {
        self.reply(|reply| reply.ok());
        Ok(Verdict::Taken)
    }

    fn watch(&mut self, row: &'static Row, words: Words) -> Verdict {
        let mut reach = Reach::default();
        self.plan
            .extend_reach(&mut reach, row, words, self.conn.session.db);
        let watched = self.conn.watched.get_or_insert_default();
        for key in &reach.keys {
            if watched.keys.insert(key.clone()) {
                watched.bytes += key.bytes.len() + size_of::<DbKey>();
            }
        }
        let work = Work::Watch(Queued::new(row, words.to_request()), watched.watch.clone());
        self.add_job(
            work,
            Reach {
                writes: false,
                ..reach
            },
            false,
        );
        Verdict::Taken
    }

    fn exec(&mut self) -> Result<Verdict> {
        let transaction = self.conn.transaction.take();
        let Transaction {
            mut commands,
            doomed,
        } = transaction.ok_or(Error::WithoutMulti("EXEC"))?;
        if doomed {
            self.conn.unwatch();
            return Err(Error::ExecAbort);
        }
        if self.conn.watched.is_none() && !self.in_step && self.exec_in_one_hop(&commands) {
            return Ok(Verdict::Taken);
        }
        let mut reach = self.reach_of(&mut commands);
        if !self.take_turn(&mut reach, commands.flags) {
            self.conn.transaction = Some(Transaction { commands, doomed });
            return Ok(Verdict::NextRound);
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
        self.add_job(Work::Transaction { commands, watch }, reach, pauses);
        self.conn.round.adopts_session = may_change_session;
        Ok(if may_change_session {
            Verdict::TakenLast
        } else {
            Verdict::Taken
        })
    }

    /// The keys that a transaction needs. It pins the scripts too.
    fn reach_of(&mut self, commands: &mut Commands) -> Reach {
        let mut reach = Reach::default();
        let mut pinned = Vec::new();
        if commands.iter().any(|(row, _)| changes_programs(row)) {
            reach.everything = true;
        } else {
            for (index, (row, words)) in commands.iter().enumerate() {
                pinned.extend(
                    self.pin_script(row, words, &mut reach)
                        .map(|it| (index, it)),
                );
            }
        }
        commands.pinned = pinned;
        reach.everything |=
            commands.len() > MAX_LENT_KEYS && !commands.flags.contains(Flags::HOLDS_LONG);
        if reach.everything {
            return reach;
        }
        // Any SELECT may be denied when its time comes, which leaves an earlier database in use.
        let mut dbs = BTreeSet::from([self.conn.session.db]);
        for (row, words) in commands.iter() {
            for &db in &dbs {
                self.plan.extend_reach(&mut reach, row, words, db);
            }
            if row.spec.name == "select" {
                dbs.extend(self.selected(words));
            }
        }
        if let Some(watched) = &self.conn.watched {
            reach.keys.extend(watched.keys.iter().cloned());
        }
        reach
    }

    /// If each command can go in one hop, so can the block: its place in the order makes it atomic.
    fn exec_in_one_hop(&mut self, commands: &Commands) -> bool {
        let (db, shared) = (self.conn.session.db, &self.post.shared);
        // No shard could refuse its part for want of memory, as a job refuses the whole.
        let is_limited = shared.budget.is_limited(self.settings);
        // A command on whole shards could change its mind between the two passes.
        let hops = |(row, words): (&'static Row, Words)| {
            !(row.is(Flags::WHOLE) || (is_limited && row.amplifies()))
                && self.conn.session.may_run(row, words)
                && self.plan.hop(row, words, db, shared).is_some()
        };
        if commands.held_bytes() >= MAX_COPIED_BYTES || !commands.iter().all(hops) {
            return false;
        }
        self.reply(|reply| reply.array(commands.len()));
        let Some((first, _)) = commands.iter().next() else {
            return true;
        };
        let (mut header, shared) = (self.header(first), &self.post.shared);
        self.plan.as_transaction(|plan| {
            for (row, words) in commands.iter() {
                header.row = row;
                let hop = plan
                    .hop(row, words, db, shared)
                    .expect("as in the first pass");
                plan.add_hop(hop, header, words, &mut self.conn.round);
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
