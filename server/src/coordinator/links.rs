//! The connections that carry the stream of changes: in from a pipe, and out to replicas.
//!
//! A replica's connection sends it the stream until it has caught up. From then on each core sends
//! what has been filed before it writes its replies, so that, as in Redis, a process that is killed
//! has as a rule passed on what it has acknowledged. No reply waits for a socket that is full.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::net::{SendFlags, send};

use super::buffers::Spares;
use super::connection::{Connection, Phase, ReadAhead};
use super::{Coordinator, Received, Stream};
use crate::order::{Journal, Pipe};
use crate::state::{Link, Login, Outlet, Replica, Side, Stage, State};

/// How much of the stream a replica is sent in one tick.
const FEED_BYTES: usize = 240 << 10;
/// How long a core waits for another that is sending.
const OUTLET_PATIENCE: Duration = Duration::from_micros(100);

struct PipeEnd(Arc<Pipe>);

impl Stream for PipeEnd {
    fn read(&mut self, buffer: &mut Vec<u8>) -> io::Result<Received> {
        Ok(match self.0.take_requests(buffer) {
            true => Received::Drained,
            false => Received::Closed,
        })
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.add_replies(bytes);
        Ok(bytes.len())
    }
}

impl Drop for PipeEnd {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Coordinator {
    pub(super) fn open_pipe(&mut self, pipe: Arc<Pipe>) {
        self.state.clients.count_on(self.id).fetch_add(1, Relaxed);
        let id = self.open(pipe.names.clone(), |_| Ok(Box::new(PipeEnd(pipe.clone()))));
        let conn = &mut self.conns[id.expect("a pipe needs no driver").index()];
        conn.read_ahead = ReadAhead::Full;
        let session = &mut conn.session;
        (session.link, session.login) = (Link::Replays, Login::of_the_server());
        (session.db, session.spared) = (pipe.db, true);
        session.client.details.lock().side = Side::Primary;
        _ = pipe.client.set(session.client.clone());
    }
}

/// Sends what has been filed to the replicas that had caught up.
pub(super) fn send_ahead(journal: &Journal, state: &State) {
    let replicas = journal.logs().backlog.replicas.clone();
    for replica in replicas {
        if !send_through_outlet(&replica, journal, state) {
            replica.client.nudge();
        }
    }
}

/// Returns false if it leaves something to the replica's connection.
fn send_through_outlet(replica: &Replica, journal: &Journal, state: &State) -> bool {
    let Some(mut outlet) = replica.outlet.try_lock_for(OUTLET_PATIENCE) else {
        return false;
    };
    let Outlet { socket, unsent } = &mut *outlet;
    let Some(socket) = (socket.as_ref()).filter(|_| replica.is_left_to_outlet.load(Relaxed)) else {
        return true;
    };
    let has_more = journal.logs().backlog.read_for(replica, FEED_BYTES, unsent);
    if !unsent.is_empty() {
        let sent = send(socket, unsent, SendFlags::DONTWAIT | SendFlags::NOSIGNAL).unwrap_or(0);
        unsent.drain(..sent);
        (state.replication.counts.bytes_out).fetch_add(sent as u64, Relaxed);
    }
    let is_done = !has_more && unsent.is_empty();
    replica.is_left_to_outlet.store(is_done, Relaxed);
    is_done
}

impl Connection {
    /// Sends a replica what is next for it. Returns whether there may be more to send at once.
    pub(super) fn feed(&mut self, journal: &Journal, state: &State, spares: &mut Spares) -> bool {
        let Some(replica) = self.session.replica().cloned() else {
            return false;
        };
        let mut outlet = replica.outlet.lock();
        replica.is_left_to_outlet.store(false, Relaxed);
        if !outlet.unsent.is_empty() {
            self.output.buffer().append(&mut outlet.unsent);
        }
        let (mut has_more, mut is_caught_up) = (true, false);
        if self.output.is_empty() {
            self.output.prepare(spares);
            // Its stage changes after its last part has been queued.
            let (stage, out) = (replica.stage(), self.output.buffer());
            has_more = match (replica.parts.1.try_recv(), stage) {
                (Ok(part), _) => {
                    out.extend_from_slice(&part);
                    true
                }
                (_, Stage::Online) => {
                    is_caught_up = !journal.logs().backlog.read_for(&replica, FEED_BYTES, out);
                    !is_caught_up
                }
                (_, Stage::Leaving) if self.phase != Phase::Dead => {
                    self.phase = Phase::Closing;
                    false
                }
                _ => false,
            };
        }
        let written = self.flush() as u64;
        (state.replication.counts.bytes_out).fetch_add(written, Relaxed);
        let is_flushed = self.output.is_empty() && !self.is_gone();
        if is_caught_up && is_flushed {
            outlet.socket = outlet.socket.take().or_else(|| self.stream.share());
            (replica.is_left_to_outlet).store(outlet.socket.is_some(), Relaxed);
        }
        has_more && is_flushed
    }
}
