//! Decides what becomes of a request: refused, queued in a transaction, run here, sent in one hop,
//! or made a job.

use keyloom_protocol::Words;
use keyloom_shard::{Flags, Keys};

use super::{Disposition, Pace, RoundBuilder};
use crate::base::{Account, Error};
use crate::catalog::{Body, Control, Row};
use crate::config::Settings;
use crate::coordinator::connection::{Connection, MOVED_BYTES, NextRequest};
use crate::coordinator::plan::{Hop, JobKeys, MAX_COPIED_BYTES};
use crate::engine::{Origin, admit, wake_evictors};
use crate::features::scripting;
use crate::order::ToCoordinator;
use crate::state::{Budget, Pinned, Space};

/// A round of PUBLISH ends at this much, so that its messages are sent before there are more.
const ROUND_PUSHED_BYTES: isize = 4 << 20;

impl RoundBuilder<'_> {
    #[inline(always)]
    pub(super) fn dispatch(&mut self, words: Words, len: usize) -> Disposition {
        if words.is_empty() {
            return Disposition::Taken;
        }
        let row = match self.state.commands.resolve(words) {
            Ok(row) => row,
            // `rename-command` is for clients.
            Err(_) if let Some(row) = self.replayed_row(words) => row,
            Err(error) => return self.refuse_unknown(words, error),
        };
        self.conn.round.flags |= row.spec.flags;
        self.conn.last_command = Some(row);
        let origin = match self.conn.transaction {
            Some(_) => Origin::Queueing,
            None => Origin::Connection,
        };
        let mut space = Space::Granted;
        let has_room = || {
            if self.plan.headroom != usize::MAX {
                space = find_space(
                    self.conn,
                    &mut self.plan.headroom,
                    (row, len),
                    &self.state.memory.budget,
                    self.settings,
                );
            }
            space != Space::Refused
        };
        let session = &self.conn.session;
        match admit(
            (row, words),
            origin,
            session,
            self.state,
            self.settings,
            has_room,
        ) {
            Ok(transit) => self.transit = transit,
            Err(error) => return self.refuse(Some(row), error),
        }
        if space == Space::Wait {
            return self.wait_for_space();
        }
        if let Some(disposition) = self.try_group(row, words, len) {
            return disposition;
        }
        if let (Some(key), None, ..MOVED_BYTES) = (row.plain_key, &self.conn.transaction, len)
            && self.transit.is_none()
            && self
                .plan
                .add_plain(self.header(row), words, key, &mut self.conn.round, |_| true)
        {
            return Disposition::Plain(row, key);
        }
        self.dispatch_other(row, words, len)
    }

    #[cold]
    fn replayed_row(&self, words: Words) -> Option<&'static Row> {
        (self.conn.session.replays()).then(|| self.state.commands.resolve_original(words))?
    }

    #[cold]
    fn wait_for_space(&mut self) -> Disposition {
        if self.conn.round.is_pending() {
            return Disposition::NextRound;
        }
        wake_evictors(&self.state.memory.budget, self.settings, self.outbox);
        self.hold_back()
    }

    /// A web page can make a browser send HTTP here, with commands in the body. Such a request
    /// shows itself before its body, by `POST` or by its `Host:` header.
    #[cold]
    fn refuse_unknown(&mut self, words: Words, error: Error) -> Disposition {
        let name = words.at(0);
        let is_host = name
            .get(..5)
            .is_some_and(|start| start.eq_ignore_ascii_case(b"host:"));
        if !is_host && !name.eq_ignore_ascii_case(b"post") {
            // A client that has not authenticated learns nothing of which commands there are.
            let is_anonymous = self.conn.session.login.is_anonymous();
            return self.refuse(
                None,
                if is_anonymous {
                    Error::NotAuthenticated
                } else {
                    error
                },
            );
        }
        tracing::debug!(
            client = self.conn.session.client.peer,
            "Closing a client that sent HTTP"
        );
        self.conn.abandon();
        Disposition::TakenLast
    }

    /// Whether every core has just reported on its connections. If not, the round waits for that.
    fn has_reports(&mut self) -> bool {
        if self.conn.next == NextRequest::Reported {
            self.conn.next = NextRequest::Ready;
            return true;
        }
        self.conn.next = NextRequest::Reported;
        self.ask_for_reports();
        false
    }

    /// Once every core has answered, all that they had let in before has its place in the order.
    fn ask_for_reports(&mut self) {
        let asker = self.outbox.address(self.conn.id);
        self.conn.round.awaited += self.outbox.send_to_all(|| ToCoordinator::Report(asker));
    }

    fn dispatch_other(&mut self, row: &'static Row, words: Words, len: usize) -> Disposition {
        if row.is(Flags::LISTS_CLIENTS) && (self.conn.round.is_pending() || !self.has_reports()) {
            return Disposition::NextRound;
        }
        match (row.body, &mut self.conn.transaction) {
            (Body::Control(control), queue) if control != Control::Unwatch || queue.is_none() => {
                return self.control(control, row, words);
            }
            (_, Some(transaction)) => {
                transaction.queue(row, words);
                self.reply(|reply| reply.raw(b"+QUEUED\r\n"));
                return Disposition::Taken;
            }
            (Body::Server(_), None)
                if matches!(row.spec.keys, Keys::None) && !row.is(Flags::WHOLE | Flags::PAUSES) =>
            {
                return self.run_here(row, words);
            }
            _ if row.is(Flags::DETACHED) && self.conn.round.is_pending() => {
                return Disposition::NextRound;
            }
            _ => {}
        }
        if row.is(Flags::WHOLE) && !self.may_take_shards() {
            return Disposition::NextRound;
        }
        let db = self.conn.session.db;
        let suits = |hop: &Hop| match hop {
            Hop::ByKey(_) => self.pace == Pace::Pipelined,
            _ => len < MOVED_BYTES || row.spec.merge.is_some(),
        };
        if len < MAX_COPIED_BYTES
            && self.transit.is_none()
            && let Some(hop) = self
                .plan
                .hop(row, words, db, &self.state.stats)
                .filter(suits)
        {
            self.plan
                .add_hop(hop, self.header(row), words, &mut self.conn.round);
            return Disposition::Taken;
        }
        let mut needed = JobKeys::default();
        self.plan.add_needs(&mut needed, row, words, db);
        let needs_link =
            row.is(Flags::BLOCKING) && needed.keys.iter().any(|key| *key != needed.keys[0]);
        if needs_link && !self.conn.ensure_link(&needed.keys, self.now, self.outbox) {
            return Disposition::NextRound;
        }
        let pinned = self.pin_script(row, words, &mut needed);
        if !row.is(Flags::WHOLE) && !self.may_start(&mut needed, row.spec.flags) {
            return Disposition::NextRound;
        }
        Disposition::Job(row, needed, pinned)
    }

    /// Widens a write's reach along the links, and postpones the connection unless a job with that
    /// reach and these flags may start now.
    pub(super) fn may_start(&mut self, needed: &mut JobKeys, flags: Flags) -> bool {
        if needed.writes && !needed.everything {
            needed.everything = !self.plan.links.widen(&mut needed.keys);
        }
        if needed.everything {
            return self.may_take_shards();
        }
        if flags.contains(Flags::HOLDS_LONG) {
            needed.hold = self
                .outbox
                .order
                .exclusion
                .try_hold(&mut self.conn.queued_permit);
            if needed.hold.is_none() {
                self.conn.next = NextRequest::Postponed;
            }
        }
        !self.conn.is_postponed()
    }

    /// Postpones the connection for another reason than a permit, which others must not wait for.
    pub(super) fn hold_back(&mut self) -> Disposition {
        (self.conn.next, self.conn.queued_permit) = (NextRequest::Postponed, None);
        Disposition::NextRound
    }

    pub(super) fn may_take_shards(&mut self) -> bool {
        match self
            .outbox
            .order
            .exclusion
            .try_whole(&mut self.conn.queued_permit)
        {
            Some(permit) => self.plan.whole_permit = Some(permit),
            None => self.conn.next = NextRequest::Postponed,
        }
        !self.conn.is_postponed()
    }

    fn run_here(&mut self, row: &'static Row, words: Words) -> Disposition {
        if row.is(Flags::NO_AUTH) {
            // ACL LOG describes the connection, if its password is wrong.
            self.conn.report();
        }
        let Connection {
            round,
            output,
            session,
            ..
        } = self.conn;
        if round.is_pending() && !row.is(Flags::IMMEDIATE) {
            return Disposition::NextRound;
        }
        if row.is(Flags::FENCES) {
            round.hold_replies();
        }
        let (state, rank) = (self.state, round.next_rank());
        self.pushed_bytes -= state.memory.ledger.balance(Account::Clients);
        round.literal(output.buffer(), |out| {
            self.runner.run_keyless((row, words), rank, session, out)
        });
        self.pushed_bytes += state.memory.ledger.balance(Account::Clients);
        self.settings.refresh(&state.settings);
        self.plan.headroom = self
            .plan
            .headroom
            .min(state.memory.budget.headroom(self.settings));
        self.choose_route();
        if row.is(Flags::FENCES) {
            self.ask_for_reports();
        }
        if row.is(Flags::FENCES)
            || self.conn.session.leaving
            || self.conn.session.wait.is_some()
            || self.due_pace() != self.pace
            || self.pushed_bytes > ROUND_PUSHED_BYTES
        {
            return Disposition::TakenLast;
        }
        self.review_access()
    }

    /// If the command runs a script or function, settles which, and widens `needed` to suit it.
    pub(super) fn pin_script(
        &mut self,
        row: &'static Row,
        words: Words,
        needed: &mut JobKeys,
    ) -> Option<Pinned> {
        let interpreter = &mut self.runner.interpreter;
        let pinned = scripting::pin(row, words, self.state, self.settings, interpreter);
        needed.everything |= pinned.as_ref().is_some_and(Pinned::needs_every_shard);
        pinned
    }
}

/// Whether a request of `len` bytes has room under the memory limit. A transaction is judged whole,
/// at EXEC. `headroom` is what the tick may still write without asking the budget.
fn find_space(
    conn: &Connection,
    headroom: &mut usize,
    (row, len): (&Row, usize),
    budget: &Budget,
    settings: &Settings,
) -> Space {
    let bytes = match (&conn.transaction, row.body) {
        (Some(transaction), Body::Control(Control::Exec)) => transaction.growth(),
        _ => row.is(Flags::GROWS | Flags::RUNS_SCRIPT).then_some(len),
    };
    let Some(bytes) = bytes else {
        return Space::Granted;
    };
    if let Some(left) = headroom.checked_sub(bytes) {
        *headroom = left;
        return Space::Granted;
    }
    if conn.round.is_pending() {
        return Space::Wait;
    }
    *headroom = 0;
    match budget.admit(bytes, settings) {
        // A script waits for eviction like a write, but refuses its own writes.
        Space::Refused if row.is(Flags::RUNS_SCRIPT) => Space::Granted,
        space => space,
    }
}
