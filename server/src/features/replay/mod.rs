//! Replaying a stream of changes, from a primary or from the append-only file.
//!
//! It runs as one connection that nothing refuses, so it has all the cores, and others see its
//! transactions whole and in order.
//!
//! - `framer`: finds the whole transactions in the bytes that have come.

mod framer;

use std::sync::Arc;

pub use framer::{Framer, MAX_WORD_BYTES, RECENCY_NOTE};
use keyloom_shard::DbIndex;

use crate::order::{Order, Pipe, ToCoordinator};
use crate::state::{Client, Clients};

/// The connection. Dropping this closes it.
pub struct Replayer(Arc<Pipe>);

impl Replayer {
    /// `names` are those of the source and of this server, for CLIENT LIST.
    pub fn open(names: (String, String), db: DbIndex, clients: &Clients, order: &Order) -> Self {
        let pipe = Arc::new(Pipe::new(names, db));
        let mailbox = order.mailbox(clients.emptiest_core());
        mailbox.send(ToCoordinator::Replay(pipe.clone()).into());
        Self(pipe)
    }

    pub fn client(&self) -> &Arc<Client> {
        self.0.client.wait()
    }

    /// Runs the framer's whole transactions. An error is the first that any of their commands got.
    pub fn apply(&self, framer: &Framer) -> Result<(), String> {
        let whole = framer.whole();
        if whole.commands == 0 {
            return Ok(());
        }
        self.0.submit(framer.whole_bytes(), whole.commands);
        self.0.wait()
    }
}

impl Drop for Replayer {
    fn drop(&mut self) {
        self.0.close();
        self.client().nudge();
    }
}
