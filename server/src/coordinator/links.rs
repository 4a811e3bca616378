//! The connections that carry the stream of changes: in from a pipe, and out to replicas.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::buffers::Spares;
use super::connection::{Connection, Phase, ReadAhead};
use super::{Coordinator, Received, Stream};
use crate::order::{Journal, Pipe};
use crate::state::{Link, Login, Side, Stage, State};

/// How much of the stream a replica is sent in one tick.
const FEED_BYTES: usize = 240 << 10;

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

impl Connection {
    /// Sends a replica what is next for it. Returns whether there may be more to send at once.
    pub(super) fn feed(&mut self, journal: &Journal, state: &State, spares: &mut Spares) -> bool {
        let Some(replica) = self.session.replica() else {
            return false;
        };
        let mut has_more = true;
        if self.output.is_empty() {
            self.output.prepare(spares);
            // Its stage changes after its last part has been queued.
            let (stage, out) = (replica.stage(), self.output.buffer());
            has_more = match (replica.parts.1.try_recv(), stage) {
                (Ok(part), _) => {
                    out.extend_from_slice(&part);
                    true
                }
                (_, Stage::Online) => journal.logs().backlog.read_for(replica, FEED_BYTES, out),
                (_, Stage::Leaving) if self.phase != Phase::Dead => {
                    self.phase = Phase::Closing;
                    false
                }
                _ => false,
            };
        }
        let written = self.flush() as u64;
        (state.replication.counts.bytes_out).fetch_add(written, Relaxed);
        has_more && self.output.is_empty() && !self.is_gone()
    }
}
