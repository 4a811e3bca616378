//! A connection's socket, as the coordinator sees it. The drivers implement this.

use std::io::{self, IoSlice};
use std::os::fd::OwnedFd;

/// What to expect of the next read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Received {
    /// There may be more to read at once.
    More,
    /// The driver will report when there is more.
    Drained,
    Closed,
}

/// A connection's socket. Neither call waits. Dropping it closes the socket.
pub trait Stream: std::any::Any {
    /// Appends what has arrived, into `buffer`'s spare capacity if that is enough.
    fn read(&mut self, buffer: &mut Vec<u8>) -> io::Result<Received>;

    /// Returns how much was taken. If that is not all, the driver will report when there is room.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize>;

    /// Like [`Self::write`], for bytes in several parts.
    fn write_parts(&mut self, parts: &mut [IoSlice]) -> io::Result<usize> {
        let mut total = 0;
        for part in parts {
            let written = self.write(part)?;
            total += written;
            if written < part.len() {
                break;
            }
        }
        Ok(total)
    }

    /// For CLIENT LIST; negative if there is none.
    fn descriptor(&self) -> i32 {
        -1
    }

    /// A second handle, through which any thread can send, if bytes go to the socket as they are.
    fn share(&self) -> Option<OwnedFd> {
        None
    }

    /// Whether bytes of its own, such as a handshake's, wait for room. The next read sends them.
    fn has_own_output(&self) -> bool {
        false
    }
}

/// What a driver reports of a socket.
#[derive(Debug, Clone, Copy, Default)]
pub struct Readiness {
    pub readable: bool,
    pub writable: bool,
    /// The peer has closed, and the driver will not say so again: read to the end.
    pub hung_up: bool,
}
