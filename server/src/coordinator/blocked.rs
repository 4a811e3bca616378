//! Connections that wait in a blocking command. Whoever first ends the waiter, be it the shard that
//! serves it or a timeout or disconnection here, decides the outcome, so no element is lost.

use std::sync::Arc;

use keyloom_protocol::{Reply, write_request};
use keyloom_shard::{Flags, Outcome, UnixMillis, Waiter};

use super::Coordinator;
use super::connection::Phase;
use crate::base::{ConnId, Error};
use crate::features::slots;
use crate::order::{Order, Outbox};
use crate::state::Finished;

impl Coordinator {
    pub(super) fn block(&mut self, id: ConnId, waiter: Arc<Waiter>) {
        let conn = &mut self.conns[id.index()];
        self.timeouts
            .extend(waiter.block.deadline.map(|deadline| (deadline, id)));
        self.blocked_count += 1;
        conn.session.client.details.lock().waiter = Some(waiter.clone());
        // It was let in before the server became a replica, whose keys it must not take.
        let writes = self.state.commands.rows[waiter.command].is(Flags::WRITE);
        self.settings.refresh(&self.state.settings);
        if writes
            && let Err(Error::ReadOnlyReplica) =
                self.state.replication.refuse_writes(&self.settings)
        {
            conn.session.client.unblock(&waiter, Some(Error::Demoted));
        }
        slots::redirect_waiter(&conn.session.client, &waiter, &self.settings);
        conn.waiter = Some(waiter);
    }

    pub fn check_timeouts(&mut self, now: UnixMillis, outbox: &mut Outbox) {
        self.confirming.is_due |= self.confirming.deadline.is_some_and(|at| at <= now);
        while let Some(&(_, id)) = self
            .timeouts
            .first()
            .filter(|&&(deadline, _)| deadline < now)
        {
            self.timeouts.pop_first();
            let conn = &mut self.conns[id.index()];
            if conn.waiter.as_ref().is_some_and(|waiter| waiter.cancel()) {
                let mut null = Vec::new();
                Reply::new(&mut null, conn.session.version).null_array();
                conn.outcome = Some(Outcome::Served(null));
                self.review(id, outbox);
            }
        }
    }

    pub(super) fn review_blocked(&mut self, id: ConnId, order: &Order) {
        let conn = &mut self.conns[id.index()];
        let gone = conn.is_gone();
        let Some(waiter) = conn
            .waiter
            .take_if(|waiter| conn.outcome.is_some() || (gone && waiter.cancel()))
        else {
            return;
        };
        if let (0, Some(Outcome::Served(_))) = (self.settings.slow_log.threshold, &conn.outcome) {
            let command = Finished {
                client: &conn.session.client,
                row: self.state.commands.rows[waiter.command],
                words: waiter.words(),
                now: self.state.clock.now(),
            };
            self.state.stats.logs.note_time(command, 0, &self.settings);
        }
        match conn.outcome.take() {
            Some(Outcome::Served(_)) if conn.round.is_muted => {}
            Some(Outcome::Served(reply)) => conn.output.adopt(reply, Default::default()),
            Some(Outcome::Retry(request)) => {
                let mut bytes = Vec::new();
                write_request(&mut bytes, &request.words().iter().collect::<Vec<_>>());
                conn.input.put_back(&bytes);
                conn.note_input();
            }
            None if conn.phase != Phase::Dead => conn.phase = Phase::Closing,
            None => {}
        }
        if let Some(deadline) = waiter.block.deadline {
            self.timeouts.remove(&(deadline, id));
        }
        self.blocked_count -= 1;
        conn.session.client.details.lock().waiter = None;
        conn.finished_observing
            .extend_from_slice(&waiter.block.keys);
        if order.gate.is_recording() {
            // It may have been served in any tick up to now.
            self.note_recorded(id, order.gate.next_number());
        }
    }
}
