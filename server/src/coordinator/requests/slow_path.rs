//! The slower way in, taken only during CLIENT PAUSE, MONITOR or CLIENT REPLY, so that they cost
//! other commands one branch.

use keyloom_protocol::Words;
use keyloom_shard::{Flags, Group};

use super::{Disposition, RoundBuilder, Route};
use crate::catalog::{Body, Control, Row};
use crate::coordinator::connection::Connection;
use crate::features::scripting;
use crate::state::{Link, Paused, Replies, Scripts};

impl RoundBuilder<'_> {
    /// A round that has taken the slow route stays on it.
    #[inline]
    pub(super) fn choose_route(&mut self) {
        let clients = &self.state.clients;
        if self.conn.session.replies != Replies::On
            || clients.monitors.any()
            || clients.pause.at(self.now).is_some()
        {
            self.route = Route::Slow;
        }
    }

    #[cold]
    pub(super) fn dispatch_slowly(&mut self, words: Words, len: usize) -> Disposition {
        if words.is_empty() {
            return Disposition::Taken;
        }
        let row = self.state.commands.resolve(words).ok();
        if row.is_some_and(|row| row.spec.accepts(words.len()) && self.is_paused(row, words)) {
            return self.hold_back();
        }
        // A round's replies are dropped all together, or not at all.
        let replies = self.conn.session.replies;
        let muted = replies != Replies::On && !row.is_some_and(|row| always_replies(row, words));
        if muted != self.conn.round.is_muted && self.conn.round.commands > 0 {
            return Disposition::NextRound;
        }
        self.conn.round.is_muted = muted;
        if replies == Replies::SkipNext {
            self.conn.session.replies = Replies::On;
        }
        let disposition = match row {
            Some(row) => self.dispatch_monitored(row, words, len),
            None => self.dispatch(words, len),
        };
        if matches!(disposition, Disposition::NextRound) {
            self.conn.session.replies = replies;
        }
        disposition
    }

    fn is_paused(&self, row: &'static Row, words: Words) -> bool {
        match self.state.clients.pause.at(self.now) {
            _ if !matches!(self.conn.session.link, Link::None) => false,
            Some(Paused::Writes) => {
                let mut commands = self.to_execute(row).chain([(row, words)]);
                commands.any(|(row, words)| may_write(row, words, &self.state.scripts))
            }
            paused => paused.is_some(),
        }
    }

    /// The queued commands, if `row` is EXEC.
    fn to_execute(&self, row: &Row) -> impl Iterator<Item = (&'static Row, Words<'_>)> {
        let is_exec = matches!(row.body, Body::Control(Control::Exec));
        let transaction = self.conn.transaction.as_ref().filter(|_| is_exec);
        transaction
            .into_iter()
            .flat_map(|queue| queue.commands().iter())
    }

    fn dispatch_monitored(&mut self, row: &'static Row, words: Words, len: usize) -> Disposition {
        let (state, session) = (self.state, &self.conn.session);
        let mut lines = Vec::new();
        if self.conn.transaction.is_none() || matches!(row.body, Body::Control(_)) {
            let mut db = session.db;
            for (row, words) in self.to_execute(row).chain([(row, words)]) {
                if row.is(Flags::SELECTS) && words.len() == 2 {
                    db = self.selected(words).unwrap_or(db);
                }
                lines.extend(state.clients.monitors.line(
                    &state.clock,
                    db,
                    &session.client.peer,
                    row,
                    words,
                ));
            }
        }
        let disposition = self.dispatch(words, len);
        if !matches!(disposition, Disposition::NextRound | Disposition::Refused) {
            self.state.clients.monitors.feed(&lines, self.settings);
        }
        disposition
    }
}

fn may_write(row: &Row, words: Words, scripts: &Scripts) -> bool {
    if row.is(Flags::RUNS_SCRIPT) && !row.is(Flags::READ_ONLY_SCRIPT) {
        return words
            .get(1)
            .is_some_and(|subject| !scripting::declares_no_writes(row, subject, scripts));
    }
    row.is(Flags::WRITE | Flags::MAY_WRITE | Flags::PUBLISHES)
}

/// Confirmations of subscriptions are pushes, which CLIENT REPLY does not silence.
fn always_replies(row: &Row, words: Words) -> bool {
    let turns_on = || {
        words
            .get(row.name_len)
            .is_some_and(|mode| mode.eq_ignore_ascii_case(b"on"))
    };
    matches!(row.body, Body::Control(Control::Reset))
        || (row.is(Flags::SETS_REPLIES) && turns_on())
        || (row.group == Group::PubSub && row.is(Flags::SUBSCRIBED))
}

impl Connection {
    /// Takes back what was written to the output's buffer after `mark`, if the round is muted.
    #[inline]
    pub(super) fn drop_muted(&mut self, mark: usize) {
        if self.round.is_muted {
            self.output.truncate(mark);
        }
    }
}
