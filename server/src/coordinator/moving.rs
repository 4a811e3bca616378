//! Handing idle connections to other cores, when more or fewer are to serve them.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use keyloom_shard::UnixMillis;

use super::connection::{Connection, Phase, ReadAhead};
use super::{Coordinator, Readiness, Stream};
use crate::base::{Address, ConnId};
use crate::catalog::Row;
use crate::order::{Message, Outbox};
use crate::state::{Link, Session};

/// A connection on its way to another core.
pub struct Moving {
    stream: Box<dyn Stream + Send>,
    session: Session,
    last_command: Option<&'static Row>,
    active_at: UnixMillis,
}

impl Connection {
    /// It is between requests, and nothing knows it by its address.
    fn can_move(&self) -> bool {
        let session = &self.session;
        self.phase == Phase::Open
            && self.read_ahead != ReadAhead::Unauthenticated
            && self.is_idle()
            && !self.is_postponed()
            && self.input.is_empty()
            && self.output.is_empty()
            && !self.stream.has_own_output()
            && self.transaction.is_none()
            && self.watched.is_none()
            && self.link.is_none()
            && matches!(session.link, Link::None)
            && self.finished_observing.is_empty()
            && !(session.subscribed || session.monitors || session.caching.is_some())
    }
}

impl Coordinator {
    pub fn rebalance(&mut self) {
        self.is_shedding = true;
        self.to_move
            .extend(self.conns.iter().map(|(_, conn)| conn.id));
    }

    /// Moves those that have just been answered, for as long as this core has too many.
    #[inline]
    pub fn shed(
        &mut self,
        outbox: &mut Outbox,
        mut detach: impl FnMut(Box<dyn Stream>) -> Box<dyn Stream + Send>,
    ) {
        while let Some(id) = self.to_move.pop() {
            let clients = &self.state.clients;
            let Some(target) = clients.better_core(self.id) else {
                self.is_shedding = false;
                return self.to_move.clear();
            };
            if !self.conns.get(id.index()).is_some_and(Connection::can_move) {
                continue;
            }
            clients.count_on(target).fetch_add(1, Relaxed);
            clients.count_on(self.id).fetch_sub(1, Relaxed);
            let conn = self.conns.remove(id.index());
            self.totals.replace(conn.measured, Default::default());
            conn.session.client.set_usage(Default::default());
            let moving = Moving {
                stream: detach(conn.stream),
                session: conn.session,
                last_command: conn.last_command,
                active_at: conn.active_at,
            };
            outbox.send(target, Message::Moved(Box::new(moving)));
        }
    }

    pub fn adopt(
        &mut self,
        moving: Moving,
        outbox: &mut Outbox,
        attach: impl FnOnce(ConnId, &dyn Stream) -> io::Result<()>,
    ) {
        let id = ConnId(self.conns.vacant_key() as u32);
        let attached = attach(id, &*moving.stream);
        let address = Address {
            core: self.id,
            conn: id,
        };
        moving.session.client.move_to(address, self.home.clone());
        let mut conn = Connection::new(id, moving.stream, moving.session);
        (conn.last_command, conn.active_at) = (moving.last_command, moving.active_at);
        conn.heed_client();
        if let Err(error) = attached {
            tracing::warn!(%error, "Cannot serve a connection on another core");
            conn.abandon();
        }
        self.conns.insert(conn);
        self.on_ready(
            id,
            Readiness {
                readable: true,
                ..Readiness::default()
            },
        );
        self.review(id, outbox);
        // The number of serving cores may have changed again meanwhile.
        self.is_shedding = true;
        self.to_move.push(id);
    }
}
