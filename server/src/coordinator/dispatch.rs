//! Decides what becomes of a request: refused, queued in a transaction, run here, sent in one hop,
//! or made a job.

use keyloom_protocol::Words;
use keyloom_shard::{Flags, Keys};

use super::connection::Connection;
use super::intake::{Intake, MOVED_BYTES, Verdict};
use super::plan::{Hop, MAX_COPIED_BYTES, Reach};
use crate::command_table::{Body, Control, Row};
use crate::error::{Error, Result};
use crate::memory::Account;
use crate::scripting::{self, Pinned};

/// A round of PUBLISH ends at this much, so that its messages are sent before there are more.
const ROUND_PUSHED_BYTES: isize = 4 << 20;

impl Intake<'_> {
    #[inline(always)]
    pub(super) fn dispatch(&mut self, words: Words, len: usize) -> Verdict {
        if words.is_empty() {
            return Verdict::Taken;
        }
        let row = match self.post.shared.commands.resolve(words) {
            Ok(row) => row,
            Err(error) => return self.refuse_unknown(words, error),
        };
        self.conn.last_command = Some(row);
        if let Err(error) = self.admit(row, words) {
            return self.refuse(Some(row), error);
        }
        if let Some(verdict) = self.check_growth(row, len) {
            return verdict;
        }
        if let (Some(key), None, ..MOVED_BYTES) = (row.plain_key, &self.conn.transaction, len)
            && self
                .plan
                .add_plain(self.header(row), words, key, &mut self.conn.round)
        {
            return Verdict::Plain(row, key);
        }
        self.dispatch_other(row, words, len)
    }

    /// Every reason to refuse a known command before it starts.
    #[inline]
    fn admit(&self, row: &'static Row, words: Words) -> Result {
        if !row.spec.accepts(words.len()) {
            let error = Error::arity(row.spec.name);
            return Err(if row.is(Flags::NO_AUTH) {
                error
            } else {
                self.unless_anonymous(error)
            });
        }
        if !self.conn.session.login.is_unrestricted() {
            self.authorize(row, words)?;
        }
        if self.conn.session.only_listens() && !row.is(Flags::SUBSCRIBED) {
            return Err(Error::WhileSubscribed(row.spec.name));
        }
        if !row.is(Flags::BUSY) {
            self.post.shared.scripting.running.refuse_if_busy()?;
        }
        if self.post.shared.snapshots.is_loading() && !row.is(Flags::LOADING) {
            return Err(Error::Loading);
        }
        if self.conn.transaction.is_some() && row.is(Flags::NO_MULTI) {
            return Err(Error::NotInTransaction(row.spec.name));
        }
        Ok(())
    }

    fn dispatch_other(&mut self, row: &'static Row, words: Words, len: usize) -> Verdict {
        if row.is(Flags::SURVEYS) && (self.conn.round.is_pending() || !self.ensure_survey()) {
            return Verdict::NextRound;
        }
        match (row.body, &mut self.conn.transaction) {
            (Body::Control(control), queue) if control != Control::Unwatch || queue.is_none() => {
                return self.control(control, row, words);
            }
            (_, Some(transaction)) => {
                transaction.queue(row, words);
                self.reply(|reply| reply.raw(b"+QUEUED\r\n"));
                return Verdict::Taken;
            }
            (Body::Server(_), None)
                if matches!(row.spec.keys, Keys::None) && !row.is(Flags::WHOLE | Flags::PAUSES) =>
            {
                return self.run_here(row, words);
            }
            _ if row.is(Flags::DETACHED) && self.conn.round.is_pending() => {
                return Verdict::NextRound;
            }
            _ => {}
        }
        if row.is(Flags::WHOLE) && !self.take_whole_turn() {
            return Verdict::NextRound;
        }
        let db = self.conn.session.db;
        let suits = |hop: &Hop| match hop {
            Hop::ByKey(_) => !self.in_step,
            _ => len < MOVED_BYTES || row.spec.merge.is_some(),
        };
        if len < MAX_COPIED_BYTES
            && let Some(hop) = self
                .plan
                .hop(row, words, db, &self.post.shared)
                .filter(suits)
        {
            self.plan
                .add_hop(hop, self.header(row), words, &mut self.conn.round);
            return Verdict::Taken;
        }
        let mut reach = Reach::default();
        self.plan.extend_reach(&mut reach, row, words, db);
        let needs_link =
            row.is(Flags::BLOCKING) && reach.keys.iter().any(|key| *key != reach.keys[0]);
        if needs_link && !self.conn.ensure_link(&reach.keys, self.now, self.post) {
            return Verdict::NextRound;
        }
        let pinned = self.pin_script(row, words, &mut reach);
        if !row.is(Flags::WHOLE) && !self.take_turn(&mut reach, row.spec.flags) {
            return Verdict::NextRound;
        }
        Verdict::Job(row, reach, pinned)
    }

    /// Widens a write's reach along the links, and postpones the connection unless a job with that
    /// reach and these flags may start now.
    pub fn take_turn(&mut self, reach: &mut Reach, flags: Flags) -> bool {
        if reach.writes && !reach.everything {
            reach.everything = !self.plan.links.widen(&mut reach.keys);
        }
        if reach.everything {
            return self.take_whole_turn();
        }
        if flags.contains(Flags::HOLDS_LONG) {
            reach.hold = self.post.shared.turns.try_hold(&mut self.conn.turn);
            self.conn.postponed = reach.hold.is_none();
        }
        !self.conn.postponed
    }

    /// Postpones the connection for another reason than its turn, which others must not wait for.
    pub fn hold_back(&mut self) -> Verdict {
        (self.conn.postponed, self.conn.turn) = (true, None);
        Verdict::NextRound
    }

    fn take_whole_turn(&mut self) -> bool {
        match self.post.shared.turns.try_whole(&mut self.conn.turn) {
            Some(turn) => self.plan.turn = Some(turn),
            None => self.conn.postponed = true,
        }
        !self.conn.postponed
    }

    fn run_here(&mut self, row: &'static Row, words: Words) -> Verdict {
        let Connection {
            round,
            output,
            session,
            ..
        } = self.conn;
        if round.is_pending() && !row.is(Flags::IMMEDIATE) {
            return Verdict::NextRound;
        }
        if row.is(Flags::FENCES) {
            round.hold_replies();
        }
        let shared = &self.post.shared;
        self.pushed_bytes -= shared.ledger.balance(Account::Clients);
        round.literal(output.buffer(), |out| {
            self.runner.run_keyless(row, words, session, out, shared)
        });
        self.pushed_bytes += shared.ledger.balance(Account::Clients);
        self.settings.refresh(&shared.settings);
        self.plan.headroom = self
            .plan
            .headroom
            .min(shared.budget.headroom(self.settings));
        self.scrutinizes |= self.needs_scrutiny();
        if row.is(Flags::FENCES) {
            self.survey();
        }
        let must_get_in_step = self.settings.slowlog_micros == 0;
        if row.is(Flags::FENCES)
            || self.conn.session.leaving
            || must_get_in_step
            || self.pushed_bytes > ROUND_PUSHED_BYTES
        {
            return Verdict::TakenLast;
        }
        self.review_access()
    }

    /// If the command runs a script or function, settles which, and widens `reach` to suit it.
    pub fn pin_script(
        &mut self,
        row: &'static Row,
        words: Words,
        reach: &mut Reach,
    ) -> Option<Pinned> {
        let interpreter = &mut self.runner.interpreter;
        let pinned = scripting::pin(row, words, &self.post.shared, self.settings, interpreter);
        reach.everything |= pinned.as_ref().is_some_and(Pinned::needs_every_shard);
        pinned
    }
}
