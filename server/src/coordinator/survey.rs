//! Surveys, by which CLIENT LIST learns what only the owning cores know, so that they need not
//! publish it as they go.

use super::connection::Connection;
use super::intake::Intake;
use super::transaction::{Transaction, Watched};
use crate::client::Survey;
use crate::message::ToCoordinator;

impl Intake<'_> {
    /// Whether a survey was just made. If not, the round waits for one.
    pub(super) fn ensure_survey(&mut self) -> bool {
        self.conn.surveyed = !self.conn.surveyed;
        if self.conn.surveyed {
            self.survey();
        }
        !self.conn.surveyed
    }

    /// Once every core has answered, all that they had let in before has its place in the order.
    pub(super) fn survey(&mut self) {
        let asker = self.post.address(self.conn.id);
        self.conn.round.awaited += self.post.send_to_all(|| ToCoordinator::Survey(asker));
    }
}

impl Connection {
    pub(super) fn answer_survey(&self) {
        let (session, transaction) = (&self.session, self.transaction.as_ref());
        let flags = [
            ('O', session.monitors),
            ('P', session.subscribed),
            ('x', transaction.is_some()),
            ('b', self.waiter.is_some() || self.postponed),
            ('d', self.watched.as_ref().is_some_and(Watched::is_tripped)),
            ('e', session.spared),
            ('T', !session.touches),
        ];
        session.client.details.lock().survey = Survey {
            descriptor: self.stream.descriptor(),
            flags: flags
                .iter()
                .filter(|(_, set)| *set)
                .map(|(letter, _)| letter)
                .collect(),
            db: session.db,
            version: session.version,
            last_command: self.last_command.map(|row| row.spec.name),
            active_at: self.active_at,
            queued: transaction.map(|transaction| transaction.commands().len()),
            queued_bytes: transaction.map_or(0, Transaction::bytes),
            watched_keys: self.watched.as_ref().map_or(0, Watched::len),
            input_bytes: self.input.len(),
            input_room: self.input.capacity() - self.input.len(),
            output_bytes: self.output.len(),
            buffer_bytes: self.input.capacity()
                + self.output.owned_bytes()
                + self.output.shared_bytes(),
        };
    }
}
