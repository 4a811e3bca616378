//! TLS, as a [`Stream`] around either driver's.

use std::io::{self, BufRead, ErrorKind, Write};
use std::sync::Arc;

use rustls::{ServerConfig, ServerConnection};

use crate::coordinator::{Received, Stream};

/// How much is read, and how much is encrypted, at a time.
const READ_BYTES: usize = 32 << 10;
const WRITE_BYTES: usize = 64 << 10;

/// Boxes a stream, inside TLS if there is a `config`.
pub fn wrap(socket: impl Stream, config: Option<Arc<ServerConfig>>) -> io::Result<Box<dyn Stream>> {
    let Some(config) = config else {
        return Ok(Box::new(socket));
    };
    let mut tls = ServerConnection::new(config).map_err(io::Error::other)?;
    tls.set_buffer_limit(None);
    Ok(Box::new(TlsStream {
        socket,
        tls,
        unsent: Vec::new(),
        unreported: 0,
    }))
}

pub struct TlsStream<S: Stream> {
    socket: S,
    tls: ServerConnection,
    /// Records that the socket has not taken yet.
    unsent: Vec<u8>,
    /// Bytes that are encrypted but not all sent. They are reported as taken only once they are, so
    /// the caller keeps them at the front of its output and comes back when there is room.
    unreported: usize,
}

impl<S: Stream> TlsStream<S> {
    /// Returns whether all has gone.
    fn send_records(&mut self) -> io::Result<bool> {
        while self.tls.wants_write() {
            self.tls.write_tls(&mut self.unsent)?;
        }
        if !self.unsent.is_empty() {
            let sent = self.socket.write(&self.unsent)?;
            self.unsent = self.unsent.split_off(sent);
        }
        Ok(self.unsent.is_empty())
    }

    /// Returns whether the client has said that it will send no more.
    fn decrypt(&mut self, mut records: &[u8], buffer: &mut Vec<u8>) -> io::Result<bool> {
        while !records.is_empty() {
            self.tls.read_tls(&mut records)?;
            self.tls.process_new_packets().map_err(io::Error::other)?;
            loop {
                match self.tls.reader().into_first_chunk() {
                    Ok([]) => return Ok(true),
                    Ok(chunk) => {
                        let len = chunk.len();
                        buffer.extend_from_slice(chunk);
                        self.tls.reader().consume(len);
                    }
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(false)
    }
}

impl<S: Stream> Stream for TlsStream<S> {
    fn descriptor(&self) -> i32 {
        self.socket.descriptor()
    }

    fn read(&mut self, buffer: &mut Vec<u8>) -> io::Result<Received> {
        let mut records = Vec::with_capacity(READ_BYTES);
        let received = self.socket.read(&mut records)?;
        let ended = (self.decrypt(&records, buffer))
            .inspect_err(|error| tracing::debug!(%error, "A TLS connection failed"))?;
        // Behind a reply, what is left waits for `write`, which has to see it go.
        if self.unreported == 0 {
            self.send_records()?;
        }
        Ok(if ended { Received::Closed } else { received })
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut taken = 0;
        while self.send_records()? {
            taken += std::mem::take(&mut self.unreported);
            if taken == bytes.len() {
                break;
            }
            let chunk = &bytes[taken..bytes.len().min(taken + WRITE_BYTES)];
            self.tls.writer().write_all(chunk)?;
            self.unreported = chunk.len();
        }
        Ok(taken)
    }

    fn has_own_output(&self) -> bool {
        self.unreported == 0 && !self.unsent.is_empty()
    }
}

impl<S: Stream> Drop for TlsStream<S> {
    /// Sends the alert that explains a failure, or else an orderly close, if there is room.
    fn drop(&mut self) {
        self.tls.send_close_notify();
        let _ = self.send_records();
    }
}
