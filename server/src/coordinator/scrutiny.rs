//! The slower way in, taken only during CLIENT PAUSE, MONITOR or CLIENT REPLY, so that they cost
//! other commands one branch.

use keyloom_protocol::Words;
use keyloom_shard::{Flags, Group, Keys};

use super::connection::Connection;
use super::intake::{Intake, Verdict};
use crate::command_table::{Body, Control, Row};
use crate::error::Error;
use crate::observe::monitors;
use crate::pause::Paused;
use crate::scripting::declares_no_writes;
use crate::session::Replies;
use crate::shared::Shared;

impl Intake<'_> {
    #[inline]
    pub(super) fn needs_scrutiny(&self) -> bool {
        let shared = &self.post.shared;
        self.conn.session.replies != Replies::On
            || shared.monitors.any()
            || shared.pause.at(self.now).is_some()
    }

    #[cold]
    pub(super) fn scrutinize(&mut self, words: Words, len: usize) -> Verdict {
        if words.is_empty() {
            return Verdict::Taken;
        }
        let row = self.post.shared.commands.resolve(words).ok();
        if row.is_some_and(|row| row.spec.accepts(words.len()) && self.is_paused(row, words)) {
            return self.hold_back();
        }
        // A round's replies are dropped all together, or not at all.
        let replies = self.conn.session.replies;
        let muted = replies != Replies::On && !row.is_some_and(|row| always_replies(row, words));
        if muted != self.conn.muted && self.conn.round.commands > 0 {
            return Verdict::NextRound;
        }
        self.conn.muted = muted;
        if replies == Replies::SkipNext {
            self.conn.session.replies = Replies::On;
        }
        let verdict = match row {
            Some(row) => self.dispatch_monitored(row, words, len),
            None => self.dispatch(words, len),
        };
        if matches!(verdict, Verdict::NextRound) {
            self.conn.session.replies = replies;
        }
        verdict
    }

    fn is_paused(&self, row: &'static Row, words: Words) -> bool {
        match self.post.shared.pause.at(self.now) {
            Some(Paused::Writes) => {
                let mut commands = self.to_execute(row).chain([(row, words)]);
                commands.any(|(row, words)| may_write(row, words, &self.post.shared))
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

    fn dispatch_monitored(&mut self, row: &'static Row, words: Words, len: usize) -> Verdict {
        let (shared, session) = (&self.post.shared, &self.conn.session);
        let uses_keys = !matches!(row.spec.keys, Keys::None) || row.is(Flags::READ | Flags::WRITE);
        if session.monitors && uses_keys {
            return self.refuse(Some(row), Error::KeysWhileMonitoring);
        }
        let mut lines = Vec::new();
        if self.conn.transaction.is_none() || matches!(row.body, Body::Control(_)) {
            let mut db = session.db;
            for (row, words) in self.to_execute(row).chain([(row, words)]) {
                if row.spec.name == "select" && words.len() == 2 {
                    db = self.selected(words).unwrap_or(db);
                }
                lines.extend(monitors::line(shared, db, &session.client.peer, row, words));
            }
        }
        self.refused = false;
        let verdict = self.dispatch(words, len);
        if !self.refused && !matches!(verdict, Verdict::NextRound) {
            monitors::feed(&self.post.shared, &lines);
        }
        verdict
    }
}

fn may_write(row: &Row, words: Words, shared: &Shared) -> bool {
    match row.spec.name {
        name @ ("eval" | "evalsha" | "fcall") => words
            .get(1)
            .is_some_and(|subject| !declares_no_writes(name, subject, shared)),
        "publish" | "spublish" | "pfcount" => true,
        _ => row.is(Flags::WRITE),
    }
}

/// Confirmations of subscriptions are pushes, which CLIENT REPLY does not silence.
fn always_replies(row: &Row, words: Words) -> bool {
    match row.spec.name {
        "reset" => true,
        "client|reply" => words
            .get(2)
            .is_some_and(|mode| mode.eq_ignore_ascii_case(b"on")),
        _ => row.group == Group::PubSub && row.is(Flags::SUBSCRIBED),
    }
}

impl Connection {
    /// Takes back what was written to the output's buffer after `mark`, if the round is muted.
    #[inline]
    pub(super) fn drop_muted(&mut self, mark: usize) {
        if self.muted {
            self.output.truncate(mark);
        }
    }
}
