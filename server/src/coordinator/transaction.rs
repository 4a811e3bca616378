//! The commands that steer a connection: MULTI, EXEC, DISCARD, WATCH, UNWATCH, RESET and QUIT.

use std::collections::BTreeSet;
use std::sync::Arc;

use hashbrown::HashSet;
use keyloom_protocol::{Words, parse_integer};
use keyloom_shard::{DbIndex, DbKey, Flags, Watch};

use super::connection::{Connection, Phase};
use super::intake::{Intake, Verdict};
use super::plan::Reach;
use crate::command_table::{Body, Control, Row};
use crate::error::{Error, Result};
use crate::job::{Queued, Work};
use crate::scripting::changes_programs;
use crate::stats::Failure;

/// The commands between MULTI and EXEC.
#[derive(Default)]
pub struct Transaction {
    commands: Vec<Queued>,
    bytes: usize,
    /// One of them was refused.
    doomed: bool,
}

impl Transaction {
    pub fn queue(&mut self, row: &'static Row, words: Words) {
        if !self.doomed {
            let request = words.to_request();
            self.bytes += request.heap_bytes() + size_of::<Queued>();
            self.commands.push(Queued::new(row, request));
        }
    }

    /// The bytes that it holds, if any of its commands may need more memory.
    pub fn growth(&self) -> Option<usize> {
        self.commands
            .iter()
            .any(|queued| queued.row.is(Flags::GROWS))
            .then_some(self.bytes)
    }

    pub fn commands(&self) -> &[Queued] {
        &self.commands
    }

    pub fn doom(&mut self) {
        *self = Self {
            doomed: true,
            ..Self::default()
        };
    }

    pub fn bytes(&self) -> usize {
        self.bytes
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
        let Transaction {
            mut commands,
            doomed,
            bytes,
        } = self
            .conn
            .transaction
            .take()
            .ok_or(Error::WithoutMulti("EXEC"))?;
        if doomed {
            self.conn.unwatch();
            return Err(Error::ExecAbort);
        }
        if self.conn.watched.is_none() && !self.in_step && self.exec_in_one_hop(&commands) {
            return Ok(Verdict::Taken);
        }
        let mut reach = Reach::default();
        if commands.iter().any(|queued| changes_programs(queued.row)) {
            reach.everything = true;
        } else {
            for queued in &mut commands {
                queued.pinned = self.pin_script(queued.row, queued.request.words(), &mut reach);
            }
        }
        // Any SELECT may be denied when its time comes, which leaves an earlier database in use.
        let mut dbs = BTreeSet::from([self.conn.session.db]);
        for Queued { row, request, .. } in &commands {
            for &db in &dbs {
                self.plan.extend_reach(&mut reach, row, request.words(), db);
            }
            if row.spec.name == "select" {
                dbs.extend(self.selected(request.words()));
            }
        }
        if let Some(watched) = &self.conn.watched {
            reach.keys.extend(watched.keys.iter().cloned());
        }
        let flags = commands
            .iter()
            .map(|queued| queued.row.spec.flags)
            .collect();
        if !self.take_turn(&mut reach, flags) {
            self.conn.transaction = Some(Transaction {
                commands,
                doomed,
                bytes,
            });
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
        let pauses = commands.iter().any(|queued| queued.row.is(Flags::PAUSES));
        let may_change_session = commands
            .iter()
            .any(|queued| matches!(queued.row.body, Body::Server(_)));
        self.add_job(Work::Transaction { commands, watch }, reach, pauses);
        self.conn.round.adopts_session = may_change_session;
        Ok(if may_change_session {
            Verdict::TakenLast
        } else {
            Verdict::Taken
        })
    }

    /// If each command can go in one hop, so can the block: its place in the order makes it atomic.
    fn exec_in_one_hop(&mut self, commands: &[Queued]) -> bool {
        let (db, shared) = (self.conn.session.db, &self.post.shared);
        // A command on whole shards could change its mind between the two passes.
        let hops = |Queued { row, request, .. }: &Queued| {
            !row.is(Flags::WHOLE)
                && self.conn.session.may_run(row, request.words())
                && self.plan.hop(row, request.words(), db, shared).is_some()
        };
        if !commands.iter().all(hops) {
            return false;
        }
        self.reply(|reply| reply.array(commands.len()));
        let Some(first) = commands.first() else {
            return true;
        };
        let (mut header, shared) = (self.header(first.row), &self.post.shared);
        self.plan.as_transaction(|plan| {
            for Queued { row, request, .. } in commands {
                header.row = row;
                let hop = plan
                    .hop(row, request.words(), db, shared)
                    .expect("as in the first pass");
                plan.add_hop(hop, header, request.words(), &mut self.conn.round);
            }
        });
        true
    }

    /// The database that a queued SELECT will choose, unless it will fail.
    pub(super) fn selected(&self, words: Words) -> Option<DbIndex> {
        let index = u16::try_from(parse_integer(words.at(1))?).ok()?;
        (usize::from(index) < self.settings.databases).then_some(DbIndex(index))
    }
}
