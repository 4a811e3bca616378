//! A small migration over a socket that is open already. A target that is near answers sooner than
//! work can pass to another thread and back, so the core waits for it, but only for a moment.

use std::time::{Duration, Instant};

use super::socket::{Peer, TargetSocket};
use super::target::Formats;
use crate::engine::prelude::*;

/// The most data that a core dumps for it.
pub const MAX_BYTES: usize = 64 << 10;
/// For all its replies together.
const PATIENCE: Duration = Duration::from_micros(500);

pub struct NearTarget<'a, 'call> {
    socket: &'a mut TargetSocket,
    call: &'a Call<'call>,
    patience_ends: Option<Instant>,
}

impl<'a, 'call> NearTarget<'a, 'call> {
    pub fn new(socket: &'a mut TargetSocket, call: &'a Call<'call>) -> Self {
        Self {
            socket,
            call,
            patience_ends: None,
        }
    }
}

impl Peer for NearTarget<'_, '_> {
    fn db(&mut self) -> &mut Option<i64> {
        self.socket.db()
    }

    fn queue(&mut self, words: &[&[u8]]) {
        self.socket.queue(words);
    }

    fn queued_bytes(&self) -> usize {
        self.socket.queued_bytes()
    }

    fn send(&mut self) -> Result {
        match self.socket.send_at_once() {
            true => Ok(()),
            false => self.call.off_core(|| self.socket.send())?,
        }
    }

    fn receive(&mut self) -> Result<Result> {
        let end = (self.patience_ends).get_or_insert_with(|| Instant::now() + PATIENCE);
        match self.socket.has_reply_by(*end) {
            true => self.socket.receive(),
            false => self.call.off_core(|| self.socket.receive())?,
        }
    }

    fn formats(&mut self) -> Result<Formats> {
        self.call.off_core(|| self.socket.formats())?
    }
}
