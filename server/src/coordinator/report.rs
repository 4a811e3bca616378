//! What CLIENT LIST shows of a connection. Its core reports that when asked, so that it need not
//! publish it as it goes.

use super::connection::Connection;
use super::transaction::{Transaction, Watched};
use crate::state::Report;
use crate::state::tracking::Mode;

impl Connection {
    pub(super) fn report(&self) {
        let (session, transaction) = (&self.session, self.transaction.as_ref());
        let tracker = session.caching.as_ref().map(|caching| &caching.tracker);
        let flags = [
            ('O', session.monitors),
            ('S', session.replica().is_some()),
            ('M', session.replays()),
            ('P', session.subscribed),
            ('x', transaction.is_some()),
            (
                'b',
                self.waiter.is_some() || self.is_postponed() || self.confirmation.is_some(),
            ),
            ('t', tracker.is_some()),
            (
                'R',
                tracker.is_some_and(|it| it.options.lock().is_redirect_broken),
            ),
            ('B', tracker.is_some_and(|it| it.mode == Mode::Broadcast)),
            ('d', self.watched.as_ref().is_some_and(Watched::is_tripped)),
            ('r', session.reads_from_replica),
            ('e', session.spared),
            ('T', !session.touches),
        ];
        session.client.details.lock().report = Report {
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
            redirect: tracker.map(|it| it.redirect_id()),
            input_bytes: self.input.len(),
            input_room: self.input.capacity() - self.input.len(),
            output_bytes: self.output.len(),
            buffer_bytes: self.input.capacity()
                + self.output.owned_bytes()
                + self.output.shared_bytes(),
        };
    }
}
