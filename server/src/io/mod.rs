//! The seam between a core and the kernel: attach, read, write, sleep and wake. Both drivers run
//! the same [`Core`], and differ only in how they learn that a socket is ready.

mod epoll;
mod linger;
pub mod tls;
mod uring;

use std::io::{self, IoSlice};

use crossbeam_channel::Sender;
use socket2::Socket;

use crate::config::Driver;
use crate::core::Core;
use crate::message::ConnId;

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
pub trait Stream {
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

    /// Whether bytes of its own, such as a handshake's, wait for room. The next read sends them.
    fn has_own_output(&self) -> bool {
        false
    }
}

pub trait Attach {
    /// The driver reports this socket's events under `id`.
    fn attach(&mut self, id: ConnId, socket: Socket) -> io::Result<Box<dyn Stream>>;
}

/// What a driver reports of a socket.
#[derive(Debug, Clone, Copy, Default)]
pub struct Readiness {
    pub readable: bool,
    pub writable: bool,
    /// The peer has closed, and the driver will not say so again: read to the end.
    pub hung_up: bool,
}

/// Settles `auto`, and says why.
pub fn choose(wanted: Driver, shards: usize) -> Result<Driver, String> {
    if wanted == Driver::Epoll {
        return Ok(wanted);
    }
    let (driver, reason) = match uring::probe() {
        // Cores that exchange messages often wait, which costs glommio far more; see
        // docs/performance.md.
        Ok(()) if wanted == Driver::Auto && shards > 1 => {
            (Driver::Epoll, "it is the faster with several shards".into())
        }
        Ok(()) => (Driver::Glommio, "io_uring is available".into()),
        Err(reason) if wanted == Driver::Auto => (
            Driver::Epoll,
            format!("io_uring is not available: {reason}"),
        ),
        Err(reason) => {
            return Err(format!(
                "--io glommio needs io_uring, which is not available: {reason}"
            ));
        }
    };
    tracing::info!("Using the {driver} driver: {reason}");
    Ok(driver)
}

/// Reports on `started` whether the driver came up, and if it did, runs `core` for ever.
pub fn run(driver: Driver, core: Core, started: &Sender<io::Result<()>>) {
    let announce = || _ = started.send(Ok(()));
    let Err(error) = match driver {
        Driver::Epoll => epoll::run(core, announce),
        Driver::Glommio | Driver::Auto => uring::run(core, announce),
    };
    if let Err(unheard) = started.send(Err(error)) {
        panic!("the {driver} driver failed: {:?}", unheard.0);
    }
}
